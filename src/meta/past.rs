//! The records that have been changed or removed, and that a snapshot or a checkpoint still has.
//! Each is here once, however many have it, under the first version that does not.

use std::ops::Range;

use super::extents::Dated;
use super::names::{Entry, Names, Place};
use super::sorted::Sorted;
use super::timeline::{Timeline, Version};
use super::{Extent, Inode, InodeId, checkpoint_size, footprint};

/// The extents of a file that ended in one version were all there before it, so none overlap.
pub(super) type ExtentKey = (InodeId, Version, u64);

/// A key as the parity of its extent takes it.
pub(super) fn key_bits((id, until, offset): ExtentKey) -> u64 {
    id.0 ^ u64::from(until) ^ offset
}

#[derive(Default)]
pub(super) struct Past {
    inodes: Sorted<(InodeId, Version), Inode>,
    extents: Sorted<ExtentKey, Dated>,
    names: Names<Version>,
    weight_bytes: u64,
    footprint_bytes: u64,
}

impl Past {
    pub fn inodes(&self) -> &Sorted<(InodeId, Version), Inode> {
        &self.inodes
    }

    pub fn extents(&self) -> &Sorted<ExtentKey, Dated> {
        &self.extents
    }

    pub fn names(&self) -> &Names<Version> {
        &self.names
    }

    #[cfg(test)]
    pub fn extent_mut(&mut self, key: ExtentKey) -> Option<&mut Dated> {
        self.extents.get_mut(key)
    }

    pub fn weight_bytes(&self) -> u64 {
        self.weight_bytes
    }

    pub fn footprint_bytes(&self) -> u64 {
        self.footprint_bytes
    }

    /// To be called before any change to a live inode or to what it holds.
    pub fn before_change(&mut self, id: InodeId, inode: &mut Inode, timeline: &Timeline) {
        if inode.since == timeline.now() {
            return;
        }
        if timeline.needs(inode.since..timeline.now()) {
            self.add_inode((id, timeline.now()), inode.outline());
        }
        inode.update(|inode| inode.since = timeline.now());
    }

    /// `inode` has the checksum of a live one.
    pub fn add_inode(&mut self, key: (InodeId, Version), inode: Inode) {
        self.remove_inode(key);
        self.weight_bytes += checkpoint_size::of_inode(&inode);
        self.footprint_bytes += footprint::of_inode(&inode) + footprint::PAST_KEY;
        self.inodes.insert(key, inode.ended(key.1));
    }

    pub fn remove_inode(&mut self, key: (InodeId, Version)) {
        if let Some(inode) = self.inodes.remove(key) {
            self.weight_bytes -= checkpoint_size::of_inode(&inode);
            self.footprint_bytes -= footprint::of_inode(&inode) + footprint::PAST_KEY;
        }
    }

    pub fn add_name(&mut self, place: Place<Version>, entry: Entry) {
        self.remove_name(place);
        self.weight_bytes += checkpoint_size::of_name(&entry.name, &[]);
        self.footprint_bytes += footprint::of_name(&entry.name) + footprint::PAST_KEY;
        self.names.insert(place, entry);
    }

    pub fn remove_name(&mut self, place: Place<Version>) {
        if let Some(entry) = self.names.remove(place) {
            self.weight_bytes -= checkpoint_size::of_name(&entry.name, &[]);
            self.footprint_bytes -= footprint::of_name(&entry.name) + footprint::PAST_KEY;
        }
    }

    pub fn add_extent(
        &mut self,
        key @ (id, until, offset): ExtentKey,
        new: Dated,
        timeline: &Timeline,
    ) {
        let before = self.extents.floor(key).filter(|(other, _)| (other.0, other.1) == (id, until));
        let before = before.filter(|(key, it)| it.is_sound_under(key_bits(*key)));
        let joined =
            before.and_then(|(key, it)| Some((key, it.join(key.2, (offset, new), timeline)?)));
        let (key, whole) = joined.unwrap_or((key, new));
        let is_new = self.extents.insert(key, whole.under(key_bits(key))).is_none();
        self.weight_bytes += checkpoint_size::EXTENT * u64::from(is_new);
        self.footprint_bytes += footprint::PAST_EXTENT * u64::from(is_new);
    }

    pub fn remove_extent(&mut self, key: ExtentKey) {
        if self.extents.remove(key).is_some() {
            self.weight_bytes -= checkpoint_size::EXTENT;
            self.footprint_bytes -= footprint::PAST_EXTENT;
        }
    }

    /// The versions after `at` in which a file lost extents.
    pub fn ends_after(&self, id: InodeId, at: Version) -> impl Iterator<Item = Version> {
        let next = move |after: &Version| {
            let ((file, until, _), _) = self.extents.from((id, after.checked_add(1)?, 0)).next()?;
            (file == id).then_some(until)
        };
        std::iter::successors(next(&at), next)
    }

    /// The whole extents that ended in one version, from the last that starts at or before `range`.
    pub fn ended_near(
        &self,
        (id, until): (InodeId, Version),
        range: Range<u64>,
    ) -> impl Iterator<Item = (ExtentKey, &Dated)> {
        let (start, end) = ((id, until, range.start), (id, until, range.end));
        let first = self.extents.floor(start).map_or(start, |(key, _)| key).max((id, until, 0));
        self.extents.from(first).take_while(move |(key, _)| *key < end)
    }

    /// The parts in `range` of the extents that ended in one version, each with its offset and age.
    pub fn ended(
        &self,
        (id, until): (InodeId, Version),
        range: Range<u64>,
    ) -> impl Iterator<Item = ((u64, Extent), Version)> {
        let near = self.ended_near((id, until), range.clone());
        near.filter_map(move |(key, it)| Some((it.extent().clip(key.2, &range)?, it.since())))
    }
}
