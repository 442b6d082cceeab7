//! Rebuilds the lacking files of one pack: for each segment it reads the helpers, runs the rounds,
//! and appends the new shards.
//!
//! A new shard is stored only if it has its recorded digest and, with the key, is authentic. Those tests
//! need no other shard. If one fails, some helper is wrong, and only then are all shards read and compared.

use std::collections::VecDeque;
use std::sync::Arc;

use super::replacements::{Fetched, Moved, Replacements};
use crate::code::{Fetch, NodeIndex, NodeSet, RepairPlan};
use crate::error::{Error, Result};
use crate::format::nodes::{NodeId, Nodes};
use crate::node::io::workers::{IoPriority, JobHandle};
use crate::node::shard::{ReadMeter, Shard};
use crate::pack::{Codeword, HelperData, RepairFetcher, ShardSource, StripeWriter};
use crate::pack::{Pack, ReadOptions, Segment};
use crate::runtime::FairMutex;
use crate::store::Store;

/// What the packs of one repair share.
pub(super) struct PackRebuilder<'a> {
    store: &'a Store,
    /// How many segments are being read at once.
    window: usize,
    /// Held until a pack's last reads have been started. So the next pack's follow at once, and each
    /// disk goes through one file at a time.
    reading: FairMutex<()>,
    /// The same for its writes.
    writing: FairMutex<()>,
    replacements: FairMutex<Replacements>,
}

/// The positions of a pack that can be rebuilt now, each with the node that is to get it. Those of
/// `unlisted` nodes may not be lacking at all.
pub(super) fn targets(store: &Store, pack: &Pack, unlisted: Nodes) -> Vec<(NodeIndex, NodeId)> {
    let (spread, helpers) = (pack.state(), store.segments().intact_positions(pack));
    if pack.is_retired() || helpers == pack.geometry().all() {
        return Vec::new();
    }
    // Metadata leaves a node by being written anew.
    let mut targets =
        store.drain_targets(pack).filter(|_| !pack.id().is_metadata()).unwrap_or_default();
    let (moving, online): (NodeSet, _) =
        (targets.iter().map(|it| it.0).collect(), store.members().online());
    targets.extend(
        spread.stripe.iter().filter(|(at, node)| !moving.contains(*at) && online.contains(*node)),
    );
    let passed_over = helpers | spread.stripe.on(unlisted) | pack.misrecorded_positions();
    targets.retain(|(at, _)| !passed_over.contains(*at));
    targets.retain(|(_, node)| store.segments().has_space_to_rebuild(*node, pack.file_bytes()));
    targets
}

/// What one segment's repair did.
pub(super) struct Step {
    pub segment: Segment,
    /// How many shards were decoded, and how many were sound in a damaged file.
    pub rebuilt: usize,
    pub copied: usize,
    /// How many nodes could have helped.
    pub survivors: usize,
    pub read: ReadMeter,
    pub moved: Moved,
    /// Whether the new shards have no tags, so that k whole helpers must be authenticated instead.
    is_untagged: bool,
}

impl Step {
    fn manner(&self) -> ReadOptions<'static> {
        ReadOptions {
            meter: self.read.clone(),
            priority: IoPriority::Immediate,
            ..ReadOptions::with_lease()
        }
    }
}

/// A plan's reads, under way.
struct Fetching {
    plan: Box<dyn RepairPlan>,
    reads: Vec<(ShardSource, JobHandle<HelperData>)>,
}

struct Begun {
    step: Step,
    lost: NodeSet,
    shards: Vec<Shard>,
    fetching: Option<Fetching>,
}

impl<'a> PackRebuilder<'a> {
    pub fn new(store: &'a Store, window: usize) -> Self {
        let ((reading, writing), replacements) =
            (Default::default(), FairMutex::new(Replacements::new()));
        Self { store, window, reading, writing, replacements }
    }

    /// Returns the nodes that now hold a verified file. `report` hears of each segment, and says
    /// whether to go on.
    pub fn rebuild(
        &self,
        pack: &Arc<Pack>,
        targets: &[(NodeIndex, NodeId)],
        mut report: impl FnMut(Step) -> bool,
    ) -> Result<Nodes> {
        let stored = self
            .store
            .rewrite_shards(pack, targets, |writer| self.fill(writer, pack, &mut report))?;
        Ok(pack.stripe().at(stored))
    }

