//! Carries out the requests that can wait for the disks, with what ext4 does on top: it syncs
//! where the mount or the handle asks for that, and takes privileges from files that change.

use std::ffi::OsStr;
use std::sync::Arc;

use fuser::{INodeNo, WriteFlags};

use super::announcer::Announcer;
use super::cache::Cache;
use super::caller::Caller;
use super::convert::id;
use super::durability::Durability;
use super::replies::Opened;
use super::writers::{Handle, Writers};
use super::{Parts, SharedFlags};
use crate::error::{Error, Result};
use crate::meta::{CONTROL_DIRECTORY_NAME, FileKind, InodeFlags, InodeId, acl};
use crate::volume::{
    AttributeUpdate, Attributes, FallocateMode, FilePosition, NewInode, RenameMode, Volume,
    XattrMode,
};

/// A directory, and a name in it.
pub(super) type Place<'a> = (INodeNo, &'a OsStr);

pub(super) struct Changes {
    volume: Arc<Volume>,
    writers: Arc<Writers>,
    cache: Arc<Cache>,
    durability: Arc<Durability>,
    announcer: Arc<Announcer>,
    flags: SharedFlags,
}

impl Changes {
    pub fn new(Parts { volume, writers, cache, durability, announcer, flags, .. }: Parts) -> Self {
        Self { volume, writers, cache, durability, announcer, flags }
    }

    /// Keeps restores out. If the last has replaced the inode, the error makes the kernel look its
    /// name up again.
    fn admit(&self, inode: INodeNo) -> Result<impl Drop> {
        let replaced = self.writers.admit();
        let is_gone =
            replaced.inodes.contains(&id(inode)) && self.volume.attributes(id(inode))?.links == 0;
        if is_gone { Err(Error::Stale) } else { Ok(replaced) }
    }

    /// The new inode is held.
    pub fn make(&self, caller: Caller, at: Place, new: NewInode) -> Result<Attributes> {
        if let Some(pretended) = self.announcer.pretend_made(caller, at, new.mode) {
            return pretended;
        }
        let made = self.volume.create_inode(id(at.0), at.1, new)?;
        self.names_changed(&[at])?;
        self.volume.pinned(made)
    }

    /// The new inode is held.
    pub fn make_unnamed(&self, parent: INodeNo, new: NewInode) -> Result<Attributes> {
        let made = self.volume.create_unnamed(id(parent), new)?;
        // The kernel takes the link away itself.
        self.volume.pinned(Attributes { links: 1, ..made })
    }

    /// The inode is held once more.
    pub fn link(&self, inode: INodeNo, at: Place) -> Result<Attributes> {
        let _unchanged = self.admit(inode)?;
        let linked = self.volume.link(id(inode), id(at.0), at.1)?;
        self.names_changed(&[at])?;
        self.volume.pinned(linked)
    }

    pub fn remove(&self, caller: Caller, at: Place, is_directory: bool) -> Result<()> {
        match self.announcer.pretend_removed(caller, at) {
            Some(pretended) => return pretended,
            None if is_directory => self.volume.remove_dir(id(at.0), at.1)?,
            None => self.volume.remove_file(id(at.0), at.1)?,
        }
        self.names_changed(&[at])
    }

    pub fn rename(
        &self,
        from: Place,
        to: Place,
        mode: RenameMode,
        whiteout: Option<NewInode>,
    ) -> Result<()> {
        let replaced = self.writers.admit();
        self.volume.rename_with((id(from.0), from.1), (id(to.0), to.1), mode, whiteout)?;
        // The kernel may carry an inode that has been replaced to a name that it will not be told of.
        for (parent, name) in [from, to].into_iter().filter(|_| replaced.restores_under_way > 0) {
            self.cache.drop_name_soon(parent, name);
        }
        drop(replaced);
        self.names_changed(&[from, to])
    }

