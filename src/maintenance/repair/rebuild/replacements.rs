//! The two rounds of a cooperative repair.
//!
//! Each lost shard has a *replacement*, which stands for the new node that is to hold it.
//!
//! - In **round one**, each helper sends each replacement some of its sub-chunks. From those, a
//!   replacement computes a part of its own shard, and a message for each other replacement.
//! - In **round two**, the replacements exchange these messages, and each completes its shard.
//!
//! With one lost shard, or a code that does not cooperate, there may be no messages.
//!
//! Invariant: each replacement is a worker of its own, which computes only from its downloads and
//! the messages addressed to it. The bytes that are counted here are therefore those that separate
//! machines would have sent.

use std::sync::Arc;
use std::time::Duration;

use crate::code::{MAX_NODES, Message, NodeIndex, NodeSet, RepairPlan};
use crate::node::io::buffer::{Buffer, Bytes};
use crate::node::io::workers::{HangDetector, WorkerPool};

/// A plan, with all that has been read from the helpers for one codeword.
pub(super) struct HelperInput {
    pub plan: Arc<dyn RepairPlan>,
    /// The bytes of each of the plan's fetches.
    pub sub_chunks: Vec<Bytes>,
    pub sub_chunk_bytes: usize,
    pub shard_bytes: usize,
}

/// The bytes that the two rounds have moved.
#[derive(Clone, Copy, Default)]
pub(super) struct RoundTraffic {
    /// The bytes of round one, from helpers to replacements.
    pub sent_bytes: u64,
    /// The bytes of round two, between replacements.
    pub exchanged_bytes: u64,
}

/// A message of round two, and the replacement that has sent it.
type SentMessage = (NodeIndex, Message);

/// The workers that act as replacements. They last for a whole pass, and so does their scratch
/// memory.
pub(super) struct Replacements {
    workers: Vec<Arc<WorkerPool>>,
}

impl Replacements {
    pub fn new() -> Self {
        // Computing cannot hang, so the workers get no timeout.
        let never_hung = HangDetector::new(Duration::MAX, 0);
        Self { workers: (0..MAX_NODES).map(|_| WorkerPool::new(never_hung.clone())).collect() }
    }

    /// Computes the `lost` shards of one codeword. Each replacement passes its shard through
    /// `verify`, and the result is `None` if any is refused.
    pub fn rebuild<T: Send + 'static>(
        &self,
        (lost, input): (NodeSet, HelperInput),
        verify: impl Fn(NodeIndex, Buffer) -> Option<T> + Clone + Send + 'static,
        traffic: &mut RoundTraffic,
    ) -> Option<Vec<T>> {
        let input = Arc::new(input);
        let (partial_shards, messages) = self.round_one(lost, &input, traffic)?;
        let replacements = (lost.iter().zip(partial_shards), verify);
        self.round_two(replacements, messages, &input, traffic)
    }

    /// Returns each replacement's partly computed shard, and all their messages.
    fn round_one(
        &self,
        lost: NodeSet,
        input: &Arc<HelperInput>,
        traffic: &mut RoundTraffic,
    ) -> Option<(Vec<Buffer>, Vec<SentMessage>)> {
        let (sub_chunk_bytes, shard_bytes) = (input.sub_chunk_bytes, input.shard_bytes);
        let start = |(position, worker): (NodeIndex, &Arc<WorkerPool>)| {
            let input = input.clone();
            worker.run(move || {
                let helpers = input.sub_chunks.iter().map(|bytes| &bytes[..]).enumerate();
                let download =
                    |(i, bytes): (_, _)| input.plan.send_parts(sub_chunk_bytes, i, bytes, position);
                let received = Vec::from_iter(helpers.map(download));
                let mut shard = Buffer::new(shard_bytes);
                let messages = input.plan.round_one_from_parts(
                    sub_chunk_bytes,
                    position,
                    &received,
                    &mut shard,
                );
                let sent_bytes: u64 = received.iter().flatten().map(|it| it.len() as u64).sum();
                Ok((shard, messages, sent_bytes))
            })
        };
        let jobs = Vec::from_iter(lost.iter().zip(&self.workers).map(start));

        let (mut partial_shards, mut all_messages) = (Vec::new(), Vec::new());
        for (sender, job) in lost.iter().zip(jobs) {
            let (shard, messages, sent_bytes) = job.wait().ok()?;
            traffic.sent_bytes += sent_bytes;
            all_messages.extend(messages.into_iter().map(|message| (sender, message)));
            partial_shards.push(shard);
        }
        Some((partial_shards, all_messages))
    }

    /// Delivers the messages, and has each replacement complete its shard and verify it.
    fn round_two<T: Send + 'static>(
        &self,
        (partial_shards, verify): (
            impl Iterator<Item = (NodeIndex, Buffer)>,
            impl Fn(NodeIndex, Buffer) -> Option<T> + Clone + Send + 'static,
        ),
        mut messages: Vec<SentMessage>,
        input: &Arc<HelperInput>,
        traffic: &mut RoundTraffic,
    ) -> Option<Vec<T>> {
        let sub_chunk_bytes = input.sub_chunk_bytes;
        let start = |((position, mut shard), worker): ((NodeIndex, Buffer), &Arc<WorkerPool>)| {
            let inbox =
                Vec::from_iter(messages.extract_if(.., |(_, message)| message.to == position));
            traffic.exchanged_bytes +=
                inbox.iter().map(|(_, message)| message.bytes.len() as u64).sum::<u64>();
            let (input, verify) = (input.clone(), verify.clone());
            worker.run(move || {
                let received = inbox.iter().map(|(sender, message)| (*sender, &message.bytes[..]));
                input.plan.round_two(
                    sub_chunk_bytes,
                    position,
                    &Vec::from_iter(received),
                    &mut shard,
                );
                Ok(verify(position, shard))
            })
        };
        let jobs = Vec::from_iter(partial_shards.zip(&self.workers).map(start));
        jobs.into_iter().map(|job| job.wait().ok()?).collect()
    }
}
