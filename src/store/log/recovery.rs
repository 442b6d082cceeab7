//! Reads back what a root names, and makes a log of it.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;

use super::salvage::Salvage;
use super::tail::Tail;
use super::unsealed::Unsealed;
use super::{Committer, Log, journal};
use crate::error::{Error, Result};
use crate::format::entry::Entry;
use crate::format::journal::MAX_BYTES;
use crate::format::nodes::Nodes;
use crate::format::pack::{Location, PackId, PackRecord, UsageChange};
use crate::format::root::Contents;
use crate::node::buffer::{Buffer, Bytes};
use crate::runtime::{Mutex, RwLock};
use crate::store::Replay;
use crate::store::members::Members;
use crate::store::placement::{Placement, SHORT_METADATA_BYTES};
use crate::store::segments::{Ahead, Manner, Pack, Plain, Segments};
use crate::store::settings::Access;

const CORRUPT: Error = Error::Corrupt { what: "metadata" };

/// Whether a data pack can have this number. Half are left, so that the next never run out.
fn is_data(id: PackId) -> bool {
    id.0 < PackId::END_OF_DATA.0 / 2
}

/// A log that is being read.
pub(crate) struct Recovery {
    log: Log,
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
        members: Arc<Members>,
        placement: Arc<Mutex<Placement>>,
        segments: Arc<Segments>,
        contents: Contents,
        state: &mut impl Replay,
    ) -> Result<Self> {
        let recall = |record: &PackRecord| segments.recall(record.clone(), members.readable());
        let metadata = Vec::from_iter(contents.metadata.iter().map(recall));
        let next = metadata.last().map_or(PackId::FIRST_METADATA, |last| last.id().after(1));
        let is_trusted =
            |id| !members.node(id).condition().is_behind && !members.secrecy().is_locked();
        let holders = members.readable().filter(is_trusted);
        let numbered = Nodes::first(members.layout().homes.len());
        let log = Log {
            members,
            tail: Mutex::new(Tail::new(placement.clone())),
            placement,
            segments,
            is_journal_damaged: false,
            checkpointing: Mutex::default(),
            next_metadata: (next.0 | PackId::FIRST_METADATA.0).into(),
            first_unnamed_metadata: u64::MAX.into(),
            committer: Mutex::new(Committer::default()),
            contents: RwLock::new(contents),
            rotated_at: Mutex::default(),
            state_bytes: 0.into(),
            durable: 0.into(),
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
            Err(Error::BadRecord) if members.secrecy().is_locked() => return Err(CORRUPT),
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

    pub(super) fn log(&self) -> &Log {
        &self.log
    }

    fn replay_strictly(&mut self, packs: &[Arc<Pack>], state: &mut impl Replay) -> Result<()> {
        self.replay_metadata(packs, state)?;
        self.replay_journal(state)?;
        state.end().map_err(|_| Error::BadRecord)?;
        state.ends().all(|end| self.has_bytes_up_to(end)).then_some(()).ok_or(Error::BadRecord)
    }

    /// Before a second reading.
    pub(super) fn forget_entries(&mut self) {
        let data = self.log.segments.all().into_iter().filter(|pack| !pack.id().is_metadata());
        data.for_each(|pack| self.log.segments.forget(pack.id()));
        *self.log.committer.get_mut() = Committer::default();
        (self.unsealed, self.covered_len) = Default::default();
    }

    /// How much of a data pack's content its record or the journal has.
    pub(super) fn known_len(&self, id: PackId) -> usize {
        let sealed = self.log.segments.get(id).map(|pack| pack.info().content_len());
        sealed.unwrap_or_else(|| self.unsealed.get(&id).map_or(0, Vec::len))
    }

    pub(super) fn has_bytes_up_to(&self, end: Location) -> bool {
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
    fn replay_metadata(&mut self, packs: &[Arc<Pack>], state: &mut impl Replay) -> Result<()> {
        let mut unparsed = Vec::new();
        for pack in packs {
            for shard in self.read_pack(pack)? {
                unparsed.extend_from_slice(&shard);
                let mut rest = &unparsed[..];
                // An entry that cannot be parsed may go on in the next shard.
                Entry::take_whole(&mut rest).try_for_each(|entry| self.take(entry, state))?;
                unparsed.drain(..unparsed.len() - rest.len());
            }
        }
        if unparsed.is_empty() { Ok(()) } else { Err(Error::BadRecord) }
    }

    fn read_whole(&self, pack: &Arc<Pack>) -> Result<Vec<Bytes>> {
        let Log { segments, members, .. } = &self.log;
        match segments.read_cross_checked(pack) {
            Ok(Some(shards)) => return Ok(shards),
            Ok(None) => {}
            Err(error @ Error::Short(_)) => return Err(error),
            Err(_) => return members.check_readable().and(Err(CORRUPT)),
        }
        let (len, manner) =
            (pack.info().len as usize, Manner { ahead: Ahead::Never, ..Manner::default() });
        let unreadable = |error| match error {
            Error::Short(_) => Err(error),
            _ => members.check_readable().and(Err(CORRUPT)),
        };
        if let Some(shards) = segments.read_cross_checked(pack).transpose() {
            return shards.or_else(unreadable);
        }
        let (mut reads, mut offset) = (Vec::new(), 0);
        while offset < len {
            reads.push(segments.begin_stored(pack, offset as u32, len - offset, &manner));
            offset += pack.locate(offset as u32).0.shard_bytes();
        }
        let authentic = |shards: Vec<Bytes>| {
            let is_vouched =
                |bytes: &mut [u8]| members.secrecy().voucher_for(bytes) == pack.info().voucher;
            if members.secrecy().keys().is_none()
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
        let Log { members, contents, .. } = &self.log;
        let Some(name) = contents.read().journal else { return Ok(Vec::new()) };
        let recovered = journal::read(members, name)?;
        for id in recovered.flawed.iter() {
            members.node(id).read_failed(&ErrorKind::InvalidData.into());
        }
        match members.settings().access {
            _ if !recovered.damaged || self.log.is_journal_damaged => {}
            Access::Write => return Err(Error::journal_damaged(name.mirrors.iter())),
            Access::AcceptLoss => contents.write().spared_epochs.push(name.rank.0),
            Access::Read | Access::Salvage => {
                log::warn!("the journal is damaged, so the latest changes are not shown")
            }
        }
        self.log.is_journal_damaged = recovered.damaged;
        Ok(recovered.into_entries())
    }

    fn replay_journal(&mut self, state: &mut impl Replay) -> Result<()> {
        let entries = self.read_journal()?;
        let mut rest = entries.get(self.covered_len..).unwrap_or_default();
        while let stored @ [_, ..] = rest {
            let entry = Entry::take(&mut rest).map_err(|_| Error::BadRecord)?;
            if !matches!(entry, Entry::Data { .. }) {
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
    pub(super) fn is_possible(&self, entry: &Entry) -> bool {
        match entry {
            Entry::Sealed(record) => {
                record.is_possible()
                    && is_data(record.id())
                    && (record.stripe.nodes() - self.numbered).is_empty()
                    && record.info.voucher.is_some() == self.log.members.secrecy().is_encrypted()
            }
            Entry::Changes(bytes) => !bytes.is_empty(),
            Entry::Data { pack, bytes, .. } => is_data(*pack) && !bytes.is_empty(),
            Entry::Covers { len, .. } => *len <= MAX_BYTES,
        }
    }

    pub(super) fn take_record(&mut self, record: PackRecord) {
        self.unsealed.remove(&record.id());
        self.log.segments.recall_if_it_fits(record, self.holders);
    }

    fn take(&mut self, entry: Entry, state: &mut impl Replay) -> Result<()> {
        let secrecy = self.log.members.secrecy();
        let reveal = |stored| secrecy.reveal(stored).ok_or(Error::BadRecord);
        match entry {
            _ if !self.is_possible(&entry) => return Err(Error::BadRecord),
            Entry::Changes(_) | Entry::Data { .. } if secrecy.is_locked() => {}
            Entry::Changes(changes) => {
                state.apply(&reveal(changes)?).map_err(|_| Error::BadRecord)?
            }
            Entry::Sealed(record) => self.take_record(record),
            Entry::Covers { nonce, len } => {
                if self.log.contents.read().journal.is_some_and(|it| it.nonce == nonce) {
                    self.covered_len = len;
                }
            }
            Entry::Data { pack, offset, bytes } => {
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
    pub fn finish(self, usage: impl Iterator<Item = (PackId, u64)>) -> Result<Log> {
        let Self { log, mut unsealed, .. } = self;
        if log.members.secrecy().is_locked() {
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
                0 => log.segments.forget(pack.id()),
                _ => tail.ledger.seal(pack.info(), 0),
            }
        }
        log.segments.update_placement();
        for (id, bytes) in ended {
            let (code, site) = (log.code(), log.placement.lock().book(id, 0));
            let key = log.new_key();
            let stored = key.as_ref().map(|key| key.seal(0, &bytes)).unwrap_or(bytes);
            tail.put(Unsealed::ended(id, code, site, Plain::cut(code, &site, vec![stored]), key));
        }
        drop(tail);
        log.note_metadata_size(&log.committer.lock());
        Ok(log)
    }
}
