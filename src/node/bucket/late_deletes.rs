//! Notices a `DELETE` that lands after its pack has moved back to the node.
//!
//! A pack's key is the same each time, so such a request deletes the new object. The request can
//! land only while its signature is valid. The node is therefore listed once the signature has
//! expired, and repair then finds what is missing.

use std::collections::VecDeque;

use crate::config::bucket::{LATE_DELETE_BATCHING, LATE_DELETE_WINDOW};
use crate::format::pack::PackName;
use crate::runtime::Instant;

/// The recent deletions on one node, and the listings that they make necessary.
#[derive(Default)]
pub(super) struct LateDeletes {
    /// Each pack whose deletion could still land, and until when. The oldest is first.
    pending: VecDeque<(PackName, Instant)>,
    /// The times at which listings are due, to show whether a deletion has landed late.
    listings: Vec<Instant>,
}

impl LateDeletes {
    /// Records deletions. It must be called after the last attempt at them.
    pub fn note_deleted(&mut self, names: &[PackName], now: Instant) {
        while self.pending.front().is_some_and(|(_, until)| *until <= now) {
            self.pending.pop_front();
        }
        self.pending.extend(names.iter().map(|name| (*name, now + LATE_DELETE_WINDOW)));
    }

    /// Schedules a listing if a deletion of this pack could still land.
    pub fn note_upload(&mut self, name: PackName, now: Instant) {
        let last = self.pending.iter().rfind(|(deleted, until)| *deleted == name && *until > now);
        if let Some((_, until)) = last
            && !self
                .listings
                .iter()
                .any(|due| (*until..=*until + LATE_DELETE_BATCHING).contains(due))
        {
            self.listings.push(*until + LATE_DELETE_BATCHING);
        }
    }

    pub fn is_listing_due(&self, now: Instant) -> bool {
        self.listings.iter().any(|due| *due <= now)
    }

    pub fn note_listing(&mut self, now: Instant) {
        self.listings.retain(|due| *due > now);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::format::pack::PackId;

    #[test]
    fn only_a_pack_that_returns_soon_after_its_deletion_brings_a_listing() {
        let minute = |count: u64| Instant::default() + Duration::from_secs(60 * count);
        let [back, late, new] =
            [1, 2, 3].map(|id| PackName { pack: PackId(id), epoch: 1, attempt_id: None });
        let mut deletes = LateDeletes::default();
        deletes.note_deleted(&[back, late], minute(0));
        deletes.note_upload(new, minute(1));
        assert!(!deletes.is_listing_due(minute(99)));

        deletes.note_upload(back, minute(2));
        // A listing that comes too early proves nothing.
        deletes.note_listing(minute(10));
        assert_eq!([15, 17].map(|at| deletes.is_listing_due(minute(at))), [false, true]);
        deletes.note_listing(minute(17));
        deletes.note_upload(late, minute(18));
        assert!(!deletes.is_listing_due(minute(99)));
    }
}
