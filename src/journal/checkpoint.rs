//! Writes a checkpoint, which replaces the change log with the state that it has led to.
//!
//! 1. The caller freezes its state, and the write buffer keeps a copy of all that is logged from
//!    then on. The caller stores the frozen state in runs.
//! 2. The stored table of packs is brought up to date. The records of the run packs, the table's
//!    pieces and tail, and then the manifest go into new log packs, beside the commits. Each pack is
//!    read back as soon as it is sealed, and its entries are parsed and verified. That holds one
//!    pack at a time, and no lock that a commit needs.
//! 3. A commit seals all buffered data. The checkpoint takes the kept copy, and ends with an entry
//!    that says how much of the journal it covers.
//! 4. A new superblock names the checkpoint, with the same journal. If that journal has ended
//!    meanwhile, a rotation puts the checkpoint in force, followed by what has been logged since.
//!
//! # Invariants
//!
//! A checkpoint replaces nothing until all of it has been verified. If it is dropped before that,
//! it leaves nothing behind.
//!
//! # Locks
//!
//! The *checkpoint lock* is held through a checkpoint, while a run's piece is written, and through
//! a change of the roster, which those packs must suit. Steps 3 and 4 each take the commit lock
//! beneath it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::buffer::WriteBuffer;
use super::change_log::Replacement;
use super::checksummed::ChecksummedBytes;
use super::commit_writer::{CommitWriter, FrameOutcome, RotationKind};
use super::group_commit::GroupCommit;
use super::health::MetadataHealth;
use super::metadata_packs::MetadataPackWriter;
use super::retention::Retention;
use super::runs::RunStore;
use super::stored_table::{StoredTable, TablePiece, first_after};
use super::writer::JournalWriter;
use crate::cluster::Cluster;
use crate::config::journal::CHECKPOINT_PACK_BYTES;
use crate::config::placement::SHORT_METADATA_BYTES;
use crate::error::{Error, Result};
use crate::format::entry::{LogEntry, with_checksum, without_checksum};
use crate::format::journal::JournalName;
use crate::format::pack::PackId;
use crate::pack::{Pack, PackTable};
use crate::runtime::{Mutex, MutexGuard};

const UNPARSABLE: Error = Error::FailedReadBack { cause: "it does not parse" };

/// Owns the checkpoint lock, and begins checkpoints.
pub(crate) struct CheckpointCoordinator {
    cluster: Arc<Cluster>,
    table: Arc<PackTable>,
    stored_table: StoredTable,
    runs: Arc<RunStore>,
    buffer: Arc<WriteBuffer>,
    commits: Arc<GroupCommit>,
    metadata_packs: Arc<MetadataPackWriter>,
    retention: Arc<Retention>,
    health: Arc<MetadataHealth>,
    lock: Mutex<()>,
}

impl CheckpointCoordinator {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        (runs, table_pieces): (&Arc<RunStore>, Vec<TablePiece>),
        buffer: &Arc<WriteBuffer>,
        commits: &Arc<GroupCommit>,
        metadata_packs: &Arc<MetadataPackWriter>,
        retention: &Arc<Retention>,
        health: &Arc<MetadataHealth>,
    ) -> Self {
        Self {
            cluster: cluster.clone(),
            table: runs.table().clone(),
            stored_table: StoredTable::new(runs, table_pieces),
            runs: runs.clone(),
            buffer: buffer.clone(),
            commits: commits.clone(),
            metadata_packs: metadata_packs.clone(),
            retention: retention.clone(),
            health: health.clone(),
            lock: Mutex::default(),
        }
    }

    /// The length of the run packs that hold the table of packs.
    pub fn table_piece_bytes(&self) -> u64 {
        self.stored_table.stored_bytes()
    }

    /// The names of those packs.
    #[cfg(test)]
    pub fn table_packs(&self) -> Vec<crate::format::pack::PackName> {
        let _checkpoint_lock = self.block();
        let packs = self.stored_table.numbers().into_iter().flat_map(|it| self.runs.packs_of(it));
        packs.flatten().map(|pack| pack.info().name).collect()
    }

    /// Waits until no checkpoint is under way, and keeps any from beginning while the guard lives.
    pub fn block(&self) -> MutexGuard<'_, ()> {
        self.lock.lock()
    }

    /// Begins a checkpoint. `freeze` sets aside the state that is to be written, and returns a
    /// guard that keeps operations out.
    pub fn begin<Guard>(&self, freeze: impl FnOnce() -> Guard) -> Result<CheckpointWriter<'_>> {
        // Without the key the tree is empty, and must not take the place of the true one.
        if self.cluster.encryption().is_locked() {
            return Err(Error::KeyNeeded);
        }
        self.commits.ensure_writable()?;
        let checkpoint_lock = self.lock.lock();
        self.cluster.quorum().check_authoritative()?;
        self.retention.begin_checkpoint(self.metadata_packs.next_id());
        let no_operations = freeze();
        let replaced_bytes = self.buffer.begin_keeping();
        drop(no_operations);
        Ok(CheckpointWriter {
            parts: self,
            _checkpoint_lock: checkpoint_lock,
            pack_bytes: CHECKPOINT_PACK_BYTES.min(self.metadata_packs.pack_capacity()),
            written: Vec::new(),
            unwritten: ChecksummedBytes::default(),
            unparsed: Vec::new(),
            run_packs: BTreeSet::new(),
            table_pieces: Vec::new(),
            replaced_bytes,
        })
    }

    /// Fails unless a pack's record in memory is as it was when the pack was sealed.
    fn check_record(&self, pack: &Arc<Pack>) -> Result<()> {
        let is_in_place = self.table.get(pack.id()).is_some_and(|it| Arc::ptr_eq(&it, pack));
        let is_intact = pack.is_retired()
            || is_in_place
                && self.buffer.with_pack_usage(|usage| usage.matches_record(pack.info()));
        is_intact.then_some(()).ok_or(Error::MemoryFault { cause: "a pack's record has changed" })
    }
}

