//! Writes single files of a pack anew, on their own nodes or on others.
//!
//! A file that goes to another node changes the pack's record. The journal logs that as an
//! operation, and the old file is deleted only once the operation is durable. There is no lock of
//! its own.

use std::sync::Arc;

use crate::cluster::Cluster;
use crate::cluster::placement::Placement;
use crate::code::{NodeIndex, NodeSet};
use crate::error::Result;
use crate::format::nodes::NodeId;
use crate::journal::{CommitScope, Journal};
use crate::pack::{Pack, PackStore, StripeWriter};
use crate::runtime::Mutex;

/// Joins the pack layer's rewriting of files to the journal.
pub(crate) struct ShardMigrator {
    cluster: Arc<Cluster>,
    placement: Arc<Mutex<Placement>>,
    packs: Arc<PackStore>,
    journal: Arc<Journal>,
}

impl ShardMigrator {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        placement: &Arc<Mutex<Placement>>,
        packs: &Arc<PackStore>,
        journal: &Arc<Journal>,
    ) -> Self {
        let (cluster, placement) = (cluster.clone(), placement.clone());
        Self { cluster, placement, packs: packs.clone(), journal: journal.clone() }
    }

    /// Chooses a new node for each of a pack's positions that lie on leaving nodes. Returns `None`
    /// if too few nodes can take one.
    pub fn drain_targets(&self, pack: &Pack) -> Option<Vec<(NodeIndex, NodeId)>> {
        let stripe = pack.stripe();
        let positions = stripe.on(self.cluster.members().leaving());
        if positions.is_empty() {
            return Some(Vec::new());
        }
        let targets = self.placement.lock().migration_targets(&stripe, pack.file_bytes());
        (targets.len() >= positions.len()).then(|| positions.iter().zip(targets).collect())
    }

    /// Stores the shards that `fill` appends on the `targets`, and returns the positions that were
    /// stored. With little memory, `fill` is called several times, for a few targets each.
    pub fn rewrite_shards(
        &self,
        pack: &Arc<Pack>,
        targets: &[(NodeIndex, NodeId)],
        mut fill: impl FnMut(&mut StripeWriter) -> Result<()>,
    ) -> Result<NodeSet> {
        let (buffer, writer) = (self.journal.buffer(), self.packs.writer());
        let make_durable = |sequence| {
            self.journal.ensure_writable()?;
            match buffer.durable_sequence() < sequence {
                true => self.journal.commit(CommitScope::All),
                false => Ok(()),
            }
        };
        let mut stored = NodeSet::EMPTY;
        for targets in targets.chunks(writer.files_at_once(pack, targets)) {
            let record = || buffer.record_move(pack.clone());
            stored |= writer.rewrite_files(pack, targets, (make_durable, record), &mut fill)?;
        }
        Ok(stored)
    }

    /// Copies intact files to the `targets`, which take over their positions. Returns the positions
    /// that have moved.
    pub fn migrate_shards(
        &self,
        pack: &Arc<Pack>,
        targets: &[(NodeIndex, NodeId)],
    ) -> Result<NodeSet> {
        self.rewrite_shards(pack, targets, |writer| {
            let (stripe, positions) = (pack.stripe(), writer.positions());
            let sources = Vec::from_iter(stripe.iter().filter(|(at, _)| positions.contains(*at)));
            self.packs.copier().copy_into(writer, pack, &sources)
        })
    }
}
