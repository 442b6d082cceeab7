//! Charges the kernel's pins to the memory budget, and has the kernel give some back when they
//! exceed their share.
//!
//! The kernel pins each inode that it caches, and drops none while the machine has memory to spare.
//! It is asked to drop only those that no program uses, so users notice nothing but a later lookup.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use super::cache::KernelCache;
use super::kernel::version::prunes_on_request;
use crate::config::fuse::{PINS_PER_PRUNE, REQUESTS_PER_PIN_CHECK, SHED_PAUSE, SHED_TO_DIVISOR};
use crate::meta::{InodeId, Pins};
use crate::volume::Volume;

/// Keeps the pins of one mount within their share of the memory.
pub(super) struct PinShedder {
    volume: Arc<Volume>,
    cache: Arc<KernelCache>,
    requests: AtomicU32,
    is_shedding: AtomicBool,
    has_warned: AtomicBool,
}

impl PinShedder {
    pub fn new(volume: Arc<Volume>, cache: Arc<KernelCache>) -> Arc<Self> {
        let (requests, is_shedding, has_warned) = Default::default();
        Arc::new(Self { volume, cache, requests, is_shedding, has_warned })
    }

    /// Is called for each request that may pin or unpin inodes. It never waits.
    pub fn note_request(self: &Arc<Self>) {
        if !self.requests.fetch_add(1, Relaxed).is_multiple_of(REQUESTS_PER_PIN_CHECK) {
            return;
        }
        let bytes = self.volume.metadata().pins().memory_bytes();
        self.volume.store().memory().metadata().set_pins_bytes(bytes);
        if bytes > self.limit_bytes() && !self.is_shedding.swap(true, Relaxed) {
            let shedder = self.clone();
            let thread = std::thread::Builder::new().name("shed".into());
            if thread.spawn(move || shedder.shed()).is_err() {
                self.is_shedding.store(false, Relaxed);
            }
        }
    }

    fn limit_bytes(&self) -> usize {
        self.volume.store().memory().metadata().tree_shares().pins_bytes
    }

    fn shed(&self) {
        if prunes_on_request() {
            let drop_if_unused = |inodes: &[InodeId]| self.cache.drop_if_unused(inodes);
            prune_oldest(self.volume.metadata().pins(), self.limit_bytes(), drop_if_unused);
        } else if !self.cache.drop_all_unused() && !self.has_warned.swap(true, Relaxed) {
            log::warn!(
                "the kernel caches so many files that they exceed their share of the memory; \
                 raise `memory=`, mount as root, or use Linux 6.18 or later"
            );
        }
        // The kernel reports what it has dropped a little later.
        std::thread::sleep(SHED_PAUSE);
        self.is_shedding.store(false, Relaxed);
    }
}

/// Offers the kernel the pinned inodes, the oldest first, until the pins are well within their limit.
fn prune_oldest(
    pins: &Pins,
    limit_bytes: usize,
    mut drop_if_unused: impl FnMut(&[InodeId]) -> bool,
) {
    let mut next = InodeId(InodeId::ROOT.0 + 1);
    while pins.memory_bytes() > limit_bytes / SHED_TO_DIVISOR
        && let inodes = pins.first_from(next, PINS_PER_PRUNE)
        && let Some(last) = inodes.last()
        && drop_if_unused(&inodes)
    {
        next = InodeId(last.0 + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PINS: u64 = 8 * PINS_PER_PRUNE as u64;

    /// Prunes pins that have just outgrown their limit. Returns them, and how many were offered.
    fn prune(is_used: fn(InodeId) -> bool, has_helper: bool) -> (Pins, u64) {
        let (pins, mut offered) = (Pins::default(), 0);
        (1..=PINS).for_each(|id| pins.add(InodeId(id)));
        prune_oldest(&pins, pins.memory_bytes() - 1, |inodes| {
            offered += inodes.len() as u64;
            let unused = inodes.iter().rev().filter(|id| has_helper && !is_used(**id));
            unused.for_each(|id| _ = pins.remove(*id, 1));
            has_helper
        });
        (pins, offered)
    }

    #[test]
    fn the_oldest_unused_inodes_go_until_half_of_the_share_is_free() {
        let (pins, offered) = prune(|id| id.0 % 1000 == 0, true);
        assert!((PINS / 2..=PINS * 5 / 8).contains(&offered), "{offered}");
        assert!([1, 1000, PINS].into_iter().all(|id| pins.contains(InodeId(id))));
        assert!(!pins.contains(InodeId(2)));
    }

    #[test]
    fn pruning_ends_even_if_nothing_can_go() {
        assert_eq!(prune(|_| true, true).1, PINS - 1);
        assert_eq!(prune(|_| false, false).1, PINS_PER_PRUNE as u64);
    }
}
