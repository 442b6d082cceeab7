//! Runs a [`Schedule`]: lays out what is read and sent, and moves the bytes.
//!
//! Every buffer holds the sub-chunks of some region in ascending order. A plan has worked out the
//! place of each, so running it only looks them up.

use std::borrow::Cow;
use std::mem::take;
use std::sync::Arc;

use super::construction::LAYERS;
use super::delivery::Delivery;
use super::region::{Cube, Region};
use super::schedule::{RepairTask, Schedule};
use super::solver::Solver;
use crate::code::request::check_length;
use crate::code::traits::{MessageParts, join, rows_of, unsplit};
use crate::code::{Fetch, Geometry, Message, NodeIndex, RepairPlan};
use crate::gf;

/// The plan of a cooperative repair.
#[derive(Clone)]
pub(super) struct EmscrRepair {
    fetches: Arc<[Fetch]>,
    replacements: Arc<[ReplacementPlan]>,
}

/// One replacement's part in the repair.
struct ReplacementPlan {
    node: NodeIndex,
    /// What each helper sends this replacement.
    received: Vec<Delivery>,
    steps: Vec<SolveStep>,
    /// The other replacement, if there is one, and the layers in the message to it.
    outgoing: Option<(NodeIndex, Vec<usize>)>,
    /// The layers of the shard that still hold a sum when all has arrived, each with the layer to
    /// add to it, in the order in which to do so.
    sums: Vec<(usize, usize)>,
}

/// One task, with the places of its terms' sub-chunks.
struct SolveStep {
    solver: Solver,
    /// The known sub-chunks, counting through the messages of all helpers.
    inputs: Vec<u16>,
    /// The sub-chunks found, counting through the shard and then the outgoing message.
    outputs: Vec<u16>,
}

impl SolveStep {
    /// Lays out `task`, whose replacement has `received` from the `fetches`, and sends `outgoing`.
    fn new(
        schedule: &Schedule,
        task: &RepairTask,
        fetches: &[Fetch],
        received: &[Delivery],
        outgoing: Region,
    ) -> Self {
        let (cube, mut known, mut inputs, mut first) = (&schedule.cube, Vec::new(), Vec::new(), 0);
        for (&Fetch { node, .. }, delivery) in fetches.iter().zip(received) {
            if task.helpers.contains(node) {
                let symbol = task.symbol(node);
                let terms = [(symbol.at_both_points(), task.extra(node)), (symbol, &[task.region])];
                for (symbol, regions) in terms {
                    for rows in delivery.locate(cube, regions) {
                        known.push(symbol);
                        inputs.extend(rows.iter().map(|row| (first + row) as u16));
                    }
                }
            }
            first += delivery.rows();
        }

        let (mut unknown, mut outputs) = (Vec::new(), Vec::new());
        for node in schedule.lost.iter().chain(task.unread(schedule.lost).iter()) {
            let symbol = task.symbol(node);
            unknown.extend((!task.extra(node).is_empty()).then(|| symbol.at_both_points()));
            unknown.push(symbol);
        }
        for node in schedule.lost.iter() {
            let (first, within) =
                if node == task.replacement { (0, Cube::ALL) } else { (LAYERS, outgoing) };
            let rows = found(schedule, task, node).flat_map(|region| cube.rows(region, within));
            outputs.extend(rows.map(|row| (first + row) as u16));
        }
        Self { solver: Solver::new(&task.fixed, &known, &unknown), inputs, outputs }
    }
}

/// The regions of the lost `node` that `task` fills, in the order of its unknowns.
fn found(schedule: &Schedule, task: &RepairTask, node: NodeIndex) -> impl Iterator<Item = Region> {
    schedule.place(task.extra(node)).map(|(place, _)| place).into_iter().chain([task.region])
}

