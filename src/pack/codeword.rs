//! The whole shards of one span that are in memory, and what the parity equations say about
//! them. Nothing here does I/O.
//!
//! Any k shards imply the others, so each shard beyond k is a *spare check*. One spare check shows
//! that some shard is wrong, and every two can locate one wrong shard.
//!
//! Every code treats each byte position of a sub-chunk by itself. Such a *column* is a codeword
//! too, thousands of times shorter than the segment, so wrong shards are searched for in columns.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use itertools::Itertools;

use super::table::Segment;
use crate::code::{DecodePlan, NodeIndex, NodeSet, SpanCode};
use crate::config::placement::SHARDS_CHECKED_AT_ONCE;
use crate::format::pack::SegmentInfo;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::node::shard::Shard;

/// Runs a decode plan on the `fetched` runs. Returns `outputs` new buffers of `sub_chunks`
/// sub-chunks each.
pub(super) fn run_decode_plan(
    plan: &dyn DecodePlan,
    sub_chunk_bytes: usize,
    fetched: &[Bytes],
    outputs: usize,
    sub_chunks: usize,
) -> Vec<Bytes> {
    let mut out: Vec<_> = (0..outputs).map(|_| Buffer::new(sub_chunks * sub_chunk_bytes)).collect();
    let fetched: Vec<&[u8]> = fetched.iter().map(|bytes| &bytes[..]).collect();
    plan.decode(
        sub_chunk_bytes,
        &fetched,
        &mut out.iter_mut().map(|it| &mut it[..]).collect::<Vec<_>>(),
    );
    out.into_iter().map(Bytes::from).collect()
}

/// The subsets of `positions` that have one of these sizes, in the order of `sizes`.
pub(super) fn subsets(
    positions: NodeSet,
    sizes: impl Iterator<Item = usize>,
) -> impl Iterator<Item = NodeSet> {
    sizes.flat_map(move |size| positions.iter().combinations(size)).map(NodeSet::from_iter)
}

/// The shortest range that covers both ranges.
pub(super) fn covering_range(one: Range<usize>, other: &Range<usize>) -> Range<usize> {
    one.start.min(other.start)..one.end.max(other.end)
}

/// Some or all of the whole shards of one segment, by their positions.
pub(super) type SegmentShards = BTreeMap<NodeIndex, Bytes>;

/// Collects shards at the positions that their headers give.
pub(super) fn by_position(shards: &[Shard]) -> SegmentShards {
    shards.iter().map(|it| (it.header.id.position, it.bytes.clone())).collect()
}

/// What some or all positions hold of one span. A position's shards are joined, and count as one
/// shard here. A clone shares their bytes.
#[derive(Clone)]
pub(crate) struct Codeword {
    code: SpanCode,
    sub_chunk_bytes: usize,
    shards: BTreeMap<NodeIndex, Bytes>,
}

impl Codeword {
    /// The codeword of `segment`'s span.
    pub fn new(segment: &Segment, shards: impl IntoIterator<Item = (NodeIndex, Bytes)>) -> Self {
        Self::of_code(segment.span_code(), segment.sub_chunk_bytes(), shards)
    }

    pub(super) fn of_code(
        code: SpanCode,
        sub_chunk_bytes: usize,
        shards: impl IntoIterator<Item = (NodeIndex, Bytes)>,
    ) -> Self {
        let shards = BTreeMap::from_iter(shards);
        assert!(shards.values().all(|it| it.len() == code.sub_chunks() * sub_chunk_bytes));
        Self { code, sub_chunk_bytes, shards }
    }

    /// The codeword of a segment that is alone in its span.
    pub(super) fn from_shards(segment: &Segment, shards: &[Shard]) -> Self {
        Self::new(segment, by_position(shards))
    }

    /// The shards of one of the span's segments.
    pub(super) fn of_segment(&self, segment: &SegmentInfo) -> SegmentShards {
        let len = segment.shard_bytes();
        let start = usize::from(segment.span.index) * len;
        self.shards.iter().map(|(at, bytes)| (*at, bytes.slice(start, len))).collect()
    }

    /// The positions whose shards are included.
    pub fn positions(&self) -> NodeSet {
        self.shards.keys().copied().collect()
    }

    pub fn get(&self, position: NodeIndex) -> Option<&Bytes> {
        self.shards.get(&position)
    }

