//! Paces a thread that polls for a quick read. Flash answers sooner than two threads can wake each
//! other, so a small read is first tried on the thread that wants it.
//!
//! Between two polls a reader yields its processor, so that other readers get their turn. But a
//! yield to a busy program costs a whole time slice. So the poller notes when a processor is
//! *lost*, which means that no reader has had it for a while. If that happens twice in quick
//! succession, readers *spin*: they poll without yielding for a time.
//!
//! The poller's lock is a leaf, and is released during a yield.

use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};
use rustix::thread::sched_getcpu;

use crate::config::node::{
    INLINE_POLL_LIMIT, MAX_POLL_SPIN, POLL_PREEMPTED_FROM, POLL_PROCESSORS, POLL_REPEAT_FACTOR,
    POLL_SPIN_FACTOR,
};

/// The state that all polling readers share, since they share the processors.
pub(super) struct Poller(Mutex<State>);

struct State {
    processors: [Processor; POLL_PROCESSORS],
    /// Until when readers poll without yielding.
    spins_until: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Processor {
    /// How many readers have yielded this processor, and wait to get it back.
    waiting: usize,
    /// When a reader last ran on this processor.
    had_at: Option<Instant>,
    /// When the readers last got this processor back after losing it.
    regained_at: Option<Instant>,
}

impl Poller {
    pub const fn new() -> Self {
        let unused = Processor { waiting: 0, had_at: None, regained_at: None };
        Self(Mutex::new(State { processors: [unused; POLL_PROCESSORS], spins_until: None }))
    }

    /// Pauses between two polls of a read that began at `started`. Returns false once the read has
    /// been polled for too long.
    pub fn pause(&self, started: Instant) -> bool {
        self.pause_with(started, sched_getcpu(), Instant::now, std::thread::yield_now)
    }

    fn pause_with(
        &self,
        started: Instant,
        processor: usize,
        clock: impl Fn() -> Instant,
        yield_now: impl Fn(),
    ) -> bool {
        let (now, index) = (clock(), processor % POLL_PROCESSORS);
        if now - started >= INLINE_POLL_LIMIT {
            return false;
        }
        let mut state = self.0.lock();
        state.note_turn(index, now);
        if state.spins_until.is_none_or(|until| now >= until) {
            state.processors[index].waiting += 1;
            let now = MutexGuard::unlocked(&mut state, || {
                yield_now();
                clock()
            });
            state.note_turn(index, now);
            state.processors[index].waiting -= 1;
        }
        true
    }
}

impl State {
    /// Records that a reader is running on a processor, and starts spinning if the processor has
    /// been lost again. Among many readers one's own turn may be long in coming, so a processor
    /// counts as lost only while no reader at all has had it.
    fn note_turn(&mut self, index: usize, now: Instant) {
        let processor = &mut self.processors[index];
        let since = processor.had_at.replace(now).unwrap_or(now);
        let lost = now - since;
        if processor.waiting == 0 || lost < POLL_PREEMPTED_FROM {
            return;
        }
        // The quiet time since the previous loss is counted from the end of the last spin, because
        // a reader that spins cannot notice a busy program.
        let quiet_since = processor.regained_at.replace(now).max(self.spins_until);
        if quiet_since.is_some_and(|quiet_since| since - quiet_since < lost * POLL_REPEAT_FACTOR) {
            let until = now + (lost * POLL_SPIN_FACTOR).min(MAX_POLL_SPIN);
            self.spins_until = self.spins_until.max(Some(until));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use std::cell::Cell;

    use super::*;

    /// Returns how many milliseconds 10,000 reads of 50 µs take, and how often they yield. `others`
    /// runs during each yield. It is given the yield's number, a way to take time, and a way to
    /// poll a read.
    fn read_beside(others: impl Fn(u32, &dyn Fn(u64), &dyn Fn(usize))) -> (u128, u32) {
        let (poller, first) = (Poller::new(), Instant::now());
        let (now, turns) = (Cell::new(first), Cell::new(0));
        let take = |micros| now.set(now.get() + Duration::from_micros(micros));
        let poll = |processor| _ = poller.pause_with(now.get(), processor, || now.get(), || ());
        let yield_now = || others(turns.replace(turns.get() + 1), &take, &poll);
        for _ in 0..10_000 {
            assert!(poller.pause_with(now.get(), 0, || now.get(), yield_now));
            take(50);
        }
        assert!(!poller.pause_with(now.get() - INLINE_POLL_LIMIT, 0, || now.get(), yield_now));
        ((now.get() - first).as_millis(), turns.get())
    }

    /// Simulates forty other readers, each of which takes 100 µs.
    fn crowd(take: &dyn Fn(u64), poll: &dyn Fn(usize), processor: usize) {
        for _ in 0..40 {
            take(100);
            poll(processor);
        }
    }

    #[test]
    fn a_reader_yields_to_other_readers_however_many() {
        assert_eq!(read_beside(|_, take, _| take(10)), (600, 10_000));
        assert_eq!(read_beside(|_, take, poll| crowd(take, poll, 0)), (40_500, 10_000));
    }

    #[test]
    fn a_reader_seldom_yields_to_a_busy_program() {
        assert_eq!(read_beside(|_, take, _| take(4000)), (516, 4));
        // Readers that are active on other processors make no difference.
        assert_eq!(read_beside(|_, take, poll| crowd(take, poll, 1)), (516, 4));
    }

    #[test]
    fn a_loss_counts_though_another_reader_is_the_first_to_be_back() {
        let busy = |_, take: &dyn Fn(u64), poll: &dyn Fn(usize)| {
            take(4000);
            poll(0);
        };
        assert_eq!(read_beside(busy), (516, 4));
    }

    #[test]
    fn losses_that_overlap_on_two_processors_count_for_each() {
        let (Poller(state), first) = (Poller::new(), Instant::now());
        let mut state = state.into_inner();
        state.processors.iter_mut().for_each(|processor| processor.waiting = 1);
        let spins = [(0, 0), (1, 2), (0, 4), (1, 6), (0, 8)].map(|(index, millis)| {
            state.note_turn(index, first + Duration::from_millis(millis));
            state.spins_until.map(|until| (until - first).as_millis())
        });
        assert_eq!(spins, [None, None, None, None, Some(208)]);
    }

    #[test]
    fn a_passing_program_changes_nothing() {
        let now_and_then = |turn| if turn % 1000 == 0 { 4000 } else { 0 };
        assert_eq!(read_beside(|turn, take, _| take(now_and_then(turn))), (540, 10_000));
    }
}
