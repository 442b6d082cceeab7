//! The conversion policy, which chooses packs whose code or parity is not the volume's, or that
//! exceed its width. Such packs are left after `epsfs convert` has changed those settings. The
//! policy's only state is the list of packs that are to get spans. That takes an order, since a pack
//! without them is as safe as any other. The order is kept in the superblock's notes, so that a later
//! mount goes on with it. The list's lock is a leaf.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::job::MoveJob;
use super::limits::MoveLimits;
use crate::code::CodeKind;
use crate::error::Result;
use crate::format::pack::PackId;
use crate::journal::PackCoding;
use crate::maintenance::notes::SuperblockNotes;
use crate::pack::{Pack, PackSet, segment_capacity};
use crate::runtime::Mutex;
use crate::store::Store;

/// The order to give packs spans, as it stands in the superblock's notes.
#[derive(Default, Serialize, Deserialize)]
struct SpanOrder {
    /// The last pack that it concerns.
    spans_up_to: Option<PackId>,
}

/// Chooses packs to encode anew with the volume's code and parity.
#[derive(Clone)]
pub(super) struct ConversionPolicy {
    store: Arc<Store>,
    limits: MoveLimits,
    /// A clone shares this list.
    without_spans: Arc<Mutex<PackSet>>,
}

impl ConversionPolicy {
    pub fn new(store: &Arc<Store>, limits: &MoveLimits) -> Self {
        Self { store: store.clone(), limits: limits.clone(), without_spans: Arc::default() }
    }

    /// Has the data packs converted that have no spans, but would get them if they were written now.
    pub fn order_spans(&self) -> Result<()> {
        let (notes, packs) = (SuperblockNotes::new(&self.store), self.lacking_spans(PackId::LOST));
        let spans_up_to = packs.ids().last();
        if notes.read::<SpanOrder>().spans_up_to != spans_up_to {
            notes.update(|| SpanOrder { spans_up_to })?;
        }
        self.set_without_spans(packs);
        Ok(())
    }

    /// Takes up the order for spans that an earlier mount has left, if there is one.
    pub fn resume_span_order(&self) {
        if let SpanOrder { spans_up_to: Some(last) } = SuperblockNotes::new(&self.store).read() {
            self.set_without_spans(self.lacking_spans(last));
        }
    }

    fn set_without_spans(&self, packs: PackSet) {
        self.store.journal().with_pack_usage(|usage| {
            usage.set_making_spans(packs.first_id().is_some());
            *self.without_spans.lock() = packs;
        });
    }

    /// The data packs up to `last` that have no spans, if they would get them by being repacked.
    fn lacking_spans(&self, last: PackId) -> PackSet {
        let (packs, code) = (self.store.packs(), self.store.journal().superblock().code());
        let new = packs.writer().with_spans(packs.space().longest_pack(), code);
        let (mut old, mut live_bytes) = (PackSet::default(), 0);
        let up_to_last = packs.table().iter().take_while(|pack| pack.id() <= last);
        for pack in up_to_last.filter(|pack| pack.info().span_segments == 1) {
            old.set(pack.id(), true);
            live_bytes += self.store.journal().with_pack_usage(|usage| usage.live_bytes(pack.id()));
        }
        // Short packs are joined as they are copied, but a span takes at least two full segments.
        let would_gain =
            new.span_segments > 1 && live_bytes >= 2 * segment_capacity(code, &new) as u64;
        if would_gain { old } else { PackSet::default() }
    }

    fn pack_without_spans(&self) -> Option<MoveJob> {
        let id = self.store.journal().with_pack_usage(|usage| {
            let mut packs = self.without_spans.lock();
            while let Some(id) = packs.first_id().filter(|id| !usage.is_used(*id)) {
                packs.remove(id);
            }
            let id = packs.ids().find(|id| usage.is_movable(*id));
            usage.set_making_spans(id.is_some());
            id
        })?;
        self.limits.has_all_members().then_some(MoveJob::Reencode(id))
    }

    /// Whether a pack is not coded as the volume's settings ask. A metadata pack has a code of its
    /// own, and needs only at least the volume's parity.
    pub fn needs_conversion(&self, pack: &Pack) -> bool {
        let info = pack.info();
        let coding = PackCoding { code: info.code, geometry: info.geometry };
        info.geometry.nodes() > self.width()
            || self.without_spans.lock().contains(pack.id())
            || match pack.id().is_metadata() {
                true => info.geometry.parity() < self.parity(),
                false => differs(coding, self.wanted()),
            }
    }

    /// A data pack with another code or parity, with too many nodes, or that is to get spans.
    pub fn data_pack(&self) -> Option<MoveJob> {
        let (wanted, width) = (self.wanted(), self.width());
        self.narrowest_where(|coding| differs(coding, wanted) || coding.geometry.nodes() > width)
            .or_else(|| self.pack_without_spans())
    }

    /// A data pack with more parity than the volume now asks for. Converting it frees space.
    pub fn pack_with_extra_parity(&self) -> Option<MoveJob> {
        let parity = self.parity();
        self.narrowest_where(|coding| coding.geometry.parity() > parity)
    }

    /// A data pack with less parity than the volume now asks for.
    pub fn pack_with_too_little_parity(&self) -> Option<MoveJob> {
        let parity = self.parity();
        self.narrowest_where(|coding| coding.geometry.parity() < parity)
    }

    /// Whether a metadata pack has too little parity, too many nodes or a file on a leaving node.
    pub fn must_replace(&self, pack: &Pack) -> bool {
        let leaving = self.store.cluster().members().leaving();
        self.needs_conversion(pack) || !pack.stripe().on(leaving).is_empty()
    }

    /// A checkpoint, if any metadata pack must be replaced, and can be.
    pub fn metadata(&self) -> Option<MoveJob> {
        let runs = self.store.journal().runs();
        let packs = self.store.packs().table().list_from(PackId::FIRST_METADATA, usize::MAX);
        (packs.iter().any(|pack| self.must_replace(pack) && !runs.is_stuck(pack))
            && self.limits.has_all_members())
        .then_some(MoveJob::Checkpoint)
    }

    fn parity(&self) -> usize {
        self.store.cluster().members().roster().parity()
    }

    fn width(&self) -> usize {
        self.store.cluster().members().width()
    }

    fn wanted(&self) -> (CodeKind, usize) {
        (self.store.journal().superblock().code(), self.parity())
    }

    fn narrowest_where(&self, test: impl Fn(PackCoding) -> bool) -> Option<MoveJob> {
        let (id, _) = self.store.journal().with_pack_usage(|usage| usage.narrowest_where(test))?;
        self.limits.has_all_members().then_some(MoveJob::Reencode(id))
    }
}

/// Whether a data pack would get other bytes in the wanted code and parity.
fn differs(pack: PackCoding, (code, parity): (CodeKind, usize)) -> bool {
    pack.geometry.parity() != parity || !pack.code.has_same_bytes(code, pack.geometry)
}
