//! Runs a node's I/O on a few threads of its own, so that a hung disk blocks only those threads.
//!
//! A *job* is a closure that makes one or more calls on the node. [`WorkerPool::run_in`] queues it
//! with an [`IoPriority`], and returns a [`JobHandle`] to wait on. `queue` decides which job runs
//! next. While a job runs, it shows that the node still answers through its [`JobContext`] or its
//! [`Heartbeat`]. A waiting caller asks the [`HangDetector`] whether the node has been silent for
//! too long. If so the node is *hung*: its queued jobs are dropped and new ones fail at once, until
//! the late calls have returned or are abandoned.
//!
//! Threads are started on demand. An idle thread does not poll: it sleeps until it is given a job,
//! or until its idle timeout ends it.
//!
//! The pool's `state` lock is never held while a job runs, nor while one is dropped. The locks of
//! the hang detector, of the running jobs and of each job's times are taken after it, in that
//! order.

mod hang_detector;
mod heartbeat;
mod queue;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use crate::config::node::{
    HANG_CHECK_INTERVAL, IDLE_POLL_INTERVAL, INLINE_STUCK_THRESHOLD, MAX_WORKER_THREADS,
    MAX_YIELD_STEP, MIN_WORK_BEFORE_YIELDING, PACED_WAIT_STEP, WORKER_IDLE_TIMEOUT,
};
use crate::runtime::{self, Condvar, Instant, Mutex, MutexGuard, RecvTimeoutError};
pub(crate) use hang_detector::HangDetector;
pub(crate) use heartbeat::Heartbeat;
pub(crate) use queue::{IoPriority, rest_after};
use queue::{JobQueue, JobState, RunningJobs};

type BoxedJob = Box<dyn FnOnce(&JobContext) + Send>;

struct State {
    queue: JobQueue<BoxedJob>,
    /// Jobs that close files. They are kept when a hang empties `queue`, because closing can hang
    /// too and must not happen on the caller's thread.
    closing: Vec<BoxedJob>,
    threads: usize,
    hung: bool,
    /// Whether jobs have been dropped for lack of a thread since the last hang.
    spawn_failed: bool,
    /// Increases when hung threads are abandoned. Such a thread ends if its call ever returns.
    restarts: u64,
}

/// The worker threads of one node, and its queue of jobs.
pub(crate) struct WorkerPool {
    state: Mutex<State>,
    work: Condvar,
    running: Arc<RunningJobs>,
    detector: Arc<HangDetector>,
    /// How many [`DeferredClose`] values have not been queued for closing yet.
    open_values: AtomicUsize,
}

impl WorkerPool {
    pub fn new(detector: Arc<HangDetector>) -> Arc<Self> {
        let running = Arc::<RunningJobs>::default();
        detector.watch(&running);
        let (closing, threads, hung, spawn_failed, restarts) = Default::default();
        let queue = JobQueue::new(running.clone());
        let state = Mutex::new(State { queue, closing, threads, hung, spawn_failed, restarts });
        Arc::new(Self { state, work: Condvar::new(), running, detector, open_values: 0.into() })
    }

