//! [`Metadata`] owns the tree and the metadata lock, and hands out transactions.
//!
//! Its long-running calls take the lock once for each short step, so file operations go on beside
//! them. The caller of any call here must not have a transaction open.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::checkpoint::CheckpointEncoder;
use super::freeable::FreeableSpaceScan;
use super::gc::{self, GcPass};
use super::loader::MetadataLoader;
use super::orphans::RecentOrphans;
use super::reader::MetadataReader;
use super::record::extent::Extent;
use super::record::inode_id::InodeId;
use super::reverse_lookup::{NameScan, OwnerScan, PathScan};
use super::tables::fragmentation::FileRegion;
use super::transaction::{WriteTransaction, inode_generation};
use super::tree::Tree;
use crate::error::{Error, Result};
use crate::format::pack::PackId;
use crate::runtime::{Event, Instant, RwLock, RwLockReadGuard, RwLockWriteGuard};
use crate::store::Store;

/// The metadata of an open volume.
pub(crate) struct Metadata {
    /// This is the metadata lock.
    state: RwLock<MetadataReader>,
    store: Arc<Store>,
    orphans: RecentOrphans,
    /// This is set under the metadata lock. No change is accepted after that, so the last commit
    /// has them all.
    is_closing: AtomicBool,
    changed: Event,
}

/// A consistent view of the metadata. It keeps writers waiting, so it is never held across I/O on
/// file data.
pub(crate) struct ReadTransaction<'a>(RwLockReadGuard<'a, MetadataReader>);

impl Deref for ReadTransaction<'_> {
    type Target = MetadataReader;

    fn deref(&self) -> &MetadataReader {
        &self.0
    }
}

/// The metadata lock, held for writing. Unlike a write transaction it does not hold the lock of the
/// journal's write buffer, so its holder may still ask the store for the free space.
pub(crate) struct WriteLock<'a> {
    metadata: &'a Metadata,
    state: RwLockWriteGuard<'a, MetadataReader>,
}

impl Deref for WriteLock<'_> {
    type Target = MetadataReader;

    fn deref(&self) -> &MetadataReader {
        &self.state
    }
}

impl WriteLock<'_> {
    /// Runs `operation` in a write transaction. Fails without running it once the volume is
    /// closing.
    pub fn write<T>(
        mut self,
        operation: impl FnOnce(&mut WriteTransaction) -> Result<T>,
    ) -> Result<T> {
        let Metadata { store, orphans, is_closing, changed, .. } = self.metadata;
        if is_closing.load(Relaxed) {
            return Err(Error::Closing);
        }
        let mut transaction = WriteTransaction::begin(&mut self.state, store, orphans);
        let result = operation(&mut transaction);
        transaction.finish();
        changed.notify();
        result
    }
}

/// The records of a checkpoint, as the metadata was at [`Metadata::freeze`].
pub(crate) struct CheckpointSource<'a> {
    metadata: &'a Metadata,
    encoder: CheckpointEncoder,
    estimated_bytes: u64,
}

impl CheckpointSource<'_> {
    /// The estimated checkpoint size at the freeze.
    pub fn estimated_bytes(&self) -> u64 {
        self.estimated_bytes
    }

    /// Appends the next records to `out`. Returns false once there are no more.
    pub fn next_records(&mut self, out: &mut Vec<u8>) -> Result<bool> {
        Ok(self.encoder.encode_step(self.metadata.read().tree(), out))
    }

    /// Checks the next records as they have been read back from the nodes.
    pub fn verify_stored(&mut self, records: &[u8]) -> Result<()> {
        self.encoder.verify_stored(self.metadata.read().tree(), records)
    }

    /// Fails unless the checkpoint may replace the change log. All of it must have been verified.
    pub fn verdict(&self) -> Result<()> {
        self.encoder.verdict()
    }
}

impl Metadata {
    /// Takes over what `loader` has built while `store` was opened, and tells the store its totals.
    pub fn new(store: Arc<Store>, loader: MetadataLoader) -> Self {
        let reader = loader.into_reader();
        store.space().set_reserved_bytes(reader.reserved_bytes());
        store.journal().set_checkpoint_estimate(reader.checkpoint_bytes());
        let (orphans, is_closing, changed) = Default::default();
        Self { state: RwLock::new(reader), store, orphans, is_closing, changed }
    }

    /// This is notified after every write transaction, even one that logs nothing, and whenever
    /// else the metadata GC may have been given work or a memory fault may have been noticed.
    pub fn changed(&self) -> &Event {
        &self.changed
    }

