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
mod location;
mod probe;
mod reads;
mod release;
mod replies;
mod requests;
mod selinux;
mod session;
mod unmount;
mod watchdog;
mod writers;

use std::io;
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, MountOption, Session, SessionACL};
use parking_lot::RwLock;

use crate::pack::KERNEL_READ_AHEAD_BYTES;
use crate::volume::Volume;

use announcer::Announcer;
pub(crate) use announcer::MOST_ANNOUNCED_NAMES;
pub(crate) use attach::{Flags, Syncfs, remount};
use cache::Cache;
use durability::Durability;
pub(crate) use durability::is_on_device_of;
pub(crate) use location::Location;
pub(crate) use probe::{Liveness, PROBE_WITHIN, probe};
pub(crate) use selinux::SecurityContexts;
pub(crate) use unmount::{Unmount, unmount};
pub(crate) use watchdog::Watchdog;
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
    watchdog: Arc<Watchdog>,
    flags: SharedFlags,
}

impl Parts {
    fn new(volume: Arc<Volume>, flags: Flags) -> Self {
        let (writers, cache) = (Arc::new(Writers::default()), Cache::new(volume.clone()));
        let watchdog = Arc::new(Watchdog::new(volume.store().members().settings().node_timeout));
        let durability =
            Durability::new(volume.clone(), writers.clone(), cache.clone(), watchdog.clone());
        let (announcer, flags) = (Announcer::new(volume.clone()), Arc::new(RwLock::new(flags)));
        Self { volume, writers, cache, durability, announcer, watchdog, flags }
    }
}

/// A volume that the kernel has mounted.
pub(crate) struct Mount {
    parts: Parts,
    location: Arc<Location>,
}

impl Mount {
    /// Makes the mount. Its requests wait until `serve` is called.
    pub fn attach(
        volume: Arc<Volume>,
        source: &Path,
        point: &Path,
        flags: Flags,
        contexts: &SecurityContexts,
    ) -> io::Result<Self> {
        clock::follow_kernel()?;
        let parts = Parts::new(volume, flags);
        let channel = attach::attach(source, point, flags, contexts, &parts.durability)?;
        let location = Location::new(point, channel).inspect_err(|_| {
            let _ = unmount(point, Unmount::Abort);
            parts.durability.end();
        })?;
        Ok(Self { parts, location: Arc::new(location) })
    }

    /// Returns once its threads answer requests, and calls `ended` once the kernel has let go.
    pub fn serve(&self, ended: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let Parts { volume, writers, cache, durability, announcer, watchdog, flags: shared } =
            self.parts.clone();
        let (flags, location) = (*shared.read(), &self.location);
        let adapter = requests::Adapter::new(self.parts.clone(), location.channel()?);
        if flags.minds_sync() && !location.has_block_device() {
            durability.commit_eagerly()?;
        }
        // The kernel decides who gets in, except that it has no `allow_root`.
        let only_root = flags.allow_root && !flags.allow_other;
        let admitted = if only_root { SessionACL::RootAndOwner } else { SessionACL::All };
        let (mut config, threads) = (Config::default(), CHANGING_THREADS + SPARE_THREADS);
        config.mount_options = vec![MountOption::DefaultPermissions];
        config.n_threads = Some(threads);
        let session = Session::from_fd(adapter, location.channel()?, admitted, config)?;
        cache.connect(session.notifier(), location.channel()?, location.device());
        volume.set_frontend(front::Kernel {
            writers,
            cache,
            announcer,
            watchdog,
            flags: shared,
        })?;
        // Only root may raise this above 128 KiB. Others read more slowly, and that is all.
        let suffix = if location.has_block_device() { "-fuseblk" } else { "" };
        let knob = format!("/sys/class/bdi/{}{suffix}/read_ahead_kb", location.device());
        let _ = std::fs::write(knob, (KERNEL_READ_AHEAD_BYTES >> 10).to_string());
        let ending = durability.clone();
        session::start(session, threads, move || {
            ending.end();
            ended();
        })?;
        if location.has_block_device() && durability.is_deaf(location.top()) {
            log::warn!(
                "this kernel does not report sync to the mount, so each change is written to the \
                 disks at once"
            );
            durability.commit_eagerly()?;
        }
        Ok(())
    }

    pub fn location(&self) -> Arc<Location> {
        self.location.clone()
    }

    pub fn watchdog(&self) -> Arc<Watchdog> {
        self.parts.watchdog.clone()
    }

    pub fn flags(&self) -> SharedFlags {
        self.parts.flags.clone()
    }

    /// Collects what programs have stored to mappings, and takes the mount away even if it is busy.
    pub fn withdraw(&self) -> io::Result<()> {
        if self.parts.writers.collect(&self.parts.cache).is_err() {
            log::error!(
                "the volume could not store some unsynced changes to memory-mapped files, so they \
                 are lost"
            );
        }
        self.location.detach(Unmount::Lazy)
    }

    /// Takes away a mount that may have no thread to answer its requests.
    pub fn abort(&self) -> io::Result<()> {
        self.location.detach(Unmount::Abort).inspect(|()| self.parts.durability.end())
    }
}
