//! Fills the shard cache: it reads whole shards from their nodes, and decodes those that are
//! missing or on slow nodes.
//!
//! Every method returns `None` rather than an error, and the reader then reads its own sub-chunks.
//! The decode lock comes before the cache's locks.

use std::iter::successors;
use std::sync::Arc;
use std::time::Duration;

use super::cache::{CachedShard, ShardCache, ShardCell};
use super::streams::shard_key;
use crate::code::{DecodePlan, Fetch, HeldSubChunks, NodeIndex, NodeSet, SpanDecode, SubChunkSums};
use crate::memory::MemoryBudget;
use crate::node::backend::NodeBackend;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::node::io::workers::IoPriority;
use crate::node::shard::{ReadMeter, Shard};
use crate::pack::codeword::run_decode_plan;
use crate::pack::options::ReadOptions;
use crate::pack::shard::{OnSlowNode, RunReader, RunsOutcome, ShardIo};
use crate::pack::table::{PackHealth, Segment};
use crate::runtime::Mutex;

/// Reads and decodes whole shards into the [`ShardCache`].
pub(in crate::pack) struct ShardLoader {
    memory: Arc<MemoryBudget>,
    health: Arc<PackHealth>,
    shard_io: Arc<ShardIo>,
    runs: Arc<RunReader>,
    cache: Arc<ShardCache>,
    /// This lock is held while whole shards are decoded, so that the readers of a segment decode it
    /// once.
    decode_lock: Mutex<()>,
}

impl ShardLoader {
    pub fn new(
        memory: &Arc<MemoryBudget>,
        health: &Arc<PackHealth>,
        shard_io: &Arc<ShardIo>,
        runs: &Arc<RunReader>,
        cache: &Arc<ShardCache>,
    ) -> Arc<Self> {
        Arc::new(Self {
            memory: memory.clone(),
            health: health.clone(),
            shard_io: shard_io.clone(),
            runs: runs.clone(),
            cache: cache.clone(),
            decode_lock: Mutex::default(),
        })
    }

    /// Returns a shard's cache entry, and starts reading the shard if it has none. Returns `None`
    /// if the readers' share of memory is used up.
    pub(super) fn start_loading(
        &self,
        segment: &Segment,
        position: NodeIndex,
        priority: IoPriority,
    ) -> Option<ShardCell> {
        self.cache.get_or_start(shard_key(segment, position), || {
            let (source, bytes) =
                (self.health.shard_source(segment, position), segment.info.file_bytes());
            // The charge goes with the bytes, which a disk or a reader may hold longer than the
            // cache does.
            let charge = parking_lot::Mutex::new(Some(
                self.memory.working().charge_reading(bytes as usize)?,
            ));
            let read = move |backend: &dyn NodeBackend| {
                let Shard { header, bytes } =
                    Shard::read(backend, source.id, &ReadMeter::default())?;
                Ok(Shard {
                    header,
                    bytes: charge.lock().take().into_iter().fold(bytes, Bytes::charged),
                })
            };
            let job = self.shard_io.run_timed(source.id.node, priority, bytes, read);
            Some(CachedShard::Loading(source, job))
        })
    }

    /// Returns a shard if it is in the cache, and waits for it if it is being read.
    pub(super) fn cached(&self, segment: &Segment, position: NodeIndex) -> Option<Bytes> {
        let cell = self.cache.get(shard_key(segment, position))?;
        self.wait_for(segment, position, &cell)
    }