/// How much of the log a checkpoint covers.
struct Coverage {
    journal: JournalName,
    /// The bytes that it has of the change log's unpacked entries.
    unpacked_len: usize,
}

/// A checkpoint that is being written.
pub(crate) struct CheckpointWriter<'a> {
    parts: &'a CheckpointCoordinator,
    _checkpoint_lock: MutexGuard<'a, ()>,
    /// How many bytes the next pack is expected to hold.
    pack_bytes: usize,
    written: Vec<Arc<Pack>>,
    /// The entries that fill no pack yet.
    unwritten: ChecksummedBytes,
    /// The front of an entry that has been read back in part.
    unparsed: Vec<u8>,
    /// The run packs whose records have been read back.
    run_packs: BTreeSet<PackId>,
    /// The table's pieces whose entries have been read back, each with its last id.
    table_pieces: Vec<(u64, PackId)>,
    /// The length of the changes that the checkpoint replaces.
    replaced_bytes: usize,
}

impl CheckpointWriter<'_> {
    /// Writes the checkpoint, puts it in force, and deletes what it replaces. The `manifest`
    /// describes the frozen state, which lies in these `pieces`. The caller must hold on to them.
    pub fn finish(mut self, manifest: &[u8], pieces: impl Iterator<Item = u64>) -> Result<()> {
        let table = self.parts.stored_table.update(|pack| self.parts.check_record(pack))?;
        let mut run_packs = BTreeSet::new();
        for piece in table.iter().map(|piece| piece.number).chain(pieces) {
            for pack in self.parts.runs.packs_of(piece)? {
                run_packs.insert(pack.id());
                self.add_entry(LogEntry::Piece { piece, record: pack.record() })?;
            }
        }
        self.add_pack_records(&table)?;
        self.add_manifest(manifest)?;
        let has_table = table.iter().map(|it| (it.number, it.last)).eq(self.table_pieces.drain(..));
        if self.run_packs != run_packs || !has_table {
            return Err(Error::FailedReadBack { cause: "a run's pack is missing" });
        }
        let CheckpointCoordinator { cluster, commits, health, retention, .. } = self.parts;
        let coverage = self.catch_up()?;
        // A rotation writes a short rest together with what has been logged since.
        let rest_bytes = if coverage.is_some() { 0 } else { SHORT_METADATA_BYTES };
        let mut last_pack = Vec::new();
        while self.unwritten.len() > rest_bytes {
            last_pack = self.write_pack()?;
        }
        let mut writer = commits.lock();
        cluster.quorum().check_authoritative()?;
        health.check_memory()?;
        let journal = writer.journal().map(JournalWriter::name);
        match coverage.filter(|coverage| Some(coverage.journal) == journal) {
            Some(Coverage { unpacked_len, .. }) => {
                assert!(self.unwritten.is_empty(), "a checkpoint is to be put in force unfinished");
                let packs = self.written.drain(..).map(|pack| pack.record()).collect();
                writer.publish_checkpoint(packs, run_packs, unpacked_len, &last_pack)?;
            }
            None => self.rotate(&mut writer)?,
        }
        drop(writer);
        self.parts.buffer.note_replaced(self.replaced_bytes);
        retention.delete_replaced_files(true);
        Ok(())
    }

    /// Adds the pieces of the `table` of packs, and then the records of its tail.
    fn add_pack_records(&mut self, table: &[TablePiece]) -> Result<()> {
        for piece in table {
            self.add_entry(LogEntry::Table { piece: piece.number, last: piece.last })?;
        }
        for pack in self.parts.table.data_packs_from(first_after(table)) {
            self.parts.check_record(&pack)?;
            self.add_entry(LogEntry::Sealed(pack.record()))?;
        }
        Ok(())
    }

    /// Adds the last entry of the frozen state, and verifies those that fill no pack yet. These
    /// bytes are verified where they wait: they keep their checksum until their pack has been read
    /// back and compared with them.
    fn add_manifest(&mut self, manifest: &[u8]) -> Result<()> {
        let payload = with_checksum(manifest);
        #[cfg(test)]
        let payload = (self.parts.metadata_packs.bit_flips())
            .flipped(super::bit_flips::FlipPoint::Checkpoint(0), &payload);
        let stored = self.parts.cluster.encryption().encrypt_entry(&payload);
        self.add_entry(LogEntry::Manifest(&stored))?;
        let rest = self.unwritten.verified().to_vec();
        self.verify_entries(&rest)?;
        if self.unparsed.is_empty() { Ok(()) } else { Err(UNPARSABLE) }
    }

    fn add_entry(&mut self, entry: LogEntry) -> Result<()> {
        let mut bytes = Vec::new();
        entry.append_to(&mut bytes);
        self.unwritten.extend(&bytes);
        while self.unwritten.len() > self.pack_bytes {
            let stored = self.write_pack()?;
            self.verify_entries(&stored)?;
        }
        Ok(())
    }

    /// Seals the front of the unwritten entries. Returns those bytes, as they have been read back.
    fn write_pack(&mut self) -> Result<Vec<u8>> {
        let epoch = self.parts.cluster.epochs().own_epoch().ok_or(Error::MaybeStale)?;
        let (pack, stored) = self.parts.metadata_packs.seal(epoch, self.unwritten.verified())?;
        self.written.push(pack);
        self.unwritten.take_front(stored.len());
        Ok(stored)
    }

    /// Parses the checkpoint's next bytes as a mount would, and verifies each entry.
    fn verify_entries(&mut self, stored: &[u8]) -> Result<()> {
        self.unparsed.extend_from_slice(stored);
        let mut rest = &self.unparsed[..];
        for entry in LogEntry::parse_all(&mut rest) {
            match entry {
                LogEntry::Sealed(record) if record.is_valid() => {
                    let in_table = self.parts.table.get(record.id());
                    if in_table.is_some_and(|pack| *pack.info() != record.info) {
                        return Err(Error::FailedReadBack { cause: "a pack's record is wrong" });
                    }
                }
                LogEntry::Piece { piece, record } => {
                    if !self.parts.runs.packs_of(piece)?.iter().any(|pack| pack.record() == record)
                    {
                        return Err(Error::FailedReadBack { cause: "a pack's record is wrong" });
                    }
                    self.run_packs.insert(record.id());
                }
                LogEntry::Table { piece, last } => self.table_pieces.push((piece, last)),
                LogEntry::Manifest(stored) => {
                    let payload = self.parts.cluster.encryption().decrypt_entry(stored);
                    without_checksum(&payload.ok_or(UNPARSABLE)?).ok_or(UNPARSABLE)?;
                }
                _ => return Err(UNPARSABLE),
            }
        }
        self.unparsed.drain(..self.unparsed.len() - rest.len());
        Ok(())
    }

    /// Commits, and adds all that has been logged since the checkpoint began. The commit seals all
    /// data, so the checkpoint needs nothing of the journal up to there. Returns `None` if there is
    /// no journal to go on with.
    fn catch_up(&mut self) -> Result<Option<Coverage>> {
        let CheckpointCoordinator { cluster, buffer, commits, .. } = self.parts;
        let mut writer = commits.lock();
        cluster.quorum().check_quorate()?;
        let (logged, batch) = buffer.take_kept(writer.journal().is_some());
        self.unwritten.extend(&logged.into_entries(cluster.encryption()));
        let Some(batch) = batch else { return Ok(None) };
        let (outcome, pack_records) = writer.append_frame(&batch)?;
        self.unwritten.extend(&pack_records);
        let FrameOutcome::Durable(journal) = outcome else { return Ok(None) };
        let mut covers = Vec::new();
        LogEntry::Covers { nonce: journal.name().nonce, len: journal.entries_len() }
            .append_to(&mut covers);
        self.unwritten.extend(&covers);
        Ok(Some(Coverage { journal: journal.name(), unpacked_len: writer.unpacked_len() }))
    }

    /// Puts the checkpoint in force by a rotation, followed by all that has been logged since.
    fn rotate(&mut self, writer: &mut CommitWriter) -> Result<()> {
        let (logged, batch) = self.parts.buffer.end_keeping_with_batch();
        let packs = self.written.iter().map(|pack| pack.record()).collect();
        let logged = logged.into_entries(self.parts.cluster.encryption());
        let entries = [self.unwritten.take(), logged].concat().into();
        let replacement = Replacement { packs, run_packs: self.run_packs.clone(), entries };
        writer.rotate_with(&batch, RotationKind::Checkpoint(replacement))
    }
}

impl Drop for CheckpointWriter<'_> {
    fn drop(&mut self) {
        self.parts.buffer.end_keeping();
        let written = Vec::from_iter(self.written.iter().map(|pack| pack.id()));
        self.parts.retention.end_checkpoint(&written);
    }
}