    pub fn set_xattr(
        &self,
        caller: Caller,
        inode: INodeNo,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        let _unchanged = self.admit(inode)?;
        if name == acl::ACCESS {
            let cleared_bits = caller.bits_lost_to_acl(&self.volume.attributes(id(inode))?);
            self.volume.set_acl(id(inode), value, cleared_bits)?;
        } else {
            self.volume.set_xattr(id(inode), name, value, mode)?;
        }
        self.inode_changed(inode, None)
    }

    pub fn remove_xattr(&self, inode: INodeNo, name: &[u8]) -> Result<()> {
        let _unchanged = self.admit(inode)?;
        self.volume.remove_xattr(id(inode), name)?;
        self.inode_changed(inode, None)
    }

    /// False if the file is to be protected while it may be mapped: the kernel does not learn of the
    /// flags, and would go on taking stores.
    pub fn set_flags(&self, inode: INodeNo, flags: InodeFlags) -> Result<bool> {
        let was_protected = self.volume.attributes(id(inode))?.flags.is_protected();
        let is_in_the_way = |writers: &Writers| {
            flags.is_protected() && !was_protected && writers.may_be_mapped(inode)
        };
        let Some(alone) = self.writers.keep_out_unless(is_in_the_way) else { return Ok(false) };
        self.volume.set_flags(id(inode), flags)?;
        drop(alone);
        self.cache.drop_attributes(inode);
        self.inode_changed(inode, None).map(|()| true)
    }

    pub fn open_for_writing(&self, inode: INodeNo, open_flags: i32) -> Result<Opened> {
        self.volume.core().await_writable()?;
        let _unchanged = self.admit(inode)?;
        // Nothing in a snapshot can be written.
        let flags = self.volume.core().tree.read().inode(id(inode))?.flags;
        // Only a refusal keeps a program from storing to a mapping of an append-only file.
        // `FOPEN_DIRECT_IO` would forbid mappings, but it leaves stale pages for other readers.
        let handle = Handle::of(open_flags);
        let appends = open_flags & (libc::O_APPEND | libc::O_TRUNC) == libc::O_APPEND;
        let only_appends = appends && !handle.maps();
        if flags.has_any(InodeFlags::IMMUTABLE) || flags.is_protected() && !only_appends {
            return Err(Error::NotPermitted);
        }
        Ok(self.open(inode, handle))
    }

    /// Opens the file that `make` makes.
    pub fn create(
        &self,
        open_flags: i32,
        make: impl FnOnce() -> Result<Attributes>,
    ) -> Result<(Attributes, Opened)> {
        let handle = Handle::of(open_flags);
        let _unchanged = self.writers.admit();
        make().map(|made| (made, self.open(INodeNo(made.id.0), handle)))
    }

    fn open(&self, inode: INodeNo, handle: Handle) -> Opened {
        self.writers.open(inode, handle);
        if handle.maps() {
            self.durability.expect_stores();
        }
        (handle.0, self.cache.flags_for_open(inode))
    }

    pub fn update(
        &self,
        caller: Caller,
        inode: INodeNo,
        handle: Option<Handle>,
        mut update: AttributeUpdate,
        drops_privileges: bool,
    ) -> Result<Attributes> {
        let _unchanged = self.admit(inode)?;
        if drops_privileges {
            update.cleared_bits = caller.bits_lost(&self.volume.attributes(id(inode))?);
        } else if update == AttributeUpdate::default() {
            // `chown(-1, -1)` drops privileges like any other, but arrives as an update that sets
            // nothing, and unchecked. So does the prelude to a write, which drops them itself.
            let file = self.volume.attributes(id(inode))?;
            let (bits, is_owner) = (caller.bits_lost(&file), caller.may_change_mode(&file));
            let may_be_prelude = file.kind == FileKind::File && self.writers.has(inode);
            let is_chown = !may_be_prelude || caller.is_in_chown();
            if !is_chown && (bits == 0 || !is_owner || caller.keeps_bits()) {
                return Ok(file);
            }
            if bits != 0 && !is_owner {
                return Err(Error::NotPermitted);
            }
            update.cleared_bits = bits;
        }
        let updated = self.volume.set_attributes(id(inode), update)?;
        self.inode_changed(inode, handle.filter(|_| update.size.is_some()))?;
        Ok(updated)
    }