    /// Waits for an entry's read. If the node cannot give the shard, or is so slow that decoding is
    /// better, this evicts the entry and returns `None`.
    fn wait_for(&self, segment: &Segment, position: NodeIndex, cell: &ShardCell) -> Option<Bytes> {
        let mut entry = cell.lock();
        let shard = match std::mem::replace(&mut *entry, CachedShard::Failed) {
            CachedShard::Loading(source, job) => {
                job.promote();
                let keep_waiting = || self.shard_io.is_worth_waiting(&segment.pack, source.id.node);
                let read = job
                    .poll(Duration::ZERO)
                    .or_else(|| keep_waiting().then(|| job.wait_while(keep_waiting))?);
                let report = |error| self.health.note_read_failure(&segment.pack, &source, &error);
                let shard = read.and_then(|read| read.map_err(report).ok());
                // If the header proves a wrong shard, the reader's own read has the segment
                // examined.
                shard.filter(|it| !it.header.proves_wrong_shard()).map(|shard| shard.bytes)
            }
            CachedShard::Ready(shard) => Some(shard),
            CachedShard::Failed => None,
        };
        match &shard {
            Some(shard) => *entry = CachedShard::Ready(shard.clone()),
            None => self.cache.remove(shard_key(segment, position)),
        }
        shard
    }

    /// Decodes all unavailable data shards of a segment into the cache, and returns the one at
    /// `position`. The k source shards go through the cache too, since the stream will want most of
    /// them.
    pub(super) fn decode_segment(&self, segment: &Segment, position: NodeIndex) -> Option<Bytes> {
        if !segment.info.span.is_alone() {
            return self.decode_span(segment, position, 0);
        }
        let (wanted, available) = self.wanted_and_available(segment, position);
        let (code, sources) = (segment.code(), available.iter().take(segment.info.geometry.data()));
        let all = code.sub_chunks();
        let plan = code.plan_decode(wanted, 0..all, sources.collect()).ok()?;
        // With k sources, a whole shard depends on all of each. If a plan needed less, runs would
        // serve better.
        if plan.fetches().iter().any(|fetch| fetch.sub_chunks() != all) {
            return None;
        }
        let start = |fetch: &Fetch| {
            Some((fetch.node, self.start_loading(segment, fetch.node, IoPriority::ReadAhead)?))
        };
        let cells = plan.fetches().iter().map(start).collect::<Option<Vec<_>>>()?;
        let fetched = cells.iter().map(|(source, cell)| self.wait_for(segment, *source, cell));
        let fetched = fetched.collect::<Option<Vec<_>>>()?;

        let _decoding = self.decode_lock.lock();
        if let Some(shard) = self.cached(segment, position) {
            return Some(shard);
        }
        let charges =
            wanted.iter().map(|_| self.memory.working().charge_reading(segment.shard_bytes()));
        let charges = charges.collect::<Option<Vec<_>>>()?;
        let decoded =
            run_decode_plan(&*plan, segment.sub_chunk_bytes(), &fetched, wanted.len(), all);
        let charged = decoded.into_iter().zip(charges).map(|(shard, charge)| shard.charged(charge));
        let shards = Vec::from_iter(wanted.iter().zip(charged));
        self.cache.insert_decoded(
            shards.iter().map(|(at, shard)| (shard_key(segment, *at), shard.clone())),
        );
        shards.into_iter().find(|(at, _)| *at == position).map(|(_, shard)| shard)
    }

    /// Starts loading all that it takes to decode `position` in the whole of `segment`'s span.
    pub(super) fn start_loading_span(
        &self,
        segment: &Segment,
        position: NodeIndex,
        priority: IoPriority,
    ) {
        let (_, available) = self.wanted_and_available(segment, position);
        for part in segment.span() {
            for source in available.iter().take(segment.info.geometry.data()) {
                self.start_loading(&part, source, priority);
            }
        }
    }

