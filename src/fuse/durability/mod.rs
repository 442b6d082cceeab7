//! Makes `sync` and `umount` tell the truth.
//!
//! Linux tells a plain FUSE mount of neither. So a mount takes the first of these ways that is open:
//!
//! | Way | Needs | A change is durable |
//! |---|---|---|
//! | A loop device with a [doorbell] | Root | When `sync`, `syncfs` or `umount` returns |
//! | [Eager](eager) commits | Nothing | After `close` or a change of names; otherwise at once, in the background |
//!
//! Under `-o nosyncfs` it takes neither, and only `fsync` and the volume's timer commit.

mod doorbell;
mod eager;
pub(super) mod loop_device;

use std::io;
use std::sync::{Arc, OnceLock};

use super::cache::Cache;
use super::helper::{Helper, Job, Top};
use super::watchdog::Watchdog;
use super::writers::Writers;
use crate::error::Result;
use crate::volume::Volume;

use doorbell::Doorbell;
pub(super) use doorbell::PAGE_SPACING_BYTES;
pub(crate) use doorbell::is_on_device_of;
use eager::Committer;

pub(super) struct Durability {
    volume: Arc<Volume>,
    writers: Arc<Writers>,
    cache: Arc<Cache>,
    watchdog: Arc<Watchdog>,
    doorbell: Doorbell,
    committer: OnceLock<Committer>,
}

impl Durability {
    /// It takes no way yet.
    pub fn new(
        volume: Arc<Volume>,
        writers: Arc<Writers>,
        cache: Arc<Cache>,
        watchdog: Arc<Watchdog>,
    ) -> Arc<Self> {
        let (doorbell, committer) = Default::default();
        Arc::new(Self { volume, writers, cache, watchdog, doorbell, committer })
    }

    /// Makes the doorbell's loop device, and has `mount` put the mount on it.
    pub fn mount_on_device(
        self: &Arc<Self>,
        mount: impl FnOnce(&str) -> io::Result<()>,
    ) -> io::Result<()> {
        let (durability, volume_id) = (self.clone(), self.volume.store().members().volume());
        let commit = move || durability.watchdog.watch(|| durability.answer_doorbell());
        let path = self.doorbell.install(&volume_id.to_string(), commit)?;
        mount(&path).inspect_err(|_| self.doorbell.remove())
    }

    /// Tries whether a `syncfs` rings the doorbell. False if it cannot be tried.
    pub fn is_deaf(&self, top: Top) -> bool {
        let before = self.doorbell.rings();
        let sync = || Helper::start()?.run::<()>(&Job::Syncfs { top });
        self.doorbell.arm().is_err() || sync().is_ok() && self.doorbell.rings() == before
    }

    pub fn commit_eagerly(&self) -> io::Result<()> {
        let _ = self.committer.set(Committer::start(self.volume.clone())?);
        Ok(())
    }

    /// Whether closing a written file and changing a name must commit.
    pub fn is_eager(&self) -> bool {
        self.committer.get().is_some()
    }

    /// To be called after each change and before its answer, with the bytes that it wrote.
    pub fn note_change(&self, bytes: usize) -> Result<()> {
        self.committer.get().inspect(|committer| committer.note_change(bytes));
        // With a broken doorbell no `sync` would be heard, so the change cannot wait for one.
        self.doorbell.arm().or_else(|_| self.volume.sync())
    }

    /// To be called once `Writers` knows of a new handle that can be mapped.
    pub fn expect_stores(&self) {
        let _ = self.doorbell.arm();
    }

    fn answer_doorbell(&self) -> Result<()> {
        let collected = self.writers.collect(&self.cache);
        let synced = self.volume.sync().and(collected);
        // The next `sync` must come here too if this one has left something undone, or if programs
        // can store to a mapping, of which the daemon does not hear.
        if synced.is_err() || !self.writers.mappable().is_empty() {
            let _ = self.doorbell.arm();
        }
        synced
    }

    /// Ends the helper and the thread, once the kernel has let go of the mount.
    pub fn end(&self) {
        self.doorbell.remove();
        self.committer.get().inspect(|committer| committer.stop());
    }
}
