//! Writes frames and superblocks. There is one [`CommitWriter`], inside the commit lock, so whoever
//! can reach it knows that no frame or superblock is written beside their own.
//!
//! # A rotation
//!
//! 1. End the old journal, and claim an epoch if this process has none.
//! 2. Seal all buffered packs.
//! 3. Store the change log's end in metadata packs, and read those back.
//! 4. Create an empty journal on nodes that work.
//! 5. Write a superblock that names the packs and the journal. Once a quorum has it, the operations
//!    are durable, and what it replaces may be deleted.
//!
//! # Invariants
//!
//! - A batch enters the change log before anything is written, so no failure loses it.
//! - After any failure there is no journal, so the next commit is a rotation, and stores that
//!   batch.

use std::collections::BTreeSet;
use std::sync::Arc;

#[cfg(test)]
use super::bit_flips::FlipPoint;
use super::buffer::{Batch, CommitScope, WriteBuffer};
use super::change_log::{ChangeLog, Replacement};
use super::metadata_packs::MetadataPackWriter;
use super::metadata_size::MetadataSizeReporter;
use super::retention::Retention;
use super::runs::RunStore;
use super::sealer::PackSealer;
use super::superblock::SuperblockContents;
use super::writer::JournalWriter;
use crate::cluster::Cluster;
use crate::cluster::placement::Placement;
use crate::error::Result;
use crate::format::batches;
use crate::format::entry::LogEntry;
use crate::format::nodes::Nodes;
use crate::format::pack::{PackAddress, PackId, PackRecord};
use crate::format::superblock::VolumeContents;
use crate::pack::PackStore;
use crate::runtime::Mutex;

/// Why the journal is rotated, which decides whether a new one begins and who deletes the old
/// files.
pub(super) enum RotationKind {
    /// The volume is being opened. The inventory scan that follows deletes the replaced files.
    Opening,
    Usual,
    /// A checkpoint is put in force. It has much to delete, and does so once others may commit
    /// again.
    Checkpoint(Replacement),
    /// The volume is being closed, so no new journal begins.
    Closing,
}

/// Whether an attempt to append a frame has made its batch durable.
#[must_use]
pub(super) enum FrameOutcome<'a> {
    /// The batch is durable in this journal.
    Durable(&'a JournalWriter),
    /// There was no journal, or it could not take the frame. The batch is only in the change log,
    /// and a rotation must store it.
    NeedsRotation,
}

/// What a batch has added to the change log.
struct Logged {
    epoch: u64,
    /// The entry with the batch's changes.
    changes: Vec<u8>,
    /// The entries with the records of packs that were sealed or moved.
    pack_records: Vec<u8>,
}

/// The collaborators of a [`CommitWriter`].
pub(super) struct CommitParts {
    pub cluster: Arc<Cluster>,
    pub placement: Arc<Mutex<Placement>>,
    pub packs: Arc<PackStore>,
    pub buffer: Arc<WriteBuffer>,
    pub sealer: Arc<PackSealer>,
    pub superblock: Arc<SuperblockContents>,
    pub metadata_packs: Arc<MetadataPackWriter>,
    pub metadata_size: Arc<MetadataSizeReporter>,
    pub retention: Arc<Retention>,
    pub runs: Arc<RunStore>,
}

/// Makes batches durable, by a frame where it can and otherwise by a rotation.
pub(crate) struct CommitWriter {
    parts: CommitParts,
    /// Absent when the next commit must be a rotation.
    journal: Option<JournalWriter>,
    change_log: ChangeLog,
}

impl CommitWriter {
    pub(super) fn new(parts: CommitParts, change_log: ChangeLog) -> Self {
        Self { parts, journal: None, change_log }
    }

    /// What a superblock that is written now must contain.
    pub fn contents(&self) -> VolumeContents {
        self.parts.superblock.verified()
    }

    /// Brings the superblocks and labels of `nodes` up to date. Returns the nodes that took both.
    pub fn update_nodes(&self, nodes: Nodes) -> Result<Nodes> {
        let superblocks = self.parts.cluster.superblocks();
        superblocks.write_labels(superblocks.write(nodes, self.contents())?)
    }

    /// Makes the next superblock outrank all that were written so far, if this process is
    /// established.
    pub fn advance_rank(&self) {
        let epochs = self.parts.cluster.epochs();
        if epochs.is_established() {
            epochs.advance_rank();
        }
    }

    /// Makes the next commit a rotation.
    pub fn end_journal(&mut self) {
        if self.journal.take().is_some() {
            self.parts.buffer.changed().notify();
        }
    }

    /// Ends the journal and rotates. The journal stays ended even if there is no quorum.
    pub fn end_journal_and_rotate(&mut self) -> Result<()> {
        self.end_journal();
        self.rotate_if_quorate()
    }

