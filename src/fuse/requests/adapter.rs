//! Receives each request from the kernel, and answers it or passes it on.
//!
//! fuser's `Filesystem` trait must be implemented in one block, so this file has a method for every
//! request. It negotiates the capabilities, converts arguments and replies, and leaves any longer
//! work to the files beside it.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request,
    StatxAttr, StatxMask, TimeOrNow, WriteFlags,
};

use super::busy_poll::BusyPoll;
use super::changes::ChangeHandler;
use super::hedged_reads::HedgedReads;
use super::limiter::{ConcurrencyLimiter, Rules, Spares};
use super::queries::QueryHandler;
use super::{chattr, seek};
use crate::config::fuse::{
    BUSY_POLL_MAX_WRITE_BYTES, BYTES_PER_FREE_INODE, CHANGE_THREADS, CONGESTION_THRESHOLD,
    FORGET_THREADS, HEDGED_READS, MAX_WRITE_BYTES, THREADS,
};
use crate::fuse::kernel::caller::Caller;
use crate::fuse::kernel::convert::{self, BLOCK_BYTES, file_attr, id};
use crate::fuse::kernel::replies::{
    answer, flow, generation, reply_attr, reply_created, reply_entry, reply_xattr, ttl,
};
use crate::fuse::kernel::version;
use crate::fuse::parts::MountParts;
use crate::fuse::writers::OpenMode;
use crate::meta::NAME_MAX;
use crate::volume::{AttributeUpdate, NewInode};

/// The file system that fuser serves. All of the mount's threads share it.
pub(crate) struct FuseAdapter {
    parts: Arc<MountParts>,
    /// Every request that may wait for the disks to be written goes through this.
    changes: ConcurrencyLimiter<ChangeHandler>,
    queries: ConcurrencyLimiter<Arc<QueryHandler>>,
    reads: ConcurrencyLimiter<Reads>,
    /// Nobody waits for these, so they do not take the place of other requests that wait.
    forgets: ConcurrencyLimiter<Arc<MountParts>>,
    busy_poll: BusyPoll,
}

/// What a read has to work with.
type Reads = (HedgedReads<(INodeNo, u64, u32), ReplyData>, Arc<QueryHandler>);

fn new_inode(mode: u32, umask: u32, owner: Owner) -> NewInode<'static> {
    NewInode { mode, umask, uid: owner.uid, gid: owner.gid, target: &[], device: 0 }
}

impl FuseAdapter {
    pub fn new(parts: Arc<MountParts>, connection: OwnedFd) -> Self {
        let spares = Spares::new(THREADS, parts.volume.store().memory().shares().queue_bytes());
        let rules = |permits| Rules { permits, may_step_aside: true, watchdog: None };
        let watched = Rules { watchdog: Some(parts.watchdog.clone()), ..rules(CHANGE_THREADS) };
        let changes = ConcurrencyLimiter::new(ChangeHandler::new(parts.clone()), &spares, watched);
        let source = parts.volume.clone();
        let reads = HedgedReads::<_, ReplyData>::new(
            HEDGED_READS,
            move |(inode, offset, len), is_hedged, reply| {
                let read = source.read_shared(id(inode), offset, len as usize, is_hedged);
                if let Some(reply) = reply() {
                    answer!(reply, read, bytes => reply.data(&bytes));
                }
            },
        );
        let queries = Arc::new(QueryHandler { parts: parts.clone(), listings: Default::default() });
        let unhurried = Rules { may_step_aside: false, ..rules(FORGET_THREADS) };
        Self {
            changes,
            reads: ConcurrencyLimiter::new((reads, queries.clone()), &spares, rules(THREADS)),
            queries: ConcurrencyLimiter::new(queries, &spares, rules(THREADS)),
            forgets: ConcurrencyLimiter::new(parts.clone(), &spares, unhurried),
            busy_poll: BusyPoll::new(connection),
            parts,
        }
    }

    /// Runs a change that needs `name`, which is copied only if the change has to be queued.
    fn change_name(&self, name: &OsStr, job: impl FnOnce(&ChangeHandler, &OsStr) + Send + 'static) {
        self.changes
            .run_with(name.as_bytes(), |changes, name| job(changes, OsStr::from_bytes(name)));
    }
}

