//! An encoded sample, and the means to run plans against it.

use std::ops::Range;
use std::sync::Arc;

use epsfs::code::{Code, CodeKind, Fetch, Geometry, Message, NodeIndex, NodeSet, RepairPlan};
use sha3::Shake128;
use sha3::digest::ExtendableOutput;

/// What output buffers hold beforehand, so that nothing can rely on zeros.
const JUNK: u8 = 0xA5;

/// Every set of `size` nodes among 16.
pub fn sets_of(size: usize) -> impl Iterator<Item = NodeSet> {
    let set = |bits: u16| (0..16).filter(|node| bits >> node & 1 == 1).map(NodeIndex).collect();
    (0..=u16::MAX).filter(move |bits| bits.count_ones() as usize == size).map(set)
}

/// Every set of `size` nodes of `geometry`.
pub fn sets_within(geometry: Geometry, size: usize) -> impl Iterator<Item = NodeSet> {
    sets_of(size).filter(move |&set| (set - geometry.all()).is_empty())
}

/// Every geometry that the codes accept.
pub fn geometries() -> impl Iterator<Item = Geometry> {
    (3..=16).flat_map(|nodes| (1..nodes).map(move |parity| Geometry::new(nodes, parity).unwrap()))
}

pub fn nodes(indices: &[u8]) -> NodeSet {
    indices.iter().copied().map(NodeIndex).collect()
}

pub fn sub_chunks(fetches: &[Fetch]) -> usize {
    fetches.iter().map(Fetch::sub_chunks).sum()
}

fn slices<T: AsRef<[u8]>>(buffers: &[T]) -> Vec<&[u8]> {
    buffers.iter().map(AsRef::as_ref).collect()
}

fn slices_mut(buffers: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    buffers.iter_mut().map(Vec::as_mut_slice).collect()
}

/// Sub-chunks that a repair read from disk, sent in round one and exchanged in round two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traffic {
    pub read: usize,
    pub sent: usize,
    pub exchanged: usize,
}

pub struct Codeword {
    pub code: Arc<dyn Code>,
    pub sub_chunk_bytes: usize,
    pub shards: Vec<Vec<u8>>,
}

impl Codeword {
    /// Encodes a sample whose data shard i is the start of SHAKE-128 of the single byte i.
    pub fn new(kind: CodeKind, geometry: Geometry, block: u8, sub_chunk_bytes: usize) -> Self {
        let code = kind.build(geometry, block);
        let mut shards = vec![vec![JUNK; code.sub_chunks() * sub_chunk_bytes]; geometry.nodes()];
        let (data, parity) = shards.split_at_mut(geometry.data());
        for (node, shard) in data.iter_mut().enumerate() {
            Shake128::digest_xof([node as u8], shard);
        }
        code.encode(&slices(data), &mut slices_mut(parity));
        Self { code, sub_chunk_bytes, shards }
    }

    pub fn without(&self, missing: NodeSet) -> NodeSet {
        self.code.geometry().all() - missing
    }

    fn bytes(&self, node: NodeIndex, run: &Range<usize>) -> &[u8] {
        &self.shards[node.get()][run.start * self.sub_chunk_bytes..run.end * self.sub_chunk_bytes]
    }

    /// Reads what a plan asks for, and checks that it may ask for it.
    pub fn fetch(&self, fetches: &[Fetch], available: NodeSet) -> Vec<Vec<u8>> {
        assert!(sub_chunks(fetches) <= self.code.geometry().data() * self.code.sub_chunks());
        assert!(fetches.is_sorted_by(|a, b| a.node < b.node));
        let read = |Fetch { node, runs }: &Fetch| {
            assert!(available.contains(*node));
            assert!(!runs.is_empty() && runs.iter().all(|run| !run.is_empty()));
            assert!(runs.is_sorted_by(|a, b| a.end < b.start));
            runs.iter().map(|run| self.bytes(*node, run)).collect::<Vec<_>>().concat()
        };
        fetches.iter().map(read).collect()
    }

    /// Decodes, checks the result, and returns the number of sub-chunks read.
    pub fn decode(&self, wanted: NodeSet, range: Range<usize>, available: NodeSet) -> usize {
        let plan = self.code.plan_decode(wanted, range.clone(), available).unwrap();
        let fetched = self.fetch(plan.fetches(), available - wanted);
        let mut out = vec![vec![JUNK; range.len() * self.sub_chunk_bytes]; wanted.len()];
        plan.decode(self.sub_chunk_bytes, &slices(&fetched), &mut slices_mut(&mut out));
        for (node, bytes) in wanted.iter().zip(&out) {
            assert!(bytes == self.bytes(node, &range), "{range:?} of {node} from {available:?}");
        }
        sub_chunks(plan.fetches())
    }

    /// Repairs from the fewest bytes, checks the rebuilt shards, and counts what moved.
    pub fn repair(&self, lost: NodeSet, available: NodeSet) -> Traffic {
        self.check(&*self.code.plan_repair(lost, available).unwrap(), lost, available)
    }

    /// Does the same with the plan that has long runs.
    pub fn repair_in_long_runs(&self, lost: NodeSet, available: NodeSet) -> Traffic {
        self.check(&*self.code.plan_repair_in_long_runs(lost, available).unwrap(), lost, available)
    }

    fn check(&self, plan: &dyn RepairPlan, lost: NodeSet, available: NodeSet) -> Traffic {
        let (rebuilt, traffic) =
            self.run(plan, lost, &self.fetch(plan.fetches(), available - lost));
        for (node, shard) in lost.iter().zip(rebuilt) {
            assert!(shard == self.shards[node.get()], "{node} of {lost:?} from {available:?}");
        }
        traffic
    }

    /// Runs both rounds on what has been `fetched`. Returns the rebuilt shards, and what moved.
    pub fn run(
        &self,
        plan: &dyn RepairPlan,
        lost: NodeSet,
        fetched: &[Vec<u8>],
    ) -> (Vec<Vec<u8>>, Traffic) {
        let mut traffic = Traffic { read: sub_chunks(plan.fetches()), sent: 0, exchanged: 0 };
        let mut rebuilt = vec![vec![JUNK; self.shards[0].len()]; lost.len()];
        let mut mail: Vec<(NodeIndex, Message)> = Vec::new();
        for (node, shard) in lost.iter().zip(&mut rebuilt) {
            let sent: Vec<_> = (fetched.iter().enumerate())
                .map(|(helper, bytes)| plan.send(self.sub_chunk_bytes, helper, bytes, node))
                .collect();
            traffic.sent += sent.iter().map(|bytes| bytes.len()).sum::<usize>();
            let mut unaddressed = lost - NodeSet::single(node);
            for message in plan.round_one(self.sub_chunk_bytes, node, &slices(&sent), shard) {
                assert!(unaddressed.contains(message.to));
                unaddressed.remove(message.to);
                traffic.exchanged += message.bytes.len();
                mail.push((node, message));
            }
        }
        for (node, shard) in lost.iter().zip(&mut rebuilt) {
            let inbox = mail.iter().filter(|(_, message)| message.to == node);
            let inbox: Vec<_> = inbox.map(|(from, message)| (*from, &message.bytes[..])).collect();
            plan.round_two(self.sub_chunk_bytes, node, &inbox, shard);
        }
        assert_eq!(
            (traffic.sent % self.sub_chunk_bytes, traffic.exchanged % self.sub_chunk_bytes),
            (0, 0)
        );
        traffic.sent /= self.sub_chunk_bytes;
        traffic.exchanged /= self.sub_chunk_bytes;
        (rebuilt, traffic)
    }
}
