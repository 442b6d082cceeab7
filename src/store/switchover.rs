//! Makes the directory that a node's shards have been copied to that node. Only the journal and the
//! root are left for this moment, so writers wait for no more than those.

use std::io::ErrorKind;

use super::Store;
use crate::error::{Error, Result, is_shortage, sift};
use crate::format::journal;
use crate::format::label::Label;
use crate::format::nodes::Nodes;
use crate::node::backend::{SalvagedBytes, install};
use crate::node::member::{NodeState, is_unanswered};
use crate::pack::NodeTransfer;

impl Store {
    /// False, with nothing changed, if the old directory no longer answers.
    pub fn switch_over(&self, transfer: &NodeTransfer) -> Result<bool> {
        let (members, newcomer) = (&*self.members, transfer.destination());
        let keeps_epochs = self.journal.retains_any_epoch();
        let (node, mut pause) = (members.node(newcomer.id), self.journal.pause());
        let new_identity = newcomer.handle().backend().map(|vault| vault.identity());
        let has_switched = self.segments.end_transfer_with(|| {
            members.check_authoritative()?;
            if !self.copy_journals(transfer, keeps_epochs)? {
                return Ok(false);
            }
            let mut layout = members.layout();
            assert!(layout.location(node.id).is_some(), "a removed node would get a root");
            assert!(
                transfer.location().incarnation >= layout.locations[node.id.get()].incarnation,
                "the old directory would outrank the new one"
            );
            layout.revision = layout.revision.saturating_add(1);
            layout.locations[node.id.get()] = transfer.location().clone();
            pause.outrank();
            let root =
                members.build_superblock(&layout, members.quorum_rules().former, pause.contents());
            transfer.write(install(&Label { layout, node: node.id }, &root));
            if let Err(error) = transfer.check() {
                // The new directory may have the newest root now, and must not keep it.
                pause.outrank();
                let _ = members.write_superblock(members.online(), pause.contents());
                return Err(error);
            }
            members.revise(|layout| layout.locations[node.id.get()] = transfer.location().clone());
            node.swap_backends(newcomer);
            members.open_shards().close_all_on(node.id);
            self.segments.forget_latency(node.id);
            node.set_errors(Default::default());
            node.set_state(NodeState::Online, "");
            pause.end_journal();
            Ok(true)
        })?;
        if has_switched {
            members.note_change();
            let told = pause.inform(members.online() - Nodes::single(node.id));
            let old_identity = newcomer.handle().backend().map(|vault| vault.identity());
            assert_ne!(old_identity, new_identity, "the new directory would lose its root");
            // With a root, the old directory could make a quorum with nodes that have not heard of
            // this. Until they have been told, it is the one that they would look for.
            if let Err(error) = newcomer.run(|vault| vault.remove_superblock()).wait() {
                log::warn!(
                    "warning: the old place of node {} keeps its root, so never name the volume by \
                     it: {error}",
                    node.id
                );
            }
            drop(pause);
            told?;
            self.segments.measure(Nodes::single(node.id));
        }
        Ok(has_switched)
    }

    fn copy_journals(&self, transfer: &NodeTransfer, keeps_epochs: bool) -> Result<bool> {
        let read = self.members.node(transfer.destination().id).run(|vault| {
            let (mut journals, mut lost) = (Vec::new(), None);
            for rank in vault.list_journals()? {
                match vault.read_journal(rank, journal::MAX_JOURNAL_BYTES) {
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
        let Ok((journals, lost)) = sift(read.wait()).map_err(Error::Short)? else {
            return Ok(false);
        };
        // Any other journal is made anew from its other mirrors.
        if let Some(error) = lost.filter(|_| keeps_epochs) {
            transfer.leave_behind(format!("a journal cannot be read: {error}"));
        }
        for (rank, bytes) in journals {
            transfer.write(move |vault| vault.put_journal(rank, &bytes));
        }
        transfer.check().map(|()| true)
    }
}
