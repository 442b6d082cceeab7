//! A few threads that run jobs. Each node has its own, so that a hung disk holds only those.

mod hang_detector;
mod heartbeat;
mod queue;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::config::node::{
    DRAIN_POLL_INTERVAL, HANG_CHECK_INTERVAL, INLINE_STUCK_THRESHOLD, MAX_WORKER_THREADS,
    MAX_YIELD_STEP, MIN_WORK_BEFORE_YIELDING, PACED_WAIT_STEP, WORKER_IDLE_TIMEOUT,
};
#[allow(deprecated)]
pub(crate) use crate::node::bridge::SPIN_UP_FACTOR;
use crate::runtime::{self, Condvar, Instant, Mutex, MutexGuard, RecvTimeoutError};
pub(crate) use hang_detector::HangDetector;
pub(crate) use heartbeat::Heartbeat;
pub(crate) use queue::{IoPriority, rest_after};
use queue::{JobQueue, JobState, RunningJobs};

type Job = Box<dyn FnOnce(&JobContext) + Send>;

struct State {
    queue: JobQueue<Job>,
    /// Files to close. Closing can hang too, so these outlast a hang that empties `queue`.
    closing: Vec<Job>,
    threads: usize,
    hung: bool,
    /// Jobs have been dropped for lack of a thread, since the last hang.
    spawn_failed: bool,
    /// Grows when the threads are given up. One that then returns from its call just ends.
    generation: u64,
}

pub(crate) struct WorkerPool {
    state: Mutex<State>,
    work: Condvar,
    running: Arc<RunningJobs>,
    detector: Arc<HangDetector>,
}

impl WorkerPool {
    pub fn new(detector: Arc<HangDetector>) -> Arc<Self> {
        let running = Arc::<RunningJobs>::default();
        detector.watch(&running);
        let (closing, threads, hung, spawn_failed, generation) = Default::default();
        let queue = JobQueue::new(running.clone());
        let state = Mutex::new(State { queue, closing, threads, hung, spawn_failed, generation });
        Arc::new(Self { state, work: Condvar::new(), running, detector })
    }

    pub fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        self.run_in(IoPriority::Immediate, |_| job())
    }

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

    fn dispatch(self: &Arc<Self>, mut state: MutexGuard<State>) {
        if state.threads < (state.queue.demand() + state.closing.len()).min(MAX_WORKER_THREADS) {
            let (workers, generation) = (self.clone(), state.generation);
            match runtime::spawn("worker", move || workers.serve(generation)) {
                Ok(_) => state.threads += 1,
                Err(_) if state.threads > 0 => {}
                Err(_) => {
                    // Nobody would run them. Dropped, they fail for lack of a thread.
                    state.spawn_failed = true;
                    let _refused = state.queue.take_all();
                    return drop(state);
                }
            }
        }
        drop(state);
        self.work.notify_one();
    }

    fn serve(&self, generation: u64) {
        let mut state = self.state.lock();
        let mut idle = false;
        while state.generation == generation {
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

    /// Makes a user's call on this thread, under the deadline, unless an earlier one is stuck.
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

    /// The longest that a running call has gone without an answer.
    pub fn stuck_for(&self) -> Duration {
        self.running.stuck_for()
    }

    /// Whether no call is running.
    pub fn is_idle(&self) -> bool {
        self.running.count() == 0
    }

    /// Whether a call has missed the deadline. From then on, jobs fail at once until `revive`.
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
            runtime::sleep(DRAIN_POLL_INTERVAL);
        }
    }

    /// Takes jobs again if every late call has returned, so that none can overtake a new one.
    pub fn revive(&self) -> bool {
        let mut state = self.state.lock();
        state.hung &= self.running.count() > 0;
        !state.hung
    }

    /// Takes jobs again without waiting for late calls, which is safe once the node has another
    /// directory.
    pub fn abandon_hung_calls(&self) {
        let mut state = self.state.lock();
        if state.hung {
            let unclosed = std::mem::take(&mut state.closing);
            (state.hung, state.threads, state.generation) = (false, 0, state.generation + 1);
            self.running.clear();
            drop(state);
            self.work.notify_all();
            let _ = runtime::spawn("closer", move || drop(unclosed));
        }
    }

    /// Wraps something that holds an open file, so that a worker closes it.
    pub fn defer_close<T: Send + 'static>(self: &Arc<Self>, value: T) -> DeferredClose<T> {
        DeferredClose { value: Some(value), workers: self.clone() }
    }
}

/// Lets a job of many calls show that its node answers. The deadline is for each call.
pub(crate) struct JobContext<'a> {
    workers: &'a WorkerPool,
    job_state: &'a Arc<JobState>,
}

impl JobContext<'_> {
    /// Fails once nobody waits for the job.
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

    /// Waits for that time, unless another job does. Unlike `beat`, it does not renew the job's turn.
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

    /// Like `beat`, and first makes way for any users.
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

/// A job's result, to come. If this is dropped, a job that has not begun never does.
pub(crate) struct JobHandle<T> {
    result: runtime::Receiver<io::Result<T>>,
    job_state: Option<Arc<JobState>>,
    workers: Arc<WorkerPool>,
}

impl<T> JobHandle<T> {
    /// The result, or `TimedOut` once the node counts as hung.
    pub fn wait(self) -> io::Result<T> {
        self.wait_while(|| true).expect("there is no other way out")
    }

    /// Like `wait`, but gives up once it is no longer told to `keep_waiting`.
    pub fn wait_while(&self, mut keep_waiting: impl FnMut() -> bool) -> Option<io::Result<T>> {
        loop {
            let result = self.poll(HANG_CHECK_INTERVAL);
            if result.is_some() || !keep_waiting() {
                return result;
            }
        }
    }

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

    /// Makes a read no longer yield to users.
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

/// See [`WorkerPool::keep`].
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
        self.workers.dispatch(state);
    }
}
