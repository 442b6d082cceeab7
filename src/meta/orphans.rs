//! Remembers the files that have just lost their last name while they were pinned.
//!
//! The kernel unpins a deleted file a moment after `unlink` has returned, and only then is its
//! space free. So a writer that finds the volume full waits a little for such files.
//!
//! The list's lock is a leaf.

use std::collections::VecDeque;

use super::record::inode_id::InodeId;
use crate::config::placement::DELETION_LAG;
use crate::error::Result;
use crate::runtime::{Instant, Mutex};

/// Orphans with the times at which they lost their names, oldest first. One that stays longer than
/// [`DELETION_LAG`] is open in some program, and is forgotten.
#[derive(Default)]
pub(super) struct RecentOrphans(Mutex<VecDeque<(Instant, InodeId)>>);

impl RecentOrphans {
    pub fn add(&self, id: InodeId) {
        let mut recent = self.0.lock();
        while recent.front().is_some_and(|(at, _)| at.elapsed() >= DELETION_LAG) {
            recent.pop_front();
        }
        recent.push_back((Instant::now(), id));
    }

    /// Whether an orphan still exists that lost its name recently, and no later than `time`.
    pub fn has_any_before(
        &self,
        time: Instant,
        exists: impl Fn(InodeId) -> Result<bool>,
    ) -> Result<bool> {
        loop {
            let Some(first @ (at, id)) = self.0.lock().front().copied() else { return Ok(false) };
            if at.elapsed() < DELETION_LAG && exists(id)? {
                return Ok(at <= time);
            }
            let mut recent = self.0.lock();
            if recent.front() == Some(&first) {
                recent.pop_front();
            }
        }
    }
}
