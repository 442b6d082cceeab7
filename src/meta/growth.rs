//! Says, before a call is made, how much it may add to the tree's weight. Every figure is an upper
//! bound, and is zero where nothing can be added, since such calls are never refused.

use std::collections::BTreeMap;
use std::ops::Range;

use super::timeline::{FOREVER, Version};
use super::{Change, InodeContent, InodeId, Tree, acl, checkpoint_size};
use crate::format::pack::PackId;

impl Tree {
    fn is_in_a_snapshot(&self, since: Version) -> bool {
        !self.timeline.seeing(&(since..FOREVER)).is_empty()
    }

    /// Any change to an inode that a snapshot has leaves a copy of it, attributes and all.
    pub fn growth_from_changing(&self, id: InodeId) -> u64 {
        if self.timeline.snapshots().is_empty() {
            return 0;
        }
        let inode = self.inodes.get(id).filter(|inode| self.is_in_a_snapshot(inode.since));
        inode.map_or(0, checkpoint_size::of_inode)
    }

    /// A new inode in `parent`, without its name. It may inherit two access control lists.
    pub fn growth_from_creating(&self, parent: InodeId, target: &[u8]) -> u64 {
        let default = self.inode(parent).ok().and_then(|it| it.xattr(acl::DEFAULT));
        let lists = default.map_or(0, |list| 2 * checkpoint_size::of_name(acl::DEFAULT, list));
        checkpoint_size::INODE + target.len() as u64 + lists
    }

    /// A new name in `parent`.
    pub fn growth_from_linking(&self, parent: InodeId, name: &[u8]) -> u64 {
        checkpoint_size::of_name(name, &[]) + self.growth_from_changing(parent)
    }

    /// A name that goes, whether its inode does or not.
    pub fn growth_from_unlinking(&self, parent: InodeId, name: &[u8]) -> u64 {
        let child = self.child(parent, name).ok().flatten();
        child.into_iter().chain([parent]).map(|id| self.growth_from_changing(id)).sum()
    }

    /// A name that goes, and another that comes in its place or in that of a third.
    pub fn growth_from_renaming(&self, from: (InodeId, &[u8]), to: (InodeId, &[u8])) -> u64 {
        let is_taken = self.child(to.0, to.1).is_ok_and(|child| child.is_some());
        let names = match self.timeline.snapshots() {
            [] if is_taken => 0,
            [] => to.1.len().saturating_sub(from.1.len()) as u64,
            // A snapshot may keep the old ones.
            _ => checkpoint_size::of_name(from.1, &[]) + checkpoint_size::of_name(to.1, &[]),
        };
        names + self.growth_from_unlinking(from.0, from.1) + self.growth_from_unlinking(to.0, to.1)
    }

    /// A range of a file that becomes a hole. What reaches across an end of it is cut in two.
    pub fn growth_from_punching(&self, id: InodeId, range: &Range<u64>) -> u64 {
        let across = |offset: u64| {
            let (start, extent) = self.file(id).ok()?.floor(offset.checked_sub(1)?)?;
            (start + u64::from(extent.extent().len) > offset).then_some((start, extent.since()))
        };
        let ends = [range.start, range.end].map(across);
        let kept = ends.iter().flatten().filter(|(_, since)| self.is_in_a_snapshot(*since)).count();
        let is_inside = matches!(ends, [Some((first, _)), Some((last, _))] if first == last);
        let around = range.start.saturating_sub(1)..range.end.saturating_add(1);
        let cuts_reservation = self.reservations.within(id, around.clone()).next() == Some(around);
        let records = kept.max(is_inside.into()) as u64 + u64::from(cuts_reservation);
        records * checkpoint_size::EXTENT + self.growth_from_changing(id)
    }

    /// Bytes that are mapped into a file, in so many extents.
    pub fn growth_from_mapping(&self, id: InodeId, extents: u64) -> u64 {
        // Two extents and a reservation may be cut.
        (extents + 3) * checkpoint_size::EXTENT + self.growth_from_changing(id)
    }

    /// One of the changes that restore a snapshot. The present has just become a snapshot too.
    pub fn growth_from_restoring(&self, change: Change) -> u64 {
        let copy = |id| self.inodes.get(id).map_or(0, checkpoint_size::of_inode);
        match change {
            Change::Create { content: InodeContent::Target(target), .. } => {
                checkpoint_size::INODE + target.len() as u64
            }
            Change::Create { .. } => checkpoint_size::INODE,
            Change::SetStat { id, .. } => copy(id),
            Change::Link { name, .. } => checkpoint_size::of_name(name, &[]),
            Change::SetXattr { name, value: Some(value), .. } => {
                checkpoint_size::of_name(name, value)
            }
            Change::Map { .. } => checkpoint_size::EXTENT,
            _ => 0,
        }
    }

    /// The bytes that would go out of use in each pack, were a range of a file made a hole.
    pub fn freed_by_punching(&self, id: InodeId, range: &Range<u64>) -> BTreeMap<PackId, u64> {
        let extents = self.file(id).into_iter().flat_map(|extents| extents.from(range.start));
        let own = extents
            .take_while(|(offset, _)| *offset < range.end)
            .filter(|(_, it)| !self.is_in_a_snapshot(it.since()))
            .filter_map(|(offset, it)| it.extent().clip(offset, range));
        let mut freed = BTreeMap::new();
        for (_, part) in own.flat_map(|part| self.forwards.resolve(part)) {
            *freed.entry(part.at.pack).or_default() += self.usage.bytes_with_one_user(part);
        }
        freed
    }
}
