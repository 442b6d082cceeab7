//! How much of each data pack is still in use, indexed so that no question takes a scan.
//!
//! A pack's *live* bytes are those that some file uses, and the rest are *garbage*. A sealed pack
//! with no live bytes is *dead*, and is deleted once the operation that killed it is durable.
//!
//! # Invariants
//!
//! A pack dies only when two records agree: the sum of bytes that is kept here, and the metadata's
//! reference counts, whose verdict comes with each change. Once they have disagreed, memory is
//! faulty, and no pack dies any more.
//!
//! The usage lies under the write buffer's lock.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::code::{CodeKind, Geometry, MAX_NODES};
use crate::config::journal::{DEAD_PACKS_PER_BATCH, FULLNESS_STEPS, MAX_RECLAIMABLE_FULLNESS};
use crate::format::codec;
use crate::format::pack::{MAX_SHARD_BYTES, PackId, PackInfo, UsageChange};
use crate::pack::{PackMap, PackSet};
use crate::runtime::Event;

const DISAGREEMENT: &str = "two counts of a pack's uses have come to differ";

/// No segment holds more, so a longer pack is never short.
const MAX_SEGMENT_BYTES: u64 = (MAX_NODES * MAX_SHARD_BYTES) as u64;

/// How a pack is coded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PackCoding {
    pub code: CodeKind,
    pub geometry: Geometry,
}

/// The usage of one pack.
#[derive(Clone, Copy, Default)]
struct PackAccount {
    live_bytes: u64,
    /// Whether the reference counts last said that the pack is in use.
    is_used: bool,
    /// The pack's length and coding, once it is sealed.
    sealed: Option<(u32, PackCoding)>,
    /// The checksum of the pack's record, as that was when the pack was sealed.
    checksum: [u8; 4],
}

fn checksum(info: &PackInfo) -> [u8; 4] {
    codec::checksum(&codec::encode(&(info, info.salt_or_hash, info.span_segments)))
}

/// Sums over the data packs.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct UsageTotals {
    /// The bytes that some file uses.
    pub live_bytes: u64,
    /// The unused bytes that cleaning could free.
    pub garbage_bytes: u64,
    /// The bytes of dead packs that have not been queued for deletion yet.
    pub dead_bytes: u64,
}

/// The usage of all data packs.
#[derive(Default)]
pub(crate) struct PackUsage {
    accounts: PackMap<PackAccount>,
    /// The movable packs that are worth cleaning.
    by_fullness: BTreeMap<u64, PackSet>,
    /// The movable packs that may be shorter than a segment.
    by_len: BTreeSet<(u64, PackId)>,
    /// All movable packs.
    by_coding: Vec<(PackCoding, PackSet)>,
    /// For each dead pack: the sequence that must be durable before it is deleted, its id and its
    /// length.
    dead: VecDeque<(u64, PackId, u64)>,
    /// Packs whose cleaning has failed. They are not offered to the mover again for now.
    unmovable: BTreeSet<PackId>,
    /// Packs whose usage could not be read at the opening. They count as full, and stay where they
    /// are, until it can.
    uncounted: PackSet,
    totals: UsageTotals,
    /// Whether packs are being repacked to get spans, which need long packs.
    is_making_spans: bool,
    /// Why this process's memory is no longer trusted.
    memory_fault: Option<&'static str>,
    /// Notified when a pack becomes movable again, or memory proves faulty.
    changed: Event,
}

impl PackUsage {
    pub(super) fn new(changed: Event) -> Self {
        Self { changed, ..Self::default() }
    }

    /// Applies a change that the operation with this sequence has made to a pack's usage.
    pub(super) fn adjust(
        &mut self,
        UsageChange { pack, bytes, is_used }: UsageChange,
        sequence: u64,
    ) {
        if self.uncounted.contains(pack) {
            return;
        }
        if self.live_bytes(pack).checked_add_signed(bytes).is_none() {
            self.distrust_memory(DISAGREEMENT);
        }
        self.totals.live_bytes = self.totals.live_bytes.saturating_add_signed(bytes);
        self.update(pack, sequence, |account| {
            account.is_used = is_used;
            account.live_bytes = account.live_bytes.saturating_add_signed(bytes);
        });
    }

    /// Takes a pack of this length as full, whatever later operations say.
    pub(super) fn assume_full(&mut self, pack: PackId, len: usize) {
        self.unmovable.insert(pack);
        self.adjust(UsageChange { pack, bytes: len as i64, is_used: len > 0 }, 0);
        self.uncounted.set(pack, true);
    }

