//! Reads from single shards. Nothing here decodes.
//!
//! | File | Holds |
//! |---|---|
//! | `latency.rs` | [`LatencyTracker`], which decides from the times of reads which nodes are slow |
//! | `read_cost.rs` | [`ReadCost`], which weighs a repair's requests against its bytes |
//! | `cost_tracker.rs` | [`CostTracker`](cost_tracker::CostTracker), which measures that cost on each node |
//! | `shard_io.rs` | [`ShardIo`], which runs and times a read on a node's workers, and picks the positions to read |
//! | `runs.rs` | [`RunReader`], which reads runs of sub-chunks for users, through the cache of open files |
//! | `repair_fetcher.rs` | [`RepairFetcher`], which reads the runs that a repair plan asks of each helper node |
//!
//! All sub-chunks are verified against their checksums before they are returned. The only locks
//! that outlive a read are those of the two trackers.

mod cost_tracker;
mod latency;
mod read_cost;
mod repair_fetcher;
mod runs;
mod shard_io;

pub(crate) use latency::LatencyTracker;
pub(crate) use read_cost::{ReadCost, cheapest_plan};
pub(crate) use repair_fetcher::{HelperData, RepairFetcher};
pub(super) use runs::{PendingRuns, RunReader, RunsOutcome};
pub(super) use shard_io::OnSlowNode;
pub(crate) use shard_io::ShardIo;
