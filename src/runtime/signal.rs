//! Wakes a background thread that has nothing to do.

use std::time::Duration;

use super::{Condvar, Mutex};

#[derive(Default)]
pub(crate) struct Signal {
    raised: Mutex<bool>,
    changed: Condvar,
}

impl Signal {
    pub fn raise(&self) {
        *self.raised.lock() = true;
        self.changed.notify_all();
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
