//! Rebuilds the missing shards of one segment, in two rounds, counting bytes where they move.

use std::borrow::Cow;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;

use crate::code::{Fetch, Message, NodeIndex, NodeSet, RepairPlan};
use crate::node::buffer::{Buffer, Bytes};
use crate::node::codec::Digest;
use crate::node::disk::{Dir, Pattern};
use crate::node::shard::{Header, Meter, ShardFile};
use crate::store::{Segment, Store};

/// The bytes that a repair has moved so far.
pub(super) struct Traffic {
    pub read: Meter,
    pub sent: AtomicU64,
    pub exchanged: AtomicU64,
}

impl Traffic {
    pub fn new() -> Self {
        Self { read: Meter::new(), sent: AtomicU64::new(0), exchanged: AtomicU64::new(0) }
    }
}

/// Rebuilds `lost`. Returns the nodes that now hold a verified shard, and how many could help.
pub(super) fn rebuild(
    store: &Store,
    segment: &Segment,
    lost: NodeSet,
    traffic: &Traffic,
) -> (NodeSet, usize) {
    let mut failed = lost;
    let (shards, helpers) = loop {
        let helpers = store.helpers(segment) - failed;
        let plan = segment.code.plan_repair(lost, helpers).ok().filter(|_| !segment.is_retired());
        let Some(plan) = plan else { break (None, helpers) };
        match fetch(store, segment, plan.fetches(), &traffic.read) {
            Ok((fetched, siblings)) => {
                let job = Job { store, segment, plan: &*plan, siblings: &siblings, traffic };
                break (job.run(lost, &fetched), helpers);
            }
            Err(nodes) => failed |= nodes,
        }
    };
    let shards = shards.unwrap_or_else(|| salvage(store, segment, lost, &traffic.read));
    let stored = if segment.is_retired() { NodeSet::EMPTY } else { store.publish_shards(shards) };
    store.note_rebuilt(segment, stored);
    (stored, helpers.len())
}

/// Reads what the plan asks of each helper, all at once, or says which helpers failed.
fn fetch(
    store: &Store,
    segment: &Segment,
    fetches: &[Fetch],
    meter: &Meter,
) -> Result<(Vec<Buffer>, Vec<Digest>), NodeSet> {
    let start = |fetch: &Fetch| {
        let (id, runs, meter) =
            (store.shard_id(segment, fetch.node), fetch.runs.clone(), meter.clone());
        let pattern = id.pattern(runs.iter().map(|run| run.len()).min().unwrap_or(0));
        store.node(fetch.node).run(move |dir| {
            let file = ShardFile::open(dir, id, pattern, &meter)?;
            Ok((file.read(&runs, &meter)?, file.header.siblings))
        })
    };
    let tasks: Vec<_> = fetches.iter().map(start).collect();
    let (mut fetched, mut siblings, mut failed) = (Vec::new(), Vec::new(), NodeSet::EMPTY);
    for (fetch, task) in fetches.iter().zip(tasks) {
        match task.wait() {
            Ok((buffer, digests)) => {
                fetched.push(buffer);
                siblings = digests;
            }
            Err(error) => {
                store.shard_failed(segment, fetch.node, &error);
                failed.insert(fetch.node);
            }
        }
    }
    if failed.is_empty() { Ok((fetched, siblings)) } else { Err(failed) }
}

struct Job<'a> {
    store: &'a Store,
    segment: &'a Segment,
    plan: &'a dyn RepairPlan,
    siblings: &'a [Digest],
    traffic: &'a Traffic,
}

type Letter = (NodeIndex, Vec<u8>);

impl Job<'_> {
    /// Runs one worker for each replacement. None unless every shard matches its digest.
    fn run(&self, lost: NodeSet, fetched: &[Buffer]) -> Option<Vec<(Header, Bytes)>> {
        let (outboxes, inboxes): (Vec<_>, Vec<_>) = lost.iter().map(|_| mpsc::channel()).unzip();
        let outboxes: Vec<_> = lost.iter().zip(outboxes).collect();
        std::thread::scope(move |scope| {
            let spawn = |(node, inbox)| {
                let outboxes = outboxes.clone();
                scope.spawn(move || {
                    self.replace(node, self.download(node, fetched), outboxes, inbox)
                })
            };
            let workers: Vec<_> = lost.iter().zip(inboxes).map(spawn).collect();
            drop(outboxes);
            workers.into_iter().map(|worker| worker.join().expect("a worker panicked")).collect()
        })
    }

    /// What the helpers send to one replacement.
    fn download<'a>(&self, node: NodeIndex, fetched: &'a [Buffer]) -> Vec<Cow<'a, [u8]>> {
        let send = |(helper, bytes): (usize, &'a Buffer)| {
            let sent = self.plan.send(self.segment.width(), helper, bytes, node);
            self.traffic.sent.fetch_add(sent.len() as u64, Relaxed);
            sent
        };
        fetched.iter().enumerate().map(send).collect()
    }

    /// One replacement's work. It sees its own downloads and the others' messages, and no more.
    fn replace(
        &self,
        node: NodeIndex,
        downloads: Vec<Cow<[u8]>>,
        outboxes: Vec<(NodeIndex, mpsc::Sender<Letter>)>,
        inbox: mpsc::Receiver<Letter>,
    ) -> Option<(Header, Bytes)> {
        let (width, mut shard) = (self.segment.width(), Buffer::new(self.segment.shard_bytes()));
        let received: Vec<&[u8]> = downloads.iter().map(|bytes| &bytes[..]).collect();
        for Message { to, bytes } in self.plan.round_one(width, node, &received, &mut shard) {
            self.traffic.exchanged.fetch_add(bytes.len() as u64, Relaxed);
            let (_, outbox) = outboxes.iter().find(|(other, _)| *other == to)?;
            outbox.send((node, bytes)).ok()?;
        }
        // The inbox ends when every worker has come this far.
        drop((outboxes, downloads));
        let letters: Vec<Letter> = inbox.iter().collect();
        let letters: Vec<_> = letters.iter().map(|(from, bytes)| (*from, &bytes[..])).collect();
        self.plan.round_two(width, node, &letters, &mut shard);
        let id = self.store.shard_id(self.segment, node);
        Some((Header::for_rebuilt(id, self.siblings, &shard)?, shard.into()))
    }
}

/// With too few sound shards for a plan, pieces each lost one together from the sub-chunks that
/// are sound, wherever they are.
fn salvage(store: &Store, segment: &Segment, lost: NodeSet, meter: &Meter) -> Vec<(Header, Bytes)> {
    let read_siblings = |node| {
        let (id, meter) = (store.shard_id(segment, node), meter.clone());
        let open = move |dir: &dyn Dir| {
            Ok(ShardFile::open(dir, id, Pattern::Scattered, &meter)?.header.siblings)
        };
        store.node(node).run(open).wait().ok()
    };
    let Some(siblings) = store.readable().iter().find_map(read_siblings) else { return Vec::new() };
    let piece_together = |node| {
        let shard = store.read_run(segment, node, 0..segment.code.sub_chunks(), meter).ok()?;
        Some((Header::for_rebuilt(store.shard_id(segment, node), &siblings, &shard)?, shard))
    };
    lost.iter().filter_map(piece_together).collect()
}
