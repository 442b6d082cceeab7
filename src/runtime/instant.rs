//! Points in time, on the clock of `clock.rs` or, in a simulation, on the simulation's.

use std::ops::Add;
use std::time::Duration;

use super::clock::running_time;

/// A point in time. Unlike the standard type, it leaves out pauses of the process that fall under a
/// [`PauseGuard`](super::PauseGuard).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Instant(Duration);

impl Instant {
    pub fn now() -> Self {
        Self(running_time())
    }

    pub fn elapsed(&self) -> Duration {
        Self::now().saturating_duration_since(*self)
    }

    pub fn saturating_duration_since(&self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time))
    }
}
