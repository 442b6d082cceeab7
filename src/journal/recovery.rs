//! Reads back what a root names, and makes a log of it.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;

use super::buffer::WriteBuffer;
use super::replay_target::ReplayTarget;
use super::salvage::Salvage;
use super::unsealed_pack::UnsealedPack;
use super::{Committer, Journal, writer};
use crate::cluster::Cluster;
use crate::cluster::placement::{Placement, SHORT_METADATA_BYTES};
use crate::cluster::settings::Access;
use crate::error::{Error, Result};
use crate::format::entry::LogEntry;
use crate::format::journal::MAX_JOURNAL_BYTES;
use crate::format::nodes::Nodes;
use crate::format::pack::{PackAddress, PackId, PackRecord, UsageChange};
use crate::format::superblock::VolumeContents;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::pack::{Pack, PackStore, ReadAhead, ReadOptions, UnencodedSegment};
use crate::runtime::{Mutex, RwLock};

const CORRUPT: Error = Error::Corrupt { what: "metadata" };

/// Whether a data pack can have this number. Half are left, so that the next never run out.
fn is_data(id: PackId) -> bool {
    id.0 < PackId::END_OF_DATA.0 / 2
}

/// A log that is being read.
pub(crate) struct Recovery {
    log: Journal,
    /// Until it has been listed, a node that lacked nothing counts as having its packs.
    holders: Nodes,
    /// Every node that the volume has ever had.
    numbered: Nodes,
    /// Packs that were open at a crash, as far as the journal has them.
    pub(super) unsealed: BTreeMap<PackId, Vec<u8>>,
    /// How many bytes of the journal's entries the metadata has already.
    pub(super) covered_len: usize,
}

impl Recovery {
    /// Hands every logged change to `state`, in order. After a bad record, a writer fails unless it
    /// accepts the loss, and all others get what can be salvaged.
    pub fn replay(
        members: Arc<Cluster>,
        placement: Arc<Mutex<Placement>>,
        segments: Arc<PackStore>,
        contents: VolumeContents,
        state: &mut impl ReplayTarget,
    ) -> Result<Self> {
        let recall =
            |record: &PackRecord| segments.insert_recovered(record.clone(), members.readable());
        let metadata = Vec::from_iter(contents.metadata.iter().map(recall));
        let next = metadata.last().map_or(PackId::FIRST_METADATA, |last| last.id().after(1));
        let is_trusted =
            |id| !members.node(id).condition().is_behind && !members.encryption().is_locked();
        let holders = members.readable().filter(is_trusted);
        let numbered = Nodes::first(members.layout().locations.len());
        let log = Journal {
            members,
            tail: Mutex::new(WriteBuffer::new(placement.clone())),
            placement,
            segments,
            is_damaged: false,
            checkpointing: Mutex::default(),
            next_metadata: (next.0 | PackId::FIRST_METADATA.0).into(),
            first_unnamed_metadata: u64::MAX.into(),
            committer: Mutex::new(Committer::default()),
            contents: RwLock::new(contents),
            rotated_at: Mutex::default(),
            state_bytes: 0.into(),
            durable_sequence: 0.into(),
            sealing: Default::default(),
            problems: Mutex::default(),
            search: Mutex::default(),
            #[cfg(test)]
            flips: Default::default(),
        };
        let mut recovery =
            Self { log, holders, numbered, unsealed: BTreeMap::new(), covered_len: 0 };
        let members = recovery.log.members.clone();
        match recovery.replay_strictly(&metadata, state) {
            Err(Error::BadRecord) if members.encryption().is_locked() => return Err(CORRUPT),
            Err(Error::BadRecord) if members.settings().access != Access::Write => {
                Salvage::run(&mut recovery, state, &metadata)?;
                recovery.log.problems.get_mut().has_bad_records = true;
                if members.settings().access == Access::Read {
                    log::warn!("warning: {}", Error::BadRecord);
                }
            }
            outcome => outcome?,
        }
        recovery.log.segments.drop_cache();
        Ok(recovery)
    }

    pub(super) fn log(&self) -> &Journal {
        &self.log
    }

    fn replay_strictly(
        &mut self,
        packs: &[Arc<Pack>],
        state: &mut impl ReplayTarget,
    ) -> Result<()> {
        self.replay_metadata(packs, state)?;
        self.replay_journal(state)?;
        state.finish().map_err(|_| Error::BadRecord)?;
        state.used_ends().all(|end| self.has_bytes_up_to(end)).then_some(()).ok_or(Error::BadRecord)
    }

