//! Reads a pack's stored bytes: from their data shard if that is intact and its node is not slow,
//! and otherwise by decoding from the other shards. The second case is a *degraded read*.
//!
//! A degraded read tries these sources in turn, and fails only when none is left:
//!
//! 1. A decode from the preferred positions, which are intact and not slow.
//! 2. A decode from all intact positions, and then from all reachable ones.
//! 3. The shard itself, however slow or damaged its file is.
//! 4. Each half of the run by itself, in the same way.
//! 5. In a span, all that again with the shards whose headers alone are damaged. A decode there
//!    needs several segments of each source, so that bad headers of different segments add up.
//! 6. In a span, [all sub-chunks that are intact](super::salvage), wherever they are.

use std::ops::Range;
use std::sync::Arc;

use super::salvage::SpanSalvage;
use crate::code::{Fetch, NodeIndex, NodeSet};
use crate::error::{Error, Result};
use crate::memory::MemoryBudget;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::pack::codeword::run_decode_plan;
use crate::pack::damage::Examiner;
use crate::pack::options::ReadOptions;
use crate::pack::prefetch::Prefetcher;
use crate::pack::shard::{OnSlowNode, PendingRuns, RunReader, RunsOutcome, ShardIo};
use crate::pack::table::{Pack, PackHealth, Segment, ShardRange};

/// A read of stored bytes that has been started.
pub(crate) struct PendingStoredRead(ReadStage);

enum ReadStage {
    /// The shard cache had the bytes.
    Cached(Bytes),
    /// The read of the shard itself, which is not started if the shard is unavailable or slow.
    Uncached(Box<(ShardRange, Option<PendingRuns>)>),
}

/// Reads stored bytes that are verified by their checksums, and decodes them where necessary.
pub(crate) struct StoredReader {
    memory: Arc<MemoryBudget>,
    health: Arc<PackHealth>,
    shard_io: Arc<ShardIo>,
    runs: Arc<RunReader>,
    prefetcher: Arc<Prefetcher>,
    examiner: Arc<Examiner>,
}

impl StoredReader {
    pub(in crate::pack) fn new(
        memory: &Arc<MemoryBudget>,
        health: &Arc<PackHealth>,
        shard_io: &Arc<ShardIo>,
        runs: &Arc<RunReader>,
        prefetcher: &Arc<Prefetcher>,
        examiner: &Arc<Examiner>,
    ) -> Arc<Self> {
        Arc::new(Self {
            memory: memory.clone(),
            health: health.clone(),
            shard_io: shard_io.clone(),
            runs: runs.clone(),
            prefetcher: prefetcher.clone(),
            examiner: examiner.clone(),
        })
    }

    /// Starts reading the `len` stored bytes at `offset`, as far as they lie in one shard.
    pub fn begin_stored(
        &self,
        pack: &Arc<Pack>,
        offset: u32,
        len: usize,
        options: &ReadOptions,
    ) -> Result<PendingStoredRead> {
        let stored = offset as usize..offset as usize + len;
        if stored.is_empty() || stored.end > pack.info().len as usize {
            return Err(pack.unreadable());
        }
        let part = ShardRange::first(pack, &stored);
        // An inconsistent segment bypasses the cache, since whole shards would include blocked
        // sub-chunks.
        if part.segment.inconsistency().is_none()
            && let Some(shard) = self.prefetcher.shard_for_read(&part, offset, options)
        {
            return Ok(PendingStoredRead(ReadStage::Cached(part.slice_shard(&shard))));
        }
        let fetch = Fetch { node: part.position, runs: vec![part.run()] };
        let is_preferred = self.shard_io.is_preferred(pack, part.position);
        let direct = is_preferred.then(|| self.runs.start(&part.segment, &fetch, options));
        Ok(PendingStoredRead(ReadStage::Uncached(Box::new((part, direct)))))
    }

    /// Finishes a read, by decoding if need be. Returns at least one byte, and at most one shard's.
    pub fn end_stored(&self, read: PendingStoredRead, options: &ReadOptions) -> Result<Bytes> {
        let (part, direct) = match read.0 {
            ReadStage::Cached(bytes) => return Ok(bytes),
            ReadStage::Uncached(uncached) => *uncached,
        };
        let direct =
            direct.map(|it| self.finish_direct(&part.segment, it, OnSlowNode::GiveUp, options));
        let run = match direct.transpose()?.flatten() {
            Some(run) => run,
            None => self.read_run(&part.segment, part.position, part.run(), options)?,
        };
        Ok(part.slice_run(&run))
    }

