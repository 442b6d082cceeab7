//! Tracks where this daemon's mount is, and unmounts it.
//!
//! The path at which the volume was mounted proves nothing later. The mount may have been moved, a
//! directory above it may have been renamed, or only a bind mount may remain. So the mount is
//! looked up in the mount table by its device number. That number is trusted only while the FUSE
//! connection is alive, because the kernel then gives it to another mount.

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::helper::{HelperJob, HelperProcess, Liveness, MountRoot};
use super::kernel::connection::has_ended;
use super::kernel::unmount::UnmountMode;
use super::ping::ping;
use crate::config::fuse::PING_TIMEOUT;
use crate::node::host::mounts::{self, Mount};

/// Finds this daemon's mount in the mount table.
pub(crate) struct MountLocation {
    /// The mount table's entry, as it was when the mount was created.
    original: Mount,
    connection: OwnedFd,
    last_seen: Mutex<PathBuf>,
}

impl MountLocation {
    /// Starts to track the mount that has just been created at `point`, whose requests arrive on
    /// `connection`.
    pub(super) fn new(point: &Path, connection: OwnedFd) -> io::Result<Self> {
        let original = mounts::epsfs_at(point)
            .ok_or_else(|| io::Error::other("/proc does not list the mount"))?;
        Ok(Self { original, connection, last_seen: Mutex::new(point.into()) })
    }

    /// Returns the mount's device number, as "major:minor".
    pub fn device(&self) -> &str {
        &self.original.device
    }

    pub(super) fn has_block_device(&self) -> bool {
        self.original.has_block_device()
    }

    /// Returns a new descriptor of the mount's FUSE connection.
    pub(super) fn connection(&self) -> io::Result<OwnedFd> {
        self.connection.try_clone()
    }

    /// Returns the current mount point, or the last known one if the volume is no longer in the
    /// mount table.
    pub fn point(&self) -> PathBuf {
        let found = self.entries().into_iter().next().filter(|_| !has_ended(&self.connection));
        let mut last_seen = self.last_seen.lock();
        found.into_iter().for_each(|mount| *last_seen = mount.point);
        last_seen.clone()
    }

    /// Returns the mount's current root directory, for a helper's job.
    pub(super) fn root(&self) -> MountRoot {
        MountRoot { point: self.point().into(), device: self.device().into() }
    }

    /// Returns the mounts with this device number: the original first, and then its bind mounts.
    /// They are certain to be this daemon's only if the connection is found alive afterwards.
    fn entries(&self) -> Vec<Mount> {
        let mut entries = mounts::list();
        entries.retain(|it| it.is_epsfs() && it.device == self.device());
        entries.sort_by_key(|it| it.id != self.original.id);
        entries
    }

    /// Unmounts the volume everywhere, bind mounts included, because none would work without the
    /// daemon.
    pub(super) fn detach(&self, how: UnmountMode) -> io::Result<()> {
        // This records the mount point for later messages.
        self.point();
        let mut outcome = Ok(());
        // Each unmount may take other mounts with it, so the table is read again every time.
        for id in self.entries().into_iter().rev().map(|it| it.id) {
            let entry = self.entries().into_iter().find(|it| it.id == id);
            if let Some(entry) = entry.filter(|it| self.owns(it)) {
                let root = MountRoot { point: entry.point.into(), device: entry.device };
                let job = HelperJob::Detach { root: root.clone(), how };
                // If the mount has a block device, the unmount waits for this daemon, so a helper
                // makes the call.
                let by_helper = HelperProcess::start().and_then(|mut helper| helper.run(&job));
                outcome = outcome.and(by_helper.or_else(|_| root.unmount(how)));
            }
        }
        outcome
    }

    /// Whether an entry is this daemon's mount. An aborted connection leaves the mount in the
    /// table, dead.
    fn owns(&self, entry: &Mount) -> bool {
        !has_ended(&self.connection)
            || entry.id == self.original.id
                && ping(&entry.point, PING_TIMEOUT).is_ok_and(|it| it == Liveness::Dead)
    }
}
