//! Tells a disk that is slow from disks that are merely busy or asleep, so that reads can avoid it.
//!
//! A read's *slowness* is its time divided by the longest time that a healthy disk would take. A
//! read is *slow* if its slowness is above 1, and also several times that of the node's peers.
//! Buckets are the peers of buckets, and directories of directories.
//!
//! After one long or two short slow reads, a node is *avoided*: readers decode from the others, and
//! only send it a trial read now and then. After more slow reads it is *reported* in the log and in
//! `status`. One normal read of a comparable length clears both.
//!
//! One lock guards all state, and no other is taken under it.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::cluster::Membership;
use crate::config::pack::{
    CONCLUSIVE_SLOW_READ_BYTES, HEALTHY_MAX_SEEK_SECONDS, HEALTHY_MIN_BYTES_PER_SECOND,
    LATENCY_VALID_FOR, REPORTED_NODE_TRIAL_INTERVAL, SLOW_NODE_TRIAL_INTERVAL, SLOW_PEER_FACTOR,
    SLOW_READS_TO_REPORT,
};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::MAX_SHARD_BYTES;
use crate::runtime::{Instant, Mutex};

fn slowness(bytes: u64, time: Duration) -> f64 {
    time.as_secs_f64() / (HEALTHY_MAX_SEEK_SECONDS + bytes as f64 / HEALTHY_MIN_BYTES_PER_SECOND)
}

/// The recent reads of one node.
struct NodeLatency {
    /// A moving average of the slowness of its reads, in which the latest counts half.
    average: f64,
    last_read_at: Option<Instant>,
    /// The start and the length of each read that is under way.
    running: Vec<(Instant, u64)>,
    /// The number of slow reads in a row.
    slow_reads: u8,
    /// The length of the last slow read. A much shorter read that is fast does not clear the node.
    slow_read_bytes: u64,
    last_trial_at: Instant,
}

impl NodeLatency {
    /// The node's slowness now, or `None` if it has not been read lately. Reads that are still
    /// running count too: behind a shared link all reads slow down together, before any has ended
    /// to show it.
    fn current_slowness(&self) -> Option<f64> {
        let is_valid = self.last_read_at.is_some_and(|time| time.elapsed() < LATENCY_VALID_FOR);
        let running = self.running.iter().map(|(began, bytes)| slowness(*bytes, began.elapsed()));
        is_valid.then(|| running.fold(self.average, f64::max))
    }

    fn is_reported(&self) -> bool {
        self.slow_reads >= SLOW_READS_TO_REPORT
    }
}

#[derive(Default)]
struct State {
    /// Has an entry for every avoided node.
    nodes: BTreeMap<NodeId, NodeLatency>,
    avoided: Nodes,
    buckets: Nodes,
}

impl State {
    fn node(&mut self, node: NodeId) -> &mut NodeLatency {
        self.nodes.entry(node).or_insert_with(|| NodeLatency {
            average: 0.0,
            last_read_at: None,
            running: Vec::new(),
            slow_reads: 0,
            slow_read_bytes: 0,
            last_trial_at: Instant::now(),
        })
    }

    /// Whether a read with this slowness is slow, or `None` if there is no peer to compare it with.
    fn is_slow(&self, node: NodeId, slowness: f64) -> Option<bool> {
        if slowness <= 1.0 {
            return Some(false);
        }
        let is_peer =
            |id: NodeId| id != node && self.buckets.contains(id) == self.buckets.contains(node);
        let peers = self.nodes.iter().filter(|(id, _)| is_peer(**id));
        let mut peers: Vec<_> = peers.filter_map(|(_, peer)| peer.current_slowness()).collect();
        peers.sort_by(f64::total_cmp);
        peers.get(peers.len() / 2).map(|median| slowness > SLOW_PEER_FACTOR * median)
    }

    fn note_read(&mut self, node: NodeId, bytes: u64, took: Duration) {
        let latest = slowness(bytes, took);
        let is_slow = self.is_slow(node, latest);
        let latency = self.node(node);
        latency.average = latency.last_read_at.map_or(latest, |_| (latency.average + latest) / 2.0);
        latency.last_read_at = Some(Instant::now());
        match is_slow {
            Some(true) => {
                latency.slow_reads = latency.slow_reads.saturating_add(1);
                latency.slow_read_bytes = bytes;
                if latency.slow_reads == SLOW_READS_TO_REPORT {
                    log::warn!(
                        "node {node} is slow, so reads avoid it where they can; check its disk or link"
                    );
                }
                if bytes >= CONCLUSIVE_SLOW_READ_BYTES || latency.slow_reads > 1 {
                    self.avoided.insert(node);
                }
            }
            Some(false) if bytes >= latency.slow_read_bytes / 2 => {
                if latency.is_reported() {
                    log::info!("node {node} is no longer slow");
                }
                (latency.slow_reads, latency.slow_read_bytes) = (0, 0);
                self.avoided.remove(node);
            }
            _ => {}
        }
    }

    fn note_stuck(&mut self, node: NodeId, waited: Duration) {
        if self.is_slow(node, slowness(MAX_SHARD_BYTES as u64, waited)) == Some(true) {
            self.node(node);
            self.avoided.insert(node);
        }
    }
}

