//! What is known to be wrong with the metadata, and what that forbids.

use std::time::Duration;

use super::Journal;
use crate::error::{Error, Result};
use crate::runtime::Instant;

/// After a checkpoint has failed its check, the next waits this long. That doubles with each failure.
const RETRY_AFTER: Duration = Duration::from_secs(60);
const MOST_DOUBLINGS: u32 = 8;

#[derive(Default)]
pub(super) struct Problems {
    /// Whether the stored metadata could only be salvaged.
    pub has_bad_records: bool,
    /// When the last checkpoint failed its check, why, and how many before it did.
    failed_checkpoint: Option<(Instant, &'static str, u32)>,
}

impl Journal {
    pub fn has_bad_records(&self) -> bool {
        self.problems.lock().has_bad_records
    }

    /// What a user should be told, with its cause and the way out.
    pub fn metadata_problem(&self) -> Option<Error> {
        let fault = self.check_memory().err();
        let problems = self.problems.lock();
        let failure =
            problems.failed_checkpoint.map(|(_, cause, _)| Error::FailedReadBack { cause });
        fault.or(failure).or(problems.has_bad_records.then_some(Error::BadRecord))
    }

    /// From now on this process gives up no data pack and takes no checkpoint. What it logs is still
    /// stored, and the next mount builds everything anew from that.
    pub fn distrust_memory(&self, cause: &'static str) {
        self.with_pack_usage(|ledger| ledger.distrust(cause));
    }

    pub fn check_memory(&self) -> Result<()> {
        let fault = self.with_pack_usage(|ledger| ledger.fault());
        fault.map_or(Ok(()), |cause| Err(Error::MemoryFault { cause }))
    }

    /// Fails at once while a checkpoint is likely to fail again.
    pub fn check_may_checkpoint(&self) -> Result<()> {
        self.check_memory()?;
        match self.problems.lock().failed_checkpoint {
            Some((at, cause, before)) if at.elapsed() < RETRY_AFTER * (1 << before) => {
                Err(Error::FailedReadBack { cause })
            }
            _ => Ok(()),
        }
    }

    /// Takes the outcome of a checkpoint that has been begun.
    pub fn note_checkpoint(&self, outcome: &Result<()>) {
        match outcome {
            Ok(()) => *self.problems.lock() = Problems::default(),
            Err(Error::MemoryFault { cause }) => self.distrust_memory(cause),
            Err(error @ Error::FailedReadBack { cause }) => {
                log::error!("{error}");
                let failure = &mut self.problems.lock().failed_checkpoint;
                let before = failure.map_or(0, |(.., before)| MOST_DOUBLINGS.min(before + 1));
                *failure = Some((Instant::now(), cause, before));
            }
            // The nodes' failures have been logged, and the work stays due.
            Err(_) => {}
        }
    }
}
