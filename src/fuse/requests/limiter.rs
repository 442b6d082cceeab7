//! Limits how many requests of one kind are carried out at a time, so that those which wait for the
//! disks hold up no others.
//!
//! A job needs a *permit*. A thread that gets one runs its job itself. A thread that gets none
//! queues the job and goes back to serving the kernel, and the holders of permits empty the
//! queue before they return them.
//!
//! A job that waits for a cold block of the metadata *steps aside*: it gives up its permit for that
//! time. Where a permit is free but no thread is, an *extra thread* takes it, and ends when the
//! queue is empty.
//!
//! # Invariants
//!
//! - One of the mount's threads is always left to take requests from the kernel.
//! - While a job is queued, another is running, so no job is forgotten.
//! - Each queued job has a caller who is waiting, pages that the kernel counts, or a pin, which
//!   bounds the length of the queue.
//!
//! # Locks
//!
//! The lock on the state is a leaf, and is never held while a job runs.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex};

use crate::config::fuse::WAITING_CALL_BYTES;
use crate::fuse::watchdog::Watchdog;
use crate::runtime::{self, Turns};

/// What the limiters of one mount share.
pub(super) struct Spares {
    /// How many more of the mount's threads may run a job.
    threads: AtomicUsize,
    /// How much more memory the jobs that have stepped aside may hold.
    waiting_bytes: AtomicUsize,
    /// The most bytes that queued jobs may hold. A thread whose job would exceed this waits, even
    /// if that leaves no thread for other requests.
    queue_bytes: usize,
}

impl Spares {
    pub fn new(threads: usize, queue_bytes: usize) -> Arc<Self> {
        let (threads, waiting_bytes) = ((threads - 1).into(), queue_bytes.into());
        Arc::new(Self { threads, waiting_bytes, queue_bytes })
    }
}

fn take(spare: &AtomicUsize, amount: usize) -> bool {
    spare.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(amount)).is_ok()
}

/// How the jobs of one kind are run.
pub(super) struct Rules {
    pub permits: usize,
    pub may_step_aside: bool,
    pub watchdog: Option<Arc<Watchdog>>,
}

/// A job that waits for a permit.
struct QueuedJob<T> {
    run: Box<dyn FnOnce(&T) + Send>,
    /// The length of its copy of the request's bytes.
    copied_bytes: usize,
    reply_bytes: usize,
}

/// Runs jobs on a handler of the type `T`, a limited number at a time.
pub(super) struct ConcurrencyLimiter<T>(Arc<Shared<T>>);

struct Shared<T> {
    handler: T,
    rules: Rules,
    spares: Arc<Spares>,
    state: Mutex<State<T>>,
    bytes_freed: Condvar,
}

struct State<T> {
    /// How many permits are held. Jobs that come back from a wait may exceed the limit.
    held_permits: usize,
    queue: VecDeque<QueuedJob<T>>,
    /// The total of the bytes that those have copied.
    copied_bytes: usize,
    extra_threads: Vec<JoinHandle<()>>,
}

impl<T: Send + Sync + 'static> ConcurrencyLimiter<T> {
    pub fn new(handler: T, spares: &Arc<Spares>, rules: Rules) -> Self {
        let (queue, extra_threads, bytes_freed) = Default::default();
        let state = Mutex::new(State { held_permits: 0, queue, copied_bytes: 0, extra_threads });
        Self(Arc::new(Shared { handler, rules, spares: spares.clone(), state, bytes_freed }))
    }

    pub fn handler(&self) -> &T {
        &self.0.handler
    }

    /// Runs `job` now, or queues it.
    pub fn run(&self, job: impl FnOnce(&T) + Send + 'static) {
        self.run_for(0, job);
    }

    /// Like `run`, for a job whose reply has up to `reply_bytes`.
    pub fn run_for(&self, reply_bytes: usize, job: impl FnOnce(&T) + Send + 'static) {
        self.submit(&[], reply_bytes, |handler, _| job(handler));
    }

    /// Runs `job` on `bytes` now, or queues it with a copy of them.
    pub fn run_with(&self, bytes: &[u8], job: impl FnOnce(&T, &[u8]) + Send + 'static) {
        self.submit(bytes, 0, job);
    }

    fn submit(
        &self,
        bytes: &[u8],
        reply_bytes: usize,
        job: impl FnOnce(&T, &[u8]) + Send + 'static,
    ) {
        let (shared, spares) = (&self.0, &self.0.spares);
        let mut state = shared.state.lock();
        let is_full = |state: &mut State<T>| {
            state.copied_bytes > 0 && state.copied_bytes + bytes.len() > spares.queue_bytes
        };
        shared.bytes_freed.wait_while(&mut state, is_full);
        let has_permit = state.held_permits < shared.rules.permits;
        state.held_permits += usize::from(has_permit);
        if has_permit && take(&spares.threads, 1) {
            drop(state);
            shared.carry_out(bytes.len() + reply_bytes, || job(&shared.handler, bytes));
            shared.empty_queue();
            spares.threads.fetch_add(1, Relaxed);
            return;
        }
        let (copied_bytes, bytes) = (bytes.len(), bytes.to_vec());
        let run = Box::new(move |handler: &T| job(handler, &bytes));
        state.copied_bytes += copied_bytes;
        state.queue.push_back(QueuedJob { run, copied_bytes, reply_bytes });
        drop(state);
        if has_permit && !shared.start_extra_thread() {
            shared.empty_queue();
        }
    }
}

