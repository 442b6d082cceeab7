//! Allows for disks whose free space is reported late.
//!
//! What a disk has free and what our packs take on it add up to a *total*, which our own writing and
//! deleting do not change. btrfs and ZFS take synced data off their free space up to half a minute
//! later, so their total seems to rise. They and XFS show the room of deleted files late, so it
//! seems to fall. This remembers the total, and holds to it as far as our own work explains the
//! difference. It is part of the placement, and under that lock.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::node_space::{NodeSpace, SpaceSource};
use crate::config::placement::{DELETION_LAG, WRITE_LAG};
use crate::format::nodes::{NodeId, Nodes};
use crate::runtime::Instant;

/// Bytes of the last `WRITE_LAG`, summed by the second.
#[derive(Default)]
struct RecentBytes(VecDeque<(Instant, u64)>);

impl RecentBytes {
    /// Returns the sum.
    fn add(&mut self, bytes: u64, now: Instant) -> u64 {
        self.0.drain(..self.0.partition_point(|(at, _)| *at + WRITE_LAG < now));
        match self.0.back_mut() {
            Some((at, sum)) if now < *at + Duration::from_secs(1) => *sum += bytes,
            _ => self.0.extend((bytes > 0).then_some((now, bytes))),
        }
        self.0.iter().map(|(_, bytes)| bytes).sum()
    }
}

/// One measurement of a disk.
#[derive(Clone, Copy, Default)]
struct Measurement {
    nodes: Nodes,
    free_bytes: u64,
    held_bytes: u64,
    /// The part of that which is about to be deleted.
    deleting_bytes: u64,
    /// Of packs that are being written, and may count as neither free nor held.
    booked_bytes: u64,
    may_lag: bool,
}

#[derive(Default)]
struct DiskLag {
    last: Measurement,
    total_bytes: u64,
    written: RecentBytes,
    deleted: RecentBytes,
    /// The total at the last reading with no deletion under way.
    resting_total_bytes: u64,
    /// Until when the room of a deletion is awaited, and how much that is.
    awaited: Option<(Instant, u64)>,
}

impl DiskLag {
    /// Returns how much of the free space has been written to already.
    fn take(&mut self, reading: Measurement, now: Instant) -> u64 {
        let shown_bytes = reading.free_bytes + reading.held_bytes;
        if reading.nodes != self.last.nodes {
            *self = Self { last: reading, total_bytes: shown_bytes, ..Self::default() };
        }
        let held_before = std::mem::replace(&mut self.last, reading).held_bytes;
        let written = self.written.add(reading.held_bytes.saturating_sub(held_before), now);
        let deleted = self.deleted.add(held_before.saturating_sub(reading.held_bytes), now);
        if reading.may_lag {
            let most = shown_bytes + deleted + reading.booked_bytes;
            self.total_bytes = self.total_bytes.clamp(shown_bytes.saturating_sub(written), most);
        } else {
            (self.total_bytes, self.written, self.deleted) =
                (shown_bytes, RecentBytes::default(), RecentBytes::default());
        }
        self.await_deletions(shown_bytes.min(self.total_bytes), now);
        shown_bytes.saturating_sub(self.total_bytes)
    }

    fn await_deletions(&mut self, total_bytes: u64, now: Instant) {
        let Measurement { deleting_bytes, booked_bytes, .. } = self.last;
        let lacking_bytes = self.resting_total_bytes.saturating_sub(total_bytes + booked_bytes);
        self.awaited = match self.awaited {
            earlier if deleting_bytes > 0 => {
                Some((now + DELETION_LAG, earlier.map_or(0, |it| it.1).max(deleting_bytes)))
            }
            // Journals and roots move the total a little too.
            earlier => earlier.filter(|(until, bytes)| now < *until && lacking_bytes > bytes / 4),
        };
        if self.awaited.is_none() {
            self.resting_total_bytes = total_bytes;
        }
    }
}

#[derive(Default)]
pub(super) struct FreeSpaceLag {
    by_device: BTreeMap<u64, DiskLag>,
}

impl FreeSpaceLag {
    /// Takes the figures of all nodes, and lowers their free space by what it does not show yet.
    pub fn correct(
        &mut self,
        all: &mut [&mut NodeSpace],
        booked_bytes: impl Fn(NodeId) -> u64,
        now: Instant,
    ) {
        let mut readings = BTreeMap::new();
        for figures in all.iter() {
            let SpaceSource::Measured { device, free } = figures.source else { continue };
            let sum = readings
                .entry(device)
                .or_insert(Measurement { free_bytes: u64::MAX, ..<_>::default() });
            sum.nodes.insert(figures.node);
            sum.free_bytes = sum.free_bytes.min(free.bytes);
            sum.held_bytes += figures.held_bytes;
            sum.deleting_bytes += figures.deleted.bytes;
            sum.booked_bytes += booked_bytes(figures.node);
            sum.may_lag |= figures.may_lag;
        }
        self.by_device.retain(|device, _| readings.contains_key(device));
        for (device, reading) in readings {
            let unshown_bytes = self.by_device.entry(device).or_default().take(reading, now);
            for figures in all.iter_mut().filter(|it| reading.nodes.contains(it.node)) {
                if let SpaceSource::Measured { free, .. } = &mut figures.source {
                    free.bytes = free.bytes.saturating_sub(unshown_bytes);
                }
            }
        }
    }

    /// Whether a disk has yet to show the room of files that have just been deleted.
    pub fn is_freeing(&self) -> bool {
        self.by_device.values().any(|disk| disk.awaited.is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading(free_bytes: u64, held_bytes: u64, may_lag: bool) -> Measurement {
        Measurement {
            nodes: Nodes::first(1),
            free_bytes,
            held_bytes,
            may_lag,
            ..Measurement::default()
        }
    }

    #[test]
    fn what_was_written_is_not_free_whenever_the_disk_shows_that() {
        let (mut disk, start) = (DiskLag::default(), Instant::now());
        let mut free = |second, shown: u64, held, may_lag| {
            shown - disk.take(reading(shown, held, may_lag), start + Duration::from_secs(second))
        };
        assert_eq!([free(0, 900, 0, true), free(1, 900, 300, true)], [900, 600]);
        assert_eq!([free(20, 900, 500, true), free(30, 400, 500, true)], [400, 400]);
        // The disk shows a deletion late, and the write that has followed it.
        assert_eq!([free(31, 400, 200, true), free(32, 400, 600, true)], [400, 300]);
        // A disk that compresses never shows all, and is believed in the end.
        assert_eq!(free(80, 350, 600, true), 350);
        assert_eq!([free(81, 350, 700, true), free(82, 340, 700, false)], [250, 340]);
    }

    #[test]
    fn a_deletion_is_awaited_only_until_it_shows_and_not_for_ever() {
        let (mut disk, start) = (DiskLag::default(), Instant::now());
        let mut is_awaited = |millis, free, held, deleting_bytes| {
            let reading = Measurement { deleting_bytes, ..reading(free, held, false) };
            disk.take(reading, start + Duration::from_millis(millis));
            disk.awaited.is_some()
        };
        assert!(!is_awaited(0, 100, 800, 0) && is_awaited(1, 100, 800, 400));
        assert!(is_awaited(2, 100, 400, 0) && !is_awaited(9, 490, 400, 0));
        assert!(is_awaited(10, 490, 400, 400) && is_awaited(900, 490, 0, 0));
        assert!(!is_awaited(1100, 490, 0, 0));
    }
}
