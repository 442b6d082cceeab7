//! Proves that the nodes hold some files.
//!
//! Every shard of the files' packs is read from its disk, past all caches, and checked as a scrub
//! does. The files' digests are computed from those same reads. Only a file whose digest does not
//! come out right, as when the mover has moved it meanwhile, is then read a second time.

use std::collections::{BTreeMap, BTreeSet};

use super::protocol::ContentDigest;
use crate::config::import::{CHUNK_BYTES, READ_BACK_ATTEMPTS};
use crate::error::Result;
use crate::format::pack::{PackAddress, PackId};
use crate::journal::CommitScope;
use crate::meta::{Extent, ExtentList, InodeId};
use crate::volume::Volume;

/// Computes the digests of files from the content of their packs, as that goes by.
struct DigestCollector {
    /// Each extent with its file's index and its offset there, in the order of their addresses.
    extents: Vec<(Extent, usize, u64)>,
    /// How many of `extents` have gone by.
    passed: usize,
    digests: Vec<ContentDigest>,
}

impl DigestCollector {
    fn add(&mut self, at: PackAddress, bytes: &[u8]) {
        let end = at.after(bytes.len() as u64);
        self.passed += self.extents[self.passed..].iter().take_while(|it| it.0.end() <= at).count();
        let overlapping = self.extents[self.passed..].iter().take_while(|it| it.0.at < end);
        for (extent, file, offset) in overlapping.filter(|it| it.0.end() > at) {
            let (from, to) = (extent.at.max(at).offset, extent.end().min(end).offset);
            let part = &bytes[(from - at.offset) as usize..(to - at.offset) as usize];
            self.digests[*file].add(offset + u64::from(from - extent.at.offset), part);
        }
    }
}

/// Reads files back, and remembers the packs that have passed.
pub(super) struct ReadBack<'a> {
    volume: &'a Volume,
    passed: BTreeSet<PackId>,
}

impl<'a> ReadBack<'a> {
    pub fn new(volume: &'a Volume) -> Self {
        Self { volume, passed: BTreeSet::new() }
    }

    /// Says for each file what is wrong with it, if anything. A file must have the digest that it
    /// comes with. With `needs_full_parity`, all its shards must be intact too.
    pub fn run(
        &mut self,
        files: &[(InodeId, Option<u64>)],
        needs_full_parity: bool,
    ) -> Result<Vec<Option<String>>> {
        let store = self.volume.store();
        let (mut extents, mut faults) = (Vec::new(), BTreeMap::new());
        for (index, (id, _)) in files.iter().enumerate().filter(|(_, file)| file.1.is_some()) {
            extents.extend(self.extents(*id).into_iter().map(|(at, extent)| (extent, index, at)));
        }
        extents.sort_unstable_by_key(|(extent, ..)| extent.at);
        let digests = files.iter().map(|_| ContentDigest::new()).collect();
        let mut collector = DigestCollector { extents, passed: 0, digests };
        let mut packs_of_files = Vec::new();
        for _ in 0..READ_BACK_ATTEMPTS {
            packs_of_files = Vec::from_iter(files.iter().map(|(id, _)| self.packs(*id)));
            let mut unread = BTreeSet::from_iter(packs_of_files.iter().flatten().copied());
            unread.retain(|id| !self.passed.contains(id) && !faults.contains_key(id));
            if unread.is_empty() {
                break;
            }
            store.journal().commit(CommitScope::Sealed)?;
            let packs = unread.iter().filter_map(|id| store.packs().table().get(*id)).collect();
            let mut visit = |at, bytes: &[u8]| {
                // On a volume that seemed idle, the mover would begin to replace these packs.
                self.volume.maintenance().activity().note_read();
                collector.add(at, bytes);
            };
            for (pack, report) in store.packs().verifier().read_back(packs, &mut visit)? {
                let finding = report.findings.first();
                let fault =
                    finding.map(|it| format!("node {}: {}: {}", it.node, it.file, it.fault));
                match fault.or(report.inconsistency.map(|it| format!("a pack {it}"))) {
                    Some(fault) => _ = faults.insert(pack.id(), fault),
                    None if pack.is_retired() => {}
                    None => _ = self.passed.insert(pack.id()),
                }
            }
        }
        let judge = |(index, (id, wanted)): (usize, &(InodeId, Option<u64>))| {
            let mut packs = packs_of_files[index].iter().filter(|_| needs_full_parity);
            let fault = packs.find_map(|id| faults.get(id).cloned().or_else(|| self.weakness(*id)));
            let wanted = wanted.filter(|it| *it != collector.digests[index].value());
            fault.or_else(|| match (wanted?, self.read_digest(*id)) {
                (wanted, Ok(found)) if found == wanted => None,
                (_, Ok(_)) => Some("its bytes differ; test this machine's memory".into()),
                (_, Err(error)) => Some(error.to_string()),
            })
        };
        Ok(files.iter().enumerate().map(judge).collect())
    }

    /// A file that has been deleted has no extents, and is refused when it is confirmed.
    fn extents(&self, id: InodeId) -> ExtentList {
        self.volume.metadata().read().extents(id, 0..u64::MAX, usize::MAX).unwrap_or_default()
    }

    fn packs(&self, id: InodeId) -> BTreeSet<PackId> {
        self.extents(id).iter().map(|(_, extent)| extent.at.pack).collect()
    }

    /// Why a pack cannot be trusted to survive as many losses as the volume's parity.
    fn weakness(&self, id: PackId) -> Option<String> {
        let store = self.volume.store();
        let parity = store.cluster().members().roster().parity() as i64;
        match store.packs().table().get(id).filter(|_| self.passed.contains(&id)) {
            None => Some("its pack could not be read back".into()),
            Some(pack) => (store.packs().health().margin(&pack) < parity)
                .then(|| "it has less than the volume's parity".into()),
        }
    }

    fn read_digest(&self, id: InodeId) -> Result<u64> {
        let mut digest = ContentDigest::new();
        for (start, extent) in self.extents(id) {
            let end = start + u64::from(extent.len);
            for offset in (start..end).step_by(CHUNK_BYTES) {
                let len = CHUNK_BYTES.min((end - offset) as usize);
                digest.add(offset, &self.volume.read_shared(id, offset, len, false)?);
            }
        }
        Ok(digest.value())
    }
}
