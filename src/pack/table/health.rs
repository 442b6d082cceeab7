//! Combines a pack's state with the state of its nodes, to say which of its files can be read now,
//! and records what reads and writes have found out. It has no locks of its own.
//!
//! The sets of positions nest: *intact* within *present* within *reachable*. A reader tries them in
//! that order.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::pack::{Pack, Segment};
use super::pack_table::PackTable;
use super::state::PackState;
use crate::cluster::{Cluster, NodeSessions};
use crate::code::{NodeIndex, NodeSet};
use crate::error::{Error, Result, separate_shortage};
use crate::format::nodes::Nodes;
use crate::format::shard::ShardId;
use crate::format::stripe::Stripe;
use crate::node::names::pack_path;

/// Where a shard lay when a read of it began.
#[derive(Clone, Copy)]
pub(crate) struct ShardSource {
    pub id: ShardId,
    /// The pack's [`PackState::rewrite_count`] at that time.
    pub(in crate::pack) rewrite_count: u8,
}

/// Says which files of a pack are available, and marks files as intact, missing or damaged.
pub(crate) struct PackHealth {
    cluster: Arc<Cluster>,
    table: Arc<PackTable>,
}

impl PackHealth {
    pub(in crate::pack) fn new(cluster: &Arc<Cluster>, table: &Arc<PackTable>) -> Arc<Self> {
        Arc::new(Self { cluster: cluster.clone(), table: table.clone() })
    }

    /// The positions whose nodes can be read, and whose files are intact as far as is known.
    pub fn intact_positions(&self, pack: &Pack) -> NodeSet {
        pack.state().intact_on(self.cluster.members().readable())
    }

    /// The positions whose nodes can be read and have the file, even if it is damaged somewhere.
    pub fn present_positions(&self, pack: &Pack) -> NodeSet {
        let state = pack.state();
        state.present & state.stripe.on(self.cluster.members().readable())
    }

    /// The positions whose nodes can be read, whether or not they are thought to have the file.
    pub fn reachable_positions(&self, pack: &Pack) -> NodeSet {
        pack.stripe().on(self.cluster.members().readable())
    }

    /// How many more files a pack can lose. It is negative if too many are lost already.
    pub fn margin(&self, pack: &Pack) -> i64 {
        self.intact_positions(pack).len() as i64 - pack.geometry().data() as i64
    }

    /// Whether some of a pack's bytes may be unreadable, through lost files or a dispute.
    pub fn may_have_data_loss(&self, pack: &Pack) -> bool {
        self.margin(pack) < 0 || pack.state().is_disputed
    }

    /// Returns where a shard lies now. A read keeps this, to report a failure against the right
    /// file.
    pub fn shard_source(&self, segment: &Segment, position: NodeIndex) -> ShardSource {
        let PackState { stripe, rewrite_count, .. } = segment.pack.state();
        let (volume, node) = (self.cluster.members().volume(), stripe.node(position));
        ShardSource { id: ShardId { volume, node, position, segment: segment.info }, rewrite_count }
    }

    /// Marks the files at these positions of `stripe` as intact, after they have been written or
    /// verified.
    ///
    /// A position that has migrated meanwhile is skipped. A file is marked as missing instead if
    /// its node has come or gone since `sessions`, because it may lie in a location that is no
    /// longer the node's.
    pub(in crate::pack) fn note_intact(
        &self,
        pack: &Pack,
        stripe: &Stripe,
        positions: NodeSet,
        sessions: &NodeSessions,
    ) {
        self.table.update(pack, |state| {
            let unmoved = positions.iter().filter(|&at| state.stripe.node(at) == stripe.node(at));
            let unmoved: NodeSet = unmoved.collect();
            state.mark_intact(unmoved);
            state.present -= unmoved & stripe.on(self.cluster.members().gone_since(sessions));
        });
    }

    /// Counts a failed read against its node, marks the file as missing or damaged, and wakes
    /// repair. The failure is ignored if the file has been rewritten, migrated or marked since the
    /// read began.
    pub fn note_read_failure(&self, pack: &Pack, source: &ShardSource, error: &io::Error) {
        let ShardId { node, position, .. } = source.id;
        self.cluster.members().open_shards().close_where(|id, on| (id, on) == (pack.id(), node));
        let is_current = |state: &PackState| {
            state.rewrite_count == source.rewrite_count
                && state.intact_on(Nodes::single(node)).contains(position)
        };
        if pack.is_retired() || !is_current(&pack.state()) {
            return;
        }
        if self.cluster.members().node(node).read_failed(error) {
            let is_missing = error.kind() == ErrorKind::NotFound;
            self.table.update(pack, |state| match (is_current(state), is_missing) {
                (false, _) => {}
                (true, true) => state.present.remove(position),
                (true, false) => state.damaged.insert(position),
            });
            if !is_missing {
                log::warn!("node {node}: {} is damaged: {error}", pack_path(pack.info().name));
            }
        }
        self.cluster.health().repair_signal().raise();
    }

    /// Returns what a read has given, or reports its failure and returns `None`. A shortage of
    /// memory or descriptors on this machine is no fault of the node, and is returned as an error.
    pub(in crate::pack) fn check_read<T>(
        &self,
        pack: &Pack,
        source: &ShardSource,
        read: io::Result<T>,
    ) -> Result<Option<T>> {
        let read = separate_shortage(read).map_err(Error::Short)?;
        Ok(read.inspect_err(|error| self.note_read_failure(pack, source, error)).ok())
    }
}
