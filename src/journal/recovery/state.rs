//! What a replay reads from the nodes, and what it builds of the entries that are the journal's own
//! business: the packs' records, the data of packs that were open, and the change log's end.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;

use crate::cluster::{Access, Cluster};
use crate::crypto::Encryption;
use crate::error::{Error, Result};
use crate::format::encryption::SaltOrHash;
use crate::format::entry::LogEntry;
use crate::format::journal::MAX_JOURNAL_BYTES;
use crate::format::nodes::Nodes;
use crate::format::pack::{PackAddress, PackId, PackRecord};
use crate::format::superblock::VolumeContents;
use crate::journal::change_log::ChangeLog;
use crate::journal::metadata_packs::read_verified;
use crate::journal::pack_records::PackRecordRebuilder;
use crate::journal::reader::read_journal;
use crate::journal::runs::RunStore;
use crate::journal::stored_table::{TablePiece, first_after};
use crate::node::io::buffer::Bytes;
use crate::pack::{Pack, PackStore, PackTable};

/// The error for a metadata pack that cannot be read, though enough nodes can.
pub(super) const CORRUPT: Error = Error::Corrupt { what: "metadata" };

/// Whether a data pack can have this id. Half of all ids are left, so that the next never run out.
fn is_data_pack(id: PackId) -> bool {
    id.0 < PackId::END_OF_DATA.0 / 2
}

/// What a recovery has found, from which the journal carries on.
pub(crate) struct RecoveredLog {
    pub contents: VolumeContents,
    pub change_log: ChangeLog,
    /// The content of the packs that were open at a crash, as far as the journal has it.
    pub journaled_packs: BTreeMap<PackId, Vec<u8>>,
    /// The id after those of all journaled packs.
    pub first_unjournaled: PackId,
    pub records: PackRecordRebuilder,
    /// Whether the journal ended at a damaged frame, and not at its last one.
    pub is_damaged: bool,
    /// Whether the replay was a salvage.
    pub has_bad_records: bool,
    /// Whether the log has changes in the form of formats 1 and 2.
    pub has_old_changes: bool,
    /// The length of the batches that follow the checkpoint.
    pub batch_bytes: usize,
    pub runs: Arc<RunStore>,
    /// The pieces of the table of packs that the next checkpoint may keep.
    pub(in crate::journal) table_pieces: Vec<TablePiece>,
}

/// A log that is being read.
pub(super) struct Recovery {
    cluster: Arc<Cluster>,
    packs: Arc<PackStore>,
    /// The nodes that lacked no pack at the last superblock. Until they have been listed, they
    /// count as having their files.
    complete_nodes: Nodes,
    /// Every node that the volume has ever had.
    known_nodes: Nodes,
    /// How many bytes of the journal's entries the metadata packs have already.
    covered_len: usize,
    log: RecoveredLog,
}

impl Recovery {
    pub fn new(
        cluster: &Arc<Cluster>,
        packs: &Arc<PackStore>,
        runs: &Arc<RunStore>,
        contents: VolumeContents,
    ) -> Self {
        let members = cluster.members();
        let is_complete =
            |id| !members.node(id).condition().is_behind && !cluster.encryption().is_locked();
        Self {
            cluster: cluster.clone(),
            packs: packs.clone(),
            complete_nodes: members.readable().filter(is_complete),
            known_nodes: Nodes::first(members.layout().locations.len()),
            covered_len: 0,
            log: RecoveredLog {
                contents,
                change_log: ChangeLog::default(),
                journaled_packs: BTreeMap::new(),
                first_unjournaled: PackId(0),
                records: PackRecordRebuilder::new(cluster, packs),
                is_damaged: false,
                has_bad_records: false,
                has_old_changes: false,
                batch_bytes: 0,
                runs: runs.clone(),
                table_pieces: Vec::new(),
            },
        }
    }

    pub fn finish(mut self) -> RecoveredLog {
        // A salvage may have taken data under an impossible id, which new packs must not follow.
        let last = self.journaled_packs().filter(|id| is_data_pack(*id)).last();
        self.log.first_unjournaled = last.map_or(PackId(0), |id| id.after(1));
        self.log
    }