impl<T: Send + Sync + 'static> Shared<T> {
    fn carry_out(self: &Arc<Self>, bytes: usize, job: impl FnOnce()) {
        let job = || runtime::in_turn(self.clone(), WAITING_CALL_BYTES + bytes, job);
        match &self.rules.watchdog {
            Some(watchdog) => watchdog.watch(job),
            None => job(),
        }
    }

    /// Runs queued jobs with the caller's permit, and then returns that.
    fn empty_queue(self: &Arc<Self>) {
        while let Some(QueuedJob { run, copied_bytes, reply_bytes }) = self.next_or_return_permit()
        {
            self.carry_out(copied_bytes + reply_bytes, || run(&self.handler));
        }
    }

    fn next_or_return_permit(&self) -> Option<QueuedJob<T>> {
        let mut state = self.state.lock();
        if state.queue.is_empty() || state.held_permits > self.rules.permits {
            state.held_permits -= 1;
            return None;
        }
        let job = state.queue.pop_front()?;
        state.copied_bytes -= job.copied_bytes;
        self.bytes_freed.notify_all();
        Some(job)
    }

    /// Hands the caller's permit to a new thread. Returns false if none can be started.
    fn start_extra_thread(self: &Arc<Self>) -> bool {
        let (this, builder) = (self.clone(), std::thread::Builder::new().name("fuse-extra".into()));
        let Ok(thread) = builder.spawn(move || this.empty_queue()) else { return false };
        let threads = &mut self.state.lock().extra_threads;
        threads.retain(|thread| !thread.is_finished());
        threads.push(thread);
        true
    }
}

impl<T: Send + Sync + 'static> Turns for Shared<T> {
    fn step_aside(self: Arc<Self>, bytes: usize) -> bool {
        if !self.rules.may_step_aside || !take(&self.spares.waiting_bytes, bytes) {
            return false;
        }
        let mut state = self.state.lock();
        if state.queue.is_empty() || state.held_permits > self.rules.permits {
            state.held_permits -= 1;
            return true;
        }
        drop(state);
        let is_handed_on = self.start_extra_thread();
        if !is_handed_on {
            self.spares.waiting_bytes.fetch_add(bytes, Relaxed);
        }
        is_handed_on
    }

    fn come_back(&self, bytes: usize) {
        self.state.lock().held_permits += 1;
        self.spares.waiting_bytes.fetch_add(bytes, Relaxed);
    }
}

/// The volume is closed once the mount has ended, so no job may outlast that.
impl<T> Drop for ConcurrencyLimiter<T> {
    fn drop(&mut self) {
        while let Some(thread) = { self.0.state.lock().extra_threads.pop() } {
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use parking_lot::RwLock;

    use super::*;

    #[test]
    fn jobs_step_aside_as_far_as_their_memory_allows_and_all_are_run() {
        // The only thread of this mount never runs a job.
        let spares = Spares::new(1, 5 * WAITING_CALL_BYTES);
        let rules = Rules { permits: 2, may_step_aside: true, watchdog: None };
        let limiter = ConcurrencyLimiter::new(RwLock::new(()), &spares, rules);
        let (disk, (begin, begun)) = (limiter.handler().write(), mpsc::channel());
        for _ in 0..20 {
            let begin = begin.clone();
            limiter.run(move |disk| {
                runtime::out_of_turn(|| {
                    begin.send(()).unwrap();
                    drop(disk.read());
                })
            });
        }
        (0..5 + 2).for_each(|_| begun.recv_timeout(Duration::from_secs(30)).unwrap());
        assert_eq!(limiter.0.state.lock().queue.len(), 13);
        drop(disk);
        let shared = limiter.0.clone();
        drop(limiter);
        assert_eq!((begun.try_iter().count(), shared.state.lock().held_permits), (13, 0));
        assert_eq!(spares.waiting_bytes.load(Relaxed), 5 * WAITING_CALL_BYTES);
    }
}
