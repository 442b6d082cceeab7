//! The second replay, after the strict one has met a bad record. It takes all that it can, and
//! reports each fault to the state that it builds.
//!
//! It assumes that single bits have flipped. So where a number is wrong, it looks for a right one
//! that differs in one bit.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::framing::{EntryFinder, NextEntry};
use super::state::{CORRUPT, Recovery};
use super::target::ReplayTarget;
use crate::config::journal::SALVAGE_LOOK_AHEAD_BYTES;
use crate::error::{Error, Result};
use crate::format::batches;
use crate::format::codec::undo_flip;
use crate::format::encryption::SaltOrHash;
use crate::format::entry::{LogEntry, without_checksum};
use crate::format::pack::{PackAddress, PackId, PackRecord};
use crate::pack::Pack;
use crate::text;

/// The most bytes that the kind and the length of an entry with changes take.
const MAX_CHANGES_HEADER_BYTES: usize = 10;

const CORRECTED_ENTRY: &str = "an entry had a flipped bit, which has been corrected";

const MISPLACED_DATA: &str = "bytes in the journal name the wrong place, which has been corrected";

/// Replays the `metadata` packs and then the journal into `target`, from the start. Fails only if
/// they cannot be read, or if the manifest is lost: without it, the volume would seem empty.
pub(super) fn replay(
    recovery: &mut Recovery,
    metadata: &[Arc<Pack>],
    target: &mut impl ReplayTarget,
) -> Result<()> {
    recovery.begin_salvage();
    target.begin_salvage();
    let (suspects, salts, last_open, uncertain_data, needs_base, has_base) = Default::default();
    let mut salvage = LogSalvage {
        recovery,
        target,
        suspects,
        salts,
        last_open,
        uncertain_data,
        needs_base,
        has_base,
        table_pieces: BTreeSet::new(),
        failure: None,
    };
    let mut bytes = Vec::new();
    for pack in metadata {
        let shards = salvage.recovery.read_metadata_pack(pack)?;
        shards.into_iter().for_each(|shard| bytes.extend_from_slice(&shard));
        let taken = salvage.take_entries(&mut bytes, SALVAGE_LOOK_AHEAD_BYTES, false);
        bytes.drain(..taken);
    }
    salvage.take_entries(&mut bytes, 0, false);
    let mut bytes = salvage.recovery.read_journal()?;
    let covered_len = salvage.covered_len(&bytes);
    salvage.take_entries(&mut bytes[covered_len..], 0, true);
    salvage.failure.take().map_or(Ok(()), Err)?;
    if salvage.needs_base && !salvage.has_base {
        return Err(CORRUPT);
    }
    salvage.target.finish(salvage.recovery.reads_all_blocks())?;
    salvage.find_used_packs()
}

struct LogSalvage<'a, Target> {
    recovery: &'a mut Recovery,
    target: &'a mut Target,
    /// The packs whose records may be wrong.
    suspects: BTreeSet<PackId>,
    /// The salts of records that are bad, or that others have replaced. They are guesses for a
    /// record that has to be rebuilt.
    salts: Vec<SaltOrHash>,
    /// The pack to which the journal's last data went.
    last_open: Option<PackId>,
    /// The address and length of data in the journal that cannot be decrypted for certain.
    uncertain_data: Vec<(PackAddress, u32)>,
    /// Whether some entry shows that the log begins with a checkpoint.
    needs_base: bool,
    /// Whether a manifest has been taken, or changes, of which earlier checkpoints were made.
    has_base: bool,
    /// The pieces of the table of packs that have been taken.
    table_pieces: BTreeSet<u64>,
    /// Why such a piece could not be read, although it may be intact.
    failure: Option<Error>,
}

fn differing_bits(a: u64, b: u64) -> u32 {
    (a ^ b).count_ones()
}

