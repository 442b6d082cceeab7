//! Tells whether users are at work, so that background work can make way for them.
//!
//! - The volume is *quiet* once nobody has changed it for `QUIET_AFTER`, and *idle* once nobody has
//!   read it for that long either.
//! - Changes are a *trickle* if the pauses between them are longer than `QUIET_AFTER` and shorter
//!   than `MAX_TRICKLE_PAUSE`, as with the lines of a log file.
//! - The volume is *at rest* once it is quiet, or, during a trickle, once `MAX_TRICKLE_PAUSE` has
//!   passed without a change. Work that costs many times a small change waits for that.
//!
//! # Locks
//!
//! The two locks guard one time each. `changed_at` may be taken under `read_at`.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crate::config::maintenance::{
    DISKS_AWAKE_FOR, MAX_TRICKLE_PAUSE, QUIET_AFTER, USERS_ACTIVE_FOR,
};
use crate::node::io::workers::rest_after;
use crate::runtime::{Event, Instant, Mutex};

/// When users last read and changed the volume.
pub(crate) struct UserActivity {
    /// When a change last began or ended.
    changed_at: Mutex<Instant>,
    has_ever_changed: AtomicBool,
    /// Whether the last pause in which the volume became quiet was that of a trickle.
    is_trickling: AtomicBool,
    changes_in_progress: AtomicUsize,
    /// Set when a change ends, and cleared by `take_pause`.
    has_new_change: AtomicBool,
    /// Set by a read, which thus need not look at the clock. `unused_for` moves it to `read_at`.
    has_new_read: AtomicBool,
    read_at: Mutex<Instant>,
    changed: Event,
    read: Event,
}

/// Marks a user's change as being in progress until it is dropped.
pub(crate) struct ChangeInProgress<'a>(&'a UserActivity);

impl Drop for ChangeInProgress<'_> {
    fn drop(&mut self) {
        *self.0.changed_at.lock() = Instant::now();
        self.0.has_new_change.store(true, Relaxed);
        self.0.changes_in_progress.fetch_sub(1, Relaxed);
        self.0.changed.notify();
    }
}

/// The time from `elapsed` to `limit`, unless the limit has been reached.
pub(super) fn time_left(limit: Duration, elapsed: Duration) -> Option<Duration> {
    limit.checked_sub(elapsed).filter(|left| !left.is_zero())
}

impl UserActivity {
    pub(super) fn new() -> Self {
        Self {
            changed_at: Mutex::new(Instant::now()),
            has_ever_changed: false.into(),
            is_trickling: false.into(),
            changes_in_progress: 0.into(),
            has_new_change: false.into(),
            has_new_read: false.into(),
            read_at: Mutex::new(Instant::now()),
            changed: Event::default(),
            read: Event::default(),
        }
    }

    /// Notes that a user's change begins.
    pub fn begin_change(&self) -> ChangeInProgress<'_> {
        self.changes_in_progress.fetch_add(1, Relaxed);
        let now = Instant::now();
        let last = std::mem::replace(&mut *self.changed_at.lock(), now);
        if self.has_ever_changed.swap(true, Relaxed) && now >= last + QUIET_AFTER {
            self.is_trickling.store(now < last + MAX_TRICKLE_PAUSE, Relaxed);
        }
        ChangeInProgress(self)
    }

    /// Notes that a user reads file data.
    pub fn note_read(&self) {
        if !self.has_new_read.load(Relaxed) {
            self.has_new_read.store(true, Relaxed);
            self.read.notify();
        }
    }

    /// The event that is notified when a user's change has ended, whether or not it succeeded.
    pub(super) fn changed(&self) -> &Event {
        &self.changed
    }

    /// The event that is notified by the first read after each call of `unused_for`.
    pub(super) fn read(&self) -> &Event {
        &self.read
    }

    /// How long nobody has changed anything.
    pub(super) fn unchanged_for(&self) -> Duration {
        self.changed_at.lock().elapsed()
    }

    /// How long nobody has read or changed anything. A read counts from the first call that sees
    /// it. Reads wake the memory monitor, which makes that call promptly.
    pub(super) fn unused_for(&self) -> Duration {
        let mut read_at = self.read_at.lock();
        if self.has_new_read.swap(false, Relaxed) {
            *read_at = Instant::now();
        }
        read_at.elapsed().min(self.unchanged_for())
    }

    /// Whether users have changed anything so recently that the disks are awake anyway.
    pub fn was_changed_lately(&self) -> bool {
        self.unchanged_for() < DISKS_AWAKE_FOR
    }

    /// Whether users are reading or writing at this moment.
    fn has_users(&self) -> bool {
        self.unused_for() < USERS_ACTIVE_FOR
    }

    /// How long background work that `began` at that time must now leave the disks to users.
    pub(super) fn yield_time(&self, began: Instant) -> Duration {
        if self.has_users() { rest_after(began.elapsed()) } else { Duration::ZERO }
    }

    /// How long after the last change the volume is at rest.
    pub(super) fn rest_delay(&self) -> Duration {
        if self.is_trickling.load(Relaxed) { MAX_TRICKLE_PAUSE } else { QUIET_AFTER }
    }

    /// The time until the volume is at rest, if no change comes. Returns `None` once it is.
    pub(super) fn time_until_rest(&self) -> Option<Duration> {
        time_left(self.rest_delay(), self.unchanged_for())
    }

    /// Whether no change is in progress, and the last one ended at least `pause` ago.
    pub fn has_paused_for(&self, pause: Duration) -> bool {
        self.changes_in_progress.load(Relaxed) == 0 && self.unchanged_for() >= pause
    }

    /// Returns true once for each pause of this length that follows a change.
    pub(super) fn take_pause(&self, pause: Duration) -> bool {
        self.has_paused_for(pause) && self.has_new_change.swap(false, Relaxed)
    }

    /// The time until `take_pause` is true. Returns `None` if a change must end first.
    pub(super) fn time_until_pause(&self, pause: Duration) -> Option<Duration> {
        (self.has_new_change.load(Relaxed) && self.changes_in_progress.load(Relaxed) == 0)
            .then(|| pause.saturating_sub(self.unchanged_for()))
    }
}
