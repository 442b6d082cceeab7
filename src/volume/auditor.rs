//! Decides when the nodes' files are listed. It takes a reason, since a listing wakes the disks.

use std::time::Duration;

use super::Core;
use crate::runtime::Instant;

/// Between two listings lies at least this long, and this many times as long as the first took.
const PAUSE: (Duration, u32) = (Duration::from_secs(1), 4);

/// The same before another search for garbage that could not be deleted. It doubles while that fails.
const LEFTOVERS_PAUSE: (Duration, u32) = (Duration::from_secs(5), 200);

const MOST_DOUBLINGS: u32 = 12;

pub(super) struct Auditor {
    ended_at: Instant,
    took: Duration,
    /// Listings in a row that have left something undone.
    failures: u32,
}

impl Auditor {
    pub fn new() -> Self {
        Self { ended_at: Instant::now(), took: Duration::ZERO, failures: 0 }
    }

    fn has_paused(&self, (least, factor): (Duration, u32)) -> bool {
        self.ended_at.elapsed() >= (least * (1 << self.failures)).max(self.took * factor)
    }

    pub fn step(&mut self, core: &Core) {
        let (store, segments) = (&core.store, core.store.segments());
        let mut nodes = (segments.unlisted_nodes() - segments.nodes_with_leftovers())
            | segments.nodes_to_rescan();
        if self.has_paused(PAUSE) {
            nodes |= segments.unlisted_nodes();
        }
        let may_delete =
            || store.members().is_established() && store.members().check_authoritative().is_ok();
        if self.has_paused(LEFTOVERS_PAUSE)
            && !segments.nodes_with_leftovers().is_empty()
            && may_delete()
        {
            nodes |= segments.nodes_with_leftovers();
        }
        nodes = nodes & store.members().readable();
        let is_early = self.ended_at.elapsed() < self.took * PAUSE.1
            && (nodes & segments.unlisted_nodes()).is_empty();
        if self.ended_at.elapsed() > PAUSE.0
            && (segments.nodes_with_leftovers() & store.members().readable()).is_empty()
        {
            self.failures = 0;
        }
        if nodes.is_empty() || is_early {
            return;
        }
        let (began, is_repeat) =
            (Instant::now(), !(nodes & segments.nodes_with_leftovers()).is_empty());
        store.scan_inventory(nodes, || !core.stop.is_raised());
        self.failures = if is_repeat { MOST_DOUBLINGS.min(self.failures + 1) } else { 0 };
        (self.ended_at, self.took) = (Instant::now(), began.elapsed());
    }
}
