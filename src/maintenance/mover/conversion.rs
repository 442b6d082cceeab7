//! The conversion policy, which chooses packs whose code or parity is not the volume's, or that
//! exceed its width. Such packs are left after `epsfs convert` has changed those settings. The
//! policy keeps no state.

use std::sync::Arc;

use super::job::MoveJob;
use super::limits::MoveLimits;
use crate::code::CodeKind;
use crate::format::pack::PackId;
use crate::journal::PackCoding;
use crate::pack::Pack;
use crate::store::Store;

/// Chooses packs to encode anew with the volume's code and parity.
#[derive(Clone)]
pub(super) struct ConversionPolicy {
    store: Arc<Store>,
    limits: MoveLimits,
}

impl ConversionPolicy {
    pub fn new(store: &Arc<Store>, limits: &MoveLimits) -> Self {
        Self { store: store.clone(), limits: limits.clone() }
    }

    /// Whether a pack is not coded as the volume's settings ask. A metadata pack has a code of its
    /// own, and needs only at least the volume's parity.
    pub fn needs_conversion(&self, pack: &Pack) -> bool {
        let info = pack.info();
        let coding = PackCoding { code: info.code, geometry: info.geometry };
        info.geometry.nodes() > self.width()
            || match pack.id().is_metadata() {
                true => info.geometry.parity() < self.parity(),
                false => differs(coding, self.wanted()),
            }
    }

    /// A data pack with another code or parity, or with too many nodes.
    pub fn data_pack(&self) -> Option<MoveJob> {
        let (wanted, width) = (self.wanted(), self.width());
        self.narrowest_where(|coding| differs(coding, wanted) || coding.geometry.nodes() > width)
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

    /// A checkpoint, if any metadata pack has too little parity or a file on a leaving node.
    pub fn metadata(&self) -> Option<MoveJob> {
        let leaving = self.store.cluster().members().leaving();
        let must_move =
            |pack: &Arc<Pack>| self.needs_conversion(pack) || !pack.stripe().on(leaving).is_empty();
        let packs = self.store.packs().table().list_from(PackId::FIRST_METADATA, usize::MAX);
        (packs.iter().any(must_move) && self.limits.has_all_members())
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
