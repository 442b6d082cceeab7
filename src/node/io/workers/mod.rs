//! A few threads that run jobs. Each node has its own, so that a hung disk holds only those.

mod deadline;
mod heartbeat;
mod queue;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::runtime::{self, Condvar, Instant, Mutex, MutexGuard, RecvTimeoutError};
pub(crate) use deadline::{HangDetector, SPIN_UP_FACTOR};
pub(crate) use heartbeat::Heartbeat;
pub(crate) use queue::{IoPriority, rest_after};
use queue::{JobQueue, JobState, RunningJobs};

const MAX_THREADS: usize = 6;
const IDLE_EXIT: Duration = Duration::from_secs(5);

/// A disk that has owed an answer this long would not give another at once.
const STUCK_FROM: Duration = Duration::from_millis(100);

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
    clock: Arc<RunningJobs>,
    deadline: Arc<HangDetector>,
}

impl WorkerPool {
    pub fn new(deadline: Arc<HangDetector>) -> Arc<Self> {
        let clock = Arc::<RunningJobs>::default();
        deadline.watch(&clock);
        let (closing, threads, hung, spawn_failed, generation) = Default::default();
        let queue = JobQueue::new(clock.clone());
        let state = Mutex::new(State { queue, closing, threads, hung, spawn_failed, generation });
        Arc::new(Self { state, work: Condvar::new(), clock, deadline })
    }

