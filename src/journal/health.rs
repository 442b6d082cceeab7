//! What is known to be wrong with the metadata, and what that forbids.
//!
//! | Problem | Its effect | It ends with |
//! |---|---|---|
//! | Two records in memory disagree | No checkpoint is taken, and no data pack is deleted | The next mount |
//! | A checkpoint failed its verification | The next one waits, longer each time | A checkpoint |
//! | The stored metadata had to be salvaged | It is reported | A checkpoint |
//!
//! The first is kept in [`super::PackUsage`], which must heed it under the write buffer's lock. The
//! lock of the other two is a leaf.

use std::sync::Arc;

use super::buffer::WriteBuffer;
use crate::config::journal::{CHECKPOINT_RETRY_AFTER, MAX_CHECKPOINT_RETRY_DOUBLINGS};
use crate::error::{Error, Result};
use crate::runtime::{Instant, Mutex};

/// Tracks the metadata's problems.
pub(crate) struct MetadataHealth {
    buffer: Arc<WriteBuffer>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    has_bad_records: bool,
    has_old_changes: bool,
    failed_checkpoint: Option<FailedCheckpoint>,
}

/// The last checkpoint, which failed its verification.
#[derive(Clone, Copy)]
struct FailedCheckpoint {
    at: Instant,
    cause: &'static str,
    /// How often the pause before the next has been doubled.
    doublings: u32,
}

impl MetadataHealth {
    pub(super) fn new(
        buffer: &Arc<WriteBuffer>,
        has_bad_records: bool,
        has_old_changes: bool,
    ) -> Self {
        let state = Mutex::new(State { has_bad_records, has_old_changes, failed_checkpoint: None });
        Self { buffer: buffer.clone(), state }
    }

    /// Whether the stored metadata could only be salvaged.
    pub fn has_bad_records(&self) -> bool {
        self.state.lock().has_bad_records
    }

    /// Whether the tree was built in memory, by a salvage or from the log of an earlier format, so
    /// that the next checkpoint must store all of it.
    pub fn needs_full_checkpoint(&self) -> bool {
        let state = self.state.lock();
        state.has_bad_records || state.has_old_changes
    }

    /// The gravest problem, as an error that tells a user its cause and the way out.
    pub fn metadata_problem(&self) -> Option<Error> {
        let fault = self.check_memory().err();
        let state = self.state.lock();
        let failure = state.failed_checkpoint.map(|it| Error::FailedReadBack { cause: it.cause });
        fault.or(failure).or(state.has_bad_records.then_some(Error::BadRecord))
    }

    /// Notes that memory is faulty. From now on this process deletes no data pack and takes no
    /// checkpoint. What it logs is still stored, and the next mount builds everything anew from
    /// that.
    pub fn distrust_memory(&self, cause: &'static str) {
        self.buffer.with_pack_usage(|usage| usage.distrust_memory(cause));
    }

    /// Fails if memory has proved faulty.
    pub fn check_memory(&self) -> Result<()> {
        let fault = self.buffer.with_pack_usage(|usage| usage.memory_fault());
        fault.map_or(Ok(()), |cause| Err(Error::MemoryFault { cause }))
    }

    /// Fails while a checkpoint is forbidden, or likely to fail again.
    pub fn check_may_checkpoint(&self) -> Result<()> {
        self.check_memory()?;
        match self.state.lock().failed_checkpoint {
            Some(FailedCheckpoint { at, cause, doublings })
                if at.elapsed() < CHECKPOINT_RETRY_AFTER * (1 << doublings) =>
            {
                Err(Error::FailedReadBack { cause })
            }
            _ => Ok(()),
        }
    }

    /// Records the outcome of a checkpoint that has been begun.
    pub fn note_checkpoint(&self, outcome: &Result<()>) {
        match outcome {
            Ok(()) => *self.state.lock() = State::default(),
            Err(error) => self.note_failure(error),
        }
    }

    /// Records why a checkpoint or a compaction has failed.
    pub fn note_failure(&self, error: &Error) {
        match error {
            Error::MemoryFault { cause } => self.distrust_memory(cause),
            Error::FailedReadBack { cause } => {
                log::error!("{error}");
                let failure = &mut self.state.lock().failed_checkpoint;
                let doublings = failure
                    .map_or(0, |last| MAX_CHECKPOINT_RETRY_DOUBLINGS.min(last.doublings + 1));
                *failure = Some(FailedCheckpoint { at: Instant::now(), cause, doublings });
            }
            // The nodes' failures have been logged, and the checkpoint stays due.
            _ => {}
        }
    }
}
