//! The life of one mount: creating it, starting the threads that serve it, and removing it.

use std::io;
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, MountOption, Session, SessionACL};

use super::frontend::MountFrontend;
use super::kernel::clock;
use super::kernel::flags::{FuseFlags, SharedFlags};
use super::kernel::selinux::SecurityContexts;
use super::kernel::unmount::{UnmountMode, unmount};
use super::location::MountLocation;
use super::parts::MountParts;
use super::requests::FuseAdapter;
use super::watchdog::Watchdog;
use super::{attach, session};
use crate::config::fuse::THREADS;
use crate::config::pack::KERNEL_READ_AHEAD_REQUESTS;
use crate::volume::Volume;

/// A volume that the kernel has mounted.
pub(crate) struct FuseMount {
    parts: Arc<MountParts>,
    location: Arc<MountLocation>,
}

impl FuseMount {
    /// Creates the mount. Its requests wait until `serve` is called.
    pub fn attach(
        volume: Arc<Volume>,
        source: &Path,
        point: &Path,
        flags: FuseFlags,
        contexts: &SecurityContexts,
    ) -> io::Result<Self> {
        clock::follow_kernel()?;
        let parts = MountParts::new(volume, flags);
        let connection = attach::attach(source, point, flags, contexts, &parts.durability)?;
        let location = MountLocation::new(point, connection).inspect_err(|_| {
            let _ = unmount(point, UnmountMode::Abort);
            parts.durability.stop();
        })?;
        Ok(Self { parts, location: Arc::new(location) })
    }

    /// Starts the threads that answer requests, and returns once they are running. `on_end` is
    /// called when the kernel ends the connection.
    pub fn serve(&self, on_end: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let MountParts { volume, cache, durability, .. } = &*self.parts;
        let (flags, location) = (*self.parts.flags.read(), &self.location);
        let adapter = FuseAdapter::new(self.parts.clone(), location.connection()?);
        if flags.must_honour_sync() && !location.has_block_device() {
            durability.commit_eagerly()?;
        }
        // The kernel decides which users are admitted, but it has no `allow_root`, so fuser
        // enforces that.
        let only_root = flags.allow_root && !flags.allow_other;
        let admitted = if only_root { SessionACL::RootAndOwner } else { SessionACL::All };
        let mut config = Config::default();
        config.mount_options = vec![MountOption::DefaultPermissions];
        config.n_threads = Some(THREADS);
        let session = Session::from_fd(adapter, location.connection()?, admitted, config)?;
        cache.connect(session.notifier(), location.connection()?, location.device());
        volume.set_frontend(MountFrontend::new(self.parts.clone()))?;
        // Only root may raise the read-ahead above 128 KiB. For other users this fails, and reads
        // are merely slower.
        let suffix = if location.has_block_device() { "-fuseblk" } else { "" };
        let setting = format!("/sys/class/bdi/{}{suffix}/read_ahead_kb", location.device());
        let read_ahead_bytes = KERNEL_READ_AHEAD_REQUESTS * volume.store().memory().request_bytes();
        let _ = std::fs::write(setting, (read_ahead_bytes >> 10).to_string());
        let own_durability = durability.clone();
        session::start(session, THREADS, move || {
            own_durability.stop();
            on_end();
        })?;
        if location.has_block_device() && durability.misses_syncfs(location.root()) {
            log::warn!(
                "sync does not reach this mount, so each change is written to the disks at once \
                 instead"
            );
            durability.commit_eagerly()?;
        }
        Ok(())
    }

    pub fn location(&self) -> Arc<MountLocation> {
        self.location.clone()
    }

    pub fn watchdog(&self) -> Arc<Watchdog> {
        self.parts.watchdog.clone()
    }

    pub fn flags(&self) -> SharedFlags {
        self.parts.flags.clone()
    }

    /// Flushes what programs have written to mappings, and detaches the mount even if it is busy.
    pub fn flush_and_detach(&self) -> io::Result<()> {
        if self.parts.writers.flush_mapped_writes(&self.parts.cache).is_err() {
            log::error!(
                "the volume could not store some unsynced changes to memory-mapped files, so they \
                 are lost"
            );
        }
        self.location.detach(UnmountMode::Lazy)
    }

    /// Removes a mount that may have no threads to answer its requests.
    pub fn abort(&self) -> io::Result<()> {
        self.location.detach(UnmountMode::Abort).inspect(|()| self.parts.durability.stop())
    }
}