impl ReplacementPlan {
    fn new(schedule: &Schedule, fetches: &[Fetch], node: NodeIndex) -> Self {
        let cube = &schedule.cube;
        let layers = |region| cube.rows(region, Cube::ALL);
        let tasks = Vec::from_iter(schedule.tasks.iter().filter(|task| task.replacement == node));
        let delivery = |it: &Fetch| Delivery::new(cube, &tasks, it.node, schedule.read(it.node));
        let received = Vec::from_iter(fetches.iter().map(delivery));
        let other = schedule.lost.iter().find(|&other| other != node);
        let outgoing: Region = (other.iter())
            .flat_map(|&other| tasks.iter().flat_map(move |task| found(schedule, task, other)))
            .collect();
        let step =
            |task: &&RepairTask| SolveStep::new(schedule, task, fetches, &received, outgoing);
        // What is added to a sum may itself be completed by a later task.
        let sums = (schedule.tasks.iter().rev())
            .filter_map(|task| schedule.place(task.extra(node)))
            .filter_map(|(place, added)| Some(layers(place).zip(layers(added?))));
        Self {
            node,
            steps: tasks.iter().map(step).collect(),
            outgoing: other.map(|other| (other, layers(outgoing).collect())),
            sums: sums.flatten().collect(),
            received,
        }
    }
}

impl EmscrRepair {
    pub(super) fn new(geometry: Geometry, schedule: &Schedule) -> Self {
        let fetch = |node| Fetch::of(node, schedule.cube.rows(schedule.read(node), Cube::ALL));
        let fetches: Arc<[Fetch]> =
            geometry.all().iter().map(fetch).filter(|fetch| !fetch.runs.is_empty()).collect();
        let replacement = |node| ReplacementPlan::new(schedule, &fetches, node);
        Self { replacements: schedule.lost.iter().map(replacement).collect(), fetches }
    }

    /// Whether this reads less than decoding once and forwarding, or as much and moves less.
    pub(super) fn beats_decoding(&self, geometry: Geometry) -> bool {
        let read: usize = self.fetches.iter().map(Fetch::sub_chunks).sum();
        let moved = self.replacements.iter().flat_map(|replacement| {
            let exchanged = replacement.outgoing.iter().map(|(_, layers)| layers.len());
            replacement.received.iter().map(Delivery::rows).chain(exchanged)
        });
        let (data, forwarded) = (geometry.data(), self.replacements.len() - 1);
        (read, moved.sum::<usize>()) < (data * LAYERS, (data + forwarded) * LAYERS)
    }

    fn replacement(&self, node: NodeIndex) -> &ReplacementPlan {
        let found = self.replacements.iter().find(|replacement| replacement.node == node);
        found.unwrap_or_else(|| panic!("node {node} is not being rebuilt"))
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
        check_length(fetched, self.fetches[helper].sub_chunks(), sub_chunk_bytes);
        self.replacement(to).received[helper].parts(sub_chunk_bytes, fetched)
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
        let rows = |(parts, it): (_, &Delivery)| rows_of(parts, it.rows(), sub_chunk_bytes);
        let received = Vec::from_iter(received.iter().zip(&me.received).flat_map(rows));
        let mut messages: Vec<Message> = (me.outgoing.iter())
            .map(|(to, layers)| Message { to: *to, bytes: vec![0; layers.len() * sub_chunk_bytes] })
            .collect();
        let buffers = [shard].into_iter().chain(messages.iter_mut().map(|it| &mut it.bytes[..]));
        let mut targets =
            Vec::from_iter(buffers.flat_map(|it| it.chunks_exact_mut(sub_chunk_bytes)));

        for step in &me.steps {
            let inputs = Vec::from_iter(step.inputs.iter().map(|&row| received[usize::from(row)]));
            let outputs = step.outputs.iter().map(|&row| take(&mut targets[usize::from(row)]));
            step.solver.run(sub_chunk_bytes, &inputs, outputs.collect());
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
        let mut rows = Vec::from_iter(shard.chunks_exact_mut(sub_chunk_bytes));
        for &(sender, bytes) in messages {
            let layers = match &self.replacement(sender).outgoing {
                Some((to, layers)) if *to == node => layers,
                _ => panic!("node {sender} sends node {node} no message"),
            };
            check_length(bytes, layers.len(), sub_chunk_bytes);
            for (&layer, row) in layers.iter().zip(bytes.chunks_exact(sub_chunk_bytes)) {
                rows[layer].copy_from_slice(row);
            }
        }
        for &(layer, added) in &me.sums {
            let [sum, added] = rows.get_disjoint_mut([layer, added]).expect("the layers differ");
            gf::add(added, sum);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::construction::Block;
    use super::*;
    use crate::code::{CodeKind, NodeSet};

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
            let block = Block::new(geometry, 0);
            let schedule = Schedule::new(block, lost, geometry.all() - lost, false);
            let plan = EmscrRepair::new(geometry, &schedule.unwrap());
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
