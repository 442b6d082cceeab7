//! Reads back what a root names, and makes a log of it.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;

use super::tail::Tail;
use super::unsealed::Unsealed;
use super::{Committer, Log, journal};
use crate::error::{Error, Result};
use crate::format::codec::Malformed;
use crate::format::entry::Entry;
use crate::format::nodes::Nodes;
use crate::format::pack::{PackId, PackRecord};
use crate::format::root::Contents;
use crate::node::buffer::{Buffer, Bytes};
use crate::runtime::{Mutex, RwLock};
use crate::store::members::Members;
use crate::store::placement::{Placement, SHORT_METADATA_BYTES};
use crate::store::segments::{Ahead, Manner, Pack, Plain, Segments};
use crate::store::settings::Access;

const CORRUPT: Error = Error::Corrupt { what: "metadata" };

/// A log that is being read.
pub(crate) struct Recovery {
    log: Log,
    /// Until it has been listed, a node that lacked nothing counts as having its packs.
    holders: Nodes,
    /// Packs that were open at a crash, as far as the journal has them.
    unsealed: BTreeMap<PackId, Vec<u8>>,
    /// How many bytes of the journal's entries the metadata has already.
    covered_len: usize,
}

type Apply<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Malformed>;

impl Recovery {
    /// Hands every logged change to `apply`, in order.
    pub fn replay(
        members: Arc<Members>,
        placement: Arc<Mutex<Placement>>,
        segments: Arc<Segments>,
        contents: Contents,
        apply: Apply,
    ) -> Result<Self> {
        let recall = |record: &PackRecord| segments.recall(record.clone(), members.readable());
        let metadata = Vec::from_iter(contents.metadata.iter().map(recall));
        let next = metadata.last().map_or(PackId::FIRST_METADATA, |last| last.id().after(1));
        let is_trusted =
            |id| !members.node(id).condition().is_behind && !members.secrecy().is_locked();
        let holders = members.readable().filter(is_trusted);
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
        };
        let mut recovery = Self { log, holders, unsealed: BTreeMap::new(), covered_len: 0 };
        recovery.replay_metadata(&metadata, apply)?;
        recovery.replay_journal(apply)?;
        Ok(recovery)
    }

    /// Holds one pack's bytes at a time.
    fn replay_metadata(&mut self, packs: &[Arc<Pack>], apply: Apply) -> Result<()> {
        let mut unparsed = Vec::new();
        for pack in packs {
            let (shards, is_short) =
                (self.read_whole(pack)?, (pack.info().len as usize) < SHORT_METADATA_BYTES);
            let short = shards.iter().filter(|_| is_short).flat_map(|shard| shard.iter().copied());
            self.log.committer.get_mut().short_tail = short.collect();
            for shard in shards {
                unparsed.extend_from_slice(&shard);
                let mut rest = &unparsed[..];
                // An entry that cannot be parsed may go on in the next shard.
                while let mut after = rest
                    && let Ok(entry) = Entry::take(&mut after)
                {
                    self.take(entry, apply)?;
                    rest = after;
                }
                unparsed.drain(..unparsed.len() - rest.len());
            }
        }
        self.log.segments.drop_cache();
        if unparsed.is_empty() { Ok(()) } else { Err(CORRUPT) }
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
        shards.collect::<Result<_>>().and_then(authentic).or_else(|error| match error {
            Error::Short(_) => Err(error),
            _ => members.check_readable().and(Err(CORRUPT)),
        })
    }

    fn replay_journal(&mut self, apply: Apply) -> Result<()> {
        let Log { members, contents, .. } = &self.log;
        let Some(name) = contents.read().journal else { return Ok(()) };
        let recovered = journal::read(members, name)?;
        for id in recovered.flawed.iter() {
            members.node(id).read_failed(&ErrorKind::InvalidData.into());
        }
        match members.settings().access {
            _ if !recovered.damaged => {}
            Access::Write => return Err(Error::journal_damaged(name.mirrors.iter())),
            Access::AcceptLoss => contents.write().spared_epochs.push(name.rank.0),
            Access::Read | Access::Salvage => {
                log::warn!("the journal is damaged, so the latest changes are not shown")
            }
        }
        self.log.is_journal_damaged = recovered.damaged;
        let mut rest = recovered.entries.get(self.covered_len..).unwrap_or_default();
        while !rest.is_empty() {
            let entry = Entry::take(&mut rest).map_err(|_| CORRUPT)?;
            if !matches!(entry, Entry::Data { .. }) {
                entry.append_to(&mut self.log.committer.get_mut().history);
            }
            self.take(entry, apply)?;
        }
        Ok(())
    }

    fn take(&mut self, entry: Entry, apply: Apply) -> Result<()> {
        let secrecy = self.log.members.secrecy();
        match entry {
            Entry::Changes(_) | Entry::Data { .. } if secrecy.is_locked() => {}
            Entry::Changes(changes) => {
                apply(&secrecy.reveal(changes).ok_or(CORRUPT)?).map_err(|_| CORRUPT)?
            }
            Entry::Sealed(record) => {
                if !record.is_possible()
                    || record.id().is_metadata()
                    || record.info.voucher.is_some() != secrecy.is_encrypted()
                {
                    return Err(CORRUPT);
                }
                self.unsealed.remove(&record.id());
                self.log.segments.recall(record, self.holders);
            }
            Entry::Covers { nonce, len } => {
                if self.log.contents.read().journal.is_some_and(|it| it.nonce == nonce) {
                    self.covered_len = len;
                }
            }
            Entry::Data { pack, offset, bytes } => {
                let (known, bytes) =
                    (self.unsealed.entry(pack).or_default(), secrecy.reveal(bytes).ok_or(CORRUPT)?);
                known.extend_from_slice(&bytes);
                if known.len() != offset as usize + bytes.len() || pack.is_metadata() {
                    return Err(CORRUPT);
                }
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
        unsealed.keys().for_each(|id| tail.reserve_below(id.after(1)));
        for (id, bytes) in usage {
            tail.reserve_below(id.after(1));
            tail.ledger.adjust(id, bytes as i64, 0);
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
        if tail.first_open().0 > PackId::END_OF_DATA.0 / 2 {
            return Err(CORRUPT);
        }
        log.segments.update_placement();
        for (id, bytes) in ended {
            let (code, site) = (log.code(), log.placement.lock().book(id, 0));
            let key = log.new_key();
            let stored = key.as_ref().map(|key| key.seal(0, &bytes)).unwrap_or(bytes);
            tail.put(Unsealed::ended(id, code, site, Plain::cut(code, &site, &[&stored]), key));
        }
        drop(tail);
        log.note_metadata_size(&log.committer.lock());
        Ok(log)
    }
}
