//! [`Metadata`] owns the engine and the metadata lock, and hands out transactions.
//!
//! Nobody reads from the nodes under the lock. A reader holds it only while it copies the state. A
//! write transaction holds it throughout, and reads only what is in memory. If that is not enough,
//! it lets go, is *rehearsed* on a copy that loads the blocks, and is tried again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::engine::Engine;
use super::loader::MetadataLoader;
use super::orphans::RecentOrphans;
use super::pins::Pins;
use super::reader::MetadataReader;
use super::record::extent::Extent;
use super::record::inode_id::InodeId;
use super::salvage::MetadataLoss;
use super::transaction::{DataTarget, WriteTransaction, inode_generation};
use super::tree::Tree;
use crate::error::{Error, Result};
use crate::lsm::{Held, View};
use crate::runtime::{Event, Instant, RwLock, RwLockReadGuard, RwLockWriteGuard};
use crate::store::Store;

/// The metadata of an open volume.
pub(crate) struct Metadata {
    /// This is the metadata lock.
    engine: RwLock<Engine>,
    store: Arc<Store>,
    losses: Arc<[MetadataLoss]>,
    pins: Pins,
    orphans: RecentOrphans,
    /// This is set under the metadata lock. No change is accepted after that, so the last commit
    /// has them all.
    is_closing: AtomicBool,
    changed: Event,
}

/// What the earlier attempts at one transaction leave to the next.
#[derive(Default)]
pub(crate) struct Attempts {
    /// The blocks that rehearsals have loaded, once there has been one.
    held: Option<Held>,
    /// Where the last attempt would have put file data.
    open_space: Option<Extent>,
    /// Whether an attempt has met faulty memory, which earns one more.
    has_met_fault: bool,
}

impl Attempts {
    fn cached_only(&self, view: View) -> View {
        match &self.held {
            Some(held) => view.cached_only().holding(held),
            None => view.cached_only(),
        }
    }
}

impl Metadata {
    /// Takes over what `loader` has built while `store` was opened, and tells the store its totals.
    pub fn new(store: Arc<Store>, loader: MetadataLoader) -> Self {
        let (engine, losses) = loader.into_parts();
        report_totals(&store, &engine.tree());
        let (pins, orphans, is_closing, changed) = Default::default();
        let (engine, losses) = (RwLock::new(engine), losses.into());
        Self { engine, store, losses, pins, orphans, is_closing, changed }
    }

    pub(super) fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// This is notified after every write transaction that succeeds, even one that logs nothing.
    pub fn changed(&self) -> &Event {
        &self.changed
    }

    pub fn pins(&self) -> &Pins {
        &self.pins
    }

    /// The metadata as it is now. The reader keeps nobody waiting, but no run that it can read is
    /// deleted while it lasts.
    pub fn read(&self) -> MetadataReader {
        let tree = self.sound_engine().tree();
        self.reader_of(tree)
    }

