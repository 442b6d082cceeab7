//! The file system as users see it: the live files, and each snapshot under `/.epsfs/snapshot`.
//!
//! Inode numbers here carry [slots](super::record::inode_id), which select the version to read. The
//! *control directory* `/.epsfs` can be looked up, but the root directory does not list it.

use std::ops::Range;

use itertools::{Either, Itertools};

use super::record::extent::Extent;
use super::record::inode::{FileKind, Inode, Xattrs};
use super::record::inode_id::{END_OF_SLOTS, InodeId};
use super::record::name::{DOT_DOT_POSITION, FileName, check_name};
use super::record::snapshot::Snapshot;
use super::tree::{Tree, VersionView};
use crate::error::{Error, Result};

/// The name in the root directory that leads to the snapshots, unless a user's file has it.
pub(crate) const CONTROL_DIRECTORY_NAME: &str = ".epsfs";

/// The only name in the control directory.
pub(crate) const SNAPSHOT_DIRECTORY_NAME: &str = "snapshot";

/// A name in a listing.
pub(crate) struct ListedName {
    /// The cookie with which a listing goes on after this name.
    pub position: u64,
    pub name: FileName,
    pub id: InodeId,
    pub kind: FileKind,
}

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
            0 => Ok(self.tree.restoring_from().map_or(self.tree.current(), |it| self.tree.at(it))),
            slot => {
                Ok(self.tree.at(self.tree.snapshots().in_slot(slot).ok_or(Error::Stale)?.version))
            }
        }
    }

    pub fn inode(self, id: InodeId) -> Result<Inode> {
        match id {
            InodeId::CONTROL_DIRECTORY => Ok(self.tree.snapshots().control_directory()),
            InodeId::SNAPSHOT_DIRECTORY => Ok(self.tree.snapshots().snapshot_directory()),
            _ if id.is_live() && self.tree.restoring_from().is_none() => {
                self.tree.inodes().require(id)
            }
            _ => self.view(id)?.inode(id.without_slot())?.ok_or(Error::NotFound),
        }
    }

    /// Tells an inode from others that have had its number, such as those of an earlier snapshot in
    /// the same slot.
    pub fn generation(self, id: InodeId, inode: &Inode) -> u32 {
        let slot = Some(id.slot()).filter(|slot| *slot > 0);
        let snapshot = slot.and_then(|slot| self.tree.snapshots().in_slot(slot));
        inode.generation ^ snapshot.map_or(0, |it| it.time.seconds() as u32 ^ it.time.nanoseconds())
    }

    pub fn xattr(self, id: InodeId, name: &[u8]) -> Result<Option<Box<[u8]>>> {
        if self.inode(id)?.has_xattrs() {
            self.view(id)?.xattr(id.without_slot(), name)
        } else {
            Ok(None)
        }
    }

    pub fn xattrs(self, id: InodeId) -> Result<Xattrs> {
        if self.inode(id)?.has_xattrs() {
            self.view(id)?.xattrs(id.without_slot())
        } else {
            Ok(Xattrs::new())
        }
    }

    /// The inode that `name` refers to in a directory, if any.
    pub fn lookup(self, parent: InodeId, name: &[u8]) -> Result<Option<InodeId>> {
        let child = match check_name(name) {
            Ok(()) if parent.slot() == END_OF_SLOTS => Ok(None),
            Ok(()) => self.view(parent)?.child(parent.without_slot(), name),
            Err(error) => Err(error),
        };
        // Only a directory has names, so its inode is not needed, which may lie in another block.
        if let Ok(Some(id)) = child {
            return Ok(Some(id.in_slot(parent.slot())));
        }
        self.inode(parent)?.directory()?;
        child?;
        Ok(match parent {
            InodeId::CONTROL_DIRECTORY => {
                (name == SNAPSHOT_DIRECTORY_NAME.as_bytes()).then_some(InodeId::SNAPSHOT_DIRECTORY)
            }
            InodeId::SNAPSHOT_DIRECTORY => self.tree.snapshots().named(name).map(Snapshot::root),
            InodeId::ROOT => {
                (name == CONTROL_DIRECTORY_NAME.as_bytes()).then_some(InodeId::CONTROL_DIRECTORY)
            }
            _ => None,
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

    /// A directory's names after a position, oldest first.
    pub fn entries(
        self,
        id: InodeId,
        position: u64,
    ) -> Result<impl Iterator<Item = Result<ListedName>>> {
        self.inode(id)?.directory()?;
        if id.slot() != END_OF_SLOTS {
            let entries = self.view(id)?.entries(id.without_slot(), position);
            return Ok(Either::Left(entries.map_ok(move |(position, it)| ListedName {
                position,
                name: it.name,
                id: it.id.in_slot(id.slot()),
                kind: it.kind,
            })));
        }
        let is_control = id == InodeId::CONTROL_DIRECTORY;
        let snapshots = if is_control { &[] } else { self.tree.snapshots().all() };
        let roots =
            snapshots.iter().map(|it| (u64::from(it.version), it.name.as_bytes(), it.root()));
        let only_entry = (0, SNAPSHOT_DIRECTORY_NAME.as_bytes(), InodeId::SNAPSHOT_DIRECTORY);
        let entries = roots.chain(is_control.then_some(only_entry));
        let entries = entries.map(|(index, name, id)| (DOT_DOT_POSITION + 1 + index, name, id));
        let later = entries.filter(move |(own, ..)| *own > position);
        Ok(Either::Right(later.map(|(position, name, id)| {
            Ok(ListedName { position, name: name.into(), id, kind: FileKind::Directory })
        })))
    }

    /// The mapped parts of a range of a file, in order, each with its file offset.
    pub fn extents(
        self,
        id: InodeId,
        range: Range<u64>,
    ) -> Result<impl Iterator<Item = Result<(u64, Extent)>>> {
        self.inode(id)?.file()?;
        Ok(self.view(id)?.extents(id.without_slot(), range))
    }

    /// Whether the live directory `id` is `ancestor` or lies beneath it.
    pub fn is_within(self, mut id: InodeId, ancestor: InodeId) -> Result<bool> {
        let inodes = self.tree.inodes();
        if !inodes.is_directory(ancestor)? {
            return Ok(false);
        }
        // Damaged metadata may have a cycle. The walk then comes back to `marked`, which moves on
        // at each power of two.
        let (mut marked, mut steps) = (id, 0u64);
        while id != ancestor {
            let directory = inodes.visible(id)?.and_then(|inode| inode.directory().ok());
            match directory.map(|it| it.parent).filter(|up| ![id, marked].contains(up)) {
                Some(parent) => (id, steps) = (parent, steps + 1),
                None => return Ok(false),
            }
            marked = if steps.is_power_of_two() { id } else { marked };
        }
        Ok(true)
    }
}
