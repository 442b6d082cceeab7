//! Carries out the requests that change the volume, and so may have to wait for the disks.
//!
//! On top of the volume's own operations, this does what ext4 would: it syncs where the mount's
//! options or the file's open flags ask for that, and it clears the setuid and setgid bits of files
//! that change. Every change is reported to [`Durability`](crate::fuse::durability::Durability)
//! before it is answered, so that a later `sync` covers it.

use std::ffi::OsStr;
use std::sync::Arc;

use fuser::{INodeNo, WriteFlags};

use crate::error::{Error, Result};
use crate::fuse::kernel::caller::Caller;
use crate::fuse::kernel::convert::{EntryRef, id};
use crate::fuse::kernel::replies::OpenReply;
use crate::fuse::parts::MountParts;
use crate::fuse::writers::{OpenMode, OpenWriters};
use crate::meta::{CONTROL_DIRECTORY_NAME, FileKind, InodeFlags, InodeId, acl};
use crate::volume::{
    AttributeUpdate, Attributes, FallocateMode, FilePosition, NewInode, RenameMode, XattrMode,
};

/// Carries out the changes of one mount.
pub(super) struct ChangeHandler {
    parts: Arc<MountParts>,
}

impl ChangeHandler {
    pub fn new(parts: Arc<MountParts>) -> Self {
        Self { parts }
    }

    /// Keeps restores from starting until the guard is dropped. Fails with `Stale` if the last
    /// restore has replaced the inode, which makes the kernel look its name up again.
    fn block_restores(&self, inode: INodeNo) -> Result<impl Drop> {
        let restores = self.parts.writers.block_restores();
        let is_gone = restores.inodes.binary_search(&id(inode)).is_ok()
            && self.parts.volume.attributes(id(inode))?.links == 0;
        if is_gone { Err(Error::Stale) } else { Ok(restores) }
    }

    /// Creates an inode under a new name, and returns it pinned.
    pub fn make(&self, caller: Caller, at: EntryRef, new: NewInode) -> Result<Attributes> {
        if let Some(pretended) = self.parts.announcer.pretend_made(caller, at, new.mode) {
            return pretended;
        }
        self.parts.shedder.note_request();
        let made = self.parts.volume.create_inode(id(at.0), at.1, new)?;
        self.names_changed(&[at])?;
        self.parts.volume.pinned(made)
    }

    /// Creates a file without a name, for `O_TMPFILE`, and returns it pinned.
    pub fn make_unnamed(&self, parent: INodeNo, new: NewInode) -> Result<Attributes> {
        let made = self.parts.volume.create_unnamed(id(parent), new)?;
        // The kernel expects one link here, and subtracts that link itself.
        self.parts.volume.pinned(Attributes { links: 1, ..made })
    }

    /// Gives an inode another name, and pins it once more.
    pub fn link(&self, inode: INodeNo, at: EntryRef) -> Result<Attributes> {
        let _no_restore = self.block_restores(inode)?;
        let linked = self.parts.volume.link(id(inode), id(at.0), at.1)?;
        self.names_changed(&[at])?;
        self.parts.volume.pinned(linked)
    }

    pub fn remove(&self, caller: Caller, at: EntryRef, is_directory: bool) -> Result<()> {
        match self.parts.announcer.pretend_removed(caller, at) {
            Some(pretended) => return pretended,
            None if is_directory => self.parts.volume.remove_dir(id(at.0), at.1)?,
            None => self.parts.volume.remove_file(id(at.0), at.1)?,
        }
        self.names_changed(&[at])
    }

    /// Moves a name. If `whiteout` is given, that inode is created under the old name, for
    /// overlayfs.
    pub fn rename(
        &self,
        from: EntryRef,
        to: EntryRef,
        mode: RenameMode,
        whiteout: Option<NewInode>,
    ) -> Result<()> {
        let restores = self.parts.writers.block_restores();
        self.parts.volume.rename_with((id(from.0), from.1), (id(to.0), to.1), mode, whiteout)?;
        // During a restore, the kernel may move a replaced inode to a name that the restore will
        // not invalidate.
        for (parent, name) in [from, to].into_iter().filter(|_| restores.restores_under_way > 0) {
            self.parts.cache.drop_name_soon(parent, name);
        }
        drop(restores);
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
        let _no_restore = self.block_restores(inode)?;
        if name == acl::ACCESS {
            let file = self.parts.volume.attributes(id(inode))?;
            let cleared_bits = caller.bits_cleared_by_acl(&file, self.parts.cache.device());
            self.parts.volume.set_acl(id(inode), value, cleared_bits)?;
        } else {
            self.parts.volume.set_xattr(id(inode), name, value, mode)?;
        }
        self.inode_changed(inode, None)
    }

