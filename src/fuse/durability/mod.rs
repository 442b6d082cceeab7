//! Makes sure that changes are durable when `sync` or `umount` returns.
//!
//! Linux tells a plain FUSE mount of neither call. FUSE has a `SYNCFS` request from Linux 6.18 on,
//! but only for a mount with a block device, and never at an unmount, so epsfs declines it. A mount
//! uses the first of these methods that is available:
//!
//! | Method | Needs | A change is durable |
//! |---|---|---|
//! | A loop device with a [doorbell] | Root | When `sync`, `syncfs` or `umount` returns |
//! | [Eager](eager) commits | Nothing | After `close` or a change of names; otherwise at once, in the background |
//!
//! With `-o nosyncfs` it uses neither. `fsync` still commits, and `maintenance/flusher.rs` commits
//! the changes that nobody syncs.

mod doorbell;
mod eager;

use std::io;
use std::sync::{Arc, OnceLock};

use super::cache::KernelCache;
use super::helper::{HelperJob, HelperProcess, MountRoot};
use super::watchdog::Watchdog;
use super::writers::OpenWriters;
use crate::error::Result;
use crate::volume::Volume;

use doorbell::Doorbell;
pub(crate) use doorbell::is_on_device_of;
use eager::EagerCommitter;

/// The method by which one mount honours `sync`.
pub(super) struct Durability {
    volume: Arc<Volume>,
    writers: Arc<OpenWriters>,
    cache: Arc<KernelCache>,
    watchdog: Arc<Watchdog>,
    doorbell: Doorbell,
    committer: OnceLock<EagerCommitter>,
}

impl Durability {
    /// Starts with neither method. `mount_on_device` or `commit_eagerly` chooses one.
    pub fn new(
        volume: Arc<Volume>,
        writers: Arc<OpenWriters>,
        cache: Arc<KernelCache>,
        watchdog: Arc<Watchdog>,
    ) -> Arc<Self> {
        let (doorbell, committer) = Default::default();
        Arc::new(Self { volume, writers, cache, watchdog, doorbell, committer })
    }

    /// Creates the doorbell's loop device, and calls `mount` with the device's path.
    pub fn mount_on_device(
        self: &Arc<Self>,
        mount: impl FnOnce(&str) -> io::Result<()>,
    ) -> io::Result<()> {
        let (durability, volume_id) =
            (self.clone(), self.volume.store().cluster().members().volume());
        let commit = move || durability.watchdog.watch(|| durability.answer_doorbell());
        let path = self.doorbell.install(&volume_id.to_string(), commit)?;
        mount(&path).inspect_err(|_| self.doorbell.remove())
    }

    /// Tests the doorbell with a `syncfs` on the mount. Returns true if it does not ring or cannot
    /// be armed, and false if it rings or the `syncfs` could not be made.
    pub fn misses_syncfs(&self, root: MountRoot) -> bool {
        let before = self.doorbell.rings();
        let sync = || HelperProcess::start()?.run::<()>(&HelperJob::Syncfs { root });
        self.doorbell.arm().is_err() || sync().is_ok() && self.doorbell.rings() == before
    }

    /// Switches to eager commits.
    pub fn commit_eagerly(&self) -> io::Result<()> {
        let _ = self.committer.set(EagerCommitter::start(self.volume.clone())?);
        Ok(())
    }

    /// Whether closing a written file and changing a name must commit.
    pub fn is_eager(&self) -> bool {
        self.committer.get().is_some()
    }

    /// Records a change that wrote this many bytes. Call this after the change and before answering
    /// it.
    pub fn note_change(&self, bytes: usize) -> Result<()> {
        self.committer.get().inspect(|committer| committer.note_change(bytes));
        // If the doorbell cannot be armed, no `sync` would be detected, so the change is committed
        // now.
        self.doorbell.arm().or_else(|_| self.volume.sync())
    }

    /// Arms the doorbell for writes to a mapping, which the daemon does not see. Call this after
    /// `OpenWriters` has recorded a new mappable file.
    pub fn expect_mapped_writes(&self) {
        let _ = self.doorbell.arm();
    }

    fn answer_doorbell(&self) -> Result<()> {
        // Programs can write to a mapping after its pages have been collected. A `sync` that begins
        // then must ring again, and would only wait for this ring if it found no dirty page.
        if !self.writers.mappable().is_empty() {
            let _ = self.doorbell.arm();
        }
        let collected = self.writers.flush_mapped_writes(&self.cache);
        let synced = self.volume.sync().and(collected);
        // The next `sync` must ring too if this one has failed. For a mapping, this is a second try
        // in case no helper could be started above.
        if synced.is_err() || !self.writers.mappable().is_empty() {
            let _ = self.doorbell.arm();
        }
        synced
    }

    /// Ends the doorbell's helper and the committing thread. Call this once the kernel has ended
    /// the mount.
    pub fn stop(&self) {
        self.doorbell.remove();
        self.committer.get().inspect(|committer| committer.stop());
    }
}
