//! Searches the pack table for work in batches, going round from where the last search ended.
//!
//! After a whole round that found nothing, the cursor *rests*: searches return nothing for a time
//! that grows with the table, so that a large volume is not searched without end.

use std::sync::Arc;
use std::time::Duration;

use super::job::MoveJob;
use crate::config::maintenance::{SEARCH_BATCH_PACKS, SEARCH_REST_PER_BATCH};
use crate::format::pack::PackId;
use crate::pack::{Pack, PackTable};
use crate::runtime::Instant;

/// A place in the pack table, at which the next search begins.
#[derive(Default)]
pub(super) struct TableCursor {
    next: PackId,
    /// How many packs have been looked at since the last find.
    passed: usize,
    rests_until: Option<Instant>,
    /// Whether a search has been turned away during this rest.
    has_skipped_search: bool,
}

impl TableCursor {
    /// The first job that `job_for` makes of a data pack in the next batch, or `KeepSearching` if
    /// the round is not over. An urgent search ignores a rest, unless a round takes several
    /// batches.
    pub fn find(
        &mut self,
        table: &PackTable,
        is_urgent: bool,
        mut job_for: impl FnMut(&Arc<Pack>) -> Option<MoveJob>,
    ) -> Option<MoveJob> {
        let pack_count = || table.counts().0;
        let may_rest = !is_urgent || pack_count() > SEARCH_BATCH_PACKS;
        self.has_skipped_search =
            may_rest && self.rests_until.is_some_and(|time| Instant::now() < time);
        if self.has_skipped_search {
            return None;
        }
        let mut batch = table.list_from(self.next, SEARCH_BATCH_PACKS);
        let wrapped = table.list_from(PackId(0), SEARCH_BATCH_PACKS - batch.len());
        batch.extend(wrapped.into_iter().take_while(|pack| pack.id() < self.next));
        for pack in &batch {
            (self.next, self.passed) = (pack.id().after(1), self.passed + 1);
            if !pack.id().is_metadata()
                && let Some(job) = job_for(pack)
            {
                self.passed = 0;
                return Some(job);
            }
        }
        if batch.len() == SEARCH_BATCH_PACKS && self.passed < pack_count() {
            return Some(MoveJob::KeepSearching);
        }
        let batches = std::mem::take(&mut self.passed).div_ceil(SEARCH_BATCH_PACKS);
        self.rests_until = Some(Instant::now() + SEARCH_REST_PER_BATCH * batches as u32);
        None
    }

    /// If a search has been turned away since the last call, the time until one would be let in.
    pub fn take_retry_delay(&mut self) -> Option<Duration> {
        let has_skipped_search = std::mem::take(&mut self.has_skipped_search);
        let rests_until = self.rests_until.filter(|_| has_skipped_search)?;
        Some(rests_until.saturating_duration_since(Instant::now()))
    }

    /// Ends any rest, and has the next searches go all the way round.
    pub fn restart(&mut self) {
        (self.rests_until, self.passed) = (None, 0);
    }
}