    /// Starts a short job that waits for no other.
    pub fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        self.run_in(IoPriority::Immediate, |_| job())
    }

    /// Queues a job. If the node is hung, the job is dropped and its handle fails at once.
    pub fn run_in<T: Send + 'static>(
        self: &Arc<Self>,
        priority: IoPriority,
        job: impl FnOnce(&JobContext) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        let ((sender, result), job_state) = (runtime::one_shot(), JobState::new(priority));
        let mut state = self.state.lock();
        if !state.hung {
            state
                .queue
                .push(job_state.clone(), Box::new(move |context| drop(sender.send(job(context)))));
            self.dispatch(state);
        }
        JobHandle { result, job_state: Some(job_state), workers: self.clone() }
    }

    /// Wakes a worker for new work, and first starts another thread if one could be of use.
    fn dispatch(self: &Arc<Self>, mut state: MutexGuard<State>) {
        if state.threads < (state.queue.demand() + state.closing.len()).min(MAX_WORKER_THREADS) {
            let (workers, restarts) = (self.clone(), state.restarts);
            match runtime::spawn("worker", move || workers.serve(restarts)) {
                Ok(_) => state.threads += 1,
                Err(_) if state.threads > 0 => {}
                Err(_) => {
                    // No thread exists to run the jobs. Dropping them makes their handles fail.
                    state.spawn_failed = true;
                    let _refused = state.queue.take_all();
                    return drop(state);
                }
            }
        }
        drop(state);
        self.work.notify_one();
    }

    /// The body of a worker thread.
    fn serve(&self, restarts: u64) {
        let mut state = self.state.lock();
        let mut idle = false;
        while state.restarts == restarts {
            // Closing comes first, or a disk that is never idle would use up the descriptors.
            let closing =
                state.closing.pop().map(|job| (JobState::new(IoPriority::Immediate), job));
            closing.iter().for_each(|(job_state, _)| state.queue.begin(job_state));
            match closing.map_or_else(|| state.queue.start(), Ok) {
                Ok((job_state, job)) => {
                    if state.threads > 1 && state.queue.demand() > self.running.count() {
                        self.work.notify_one();
                    }
                    let (began, context) =
                        (Instant::now(), JobContext { workers: self, job_state: &job_state });
                    MutexGuard::unlocked(&mut state, move || {
                        if context.job_state.is_wanted.load(Relaxed) {
                            Heartbeat::begin(context.job_state, self.detector.timeout());
                            job(&context);
                        }
                    });
                    state.queue.end(&job_state, began.elapsed());
                    idle = false;
                }
                Err(_) if idle && state.queue.is_empty() => {
                    state.threads -= 1;
                    return;
                }
                Err(delay) => {
                    let timed_out =
                        self.work.wait_for(&mut state, delay.min(WORKER_IDLE_TIMEOUT)).timed_out();
                    idle = timed_out && delay >= WORKER_IDLE_TIMEOUT;
                }
            }
        }
    }

    /// Makes a user's call on the calling thread, where it counts as a running job for hang
    /// detection. Returns `None` without making it if an earlier call is stuck.
    pub fn run_inline<T>(&self, call: impl FnOnce() -> Option<T>) -> Option<T> {
        let (job_state, mut state) = (JobState::new(IoPriority::Interactive), self.state.lock());
        if state.hung || self.stuck_for() > INLINE_STUCK_THRESHOLD {
            return None;
        }
        state.queue.begin(&job_state);
        let result = MutexGuard::unlocked(&mut state, call);
        state.queue.end(&job_state, Duration::ZERO);
        result
    }

    /// Returns the longest that any running job has gone without an answer.
    pub fn stuck_for(&self) -> Duration {
        self.running.stuck_for()
    }

    /// Whether no call is running.
    pub fn is_idle(&self) -> bool {
        self.running.count() == 0
    }

    /// Whether a call has gone unanswered for too long. From then on jobs fail at once, until
    /// `revive` or `abandon_hung_calls`.
    pub fn is_hung(&self) -> bool {
        let mut state = self.state.lock();
        if !state.hung && self.detector.has_passed(self.stuck_for()) {
            (state.hung, state.spawn_failed) = (true, false);
            // Dropping a job frees its buffers, and may come back here to close a file.
            let _abandoned = state.queue.take_all();
            drop(state);
            return true;
        }
        state.hung
    }

    /// Returns once all jobs have ended and all files are closed, or the node counts as hung.
    pub fn await_idle(&self) {
        let is_busy =
            |state: &State| state.threads > 0 && state.queue.demand() + state.closing.len() > 0;
        while is_busy(&self.state.lock()) && !self.is_hung() {
            runtime::sleep(IDLE_POLL_INTERVAL);
        }
    }

    /// Accepts jobs again if every late call has returned, so that no old call can land after a new
    /// one. Returns whether the pool accepts jobs.
    pub fn revive(&self) -> bool {
        let mut state = self.state.lock();
        state.hung &= self.running.count() > 0;
        !state.hung
    }

    /// Accepts jobs again without waiting for the late calls. That is safe only once the node has
    /// another backend.
    pub fn abandon_hung_calls(&self) {
        let mut state = self.state.lock();
        if state.hung {
            let unclosed = std::mem::take(&mut state.closing);
            (state.hung, state.threads, state.restarts) = (false, 0, state.restarts + 1);
            self.running.clear();
            drop(state);
            self.work.notify_all();
            let _ = runtime::spawn("closer", move || drop(unclosed));
        }
    }

    /// Wraps a value that holds an open file, so that a worker drops it. Closing a file on a hung
    /// disk can block too.
    pub fn defer_close<T: Send + 'static>(self: &Arc<Self>, value: T) -> DeferredClose<T> {
        self.open_values.fetch_add(1, SeqCst);
        DeferredClose { value: Some(value), workers: self.clone() }
    }

    /// Whether anybody still holds a value from [`Self::defer_close`].
    pub fn has_open_values(&self) -> bool {
        self.open_values.load(SeqCst) > 0
    }
}

