//! A wait queue, which is the only way in which a thread waits. Locks, condition variables and
//! channels are built on it.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Instant, scheduler};

enum Thread {
    Real(std::thread::Thread),
    Simulated(shuttle::thread::Thread),
}

impl Thread {
    fn current() -> Self {
        match scheduler::is_simulating() {
            true => Self::Simulated(shuttle::thread::current()),
            false => Self::Real(std::thread::current()),
        }
    }

    fn wake(self) {
        match self {
            Self::Real(thread) => thread.unpark(),
            Self::Simulated(thread) => thread.unpark(),
        }
    }
}

/// Stops this thread until it is unparked, or until the deadline.
pub(super) fn park(deadline: Option<Instant>) {
    match (scheduler::is_simulating(), deadline) {
        (true, _) => scheduler::park(deadline),
        (false, None) => std::thread::park(),
        (false, Some(end)) => {
            std::thread::park_timeout(end.saturating_duration_since(Instant::now()))
        }
    }
}

/// A thread's place in a queue.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Ticket(u64);

/// The threads that wait for one thing, in the order in which they came.
pub(super) struct Waiters(parking_lot::Mutex<VecDeque<(Ticket, Thread)>>);

impl Waiters {
    pub const fn new() -> Self {
        Self(parking_lot::Mutex::new(VecDeque::new()))
    }

    /// Puts this thread in the queue. From then on it misses no wake-up.
    pub fn join(&self) -> Ticket {
        static TICKETS: AtomicU64 = AtomicU64::new(0);
        let (ticket, thread) = (Ticket(TICKETS.fetch_add(1, Relaxed)), Thread::current());
        self.0.lock().push_back((ticket, thread));
        ticket
    }

    /// Takes a thread out of the queue, and says whether it was still there.
    fn leave(&self, ticket: Ticket) -> bool {
        let mut queue = self.0.lock();
        let place = queue.iter().position(|(other, _)| *other == ticket);
        place.and_then(|place| queue.remove(place)).is_some()
    }

    /// Waits to be woken. Returns false if the deadline came first.
    pub fn wait(&self, ticket: Ticket, deadline: Option<Instant>) -> bool {
        while self.0.lock().iter().any(|(other, _)| *other == ticket) {
            if deadline.is_some_and(|end| Instant::now() >= end) {
                return !self.leave(ticket);
            }
            park(deadline);
        }
        true
    }

    /// Tries `attempt` at once and after each wake-up, until it gives something or time is up.
    pub fn until<T>(
        &self,
        deadline: Option<Instant>,
        mut attempt: impl FnMut() -> Option<T>,
    ) -> Option<T> {
        scheduler::offer_turn();
        loop {
            if let Some(value) = attempt() {
                return Some(value);
            }
            let ticket = self.join();
            if let Some(value) = attempt() {
                self.leave(ticket);
                return Some(value);
            }
            if !self.wait(ticket, deadline) {
                return attempt();
            }
        }
    }

    pub fn wake_one(&self) {
        let first = self.0.lock().pop_front();
        first.into_iter().for_each(|(_, thread)| thread.wake());
    }

    pub fn wake_all(&self) {
        let all = std::mem::take(&mut *self.0.lock());
        all.into_iter().for_each(|(_, thread)| thread.wake());
    }
}

impl Default for Waiters {
    fn default() -> Self {
        Self::new()
    }
}