    fn fill(
        &self,
        writer: &mut StripeWriter,
        pack: &Arc<Pack>,
        mut report: impl FnMut(Step) -> bool,
    ) -> Result<()> {
        // The first segment's count includes what it takes to find this out.
        let (mut read, mut untagged) = (ReadMeter::new(), NodeSet::EMPTY);
        if self.has_key() {
            untagged = self.store.segments().untagged_positions(pack, writer.positions(), &read);
        }
        let (mut turn, mut segments, mut window) =
            (Some(self.reading.lock()), pack.segments(), VecDeque::new());
        let (mut writing, fetcher) = (None, &mut RepairFetcher::from_store(self.store.segments()));
        let ahead = if writer.may_work_ahead() { self.window } else { 1 };
        while !writer.positions().is_empty() {
            for segment in segments.by_ref().take(ahead - window.len()) {
                let is_last = segment.info.is_last;
                let read = std::mem::replace(&mut read, ReadMeter::new());
                window.push_back(self.begin(
                    fetcher,
                    segment,
                    (writer.positions(), untagged),
                    read,
                ));
                turn.take_if(|_| is_last);
            }
            let Some(begun) = window.pop_front() else { break };
            let (shards, step) = self.finish(fetcher, begun);
            let go_on = report(step);
            writing.get_or_insert_with(|| self.writing.lock());
            writer.append(&shards)?;
            if !go_on {
                return Err(Error::Interrupted);
            }
        }
        Ok(())
    }

    fn has_key(&self) -> bool {
        self.store.members().encryption().key().is_some()
    }

    fn begin(
        &self,
        fetcher: &mut RepairFetcher,
        segment: Segment,
        (wanted, untagged): (NodeSet, NodeSet),
        read: ReadMeter,
    ) -> Begun {
        let segments = self.store.segments();
        // Most of a damaged file is sound, and has only to be copied.
        let may_copy = segment.pack.info().segments() > 1 && !segment.pack.has_silent_corruption();
        let own = if may_copy {
            wanted & segments.present_positions(&segment.pack)
        } else {
            NodeSet::EMPTY
        };
        let load = |at| {
            segments.load_shard_file(
                segments.shard_source(&segment, at).id,
                IoPriority::Background,
                &read,
            )
        };
        let loads: Vec<_> = own.iter().map(load).collect();
        let shards: Vec<_> = loads.into_iter().flat_map(JobHandle::wait).collect();
        let lost = wanted - shards.iter().map(|shard| shard.header.id.position).collect();
        let (rebuilt, survivors, moved) = Default::default();
        let (copied, is_untagged) = (shards.len(), !(lost & untagged).is_empty());
        let mut step = Step { segment, rebuilt, copied, survivors, read, moved, is_untagged };
        let fetching = self.start(fetcher, &mut step, lost, lost);
        Begun { step, lost, shards, fetching }
    }

    /// Starts reading what a plan asks of each helper, if there is a plan without `failed`.
    fn start(
        &self,
        fetcher: &mut RepairFetcher,
        step: &mut Step,
        lost: NodeSet,
        failed: NodeSet,
    ) -> Option<Fetching> {
        let (segments, Step { segment, read, .. }) = (self.store.segments(), &*step);
        if lost.is_empty() || segment.pack.is_retired() || segment.is_disputed() {
            return None;
        }
        let most = if step.is_untagged { segment.info.geometry.data() } else { usize::MAX };
        let plan_with = |helpers: NodeSet| {
            let chosen = (helpers - segment.wrong_positions()).iter().take(most).collect();
            Some((segment.code().plan_repair(lost, chosen).ok()?, helpers))
        };
        let (plan, helpers) = plan_with(segments.intact_positions(&segment.pack) - failed)
            .or_else(|| plan_with(segments.present_positions(&segment.pack) - failed))?;
        let start = |fetch: &Fetch| {
            let source = segments.shard_source(segment, fetch.node);
            (source, fetcher.fetch(source.id, fetch.runs.clone(), read))
        };
        let reads = plan.fetches().iter().map(start).collect();
        step.survivors = helpers.len();
        Some(Fetching { plan, reads })
    }

    /// Waits for the reads, or says which helpers failed.
    fn collect(&self, pack: &Pack, Fetching { plan, reads }: Fetching) -> Result<Fetched, NodeSet> {
        let (mut sub_chunks, mut last_header, mut failed) = (Vec::new(), None, NodeSet::EMPTY);
        for (source, task) in reads {
            match task.wait() {
                Ok((buffer, header)) => {
                    sub_chunks.push(buffer.into());
                    last_header = Some(header);
                }
                Err(error) => {
                    self.store.segments().note_read_failure(pack, &source, &error);
                    failed.insert(source.id.position);
                }
            }
        }
        let header = last_header.filter(|_| failed.is_empty()).ok_or(failed)?;
        Ok(Fetched { plan, sub_chunks, header })
    }

