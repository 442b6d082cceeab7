//! The write-ahead log: makes operations durable, and gives them back when the volume is opened.
//!
//! The journal stores the metadata layer's changes without reading them, and leaves the coding of
//! shards to [`crate::pack`].
//!
//! # Terms
//!
//! - An *operation* is some file data and the metadata changes that go with it. A crash keeps all
//!   of an operation or none. Operations are numbered by their *sequence*.
//! - A pack is *open* while it takes bytes, *closed* once it takes no more, and *sealed* once it is
//!   encoded and durable on the nodes.
//! - The *journal* proper is a file of *frames*, with a *mirror* on each of parity + 1 nodes.
//! - A *commit* makes the operations so far durable, normally by appending one frame.
//! - A *rotation* stores the journal's content in packs, starts an empty journal on nodes that
//!   work, and names both in a new superblock. It is the one answer to a new mount, a full journal,
//!   a lost mirror, a failed sync and a new roster.
//! - A *checkpoint* names the *runs* that hold the metadata, and has the packs' records. The *change
//!   log* is what has been logged since: first in packs, and the rest in the journal.
//! - *Metadata packs* are of two kinds. *Log packs* hold the checkpoint and the change log, and the
//!   superblock names them. *Run packs* hold the runs' pieces, and the checkpoint names them.
//! - This process is *established* once its first rotation has reached a quorum.
//!
//! # The path of a write
//!
//! 1. [`Journal::begin_operation`] locks the [`WriteBuffer`]. `OperationWriter::append` copies the
//!    data into the open pack, and `OperationWriter::finish` records the changes and unlocks.
//! 2. The [`PackSealer`] sends each segment to the nodes as it fills, and syncs the pack once that
//!    is closed.
//! 3. [`Journal::commit`] queues at [`GroupCommit`]. The caller that gets the commit lock has the
//!    [`CommitWriter`] wait for the closed packs, and append a frame with the changes, the records
//!    of those packs and the new bytes of the open pack. If those bytes are too many to mirror, the
//!    open pack is closed and sealed instead. If the frame cannot be appended, the commit rotates.
//!    If a pack cannot be sealed, the commit fails.
//! 4. Later, the [`CheckpointCoordinator`] has a checkpoint replace the change log.
//!
//! | File | Its job |
//! |---|---|
//! | `buffer/` | Unsealed packs and uncommitted changes, in memory |
//! | `pack_usage` | How many bytes of each data pack are in use |
//! | `sealer` | Seals packs, and throttles writers |
//! | `group_commit`, `commit_writer` | When to commit or rotate, and how |
//! | `writer`, `reader` | Appends frames to the mirrors, and reads them back |
//! | `change_log`, `metadata_packs` | The entries that await a rotation, and the packs they go to |
//! | `superblock` | The journal's part of the superblock |
//! | `checkpoint` | Writes and verifies a checkpoint, beside the commits |
//! | `runs` | Stores the runs' pieces in packs, and knows when those may be deleted |
//! | `stored_table` | Keeps the records of the data packs in such pieces |
//! | `metadata_size` | Tells the placement how much the reserve must hold |
//! | `retention` | Which files may be deleted |
//! | `recovery/` | Replays the log when the volume is opened |
//! | `mirrors`, `pack_records` | Check and repair the journal's mirrors, and a pack's record |
//! | `health`, `checksummed`, `bit_flips` | Defences against faulty memory, and their test hooks |
//!
//! # Invariants
//!
//! - A pack is durable before any frame or superblock names it.
//! - A frame counts only once every mirror has synced it. After any failure the journal ends.
//! - No file is deleted until this process is established, and the operation or superblock that
//!   ended the file's use is durable.
//!
//! # Locks
//!
//! In order: the checkpoint lock, the commit lock or the search of [`PackRecordRebuilder`], the
//! write buffer, the superblock's contents. Reading a run takes none of them. [`crate::store`] has
//! the order of all locks.

#[cfg(test)]
mod bit_flips;
mod buffer;
mod change_log;
mod checkpoint;
mod checksummed;
mod commit_writer;
mod group_commit;
mod health;
mod metadata_packs;
mod metadata_size;
mod mirrors;
mod pack_records;
mod pack_usage;
mod reader;
mod recovery;
mod retention;
mod runs;
mod sealer;
mod stored_table;
mod superblock;
mod writer;