    pub fn read(&self) -> ReadTransaction<'_> {
        ReadTransaction(self.state.read())
    }

    /// Takes the metadata lock, for a caller that has a last check to make before its write
    /// transaction.
    pub fn lock(&self) -> WriteLock<'_> {
        WriteLock { metadata: self, state: self.state.write() }
    }

    /// Runs `operation` in a write transaction. Admission against the free space and the memory
    /// budget is left to the caller.
    pub fn write<T>(
        &self,
        operation: impl FnOnce(&mut WriteTransaction) -> Result<T>,
    ) -> Result<T> {
        self.lock().write(operation)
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

    /// Whether a file that was deleted shortly before `time` is still pinned, so that its space may
    /// be free soon.
    pub fn has_recent_orphan(&self, time: Instant) -> Result<bool> {
        self.orphans.has_any_before(time, &self.read())
    }

    /// Deletes the files that had too many extents to be deleted in one step.
    pub fn finish_pending_deletions(&self) -> Result<()> {
        while self.read().has_pending_deletions()
            && self.write(|transaction| transaction.continue_pending_deletion())?
        {}
        Ok(())
    }

    /// Frees the old versions that no snapshot needs any more. The caller must keep checkpoints and
    /// other GC passes out.
    pub fn purge_obsolete_versions(&self) -> Result<()> {
        self.run_gc_pass(GcPass::purge)
    }

    /// Applies the relocation map to all extents, if it has grown large enough. The caller must
    /// keep checkpoints and other GC passes out.
    pub fn apply_relocations(&self) -> Result<()> {
        self.run_gc_pass(GcPass::apply_relocations_if_due)
    }

    fn run_gc_pass(&self, begin: fn(&mut Tree) -> Option<GcPass>) -> Result<()> {
        let Some(mut pass) = begin(self.state.write().tree_mut()) else { return Ok(()) };
        while self.write(|transaction| Ok(pass.step(transaction.tree_mut())))? {}
        Ok(())
    }

    /// Begins a checkpoint: the current state and all snapshots stay readable until `thaw`. The
    /// metadata lock is returned too, so that the journal can mark this point before any further
    /// change. The caller must keep GC passes and other checkpoints out until `thaw`.
    pub fn freeze(&self) -> (WriteLock<'_>, CheckpointSource<'_>) {
        let mut lock = self.lock();
        let estimated_bytes = lock.checkpoint_bytes();
        let encoder = CheckpointEncoder::freeze(lock.state.tree_mut());
        (lock, CheckpointSource { metadata: self, encoder, estimated_bytes })
    }

    /// Ends a checkpoint, however it went. The old versions that only it needed become obsolete.
    pub fn thaw(&self) {
        self.state.write().tree_mut().snapshots_mut().thaw();
        self.changed.notify();
    }

    /// Takes a region off the candidates for defragmenting, because it is in order or cannot be
    /// improved.
    pub fn dismiss_region(&self, region: FileRegion) -> Result<()> {
        self.state.write().tree_mut().fragmentation_mut().remove(region);
        Ok(())
    }

    /// Takes a region off the candidates once its bytes have been moved, and merges its extents.
    pub fn finish_defragmenting(&self, region: FileRegion) -> Result<()> {
        let mut state = self.state.write();
        state.tree_mut().fragmentation_mut().remove(region);
        gc::apply_relocations_within(state.tree_mut(), region.file(), region.range());
        self.changed.notify();
        Ok(())
    }

    /// The file data that deleting each snapshot alone would free, by its slot. A snapshot without
    /// an entry would free none.
    pub fn freeable_bytes_by_slot(&self) -> Result<BTreeMap<u16, u64>> {
        let mut scan = FreeableSpaceScan::default();
        while scan.step(self.read().tree()) {}
        Ok(scan.into_bytes_by_slot())
    }

    /// Every path of every file that has an extent in these packs for which `is_lost` holds. The
    /// paths in snapshots come last. `is_lost` is called without the metadata lock, so it may read
    /// from the nodes.
    pub fn paths_using(
        &self,
        packs: &BTreeSet<PackId>,
        mut is_lost: impl FnMut(Extent) -> Result<bool>,
    ) -> Result<Vec<PathBuf>> {
        let (mut owners, mut damaged) = (OwnerScan::new(packs), BTreeSet::new());
        let mut next = || (!packs.is_empty()).then(|| owners.step(self.read().tree()))?;
        while let Some(found) = next() {
            for (owner, extent) in found {
                if !damaged.contains(&owner) && is_lost(extent)? {
                    damaged.insert(owner);
                }
            }
        }
        let mut paths = PathScan::new(damaged);
        while paths.step(self.read().tree()) {}
        let snapshots = self.read().snapshots()?;
        Ok(paths.into_paths(&snapshots))
    }

    /// The live names of an inode, each with its directory. It goes through all names there are.
    pub fn names_of(&self, id: InodeId) -> Vec<(InodeId, Vec<u8>)> {
        let mut scan = NameScan::new(id);
        while scan.step(self.read().tree()) {}
        scan.found
    }

    /// The inode numbers of all files, live and in snapshots, that have an extent in these packs.
    pub fn inodes_using(&self, packs: &BTreeSet<PackId>) -> Result<BTreeSet<InodeId>> {
        let (mut owners, mut inodes) = (OwnerScan::new(packs), BTreeSet::new());
        while let reader = self.read()
            && let Some(found) = owners.step(reader.tree())
        {
            let snapshots = reader.tree().snapshots().all();
            inodes.extend(found.iter().flat_map(|(owner, _)| owner.inode_ids(snapshots)));
        }
        Ok(inodes)
    }

    /// Flips one bit of a record of a random kind, as faulty memory would, and names the kind.
    /// Returns `None` if there is no record of that kind.
    #[cfg(test)]
    pub fn flip_bit(&self, rng: &mut fastrand::Rng) -> Option<&'static str> {
        self.state.write().tree_mut().flip_bit(rng)
    }
}
