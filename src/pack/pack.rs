//! A sealed pack: where its files lie, and which are known to be sound.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::contradiction::Inconsistencies;
use crate::code::{Code, Geometry, NodeSet};
use crate::format::nodes::Nodes;
use crate::format::pack::{PackId, PackInfo, PackRecord, SegmentInfo};
use crate::format::stripe::Stripe;
use crate::runtime::Mutex;

pub(crate) struct Pack {
    info: PackInfo,
    file_bytes: u64,
    /// Changed only through the table, which keeps sums of it.
    pub(super) state: Mutex<PackState>,
    /// The operation that records its last move. Held while any of its files is written or removed.
    pub(super) last_migration: Mutex<u64>,
    /// Changed only while `spread` is held, which has their sums.
    pub(super) contradictions: Mutex<Inconsistencies>,
    is_retired: AtomicBool,
    has_silent_corruption: AtomicBool,
    /// The holders among which a search for authentic bytes has failed.
    searched: Mutex<NodeSet>,
}

/// A pack's files at one moment.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct PackState {
    pub stripe: Stripe,
    /// Positions whose nodes had a file when last seen.
    pub(super) present: NodeSet,
    /// Positions whose files gave wrong bytes or none, somewhere.
    pub(super) damaged: NodeSet,
    /// Positions whose files have a shard that is wrong under its checksums.
    pub(super) wrong: NodeSet,
    /// Whether any segment's shards contradict each other, with no telling which is wrong.
    pub is_disputed: bool,
    /// Grows when a file is written anew. What was found of the old one no longer counts.
    pub(super) generation: u8,
}

impl PackState {
    /// Positions not known to lack a sound file, whether or not they can be reached.
    pub fn intact(&self) -> NodeSet {
        self.present - self.damaged - self.wrong
    }

    /// Whether anything is known to be wrong that a listing of the nodes would not show.
    pub(super) fn is_flawed(&self) -> bool {
        !(self.damaged | self.wrong).is_empty() || self.is_disputed
    }

    /// The same, of those that lie on `nodes`.
    pub fn intact_on(&self, nodes: Nodes) -> NodeSet {
        self.intact() & self.stripe.on(nodes)
    }

    pub(super) fn mark_sound(&mut self, positions: NodeSet) {
        self.present |= positions;
        self.damaged -= positions;
    }
}

impl Pack {
    pub(super) fn new(PackRecord { info, stripe }: PackRecord, held: NodeSet) -> Arc<Self> {
        let (damaged, wrong, is_disputed, renewals) = Default::default();
        let spread = Mutex::new(PackState {
            stripe,
            present: held,
            damaged,
            wrong,
            is_disputed,
            generation: renewals,
        });
        let (moved_in, contradictions, is_retired, is_altered) = Default::default();
        Arc::new(Self {
            file_bytes: info.file_bytes(),
            info,
            state: spread,
            last_migration: moved_in,
            contradictions,
            is_retired,
            has_silent_corruption: is_altered,
            searched: Mutex::new(NodeSet::EMPTY),
        })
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

    /// The segment that holds a byte, and the byte's place in it. `offset` is less than the length.
    pub fn locate(self: &Arc<Self>, offset: u32) -> (Segment, usize) {
        let (offset, segment_bytes) = (offset as usize, self.info.segment_bytes());
        (self.segment(offset / segment_bytes), offset % segment_bytes)
    }

    pub fn state(&self) -> PackState {
        *self.state.lock()
    }

    pub fn stripe(&self) -> Stripe {
        self.state().stripe
    }

    pub fn record(&self) -> PackRecord {
        PackRecord { info: self.info.clone(), stripe: self.stripe() }
    }

    /// Whether the pack has been given up, so that its files may vanish.
    pub fn is_retired(&self) -> bool {
        self.is_retired.load(Relaxed)
    }

    /// Whether it holds file data that has no tags.
    pub fn is_unencrypted_data(&self) -> bool {
        self.info.salt_or_hash.is_none() && !self.id().is_metadata()
    }

    /// Whether wrong bytes have been met under its checksums, so that those prove nothing.
    pub fn has_silent_corruption(&self) -> bool {
        self.has_silent_corruption.load(Relaxed)
    }

    pub(super) fn note_altered(&self) {
        self.has_silent_corruption.store(true, Relaxed);
    }

    pub(super) fn was_searched_in_vain(&self, holders: NodeSet) -> bool {
        (holders - *self.searched.lock()).is_empty()
    }

    pub(super) fn note_search_failed(&self, holders: NodeSet) {
        *self.searched.lock() = holders;
    }

    pub(super) fn retire(&self) {
        self.is_retired.store(true, Relaxed);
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

    pub fn width(&self) -> usize {
        self.info.width.into()
    }

    pub fn shard_bytes(&self) -> usize {
        self.info.shard_bytes()
    }

    /// The data positions that hold more than padding.
    pub fn used_positions(&self) -> NodeSet {
        NodeSet::first((self.info.len as usize).div_ceil(self.shard_bytes()))
    }
}
