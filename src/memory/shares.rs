//! Divides a budget into shares, and works out the budget that a given need calls for. This is pure
//! arithmetic, with no state.

use crate::config::memory::{
    AMPLE_QUEUE_DIVISOR, AMPLE_WORKING_BYTES, BUDGET_ROUNDING_BYTES, DECODING_SHARE_DIVISOR,
    FULL_JOB_BYTES, GATHERING_DIVISOR, JOURNAL_SHARE_DIVISOR, KERNEL_REQUEST_DIVISOR,
    MAINTENANCE_DIVISOR, MAX_BLOCK_CACHE_BYTES, MAX_KERNEL_REQUEST_BYTES, MAX_MEMTABLE_BYTES,
    MIN_BUDGET_BYTES, MIN_DECODING_SHARE_BYTES, MIN_GATHERING_BYTES, MIN_JOURNAL_SHARE_BYTES,
    MIN_KERNEL_REQUEST_BYTES, MIN_SHARES_BYTES, MIN_STREAMING_SHARE_BYTES, PROCESS_BYTES,
    READING_RESERVE_DIVISOR, REQUEST_BUFFERS, REQUEST_QUEUE_DIVISOR, SURPLUS_FROM_BYTES,
    SURPLUS_MAINTENANCE_DIVISOR, TIGHT_MAINTENANCE_DIVISOR,
};

/// The longest request that the kernel may make of a mount with this budget.
pub(super) fn request_bytes(limit_bytes: usize) -> usize {
    1 << (limit_bytes / KERNEL_REQUEST_DIVISOR)
        .clamp(MIN_KERNEL_REQUEST_BYTES, MAX_KERNEL_REQUEST_BYTES)
        .ilog2()
}

/// What the process and its request buffers take, whatever the volume does.
pub(super) fn fixed_bytes(request_bytes: usize) -> usize {
    PROCESS_BYTES + REQUEST_BUFFERS * request_bytes
}

/// What a budget needs besides the metadata: the fixed part, every share's least, and one job.
pub(super) fn min_bytes(limit_bytes: usize, request_bytes: usize, job_bytes: usize) -> usize {
    fixed_bytes(request_bytes) + limit_bytes / REQUEST_QUEUE_DIVISOR + MIN_SHARES_BYTES + job_bytes
}

/// A round budget that has space for more than `metadata_bytes` beside such a job. Every larger
/// budget has that space too.
pub(super) fn budget_for(metadata_bytes: usize, job_bytes: usize) -> usize {
    let mut bytes = MIN_BUDGET_BYTES;
    // A larger budget may take requests of twice the length.
    while let needed = metadata_bytes + min_bytes(bytes, request_bytes(2 * bytes), job_bytes)
        && needed >= bytes
    {
        bytes = (needed + 1).next_multiple_of(BUDGET_ROUNDING_BYTES);
    }
    bytes
}

/// The limits of what the tree of files keeps in memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TreeShares {
    /// For one memtable. There is a second while a checkpoint stores the first.
    pub memtable_bytes: usize,
    pub cache_bytes: usize,
    /// For all that is kept about the files that the kernel knows.
    pub pins_bytes: usize,
    /// For one job that goes through many records.
    pub job_bytes: usize,
}

impl TreeShares {
    pub(super) fn divide(bytes: usize) -> Self {
        let part = bytes / 16;
        Self {
            memtable_bytes: (2 * part).min(MAX_MEMTABLE_BYTES),
            cache_bytes: (7 * part).min(MAX_BLOCK_CACHE_BYTES),
            pins_bytes: 4 * part,
            job_bytes: part,
        }
    }
}

/// How the working memory is divided at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MemoryShares {
    /// What the process and the metadata leave of the budget.
    pub(super) working_bytes: usize,
    pub maintenance_bytes: usize,
    pub decoding_bytes: usize,
    /// The share that writing and reading ahead have together.
    pub(super) streaming_bytes: usize,
    journal_share_bytes: usize,
    queue_bytes: usize,
}

impl MemoryShares {
    /// Shares that limit nothing, for a placement that only forecasts.
    pub fn ample() -> Self {
        Self::divide(usize::MAX / 4, 0, 0, 0)
    }