impl Filesystem for FuseAdapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Two capabilities are left out on purpose. With `FUSE_ASYNC_DIO`, asynchronous direct
        // writes are never synced, and leave stale pages in the cache. With `FUSE_WRITEBACK_CACHE`,
        // the kernel accepts bytes for which there may be no space, and reports that only once, to
        // whoever asks first.
        let wanted = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            // Without this capability the kernel asks for `security.capability` before every write.
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        let _ = config.add_capabilities(wanted & config.capabilities());
        // With this capability the kernel withholds the callers' ids, so it suits only a mount that
        // admits all users.
        if self.parts.flags.read().allow_other {
            let _ = config.add_capabilities(InitFlags::FUSE_ALLOW_IDMAP);
        }
        // Each thread keeps the memory that its largest request has touched, so requests are
        // limited by the budget. The kernel applies the same limit to reads.
        let request_bytes = self.parts.volume.store().memory().request_bytes();
        let _ = config.set_max_write(MAX_WRITE_BYTES.min(request_bytes as u32));
        // Cached reads count against this limit together with the write-back of mapped pages. Pages
        // that wait for the disks must not use it up.
        let _ = config.set_max_background(u16::MAX);
        let _ = config.set_congestion_threshold(CONGESTION_THRESHOLD);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if let Some(shown) = self.parts.announcer.pretend_found(Caller::of(request), (parent, name))
        {
            return reply.entry_with_ttls(
                ttl(id(shown.ino)),
                &Duration::ZERO,
                &shown,
                Generation(0),
            );
        }
        self.queries.run_with(name.as_bytes(), move |queries, name| {
            queries.look_up(parent, OsStr::from_bytes(name), reply)
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.forgets.run(move |parts| {
            parts.volume.unpin(id(inode), lookups);
            parts.shedder.note_request();
        });
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.queries.run(move |queries| {
            reply_attr(reply, queries.parts.volume.attributes(id(inode)));
        });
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
        self.queries.run(move |queries| {
            answer!(reply, queries.parts.volume.attributes(id(inode)), found => {
                let shown = StatxAttr { btime: found.born, ..file_attr(found).into() };
                reply.statx(ttl(found.id), &shown);
            });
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
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let is_touch = matches!((accessed, modified), (Some(TimeOrNow::Now), Some(TimeOrNow::Now)));
        let (accessed, modified) = (accessed.map(convert::time), modified.map(convert::time));
        let update = AttributeUpdate {
            permissions,
            uid,
            gid,
            size,
            accessed,
            modified,
            cleared_bits: 0,
            is_touch,
        };
        let (caller, handle) = (Caller::of(request), handle.map(OpenMode));
        self.changes.run(move |changes| {
            reply_attr(reply, changes.update(caller, inode, handle, update, drop_privileges));
        });
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        self.queries.run(move |queries| {
            queries.note_access(inode, false);
            let target = queries.parts.volume.read_link(id(inode));
            answer!(reply, target, target => reply.data(target.as_bytes()));
        });
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = NewInode { device, ..new_inode(mode, umask, owner) };
        let caller = Caller::of(request);
        self.change_name(name, move |changes, name| {
            reply_entry(reply, changes.make(caller, (parent, name), node))
        });
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let directory = new_inode(libc::S_IFDIR | mode, umask, owner);
        let caller = Caller::of(request);
        self.change_name(name, move |changes, name| {
            reply_entry(reply, changes.make(caller, (parent, name), directory))
        });
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().to_owned();
        let caller = Caller::of(request);
        self.change_name(name, move |changes, name| {
            let link = NewInode {
                target: target.as_bytes(),
                ..new_inode(libc::S_IFLNK | 0o777, 0, owner)
            };
            reply_entry(reply, changes.make(caller, (parent, name), link));
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let caller = Caller::of(request);
        self.change_name(name, move |changes, name| {
            let make = || changes.make(caller, (parent, name), new_inode(mode, umask, owner));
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
        self.changes.run(move |changes| {
            let make = || changes.make_unnamed(parent, new_inode(mode, umask, owner));
            reply_created(reply, changes.create(flags, make));
        });
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.change_name(name, move |changes, name| {
            reply_entry(reply, changes.link(inode, (parent, name)))
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let caller = Caller::of(request);
        self.change_name(name, move |changes, name| {
            answer!(reply, changes.remove(caller, (parent, name), false))
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let caller = Caller::of(request);
        self.change_name(name, move |changes, name| {
            answer!(reply, changes.remove(caller, (parent, name), true))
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
        let whiteout = owner.map(|owner| new_inode(libc::S_IFCHR, 0, owner));
        let new_name = new_name.to_owned();
        self.change_name(name, move |changes, name| {
            let rename =
                |mode| changes.rename((parent, name), (new_parent, &new_name), mode, whiteout);
            answer!(reply, convert::rename(flags).and_then(rename));
        });
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let handle = OpenMode::of(flags.0);
        if !handle.writes() {
            // On older kernels the flush must stay, because a helper's `close` is what waits for
            // mapped pages there.
            let mut how = self.parts.cache.flags_for_open(inode);
            how.set(FopenFlags::FOPEN_NOFLUSH, version::waits_for_write_back());
            return reply.opened(handle.0, how);
        }
        self.changes.run(move |changes| {
            let opened = changes.open_for_writing(inode, flags.0);
            answer!(reply, opened, (handle, how) => reply.opened(handle, how));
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
        self.parts.writers.close(inode, OpenMode(handle));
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
        self.reads.run_for(len as usize, move |(reads, queries)| {
            if flags.0 & libc::O_NOATIME == 0 {
                queries.note_access(inode, false);
            }
            reads.answer((inode, offset, len), reply);
        });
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
        self.changes.run_with(data, move |changes, data| {
            let written = changes.write(caller, inode, offset, data, flags);
            answer!(reply, written, () => reply.written(data.len() as u32));
        });
        if data.len() <= BUSY_POLL_MAX_WRITE_BYTES {
            self.busy_poll.await_request();
        }
    }

    fn flush(&self, _: &Request, _: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        match () {
            // After `ENOSYS` the kernel sends no more flushes.
            () if !self.parts.durability.is_eager() => reply.error(Errno::ENOSYS),
            () if !OpenMode(handle).writes() => reply.ok(),
            () => self.changes.run(move |changes| answer!(reply, changes.sync())),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.changes.run(move |changes| answer!(reply, changes.sync()));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.changes.run(move |changes| answer!(reply, changes.sync()));
    }

    /// Declines. A mount with a doorbell learns of `syncfs` from that, whatever the kernel, and any
    /// other relies on eager commits, or with `nosyncfs` on nothing. After `ENOSYS` the kernel
    /// sends no more of these.
    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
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
        let Some(wanted) = chattr::flags_to_set(command, input) else {
            return self.queries.run(move |queries| {
                answer!(reply, queries.parts.volume.attributes(id(inode)), found => {
                    match chattr::reply_to_get(command, found.flags) {
                        Some(bytes) => reply.ioctl(0, &bytes),
                        None => reply.error(Errno::ENOTTY),
                    }
                })
            });
        };
        self.changes.run(move |changes| {
            answer!(reply, wanted.and_then(|flags| changes.set_flags(inode, flags)), is_set => {
                if is_set { reply.ioctl(0, &[]) } else { reply.error(Errno::EBUSY) }
            });
        });
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.queries.handler().listings.open(), FopenFlags::empty());
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.queries.handler().listings.close(handle);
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
        self.queries.run(move |queries| {
            let listed =
                queries.list(inode, handle, position, false, |position, name, entry, found| {
                    let attr =
                        found.map_or_else(|lost| convert::lost_attr(entry, lost.kind), file_attr);
                    flow(reply.add(attr.ino, position, attr.kind, name))
                });
            answer!(reply, listed);
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        position: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        self.queries.run(move |queries| {
            let listed =
                queries.list(inode, handle, position, true, |position, name, entry, found| {
                    let (attr, ttl, generation) = match found {
                        Ok(found) => (file_attr(found), *ttl(entry), generation(&found)),
                        Err(lost) => (
                            convert::lost_attr(entry, lost.kind),
                            Duration::ZERO,
                            fuser::Generation(0),
                        ),
                    };
                    flow(reply.add(attr.ino, position, name, &ttl, &attr, generation))
                });
            answer!(reply, listed);
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (capacity, block) = (self.parts.volume.capacity(), u64::from(BLOCK_BYTES));
        let (used, free) = (capacity.used_bytes.div_ceil(block), capacity.available_bytes / block);
        // The volume has no fixed number of inodes. This estimates how many empty files would fit.
        let free_inodes = capacity.available_bytes / BYTES_PER_FREE_INODE;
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
        self.changes.run_with(value, move |changes, value| {
            let set = |mode| changes.set_xattr(caller, inode, name.as_bytes(), value, mode);
            answer!(reply, convert::xattr_mode(flags).and_then(set));
        });
    }

    fn getxattr(
        &self,
        _: &Request,
        inode: INodeNo,
        name: &OsStr,
        buffer_bytes: u32,
        reply: ReplyXattr,
    ) {
        self.queries.run_with(name.as_bytes(), move |queries, name| {
            reply_xattr(reply, buffer_bytes, queries.parts.volume.xattr(id(inode), name))
        });
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, buffer_bytes: u32, reply: ReplyXattr) {
        let caller = Caller::of(request);
        self.queries.run(move |queries| {
            let is_visible =
                |name: &Vec<u8>| !name.starts_with(b"trusted.") || caller.sees_trusted_attributes();
            let list = queries.parts.volume.xattrs(id(inode)).map(|all| {
                let names = all.into_iter().map(|(name, _)| name).filter(is_visible);
                names.flat_map(|name| name.into_iter().chain([0])).collect()
            });
            reply_xattr(reply, buffer_bytes, list);
        });
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.changes.run_with(name.as_bytes(), move |changes, name| {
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
        self.changes.run(move |changes| {
            let allocate =
                |how| changes.allocate(caller, inode, OpenMode(handle), (offset, len), how);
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
        self.changes.run(move |changes| {
            let copied = changes.copy(
                caller,
                (id(source), start),
                (id(inode), offset),
                OpenMode(handle),
                len,
            );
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
        self.queries.run(move |queries| seek::answer(&queries.parts, inode, offset, whence, reply));
    }
}
