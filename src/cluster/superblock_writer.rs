//! Builds superblocks and labels, and writes them to the nodes.
//!
//! To *publish* a superblock is to write it to every node that is online, and to succeed only if
//! those that took it are a quorum.
//!
//! There is no lock here. Callers hold the journal's commit lock, so that each superblock is
//! written with the contents that go with its rank.

use std::sync::Arc;

use super::divergence::Divergence;
use super::drives::DriveRegistry;
use super::epochs::Epochs;
use super::io::NodeIo;
use super::membership::Membership;
use super::quorum::Quorum;
use crate::crypto::Encryption;
use crate::error::{Error, Result};
use crate::format::files::{encode_label, encode_superblock};
use crate::format::label::{Label, Layout, Roster};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::{ClusterState, NodeRecord, Rank, Superblock, VolumeContents};
use crate::node::backend::NodeBackend;
use crate::node::member::NodeCondition;

/// Writes the superblock and the labels.
pub(crate) struct SuperblockWriter {
    encryption: Arc<Encryption>,
    members: Arc<Membership>,
    epochs: Arc<Epochs>,
    quorum: Arc<Quorum>,
    io: Arc<NodeIo>,
    divergence: Arc<Divergence>,
    drives: Arc<DriveRegistry>,
}

impl SuperblockWriter {
    pub(super) fn new(
        encryption: &Arc<Encryption>,
        members: &Arc<Membership>,
        epochs: &Arc<Epochs>,
        quorum: &Arc<Quorum>,
        io: &Arc<NodeIo>,
        divergence: &Arc<Divergence>,
        drives: &Arc<DriveRegistry>,
    ) -> Arc<Self> {
        Arc::new(Self {
            encryption: encryption.clone(),
            members: members.clone(),
            epochs: epochs.clone(),
            quorum: quorum.clone(),
            io: io.clone(),
            divergence: divergence.clone(),
            drives: drives.clone(),
        })
    }

    /// Builds the newest superblock, as it is to be stored beside a label with `layout`.
    pub fn build(
        &self,
        layout: &Layout,
        former_roster: Option<Roster>,
        contents: VolumeContents,
    ) -> Superblock {
        self.build_at(None, layout, former_roster, contents)
    }

    /// Like [`Self::build`], but with `rank` in place of the newest rank if one is given.
    pub fn build_at(
        &self,
        rank: Option<Rank>,
        layout: &Layout,
        former_roster: Option<Roster>,
        contents: VolumeContents,
    ) -> Superblock {
        let record = |id: NodeId| {
            let NodeCondition { errors, size, is_behind, .. } = self.members.node(id).condition();
            NodeRecord { errors, size, is_behind }
        };
        let node_records = Nodes::first(layout.locations.len()).iter().map(record).collect();
        let drives = self.drives.table();
        let cluster = if self.encryption.is_locked() {
            // Without the key, only the elected superblock's own fields are authentic.
            ClusterState { node_records, drives, ..self.epochs.elected() }
        } else {
            let newest = self.epochs.newest();
            ClusterState {
                node_records,
                drives,
                former_roster,
                rank: rank.unwrap_or(newest.rank),
                offline: self.members.offline_marks(),
                ..newest
            }
        };
        let mut superblock = Superblock { cluster, contents };
        if let Some(key) = self.encryption.key() {
            key.encrypt_notes(layout, &mut superblock);
        }
        superblock
    }

    /// Writes the newest superblock to `nodes`, and returns those that took it.
    pub fn write(&self, nodes: Nodes, contents: VolumeContents) -> Result<Nodes> {
        self.divergence.assert_may_overwrite();
        let (layout, former_roster) = self.members.layout_and_former_roster();
        let superblock = self.build(&layout, former_roster, contents);
        if !superblock.is_valid() {
            // An invalid superblock could never be read again.
            return Err(Error::Corrupt { what: "superblock" });
        }
        let reached = self.io.write_to(nodes, |node| {
            let file = encode_superblock(&Label { layout: layout.clone(), node }, &superblock);
            move |backend: &dyn NodeBackend| backend.put_superblock(&file)
        })?;
        self.divergence.note_written(reached, superblock.rank());
        Ok(reached)
    }

    /// Writes their labels to `nodes`, and returns those that took them.
    pub fn write_labels(&self, nodes: Nodes) -> Result<Nodes> {
        let layout = self.members.layout();
        self.io.write_to(nodes, |node| {
            let file = encode_label(&Label { layout: layout.clone(), node });
            move |backend: &dyn NodeBackend| backend.put_label(&file)
        })
    }

    /// Writes the newest superblock to every node that is online. Fails unless a quorum takes it.
    pub fn publish(&self, contents: VolumeContents) -> Result<()> {
        self.publish_to_quorum(contents).map(drop)
    }

    /// Publishes the newest superblock, and returns the nodes that took it.
    fn publish_to_quorum(&self, contents: VolumeContents) -> Result<Nodes> {
        let reached = self.write(self.members.online(), contents)?;
        self.quorum.check_reached(reached)?;
        self.epochs.acknowledge();
        self.members.changed().notify();
        Ok(reached)
    }

    /// Returns this process's epoch. The first successful call claims one, by publishing the
    /// present superblock again with the claim in it.
    ///
    /// Nothing is written under an epoch until a quorum knows that it is taken. So no two processes
    /// share one, even if the first died after writing a single superblock.
    pub fn claim_epoch(&self, contents: impl FnOnce() -> VolumeContents) -> Result<u64> {
        if let Some(epoch) = self.epochs.own_epoch() {
            return Ok(epoch);
        }
        if self.encryption.is_locked() {
            return Err(Error::KeyNeeded);
        }
        let epoch = self.epochs.begin_claim();
        let missed_by = self.members.all() - self.publish_to_quorum(contents())?;
        self.epochs.grant_claim(epoch, missed_by);
        Ok(epoch)
    }
}
