//! A sealed pack, and its segments.
//!
//! A pack has three locks, in this order: the file lock ([`Pack::lock_files`]), which is held
//! during I/O; its state; and its inconsistencies. The last two change only under the table's lock.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::state::{Inconsistencies, Inconsistency, PackState, SegmentDispute};
use crate::cluster::placement::{shards_to_rebuild, shards_to_verify};
use crate::code::{Code, Fetch, Geometry, NodeSet, SpanCode};
use crate::config::code::SPAN_COLUMN_SLICES;
use crate::config::pack::MIN_PORTION_DIVISOR;
use crate::error::Error;
use crate::format::pack::{PackId, PackInfo, PackRecord, SegmentInfo};
use crate::format::stripe::Stripe;
use crate::runtime::{Mutex, MutexGuard};

/// A sealed pack: its fixed description, where its files lie, and what is known about them.
pub(crate) struct Pack {
    info: PackInfo,
    file_bytes: u64,
    state: Mutex<PackState>,
    /// The file lock. See [`Self::lock_files`].
    last_migration: Mutex<u64>,
    /// Changes only while `state` is locked, because `state` summarises it.
    inconsistencies: Mutex<Inconsistencies>,
    is_retired: AtomicBool,
    has_silent_corruption: AtomicBool,
    /// The positions that were present when a search for authentic bytes last failed.
    failed_search: Mutex<NodeSet>,
}

impl Pack {
    /// Creates a pack whose files are `present` at these positions. It is not in the table yet.
    pub(in crate::pack) fn new(
        PackRecord { info, stripe }: PackRecord,
        present: NodeSet,
    ) -> Arc<Self> {
        let (damaged, wrong) = (NodeSet::EMPTY, NodeSet::EMPTY);
        let state =
            PackState { stripe, present, damaged, wrong, is_disputed: false, rewrite_count: 0 };
        Arc::new(Self::in_state(info, state))
    }

    pub(super) fn in_state(info: PackInfo, state: PackState) -> Self {
        Self {
            file_bytes: info.file_bytes(),
            info,
            state: Mutex::new(state),
            last_migration: Mutex::new(0),
            inconsistencies: Mutex::default(),
            is_retired: AtomicBool::new(false),
            has_silent_corruption: AtomicBool::new(false),
            failed_search: Mutex::new(NodeSet::EMPTY),
        }
    }

    pub fn info(&self) -> &PackInfo {
        &self.info
    }

    pub fn id(&self) -> PackId {
        self.info.name.pack
    }

    pub fn geometry(&self) -> Geometry {
        self.info.geometry
    }

    /// The length of each of the pack's files.
    pub fn file_bytes(&self) -> u64 {
        self.file_bytes
    }

    pub fn segment(self: &Arc<Self>, index: usize) -> Segment {
        Segment { pack: self.clone(), index, info: self.info.segment(index) }
    }

    pub fn segments(self: &Arc<Self>) -> impl Iterator<Item = Segment> + use<> {
        let pack = self.clone();
        (0..self.info.segments()).map(move |index| pack.segment(index))
    }

    /// Returns the segment that holds a stored byte, and the byte's offset in that segment.
    /// `offset` must be less than the pack's length.
    pub fn locate(self: &Arc<Self>, offset: u32) -> (Segment, usize) {
        let (offset, segment_bytes) = (offset as usize, self.info.segment_bytes());
        (self.segment(offset / segment_bytes), offset % segment_bytes)
    }

    /// Returns a copy of what is known about the pack's files now.
    pub fn state(&self) -> PackState {
        *self.state.lock()
    }