    /// Fills `out` with the stored bytes at `offset`, shard by shard.
    pub(super) fn read_into(
        &self,
        pack: &Arc<Pack>,
        mut offset: usize,
        mut out: &mut [u8],
        options: &ReadOptions,
    ) -> Result<()> {
        while !out.is_empty() {
            let read = self.begin_stored(pack, offset as u32, out.len(), options)?;
            let bytes = self.end_stored(read, options)?;
            out[..bytes.len()].copy_from_slice(&bytes);
            (offset, out) = (offset + bytes.len(), &mut out[bytes.len()..]);
        }
        Ok(())
    }

    /// Reads a run of sub-chunks of any data or parity shard, from wherever they can still be had.
    pub fn read_run(
        &self,
        segment: &Segment,
        position: NodeIndex,
        run: Range<usize>,
        options: &ReadOptions,
    ) -> Result<Bytes> {
        let circumstances = || (segment.pack.stripe(), segment.inconsistency());
        let mut options = options.clone();
        loop {
            let before = circumstances();
            match self.try_all_sources(segment, position, run.clone(), &options) {
                // Files have migrated during the attempt, or a wrong shard has been found.
                Err(Error::Unreadable { .. }) if circumstances() != before => {}
                result if segment.info.span.is_alone() || segment.pack.is_retired() => {
                    return result;
                }
                Err(Error::Unreadable { .. }) if !options.restores_headers => {
                    options.restores_headers = true;
                }
                Err(error @ Error::Unreadable { .. }) => {
                    let sources =
                        self.health.reachable_positions(&segment.pack) - segment.wrong_positions();
                    let (memory, runs, options) = (&*self.memory, &*self.runs, &options);
                    let salvage = SpanSalvage { memory, runs, segment, sources, options };
                    return salvage.recover(position, &run)?.ok_or(error);
                }
                result => return result,
            }
        }
    }

    fn try_all_sources(
        &self,
        segment: &Segment,
        position: NodeIndex,
        run: Range<usize>,
        options: &ReadOptions,
    ) -> Result<Bytes> {
        let read_direct =
            |on_slow| self.read_direct(segment, position, run.clone(), on_slow, options);
        let (pack, preferred) = (&*segment.pack, self.shard_io.preferred_positions(&segment.pack));
        if preferred.contains(position)
            && let Some(bytes) = read_direct(OnSlowNode::GiveUp)?
        {
            return Ok(bytes);
        }
        self.shard_io.retry_slow_nodes(segment, preferred);
        if let Some(bytes) = self.decode_run(segment, position, &run, NodeSet::EMPTY, options)? {
            return Ok(bytes);
        }
        // The shard's own node may only be slow, and a damaged file may well be intact in this run.
        if self.health.reachable_positions(pack).contains(position)
            && let Some(bytes) = read_direct(OnSlowNode::Wait)?
        {
            return Ok(bytes);
        }
        if run.len() == 1 || pack.is_retired() {
            return Err(pack.unreadable());
        }
        // Many shards may be damaged, but in different places. A shorter run depends on fewer of
        // those places.
        let middle = run.start + run.len() / 2;
        let front = self.try_all_sources(segment, position, run.start..middle, options)?;
        let back = self.try_all_sources(segment, position, middle..run.end, options)?;
        Ok(Buffer::copy_of(&[&front[..], &back[..]].concat()).into())
    }

    /// Reads a run from the shard itself, without decoding. Returns `None` if the shard cannot give
    /// it.
    pub(in crate::pack) fn read_direct(
        &self,
        segment: &Segment,
        position: NodeIndex,
        run: Range<usize>,
        on_slow: OnSlowNode,
        options: &ReadOptions,
    ) -> Result<Option<Bytes>> {
        let pending = self.runs.start(segment, &Fetch { node: position, runs: vec![run] }, options);
        self.finish_direct(segment, pending, on_slow, options)
    }

    /// Waits for a direct read. If the header proves a wrong shard, this has the segment examined,
    /// and returns `None` so that the caller tries again with what the examination has found.
    fn finish_direct(
        &self,
        segment: &Segment,
        pending: PendingRuns,
        on_slow: OnSlowNode,
        options: &ReadOptions,
    ) -> Result<Option<Bytes>> {
        match self.runs.wait(segment, pending, on_slow)? {
            RunsOutcome::Bytes(bytes) => Ok(Some(bytes)),
            RunsOutcome::Unavailable => Ok(None),
            RunsOutcome::NeedsExamination => {
                self.examiner.examine_for_reader(segment, options).map(|()| None)
            }
        }
    }

