//! The same names as `system`, for tests. Within [`simulate`] a seed decides which thread runs next,
//! and time passes only while all of them wait. Outside it they act as the real things do.

mod locks;
mod scheduler;
mod threads;
mod waiters;

use super::Instant;
pub(crate) use locks::{
    Condvar, Mutex, Mutex as FairMutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard,
};
pub(crate) use oneshot::RecvTimeoutError;
pub(super) use scheduler::now as simulated_now;
pub(crate) use scheduler::{in_time, simulate};
pub(crate) use threads::{JoinHandle, Receiver, one_shot, run_on_threads, sleep, spawn};

/// They come from the seed, like all else in a simulation.
pub(crate) fn secret_bytes<const N: usize>() -> [u8; N] {
    std::array::from_fn(|_| fastrand::u8(..))
}
