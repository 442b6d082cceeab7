//! A clock that leaves out pauses of this process while something is being timed.
//!
//! A process that is stopped or frozen cannot hear its disks answer, so that time must count in no
//! timeout. Nothing tells a process that it was frozen. So a thread *ticks*, and the clock may run
//! only a little ahead of the last tick. Whichever thread wakes first after a pause sees the same
//! time.
//!
//! Ticking would wake an idle process 25 times a second, so the clock ticks only while somebody
//! holds a [`PauseGuard`]. Without one it follows the system's monotonic clock. It is in one of
//! three modes:
//!
//! | Mode | The timer | Taking and dropping a guard | Ends when |
//! |---|---|---|---|
//! | Idle | Off | Arms the timer | A guard is taken |
//! | Armed | Has not fired yet | The last guard turns it off, so a short call wakes nobody | That happens, the timer fires, or guards keep coming for a whole tick |
//! | Ticking | Fires at each tick | Only counts, with no system call | A tick passes with no guard |
//!
//! # Invariants
//!
//! - The clock never runs backwards, since the system's time is read under the lock.
//! - While a guard is held the timer is on, and one pause counts for `MAX_COUNTED_PAUSE` at most.
//!
//! # Locks
//!
//! The clock's lock is a leaf, so the time may be read under any other.

use std::fs::File;
use std::io::{self, Read};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

use crate::config::cluster::{CLOCK_TICK, MAX_COUNTED_PAUSE};

static CLOCK: LazyLock<&'static Clock> = LazyLock::new(Clock::start);

#[cfg(test)]
thread_local! {
    /// The time of the simulation that runs on this thread, if one does. It replaces the real
    /// clock.
    pub(super) static SIMULATED_TIME: std::cell::Cell<Option<Duration>> = const { std::cell::Cell::new(None) };
}

/// The time since the clock was first used, without the pauses that fell under a guard.
pub(super) fn running_time() -> Duration {
    #[cfg(test)]
    if let Some(time) = SIMULATED_TIME.get() {
        return time;
    }
    CLOCK.read()
}

/// Keeps pauses of the process out of the clock until it is dropped.
#[must_use]
pub(crate) struct PauseGuard(Option<&'static Clock>);

/// Has the clock leave out pauses of the process for as long as the guard is held. Take the guard
/// before reading the start time of whatever is timed.
///
/// Every timeout that fails a call needs a guard, and so does work whose duration is multiplied
/// into a rest that has no limit. A wait that may last for as long as the mount must hold none.
pub(crate) fn exclude_pauses() -> PauseGuard {
    #[cfg(test)]
    if SIMULATED_TIME.get().is_some() {
        return PauseGuard(None);
    }
    CLOCK.guard()
}

impl Drop for PauseGuard {
    fn drop(&mut self) {
        self.0.iter().for_each(|clock| clock.release_guard());
    }
}

/// Turns the system's time into running time.
#[derive(Default)]
struct State {
    /// How far the clock is behind the system's.
    paused: Duration,
    /// The clock goes no further than this before the next tick. It is set while the timer is on.
    limit: Option<Duration>,
    /// When the timer was last turned off, and since when it has never been off for a whole tick.
    /// Both are in the system's time.
    stopped_at: Option<Duration>,
    busy_since: Duration,
}

impl State {
    fn read(&self, system: Duration) -> Duration {
        system.saturating_sub(self.paused).min(self.limit.unwrap_or(Duration::MAX))
    }

    fn tick(&mut self, system: Duration) {
        let now = self.read(system);
        (self.paused, self.limit) = (system - now, Some(now + MAX_COUNTED_PAUSE));
    }

    /// Begins to leave out pauses, and says whether guards have kept coming for a whole tick.
    fn start(&mut self, system: Duration) -> bool {
        self.tick(system);
        if self.stopped_at.is_none_or(|stopped_at| system > stopped_at + CLOCK_TICK) {
            self.busy_since = system;
        }
        system >= self.busy_since + CLOCK_TICK
    }

    fn stop(&mut self, system: Duration) {
        self.tick(system);
        (self.limit, self.stopped_at) = (None, Some(system));
    }
}

struct Clock {
    origin: Instant,
    state: RwLock<State>,
    /// The timer that wakes the ticking thread. There is none if no descriptor could be had.
    timer: Option<Timer>,
    /// Whether the thread that ticks has been started.
    has_thread: AtomicBool,
    guards: AtomicUsize,
    /// Whether a guard has been taken since the last tick.
    was_guarded: AtomicBool,
    /// Whether only the ticking thread may turn the timer off. It is changed under `state`.
    is_ticking: AtomicBool,
}

impl Clock {
    fn start() -> &'static Self {
        let clock: &Self = Box::leak(Box::new(Self {
            origin: Instant::now(),
            state: RwLock::default(),
            timer: Timer::new().ok(),
            has_thread: false.into(),
            guards: 0.into(),
            was_guarded: false.into(),
            is_ticking: false.into(),
        }));
        if let Some(timer) = &clock.timer {
            let thread = std::thread::Builder::new().name("clock".into()).spawn(move || {
                loop {
                    timer.wait();
                    clock.tick();
                }
            });
            clock.has_thread.store(thread.is_ok(), Relaxed);
        }
        clock
    }

    fn read(&self) -> Duration {
        let state = self.state.read();
        state.read(self.origin.elapsed())
    }

    fn set_timer(&self, period: Duration) {
        self.timer.iter().for_each(|timer| timer.set_period(period));
    }

    fn guard(&'static self) -> PauseGuard {
        if !self.has_thread.load(Relaxed) {
            // Without ticks no timeout would ever pass, so pauses have to count.
            return PauseGuard(None);
        }
        self.guards.fetch_add(1, SeqCst);
        self.was_guarded.store(true, Relaxed);
        if !self.is_ticking.load(SeqCst) {
            let mut state = self.state.write();
            if state.limit.is_none() {
                self.is_ticking.store(state.start(self.origin.elapsed()), SeqCst);
                self.set_timer(CLOCK_TICK);
            }
        }
        PauseGuard(Some(self))
    }

    fn release_guard(&self) {
        if self.guards.fetch_sub(1, SeqCst) == 1 && !self.is_ticking.load(SeqCst) {
            let mut state = self.state.write();
            let is_armed = state.limit.is_some() && !self.is_ticking.load(SeqCst);
            if is_armed && self.guards.load(SeqCst) == 0 {
                self.stop(&mut state);
            }
        }
    }

    fn tick(&self) {
        let mut state = self.state.write();
        if state.limit.is_none() {
            return;
        }
        // The flag is cleared before the guards are counted, and `guard` does the opposite. So a
        // new guard is either counted here, or waits for the lock and turns the timer on again.
        self.is_ticking.store(false, SeqCst);
        if self.was_guarded.swap(false, Relaxed) || self.guards.load(SeqCst) > 0 {
            state.tick(self.origin.elapsed());
            self.is_ticking.store(true, SeqCst);
        } else {
            self.stop(&mut state);
        }
    }

    fn stop(&self, state: &mut State) {
        state.stop(self.origin.elapsed());
        self.set_timer(Duration::ZERO);
    }
}

