//! Rebuilds a data pack's record from the headers of its shards, each of which repeats it.
//!
//! A pack holds the bytes of many files, so a bad record of it must not cost them all. Only the salt of an
//! encrypted pack is in no header. It is found among guesses, by decrypting the pack's first block.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use super::Journal;
use crate::error::{Error, Result, sift};
use crate::format::encryption::{STORED_BLOCK_BYTES, SaltOrHash};
use crate::format::files::parse_header;
use crate::format::nodes::NodeId;
use crate::format::pack::{HEADER_BYTES, PackId, PackInfo, PackName, PackRecord, SegmentInfo};
use crate::format::shard::ShardId;
use crate::format::stripe::Stripe;
use crate::node::backend::NodeBackend;
use crate::node::io::buffer::Buffer;
use crate::node::io::workers::IoPriority;
use crate::node::storage::AccessPattern;
use crate::pack::Pack;

#[derive(Default)]
pub(super) struct Search {
    /// The files on all nodes, once they have been listed.
    names: Option<BTreeSet<PackName>>,
    tried: BTreeSet<PackId>,
}

/// What one node's file says of itself: its last header, and the pack.
fn read_headers(vault: &dyn NodeBackend, name: PackName) -> io::Result<(ShardId, PackInfo)> {
    let (file, mut segments) = (vault.open_pack(name, AccessPattern::Scattered)?, Vec::new());
    loop {
        let offset = segments.last().map_or(0, |it: &SegmentInfo| it.file_offset + it.file_bytes());
        let mut page = Buffer::new(HEADER_BYTES);
        file.read_at(&mut page, offset)?;
        let id = parse_header(&page).map_err(|_| io::ErrorKind::InvalidData)?.id;
        let total = segments.iter().try_fold(id.segment.len, |sum, it| sum.checked_add(it.len));
        if (id.segment.name, id.segment.file_offset) != (name, offset) || total.is_none() {
            return Err(io::ErrorKind::InvalidData.into());
        }
        segments.push(id.segment);
        if id.segment.is_last {
            return Ok((id, PackInfo::of(&segments)));
        }
    }
}

impl Journal {
    /// Compares the record of a pack that cannot be read with its files, once. If it is wrong, this puts
    /// the true one in the table, and returns the pack.
    pub fn recheck_record(&self, id: PackId) -> Result<Option<Arc<Pack>>> {
        self.rebuild_record(id, &[])
    }

    /// The same for a writer, which logs the true record.
    pub fn correct_record(&self, id: PackId) -> Result<()> {
        self.check_writable()?;
        if let Some(pack) = self.recheck_record(id)? {
            let mut tail = self.tail.lock();
            tail.enter(pack);
            tail.record(&[]);
        }
        Ok(())
    }

    /// The table need not have the pack. `salts` are guesses.
    pub(super) fn rebuild_record(
        &self,
        id: PackId,
        salts: &[SaltOrHash],
    ) -> Result<Option<Arc<Pack>>> {
        let mut search = self.search.lock();
        if id.is_metadata() || self.members.encryption().is_locked() || !search.tried.insert(id) {
            return Ok(None);
        }
        let old = self.segments.get(id).map(|pack| pack.record());
        let under_own_name = old.as_ref().map(|it| self.record_of(it.info.name, old.as_ref()));
        let candidates = match under_own_name.transpose()?.flatten() {
            Some(record) => vec![record],
            None => {
                let names = match &mut search.names {
                    Some(names) => names,
                    none => none.insert(self.list_files()?),
                };
                // A pack may be sealed again after a crash, and the later attempt counts.
                let first = |pack| PackName { pack, epoch: 0, tag: None };
                let own = names.range(first(id)..first(id.after(1))).rev();
                let records =
                    own.filter_map(|name| self.record_of(*name, old.as_ref()).transpose());
                records.collect::<Result<_>>()?
            }
        };
        let own_salt = old.as_ref().and_then(|it| it.info.salt_or_hash);
        for mut record in candidates {
            record.info.salt_or_hash = own_salt;
            record.info.salt_or_hash = self.find_salt(&self.enter(&record), salts)?;
            if record.info.salt_or_hash.is_some() == self.members.encryption().is_encrypted() {
                let pack = self.enter(&record);
                return Ok(old.is_none_or(|old| old.info != record.info).then_some(pack));
            }
            self.segments.remove(id);
        }
        Ok(None)
    }

