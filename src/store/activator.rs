//! Brings nodes that have come back, or have been recreated, into the running volume.
//!
//! A node is listed, so that the pack table knows what it has. Then it gets the newest superblock
//! and label, and only then goes online. The last two steps are under the commit lock, so no
//! superblock can pass the node by. There is no lock of its own.

use std::io;
use std::sync::Arc;

use super::garbage::GarbageCollector;
use super::rollback::RollbackDetector;
use crate::cluster::Cluster;
use crate::error::Result;
use crate::format::nodes::{NodeId, Nodes};
use crate::journal::{GroupCommit, Journal};
use crate::node::discovery::probe::FoundNode;
use crate::node::member::{NodeState, release_all};
use crate::pack::PackStore;

/// A node whose backend has been attached, and the reason if the node can only be read.
type Attached = (NodeId, io::Result<()>);

/// Puts nodes online.
pub(crate) struct NodeActivator {
    cluster: Arc<Cluster>,
    packs: Arc<PackStore>,
    commits: Arc<GroupCommit>,
    garbage: Arc<GarbageCollector>,
    rollback: Arc<RollbackDetector>,
}

impl NodeActivator {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        packs: &Arc<PackStore>,
        journal: &Journal,
        garbage: &Arc<GarbageCollector>,
        rollback: &Arc<RollbackDetector>,
    ) -> Self {
        Self {
            cluster: cluster.clone(),
            packs: packs.clone(),
            commits: journal.commits().clone(),
            garbage: garbage.clone(),
            rollback: rollback.clone(),
        }
    }

    /// Takes nodes that a probe has found into use, and brings their labels and superblocks up to
    /// date.
    pub fn activate(&self, mut found: Vec<FoundNode>) {
        self.rollback.exclude_rolled_back(&mut found);
        let attach =
            |found: FoundNode| Some((found.node, self.cluster.attacher().attach_found(found)?));
        self.put_online(found.into_iter().filter_map(attach).collect());
    }

    /// Recreates nodes at their locations, which must be absent or empty. They start with no packs.
    pub fn recreate_nodes(&self, nodes: Nodes) {
        let recreate = |id| Some((id, self.cluster.attacher().recreate(id)?));
        let attached: Vec<_> = nodes.iter().filter_map(recreate).collect();
        self.cluster.io().measure(attached.iter().map(|(id, _)| *id).collect());
        self.put_online(attached);
    }

    /// Goes on from the nodes at hand, though they are too few to rule out that the absent ones
    /// have another writer.
    pub fn overrule_absent_nodes(&self) -> Result<()> {
        let (members, writer) = (self.cluster.members(), self.commits.lock());
        // An earlier writer's superblock may still be on its way to a bucket, with an epoch that is
        // about to be skipped. It would make that node foreign, unless one of ours hides it.
        let buckets = members.online() & members.buckets();
        self.cluster.superblocks().write(buckets, writer.contents())?;
        self.cluster.epochs().overrule_absent_nodes();
        Ok(())
    }

    /// This fails only if the machine is short of something, and the next probe then tries again.
    fn put_online(&self, attached: Vec<Attached>) {
        if !attached.is_empty()
            && let Err(error) = self.try_put_online(attached)
        {
            log::warn!("{error}");
        }
    }

    fn try_put_online(&self, attached: Vec<Attached>) -> Result<()> {
        let (members, health) = (self.cluster.members(), self.cluster.health());
        let mut ready: Nodes = attached.iter().map(|(id, _)| *id).collect();
        let joining = ready - members.online();
        joining.iter().for_each(|id| self.packs.latency().forget_latency(id));
        let unlisted =
            if joining.is_empty() { joining } else { self.garbage.scan_inventory_briefly(joining) };
        for id in (unlisted - members.readable()).iter() {
            health.detach(id, NodeState::Offline, "its files cannot be listed");
        }
        ready -= unlisted;
        for (id, writable) in attached {
            if let Err(reason) = writable
                && ready.contains(id)
            {
                health.set_aside(id, &reason);
                ready.remove(id);
            }
        }
        if self.cluster.settings().access.writes() {
            ready = (ready - joining) | self.cluster.io().prepare(ready & joining)?;
        }
        let writer = self.commits.lock();
        // The mover may have retired some of the nodes meanwhile.
        release_all((ready - members.all()).iter().map(|id| members.node(id)));
        ready = ready & members.all();
        if self.cluster.quorum().check_authoritative().is_ok() {
            ready = writer.update_nodes(ready)?;
        }
        ready.iter().for_each(|id| members.node(id).set_state(NodeState::Online, ""));
        self.packs.space().update_placement();
        if !(ready & joining).is_empty() {
            health.note_change();
        }
        Ok(())
    }
}
