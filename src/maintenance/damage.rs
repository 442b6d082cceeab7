//! Works out which files a loss of shards has really hit.
//!
//! A pack is *at risk* if it has fewer intact files than data shards, or a segment in dispute. Much
//! of such a pack may still be readable, so each extent in it is tried before its file is named.
//!
//! # Locks
//!
//! No lock of the metadata is held while shards are read. `invalidating` is held while the kernel
//! drops its pages, which waits for users' reads.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use crate::code::{NodeIndex, NodeSet};
use crate::config::meta::WRITE_STEP_BYTES;
use crate::error::{Error, Result};
use crate::format::pack::PackId;
use crate::meta::{Extent, InodeId, Metadata, is_loss};
use crate::node::member::NodeState;
use crate::pack::{Pack, ReadOptions};
use crate::runtime::Mutex;
use crate::store::Store;

/// Makes the kernel forget the cached bytes of some files.
type DropPages = Box<dyn Fn(&[InodeId]) + Send + Sync>;

/// Names the files that damage has hit.
pub(crate) struct DamageAssessor {
    store: Arc<Store>,
    metadata: Arc<Metadata>,
    /// A mount sets this. Without a mount, nobody caches pages.
    drop_pages: OnceLock<DropPages>,
    invalidating: Mutex<()>,
}

/// Lists of the paths of damaged files. None is empty. In each, the files in snapshots come last,
/// with their paths through the snapshot directory.
pub(crate) struct DamagedFiles<'a> {
    assessor: &'a DamageAssessor,
    packs: BTreeSet<PackId>,
    next: Option<InodeId>,
}

impl DamagedFiles<'_> {
    /// The next list, which is empty at the end.
    pub fn next_list(&mut self) -> Result<Vec<PathBuf>> {
        let (metadata, mut paths) = (&self.assessor.metadata, Vec::new());
        while let Some(first) = self.next.take_if(|_| paths.is_empty()) {
            let part = (first, metadata.damaged_files_per_list());
            (paths, self.next) =
                metadata.paths_using(&self.packs, part, |it| self.assessor.is_lost(it))?;
        }
        Ok(paths)
    }

    /// Whether more files are damaged than have been listed.
    pub fn has_more(&self) -> bool {
        self.next.is_some()
    }
}

impl Iterator for DamagedFiles<'_> {
    type Item = Result<Vec<PathBuf>>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.next_list()).filter(|it| !it.as_ref().is_ok_and(Vec::is_empty))
    }
}

impl DamageAssessor {
    pub(super) fn new(store: &Arc<Store>, metadata: &Arc<Metadata>) -> Self {
        Self {
            store: store.clone(),
            metadata: metadata.clone(),
            drop_pages: OnceLock::new(),
            invalidating: Mutex::new(()),
        }
    }

    /// Says how the cached pages of files are dropped. Only the first call counts.
    pub fn set_page_cache(&self, drop_pages: impl Fn(&[InodeId]) + Send + Sync + 'static) {
        self.drop_pages.get_or_init(|| Box::new(drop_pages));
    }

    /// Every path of every file that cannot be read to its end, given the shards that are known to
    /// be bad.
    #[cfg(test)]
    pub fn damaged_files(&self) -> Result<Vec<PathBuf>> {
        use itertools::Itertools;
        self.damaged_files_in(self.packs_at_risk()?).flatten_ok().collect()
    }

