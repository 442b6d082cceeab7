//! Runs the background tasks of an open volume.
//!
//! Threads that serve one part belong to that part, and are no tasks: the nodes' workers, the
//! clock, the renewal of credentials, the control socket's threads, and the mount's, such as its
//! eager committer.
//!
//! A *task* is one kind of work, such as cleaning or scrubbing. It runs in *steps*, and each step
//! says when the task wants to run [`Next`]: at once, after some time, or when it is woken. A task
//! names the [`Event`]s that wake it, and whoever makes work for it notifies one of those.
//!
//! # Invariants
//!
//! - Each task has a thread of its own, so a step that takes hours, or waits for a hung disk, holds
//!   up no other task. The thread starts in [`Scheduler::spawn`], so a shortage of threads fails
//!   the mount and never a later step.
//! - A task's events are armed before each step. An event that is notified during a step therefore
//!   brings another step.
//! - Events bring a task at most one step in each `MIN_WAKE_INTERVAL`. However many writes there are,
//!   they make at most one system call for each task in that time.
//!
//! # Locks
//!
//! The scheduler holds no lock while a step runs. A task's `thread` lock is held while the task is
//! joined, so a step must not stop its own task.

use std::sync::Arc;
use std::time::Duration;

use crate::config::maintenance::{FIRST_RETRY_DELAY, MAX_RETRY_DELAY, MIN_WAKE_INTERVAL};
use crate::error::{Error, Result};
use crate::runtime::{self, Event, Instant, JoinHandle, Listener, Mutex};

/// When a task wants its next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    /// At once, because more work is waiting.
    Now,
    /// After this time. Events do not bring the step forward.
    After(Duration),
    /// When one of the task's events is notified.
    WhenWoken,
    /// When one of the task's events is notified, and after this time at the latest.
    WhenWokenOrAfter(Duration),
}

impl Next {
    /// When woken, or after the shortest of `delays` if there are any. A delay counts as at least
    /// `MIN_WAKE_INTERVAL`, so that a deadline which stays overdue cannot make a task spin.
    pub fn when_woken_or_after(delays: impl IntoIterator<Item = Duration>) -> Self {
        let shortest = delays.into_iter().min().map(|delay| delay.max(MIN_WAKE_INTERVAL));
        shortest.map_or(Self::WhenWoken, Self::WhenWokenOrAfter)
    }
}

/// Starts and stops the background tasks of one volume.
#[derive(Default)]
pub(crate) struct Scheduler {
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    tasks: Vec<TaskHandle>,
    is_stopped: bool,
}

/// Stops one task. Dropping the handle leaves the task running until the scheduler stops.
#[derive(Clone)]
pub(crate) struct TaskHandle {
    listener: Arc<Listener>,
    thread: Arc<Mutex<Option<JoinHandle<()>>>>,
    #[cfg(test)]
    steps: Arc<(&'static str, parking_lot::Mutex<u64>)>,
}

impl TaskHandle {
    /// Ends the task, and waits for the step that it is running.
    pub fn stop(&self) {
        self.listener.close();
        let mut thread = self.thread.lock();
        // A panic has been reported by the thread that it happened on.
        drop(thread.take().map(JoinHandle::join));
    }
}

impl Scheduler {
    /// Starts a task that `events` wake. Its first step runs at once. A step that fails is tried
    /// again when the task is woken, or after a delay that grows while it keeps failing.
    pub fn spawn(
        &self,
        name: &'static str,
        events: &[&Event],
        step: impl FnMut() -> Result<Next> + Send + 'static,
    ) -> Result<TaskHandle> {
        #[cfg(test)]
        let steps = Arc::new((name, parking_lot::Mutex::new(0)));
        #[cfg(test)]
        let step = {
            let (steps, mut step) = (steps.clone(), step);
            move || {
                *steps.1.lock() += 1;
                step()
            }
        };
        let (listener, mut state) = (Arc::<Listener>::default(), self.state.lock());
        if state.is_stopped {
            listener.close();
        }
        let (own_listener, events) =
            (listener.clone(), Vec::from_iter(events.iter().copied().cloned()));
        let thread = runtime::spawn(name, move || run(name, &own_listener, &events, step));
        let handle = TaskHandle {
            listener,
            thread: Arc::new(Mutex::new(Some(thread.map_err(Error::Short)?))),
            #[cfg(test)]
            steps,
        };
        state.tasks.push(handle.clone());
        Ok(handle)
    }

    /// Ends all tasks, and waits for the steps that they are running. A later task takes no step.
    pub fn stop(&self) {
        let mut state = self.state.lock();
        state.is_stopped = true;
        let tasks = state.tasks.clone();
        drop(state);
        tasks.iter().for_each(|task| task.listener.close());
        tasks.iter().for_each(TaskHandle::stop);
    }

