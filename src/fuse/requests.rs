//! Answers each kernel request with a call on the volume.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request,
    StatxAttr, StatxMask, TimeOrNow, WriteFlags,
};

use super::cache::Cache;
use super::caller::Caller;
use super::changes::Changes;
use super::convert::{self, BLOCK_BYTES, NO_INODE, file_attr, id};
use super::conveyor::{Conveyor, Write};
use super::gate::Gate;
use super::listings::Listings;
use super::reads::Reads;
use super::replies::{
    OPENED, answer, flow, generation, reply_attr, reply_created, reply_entry, reply_xattr, ttl,
};
use super::writers::{self, READER, Writers};
use super::{CHANGING_THREADS, COVERED_READS, MAX_WRITE_BYTES, SharedFlags, chattr};
use crate::error::Error;
use crate::tree::NAME_MAX;
use crate::volume::{New, Seek, Update, Volume};

/// With this many reads and writes under way, the kernel starts none that nobody waits for.
const CONGESTED_REQUESTS: u16 = 48;

pub(super) struct Adapter {
    /// For what needs no disk to be written. All else goes through `changes`.
    volume: Arc<Volume>,
    changes: Gate<Changes>,
    write_back: Conveyor<Changes>,
    reads: Arc<Reads<(INodeNo, u64, u32), ReplyData>>,
    writers: Arc<Writers>,
    listings: Listings,
    cache: Cache,
    flags: SharedFlags,
    /// Set once the kernel has passed a `sync` on.
    pub hears_sync: Arc<AtomicBool>,
}

fn new(mode: u32, umask: u32, owner: Owner) -> New<'static> {
    New { mode, umask, uid: owner.uid, gid: owner.gid, target: &[], device: 0 }
}

impl Adapter {
    pub fn new(
        volume: Arc<Volume>,
        writers: Arc<Writers>,
        cache: Cache,
        flags: SharedFlags,
    ) -> Self {
        let changes = Changes::new(volume.clone(), writers.clone(), cache.clone(), flags.clone());
        let changes = Arc::new(changes);
        let (write_back, changes) =
            (Conveyor::new(changes.clone()), Gate::new(changes, CHANGING_THREADS - 1));
        let source = volume.clone();
        let reads = Reads::<_, ReplyData>::new(
            COVERED_READS,
            move |(inode, offset, len), is_covered, reply| {
                let read = source.read_shared(id(inode), offset, len as usize, is_covered);
                if let Some(reply) = reply() {
                    answer!(reply, read, bytes => reply.data(&bytes));
                }
            },
        );
        Self {
            volume,
            changes,
            write_back,
            reads,
            writers,
            listings: Listings::default(),
            cache,
            flags,
            hears_sync: Arc::default(),
        }
    }

    fn note_access(&self, inode: INodeNo, is_directory: bool) {
        let flags = *self.flags.read();
        if !(flags.read_only || is_directory && flags.no_dir_atime) {
            self.volume.note_access(id(inode), flags.access_times);
        }
    }