    /// The number of shards beyond k, or `None` if there are fewer than k.
    pub fn spare_checks(&self) -> Option<usize> {
        self.shards.len().checked_sub(self.code.geometry().data())
    }

    /// The first k positions, from which the others are decoded.
    pub(super) fn basis(&self) -> NodeSet {
        self.positions().iter().take(self.code.geometry().data()).collect()
    }

    /// Returns a copy without the shards at `positions`.
    pub(super) fn without(&self, positions: NodeSet) -> Self {
        let mut rest = self.clone();
        rest.shards.retain(|position, _| !positions.contains(*position));
        rest
    }

    /// Decodes the shards at `wanted`, which lie outside the basis, from the basis.
    fn implied(&self, wanted: NodeSet) -> Option<Vec<(NodeIndex, Bytes)>> {
        if wanted.is_empty() {
            return Some(Vec::new());
        }
        let all = self.code.sub_chunks();
        let plan = self.code.plan_decode(wanted, 0..all, self.basis()).ok()?;
        let fetched = Vec::from_iter(plan.fetches().iter().map(|it| self.shards[&it.node].clone()));
        let decoded = run_decode_plan(&*plan, self.sub_chunk_bytes, &fetched, wanted.len(), all);
        Some(wanted.iter().zip(decoded).collect())
    }

    /// Returns a copy that also has the shards at `wanted`, or `None` if there are too few to
    /// decode them.
    pub fn with_decoded(&self, wanted: NodeSet) -> Option<Self> {
        let mut more = self.clone();
        more.shards.extend(self.implied(wanted - self.positions())?);
        Some(more)
    }

    /// The positions at which both codewords have a shard, and the shards differ.
    pub(super) fn differences(&self, other: &Self) -> NodeSet {
        let differs = |at: &NodeIndex| self.shards[at][..] != other.shards[at][..];
        (self.positions() & other.positions()).iter().filter(differs).collect()
    }

    /// The offsets at which a spare shard is not what the basis implies.
    fn failing_offsets(&self) -> impl Iterator<Item = usize> {
        let spares = Vec::from_iter((self.positions() - self.basis()).iter());
        let groups = Vec::from_iter(
            spares.chunks(SHARDS_CHECKED_AT_ONCE).map(|it| it.iter().copied().collect()),
        );
        let implied = groups.into_iter().flat_map(|group| self.implied(group).unwrap_or_default());
        let pairs = implied.map(|(at, bytes)| (self.shards[&at].clone(), bytes));
        pairs.filter(|(stored, implied)| stored[..] != implied[..]).flat_map(|(stored, implied)| {
            (0..stored.len()).filter(move |&offset| stored[offset] != implied[offset])
        })
    }

    /// Whether all the spare checks pass. It is true if there are none.
    pub fn is_consistent(&self) -> bool {
        self.failing_offsets().next().is_none()
    }

    /// Whether there is at least one spare check, and all pass.
    pub(super) fn is_confirmed(&self) -> bool {
        self.spare_checks() > Some(0) && self.is_consistent()
    }

    fn failing_columns(&self) -> BTreeSet<usize> {
        let mut columns = BTreeSet::new();
        columns.extend(self.failing_offsets().map(|offset| offset % self.sub_chunk_bytes));
        columns
    }

    /// The codeword that consists of byte `index` of every sub-chunk.
    fn column(&self, index: usize) -> Self {
        let cut = |(position, shard): (&NodeIndex, &Bytes)| {
            let bytes =
                Vec::from_iter(shard[index..].iter().step_by(self.sub_chunk_bytes).copied());
            (*position, Buffer::copy_of(&bytes).into())
        };
        Self {
            code: self.code.clone(),
            sub_chunk_bytes: 1,
            shards: self.shards.iter().map(cut).collect(),
        }
    }

    /// Returns the shards that make the spare checks fail, or `None` if the checks are too few to
    /// tell.
    pub(super) fn locate_wrong(&self) -> Option<NodeSet> {
        let (spare, mut failing) = (self.spare_checks()?, self.failing_columns());
        let mut wrong = NodeSet::EMPTY;
        while let Some(index) = failing.pop_first() {
            let column = self.column(index);
            let culprits = subsets(self.positions(), 1..=spare / 2)
                .find(|culprits| column.without(*culprits).is_consistent())?;
            wrong |= culprits;
            if wrong.len() > spare {
                return None;
            }
            failing = &failing & &self.without(culprits).failing_columns();
        }
        Some(wrong)
    }

