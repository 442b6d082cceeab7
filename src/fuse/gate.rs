//! Limits how many threads are busy with requests that can wait, so that the rest stay free.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// How long a thread waits for a turn. While turns come round this fast, nothing is copied.
const PATIENCE: Duration = Duration::from_millis(50);

type Job<T> = Box<dyn FnOnce(&T) + Send>;

/// A job runs on the thread that brings it, if that gets a turn. Otherwise it is left behind, and
/// whoever has a turn runs it before giving that up.
pub(super) struct Gate<T> {
    inner: T,
    state: Mutex<State<T>>,
    turn_freed: Condvar,
}

struct State<T> {
    free_turns: usize,
    /// Empty while any turn is free. Each has a caller who waits, or pages that the kernel counts as dirty.
    left_behind: VecDeque<Job<T>>,
}

impl<T> Gate<T> {
    pub fn new(inner: T, turns: usize) -> Self {
        let state = Mutex::new(State { free_turns: turns, left_behind: VecDeque::new() });
        Self { inner, state, turn_freed: Condvar::new() }
    }

    pub fn pass(&self, job: impl FnOnce(&T) + Send + 'static) {
        self.pass_with(&[], |inner, _| job(inner));
    }

    /// Copies `bytes` only if the job is left behind.
    pub fn pass_with(&self, bytes: &[u8], job: impl FnOnce(&T, &[u8]) + Send + 'static) {
        let mut state = self.state.lock();
        let is_busy = |state: &mut State<T>| state.free_turns == 0 && state.left_behind.is_empty();
        self.turn_freed.wait_while_for(&mut state, is_busy, PATIENCE);
        if state.free_turns == 0 {
            let bytes = bytes.to_vec();
            state.left_behind.push_back(Box::new(move |inner| job(inner, &bytes)));
            return;
        }
        state.free_turns -= 1;
        drop(state);
        job(&self.inner, bytes);
        while let Some(job) = self.next_or_leave() {
            job(&self.inner);
        }
    }

    fn next_or_leave(&self) -> Option<Job<T>> {
        let mut state = self.state.lock();
        let next = state.left_behind.pop_front();
        if next.is_none() {
            state.free_turns += 1;
            self.turn_freed.notify_one();
        }
        next
    }
}
