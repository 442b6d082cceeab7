//! How much of each data pack is still in use, kept so that no question takes a scan.
//!
//! A pack dies only when two records agree: the sum of bytes that is kept here, and the tree's reference
//! counts, whose verdict comes with each change. Once they have disagreed, no pack dies any more.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::code::{CodeKind, Geometry};
use crate::format::codec;
use crate::format::pack::{PackId, PackInfo, UsageChange};

/// Fullness is reckoned in this many steps.
const STEPS: u64 = 64;

/// Copying a fuller pack frees too little to count as available space.
const RECLAIMABLE_UP_TO: u64 = 60;

/// The most packs that are given up at once, since writers wait meanwhile.
const BURIALS: usize = 256;

const DISAGREEMENT: &str = "two counts of a pack's uses have come to differ";

/// How a pack is coded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PackCoding {
    pub code: CodeKind,
    pub geometry: Geometry,
}

#[derive(Clone, Copy, Default)]
struct Account {
    live_bytes: u64,
    /// What the reference counts last said.
    is_used: bool,
    /// Length and shape, once sealed.
    sealed: Option<(u32, PackCoding)>,
    /// Of its record in the table, once sealed.
    checksum: [u8; 4],
}

fn checksum(info: &PackInfo) -> [u8; 4] {
    codec::checksum(&codec::encode(&(info, info.salt_or_hash)))
}

/// Sums over the data packs.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct UsageTotals {
    pub live_bytes: u64,
    /// Unused bytes that the mover could win back.
    pub garbage_bytes: u64,
    /// Bytes of packs that nothing uses, waiting for that to be durable.
    pub dead_bytes: u64,
}

#[derive(Default)]
pub(crate) struct PackUsage {
    accounts: BTreeMap<PackId, Account>,
    /// The sealed packs that the mover may take, in three orders.
    by_fullness: BTreeSet<(u64, PackId)>,
    by_len: BTreeSet<(u64, PackId)>,
    by_shape: Vec<(PackCoding, BTreeSet<PackId>)>,
    /// Unused packs, each with the operation that must be durable before it is deleted.
    dead: VecDeque<(u64, PackId, u64)>,
    /// Cleaning these has failed, so they are not offered again for now.
    unmovable: BTreeSet<PackId>,
    totals: UsageTotals,
    /// Why this process's memory is no longer trusted.
    fault: Option<&'static str>,
}

impl PackUsage {
    pub(super) fn adjust(
        &mut self,
        UsageChange { pack, bytes, is_used }: UsageChange,
        sequence: u64,
    ) {
        if self.live_bytes(pack).checked_add_signed(bytes).is_none() {
            self.distrust(DISAGREEMENT);
        }
        self.totals.live_bytes = self.totals.live_bytes.saturating_add_signed(bytes);
        self.update(pack, sequence, |account| {
            account.is_used = is_used;
            account.live_bytes = account.live_bytes.saturating_add_signed(bytes);
        });
    }

    pub(super) fn seal(&mut self, info: &PackInfo, sequence: u64) {
        let sealed = Some((
            info.content_len() as u32,
            PackCoding { code: info.code, geometry: info.geometry },
        ));
        self.update(info.name.pack, sequence, |it| {
            (it.sealed, it.checksum) = (sealed, checksum(info))
        });
    }

    /// Whether a pack's record is as it was when the pack was sealed. True if that is not known.
    pub fn matches_record(&self, info: &PackInfo) -> bool {
        let account = self.accounts.get(&info.name.pack).filter(|it| it.sealed.is_some());
        account.is_none_or(|account| account.checksum == checksum(info))
    }

    /// Whether either record has a pack in use.
    pub fn is_used(&self, id: PackId) -> bool {
        self.accounts.get(&id).is_some_and(|it| it.is_used || it.live_bytes > 0)
    }

    pub(super) fn distrust(&mut self, cause: &'static str) {
        if self.fault.is_none() {
            log::error!("{}", crate::Error::MemoryFault { cause });
            self.fault = Some(cause);
            // They stay in the table, and the next mount decides anew.
            self.dead.clear();
            self.totals.dead_bytes = 0;
        }
    }

