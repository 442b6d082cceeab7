//! The model: a file system in memory that is so plain that it is evidently right. Its errors are
//! errnos.

use std::collections::BTreeMap;
use std::sync::Arc;

use libc::{EEXIST, EINVAL, EISDIR, ENOENT, ENOTDIR, ENOTEMPTY, EPERM};

use crate::volume::RenameMode;

/// The result that a call must have.
pub(super) type Answer = Result<(), i32>;

/// One file, directory, link or pipe of the model.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Inode {
    pub mode: u32,
    pub uid: u32,
    /// A file's bytes, or a link's target.
    pub bytes: Arc<Vec<u8>>,
    pub children: BTreeMap<String, u64>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Inode {
    pub fn is(&self, kind: u32) -> bool {
        self.mode & libc::S_IFMT == kind
    }
}

/// One directory of the volume, with all that lies beneath it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Model {
    /// The inode number of that directory.
    pub top: u64,
    pub inodes: BTreeMap<u64, Inode>,
}

impl Model {
    pub fn inode(&mut self, id: u64) -> &mut Inode {
        self.inodes.get_mut(&id).unwrap()
    }

    pub fn file(&mut self, id: u64) -> Result<&mut Vec<u8>, i32> {
        match self.inode(id) {
            inode if inode.is(libc::S_IFREG) => Ok(Arc::make_mut(&mut inode.bytes)),
            inode if inode.is(libc::S_IFDIR) => Err(EISDIR),
            _ => Err(EINVAL),
        }
    }

    /// The number of directory entries that name an inode.
    pub fn names_of(&self, id: u64) -> usize {
        self.inodes
            .values()
            .flat_map(|inode| inode.children.values())
            .filter(|&&child| child == id)
            .count()
    }

    fn is_dir(&self, id: u64) -> bool {
        self.inodes[&id].is(libc::S_IFDIR)
    }

    fn child(&self, parent: u64, name: &str) -> Result<Option<u64>, i32> {
        if self.is_dir(parent) {
            Ok(self.inodes[&parent].children.get(name).copied())
        } else {
            Err(ENOTDIR)
        }
    }

    /// Looks up a name that is about to be added. A removed directory takes no new names.
    fn target(&self, parent: u64, name: &str) -> Result<Option<u64>, i32> {
        let child = self.child(parent, name)?;
        if parent == self.top || self.names_of(parent) > 0 { Ok(child) } else { Err(ENOENT) }
    }

    fn holds_within(&self, top: u64, id: u64) -> bool {
        top == id || self.inodes[&top].children.values().any(|&child| self.holds_within(child, id))
    }

    fn check_removable(&self, id: u64, as_directory: bool) -> Answer {
        match (self.is_dir(id), as_directory) {
            (true, false) => Err(EISDIR),
            (false, true) => Err(ENOTDIR),
            _ if !self.inodes[&id].children.is_empty() => Err(ENOTEMPTY),
            _ => Ok(()),
        }
    }

    pub fn make(&mut self, parent: u64, name: &str, id: u64, inode: Inode) -> Answer {
        self.target(parent, name)?.map_or(Ok(()), |_| Err(EEXIST))?;
        assert!(self.inodes.insert(id, inode).is_none(), "inode {id} was given out twice");
        self.inode(parent).children.insert(name.into(), id);
        Ok(())
    }

    pub fn link(&mut self, id: u64, parent: u64, name: &str) -> Answer {
        self.target(parent, name)?.map_or(Ok(()), |_| Err(EEXIST))?;
        if self.is_dir(id) {
            return Err(EPERM);
        }
        self.inode(parent).children.insert(name.into(), id);
        Ok(())
    }

    pub fn remove(&mut self, parent: u64, name: &str, as_directory: bool) -> Answer {
        self.check_removable(self.child(parent, name)?.ok_or(ENOENT)?, as_directory)?;
        self.inode(parent).children.remove(name);
        Ok(())
    }

    pub fn rename(&mut self, from: (u64, &str), to: (u64, &str), mode: RenameMode) -> Answer {
        let id = self.child(from.0, from.1)?.ok_or(ENOENT)?;
        let other = self.target(to.0, to.1)?;
        match (mode, other) {
            (RenameMode::NoReplace, Some(_)) => return Err(EEXIST),
            (RenameMode::Exchange, None) => return Err(ENOENT),
            _ if other == Some(id) => return Ok(()),
            _ if self.holds_within(id, to.0) => return Err(EINVAL),
            (RenameMode::Exchange, Some(other)) if self.holds_within(other, from.0) => {
                return Err(EINVAL);
            }
            (RenameMode::Replace, Some(other)) => self.check_removable(other, self.is_dir(id))?,
            _ => {}
        }
        self.inode(from.0).children.remove(from.1);
        self.inode(to.0).children.insert(to.1.into(), id);
        let swapped_in = other.filter(|_| mode == RenameMode::Exchange);
        self.inode(from.0).children.extend(swapped_in.map(|other| (from.1.into(), other)));
        Ok(())
    }

    /// Drops the inodes that have no name and are not in `pinned`.
    pub fn sweep(&mut self, pinned: &[u64]) {
        let is_used = |id: &u64| *id == self.top || pinned.contains(id) || self.names_of(*id) > 0;
        let unused: Vec<_> = self.inodes.keys().copied().filter(|id| !is_used(id)).collect();
        unused.iter().for_each(|id| drop(self.inodes.remove(id)));
    }
}
