//! How much of each data segment is still in use, kept so that no question takes a scan.

use std::collections::{BTreeMap, BTreeSet};

use crate::code::CodeKind;
use crate::node::shard::{SegmentId, SegmentInfo};

/// Fullness is reckoned in this many steps.
const STEPS: u64 = 64;

/// Copying a fuller segment frees too little to count as available space.
const RECLAIMABLE_UP_TO: u64 = 60;

#[derive(Clone, Copy, Default)]
struct Account {
    live_bytes: u64,
    /// Length and code, once sealed.
    sealed: Option<(u64, CodeKind)>,
    /// Cleaning it has failed, so it is not offered again for now.
    stuck: bool,
}

/// Sums over the data segments.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    pub live_bytes: u64,
    /// Unused bytes that the cleaner could win back.
    pub garbage_bytes: u64,
    /// Bytes of segments that nothing uses, waiting for that to be durable.
    pub dead_bytes: u64,
    pub sealed_bytes: u64,
}

#[derive(Default)]
pub(crate) struct Ledger {
    accounts: BTreeMap<SegmentId, Account>,
    /// The sealed segments that the cleaner may take, in three orders.
    by_fullness: BTreeSet<(u64, SegmentId)>,
    by_len: BTreeSet<(u64, SegmentId)>,
    by_code: BTreeSet<(u64, SegmentId)>,
    /// Unused segments, each with the operation that must be durable before it is deleted.
    dead: Vec<(u64, SegmentId, u64)>,
    pub totals: Totals,
}

impl Ledger {
    pub(super) fn adjust(&mut self, id: SegmentId, bytes: i64, sequence: u64) {
        self.totals.live_bytes = self.totals.live_bytes.saturating_add_signed(bytes);
        self.update(id, sequence, |account| {
            account.live_bytes = account.live_bytes.saturating_add_signed(bytes);
        });
    }

    pub(super) fn seal(&mut self, info: &SegmentInfo, sequence: u64) {
        self.totals.sealed_bytes += u64::from(info.len);
        let sealed = Some((info.len.into(), info.code));
        self.update(info.name.segment, sequence, |account| account.sealed = sealed);
    }

    pub fn set_stuck(&mut self, id: SegmentId, stuck: bool) {
        if self.accounts.get(&id).is_some_and(|account| account.live_bytes > 0) {
            self.update(id, 0, |account| account.stuck = stuck);
        }
    }

    fn update(&mut self, id: SegmentId, sequence: u64, change: impl FnOnce(&mut Account)) {
        let account = self.accounts.entry(id).or_default();
        let before = *account;
        change(account);
        let after = *account;
        self.index(id, before, false);
        match after.sealed {
            Some((len, _)) if after.live_bytes == 0 => {
                self.accounts.remove(&id);
                self.dead.push((sequence, id, len));
                self.totals.dead_bytes += len;
            }
            _ => self.index(id, after, true),
        }
    }

    fn index(&mut self, id: SegmentId, account: Account, present: bool) {
        let Account { live_bytes, sealed: Some((len, code)), stuck: false } = account else {
            return;
        };
        let fullness = (live_bytes.min(len) * STEPS).div_ceil(len);
        let orders = [&mut self.by_fullness, &mut self.by_len, &mut self.by_code];
        for (order, key) in orders.into_iter().zip([fullness, len, code as u64]) {
            let _ = if present { order.insert((key, id)) } else { order.remove(&(key, id)) };
        }
        if fullness <= RECLAIMABLE_UP_TO {
            let (total, garbage) = (&mut self.totals.garbage_bytes, len - live_bytes);
            *total = if present { *total + garbage } else { *total - garbage };
        }
    }

    /// The segments whose death is among the first `durable` operations.
    pub(super) fn take_dead(&mut self, durable: u64) -> Vec<SegmentId> {
        let due: Vec<_> = self.dead.extract_if(.., |(sequence, ..)| *sequence <= durable).collect();
        let bytes: u64 = due.iter().map(|(.., len)| len).sum();
        self.totals.dead_bytes -= bytes;
        self.totals.sealed_bytes -= bytes;
        due.into_iter().map(|(_, id, _)| id).collect()
    }

    pub fn live_bytes(&self, id: SegmentId) -> u64 {
        self.accounts.get(&id).map_or(0, |account| account.live_bytes)
    }

    /// The segment that is cheapest to clean, and the share of it that is in use.
    pub fn emptiest(&self) -> Option<(SegmentId, f64)> {
        let &(fullness, id) = self.by_fullness.first()?;
        (fullness <= RECLAIMABLE_UP_TO).then_some((id, fullness as f64 / STEPS as f64))
    }

    /// Segments shorter than `len`, shortest first.
    pub fn shorter_than(&self, len: u64) -> impl Iterator<Item = SegmentId> {
        self.by_len.range(..(len, SegmentId(0))).map(|&(_, id)| id)
    }

    /// A segment that is stored in another code.
    pub fn not_in(&self, code: CodeKind) -> Option<SegmentId> {
        let mut ends = [self.by_code.first(), self.by_code.last()].into_iter().flatten();
        ends.find(|(key, _)| *key != code as u64).map(|&(_, id)| id)
    }
}
