//! Copies a node's files to its new location, and shows the progress.
//!
//! Besides the files of the packs in the table, it copies the node's *orphan packs*. Those may hold
//! data that `--accept-loss` or `--force` has kept, and no repair could make them again.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::maintenance::repair::{Progress, ProgressBoard};
use crate::pack::{NodeTransfer, OrphanFile, OrphanList, Pack};
use crate::runtime::{Instant, Signal};
use crate::store::Store;

/// Copies the files of one transfer.
pub(super) struct TransferCopier<'a> {
    store: &'a Store,
    transfer: &'a NodeTransfer,
    progress: &'a ProgressBoard,
    stop: &'a Signal,
}

impl<'a> TransferCopier<'a> {
    pub fn new(
        store: &'a Store,
        transfer: &'a NodeTransfer,
        progress: &'a ProgressBoard,
        stop: &'a Signal,
    ) -> Self {
        Self { store, transfer, progress, stop }
    }

    fn is_source_readable(&self) -> bool {
        self.store.cluster().members().node(self.transfer.destination().id).state().is_readable()
    }

    /// Copies the node's file of each pack. Returns the packs for which the node did not answer.
    pub fn copy_packs(&self, packs: Vec<Arc<Pack>>) -> Result<Vec<Arc<Pack>>> {
        let copier = self.store.packs().copier();
        let copy = |pack: &Arc<Pack>| {
            Ok(pack.is_retired()
                || self.is_source_readable() && copier.copy_file(self.transfer, pack)?)
        };
        self.copy_each(packs, |pack| pack.file_bytes(), copy)
    }

    /// Lists the node's orphan packs that must be kept. Returns `None` if the node cannot be read.
    pub fn list_orphans(&self) -> Result<Option<OrphanList>> {
        if !self.is_source_readable() {
            return Ok(None);
        }
        self.store
            .garbage()
            .orphan_packs_on(self.transfer.destination().id, || !self.stop.is_raised())
    }

    /// Copies the node's orphan packs. Returns false if the node has stopped answering.
    pub fn copy_orphans(&self) -> Result<bool> {
        let Some(OrphanList { files, gaps }) = self.list_orphans()? else { return Ok(false) };
        gaps.into_iter().for_each(|cause| self.transfer.leave_behind(cause));
        let copy =
            |file: &OrphanFile| self.store.packs().copier().copy_orphan(self.transfer, *file);
        Ok(self.copy_each(files, |file| file.len, copy)?.is_empty())
    }

    /// Calls `copy` on each file, and returns those for which it returned false.
    fn copy_each<T>(
        &self,
        files: Vec<T>,
        bytes_of: impl Fn(&T) -> u64,
        copy: impl Fn(&T) -> Result<bool>,
    ) -> Result<Vec<T>> {
        let (started, total_bytes) = (Instant::now(), files.iter().map(&bytes_of).sum());
        let mut progress = Progress { total_bytes, ..Progress::default() };
        let mut uncopied = Vec::new();
        for file in files {
            if self.stop.is_raised() {
                return Err(Error::Interrupted);
            }
            self.progress.publish(|activity| activity.replace = Some(progress));
            progress.done_bytes += bytes_of(&file);
            if !copy(&file)? {
                uncopied.push(file);
            }
            progress.seconds = started.elapsed().as_secs_f64();
        }
        Ok(uncopied)
    }
}
