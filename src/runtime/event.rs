//! Events, which wake background tasks when there is work for them.
//!
//! The owner of some state keeps an [`Event`] and notifies it after each change. A task has a
//! [`Listener`], which it *arms* before it reads the state, and waits on afterwards. The first
//! notification disarms the listener again, so any number of changes cost one wake-up.
//!
//! # Invariants
//!
//! No wake-up is lost: after a change, either the task has seen the new state or its listener is
//! woken. The notifier writes the state and then reads `has_listeners`, the task does the opposite,
//! and each has a fence in between, so at least one of them sees the other's write.
//!
//! # Locks
//!
//! An event's lock and a listener's lock are leaves, and are never held together. An event may
//! therefore be notified under any other lock. While no listener is armed, it takes no lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst, fence};
use std::time::Duration;

use super::{Condvar, Mutex};

/// Tells background tasks that some state has changed. Clones are the same event.
#[derive(Clone, Default)]
pub(crate) struct Event(Arc<ArmedListeners>);

#[derive(Default)]
struct ArmedListeners {
    /// Whether `listeners` has any. This flag is all that a busy write path reads.
    has_listeners: AtomicBool,
    /// No thread waits while it holds this lock, so the simulator need not know of it.
    listeners: parking_lot::Mutex<Vec<Arc<Listener>>>,
}

impl Event {
    /// Wakes the tasks that listen for this event. Call it after the change has been made.
    pub fn notify(&self) {
        fence(SeqCst);
        if self.0.has_listeners.load(Relaxed) {
            let mut listeners = self.0.listeners.lock();
            self.0.has_listeners.store(false, Relaxed);
            let armed = std::mem::take(&mut *listeners);
            drop(listeners);
            armed.iter().for_each(|listener| listener.wake());
        }
    }
}

/// The place where one task waits for its events.
#[derive(Default)]
pub(crate) struct Listener {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// Whether an event has been notified since the listener was last armed.
    is_woken: bool,
    /// Whether the task is in `wait`. In `sleep`, or at work, it is not disturbed.
    is_waiting: bool,
    is_closed: bool,
}

impl Listener {
    /// Forgets earlier wake-ups, and listens for the next notification of each of `events`.
    pub fn arm(self: &Arc<Self>, events: &[Event]) {
        self.state.lock().is_woken = false;
        for Event(armed) in events {
            let mut listeners = armed.listeners.lock();
            if !listeners.iter().any(|other| Arc::ptr_eq(other, self)) {
                listeners.push(self.clone());
            }
            armed.has_listeners.store(true, Relaxed);
        }
        fence(SeqCst);
    }

    fn wake(&self) {
        let mut state = self.state.lock();
        state.is_woken = true;
        if state.is_waiting {
            self.changed.notify_one();
        }
    }

    /// Waits until an event has been notified since `arm`, `timeout` has passed, or the listener
    /// is closed.
    pub fn wait(&self, timeout: Option<Duration>) {
        let mut state = self.state.lock();
        let must_wait = |state: &mut State| !state.is_woken && !state.is_closed;
        state.is_waiting = true;
        match timeout {
            Some(timeout) => {
                self.changed.wait_while_for(&mut state, must_wait, timeout);
            }
            None => {
                while must_wait(&mut state) {
                    self.changed.wait(&mut state);
                }
            }
        }
        state.is_waiting = false;
    }

    /// Waits until `duration` has passed or the listener is closed. A wake-up that comes meanwhile
    /// is kept for the next `wait`.
    pub fn sleep(&self, duration: Duration) {
        self.changed.wait_while_for(&mut self.state.lock(), |state| !state.is_closed, duration);
    }

    /// Ends the present wait, and makes all later ones return at once.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.changed.notify_one();
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().is_closed
    }
}