    /// The name of each task, and how many steps it has begun.
    #[cfg(test)]
    pub fn step_counts(&self) -> Vec<(&'static str, u64)> {
        self.state.lock().tasks.iter().map(|task| (task.steps.0, *task.steps.1.lock())).collect()
    }
}

/// Repeats `step` until the listener is closed.
fn run(
    name: &str,
    listener: &Arc<Listener>,
    events: &[Event],
    mut step: impl FnMut() -> Result<Next>,
) {
    let mut failing_since = None;
    while !listener.is_closed() {
        listener.arm(events);
        let next = match step() {
            Ok(next) => {
                failing_since = None;
                next
            }
            // A node's failure has been logged where it was met, and the work stays queued.
            Err(error) => {
                log::debug!("{name}: {error}");
                // Counting failures would let the steps that events bring inflate the delay.
                let failing_for = failing_since.get_or_insert_with(Instant::now).elapsed();
                Next::WhenWokenOrAfter(failing_for.clamp(FIRST_RETRY_DELAY, MAX_RETRY_DELAY))
            }
        };
        match next {
            Next::Now => {}
            Next::After(delay) => listener.sleep(delay),
            Next::WhenWoken => wait_for_event(listener, None),
            Next::WhenWokenOrAfter(timeout) => wait_for_event(listener, Some(timeout)),
        }
    }
}

/// Waits for an event or the timeout. An event that comes soon waits out `MIN_WAKE_INTERVAL`.
fn wait_for_event(listener: &Listener, timeout: Option<Duration>) {
    let began = Instant::now();
    listener.wait(timeout);
    let least = timeout.map_or(MIN_WAKE_INTERVAL, |timeout| timeout.min(MIN_WAKE_INTERVAL));
    if let Some(rest) = least.checked_sub(began.elapsed()).filter(|rest| !rest.is_zero()) {
        listener.sleep(rest);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    use super::*;
    use crate::runtime::{simulate, sleep};

    const SECOND: Duration = Duration::from_secs(1);

    fn steps(scheduler: &Scheduler) -> Vec<u64> {
        scheduler.step_counts().into_iter().map(|(_, count)| count).collect()
    }

    #[test]
    fn no_wake_up_is_lost_in_any_order_of_the_threads() {
        for seed in 0..200 {
            simulate(seed, || {
                let (scheduler, event) = (Scheduler::default(), Event::default());
                let (work, seen) = (Arc::new(Mutex::new(0)), Arc::new(AtomicU64::new(0)));
                let (own_work, own_seen) = (work.clone(), seen.clone());
                let step = move || {
                    own_seen.store(*own_work.lock(), Relaxed);
                    sleep(MIN_WAKE_INTERVAL);
                    Ok(Next::WhenWoken)
                };
                scheduler.spawn("worker", &[&event], step).unwrap();
                for round in 1..=20 {
                    *work.lock() = round;
                    event.notify();
                    // The next change meets the task as it wakes, in its step, or as it goes to
                    // sleep.
                    let pause = fastrand::u32(..5);
                    sleep(MIN_WAKE_INTERVAL * pause);
                    assert!(pause < 3 || seen.load(Relaxed) == round);
                }
                scheduler.stop();
            });
        }
    }

    #[test]
    fn a_flood_of_events_brings_few_steps_and_a_long_step_holds_up_no_other_task() {
        simulate(0, || {
            let (scheduler, event) = (Scheduler::default(), Event::default());
            let slow = || {
                sleep(SECOND * 60);
                Ok(Next::WhenWoken)
            };
            scheduler.spawn("slow", &[&event], slow).unwrap();
            scheduler.spawn("woken", &[&event], || Ok(Next::WhenWoken)).unwrap();
            scheduler.spawn("timed", &[&event], || Ok(Next::After(MIN_WAKE_INTERVAL * 4))).unwrap();
            for _ in 0..950 {
                sleep(MIN_WAKE_INTERVAL / 100);
                event.notify();
            }
            assert_eq!(steps(&scheduler), [1, 10, 3]);
            scheduler.stop();
        });
    }

    #[test]
    fn a_failing_task_backs_off_until_it_is_woken_and_a_stopped_task_runs_no_more() {
        simulate(0, || {
            let (scheduler, event) = (Scheduler::default(), Event::default());
            let task = scheduler.spawn("failing", &[&event], || Err(Error::NoSpace)).unwrap();
            sleep(MAX_RETRY_DELAY * 10);
            let failures = steps(&scheduler)[0];
            assert!((10..20).contains(&failures), "{failures}");
            event.notify();
            sleep(MIN_WAKE_INTERVAL);
            assert_eq!(steps(&scheduler), [failures + 1]);
            task.stop();
            event.notify();
            sleep(MAX_RETRY_DELAY * 2);
            assert_eq!(steps(&scheduler), [failures + 1]);
        });
    }
}
