//! A flag that threads can wait for. Its lock is held with no other.

use std::time::Duration;

use super::{Condvar, Event, Mutex};

/// A flag that stays raised until it is taken. An [`Event`], in contrast, has no state to ask for.
#[derive(Default)]
pub(crate) struct Signal {
    raised: Mutex<bool>,
    changed: Condvar,
    event: Option<Event>,
}

impl Signal {
    /// Makes a signal that also notifies `event` each time that it is raised.
    pub fn notifying(event: Event) -> Self {
        Self { event: Some(event), ..Self::default() }
    }

    /// Raises the signal, and wakes all who wait for it.
    pub fn raise(&self) {
        *self.raised.lock() = true;
        self.changed.notify_all();
        self.event.iter().for_each(Event::notify);
    }

    pub fn is_raised(&self) -> bool {
        *self.raised.lock()
    }

    /// Waits until the signal is raised or the time is up, and says whether it was raised.
    pub fn wait(&self, timeout: Duration) -> bool {
        let mut raised = self.raised.lock();
        self.changed.wait_while_for(&mut raised, |raised| !*raised, timeout);
        *raised
    }

    /// Lowers the signal, and says whether it was raised.
    pub fn take(&self) -> bool {
        std::mem::take(&mut self.raised.lock())
    }
}
