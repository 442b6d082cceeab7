//! Gives `Core` the calls of the parts that will replace it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::admission::Demand;
use super::mover::Mover;
use super::presence::Presence;
use super::tending::Tending;
use super::{Core, Frontend, Volume, upkeep};
use crate::error::Result;
use crate::meta::{InodeId, Metadata, MetadataReader, WriteTransaction};

impl Volume {
    pub(crate) fn metadata(&self) -> &Arc<Metadata> {
        &self.core.metadata
    }

    pub(super) fn maintenance(&self) -> &Core {
        &self.core
    }

    #[deprecated = "use paths_of_directories(..)?"]
    pub(crate) fn directory_paths(
        &self,
        ids: impl Iterator<Item = InodeId>,
    ) -> BTreeMap<InodeId, PathBuf> {
        self.paths_of_directories(ids).unwrap_or_default()
    }

    pub(crate) fn set_frontend(&self, front: impl Frontend + 'static) -> std::io::Result<()> {
        let front: Arc<dyn Frontend> = Arc::new(front);
        let _ = self.core.front.set(front.clone());
        if self.snapshots.set_frontend(front) && self.store().members().settings().access.writes() {
            self.threads.lock().push(upkeep::start_keeper(&self.core, self.snapshots.clone())?);
        }
        Ok(())
    }
}

impl Core {
    #[cfg(test)]
    pub fn pretend_written(
        &self,
        id: InodeId,
        offset: u64,
        extent: crate::meta::Extent,
    ) -> Result<()> {
        self.metadata.write(|txn| txn.apply(crate::meta::Change::Map { id, offset, extent }))
    }

    pub(super) fn activity(&self) -> &Presence {
        &self.presence
    }

    pub(super) fn mover(&self) -> &Mover {
        &self.mover
    }

    pub(super) fn metadata_gc(&self) -> &Self {
        self
    }

    pub(super) fn lock(&self) -> Tending<'_> {
        self.tending()
    }

    pub(super) fn admit_space(&self, demand: &Demand) -> Result<()> {
        self.admit(demand)
    }

    pub(super) fn fits_now(&self, demand: &Demand) -> Result<bool> {
        Ok(demand.fits(self.store.free_space())
            && demand.growth().map_or(Ok(true), |it| self.has_memory_for(it))?)
    }

    /// A user's operation, once there is space for the most that it may take.
    pub(super) fn transact<T>(
        &self,
        demand: impl Fn(&MetadataReader) -> Result<Demand>,
        operation: impl FnOnce(&mut WriteTransaction) -> Result<T>,
    ) -> Result<T> {
        let _at_work = self.presence.begin_change();
        self.await_writable()?;
        self.relieve_log();
        loop {
            let mut asked = demand(&self.metadata.read())?;
            asked.growth().into_iter().try_for_each(|growth| self.admit_growth(growth))?;
            self.admit(&asked)?;
            let lock = self.metadata.lock();
            // A snapshot that has come meanwhile keeps a copy of what is changed.
            if lock.snapshot_count() > 0 {
                asked = demand(&lock)?;
            }
            if !asked.is_large() || asked.fits(self.store.free_space()) {
                return lock.write(operation);
            }
        }
    }
}
