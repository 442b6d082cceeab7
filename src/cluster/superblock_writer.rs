//! Writes labels and roots. Whoever calls these keeps the log still, so that each root is written
//! with the contents that go with its rank.

use super::Cluster;
use crate::error::{Error, Result};
use crate::format::files::{encode_label, encode_superblock};
use crate::format::label::{Label, Layout, Roster};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::{ClusterState, NodeRecord, Rank, Superblock, VolumeContents};
use crate::node::backend::NodeBackend;
use crate::node::member::NodeCondition;

impl Cluster {
    /// The newest root, as it is to be written with `layout`.
    pub fn build_superblock(
        &self,
        layout: &Layout,
        former: Option<Roster>,
        contents: VolumeContents,
    ) -> Superblock {
        self.build_superblock_at(None, layout, former, contents)
    }

    /// The same, but with another rank if one is given.
    pub fn build_superblock_at(
        &self,
        rank: Option<Rank>,
        layout: &Layout,
        former: Option<Roster>,
        contents: VolumeContents,
    ) -> Superblock {
        let memory = |id: NodeId| {
            let NodeCondition { errors, size, is_behind, .. } = self.node(id).condition();
            NodeRecord { errors, size, is_behind }
        };
        let memories = Nodes::first(layout.locations.len()).iter().map(memory).collect();
        let epochs = &self.state.lock().epochs;
        let standing = match self.secrecy.is_locked() {
            // Any other would not be authentic.
            true => epochs.elected().clone(),
            false => ClusterState {
                former_roster: former,
                rank: rank.unwrap_or(epochs.rank()),
                ..epochs.standing().clone()
            },
        };
        let mut root =
            Superblock { cluster: ClusterState { node_records: memories, ..standing }, contents };
        self.secrecy.key().inspect(|keys| keys.encrypt_notes(layout, &mut root));
        root
    }

    /// Says which nodes took it.
    pub fn write_superblock(&self, nodes: Nodes, contents: VolumeContents) -> Result<Nodes> {
        let (layout, former) = {
            let state = self.state.lock();
            assert!(self.settings.access.writes(), "a reader writes no root");
            assert!(state.dispute.is_none(), "no root is written before the user has chosen");
            (state.layout.clone(), state.quorums.former)
        };
        let root = self.build_superblock(&layout, former, contents);
        if !root.is_valid() {
            // It could never be read again.
            return Err(Error::Corrupt { what: "root record" });
        }
        let reached = self.write_to(nodes, |node| {
            let file = encode_superblock(&Label { layout: layout.clone(), node }, &root);
            move |vault: &dyn NodeBackend| vault.put_superblock(&file)
        })?;
        self.state.lock().roots_taken.extend(reached.iter().map(|node| (node, root.rank())));
        Ok(reached)
    }

    pub fn write_labels(&self, nodes: Nodes) -> Result<Nodes> {
        let layout = self.layout();
        self.write_to(nodes, |node| {
            let file = encode_label(&Label { layout: layout.clone(), node });
            move |vault: &dyn NodeBackend| vault.put_label(&file)
        })
    }

    /// Writes the newest root to every node that is online. Fails unless those are a quorum.
    pub fn publish_superblock(&self, contents: VolumeContents) -> Result<()> {
        self.publish_to_quorum(contents).map(drop)
    }

    /// Says which nodes took it.
    fn publish_to_quorum(&self, contents: VolumeContents) -> Result<Nodes> {
        let reached = self.write_superblock(self.online(), contents)?;
        self.check_reached(reached)?;
        self.state.lock().epochs.acknowledge();
        Ok(reached)
    }

    /// This process's epoch. Nothing is written under one until a quorum knows it is taken. So no
    /// two processes share one, even if the first died after writing a single root.
    pub fn claim_epoch(&self, contents: impl FnOnce() -> VolumeContents) -> Result<u64> {
        if let Some(epoch) = self.own_epoch() {
            return Ok(epoch);
        }
        if self.secrecy.is_locked() {
            return Err(Error::KeyNeeded);
        }
        let epoch = self.state.lock().epochs.ask();
        let missed_by = self.all() - self.publish_to_quorum(contents())?;
        self.state.lock().epochs.grant(epoch, missed_by);
        Ok(epoch)
    }

    pub fn own_epoch(&self) -> Option<u64> {
        self.state.lock().epochs.own()
    }

    pub fn next_rank(&self) -> Rank {
        self.state.lock().epochs.next_rank()
    }

    /// Makes the next root outrank all that were written so far.
    pub fn advance_rank(&self) {
        self.state.lock().epochs.advance();
    }

    /// A root of this process's epoch has been acknowledged, and so has the roster in it.
    pub fn establish(&self) {
        let state = &mut *self.state.lock();
        state.epochs.establish();
        state.quorums.former = None;
    }

    /// Goes on from the nodes at hand, though they are too few to rule out a rival.
    pub fn overrule_absent_nodes(&self) {
        self.state.lock().epochs.overrule();
    }
}