    /// Decodes unavailable data shards of a span into the cache, and returns `segment`'s at
    /// `position`. If the cache has the sources of the whole span, it decodes all of that. Otherwise
    /// it decodes up to `most_shards`, from `segment` on, and reads their sources itself.
    pub(super) fn decode_span(
        &self,
        segment: &Segment,
        position: NodeIndex,
        most_shards: usize,
    ) -> Option<Bytes> {
        let (mut wanted, available) = self.wanted_and_available(segment, position);
        let sources = Vec::from_iter(available.iter().take(segment.info.geometry.data()));
        let shards = || itertools::iproduct!(Vec::from_iter(segment.span()), &sources);
        let is_loaded = shards().all(|(it, at)| self.cache.get(shard_key(&it, *at)).is_some())
            && shards().all(|(it, at)| self.cached(&it, *at).is_some());
        (is_loaded || most_shards > 0).then_some(())?;

        let _decoding = self.decode_lock.lock();
        if let Some(shard) = self.cached(segment, position) {
            return Some(shard);
        }
        let (mut parts, shard_bytes) = (Vec::from_iter(segment.span()), segment.shard_bytes());
        if !is_loaded {
            if most_shards < wanted.len() {
                wanted = NodeSet::single(position);
            }
            parts.retain(|it| it.index >= segment.index);
            parts.truncate(most_shards / wanted.len());
        }
        let charge = |_| self.memory.working().charge_reading(shard_bytes);
        let charges = Vec::from_iter((0..parts.len() * wanted.len()).map_while(charge));
        parts.truncate(charges.len() / wanted.len());
        parts.last().filter(|last| last.index >= segment.index)?;

        let first = parts[0].run_in_span(&(0..segment.code().sub_chunks()));
        let range = first.start..first.start + parts.len() * first.len();
        let plan = segment.span_code().plan_decode_in_portions(wanted, range, available).ok()?;
        let buffers = |_| Vec::from_iter(parts.iter().map(|_| Buffer::new(shard_bytes)));
        let mut decoded = Vec::from_iter(wanted.iter().map(buffers));
        let len = segment.sub_chunk_bytes();
        let sums = decoded.iter_mut().map(|shards| SubChunkSums::new(len, first.start, shards));
        self.run_in_portions(segment, &plan, &mut Vec::from_iter(sums))?;

        let keys = wanted.iter().flat_map(|at| parts.iter().map(move |it| shard_key(it, at)));
        let shards = decoded.into_iter().flatten().zip(charges);
        let shards =
            Vec::from_iter(keys.zip(shards.map(|(it, charge)| Bytes::from(it).charged(charge))));
        self.cache.insert_decoded(shards.iter().cloned());
        shards.into_iter().find(|(key, _)| *key == shard_key(segment, position)).map(|it| it.1)
    }

    /// Runs a plan for `segment`'s span. The sources that the cache lacks are read in portions, which
    /// borrow as much maintenance memory as is idle.
    fn run_in_portions(
        &self,
        segment: &Segment,
        plan: &SpanDecode,
        sums: &mut [SubChunkSums],
    ) -> Option<()> {
        let (pack, len, all) =
            (&segment.pack, segment.sub_chunk_bytes(), 0..segment.code().sub_chunks());
        let (mut portion, mut unread) = (Vec::new(), Vec::new());
        for (part, fetch) in plan.fetches().iter().flat_map(|it| segment.split_by_shard(it)) {
            match self.cached(&part, fetch.node) {
                Some(shard) => {
                    portion.push((part, Fetch { runs: vec![all.clone()], ..fetch }, shard));
                }
                None => unread.push((part, fetch)),
            }
        }
        // Each portion then reads from all nodes at once.
        unread.sort_by_key(|(part, _)| part.index);
        let halve = |it: &usize| Some(it.div_ceil(2)).filter(|_| *it > pack.min_portion_shards());
        let needed = unread.iter().map(|(_, it)| it.sub_chunks()).sum::<usize>().div_ceil(all.end);
        let (shards, _lease) = successors(Some(needed), halve).find_map(|shards| {
            let bytes = (shards + pack.span_scratch_shards(sums.len())) * pack.shard_file_bytes();
            let lease = self.memory.working().lease_if_idle(bytes);
            (shards == 0 || lease.is_some()).then_some((shards, lease))
        })?;

        let options = ReadOptions { priority: IoPriority::ReadAhead, ..ReadOptions::with_lease() };
        loop {
            let sums_so_far = unread.iter().scan(0, |sum, (_, fetch)| {
                *sum += fetch.sub_chunks();
                Some(*sum)
            });
            let count = sums_so_far.take_while(|sum| *sum <= shards * all.end).count();
            let reads = unread.drain(..count);
            let start = |(part, fetch)| (self.runs.start(&part, &fetch, &options), part, fetch);
            for (pending, part, fetch) in Vec::from_iter(reads.map(start)) {
                match self.runs.wait(&part, pending, OnSlowNode::GiveUp).ok()? {
                    RunsOutcome::Bytes(bytes) => portion.push((part, fetch, bytes)),
                    RunsOutcome::Unavailable | RunsOutcome::NeedsExamination => return None,
                }
            }
            portion.sort_by_key(|(part, ..)| part.index);
            let held = Vec::from_iter(plan.fetches().iter().map(|source| {
                let mut held = HeldSubChunks::new(len);
                for (part, fetch, bytes) in portion.iter().filter(|it| it.1.node == source.node) {
                    held.add(fetch.runs.iter().map(|run| part.run_in_span(run)), bytes);
                }
                held
            }));
            plan.add_portion(len, &held, sums);
            if unread.is_empty() {
                return Some(());
            }
            portion.clear();
        }
    }