use std::sync::Arc;

use itertools::Itertools;

#[cfg(test)]
pub(crate) use bit_flips::{BitFlips, FlipPoint};
pub(crate) use buffer::{BufferedBytes, CommitScope, OperationWriter, WriteBuffer};
pub(crate) use checkpoint::CheckpointCoordinator;
pub(crate) use commit_writer::CommitWriter;
pub(crate) use group_commit::{CommitGuard, GroupCommit};
pub(crate) use health::MetadataHealth;
use metadata_size::MetadataSizeReporter;
pub(crate) use mirrors::JournalMirrors;
pub(crate) use pack_records::PackRecordRebuilder;
pub(crate) use pack_usage::{PackCoding, PackUsage, UsageTotals};
use recovery::RecoveredLog;
pub(crate) use recovery::{ReplayTarget, recover};
pub(crate) use retention::Retention;
pub(crate) use runs::RunStore;
pub(crate) use sealer::PackSealer;
pub(crate) use superblock::SuperblockContents;

use crate::cluster::Cluster;
use crate::cluster::placement::Placement;
use crate::error::Result;
use crate::format::pack::{PackId, PackRecord};
use crate::pack::PackStore;
use crate::runtime::{Event, Mutex};

/// Builds the journal's parts and hands them out. Its own methods are the path of a write.
pub(crate) struct Journal {
    buffer: Arc<WriteBuffer>,
    sealer: Arc<PackSealer>,
    commits: Arc<GroupCommit>,
    superblock: Arc<SuperblockContents>,
    checkpoints: Arc<CheckpointCoordinator>,
    health: Arc<MetadataHealth>,
    mirrors: Arc<JournalMirrors>,
    records: Arc<PackRecordRebuilder>,
    retention: Arc<Retention>,
    metadata_size: Arc<MetadataSizeReporter>,
    runs: Arc<RunStore>,
    #[cfg(test)]
    bit_flips: Arc<BitFlips>,
}

impl Journal {
    /// Carries on from what [`recover`] has read into `target`. Nothing is written yet.
    pub fn open(
        cluster: &Arc<Cluster>,
        placement: &Arc<Mutex<Placement>>,
        packs: &Arc<PackStore>,
        log: RecoveredLog,
        target: &impl ReplayTarget,
    ) -> Result<Self> {
        let (runs, last_pack) = (log.runs, log.contents.metadata.last().map(PackRecord::id));
        let superblock = Arc::new(SuperblockContents::new(log.contents, packs));
        let buffer = Arc::new(WriteBuffer::new(cluster, placement, packs, &superblock));
        let sealer = Arc::new(PackSealer::new(cluster, packs, &buffer));
        let retention = Arc::new(Retention::new(cluster, packs, &buffer, &superblock, &runs));
        let health =
            Arc::new(MetadataHealth::new(&buffer, log.has_bad_records, log.has_old_changes));
        let next_pack = last_pack.map_or(PackId::FIRST_METADATA, |last| last.after(1));
        let metadata_packs = Arc::new(runs.writer().sibling(next_pack));
        let metadata_size =
            Arc::new(MetadataSizeReporter::new(cluster, placement, packs, &superblock));
        let commit_parts = commit_writer::CommitParts {
            cluster: cluster.clone(),
            placement: placement.clone(),
            packs: packs.clone(),
            buffer: buffer.clone(),
            sealer: sealer.clone(),
            superblock: superblock.clone(),
            metadata_packs: metadata_packs.clone(),
            metadata_size: metadata_size.clone(),
            retention: retention.clone(),
            runs: runs.clone(),
        };
        runs.report_size();
        // Without the key no changes were replayed, so nothing is known of the packs' usage.
        if !cluster.encryption().is_locked() {
            let sealed = packs.table().data_packs().map(|pack| pack.id());
            let ids = sealed.merge(log.journaled_packs.keys().copied());
            let used_bytes = target.usage(&Vec::from_iter(ids.dedup()))?.into_iter();
            let first_unused = log.first_unjournaled.max(target.next_pack_id());
            buffer.load_recovered(used_bytes, log.journaled_packs, (first_unused, log.batch_bytes));
            metadata_size.report_stored(log.change_log.unpacked_len());
        }
        let commit_writer = CommitWriter::new(commit_parts, log.change_log);
        let commits = Arc::new(GroupCommit::new(cluster, &buffer, commit_writer));
        let checkpoints = Arc::new(CheckpointCoordinator::new(
            cluster,
            (&runs, log.table_pieces),
            &buffer,
            &commits,
            &metadata_packs,
            &retention,
            &health,
        ));
        Ok(Self {
            mirrors: Arc::new(JournalMirrors::new(cluster, &superblock, &commits, log.is_damaged)),
            records: Arc::new(log.records),
            #[cfg(test)]
            bit_flips: metadata_packs.bit_flips().clone(),
            buffer,
            sealer,
            commits,
            superblock,
            checkpoints,
            health,
            retention,
            metadata_size,
            runs,
        })
    }

