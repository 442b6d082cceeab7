//! Applies a change to the tree. Changes come from disk too, so each is checked first.

use std::ops::Range;

use super::checks::{EXTENT_CHANGED, INODE_CHANGED, NAME_CHANGED, SNAPSHOT_CHANGED};
use super::extents::Dated;
use super::names::Entry;
use super::timeline::{FOREVER, Version};
use super::usage::Era;
use super::{Body, Change, Extent, Inode, InodeContent, InodeId, Stat};
use super::{MAX_FILE_BYTES, Tree, check_name, checkpoint_size, footprint, require};
use crate::format::pack::PackAddress;

impl Tree {
    /// None if the change makes no sense here. The tree is then as it was.
    pub fn apply(&mut self, change: Change) -> Option<()> {
        self.changes += 1;
        let now = self.timeline.now();
        match change {
            Change::Create { id, stat, content } => self.create(id, stat, content),
            Change::Delete { id } if self.inodes.get(id).is_none() => require(id < self.next_id),
            Change::Delete { id } => self.delete(id),
            Change::Link { parent, name, id } => self.link((parent, name), id, now, true),
            Change::Unlink { parent, name } => self.unlink(parent, name, true).map(drop),
            Change::SetStat { id, stat } => {
                require(Some(self.sound_inode(id)?.kind()) == stat.kind())?;
                let old = self.update(id, true, |it| std::mem::replace(&mut it.stat, stat))?;
                if stat.size < old.size {
                    self.remap(id, stat.size..u64::MAX, None, true)?;
                }
                Some(())
            }
            Change::Touch { id, time, modified } => {
                self.update(id, true, |Inode { stat, .. }| {
                    stat.changed = time;
                    stat.modified = if modified { time } else { stat.modified };
                })
            }
            Change::Map { id, offset, extent } => {
                let range = self.admit(offset, extent)?;
                self.remap(id, range, Some(Dated::new(extent, now)), true)
            }
            Change::Punch { id, offset, len } => {
                self.remap(id, offset..offset.checked_add(len)?, None, true)
            }
            Change::SetXattr { id, name, value } => self.set_xattr(id, name, value),
            Change::NextId { id } => {
                require(id <= InodeId::END)?;
                self.next_id = self.next_id.max(id);
                Some(())
            }
            Change::Born { id, time, generation } => {
                self.update(id, true, |it| (it.born, it.generation) = (Some(time), generation))
            }
            Change::Reserve { id, offset, len } => {
                let end = offset.checked_add(len).filter(|end| *end <= MAX_FILE_BYTES)?;
                for hole in self.file(id).ok()?.holes(offset..end) {
                    self.reservations.add(id, hole);
                }
                Some(())
            }
            Change::SetFlags { id, flags } => self.update(id, true, |it| it.flags = flags),
            Change::Move { from, to } => self.forward(from, to),
            Change::Snapshot { slot, name, time, series } => {
                self.timeline.add(slot, name, time, series)?;
                self.copies.share_all(self.timeline.now());
                self.update_gallery();
                Some(())
            }
            Change::DeleteSnapshot { slot } => {
                self.timeline.remove(slot).map(|()| self.update_gallery())
            }
            Change::Keep(keep) => {
                self.timeline.set_keep(keep);
                Some(())
            }
            Change::Inode(record) => self.load_inode(record),
            Change::Extent { since, until, id, offset, extent } => {
                self.load_extent((since, until), id, (offset, extent))
            }
            Change::Name { since, until, parent, name, id } => {
                self.load_name((since, until), parent, (name, id))
            }
        }
    }

    /// Here and below, what `is_news` leaves the earlier versions as they were. What a checkpoint
    /// says belongs to them too.
    fn inode_mut(&mut self, id: InodeId, is_news: bool) -> Option<&mut Inode> {
        let inode = self.inodes.get_mut(id)?;
        if is_news {
            self.copies.unshare(inode);
            self.past.before_change(id, inode, &self.timeline);
            self.timeline.note_change(inode.since);
        }
        Some(inode)
    }

