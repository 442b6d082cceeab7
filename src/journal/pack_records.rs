//! Rebuilds a data pack's record from the headers of its shards, each of which repeats it.
//!
//! A pack holds the bytes of many files, so a bad record of it must not cost them all. Only the
//! salt of an encrypted pack is in no header. It is found among guesses, by decrypting the pack's
//! first block.
//!
//! The lock of the search is held while a record is rebuilt, I/O included.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use super::metadata_packs::read_uncached;
use crate::cluster::Cluster;
use crate::error::{Error, Result, separate_shortage};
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
use crate::pack::{Pack, PackStore};
use crate::runtime::Mutex;

/// Rebuilds pack records, each at most once.
pub(crate) struct PackRecordRebuilder {
    cluster: Arc<Cluster>,
    packs: Arc<PackStore>,
    search: Mutex<RecordSearch>,
}

#[derive(Default)]
struct RecordSearch {
    /// The pack files on all nodes whose names the table does not have, once they have been listed.
    names: Option<BTreeSet<PackName>>,
    tried: BTreeSet<PackId>,
}

/// Reads all headers of one node's file. Returns the last shard's id, and what they say of the
/// pack.
fn read_headers(backend: &dyn NodeBackend, name: PackName) -> io::Result<(ShardId, PackInfo)> {
    let (file, mut segments) = (backend.open_pack(name, AccessPattern::Scattered)?, Vec::new());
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

impl PackRecordRebuilder {
    pub(super) fn new(cluster: &Arc<Cluster>, packs: &Arc<PackStore>) -> Self {
        Self { cluster: cluster.clone(), packs: packs.clone(), search: Mutex::default() }
    }

    /// Compares the record of a pack that cannot be read with its files. If the record is wrong,
    /// this puts the true one in the table, and returns the pack. Nothing is logged.
    pub fn recheck_record(&self, id: PackId) -> Result<Option<Arc<Pack>>> {
        self.rebuild_record(id, &[])
    }

    /// Like [`Self::recheck_record`], but the table need not have the pack, and `salts` are further
    /// guesses at its salt.
    pub(super) fn rebuild_record(
        &self,
        id: PackId,
        salts: &[SaltOrHash],
    ) -> Result<Option<Arc<Pack>>> {
        let (mut search, encryption) = (self.search.lock(), self.cluster.encryption());
        if id.is_metadata() || encryption.is_locked() || !search.tried.insert(id) {
            return Ok(None);
        }
        let old = self.packs.table().get(id).map(|pack| pack.record());
        let from_files = |name| self.record_from_files(name, old.as_ref());
        let under_own_name = old.as_ref().map(|old| from_files(old.info.name));
        let candidates = match under_own_name.transpose()?.flatten() {
            Some(record) => vec![record],
            None => {
                let names = match &mut search.names {
                    Some(names) => names,
                    none => none.insert(self.list_files()?),
                };
                // A pack may be sealed again after a crash, and the later attempt counts.
                let first = |pack| PackName { pack, epoch: 0, attempt_id: None };
                let attempts = names.range(first(id)..first(id.after(1))).rev();
                attempts.filter_map(|name| from_files(*name).transpose()).collect::<Result<_>>()?
            }
        };
        let old_salt = old.as_ref().and_then(|old| old.info.salt_or_hash);
        for mut record in candidates {
            record.info.salt_or_hash = old_salt;
            record.info.salt_or_hash = self.find_salt(&self.put_in_table(&record), salts)?;
            if record.info.salt_or_hash.is_some() == encryption.is_encrypted() {
                let pack = self.put_in_table(&record);
                return Ok(old.is_none_or(|old| old.info != record.info).then_some(pack));
            }
            self.packs.table().remove(id);
        }
        Ok(None)
    }

    /// Puts a record in the table, unless the table has it already.
    fn put_in_table(&self, record: &PackRecord) -> Arc<Pack> {
        let (table, members) = (self.packs.table(), self.cluster.members());
        let known = table.get(record.id()).filter(|pack| *pack.info() == record.info);
        known.unwrap_or_else(|| table.insert_recovered(record.clone(), members.readable()))
    }

    fn list_files(&self) -> Result<BTreeSet<PackName>> {
        let members = self.cluster.members();
        let list = |id| {
            let table = self.packs.table().clone();
            members.node(id).run_in(IoPriority::Immediate, move |backend, context| {
                let mut names = Vec::new();
                let mut add = |name| names.extend((!table.has_name(name)).then_some(name));
                backend.list_packs(context, &mut add).map(|()| names)
            })
        };
        let mut all = BTreeSet::new();
        for job in Vec::from_iter(members.readable().iter().map(list)) {
            all.extend(separate_shortage(job.wait()).map_err(Error::Short)?.unwrap_or_default());
        }
        Ok(all)
    }

    /// Returns the record, without its salt, on which enough files of this name agree to be read.
    /// It must have the name or the digests of the `old` record. Otherwise it may be that of an
    /// attempt with other bytes.
    fn record_from_files(
        &self,
        name: PackName,
        old: Option<&PackRecord>,
    ) -> Result<Option<PackRecord>> {
        let members = self.cluster.members();
        let read = move |backend: &dyn NodeBackend| read_headers(backend, name);
        let mut files = Vec::new();
        for (node, file) in self.cluster.io().run_each(members.readable(), |_| read) {
            let file = separate_shortage(file).map_err(Error::Short)?.ok();
            files.extend(file.filter(|(id, _)| (id.volume, id.node) == (members.volume(), node)));
        }
        let votes = |info: &PackInfo| files.iter().filter(|(_, other)| other == info).count();
        let Some(info) = files.iter().map(|(_, info)| info).max_by_key(|info| votes(info)) else {
            return Ok(None);
        };
        let ids = files.iter().filter(|(_, other)| other == info).map(|(id, _)| id);
        let mut node_at = BTreeMap::from_iter(ids.clone().map(|id| (id.position, id.node)));
        // A file that has moved may still lie on its old node too, so the recorded node wins.
        let is_recorded =
            |id: &&ShardId| old.is_some_and(|old| old.stripe.position(id.node).is_some());
        node_at.extend(ids.filter(is_recorded).map(|id| (id.position, id.node)));
        let is_alike = old.is_none_or(|it| it.info.name == name || it.info.digests == info.digests);
        if !is_alike || node_at.len() < info.geometry.data() {
            return Ok(None);
        }
        // The positions whose files are gone go to nodes that have none, where repair rebuilds
        // them.
        let spare = members.all().filter(|node| !node_at.values().any(|it| *it == node));
        let mut spare = spare.iter();
        let nodes =
            info.geometry.all().iter().map(|at| node_at.get(&at).copied().or_else(|| spare.next()));
        let stripe =
            nodes.collect::<Option<Vec<NodeId>>>().and_then(|it| Stripe::try_from(it).ok());
        Ok(stripe
            .map(|stripe| PackRecord { info: info.clone(), stripe })
            .filter(PackRecord::is_valid))
    }

    /// Tries the pack's recorded salt, that salt with each of its bits flipped, and the `others`.
    /// Returns the recorded salt if none decrypts the first block.
    fn find_salt(&self, pack: &Arc<Pack>, others: &[SaltOrHash]) -> Result<Option<SaltOrHash>> {
        let Some(key) = self.cluster.encryption().key() else { return Ok(None) };
        let PackInfo { salt_or_hash: recorded, len, .. } = *pack.info();
        let block = match read_uncached(&self.packs, pack, STORED_BLOCK_BYTES.min(len as usize)) {
            Err(error @ Error::Short(_)) => return Err(error),
            Err(_) => return Ok(recorded),
            Ok(block) => block,
        };
        let flipped = recorded.into_iter().flat_map(|recorded| {
            (0..recorded.len() * 8).map(move |bit| {
                let mut salt = recorded;
                salt[bit / 8] ^= 1 << (bit % 8);
                salt
            })
        });
        let mut guesses = recorded.into_iter().chain(flipped).chain(others.iter().copied());
        Ok(guesses.find(|salt| key.for_pack(*salt).decrypt(0, &mut block.clone())).or(recorded))
    }
}
