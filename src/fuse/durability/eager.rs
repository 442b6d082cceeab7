//! Commits each change as soon as the disks are free, for a mount that cannot hear `sync`.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::volume::Volume;

/// A writer that brings this much between two commits keeps the disks busy by itself. Committing
/// behind it would only cut its packs short, so that is left to the volume's timer until it pauses.
const STREAM_BYTES: usize = 1 << 20;
const STREAM_PAUSE: Duration = Duration::from_millis(20);

/// How long the thread rests after a commit has failed. The volume's timer tries again anyway.
const REST_AFTER_FAILURE: Duration = Duration::from_millis(100);

#[derive(Default)]
struct State {
    /// The bytes that were written since the last commit began, if anything has changed.
    uncommitted_bytes: Option<usize>,
    is_stopped: bool,
}

#[derive(Clone, Default)]
pub(super) struct Committer(Arc<(Mutex<State>, Condvar)>);

impl Committer {
    pub fn start(volume: Arc<Volume>) -> io::Result<Self> {
        let committer = Self::default();
        let own = committer.clone();
        std::thread::Builder::new().name("committer".into()).spawn(move || {
            while own.await_turn(&volume) {
                if volume.sync().is_err() {
                    std::thread::sleep(REST_AFTER_FAILURE);
                }
            }
        })?;
        Ok(committer)
    }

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

    /// Returns once a commit is due, or with false once it has been stopped.
    fn await_turn(&self, volume: &Volume) -> bool {
        let (mut state, changed) = (self.0.0.lock(), &self.0.1);
        changed.wait_while(&mut state, |it| it.uncommitted_bytes.is_none() && !it.is_stopped);
        while state.uncommitted_bytes >= Some(STREAM_BYTES)
            && !volume.has_paused_for(STREAM_PAUSE)
            && !state.is_stopped
        {
            changed.wait_for(&mut state, STREAM_PAUSE / 4);
        }
        state.uncommitted_bytes = None;
        !state.is_stopped
    }
}
