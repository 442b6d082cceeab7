//! Makes changes durable that nobody syncs, and tidies the journal once writes have ended.
//!
//! | When | The flusher |
//! |---|---|
//! | Users have paused for `COMMIT_AFTER_PAUSE` | commits |
//! | The oldest uncommitted change is `COMMIT_AFTER` old | commits |
//! | The open pack has had no new bytes for `QUIET_AFTER` (longer in a trickle) | seals it |
//! | The journal lacks a mirror, or is long while the volume is at rest | rotates it |
//!
//! The flusher keeps no state: each step works its deadlines out from the journal's.

use std::sync::Arc;
use std::time::Duration;

use super::activity::UserActivity;
use super::scheduler::Next;
use crate::config::maintenance::{
    BACKSTOP_INTERVAL, COMMIT_AFTER, COMMIT_AFTER_PAUSE, QUIET_AFTER, SHORT_JOURNAL_BYTES,
    SHORT_PACK_BYTES, STREAM_FILLS_PACK_WITHIN,
};
use crate::error::Result;
use crate::journal::{CommitScope, Journal};
use crate::memory::WorkingMemory;
use crate::runtime::Instant;
use crate::store::Store;

/// The task that commits, seals and rotates on time.
pub(super) struct Flusher {
    journal: Arc<Journal>,
    memory: Arc<WorkingMemory>,
    activity: Arc<UserActivity>,
}

impl Flusher {
    pub fn new(store: &Store, activity: &Arc<UserActivity>) -> Self {
        Self {
            journal: store.journal().clone(),
            memory: store.memory().working().clone(),
            activity: activity.clone(),
        }
    }

    /// Does all that is due, and returns the next deadline.
    pub fn step(&self) -> Result<Next> {
        let (journal, is_due) = (&self.journal, |left| left == Some(Duration::ZERO));
        journal.ensure_writable()?;
        if self.activity.take_pause(COMMIT_AFTER_PAUSE) {
            journal.commit(CommitScope::All)?;
        }
        let is_streaming = is_due(self.time_until_commit()) && self.commit_overdue()?;
        if !is_streaming && is_due(self.time_until_seal()) {
            journal.commit(CommitScope::Sealed)?;
        }
        let until_rest = self.activity.time_until_rest();
        let is_at_rest = until_rest.is_none() && journal.buffer().open_pack_idle_time().is_none();
        let limit_bytes = if is_at_rest { SHORT_JOURNAL_BYTES } else { usize::MAX };
        journal.commits().rotate_if_due(limit_bytes)?;

        let until_pause = self.activity.time_until_pause(COMMIT_AFTER_PAUSE);
        let delays = [until_pause, self.time_until_commit(), self.time_until_seal(), until_rest];
        Ok(Next::when_woken_or_after(delays.into_iter().flatten().chain([BACKSTOP_INTERVAL])))
    }

    /// Commits the changes that have waited for `COMMIT_AFTER`. Returns true if a stream of writes
    /// has turned out to be waiting for the disks, so that the open pack only seems idle.
    fn commit_overdue(&self) -> Result<bool> {
        // A stream keeps closing packs, so it seldom needs a second commit. With the second alone,
        // a steady writer of 200 MiB left 11 packs in place of 8 on a small volume.
        let (journal, began) = (&self.journal, Instant::now());
        journal.commit(CommitScope::ClosedPacks)?;
        if self.time_until_commit() != Some(Duration::ZERO) {
            return Ok(false);
        }
        // Behind a slow link every commit is late. If each then closed the open pack, a stream
        // would leave many short packs, and a repair pays requests for each.
        let is_streaming = began.elapsed() >= COMMIT_AFTER
            && journal.sealer().await_open_pack_closing(STREAM_FILLS_PACK_WITHIN)?;
        journal.commit(if is_streaming { CommitScope::ClosedPacks } else { CommitScope::All })?;
        Ok(is_streaming)
    }

    /// How much longer the oldest uncommitted change may wait, if there is one.
    fn time_until_commit(&self) -> Option<Duration> {
        self.journal.buffer().pending_age().map(|age| COMMIT_AFTER.saturating_sub(age))
    }

    /// How much longer the open pack may wait for more bytes, if there is one.
    fn time_until_seal(&self) -> Option<Duration> {
        let buffer = self.journal.buffer();
        let patience = if self.memory.must_make_way() {
            // A maintenance job is waiting for the pack's memory.
            Duration::ZERO
        } else if buffer.buffered_bytes().open_bytes < SHORT_PACK_BYTES {
            self.activity.rest_delay()
        } else {
            QUIET_AFTER
        };
        buffer.open_pack_idle_time().map(|idle_time| patience.saturating_sub(idle_time))
    }
}
