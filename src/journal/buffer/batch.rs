//! How commits and checkpoints take operations out of the write buffer. Each call takes the
//! buffer's lock at most once.

use std::sync::atomic::Ordering::Relaxed;

use super::pending::LoggedSince;
use super::{State, WriteBuffer};
use crate::format::pack::{PackAddress, PackId};

/// How much of the write buffer a commit covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CommitScope {
    /// The operations whose data lies in closed packs. The open pack is left to fill.
    ClosedPacks,
    /// All operations. A little data of the open pack is mirrored in the journal.
    All,
    /// All operations, with all their data in sealed packs.
    Sealed,
}

/// Operations that have been taken from the buffer, to be made durable together.
pub(crate) struct Batch {
    pub changes: Vec<u8>,
    /// The open pack's new bytes, if the changes need them.
    pub data: Option<(PackAddress, Vec<u8>)>,
    /// The packs before this one must be sealed before the batch is written.
    pub first_open: PackId,
    /// The sequence of the batch's last operation.
    pub sequence: u64,
}

impl State {
    /// Takes all pending operations. Their data in the open pack, if any, is `data`.
    fn take_all(&mut self, data: Option<(PackAddress, Vec<u8>)>) -> Batch {
        let (changes, sequence) = self.pending.take_all();
        Batch { changes, data, first_open: self.queue.first_open(), sequence }
    }

    fn close_and_take_all(&mut self) -> Batch {
        self.close_open_pack();
        self.take_all(None)
    }
}

impl WriteBuffer {
    /// The sequence of the last operation that has been recorded.
    pub fn sequence(&self) -> u64 {
        self.state.lock().pending.sequence()
    }

    /// Takes the operations in `scope`. Returns `None` if the scope is `ClosedPacks` and no pack
    /// has closed since the last batch. If the operations need more than `mirror_limit_bytes` new
    /// bytes of the open pack, that pack is closed: coding them costs less than mirroring them.
    pub fn take_batch(&self, scope: CommitScope, mirror_limit_bytes: usize) -> Option<Batch> {
        let mut state = self.state.lock();
        Some(match scope {
            CommitScope::ClosedPacks => {
                let (changes, sequence) = state.pending.take_up_to_closed_pack()?;
                Batch { changes, data: None, first_open: state.queue.first_open(), sequence }
            }
            CommitScope::All => match state.queue.take_for_journal(mirror_limit_bytes) {
                Some(data) => state.take_all(Some(data).filter(|(_, bytes)| !bytes.is_empty())),
                None => state.close_and_take_all(),
            },
            CommitScope::Sealed => state.close_and_take_all(),
        })
    }

    /// Closes the open pack, and takes all operations.
    pub fn take_everything(&self) -> Batch {
        self.state.lock().close_and_take_all()
    }

    /// Takes the entries with the records of the packs that were sealed or moved since the last
    /// call.
    pub fn take_pack_records(&self) -> Vec<u8> {
        self.state.lock().pending.take_pack_records()
    }

    /// Notes that a batch is durable, and says whether any of its operations was not before.
    pub fn note_durable(&self, batch: &Batch) -> bool {
        self.durable_sequence.fetch_max(batch.sequence, Relaxed) < batch.sequence
    }

    /// Keeps a copy of all that is logged from now on, for a checkpoint that has just begun.
    /// Returns the length of the changes that the checkpoint will replace.
    pub fn begin_keeping(&self) -> usize {
        let pending = &mut self.state.lock().pending;
        pending.begin_keeping();
        pending.logged_bytes()
    }

    /// The length of the changes since the last checkpoint, committed or not.
    pub fn logged_bytes(&self) -> usize {
        self.state.lock().pending.logged_bytes()
    }

    /// Notes that a checkpoint has replaced so many bytes of changes.
    pub fn note_replaced(&self, bytes: usize) {
        let pending = &mut self.state.lock().pending;
        pending.set_logged_bytes(pending.logged_bytes() - bytes);
    }

    /// Takes the copy that has been kept so far and, if `with_batch`, all operations, at one
    /// moment.
    pub fn take_kept(&self, with_batch: bool) -> (LoggedSince, Option<Batch>) {
        let mut state = self.state.lock();
        (state.pending.take_kept(), with_batch.then(|| state.close_and_take_all()))
    }

    /// Stops keeping a copy, and takes the rest of it and all operations, at one moment.
    pub fn end_keeping_with_batch(&self) -> (LoggedSince, Batch) {
        let mut state = self.state.lock();
        (state.pending.end_keeping(), state.close_and_take_all())
    }

    pub fn end_keeping(&self) {
        self.state.lock().pending.end_keeping();
    }
}
