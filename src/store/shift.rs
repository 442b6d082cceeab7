//! Writes single files of a pack anew, on their nodes or on others.

use std::sync::Arc;

use super::segments::Writer;
use super::{Depth, Pack, Store};
use crate::code::{NodeIndex, NodeSet};
use crate::error::Result;
use crate::format::nodes::NodeId;

impl Store {
    /// A new node for each of a pack's positions on leaving ones, if there are enough.
    pub fn refuges(&self, pack: &Pack) -> Option<Vec<(NodeIndex, NodeId)>> {
        let stripe = pack.stripe();
        let positions = stripe.on(self.members.leaving());
        if positions.is_empty() {
            return Some(Vec::new());
        }
        let spares = self.placement().spares(&stripe, pack.file_bytes());
        (spares.len() >= positions.len()).then(|| positions.iter().zip(spares).collect())
    }

    /// Stores what `fill` appends on these nodes, and says at which positions that has been done.
    /// With little memory, `fill` is called several times, for a few of them each.
    pub fn refill(
        &self,
        pack: &Arc<Pack>,
        targets: &[(NodeIndex, NodeId)],
        mut fill: impl FnMut(&mut Writer) -> Result<()>,
    ) -> Result<NodeSet> {
        let make_durable = |operation| {
            self.log.check_writable()?;
            if self.log.durable() < operation { self.log.commit(Depth::All) } else { Ok(()) }
        };
        let mut stored = NodeSet::EMPTY;
        for targets in targets.chunks(self.segments.files_at_once(pack, targets)) {
            let record = || self.log.record_move(pack.clone());
            stored |= self.segments.refill(pack, targets, (make_durable, record), &mut fill)?;
        }
        Ok(stored)
    }

    /// Copies sound files to these nodes, in place of their own. Says which positions have moved.
    pub fn shift(&self, pack: &Arc<Pack>, moves: &[(NodeIndex, NodeId)]) -> Result<NodeSet> {
        self.refill(pack, moves, |writer| {
            let (stripe, positions) = (pack.stripe(), writer.positions());
            let sources = Vec::from_iter(stripe.iter().filter(|(at, _)| positions.contains(*at)));
            self.segments.copy_into(writer, pack, &sources)
        })
    }
}
