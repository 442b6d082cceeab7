//! Reads the tree as it is or as a snapshot has it, and gives the snapshots their place in it.
//!
//! An inode of a snapshot has the number of the live one, with the snapshot's slot in its high bits.

use std::ops::Range;

use itertools::{Either, Itertools};

use super::names::{DOT_DOT_POSITION, Entry};
use super::timeline::{END_OF_SLOTS, Snapshot, Version};
use super::{Extent, Inode, InodeId, Tree, check_name};
use crate::error::{Error, Result};

/// The name in the top directory that leads to the snapshots, unless a user has taken it.
pub(crate) const CONTROL_DIRECTORY_NAME: &str = ".epsfs";
pub(crate) const SNAPSHOT_DIRECTORY_NAME: &str = "snapshot";

const SLOT_SHIFT: u32 = 48;

/// Each further one doubles what has been covered. The tests' short files get several too.
const FIRST_WINDOW_BYTES: u64 = if cfg!(test) { 16 } else { 1 << 20 };

impl InodeId {
    /// Live inodes are numbered below this.
    pub(crate) const END: Self = Self(1 << SLOT_SHIFT);
    pub(crate) const CONTROL_DIRECTORY: Self = Self(1).in_slot(END_OF_SLOTS);
    /// The directory that lists the snapshots.
    pub(crate) const SNAPSHOT_DIRECTORY: Self = Self(2).in_slot(END_OF_SLOTS);

    pub(super) const fn in_slot(self, slot: u16) -> Self {
        Self(self.0 | (slot as u64) << SLOT_SHIFT)
    }

    fn slot(self) -> u16 {
        Some((self.0 >> SLOT_SHIFT) as u16).filter(|slot| *slot <= END_OF_SLOTS).unwrap_or(0)
    }

    pub(crate) fn is_live(self) -> bool {
        self.slot() == 0
    }

    /// Its number in the live tree.
    pub(crate) fn without_slot(self) -> Self {
        if self.is_live() { self } else { Self(self.0 % Self::END.0) }
    }
}

impl Snapshot {
    pub fn root(&self) -> InodeId {
        InodeId::ROOT.in_slot(self.slot)
    }
}

/// One version of a tree. It takes and gives plain numbers.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    tree: &'a Tree,
    at: Version,
}

impl<'a> View<'a> {
    pub fn inode(self, id: InodeId) -> Option<&'a Inode> {
        let is_old = |inode: &&Inode| inode.since <= self.at;
        self.tree.inodes.get(id).filter(is_old).or_else(|| {
            let ((other, _), inode) = self.tree.past.inodes().from((id, self.at + 1)).next()?;
            Some(inode).filter(|inode| other == id && is_old(inode))
        })
    }

    pub fn child(self, parent: InodeId, name: &[u8]) -> Option<InodeId> {
        let is_old = |entry: &&Entry| entry.since <= self.at;
        let live = self.tree.names.find(parent, name).map(|(_, entry)| entry).find(is_old);
        let past = || {
            let lasted = self.tree.past.names().find(parent, name).filter(|it| it.0.2 > self.at);
            lasted.map(|(_, entry)| entry).find(is_old)
        };
        live.or_else(|| self.is_past().then(past)?).map(|entry| entry.id)
    }

    fn is_past(self) -> bool {
        self.at < self.tree.timeline.now()
    }

    /// The names after a position, each with its own.
    pub fn entries(
        self,
        id: InodeId,
        position: u64,
    ) -> impl Iterator<Item = (u64, &'a [u8], InodeId)> {
        let live = self.tree.names.after(id, position).map(|(place, entry)| (place.1, entry));
        let past = self.is_past().then(|| self.tree.past.names().after(id, position));
        let past = past.into_iter().flatten().filter(move |(place, _)| place.2 > self.at);
        let all = live.merge_by(past.map(|(place, entry)| (place.1, entry)), |a, b| a.0 <= b.0);
        let old = all.filter(move |(_, entry)| entry.since <= self.at);
        old.map(|(position, entry)| (position, &*entry.name, entry.id))
    }

    /// The mapped parts of `range` in order, each with its file offset, and where they lie now.
    pub fn extents(self, id: InodeId, range: Range<u64>) -> impl Iterator<Item = (u64, Extent)> {
        // Finding the first that a version has may take a look at all that other versions have in
        // the range. So a caller that wants few must not pay for a long one.
        let has_others = self.is_past() && self.tree.past.ends_after(id, self.at).next().is_some();
        let Range { start, end } = range;
        let first =
            start..if has_others { end.min(start.saturating_add(FIRST_WINDOW_BYTES)) } else { end };
        let next = move |last: &Range<u64>| {
            (last.end < end).then(|| last.end..end.min(last.end.saturating_add(last.end - start)))
        };
        std::iter::successors(Some(first), next).flat_map(move |window| self.extents_in(id, window))
    }

    fn extents_in(self, id: InodeId, range: Range<u64>) -> impl Iterator<Item = (u64, Extent)> {
        let Self { tree, at } = self;
        let is_old = move |(part, since)| (since <= at).then_some(part);
        let Range { start, end } = range;
        let live = tree
            .inodes
            .get(id)
            .into_iter()
            .flat_map(Inode::file)
            .flat_map(move |extents| extents.from(start));
        let live =
            live.take_while(move |(offset, _)| *offset < end).filter_map(move |(offset, it)| {
                is_old((it.extent().clip(offset, &(start..end))?, it.since()))
            });
        let past = tree.past.ends_after(id, at);
        let past = past.map(|until| tree.past.ended((id, until), start..end).filter_map(is_old));
        let past = past.kmerge_by(|a, b| a.0 < b.0);
        // Only metadata that makes no sense has any that overlap.
        let mut reached = start;
        let apart = move |(offset, extent): &(u64, Extent)| {
            (*offset >= reached).then(|| reached = offset + u64::from(extent.len)).is_some()
        };
        live.merge_by(past, |a, b| a.0 <= b.0)
            .filter(apart)
            .flat_map(|part| tree.forwards.resolve(part))
    }
}

