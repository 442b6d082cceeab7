//! Making, finding, moving and removing names.

use std::ffi::{OsStr, OsString};
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::Relaxed;

use super::admission::{Demand, Purpose};
use super::edit::Edit;
use super::{Attributes, Volume};
use crate::error::{Error, Result};
use crate::meta::acl;
use crate::meta::acl::Acl;
use crate::meta::{
    Body, Change, DOT_DOT_POSITION, FileKind, InodeContent, InodeFlags, InodeId, Stat, Tree,
};

/// As on ext4.
const MAX_LINKS: u32 = 65_000;
const MAX_TARGET_BYTES: usize = 4095;

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The name, which need not be UTF-8.
    pub name: OsString,
    /// What it stands for.
    pub attributes: Attributes,
}

/// An inode to be made.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NewInode<'a> {
    /// With the kind, as in `st_mode`.
    pub mode: u32,
    /// It counts unless the directory has a default access control list.
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub target: &'a [u8],
    pub device: u32,
}

pub(super) fn own_ids() -> (u32, u32) {
    (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw())
}

impl NewInode<'_> {
    /// Owned by this process.
    pub fn with_mode(mode: u32) -> Self {
        let (uid, gid) = own_ids();
        Self { mode, umask: 0, uid, gid, target: &[], device: 0 }
    }
}

/// What a rename does about the new name, if it is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

/// What `name` stands for in a directory that may still be added to.
fn occupant(tree: &Tree, parent: InodeId, name: &[u8]) -> Result<Option<InodeId>> {
    let child = tree.child(parent, name)?;
    match tree.inode(parent)? {
        parent if parent.links == 0 => Err(Error::NotFound),
        parent if parent.flags.has_any(InodeFlags::IMMUTABLE) => Err(Error::NotPermitted),
        _ => Ok(child),
    }
}

/// An inode of a snapshot lasts as long as that does, whoever holds it.
fn hold(tree: &Tree, id: InodeId) {
    tree.inode(id).iter().for_each(|inode| _ = inode.holds.fetch_add(1, Relaxed));
}

fn check_free(tree: &Tree, parent: InodeId, name: &[u8]) -> Result<()> {
    occupant(tree, parent, name)?.map_or(Ok(()), |_| Err(Error::Exists))
}

/// Checks that no flag keeps `id` in `parent`.
fn check_detachable(tree: &Tree, parent: InodeId, id: InodeId) -> Result<()> {
    tree.check_changeable(parent).and(tree.check_changeable(id))
}

/// Checks that `id` may lose its name to, or be removed as, a directory or a non-directory.
fn check_removable(tree: &Tree, id: InodeId, as_directory: bool) -> Result<()> {
    match (tree.directory(id), as_directory) {
        (Ok(_), false) => Err(Error::IsDirectory),
        (Ok(_), true) if tree.has_entries(id) => Err(Error::NotEmpty),
        (Err(error), true) => Err(error),
        _ => Ok(()),
    }
}

