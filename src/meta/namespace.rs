//! The file system as users see it: the live files, and each snapshot under `/.epsfs/snapshot`.
//!
//! Inode numbers here carry [slots](super::record::inode_id), which select the version to read. The
//! *control directory* `/.epsfs` can be looked up, but the root directory does not list it.

use std::collections::BTreeSet;
use std::ops::Range;

use itertools::Either;

use super::record::extent::Extent;
use super::record::inode::Inode;
use super::record::inode_id::{END_OF_SLOTS, InodeId};
use super::record::name::{DOT_DOT_POSITION, check_name};
use super::record::snapshot::Snapshot;
use super::tree::{Tree, VersionView};
use crate::error::{Error, Result};

/// The name in the root directory that leads to the snapshots, unless a user's file has it.
pub(crate) const CONTROL_DIRECTORY_NAME: &str = ".epsfs";

/// The only name in the control directory.
pub(crate) const SNAPSHOT_DIRECTORY_NAME: &str = "snapshot";

/// Reads the live file system and the snapshots by their users' inode numbers.
#[derive(Clone, Copy)]
pub(super) struct Namespace<'a> {
    tree: &'a Tree,
}

impl<'a> Namespace<'a> {
    pub fn of(tree: &'a Tree) -> Self {
        Self { tree }
    }

    /// The version to which an inode number belongs. Fails if its snapshot has been deleted.
    fn view(self, id: InodeId) -> Result<VersionView<'a>> {
        match id.slot() {
            0 => Ok(self.tree.current()),
            slot => {
                Ok(self.tree.at(self.tree.snapshots().in_slot(slot).ok_or(Error::Stale)?.version))
            }
        }
    }

    pub fn inode(self, id: InodeId) -> Result<&'a Inode> {
        match id {
            InodeId::CONTROL_DIRECTORY => Ok(self.tree.snapshots().control_directory()),
            InodeId::SNAPSHOT_DIRECTORY => Ok(self.tree.snapshots().snapshot_directory()),
            _ if id.is_live() => self.tree.inodes().require(id),
            _ => self.view(id)?.inode(id.without_slot()).ok_or(Error::NotFound),
        }
    }

    /// Tells an inode from others that have had its number, such as those of an earlier snapshot in
    /// the same slot.
    pub fn generation(self, id: InodeId, inode: &Inode) -> u32 {
        let slot = Some(id.slot()).filter(|slot| *slot > 0);
        let snapshot = slot.and_then(|slot| self.tree.snapshots().in_slot(slot));
        inode.generation ^ snapshot.map_or(0, |it| it.time.seconds() as u32 ^ it.time.nanoseconds())
    }

    /// The inode that `name` refers to in a directory, if any.
    pub fn lookup(self, parent: InodeId, name: &[u8]) -> Result<Option<InodeId>> {
        self.inode(parent)?.directory()?;
        check_name(name)?;
        Ok(match parent {
            InodeId::CONTROL_DIRECTORY => {
                (name == SNAPSHOT_DIRECTORY_NAME.as_bytes()).then_some(InodeId::SNAPSHOT_DIRECTORY)
            }
            InodeId::SNAPSHOT_DIRECTORY => self.tree.snapshots().named(name).map(Snapshot::root),
            _ => {
                let child = self.view(parent)?.child(parent.without_slot(), name);
                let is_control =
                    parent == InodeId::ROOT && name == CONTROL_DIRECTORY_NAME.as_bytes();
                let control = is_control.then_some(InodeId::CONTROL_DIRECTORY);
                child.map(|id| id.in_slot(parent.slot())).or(control)
            }
        })
    }

    /// What ".." refers to in a directory.
    pub fn parent(self, id: InodeId) -> Result<InodeId> {
        let parent = self.inode(id)?.directory()?.parent;
        Ok(match id {
            InodeId::CONTROL_DIRECTORY | InodeId::ROOT => InodeId::ROOT,
            InodeId::SNAPSHOT_DIRECTORY => InodeId::CONTROL_DIRECTORY,
            _ if id.without_slot() == InodeId::ROOT => InodeId::SNAPSHOT_DIRECTORY,
            _ => parent.in_slot(id.slot()),
        })
    }

    /// An upper bound on the positions of the names that a directory has now.
    pub fn last_position(self, id: InodeId) -> u64 {
        if id.slot() == END_OF_SLOTS { u64::MAX } else { self.tree.names().last_position() }
    }

    /// A directory's names after a position, oldest first, each with its own position and its
    /// inode.
    pub fn entries(
        self,
        id: InodeId,
        position: u64,
    ) -> Result<impl Iterator<Item = (u64, &'a [u8], InodeId)>> {
        self.inode(id)?.directory()?;
        if id.slot() != END_OF_SLOTS {
            let entries = self.view(id)?.entries(id.without_slot(), position);
            return Ok(Either::Left(entries.map(move |it| (it.0, it.1, it.2.in_slot(id.slot())))));
        }
        let is_control = id == InodeId::CONTROL_DIRECTORY;
        let snapshots = if is_control { &[] } else { self.tree.snapshots().all() };
        let roots =
            snapshots.iter().map(|it| (u64::from(it.version), it.name.as_bytes(), it.root()));
        let only_entry = (0, SNAPSHOT_DIRECTORY_NAME.as_bytes(), InodeId::SNAPSHOT_DIRECTORY);
        let entries = roots.chain(is_control.then_some(only_entry));
        let entries = entries.map(|(index, name, id)| (DOT_DOT_POSITION + 1 + index, name, id));
        Ok(Either::Right(entries.filter(move |(own, ..)| *own > position)))
    }

    /// The mapped parts of a range of a file, in order, each with its file offset.
    pub fn extents(
        self,
        id: InodeId,
        range: Range<u64>,
    ) -> Result<impl Iterator<Item = (u64, Extent)>> {
        self.inode(id)?.file()?;
        Ok(self.view(id)?.extents(id.without_slot(), range))
    }

    /// Whether the live directory `id` is `ancestor` or lies beneath it.
    pub fn is_within(self, id: InodeId, ancestor: InodeId) -> bool {
        let inodes = self.tree.inodes();
        let parent = |id: &InodeId| {
            Some(inodes.visible(*id)?.directory().ok()?.parent).filter(|up| up != id)
        };
        // The limit ends the walk even if damaged metadata has a cycle.
        std::iter::successors(Some(id), parent)
            .take(inodes.count() as usize)
            .any(|id| id == ancestor)
    }

    /// An inode, and all inodes that can be reached from it.
    pub fn descendants(self, top: InodeId) -> BTreeSet<InodeId> {
        let (mut seen, mut waiting) = (BTreeSet::from([top]), vec![top]);
        while let Some(id) = waiting.pop() {
            let children = self.entries(id, 0).into_iter().flatten().map(|(.., child)| child);
            waiting.extend(children.filter(|child| seen.insert(*child)));
        }
        seen
    }
}
