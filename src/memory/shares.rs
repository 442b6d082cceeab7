//! Divides a budget among its users. It holds every figure of that, and no state.

/// The simulator's disks and segments are tiny, so in tests these figures are too.
pub(crate) const MIB: usize = if cfg!(test) { 16 << 10 } else { 1 << 20 };

/// Enough for what an opening may need before it knows the volume: stretching a passphrase takes
/// 64 MiB, and so does merging the mirrors of the longest journal.
pub(super) const LEAST_BUDGET_BYTES: usize = 80 * MIB;

/// Stacks, the codes' tables and scratch space, open files and connections.
const PROCESS_BYTES: usize = 12 * MIB;

/// About so many threads serve the kernel, and each may be reading.
pub(super) const READING_THREADS: usize = 24;

/// Each of those threads has a buffer for its request, and some hold an answer too.
const REQUEST_BUFFERS: usize = 32;

const LEAST_LOG_BYTES: usize = 6 * MIB;
const LEAST_DECODING_BYTES: usize = 3 * MIB;
const LEAST_STREAMING_BYTES: usize = 8 * MIB;
const LEAST_SHARES_BYTES: usize = LEAST_LOG_BYTES + LEAST_DECODING_BYTES + LEAST_STREAMING_BYTES;

/// Decoding more runs at once gains nothing.
pub(super) const MOST_DECODING_BYTES: usize = 24 << 20;

/// What a job needs for the widest stripe of full shards. Maintenance gets this as soon as it is a third
/// of the working memory, since only then may new segments have their full width.
pub(super) const FULL_JOB_BYTES: usize = 67 * MIB;

/// With this much working memory, no share holds its users back from their usual sizes.
const AMPLE_BYTES: usize = 1024 * MIB;

/// Requests that wait for their turn may hold this part of the budget.
const QUEUE_PARTS: usize = 64;

/// The longest request that the kernel may make of a mount with this budget.
pub(super) fn request_bytes(limit_bytes: usize) -> usize {
    1 << (limit_bytes / 512).clamp(MIB / 8, MIB).ilog2()
}

/// What is taken whatever the volume does.
pub(super) fn fixed_bytes(request_bytes: usize) -> usize {
    PROCESS_BYTES + REQUEST_BUFFERS * request_bytes
}

/// What a budget must have besides the metadata.
pub(super) fn least_bytes(limit_bytes: usize, request_bytes: usize, job_bytes: usize) -> usize {
    fixed_bytes(request_bytes) + limit_bytes / QUEUE_PARTS + LEAST_SHARES_BYTES + job_bytes
}

/// A round budget that has more than `room_bytes` for metadata, as has every larger one.
pub(super) fn budget_for(room_bytes: usize, job_bytes: usize) -> usize {
    let mut bytes = LEAST_BUDGET_BYTES;
    // A larger budget may take requests of twice the length.
    while let needed = room_bytes + least_bytes(bytes, request_bytes(2 * bytes), job_bytes)
        && needed >= bytes
    {
        bytes = (needed + 1).next_multiple_of(8 * MIB);
    }
    bytes
}

/// How the working memory is divided at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MemoryShares {
    pub(super) working_bytes: usize,
    pub maintenance_bytes: usize,
    pub decoding_bytes: usize,
    /// For writing and reading ahead together.
    pub(super) streaming_bytes: usize,
    log_bytes: usize,
    queue_bytes: usize,
}

impl MemoryShares {
    /// For a placement that only forecasts.
    pub fn ample() -> Self {
        Self::divide(usize::MAX / 4, 0, 0, 0)
    }

    pub(super) fn divide(
        limit_bytes: usize,
        request_bytes: usize,
        metadata_bytes: usize,
        job_bytes: usize,
    ) -> Self {
        let queue_bytes = limit_bytes / QUEUE_PARTS;
        let working_bytes =
            limit_bytes.saturating_sub(fixed_bytes(request_bytes) + queue_bytes + metadata_bytes);
        // The least of every share is set aside first, so that they never come to more than there is.
        let free_bytes = working_bytes.saturating_sub(LEAST_SHARES_BYTES);
        let maintenance_bytes = (working_bytes / 3)
            .min(FULL_JOB_BYTES)
            .max(working_bytes / 4)
            .min(free_bytes)
            .max(job_bytes);
        let free_bytes = free_bytes.saturating_sub(maintenance_bytes);
        let (more_log, more_decoding) =
            (free_bytes.saturating_sub(2 * FULL_JOB_BYTES) / 16, free_bytes / 64);
        Self {
            working_bytes,
            maintenance_bytes,
            decoding_bytes: LEAST_DECODING_BYTES + more_decoding,
            streaming_bytes: LEAST_STREAMING_BYTES + free_bytes - more_log - more_decoding,
            log_bytes: LEAST_LOG_BYTES + more_log,
            queue_bytes,
        }
    }

    pub(super) fn is_ample(&self) -> bool {
        self.working_bytes >= AMPLE_BYTES
    }

    /// If all others make do with their least.
    pub(super) fn most_for_a_job_bytes(&self) -> usize {
        self.working_bytes.saturating_sub(LEAST_SHARES_BYTES)
    }

    /// What the buffers of all shares may come to. The rest of their memory comes from the heap.
    pub(super) fn buffer_bytes(&self) -> usize {
        self.streaming_bytes + self.decoding_bytes + self.maintenance_bytes / 4 * 3
    }

    pub fn writing_bytes(&self) -> usize {
        self.streaming_bytes - self.streaming_bytes / 32
    }

    /// Beside packs of `held_bytes`, whose parity and whose next segment are still to come.
    pub(super) fn reading_bytes(&self, held_bytes: usize) -> usize {
        self.streaming_bytes - held_bytes.saturating_mul(3).min(self.writing_bytes())
    }

    /// What one read of a scattered file may have under way, with the gaps that it reads over.
    pub fn gathering_bytes(&self) -> usize {
        if self.is_ample() { usize::MAX } else { (self.working_bytes / 256).max(MIB / 8) }
    }

    /// The bytes of requests that may wait for their turn. Streams leave much of an ample budget unused.
    pub fn queue_bytes(&self) -> usize {
        self.queue_bytes + self.working_bytes.saturating_sub(AMPLE_BYTES) / 4
    }

    /// A rotation, a scrub and a mount each hold the journal twice.
    pub fn journal_bytes(&self) -> usize {
        self.log_bytes / 4
    }

    /// A commit makes several copies of its changes.
    pub fn uncommitted_bytes(&self) -> usize {
        self.log_bytes / 16
    }

    /// The changes that are kept for a checkpoint under way.
    pub fn checkpoint_backlog_bytes(&self) -> usize {
        self.log_bytes / 4
    }

    /// A metadata pack is held with its parity, and again as it is read back.
    pub fn metadata_pack_bytes(&self) -> usize {
        self.log_bytes / 8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_of_a_budget_that_is_enough_never_exceed_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let (metadata, job) = (rng.usize(..MIB << 12) >> rng.u8(..12), rng.usize(..150 * MIB));
            let limit = budget_for(metadata, job) + (rng.usize(..MIB << 12) >> rng.u8(..24));
            let it = MemoryShares::divide(limit, request_bytes(limit), metadata, job);
            let shares =
                it.maintenance_bytes + it.decoding_bytes + it.streaming_bytes + it.log_bytes;
            let others = fixed_bytes(request_bytes(limit)) + it.queue_bytes + metadata;
            assert_eq!(shares + others, limit, "{it:?}");
            assert!(
                it.maintenance_bytes >= job && it.maintenance_bytes <= it.most_for_a_job_bytes()
            );
        }
    }
}