    /// Rotates after a node has been marked as taken offline. The new journal avoids that node,
    /// which still counts towards the quorum of this rotation.
    pub fn rotate_off_marked_nodes(&mut self) -> Result<()> {
        self.rotate_everything(RotationKind::Usual)?;
        // If the mark has ended the quorum, new operations are refused. Those that were admitted
        // just before have no later chance to become durable.
        let CommitParts { cluster, buffer, .. } = &self.parts;
        if cluster.quorum().check_quorate().is_err()
            && buffer.durable_sequence() < buffer.sequence()
        {
            self.rotate_everything(RotationKind::Usual)?;
        }
        Ok(())
    }

    /// Rotates, unless there is no quorum.
    pub(super) fn rotate_if_quorate(&mut self) -> Result<()> {
        self.parts.cluster.quorum().check_quorate()?;
        self.rotate_everything(RotationKind::Usual)
    }

    /// The journal that takes the next frame, if there is one.
    pub(super) fn journal(&self) -> Option<&JournalWriter> {
        self.journal.as_ref()
    }

    /// The length of the entries that only the journal has.
    pub(super) fn unpacked_len(&self) -> usize {
        self.change_log.unpacked_len()
    }

    /// Changes the superblock's contents in memory. The next superblock carries the change.
    pub(super) fn update_contents(&mut self, change: impl FnOnce(&mut VolumeContents)) {
        self.parts.superblock.update(change);
    }

    /// Makes the buffered operations in `scope` durable.
    pub(super) fn commit(&mut self, scope: CommitScope) -> Result<()> {
        if let Some(journal) = &self.journal {
            // Mirrored data is stored twice, and a bucket's ballast has space for only one such
            // frame.
            let limit_bytes = match journal.is_at_quota(&self.parts.cluster) {
                true => 0,
                false => self.parts.placement.lock().mirror_limit_bytes(),
            };
            let Some(batch) = self.parts.buffer.take_batch(scope, limit_bytes) else {
                return Ok(());
            };
            if let (FrameOutcome::Durable(_), _) = self.append_frame(&batch)? {
                return Ok(());
            }
        }
        self.rotate_everything(RotationKind::Usual)
    }

    /// Tries to append a batch to the journal. Either way it also returns the entries with the
    /// records of the packs that were sealed or moved since the last batch, which a checkpoint that
    /// is under way needs too.
    pub(super) fn append_frame(&mut self, batch: &Batch) -> Result<(FrameOutcome<'_>, Vec<u8>)> {
        let journal = self.journal.take();
        let pack_records =
            self.add_to_change_log(batch).map(|Logged { changes, pack_records, .. }| {
                let mut entries = Vec::new();
                if let Some((PackAddress { pack, offset }, bytes)) = &batch.data {
                    let bytes = &self.parts.cluster.encryption().encrypt_entry(bytes);
                    LogEntry::Data { pack: *pack, offset: *offset, bytes }.append_to(&mut entries);
                }
                entries.extend_from_slice(&changes);
                entries.extend_from_slice(&pack_records);
                #[cfg(test)]
                self.parts.metadata_packs.bit_flips().strike(FlipPoint::Frame, &mut entries);
                let limit_bytes = self.parts.placement.lock().journal_allowed_bytes();
                self.journal = match entries.is_empty() {
                    true => journal,
                    false => {
                        journal.and_then(|it| it.append(&self.parts.cluster, &entries, limit_bytes))
                    }
                };
                if self.journal.is_some() {
                    self.note_durable(batch);
                }
                pack_records
            });
        if self.journal.is_none() {
            // A rotation is due.
            self.parts.buffer.changed().notify();
        }
        let outcome = self.journal().map_or(FrameOutcome::NeedsRotation, FrameOutcome::Durable);
        Ok((outcome, pack_records?))
    }

    /// Adds a batch to the change log, and waits until the packs that it needs are sealed.
    fn add_to_change_log(&mut self, batch: &Batch) -> Result<Logged> {
        let CommitParts { cluster, buffer, sealer, superblock, .. } = &self.parts;
        let (mut changes, plain) = (Vec::new(), &batches::encode(&batch.changes));
        #[cfg(test)]
        let plain = &self.parts.metadata_packs.bit_flips().flipped(FlipPoint::Changes, plain);
        LogEntry::Batches(&cluster.encryption().encrypt_entry(plain)).append_to(&mut changes);
        self.change_log.append(&changes);
        let epoch = cluster.superblocks().claim_epoch(|| superblock.verified())?;
        sealer.seal_before(batch.first_open)?;
        let pack_records = buffer.take_pack_records();
        self.change_log.append(&pack_records);
        Ok(Logged { epoch, changes, pack_records })
    }

