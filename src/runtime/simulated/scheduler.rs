//! Runs threads one at a time, in an order drawn from a seed. Shuttle switches between them; it
//! does not model time, so the clock and the timeouts are kept here.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use shuttle::scheduler::{Schedule, Scheduler, Task, TaskId};
use shuttle::thread::Thread;

use super::Instant;
use crate::runtime::clock::SIMULATED_TIME;

/// The stack of each simulated thread.
const STACK_BYTES: usize = 512 << 10;

/// A time, and a number that keeps two entries for it apart.
type TimerKey = (Instant, u64);

struct Simulation {
    rng: Rng,
    /// A thread that takes a lock gives way once in this many times.
    switch_odds: u32,
    keys: u64,
    /// The threads that wait with a deadline, ordered by it.
    alarms: BTreeMap<TimerKey, Thread>,
    /// The calls that are under way, by when they must have returned.
    calls: BTreeMap<TimerKey, &'static str>,
}

thread_local! {
    /// Shuttle's threads all run on the system's thread that started them.
    static SIMULATION: RefCell<Option<Simulation>> = const { RefCell::new(None) };
}

fn with<T>(use_it: impl FnOnce(&mut Simulation) -> T) -> Option<T> {
    SIMULATION.with_borrow_mut(|simulation| simulation.as_mut().map(use_it))
}

impl Simulation {
    fn key(&mut self, time: Instant) -> TimerKey {
        self.keys += 1;
        (time, self.keys)
    }

    /// Moves the clock on to the next alarm, and returns the thread that the alarm wakes.
    fn advance(&mut self) -> Thread {
        let ((time, _), thread) = self.alarms.pop_first().expect("all threads wait for each other");
        let due = time.saturating_duration_since(Instant::default());
        SIMULATED_TIME.set(SIMULATED_TIME.get().max(Some(due)));
        if let Some((_, call)) = self.calls.first_key_value().filter(|(key, _)| key.0 < time) {
            panic!("{call} does not return");
        }
        thread
    }
}

/// Picks any thread that can run. Thread 0 advances the clock, and runs only when no other can.
struct RandomScheduler {
    rng: Rng,
    has_run: bool,
}

impl Scheduler for RandomScheduler {
    fn new_execution(&mut self) -> Option<Schedule> {
        (!std::mem::replace(&mut self.has_run, true)).then(|| Schedule::new(0))
    }

    fn next_task(&mut self, tasks: &[&Task], _: Option<TaskId>, _: bool) -> Option<TaskId> {
        let timekeeper = TaskId::from(0);
        let ready = || tasks.iter().filter(|task| task.runnable() && task.id() != timekeeper);
        let place = self.rng.usize(..ready().count().max(1));
        Some(ready().nth(place).map_or(timekeeper, |task| task.id()))
    }

    fn next_u64(&mut self) -> u64 {
        self.rng.u64(..)
    }
}

/// The time that files are stamped with. It decides how well metadata compresses, so a simulation
/// has its own, which never shows the same time twice.
pub(crate) fn system_time() -> SystemTime {
    let Some((now, serial)) = with(|it| it.key(Instant::now())) else { return SystemTime::now() };
    let start = SystemTime::UNIX_EPOCH + 20_000 * DAY;
    // The low bits are noise, as those of a real clock are.
    let nanos = (serial << 18) + Rng::with_seed(serial).u64(..1 << 18);
    start + now.saturating_duration_since(Instant::default()) + Duration::from_nanos(nanos)
}

/// Runs `main`, and every thread that it starts, to their ends.
pub(crate) fn simulate<T: Send + 'static>(
    seed: u64,
    main: impl Fn() -> T + Send + Sync + 'static,
) -> T {
    fastrand::seed(seed);
    let mut rng = Rng::with_seed(seed);
    let scheduler = RandomScheduler { rng: rng.fork(), has_run: false };
    let switch_odds = [8, 60, 500][rng.usize(..3)];
    let (keys, alarms, calls) = Default::default();
    SIMULATION.set(Some(Simulation { rng, switch_odds, keys, alarms, calls }));
    SIMULATED_TIME.set(Some(Duration::ZERO));

    let mut config = shuttle::Config::new();
    config.stack_size = STACK_BYTES;
    config.max_steps = shuttle::MaxSteps::None;
    config.failure_persistence = shuttle::FailurePersistence::None;
    let (main, result) = (Arc::new(main), Arc::new(parking_lot::Mutex::new(None)));
    let outcome = result.clone();
    shuttle::Runner::new(scheduler, config).run(move || {
        let (main, result) = (main.clone(), outcome.clone());
        shuttle::thread::spawn(move || {
            let value = main();
            *result.lock() = Some(value);
        });
        shuttle::thread::yield_now();
        while outcome.lock().is_none() || with(|it| it.alarms.is_empty()) == Some(false) {
            let has_ended = outcome.lock().is_some();
            let thread = with(|it| {
                assert!(
                    !has_ended || Instant::now() < Instant::default() + DAY,
                    "a thread does not end"
                );
                it.advance()
            });
            thread.iter().for_each(Thread::unpark);
            shuttle::thread::yield_now();
        }
    });
    SIMULATION.set(None);
    SIMULATED_TIME.set(None);
    result.lock().take().expect("the simulation has ended")
}

const DAY: Duration = Duration::from_secs(86_400);

/// Fails the simulation unless `call` returns within `limit`.
pub(crate) fn in_time<T>(what: &'static str, limit: Duration, call: impl FnOnce() -> T) -> T {
    let key = with(|it| {
        let key = it.key(Instant::now() + limit);
        it.calls.insert(key, what);
        key
    });
    let value = call();
    with(|it| it.calls.remove(&key?));
    value
}

/// Whether a simulation runs on this thread.
pub(super) fn is_simulating() -> bool {
    SIMULATED_TIME.get().is_some()
}

/// Lets another thread run first, if the seed says so.
pub(super) fn offer_turn() {
    if with(|it| it.rng.u32(..it.switch_odds) == 0) == Some(true) {
        shuttle::thread::yield_now();
    }
}

/// Stops this thread of the simulation until it is unparked, or until the deadline.
pub(super) fn park(deadline: Option<Instant>) {
    let alarm = deadline.and_then(|time| {
        let thread = shuttle::thread::current();
        with(|it| {
            let key = it.key(time);
            it.alarms.insert(key, thread);
            key
        })
    });
    shuttle::thread::park();
    with(|it| it.alarms.remove(&alarm?));
}