    /// Locks the state for a change. Only the index calls this, since it keeps totals of the
    /// states.
    pub(super) fn lock_state(&self) -> MutexGuard<'_, PackState> {
        self.state.lock()
    }

    pub fn stripe(&self) -> Stripe {
        self.state().stripe
    }

    /// The record that describes the pack in the change log, with its present stripe.
    pub fn record(&self) -> PackRecord {
        PackRecord { info: self.info.clone(), stripe: self.stripe() }
    }

    /// Takes the lock that is held while a file of this pack is rewritten, copied or singly
    /// deleted. It guards the sequence number of the journal operation that recorded the pack's
    /// last migration.
    pub(in crate::pack) fn lock_files(&self) -> MutexGuard<'_, u64> {
        self.last_migration.lock()
    }

    /// Takes the lock of [`Self::lock_files`], unless another thread has it.
    pub(in crate::pack) fn try_lock_files(&self) -> Option<MutexGuard<'_, u64>> {
        self.last_migration.try_lock()
    }

    /// Whether the pack has left the table, so that its files may vanish at any time.
    pub fn is_retired(&self) -> bool {
        self.is_retired.load(Relaxed)
    }

    pub(super) fn retire(&self) {
        self.is_retired.store(true, Relaxed);
    }

    /// Whether the pack holds file data without authentication tags.
    pub fn is_unencrypted_data(&self) -> bool {
        self.info.salt_or_hash.is_none() && !self.id().is_metadata()
    }

    /// The error for a read of this pack that cannot be served.
    pub(in crate::pack) fn unreadable(&self) -> Error {
        Error::Unreadable { segment: self.id().0 }
    }

    /// Whether wrong bytes have been found under the pack's checksums, so that those prove nothing.
    pub fn has_silent_corruption(&self) -> bool {
        self.has_silent_corruption.load(Relaxed)
    }

    pub(in crate::pack) fn note_silent_corruption(&self) {
        self.has_silent_corruption.store(true, Relaxed);
    }

    /// Returns a copy of the inconsistencies of all segments.
    pub(in crate::pack) fn inconsistencies(&self) -> Inconsistencies {
        self.inconsistencies.lock().clone()
    }

    /// Changes the inconsistencies, and summarises them in `state`, which the caller has locked.
    pub(super) fn change_inconsistencies(
        &self,
        state: &mut PackState,
        change: impl FnOnce(&mut Inconsistencies),
    ) {
        let all = &mut *self.inconsistencies.lock();
        change(all);
        all.retain(|_, it| !it.wrong.is_empty() || it.dispute.is_some() || it.is_waived);
        if !all.is_empty() {
            self.note_silent_corruption();
        }
        state.wrong = all.values().fold(NodeSet::EMPTY, |wrong, it| wrong | it.wrong);
        state.is_disputed = all.values().any(|it| it.dispute.is_some());
    }

    /// The positions whose files cannot be rebuilt, because the pack's record vouches for wrong
    /// bytes.
    pub fn misrecorded_positions(&self) -> NodeSet {
        self.inconsistencies.lock().values().fold(NodeSet::EMPTY, |all, it| all | it.misrecorded)
    }

    /// The number of disputed segments.
    pub fn disputed_segments(&self) -> usize {
        let all = self.inconsistencies.lock();
        let disputed = all.iter().filter(|(_, it)| it.dispute.is_some());
        disputed.map(|(index, _)| usize::from(self.info.segment(*index).span.segments)).sum()
    }

    /// Whether a search for authentic bytes has already failed with all the `present` files
    /// available.
    pub(in crate::pack) fn has_search_failed(&self, present: NodeSet) -> bool {
        (present - *self.failed_search.lock()).is_empty()
    }

    pub(in crate::pack) fn note_search_failed(&self, present: NodeSet) {
        *self.failed_search.lock() = present;
    }

    /// The length of the pack's longest shard, with its header.
    pub(in crate::pack) fn shard_file_bytes(&self) -> usize {
        self.info.segment(0).file_bytes() as usize
    }

    /// The scratch space, in shards, that it takes to compute so many `outputs` of a span from one
    /// portion.
    pub(in crate::pack) fn span_scratch_shards(&self, outputs: usize) -> usize {
        shards_to_rebuild(self.geometry().data(), outputs).div_ceil(SPAN_COLUMN_SLICES) + 1
    }

    /// The fewest shards in a portion of a span. Each portion costs a computation of the whole span.
    pub(in crate::pack) fn min_portion_shards(&self) -> usize {
        self.geometry().data().div_ceil(MIN_PORTION_DIVISOR)
    }

    /// The memory needed to rewrite `files` of the pack's files, of which `in_buckets` go to
    /// buckets and so are buffered whole. It is at least enough to compare all shards, which a
    /// rewrite may have to do.
    pub(in crate::pack) fn rewriting_bytes(&self, files: usize, in_buckets: usize) -> usize {
        let (geometry, buffered) = (self.geometry(), in_buckets * (self.info.segments() - 1));
        let shards = shards_to_rebuild(geometry.data(), files) + buffered;
        shards.max(shards_to_verify(geometry.nodes(), geometry.parity())) * self.shard_file_bytes()
    }
}

/// One of a pack's segments.
#[derive(Clone)]
pub(crate) struct Segment {
    pub pack: Arc<Pack>,
    pub index: usize,
    pub info: SegmentInfo,
}

impl Segment {
    pub fn code(&self) -> Arc<dyn Code> {
        self.info.build_code()
    }

    /// The code of the segment's whole span, which numbers the sub-chunks through all its shards.
    pub fn span_code(&self) -> SpanCode {
        self.info.build_span_code()
    }

