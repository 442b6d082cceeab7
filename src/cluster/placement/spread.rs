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
//! 3. Among the nodes that are about due, those go together that have shared the least for their
//!    size.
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

impl Candidate {
    /// The fraction of all new stripes that the node should be in.
    fn part(self, level: u64) -> f64 {
        self.headroom_bytes.min(level) as f64 / level.max(1) as f64
    }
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
        let mut others = candidates.split_off(tall.take(width).count());
        let mut chosen = candidates;

        others.sort_by_key(|it| Reverse(self.owed(it.node)));
        let last_due = others[(width - chosen.len()).saturating_sub(1)];
        let (due_bytes, slack_bytes) =
            (self.owed(last_due.node), (SPREAD_SLACK_PACKS * file_bytes) as i64);
        others.retain(|it| self.owed(it.node) >= due_bytes - slack_bytes);
        while chosen.len() < width {
            let preference = |it: &Candidate| {
                let may_wait = self.owed(it.node) <= due_bytes + slack_bytes;
                (may_wait, self.shared_with(*it, &chosen, level))
            };
            let next = others.iter().enumerate().min_by_key(|(_, it)| preference(it));
            chosen.push(others.remove(next.expect("every place has a node that is due").0));
        }
        chosen.iter().map(|it| it.node).collect()
    }

    /// Counts a pack that has files of `file_bytes` on `nodes`.
    pub fn note_pack(&mut self, candidates: &[Candidate], nodes: Nodes, file_bytes: u64) {
        let level = level(candidates, nodes.len());
        for candidate in candidates {
            let (node, part) = (candidate.node, candidate.part(level));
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

    /// What a node has shared with the `others`, each pair weighed as if both were in every stripe.
    fn shared_with(&self, own: Candidate, others: &[Candidate], level: u64) -> u64 {
        let weighed = |other: &Candidate| {
            let pair = (own.node.min(other.node), own.node.max(other.node));
            Some(*self.shared_bytes.get(&pair)? as f64 / own.part(level) / other.part(level))
        };
        others.iter().filter_map(weighed).sum::<f64>() as u64
    }
}