impl Edit<'_> {
    /// Makes an inode without a name. It takes its group from a setgid `parent`, and inherits its
    /// default access control list.
    fn create(&mut self, parent: InodeId, new: NewInode) -> Result<InodeId> {
        let kind = FileKind::of_mode(new.mode).ok_or(Error::Invalid)?;
        let content = match kind {
            FileKind::File | FileKind::Directory => InodeContent::Nothing,
            FileKind::Symlink if new.target.is_empty() => return Err(Error::NotFound),
            FileKind::Symlink if new.target.len() > MAX_TARGET_BYTES => {
                return Err(Error::NameTooLong);
            }
            FileKind::Symlink => InodeContent::Target(new.target),
            _ => InodeContent::Device(new.device),
        };
        let mut stat = Stat::new(new.mode & (libc::S_IFMT | 0o7777), new.uid, new.gid, self.now());
        let parent = self.tree.inode(parent)?;
        if parent.flags.has_any(InodeFlags::IMMUTABLE) {
            return Err(Error::NotPermitted);
        }
        let has_flags = matches!(kind, FileKind::File | FileKind::Directory);
        let flags = InodeFlags(if has_flags { parent.flags.0 & InodeFlags::NO_DUMP } else { 0 });
        let default =
            parent.xattr(acl::DEFAULT).filter(|_| kind != FileKind::Symlink).map(Vec::from);
        let list = default.as_deref().and_then(Acl::parse);
        stat.mode &= !(0o777 & list.as_ref().map_or(new.umask, |list| !list.permissions()));
        if parent.stat.mode & libc::S_ISGID != 0 {
            stat.gid = parent.stat.gid;
            stat.mode |= if kind == FileKind::Directory { libc::S_ISGID } else { 0 };
        }
        let id = self.tree.next_id()?;
        self.apply(Change::Create { id, stat, content });
        self.apply(Change::Born { id, time: self.now(), generation: self.generation() });
        if flags != InodeFlags::default() {
            self.apply(Change::SetFlags { id, flags });
        }
        if let Some(mut list) = list {
            list.set_permissions(stat.mode);
            let default = default.as_deref().filter(|_| kind == FileKind::Directory);
            for (name, value) in [(acl::ACCESS, list.beyond_the_mode()), (acl::DEFAULT, default)] {
                if value.is_some() {
                    self.apply(Change::SetXattr { id, name, value });
                }
            }
        }
        Ok(id)
    }

    fn link(&mut self, parent: InodeId, name: &[u8], id: InodeId) {
        self.apply(Change::Link { parent, name, id });
        self.touch(parent, true);
    }

    fn unlink(&mut self, parent: InodeId, name: &[u8]) {
        self.apply(Change::Unlink { parent, name });
        self.touch(parent, true);
    }

    fn lost_a_name(&mut self, id: InodeId) {
        self.touch(id, false);
        self.delete_if_unused(id);
    }
}

impl Volume {
    /// What `name` stands for in a directory.
    pub fn lookup(&self, parent: InodeId, name: impl AsRef<OsStr>) -> Result<Attributes> {
        let found = self.look_up_any(parent, name.as_ref())?;
        if found.id == InodeId::CONTROL_DIRECTORY { Err(Error::NotFound) } else { Ok(found) }
    }

    /// Like `lookup`, and it knows the way to the snapshots.
    pub(crate) fn look_up_any(&self, parent: InodeId, name: &OsStr) -> Result<Attributes> {
        let tree = self.core.tree.read();
        Attributes::of(&tree, tree.find(parent, name.as_bytes())?.ok_or(Error::NotFound)?)
    }

    /// Like `find`, and the inode is held. "." stands for `id` whatever it is, and ".." for its
    /// parent: that is how the kernel finds what a file handle names.
    pub(crate) fn look_up_and_pin(&self, id: InodeId, name: &OsStr) -> Result<Attributes> {
        let tree = self.core.tree.read();
        let found = match name.as_bytes() {
            b"." => id,
            b".." => tree.parent(id)?,
            name => tree.find(id, name)?.ok_or(Error::NotFound)?,
        };
        hold(&tree, found);
        Attributes::of(&tree, found)
    }

    /// A directory's entries, without "." and "..".
    pub fn list(&self, directory: InodeId) -> Result<Vec<DirEntry>> {
        let mut entries = Vec::new();
        self.list_after(
            directory,
            DOT_DOT_POSITION,
            |newest| newest,
            false,
            |_, name, attributes| {
                entries.push(DirEntry { name: name.into(), attributes });
                ControlFlow::Continue(())
            },
        )?;
        Ok(entries)
    }