    /// Before a second reading.
    pub(super) fn forget_entries(&mut self) {
        let data = self.log.segments.all().into_iter().filter(|pack| !pack.id().is_metadata());
        data.for_each(|pack| self.log.segments.remove(pack.id()));
        *self.log.committer.get_mut() = Committer::default();
        (self.unsealed, self.covered_len) = Default::default();
    }

    /// How much of a data pack's content its record or the journal has.
    pub(super) fn known_len(&self, id: PackId) -> usize {
        let sealed = self.log.segments.get(id).map(|pack| pack.info().content_len());
        sealed.unwrap_or_else(|| self.unsealed.get(&id).map_or(0, Vec::len))
    }

    pub(super) fn has_bytes_up_to(&self, end: PackAddress) -> bool {
        end.pack == PackId::LOST || end.offset as usize <= self.known_len(end.pack)
    }

    /// The bytes of the next metadata pack.
    pub(super) fn read_pack(&mut self, pack: &Arc<Pack>) -> Result<Vec<Bytes>> {
        let (shards, is_short) =
            (self.read_whole(pack)?, (pack.info().len as usize) < SHORT_METADATA_BYTES);
        let short = shards.iter().filter(|_| is_short).flat_map(|shard| shard.iter().copied());
        self.log.committer.get_mut().short_tail = Vec::from_iter(short).into();
        Ok(shards)
    }

    /// Holds one pack's bytes at a time.
    fn replay_metadata(
        &mut self,
        packs: &[Arc<Pack>],
        state: &mut impl ReplayTarget,
    ) -> Result<()> {
        let mut unparsed = Vec::new();
        for pack in packs {
            for shard in self.read_pack(pack)? {
                unparsed.extend_from_slice(&shard);
                let mut rest = &unparsed[..];
                // An entry that cannot be parsed may go on in the next shard.
                LogEntry::parse_all(&mut rest).try_for_each(|entry| self.take(entry, state))?;
                unparsed.drain(..unparsed.len() - rest.len());
            }
        }
        if unparsed.is_empty() { Ok(()) } else { Err(Error::BadRecord) }
    }

    fn read_whole(&self, pack: &Arc<Pack>) -> Result<Vec<Bytes>> {
        let Journal { segments, members, .. } = &self.log;
        match segments.read_metadata_cross_checked(pack) {
            Ok(Some(shards)) => return Ok(shards),
            Ok(None) => {}
            Err(error @ Error::Short(_)) => return Err(error),
            Err(_) => return members.check_readable().and(Err(CORRUPT)),
        }
        let (len, manner) = (
            pack.info().len as usize,
            ReadOptions { read_ahead: ReadAhead::Off, ..ReadOptions::default() },
        );
        let unreadable = |error| match error {
            Error::Short(_) => Err(error),
            _ => members.check_readable().and(Err(CORRUPT)),
        };
        if let Some(shards) = segments.read_metadata_cross_checked(pack).transpose() {
            return shards.or_else(unreadable);
        }
        let (mut reads, mut offset) = (Vec::new(), 0);
        while offset < len {
            reads.push(segments.begin_stored(pack, offset as u32, len - offset, &manner));
            offset += pack.locate(offset as u32).0.shard_bytes();
        }
        let authentic = |shards: Vec<Bytes>| {
            let is_vouched = |bytes: &mut [u8]| {
                members.encryption().metadata_hash(bytes) == pack.info().salt_or_hash
            };
            if members.encryption().key().is_none()
                || is_vouched(&mut Vec::from_iter(shards.iter().map(|it| &it[..])).concat())
            {
                return Ok(shards);
            }
            Ok(vec![Buffer::copy_of(&segments.read_authentic(pack, 0..len, is_vouched)?).into()])
        };
        let shards = reads.into_iter().map(|read| segments.end_stored(read?, &manner));
        shards.collect::<Result<_>>().and_then(authentic).or_else(unreadable)
    }

    /// Its entries.
    pub(super) fn read_journal(&mut self) -> Result<Vec<u8>> {
        let Journal { members, contents, .. } = &self.log;
        let Some(name) = contents.read().journal else { return Ok(Vec::new()) };
        let recovered = writer::read(members, name)?;
        for id in recovered.incomplete_mirrors.iter() {
            members.node(id).read_failed(&ErrorKind::InvalidData.into());
        }
        match members.settings().access {
            _ if !recovered.is_damaged || self.log.is_damaged => {}
            Access::Write => return Err(Error::journal_damaged(name.mirrors.iter())),
            Access::AcceptLoss => contents.write().spared_epochs.push(name.rank.0),
            Access::Read | Access::Salvage => {
                log::warn!("the journal is damaged, so the latest changes are not shown")
            }
        }
        self.log.is_damaged = recovered.is_damaged;
        Ok(recovered.into_entries())
    }

