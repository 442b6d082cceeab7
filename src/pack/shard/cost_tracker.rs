//! Measures what a request costs on each helper, so that a repair knows whether to skip a gap or to
//! read through it.
//!
//! No flag of a device tells that. A virtual disk calls itself rotational, a hard disk may pass over
//! a gap or lose a whole turn on it, and behind a shared link every further byte delays all other
//! helpers. So the repair times its own reads, in a cycle of three phases:
//!
//! 1. **Skipping.** Every gap is skipped. A short repair ends here, and reads the fewest bytes.
//! 2. **Bridging.** For a moment, gaps are read through. All helpers do that at the same time, so
//!    the speed that each measures is its share of any link between them. A node that opens files
//!    as quickly as flash does takes no part.
//! 3. **Settled.** Whatever time skipping took beyond that of its bytes at this speed is the cost
//!    of its requests. A helper reads through the gaps that cost much less than one request.
//!
//! Only time spent reading advances the phases. The one lock is a leaf.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::read_cost::ReadCost;
use crate::config::pack::{
    BRIDGING_MARGIN, BRIDGING_PHASE, MAX_REPAIR_GAP_BYTES, MIN_QUICK_OPENINGS, QUICK_OPENING,
    SETTLED_PHASE, SKIPPING_PHASE,
};
use crate::format::nodes::NodeId;
use crate::runtime::{Instant, Mutex};

const BRIDGING: ReadCost = ReadCost::with_gap(MAX_REPAIR_GAP_BYTES);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Skipping,
    Bridging,
    Settled,
}

/// The sums of the reads that one node made in one phase.
#[derive(Default)]
struct Reads {
    seconds: f64,
    bytes: f64,
    /// The gaps that were short enough to be read through.
    gaps: f64,
}

/// What has been measured of one node in the current cycle.
#[derive(Default)]
struct NodeTimes {
    openings: u64,
    quick_openings: u64,
    skipping: Reads,
    bridging: Reads,
}

impl NodeTimes {
    /// A busy machine makes some openings slow, but nothing makes a hard disk's seeks quick.
    fn has_cheap_requests(&self) -> bool {
        self.quick_openings as f64 >= MIN_QUICK_OPENINGS * self.openings as f64
    }

    fn measured_cost(&self) -> ReadCost {
        let Self { skipping, bridging, .. } = self;
        if skipping.gaps == 0.0 || bridging.seconds == 0.0 {
            return ReadCost::FREE_REQUESTS;
        }
        let forgone_bytes = skipping.seconds * bridging.bytes / bridging.seconds - skipping.bytes;
        let request_bytes = (forgone_bytes / skipping.gaps) as u64;
        let gap_bytes = (request_bytes / BRIDGING_MARGIN).min(MAX_REPAIR_GAP_BYTES);
        ReadCost { gap_bytes, request_bytes }
    }
}

#[derive(Default)]
struct State {
    phase: Phase,
    /// For how long reads of this phase have been under way.
    phase_time: Duration,
    last_read_at: Instant,
    nodes: BTreeMap<NodeId, NodeTimes>,
}

impl State {
    fn cost(&self, node: NodeId) -> ReadCost {
        match (self.phase, self.nodes.get(&node).filter(|times| !times.has_cheap_requests())) {
            (Phase::Skipping, _) | (_, None) => ReadCost::FREE_REQUESTS,
            (Phase::Bridging, Some(_)) => BRIDGING,
            (Phase::Settled, Some(times)) => times.measured_cost(),
        }
    }

    /// Counts a read of the current phase that has just ended. Reads that overlap count once.
    fn advance(&mut self, took: Duration) {
        self.phase_time += took.min(self.last_read_at.elapsed());
        self.last_read_at = Instant::now();
        let (length, next) = match self.phase {
            Phase::Skipping => (SKIPPING_PHASE, Phase::Bridging),
            Phase::Bridging => (BRIDGING_PHASE, Phase::Settled),
            Phase::Settled => (SETTLED_PHASE, Phase::Skipping),
        };
        if self.phase_time >= length {
            (self.phase, self.phase_time) = (next, Duration::ZERO);
            if next == Phase::Skipping {
                self.nodes.clear();
            }
        }
    }
}

/// Knows the cost of requests to every node.
#[derive(Default)]
pub(super) struct CostTracker(Arc<Mutex<State>>);

impl CostTracker {
    /// Returns the gauge for one fetch from `node`. A `fixed` cost takes the place of a measured one.
    pub fn gauge(&self, node: NodeId, fixed: Option<ReadCost>) -> CostGauge {
        let state = self.0.lock();
        let cost = fixed.unwrap_or_else(|| state.cost(node));
        CostGauge { state: self.0.clone(), node, phase: state.phase, cost }
    }
}

/// Chooses the reads of one fetch, and times it on the node's worker.
#[derive(Clone)]
pub(crate) struct CostGauge {
    state: Arc<Mutex<State>>,
    node: NodeId,
    phase: Phase,
    cost: ReadCost,
}

impl CostGauge {
    pub fn cost(&self) -> ReadCost {
        self.cost
    }

    /// Runs `open`, which opens a pack's file and makes the first short read of it.
    pub fn time_opening<T>(&self, open: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let began = Instant::now();
        let file = open()?;
        let is_quick = began.elapsed() < QUICK_OPENING;
        let mut state = self.state.lock();
        let times = state.nodes.entry(self.node).or_default();
        times.openings += 1;
        times.quick_openings += u64::from(is_quick);
        Ok(file)
    }

