//! Copies a node's files to its new location, and shows the progress.
//!
//! Besides the files of the packs in the table, it copies the node's *orphan packs*. Those may hold
//! data that `--accept-loss` or `--force` has kept, and no repair could make them again.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::maintenance::repair::{Progress, ProgressBoard};
use crate::pack::{NodeTransfer, OrphanFile, OrphanList, Pack, PackSet};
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
    pub fn copy_packs(&self, ids: &PackSet) -> Result<PackSet> {
        let (copier, table) = (self.store.packs().copier(), self.store.packs().table());
        let mut uncopied = PackSet::default();
        let copy = |pack: Arc<Pack>| {
            let is_done = pack.is_retired()
                || self.is_source_readable() && copier.copy_file(self.transfer, &pack)?;
            uncopied.set(pack.id(), !is_done);
            Ok(())
        };
        self.copy_each(|| ids.ids().filter_map(|id| table.get(id)), |it| it.file_bytes(), copy)?;
        Ok(uncopied)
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
        let mut is_complete = true;
        let copy = |file: OrphanFile| {
            is_complete &= self.store.packs().copier().copy_orphan(self.transfer, file)?;
            Ok(())
        };
        self.copy_each(|| files.iter().copied(), |file| file.len, copy)?;
        Ok(is_complete)
    }

    /// Calls `copy` on each file.
    fn copy_each<I: Iterator>(
        &self,
        files: impl Fn() -> I,
        bytes_of: impl Fn(&I::Item) -> u64,
        mut copy: impl FnMut(I::Item) -> Result<()>,
    ) -> Result<()> {
        let (started, total_bytes) = (Instant::now(), files().map(|it| bytes_of(&it)).sum());
        let mut progress = Progress { total_bytes, ..Progress::default() };
        for file in files() {
            if self.stop.is_raised() {
                return Err(Error::Interrupted);
            }
            self.progress.publish(|activity| activity.replace = Some(progress));
            progress.done_bytes += bytes_of(&file);
            copy(file)?;
            progress.seconds = started.elapsed().as_secs_f64();
        }
        Ok(())
    }
}