/// Times one read on a node's worker. It shares only the tracker's state, so a read that hangs does
/// not keep the cluster alive.
pub(super) struct ReadTimer {
    state: Arc<Mutex<State>>,
    node: NodeId,
    bytes: u64,
}

impl ReadTimer {
    /// Runs `read`, and records its time if it succeeds.
    pub fn time<T>(&self, read: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let (node, bytes, began) = (self.node, self.bytes, Instant::now());
        self.state.lock().node(node).running.push((began, bytes));
        let result = read();
        let state = &mut *self.state.lock();
        state.node(node).running.retain(|other| *other != (began, bytes));
        result.inspect(|_| state.note_read(node, bytes, began.elapsed()))
    }
}

/// Times the reads of every node, and knows which nodes are slow.
pub(crate) struct LatencyTracker {
    members: Arc<Membership>,
    state: Arc<Mutex<State>>,
}

impl LatencyTracker {
    pub(in crate::pack) fn new(members: &Arc<Membership>) -> Arc<Self> {
        Arc::new(Self { members: members.clone(), state: Arc::default() })
    }

    /// The readable nodes that have been reported as slow.
    pub fn slow_nodes(&self) -> Nodes {
        let (readable, state) = (self.members.readable(), self.state.lock());
        (readable & state.avoided).filter(|node| state.nodes[&node].is_reported())
    }

    /// Forgets all reads of a node, because it has a new disk.
    pub fn forget_latency(&self, node: NodeId) {
        let mut state = self.state.lock();
        state.nodes.remove(&node);
        state.avoided.remove(node);
    }

    /// Says which nodes are buckets. They are compared only with each other.
    pub(in crate::pack) fn set_buckets(&self, buckets: Nodes) {
        self.state.lock().buckets = buckets;
    }

    /// The nodes that reads should avoid.
    pub(super) fn avoided_nodes(&self) -> Nodes {
        self.state.lock().avoided
    }

    /// Returns a timer for a read of about `bytes` from `node`.
    pub(super) fn timer(&self, node: NodeId, bytes: u64) -> ReadTimer {
        ReadTimer { state: self.state.clone(), node, bytes }
    }

    /// Notes that a call on `node` has gone unanswered for this long. The node is avoided from then
    /// on if that would be slow even for the longest shard.
    pub(super) fn note_stuck(&self, node: NodeId, waited: Duration) {
        self.state.lock().note_stuck(node, waited);
    }

    /// Returns whether a trial read of an avoided node is due, and if so counts the trial as begun.
    pub(super) fn begin_trial_if_due(&self, node: NodeId) -> bool {
        let mut state = self.state.lock();
        let latency = state.node(node);
        let interval = if latency.is_reported() {
            REPORTED_NODE_TRIAL_INTERVAL
        } else {
            SLOW_NODE_TRIAL_INTERVAL
        };
        let is_due = latency.last_trial_at.elapsed() >= interval;
        if is_due {
            latency.last_trial_at = Instant::now();
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHARD: u64 = 3 << 20;

    /// Takes reads as node, bytes and milliseconds. Returns each avoided node with its slow reads.
    fn avoided_after(reads: &[(u8, u64, u64)]) -> Vec<(u8, u8)> {
        let mut state = State::default();
        for &(node, bytes, millis) in reads {
            state.note_read(NodeId(node), bytes, Duration::from_millis(millis));
        }
        state.avoided.iter().map(|node| (node.0, state.nodes[&node].slow_reads)).collect()
    }

    #[test]
    fn a_node_is_slow_only_beside_others_that_are_not() {
        assert_eq!(avoided_after(&[(1, SHARD, 20), (0, SHARD, 1500), (0, SHARD, 1500)]), [(0, 2)]);
        // The cases are: nodes behind one link, a disk that wakes alone, and a hard disk beside
        // flash.
        assert_eq!(avoided_after(&[(1, SHARD, 3000), (2, SHARD, 3500), (0, SHARD, 4000)]), []);
        assert_eq!(avoided_after(&[(0, 4096, 9000)]), []);
        assert_eq!(avoided_after(&[(1, SHARD, 1), (0, SHARD, 60)]), []);
    }

    #[test]
    fn a_node_is_not_slow_while_the_others_take_as_long() {
        crate::runtime::simulate(0, || {
            let (mut state, wait) = (State::default(), Duration::from_secs(3));
            for node in (0..4).map(NodeId) {
                state.note_read(node, 4096, Duration::from_millis(40));
                state.node(node).running.push((Instant::now(), SHARD));
            }
            crate::runtime::sleep(wait);
            state.note_stuck(NodeId(0), wait);
            state.note_read(NodeId(1), SHARD, wait);
            assert!(state.avoided.is_empty());
        });
    }

    #[test]
    fn one_short_read_that_is_slow_proves_nothing() {
        assert_eq!(avoided_after(&[(1, SHARD, 20), (0, 4096, 400)]), []);
        assert_eq!(avoided_after(&[(1, SHARD, 20), (0, 4096, 400), (0, 4096, 400)]), [(0, 2)]);
    }

    #[test]
    fn only_a_read_of_a_similar_size_clears_a_slow_node() {
        let slow = [(1, SHARD, 20), (0, SHARD, 1500), (0, 4096, 2)];
        assert_eq!(avoided_after(&slow), [(0, 1)]);
        assert_eq!(avoided_after(&[&slow[..], &[(0, SHARD, 20)]].concat()), []);
    }
}
