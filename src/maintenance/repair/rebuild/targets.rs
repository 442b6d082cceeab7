//! Decides which files of a pack are to be rebuilt, and on which nodes.
//!
//! A missing file is rebuilt on its own node if that is online. A file of a node that is leaving or
//! [overdue](crate::maintenance::repair::absence) goes to a *spare*: an online member outside the
//! pack's stripe that has space for it. This has no lock of its own.

use crate::code::{NodeIndex, NodeSet};
use crate::config::admin::LOW_SPACE_FRACTION;
use crate::format::nodes::{NodeId, Nodes};
use crate::maintenance::repair::absence::AbsenceTimer;
use crate::pack::Pack;
use crate::store::Store;

/// The sets of nodes that a sweep is planned for.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct SweepNodes {
    pub online: Nodes,
    pub readable: Nodes,
    leaving: Nodes,
    overdue: Nodes,
    /// The nodes whose files have not been listed yet, and so may not be missing at all.
    unlisted: Nodes,
}

impl SweepNodes {
    pub fn current(store: &Store, absences: &AbsenceTimer) -> Self {
        let members = store.cluster().members();
        Self {
            online: members.online(),
            readable: members.readable(),
            leaving: members.leaving(),
            overdue: absences.overdue(),
            unlisted: store.packs().inventory().unlisted_nodes(),
        }
    }

    /// Whether a pack on the nodes of `stripe`, which has `lost` its files on some, may have work.
    pub fn may_rebuild(&self, stripe: Nodes, lost: Nodes) -> bool {
        let repairable = (self.online | self.leaving) - self.unlisted;
        !((lost & repairable) | (stripe & self.overdue)).is_empty()
    }

    /// The positions of a pack that can be rebuilt now, each with the node that is to get the file.
    /// Spares with a low `rank` are preferred, and among equals those that need data most.
    pub fn targets<Rank: Ord>(
        &self,
        store: &Store,
        pack: &Pack,
        rank: impl Fn(NodeId) -> Rank,
    ) -> Vec<(NodeIndex, NodeId)> {
        if pack.is_retired() {
            return Vec::new();
        }
        let (stripe, health) = (pack.stripe(), store.packs().health());
        let has_space = |node| store.packs().space().has_space_to_rebuild(node, pack.file_bytes());
        let rebuildable = pack.geometry().all() - pack.misrecorded_positions();
        let missing = rebuildable - health.intact_positions(pack) - stripe.on(self.unlisted);
        let (leaving, overdue) = (stripe.on(self.leaving), stripe.on(self.overdue) & rebuildable);

        // A metadata pack never migrates. A checkpoint replaces it instead.
        let mut spares = match pack.id().is_metadata() || ((missing & leaving) | overdue).is_empty()
        {
            true => Vec::new(),
            false => store.placement().migration_targets(&stripe, pack.file_bytes()),
        };
        spares.sort_by_key(|node| rank(*node));
        // With too few spares for its leaving nodes, the mover encodes the pack anew.
        let mut migrating =
            if spares.len() >= leaving.len() { missing & leaving } else { NodeSet::EMPTY };
        if !overdue.is_empty()
            && !health.may_have_data_loss(pack)
            && has_space_to_spare(store, overdue.len() as u64 * pack.file_bytes())
        {
            migrating |= overdue;
        }
        let in_place = ((missing - migrating) & stripe.on(self.online)).iter();
        let in_place =
            in_place.map(|at| (at, stripe.node(at))).filter(|(_, node)| has_space(*node));
        let spares = spares.into_iter().filter(|node| has_space(*node));
        migrating.iter().zip(spares).chain(in_place).collect()
    }
}

/// Whether `bytes` can be written without the volume becoming low on space.
fn has_space_to_spare(store: &Store, bytes: u64) -> bool {
    let kept_bytes = store.placement().capacity_bytes() as f64 * LOW_SPACE_FRACTION;
    let free = store.space().free_space();
    // `df` leaves a margin for whole blocks, but does not know of the files that are on their way.
    let margin_bytes = free.available_bytes - store.space().statfs_available_bytes() as i64;
    free.ready_bytes - margin_bytes.max(0) - bytes as i64 >= kept_bytes as i64
}
