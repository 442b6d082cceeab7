//! Answers each kernel request with a call on the volume.

use std::ffi::OsStr;
use std::io;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::convert::{self, BLOCK_BYTES, NO_INODE, errno, file_attr, id};
use super::writers::{READER, WRITER, Writers};
use crate::error::{Error, Result};
use crate::tree::NAME_MAX;
use crate::volume::{Attributes, New, Seek, Update, Volume};

/// Nothing changes behind the kernel's back, so it may cache for as long as it likes.
const TTL: &Duration = &Duration::from_secs(86_400);

/// Inode numbers are never used again.
const GENERATION: Generation = Generation(0);

const MAX_WRITE_BYTES: u32 = 1 << 20;

pub(super) struct Adapter {
    pub volume: Arc<Volume>,
    pub writers: Arc<Writers>,
}

/// Sends the error, or else the answer that the closure-like arm makes of the value.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $answer:expr) => {
        match $result {
            Ok($value) => $answer,
            Err(error) => $reply.error(errno(error)),
        }
    };
    ($reply:ident, $result:expr) => {
        answer!($reply, $result, () => $reply.ok())
    };
}

fn new(mode: u32, owner: Owner) -> New<'static> {
    New { mode, uid: owner.uid, gid: owner.gid, target: &[], device: 0 }
}

