//! The adapter between the kernel and a volume.

mod attach;
mod cache;
mod caller;
mod changes;
mod chattr;
mod clock;
mod convert;
mod conveyor;
mod front;
mod gate;
mod listings;
mod loop_device;
mod reads;
mod replies;
mod requests;
mod unmount;
mod writers;

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fuser::{Config, MountOption, Session, SessionACL};
use parking_lot::RwLock;

use crate::node::mounts;
use crate::store::KERNEL_WINDOW_BYTES;
use crate::volume::Volume;

pub(crate) use attach::{Flags, remount};
use cache::Cache;
pub(crate) use unmount::{is_stale, unmount};
use writers::Writers;

/// How many threads may be busy with changes, which can wait long for the disks.
const CHANGING_THREADS: usize = 12;

/// How many more there are, so that all else goes on meanwhile.
const SPARE_THREADS: usize = 14;

/// How many of those a hung disk may hold. Readers beyond so many wait for workers, which on flash
/// slows them all.
const COVERED_READS: usize = 12;

const MAX_WRITE_BYTES: u32 = 1 << 20;

/// Fails if this process could not mount anything.
pub(crate) fn check_access() -> io::Result<()> {
    attach::open_device().map(drop)
}

/// The flags that are in force. A remount changes them.
pub(crate) type SharedFlags = Arc<RwLock<Flags>>;

/// A volume that the kernel has mounted.
pub(crate) struct Mount {
    point: PathBuf,
    /// "major:minor".
    pub device: String,
    pub flags: SharedFlags,
    volume: Arc<Volume>,
    writers: Arc<Writers>,
    cache: Cache,
    has_ended: Arc<AtomicBool>,
}

impl Mount {
    /// Serves on threads of its own, and calls `ended` once the kernel has let go.
    pub fn start(
        volume: Arc<Volume>,
        source: &Path,
        point: &Path,
        flags: Flags,
        ended: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        clock::follow_kernel()?;
        let channel = attach::attach(source, point, flags)?;
        Self::serve(volume, channel, point, flags, ended).inspect_err(|_| _ = unmount(point, true))
    }

    fn serve(
        volume: Arc<Volume>,
        channel: OwnedFd,
        point: &Path,
        flags: Flags,
        ended: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        let (writers, cache) = (Arc::new(Writers::default()), Cache::default());
        let shared = Arc::new(RwLock::new(flags));
        let adapter =
            requests::Adapter::new(volume.clone(), writers.clone(), cache.clone(), shared.clone());
        let hears_sync = adapter.hears_sync.clone();
        // The kernel decides who gets in, except that it has no `allow_root`.
        let only_root = flags.allow_root && !flags.allow_other;
        let admitted = if only_root { SessionACL::RootAndOwner } else { SessionACL::All };
        let mut config = Config::default();
        config.mount_options = vec![MountOption::DefaultPermissions];
        config.n_threads = Some(CHANGING_THREADS + SPARE_THREADS);
        let session = Session::from_fd(adapter, channel, admitted, config)?;
        cache.connect(session.notifier());
        volume.set_front(front::Kernel {
            writers: writers.clone(),
            cache: cache.clone(),
            flags: shared.clone(),
        })?;
        let listed = mounts::epsfs_at(point)
            .ok_or_else(|| io::Error::other("/proc does not list the mount"))?;
        // Only root may raise this above 128 KiB. Others read more slowly, and that is all.
        let suffix = if flags.syncfs { "-fuseblk" } else { "" };
        let knob = format!("/sys/class/bdi/{}{suffix}/read_ahead_kb", listed.device);
        let _ = std::fs::write(knob, (KERNEL_WINDOW_BYTES >> 10).to_string());
        let has_ended = Arc::new(AtomicBool::new(false));
        let end = has_ended.clone();
        std::thread::Builder::new().name("fuse".into()).spawn(move || {
            if let Err(error) = session.run() {
                log::error!("the FUSE session failed: {error}");
            }
            end.store(true, Relaxed);
            ended();
        })?;
        if flags.syncfs && !flags.read_only {
            let _ = File::open(point).map(rustix::fs::syncfs);
            if !hears_sync.load(Relaxed) {
                log::warn!(
                    "this kernel does not pass sync on, so -o syncfs does nothing; Linux 6.18 does"
                );
            }
        }
        Ok(Self {
            point: point.into(),
            device: listed.device,
            flags: shared,
            volume,
            writers,
            cache,
            has_ended,
        })
    }

    /// Whether this mount is still the one at its mount point.
    pub fn is_attached(&self) -> bool {
        mounts::epsfs_at(&self.point).is_some_and(|mount| mount.device == self.device)
    }

    /// Takes the mount away even if it is busy, and collects what its users have written.
    pub fn withdraw(&self) -> io::Result<()> {
        let is_attached = self.is_attached();
        let is_in_use = !self.has_ended.load(Relaxed) && !self.writers.all().is_empty();
        let top = if is_attached && is_in_use { File::open(&self.point).ok() } else { None };
        let detached = if is_attached { unmount(&self.point, true) } else { Ok(()) };
        let files = self.writers.all();
        files.iter().for_each(|&inode| self.cache.drop_pages(inode));
        // Only `syncfs` makes the kernel send times. Without it, the presumed ones must do.
        if let Some(top) = top {
            let files = files.into_iter().filter(|&inode| self.writers.has_times(inode));
            files.for_each(|inode| self.volume.settle_times(convert::id(inode)));
            let _ = rustix::fs::syncfs(top);
        }
        detached
    }
}