    /// The paths of the files that cannot be read to their end in `packs`, in as many lists as the
    /// memory requires.
    pub fn damaged_files_in(&self, packs: BTreeSet<PackId>) -> DamagedFiles<'_> {
        DamagedFiles { assessor: self, packs, next: Some(InodeId::ROOT) }
    }

    /// The packs in use of which some part may be unreadable.
    pub fn packs_at_risk(&self) -> Result<BTreeSet<PackId>> {
        let may_have_losses = |pack: Arc<Pack>| {
            self.presumed_intact(&pack).len() < pack.geometry().data() || pack.state().is_disputed
        };
        let is_at_risk =
            |id: &PackId| self.store.packs().table().get(*id).is_none_or(may_have_losses);
        // A pack that is not in the table may be in the write buffer. It may also be sealed between
        // those two looks, so the table is asked again.
        let is_still_at_risk =
            |id: &PackId| !self.store.journal().buffer().holds_pack(*id) && is_at_risk(id);
        let test = |id: &PackId| is_at_risk(id) && is_still_at_risk(id);
        let uncounted = self.store.journal().with_pack_usage(|it| Vec::from_iter(it.uncounted()));
        let known = self.metadata.read().used_packs_where(test)?;
        Ok(known.into_iter().chain(uncounted.into_iter().filter(test)).collect())
    }

    /// Whether every byte of `pack` that is in use can be read.
    pub fn can_read_all_of(&self, pack: &Pack) -> Result<bool> {
        let used = self.metadata.read().used_ranges(Extent::whole_pack(pack.id()))?;
        used.into_iter().try_fold(true, |so_far, extent| Ok(so_far && !self.is_lost(extent)?))
    }

    /// Returns once the kernel has no page from a shard that has since been found wrong, whichever
    /// thread sees to that.
    pub fn invalidate_page_cache(&self) -> Result<()> {
        let _invalidating = self.invalidating.lock();
        let packs = self.store.packs().damage().take_invalidated();
        if let Some(drop_pages) = self.drop_pages.get().filter(|_| !packs.is_empty()) {
            self.metadata.visit_inodes_using(&packs, drop_pages)?;
        }
        Ok(())
    }

    /// Whether an extent is in use and cannot be read. Fails if this machine is too short of
    /// descriptors, memory or threads to tell.
    fn is_lost(&self, extent: Extent) -> Result<bool> {
        let read = match self.store.packs().table().get(extent.at.pack) {
            // Only reading all the bytes checks their tags.
            Some(pack) if pack.has_silent_corruption() && !pack.is_unencrypted_data() => {
                self.read_all(extent)
            }
            Some(pack) => self.read_doubtful_parts(&pack, extent),
            None => self.store.reader().read(extent.at, 1, &ReadOptions::default()).map(drop),
        };
        match read {
            Err(error @ Error::Short(_)) => Err(error),
            // Bytes that have been moved or deleted meanwhile are no loss.
            Err(_) => match self.metadata.read().is_used(extent) {
                Err(error) if is_loss(&error) => Ok(true),
                is_used => is_used,
            },
            Ok(()) => Ok(false),
        }
    }

    /// The positions whose files have shown no fault. A hung node's position is among them, since a
    /// read that has timed out says nothing about the file.
    fn presumed_intact(&self, pack: &Pack) -> NodeSet {
        let members = self.store.cluster().members();
        let is_there = |id| {
            let state = members.node(id).state();
            state.is_readable() || state == NodeState::Hung
        };
        pack.state().intact_on(members.all().filter(is_there))
    }

    fn read_all(&self, mut extent: Extent) -> Result<()> {
        while extent.len > 0 {
            let len = WRITE_STEP_BYTES.min(extent.len as usize);
            let bytes = self.store.reader().read(extent.at, len, &ReadOptions::default())?;
            let len = bytes.len() as u32;
            extent = Extent { at: extent.at.after(len.into()), len: extent.len - len };
        }
        Ok(())
    }

    /// Reads the parts of an extent that lie outside the intact files, or in a disputed segment.
    fn read_doubtful_parts(&self, pack: &Arc<Pack>, extent: Extent) -> Result<()> {
        let (reader, start) = (self.store.packs().stored_reader(), extent.at.offset as usize);
        let stored = pack.info().stored_range(&(start..start + extent.len as usize));
        let stored = stored.ok_or(Error::Unreadable { segment: pack.id().0 })?;
        let (mut offset, end) = (stored.start as u32, stored.end as u32);
        while offset < end {
            let (segment, in_segment) = pack.locate(offset);
            let (shard_bytes, sub_chunk_bytes) = (segment.shard_bytes(), segment.sub_chunk_bytes());
            let position = NodeIndex((in_segment / shard_bytes) as u8);
            let in_shard = in_segment % shard_bytes;
            let len = (shard_bytes - in_shard).min((end - offset) as usize);
            if !self.presumed_intact(pack).contains(position) || segment.is_disputed() {
                let run = in_shard / sub_chunk_bytes..(in_shard + len).div_ceil(sub_chunk_bytes);
                reader.read_run(&segment, position, run, &ReadOptions::default())?;
            }
            offset += len as u32;
        }
        Ok(())
    }
}
