//! Chooses the nodes for files that are migrated, and finds the migrations that even the nodes out.
//!
//! Where every stripe has all nodes that have space, even means equal headroom. Where the nodes take
//! turns, it means that each is equally full, as new packs leave them: a node's *deficit* is what it
//! holds less than that.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::Placement;
use super::capacity::{level, level_in_turns};
use super::node_space::DiskShare;
use crate::format::nodes::NodeId;
use crate::format::stripe::Stripe;

impl Placement {
    /// Whether there are more members than a stripe has positions.
    pub fn takes_turns(&self) -> bool {
        self.disk_shares.len() > self.width
    }

    /// Each member's deficit. It is negative for one that holds more than its part.
    fn deficits(&self) -> BTreeMap<NodeId, i64> {
        let shares = || self.disk_shares.iter();
        let usable = Vec::from_iter(shares().map(|share| self.sizing.usable_bytes(share)));
        let level = level(&usable, self.parity, self.width);
        let held = |share: &DiskShare| share.assigned_bytes + self.bookings.on(share.node).bytes;
        let total_bytes: f64 = usable.iter().map(|bytes| level.min(*bytes) as f64).sum();
        let fullness = shares().map(|share| held(share) as f64).sum::<f64>() / total_bytes.max(1.0);
        let deficit = |(share, bytes): (&DiskShare, &u64)| {
            (share.node, (level.min(*bytes) as f64 * fullness) as i64 - held(share) as i64)
        };
        shares().zip(&usable).map(deficit).collect()
    }

    /// The headroom that new stripes can fill on a node. A node that has more needs old data too.
    fn reachable_headroom(&self) -> i64 {
        let headrooms = self.disk_shares.iter().map(|share| self.headroom(share).max(0) as u64);
        level_in_turns(&Vec::from_iter(headrooms), self.width) as i64
    }

    /// About how much would have to move for the nodes to be even. It is 0 unless they take turns.
    pub fn uneven_bytes(&self) -> u64 {
        let surpluses = self.deficits().into_values().map(|bytes| bytes.min(0).unsigned_abs());
        if self.takes_turns() { surpluses.sum() } else { 0 }
    }

    /// The online members outside a stripe that have space for one of its files. Those that need
    /// data most come first.
    pub fn migration_targets(&self, stripe: &Stripe, file_bytes: u64) -> Vec<NodeId> {
        let others =
            self.disk_shares.iter().filter(|it| it.is_online && stripe.position(it.node).is_none());
        let mut targets: Vec<_> = others.map(|share| (self.headroom(share), share.node)).collect();
        targets.retain(|(headroom, _)| *headroom >= file_bytes as i64);
        let (reachable, deficits) = (self.reachable_headroom(), self.deficits());
        targets.sort_by_key(|(headroom, node)| Reverse((reachable.max(*headroom), deficits[node])));
        targets.into_iter().map(|(_, node)| node).collect()
    }

    /// Finds a migration of one of a pack's files that evens the nodes out, and returns its source
    /// and its target. They must differ by two full files, plus the fraction `tolerance` of the
    /// target's size.
    pub fn rebalancing_move(
        &self,
        stripe: &Stripe,
        file_bytes: u64,
        tolerance: f64,
    ) -> Option<(NodeId, NodeId)> {
        let share = |node: NodeId| self.disk_shares.iter().find(|share| share.node == node);
        let to = share(*self.migration_targets(stripe, file_bytes).first()?)?;
        let in_stripe = stripe.nodes().iter().filter_map(share).filter(|share| share.is_online);
        let (reachable, full_bytes) = (self.reachable_headroom(), self.sizing.file_bytes() as i64);
        let (from, gap) = if !self.takes_turns() || self.headroom(to) > reachable {
            let from = in_stripe.min_by_key(|share| self.headroom(share))?;
            (from, self.headroom(to) - self.headroom(from))
        } else {
            // A source must not get headroom that no stripe can reach, or the file would come back.
            let sources =
                in_stripe.filter(|share| self.headroom(share) + 2 * full_bytes < reachable);
            let deficits = self.deficits();
            let from = sources.min_by_key(|share| deficits[&share.node])?;
            (from, deficits[&to.node] - deficits[&from.node])
        };
        let least_gap = 2 * full_bytes + (to.size.bytes as f64 * tolerance) as i64;
        (gap > least_gap).then_some((from.node, to.node))
    }
}
