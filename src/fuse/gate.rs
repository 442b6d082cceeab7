//! Limits how many threads are busy with requests that can wait, so that the rest stay free.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::watchdog::Watchdog;

/// How long a thread waits for a turn. While turns come round this fast, nothing is copied.
const PATIENCE: Duration = Duration::from_millis(50);

type Job<T> = Box<dyn FnOnce(&T) + Send>;

/// A job runs on the thread that brings it, if that gets a turn. Otherwise it is left behind, and
/// whoever has a turn runs it before giving that up.
pub(super) struct Gate<T> {
    inner: T,
    watchdog: Arc<Watchdog>,
    state: Mutex<State<T>>,
    turn_freed: Condvar,
    /// With this many bytes left behind, a thread that brings more waits, even if others then find no thread.
    limit_bytes: usize,
    bytes_freed: Condvar,
}

struct State<T> {
    free_turns: usize,
    /// Empty while any turn is free. Each has a caller who waits, or pages that the kernel counts as dirty.
    left_behind: VecDeque<(Job<T>, usize)>,
    /// The bytes that have been copied for them.
    copied_bytes: usize,
}

impl<T> Gate<T> {
    pub fn new(inner: T, watchdog: Arc<Watchdog>, turns: usize, limit_bytes: usize) -> Self {
        let state =
            Mutex::new(State { free_turns: turns, left_behind: VecDeque::new(), copied_bytes: 0 });
        Self {
            inner,
            watchdog,
            state,
            turn_freed: Condvar::new(),
            limit_bytes,
            bytes_freed: Condvar::new(),
        }
    }

    pub fn pass(&self, job: impl FnOnce(&T) + Send + 'static) {
        self.pass_with(&[], |inner, _| job(inner));
    }

    /// Copies `bytes` only if the job is left behind.
    pub fn pass_with(&self, bytes: &[u8], job: impl FnOnce(&T, &[u8]) + Send + 'static) {
        let mut state = self.state.lock();
        let is_busy = |state: &mut State<T>| state.free_turns == 0 && state.left_behind.is_empty();
        self.turn_freed.wait_while_for(&mut state, is_busy, PATIENCE);
        let is_full = |state: &mut State<T>| {
            state.copied_bytes > 0 && state.copied_bytes + bytes.len() > self.limit_bytes
        };
        self.bytes_freed.wait_while(&mut state, is_full);
        if state.free_turns == 0 {
            let (len, bytes) = (bytes.len(), bytes.to_vec());
            state.copied_bytes += len;
            state.left_behind.push_back((Box::new(move |inner| job(inner, &bytes)), len));
            return;
        }
        state.free_turns -= 1;
        drop(state);
        self.watchdog.watch(|| job(&self.inner, bytes));
        while let Some(job) = self.next_or_leave() {
            self.watchdog.watch(|| job(&self.inner));
        }
    }

    fn next_or_leave(&self) -> Option<Job<T>> {
        let mut state = self.state.lock();
        let Some((job, len)) = state.left_behind.pop_front() else {
            state.free_turns += 1;
            self.turn_freed.notify_one();
            return None;
        };
        state.copied_bytes -= len;
        self.bytes_freed.notify_all();
        Some(job)
    }
}
