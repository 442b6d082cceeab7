//! The same names as `system.rs` has, for tests. Within [`simulate`], a seed decides which thread
//! runs next, and time passes only while all threads wait. Outside it, they act as the real ones
//! do.
//!
//! `scheduler.rs` picks threads and keeps time. `waiters.rs` builds a wait queue on it, and
//! `locks.rs` and `threads.rs` build everything else on that queue.

mod locks;
mod scheduler;
mod threads;
mod waiters;

use super::Instant;
pub(crate) use locks::{
    Condvar, Mutex, Mutex as FairMutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard,
};
pub(crate) use oneshot::RecvTimeoutError;
pub(crate) use scheduler::{in_time, simulate, system_time};
pub(crate) use threads::{JoinHandle, Receiver, one_shot, run_on_threads, sleep, spawn};

/// The local time, by a clock that shows midnight when a simulation begins.
pub(crate) fn local_time() -> jiff::ZonedDateTime {
    (jiff::Timestamp::UNIX_EPOCH + super::clock::running_time())
        .to_zoned_datetime(jiff::tz::TimeZone::UTC)
}

/// Bytes that stand in for random ones. They come from the seed, like all else in a simulation.
pub(crate) fn secret_bytes<const N: usize>() -> [u8; N] {
    std::array::from_fn(|_| fastrand::u8(..))
}