    /// The packs that are taken as full.
    pub fn uncounted(&self) -> impl Iterator<Item = PackId> {
        self.uncounted.ids()
    }

    /// Gives such a pack the usage that it has after the operation with this sequence.
    pub(super) fn set_counted(&mut self, pack: PackId, live_bytes: u64, sequence: u64) {
        if self.uncounted.contains(pack) {
            self.uncounted.set(pack, false);
            let bytes = live_bytes.wrapping_sub(self.live_bytes(pack)) as i64;
            self.adjust(UsageChange { pack, bytes, is_used: live_bytes > 0 }, sequence);
            self.set_unmovable(pack, false);
            self.changed.notify();
        }
    }

    /// Notes that a pack has been sealed. If it is unused, it dies with the operation of this
    /// sequence.
    pub(super) fn note_sealed(&mut self, info: &PackInfo, sequence: u64) {
        let sealed = Some((
            info.content_len() as u32,
            PackCoding { code: info.code, geometry: info.geometry },
        ));
        self.update(info.name.pack, sequence, |it| {
            (it.sealed, it.checksum) = (sealed, checksum(info))
        });
    }

    /// Whether a pack's record is as it was when the pack was sealed. A pack that is not
    /// known as sealed passes.
    pub fn matches_record(&self, info: &PackInfo) -> bool {
        let account = self.accounts.get(info.name.pack).filter(|it| it.sealed.is_some());
        account.is_none_or(|account| account.checksum == checksum(info))
    }

    /// Whether the sum of bytes or the reference counts have a pack in use.
    pub fn is_used(&self, id: PackId) -> bool {
        self.accounts.get(id).is_some_and(|it| it.is_used || it.live_bytes > 0)
    }

    /// Notes that memory is faulty, after which no pack dies.
    pub(super) fn distrust_memory(&mut self, cause: &'static str) {
        if self.memory_fault.is_none() {
            log::error!("{}", crate::Error::MemoryFault { cause });
            self.memory_fault = Some(cause);
            // The dead packs stay in the table, and the next mount decides anew.
            self.dead.clear();
            self.totals.dead_bytes = 0;
            self.changed.notify();
        }
    }