    pub fn remove_xattr(&self, inode: INodeNo, name: &[u8]) -> Result<()> {
        let _no_restore = self.block_restores(inode)?;
        self.parts.volume.remove_xattr(id(inode), name)?;
        self.inode_changed(inode, None)
    }

    /// Sets an inode's `chattr` flags. Returns false, and changes nothing, if that would protect a
    /// file that may be mapped for writing. The kernel does not learn of the flags, so the mapping
    /// would stay writable.
    pub fn set_flags(&self, inode: INodeNo, flags: InodeFlags) -> Result<bool> {
        let was_protected = self.parts.volume.attributes(id(inode))?.flags.is_protected();
        let is_blocked = |writers: &OpenWriters| {
            flags.is_protected() && !was_protected && writers.may_be_mapped(inode)
        };
        let Some(no_opens) = self.parts.writers.block_opens_unless(is_blocked) else {
            return Ok(false);
        };
        self.parts.volume.set_flags(id(inode), flags)?;
        drop(no_opens);
        self.parts.cache.drop_attributes(inode);
        self.inode_changed(inode, None).map(|()| true)
    }

    /// Opens an existing file for writing, unless its flags forbid that.
    pub fn open_for_writing(&self, inode: INodeNo, open_flags: i32) -> Result<OpenReply> {
        self.parts.volume.await_writable()?;
        let _no_restore = self.block_restores(inode)?;
        // Only a live inode is found here, because nothing in a snapshot can be written.
        let flags = self.parts.volume.metadata().read().live_inode(id(inode))?.flags;
        // Refusing the open is the only way to keep a program from writing to an append-only file
        // through a mapping. `FOPEN_DIRECT_IO` would forbid mappings, but leaves stale pages for
        // other readers.
        let open_mode = OpenMode::of(open_flags);
        let appends = open_flags & (libc::O_APPEND | libc::O_TRUNC) == libc::O_APPEND;
        let only_appends = appends && !open_mode.maps();
        if flags.has_any(InodeFlags::IMMUTABLE) || flags.is_protected() && !only_appends {
            return Err(Error::NotPermitted);
        }
        Ok(self.open(inode, open_mode))
    }

    /// Creates a file by calling `make`, and opens it.
    pub fn create(
        &self,
        open_flags: i32,
        make: impl FnOnce() -> Result<Attributes>,
    ) -> Result<(Attributes, OpenReply)> {
        let open_mode = OpenMode::of(open_flags);
        let _no_restore = self.parts.writers.block_restores();
        make().map(|made| (made, self.open(INodeNo(made.id.0), open_mode)))
    }

    fn open(&self, inode: INodeNo, open_mode: OpenMode) -> OpenReply {
        self.parts.writers.open(inode, open_mode);
        if open_mode.maps() {
            self.parts.durability.expect_mapped_writes();
        }
        (open_mode.0, self.parts.cache.flags_for_open(inode))
    }

    /// Changes an inode's attributes. `drops_privileges` is the kernel's request to clear setuid
    /// and setgid.
    pub fn update(
        &self,
        caller: Caller,
        inode: INodeNo,
        open_mode: Option<OpenMode>,
        mut update: AttributeUpdate,
        drops_privileges: bool,
    ) -> Result<Attributes> {
        let _no_restore = self.block_restores(inode)?;
        if drops_privileges {
            update.cleared_bits = caller.cleared_bits(&self.parts.volume.attributes(id(inode))?);
        } else if update == AttributeUpdate::default() {
            // `chown(-1, -1)` clears setuid and setgid like any `chown`, but arrives as an update
            // that sets nothing, and without a permission check. The kernel sends the same empty
            // update before a write, and there the write clears the bits itself.
            let file = self.parts.volume.attributes(id(inode))?;
            let (bits, is_owner) = (caller.cleared_bits(&file), caller.may_change_mode(&file));
            let may_precede_write = file.kind == FileKind::File && self.parts.writers.has(inode);
            let is_chown = !may_precede_write || caller.is_in_chown();
            if !is_chown && (bits == 0 || !is_owner || caller.keeps_privilege_bits()) {
                return Ok(file);
            }
            if bits != 0 && !is_owner {
                return Err(Error::NotPermitted);
            }
            update.cleared_bits = bits;
        }
        let updated = self.parts.volume.set_attributes(id(inode), update)?;
        self.inode_changed(inode, open_mode.filter(|_| update.size.is_some()))?;
        Ok(updated)
    }

