//! Runs a [`Schedule`]: lays out what is read and sent, and moves the bytes.
//!
//! Every buffer holds some thirds of one shard, interleaved as a shard interleaves its slots: a
//! *run* of sub-chunks (as many as the digit's weight) from each third in turn.

use std::borrow::Cow;
use std::sync::Arc;

use itertools::Itertools;

use super::construction::{Digit, LAYERS};
use super::schedule::{NodeThird, Schedule, Third};
use super::solver::Solver;
use crate::code::request::check_length;
use crate::code::traits::{MessageParts, join, rows_of, unsplit};
use crate::code::{Fetch, Message, NodeIndex, RepairPlan};
use crate::gf;

/// Sub-chunks in a third.
const ROWS: usize = LAYERS / 3;

/// The thirds in a buffer, in order.
type Thirds = Vec<Third>;

/// The plan of a cooperative repair.
#[derive(Clone)]
pub(super) struct EmscrRepair {
    digit: Digit,
    fetches: Arc<[Fetch]>,
    /// The thirds that each helper reads.
    fetched: Arc<[Thirds]>,
    replacements: Arc<[ReplacementPlan]>,
}

/// One replacement's part in the repair.
struct ReplacementPlan {
    node: NodeIndex,
    /// The thirds that each helper sends this replacement.
    received: Vec<Thirds>,
    /// The thirds in the replacement's shard until the end of round two. [`Third::Plain`] stands in
    /// for the slot that is still missing.
    shard: Thirds,
    /// The other replacement, if there is one, and the message to it.
    outgoing: Option<(NodeIndex, Thirds)>,
    steps: Vec<SolveStep>,
}

/// One task, with each of its terms as a buffer and a position among that buffer's thirds.
struct SolveStep {
    solver: Solver,
    /// The known terms, whose buffers are numbered by helper.
    inputs: Vec<(usize, usize)>,
    /// The terms found, whose buffer is 0 for the shard and 1 for the message.
    outputs: Vec<(usize, usize)>,
}

/// The thirds of `node` among `terms`.
fn layout<'a>(node: NodeIndex, terms: impl Iterator<Item = &'a NodeThird>) -> Thirds {
    let mut thirds: Thirds = terms.filter(|term| term.0 == node).map(|term| term.1).collect();
    thirds.sort_unstable();
    thirds.dedup();
    thirds
}

fn position<T: PartialEq>(items: &[T], item: T) -> usize {
    items.iter().position(|other| *other == item).expect("the schedule provides for every term")
}

impl ReplacementPlan {
    fn new(schedule: &Schedule, helpers: &[NodeIndex], node: NodeIndex) -> Self {
        let tasks = || schedule.tasks.iter().filter(|task| task.replacement == node);
        let received: Vec<Thirds> = (helpers.iter())
            .map(|&helper| layout(helper, tasks().flat_map(|task| &task.known)))
            .collect();
        let own = layout(node, schedule.tasks.iter().flat_map(|task| &task.found));
        let shard: Thirds = (0..3)
            .map(Third::Slot)
            .map(|slot| if own.contains(&slot) { slot } else { Third::Plain })
            .collect();
        let outgoing = (schedule.lost.iter().find(|&other| other != node))
            .map(|other| (other, layout(other, tasks().flat_map(|task| &task.found))));

        let input = |&(owner, third): &NodeThird| {
            let helper = position(helpers, owner);
            (helper, position(&received[helper], third))
        };
        let output = |&(owner, third): &NodeThird| match &outgoing {
            Some((other, message)) if owner == *other => (1, position(message, third)),
            _ => (0, position(&shard, third)),
        };
        let steps = tasks().map(|task| SolveStep {
            solver: schedule.solver(task),
            inputs: task.known.iter().map(input).collect(),
            outputs: task.found.iter().map(output).collect(),
        });
        Self { node, steps: steps.collect(), received, shard, outgoing }
    }
}

impl EmscrRepair {
    pub(super) fn new(schedule: &Schedule) -> Self {
        let (digit, reads) = (schedule.digit, schedule.reads());
        let mut helpers: Vec<NodeIndex> = reads.iter().map(|&(node, _)| node).collect();
        helpers.dedup();
        let fetch = |&node: &NodeIndex| {
            Fetch::of(node, (0..LAYERS).filter(|&layer| reads.contains(&(node, digit.of(layer)))))
        };
        let slots = |&node: &NodeIndex| {
            (0..3).filter(|&slot| reads.contains(&(node, slot))).map(Third::Slot).collect()
        };
        let replacement = |node| ReplacementPlan::new(schedule, &helpers, node);
        Self {
            digit,
            fetches: helpers.iter().map(fetch).collect(),
            fetched: helpers.iter().map(slots).collect(),
            replacements: schedule.lost.iter().map(replacement).collect(),
        }
    }

