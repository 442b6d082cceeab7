//! Spreads stripes over more nodes than a stripe has positions. This is pure arithmetic.
//!
//! A lost node is rebuilt from the nodes with which it shares stripes. So every node should share
//! about equally with every other, and then all disks take part in each rebuild. Three rules choose
//! a stripe's nodes, in this order:
//!
//! 1. A node whose headroom reaches the level is in every stripe. Leaving it out would leave some of
//!    its space idle in the end, and no other choice costs any capacity.
//! 2. Each other node gets a part of the new data in proportion to its headroom, so that all become
//!    full together.
//! 3. Among the nodes that are about due, those go together that have shared the least.
//!
//! The counts begin anew with each mount. Ties are broken at random, so short mounts spread too.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use fastrand::Rng;

use super::capacity::level_in_turns;
use crate::config::placement::SPREAD_SLACK_PACKS;
use crate::format::nodes::{NodeId, Nodes};

/// A node that could take a file of a new pack.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub node: NodeId,
    pub headroom_bytes: u64,
}

/// Remembers where the packs of this mount have gone, and chooses the nodes for the next.
#[derive(Default)]
pub(super) struct Spreader {
    /// How much less each node has got than its part.
    owed_bytes: BTreeMap<NodeId, i64>,
    /// What each of two nodes has got in the stripes that have both. The lower number comes first.
    shared_bytes: BTreeMap<(NodeId, NodeId), u64>,
}

fn level(candidates: &[Candidate], width: usize) -> u64 {
    level_in_turns(&Vec::from_iter(candidates.iter().map(|it| it.headroom_bytes)), width)
}

impl Spreader {
    /// Chooses `width` of the `candidates`, which are more than that, for files of `file_bytes`.
    pub fn choose(
        &self,
        mut candidates: Vec<Candidate>,
        width: usize,
        file_bytes: u64,
        rng: &mut Rng,
    ) -> Nodes {
        let level = level(&candidates, width);
        rng.shuffle(&mut candidates);
        candidates
            .sort_by_key(|it| Reverse(it.headroom_bytes.max(level.saturating_sub(file_bytes))));
        let tall = candidates.iter().take_while(|it| it.headroom_bytes + file_bytes > level);
        let mut chosen: Nodes = tall.take(width).map(|it| it.node).collect();

        let mut others = Vec::from_iter(candidates[chosen.len()..].iter().map(|it| it.node));
        others.sort_by_key(|node| Reverse(self.owed(*node)));
        let Some(last_place) = (width - chosen.len()).checked_sub(1) else { return chosen };
        let (due_bytes, slack_bytes) =
            (self.owed(others[last_place]), (SPREAD_SLACK_PACKS * file_bytes) as i64);
        others.retain(|node| self.owed(*node) >= due_bytes - slack_bytes);
        while chosen.len() < width {
            let preference = |node: &NodeId| {
                (self.owed(*node) <= due_bytes + slack_bytes, self.shared_with(*node, chosen))
            };
            let left = others.iter().copied().filter(|node| !chosen.contains(*node));
            chosen.insert(left.min_by_key(preference).expect("every place has a node that is due"));
        }
        chosen
    }

    /// Counts a pack that has files of `file_bytes` on `nodes`.
    pub fn note_pack(&mut self, candidates: &[Candidate], nodes: Nodes, file_bytes: u64) {
        let level = level(candidates, nodes.len()).max(1);
        for &Candidate { node, headroom_bytes } in candidates {
            let part = headroom_bytes.min(level) as f64 / level as f64;
            let got = f64::from(nodes.contains(node));
            *self.owed_bytes.entry(node).or_default() += ((part - got) * file_bytes as f64) as i64;
        }
        for first in nodes.iter() {
            for second in nodes.iter().filter(|second| first < *second) {
                *self.shared_bytes.entry((first, second)).or_default() += file_bytes;
            }
        }
    }

    fn owed(&self, node: NodeId) -> i64 {
        self.owed_bytes.get(&node).copied().unwrap_or(0)
    }

    fn shared_with(&self, node: NodeId, others: Nodes) -> u64 {
        let pair = |other: NodeId| (node.min(other), node.max(other));
        others.iter().filter_map(|other| self.shared_bytes.get(&pair(other))).sum()
    }
}