    /// Offers the entries after a position, "." and ".." first, each with its own position.
    /// `end` is told the newest position, and chooses the last one to offer.
    /// With `holds`, every other entry that `take` accepts is held.
    pub(crate) fn list_after(
        &self,
        id: InodeId,
        position: u64,
        end: impl FnOnce(u64) -> u64,
        holds: bool,
        mut take: impl FnMut(u64, &OsStr, Attributes) -> ControlFlow<()>,
    ) -> Result<()> {
        let tree = self.core.tree.read();
        // A removed directory's parent may be gone too.
        let parent = Some(tree.parent(id)?).filter(|it| tree.seen(*it).is_ok()).unwrap_or(id);
        let dots = [(1, &b"."[..], id), (DOT_DOT_POSITION, b"..", parent)];
        let dots = dots.into_iter().filter(|(own, ..)| *own > position);
        let end = end(tree.last_position(id));
        let names = tree.entries(id, position)?.take_while(|(own, ..)| *own <= end);
        for (position, name, child) in dots.chain(names) {
            if take(position, OsStr::from_bytes(name), Attributes::of(&tree, child)?).is_break() {
                break;
            }
            if holds && position > DOT_DOT_POSITION {
                hold(&tree, child);
            }
        }
        Ok(())
    }

    /// Makes an empty file, owned by this process.
    pub fn create_file(
        &self,
        parent: InodeId,
        name: impl AsRef<OsStr>,
        permissions: u32,
    ) -> Result<Attributes> {
        self.create_inode(
            parent,
            name.as_ref(),
            NewInode::with_mode(libc::S_IFREG | permissions & 0o7777),
        )
    }

    /// Makes an empty directory, owned by this process.
    pub fn create_dir(
        &self,
        parent: InodeId,
        name: impl AsRef<OsStr>,
        permissions: u32,
    ) -> Result<Attributes> {
        self.create_inode(
            parent,
            name.as_ref(),
            NewInode::with_mode(libc::S_IFDIR | permissions & 0o7777),
        )
    }

    pub(crate) fn create_inode(
        &self,
        parent: InodeId,
        name: &OsStr,
        new: NewInode,
    ) -> Result<Attributes> {
        let demand = |tree: &Tree| {
            let inode_bytes = tree.growth_from_creating(parent, new.target);
            Demand::to(
                Purpose::Add,
                inode_bytes + tree.growth_from_linking(parent, name.as_bytes()),
            )
        };
        self.core.edit(demand, |edit| {
            check_free(edit.tree, parent, name.as_bytes())?;
            let id = edit.create(parent, new)?;
            edit.link(parent, name.as_bytes(), id);
            Attributes::of(edit.tree, id)
        })
    }

    /// Makes a file without a name, which lasts while it is held.
    pub(crate) fn create_unnamed(&self, parent: InodeId, new: NewInode) -> Result<Attributes> {
        let demand = |tree: &Tree| Demand::to(Purpose::Add, tree.growth_from_creating(parent, &[]));
        self.core.edit(demand, |edit| {
            let id = edit.create(parent, new)?;
            Attributes::of(edit.tree, id)
        })
    }

    /// Where a symbolic link points.
    pub fn read_link(&self, id: InodeId) -> Result<OsString> {
        match &self.core.tree.read().seen(id)?.body {
            Body::Symlink(target) => Ok(OsStr::from_bytes(target).into()),
            _ => Err(Error::Invalid),
        }
    }

    pub(crate) fn link(&self, id: InodeId, parent: InodeId, name: &OsStr) -> Result<Attributes> {
        let demand = |tree: &Tree| {
            let name_bytes = tree.growth_from_linking(parent, name.as_bytes());
            Demand::to(Purpose::Add, name_bytes + tree.growth_from_changing(id))
        };
        self.core.edit(demand, |edit| {
            check_free(edit.tree, parent, name.as_bytes())?;
            edit.tree.check_changeable(id)?;
            match edit.tree.inode(id)? {
                inode if inode.kind() == FileKind::Directory => return Err(Error::NotPermitted),
                inode if inode.links >= MAX_LINKS => return Err(Error::TooManyLinks),
                _ => {}
            }
            edit.link(parent, name.as_bytes(), id);
            edit.touch(id, false);
            Attributes::of(edit.tree, id)
        })
    }