/// Lets a job that makes many calls show that its node still answers. The node timeout applies to
/// each call, not to the whole job.
pub(crate) struct JobContext<'a> {
    workers: &'a WorkerPool,
    job_state: &'a Arc<JobState>,
}

impl JobContext<'_> {
    /// Notes that a call has been answered, and renews the job's turn on the disk. It fails once
    /// nobody waits for the job.
    pub fn report_progress(&self) -> io::Result<()> {
        *self.job_state.progress_at.lock() = Instant::now();
        self.check_wanted()
    }

    fn check_wanted(&self) -> io::Result<()> {
        match self.job_state.is_wanted.load(Relaxed) {
            true => Ok(()),
            false => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    /// Sleeps until `until`, or until another job is queued. Unlike `report_progress`, it does not
    /// renew the job's turn on the disk.
    pub fn wait_while_queue_is_empty(&self, until: Instant) -> io::Result<()> {
        loop {
            *self.job_state.bytes_moved_at.lock() = Instant::now();
            if Instant::now() >= until || !self.workers.state.lock().queue.is_empty() {
                return self.check_wanted();
            }
            self.check_wanted()?;
            runtime::sleep(PACED_WAIT_STEP);
        }
    }

    /// Rests if users are at work on the node, and then reports progress.
    pub fn yield_to_users(&self) -> io::Result<()> {
        let work = self.job_state.progress_at.lock().elapsed();
        if work > MIN_WORK_BEFORE_YIELDING && self.workers.state.lock().queue.has_users() {
            // Resting must not look like a hang.
            let until = Instant::now() + rest_after(work);
            while Instant::now() < until {
                self.report_progress()?;
                runtime::sleep(work.min(MAX_YIELD_STEP));
            }
        }
        self.report_progress()
    }
}

/// The future result of a job. Dropping the handle cancels a job that has not begun.
pub(crate) struct JobHandle<T> {
    result: runtime::Receiver<io::Result<T>>,
    job_state: Option<Arc<JobState>>,
    workers: Arc<WorkerPool>,
}

impl<T> JobHandle<T> {
    /// Waits for the result. It fails with `TimedOut` once the node counts as hung.
    pub fn wait(self) -> io::Result<T> {
        self.wait_while(|| true).expect("there is no other way out")
    }

    /// Waits as `wait` does, but returns `None` once `keep_waiting` returns false.
    pub fn wait_while(&self, mut keep_waiting: impl FnMut() -> bool) -> Option<io::Result<T>> {
        loop {
            let result = self.poll(HANG_CHECK_INTERVAL);
            if result.is_some() || !keep_waiting() {
                return result;
            }
        }
    }

    /// Waits for at most `timeout`, and returns `None` if the job has not ended by then.
    pub fn poll(&self, timeout: Duration) -> Option<io::Result<T>> {
        let lacks_threads = || {
            let state = self.workers.state.lock();
            state.spawn_failed && !state.hung
        };
        match self.result.recv_timeout(timeout) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Timeout) if !self.workers.is_hung() => None,
            Err(_) if lacks_threads() => Some(Err(io::Error::from_raw_os_error(libc::EAGAIN))),
            Err(_) => Some(Err(io::Error::new(io::ErrorKind::TimedOut, "it does not answer"))),
        }
    }

    /// Raises a background read to the priority of read-ahead, because somebody now waits for it.
    pub fn promote(&self) {
        let job_state =
            self.job_state.iter().find(|job_state| job_state.priority() == IoPriority::Background);
        if let Some(job_state) = job_state {
            let state = self.workers.state.lock();
            job_state.is_promoted.store(true, Relaxed);
            self.workers.dispatch(state);
        }
    }

    /// Lets the job run though nobody waits for it.
    pub fn detach(mut self) {
        self.job_state = None;
    }
}

impl<T> Drop for JobHandle<T> {
    fn drop(&mut self) {
        self.job_state.iter().for_each(|job_state| job_state.is_wanted.store(false, Relaxed));
    }
}

/// A value that is dropped on one of its node's workers. See [`WorkerPool::defer_close`].
pub(crate) struct DeferredClose<T: Send + 'static> {
    value: Option<T>,
    workers: Arc<WorkerPool>,
}

impl<T: Send> Deref for DeferredClose<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("present until dropped")
    }
}

impl<T: Send> Drop for DeferredClose<T> {
    fn drop(&mut self) {
        let value = self.value.take();
        let mut state = self.workers.state.lock();
        state.closing.push(Box::new(move |_| drop(value)));
        self.workers.open_values.fetch_sub(1, SeqCst);
        self.workers.dispatch(state);
    }
}