    fn finish(
        &self,
        fetcher: &mut RepairFetcher,
        Begun { mut step, lost, mut shards, mut fetching }: Begun,
    ) -> (Vec<Shard>, Step) {
        let mut failed = lost;
        let fetched = loop {
            match fetching.map(|it| self.collect(&step.segment.pack, it)).transpose() {
                Ok(fetched) => break fetched,
                Err(positions) => failed |= positions,
            }
            fetching = self.start(fetcher, &mut step, lost, failed);
        };
        let rebuilt = match fetched {
            Some(fetched) => self
                .compute(&mut step, lost, fetched)
                .unwrap_or_else(|| self.examine(&mut step, lost)),
            None if lost.is_empty() || step.segment.pack.is_retired() => Vec::new(),
            None if step.segment.is_disputed() => self.examine(&mut step, lost),
            None => self.salvage(&step, lost),
        };
        let positions: NodeSet = rebuilt.iter().map(|shard| shard.header.id.position).collect();
        assert!((positions - lost).is_empty() && positions.len() == rebuilt.len());
        step.rebuilt = rebuilt.len();
        shards.extend(rebuilt);
        (shards, step)
    }

    /// Runs the rounds. None if their result fails any test.
    fn compute(&self, step: &mut Step, lost: NodeSet, fetched: Fetched) -> Option<Vec<Shard>> {
        let (segments, manner) = (self.store.segments(), step.manner());
        let Step { segment, moved, is_untagged, .. } = step;
        if *is_untagged {
            let helpers = fetched.plan.fetches().iter().map(|fetch| fetch.node);
            let codeword = Codeword::new(segment, helpers.zip(fetched.sub_chunks.iter().cloned()));
            segments.is_authentic(segment, &codeword, &manner).ok()?.then_some(())?;
        }
        let shards = self.replacements.lock().rebuild(segments, segment, lost, fetched, moved)?;
        let is_proven = !self.has_key()
            || *is_untagged
            || segments.have_valid_tags(segment, &shards, &manner).ok()?;
        is_proven.then_some(shards)
    }

    /// Takes the lost shards from a comparison of all the others, which also finds the wrong ones.
    fn examine(&self, step: &mut Step, lost: NodeSet) -> Vec<Shard> {
        let read_bytes = |step: &Step| step.read.counts().map(|(_, bytes)| bytes).sum::<u64>();
        let (segments, before) = (self.store.segments(), read_bytes(step));
        let shards = segments.examine(&step.segment, lost, &step.manner()).unwrap_or_default();
        // All that was read has come to one place, which hands the other replacements their shards.
        step.moved.sent_bytes += read_bytes(step) - before;
        step.moved.exchanged_bytes +=
            shards.iter().skip(1).map(|it| it.bytes.len() as u64).sum::<u64>();
        step.survivors = (segments.present_positions(&step.segment.pack) - lost).len();
        shards
    }

    /// With too few sound shards for a plan, pieces each lost one together from the sub-chunks that
    /// are sound, wherever they are.
    fn salvage(&self, step: &Step, lost: NodeSet) -> Vec<Shard> {
        let (segments, segment, manner) = (self.store.segments(), &step.segment, step.manner());
        let sibling =
            segments.any_header(segment, segments.reachable_positions(&segment.pack), &step.read);
        let piece_together = |position| {
            let all = 0..segment.code().sub_chunks();
            let bytes = segments.read_run(segment, position, all, &manner).ok()?;
            let header = sibling
                .as_ref()?
                .for_sibling(segments.shard_source(segment, position).id, &bytes)?;
            Some(Shard { header, bytes })
        };
        let mut shards = Vec::from_iter(lost.iter().filter_map(piece_together));
        if self.has_key() && !shards.is_empty() {
            let data = NodeSet::first(segment.info.geometry.data());
            let others = Vec::from_iter((data - lost).iter().filter_map(piece_together));
            let all =
                shards.iter().chain(&others).map(|it| (it.header.id.position, it.bytes.clone()));
            let codeword = Codeword::new(segment, all);
            if !codeword.is_consistent()
                || !segments.is_authentic(segment, &codeword, &manner).unwrap_or(false)
            {
                shards.clear();
            }
        }
        shards
    }
}