    /// Divides what the metadata leaves of `limit_bytes`. Maintenance gets `job_bytes` at least.
    pub(super) fn divide(
        limit_bytes: usize,
        request_bytes: usize,
        metadata_bytes: usize,
        job_bytes: usize,
    ) -> Self {
        let queue_bytes = limit_bytes / REQUEST_QUEUE_DIVISOR;
        let working_bytes =
            limit_bytes.saturating_sub(fixed_bytes(request_bytes) + queue_bytes + metadata_bytes);
        // The least of every share is set aside first, so that they never come to more than there
        // is.
        let free_bytes = working_bytes.saturating_sub(MIN_SHARES_BYTES);
        let surplus_bytes = working_bytes.saturating_sub(SURPLUS_FROM_BYTES);
        let maintenance_bytes = (working_bytes / TIGHT_MAINTENANCE_DIVISOR)
            .min(FULL_JOB_BYTES)
            .max(working_bytes / MAINTENANCE_DIVISOR + surplus_bytes / SURPLUS_MAINTENANCE_DIVISOR)
            .min(free_bytes)
            .max(job_bytes);
        let free_bytes = free_bytes.saturating_sub(maintenance_bytes);
        let (more_journal, more_decoding) = (
            free_bytes.saturating_sub(2 * FULL_JOB_BYTES) / JOURNAL_SHARE_DIVISOR,
            free_bytes / DECODING_SHARE_DIVISOR,
        );
        Self {
            working_bytes,
            maintenance_bytes,
            decoding_bytes: MIN_DECODING_SHARE_BYTES + more_decoding,
            streaming_bytes: MIN_STREAMING_SHARE_BYTES + free_bytes - more_journal - more_decoding,
            journal_share_bytes: MIN_JOURNAL_SHARE_BYTES + more_journal,
            queue_bytes,
        }
    }

    pub(super) fn is_ample(&self) -> bool {
        self.working_bytes >= AMPLE_WORKING_BYTES
    }

    /// The most that one job can have, if all other shares make do with their least.
    pub(super) fn max_job_bytes(&self) -> usize {
        self.working_bytes.saturating_sub(MIN_SHARES_BYTES)
    }

    /// What the buffers of all shares may come to. The rest of their memory comes from the heap.
    pub(super) fn buffer_bytes(&self) -> usize {
        self.streaming_bytes + self.decoding_bytes + self.maintenance_bytes / 4 * 3
    }

    /// The most that the packs which are not yet durable may take, with their parity.
    pub fn writing_bytes(&self) -> usize {
        self.streaming_bytes - self.streaming_bytes / READING_RESERVE_DIVISOR
    }

    /// What may be read ahead while the packs being written take `writing_bytes`. Those count three
    /// times, since their parity and their next segment are still to come.
    pub(super) fn reading_bytes(&self, writing_bytes: usize) -> usize {
        self.streaming_bytes - writing_bytes.saturating_mul(3).min(self.writing_bytes())
    }

    /// What one read of a scattered file may have under way, with the gaps that it reads over.
    pub fn gathering_bytes(&self) -> usize {
        if self.is_ample() {
            usize::MAX
        } else {
            (self.working_bytes / GATHERING_DIVISOR).max(MIN_GATHERING_BYTES)
        }
    }

    /// The bytes of requests that may wait for their turn.
    pub fn queue_bytes(&self) -> usize {
        self.queue_bytes
            + self.working_bytes.saturating_sub(AMPLE_WORKING_BYTES) / AMPLE_QUEUE_DIVISOR
    }

    /// The longest journal. A rotation, a scrub and a mount each hold the journal twice.
    pub fn journal_bytes(&self) -> usize {
        self.journal_share_bytes / 4
    }

    /// The most changes that may wait for a commit, which makes several copies of them.
    pub fn uncommitted_bytes(&self) -> usize {
        self.journal_share_bytes / 16
    }

    /// The most changes that may be kept for a checkpoint that is under way.
    pub fn checkpoint_backlog_bytes(&self) -> usize {
        self.journal_share_bytes / 4
    }

    /// The longest metadata pack. One is held with its parity, and again as it is read back.
    pub fn metadata_pack_bytes(&self) -> usize {
        self.journal_share_bytes / 8
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::memory::MIB;

    #[test]
    fn more_memory_takes_none_from_streams_and_their_queue() {
        let left = |mib: usize| {
            let it = MemoryShares::divide(mib << 20, MIB, 0, 0);
            it.streaming_bytes - (it.queue_bytes() - it.queue_bytes)
        };
        assert!((1024..4096).step_by(64).map(left).is_sorted());
    }

    #[test]
    fn the_shares_of_a_budget_that_is_enough_never_exceed_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let (metadata, job) = (rng.usize(..MIB << 12) >> rng.u8(..12), rng.usize(..150 * MIB));
            let limit = budget_for(metadata, job) + (rng.usize(..MIB << 12) >> rng.u8(..24));
            let it = MemoryShares::divide(limit, request_bytes(limit), metadata, job);
            let shares = it.maintenance_bytes
                + it.decoding_bytes
                + it.streaming_bytes
                + it.journal_share_bytes;
            let others = fixed_bytes(request_bytes(limit)) + it.queue_bytes + metadata;
            assert_eq!(shares + others, limit, "{it:?}");
            assert!(it.maintenance_bytes >= job && it.maintenance_bytes <= it.max_job_bytes());
        }
    }
}
