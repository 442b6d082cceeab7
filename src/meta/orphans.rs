//! The files that have just lost their last name while they were held. The kernel lets go of a
//! deleted file a moment after `unlink` has returned, and only then is its room free.
//!
//! Its lock is taken under the tree's.

use std::collections::VecDeque;

use super::{InodeId, Tree};
use crate::cluster::placement::DELETION_LAG;
use crate::runtime::{Instant, Mutex, RwLock};

/// Oldest first. One that stays longer than `DELETION_LAG` is open in some program.
#[derive(Default)]
pub(crate) struct RecentOrphans(Mutex<VecDeque<(Instant, InodeId)>>);

impl RecentOrphans {
    pub fn note(&self, id: InodeId) {
        let mut recent = self.0.lock();
        while recent.front().is_some_and(|(at, _)| at.elapsed() >= DELETION_LAG) {
            recent.pop_front();
        }
        recent.push_back((Instant::now(), id));
    }

    /// Whether any is still held that lost its name shortly `before` that time.
    pub fn may_go_soon(&self, before: Instant, tree: &RwLock<Tree>) -> bool {
        let (tree, mut recent) = (tree.read(), self.0.lock());
        let is_past = |(at, id): &(Instant, InodeId)| {
            at.elapsed() >= DELETION_LAG || tree.inode(*id).is_err()
        };
        while recent.front().is_some_and(is_past) {
            recent.pop_front();
        }
        recent.front().is_some_and(|(at, _)| *at <= before)
    }
}
