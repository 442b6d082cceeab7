//! Waits for a read on the thread that wants it. Flash answers sooner than two threads can wake each other.

use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rustix::thread::sched_getcpu;

/// How long a read is polled before it goes to a worker.
const LIMIT: Duration = Duration::from_micros(200);

/// Other readers give the processor back sooner than this. A busy program keeps it for a whole time slice.
const LOST_FROM: Duration = Duration::from_millis(1);

/// It takes the processor again within this many times as long. A passing one does not.
const AGAIN_WITHIN: u32 = 4;

/// After that, the processor is kept for this many times as long as it was lost, and no longer than `LONGEST_HOLD`.
const HOLD_FACTOR: u32 = 50;
const LONGEST_HOLD: Duration = Duration::from_secs(1);

/// Processors beyond these share their places.
const PROCESSORS: usize = 64;

/// Shared by all that poll, since they share the processors.
pub(super) struct Poller(Mutex<State>);

struct State {
    /// When a reader last had each processor.
    had_at: [Option<Instant>; PROCESSORS],
    /// Until when a processor was last lost, or is being kept.
    troubled_until: Option<Instant>,
}

impl Poller {
    pub const fn new() -> Self {
        Self(Mutex::new(State { had_at: [None; PROCESSORS], troubled_until: None }))
    }

    /// Between two looks at a read that began at `started`. False once it has taken too long.
    pub fn pause(&self, started: Instant) -> bool {
        self.pause_with(started, sched_getcpu(), Instant::now, std::thread::yield_now)
    }

    fn pause_with(
        &self,
        started: Instant,
        processor: usize,
        clock: impl Fn() -> Instant,
        make_way: impl Fn(),
    ) -> bool {
        let (before, place) = (clock(), processor % PROCESSORS);
        if before - started >= LIMIT {
            return false;
        }
        let mut state = self.0.lock();
        state.had_at[place] = Some(before);
        if state.troubled_until.is_none_or(|until| before >= until) {
            MutexGuard::unlocked(&mut state, make_way);
            // In a crowd one's own turn may be long in coming, but the processor has not been lost.
            let after = clock();
            let since = state.had_at[place].replace(after).unwrap_or(before);
            state.note_gap(since, after - since);
        }
        true
    }
}

impl State {
    /// No reader has had a processor for that time.
    fn note_gap(&mut self, began: Instant, gap: Duration) {
        if gap < LOST_FROM {
            return;
        }
        // Processors that are lost together count once.
        let calm = self.troubled_until.and_then(|until| began.checked_duration_since(until));
        let hold = match calm.is_some_and(|calm| calm < gap * AGAIN_WITHIN) {
            true => (gap * HOLD_FACTOR).min(LONGEST_HOLD),
            false => Duration::ZERO,
        };
        self.troubled_until = self.troubled_until.max(Some(began + gap + hold));
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// How many milliseconds 10,000 reads of 50 µs take, and how often they make way. `others` has
    /// the processor then. It is given the turn's number, a way to take time, and one to look at a read.
    fn read_beside(others: impl Fn(u32, &dyn Fn(u64), &dyn Fn(usize))) -> (u128, u32) {
        let (poller, first) = (Poller::new(), Instant::now());
        let (now, turns) = (Cell::new(first), Cell::new(0));
        let take = |micros| now.set(now.get() + Duration::from_micros(micros));
        let look = |processor| _ = poller.pause_with(now.get(), processor, || now.get(), || ());
        let make_way = || others(turns.replace(turns.get() + 1), &take, &look);
        for _ in 0..10_000 {
            assert!(poller.pause_with(now.get(), 0, || now.get(), make_way));
            take(50);
        }
        assert!(!poller.pause_with(now.get() - LIMIT, 0, || now.get(), make_way));
        ((now.get() - first).as_millis(), turns.get())
    }

    /// Forty readers, each of which takes 100 µs.
    fn crowd(take: &dyn Fn(u64), look: &dyn Fn(usize), processor: usize) {
        for _ in 0..40 {
            take(100);
            look(processor);
        }
    }

    #[test]
    fn it_makes_way_for_other_readers_however_many() {
        assert_eq!(read_beside(|_, take, _| take(10)), (600, 10_000));
        assert_eq!(read_beside(|_, take, look| crowd(take, look, 0)), (40_500, 10_000));
    }

    #[test]
    fn it_seldom_makes_way_for_a_busy_program() {
        assert_eq!(read_beside(|_, take, _| take(4000)), (516, 4));
        // Whatever goes on on other processors.
        assert_eq!(read_beside(|_, take, look| crowd(take, look, 1)), (516, 4));
    }

    #[test]
    fn a_passing_program_changes_nothing() {
        let now_and_then = |turn| if turn % 1000 == 0 { 4000 } else { 0 };
        assert_eq!(read_beside(|turn, take, _| take(now_and_then(turn))), (540, 10_000));
    }
}