    /// Decodes a run of the shard at `position` from other shards than the `excluded` ones. It
    /// plans again whenever a source fails, and returns `None` once too few sources are left.
    pub(in crate::pack) fn decode_run(
        &self,
        segment: &Segment,
        position: NodeIndex,
        run: &Range<usize>,
        excluded: NodeSet,
        options: &ReadOptions,
    ) -> Result<Option<Bytes>> {
        let (pack, wanted) = (&*segment.pack, NodeSet::single(position));
        let (mut unusable, mut given_up) =
            (wanted | excluded | segment.wrong_positions(), NodeSet::EMPTY);
        let (code, in_span) = (segment.span_code(), segment.run_in_span(run));
        loop {
            let plan_from = |sources| code.plan_decode(wanted, in_span.clone(), sources - unusable);
            // Other decodes may be waiting for this one's memory, so it waits for no slow node that
            // it can do without.
            let plan = plan_from(self.shard_io.preferred_positions(pack) - given_up);
            let on_slow = if plan.is_ok() { OnSlowNode::GiveUp } else { OnSlowNode::Wait };
            let plan = plan
                .or_else(|_| plan_from(self.health.intact_positions(pack)))
                .or_else(|_| plan_from(self.health.reachable_positions(pack)));
            let Ok(plan) = plan else { return Ok(None) };

            let bytes = plan.fetches().iter().map(Fetch::sub_chunks).sum::<usize>()
                * segment.sub_chunk_bytes();
            if bytes > self.memory.shares().decoding_bytes && run.len() > 1 {
                return self.decode_in_halves(segment, position, run, excluded, options);
            }
            // A short decode needs no lease. One that has a lease is not read inline, where it
            // could hang on a disk beyond any deadline and keep that memory.
            let lease = self.memory.working().lease_for_decoding(bytes);
            let options =
                &ReadOptions { is_hedged: options.is_hedged && lease.is_none(), ..options.clone() };
            let parts = Vec::from_iter(plan.fetches().iter().map(|it| segment.split_by_shard(it)));
            if options.is_hedged {
                parts.iter().flatten().for_each(|(segment, part)| self.runs.advise(segment, part));
            }

            let start =
                |(segment, part): &(Segment, Fetch)| self.runs.start(segment, part, options);
            let reads = Vec::from_iter(parts.iter().map(|it| Vec::from_iter(it.iter().map(start))));
            let (mut fetched, mut needs_examination) = (Vec::new(), false);
            for (fetch, reads) in plan.fetches().iter().zip(reads) {
                let (count, mut pieces) = (reads.len(), Vec::new());
                for pending in reads {
                    match self.runs.wait(segment, pending, on_slow)? {
                        RunsOutcome::Bytes(bytes) => pieces.push(bytes),
                        RunsOutcome::NeedsExamination => needs_examination = true,
                        RunsOutcome::Unavailable => {}
                    }
                }
                match on_slow {
                    _ if pieces.len() == count => fetched.push(Bytes::join(pieces)),
                    OnSlowNode::GiveUp => given_up.insert(fetch.node),
                    OnSlowNode::Wait => unusable.insert(fetch.node),
                }
            }
            if fetched.len() == plan.fetches().len() {
                return Ok(run_decode_plan(
                    &*plan,
                    segment.sub_chunk_bytes(),
                    &fetched,
                    1,
                    run.len(),
                )
                .pop());
            }
            // An examination waits for maintenance memory, whose holder may be waiting for this
            // lease.
            drop((fetched, lease));
            if needs_examination {
                self.examiner.examine_for_reader(segment, options)?;
            }
        }
    }

    /// Decodes a run whose sources would not fit in the decoding memory at once.
    fn decode_in_halves(
        &self,
        segment: &Segment,
        position: NodeIndex,
        run: &Range<usize>,
        excluded: NodeSet,
        options: &ReadOptions,
    ) -> Result<Option<Bytes>> {
        let (middle, mut whole) =
            (run.start + run.len() / 2, Buffer::new(run.len() * segment.sub_chunk_bytes()));
        for half in [run.start..middle, middle..run.end] {
            let Some(bytes) = self.decode_run(segment, position, &half, excluded, options)? else {
                return Ok(None);
            };
            whole[(half.start - run.start) * segment.sub_chunk_bytes()..][..bytes.len()]
                .copy_from_slice(&bytes);
        }
        Ok(Some(whole.into()))
    }
}
