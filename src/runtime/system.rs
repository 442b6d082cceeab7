//! The operating system's threads, locks and randomness, as every build but a test uses them.

use std::io;
use std::thread::Builder;
pub(crate) use std::thread::{JoinHandle, sleep};

pub(crate) use oneshot::{Receiver, RecvTimeoutError, channel as one_shot};
pub(crate) use parking_lot::{
    Condvar, FairMutex, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard,
};
use ring::rand::{SecureRandom, SystemRandom};

/// Starts a named thread.
pub(crate) fn spawn(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    Builder::new().name(name.into()).spawn(work)
}

/// Runs `work` on this thread and on as many others as can be had, up to `threads` in all.
pub(crate) fn run_on_threads(threads: usize, work: impl Fn() + Sync) {
    std::thread::scope(|scope| {
        (1..threads).for_each(|_| drop(Builder::new().spawn_scoped(scope, &work)));
        work();
    });
}

/// The time that files are stamped with.
pub(crate) fn system_time() -> std::time::SystemTime {
    std::time::SystemTime::now()
}

/// What the clock shows in the system's time zone.
pub(crate) fn local_time() -> jiff::ZonedDateTime {
    jiff::ZonedDateTime::now()
}

/// Random bytes for keys, salts and epochs.
pub(crate) fn secret_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("every kernel with FUSE 3 has getrandom");
    bytes
}
