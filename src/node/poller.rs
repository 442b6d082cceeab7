//! Waits for a read on the thread that wants it. Flash answers sooner than two threads can wake each other.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long a read is polled before it goes to a worker.
const LIMIT: Duration = Duration::from_micros(200);

/// Other readers give the processor back sooner than this. A busy program keeps it for a whole time slice.
const LOST_FROM: Duration = Duration::from_millis(1);

/// After that, the processor is kept for this many times as long as it was lost, and no longer than `LONGEST_HOLD`.
const HOLD_FACTOR: u32 = 50;
const LONGEST_HOLD: Duration = Duration::from_secs(1);

/// Shared by all that poll, since they share the processors.
pub(super) struct Poller {
    holds_until: Mutex<Option<Instant>>,
}

impl Poller {
    pub const fn new() -> Self {
        Self { holds_until: Mutex::new(None) }
    }

    /// Between two looks at a read that began at `started`. False once it has taken too long.
    pub fn pause(&self, started: Instant) -> bool {
        self.pause_with(started, Instant::now, std::thread::yield_now)
    }

    fn pause_with(
        &self,
        started: Instant,
        clock: impl Fn() -> Instant,
        make_way: impl Fn(),
    ) -> bool {
        let before = clock();
        if before - started >= LIMIT {
            return false;
        }
        if self.holds_until.lock().is_none_or(|until| before >= until) {
            make_way();
            let after = clock();
            if after - before >= LOST_FROM {
                let hold = ((after - before) * HOLD_FACTOR).min(LONGEST_HOLD);
                *self.holds_until.lock() = Some(after + hold);
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn it_makes_way_for_other_readers_and_seldom_for_a_busy_program() {
        // How long 10,000 reads of 50 µs take, and how often they make way.
        let read_beside = |turn: Duration| {
            let (poller, first) = (Poller::new(), Instant::now());
            let (now, turns) = (Cell::new(first), Cell::new(0));
            let make_way = || {
                now.set(now.get() + turn);
                turns.set(turns.get() + 1);
            };
            for _ in 0..10_000 {
                assert!(poller.pause_with(now.get(), || now.get(), make_way));
                now.set(now.get() + Duration::from_micros(50));
            }
            assert!(!poller.pause_with(now.get() - LIMIT, || now.get(), make_way));
            ((now.get() - first).as_millis(), turns.get())
        };
        assert_eq!(read_beside(Duration::from_micros(10)), (600, 10_000));
        assert_eq!(read_beside(Duration::from_millis(4)), (512, 3));
    }
}