impl Tree {
    pub(super) fn at(&self, at: Version) -> View<'_> {
        View { tree: self, at }
    }

    pub(super) fn present(&self) -> View<'_> {
        self.at(self.timeline.now())
    }

    fn view_of(&self, id: InodeId) -> Result<View<'_>> {
        match id.slot() {
            0 => Ok(self.present()),
            slot => Ok(self.at(self.timeline.in_slot(slot).ok_or(Error::Stale)?.version)),
        }
    }

    /// Any inode, to be read.
    pub fn seen(&self, id: InodeId) -> Result<&Inode> {
        match id {
            InodeId::CONTROL_DIRECTORY => Ok(&self.portal),
            InodeId::SNAPSHOT_DIRECTORY => Ok(&self.gallery),
            _ if id.is_live() => self.inode(id),
            _ => self.view_of(id)?.inode(id.without_slot()).ok_or(Error::NotFound),
        }
    }

    /// Tells an inode from others that have had its number.
    pub fn generation(&self, id: InodeId, inode: &Inode) -> u32 {
        let snapshot =
            Some(id.slot()).filter(|it| *it > 0).and_then(|it| self.timeline.in_slot(it));
        inode.generation ^ snapshot.map_or(0, |it| it.time.seconds() as u32 ^ it.time.nanoseconds())
    }

    /// What `name` stands for in any directory, if anything.
    pub fn find(&self, parent: InodeId, name: &[u8]) -> Result<Option<InodeId>> {
        self.seen(parent)?.directory()?;
        check_name(name)?;
        Ok(match parent {
            InodeId::CONTROL_DIRECTORY => {
                (name == SNAPSHOT_DIRECTORY_NAME.as_bytes()).then_some(InodeId::SNAPSHOT_DIRECTORY)
            }
            InodeId::SNAPSHOT_DIRECTORY => self.timeline.named(name).map(Snapshot::root),
            _ => {
                let child = self.view_of(parent)?.child(parent.without_slot(), name);
                let is_portal =
                    parent == InodeId::ROOT && name == CONTROL_DIRECTORY_NAME.as_bytes();
                child
                    .map(|id| id.in_slot(parent.slot()))
                    .or(is_portal.then_some(InodeId::CONTROL_DIRECTORY))
            }
        })
    }

    pub fn parent(&self, id: InodeId) -> Result<InodeId> {
        let parent = self.seen(id)?.directory()?.parent;
        Ok(match id {
            InodeId::CONTROL_DIRECTORY | InodeId::ROOT => InodeId::ROOT,
            InodeId::SNAPSHOT_DIRECTORY => InodeId::CONTROL_DIRECTORY,
            _ if id.without_slot() == InodeId::ROOT => InodeId::SNAPSHOT_DIRECTORY,
            _ => parent.in_slot(id.slot()),
        })
    }

    /// No name in a directory has a later position.
    pub fn last_position(&self, id: InodeId) -> u64 {
        if id.slot() == END_OF_SLOTS { u64::MAX } else { self.last_position }
    }

    /// Any directory's entries after a position, oldest first, each with its own.
    pub fn entries(
        &self,
        id: InodeId,
        position: u64,
    ) -> Result<impl Iterator<Item = (u64, &[u8], InodeId)>> {
        self.seen(id)?.directory()?;
        if id.slot() != END_OF_SLOTS {
            let entries = self.view_of(id)?.entries(id.without_slot(), position);
            return Ok(Either::Left(entries.map(move |it| (it.0, it.1, it.2.in_slot(id.slot())))));
        }
        let snapshots =
            self.timeline.snapshots().iter().filter(move |_| id == InodeId::SNAPSHOT_DIRECTORY);
        let entries = snapshots.map(|it| (u64::from(it.version), it.name.as_bytes(), it.root()));
        let gallery = (id == InodeId::CONTROL_DIRECTORY).then_some((
            0,
            SNAPSHOT_DIRECTORY_NAME.as_bytes(),
            InodeId::SNAPSHOT_DIRECTORY,
        ));
        let entries = entries
            .chain(gallery)
            .map(|(index, name, id)| (DOT_DOT_POSITION + 1 + index, name, id));
        Ok(Either::Right(entries.filter(move |(own, ..)| *own > position)))
    }

    /// What `extents` gives for most reads, at much less cost: all of `range` of a live file, if that lies in one place.
    pub fn sole_extent(&self, id: InodeId, range: &Range<u64>) -> Option<Extent> {
        let (offset, found) = self.file(id).ok()?.floor(range.start)?;
        let extent = self.forwards.front(found.extent().clip(offset, range)?.1);
        (u64::from(extent.len) == range.end - range.start).then_some(extent)
    }

    /// The mapped parts of `range` of any file in order, each with its offset.
    pub fn extents(
        &self,
        id: InodeId,
        range: Range<u64>,
    ) -> Result<impl Iterator<Item = (u64, Extent)>> {
        self.seen(id)?.file()?;
        Ok(self.view_of(id)?.extents(id.without_slot(), range))
    }
}