impl<Target: ReplayTarget> LogSalvage<'_, Target> {
    /// Takes entries, but begins none in the last `look_ahead` bytes. Returns how many bytes it
    /// took.
    fn take_entries(&mut self, bytes: &mut [u8], look_ahead: usize, is_journal: bool) -> usize {
        let mut start = 0;
        while start + look_ahead < bytes.len() {
            let mut rest = &bytes[start..];
            // A long entry may go on in packs that have yet to be read.
            if look_ahead > 0
                && (LogEntry::parse_next(&mut rest).is_err() || rest.len() < look_ahead / 2)
            {
                break;
            }
            let finder = EntryFinder(|entry: &LogEntry| self.is_intact(entry));
            let next = finder.first(&mut bytes[start..]);
            let (NextEntry::Framed(len) | NextEntry::Corrected(len) | NextEntry::Unreadable(len)) =
                next;
            let stored = &bytes[start..][..len];
            let entry = LogEntry::parse_next(&mut &stored[..]).ok();
            if is_journal && !matches!(entry, Some(LogEntry::Data { .. })) {
                self.recovery.add_to_change_log(stored);
            }
            match (next, entry) {
                (NextEntry::Framed(_), Some(entry)) => self.take_entry(entry),
                (NextEntry::Corrected(_), Some(entry)) => {
                    self.note_fault(CORRECTED_ENTRY);
                    self.suspects.extend(entry.record().map(PackRecord::id));
                    self.take_entry(entry);
                }
                _ => self.take_unreadable(stored),
            }
            start += len;
        }
        start
    }

    fn note_fault(&mut self, problem: impl Into<String>) {
        self.target.note_fault(problem.into());
    }

    fn is_intact(&self, entry: &LogEntry) -> bool {
        let encryption = self.recovery.encryption();
        self.recovery.is_valid(entry)
            && match *entry {
                LogEntry::Changes(bytes) if !encryption.is_encrypted() => {
                    Target::is_well_formed(bytes)
                }
                LogEntry::Batches(bytes) | LogEntry::Manifest(bytes)
                    if !encryption.is_encrypted() =>
                {
                    without_checksum(bytes).is_some()
                }
                LogEntry::Changes(bytes)
                | LogEntry::Batches(bytes)
                | LogEntry::Manifest(bytes)
                | LogEntry::Data { bytes, .. } => encryption.decrypt_entry(bytes).is_some(),
                LogEntry::Sealed(_)
                | LogEntry::Piece { .. }
                | LogEntry::Table { .. }
                | LogEntry::Covers { .. } => true,
            }
    }

    /// Returns an entry's payload in the clear, and whether that is certain to be what was
    /// encrypted.
    fn decrypt<'b>(&mut self, stored: &'b [u8]) -> (Cow<'b, [u8]>, bool) {
        let encryption = self.recovery.encryption();
        if let Some(bytes) = encryption.decrypt_entry(stored) {
            return (bytes, true);
        }
        let corrected = encryption.key().and_then(|key| key.decrypt_entry_correcting(stored));
        let (bytes, is_certain) = corrected.unwrap_or_default();
        self.note_fault(match is_certain {
            true => "an encrypted entry had a flipped bit, which has been corrected",
            false => "an encrypted entry is not as it was encrypted",
        });
        (bytes.into(), is_certain)
    }

    /// Returns a payload that ends with a checksum, in the clear and without that checksum. Returns
    /// `None` if more than one bit has flipped.
    fn decrypt_checked(&mut self, stored: &[u8]) -> Option<Vec<u8>> {
        let payload = self.decrypt(stored).0;
        let (bytes, crc) = payload.split_last_chunk()?;
        let mut bytes = bytes.to_vec();
        if undo_flip(&mut bytes, &mut u32::from_le_bytes(*crc))? {
            self.note_fault(CORRECTED_ENTRY);
        }
        Some(bytes)
    }

    fn take_entry(&mut self, entry: LogEntry) {
        let is_valid = self.recovery.is_valid(&entry);
        self.recovery.note_replayed(&entry);
        self.needs_base |= matches!(
            entry,
            LogEntry::Manifest(_) | LogEntry::Piece { .. } | LogEntry::Covers { .. }
        );
        match entry {
            LogEntry::Changes(stored) => {
                let (changes, _) = self.decrypt(stored);
                self.has_base |= self.target.apply_changes(&changes).is_ok();
            }
            LogEntry::Manifest(stored) => {
                let manifest = self.decrypt_checked(stored);
                self.has_base |= manifest.is_some_and(|it| self.target.load_manifest(&it).is_ok());
            }
            LogEntry::Batches(stored) => {
                let payload = self.decrypt_checked(stored);
                let batches = payload.as_deref().and_then(batches::decode);
                self.recovery.note_batches(batches.as_deref().unwrap_or_default());
                if batches.is_none_or(|it| self.target.apply_batches(&it).is_err()) {
                    let amount = text::count(stored.len(), "byte");
                    self.note_fault(format!("{amount} of the change log are invalid"));
                    self.target.note_gap();
                }
            }
            LogEntry::Piece { piece, record } if is_valid => self.recovery.add_piece(piece, record),
            LogEntry::Piece { .. } => {
                self.note_fault("the record of a metadata pack is invalid");
                self.target.note_gap();
            }
            LogEntry::Table { piece, .. } => self.take_table_piece(piece),
            LogEntry::Sealed(record) if is_valid => {
                // A pack's later records may differ only in their stripe.
                let old = self.recovery.table().get(record.id());
                if let Some(old) = old.filter(|old| *old.info() != record.info) {
                    self.suspects.insert(record.id());
                    self.salts.extend(old.info().salt_or_hash);
                    self.salts.extend(record.info.salt_or_hash);
                }
                self.recovery.add_pack_record(record);
            }
            LogEntry::Sealed(record) => {
                self.note_fault("a pack's record is invalid");
                self.salts.extend(record.info.salt_or_hash);
            }
            LogEntry::Covers { nonce, len } => {
                let is_near =
                    |own| differing_bits(u64::from_le_bytes(nonce), u64::from_le_bytes(own)) <= 1;
                if self.recovery.journal_nonce().is_some_and(is_near) {
                    self.recovery.set_covered_len(len);
                }
            }
            LogEntry::Data { pack, offset, bytes } => {
                self.take_data(PackAddress { pack, offset }, bytes)
            }
        }
    }

    /// Takes the records in a piece of the table of packs. Those that are lost are rebuilt later, as
    /// far as they are in use.
    fn take_table_piece(&mut self, piece: u64) {
        if !self.table_pieces.insert(piece) {
            return;
        }
        match self.recovery.read_table_piece(piece) {
            Ok(Some(mut bytes)) => _ = self.take_entries(&mut bytes, 0, false),
            Ok(None) => self.note_fault("a part of the table of packs cannot be read"),
            Err(error) => self.failure = Some(error),
        }
    }

    /// Takes data that claims to lie `at` an address. The journal has an open pack's bytes in
    /// order, so a wrong address can be told from the right one.
    fn take_data(&mut self, at: PackAddress, stored: &[u8]) {
        let (bytes, is_certain) = self.decrypt(stored);
        let continues = |pack: &PackId| self.recovery.journaled_len(*pack) == at.offset as usize;
        let pack = [at.pack].into_iter().chain(self.last_open).find(continues).unwrap_or(at.pack);
        let address = PackAddress { pack, offset: self.recovery.journaled_len(pack) as u32 };
        if address != at {
            self.note_fault(MISPLACED_DATA);
        }
        if !is_certain {
            self.uncertain_data.push((address, bytes.len() as u32));
        }
        self.recovery.append_journaled(pack, &bytes);
        self.last_open = Some(pack);
    }

    fn take_unreadable(&mut self, bytes: &[u8]) {
        let amount = text::count(bytes.len(), "byte");
        self.note_fault(format!("{amount} of the metadata are no entry"));
        self.target.note_gap();
        // The bytes may be an encrypted pack's record, which ends with its salt.
        self.salts.extend(bytes.last_chunk());
        // They may also be whole changes behind a bad length.
        if !self.recovery.encryption().is_encrypted() {
            let header_lens = 1..=bytes.len().min(MAX_CHANGES_HEADER_BYTES);
            let mut payloads = header_lens.map(|start| &bytes[start..]);
            if let Some(changes) = payloads.find(|payload| Target::is_well_formed(payload)) {
                self.has_base |= self.target.apply_changes(changes).is_ok();
            }
        }
    }

    /// How much of the journal the checkpoint covers. That part must end with an entry, so a length
    /// that is one bit away from an entry's end is taken for that end.
    fn covered_len(&self, journal: &[u8]) -> usize {
        let (mut rest, claimed) = (journal, self.recovery.covered_len());
        let ends = std::iter::from_fn(|| {
            LogEntry::parse_next(&mut rest).ok().map(|_| journal.len() - rest.len())
        });
        let with_distance = |end| (differing_bits(end as u64, claimed as u64), end);
        let nearest = [0].into_iter().chain(ends).map(with_distance).min();
        let nearest = nearest.filter(|(distance, _)| *distance <= 1 && rest.is_empty());
        nearest.map_or(claimed.min(journal.len()), |(_, end)| end)
    }

    /// Gives each pack that is in use a record, or its data from the journal. What has neither is
    /// marked as lost.
    fn find_used_packs(&mut self) -> Result<()> {
        let (ends, table) = (self.target.used_ends()?, self.recovery.table().clone());
        let is_used = |id: PackId| ends.binary_search_by_key(&id, |end| end.pack).is_ok();
        let unused = table.data_packs().filter(|it| !is_used(it.id()));
        self.salts.extend(unused.filter_map(|pack| pack.info().salt_or_hash));
        for &end in &ends {
            let id = end.pack;
            if (self.suspects.contains(&id) || !self.recovery.has_bytes_up_to(end))
                && self.recovery.rebuild_record(id, &self.salts)?
            {
                self.note_fault(format!(
                    "the record of pack {:x} has been rebuilt from its files",
                    id.0
                ));
            }
            let is_unknown =
                table.get(id).is_none() && self.recovery.journaled_packs().all(|other| other != id);
            let is_near = |other: &PackId| !is_used(*other) && differing_bits(other.0, id.0) == 1;
            let misnamed = self.recovery.journaled_packs().find(is_near);
            if let Some(misnamed) = misnamed.filter(|_| is_unknown) {
                self.recovery.move_journaled(misnamed, id);
                self.note_fault(MISPLACED_DATA);
            }
            if !self.recovery.has_bytes_up_to(end) {
                self.note_fault(format!(
                    "an extent lies outside all packs, in one numbered {:x}",
                    id.0
                ));
                let offset = self.recovery.known_len(id) as u32;
                self.target.mark_lost(PackAddress { pack: id, offset }, u32::MAX)?;
            }
        }
        for (start, len) in std::mem::take(&mut self.uncertain_data) {
            if table.get(start.pack).is_none() {
                self.target.mark_lost(start, len)?;
            }
        }
        Ok(())
    }
}