    /// Calls `read` with the ranges that cover `runs`, which count in units of `unit_bytes`.
    pub fn time_runs<T>(
        &self,
        runs: &[Range<usize>],
        unit_bytes: u64,
        read: impl FnOnce(&[Range<usize>]) -> io::Result<T>,
    ) -> io::Result<T> {
        let (ranges, began) = (self.cost.reads(runs, unit_bytes), Instant::now());
        let data = read(&ranges)?;
        let (took, gaps) = (began.elapsed(), runs.len() - BRIDGING.reads(runs, unit_bytes).len());
        let mut state = self.state.lock();
        let times = state.nodes.entry(self.node).or_default();
        let reads = match self.phase {
            Phase::Skipping => Some(&mut times.skipping),
            Phase::Bridging => Some(&mut times.bridging),
            Phase::Settled => None,
        };
        // A read without short gaps is the same in both phases, and so tells nothing.
        if let Some(reads) = reads.filter(|_| gaps > 0) {
            reads.seconds += took.as_secs_f64();
            reads.bytes += ranges.iter().map(Range::len).sum::<usize>() as f64 * unit_bytes as f64;
            reads.gaps += gaps as f64;
        }
        if state.phase == self.phase {
            state.advance(took);
        }
        Ok(data)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::{simulate, sleep};

    const UNIT_BYTES: u64 = 64 << 10;

    /// The times of a helper, in seconds.
    #[derive(Clone, Copy)]
    struct Helper {
        openings: [f64; 3],
        request: f64,
        bytes_per_second: f64,
    }

    const FLASH: Helper = Helper { openings: [1e-4; 3], request: 1e-5, bytes_per_second: 1e8 };
    const FAR_SERVER: Helper = Helper { openings: [0.02; 3], request: 0.02, ..FLASH };

    /// Fetches every third unit of one file after another from each helper, for `seconds`. If they
    /// share a link, each takes at least as long as the link does for the bytes of all. Returns how
    /// many times the wanted bytes each has read.
    fn repair(tracker: &CostTracker, helpers: &[Helper], link: f64, seconds: u64) -> Vec<f64> {
        let runs = Vec::from_iter((0..80).map(|run| 3 * run..3 * run + 1));
        let bytes = |ranges: &[Range<usize>]| {
            ranges.iter().map(Range::len).sum::<usize>() as f64 * UNIT_BYTES as f64
        };
        let pause = |seconds| {
            sleep(Duration::from_secs_f64(seconds));
            Ok(())
        };
        let (began, mut files, mut read) = (Instant::now(), 0, vec![0.0; helpers.len()]);
        while began.elapsed().as_secs() < seconds {
            let gauges = (0..helpers.len()).map(|node| tracker.gauge(NodeId(node as u8), None));
            let gauges = Vec::from_iter(gauges);
            let all: f64 = gauges.iter().map(|it| bytes(&it.cost().reads(&runs, UNIT_BYTES))).sum();
            for ((helper, gauge), read) in helpers.iter().zip(&gauges).zip(&mut read) {
                gauge.time_opening(|| pause(helper.openings[files % 3])).unwrap();
                let fetch = |ranges: &[Range<usize>]| {
                    *read += bytes(ranges);
                    let transfer = bytes(ranges) / helper.bytes_per_second;
                    pause((ranges.len() as f64 * helper.request + transfer).max(all / link))
                };
                gauge.time_runs(&runs, UNIT_BYTES, fetch).unwrap();
            }
            files += 1;
        }
        read.iter().map(|read| read / (files as f64 * bytes(&runs))).collect()
    }

    #[test]
    fn only_the_helper_with_dear_requests_reads_through_gaps() {
        simulate(0, || {
            let busy_flash = Helper { openings: [0.05, 0.05, 1e-4], request: 0.01, ..FLASH };
            let (tracker, helpers) = (CostTracker::default(), [FLASH, busy_flash, FAR_SERVER]);
            assert_eq!(repair(&tracker, &helpers, f64::INFINITY, 15), [1.0; 3]);
            let read = repair(&tracker, &helpers, f64::INFINITY, 1000);
            assert!(read[..2] == [1.0; 2] && read[2] > 2.8, "{read:?}");
        });
    }

    #[test]
    fn gaps_are_skipped_for_as_long_as_a_shared_link_is_the_limit() {
        simulate(0, || {
            let (tracker, disks) =
                (CostTracker::default(), [Helper { request: 0.005, ..FAR_SERVER }; 4]);
            let most = |link| {
                // What was measured before the link changed holds until the next cycle.
                repair(&tracker, &disks, link, 2 * SETTLED_PHASE.as_secs());
                repair(&tracker, &disks, link, 1000).into_iter().fold(0.0, f64::max)
            };
            assert!(most(4e7) < 1.05);
            assert!(most(f64::INFINITY) > 2.7);
            assert!(most(4e7) < 1.05);
        });
    }

    #[test]
    fn a_fixed_cost_holds_whatever_is_measured() {
        simulate(0, || {
            let tracker = CostTracker::default();
            repair(&tracker, &[FAR_SERVER], f64::INFINITY, 60);
            assert!(tracker.gauge(NodeId(0), None).cost().gap_bytes > 2 * UNIT_BYTES);
            assert_eq!(tracker.gauge(NodeId(0), Some(ReadCost::BUCKET)).cost(), ReadCost::BUCKET);
        });
    }
}