    /// Removes a name of anything but a directory.
    pub fn remove_file(&self, parent: InodeId, name: impl AsRef<OsStr>) -> Result<()> {
        self.remove(parent, name.as_ref().as_bytes(), false)
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, parent: InodeId, name: impl AsRef<OsStr>) -> Result<()> {
        self.remove(parent, name.as_ref().as_bytes(), true)
    }

    fn remove(&self, parent: InodeId, name: &[u8], as_directory: bool) -> Result<()> {
        let demand = |tree: &Tree| {
            let growth_bytes = tree.growth_from_unlinking(parent, name);
            let is_new = |id| tree.has_new_bytes(id);
            let child = tree.child(parent, name).ok().flatten();
            let frees = growth_bytes == 0 || child.is_some_and(is_new);
            Demand::to(if frees { Purpose::Free } else { Purpose::Remove }, growth_bytes)
                .dropping(tree, child)
        };
        self.core.edit(demand, |edit| {
            let id = edit.tree.child(parent, name)?.ok_or(Error::NotFound)?;
            check_detachable(edit.tree, parent, id)?;
            check_removable(edit.tree, id, as_directory)?;
            edit.unlink(parent, name);
            edit.lost_a_name(id);
            Ok(())
        })
    }

    /// Moves a name, in one step, replacing whatever has the new one.
    pub fn rename(
        &self,
        parent: InodeId,
        name: impl AsRef<OsStr>,
        new_parent: InodeId,
        new_name: impl AsRef<OsStr>,
    ) -> Result<()> {
        self.rename_with(
            (parent, name.as_ref()),
            (new_parent, new_name.as_ref()),
            RenameMode::Replace,
            None,
        )
    }

    /// In the same step, the old name goes to a new inode, if there is a `stand_in`.
    pub(crate) fn rename_with(
        &self,
        from: (InodeId, &OsStr),
        to: (InodeId, &OsStr),
        mode: RenameMode,
        stand_in: Option<NewInode>,
    ) -> Result<()> {
        let (parent, name, new_parent, new_name) =
            (from.0, from.1.as_bytes(), to.0, to.1.as_bytes());
        let demand = |tree: &Tree| {
            let growth_bytes = tree.growth_from_renaming((parent, name), (new_parent, new_name));
            let Some(new) = stand_in else { return Demand::to(Purpose::Alter, growth_bytes) };
            let inode_bytes = tree.growth_from_creating(parent, new.target);
            Demand::to(
                Purpose::Add,
                growth_bytes + inode_bytes + tree.growth_from_linking(parent, name),
            )
        };
        self.core.edit(demand, |edit| {
            let tree = &*edit.tree;
            let id = tree.child(parent, name)?.ok_or(Error::NotFound)?;
            let other = occupant(tree, new_parent, new_name)?;
            match (mode, other) {
                (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
                (RenameMode::Exchange, None) => return Err(Error::NotFound),
                _ if other == Some(id) => return Ok(()),
                _ if tree.is_within(new_parent, id) => return Err(Error::Invalid),
                (RenameMode::Exchange, Some(other)) if tree.is_within(parent, other) => {
                    return Err(Error::Invalid);
                }
                (RenameMode::Replace, Some(other)) => {
                    check_removable(tree, other, tree.directory(id).is_ok())?
                }
                _ => {}
            }
            check_detachable(tree, parent, id)?;
            other.into_iter().try_for_each(|other| check_detachable(tree, new_parent, other))?;
            let stand_in = stand_in.map(|new| edit.create(parent, new)).transpose()?;
            edit.link(new_parent, new_name, id);
            match stand_in.or(other.filter(|_| mode == RenameMode::Exchange)) {
                Some(other) => edit.link(parent, name, other),
                None => edit.unlink(parent, name),
            }
            edit.touch(id, false);
            other.into_iter().for_each(|other| edit.lost_a_name(other));
            Ok(())
        })
    }
}