    fn replacement(&self, node: NodeIndex) -> &ReplacementPlan {
        let found = self.replacements.iter().find(|replacement| replacement.node == node);
        found.unwrap_or_else(|| panic!("node {node} is not being rebuilt"))
    }

    /// Which sub-chunks of a buffer of `thirds` thirds make up the one at `position`.
    fn rows(&self, thirds: usize, position: usize) -> impl Iterator<Item = usize> + use<> {
        let run = self.digit.weight();
        let firsts = (position * run..thirds * ROWS).step_by(thirds * run);
        firsts.flat_map(move |first| first..first + run)
    }
}

impl RepairPlan for EmscrRepair {
    fn fetches(&self) -> &[Fetch] {
        &self.fetches
    }

    fn send<'a>(
        &self,
        sub_chunk_bytes: usize,
        helper: usize,
        fetched: &'a [u8],
        to: NodeIndex,
    ) -> Cow<'a, [u8]> {
        join(self.send_parts(sub_chunk_bytes, helper, fetched, to))
    }

    fn send_parts<'a>(
        &self,
        sub_chunk_bytes: usize,
        helper: usize,
        fetched: &'a [u8],
        to: NodeIndex,
    ) -> MessageParts<'a> {
        let (held, wanted) = (&self.fetched[helper], &self.replacement(to).received[helper]);
        check_length(fetched, held.len() * ROWS, sub_chunk_bytes);
        if wanted.is_empty() {
            return vec![Cow::Borrowed(&[])];
        }
        let run_bytes = self.digit.weight() * sub_chunk_bytes;
        let is_slice = wanted == held || self.digit.weight() == ROWS;
        if is_slice && let Some(first) = held.windows(wanted.len()).position(|some| some == wanted)
        {
            return vec![
                fetched[first * ROWS * sub_chunk_bytes..][..wanted.len() * ROWS * sub_chunk_bytes]
                    .into(),
            ];
        }
        let offset = |slot| position(held, Third::Slot(slot)) * run_bytes;
        let sums: Vec<Vec<usize>> = (wanted.iter())
            .map(|third| third.slots(self.digit).into_iter().map(offset).collect())
            .collect();
        let sum = |(runs, offsets): (&'a [u8], &Vec<usize>)| {
            let mut sum = Cow::Borrowed(&runs[offsets[0]..][..run_bytes]);
            offsets[1..].iter().for_each(|&it| gf::add(&runs[it..][..run_bytes], sum.to_mut()));
            sum
        };
        fetched.chunks_exact(held.len() * run_bytes).cartesian_product(&sums).map(sum).collect()
    }

    fn round_one(
        &self,
        sub_chunk_bytes: usize,
        node: NodeIndex,
        received: &[&[u8]],
        shard: &mut [u8],
    ) -> Vec<Message> {
        self.round_one_from_parts(sub_chunk_bytes, node, &unsplit(received), shard)
    }

    fn round_one_from_parts(
        &self,
        sub_chunk_bytes: usize,
        node: NodeIndex,
        received: &[MessageParts],
        shard: &mut [u8],
    ) -> Vec<Message> {
        let me = self.replacement(node);
        check_length(shard, LAYERS, sub_chunk_bytes);
        assert_eq!(received.len(), me.received.len(), "number of helpers");
        let rows =
            |(parts, thirds): (_, &Thirds)| rows_of(parts, thirds.len() * ROWS, sub_chunk_bytes);
        let received = Vec::from_iter(received.iter().zip(&me.received).map(rows));
        let mut messages: Vec<Message> = (me.outgoing.iter())
            .map(|(to, thirds)| Message {
                to: *to,
                bytes: vec![0; thirds.len() * ROWS * sub_chunk_bytes],
            })
            .collect();
        let mut targets: Vec<Vec<&mut [u8]>> =
            vec![shard.chunks_exact_mut(sub_chunk_bytes).collect()];
        targets.extend(
            messages.iter_mut().map(|m| m.bytes.chunks_exact_mut(sub_chunk_bytes).collect()),
        );

        for step in &me.steps {
            let mut inputs = Vec::with_capacity(step.inputs.len() * ROWS);
            for &(helper, position) in &step.inputs {
                let rows = self.rows(me.received[helper].len(), position);
                inputs.extend(rows.map(|row| received[helper][row]));
            }
            let mut outputs = Vec::with_capacity(step.outputs.len() * ROWS);
            for &(buffer, position) in &step.outputs {
                let rows = self.rows(targets[buffer].len() / ROWS, position);
                outputs.extend(rows.map(|row| std::mem::take(&mut targets[buffer][row])));
            }
            step.solver.run(sub_chunk_bytes, &inputs, outputs);
        }
        messages
    }

    fn round_two(
        &self,
        sub_chunk_bytes: usize,
        node: NodeIndex,
        messages: &[(NodeIndex, &[u8])],
        shard: &mut [u8],
    ) {
        let me = self.replacement(node);
        check_length(shard, LAYERS, sub_chunk_bytes);
        assert_eq!(messages.len(), self.replacements.len() - 1, "number of messages");
        let (thirds, bytes): (&[Third], &[u8]) = match messages.first() {
            Some(&(sender, bytes)) => match &self.replacement(sender).outgoing {
                Some((to, thirds)) if *to == node => (thirds, bytes),
                _ => panic!("node {sender} sends node {node} no message"),
            },
            None => (&[], &[]),
        };
        check_length(bytes, thirds.len() * ROWS, sub_chunk_bytes);

        let run_bytes = self.digit.weight() * sub_chunk_bytes;
        let mut incoming = bytes.chunks_exact(run_bytes);
        for runs in shard.chunks_exact_mut(3 * run_bytes) {
            for (&third, run) in thirds.iter().zip(&mut incoming) {
                runs[position(&me.shard, third) * run_bytes..][..run_bytes].copy_from_slice(run);
            }
            let (slot_zero, rest) = runs.split_at_mut(run_bytes);
            let kept = &mut rest[(self.digit.kept() - 1) * run_bytes..][..run_bytes];
            match me.shard.iter().position(|&third| third == Third::Plain) {
                Some(0) => gf::add(kept, slot_zero),
                Some(_) => gf::add(slot_zero, kept),
                None => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::construction::Block;
    use super::*;
    use crate::code::{CodeKind, Geometry, NodeSet};

    /// With one data node the planner prefers plain decoding, so this test builds the plan itself.
    #[test]
    fn the_inner_code_alone_meets_the_cut_set_bound() {
        // In block 0, each of the first four nodes is a group of its own.
        let geometry = Geometry::new(4, 3).unwrap();
        let data = Vec::from_iter((0..LAYERS).map(|layer| (layer * layer % 251) as u8));
        let mut shards = vec![data.clone(); 4];
        let parity = shards[1..].iter_mut().map(Vec::as_mut_slice);
        CodeKind::Emscr.build(geometry, 0).encode(&[&data], &mut Vec::from_iter(parity));

        for pair in (0..4).flat_map(|b| (0..b).map(move |a| [a, b].map(NodeIndex))) {
            let lost = NodeSet::from_iter(pair);
            let schedule = Schedule::new(Block::new(geometry, 0), lost, geometry.all() - lost);
            let plan = EmscrRepair::new(&schedule.unwrap());
            let read = |Fetch { node, runs }: &Fetch| -> Vec<u8> {
                runs.iter().flat_map(|run| &shards[node.get()][run.clone()]).copied().collect()
            };
            let fetched: Vec<_> = plan.fetches().iter().map(read).collect();

            let (mut rebuilt, mut moved) = ([[0; LAYERS]; 2], 0);
            let messages = [0, 1].map(|me| {
                let [a, b] = [0, 1].map(|helper| plan.send(1, helper, &fetched[helper], pair[me]));
                let message = plan.round_one(1, pair[me], &[&a, &b], &mut rebuilt[me]).remove(0);
                moved += a.len() + b.len() + message.bytes.len();
                message.bytes
            });
            for (me, other) in [(0, 1), (1, 0)] {
                plan.round_two(1, pair[me], &[(pair[other], &messages[other])], &mut rebuilt[me]);
                assert_eq!(rebuilt[me][..], shards[pair[me].get()]);
            }
            assert_eq!(moved as f64, geometry.cut_set_shards(2, 2) * LAYERS as f64);
        }
    }
}