    /// For a change that was worked out from an inode's size or link count. Logged, it would make an
    /// error in those last, so the process ends first.
    fn sound_inode(&self, id: InodeId) -> Option<&Inode> {
        let inode = self.inodes.get(id)?;
        assert!(inode.is_sound(id, FOREVER), "{INODE_CHANGED} in memory; test the memory");
        Some(inode)
    }

    pub(super) fn update<T>(
        &mut self,
        id: InodeId,
        is_news: bool,
        change: impl FnOnce(&mut Inode) -> T,
    ) -> Option<T> {
        Some(self.inode_mut(id, is_news)?.update(change))
    }

    /// Adds a live inode, whose number is free, without extents.
    pub(super) fn insert_inode(&mut self, id: InodeId, inode: Inode) {
        self.weight_bytes += checkpoint_size::of_inode(&inode);
        self.footprint_bytes += footprint::of_inode(&inode);
        self.copies.add(&inode);
        self.inodes.insert(id, inode.numbered(id));
        self.next_id = self.next_id.max(InodeId(id.0 + 1));
        self.census.inodes += 1;
    }

    /// Takes a live inode out, and leaves its names and extents to the caller.
    pub(super) fn remove_inode(&mut self, id: InodeId) -> Option<Inode> {
        let inode = self.inodes.remove(id)?;
        self.weight_bytes -= checkpoint_size::of_inode(&inode);
        self.footprint_bytes -= footprint::of_inode(&inode);
        self.copies.remove(&inode);
        self.census.inodes -= 1;
        Some(inode)
    }

    fn create(&mut self, id: InodeId, stat: Stat, content: InodeContent) -> Option<()> {
        require((InodeId::ROOT..InodeId::END).contains(&id) && self.inodes.get(id).is_none())?;
        self.insert_inode(id, Inode::of(stat, content, self.timeline.now())?);
        Some(())
    }

    pub(super) fn delete(&mut self, id: InodeId) -> Option<()> {
        require(self.sound_inode(id)?.links == 0 && !self.has_entries(id))?;
        if self.inode_mut(id, true)?.file().is_ok() {
            self.remap(id, 0..u64::MAX, None, true)?;
        }
        self.remove_inode(id)?;
        self.doomed.remove(&id);
        Some(())
    }

    /// A name that is replaced keeps its position, so that a listing in progress shows it once.
    pub(super) fn link(
        &mut self,
        (parent, name): (InodeId, &[u8]),
        id: InodeId,
        since: Version,
        is_news: bool,
    ) -> Option<()> {
        require(check_name(name).is_ok() && self.directory(parent).is_ok())?;
        require(id != InodeId::ROOT && self.inodes.get(id)?.links < u32::MAX)?;
        let position = self.unlink(parent, name, is_news).unwrap_or(self.last_position + 1);
        self.last_position = self.last_position.max(position);
        self.weight_bytes += checkpoint_size::of_name(name, &[]);
        self.footprint_bytes += footprint::of_name(name);
        self.names.insert((parent, position, ()), Entry::new((parent, name), id, since..FOREVER));
        self.census.names += 1;
        self.count_name(parent, id, 1, is_news)
    }

    /// Says which position the name had.
    pub(super) fn unlink(&mut self, parent: InodeId, name: &[u8], is_news: bool) -> Option<u64> {
        let (place @ (_, position, ()), _) = self.names.find(parent, name).next()?;
        let (entry, now) = (self.names.remove(place)?, self.timeline.now());
        self.weight_bytes -= checkpoint_size::of_name(name, &[]);
        self.footprint_bytes -= footprint::of_name(name);
        self.census.names -= 1;
        self.usage.distrust_unless(entry.is_sound(parent, FOREVER), NAME_CHANGED);
        self.count_name(parent, entry.id, -1, is_news)?;
        if is_news && self.timeline.needs(entry.since..now) {
            let entry = Entry::new((parent, name), entry.id, entry.since..now);
            self.past.add_name((parent, position, now), entry);
        }
        Some(position)
    }

