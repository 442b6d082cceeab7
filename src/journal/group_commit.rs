//! Decides when a frame or a superblock has to be written, and lets callers share that work.
//!
//! Callers that commit at the same time queue at the *commit lock*. The first writes all operations
//! that are buffered by then, so most of the others find theirs durable when they get the lock.
//!
//! The commit lock is held during I/O. Other layers take it too, to keep frames and superblocks
//! from being written while they change the set of nodes.

use std::sync::Arc;

use super::buffer::{CommitScope, WriteBuffer};
use super::commit_writer::{CommitWriter, RotationKind};
use super::writer::JournalWriter;
use crate::cluster::Cluster;
use crate::error::{Error, Result};
use crate::format::superblock::VolumeContents;
use crate::runtime::{Mutex, MutexGuard};

/// Holds the commit lock. While it lives, no frame and no superblock is written but by its holder.
pub(crate) type CommitGuard<'a> = MutexGuard<'a, CommitWriter>;

/// Owns the commit lock.
pub(crate) struct GroupCommit {
    cluster: Arc<Cluster>,
    buffer: Arc<WriteBuffer>,
    writer: Mutex<CommitWriter>,
}

impl GroupCommit {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        buffer: &Arc<WriteBuffer>,
        writer: CommitWriter,
    ) -> Self {
        Self { cluster: cluster.clone(), buffer: buffer.clone(), writer: Mutex::new(writer) }
    }

    /// Takes the commit lock.
    pub fn lock(&self) -> CommitGuard<'_> {
        self.writer.lock()
    }

    /// Fails unless new operations could be made durable. If this process is not established, since
    /// it had no quorum at its opening, this makes the first rotation.
    pub fn ensure_writable(&self) -> Result<()> {
        self.cluster.quorum().check_quorate()?;
        let epochs = self.cluster.epochs();
        if epochs.is_established() {
            return Ok(());
        }
        // One rotation does for all callers that queue here.
        let mut writer = self.lock();
        if epochs.is_established() { Ok(()) } else { writer.rotate_if_quorate() }
    }

    /// Makes the operations recorded so far durable, as far as `scope` says.
    pub(super) fn commit(&self, scope: CommitScope) -> Result<()> {
        let wanted = self.buffer.sequence();
        // Durable operations may still have their data in the journal, and not in sealed packs.
        let is_done = || scope != CommitScope::Sealed && self.buffer.durable_sequence() >= wanted;
        if is_done() {
            return Ok(());
        }
        let mut writer = self.lock();
        if is_done() {
            return Ok(());
        }
        self.cluster.quorum().check_quorate()?;
        writer.commit(scope)
    }

    /// Stores the journal's content in packs, and begins a new journal.
    pub fn rotate(&self) -> Result<()> {
        self.lock().rotate_if_quorate()
    }

    /// Rotates if the journal has ended, lacks a mirror or takes more than `limit_bytes`.
    pub fn rotate_if_due(&self, limit_bytes: usize) -> Result<()> {
        let mut writer = self.lock();
        let can_go_on = |journal: &JournalWriter| {
            journal.has_all_mirrors(&self.cluster) && journal.allocated_len() <= limit_bytes
        };
        if writer.journal().is_some_and(can_go_on) { Ok(()) } else { writer.rotate_if_quorate() }
    }

    /// Makes a writer's first rotation. The caller's inventory scan deletes what it replaces.
    pub fn rotate_at_opening(&self) -> Result<()> {
        self.cluster.quorum().check_quorate()?;
        self.lock().rotate_everything(RotationKind::Opening)
    }

    /// Makes everything durable, and leaves no journal behind.
    pub fn rotate_at_closing(&self) -> Result<()> {
        self.cluster.quorum().check_quorate()?;
        self.lock().rotate_everything(RotationKind::Closing)
    }

    /// Durably changes the settings or notes in the superblock. If the superblock cannot be written
    /// now, the change stays in memory, and the next one carries it.
    ///
    /// Without the key this fails, after it has stored what is known of the nodes.
    pub fn update_superblock(&self, change: impl FnOnce(&mut VolumeContents)) -> Result<()> {
        let (quorum, superblocks) = (self.cluster.quorum(), self.cluster.superblocks());
        if self.cluster.encryption().is_locked() {
            let writer = self.lock();
            quorum.check_authoritative()?;
            superblocks.publish(writer.contents())?;
            return Err(Error::KeyNeeded);
        }
        let writable = self.ensure_writable();
        let mut writer = self.lock();
        writer.update_contents(change);
        writable.and(quorum.check_authoritative())?;
        writer.advance_rank();
        superblocks.publish(writer.contents())
    }
}
