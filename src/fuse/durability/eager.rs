//! Commits each change as soon as the disks are free, for a mount that cannot detect `sync`.
//!
//! The thread sleeps until there is a change. Its lock is not held during a commit.

use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::config::fuse::{
    EAGER_PAUSE_CHECK_INTERVAL, EAGER_RETRY_DELAY, EAGER_STREAM_BYTES, EAGER_STREAM_PAUSE,
};
use crate::volume::Volume;

#[derive(Default)]
struct State {
    /// The bytes written since the last commit began, or `None` if nothing at all has changed.
    uncommitted_bytes: Option<usize>,
    is_stopped: bool,
}

/// A handle on the committing thread.
#[derive(Clone, Default)]
pub(super) struct EagerCommitter(Arc<(Mutex<State>, Condvar)>);

impl EagerCommitter {
    pub fn start(volume: Arc<Volume>) -> io::Result<Self> {
        let committer = Self::default();
        let own = committer.clone();
        std::thread::Builder::new().name("committer".into()).spawn(move || {
            while own.wait_until_due(&volume) {
                if volume.sync().is_err() {
                    std::thread::sleep(EAGER_RETRY_DELAY);
                }
            }
        })?;
        Ok(committer)
    }

    /// Records a change that wrote this many bytes, and wakes the thread.
    pub fn note_change(&self, bytes: usize) {
        let (mut state, changed) = (self.0.0.lock(), &self.0.1);
        let before = state.uncommitted_bytes;
        state.uncommitted_bytes = Some(before.unwrap_or(0).saturating_add(bytes));
        if before.is_none() {
            changed.notify_one();
        }
    }

    pub fn stop(&self) {
        self.0.0.lock().is_stopped = true;
        self.0.1.notify_one();
    }

    /// Waits until a commit is due. Returns false if the committer has been stopped.
    fn wait_until_due(&self, volume: &Volume) -> bool {
        let (mut state, changed) = (self.0.0.lock(), &self.0.1);
        changed.wait_while(&mut state, |it| it.uncommitted_bytes.is_none() && !it.is_stopped);
        while state.uncommitted_bytes >= Some(EAGER_STREAM_BYTES)
            && !volume.maintenance().activity().has_paused_for(EAGER_STREAM_PAUSE)
            && !state.is_stopped
        {
            changed.wait_for(&mut state, EAGER_PAUSE_CHECK_INTERVAL);
        }
        state.uncommitted_bytes = None;
        !state.is_stopped
    }
}