    pub fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        self.run_in(IoPriority::Immediate, |_| job())
    }

    pub fn run_in<T: Send + 'static>(
        self: &Arc<Self>,
        lane: IoPriority,
        job: impl FnOnce(&JobContext) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        let ((sender, result), ticket) = (runtime::one_shot(), JobState::new(lane));
        let mut state = self.state.lock();
        if !state.hung {
            state.queue.push(ticket.clone(), Box::new(move |pulse| drop(sender.send(job(pulse)))));
            self.dispatch(state);
        }
        JobHandle { result, ticket: Some(ticket), workers: self.clone() }
    }

    fn dispatch(self: &Arc<Self>, mut state: MutexGuard<State>) {
        if state.threads < (state.queue.demand() + state.closing.len()).min(MAX_THREADS) {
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
            closing.iter().for_each(|(ticket, _)| state.queue.begin(ticket));
            match closing.map_or_else(|| state.queue.start(), Ok) {
                Ok((ticket, job)) => {
                    if state.threads > 1 && state.queue.demand() > self.clock.running() {
                        self.work.notify_one();
                    }
                    let (began, pulse) =
                        (Instant::now(), JobContext { workers: self, ticket: &ticket });
                    MutexGuard::unlocked(&mut state, move || {
                        if pulse.ticket.is_wanted.load(Relaxed) {
                            Heartbeat::begin(pulse.ticket, self.deadline.limit());
                            job(&pulse);
                        }
                    });
                    state.queue.end(&ticket, began.elapsed());
                    idle = false;
                }
                Err(_) if idle && state.queue.is_empty() => {
                    state.threads -= 1;
                    return;
                }
                Err(delay) => {
                    let timed_out =
                        self.work.wait_for(&mut state, delay.min(IDLE_EXIT)).timed_out();
                    idle = timed_out && delay >= IDLE_EXIT;
                }
            }
        }
    }

    /// Makes a user's call on this thread, under the deadline, unless an earlier one is stuck.
    pub fn run_inline<T>(&self, call: impl FnOnce() -> Option<T>) -> Option<T> {
        let (ticket, mut state) = (JobState::new(IoPriority::Interactive), self.state.lock());
        if state.hung || self.stuck_for() > STUCK_FROM {
            return None;
        }
        state.queue.begin(&ticket);
        let result = MutexGuard::unlocked(&mut state, call);
        state.queue.end(&ticket, Duration::ZERO);
        result
    }

    /// The longest that a running call has gone without an answer.
    pub fn stuck_for(&self) -> Duration {
        self.clock.stuck_for()
    }

    /// Whether no call is running.
    pub fn is_idle(&self) -> bool {
        self.clock.running() == 0
    }

    /// Whether a call has missed the deadline. From then on, jobs fail at once until `revive`.
    pub fn is_hung(&self) -> bool {
        let mut state = self.state.lock();
        if !state.hung && self.deadline.has_passed(self.stuck_for()) {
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
            runtime::sleep(Duration::from_millis(1));
        }
    }

    /// Takes jobs again if every late call has returned, so that none can overtake a new one.
    pub fn revive(&self) -> bool {
        let mut state = self.state.lock();
        state.hung &= self.clock.running() > 0;
        !state.hung
    }

    /// Takes jobs again without waiting for late calls, which is safe once the node has another
    /// directory.
    pub fn abandon_hung_calls(&self) {
        let mut state = self.state.lock();
        if state.hung {
            let unclosed = std::mem::take(&mut state.closing);
            (state.hung, state.threads, state.generation) = (false, 0, state.generation + 1);
            self.clock.clear();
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
    ticket: &'a Arc<JobState>,
}

impl JobContext<'_> {
    /// Fails once nobody waits for the job.
    pub fn report_progress(&self) -> io::Result<()> {
        *self.ticket.stirred_at.lock() = Instant::now();
        self.check_wanted()
    }

    fn check_wanted(&self) -> io::Result<()> {
        match self.ticket.is_wanted.load(Relaxed) {
            true => Ok(()),
            false => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    /// Waits for that time, unless another job does. Unlike `beat`, it does not renew the job's turn.
    pub fn wait_while_queue_is_empty(&self, until: Instant) -> io::Result<()> {
        loop {
            *self.ticket.heard_at.lock() = Instant::now();
            if Instant::now() >= until || !self.workers.state.lock().queue.is_empty() {
                return self.check_wanted();
            }
            self.check_wanted()?;
            runtime::sleep(Duration::from_millis(5));
        }
    }

    /// Like `beat`, and first makes way for any users.
    pub fn yield_to_users(&self) -> io::Result<()> {
        let work = self.ticket.stirred_at.lock().elapsed();
        if work > Duration::from_millis(1) && self.workers.state.lock().queue.has_users() {
            // Resting must not look like a hang.
            let until = Instant::now() + rest_after(work);
            while Instant::now() < until {
                self.report_progress()?;
                runtime::sleep(work.min(Duration::from_millis(20)));
            }
        }
        self.report_progress()
    }
}

/// A job's result, to come. If this is dropped, a job that has not begun never does.
pub(crate) struct JobHandle<T> {
    result: runtime::Receiver<io::Result<T>>,
    ticket: Option<Arc<JobState>>,
    workers: Arc<WorkerPool>,
}

impl<T> JobHandle<T> {
    const POLL: Duration = Duration::from_millis(100);

    /// The result, or `TimedOut` once the node counts as hung.
    pub fn wait(self) -> io::Result<T> {
        self.wait_while(|| true).expect("there is no other way out")
    }

    /// Like `wait`, but gives up once it is no longer told to `go_on`.
    pub fn wait_while(&self, mut go_on: impl FnMut() -> bool) -> Option<io::Result<T>> {
        loop {
            let result = self.poll(Self::POLL);
            if result.is_some() || !go_on() {
                return result;
            }
        }
    }

    pub fn poll(&self, patience: Duration) -> Option<io::Result<T>> {
        let lacks_threads = || {
            let state = self.workers.state.lock();
            state.spawn_failed && !state.hung
        };
        match self.result.recv_timeout(patience) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Timeout) if !self.workers.is_hung() => None,
            Err(_) if lacks_threads() => Some(Err(io::Error::from_raw_os_error(libc::EAGAIN))),
            Err(_) => Some(Err(io::Error::new(io::ErrorKind::TimedOut, "it does not answer"))),
        }
    }

    /// Makes a read no longer yield to users.
    pub fn promote(&self) {
        let ticket = self.ticket.iter().find(|ticket| ticket.lane() == IoPriority::Background);
        if let Some(ticket) = ticket {
            let state = self.workers.state.lock();
            ticket.is_due.store(true, Relaxed);
            self.workers.dispatch(state);
        }
    }

    /// Lets the job run though nobody waits for it.
    pub fn detach(mut self) {
        self.ticket = None;
    }
}

impl<T> Drop for JobHandle<T> {
    fn drop(&mut self) {
        self.ticket.iter().for_each(|ticket| ticket.is_wanted.store(false, Relaxed));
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