    pub(super) fn fault(&self) -> Option<&'static str> {
        self.fault
    }

    /// As faulty memory would: makes a pack's figure lower than it is.
    #[cfg(test)]
    pub fn understate(&mut self, id: PackId, bytes: u64) {
        if let Some(&account) = self.accounts.get(&id) {
            let lower = Account { live_bytes: account.live_bytes - bytes, ..account };
            self.index(id, account, false);
            self.index(id, lower, true);
            self.accounts.insert(id, lower);
        }
    }

    pub fn set_unmovable(&mut self, id: PackId, is_stuck: bool) {
        if let Some(&account) = self.accounts.get(&id) {
            self.index(id, account, false);
            let _ = if is_stuck { self.unmovable.insert(id) } else { self.unmovable.remove(&id) };
            self.index(id, account, true);
        }
    }

    pub fn unmovable(&self) -> Vec<PackId> {
        self.unmovable.iter().copied().collect()
    }

    fn update(&mut self, id: PackId, sequence: u64, change: impl FnOnce(&mut Account)) {
        let account = self.accounts.entry(id).or_default();
        let before = *account;
        change(account);
        let after = *account;
        self.index(id, before, false);
        if after.is_used != (after.live_bytes > 0) {
            self.distrust(DISAGREEMENT);
        }
        match after.sealed {
            Some((len, _)) if !after.is_used && self.fault.is_none() => {
                self.accounts.remove(&id);
                self.unmovable.remove(&id);
                self.dead.push_back((sequence, id, len.into()));
                self.totals.dead_bytes += u64::from(len);
            }
            _ => self.index(id, after, true),
        }
    }

    fn index(&mut self, id: PackId, account: Account, present: bool) {
        let Some((len, shape)) = account.sealed.filter(|_| !self.unmovable.contains(&id)) else {
            return;
        };
        let (len, live_bytes) = (u64::from(len), account.live_bytes);
        let fullness = (live_bytes.min(len) * STEPS).div_ceil(len);
        let orders = [&mut self.by_fullness, &mut self.by_len];
        for (order, key) in orders.into_iter().zip([fullness, len]) {
            let _ = if present { order.insert((key, id)) } else { order.remove(&(key, id)) };
        }
        let known = self.by_shape.iter().position(|(other, _)| *other == shape);
        let place = known.unwrap_or_else(|| {
            self.by_shape.push((shape, BTreeSet::new()));
            self.by_shape.len() - 1
        });
        let ids = &mut self.by_shape[place].1;
        let _ = if present { ids.insert(id) } else { ids.remove(&id) };
        if fullness <= RECLAIMABLE_UP_TO {
            let (total, garbage) = (&mut self.totals.garbage_bytes, len - live_bytes);
            *total = if present { *total + garbage } else { total.saturating_sub(garbage) };
        }
    }

    /// Some of the packs whose death is among the first `durable` operations.
    pub(super) fn take_dead(&mut self, durable: u64) -> Vec<PackId> {
        let due = self.dead.iter().take(BURIALS).take_while(|(sequence, ..)| *sequence <= durable);
        let (count, bytes) = due.fold((0, 0), |(count, bytes), (.., len)| (count + 1, bytes + len));
        self.totals.dead_bytes -= bytes;
        let ids = Vec::from_iter(self.dead.drain(..count).map(|(_, id, _)| id));
        if ids.iter().any(|id| id.is_metadata() || self.accounts.contains_key(id)) {
            self.distrust("a pack that is in use has been taken for dead");
            return Vec::new();
        }
        ids
    }

    pub fn live_bytes(&self, id: PackId) -> u64 {
        self.accounts.get(&id).map_or(0, |account| account.live_bytes)
    }

    /// How much would count as available, were `bytes` more of a pack to go out of use.
    pub fn gain_from_freeing(&self, id: PackId, bytes: u64) -> u64 {
        let Some(account) = self.accounts.get(&id).filter(|_| !self.unmovable.contains(&id)) else {
            return 0;
        };
        let len = account.sealed.map_or(account.live_bytes, |(len, _)| len.into());
        let is_reclaimable =
            account.live_bytes.saturating_sub(bytes) * STEPS <= len * RECLAIMABLE_UP_TO;
        if is_reclaimable { bytes } else { 0 }
    }

    /// The pack that is cheapest to clean, and the share of it that is in use.
    pub fn emptiest(&self) -> Option<(PackId, f64)> {
        let &(fullness, id) = self.by_fullness.first()?;
        (fullness <= RECLAIMABLE_UP_TO).then_some((id, fullness as f64 / STEPS as f64))
    }

    /// Packs shorter than `len`, shortest first.
    pub fn shorter_than(&self, len: u64) -> impl Iterator<Item = PackId> {
        self.by_len.range(..(len, PackId(0))).map(|&(_, id)| id)
    }

    /// The oldest pack of the narrowest shape that passes `test`.
    pub fn narrowest_where(
        &self,
        test: impl Fn(PackCoding) -> bool,
    ) -> Option<(PackId, PackCoding)> {
        let shapes = self.by_shape.iter().filter(|(shape, _)| test(*shape));
        let firsts = shapes.filter_map(|(shape, ids)| Some((*ids.first()?, *shape)));
        firsts.min_by_key(|(id, shape)| (shape.geometry.nodes(), *id))
    }

    pub fn totals(&self) -> UsageTotals {
        self.totals
    }

    /// Whether the mover may take this pack: it is sealed, in use and has not failed before.
    pub fn is_movable(&self, id: PackId) -> bool {
        self.accounts.get(&id).is_some_and(|account| account.sealed.is_some())
            && !self.unmovable.contains(&id)
    }
}
