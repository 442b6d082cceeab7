//! Limits how many of the mount's threads are busy with changes, so that the others stay free for
//! reads while changes wait for the disks.
//!
//! A job needs a *permit*. A thread that gets one runs its job itself. A thread that gets none
//! queues the job and goes back to serving the kernel, and the holders of permits empty the
//! queue before they return them.
//!
//! # Invariants
//!
//! The queue is empty while any permit is free, so no job is forgotten. Each queued job has a
//! caller who is waiting, or pages that the kernel counts as dirty, which bounds the length of the
//! queue.
//!
//! # Locks
//!
//! The lock on the state is never held while a job runs.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::fuse::watchdog::Watchdog;

/// A job that waits for a permit, together with its copy of the request's bytes.
type QueuedJob<T> = Box<dyn FnOnce(&T) + Send>;

/// Runs jobs on a handler of the type `T`, a limited number at a time.
pub(super) struct ConcurrencyLimiter<T> {
    handler: T,
    watchdog: Arc<Watchdog>,
    state: Mutex<State<T>>,
    /// The most bytes that queued jobs may hold. A thread whose job would exceed this waits, even
    /// if that leaves no thread for other requests.
    limit_bytes: usize,
    bytes_freed: Condvar,
}

struct State<T> {
    free_permits: usize,
    /// The jobs that wait for a permit, each with the number of bytes that it holds.
    queue: VecDeque<(QueuedJob<T>, usize)>,
    /// The total of those bytes.
    copied_bytes: usize,
}

impl<T> ConcurrencyLimiter<T> {
    pub fn new(handler: T, watchdog: Arc<Watchdog>, permits: usize, limit_bytes: usize) -> Self {
        let state =
            Mutex::new(State { free_permits: permits, queue: VecDeque::new(), copied_bytes: 0 });
        Self { handler, watchdog, state, limit_bytes, bytes_freed: Condvar::new() }
    }

    /// Runs `job` now, or queues it.
    pub fn run(&self, job: impl FnOnce(&T) + Send + 'static) {
        self.run_with(&[], |handler, _| job(handler));
    }

    /// Runs `job` on `bytes` now, or queues it with a copy of them.
    pub fn run_with(&self, bytes: &[u8], job: impl FnOnce(&T, &[u8]) + Send + 'static) {
        let mut state = self.state.lock();
        let is_full = |state: &mut State<T>| {
            state.copied_bytes > 0 && state.copied_bytes + bytes.len() > self.limit_bytes
        };
        self.bytes_freed.wait_while(&mut state, is_full);
        if state.free_permits == 0 {
            let (len, bytes) = (bytes.len(), bytes.to_vec());
            state.copied_bytes += len;
            state.queue.push_back((Box::new(move |handler| job(handler, &bytes)), len));
            return;
        }
        state.free_permits -= 1;
        drop(state);
        self.watchdog.watch(|| job(&self.handler, bytes));
        while let Some(job) = self.next_or_return_permit() {
            self.watchdog.watch(|| job(&self.handler));
        }
    }

    fn next_or_return_permit(&self) -> Option<QueuedJob<T>> {
        let mut state = self.state.lock();
        let Some((job, len)) = state.queue.pop_front() else {
            state.free_permits += 1;
            return None;
        };
        state.copied_bytes -= len;
        self.bytes_freed.notify_all();
        Some(job)
    }
}
