//! The cleaning policy, which chooses the packs to repack for the space that they waste.
//!
//! *Garbage* is the bytes of sealed packs that are no longer in use. The cleaner always takes the
//! emptiest pack, which frees the most for what is copied. It also merges short packs, since every
//! pack costs a header on each of its nodes. It keeps no state.

use std::sync::Arc;

use super::job::{Goal, MoveJob};
use super::limits::MoveLimits;
use crate::config::maintenance::{
    BUSY_GARBAGE_FIFTHS, BUSY_MERGE_PACKS, CLEAN_FROM_SEGMENTS, COPY_COUNTS_FROM_DIVISOR,
    FULL_MERGE_PACKS, HELP_FROM_SEGMENTS, QUIET_CLEAN_UP_TO_FULLNESS, QUIET_GARBAGE_DIVISOR,
    QUIET_MERGE_PACKS, SHORT_SEGMENT_DIVISOR,
};
use crate::format::pack::PackId;
use crate::journal::{Journal, PackUsage, UsageTotals};

/// Chooses packs to clean.
#[derive(Clone)]
pub(super) struct Cleaner {
    journal: Arc<Journal>,
    limits: MoveLimits,
}

/// How much space is wasted, and the pack that is cheapest to clean.
struct Waste {
    totals: UsageTotals,
    /// The garbage, and the space that a large pack's live bytes take twice while they are copied.
    bytes: u64,
    emptiest: PackId,
    /// The fraction of that pack that is in use.
    fullness: f64,
}

impl Waste {
    /// The waste that is left alone while users are writing.
    fn tolerated_bytes(&self) -> u64 {
        self.totals.live_bytes / 5 * BUSY_GARBAGE_FIFTHS
    }
}

impl Cleaner {
    pub fn new(journal: &Arc<Journal>, limits: &MoveLimits) -> Self {
        Self { journal: journal.clone(), limits: limits.clone() }
    }

    /// The emptiest pack if it is worth cleaning for `goal`, or else some short packs to merge.
    pub fn choose(&self, goal: Goal) -> Option<MoveJob> {
        let fits = |job: &MoveJob| self.limits.has_space_for(job);
        self.emptiest_pack(goal).filter(fits).or_else(|| self.short_packs(goal).filter(fits))
    }

    /// If the waste has grown so far that writers must help, the fraction of the next pack to clean
    /// that is in use.
    pub fn fullness_if_behind(&self) -> Option<f64> {
        let waste = self.waste()?;
        let excess_bytes =
            (waste.bytes + waste.totals.dead_bytes).checked_sub(waste.tolerated_bytes())?;
        (excess_bytes > HELP_FROM_SEGMENTS * self.limits.segment_bytes()).then_some(waste.fullness)
    }

    /// Returns `None` if no pack can be cleaned.
    fn waste(&self) -> Option<Waste> {
        let look = |usage: &mut PackUsage| {
            let (emptiest, fullness) = usage.emptiest()?;
            Some((usage.totals(), usage.live_bytes(emptiest), emptiest, fullness))
        };
        let (totals, live_bytes, emptiest, fullness) = self.journal.with_pack_usage(look)?;
        let copy_bytes = match totals.garbage_bytes > totals.live_bytes / COPY_COUNTS_FROM_DIVISOR {
            true => live_bytes.saturating_sub(self.limits.segment_bytes()),
            false => 0,
        };
        Some(Waste { totals, bytes: totals.garbage_bytes + copy_bytes, emptiest, fullness })
    }

    fn emptiest_pack(&self, goal: Goal) -> Option<MoveJob> {
        let (waste, segment_bytes) = (self.waste()?, self.limits.segment_bytes());
        let is_worthwhile = match goal {
            Goal::Help | Goal::KeepUp | Goal::Rebalance => {
                waste.bytes > waste.tolerated_bytes() + CLEAN_FROM_SEGMENTS * segment_bytes
            }
            Goal::Tidy | Goal::Idle | Goal::Protect => {
                let tolerated_bytes = waste.totals.live_bytes / QUIET_GARBAGE_DIVISOR
                    + segment_bytes / SHORT_SEGMENT_DIVISOR;
                waste.fullness <= QUIET_CLEAN_UP_TO_FULLNESS
                    || waste.totals.garbage_bytes > tolerated_bytes
            }
            Goal::Space => true,
            Goal::Merge => false,
        };
        is_worthwhile.then(|| MoveJob::Clean(vec![waste.emptiest]))
    }

    fn short_packs(&self, goal: Goal) -> Option<MoveJob> {
        let count = match goal {
            Goal::Space | Goal::Merge => FULL_MERGE_PACKS,
            _ if !self.limits.has_all_members() => return None,
            Goal::Help | Goal::KeepUp | Goal::Rebalance | Goal::Protect => BUSY_MERGE_PACKS,
            Goal::Tidy | Goal::Idle => QUIET_MERGE_PACKS,
        };
        let len = match goal {
            Goal::Merge => self.limits.merge_below_bytes(),
            _ => self.limits.segment_bytes() / SHORT_SEGMENT_DIVISOR,
        };
        let short: Vec<_> =
            self.journal.with_pack_usage(|usage| usage.shorter_than(len).take(count).collect());
        (short.len() == count).then_some(MoveJob::Clean(short))
    }
}
