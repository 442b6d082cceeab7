//! The two rounds. Each replacement is a worker of its own, which sees its downloads and the
//! messages addressed to it, and nothing else.

use std::sync::Arc;
use std::time::Duration;

use crate::code::{MAX_NODES, Message, NodeIndex, NodeSet, RepairPlan};
use crate::format::shard::ShardHeader;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::node::io::workers::{HangDetector, WorkerPool};
use crate::node::shard::Shard;
use crate::pack::{PackStore, Segment};

/// All that has been read for one segment.
pub(super) struct Fetched {
    pub plan: Box<dyn RepairPlan>,
    /// For each of the plan's fetches.
    pub sub_chunks: Vec<Bytes>,
    /// One helper's. It vouches for all shards.
    pub header: ShardHeader,
}

/// The workers last through a repair, and so does their scratch memory.
pub(super) struct Replacements {
    workers: Vec<Arc<WorkerPool>>,
}

/// The bytes that the rounds have moved.
#[derive(Clone, Copy, Default)]
pub(super) struct Moved {
    pub sent_bytes: u64,
    pub exchanged_bytes: u64,
}

impl Replacements {
    pub fn new() -> Self {
        // Computing cannot hang, so it gets no real deadline.
        let deadline = HangDetector::new(Duration::MAX, 0);
        Self { workers: (0..MAX_NODES).map(|_| WorkerPool::new(deadline.clone())).collect() }
    }

    /// The shards of `lost`, if every one of them matches its digest.
    pub fn rebuild(
        &self,
        segments: &PackStore,
        segment: &Segment,
        lost: NodeSet,
        fetched: Fetched,
        moved: &mut Moved,
    ) -> Option<Vec<Shard>> {
        let (fetched, width, shard_bytes) =
            (Arc::new(fetched), segment.width(), segment.shard_bytes());
        let round_one = |(node, worker): (NodeIndex, &Arc<WorkerPool>)| {
            let fetched = fetched.clone();
            worker.run(move || {
                let helpers = fetched.sub_chunks.iter().map(|bytes| &bytes[..]).enumerate();
                let download = |(i, bytes): (_, _)| fetched.plan.send_parts(width, i, bytes, node);
                let received = Vec::from_iter(helpers.map(download));
                let mut shard = Buffer::new(shard_bytes);
                let messages =
                    fetched.plan.round_one_from_parts(width, node, &received, &mut shard);
                let sent_bytes: u64 = received.iter().flatten().map(|it| it.len() as u64).sum();
                Ok((shard, messages, sent_bytes))
            })
        };
        let tasks: Vec<_> = lost.iter().zip(&self.workers).map(round_one).collect();

        let (mut shards, mut in_transit) = (Vec::new(), Vec::new());
        for (from, task) in lost.iter().zip(tasks) {
            let (shard, messages, sent_bytes) = task.wait().ok()?;
            moved.sent_bytes += sent_bytes;
            in_transit.extend(messages.into_iter().map(|message| (from, message)));
            shards.push(shard);
        }

        let round_two = |((node, worker), mut shard): ((NodeIndex, &Arc<WorkerPool>), Buffer)| {
            let inbox: Vec<(_, Message)> =
                in_transit.extract_if(.., |(_, message)| message.to == node).collect();
            moved.exchanged_bytes +=
                inbox.iter().map(|(_, message)| message.bytes.len() as u64).sum::<u64>();
            let (fetched, id) = (fetched.clone(), segments.shard_source(segment, node).id);
            worker.run(move || {
                let letters: Vec<_> =
                    inbox.iter().map(|(from, message)| (*from, &message.bytes[..])).collect();
                fetched.plan.round_two(width, node, &letters, &mut shard);
                Ok(fetched
                    .header
                    .for_sibling(id, &shard)
                    .map(|header| Shard { header, bytes: shard.into() }))
            })
        };
        let tasks: Vec<_> = lost.iter().zip(&self.workers).zip(shards).map(round_two).collect();
        tasks.into_iter().map(|task| task.wait().ok()?).collect()
    }
}
