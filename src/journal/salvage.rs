//! The second reading of the metadata, after the strict one has met a bad record. It takes all that it can,
//! and reports each fault to the state that it builds.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::Recovery;
use super::entries::{Finder, Found};
use super::replay_target::ReplayTarget;
use crate::error::Result;
use crate::format::encryption::SaltOrHash;
use crate::format::entry::LogEntry;
use crate::format::pack::{PackAddress, PackId, PackRecord};
use crate::pack::Pack;
use crate::text;

/// How much of the metadata beyond an entry is at hand when that is judged.
const LOOK_AHEAD_BYTES: usize = 64 << 20;

pub(super) struct Salvage<'a, State> {
    recovery: &'a mut Recovery,
    state: &'a mut State,
    /// Packs whose records may be wrong.
    suspects: BTreeSet<PackId>,
    /// Of records that are bad, or that others have replaced.
    salts: Vec<SaltOrHash>,
    /// The open pack of the journal's last bytes.
    last_open: Option<PackId>,
    /// Bytes in the journal that cannot be decrypted for certain.
    lost: Vec<(PackAddress, u32)>,
}

/// How many bits differ.
fn distance(a: u64, b: u64) -> u32 {
    (a ^ b).count_ones()
}

impl<'a, State: ReplayTarget> Salvage<'a, State> {
    pub fn run(
        recovery: &'a mut Recovery,
        state: &'a mut State,
        packs: &[Arc<Pack>],
    ) -> Result<()> {
        recovery.forget_entries();
        state.begin_salvage();
        let (suspects, salts, last_open, lost) = Default::default();
        let mut salvage = Self { recovery, state, suspects, salts, last_open, lost };
        let mut bytes = Vec::new();
        for pack in packs {
            salvage.recovery.read_pack(pack)?.iter().for_each(|it| bytes.extend_from_slice(it));
            let taken = salvage.take_entries(&mut bytes, LOOK_AHEAD_BYTES, false);
            bytes.drain(..taken);
        }
        salvage.take_entries(&mut bytes, 0, false);
        let mut bytes = salvage.recovery.read_journal()?;
        let covered = salvage.covered_len(&bytes);
        salvage.take_entries(&mut bytes[covered..], 0, true);
        // A salvage does not fail.
        let _ = salvage.state.finish();
        salvage.find_packs()
    }

    /// Stops short of the last `spared` bytes. Returns how many it has taken.
    fn take_entries(&mut self, bytes: &mut [u8], spared: usize, is_journal: bool) -> usize {
        let mut start = 0;
        while start + spared < bytes.len() {
            let mut rest = &bytes[start..];
            // A long entry may go on in packs that have yet to be read.
            if spared > 0 && (LogEntry::parse_next(&mut rest).is_err() || rest.len() < spared / 2) {
                break;
            }
            let found = Finder(|entry: &LogEntry| self.is_sound(entry)).first(&mut bytes[start..]);
            let (Found::Framed(len) | Found::Corrected(len) | Found::Unreadable(len)) = found;
            let stored = &bytes[start..][..len];
            let entry = LogEntry::parse_next(&mut &stored[..]).ok();
            if is_journal && !matches!(entry, Some(LogEntry::Data { .. })) {
                self.recovery.add_to_history(stored);
            }
            match (found, entry) {
                (Found::Framed(_), Some(entry)) => self.take(entry),
                (Found::Corrected(_), Some(entry)) => {
                    self.note("an entry had a flipped bit, which has been corrected");
                    self.suspects.extend(entry.record().map(PackRecord::id));
                    self.take(entry);
                }
                _ => self.take_unreadable(stored),
            }
            start += len;
        }
        start
    }

    fn note(&mut self, problem: impl Into<String>) {
        self.state.note_fault(problem.into());
    }

    fn is_sound(&self, entry: &LogEntry) -> bool {
        let secrecy = self.recovery.log().members.encryption();
        self.recovery.is_possible(entry)
            && match *entry {
                LogEntry::Changes(bytes) if !secrecy.is_encrypted() => State::is_well_formed(bytes),
                LogEntry::Changes(bytes) | LogEntry::Data { bytes, .. } => {
                    secrecy.decrypt_entry(bytes).is_some()
                }
                LogEntry::Sealed(_) | LogEntry::Covers { .. } => true,
            }
    }