/// A periodic timer in the kernel. Unlike a condition variable, it can be turned on and off without
/// waking the thread that waits for it.
struct Timer(File);

impl Timer {
    fn new() -> io::Result<Self> {
        Ok(Self(timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?.into()))
    }

    /// Has the timer fire after each `period`, which is under a second. A period of zero turns it
    /// off.
    fn set_period(&self, period: Duration) {
        let period = Timespec { tv_sec: 0, tv_nsec: period.subsec_nanos() as _ };
        let times = Itimerspec { it_value: period, it_interval: period };
        // With a timer's descriptor and valid times, the call cannot fail.
        let _ = timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &times);
    }

    /// Waits until the timer fires.
    fn wait(&self) {
        if (&self.0).read_exact(&mut [0; 8]).is_err() {
            std::thread::sleep(CLOCK_TICK);
        }
    }
}

const _: () = assert!(CLOCK_TICK.as_secs() == 0, "the timer's period is set in nanoseconds");

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    #[test]
    fn a_pause_counts_for_no_more_than_the_lead() {
        let mut state = State::default();
        state.start(ms(0));
        [40, 85, 125].into_iter().for_each(|millis| state.tick(ms(millis)));
        assert_eq!(state.read(ms(150)), ms(150));
        // After a minute's pause, a reader wakes before the thread that ticks.
        assert_eq!(state.read(ms(60_000)), ms(205));
        state.tick(ms(60_001));
        assert_eq!([60_001, 60_031].map(|millis| state.read(ms(millis))), [ms(205), ms(235)]);
    }

    #[test]
    fn idle_time_counts_but_a_pause_before_the_first_tick_does_not() {
        let mut state = State::default();
        state.start(ms(5000));
        assert_eq!(state.read(ms(5010)), ms(5010));
        state.stop(ms(65_000));
        assert_eq!([65_000, 75_000].map(|millis| state.read(ms(millis))), [ms(5080), ms(15_080)]);
    }

    #[test]
    fn only_guards_that_keep_coming_start_the_ticking() {
        let mut state = State::default();
        let mut call_at = |millis| {
            let is_busy = state.start(ms(millis));
            state.stop(ms(millis + 1));
            is_busy
        };
        assert_eq!([500, 502, 1000, 1002, 1500].map(&mut call_at), [false; 5]);
        assert_eq!([1520, 1540].map(&mut call_at), [false, true]);
    }

    #[test]
    fn the_clock_runs_on_under_a_guard_and_stops_ticking_after_it() {
        let clock = Clock::start();
        let wait_until = |is_done: &dyn Fn() -> bool| {
            let began = Instant::now();
            while !is_done() {
                assert!(began.elapsed() < Duration::from_secs(30));
                std::thread::sleep(ms(5));
            }
        };
        let (guard, began) = (clock.guard(), clock.read());
        wait_until(&|| clock.read() > began + 3 * MAX_COUNTED_PAUSE);
        assert!(clock.state.read().limit.is_some());
        drop(guard);
        wait_until(&|| clock.state.read().limit.is_none());
    }
}