    fn replay_journal(&mut self, state: &mut impl ReplayTarget) -> Result<()> {
        let entries = self.read_journal()?;
        let mut rest = entries.get(self.covered_len..).unwrap_or_default();
        while let stored @ [_, ..] = rest {
            let entry = LogEntry::parse_next(&mut rest).map_err(|_| Error::BadRecord)?;
            if !matches!(entry, LogEntry::Data { .. }) {
                self.add_to_history(&stored[..stored.len() - rest.len()]);
            }
            self.take(entry, state)?;
        }
        Ok(())
    }

    pub(super) fn add_to_history(&mut self, entry: &[u8]) {
        self.log.committer.get_mut().history.extend(entry);
    }

    /// Whether this volume can have logged an entry, whatever bytes it holds.
    pub(super) fn is_possible(&self, entry: &LogEntry) -> bool {
        match entry {
            LogEntry::Sealed(record) => {
                record.is_valid()
                    && is_data(record.id())
                    && (record.stripe.nodes() - self.numbered).is_empty()
                    && record.info.salt_or_hash.is_some()
                        == self.log.members.encryption().is_encrypted()
            }
            LogEntry::Changes(bytes) => !bytes.is_empty(),
            LogEntry::Data { pack, bytes, .. } => is_data(*pack) && !bytes.is_empty(),
            LogEntry::Covers { len, .. } => *len <= MAX_JOURNAL_BYTES,
        }
    }

    pub(super) fn take_record(&mut self, record: PackRecord) {
        self.unsealed.remove(&record.id());
        self.log.segments.insert_recovered_if_it_fits(record, self.holders);
    }

    fn take(&mut self, entry: LogEntry, state: &mut impl ReplayTarget) -> Result<()> {
        let secrecy = self.log.members.encryption();
        let reveal = |stored| secrecy.decrypt_entry(stored).ok_or(Error::BadRecord);
        match entry {
            _ if !self.is_possible(&entry) => return Err(Error::BadRecord),
            LogEntry::Changes(_) | LogEntry::Data { .. } if secrecy.is_locked() => {}
            LogEntry::Changes(changes) => {
                state.apply(&reveal(changes)?).map_err(|_| Error::BadRecord)?
            }
            LogEntry::Sealed(record) => self.take_record(record),
            LogEntry::Covers { nonce, len } => {
                if self.log.contents.read().journal.is_some_and(|it| it.nonce == nonce) {
                    self.covered_len = len;
                }
            }
            LogEntry::Data { pack, offset, bytes } => {
                let known = self.unsealed.entry(pack).or_default();
                if known.len() != offset as usize {
                    return Err(Error::BadRecord);
                }
                known.extend_from_slice(&reveal(bytes)?);
            }
        }
        Ok(())
    }

    /// Takes the bytes that the replayed tree uses in each pack, in order. Those that it does not use
    /// are forgotten.
    pub fn finish(self, usage: impl Iterator<Item = (PackId, u64)>) -> Result<Journal> {
        let Self { log, mut unsealed, .. } = self;
        if log.members.encryption().is_locked() {
            return Ok(log);
        }
        let (mut tail, mut ended) = (log.tail.lock(), Vec::new());
        unsealed.keys().filter(|id| is_data(**id)).for_each(|id| tail.reserve_below(id.after(1)));
        for (id, bytes) in usage {
            tail.reserve_below(if id == PackId::LOST { PackId(0) } else { id.after(1) });
            tail.ledger.adjust(UsageChange { pack: id, bytes: bytes as i64, is_used: true }, 0);
            if log.segments.get(id).is_none() {
                ended.extend(unsealed.remove(&id).filter(|it| !it.is_empty()).map(|it| (id, it)));
            }
        }
        for pack in log.segments.all().iter().filter(|pack| !pack.id().is_metadata()) {
            tail.reserve_below(pack.id().after(pack.info().segments()));
            match tail.ledger.live_bytes(pack.id()) {
                0 => log.segments.remove(pack.id()),
                _ => tail.ledger.seal(pack.info(), 0),
            }
        }
        log.segments.update_placement();
        for (id, bytes) in ended {
            let (code, site) = (log.code(), log.placement.lock().place_pack(id, 0));
            let key = log.new_key();
            let stored = key.as_ref().map(|key| key.encrypt(0, &bytes)).unwrap_or(bytes);
            tail.put(UnsealedPack::ended(
                id,
                code,
                site,
                UnencodedSegment::split(code, &site, vec![stored]),
                key,
            ));
        }
        drop(tail);
        log.note_metadata_size(&log.committer.lock());
        Ok(log)
    }
}
