//! How much more the nodes can take, and how large segments and journals may be on them.

use super::commit::{Committer, metadata_geometry};
use super::seal::column_bytes;
use super::{Segment, Store, journal};
use crate::code::{CodeKind, Geometry, MAX_NODES, MAX_SUB_CHUNKS, NodeIndex, NodeSet};
use crate::node::label::Home;
use crate::node::member::{Condition, NodeState};
use crate::node::shard::{FULL_WIDTH, HEADER_BYTES};

/// On small disks, a shard and a journal each take at most this part of a node.
const PARTS: u64 = 32;

/// Room for the roots, and for the headers of a few tiny segments.
const SLACK_BYTES: u64 = 16 * HEADER_BYTES as u64;

#[derive(Clone, Copy, Default)]
pub(super) struct Budget {
    width: usize,
    pub journal_limit_bytes: usize,
    /// What the fullest node has left.
    node_free_bytes: u64,
    /// Entries in the metadata segments and the journal.
    metadata_bytes: u64,
    /// Sealed data, as last told by the ledger.
    sealed_bytes: u64,
    /// What each node lacks, as of its last audit and the repairs since.
    debt_bytes: [u64; MAX_NODES],
}

impl Budget {
    fn shard_bytes(&self) -> u64 {
        (self.width * MAX_SUB_CHUNKS + HEADER_BYTES) as u64
    }
}

impl Store {
    /// The least that any online node may still take. Nodes on one file system divide its free
    /// space, after setting aside what repair will write there.
    fn least_share_bytes(&self, budget: &Budget) -> u64 {
        let (layout, whole_node_bytes) =
            (self.layout(), budget.sealed_bytes / self.geometry.data() as u64);
        let nodes: Vec<_> =
            self.nodes.iter().map(|node| node.condition()).zip(&layout.homes).collect();
        let share = |(own, own_home): &(Condition, &Home)| {
            let debts =
                nodes.iter().zip(budget.debt_bytes).filter_map(|((other, home), debt)| match other
                    .state
                {
                    NodeState::Online if other.space.device == own.space.device => Some(debt),
                    NodeState::Missing if home.mount_point == own_home.mount_point => {
                        Some(whole_node_bytes)
                    }
                    _ => None,
                });
            let (sharers, owed) = debts.fold((0, 0), |(count, sum), debt| (count + 1, sum + debt));
            own.space.free_bytes.saturating_sub(owed) / sharers
        };
        nodes.iter().filter(|(own, _)| own.state == NodeState::Online).map(share).min().unwrap_or(0)
    }

    /// Notes the shard files that a node lacks.
    pub(super) fn set_debt(&self, node: NodeIndex, bytes: u64) {
        self.budget.lock().debt_bytes[node.get()] = bytes;
    }

    /// The node has got its shard of this segment, or no longer needs one.
    pub(super) fn forgive_debt(&self, node: NodeIndex, segment: &Segment) {
        let debt = &mut self.budget.lock().debt_bytes[node.get()];
        *debt = debt.saturating_sub(segment.shard_file_bytes());
    }

    /// To be called after the nodes' free space has been measured.
    pub fn update_budget(&self) {
        let mut budget = self.budget.lock();
        // Every node takes a shard of every segment, so the fullest one sets the limit.
        let free = self.least_share_bytes(&budget);
        let part = (free + budget.sealed_bytes / self.geometry.data() as u64) / PARTS;
        let width = (part / MAX_SUB_CHUNKS as u64).clamp(1, FULL_WIDTH as u64) as usize;
        budget.width = if width > 64 { width / 64 * 64 } else { width };
        budget.journal_limit_bytes = part.clamp(32 << 10, journal::MAX_BYTES as u64) as usize;
        budget.node_free_bytes = free;
    }

