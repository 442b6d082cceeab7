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
use crate::meta::InodeId;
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
            self.prune_oldest();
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

    fn prune_oldest(&self) {
        let (pins, mut next) = (self.volume.metadata().pins(), InodeId(InodeId::ROOT.0 + 1));
        while pins.memory_bytes() > self.limit_bytes() / SHED_TO_DIVISOR
            && let inodes = pins.first_from(next, PINS_PER_PRUNE)
            && let Some(last) = inodes.last()
            && self.cache.drop_if_unused(&inodes)
        {
            next = InodeId(last.0 + 1);
        }
    }
}
