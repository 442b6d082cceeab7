//! Forwards the calls that others still make on `Core` to the parts that have replaced it.
#![allow(dead_code)]

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::admission::Admission;
use super::snapshot_manager::SnapshotManager;
use super::{SnapshotScheduler, Volume};
use crate::error::Result;
use crate::format::pack::PackId;
pub(crate) use crate::maintenance::Goal;
use crate::maintenance::{Maintenance, Mover};
use crate::meta::InodeId;
use crate::meta::bridge::LegacyTree;
use crate::pack::Pack;
use crate::store::Store;

pub(crate) struct Core {
    #[deprecated = "use volume.store()"]
    pub store: Arc<Store>,
    #[deprecated = "use volume.metadata()"]
    pub tree: LegacyTree,
    #[deprecated = "use maintenance.mover()"]
    pub mover: Arc<Mover>,
    parts: Arc<Maintenance>,
    admission: Arc<Admission>,
    snapshots: Arc<SnapshotManager>,
}

impl Volume {
    #[deprecated = "use volume.maintenance(), .metadata() or .store()"]
    pub(crate) fn core(&self) -> &Arc<Core> {
        &self.core
    }

    #[deprecated = "use maintenance.activity().has_paused_for(..)"]
    pub(crate) fn has_paused_for(&self, pause: Duration) -> bool {
        self.maintenance.activity().has_paused_for(pause)
    }

    #[deprecated = "use maintenance.activity().is_in_use()"]
    pub(crate) fn is_in_use(&self) -> bool {
        self.maintenance.activity().is_in_use()
    }

    #[deprecated = "use paths_of_directories(..)?"]
    pub(crate) fn directory_paths(
        &self,
        ids: impl Iterator<Item = InodeId>,
    ) -> BTreeMap<InodeId, PathBuf> {
        self.paths_of_directories(ids).unwrap_or_default()
    }
}

impl SnapshotScheduler {
    #[deprecated = "use volume.run_snapshot_schedule(&mut scheduler, now)"]
    pub fn step(&mut self, core: &Core, now: SystemTime) -> Result<()> {
        self.run_due(core.parts.metadata(), &core.snapshots, now).map(drop)
    }
}

#[allow(deprecated)]
impl Core {
    pub(super) fn new(
        parts: &Arc<Maintenance>,
        admission: &Arc<Admission>,
        snapshots: &Arc<SnapshotManager>,
    ) -> Self {
        Self {
            store: parts.store().clone(),
            tree: LegacyTree(parts.metadata().clone()),
            mover: parts.mover().clone(),
            parts: parts.clone(),
            admission: admission.clone(),
            snapshots: snapshots.clone(),
        }
    }

    #[deprecated = "use volume.await_writable()"]
    pub fn await_writable(&self) -> Result<()> {
        self.admission.await_writable()
    }

    #[deprecated = "use maintenance.checkpointer().checkpoint()"]
    pub fn checkpoint(&self) -> Result<()> {
        self.parts.checkpointer().checkpoint()
    }

    #[deprecated = "use maintenance.metadata_gc().collect()"]
    pub fn do_chores(&self) -> Result<()> {
        self.parts.metadata_gc().collect()
    }

    #[deprecated = "use maintenance.damage().can_read_all_of(pack)"]
    pub fn can_read_all_of(&self, pack: &Pack) -> Result<bool> {
        self.parts.damage().can_read_all_of(pack)
    }

    #[deprecated = "use maintenance.damage().damaged_files()"]
    pub fn damaged_files(&self) -> Result<Vec<PathBuf>> {
        self.parts.damage().damaged_files()
    }

    #[deprecated = "use maintenance.damage().damaged_files_in(packs)"]
    pub fn damaged_files_in(&self, packs: &BTreeSet<PackId>) -> Result<Vec<PathBuf>> {
        self.parts.damage().damaged_files_in(packs)
    }

    #[deprecated = "use maintenance.damage().packs_at_risk()?"]
    pub fn weak_packs(&self) -> BTreeSet<PackId> {
        self.parts.damage().packs_at_risk().unwrap_or_default()
    }

    #[deprecated = "use maintenance.damage().invalidate_page_cache()?"]
    pub fn drop_discredited_pages(&self) {
        let _ = self.parts.damage().invalidate_page_cache();
    }

    #[deprecated = "use maintenance.mover().has_conversions()"]
    pub fn has_misfits(&self) -> bool {
        self.parts.mover().has_conversions()
    }

    #[deprecated = "use maintenance.mover().needs_conversion(pack)"]
    pub fn is_misfit(&self, pack: &Pack) -> bool {
        self.parts.mover().needs_conversion(pack)
    }

    #[deprecated = "use store.journal().with_pack_usage(|usage| usage.live_bytes(pack))"]
    pub fn live_bytes(&self, pack: PackId) -> u64 {
        self.store.journal().with_pack_usage(|usage| usage.live_bytes(pack))
    }

    #[deprecated = "use maintenance.mover().step(goal)"]
    pub fn move_step(&self, goal: Goal) -> Result<bool> {
        self.parts.mover().step(goal)
    }

    #[deprecated = "use maintenance.mover().run_while(goal, go_on)"]
    pub fn move_while(&self, goal: Goal, go_on: impl FnMut() -> bool) -> Result<()> {
        self.parts.mover().run_while(goal, go_on)
    }

    #[deprecated = "use maintenance.reclaimer().rescue(pack)"]
    pub fn rescue(&self, pack: PackId) -> Result<()> {
        self.parts.reclaimer().rescue(pack)
    }

    #[deprecated = "use maintenance.notes().read()"]
    pub fn notes<T: serde::de::DeserializeOwned + Default>(&self) -> T {
        self.parts.notes().read()
    }

    #[deprecated = "use maintenance.notes().update(fields)"]
    pub fn update_notes<T: serde::Serialize>(&self, fields: impl FnOnce() -> T) -> Result<()> {
        self.parts.notes().update(fields)
    }

    #[deprecated = "use maintenance.notes().can_write()"]
    pub fn takes_notes(&self) -> bool {
        self.parts.notes().can_write()
    }

    #[deprecated = "use maintenance.notes().store_damage()"]
    pub fn remember_damage(&self) {
        self.parts.notes().store_damage()
    }

    #[deprecated = "use volume.metadata().write(|txn| txn.apply(Change::Map { id, offset, extent }))"]
    pub fn pretend_written(
        &self,
        id: InodeId,
        offset: u64,
        extent: crate::meta::Extent,
    ) -> Result<()> {
        self.parts
            .metadata()
            .write(|txn| txn.apply(crate::meta::Change::Map { id, offset, extent }))
    }
}