    /// What an entry holds, and whether that is certain to be what was encrypted.
    fn reveal<'b>(&mut self, stored: &'b [u8]) -> (Cow<'b, [u8]>, bool) {
        let secrecy = self.recovery.log().members.encryption();
        if let Some(bytes) = secrecy.decrypt_entry(stored) {
            return (bytes, true);
        }
        let (bytes, is_exact) = secrecy
            .key()
            .and_then(|keys| keys.decrypt_entry_correcting(stored))
            .unwrap_or_default();
        self.note(match is_exact {
            true => "an encrypted entry had a flipped bit, which has been corrected",
            false => "an encrypted entry is not as it was encrypted",
        });
        (bytes.into(), is_exact)
    }

    fn take(&mut self, entry: LogEntry) {
        let is_possible = self.recovery.is_possible(&entry);
        match entry {
            LogEntry::Changes(stored) => {
                let (changes, _) = self.reveal(stored);
                let _ = self.state.apply(&changes);
            }
            LogEntry::Sealed(record) if is_possible => {
                let old = self.recovery.log().segments.get(record.id());
                if let Some(old) = old.filter(|old| *old.info() != record.info) {
                    self.suspects.insert(record.id());
                    self.salts.extend(
                        old.info().salt_or_hash.into_iter().chain(record.info.salt_or_hash),
                    );
                }
                self.recovery.take_record(record);
            }
            LogEntry::Sealed(record) => {
                self.note("a pack's record is invalid");
                self.salts.extend(record.info.salt_or_hash);
            }
            LogEntry::Covers { nonce, len } => {
                let own = self.recovery.log().contents.read().journal.map(|it| it.nonce);
                let [nonce, own] = [Some(nonce), own].map(|it| it.map(u64::from_le_bytes));
                if nonce.zip(own).is_some_and(|(nonce, own)| distance(nonce, own) <= 1) {
                    self.recovery.covered_len = len;
                }
            }
            LogEntry::Data { pack, offset, bytes } => {
                self.take_data(PackAddress { pack, offset }, bytes)
            }
        }
    }

    /// The journal has the open pack's bytes in order, so a wrong place can be told from the right one.
    fn take_data(&mut self, at: PackAddress, stored: &[u8]) {
        let (bytes, is_exact) = self.reveal(stored);
        let len_of = |pack| self.recovery.unsealed.get(&pack).map_or(0, Vec::len);
        let fits = |pack: &PackId| len_of(*pack) == at.offset as usize;
        let pack = [at.pack].into_iter().chain(self.last_open).find(fits).unwrap_or(at.pack);
        let own = PackAddress { pack, offset: len_of(pack) as u32 };
        if own != at {
            self.note("bytes in the journal name the wrong place, which has been corrected");
        }
        self.lost.extend((!is_exact).then_some((own, bytes.len() as u32)));
        self.recovery.unsealed.entry(pack).or_default().extend_from_slice(&bytes);
        self.last_open = Some(pack);
    }

    fn take_unreadable(&mut self, bytes: &[u8]) {
        self.note(format!("{} of the metadata are no entry", text::count(bytes.len(), "byte")));
        // An encrypted pack's record ends with its salt. Changes may be whole behind a bad length.
        self.salts.extend(bytes.last_chunk());
        let is_plain = !self.recovery.log().members.encryption().is_encrypted();
        let mut tails = (1..=bytes.len().min(10)).map(|start| &bytes[start..]);
        if let Some(changes) = tails.find(|tail| is_plain && State::is_well_formed(tail)) {
            let _ = self.state.apply(changes);
        }
    }

    /// How much of the journal the checkpoint has. It must end with an entry.
    fn covered_len(&self, journal: &[u8]) -> usize {
        let (mut rest, said) = (journal, self.recovery.covered_len);
        let ends = std::iter::from_fn(|| {
            LogEntry::parse_next(&mut rest).ok().map(|_| journal.len() - rest.len())
        });
        let ends = [0].into_iter().chain(ends).map(|end| (distance(end as u64, said as u64), end));
        let nearest = ends.min().filter(|(distance, _)| *distance <= 1 && rest.is_empty());
        nearest.map_or(said.min(journal.len()), |(_, end)| end)
    }

    /// Gives each pack that is in use a record or its bytes from the journal, or else gives it up.
    fn find_packs(&mut self) -> Result<()> {
        let ends = Vec::from_iter(self.state.used_ends());
        let is_used = |id: &PackId| ends.binary_search_by_key(id, |end| end.pack).is_ok();
        let segments = self.recovery.log().segments.clone();
        let unused =
            segments.all().into_iter().filter(|it| !it.id().is_metadata() && !is_used(&it.id()));
        self.salts.extend(unused.filter_map(|pack| pack.info().salt_or_hash));
        for &end in &ends {
            let id = end.pack;
            if (self.suspects.contains(&id) || !self.recovery.has_bytes_up_to(end))
                && self.recovery.log().rebuild_record(id, &self.salts)?.is_some()
            {
                self.note(format!("the record of pack {:x} has been rebuilt from its files", id.0));
            }
            let unsealed = &mut self.recovery.unsealed;
            let mut strays = unsealed.iter().filter(|(other, _)| !is_used(other));
            let stray = strays.find(|(other, _)| distance(other.0, id.0) == 1).map(|it| *it.0);
            if let Some(stray) =
                stray.filter(|_| segments.get(id).is_none() && !unsealed.contains_key(&id))
            {
                let bytes = unsealed.remove(&stray).unwrap_or_default();
                unsealed.insert(id, bytes);
                self.note("bytes in the journal name the wrong place, which has been corrected");
            }
            if !self.recovery.has_bytes_up_to(end) {
                self.note(format!("an extent lies outside all packs, in one numbered {:x}", id.0));
                let offset = self.recovery.known_len(id) as u32;
                self.state.mark_lost(PackAddress { pack: id, offset }, u32::MAX);
            }
        }
        for (start, len) in std::mem::take(&mut self.lost) {
            if segments.get(start.pack).is_none() {
                self.state.mark_lost(start, len);
            }
        }
        Ok(())
    }
}