fn flow(is_full: bool) -> ControlFlow<()> {
    if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

fn reply_xattr(reply: ReplyXattr, room: u32, bytes: Result<Vec<u8>>) {
    answer!(reply, bytes, bytes => match room {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

impl Adapter {
    /// The kernel counts each inode that it is told of, and gives the count back in `forget`.
    fn held(&self, found: Result<Attributes>) -> Result<fuser::FileAttr> {
        found.and_then(|found| self.volume.hold(found.id).map(|()| file_attr(found)))
    }

    fn reply_entry(&self, reply: ReplyEntry, found: Result<Attributes>) {
        answer!(reply, self.held(found), attr => reply.entry(TTL, &attr, GENERATION));
    }

    fn reply_created(&self, reply: ReplyCreate, made: Result<Attributes>, flags: i32) {
        answer!(reply, self.held(made), attr => {
            let handle = self.handle(attr.ino, flags);
            reply.created(TTL, &attr, GENERATION, handle, FopenFlags::FOPEN_KEEP_CACHE);
        });
    }

    fn handle(&self, inode: INodeNo, flags: i32) -> FileHandle {
        if flags & libc::O_ACCMODE == libc::O_RDONLY { READER } else { self.writers.open(inode) }
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_WRITEBACK_CACHE
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_CACHE_SYMLINKS
            // Without this the kernel asks for `security.capability` before every write.
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        let offered = config.capabilities();
        if !offered.contains(InitFlags::FUSE_WRITEBACK_CACHE) {
            return Err(io::Error::other("this kernel's FUSE has no writeback cache"));
        }
        let _ = config.add_capabilities(wanted & offered);
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        let _ = config.set_max_background(64);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.volume.lookup(id(parent), name) {
            Err(Error::NotFound) => reply.entry(TTL, &NO_INODE, GENERATION),
            found => self.reply_entry(reply, found),
        }
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.volume.release(id(inode), lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        let was_refused = handle == Some(WRITER) && self.writers.take_refusal(inode);
        let may_go_on =
            if was_refused { self.volume.check_room(MAX_WRITE_BYTES.into()) } else { Ok(()) };
        let found = may_go_on.and_then(|()| self.volume.attributes(id(inode)));
        answer!(reply, found, found => reply.attr(TTL, &file_attr(found)));
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        permissions: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        changed: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let (accessed, modified) = (accessed.map(convert::time), modified.map(convert::time));
        let update =
            Update { permissions, uid, gid, size, accessed, modified, changed, drop_privileges };
        answer!(reply, self.volume.update(id(inode), update), now => reply.attr(TTL, &file_attr(now)));
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        answer!(reply, self.volume.read_link(id(inode)), target => reply.data(target.as_bytes()));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.reply_entry(
            reply,
            self.volume.make(id(parent), name, New { device, ..new(mode, owner) }),
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.reply_entry(
            reply,
            self.volume.make(id(parent), name, new(libc::S_IFDIR | mode, owner)),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let link =
            New { target: target.as_os_str().as_bytes(), ..new(libc::S_IFLNK | 0o777, owner) };
        self.reply_entry(reply, self.volume.make(id(parent), name, link));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.reply_created(reply, self.volume.make(id(parent), name, new(mode, owner)), flags);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        _umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let made = self.volume.make_unnamed(id(parent), new(mode, owner));
        // The kernel takes the link away itself.
        self.reply_created(reply, made.map(|made| Attributes { links: 1, ..made }), flags);
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.reply_entry(reply, self.volume.link(id(inode), id(parent), name));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.volume.remove_file(id(parent), name));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.volume.remove_dir(id(parent), name));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to) = ((id(parent), name), (id(new_parent), new_name));
        answer!(
            reply,
            convert::rename(flags).and_then(|mode| self.volume.rename_as(from, to, mode))
        );
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let only_reads = flags.0 & libc::O_ACCMODE == libc::O_RDONLY;
        let allowed = if only_reads { Ok(()) } else { self.volume.core().await_writable() };
        answer!(reply, allowed, () => reply.opened(self.handle(inode, flags.0), FopenFlags::FOPEN_KEEP_CACHE));
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        if handle == WRITER {
            self.writers.close(inode);
        }
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        answer!(reply, self.volume.read_shared(id(inode), offset, len as usize), bytes => reply.data(&bytes));
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mut written = Ok(());
        if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            written = self.volume.drop_privileges(id(inode)).map(|dropped| {
                if dropped {
                    self.writers.forget_attributes(inode);
                }
            });
        }
        written = written.and_then(|()| self.volume.write_as(id(inode), offset, data, false));
        if written.is_err() && flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            self.writers.refuse(inode);
        }
        answer!(reply, written, () => reply.written(data.len() as u32));
    }

    /// The kernel sends a file's pages at `close` in any case. This answer spares it the asking.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(reply, self.volume.sync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(reply, self.volume.sync());
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        position: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.volume.list_after(id(inode), position, false, |position, name, found| {
            let attr = file_attr(found);
            flow(reply.add(attr.ino, position, attr.kind, name))
        });
        answer!(reply, listed);
    }

    fn readdirplus(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        position: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.volume.list_after(id(inode), position, true, |position, name, found| {
            let attr = file_attr(found);
            flow(reply.add(attr.ino, position, name, TTL, &attr, GENERATION))
        });
        answer!(reply, listed);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (capacity, block) = (self.volume.capacity(), u64::from(BLOCK_BYTES));
        let (used, free) = (capacity.used_bytes.div_ceil(block), capacity.available_bytes / block);
        // Inodes have no table to fill. This is about how many empty files would fit.
        let free_inodes = capacity.available_bytes / 1024;
        let inodes = capacity.inodes + free_inodes;
        reply.statfs(
            used + free,
            free,
            free,
            inodes,
            free_inodes,
            BLOCK_BYTES,
            NAME_MAX as u32,
            BLOCK_BYTES,
        );
    }

    fn setxattr(
        &self,
        _: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let set = |mode| self.volume.set_xattr(id(inode), name.as_bytes(), value, mode);
        answer!(reply, convert::xattr_mode(flags).and_then(set));
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        reply_xattr(reply, room, self.volume.xattr(id(inode), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let is_visible =
            |name: &Vec<u8>| request.uid() == Some(0) || !name.starts_with(b"trusted.");
        let list = self.volume.xattrs(id(inode)).map(|all| {
            let names = all.into_iter().map(|(name, _)| name).filter(is_visible);
            names.flat_map(|name| name.into_iter().chain([0])).collect()
        });
        reply_xattr(reply, room, list);
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.volume.remove_xattr(id(inode), name.as_bytes()));
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let allocate = |how| self.volume.allocate(id(inode), offset, len, how);
        answer!(reply, convert::allocation(mode).and_then(allocate));
    }

    fn lseek(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let target = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        let (volume, writers) = (self.volume.clone(), self.writers.clone());
        let seek = move || {
            // A negative offset becomes one beyond every end.
            answer!(reply, volume.seek(id(inode), offset as u64, target), found => match found {
                Some(offset) => reply.offset(offset as i64),
                None => reply.error(Errno::ENXIO),
            });
        };
        if !writers.has(inode) {
            return seek();
        }
        // The kernel asks without sending its dirty pages, which would then pass for holes.
        // If no thread can be had, dropping the reply answers EIO.
        let _ = std::thread::Builder::new().spawn(move || {
            writers.flush(inode);
            seek();
        });
    }
}