    /// Forgets the entries that the strict replay has taken.
    pub fn begin_salvage(&mut self) {
        let table = self.packs.table();
        table.data_packs().for_each(|pack| table.remove(pack.id()));
        (self.log.change_log, self.log.journaled_packs, self.covered_len) = Default::default();
        self.log.table_pieces.clear();
        self.log.runs.forget_recovered();
        (self.log.has_bad_records, self.log.batch_bytes) = (true, 0);
    }

    pub fn encryption(&self) -> &Encryption {
        self.cluster.encryption()
    }

    pub fn table(&self) -> &Arc<PackTable> {
        self.packs.table()
    }

    /// Reads the next metadata pack, as the bytes of its data shards.
    pub fn read_metadata_pack(&mut self, pack: &Arc<Pack>) -> Result<Vec<Bytes>> {
        let shards =
            read_verified(&self.cluster, &self.packs, pack).or_else(|error| match error {
                Error::Short(_) => Err(error),
                _ => self.cluster.quorum().check_readable().and(Err(CORRUPT)),
            })?;
        self.log.change_log.set_last_pack(&Vec::from_iter(shards.iter().map(|shard| &shard[..])));
        Ok(shards)
    }

    /// Reads the journal's entries. If a frame is damaged on every mirror, a writer fails unless it
    /// accepts the loss, and all others get the entries before that frame.
    pub fn read_journal(&mut self) -> Result<Vec<u8>> {
        let Some(name) = self.log.contents.journal else { return Ok(Vec::new()) };
        let recovered = read_journal(&self.cluster, name)?;
        for id in recovered.incomplete_mirrors.iter() {
            self.cluster.members().node(id).read_failed(&ErrorKind::InvalidData.into());
        }
        match self.cluster.settings().access {
            // A salvage reads the journal again, and need not deal with the damage twice.
            _ if !recovered.is_damaged || self.log.is_damaged => {}
            Access::Write => return Err(Error::journal_damaged(name.mirrors.iter())),
            Access::AcceptLoss => self.log.contents.spared_epochs.push(name.rank.epoch),
            Access::Read | Access::Salvage => {
                log::warn!("the journal is damaged, so the latest changes are not shown")
            }
        }
        self.log.is_damaged = recovered.is_damaged;
        Ok(recovered.into_entries())
    }

    /// Whether this volume can have logged an entry, whatever its payload is.
    pub fn is_valid(&self, entry: &LogEntry) -> bool {
        let is_valid = |record: &PackRecord| {
            record.is_valid()
                && (record.stripe.nodes() - self.known_nodes).is_empty()
                && record.info.salt_or_hash.is_some() == self.encryption().is_encrypted()
        };
        match entry {
            LogEntry::Sealed(record) => is_valid(record) && is_data_pack(record.id()),
            LogEntry::Piece { piece, record } => {
                // A piece is named after the first pack that it ever had.
                let last = PackId::FIRST_RUN.0 + PackId::END_OF_DATA.0;
                is_valid(record)
                    && record.info.segments() == 1
                    && (PackId::FIRST_RUN.0..last).contains(&record.id().0)
                    && *piece <= record.id().0 - PackId::FIRST_RUN.0
            }
            LogEntry::Changes(bytes) | LogEntry::Batches(bytes) | LogEntry::Manifest(bytes) => {
                !bytes.is_empty()
            }
            LogEntry::Table { last, .. } => is_data_pack(*last),
            LogEntry::Data { pack, bytes, .. } => is_data_pack(*pack) && !bytes.is_empty(),
            LogEntry::Covers { len, .. } => *len <= MAX_JOURNAL_BYTES,
        }
    }

    /// Keeps an entry of the journal for the first rotation, which stores it in a metadata pack.
    pub fn add_to_change_log(&mut self, entry: &[u8]) {
        self.log.change_log.append(entry);
    }

    /// Enters a sealed pack in the table. The journal's copy of its data is no longer needed.
    pub fn add_pack_record(&mut self, record: PackRecord) {
        self.log.journaled_packs.remove(&record.id());
        self.packs.table().insert_recovered_if_it_fits(record, self.complete_nodes);
    }

    /// Enters the next pack of a run's piece in the table.
    pub fn add_piece(&mut self, piece: u64, record: PackRecord) {
        let pack = self.packs.table().insert_recovered(record, self.complete_nodes);
        self.log.runs.add_recovered(piece, pack);
    }

