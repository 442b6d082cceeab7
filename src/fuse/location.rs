//! Knows where this daemon's mount is, and takes it away.
//!
//! The path by which it was mounted proves nothing later. The mount may be moved, a directory above it
//! renamed, or only a bind mount left. So it is looked up in the mount table, by its device number.
//! The kernel gives that number to another mount once the connection has ended.

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::attach::has_ended;
use super::helper::{Helper, Job, Top};
use super::probe::{Liveness, PROBE_WITHIN, probe};
use super::unmount::{Unmount, unmount_if_visible};
use crate::node::host::mounts;
use crate::node::host::mounts::Mount;

pub(crate) struct Location {
    /// The table's entry, as it was when the mount was made.
    first: Mount,
    channel: OwnedFd,
    last_seen: Mutex<PathBuf>,
}

impl Location {
    /// For the mount that has just been made at `point`, whose requests arrive on `channel`.
    pub(super) fn new(point: &Path, channel: OwnedFd) -> io::Result<Self> {
        let first = mounts::epsfs_at(point)
            .ok_or_else(|| io::Error::other("/proc does not list the mount"))?;
        Ok(Self { first, channel, last_seen: Mutex::new(point.into()) })
    }

    /// "major:minor".
    pub fn device(&self) -> &str {
        &self.first.device
    }

    pub(super) fn has_block_device(&self) -> bool {
        self.first.has_block_device()
    }

    pub(super) fn channel(&self) -> io::Result<OwnedFd> {
        self.channel.try_clone()
    }

    /// The mount point now, or the last that was seen if the table has none.
    pub fn point(&self) -> PathBuf {
        let found = self.entries().into_iter().next().filter(|_| !has_ended(&self.channel));
        let mut last_seen = self.last_seen.lock();
        found.into_iter().for_each(|mount| *last_seen = mount.point);
        last_seen.clone()
    }

    pub(super) fn top(&self) -> Top {
        Top { point: self.point().into(), device: self.device().into() }
    }

    /// The mounts with this device number: the first one, and then its bind mounts. They are sure to
    /// be ours only if the connection is found alive afterwards.
    fn entries(&self) -> Vec<Mount> {
        let mut entries = mounts::list();
        entries.retain(|it| it.is_epsfs() && it.device == self.device());
        entries.sort_by_key(|it| it.id != self.first.id);
        entries
    }

    /// Unmounts every place where the volume shows, since none would work without the daemon.
    pub(super) fn detach(&self, how: Unmount) -> io::Result<()> {
        self.point();
        let mut outcome = Ok(());
        // Each unmount may take others with it, so the table is read anew for each.
        for id in self.entries().into_iter().rev().map(|it| it.id) {
            let entry = self.entries().into_iter().find(|it| it.id == id);
            if let Some(entry) = entry.filter(|it| self.owns(it)) {
                let top = Top { point: entry.point.into(), device: entry.device };
                let job = Job::Detach { top: top.clone(), how };
                // If the mount has a block device, the kernel waits for this daemon meanwhile.
                let by_helper = Helper::start().and_then(|mut helper| helper.run(&job));
                outcome = outcome.and(by_helper.or_else(|_| unmount_if_visible(&top, how)));
            }
        }
        outcome
    }

    /// A connection that has been aborted leaves its mount in the table, dead.
    fn owns(&self, entry: &Mount) -> bool {
        !has_ended(&self.channel)
            || entry.id == self.first.id
                && probe(&entry.point, PROBE_WITHIN).is_ok_and(|it| it == Liveness::Dead)
    }
}