    pub(super) fn memory_fault(&self) -> Option<&'static str> {
        self.memory_fault
    }

    /// Lowers a pack's live bytes, as faulty memory would.
    #[cfg(test)]
    pub fn understate(&mut self, id: PackId, bytes: u64) {
        if let Some(&account) = self.accounts.get(id) {
            let lower = PackAccount { live_bytes: account.live_bytes - bytes, ..account };
            self.index(id, account, false);
            self.index(id, lower, true);
            self.accounts.insert(id, lower);
        }
    }

    /// Keeps a pack from the mover, since it cannot be read, or offers it again.
    pub fn set_unmovable(&mut self, id: PackId, is_unmovable: bool) {
        if let Some(&account) = self.accounts.get(id) {
            self.index(id, account, false);
            if is_unmovable {
                self.unmovable.insert(id);
            } else if !self.uncounted.contains(id) && self.unmovable.remove(&id) {
                self.changed.notify();
            }
            self.index(id, account, true);
        }
    }

    /// The packs that are kept from the mover.
    pub fn unmovable(&self) -> Vec<PackId> {
        self.unmovable.iter().copied().collect()
    }

    fn update(&mut self, id: PackId, sequence: u64, change: impl FnOnce(&mut PackAccount)) {
        let before = self.accounts.get(id).copied().unwrap_or_default();
        let mut after = before;
        change(&mut after);
        self.accounts.insert(id, after);
        self.index(id, before, false);
        if after.is_used != (after.live_bytes > 0) {
            self.distrust_memory(DISAGREEMENT);
        }
        match after.sealed {
            Some((len, _)) if !after.is_used && self.memory_fault.is_none() => {
                self.accounts.remove(id);
                self.unmovable.remove(&id);
                self.dead.push_back((sequence, id, len.into()));
                self.totals.dead_bytes += u64::from(len);
            }
            _ => self.index(id, after, true),
        }
    }

    /// Adds a pack to the indexes and the garbage total or, if it is not `present`, takes it out.
    fn index(&mut self, id: PackId, account: PackAccount, present: bool) {
        let Some((len, coding)) = account.sealed.filter(|_| !self.unmovable.contains(&id)) else {
            return;
        };
        let (len, live_bytes) = (u64::from(len), account.live_bytes);
        let fullness = (live_bytes.min(len) * FULLNESS_STEPS).div_ceil(len);
        if len < MAX_SEGMENT_BYTES {
            let by_len = &mut self.by_len;
            let _ = if present { by_len.insert((len, id)) } else { by_len.remove(&(len, id)) };
        }
        let known = self.by_coding.iter().position(|(other, _)| *other == coding);
        let place = known.unwrap_or_else(|| {
            self.by_coding.push((coding, PackSet::default()));
            self.by_coding.len() - 1
        });
        self.by_coding[place].1.set(id, present);
        if fullness <= MAX_RECLAIMABLE_FULLNESS {
            self.by_fullness.entry(fullness).or_default().set(id, present);
            let (total, garbage) = (&mut self.totals.garbage_bytes, len - live_bytes);
            *total = if present { *total + garbage } else { total.saturating_sub(garbage) };
        }
    }

    /// Takes some of the packs that died in the operations up to the sequence `durable`.
    pub(super) fn take_dead(&mut self, durable: u64) -> Vec<PackId> {
        let due = self
            .dead
            .iter()
            .take(DEAD_PACKS_PER_BATCH)
            .take_while(|(sequence, ..)| *sequence <= durable);
        let (count, bytes) = due.fold((0, 0), |(count, bytes), (.., len)| (count + 1, bytes + len));
        self.totals.dead_bytes -= bytes;
        let ids = Vec::from_iter(self.dead.drain(..count).map(|(_, id, _)| id));
        if ids.iter().any(|id| id.is_metadata() || self.accounts.contains(*id)) {
            self.distrust_memory("a pack that is in use has been taken for dead");
            return Vec::new();
        }
        ids
    }

    pub fn live_bytes(&self, id: PackId) -> u64 {
        self.accounts.get(id).map_or(0, |account| account.live_bytes)
    }

    /// How much would count as available, were `bytes` more of a pack to go out of use.
    pub fn gain_from_freeing(&self, id: PackId, bytes: u64) -> u64 {
        let Some(account) = self.accounts.get(id).filter(|_| !self.unmovable.contains(&id)) else {
            return 0;
        };
        let len = account.sealed.map_or(account.live_bytes, |(len, _)| len.into());
        let is_reclaimable = account.live_bytes.saturating_sub(bytes) * FULLNESS_STEPS
            <= len * MAX_RECLAIMABLE_FULLNESS;
        if is_reclaimable { bytes } else { 0 }
    }

    /// The pack that is cheapest to clean, and the fraction of it that is in use.
    pub fn emptiest(&self) -> Option<(PackId, f64)> {
        self.by_fullness.iter().find_map(|(fullness, ids)| {
            Some((ids.first_id()?, *fullness as f64 / FULLNESS_STEPS as f64))
        })
    }

    /// The movable packs that are shorter than `len`, shortest first. `len` is at most a segment's.
    pub fn shorter_than(&self, len: u64) -> impl Iterator<Item = PackId> {
        self.by_len.range(..(len, PackId(0))).map(|&(_, id)| id)
    }

    /// Of the movable packs whose coding passes `test`, the oldest one with the shortest stripe.
    pub fn narrowest_where(
        &self,
        test: impl Fn(PackCoding) -> bool,
    ) -> Option<(PackId, PackCoding)> {
        let codings = self.by_coding.iter().filter(|(coding, _)| test(*coding));
        let firsts = codings.filter_map(|(coding, ids)| Some((ids.first_id()?, *coding)));
        firsts.min_by_key(|(id, coding)| (coding.geometry.nodes(), *id))
    }

    pub fn set_making_spans(&mut self, is_making_spans: bool) {
        self.is_making_spans = is_making_spans;
    }

    /// Whether garbage comes from repacking for spans, and so is no reason for short packs.
    pub fn is_making_spans(&self) -> bool {
        self.is_making_spans
    }

    pub fn totals(&self) -> UsageTotals {
        self.totals
    }

    /// Whether the mover may take this pack: it is sealed, in use and not marked as unmovable.
    pub fn is_movable(&self, id: PackId) -> bool {
        self.accounts.get(id).is_some_and(|account| account.sealed.is_some())
            && !self.unmovable.contains(&id)
    }
}
