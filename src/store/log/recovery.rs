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
use crate::format::pack::PackId;
use crate::format::root::Contents;
use crate::runtime::{Mutex, RwLock};
use crate::store::members::Members;
use crate::store::placement::{Placement, SHORT_METADATA_BYTES};
use crate::store::segments::{Ahead, Manner, Plain, Segments};
use crate::store::settings::Access;

const CORRUPT: Error = Error::Corrupt { what: "metadata" };

/// A log that has been read and not yet written to.
pub(crate) struct Recovery {
    log: Log,
    /// Every entry, oldest first. Those of the journal begin at `journal_start`.
    entries: Vec<u8>,
    journal_start: usize,
    /// Packs that were open at a crash, as far as the journal has them.
    unsealed: BTreeMap<PackId, Vec<u8>>,
}

impl Recovery {
    pub fn read(
        members: Arc<Members>,
        placement: Arc<Mutex<Placement>>,
        segments: Arc<Segments>,
        mut contents: Contents,
    ) -> Result<Self> {
        let (mut committer, mut entries) = (Committer::default(), Vec::new());
        for record in &contents.metadata {
            segments.recall(record.clone(), members.readable());
        }
        let manner = Manner { ahead: Ahead::Never, ..Manner::default() };
        for pack in segments.all() {
            let start = entries.len();
            while let rest @ 1.. = start + pack.info().len as usize - entries.len() {
                match segments.read(&pack, (entries.len() - start) as u32, rest, &manner) {
                    Ok(bytes) => entries.extend_from_slice(&bytes),
                    Err(error @ Error::Short(_)) => return Err(error),
                    Err(_) => return members.check_readable().and(Err(CORRUPT)),
                }
            }
            let tail = Some(&entries[start..]).filter(|tail| tail.len() < SHORT_METADATA_BYTES);
            committer.short_tail = tail.unwrap_or_default().into();
            committer.metadata_count = pack.id().after(1).0 & !PackId::FIRST_METADATA.0;
        }
        segments.drop_cache();
        let (journal_start, mut is_journal_damaged) = (entries.len(), false);
        if let Some(name) = contents.journal {
            let recovered = journal::read(&members, name)?;
            entries.extend(recovered.entries);
            for id in recovered.flawed.iter() {
                members.node(id).read_failed(&ErrorKind::InvalidData.into());
            }
            is_journal_damaged = recovered.damaged;
            match members.settings().access {
                _ if !recovered.damaged => {}
                Access::Write => return Err(Error::journal_damaged(name.mirrors.iter())),
                Access::AcceptLoss => contents.spared_epochs.push(name.rank.0),
                Access::Read | Access::Salvage => {
                    log::warn!("the journal is damaged, so the latest changes are not shown")
                }
            }
        }
        let log = Log {
            members,
            tail: Mutex::new(Tail::new(placement.clone())),
            placement,
            segments,
            is_journal_damaged,
            committer: Mutex::new(committer),
            contents: RwLock::new(contents),
            rotated_at: Mutex::default(),
            durable: 0.into(),
            sealing: Default::default(),
        };
        Ok(Self { log, entries, journal_start, unsealed: BTreeMap::new() })
    }

    /// Hands every logged change to `apply`, in order.
    pub fn replay(&mut self, mut apply: impl FnMut(&[u8]) -> Result<(), Malformed>) -> Result<()> {
        let entries = std::mem::take(&mut self.entries);
        let (members, mut rest) = (&self.log.members, &entries[..]);
        // Until it has been listed, a node that lacked nothing counts as having its packs.
        let holders = members.readable().filter(|id| !members.node(id).condition().is_behind);
        while !rest.is_empty() {
            let in_journal = entries.len() - rest.len() >= self.journal_start;
            let entry = Entry::take(&mut rest).map_err(|_| CORRUPT)?;
            if in_journal && !matches!(entry, Entry::Data { .. }) {
                entry.append_to(&mut self.log.committer.get_mut().history);
            }
            match entry {
                Entry::Changes(changes) => apply(changes).map_err(|_| CORRUPT)?,
                Entry::Sealed(record) => {
                    if !record.is_possible() || record.id().is_metadata() {
                        return Err(CORRUPT);
                    }
                    self.unsealed.remove(&record.id());
                    self.log.segments.recall(record, holders);
                }
                Entry::Data { pack, offset, bytes } => {
                    let known = self.unsealed.entry(pack).or_default();
                    known.extend_from_slice(bytes);
                    if known.len() != offset as usize + bytes.len() || pack.is_metadata() {
                        return Err(CORRUPT);
                    }
                }
            }
        }
        Ok(())
    }

    /// Takes the bytes that the replayed tree uses in each pack, in order. Those that it does not use
    /// are forgotten.
    pub fn finish(self, usage: impl Iterator<Item = (PackId, u64)>) -> Log {
        let Self { log, mut unsealed, .. } = self;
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
        log.segments.update_placement();
        for (id, bytes) in ended {
            let (code, site) = (log.code(), log.placement.lock().book(id, 0));
            tail.put(Unsealed::ended(id, code, site, Plain::cut(code, &site, &[&bytes])));
        }
        drop(tail);
        log.note_metadata_size(&log.committer.lock());
        log
    }
}
