//! Takes checkpoints, and decides when one is due.
//!
//! A *checkpoint* writes all the metadata anew, and so replaces the *change log*: the changes that
//! have been stored since the last checkpoint. One is due once the change log has outgrown the
//! metadata by a fixed share, which keeps its cost per change constant.
//!
//! # Invariants
//!
//! - A checkpoint replaces the change log only after all of it has been read back and compared with
//!   the metadata in memory.
//! - No checkpoint is due that would not fit, since its packs would fill the nodes.
//!
//! # Locks
//!
//! A checkpoint holds the metadata GC's lock throughout. Users' changes and commits go on beside
//! it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::metadata_gc::{MetadataGc, MetadataGcGuard};
use crate::cluster::placement::{MetadataSize, checkpoint_threshold_bytes};
use crate::config::maintenance::{LAZY_CHECKPOINT_FACTOR, LAZY_CHECKPOINT_SLACK_BYTES};
use crate::error::{Error, Result};
use crate::journal::CommitScope;
use crate::memory::MemoryPriority;
use crate::meta::Metadata;
use crate::store::Store;

/// How long the change log may grow before a checkpoint is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CheckpointPolicy {
    /// To several times the metadata. This suits a busy volume with space to spare.
    Lazy,
    /// Only as far as the reserve allows for. This suits a volume that is full, at rest or closing.
    Eager,
}

/// Takes the checkpoints of one volume.
pub(crate) struct Checkpointer {
    store: Arc<Store>,
    metadata: Arc<Metadata>,
    metadata_gc: Arc<MetadataGc>,
    /// By how much the last checkpoint was larger than its estimate.
    underestimated_bytes: AtomicU64,
}

impl Checkpointer {
    pub(super) fn new(
        store: &Arc<Store>,
        metadata: &Arc<Metadata>,
        metadata_gc: &Arc<MetadataGc>,
    ) -> Self {
        Self {
            store: store.clone(),
            metadata: metadata.clone(),
            metadata_gc: metadata_gc.clone(),
            underestimated_bytes: 0.into(),
        }
    }

    /// Takes a checkpoint now, whether or not one is due.
    pub fn checkpoint(&self) -> Result<()> {
        self.write_checkpoint(&self.metadata_gc.lock())
    }

    /// Takes a checkpoint if the change log is too long for `policy`, or names so many dead packs
    /// that the next mount might lack the memory for their records.
    pub fn checkpoint_if_due(&self, policy: CheckpointPolicy) -> Result<()> {
        if !self.is_due(policy) {
            return Ok(());
        }
        let guard = self.metadata_gc.lock();
        // Another thread may have taken a checkpoint while this one waited for the lock.
        if !self.is_due(policy) {
            return Ok(());
        }
        match self.write_checkpoint(&guard) {
            // These faults have been logged, and `status` shows them. Callers only miss the space.
            Err(Error::MemoryFault { .. } | Error::FailedReadBack { .. }) => Ok(()),
            outcome => outcome,
        }
    }

    /// Stores salvaged metadata in place of the bad records. A volume with bad records opens for
    /// writing only if the user has accepted their loss.
    pub fn store_salvaged_metadata(&self) -> Result<()> {
        let is_needed = self.store.cluster().settings().access.writes()
            && self.store.journal().health().has_bad_records();
        if is_needed { self.checkpoint() } else { Ok(()) }
    }

    /// Holds the caller back while earlier changes take more than the log's share of the memory.
    /// They wait there for a commit, or for the end of a checkpoint.
    pub fn limit_backlog(&self) {
        let (journal, memory) = (self.store.journal(), self.store.memory());
        let (uncommitted_bytes, since_checkpoint_bytes) = journal.buffer().backlog();
        let shares = memory.shares();
        if uncommitted_bytes > shares.uncommitted_bytes() {
            // A volume that cannot commit refuses the next change, and says why.
            let _ = journal.commit(CommitScope::All);
        }
        if since_checkpoint_bytes.is_some_and(|bytes| {
            bytes > shares.checkpoint_backlog_bytes()
                || !memory.metadata().admits(MemoryPriority::Update, 0)
        }) {
            self.metadata_gc.wait_until_idle();
        }
    }

    /// Whether a checkpoint is allowed, and would fit on the nodes.
    pub(super) fn can_checkpoint(&self) -> bool {
        let checkpoint_bytes = self.metadata_size().state_bytes();
        self.store.journal().health().check_may_checkpoint().is_ok()
            && self.store.placement().has_space_for_metadata(checkpoint_bytes)
    }

    fn is_due(&self, policy: CheckpointPolicy) -> bool {
        let size = self.metadata_size();
        let limit_bytes = match policy {
            CheckpointPolicy::Eager => checkpoint_threshold_bytes(size.state_bytes()),
            CheckpointPolicy::Lazy => {
                size.state_bytes() * LAZY_CHECKPOINT_FACTOR + LAZY_CHECKPOINT_SLACK_BYTES
            }
        };
        let is_long = size.stored_bytes() > limit_bytes;
        (is_long || self.store.memory().metadata().has_too_many_dead_packs())
            && self.can_checkpoint()
    }

    /// The sizes that placement knows, brought up to date with the uncommitted changes.
    fn metadata_size(&self) -> MetadataSize {
        // Without the correction, a checkpoint that outgrew its estimate would be due again at
        // once.
        let tree_bytes =
            self.metadata.read().checkpoint_bytes() + self.underestimated_bytes.load(Relaxed);
        let pending_bytes = self.store.journal().buffer().buffered_bytes().change_bytes;
        let known = self.store.placement().metadata();
        let journalled_bytes = known.journalled_bytes + pending_bytes;
        MetadataSize { tree_bytes, journalled_bytes, ..known }
    }

    /// Freezes the metadata, writes and verifies it, puts it in force, and thaws it again.
    fn write_checkpoint(&self, guard: &MetadataGcGuard) -> Result<()> {
        let (journal, mut frozen) = (self.store.journal(), None);
        journal.health().check_may_checkpoint()?;
        let begun = journal.checkpoints().begin(|| {
            let (lock, source) = self.metadata.freeze();
            frozen = Some(source);
            lock
        });
        let Some(mut source) = frozen else { return begun.map(drop) };
        let outcome = begun.and_then(|mut writer| {
            let (mut records, mut written_bytes) = (Vec::new(), 0u64);
            while source.next_records(&mut records)? {
                writer.add(&records, &mut |stored| source.verify_stored(stored))?;
                written_bytes += records.len() as u64;
                records.clear();
            }
            let excess_bytes = written_bytes.saturating_sub(source.estimated_bytes());
            self.underestimated_bytes.store(excess_bytes, Relaxed);
            writer.verify_remainder(&mut |stored| source.verify_stored(stored))?;
            source.verdict()?;
            writer.finish()
        });
        journal.health().note_checkpoint(&outcome);
        self.store.memory().metadata().forget_dead_packs();
        self.metadata.thaw();
        // The frozen state was an unnamed snapshot, whose versions are now obsolete. Only a volume
        // that is closing refuses to purge them, and its next mount does not have them.
        let _ = guard.purge();
        outcome
    }
}