    /// Returns `position` with every other data position that is missing or slow, and the positions
    /// to decode them from.
    fn wanted_and_available(&self, segment: &Segment, position: NodeIndex) -> (NodeSet, NodeSet) {
        let preferred = self.shard_io.preferred_positions(&segment.pack);
        self.shard_io.retry_slow_nodes(segment, preferred);
        let available = preferred - NodeSet::single(position);
        (NodeSet::first(segment.info.geometry.data()) - available, available)
    }

    /// Decodes only the shard at `position` into the cache, for a stream whose share cannot hold a
    /// whole segment. The sources borrow maintenance memory, if that is idle. Decoding the shard
    /// run by run would take hundreds of requests to each node. In a cgroup of 256 MiB, a read with
    /// two nodes gone gains a fifth.
    pub(super) fn decode_one_shard(&self, segment: &Segment, position: NodeIndex) -> Option<Bytes> {
        let _decoding = self.decode_lock.lock();
        if let Some(shard) = self.cached(segment, position) {
            return Some(shard);
        }
        let (data, code) = (segment.info.geometry.data(), segment.code());
        let charge = self.memory.working().charge_reading(segment.shard_bytes())?;
        let _lease =
            self.memory.working().lease_if_idle((data + 2) * segment.info.file_bytes() as usize)?;
        let (wanted, all) = (NodeSet::single(position), code.sub_chunks());
        let sources =
            (self.shard_io.preferred_positions(&segment.pack) - wanted).iter().take(data).collect();
        let plan = code.plan_decode(wanted, 0..all, sources).ok()?;
        let options = ReadOptions { priority: IoPriority::ReadAhead, ..ReadOptions::with_lease() };
        let shards =
            self.shard_io.load_shards(segment, sources, &options, OnSlowNode::GiveUp).ok()?;
        let whole_shard = |fetch: &Fetch| {
            let shard = shards.iter().find(|it| it.header.id.position == fetch.node)?;
            (fetch.sub_chunks() == all && !shard.header.proves_wrong_shard())
                .then(|| shard.bytes.clone())
        };
        let fetched = plan.fetches().iter().map(whole_shard).collect::<Option<Vec<_>>>()?;
        let shard = run_decode_plan(&*plan, segment.sub_chunk_bytes(), &fetched, 1, all)
            .pop()?
            .charged(charge);
        self.cache.insert_decoded([(shard_key(segment, position), shard.clone())]);
        Some(shard)
    }
}
