//! Corrects the free space of disks that report it late.
//!
//! What a disk has free and what our packs take on it add up to a *total*, which our own writing
//! and deleting do not change. btrfs and ZFS take synced data off their free space up to half a
//! minute later, so their total seems to rise. They and XFS show the space of deleted files late,
//! so it seems to fall. This module remembers each disk's total, and holds to it as far as our own
//! work explains the difference.
//!
//! It is part of the placement, and under the same lock.

use std::collections::{BTreeMap, VecDeque};

use super::node_space::{NodeSpace, SpaceSource};
use crate::config::placement::{
    DELETION_LAG, LAG_SAMPLE_INTERVAL, UNSHOWN_DELETION_DIVISOR, WRITE_LAG,
};
use crate::format::nodes::{NodeId, Nodes};
use crate::runtime::Instant;

/// The bytes that were written, or deleted, within the last `WRITE_LAG`, summed by the second.
#[derive(Default)]
struct RecentBytes(VecDeque<(Instant, u64)>);

impl RecentBytes {
    /// Adds `bytes`, forgets what is too old, and returns the sum.
    fn add(&mut self, bytes: u64, now: Instant) -> u64 {
        self.0.drain(..self.0.partition_point(|(at, _)| *at + WRITE_LAG < now));
        match self.0.back_mut() {
            Some((at, sum)) if now < *at + LAG_SAMPLE_INTERVAL => *sum += bytes,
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
    /// What our packs' files take on the disk.
    held_bytes: u64,
    /// The part of `held_bytes` that is about to be deleted.
    deleting_bytes: u64,
    /// The bytes of packs that are being written, which may count as neither free nor held.
    booked_bytes: u64,
    may_lag: bool,
}

/// What is remembered of one disk.
#[derive(Default)]
struct DiskLag {
    last: Measurement,
    total_bytes: u64,
    written: RecentBytes,
    deleted: RecentBytes,
    /// The total at the last measurement with no deletion under way.
    resting_total_bytes: u64,
    /// Until when the space of a deletion is waited for, and how much space that is.
    pending_deletion: Option<(Instant, u64)>,
}

impl DiskLag {
    /// Takes a measurement, and returns how much of its free space has in truth been written to.
    fn update(&mut self, measurement: Measurement, now: Instant) -> u64 {
        let shown_bytes = measurement.free_bytes + measurement.held_bytes;
        if measurement.nodes != self.last.nodes {
            *self = Self { last: measurement, total_bytes: shown_bytes, ..Self::default() };
        }
        let held_before = std::mem::replace(&mut self.last, measurement).held_bytes;
        let written = self.written.add(measurement.held_bytes.saturating_sub(held_before), now);
        let deleted = self.deleted.add(held_before.saturating_sub(measurement.held_bytes), now);
        if measurement.may_lag {
            let most = shown_bytes + deleted + measurement.booked_bytes;
            self.total_bytes = self.total_bytes.clamp(shown_bytes.saturating_sub(written), most);
        } else {
            (self.total_bytes, self.written, self.deleted) =
                (shown_bytes, RecentBytes::default(), RecentBytes::default());
        }
        self.track_deletions(shown_bytes.min(self.total_bytes), now);
        shown_bytes.saturating_sub(self.total_bytes)
    }

    fn track_deletions(&mut self, total_bytes: u64, now: Instant) {
        let Measurement { deleting_bytes, booked_bytes, .. } = self.last;
        let unshown_bytes = self.resting_total_bytes.saturating_sub(total_bytes + booked_bytes);
        self.pending_deletion = match self.pending_deletion {
            earlier if deleting_bytes > 0 => {
                Some((now + DELETION_LAG, earlier.map_or(0, |it| it.1).max(deleting_bytes)))
            }
            earlier => earlier.filter(|(until, bytes)| {
                now < *until && unshown_bytes > bytes / UNSHOWN_DELETION_DIVISOR
            }),
        };
        if self.pending_deletion.is_none() {
            self.resting_total_bytes = total_bytes;
        }
    }
}

/// Corrects the measured free space of all the volume's disks.
#[derive(Default)]
pub(super) struct FreeSpaceLag {
    by_device: BTreeMap<u64, DiskLag>,
}

impl FreeSpaceLag {
    /// Takes the figures of all nodes, and lowers their free space by the writes that it does not
    /// show yet.
    pub fn correct(
        &mut self,
        all: &mut [&mut NodeSpace],
        booked_bytes: impl Fn(NodeId) -> u64,
        now: Instant,
    ) {
        let mut measurements = BTreeMap::new();
        for space in all.iter() {
            let SpaceSource::Measured { device, free } = space.source else { continue };
            let sum = measurements
                .entry(device)
                .or_insert(Measurement { free_bytes: u64::MAX, ..<_>::default() });
            sum.nodes.insert(space.node);
            sum.free_bytes = sum.free_bytes.min(free.bytes);
            sum.held_bytes += space.held_bytes;
            sum.deleting_bytes += space.deleted.bytes;
            sum.booked_bytes += booked_bytes(space.node);
            sum.may_lag |= space.may_lag;
        }
        self.by_device.retain(|device, _| measurements.contains_key(device));
        for (device, measurement) in measurements {
            let unshown_bytes = self.by_device.entry(device).or_default().update(measurement, now);
            for space in all.iter_mut().filter(|it| measurement.nodes.contains(it.node)) {
                if let SpaceSource::Measured { free, .. } = &mut space.source {
                    free.bytes = free.bytes.saturating_sub(unshown_bytes);
                }
            }
        }
    }

    /// Whether some disk has yet to show the space of files that have just been deleted.
    pub fn is_deletion_pending(&self) -> bool {
        self.by_device.values().any(|disk| disk.pending_deletion.is_some())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn measurement(free_bytes: u64, held_bytes: u64, may_lag: bool) -> Measurement {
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
            shown
                - disk
                    .update(measurement(shown, held, may_lag), start + Duration::from_secs(second))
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
        let mut is_pending = |millis, free, held, deleting_bytes| {
            let measurement = Measurement { deleting_bytes, ..measurement(free, held, false) };
            disk.update(measurement, start + Duration::from_millis(millis));
            disk.pending_deletion.is_some()
        };
        assert!(!is_pending(0, 100, 800, 0) && is_pending(1, 100, 800, 400));
        assert!(is_pending(2, 100, 400, 0) && !is_pending(9, 490, 400, 0));
        assert!(is_pending(10, 490, 400, 400) && is_pending(900, 490, 0, 0));
        assert!(!is_pending(1100, 490, 0, 0));
    }
}
