//! Writes the content of a pack anew, where its files cannot be rebuilt in place. The old pack goes only
//! once nothing in it is in use, so whatever cannot be read keeps all its shards.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Admin;
use crate::cluster::settings::Access;
use crate::error::{Error, Result};
use crate::format::pack::PackId;
use crate::journal::CommitScope;
use crate::pack::Pack;
use crate::text;

impl Admin {
    /// Sees to the packs whose rebuilding has `failed`, and to those whose shards contradict each other.
    pub(super) fn rescue(&self, failed: &[PackId]) {
        let segments = self.store().segments();
        if self.store().members().encryption().is_locked() {
            return;
        }
        self.drop_discredited_pages();
        let mut contradicted = segments.damaged_packs();
        contradicted
            .retain(|pack| pack.state().is_disputed || !pack.misrecorded_positions().is_empty());
        let packs = failed.iter().filter_map(|id| segments.get(*id)).chain(contradicted);
        for (id, pack) in BTreeMap::from_iter(packs.map(|pack| (pack.id(), pack))) {
            if !pack.is_retired()
                && !self.stop.is_raised()
                && let Err(error) = self.rescue_one(&pack, failed.contains(&id))
            {
                log::warn!("pack {:x} could not be written anew: {error}", id.0);
            }
        }
    }

    fn rescue_one(&self, pack: &Arc<Pack>, lacks_files: bool) -> Result<()> {
        let (store, core, id) = (self.store(), self.volume.core(), pack.id());
        let (segments, is_disputed) = (store.segments(), pack.state().is_disputed);
        // A checkpoint comes from the tree in memory, and needs nothing of the old one.
        if id.is_metadata() || !segments.may_have_data_loss(pack) {
            let is_needed = is_disputed || !pack.misrecorded_positions().is_empty();
            return if is_needed { self.rewrite(pack) } else { Ok(()) };
        }
        if is_disputed
            && pack.is_unencrypted_data()
            && store.members().settings().access == Access::AcceptLoss
        {
            for path in core.damaged_files_in(&[id].into())? {
                let path = text::printable(path);
                log::warn!("warning: {path} is taken as it is stored, and may have wrong bytes");
            }
            segments.waive_disputes(pack);
            return self.rewrite(pack);
        }
        let (files, absent) =
            (segments.present_positions(pack).len(), store.members().absent().len());
        // A copy would lack the files of absent members, and the pack may lack only those.
        if absent > 0 && files + absent >= pack.geometry().nodes() {
            return Ok(());
        }
        if core.can_read_all_of(pack)? {
            return self.rewrite(pack);
        }
        // One segment that is beyond repair keeps its whole pack from being rebuilt. The others must
        // not stay weak as well.
        if lacks_files
            && pack.info().segments() > 1
            && files >= pack.geometry().data()
            && store.journal().with_pack_usage(|ledger| ledger.is_movable(id))
        {
            core.rescue(id)?;
            store.journal().with_pack_usage(|ledger| ledger.set_unmovable(id, true));
        }
        Ok(())
    }

    /// Stores anew what can be read of a pack, and fails unless that was all of it.
    pub(super) fn rewrite(&self, pack: &Pack) -> Result<()> {
        match pack.id().is_metadata() {
            true => self.volume.core().checkpoint()?,
            false => self.volume.core().rescue(pack.id())?,
        }
        self.store().journal().commit(CommitScope::Sealed)?;
        self.store().delete_all();
        pack.is_retired().then_some(()).ok_or(Error::Unreadable { segment: pack.id().0 })
    }
}
