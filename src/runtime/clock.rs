//! A clock that stands still while this process does not run.
//!
//! A stopped or frozen process cannot hear its disks answer, so that time must count in no deadline.
//! Nothing tells a process that it was frozen. So a thread ticks, and the clock may run only a little
//! ahead of the last tick. Whichever thread wakes first after a pause sees the same time.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(40);

/// The most that one pause counts for. No read is called slow for taking this long.
const LEAD_NANOS: u64 = 2 * TICK.as_nanos() as u64;

static CLOCK: RunningClock = RunningClock::new();

static START: LazyLock<Instant> = LazyLock::new(|| {
    let ticker = std::thread::Builder::new().name("clock".into()).spawn(|| {
        loop {
            CLOCK.tick(system_nanos());
            std::thread::sleep(TICK);
        }
    });
    if ticker.is_err() {
        // Without a thread, pauses count. Otherwise no deadline would ever pass.
        CLOCK.limit_nanos.store(u64::MAX, SeqCst);
    }
    Instant::now()
});

fn system_nanos() -> u64 {
    START.elapsed().as_nanos() as u64
}

/// How long this process has run since it first asked.
pub(super) fn running_time() -> Duration {
    Duration::from_nanos(CLOCK.read(system_nanos))
}

struct RunningClock {
    /// The clock goes no further than this before the next tick.
    limit_nanos: AtomicU64,
    /// How far it is behind the system's clock.
    paused_nanos: AtomicU64,
}

impl RunningClock {
    const fn new() -> Self {
        Self { limit_nanos: AtomicU64::new(LEAD_NANOS), paused_nanos: AtomicU64::new(0) }
    }

    /// It loads in the opposite order to the stores in `tick`, so it never runs backwards.
    fn read(&self, system_nanos: impl FnOnce() -> u64) -> u64 {
        let limit = self.limit_nanos.load(SeqCst);
        let paused = self.paused_nanos.load(SeqCst);
        system_nanos().saturating_sub(paused).min(limit)
    }

    fn tick(&self, system_nanos: u64) {
        let now = self.read(|| system_nanos);
        self.paused_nanos.store(system_nanos - now, SeqCst);
        self.limit_nanos.store(now + LEAD_NANOS, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_counts_for_no_more_than_the_lead() {
        let clock = RunningClock::new();
        let read = |millis: u64| clock.read(|| millis * 1_000_000) / 1_000_000;
        let tick = |millis: u64| clock.tick(millis * 1_000_000);
        [40, 85, 125].into_iter().for_each(tick);
        assert_eq!(read(150), 150);
        // After a minute's pause, a reader wakes before the ticker.
        assert_eq!(read(60_000), 205);
        tick(60_001);
        assert_eq!([read(60_001), read(60_031)], [205, 235]);
    }
}
