//! What a repair pays for a request, expressed in bytes. It does no I/O and takes no locks.
//!
//! A plan names *runs* of a helper's file. A *read* is what one request fetches: a run, or several
//! with the gaps between them.

use std::ops::Range;

use itertools::Itertools;

use crate::code::{self, Code, Fetch, NodeSet, RepairPlan};
use crate::config::pack::BUCKET_REQUEST_BYTES;

/// The cost of requests to one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReadCost {
    /// A gap of up to this length is read through, and a longer one is skipped.
    pub gap_bytes: u64,
    /// One more request costs as much as reading this many more bytes.
    pub request_bytes: u64,
}

impl ReadCost {
    /// Only bytes count, so every gap is skipped.
    pub const FREE_REQUESTS: Self = Self::with_gap(0);

    /// A bucket's requests and bytes both cost money, which no clock can measure.
    pub const BUCKET: Self = Self::with_gap(BUCKET_REQUEST_BYTES);

    /// The cost at which a gap of `bytes` is just worth reading through.
    pub const fn with_gap(bytes: u64) -> Self {
        Self { gap_bytes: bytes, request_bytes: bytes }
    }

    /// The reads that fetch `runs`, which ascend and count in units of `unit_bytes`.
    pub fn reads(self, runs: &[Range<usize>], unit_bytes: u64) -> Vec<Range<usize>> {
        let join = |first: Range<usize>, next: Range<usize>| match (next.start - first.end) as u64
            * unit_bytes
            <= self.gap_bytes
        {
            true => Ok(first.start..next.end),
            false => Err((first, next)),
        };
        runs.iter().cloned().coalesce(join).collect()
    }

    /// The price of fetching `runs`, in bytes. Of two plans, the one with the lower sum is better.
    pub fn of(self, runs: &[Range<usize>], unit_bytes: u64) -> u64 {
        let price = |read: &Range<usize>| {
            (read.len() as u64 * unit_bytes).saturating_add(self.request_bytes)
        };
        self.reads(runs, unit_bytes).iter().map(price).fold(0, u64::saturating_add)
    }
}

/// Plans the repair of `lost` in the fewest bytes or in longer runs, whichever has the lower sum of
/// its fetches' prices.
pub(crate) fn cheapest_plan(
    code: &dyn Code,
    lost: NodeSet,
    helpers: NodeSet,
    price: impl Fn(&Fetch) -> u64,
) -> Result<Box<dyn RepairPlan>, code::Error> {
    let total =
        |plan: &dyn RepairPlan| plan.fetches().iter().map(&price).fold(0, u64::saturating_add);
    let (frugal, long) =
        (code.plan_repair(lost, helpers)?, code.plan_repair_in_long_runs(lost, helpers)?);
    Ok(if total(&*frugal) < total(&*long) { frugal } else { long })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{CodeKind, Geometry, NodeIndex, SpanCode};

    /// The shards that rebuilding nodes 3 and 7 reads for each segment, and its requests for each
    /// GiB, if the blocks are equally frequent.
    fn in_buckets(kind: CodeKind) -> (f64, f64) {
        let (segments, cost) = (5, ReadCost::BUCKET);
        let (geometry, lost) = (Geometry::default(), NodeSet::from_iter([3, 7].map(NodeIndex)));
        let (mut sub_chunks, mut requests) = (0, 0);
        for code in (0..kind.blocks()).map(|block| kind.build(geometry, block)) {
            let span = SpanCode::new(code.clone(), segments);
            let price = |fetch: &Fetch| cost.of(&span.stored_runs(&fetch.runs), 4096);
            let plan = cheapest_plan(&*code, lost, geometry.all() - lost, price).unwrap();
            for fetch in plan.fetches() {
                let reads = cost.reads(&span.stored_runs(&fetch.runs), 4096);
                sub_chunks += reads.iter().map(Range::len).sum::<usize>();
                // Each shard may add a request for its header, and cut a run in two.
                requests += reads.len() + 2 * segments;
            }
        }
        let per_node = (usize::from(kind.blocks()) * segments * kind.sub_chunks(geometry)) as f64;
        let gibibytes = per_node * geometry.data() as f64 * 4096.0 / f64::from(1 << 30);
        (sub_chunks as f64 / per_node, requests as f64 / gibibytes)
    }

    #[test]
    fn in_buckets_a_span_is_rebuilt_from_few_bytes_in_few_requests() {
        for (kind, most_shards) in [(CodeKind::Emscr, 9.65), (CodeKind::Coupled, 6.2)] {
            let (shards, requests) = in_buckets(kind);
            assert!(shards <= most_shards && requests <= 4000.0, "{kind}: {shards}, {requests}");
        }
    }

    #[test]
    fn short_gaps_are_read_and_paid_for() {
        let runs = [0..1, 2..3, 5..6, 9..10];
        assert_eq!(ReadCost::FREE_REQUESTS.reads(&runs, 100), runs);
        assert_eq!(ReadCost::FREE_REQUESTS.of(&runs, 100), 400);
        assert_eq!(ReadCost::with_gap(200).reads(&runs, 100), [0..6, 9..10]);
        assert_eq!(ReadCost::with_gap(200).of(&runs, 100), 700 + 2 * 200);
        assert_eq!(ReadCost::with_gap(u64::MAX).of(&runs, 100), u64::MAX);
    }
}
