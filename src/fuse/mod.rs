//! The adapter between the kernel and a volume.

mod announcer;
mod attach;
mod busy_poll;
mod cache;
mod caller;
mod changes;
mod chattr;
mod clock;
mod convert;
mod durability;
mod front;
mod gate;
pub(crate) mod helper;
mod leases;
mod listings;
mod reads;
mod release;
mod replies;
mod requests;
mod unmount;
mod writers;

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuser::{Config, MountOption, Session, SessionACL};
use parking_lot::RwLock;

use crate::node::mounts;
use crate::store::KERNEL_WINDOW_BYTES;
use crate::volume::Volume;

use announcer::Announcer;
pub(crate) use announcer::MOST_ANNOUNCED_NAMES;
pub(crate) use attach::{Flags, Syncfs, remount};
use cache::Cache;
use durability::Durability;
use helper::{Helper, Job, Top};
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

/// What the threads of one mount share.
#[derive(Clone)]
struct Parts {
    volume: Arc<Volume>,
    writers: Arc<Writers>,
    cache: Arc<Cache>,
    durability: Arc<Durability>,
    announcer: Arc<Announcer>,
    flags: SharedFlags,
}

impl Parts {
    fn new(volume: Arc<Volume>, flags: Flags) -> Self {
        let (writers, cache) = (Arc::new(Writers::default()), Cache::new(volume.clone()));
        let durability = Durability::new(volume.clone(), writers.clone(), cache.clone());
        let (announcer, flags) = (Announcer::new(volume.clone()), Arc::new(RwLock::new(flags)));
        Self { volume, writers, cache, durability, announcer, flags }
    }
}

/// A volume that the kernel has mounted.
pub(crate) struct Mount {
    point: PathBuf,
    /// "major:minor".
    pub device: String,
    pub flags: SharedFlags,
    writers: Arc<Writers>,
    cache: Arc<Cache>,
}

impl Mount {
    /// Serves on threads of its own, and calls `ended` once the kernel has let go. `attached` is
    /// called with the device before any request is answered.
    pub fn start(
        volume: Arc<Volume>,
        source: &Path,
        point: &Path,
        flags: Flags,
        attached: impl FnOnce(&str),
        ended: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        clock::follow_kernel()?;
        let parts = Parts::new(volume, flags);
        let channel = attach::attach(source, point, flags, &parts.durability)?;
        Self::serve(parts.clone(), channel, point, attached, ended).inspect_err(|_| {
            let _ = detach(point);
            parts.durability.end();
        })
    }

    fn serve(
        parts: Parts,
        channel: OwnedFd,
        point: &Path,
        attached: impl FnOnce(&str),
        ended: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        let adapter = requests::Adapter::new(parts.clone(), channel.try_clone()?);
        let Parts { volume, writers, cache, durability, announcer, flags: shared } = parts;
        let flags = *shared.read();
        let listed = mounts::epsfs_at(point)
            .ok_or_else(|| io::Error::other("/proc does not list the mount"))?;
        attached(&listed.device);
        if flags.minds_sync() && !listed.has_block_device() {
            durability.commit_eagerly()?;
        }
        // The kernel decides who gets in, except that it has no `allow_root`.
        let only_root = flags.allow_root && !flags.allow_other;
        let admitted = if only_root { SessionACL::RootAndOwner } else { SessionACL::All };
        let mut config = Config::default();
        config.mount_options = vec![MountOption::DefaultPermissions];
        config.n_threads = Some(CHANGING_THREADS + SPARE_THREADS);
        let session = Session::from_fd(adapter, channel.try_clone()?, admitted, config)?;
        cache.connect(session.notifier(), channel, &listed.device);
        volume.set_front(front::Kernel {
            writers: writers.clone(),
            cache: cache.clone(),
            announcer,
            flags: shared.clone(),
        })?;
        // Only root may raise this above 128 KiB. Others read more slowly, and that is all.
        let suffix = if listed.has_block_device() { "-fuseblk" } else { "" };
        let knob = format!("/sys/class/bdi/{}{suffix}/read_ahead_kb", listed.device);
        let _ = std::fs::write(knob, (KERNEL_WINDOW_BYTES >> 10).to_string());
        let ending = durability.clone();
        std::thread::Builder::new().name("fuse".into()).spawn(move || {
            if let Err(error) = session.run() {
                log::error!("the FUSE session failed: {error}");
            }
            ending.end();
            ended();
        })?;
        let top = Top { point: point.into(), device: listed.device.clone() };
        if listed.has_block_device() && durability.is_deaf(top) {
            log::warn!("sync does not reach this mount, so changes are committed at once");
            durability.commit_eagerly()?;
        }
        Ok(Self { point: point.into(), device: listed.device, flags: shared, writers, cache })
    }

    /// Whether this mount is still the one at its mount point.
    pub fn is_attached(&self) -> bool {
        mounts::epsfs_at(&self.point).is_some_and(|mount| mount.device == self.device)
    }

    /// Collects what programs have stored to mappings, and takes the mount away even if it is busy.
    pub fn withdraw(&self) -> io::Result<()> {
        if self.writers.collect(&self.cache).is_err() {
            log::error!(
                "the volume has refused some stores to mappings, which were not yet synced"
            );
        }
        if self.is_attached() { detach(&self.point) } else { Ok(()) }
    }
}

/// Unmounts this daemon's own mount. If that has a device, the kernel then waits for the daemon.
fn detach(point: &Path) -> io::Result<()> {
    let job = Job::Detach { point: point.into() };
    Helper::start().and_then(|mut helper| helper.run(&job)).or_else(|_| unmount(point, true))
}
