//! The last step of moving a live node: the location that its shards have been copied to becomes
//! the node. Only the journals and the superblock are left for this moment, so writers wait for no
//! more than those.
//!
//! It holds the commit lock, and beneath that the pack layer's lock of the transfer, so no frame,
//! superblock or pack file is published meanwhile.

use std::io::ErrorKind;
use std::sync::Arc;

use crate::cluster::Cluster;
use crate::error::{Error, Result, is_shortage, separate_shortage};
use crate::format::journal::MAX_JOURNAL_BYTES;
use crate::format::label::Label;
use crate::format::nodes::Nodes;
use crate::journal::{CommitWriter, GroupCommit, Journal, Retention};
use crate::node::backend::{SalvagedBytes, install};
use crate::node::io::errors::is_unanswered;
use crate::node::member::NodeState;
use crate::pack::{NodeTransfer, PackStore};

/// Switches a node from its old location to its new one.
pub(crate) struct NodeSwitchover {
    cluster: Arc<Cluster>,
    packs: Arc<PackStore>,
    commits: Arc<GroupCommit>,
    retention: Arc<Retention>,
}

impl NodeSwitchover {
    pub(super) fn new(cluster: &Arc<Cluster>, packs: &Arc<PackStore>, journal: &Journal) -> Self {
        let (commits, retention) = (journal.commits().clone(), journal.retention().clone());
        Self { cluster: cluster.clone(), packs: packs.clone(), commits, retention }
    }

    /// Ends a transfer whose packs have all been copied. Returns `false`, with nothing changed, if
    /// the old location no longer answers. After a switch, the transfer's destination has the old
    /// backend.
    pub fn switch_over(&self, transfer: &NodeTransfer) -> Result<bool> {
        let destination = transfer.destination();
        let retains_epochs = self.retention.retains_any_epoch();
        let mut writer = self.commits.lock();
        let identity = || destination.handle().backend().map(|backend| backend.identity());
        let new_identity = identity();
        let has_switched = self.packs.active_transfer().end_transfer_with(|| {
            self.cluster.quorum().check_authoritative()?;
            let has_answered = self.copy_journals(transfer, retains_epochs)?;
            if has_answered {
                self.install_superblock(transfer, &writer)?;
                self.swap_backends(transfer);
                writer.end_journal();
            }
            Ok(has_answered)
        })?;
        if !has_switched {
            return Ok(false);
        }
        self.cluster.health().note_change();
        let moved = Nodes::single(destination.id);
        let updated = writer.update_nodes(self.cluster.members().online() - moved);
        assert_ne!(identity(), new_identity, "the new location would lose its superblock");
        // With a superblock, the old location could make a quorum with nodes that have not heard of
        // the move. It kept that until now, since those nodes would have looked for it.
        if let Err(error) = destination.run(|backend| backend.remove_superblock()).wait() {
            log::warn!(
                "warning: the old location of node {} keeps its superblock, so never name the \
                 volume by it: {error}",
                destination.id
            );
        }
        drop(writer);
        updated?;
        self.packs.space().measure(moved);
        Ok(true)
    }

    /// Copies the node's journals to the new location, and says whether the old one answered.
    fn copy_journals(&self, transfer: &NodeTransfer, retains_epochs: bool) -> Result<bool> {
        let read = self.cluster.members().node(transfer.destination().id).run(|backend| {
            let (mut journals, mut lost) = (Vec::new(), None);
            for rank in backend.list_journals()? {
                match backend.read_journal(rank, MAX_JOURNAL_BYTES) {
                    Ok(SalvagedBytes { withheld: Some((_, error)), .. }) => return Err(error),
                    Ok(SalvagedBytes { bytes, fault, .. }) => {
                        journals.push((rank, bytes));
                        lost = lost.or(fault);
                    }
                    Err(error) if is_unanswered(&error) || is_shortage(&error) => {
                        return Err(error);
                    }
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    Err(error) => lost = Some(error),
                }
            }
            Ok((journals, lost))
        });
        let Ok((journals, lost)) = separate_shortage(read.wait()).map_err(Error::Short)? else {
            return Ok(false);
        };
        // Only a retained epoch's journal matters. The next rotation replaces any other.
        if let Some(error) = lost.filter(|_| retains_epochs) {
            transfer.leave_behind(format!("a journal cannot be read: {error}"));
        }
        for (rank, bytes) in journals {
            transfer.write(move |backend| backend.put_journal(rank, &bytes));
        }
        transfer.check().map(|()| true)
    }

    /// Gives the new location a label and a superblock that name it, and outrank all others.
    fn install_superblock(&self, transfer: &NodeTransfer, writer: &CommitWriter) -> Result<()> {
        let (members, superblocks) = (self.cluster.members(), self.cluster.superblocks());
        let (node, mut layout) = (transfer.destination().id, members.layout());
        assert!(layout.location(node).is_some(), "a removed node would get a superblock");
        assert!(
            transfer.location().incarnation >= layout.locations[node.get()].incarnation,
            "the old location would outrank the new one"
        );
        layout.revision = layout.revision.saturating_add(1);
        layout.locations[node.get()] = transfer.location().clone();
        writer.advance_rank();
        let former = members.quorum_rules().former;
        let superblock = superblocks.build(&layout, former, writer.contents());
        transfer.write(install(&Label { layout, node }, &superblock));
        transfer.check().inspect_err(|_| {
            // The new location may have the newest superblock now, which must be outranked.
            writer.advance_rank();
            let _ = superblocks.write(members.online(), writer.contents());
        })
    }

    /// Makes the node use its new location, and forgets what was known of the old one.
    fn swap_backends(&self, transfer: &NodeTransfer) {
        let members = self.cluster.members();
        let node = members.node(transfer.destination().id);
        members.revise(|layout| layout.locations[node.id.get()] = transfer.location().clone());
        node.swap_backends(transfer.destination());
        members.open_shards().close_all_on(node.id);
        self.packs.latency().forget_latency(node.id);
        node.set_errors(Default::default());
        node.set_state(NodeState::Online, "");
    }
}
