//! The metadata changes and pack records that wait for a commit. They lie under the write buffer's
//! lock.

use std::sync::Arc;
use std::time::Duration;

use crate::crypto::Encryption;
use crate::format::batches;
use crate::format::entry::LogEntry;
use crate::journal::checksummed::ChecksummedBytes;
use crate::pack::Pack;
use crate::runtime::Instant;

/// Marks the end of the pending operations that need no byte of the open pack.
struct ClosedPackMark {
    changes_len: usize,
    sequence: u64,
    made_at: Instant,
}

/// A copy of what has been logged since a checkpoint began, which has to follow that checkpoint.
#[derive(Default)]
pub(crate) struct LoggedSince {
    changes: ChecksummedBytes,
    /// Encoded entries, each with a pack's record.
    pack_records: ChecksummedBytes,
}

impl LoggedSince {
    /// Encodes the copy as log entries: first the packs' records, and then the changes.
    pub fn into_entries(mut self, encryption: &Encryption) -> Vec<u8> {
        let mut entries = self.pack_records.take();
        let payload = batches::encode(self.changes.verified());
        LogEntry::Batches(&encryption.encrypt_entry(&payload)).append_to(&mut entries);
        entries
    }
}

/// What the next commit will log.
#[derive(Default)]
pub(super) struct PendingChanges {
    changes: ChecksummedBytes,
    /// When the oldest pending operation was recorded.
    oldest_at: Option<Instant>,
    /// How many operations have been recorded, which is the sequence of the last.
    sequence: u64,
    closed_pack_mark: Option<ClosedPackMark>,
    /// Packs that were sealed or moved, and whose records no commit has logged yet.
    unlogged_packs: Vec<Arc<Pack>>,
    /// Present while a checkpoint is being written.
    kept: Option<LoggedSince>,
    /// The length of all changes that a mount would replay, once they are committed.
    logged_bytes: usize,
}

impl PendingChanges {
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    /// The length of the pending changes, in bytes.
    pub fn len(&self) -> usize {
        self.changes.len()
    }

    pub fn logged_bytes(&self) -> usize {
        self.logged_bytes
    }

    pub fn set_logged_bytes(&mut self, bytes: usize) {
        self.logged_bytes = bytes;
    }

    /// How long the oldest pending operation has waited.
    pub fn age(&self) -> Option<Duration> {
        self.oldest_at.map(|at| at.elapsed())
    }

    /// Ends an operation with its changes, and returns its sequence.
    pub fn record(&mut self, changes: &[u8]) -> u64 {
        self.sequence += 1;
        self.changes.extend(changes);
        self.logged_bytes += changes.len();
        self.oldest_at.get_or_insert_with(Instant::now);
        if let Some(kept) = &mut self.kept {
            kept.changes.extend(changes);
        }
        self.sequence
    }

    /// Has the next commit log a pack's record, as that is by then.
    pub fn add_pack_record(&mut self, pack: Arc<Pack>) {
        self.unlogged_packs.push(pack);
    }

    /// Notes that the data of all operations so far lies in closed packs. An operation that is
    /// under way has not been recorded yet, so it falls after the mark.
    pub fn note_pack_closed(&mut self) {
        let (changes_len, made_at) = (self.changes.len(), Instant::now());
        self.closed_pack_mark =
            Some(ClosedPackMark { changes_len, sequence: self.sequence, made_at });
    }

    /// Takes the changes that were recorded before the last pack closed, with the sequence that
    /// they reach. Returns `None` if no pack has closed since changes were last taken.
    pub fn take_up_to_closed_pack(&mut self) -> Option<(Vec<u8>, u64)> {
        let mark = self.closed_pack_mark.take()?;
        let changes = self.changes.take_front(mark.changes_len);
        self.oldest_at = (!self.changes.is_empty()).then_some(mark.made_at);
        Some((changes, mark.sequence))
    }

    /// Takes all changes, with the sequence that they reach.
    pub fn take_all(&mut self) -> (Vec<u8>, u64) {
        (self.closed_pack_mark, self.oldest_at) = (None, None);
        (self.changes.take(), self.sequence)
    }

    /// Takes the unlogged packs' records, encoded as entries.
    pub fn take_pack_records(&mut self) -> Vec<u8> {
        let mut entries = Vec::new();
        for pack in self.unlogged_packs.drain(..) {
            LogEntry::Sealed(pack.record()).append_to(&mut entries);
        }
        if let Some(kept) = &mut self.kept {
            kept.pack_records.extend(&entries);
        }
        entries
    }

    /// Begins to keep a copy of all that is logged, for a checkpoint.
    pub fn begin_keeping(&mut self) {
        self.kept = Some(LoggedSince::default());
    }

    /// Takes the copy so far, and goes on with an empty one.
    pub fn take_kept(&mut self) -> LoggedSince {
        self.kept.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Takes the copy so far, and keeps no further one.
    pub fn end_keeping(&mut self) -> LoggedSince {
        self.kept.take().unwrap_or_default()
    }

    /// The length of the changes in the copy, if one is being kept.
    pub fn kept_for_checkpoint_len(&self) -> Option<usize> {
        self.kept.as_ref().map(|kept| kept.changes.len())
    }

    #[cfg(test)]
    pub fn flip(&mut self, bit: usize) {
        self.changes.flip(bit);
    }
}
