//! Makes `sync` tell the truth.
//!
//! Linux passes `sync` and `syncfs` on only to a FUSE mount that has a block device, and only from
//! 6.18 on. So a mount takes the first of these ways that is open to it:
//!
//! | Way | Needs | A change is durable |
//! |---|---|---|
//! | An empty loop device | Root, Linux 6.18 | After the kernel's `SYNCFS` request |
//! | A loop device with a [doorbell] | Root | After the kernel has written that device's dirty page |
//! | [Eager](eager) commits | Nothing | After `close` or a change of names; otherwise at once, in the background |
//!
//! Under `-o nosyncfs` it takes none, and only `fsync` and the volume's timer commit.

mod doorbell;
mod eager;
pub(super) mod loop_device;

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use super::cache::Cache;
use super::helper::{Helper, Job, Top};
use super::release;
use super::writers::Writers;
use crate::error::Result;
use crate::volume::Volume;

use doorbell::Doorbell;
use eager::Committer;

pub(super) struct Durability {
    volume: Arc<Volume>,
    writers: Arc<Writers>,
    cache: Arc<Cache>,
    has_heard_syncfs: AtomicBool,
    doorbell: Doorbell,
    committer: OnceLock<Committer>,
}

impl Durability {
    /// It takes no way yet.
    pub fn new(volume: Arc<Volume>, writers: Arc<Writers>, cache: Arc<Cache>) -> Arc<Self> {
        let (has_heard_syncfs, doorbell, committer) = Default::default();
        Arc::new(Self { volume, writers, cache, has_heard_syncfs, doorbell, committer })
    }

    /// Makes the loop device that this kernel needs, and has `mount` put the mount on it.
    pub fn mount_on_device(
        self: &Arc<Self>,
        mount: impl FnOnce(&str) -> io::Result<()>,
    ) -> io::Result<()> {
        if release::passes_syncfs_on() {
            let (path, writable) = loop_device::create(&loop_device::empty_file()?)?;
            // Some kernels mount no device that is open for writing.
            let _open = File::open(&path)?;
            drop(writable);
            return mount(&path);
        }
        let durability = self.clone();
        let path = self.doorbell.install(move || durability.answer_doorbell())?;
        mount(&path).inspect_err(|_| self.doorbell.remove())
    }

    /// Whether a `syncfs` fails to get here, though the kernel's release says that it should.
    pub fn is_deaf(&self, top: Top) -> bool {
        let try_it = || Helper::start()?.run::<()>(&Job::Syncfs { top });
        !self.doorbell.is_installed() && try_it().is_ok() && !self.has_heard_syncfs.load(SeqCst)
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

    /// Whether the kernel's `SYNCFS` requests are wanted. It is not where the doorbell serves.
    pub fn note_syncfs(&self) -> bool {
        self.has_heard_syncfs.store(true, SeqCst);
        !self.doorbell.is_installed()
    }

    /// Waits for requests that the kernel has yet to make, so it needs a thread of its own.
    pub fn sync_all(&self) -> Result<()> {
        let collected = self.writers.collect(&self.cache);
        self.volume.sync().and(collected)
    }

    fn answer_doorbell(&self) -> Result<()> {
        let synced = self.sync_all();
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