    /// Measures the free space of `nodes` now.
    pub(super) fn measure(&self, nodes: NodeSet) {
        let nodes = nodes.iter().map(|index| self.node(index));
        let tasks: Vec<_> = nodes.map(|node| (node, node.run(|dir| dir.space()))).collect();
        for (node, task) in tasks {
            task.wait().into_iter().for_each(|space| node.set_space(space));
        }
        let sealed_bytes = self.with_ledger(|ledger| ledger.totals.sealed_bytes);
        self.budget.lock().sealed_bytes = sealed_bytes;
        self.update_budget();
    }

    pub(super) fn note_metadata_size(&self, committer: &Committer) {
        let stored: u64 = self.root.read().metadata.iter().map(|info| u64::from(info.len)).sum();
        let sealed_bytes = self.with_ledger(|ledger| ledger.totals.sealed_bytes);
        let mut budget = self.budget.lock();
        budget.metadata_bytes = stored + committer.history.len() as u64;
        budget.sealed_bytes = sealed_bytes;
    }

    /// What a mount would have to replay.
    pub fn metadata_bytes(&self) -> u64 {
        let pending_bytes = self.log.lock().pending_bytes();
        self.budget.lock().metadata_bytes + pending_bytes
    }

    /// What a snapshot spends on naming the segments, at most.
    pub fn table_bytes(&self) -> u64 {
        self.table.read().len() as u64 * 40
    }

    pub fn segment_capacity(&self, code: CodeKind, geometry: Geometry) -> usize {
        column_bytes(code, geometry) * self.budget.lock().width
    }

    /// What each node keeps free so that a full volume can still clean, commit and checkpoint.
    fn reserve_bytes(&self, budget: &Budget, pending_bytes: u64) -> u64 {
        let metadata_shares = metadata_geometry(self.geometry).data() as u64;
        // Deleting everything logs about as much again, and then takes a checkpoint.
        let metadata = (2 * budget.metadata_bytes + 3 * pending_bytes) / metadata_shares;
        3 * budget.shard_bytes() + budget.journal_limit_bytes as u64 + metadata + SLACK_BYTES
    }

    /// How many more bytes of data fit without cleaning. Negative while the reserve is in use.
    pub fn room_bytes(&self) -> i64 {
        let log = self.log.lock();
        let budget = *self.budget.lock();
        let reserve = self.reserve_bytes(&budget, log.pending_bytes());
        let on_each = budget.node_free_bytes as i64 - reserve as i64;
        let headers = on_each / budget.shard_bytes() as i64 * HEADER_BYTES as i64;
        (on_each - headers) * self.geometry.data() as i64 - log.unsealed_bytes() as i64
    }

    /// Whether the cleaner, which may use the reserve, has room to copy this much.
    pub fn can_copy(&self, bytes: u64) -> bool {
        let shard_bytes = self.budget.lock().shard_bytes();
        self.room_bytes() + (2 * shard_bytes * self.geometry.data() as u64) as i64 >= bytes as i64
    }

    /// Whether a node that was full could take all that it lacks and still keep its reserve, or
    /// on a volume that is full itself, about as much of it as the others keep.
    pub fn can_catch_up(&self, index: NodeIndex) -> bool {
        let budget = *self.budget.lock();
        let spare_bytes = self.reserve_bytes(&budget, 0).min(budget.node_free_bytes / 2);
        let needed_bytes = budget.debt_bytes[index.get()] + spare_bytes.max(SLACK_BYTES / 2);
        self.node(index).condition().space.free_bytes >= needed_bytes
    }

    /// Sets aside nodes whose disks something else has filled, if the rest can go on writing.
    pub fn set_aside_full_nodes(&self) {
        // The volume's own writes never leave this little.
        let is_full =
            |index: &NodeIndex| self.node(*index).condition().space.free_bytes < SLACK_BYTES / 4;
        let full = self.online().iter().filter(is_full).collect();
        if (self.online() - full).len() >= super::write_quorum(self.geometry) {
            for index in full.iter() {
                self.node(index).set_state(NodeState::Full, "its disk is full");
                self.membership_changed();
            }
        }
        self.update_budget();
    }
}