    /// The sub-chunks, of any shard, that the failing checks depend on. If no check fails, all
    /// sub-chunks are suspect.
    pub(super) fn suspect_sub_chunks(&self) -> Range<usize> {
        let suspects = || {
            let (first, last) = self.failing_offsets().minmax().into_option()?;
            let failing = first / self.sub_chunk_bytes..last / self.sub_chunk_bytes + 1;
            let spares = self.positions() - self.basis();
            let plan = self.code.plan_decode(spares, failing.clone(), self.basis()).ok()?;
            Some(plan.fetches().iter().flat_map(|fetch| &fetch.runs).fold(failing, covering_range))
        };
        suspects().unwrap_or(0..self.code.sub_chunks())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{CodeKind, Geometry};

    const SUB_CHUNK_BYTES: usize = 8;

    /// Every kind of code, alone and in a span of three segments.
    fn layouts() -> impl Iterator<Item = (CodeKind, usize)> {
        CodeKind::ALL.iter().copied().cartesian_product([1, 3])
    }

    fn random_codeword(kind: CodeKind, segments: usize, nodes: usize, parity: usize) -> Codeword {
        let geometry = Geometry::new(nodes, parity).unwrap();
        let code = SpanCode::new(kind.build(geometry, 0), segments);
        let mut rng = fastrand::Rng::with_seed(1);
        let random = |position| {
            let mut shard = Buffer::new(code.sub_chunks() * SUB_CHUNK_BYTES);
            rng.fill(&mut shard);
            (position, shard.into())
        };
        let shards = NodeSet::first(geometry.data()).iter().map(random).collect();
        Codeword { code, sub_chunk_bytes: SUB_CHUNK_BYTES, shards }
            .with_decoded(geometry.all())
            .unwrap()
    }

    /// Flips one bit for each pair of a position and an offset.
    fn flipped(intact: &Codeword, flips: &[(u8, usize)]) -> Codeword {
        let mut codeword = intact.clone();
        for &(position, offset) in flips {
            let mut shard = Buffer::copy_of(&codeword.shards[&NodeIndex(position)]);
            shard[offset] ^= 1 << (position % 8);
            codeword.shards.insert(NodeIndex(position), shard.into());
        }
        codeword
    }

    fn set(positions: &[u8]) -> NodeSet {
        positions.iter().copied().map(NodeIndex).collect()
    }

    #[test]
    fn two_spare_checks_locate_one_wrong_shard_in_each_column() {
        for (kind, span) in layouts() {
            let (wide, narrow) =
                (random_codeword(kind, span, 16, 5), random_codeword(kind, span, 6, 2));
            assert_eq!(wide.locate_wrong(), Some(NodeSet::EMPTY));
            for position in (0..16).step_by(span * span) {
                let three_missing = set(&[1, 6, 12].map(|step| (position + step) % 16));
                let corrupt = flipped(&wide, &[(position, 777)]).without(three_missing);
                assert_eq!(corrupt.locate_wrong(), Some(set(&[position])), "{kind}");
            }
            assert_eq!(flipped(&wide, &[(2, 99), (13, 99)]).locate_wrong(), Some(set(&[2, 13])));
            assert_eq!(flipped(&narrow, &[(0, 8), (5, 9)]).locate_wrong(), Some(set(&[0, 5])));
            assert_eq!(flipped(&narrow, &[(0, 8), (1, 9), (2, 10)]).locate_wrong(), None);
        }
    }

    #[test]
    fn one_spare_check_blames_nobody_and_bounds_the_place() {
        for (kind, span) in layouts() {
            let intact = random_codeword(kind, span, 6, 2);
            for (position, sub_chunk) in (0..6).cartesian_product([0, 100, 511]) {
                let missing = set(&[(position + 2) % 6]);
                let corrupt =
                    flipped(&intact, &[(position, sub_chunk * SUB_CHUNK_BYTES)]).without(missing);
                assert!(!corrupt.is_consistent() && corrupt.locate_wrong().is_none());
                assert!(corrupt.suspect_sub_chunks().contains(&sub_chunk), "{kind}");
            }
        }
    }
}
