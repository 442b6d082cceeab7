//! Works out which files a loss of shards has really hit.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use super::Core;
use crate::code::{NodeIndex, NodeSet};
use crate::config::meta::WRITE_STEP_BYTES;
use crate::error::{Error, Result};
use crate::format::pack::PackId;
use crate::meta::Extent;
use crate::node::member::NodeState;
use crate::pack::{Pack, ReadOptions};

impl Core {
    /// Every name of every file that cannot be read to its end, given the shards known to be bad.
    /// Those in snapshots come last, by their paths through the top directory.
    pub fn damaged_files(&self) -> Result<Vec<PathBuf>> {
        self.damaged_files_in(&self.weak_packs())
    }

    /// The packs in use of which some part may be unreadable.
    pub fn weak_packs(&self) -> BTreeSet<PackId> {
        let used = self.metadata.read().used_packs().expect("the metadata is in memory");
        let has_losses = |pack: Arc<Pack>| {
            self.presumed_sound(&pack).len() < pack.geometry().data() || pack.state().is_disputed
        };
        let is_weak = |id: &PackId| self.store.segments().get(*id).is_none_or(has_losses);
        // It may be sealed in between.
        let is_still_weak = |id: &PackId| !self.store.journal().holds_pack(*id) && is_weak(id);
        used.into_iter().filter(is_weak).filter(is_still_weak).collect()
    }

    /// Like `damaged_files`, for the bytes that lie in these packs.
    pub fn damaged_files_in(&self, weak: &BTreeSet<PackId>) -> Result<Vec<PathBuf>> {
        self.metadata.paths_using(weak, |extent| self.is_lost(extent))
    }

    /// Makes the kernel forget the files of which it may have read a shard that has since been found wrong.
    pub fn drop_discredited_pages(&self) {
        let packs = self.store.segments().take_invalidated();
        let Some(front) = self.front.get().filter(|_| !packs.is_empty()) else { return };
        let inodes = self.metadata.inodes_using(&packs).expect("the metadata is in memory");
        front.drop_pages(&Vec::from_iter(inodes));
    }

    /// Whether every byte that is in use can be read.
    pub fn can_read_all_of(&self, pack: &Pack) -> Result<bool> {
        let used = self.metadata.read().used_ranges(Extent::whole_pack(pack.id()))?;
        used.into_iter().try_fold(true, |so_far, extent| Ok(so_far && !self.is_lost(extent)?))
    }

    fn is_lost(&self, extent: Extent) -> Result<bool> {
        let read = match self.store.segments().get(extent.at.pack) {
            Some(pack) if pack.has_silent_corruption() && !pack.is_unencrypted_data() => {
                self.try_reading_all(extent)
            }
            Some(pack) => self.try_reading(&pack, extent),
            None => self.store.read(extent.at, 1, &ReadOptions::default()).map(drop),
        };
        match read {
            Err(error @ Error::Short(_)) => Err(error),
            // What has been moved or deleted meanwhile is no loss.
            Err(_) => self.metadata.read().is_used(extent),
            Ok(()) => Ok(false),
        }
    }

    /// The positions whose files have shown no fault. A hung node's are among them, since a read that
    /// has timed out says nothing of the file.
    fn presumed_sound(&self, pack: &Pack) -> NodeSet {
        let is_there = |id| {
            let state = self.store.members().node(id).state();
            state.is_readable() || state == NodeState::Hung
        };
        pack.state().intact_on(self.store.members().all().filter(is_there))
    }

    fn try_reading_all(&self, mut extent: Extent) -> Result<()> {
        while extent.len > 0 {
            let len = WRITE_STEP_BYTES.min(extent.len as usize);
            let len = self.store.read(extent.at, len, &ReadOptions::default())?.len() as u32;
            extent = Extent { at: extent.at.after(len.into()), len: extent.len - len };
        }
        Ok(())
    }

    /// Tries only the parts that lie outside the sound files, or in a disputed segment.
    fn try_reading(&self, pack: &Arc<Pack>, extent: Extent) -> Result<()> {
        let (segments, start) = (self.store.segments(), extent.at.offset as usize);
        let stored = pack.info().stored_range(&(start..start + extent.len as usize));
        let stored = stored.ok_or(Error::Unreadable { segment: pack.id().0 })?;
        let (mut offset, end) = (stored.start as u32, stored.end as u32);
        while offset < end {
            let (segment, place) = pack.locate(offset);
            let (shard_bytes, width) = (segment.shard_bytes(), segment.width());
            let (position, start) = (NodeIndex((place / shard_bytes) as u8), place % shard_bytes);
            let len = (shard_bytes - start).min((end - offset) as usize);
            if !self.presumed_sound(pack).contains(position) || segment.is_disputed() {
                let run = start / width..(start + len).div_ceil(width);
                segments.read_run(&segment, position, run, &ReadOptions::default())?;
            }
            offset += len as u32;
        }
        Ok(())
    }
}