    /// Puts a record in the table, unless that has it.
    fn enter(&self, record: &PackRecord) -> Arc<Pack> {
        let known = self.segments.get(record.id()).filter(|pack| *pack.info() == record.info);
        known.unwrap_or_else(|| {
            self.segments.insert_recovered(record.clone(), self.members.readable())
        })
    }

    fn list_files(&self) -> Result<BTreeSet<PackName>> {
        let list = |id| {
            self.members.node(id).run_in(IoPriority::Immediate, |vault, pulse| {
                let mut names = Vec::new();
                vault.list_packs(pulse, &mut |name| names.push(name)).map(|()| names)
            })
        };
        let mut all = BTreeSet::new();
        for task in Vec::from_iter(self.members.readable().iter().map(list)) {
            all.extend(sift(task.wait()).map_err(Error::Short)?.unwrap_or_default());
        }
        Ok(all)
    }

    /// The record on which enough files of this name agree to be read, without its salt. It must be
    /// like the `old` one, or it may be that of an attempt with other bytes.
    fn record_of(&self, name: PackName, old: Option<&PackRecord>) -> Result<Option<PackRecord>> {
        let read = move |vault: &dyn NodeBackend| read_headers(vault, name);
        let mut files = Vec::new();
        for (node, file) in self.members.run_each(self.members.readable(), |_| read) {
            let file = sift(file).map_err(Error::Short)?.ok();
            files.extend(
                file.filter(|(id, _)| (id.volume, id.node) == (self.members.volume(), node)),
            );
        }
        let votes = |info: &PackInfo| files.iter().filter(|(_, other)| other == info).count();
        let Some(info) = files.iter().map(|(_, info)| info).max_by_key(|info| votes(info)) else {
            return Ok(None);
        };
        let ids = files.iter().filter(|(_, other)| other == info).map(|(id, _)| id);
        let mut holders = BTreeMap::from_iter(ids.clone().map(|id| (id.position, id.node)));
        // A file that has moved may still lie on its old node too.
        let is_named = |id: &&ShardId| old.is_some_and(|it| it.stripe.position(id.node).is_some());
        holders.extend(ids.filter(is_named).map(|id| (id.position, id.node)));
        let is_alike = old.is_none_or(|it| it.info.name == name || it.info.digests == info.digests);
        if !is_alike || holders.len() < info.geometry.data() {
            return Ok(None);
        }
        // Repair gives the positions whose files are gone to the nodes that have none.
        let idle = self.members.all().filter(|node| !holders.values().any(|it| *it == node));
        let mut idle = idle.iter();
        let nodes =
            info.geometry.all().iter().map(|at| holders.get(&at).copied().or_else(|| idle.next()));
        let stripe =
            nodes.collect::<Option<Vec<NodeId>>>().and_then(|it| Stripe::try_from(it).ok());
        Ok(stripe
            .map(|stripe| PackRecord { info: info.clone(), stripe })
            .filter(PackRecord::is_valid))
    }

    /// Tries the pack's own salt, that with each of its bits flipped, and the other guesses.
    fn find_salt(&self, pack: &Arc<Pack>, others: &[SaltOrHash]) -> Result<Option<SaltOrHash>> {
        let Some(keys) = self.members.encryption().key() else { return Ok(None) };
        let PackInfo { salt_or_hash: own, len, .. } = *pack.info();
        let block = match self.read_front(pack, STORED_BLOCK_BYTES.min(len as usize)) {
            Err(error @ Error::Short(_)) => return Err(error),
            Err(_) => return Ok(own),
            Ok(block) => block,
        };
        let flipped = own.into_iter().flat_map(|own| {
            (0..own.len() * 8).map(move |bit| {
                let mut salt = own;
                salt[bit / 8] ^= 1 << (bit % 8);
                salt
            })
        });
        let mut guesses = own.into_iter().chain(flipped).chain(others.iter().copied());
        Ok(guesses.find(|salt| keys.for_pack(*salt).decrypt(0, &mut block.clone())).or(own))
    }
}
