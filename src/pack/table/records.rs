//! The records and states of all packs, in the compact form in which they stay in memory.

use super::class::PackClass;
use super::pack::Pack;
use super::pack_map::{DigestLists, PackMap};
use super::state::PackState;
use crate::code::{CodeKind, Geometry};
use crate::format::codec::Digest;
use crate::format::encryption::SaltOrHash;
use crate::format::pack::{PackId, PackInfo, PackName};

/// All that the table knows of a pack, except its digests, its salt and its inconsistencies.
#[derive(Clone, Copy)]
pub(in crate::pack) struct PackEntry {
    pub state: PackState,
    epoch: u64,
    attempt_id: Option<[u8; 4]>,
    code: CodeKind,
    geometry: Geometry,
    sub_chunk_bytes: u16,
    last_sub_chunk_bytes: u16,
    len: u32,
    segments: u32,
    span_segments: u8,
}

const _: () = assert!(size_of::<PackEntry>() <= 56);

impl PackEntry {
    fn of(info: &PackInfo, state: PackState) -> Self {
        Self {
            state,
            epoch: info.name.epoch,
            attempt_id: info.name.attempt_id,
            code: info.code,
            geometry: info.geometry,
            sub_chunk_bytes: info.sub_chunk_bytes,
            last_sub_chunk_bytes: info.last_sub_chunk_bytes,
            len: info.len,
            segments: info.segments() as u32,
            span_segments: info.span_segments,
        }
    }

    pub fn name(&self, pack: PackId) -> PackName {
        PackName { pack, epoch: self.epoch, attempt_id: self.attempt_id }
    }

    pub(super) fn class(&self, id: PackId) -> PackClass {
        PackClass::of(id, self.code, self.geometry, &self.state)
    }

    pub(super) fn segments(&self) -> u64 {
        self.segments.into()
    }
}

/// The record and the state of each pack.
#[derive(Default)]
pub(super) struct CompactRecords {
    entries: PackMap<PackEntry>,
    /// Each pack's digests, followed by its salt or hash if it has one.
    digests: DigestLists,
}

impl CompactRecords {
    pub fn entries(&self) -> &PackMap<PackEntry> {
        &self.entries
    }

    /// Makes a [`Pack`] from what is kept of it.
    pub fn expand(&self, id: PackId) -> Option<Pack> {
        let entry = self.entries.get(id)?;
        let (digests, salt) = self.digests.get(id)?.split_at_checked(entry.segments as usize)?;
        let info = PackInfo {
            name: entry.name(id),
            code: entry.code,
            geometry: entry.geometry,
            sub_chunk_bytes: entry.sub_chunk_bytes,
            last_sub_chunk_bytes: entry.last_sub_chunk_bytes,
            len: entry.len,
            digests: digests.into(),
            salt_or_hash: SaltOrHash::try_from(salt.as_flattened()).ok(),
            span_segments: entry.span_segments,
        };
        Some(Pack::in_state(info, entry.state))
    }

    pub fn insert(&mut self, info: &PackInfo, state: PackState) {
        let salt: &[Digest] = info.salt_or_hash.as_ref().map_or(&[], |salt| salt.as_chunks().0);
        self.digests.insert(info.name.pack, &[&info.digests, salt].concat());
        self.entries.insert(info.name.pack, PackEntry::of(info, state));
    }

    pub fn set_state(&mut self, id: PackId, state: PackState) {
        if let Some(&entry) = self.entries.get(id) {
            self.entries.insert(id, PackEntry { state, ..entry });
        }
    }

    pub fn remove(&mut self, id: PackId) {
        self.entries.remove(id);
        self.digests.remove(id);
    }
}