    /// The index of the span's first segment.
    pub fn span_start(&self) -> usize {
        self.index - usize::from(self.info.span.index)
    }

    pub fn span_len(&self) -> usize {
        self.info.span.segments.into()
    }

    /// The segments whose parity is computed together with this one's, itself among them.
    pub fn span(&self) -> impl Iterator<Item = Segment> + use<> {
        let (pack, start) = (self.pack.clone(), self.span_start());
        (start..start + self.span_len()).map(move |index| pack.segment(index))
    }

    fn sub_chunks(&self) -> usize {
        self.info.code.sub_chunks(self.info.geometry)
    }

    /// The numbers that a run of this segment's sub-chunks has in its span.
    pub fn run_in_span(&self, run: &Range<usize>) -> Range<usize> {
        let first = usize::from(self.info.span.index) * self.sub_chunks();
        first + run.start..first + run.end
    }

    /// The parts of these runs of the span that lie in this segment, numbered within it.
    pub fn own_runs(&self, span_runs: &[Range<usize>]) -> Vec<Range<usize>> {
        let Range { start, end } = self.run_in_span(&(0..self.sub_chunks()));
        let within = span_runs.iter().filter(|run| run.start < end && start < run.end);
        within.map(|run| run.start.max(start) - start..run.end.min(end) - start).collect()
    }

    /// Splits a fetch from this segment's span into one for each shard that it touches.
    pub(in crate::pack) fn split_by_shard(&self, fetch: &Fetch) -> Vec<(Segment, Fetch)> {
        let part = |segment: Segment| {
            let runs = segment.own_runs(&fetch.runs);
            (!runs.is_empty()).then_some((segment, Fetch { node: fetch.node, runs }))
        };
        self.span().filter_map(part).collect()
    }

    /// The number of bytes in a sub-chunk.
    pub fn sub_chunk_bytes(&self) -> usize {
        self.info.sub_chunk_bytes.into()
    }

    /// The length of each shard, without its header.
    pub fn shard_bytes(&self) -> usize {
        self.info.shard_bytes()
    }

    /// The data positions that hold more than padding.
    pub fn used_positions(&self) -> NodeSet {
        NodeSet::first((self.info.len as usize).div_ceil(self.shard_bytes()))
    }

    /// The memory needed to read all of the segment's shards and compare them.
    pub(in crate::pack) fn verifying_bytes(&self) -> usize {
        let geometry = self.info.geometry;
        shards_to_verify(geometry.nodes(), geometry.parity()) * self.info.file_bytes() as usize
    }

    /// The memory needed to hold all shards of the segment's span and compare them.
    pub(in crate::pack) fn span_verifying_bytes(&self) -> usize {
        self.verifying_bytes() * if self.info.span.is_alone() { 1 } else { self.span_len() + 1 }
    }

    /// What is known about wrong shards in this segment's span. For a healthy pack this takes no
    /// lock.
    pub(in crate::pack) fn inconsistency(&self) -> Option<Inconsistency> {
        if !self.pack.has_silent_corruption() {
            return None;
        }
        self.pack.inconsistencies.lock().get(&self.span_start()).cloned()
    }

    /// The positions whose shards have been proved wrong.
    pub fn wrong_positions(&self) -> NodeSet {
        self.inconsistency().unwrap_or_default().wrong
    }

    /// Whether the shards contradict each other, and too few are spare to tell which is wrong.
    pub fn is_disputed(&self) -> bool {
        self.inconsistency().is_some_and(|it| it.dispute.is_some())
    }

    /// Whether a reader must have the segment examined if a header proves that some shard is wrong.
    /// Only unencrypted data needs that, and only until an examination has left its result.
    pub(in crate::pack) fn is_unexamined(&self) -> bool {
        self.pack.is_unencrypted_data() && self.inconsistency().is_none()
    }

    /// Whether these sub-chunks must not be read, because they are wrong or disputed. A dispute
    /// does not block encrypted data, where the tags decide, nor metadata, where whoever opens the
    /// volume decides.
    pub(in crate::pack) fn is_blocked(&self, fetch: &Fetch) -> bool {
        let Some(Inconsistency { wrong, dispute, .. }) = self.inconsistency() else { return false };
        let overlaps = |SegmentDispute { sub_chunks, .. }| {
            let mut runs = fetch.runs.iter().map(|run| self.run_in_span(run));
            runs.any(|run| run.start < sub_chunks.end && sub_chunks.start < run.end)
        };
        wrong.contains(fetch.node)
            || self.pack.is_unencrypted_data() && dispute.is_some_and(overlaps)
    }
}