    /// The kernel follows a synchronous write with an `fsync`.
    pub fn write(
        &self,
        caller: Caller,
        inode: INodeNo,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
    ) -> Result<()> {
        if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            self.clear_bits(inode, caller.bits_lost(&self.volume.attributes(id(inode))?))?;
        }
        let written = self.volume.write(id(inode), offset, data);
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            // These are pages of a mapping. Older kernels do not expect them to move the times.
            self.cache.drop_attributes(inode);
            if written.is_err() {
                self.writers.note_refused_pages();
            }
        }
        written?;
        self.durability.note_change(data.len())
    }

    pub fn allocate(
        &self,
        caller: Caller,
        inode: INodeNo,
        handle: Handle,
        (offset, len): (u64, u64),
        how: FallocateMode,
    ) -> Result<()> {
        self.drop_privileges(caller, inode)?;
        self.volume.allocate(id(inode), offset, len, how)?;
        self.inode_changed(inode, Some(handle))
    }

    /// The kernel has sent the dirty pages of both ranges, and drops those of the second.
    pub fn copy(
        &self,
        caller: Caller,
        from: FilePosition,
        to: FilePosition,
        handle: Handle,
        len: u64,
    ) -> Result<u64> {
        let inode = INodeNo(to.0.0);
        self.drop_privileges(caller, inode)?;
        let copied = self.volume.copy_range(from, to, len)?;
        self.inode_changed(inode, Some(handle)).map(|()| copied)
    }

    /// For requests that, unlike a write, do not say whether privileges are to go.
    fn drop_privileges(&self, caller: Caller, inode: INodeNo) -> Result<()> {
        let bits = caller.bits_lost(&self.volume.attributes(id(inode))?);
        self.clear_bits(inode, if bits != 0 && !caller.keeps_bits() { bits } else { 0 })
    }

    pub fn sync(&self) -> Result<()> {
        self.volume.sync()
    }

    fn clear_bits(&self, inode: INodeNo, cleared_bits: u32) -> Result<()> {
        if cleared_bits != 0 {
            self.volume.set_attributes(
                id(inode),
                AttributeUpdate { cleared_bits, ..AttributeUpdate::default() },
            )?;
            self.cache.drop_attributes(inode);
        }
        Ok(())
    }

    /// If the sync fails the change stands, though the kernel will think that it does not.
    fn inode_changed(&self, inode: INodeNo, handle: Option<Handle>) -> Result<()> {
        let is_synchronous = self.flags.read().sync || handle.is_some_and(Handle::syncs);
        self.commit_if(is_synchronous).inspect_err(|_| self.cache.drop_attributes(inode))
    }

    /// Like `inode_changed`.
    fn names_changed(&self, places: &[Place]) -> Result<()> {
        // Once a user gives this name up, it leads to the snapshots again.
        let portal = (INodeNo(InodeId::ROOT.0), OsStr::new(CONTROL_DIRECTORY_NAME));
        if places.contains(&portal)
            && self.volume.lookup(InodeId::ROOT, CONTROL_DIRECTORY_NAME).is_err()
        {
            self.cache.drop_name_soon(portal.0, portal.1);
        }
        let flags = *self.flags.read();
        self.commit_if(flags.sync || flags.dir_sync || self.durability.is_eager()).inspect_err(
            |_| {
                places.iter().for_each(|(parent, name)| self.cache.drop_name_soon(*parent, name));
            },
        )
    }

    fn commit_if(&self, is_synchronous: bool) -> Result<()> {
        if is_synchronous { self.volume.sync() } else { self.durability.note_change(0) }
    }
}