    fn change_name(&self, name: &OsStr, job: impl FnOnce(&Changes, &OsStr) + Send + 'static) {
        self.changes
            .pass_with(name.as_bytes(), |changes, name| job(changes, OsStr::from_bytes(name)));
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Not `FUSE_ASYNC_DIO`: with it, asynchronous direct writes are never synced, and leave
        // stale pages in the cache.
        let wanted = InitFlags::FUSE_WRITEBACK_CACHE
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            // Without this the kernel asks for `security.capability` before every write.
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        let offered = config.capabilities();
        if !offered.contains(InitFlags::FUSE_WRITEBACK_CACHE) {
            return Err(io::Error::other("this kernel's FUSE has no writeback cache"));
        }
        let _ = config.add_capabilities(wanted & offered);
        // The kernel then withholds the callers' ids, so it is only for a mount that lets all in.
        if self.flags.read().allow_other {
            let _ = config.add_capabilities(InitFlags::FUSE_ALLOW_IDMAP);
        }
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        // Cached reads and writes share this limit, so writes that wait must not reach it.
        let _ = config.set_max_background(u16::MAX);
        let _ = config.set_congestion_threshold(CONGESTED_REQUESTS);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.volume.look_up_and_hold(id(parent), name) {
            Err(Error::NotFound) => reply.entry(ttl(id(parent)), &NO_INODE, Generation(0)),
            held => reply_entry(reply, held),
        }
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.volume.release(id(inode), lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        if handle.is_some_and(|handle| handle != READER) && self.writers.take_refusal(inode) {
            self.changes
                .pass(move |changes| reply_attr(reply, changes.attributes_after_refusal(inode)));
        } else {
            reply_attr(reply, self.volume.attributes(id(inode)));
        }
    }

    fn statx(
        &self,
        _: &Request,
        inode: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        answer!(reply, self.volume.attributes(id(inode)), found => {
            reply.statx(ttl(found.id), &StatxAttr { btime: found.born, ..file_attr(found).into() });
        });
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        permissions: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        changed: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let is_touch = matches!((accessed, modified), (Some(TimeOrNow::Now), Some(TimeOrNow::Now)));
        let time = |time| convert::time(time, changed);
        let (accessed, modified) = (accessed.map(time), modified.map(time));
        let update = Update {
            permissions,
            uid,
            gid,
            size,
            accessed,
            modified,
            changed,
            cleared_bits: 0,
            is_touch,
        };
        let caller = Caller::of(request);
        self.changes.pass(move |changes| {
            reply_attr(reply, changes.update(caller, inode, handle, update, drop_privileges));
        });
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        self.note_access(inode, false);
        answer!(reply, self.volume.read_link(id(inode)), target => reply.data(target.as_bytes()));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = New { device, ..new(mode, umask, owner) };
        self.change_name(name, move |changes, name| {
            reply_entry(reply, changes.make((parent, name), node))
        });
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let directory = new(libc::S_IFDIR | mode, umask, owner);
        self.change_name(name, move |changes, name| {
            reply_entry(reply, changes.make((parent, name), directory))
        });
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
        let target = target.as_os_str().to_owned();
        self.change_name(name, move |changes, name| {
            let link = New { target: target.as_bytes(), ..new(libc::S_IFLNK | 0o777, 0, owner) };
            reply_entry(reply, changes.make((parent, name), link));
        });
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.change_name(name, move |changes, name| {
            let make = || changes.make((parent, name), new(mode, umask, owner));
            reply_created(reply, changes.create(flags, make));
        });
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.changes.pass(move |changes| {
            let make = || changes.make_unnamed(parent, new(mode, umask, owner));
            reply_created(reply, changes.create(flags, make));
        });
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.change_name(name, move |changes, name| {
            reply_entry(reply, changes.link(inode, (parent, name)))
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change_name(name, move |changes, name| {
            answer!(reply, changes.remove_file((parent, name)))
        });
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change_name(name, move |changes, name| {
            answer!(reply, changes.remove_dir((parent, name)))
        });
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        // Only a rename that leaves a whiteout comes with an owner.
        let whiteout = owner.map(|owner| new(libc::S_IFCHR, 0, owner));
        let new_name = new_name.to_owned();
        self.change_name(name, move |changes, name| {
            let rename =
                |mode| changes.rename((parent, name), (new_parent, &new_name), mode, whiteout);
            answer!(reply, convert::rename(flags).and_then(rename));
        });
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if writers::handle_for(flags.0) == READER {
            return reply.opened(READER, OPENED);
        }
        self.changes.pass(move |changes| {
            let handle = changes.open_for_writing(inode, flags.0);
            answer!(reply, handle, handle => reply.opened(handle, OPENED));
        });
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
        if handle != READER {
            // The kernel has sent the file's times by now, if they had changed.
            let has_times = self.writers.has_times(inode);
            if self.writers.close(inode) && has_times {
                self.volume.settle_times(id(inode));
            }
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
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // For a writer, the kernel reads the rest of a page.
        if flags.0 & (libc::O_NOATIME | libc::O_WRONLY) == 0 {
            self.note_access(inode, false);
        }
        self.reads.answer((inode, offset, len), reply);
    }

    fn write(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let caller = Caller::of(request);
        let write = move |changes: &Changes, data: &[u8]| {
            let written = changes.write(caller, inode, offset, data, flags);
            answer!(reply, written, () => reply.written(data.len() as u32));
        };
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            let place =
                Write { number: request.unique().0, inode: inode.0, offset, len: data.len() };
            self.write_back.pass(place, data, write);
        } else {
            self.changes.pass_with(data, write);
        }
    }

    /// The kernel sends a file's pages at `close` in any case. This answer spares it the asking.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn fsync(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.changes.pass(move |changes| answer!(reply, changes.sync(inode)));
    }

    fn fsyncdir(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.changes.pass(move |changes| answer!(reply, changes.sync(inode)));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.hears_sync.store(true, Relaxed);
        let changes = self.changes.inner();
        // If no thread can be had, dropping the reply answers EIO.
        let _ = std::thread::Builder::new().spawn(move || answer!(reply, changes.sync_all()));
    }

    fn ioctl(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let Some(wanted) = chattr::wanted(command, input) else {
            return answer!(reply, self.volume.attributes(id(inode)), found => {
                match chattr::answer(command, found.flags) {
                    Some(bytes) => reply.ioctl(0, &bytes),
                    None => reply.error(Errno::ENOTTY),
                }
            });
        };
        self.changes.pass(move |changes| {
            answer!(reply, wanted.and_then(|flags| changes.set_flags(inode, flags)), is_set => {
                if is_set { reply.ioctl(0, &[]) } else { reply.error(Errno::EBUSY) }
            });
        });
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.listings.open(), FopenFlags::empty());
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.listings.close(handle);
        reply.ok();
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        position: u64,
        mut reply: ReplyDirectory,
    ) {
        self.note_access(inode, true);
        let end = |newest| self.listings.end(handle, position, newest);
        let listed =
            self.volume.list_after(id(inode), position, end, false, |position, name, found| {
                let attr = file_attr(found);
                flow(reply.add(attr.ino, position, attr.kind, name))
            });
        answer!(reply, listed);
    }

    fn readdirplus(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        position: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        self.note_access(inode, true);
        let end = |newest| self.listings.end(handle, position, newest);
        let listed =
            self.volume.list_after(id(inode), position, end, true, |position, name, found| {
                let attr = file_attr(found);
                flow(reply.add(attr.ino, position, name, ttl(found.id), &attr, generation(&found)))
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
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (caller, name) = (Caller::of(request), name.to_owned());
        self.changes.pass_with(value, move |changes, value| {
            let set = |mode| changes.set_xattr(caller, inode, name.as_bytes(), value, mode);
            answer!(reply, convert::xattr_mode(flags).and_then(set));
        });
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        reply_xattr(reply, room, self.volume.xattr(id(inode), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let is_visible = |name: &Vec<u8>| {
            !name.starts_with(b"trusted.") || Caller::of(request).sees_trusted_attributes()
        };
        let list = self.volume.xattrs(id(inode)).map(|all| {
            let names = all.into_iter().map(|(name, _)| name).filter(is_visible);
            names.flat_map(|name| name.into_iter().chain([0])).collect()
        });
        reply_xattr(reply, room, list);
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.changes.pass_with(name.as_bytes(), move |changes, name| {
            answer!(reply, changes.remove_xattr(inode, name));
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let caller = Caller::of(request);
        self.changes.pass(move |changes| {
            let allocate = |how| changes.allocate(caller, inode, handle, (offset, len), how);
            answer!(reply, convert::allocation(mode).and_then(allocate));
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        start: u64,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (caller, len) = (Caller::of(request), len.min(u32::MAX.into()));
        self.changes.pass(move |changes| {
            let copied =
                changes.copy(caller, (id(source), start), (id(inode), offset), handle, len);
            answer!(reply, copied, bytes => reply.written(bytes as u32));
        });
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
        let (volume, cache) = (self.volume.clone(), self.cache.clone());
        let seek = move || {
            // A negative offset becomes one beyond every end.
            answer!(reply, volume.seek(id(inode), offset as u64, target), found => match found {
                Some(offset) => reply.offset(offset as i64),
                None => reply.error(Errno::ENXIO),
            });
        };
        if !self.writers.has(inode) {
            return seek();
        }
        // The kernel asks without sending its dirty pages, which would then pass for holes.
        // If no thread can be had, dropping the reply answers EIO.
        let _ = std::thread::Builder::new().spawn(move || {
            cache.drop_pages(inode);
            seek();
        });
    }
}
