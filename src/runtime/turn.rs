//! Lets a thread that has one of a few *turns* give it up while it waits for a cold block.
//!
//! The layer that hands out turns and the layer that waits know nothing of each other, so the turn
//! belongs to the thread.

use std::cell::Cell;
use std::sync::Arc;

/// Whoever hands out turns.
pub(crate) trait Turns {
    /// Passes the calling thread's turn on, unless too many others are waiting already. The thread
    /// holds `bytes` of memory meanwhile.
    fn step_aside(self: Arc<Self>, bytes: usize) -> bool;

    /// Gives a thread that has stepped aside its turn again. This must not wait, since the thread
    /// may hold locks.
    fn come_back(&self, bytes: usize);
}

thread_local! {
    static TURN: Cell<Option<(Arc<dyn Turns>, usize)>> = const { Cell::new(None) };
}

/// Runs a `job` that has been given one of `turns`, and holds `bytes` of memory.
pub(crate) fn in_turn(turns: Arc<dyn Turns>, bytes: usize, job: impl FnOnce()) {
    TURN.set(Some((turns, bytes)));
    job();
    TURN.set(None);
}

/// Runs `wait` without the calling thread's turn, if it has one.
pub(crate) fn out_of_turn<T>(wait: impl FnOnce() -> T) -> T {
    let Some((turns, bytes)) = TURN.take() else { return wait() };
    let has_stepped_aside = turns.clone().step_aside(bytes);
    let outcome = wait();
    if has_stepped_aside {
        turns.come_back(bytes);
    }
    TURN.set(Some((turns, bytes)));
    outcome
}