    /// Rotates, with all operations that the buffer has.
    pub(super) fn rotate_everything(&mut self, kind: RotationKind) -> Result<()> {
        let batch = self.parts.buffer.take_everything();
        self.rotate_with(&batch, kind)
    }

    /// Rotates. All of the batch's data must lie in closed packs.
    pub(super) fn rotate_with(&mut self, batch: &Batch, kind: RotationKind) -> Result<()> {
        let begins_journal = !matches!(kind, RotationKind::Closing);
        let deletes_replaced = matches!(kind, RotationKind::Usual | RotationKind::Closing);
        let mut replacement = match kind {
            RotationKind::Checkpoint(replacement) => Some(replacement),
            _ => None,
        };
        self.end_journal();
        let members = self.parts.cluster.members();
        members.all().iter().for_each(|id| members.node(id).close_mirror());
        let Logged { epoch, pack_records, .. } = self.add_to_change_log(batch)?;
        if let Some(replacement) = &mut replacement {
            replacement.entries.extend(&pack_records);
        }
        let CommitParts {
            cluster, placement, packs, superblock, metadata_packs, retention, ..
        } = &self.parts;
        let mut contents = superblock.verified();
        let run_packs = replacement.as_mut().map(|it| std::mem::take(&mut it.run_packs));
        contents.metadata =
            self.change_log.store(metadata_packs, epoch, contents.metadata, replacement)?;
        run_packs.into_iter().for_each(|packs| self.parts.runs.note_named(packs));

        // A mirror that fails is set aside, so each try has other nodes, until the quorum is lost.
        let (rank, mut journal, mut quorum) = (cluster.epochs().next_rank(), None, Ok(()));
        while begins_journal && journal.is_none() && quorum.is_ok() {
            packs.space().update_placement();
            // The sum changes with each rotation and each mount, so the nodes take turns as
            // mirrors.
            let turn = rank.epoch + rank.generation;
            let mirrors = placement.lock().choose_mirrors(cluster.members().staying_online(), turn);
            let created = JournalWriter::create(cluster, rank, mirrors).map(|it| journal = it);
            quorum = created.and(cluster.quorum().check_reached(cluster.members().online()));
        }
        // The change log is in the new packs now, so every later superblock must build on them,
        // even if this one cannot be written.
        contents.journal = journal.as_ref().map(JournalWriter::name);
        superblock.update(|newest| *newest = contents.clone());
        cluster.epochs().advance_rank();
        quorum?;
        cluster.superblocks().publish(contents)?;

        self.journal = journal;
        cluster.epochs().establish();
        self.note_durable(batch);
        retention.note_rotation(rank);
        self.parts.runs.note_published();
        let superseded = self.change_log.take_superseded();
        if !superseded.is_empty() {
            retention.queue_metadata_for_deletion(&superseded);
        }
        if deletes_replaced {
            retention.delete_replaced_files(!superseded.is_empty());
        }
        self.parts.buffer.changed().notify();
        Ok(())
    }

    /// Puts a checkpoint in force without a rotation, by a superblock that names its `packs` and
    /// the same journal. The checkpoint names the `run_packs`, and has the first `covered_len`
    /// bytes of the unpacked entries.
    /// The old superblock and the new lead to the same state, so either may be the one that lasts.
    pub(super) fn publish_checkpoint(
        &mut self,
        packs: Vec<PackRecord>,
        run_packs: BTreeSet<PackId>,
        covered_len: usize,
        last_pack: &[u8],
    ) -> Result<()> {
        let old = self.parts.superblock.update(|it| std::mem::replace(&mut it.metadata, packs));
        self.parts.runs.note_named(run_packs);
        self.change_log.note_checkpoint(&old, covered_len, last_pack);
        self.report_metadata_size();
        self.parts.cluster.epochs().advance_rank();
        let published = self.parts.cluster.superblocks().publish(self.contents());
        published.inspect_err(|_| self.end_journal())?;
        self.parts.runs.note_published();
        self.parts.retention.queue_metadata_for_deletion(&self.change_log.take_superseded());
        self.parts.buffer.changed().notify();
        Ok(())
    }

    fn note_durable(&self, batch: &Batch) {
        let has_advanced = self.parts.buffer.note_durable(batch);
        self.report_metadata_size();
        if has_advanced {
            self.parts.buffer.changed().notify();
        }
    }

    fn report_metadata_size(&self) {
        self.parts.metadata_size.report_stored(self.change_log.unpacked_len());
    }

    #[cfg(test)]
    pub(super) fn flip_in_change_log(&mut self, bit: usize) {
        self.change_log.flip(bit);
    }
}
