//! Rebuilds the lacking files of one pack: for each segment it reads the helpers, runs the rounds,
//! and appends the new shards.

use std::collections::VecDeque;
use std::sync::Arc;

use super::replacements::{Fetched, Moved, Replacements};
use crate::code::{Fetch, NodeIndex, NodeSet, RepairPlan};
use crate::error::{Error, Result};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::shard::Header;
use crate::node::disk::Pattern;
use crate::node::shard::{Meter, Shard, ShardFile};
use crate::node::vault::Vault;
use crate::node::workers::{Lane, Task};
use crate::runtime::FairMutex;
use crate::store::segments::{Fetcher, Help, Source, Writer};
use crate::store::{Manner, Pack, Segment, Store};

/// What the packs of one repair share.
pub(super) struct Rebuilder<'a> {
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
    let (spread, helpers) = (pack.spread(), store.segments().helpers(pack));
    if pack.is_retired() || helpers == pack.geometry().all() {
        return Vec::new();
    }
    // Metadata leaves a node by being written anew.
    let mut targets = store.refuges(pack).filter(|_| !pack.id().is_metadata()).unwrap_or_default();
    let (moving, online): (NodeSet, _) =
        (targets.iter().map(|it| it.0).collect(), store.members().online());
    targets.extend(
        spread.stripe.iter().filter(|(at, node)| !moving.contains(*at) && online.contains(*node)),
    );
    targets.retain(|(at, _)| !(helpers | spread.stripe.on(unlisted)).contains(*at));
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
    pub read: Meter,
    pub moved: Moved,
}

/// A plan's reads, under way.
struct Fetching {
    plan: Box<dyn RepairPlan>,
    reads: Vec<(Source, Task<Help>)>,
}

struct Begun {
    step: Step,
    lost: NodeSet,
    shards: Vec<Shard>,
    fetching: Option<Fetching>,
}

impl<'a> Rebuilder<'a> {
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
        report: impl FnMut(Step) -> bool,
    ) -> Result<Nodes> {
        let stored = self.store.refill(pack, targets, |writer| self.fill(writer, pack, report))?;
        Ok(pack.stripe().at(stored))
    }

    fn fill(
        &self,
        writer: &mut Writer,
        pack: &Arc<Pack>,
        mut report: impl FnMut(Step) -> bool,
    ) -> Result<()> {
        let (mut turn, mut segments, mut window) =
            (Some(self.reading.lock()), pack.segments(), VecDeque::new());
        let (mut writing, fetcher) = (None, &mut Fetcher::new(self.store.segments()));
        while !writer.positions().is_empty() {
            for segment in segments.by_ref().take(self.window - window.len()) {
                let is_last = segment.info.is_last;
                window.push_back(self.begin(fetcher, segment, writer.positions()));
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

    fn begin(&self, fetcher: &mut Fetcher, segment: Segment, wanted: NodeSet) -> Begun {
        let (segments, read) = (self.store.segments(), Meter::new());
        // Most of a damaged file is sound, and has only to be copied.
        let may_copy = segment.pack.info().segments() > 1 && !segment.pack.is_altered();
        let own = if may_copy { wanted & segments.holders(&segment.pack) } else { NodeSet::EMPTY };
        let load = |at| segments.load(segments.source(&segment, at).id, Lane::Background, &read);
        let loads: Vec<_> = own.iter().map(load).collect();
        let shards: Vec<_> = loads.into_iter().flat_map(Task::wait).collect();
        let lost = wanted - shards.iter().map(|shard| shard.header.id.position).collect();
        let (rebuilt, survivors, moved) = Default::default();
        let mut step = Step { segment, rebuilt, copied: shards.len(), survivors, read, moved };
        let fetching = self.start(fetcher, &mut step, lost, lost);
        Begun { step, lost, shards, fetching }
    }

    /// Starts reading what a plan asks of each helper, if there is a plan without `failed`.
    fn start(
        &self,
        fetcher: &mut Fetcher,
        step: &mut Step,
        lost: NodeSet,
        failed: NodeSet,
    ) -> Option<Fetching> {
        let (segments, Step { segment, read, .. }) = (self.store.segments(), &*step);
        if lost.is_empty() || segment.pack.is_retired() {
            return None;
        }
        let plan_with =
            |helpers: NodeSet| Some((segment.code().plan_repair(lost, helpers).ok()?, helpers));
        let (plan, helpers) = plan_with(segments.helpers(&segment.pack) - failed)
            .or_else(|| plan_with(segments.holders(&segment.pack) - failed))?;
        let start = |fetch: &Fetch| {
            let source = segments.source(segment, fetch.node);
            (source, fetcher.fetch(source.id, fetch.runs.clone(), read))
        };
        let reads = plan.fetches().iter().map(start).collect();
        step.survivors = helpers.len();
        Some(Fetching { plan, reads })
    }

    /// Waits for the reads, or says which helpers failed.
    fn collect(&self, pack: &Pack, Fetching { plan, reads }: Fetching) -> Result<Fetched, NodeSet> {
        let mut fetched = Fetched { plan, sub_chunks: Vec::new(), siblings: Vec::new() };
        let mut failed = NodeSet::EMPTY;
        for (source, task) in reads {
            match task.wait() {
                Ok((buffer, siblings)) => {
                    fetched.sub_chunks.push(buffer);
                    fetched.siblings = siblings;
                }
                Err(error) => {
                    self.store.segments().shard_failed(pack, &source, &error);
                    failed.insert(source.id.position);
                }
            }
        }
        if failed.is_empty() { Ok(fetched) } else { Err(failed) }
    }

    fn finish(
        &self,
        fetcher: &mut Fetcher,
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
        let Step { segment, moved, read, .. } = &mut step;
        let compute = |fetched| {
            self.replacements.lock().rebuild(self.store.segments(), segment, lost, fetched, moved)
        };
        let rebuilt =
            fetched.and_then(compute).unwrap_or_else(|| salvage(self.store, segment, lost, read));
        step.rebuilt = rebuilt.len();
        shards.extend(rebuilt);
        (shards, step)
    }
}

/// With too few sound shards for a plan, pieces each lost one together from the sub-chunks that
/// are sound, wherever they are.
fn salvage(store: &Store, segment: &Segment, lost: NodeSet, meter: &Meter) -> Vec<Shard> {
    let segments = store.segments();
    let read_siblings = |position| {
        let (id, meter) = (segments.source(segment, position).id, meter.clone());
        let open = move |vault: &dyn Vault| {
            Ok(ShardFile::open(vault, id, Pattern::Scattered, &meter)?.header.siblings)
        };
        store.members().node(id.node).run(open).wait().ok()
    };
    let sources = if lost.is_empty() { lost } else { segments.reachable(&segment.pack) };
    let Some(siblings) = sources.iter().find_map(read_siblings) else { return Vec::new() };
    let manner = Manner { meter: meter.clone(), lane: Lane::Free, ..Manner::default() };
    let piece_together = |position| {
        let bytes =
            segments.read_run(segment, position, 0..segment.code().sub_chunks(), &manner).ok()?;
        let header = Header::for_rebuilt(segments.source(segment, position).id, &siblings, &bytes)?;
        Some(Shard { header, bytes })
    };
    lost.iter().filter_map(piece_together).collect()
}
