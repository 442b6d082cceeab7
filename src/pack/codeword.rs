//! The whole shards of one segment that are at hand, and what the parity equations say of them. No I/O.
//!
//! Any k shards imply the others, so each shard beyond k is a *spare check*. One spare check shows that
//! some shard is wrong, and every two can locate one wrong shard.
//!
//! Every code treats each byte position of a sub-chunk by itself. Such a *column* is a codeword too,
//! thousands of times shorter than the segment, so wrong shards are searched for in columns.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;

use super::pack::Segment;
use super::read::decode;
use crate::cluster::placement::SHARDS_CHECKED_AT_ONCE;
use crate::code::{Code, NodeIndex, NodeSet};
use crate::node::io::buffer::{Buffer, Bytes};

#[derive(Clone)]
pub(crate) struct Codeword {
    code: Arc<dyn Code>,
    width: usize,
    shards: BTreeMap<NodeIndex, Bytes>,
}

/// The subsets of `positions` that have one of these sizes, the smallest first.
pub(super) fn subsets(
    positions: NodeSet,
    sizes: impl Iterator<Item = usize>,
) -> impl Iterator<Item = NodeSet> {
    sizes.flat_map(move |size| positions.iter().combinations(size)).map(NodeSet::from_iter)
}

impl Codeword {
    pub fn new(segment: &Segment, shards: impl IntoIterator<Item = (NodeIndex, Bytes)>) -> Self {
        Self { code: segment.code(), width: segment.width(), shards: shards.into_iter().collect() }
    }

    pub fn positions(&self) -> NodeSet {
        self.shards.keys().copied().collect()
    }

    pub fn get(&self, position: NodeIndex) -> Option<&Bytes> {
        self.shards.get(&position)
    }

    /// How many shards it has beyond k. None if it has fewer than k.
    pub fn spare_checks(&self) -> Option<usize> {
        self.shards.len().checked_sub(self.code.geometry().data())
    }

    /// The first k positions, from which the others are decoded.
    pub(super) fn basis(&self) -> NodeSet {
        self.positions().iter().take(self.code.geometry().data()).collect()
    }

    pub(super) fn without(&self, positions: NodeSet) -> Self {
        let mut rest = self.clone();
        rest.shards.retain(|position, _| !positions.contains(*position));
        rest
    }

    /// The shards at `wanted`, which lie outside the basis, as the basis implies them.
    fn implied(&self, wanted: NodeSet) -> Option<Vec<(NodeIndex, Bytes)>> {
        if wanted.is_empty() {
            return Some(Vec::new());
        }
        let all = self.code.sub_chunks();
        let plan = self.code.plan_decode(wanted, 0..all, self.basis()).ok()?;
        let fetched = Vec::from_iter(plan.fetches().iter().map(|it| self.shards[&it.node].clone()));
        Some(wanted.iter().zip(decode(&*plan, self.width, &fetched, wanted.len(), all)).collect())
    }

    /// Adds those of `wanted` that it lacks. None if it has too few shards for that.
    pub fn with_decoded(&self, wanted: NodeSet) -> Option<Self> {
        let mut more = self.clone();
        more.shards.extend(self.implied(wanted - self.positions())?);
        Some(more)
    }

    /// The positions at which both have a shard, and not the same.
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

    /// Whether all the spare checks pass.
    pub fn is_consistent(&self) -> bool {
        self.failing_offsets().next().is_none()
    }

    fn failing_columns(&self) -> BTreeSet<usize> {
        let mut columns = BTreeSet::new();
        columns.extend(self.failing_offsets().map(|offset| offset % self.width));
        columns
    }

    fn column(&self, index: usize) -> Self {
        let cut = |(position, shard): (&NodeIndex, &Bytes)| {
            let bytes = Vec::from_iter(shard[index..].iter().step_by(self.width).copied());
            (*position, Buffer::copy_of(&bytes).into())
        };
        Self { code: self.code.clone(), width: 1, shards: self.shards.iter().map(cut).collect() }
    }

    /// The shards that make the spare checks fail, if those checks are enough to tell.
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

    /// The sub-chunks, of any shard, that the failing checks depend on. All if no check fails.
    pub(super) fn suspect_sub_chunks(&self) -> Range<usize> {
        let suspects = || {
            let (first, last) = self.failing_offsets().minmax().into_option()?;
            let failing = first / self.width..last / self.width + 1;
            let spares = self.positions() - self.basis();
            let plan = self.code.plan_decode(spares, failing.clone(), self.basis()).ok()?;
            Some(plan.fetches().iter().flat_map(|fetch| &fetch.runs).fold(failing, hull))
        };
        suspects().unwrap_or(0..self.code.sub_chunks())
    }
}

/// The shortest range that covers both.
pub(super) fn hull(one: Range<usize>, other: &Range<usize>) -> Range<usize> {
    one.start.min(other.start)..one.end.max(other.end)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{CodeKind, Geometry};

    const WIDTH: usize = 8;

    fn sound(kind: CodeKind, nodes: usize, parity: usize) -> Codeword {
        let geometry = Geometry::new(nodes, parity).unwrap();
        let (code, mut rng) = (kind.build(geometry, 0), fastrand::Rng::with_seed(1));
        let random = |position| {
            let mut shard = Buffer::new(code.sub_chunks() * WIDTH);
            rng.fill(&mut shard);
            (position, shard.into())
        };
        let shards = NodeSet::first(geometry.data()).iter().map(random).collect();
        Codeword { code, width: WIDTH, shards }.with_decoded(geometry.all()).unwrap()
    }

    /// Each flip is a position and an offset.
    fn flipped(sound: &Codeword, flips: &[(u8, usize)]) -> Codeword {
        let mut codeword = sound.clone();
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
        for &kind in CodeKind::ALL {
            let (wide, narrow) = (sound(kind, 16, 5), sound(kind, 6, 2));
            assert_eq!(wide.locate_wrong(), Some(NodeSet::EMPTY));
            for position in 0..16 {
                let three_missing = set(&[1, 6, 12].map(|step| (position + step) % 16));
                let spoilt = flipped(&wide, &[(position, 777)]).without(three_missing);
                assert_eq!(spoilt.locate_wrong(), Some(set(&[position])), "{kind}");
            }
            assert_eq!(flipped(&wide, &[(2, 99), (13, 99)]).locate_wrong(), Some(set(&[2, 13])));
            assert_eq!(flipped(&narrow, &[(0, 8), (5, 9)]).locate_wrong(), Some(set(&[0, 5])));
            assert_eq!(flipped(&narrow, &[(0, 8), (1, 9), (2, 10)]).locate_wrong(), None);
        }
    }

    #[test]
    fn one_spare_check_blames_nobody_and_bounds_the_place() {
        for &kind in CodeKind::ALL {
            let sound = sound(kind, 6, 2);
            for (position, sub_chunk) in (0..6).cartesian_product([0, 100, 511]) {
                let missing = set(&[(position + 2) % 6]);
                let spoilt = flipped(&sound, &[(position, sub_chunk * WIDTH)]).without(missing);
                assert!(!spoilt.is_consistent() && spoilt.locate_wrong().is_none());
                assert!(spoilt.suspect_sub_chunks().contains(&sub_chunk), "{kind}");
            }
        }
    }
}
