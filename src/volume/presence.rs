//! Whether users are at work, so that background work can make way for them.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crate::runtime::{Instant, Mutex};

/// After this much quiet, all data is put in coded segments and waste is tidied away.
pub(super) const QUIET_AFTER: Duration = Duration::from_secs(3);

/// Changes that come after longer pauses than that, and shorter ones than this, are a *trickle*, as
/// the lines of a log are. Tidying up after each would cost many times what they do.
const LONGEST_TRICKLE_PAUSE: Duration = Duration::from_secs(60);

pub(super) struct Presence {
    changed_at: Mutex<Instant>,
    has_ever_changed: AtomicBool,
    /// Whether the last pause between changes that counted as quiet was that of a trickle.
    is_trickling: AtomicBool,
    changes_under_way: AtomicUsize,
    /// Set by every change, and cleared once the pause after it has been noticed.
    was_changed: AtomicBool,
    /// Set by every read, and cleared as `read_at` takes note of that.
    was_read: AtomicBool,
    read_at: Mutex<Instant>,
}

/// A change that is under way.
pub(super) struct AtWork<'a>(&'a Presence);

impl Drop for AtWork<'_> {
    fn drop(&mut self) {
        *self.0.changed_at.lock() = Instant::now();
        self.0.was_changed.store(true, Relaxed);
        self.0.changes_under_way.fetch_sub(1, Relaxed);
    }
}

impl Presence {
    pub fn new() -> Self {
        let now = || Mutex::new(Instant::now());
        let (has_ever_changed, is_trickling, changes_under_way, was_changed, was_read) =
            Default::default();
        Self {
            changed_at: now(),
            has_ever_changed,
            is_trickling,
            changes_under_way,
            was_changed,
            was_read,
            read_at: now(),
        }
    }

    pub fn begin_change(&self) -> AtWork<'_> {
        self.changes_under_way.fetch_add(1, Relaxed);
        let now = Instant::now();
        let last = std::mem::replace(&mut *self.changed_at.lock(), now);
        if self.has_ever_changed.swap(true, Relaxed) && now >= last + QUIET_AFTER {
            self.is_trickling.store(now < last + LONGEST_TRICKLE_PAUSE, Relaxed);
        }
        AtWork(self)
    }

    /// After how much quiet it is worth tidying up even a little.
    pub fn rest_after(&self) -> Duration {
        if self.is_trickling.load(Relaxed) { LONGEST_TRICKLE_PAUSE } else { QUIET_AFTER }
    }

    pub fn has_rested(&self) -> bool {
        self.unchanged_for() >= self.rest_after()
    }

    pub fn has_paused_for(&self, pause: Duration) -> bool {
        self.changes_under_way.load(Relaxed) == 0 && self.unchanged_for() >= pause
    }

    /// True once in each pause of this length that follows a change.
    pub fn has_just_paused(&self, pause: Duration) -> bool {
        self.has_paused_for(pause) && self.was_changed.swap(false, Relaxed)
    }

    pub fn note_read(&self) {
        self.was_read.store(true, Relaxed);
    }

    pub fn unchanged_for(&self) -> Duration {
        self.changed_at.lock().elapsed()
    }

    /// How long nobody has read or changed anything.
    pub fn unused_for(&self) -> Duration {
        let mut read_at = self.read_at.lock();
        if self.was_read.swap(false, Relaxed) {
            *read_at = Instant::now();
        }
        read_at.elapsed().min(self.unchanged_for())
    }
}
