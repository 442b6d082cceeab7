//! Locks, threads, events and the clock. All code that the simulator runs takes them from here,
//! which is what lets the simulator choose the order of events.
//!
//! The library's unit tests get `simulated/`. Every other build gets the real ones from
//! `system.rs`, which has the same names. [`Event`], [`Signal`] and [`Instant`] are built on
//! whichever of the two is there.

mod clock;
mod event;
mod instant;
pub(crate) mod signal;
mod turn;
pub(crate) use clock::{PauseGuard, exclude_pauses};
pub(crate) use event::{Event, Listener};
pub(crate) use instant::Instant;
pub(crate) use signal::Signal;
pub(crate) use turn::{Turns, in_turn, out_of_turn};

#[cfg(not(test))]
mod system;
#[cfg(not(test))]
pub(crate) use system::*;

#[cfg(test)]
mod simulated;
#[cfg(test)]
pub(crate) use simulated::*;

/// Runs `work` on all items at once, as far as threads can be had, and returns the results in
/// order.
pub(crate) fn parallel_map<T: Send, R: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    let items = Vec::from_iter(items);
    let count = items.len();
    // No other lock is taken while these are held, so the simulator need not know of them.
    let waiting = parking_lot::Mutex::new(items.into_iter().enumerate());
    let done = parking_lot::Mutex::new(std::collections::BTreeMap::new());
    run_on_threads(count, || {
        while let Some((index, item)) = { waiting.lock().next() } {
            let result = work(item);
            done.lock().insert(index, result);
        }
    });
    done.into_inner().into_values().collect()
}