    /// Like `engine`, but a fault of the memory that has been noticed is mended first.
    fn sound_engine(&self) -> RwLockReadGuard<'_, Engine> {
        let engine = self.engine.read();
        if !engine.needs_mending() {
            return engine;
        }
        drop(engine);
        self.mend_memory(&mut self.lock());
        self.engine.read()
    }

    #[cold]
    fn mend_memory(&self, engine: &mut Engine) {
        if let Some(cause) = engine.mend_memory() {
            self.store.journal().health().distrust_memory(cause);
        }
    }

    fn reader_of(&self, tree: Tree) -> MetadataReader {
        MetadataReader::new(tree, self.losses.clone())
    }

    /// Takes the metadata lock for reading, which keeps all changes waiting.
    pub fn engine(&self) -> RwLockReadGuard<'_, Engine> {
        self.engine.read()
    }

    /// Takes the metadata lock for writing.
    pub fn lock(&self) -> RwLockWriteGuard<'_, Engine> {
        self.engine.write()
    }

    /// Runs `operation` in a write transaction. It may be run several times, so it must have no
    /// other effects. If it fails, nothing has changed. Admission against the free space is left to
    /// the caller.
    pub fn write<T>(
        &self,
        mut operation: impl FnMut(&mut WriteTransaction) -> Result<T>,
    ) -> Result<T> {
        let mut attempts = Attempts::default();
        loop {
            match self.try_write(&mut attempts, |_| Ok(true), &mut operation) {
                Err(Error::Cold) => self.rehearse(&mut attempts, &mut operation)?,
                outcome => return outcome.map(|it| it.expect("the check refuses nothing")),
            }
        }
    }

    /// Like `read`, but a call that would have to wait for a block fails with `Cold`.
    pub fn try_read(&self, attempts: &Attempts) -> MetadataReader {
        let tree = self.sound_engine().tree_with(|view| attempts.cached_only(view));
        self.reader_of(tree)
    }

    /// One attempt at `write`, which fails with `Cold` if it needs a rehearsal. It returns `None`
    /// unless `check` passes first. That runs under the metadata lock but not under the write
    /// buffer's, so it may ask the store for the free space.
    pub fn try_write<T>(
        &self,
        attempts: &mut Attempts,
        check: impl FnOnce(&MetadataReader) -> Result<bool>,
        operation: impl FnOnce(&mut WriteTransaction) -> Result<T>,
    ) -> Result<Option<T>> {
        let outcome = self.attempt(attempts, check, operation);
        match outcome {
            Ok(Some(_)) => self.changed.notify(),
            Err(Error::MemoryFault { cause }) => {
                self.store.journal().health().distrust_memory(cause);
                self.mend_memory(&mut self.lock());
                if !std::mem::replace(&mut attempts.has_met_fault, true) {
                    return Err(Error::Cold);
                }
            }
            _ => {}
        }
        outcome
    }

    /// Runs `operation` without a lock and without effect, and keeps the blocks that it reads for
    /// the next attempts.
    pub fn rehearse<T>(
        &self,
        attempts: &mut Attempts,
        operation: impl FnOnce(&mut WriteTransaction) -> Result<T>,
    ) -> Result<()> {
        let held = attempts.held.get_or_insert_default();
        let tree = self.engine.read().tree_with(|view| view.holding(held));
        let target = DataTarget::Nowhere(attempts.open_space);
        let view = tree.records().view().into_owned();
        operation(&mut WriteTransaction::new(self.reader_of(tree), self, target, true))?;
        // A rehearsal cannot know where new packs will end, so it may read less than an attempt.
        // Without this, the two could take turns for ever.
        view.load_missed()
    }

    /// Runs a transaction on the blocks that are in memory, and commits and logs it.
    fn attempt<T>(
        &self,
        attempts: &mut Attempts,
        check: impl FnOnce(&MetadataReader) -> Result<bool>,
        operation: impl FnOnce(&mut WriteTransaction) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut engine = self.lock();
        if self.is_closing.load(Relaxed) {
            return Err(Error::Closing);
        }
        if engine.needs_mending() {
            self.mend_memory(&mut engine);
        }
        let reader = self.reader_of(engine.tree_with(|view| attempts.cached_only(view)));
        if !check(&reader)? {
            return Ok(None);
        }
        let mut writer = self.store.journal().begin_operation();
        let target = DataTarget::Journal(&mut writer);
        attempts.open_space = target.open_space();
        let mut transaction = WriteTransaction::new(reader, self, target, attempts.held.is_some());
        let outcome = operation(&mut transaction)?;
        let (mut tree, pinned_orphans) = transaction.finish();
        let encoded = engine.encode_operation(&tree)?;
        if !encoded.is_empty() {
            report_totals(&self.store, &tree);
            writer.finish(&encoded, tree.take_usage_changes());
            engine.commit(tree);
        }
        pinned_orphans.into_iter().for_each(|id| self.orphans.add(id));
        Ok(Some(outcome))
    }

    /// Makes all later write transactions fail. This is the first step of closing the volume.
    pub fn refuse_changes(&self) {
        let _lock = self.lock();
        self.is_closing.store(true, Relaxed);
    }

    /// The generation for new inodes.
    pub fn generation(&self) -> u32 {
        inode_generation(&self.store)
    }

    /// Keeps a live inode from being deleted when it loses its last name, until it is unpinned.
    /// Returns false if it has been deleted, perhaps since the caller found it. An inode of a
    /// snapshot needs no pin, and lasts as long as the snapshot does.
    pub fn pin(&self, id: InodeId) -> Result<bool> {
        if !id.is_live() {
            return Ok(true);
        }
        // A transaction that has missed the pin has ended before the state can be copied.
        self.pins.add(id);
        let exists = self.read().try_inode(id).map(|found| found.is_some());
        if !matches!(exists, Ok(true)) {
            self.pins.remove(id, 1);
        }
        exists
    }

    /// Like `pin`, for an inode that `finder` has read. It also returns false if a restore may
    /// have ended since, which drops from the caches only what was pinned by then.
    pub fn pin_found(&self, id: InodeId, finder: &MetadataReader) -> Result<bool> {
        if id.is_live() {
            self.pins.add(id);
        }
        let now = self.read();
        let is_pinned = match now.is_of_same_version(finder) {
            true if !id.is_live() || now.has_same_records(finder) => Ok(true),
            true => now.try_inode(id).map(|found| found.is_some()),
            false => Ok(false),
        };
        if !matches!(is_pinned, Ok(true)) {
            // An orphan that cannot be deleted now is left to the next mount.
            let _ = self.unpin(id, 1);
        }
        is_pinned
    }

    /// Takes `count` pins from an inode, and deletes it if it has neither a name nor a pin left.
    pub fn unpin(&self, id: InodeId, count: u64) -> Result<()> {
        if id.is_live()
            && self.pins.remove(id, count)
            && self.read().tree().inodes().is_orphan(id)?
        {
            self.write(|transaction| transaction.delete_if_unused(id))?;
        }
        Ok(())
    }

    /// Whether a file that was deleted shortly before `time` is still pinned, so that its space may
    /// be free soon.
    pub fn has_recent_orphan(&self, time: Instant) -> Result<bool> {
        self.orphans.has_any_before(time, |id| Ok(self.read().try_live_inode(id)?.is_some()))
    }

    /// Flips one bit of a random part of the state, as faulty memory would, and names the part.
    /// Returns `None` if there is no such part.
    #[cfg(test)]
    pub fn flip_bit(&self, rng: &mut fastrand::Rng) -> Option<&'static str> {
        self.lock().flip_bit(rng)
    }
}

fn report_totals(store: &Store, tree: &Tree) {
    store.space().set_reserved_bytes(tree.reservations().total_bytes());
    store.journal().set_checkpoint_estimate(tree.checkpoint_bytes());
}
