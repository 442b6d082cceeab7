//! Repacks a pack whose files cannot be rebuilt in place: its live data goes to a new pack.
//!
//! That is needed if a segment has lost too many shards, if the shards are in dispute, or if a
//! shard's recorded digest is itself wrong, so that no correct shard could match it. Metadata
//! packs leave an overdue node in this way too.
//!
//! Invariant: the old pack is deleted only once nothing in it is in use. Whatever cannot be read
//! therefore keeps all its shards.

use std::collections::BTreeMap;
use std::sync::Arc;

use itertools::Itertools;

use crate::cluster::Access;
use crate::error::{Error, Result};
use crate::format::nodes::Nodes;
use crate::format::pack::PackId;
use crate::journal::CommitScope;
use crate::maintenance::{Checkpointer, DamageAssessor, Maintenance, SpaceReclaimer};
use crate::pack::Pack;
use crate::runtime::Signal;
use crate::store::Store;
use crate::text;

/// Decides which packs to repack, and has the mover or a checkpoint do it.
pub(super) struct DamageRepacker {
    store: Arc<Store>,
    assessor: Arc<DamageAssessor>,
    reclaimer: Arc<SpaceReclaimer>,
    checkpointer: Arc<Checkpointer>,
    stop: Arc<Signal>,
}

impl DamageRepacker {
    pub fn new(maintenance: &Maintenance, stop: Arc<Signal>) -> Self {
        Self {
            store: maintenance.store().clone(),
            assessor: maintenance.damage().clone(),
            reclaimer: maintenance.reclaimer().clone(),
            checkpointer: maintenance.checkpointer().clone(),
            stop,
        }
    }

    /// Considers the packs whose rebuilding has `failed`, and those whose shards are inconsistent,
    /// and repacks each for which that helps. Without the key, nothing can be repacked.
    pub fn repack_where_needed(&self, failed: &[PackId]) {
        if self.store.cluster().encryption().is_locked() {
            return;
        }
        // The cached pages are found by their pack, so this must come before the data leaves it.
        if let Err(error) = self.assessor.invalidate_page_cache() {
            return log::warn!("damaged packs are not repacked yet: {error}");
        }
        let table = self.store.packs().table();
        let inconsistent = table.damaged_packs().into_iter().filter(|pack| is_inconsistent(pack));
        let packs = failed.iter().filter_map(|id| table.get(*id)).chain(inconsistent);
        for (id, pack) in BTreeMap::from_iter(packs.map(|pack| (pack.id(), pack))) {
            if !pack.is_retired()
                && !self.stop.is_raised()
                && let Err(error) = self.repack_if_needed(&pack, failed.contains(&id))
            {
                log::warn!("pack {:x} could not be repacked: {error}", id.0);
            }
        }
    }

    /// Replaces the metadata packs that have a file on these nodes, if the new packs would lie on
    /// as many nodes as ever, all of them online.
    pub fn move_metadata_off(&self, nodes: Nodes) {
        let (store, members) = (&*self.store, self.store.cluster().members());
        let is_affected = |pack: &Pack| !pack.stripe().on(nodes).is_empty();
        let mut left_before = usize::MAX;
        while !nodes.is_empty() && !self.stop.is_raised() {
            let mut packs = store.packs().table().list_from(PackId::FIRST_METADATA, usize::MAX);
            packs.retain(|pack| is_affected(pack) && !store.journal().runs().is_stuck(pack));
            let Some(width) = packs.iter().map(|pack| pack.geometry().nodes()).max() else {
                return;
            };
            let next = store.placement().place_metadata(usize::MAX).stripe;
            if packs.len() >= std::mem::replace(&mut left_before, packs.len())
                || next.len() < width.min(members.width())
                || !(next.nodes() - members.online()).is_empty()
                || !self.checkpointer.can_checkpoint()
            {
                return;
            }
            if let Err(error) = self.checkpointer.replace_packs(is_affected) {
                return log::warn!("the metadata could not be written to other nodes: {error}");
            }
        }
    }

    fn repack_if_needed(&self, pack: &Arc<Pack>, has_failed: bool) -> Result<()> {
        let (cluster, packs, id) = (self.store.cluster(), self.store.packs(), pack.id());
        let is_disputed = pack.state().is_disputed;
        // A log pack's losses do not matter, because a checkpoint is written from memory. A run pack
        // is stored again whole or not at all.
        if id.is_metadata() || !packs.health().may_have_data_loss(pack) {
            let is_needed = is_disputed || !pack.misrecorded_positions().is_empty();
            return if is_needed { self.repack(pack) } else { Ok(()) };
        }
        if is_disputed
            && pack.is_unencrypted_data()
            && cluster.settings().access == Access::AcceptLoss
        {
            for path in self.assessor.damaged_files_in([id].into()).flatten_ok() {
                let path = text::printable(path?);
                log::warn!("warning: {path} is taken as it is stored, and may have wrong bytes");
            }
            packs.damage().waive_disputes(pack);
            return self.repack(pack);
        }
        let present = packs.health().present_positions(pack).len();
        let absent = cluster.members().awaited().len();
        // The pack may be missing only the files of absent members, and a new pack would miss those
        // too.
        if absent > 0 && present + absent >= pack.geometry().nodes() {
            return Ok(());
        }
        if self.assessor.can_read_all_of(pack)? {
            return self.repack(pack);
        }
        // One segment that is beyond repair keeps its whole pack from being rebuilt. The data of
        // the other segments is moved out, so that it does not stay endangered too.
        let journal = self.store.journal();
        if has_failed
            && pack.info().segments() > 1
            && present >= pack.geometry().data()
            && journal.with_pack_usage(|usage| usage.is_movable(id))
        {
            self.reclaimer.rescue(id)?;
            journal.with_pack_usage(|usage| usage.set_unmovable(id, true));
        }
        Ok(())
    }

    /// Writes the readable part of a pack to a new one. Fails unless that was all of it.
    pub fn repack(&self, pack: &Pack) -> Result<()> {
        match pack.id().is_metadata() {
            true => self.checkpointer.replace_packs(|other| other.id() == pack.id())?,
            false => self.reclaimer.rescue(pack.id())?,
        }
        self.store.journal().commit(CommitScope::Sealed)?;
        self.store.garbage().delete_all();
        pack.is_retired().then_some(()).ok_or(Error::Unreadable { segment: pack.id().0 })
    }
}

/// Whether a pack's shards are in dispute, or one of them has a wrong recorded digest.
fn is_inconsistent(pack: &Pack) -> bool {
    pack.state().is_disputed || !pack.misrecorded_positions().is_empty()
}
