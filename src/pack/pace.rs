//! Tells a disk that is slow from disks that are busy or asleep, so that reads can go round it.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use super::PackStore;
use super::pack::{Pack, Segment};
use crate::code::{NodeIndex, NodeSet};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::MAX_SHARD_BYTES;
use crate::node::backend::NodeBackend;
use crate::node::io::workers::{IoPriority, JobHandle};
use crate::node::member::is_unanswered;
use crate::node::shard::ReadMeter;
use crate::runtime::Instant;

/// No sound disk takes longer for a read than this, and its bytes at this rate.
const SEEK_SECONDS: f64 = 0.1;
const LEAST_BYTES_PER_SECOND: f64 = 20e6;

/// A slow node takes this many times as long as the others, too.
const PEER_FACTOR: f64 = 5.0;

/// An older reading says nothing of now. Its disk may have gone to sleep.
const FRESH_FOR: Duration = Duration::from_secs(30);

/// A node is read around after one slow read of this length, or two of any.
const LONG_READ_BYTES: u64 = 2 << 20;

/// After this many in a row it is reported.
const STRIKES: u8 = 3;

/// The pause between trial reads of a node, before it has been reported and after.
const TRIAL_EVERY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(15)];

struct Pace {
    /// Its reads' times as shares of what is allowed, the later ones counting more.
    typical: f64,
    read_at: Option<Instant>,
    /// When each read that is under way began, and its bytes.
    running: Vec<(Instant, u64)>,
    strikes: u8,
    /// A much shorter read than the one that was slow proves nothing.
    struck_bytes: u64,
    tried_at: Instant,
}

#[derive(Default)]
pub(super) struct Paces {
    nodes: BTreeMap<NodeId, Pace>,
    shunned: Nodes,
    /// These are compared only with each other, and so are the rest.
    buckets: Nodes,
}

fn share(bytes: u64, time: Duration) -> f64 {
    time.as_secs_f64() / (SEEK_SECONDS + bytes as f64 / LEAST_BYTES_PER_SECOND)
}

impl Pace {
    /// Behind a shared link all reads slow down together, before any has ended to show it.
    fn present(&self) -> Option<f64> {
        let is_fresh = self.read_at.is_some_and(|time| time.elapsed() < FRESH_FOR);
        let running = self.running.iter().map(|(began, bytes)| share(*bytes, began.elapsed()));
        is_fresh.then(|| running.fold(self.typical, f64::max))
    }
}

impl Paces {
    fn of(&mut self, node: NodeId) -> &mut Pace {
        let ((typical, read_at, running, strikes, struck_bytes), tried_at) =
            (Default::default(), Instant::now());
        let unknown = Pace { typical, read_at, running, strikes, struck_bytes, tried_at };
        self.nodes.entry(node).or_insert(unknown)
    }

    /// None if there is nothing to compare with.
    fn is_slow(&self, node: NodeId, share: f64) -> Option<bool> {
        if share <= 1.0 {
            return Some(false);
        }
        let is_peer =
            |id: NodeId| id != node && self.buckets.contains(id) == self.buckets.contains(node);
        let peers = self.nodes.iter().filter(|(id, _)| is_peer(**id));
        let mut peers: Vec<_> = peers.filter_map(|(_, pace)| pace.present()).collect();
        peers.sort_by(f64::total_cmp);
        peers.get(peers.len() / 2).map(|median| share > PEER_FACTOR * median)
    }

    fn note_read(&mut self, node: NodeId, bytes: u64, took: Duration) {
        let (share, is_slow) = (share(bytes, took), self.is_slow(node, share(bytes, took)));
        let pace = self.of(node);
        pace.typical = pace.read_at.map_or(share, |_| (pace.typical + share) / 2.0);
        pace.read_at = Some(Instant::now());
        match is_slow {
            Some(true) => {
                (pace.strikes, pace.struck_bytes) = (pace.strikes.saturating_add(1), bytes);
                if pace.strikes == STRIKES {
                    log::warn!(
                        "node {node} is slow, and is read only where the others will not do"
                    );
                }
                // A short read may only have waited for a long transfer on the same disk.
                if bytes >= LONG_READ_BYTES || pace.strikes > 1 {
                    self.shunned.insert(node);
                }
            }
            Some(false) if bytes >= pace.struck_bytes / 2 => {
                if std::mem::take(&mut pace.strikes) >= STRIKES {
                    log::info!("node {node} is no longer slow");
                }
                pace.struck_bytes = 0;
                self.shunned.remove(node);
            }
            _ => {}
        }
    }

    /// A call has not been answered for so long.
    fn note_stuck(&mut self, node: NodeId, waited: Duration) {
        if self.is_slow(node, share(MAX_SHARD_BYTES as u64, waited)) == Some(true) {
            self.of(node);
            self.shunned.insert(node);
        }
    }

    fn is_trial_due(&mut self, node: NodeId) -> bool {
        let pace = self.of(node);
        let is_due = pace.tried_at.elapsed() >= TRIAL_EVERY[usize::from(pace.strikes >= STRIKES)];
        pace.tried_at = if is_due { Instant::now() } else { pace.tried_at };
        is_due
    }
}

