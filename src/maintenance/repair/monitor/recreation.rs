//! Makes missing nodes anew at their locations, where that is safe.
//!
//! Two rules guard it. A majority must be present, or the volume could split in two. And the new
//! node must not land on another node's disk, if that would lower the number of disks that can be
//! lost.

use crate::cluster::{Cluster, NOT_RECREATED};
use crate::error::Error;
use crate::format::nodes::Nodes;
use crate::format::quorum::write_quorum;
use crate::maintenance::repair::disk_margin::SeenDisks;
use crate::node::member::NodeState;
use crate::store::Store;

/// Recreates nodes, except on disks that cannot take them.
#[derive(Default)]
pub(super) struct Recreator {
    disks: SeenDisks,
}

impl Recreator {
    /// Remembers the disk of each node in use, so that it is known once the node has gone.
    pub fn note_disks(&mut self, cluster: &Cluster) {
        self.disks.update(cluster);
    }

    /// Recreates these vacant nodes, and returns those that are online afterwards. A node that
    /// would weaken the volume stays missing, and `status` gives that as its reason.
    pub fn recreate(&self, store: &Store, mut vacant: Nodes) -> Nodes {
        let cluster = store.cluster();
        for (id, error) in self.disks.refusals(cluster, vacant) {
            let reason = format!("{NOT_RECREATED}: {error} to `epsfs replace`");
            if cluster.members().node(id).condition().reason != reason {
                log::warn!("node {id} stays missing: {reason}");
            }
            cluster.health().detach(id, NodeState::Missing, reason);
            vacant -= Nodes::single(id);
        }
        store.activator().recreate_nodes(vacant);
        vacant & cluster.members().online()
    }
}

/// Obtains the right to recreate the `vacant` nodes from those that are present, and returns
/// whether it has.
///
/// Two minorities that each rebuilt the other would become two volumes. So it takes a majority, or
/// a user's command (`is_forced`). In the second case this call overrules the absent nodes: from
/// then on, this process ignores any state that they may hold. That is noted in memory, and reaches
/// the nodes with the next superblock.
pub(crate) fn authorize_recreation(store: &Store, vacant: Nodes, is_forced: bool) -> bool {
    let cluster = store.cluster();
    let roster = cluster.members().roster();
    let present = (cluster.members().readable() & roster.members).len();
    let has_majority = match cluster.quorum().check_authoritative() {
        Ok(()) => present > roster.members.len() / 2,
        Err(Error::MaybeStale) => false,
        Err(_) => return false,
    };
    if cluster.quorum().check_readable().is_err() {
        return false;
    }
    let would_help = !vacant.is_empty() || present >= write_quorum(roster);
    // Without the key, no superblock can be written.
    let may_overrule = is_forced && would_help && !cluster.encryption().is_locked();
    let warn = |error: &Error| log::warn!("{error}");
    has_majority
        || may_overrule && store.activator().overrule_absent_nodes().inspect_err(warn).is_ok()
}
