//! Locks, threads and the clock, for all that the simulator runs. Taking them from here is what
//! lets it choose the order of events.

mod clock;
mod event;
mod instant;
pub(crate) mod signal;
pub(crate) use event::{Event, Listener};
pub(crate) use instant::Instant;

#[cfg(not(test))]
mod system;
#[cfg(not(test))]
pub(crate) use system::*;

#[cfg(test)]
mod simulated;
#[cfg(test)]
pub(crate) use simulated::*;

/// Does `work` on all items at once, as far as threads can be had, and keeps their order.
pub(crate) fn parallel_map<T: Send, R: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    let items = Vec::from_iter(items);
    let count = items.len();
    // No other lock is taken while these are held, so the simulator need not know of them.
    let waiting = parking_lot::Mutex::new(items.into_iter().enumerate());
    let done = parking_lot::Mutex::new(std::collections::BTreeMap::new());
    together(count, || {
        while let Some((index, item)) = { waiting.lock().next() } {
            let result = work(item);
            done.lock().insert(index, result);
        }
    });
    done.into_inner().into_values().collect()
}