    fn count_name(&mut self, parent: InodeId, id: InodeId, step: i32, is_news: bool) -> Option<()> {
        let is_directory = self.update(id, is_news, |inode| {
            inode.links = inode.links.wrapping_add_signed(step);
            let Body::Directory(directory) = &mut inode.body else { return false };
            directory.parent = if step > 0 { parent } else { directory.parent };
            true
        })?;
        if is_directory && let Body::Directory(above) = &mut self.inode_mut(parent, is_news)?.body {
            above.subdirectories = above.subdirectories.wrapping_add_signed(step);
        }
        Some(())
    }

    /// The range of a file that an extent would cover, if it may.
    pub(super) fn admit(&mut self, offset: u64, extent: Extent) -> Option<Range<u64>> {
        let end = offset.checked_add(extent.len.into())?;
        require(extent.is_possible() && end <= MAX_FILE_BYTES)?;
        // Only a replay can meet this: a later mount may give a dead pack's number out again.
        if self.forwards.has_moved(extent) {
            self.settle_all();
        }
        Some(offset..end)
    }

    fn forward(&mut self, from: Extent, to: PackAddress) -> Option<()> {
        self.admit(0, from)?;
        self.admit(0, Extent { at: to, ..from })?;
        require(from.end() <= to)?;
        self.forwards.add(from, to, &self.usage);
        self.usage.transfer(from, to);
        self.vouch_for_emptied_packs();
        Some(())
    }

    /// Makes a range of a file a hole, and then maps `new` there, if there is one.
    pub(super) fn remap(
        &mut self,
        id: InodeId,
        range: Range<u64>,
        new: Option<Dated>,
        is_news: bool,
    ) -> Option<()> {
        self.inode_mut(id, is_news)?;
        let (inode, now) = (self.inodes.get_mut(id)?, self.timeline.now());
        let Body::File(extents) = &mut inode.body else { return None };
        self.weight_bytes -= extents.count() * checkpoint_size::EXTENT;
        self.footprint_bytes -= footprint::of_extents(extents);
        self.reservations.remove(id, range.clone());
        new.iter().for_each(|new| self.usage.add(Era::Live, new.extent(), 1));
        let is_sound = extents.punch(range.clone(), |freed @ (start, whole), since| {
            self.census.unmap(id, start..start + u64::from(whole.len));
            for (offset, part) in self.forwards.resolve(freed) {
                if is_news && self.timeline.needs(since..now) {
                    self.past.add_extent(
                        (id, now, offset),
                        Dated::new(part, since),
                        &self.timeline,
                    );
                    self.usage.add(Era::Past, part, 1);
                }
                self.usage.add(Era::Live, part, -1);
            }
        });
        if let Some(new) = new {
            if !extents.fill(range.start, new, &self.timeline) {
                self.fragments.note(id, range.start, new.extent(), extents.count());
            }
            self.census.map(id, range.clone());
        }
        self.weight_bytes += extents.count() * checkpoint_size::EXTENT;
        self.footprint_bytes += footprint::of_extents(extents);
        if new.is_some() && inode.stat.size < range.end {
            inode.update(|inode| inode.stat.size = range.end);
        }
        self.usage.distrust_unless(is_sound, EXTENT_CHANGED);
        self.vouch_for_emptied_packs();
        Some(())
    }

    /// The snapshots' versions have decided which extents were dropped, so they are checked before a
    /// pack may count as unused.
    pub(super) fn vouch_for_emptied_packs(&mut self) {
        if self.usage.take_emptied() {
            self.usage.distrust_unless(self.timeline.is_sound(), SNAPSHOT_CHANGED);
        }
    }

    fn set_xattr(&mut self, id: InodeId, name: &[u8], value: Option<&[u8]>) -> Option<()> {
        let inode = self.inode_mut(id, true)?;
        let (had_any, old) = (inode.xattrs.is_some(), inode.set_xattr(name, value));
        let more_bytes = footprint::of_xattr_change(had_any, name, [old.as_deref(), value]);
        self.footprint_bytes = self.footprint_bytes.saturating_add_signed(more_bytes);
        self.copies.resize(more_bytes);
        self.weight_bytes += value.map_or(0, |value| checkpoint_size::of_name(name, value));
        self.weight_bytes -= old.map_or(0, |value| checkpoint_size::of_name(name, &value));
        Some(())
    }
}
