//! The running totals and counters. They are kept beside the runs, in the manifest and in each
//! logged operation, so reading them never fails.

use super::checkpoint_size;
use super::checksum::mix;
use super::stored::{Record, ValueBytes};
use super::varint::{put, take};
use super::version::FOREVER;

const FIELDS: usize = 18;

/// Sums over the records, and the numbers that have been allocated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    /// The estimated checkpoint size of all records but the old ones.
    pub live_bytes: u64,
    pub inodes: u64,
    pub names: u64,
    /// The lowest inode number that has never been allocated.
    pub next_id: u64,
    /// The highest position that has been given to a name.
    pub last_position: u64,
    /// No extent has ever led to this pack, or to a later one.
    pub next_pack: u64,
    /// The estimated checkpoint size of the old records.
    pub old_bytes: u64,
    /// The file data that only old extents use.
    pub old_only_bytes: u64,
    /// The last version in which an inode changed.
    pub last_changed: u64,
    /// The snapshots that have been deleted since the last purge began.
    pub unpurged_deletions: u64,
    pub reserved_bytes: u64,
    pub intents: u64,
    pub fragmented_regions: u64,
    pub relocations: u64,
    /// How many passes have begun to apply the relocations.
    pub relocation_pass: u64,
    /// Every obsolete record ends in one of the versions from this to the next field. If that is
    /// zero, it may end in any.
    pub first_unpurged: u64,
    pub last_unpurged: u64,
    /// The version in which a restore is being made, or else zero.
    pub restore_version: u64,
}

impl Totals {
    /// The order is part of the format.
    fn fields_mut(&mut self) -> [&mut u64; FIELDS] {
        [
            &mut self.live_bytes,
            &mut self.inodes,
            &mut self.names,
            &mut self.next_id,
            &mut self.last_position,
            &mut self.next_pack,
            &mut self.old_bytes,
            &mut self.old_only_bytes,
            &mut self.last_changed,
            &mut self.unpurged_deletions,
            &mut self.reserved_bytes,
            &mut self.intents,
            &mut self.fragmented_regions,
            &mut self.relocations,
            &mut self.relocation_pass,
            &mut self.first_unpurged,
            &mut self.last_unpurged,
            &mut self.restore_version,
        ]
    }

    fn fields(mut self) -> [u64; FIELDS] {
        self.fields_mut().map(|field| *field)
    }

    /// Counts a record that is added, or else removed.
    pub fn count(&mut self, record: &Record, is_added: bool) {
        let adjust = |total: &mut u64, amount: u64| {
            // The cap lets callers add totals without overflow.
            *total = match is_added {
                true => total.saturating_add(amount).min(Self::LIMIT),
                false => total.saturating_sub(amount),
            }
        };
        let size = if record.is_old() { &mut self.old_bytes } else { &mut self.live_bytes };
        adjust(size, checkpoint_size::of_record(record));
        match record {
            Record::Inode { until: FOREVER, .. } => adjust(&mut self.inodes, 1),
            Record::Entry { until: FOREVER, .. } => adjust(&mut self.names, 1),
            Record::Reservation { range, .. } => {
                adjust(&mut self.reserved_bytes, range.end - range.start)
            }
            Record::Intent { .. } => adjust(&mut self.intents, 1),
            Record::Fragmented(_) => adjust(&mut self.fragmented_regions, 1),
            Record::Relocation { .. } => adjust(&mut self.relocations, 1),
            _ => {}
        }
    }

    /// No stored total is larger.
    pub const LIMIT: u64 = 1 << 56;

    #[cfg(test)]
    pub fn flip_bit(&mut self, bit: usize) {
        *self.fields_mut()[bit / 64 % FIELDS] ^= 1 << (bit % 64);
    }

    pub fn hash(self) -> u32 {
        mix(self.fields())
    }

    /// Encodes a bit for each field that differs from `before`, and then those fields.
    pub fn encode_since(self, before: Self) -> ValueBytes {
        let pairs = self.fields().into_iter().zip(before.fields()).enumerate();
        let (changed, mut bytes) = (pairs.filter(|(_, (new, old))| new != old), ValueBytes::new());
        put(&mut bytes, changed.clone().map(|(bit, _)| 1 << bit).sum());
        changed.for_each(|(_, (new, _))| put(&mut bytes, new));
        bytes
    }

    /// Takes what `encode_since` has given off the front of `bytes`, and returns the new totals.
    pub fn updated_by(mut self, bytes: &mut &[u8]) -> Option<Self> {
        let mask = take::<u64>(bytes).filter(|mask| mask >> FIELDS == 0)?;
        for (bit, field) in self.fields_mut().into_iter().enumerate() {
            if mask >> bit & 1 == 1 {
                *field = take::<u64>(bytes)?.min(Self::LIMIT);
            }
        }
        Some(self)
    }
}
