//! Tuning figures for the journal: the write buffer, commits, checkpoints and recovery.

use std::time::Duration;

// The write buffer

/// Writers wait while this many packs are closed and not yet durable. A pack stays in memory until
/// all of it is durable, so this bounds the buffer.
pub(crate) const MAX_CLOSED_PACKS: usize = 3;

/// Writers wait while this many full segments have yet to be handed to the nodes. The disks are
/// then the bottleneck, and more segments would only take memory.
pub(crate) const MAX_UNWRITTEN_SEGMENTS: usize = 4;

/// The buffer may hold this many segments and bytes beyond its longest closed pack, so that the next
/// pack is already under way while that one is synced.
pub(crate) const PACK_OVERLAP_SEGMENTS: u64 = 2;
pub(crate) const PACK_OVERLAP_BYTES: u64 = 8 << 20;

/// The most that a writer appends once the throttle has let it through: one step of a write, and
/// the tags of an encrypted volume.
pub(crate) const MAX_APPEND_BYTES: usize = super::meta::WRITE_STEP_BYTES + (64 << 10);

/// Files count as being overwritten while the garbage exceeds the live data divided by this.
pub(crate) const CHURN_GARBAGE_DIVISOR: u64 = 8;

/// While files are being overwritten, a pack holds at most the live data divided by this. A pack is
/// cleaned whole, and takes its space twice meanwhile.
pub(crate) const CHURN_PACK_DIVISOR: u64 = 32;

// Sealing

/// A throttled writer seals a pack itself if the sealing has not moved on for this long. A pack
/// that the background threads have not taken by then may be one that fails, and the writer must
/// get that error.
pub(crate) const WRITER_HELPS_AFTER: Duration = Duration::from_millis(250);

/// If a pack's next segment takes longer than this to fill, the sealer collects the outcomes of
/// its writes so far, so that a node which has failed is noticed during the pause.
pub(crate) const COLLECT_WRITES_AFTER: Duration = Duration::from_millis(250);

/// How often a metadata pack is written before a wrong read-back becomes an error. A flipped bit
/// seldom strikes twice.
pub(crate) const METADATA_WRITE_ATTEMPTS: usize = 3;

// Commits

/// A commit mirrors at most this much file data in the journal. Above it, mirroring costs more than
/// coding, so the open pack is sealed early instead.
pub(crate) const MAX_MIRRORED_DATA_BYTES: usize = 1 << 20;

/// Where the journal is small, a commit mirrors at most the journal's limit divided by this.
pub(crate) const MIRRORED_DATA_DIVISOR: usize = 4;

/// A journal's files are extended with zeros ahead of the frames, by their own length up to this
/// much. Overwriting zeros changes no file size, which makes the next syncs much cheaper. Synced 4
/// KiB appends run 1.4 times as fast for it.
pub(crate) const MAX_ZERO_FILL_BYTES: usize = 1 << 20;

/// A journal with a mirror in a bucket is rotated after this many frames. Each frame is an object
/// there, which a recovery has to fetch and a rotation to delete.
pub(crate) const MAX_FRAMES_IN_BUCKETS: usize = 256;

/// A last metadata pack up to this size is always repacked together with the next entries, even
/// if space is short, since a further pack would take more space than that.
pub(crate) const TINY_METADATA_PACK_BYTES: usize = 16 << 10;

// Checkpoints

/// The most bytes in one of a checkpoint's packs. A commit may have to wait while one is written,
/// so they are kept short.
pub(crate) const CHECKPOINT_PACK_BYTES: usize = 4 << 20;

/// The most bytes in a piece of the table of packs, which is some 14,000 full packs. A change to one
/// of them has the piece written anew, and a mount makes a request of each disk for each piece.
pub(crate) const TABLE_PIECE_BYTES: usize = 2 << 20;

/// A piece of a run up to this size is stored in the checkpoint. A pack of its own would cost each
/// node a header and an inode, which the reserve of a tiny disk cannot spare.
pub(crate) const MAX_INLINE_PIECE_BYTES: usize = 64 << 10;

/// Where metadata packs are shorter than this, a piece takes several. Only its last pack is then
/// partly filled, and the reserve has the headers of few such packs.
pub(crate) const MIN_PIECE_BYTES: usize = 1 << 20;

/// A piece is ended this fraction short of what its packs hold, so that its last block fits too.
pub(crate) const PIECE_MARGIN_DIVISOR: usize = 16;

/// A run pack that could not be read, and so could not leave its nodes, is left alone for this long.
pub(crate) const STORE_AGAIN_RETRY_AFTER: Duration = Duration::from_secs(60);

/// After a checkpoint has failed its verification, the next is likely to fail too, and waits this
/// long. The pause doubles with each failure.
pub(crate) const CHECKPOINT_RETRY_AFTER: Duration = Duration::from_secs(60);

/// The pause stops doubling after this many failures, at about four hours.
pub(crate) const MAX_CHECKPOINT_RETRY_DOUBLINGS: u32 = 8;

/// The placement is told the estimated checkpoint size whenever that has changed by this much, and
/// not after every operation. Each report recomputes the reserve, at a cost that grows with the
/// number of nodes. With 128, reporting every time adds about half to the daemon's processor time
/// for a write of 4 KiB.
pub(crate) const CHECKPOINT_ESTIMATE_STEP_BYTES: u64 = 1 << 10;

// Pack usage

/// A pack's fullness is rounded up to one of this many steps, by which the cleaner orders packs.
pub(crate) const FULLNESS_STEPS: u64 = 64;

/// Copying a pack that is fuller than this many steps frees too little, so its garbage does not
/// count as available space.
pub(crate) const MAX_RECLAIMABLE_FULLNESS: u64 = 60;

/// The most dead packs that are queued for deletion at once, since writers wait meanwhile.
pub(crate) const DEAD_PACKS_PER_BATCH: usize = 256;

// Recovery

/// How much of the metadata that follows an entry a salvage has at hand when it judges that entry.
/// An entry counts only if an intact one follows it.
pub(crate) const SALVAGE_LOOK_AHEAD_BYTES: usize = 64 << 20;

// A full pack has no garbage, and must never be offered for cleaning.
const _: () = assert!(MAX_RECLAIMABLE_FULLNESS < FULLNESS_STEPS);
// The rule for tiny packs is an exception to the one for short packs.
const _: () = assert!(TINY_METADATA_PACK_BYTES < super::placement::SHORT_METADATA_BYTES);
// The pause is computed as a multiple of 1 << doublings, in 32 bits.
const _: () = assert!(MAX_CHECKPOINT_RETRY_DOUBLINGS < u32::BITS);
