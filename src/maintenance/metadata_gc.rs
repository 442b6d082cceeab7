//! The metadata GC, which frees records in memory that are no longer needed. It has three jobs:
//!
//! - finishing *pending deletions*, of files with too many extents to delete in one step;
//! - purging *obsolete versions*, which only deleted snapshots had;
//! - applying the *relocation map* to the extents, once the mover has made that map large.
//!
//! # Locks
//!
//! The last two jobs, and a checkpoint, each go through all the metadata, and no two of them may
//! overlap. The GC's lock is held throughout each. They take the metadata's lock only for a short
//! step at a time, so users do not wait for them.

use std::sync::Arc;

use crate::error::Result;
use crate::journal::Journal;
use crate::meta::Metadata;
use crate::runtime::{Mutex, MutexGuard};
use crate::store::Store;

/// Runs the metadata GC, and keeps it apart from checkpoints.
pub(crate) struct MetadataGc {
    journal: Arc<Journal>,
    metadata: Arc<Metadata>,
    lock: Mutex<()>,
}

/// The right to go through all the metadata. While it is held, nobody else runs a GC pass or takes
/// a checkpoint.
pub(crate) struct MetadataGcGuard<'a> {
    metadata: &'a Metadata,
    _lock: MutexGuard<'a, ()>,
}

impl MetadataGcGuard<'_> {
    /// Frees the records that only deleted snapshots had.
    pub fn purge(&self) -> Result<()> {
        self.metadata.purge_obsolete_versions()
    }
}

impl MetadataGc {
    pub(super) fn new(store: &Store, metadata: &Arc<Metadata>) -> Self {
        Self { journal: store.journal().clone(), metadata: metadata.clone(), lock: Mutex::new(()) }
    }

    /// Waits until no GC pass or checkpoint is running, and keeps others from beginning.
    pub fn lock(&self) -> MetadataGcGuard<'_> {
        MetadataGcGuard { metadata: &self.metadata, _lock: self.lock.lock() }
    }

    /// Waits for the GC pass or the checkpoint that is running, if there is one.
    pub fn wait_until_idle(&self) {
        drop(self.lock());
    }

    /// Whether no GC pass or checkpoint is running.
    pub(super) fn is_idle(&self) -> bool {
        self.lock.try_lock().is_some()
    }

    /// Does whichever of the three jobs are due. It also tells the journal if the reference counts
    /// have shown a fault in memory.
    pub fn collect(&self) -> Result<()> {
        let fault = self.metadata.read().ref_count_fault();
        if let Some(cause) = fault {
            self.journal.health().distrust_memory(cause);
        }
        self.metadata.finish_pending_deletions()?;
        if !self.metadata.read().needs_gc() {
            return Ok(());
        }
        let guard = self.lock();
        guard.purge().and(self.metadata.apply_relocations())
    }
}
