//! Decides a cooperative repair: which digit, which checks each replacement sums, whom it asks.
//!
//! A repair cuts every shard into thirds along one digit. Summing the checks over the values 0 and
//! v of that digit, a node whose point is the same at both enters only through c0 + cv, which is
//! its slot v. Only the nodes of the group that v flips enter through two thirds.

use std::collections::BTreeSet;

use super::construction::{Block, CheckSymbol, Digit};
use super::solver::Solver;
use crate::code::{NodeIndex, NodeSet};

/// A third of a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Third {
    /// A slot, as stored.
    Slot(usize),
    /// The plain symbols at value 0: the sum of slot 0 and the kept value's slot.
    Plain,
}

impl Third {
    /// The slots whose sum this is.
    pub(super) fn slots(self, digit: Digit) -> Vec<usize> {
        match self {
            Self::Slot(slot) => vec![slot],
            Self::Plain => vec![0, digit.kept()],
        }
    }
}

/// A third of one node's shard.
pub(super) type NodeThird = (NodeIndex, Third);

/// One system of checks, solved by one replacement in round one.
pub(super) struct RepairTask {
    pub(super) replacement: NodeIndex,
    /// The checks are summed as this slot sums symbols: over 0 and `slot`, or the kept value alone.
    slot: usize,
    /// What the helpers send.
    pub(super) known: Vec<NodeThird>,
    /// What the replacement learns about the lost nodes.
    pub(super) found: Vec<NodeThird>,
    /// What belongs to unavailable and skipped nodes.
    unread: Vec<NodeThird>,
}

/// The two tasks of a repair.
pub(super) struct Schedule {
    block: Block,
    pub(super) lost: NodeSet,
    pub(super) digit: Digit,
    pub(super) tasks: Vec<RepairTask>,
}

impl Schedule {
    /// Plans a repair. Returns `None` unless one or two nodes are lost and there are enough checks.
    pub(super) fn new(block: Block, lost: NodeSet, available: NodeSet) -> Option<Self> {
        let (first, last) = match Vec::from_iter(lost.iter())[..] {
            [only] => (only, only),
            [first, last] => (first, last),
            _ => return None,
        };
        let (a, b) = (block.group(first), block.group(last));
        let digit = if a == b { Digit::home(a) } else { Digit::between(a, b) };
        let slots = [digit.flip_value(a)?, if a == b { 0 } else { digit.flip_value(b)? }];
        let mut schedule = Self { block, lost, digit, tasks: Vec::new() };
        for (replacement, slot) in [first, last].into_iter().zip(slots) {
            schedule.tasks.push(schedule.task(replacement, slot, available)?);
        }
        if first == last {
            schedule.send_slots_as_stored();
        }
        Some(schedule)
    }

    /// Where one replacement does both tasks, a helper that sends it slot 0 for the second need not
    /// form [`Third::Plain`] for the first: the kept value's slot serves too, and needs no copy.
    fn send_slots_as_stored(&mut self) {
        for (node, slot_zero) in self.tasks[1].known.clone() {
            let known = &mut self.tasks[0].known;
            if let Some(term) = known.iter_mut().find(|term| **term == (node, Third::Plain)) {
                term.1 = Third::Slot(self.digit.kept());
                known.push((node, slot_zero));
            }
        }
    }

    fn task(&self, replacement: NodeIndex, slot: usize, available: NodeSet) -> Option<RepairTask> {
        let geometry = self.block.geometry;
        let flip_value = |node| self.digit.flip_value(self.block.group(node));
        let terms = |nodes: NodeSet| -> Vec<NodeThird> {
            let single = if slot == self.digit.kept() { Third::Slot(0) } else { Third::Plain };
            let sums = nodes.iter().map(|node| (node, Third::Slot(slot)));
            let flipped = nodes.iter().filter(|&node| flip_value(node) == Some(slot));
            flipped.map(|node| (node, single)).chain(sums).collect()
        };
        let mut spare = geometry.parity().checked_sub(terms(geometry.all() - available).len())?;

        // Nodes outside the digit's two groups are skipped first: neither task needs them twice.
        let mut candidates: Vec<NodeIndex> = available.iter().collect();
        candidates
            .sort_by_key(|&node| flip_value(node).map(|value| (value == slot) != (slot == 0)));
        let mut helpers = available;
        for node in candidates {
            if let Some(left) = spare.checked_sub(terms(NodeSet::single(node)).len()) {
                helpers.remove(node);
                spare = left;
            }
        }
        let unread = terms(geometry.all() - helpers - self.lost);
        Some(RepairTask {
            replacement,
            slot,
            known: terms(helpers),
            found: terms(self.lost),
            unread,
        })
    }

    /// The task's map from `known` to `found`, over the other five digits.
    pub(super) fn solver(&self, task: &RepairTask) -> Solver {
        let symbol = |&(node, third): &NodeThird| -> CheckSymbol {
            // A flipped node's symbol that is not sent singly is the sum plus the one that is. So
            // the sum takes that symbol's point, and the single one takes both points.
            let symbol = self.block.symbol(node);
            if third != Third::Slot(task.slot) {
                return symbol.at_both_points();
            }
            let value = match task.slot {
                0 => self.digit.kept(),
                slot if slot == self.digit.kept() => 0,
                slot => slot,
            };
            let flips = self.digit.flip_value(self.block.group(node)) == Some(value);
            if flips { symbol.flipped() } else { symbol }
        };
        let known: Vec<CheckSymbol> = task.known.iter().map(symbol).collect();
        let unknown: Vec<CheckSymbol> = task.found.iter().chain(&task.unread).map(symbol).collect();
        Solver::new(Some(self.digit), &known, &unknown)
    }

    /// Each helper's slots that are read from disk.
    pub(super) fn reads(&self) -> BTreeSet<(NodeIndex, usize)> {
        let known = self.tasks.iter().flat_map(|task| &task.known);
        let slots = |&(node, third): &NodeThird| {
            third.slots(self.digit).into_iter().map(move |s| (node, s))
        };
        known.flat_map(slots).collect()
    }

    /// Whether this reads less than decoding once and forwarding, or as much and moves less.
    pub(super) fn beats_decoding(&self) -> bool {
        let mut moved = BTreeSet::new();
        for RepairTask { replacement, known, found, .. } in &self.tasks {
            let foreign = known.iter().chain(found).filter(|(node, _)| node != replacement);
            moved.extend(foreign.map(|term| (replacement, term)));
        }
        let data = self.block.geometry.data();
        (self.reads().len(), moved.len()) < (3 * data, 3 * (data + self.lost.len() - 1))
    }
}