    /// Fails unless new operations could be made durable. If this process is not established yet,
    /// the call makes its first rotation, and so may wait for the disks.
    pub fn ensure_writable(&self) -> Result<()> {
        self.commits.ensure_writable()
    }

    /// Begins an operation, which holds the buffer's lock until it is finished or dropped. The
    /// caller must have passed [`Self::ensure_writable`].
    pub fn begin_operation(&self) -> OperationWriter<'_> {
        self.buffer.begin_operation()
    }

    /// Takes the estimated checkpoint size after each operation, so that the reserve grows with it.
    pub fn set_checkpoint_estimate(&self, bytes: u64) {
        self.metadata_size.set_checkpoint_estimate(bytes);
    }

    /// Makes the operations recorded so far durable, as far as `scope` says.
    pub fn commit(&self, scope: CommitScope) -> Result<()> {
        self.commits.commit(scope)
    }

    /// Calls `visit` with the packs' usage, under the buffer's lock.
    pub fn with_pack_usage<T>(&self, visit: impl FnOnce(&mut PackUsage) -> T) -> T {
        self.buffer.with_pack_usage(visit)
    }

    /// Rebuilds a pack's record from its files and, if it was wrong, logs the true one.
    pub fn correct_record(&self, id: PackId) -> Result<()> {
        self.ensure_writable()?;
        if let Some(pack) = self.records.recheck_record(id)? {
            self.buffer.record_correction(pack);
        }
        Ok(())
    }

    /// Whether the recovered journal ended at a damaged frame, and not at its last one.
    pub fn is_damaged(&self) -> bool {
        self.mirrors.was_damaged_at_opening()
    }

    /// Notified when there may be background work: an operation was recorded or became durable, a
    /// pack was sealed or became movable, the journal ended, or memory proved faulty.
    pub fn changed(&self) -> &Event {
        self.buffer.changed()
    }

    pub fn buffer(&self) -> &Arc<WriteBuffer> {
        &self.buffer
    }

    pub fn sealer(&self) -> &Arc<PackSealer> {
        &self.sealer
    }

    pub fn commits(&self) -> &Arc<GroupCommit> {
        &self.commits
    }

    pub fn superblock(&self) -> &Arc<SuperblockContents> {
        &self.superblock
    }

    pub fn checkpoints(&self) -> &Arc<CheckpointCoordinator> {
        &self.checkpoints
    }

    pub fn health(&self) -> &Arc<MetadataHealth> {
        &self.health
    }

    pub fn mirrors(&self) -> &Arc<JournalMirrors> {
        &self.mirrors
    }

    pub fn records(&self) -> &Arc<PackRecordRebuilder> {
        &self.records
    }

    pub fn runs(&self) -> &Arc<RunStore> {
        &self.runs
    }

    pub fn retention(&self) -> &Arc<Retention> {
        &self.retention
    }

    #[cfg(test)]
    pub fn bit_flips(&self) -> &BitFlips {
        &self.bit_flips
    }

    /// Flips a bit in each of the buffers in which entries wait, as faulty memory would.
    #[cfg(test)]
    pub fn flip_waiting(&self, bit: usize) {
        let mut commit_lock = self.commits.lock();
        commit_lock.flip_in_change_log(bit);
        self.buffer.flip_in_pending_changes(bit);
    }
}