    /// Writes to a file. A synchronous write needs no commit here, because the kernel follows it
    /// with an `fsync`.
    pub fn write(
        &self,
        caller: Caller,
        inode: INodeNo,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
    ) -> Result<()> {
        if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            self.clear_bits(inode, caller.cleared_bits(&self.parts.volume.attributes(id(inode))?))?;
        }
        let written = self.parts.volume.write(id(inode), offset, data);
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            // These are pages of a mapping. Older kernels do not expect writing them to change the
            // file's times.
            self.parts.cache.drop_attributes(inode);
            if written.is_err() {
                self.parts.writers.note_refused_pages();
            }
        }
        written?;
        self.parts.durability.note_change(data.len())
    }

    /// Carries out fallocate(2).
    pub fn allocate(
        &self,
        caller: Caller,
        inode: INodeNo,
        open_mode: OpenMode,
        (offset, len): (u64, u64),
        how: FallocateMode,
    ) -> Result<()> {
        self.drop_privileges(caller, inode)?;
        self.parts.volume.allocate(id(inode), offset, len, how)?;
        self.inode_changed(inode, Some(open_mode))
    }

    /// Copies a range between files. The kernel has already sent the dirty pages of both ranges,
    /// and will drop the cached pages of the destination.
    pub fn copy(
        &self,
        caller: Caller,
        from: FilePosition,
        to: FilePosition,
        open_mode: OpenMode,
        len: u64,
    ) -> Result<u64> {
        let inode = INodeNo(to.0.0);
        self.drop_privileges(caller, inode)?;
        let copied = self.parts.volume.copy_range(from, to, len)?;
        self.inode_changed(inode, Some(open_mode)).map(|()| copied)
    }

    /// Clears setuid and setgid if the caller may not keep them. This is for requests that, unlike
    /// a write, do not say whether to do so.
    fn drop_privileges(&self, caller: Caller, inode: INodeNo) -> Result<()> {
        let bits = caller.cleared_bits(&self.parts.volume.attributes(id(inode))?);
        self.clear_bits(inode, if bits != 0 && !caller.keeps_privilege_bits() { bits } else { 0 })
    }

    /// Commits every change to the volume so far. There is no commit of a single file, so `fsync`,
    /// `fdatasync` and the sync of a directory all do this.
    pub fn sync(&self) -> Result<()> {
        self.parts.volume.sync()
    }

    fn clear_bits(&self, inode: INodeNo, cleared_bits: u32) -> Result<()> {
        if cleared_bits != 0 {
            self.parts.volume.set_attributes(
                id(inode),
                AttributeUpdate { cleared_bits, ..AttributeUpdate::default() },
            )?;
            self.parts.cache.drop_attributes(inode);
        }
        Ok(())
    }

    /// Finishes a change to an inode, and commits it if the mount or the open file is synchronous.
    /// If the commit fails the change stands, but the kernel will assume that it does not, so its
    /// cached attributes are dropped.
    fn inode_changed(&self, inode: INodeNo, open_mode: Option<OpenMode>) -> Result<()> {
        let is_synchronous = self.parts.flags.read().sync || open_mode.is_some_and(OpenMode::syncs);
        self.commit_if(is_synchronous).inspect_err(|_| self.parts.cache.drop_attributes(inode))
    }

    /// Finishes a change of names, as `inode_changed` does for an inode.
    fn names_changed(&self, places: &[EntryRef]) -> Result<()> {
        // A user's own `.epsfs` hides the control directory. Once it is gone, the name must lead to
        // the control directory again.
        let control = (INodeNo(InodeId::ROOT.0), OsStr::new(CONTROL_DIRECTORY_NAME));
        if places.contains(&control)
            && self.parts.volume.lookup(InodeId::ROOT, CONTROL_DIRECTORY_NAME).is_err()
        {
            self.parts.cache.drop_name_soon(control.0, control.1);
        }
        let flags = *self.parts.flags.read();
        self.commit_if(flags.sync || flags.dir_sync || self.parts.durability.is_eager())
            .inspect_err(|_| {
                places
                    .iter()
                    .for_each(|(parent, name)| self.parts.cache.drop_name_soon(*parent, name));
            })
    }

    fn commit_if(&self, is_synchronous: bool) -> Result<()> {
        if is_synchronous { self.parts.volume.sync() } else { self.parts.durability.note_change(0) }
    }
}