impl PackStore {
    /// Starts a job that reads about `bytes`, and learns from how long it takes.
    pub fn run_timed<T: Send + 'static>(
        &self,
        node: NodeId,
        lane: IoPriority,
        bytes: u64,
        read: impl Fn(&dyn NodeBackend) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        let paces = self.paces.clone();
        self.members.node(node).run_in(lane, move |vault, _| {
            let began = Instant::now();
            paces.lock().of(node).running.push((began, bytes));
            // A mount that has lost its connection fails the files that were open, or shows zeros.
            let may_pass = |error: &io::Error| {
                !vault.is_local()
                    && error.kind() != io::ErrorKind::NotFound
                    && !is_unanswered(error)
            };
            let done = read(vault)
                .or_else(|error| if may_pass(&error) { read(vault) } else { Err(error) });
            let paces = &mut *paces.lock();
            paces.of(node).running.retain(|other| *other != (began, bytes));
            done.inspect(|_| paces.note_read(node, bytes, began.elapsed()))
        })
    }

    /// The readable nodes that have been slow again and again.
    pub fn slow_nodes(&self) -> Nodes {
        let (readable, paces) = (self.members.readable(), self.paces.lock());
        (readable & paces.shunned).filter(|node| paces.nodes[&node].strikes >= STRIKES)
    }

    pub(super) fn note_buckets(&self, buckets: Nodes) {
        self.paces.lock().buckets = buckets;
    }

    /// For a node that has a new disk.
    pub fn forget_latency(&self, node: NodeId) {
        let mut paces = self.paces.lock();
        paces.nodes.remove(&node);
        paces.shunned.remove(node);
    }

    /// The helpers without the slow ones, if that leaves enough.
    pub(super) fn quick_helpers(&self, pack: &Pack) -> NodeSet {
        let (helpers, shunned) = (self.intact_positions(pack), self.paces.lock().shunned);
        if shunned.is_empty() {
            return helpers;
        }
        let quick = helpers - pack.stripe().on(shunned);
        if quick.len() >= pack.geometry().data() { quick } else { helpers }
    }

    /// Whether they include `position`. It seldom takes a look at the other nodes.
    pub(super) fn is_quick_helper(&self, pack: &Pack, position: NodeIndex) -> bool {
        let spread = pack.state();
        let node = spread.stripe.node(position);
        let is_shunned = self.paces.lock().shunned.contains(node);
        spread.intact().contains(position)
            && self.members.is_readable(node)
            && (!is_shunned || self.quick_helpers(pack).contains(position))
    }

    /// Tries the helpers that a reader is going round, now and then. Nobody waits for that.
    pub(super) fn try_slow_helpers(&self, segment: &Segment, quick: NodeSet) {
        for position in (self.intact_positions(&segment.pack) - quick).iter() {
            let id = self.shard_source(segment, position).id;
            if self.members.node(id.node).workers.is_idle()
                && self.paces.lock().is_trial_due(id.node)
            {
                self.load_shard_file(id, IoPriority::Immediate, &ReadMeter::default()).detach();
            }
        }
    }

    /// Whether to wait any longer for a read of `node`, or to decode instead.
    pub(super) fn is_worth_waiting(&self, pack: &Pack, node: NodeId) -> bool {
        let waited = self.members.node(node).workers.stuck_for();
        self.paces.lock().note_stuck(node, waited);
        let on_node = pack.stripe().on(Nodes::single(node));
        (on_node & (self.intact_positions(pack) - self.quick_helpers(pack))).is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHARD: u64 = 3 << 20;

    fn after(reads: &[(u8, u64, u64)]) -> Vec<(u8, u8)> {
        let mut paces = Paces::default();
        for &(node, bytes, millis) in reads {
            paces.note_read(NodeId(node), bytes, Duration::from_millis(millis));
        }
        paces.shunned.iter().map(|node| (node.0, paces.nodes[&node].strikes)).collect()
    }

    #[test]
    fn a_node_is_slow_only_beside_others_that_are_not() {
        assert_eq!(after(&[(1, SHARD, 20), (0, SHARD, 1500), (0, SHARD, 1500)]), [(0, 2)]);
        // Behind one link, waking alone, and a hard disk beside flash.
        assert_eq!(after(&[(1, SHARD, 3000), (2, SHARD, 3500), (0, SHARD, 4000)]), []);
        assert_eq!(after(&[(0, 4096, 9000)]), []);
        assert_eq!(after(&[(1, SHARD, 1), (0, SHARD, 60)]), []);
    }

    #[test]
    fn a_node_is_not_slow_while_the_others_take_as_long() {
        crate::runtime::simulate(0, || {
            let (mut paces, wait) = (Paces::default(), Duration::from_secs(3));
            for node in (0..4).map(NodeId) {
                paces.note_read(node, 4096, Duration::from_millis(40));
                paces.of(node).running.push((Instant::now(), SHARD));
            }
            crate::runtime::sleep(wait);
            paces.note_stuck(NodeId(0), wait);
            paces.note_read(NodeId(1), SHARD, wait);
            assert!(paces.shunned.is_empty());
        });
    }

    #[test]
    fn one_short_read_that_is_slow_proves_nothing() {
        assert_eq!(after(&[(1, SHARD, 20), (0, 4096, 400)]), []);
        assert_eq!(after(&[(1, SHARD, 20), (0, 4096, 400), (0, 4096, 400)]), [(0, 2)]);
    }

    #[test]
    fn it_takes_a_read_of_the_same_size_to_clear_it() {
        let slow = [(1, SHARD, 20), (0, SHARD, 1500), (0, 4096, 2)];
        assert_eq!(after(&slow), [(0, 1)]);
        assert_eq!(after(&[&slow[..], &[(0, SHARD, 20)]].concat()), []);
    }
}
