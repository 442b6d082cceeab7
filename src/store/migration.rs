//! Writes single files of a pack anew, on their nodes or on others.

use std::sync::Arc;

use super::Store;
use crate::code::{NodeIndex, NodeSet};
use crate::error::Result;
use crate::format::nodes::NodeId;
use crate::journal::CommitScope;
use crate::pack::Pack;
use crate::pack::StripeWriter;

impl Store {
    /// A new node for each of a pack's positions on leaving ones, if there are enough.
    pub fn drain_targets(&self, pack: &Pack) -> Option<Vec<(NodeIndex, NodeId)>> {
        let stripe = pack.stripe();
        let positions = stripe.on(self.members.leaving());
        if positions.is_empty() {
            return Some(Vec::new());
        }
        let spares = self.placement().migration_targets(&stripe, pack.file_bytes());
        (spares.len() >= positions.len()).then(|| positions.iter().zip(spares).collect())
    }

    /// Stores what `fill` appends on these nodes, and says at which positions that has been done.
    /// With little memory, `fill` is called several times, for a few of them each.
    pub fn rewrite_shards(
        &self,
        pack: &Arc<Pack>,
        targets: &[(NodeIndex, NodeId)],
        mut fill: impl FnMut(&mut StripeWriter) -> Result<()>,
    ) -> Result<NodeSet> {
        let make_durable = |operation| {
            self.journal.check_writable()?;
            if self.journal.durable_sequence() < operation {
                self.journal.commit(CommitScope::All)
            } else {
                Ok(())
            }
        };
        let mut stored = NodeSet::EMPTY;
        for targets in targets.chunks(self.segments.files_at_once(pack, targets)) {
            let record = || self.journal.record_move(pack.clone());
            stored |=
                self.segments.rewrite_files(pack, targets, (make_durable, record), &mut fill)?;
        }
        Ok(stored)
    }

    /// Copies sound files to these nodes, in place of their own. Says which positions have moved.
    pub fn migrate_shards(
        &self,
        pack: &Arc<Pack>,
        moves: &[(NodeIndex, NodeId)],
    ) -> Result<NodeSet> {
        self.rewrite_shards(pack, moves, |writer| {
            let (stripe, positions) = (pack.stripe(), writer.positions());
            let sources = Vec::from_iter(stripe.iter().filter(|(at, _)| positions.contains(*at)));
            self.segments.copy_into(writer, pack, &sources)
        })
    }
}