    /// Reads a piece of the table of packs. Returns `None` if it is lost, though enough nodes can be
    /// read.
    pub fn read_table_piece(&self, piece: u64) -> Result<Option<Vec<u8>>> {
        match self.log.runs.read_whole(piece) {
            Err(error @ Error::Short(_)) => Err(error),
            Err(_) => self.cluster.quorum().check_readable().map(|()| None),
            Ok(bytes) => Ok(Some(bytes)),
        }
    }

    /// Enters the records of a piece of the table of packs, for the strict replay.
    pub fn add_table_piece(&mut self, piece: u64, last: PackId) -> Result<()> {
        self.log.runs.packs_of(piece).map_err(|_| Error::BadRecord)?;
        let Some(bytes) = self.read_table_piece(piece)? else {
            // A salvage can make the records again from the packs' files.
            return Err(match self.cluster.settings().access {
                Access::Salvage | Access::AcceptLoss => Error::BadRecord,
                Access::Read | Access::Write => CORRUPT,
            });
        };
        let (mut rest, mut next) = (&bytes[..], first_after(&self.log.table_pieces));
        // The pieces come before all other records, whose changes must not be forgotten below.
        let mut is_valid = self.table().take_changed().first_id().is_none();
        while is_valid && !rest.is_empty() {
            match LogEntry::parse_next(&mut rest).ok().filter(|entry| self.is_valid(entry)) {
                Some(LogEntry::Sealed(record)) if (next..=last).contains(&record.id()) => {
                    next = record.id().after(1);
                    self.add_pack_record(record);
                }
                _ => is_valid = false,
            }
        }
        self.table().take_changed();
        self.log.table_pieces.push(TablePiece::recovered(&self.log.runs, piece, last, bytes.len()));
        if is_valid { Ok(()) } else { Err(Error::BadRecord) }
    }

    /// Takes note of an entry's payload that has been replayed, for the next checkpoint.
    pub fn note_replayed(&mut self, entry: &LogEntry) {
        self.log.has_old_changes |= matches!(entry, LogEntry::Changes(_));
    }

    /// Counts batches that have been replayed, as they are once decompressed.
    pub fn note_batches(&mut self, batches: &[u8]) {
        self.log.batch_bytes += batches.len();
    }

    /// Whether the opening is to find out if any block of the runs is lost.
    pub fn reads_all_blocks(&self) -> bool {
        self.cluster.settings().reads_all_metadata
    }

    /// Rebuilds a pack's record from its files, and says whether that has changed the record.
    pub fn rebuild_record(&self, id: PackId, salts: &[SaltOrHash]) -> Result<bool> {
        Ok(self.log.records.rebuild_record(id, salts)?.is_some())
    }

    /// The nonce of the journal that the superblock names.
    pub fn journal_nonce(&self) -> Option<[u8; 8]> {
        self.log.contents.journal.map(|journal| journal.nonce)
    }

    /// How many bytes of the journal's entries the metadata packs have already.
    pub fn covered_len(&self) -> usize {
        self.covered_len
    }

    pub fn set_covered_len(&mut self, len: usize) {
        self.covered_len = len;
    }

    /// The unsealed packs of which the journal has data.
    pub fn journaled_packs(&self) -> impl Iterator<Item = PackId> {
        self.log.journaled_packs.keys().copied()
    }

    /// How much of an unsealed pack's content the journal has given so far.
    pub fn journaled_len(&self, id: PackId) -> usize {
        self.log.journaled_packs.get(&id).map_or(0, Vec::len)
    }

    pub fn append_journaled(&mut self, id: PackId, content: &[u8]) {
        self.log.journaled_packs.entry(id).or_default().extend_from_slice(content);
    }

    /// Gives the journaled data of the pack `from` to the pack `to`.
    pub fn move_journaled(&mut self, from: PackId, to: PackId) {
        let content = self.log.journaled_packs.remove(&from).unwrap_or_default();
        self.log.journaled_packs.insert(to, content);
    }

    /// How much of a data pack's content its record or the journal has.
    pub fn known_len(&self, id: PackId) -> usize {
        let sealed = self.packs.table().get(id).map(|pack| pack.info().content_len());
        sealed.unwrap_or_else(|| self.journaled_len(id))
    }

    /// Whether a pack's content reaches as far as `end`.
    pub fn has_bytes_up_to(&self, end: PackAddress) -> bool {
        end.pack == PackId::LOST || end.offset as usize <= self.known_len(end.pack)
    }
}
