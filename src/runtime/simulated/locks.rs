//! The parts of `parking_lot` that the volume uses. The real locks hold the data and are only
//! ever tried; the waiting is done where the scheduler can see it.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use super::Instant;
use super::waiters::Waiters;

/// A real guard that wakes the lock's waiters when it is dropped.
pub(crate) struct Guard<'a, Lock, Inner> {
    inner: Option<Inner>,
    lock: &'a Lock,
    waiters: &'a Waiters,
}

impl<Lock, Inner> Guard<'_, Lock, Inner> {
    fn release(&mut self) {
        if self.inner.take().is_some() {
            self.waiters.wake_all();
        }
    }
}

impl<Lock, Inner> Drop for Guard<'_, Lock, Inner> {
    fn drop(&mut self) {
        self.release();
    }
}

impl<Lock, Inner: Deref> Deref for Guard<'_, Lock, Inner> {
    type Target = Inner::Target;

    fn deref(&self) -> &Self::Target {
        self.inner.as_ref().unwrap()
    }
}

impl<Lock, Inner: DerefMut> DerefMut for Guard<'_, Lock, Inner> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.inner.as_mut().unwrap()
    }
}

#[derive(Default)]
pub(crate) struct Mutex<T> {
    inner: parking_lot::Mutex<T>,
    waiters: Waiters,
}

pub(crate) type MutexGuard<'a, T> = Guard<'a, Mutex<T>, parking_lot::MutexGuard<'a, T>>;

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Self { inner: parking_lot::Mutex::new(value), waiters: Waiters::new() }
    }

    fn lock_by(&self, deadline: Option<Instant>) -> Option<MutexGuard<'_, T>> {
        let inner = self.waiters.until(deadline, || self.inner.try_lock())?;
        Some(Guard { inner: Some(inner), lock: self, waiters: &self.waiters })
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.lock_by(None).unwrap()
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.try_lock_for(Duration::ZERO)
    }

    pub fn try_lock_for(&self, timeout: Duration) -> Option<MutexGuard<'_, T>> {
        self.lock_by(Some(Instant::now() + timeout))
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.inner.get_mut()
    }
}

impl<T> MutexGuard<'_, T> {
    pub fn unlocked<U>(guard: &mut Self, work: impl FnOnce() -> U) -> U {
        guard.release();
        let value = work();
        *guard = guard.lock.lock();
        value
    }
}

#[derive(Default)]
pub(crate) struct RwLock<T> {
    inner: parking_lot::RwLock<T>,
    /// As with the real lock, readers queue behind waiting writers. So a thread that takes a second
    /// read lock can deadlock.
    waiting_writers: AtomicUsize,
    waiters: Waiters,
}

pub(crate) type RwLockReadGuard<'a, T> = Guard<'a, RwLock<T>, parking_lot::RwLockReadGuard<'a, T>>;

pub(crate) type RwLockWriteGuard<'a, T> =
    Guard<'a, RwLock<T>, parking_lot::RwLockWriteGuard<'a, T>>;

impl<T> RwLock<T> {
    pub fn new(value: T) -> Self {
        Self { inner: value.into(), waiting_writers: 0.into(), waiters: Waiters::new() }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        let attempt = || (self.waiting_writers.load(SeqCst) == 0).then(|| self.inner.try_read())?;
        Guard { inner: self.waiters.until(None, attempt), lock: self, waiters: &self.waiters }
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.waiting_writers.fetch_add(1, SeqCst);
        let inner = self.waiters.until(None, || self.inner.try_write());
        self.waiting_writers.fetch_sub(1, SeqCst);
        Guard { inner, lock: self, waiters: &self.waiters }
    }
}

#[derive(Default)]
pub(crate) struct Condvar(Waiters);

pub(crate) struct WaitTimeoutResult(bool);

impl WaitTimeoutResult {
    pub fn timed_out(&self) -> bool {
        self.0
    }
}

impl Condvar {
    pub const fn new() -> Self {
        Self(Waiters::new())
    }

    fn wait_by<T>(&self, guard: &mut MutexGuard<T>, deadline: Option<Instant>) -> bool {
        let ticket = self.0.join();
        MutexGuard::unlocked(guard, || self.0.wait(ticket, deadline))
    }

    pub fn wait<T>(&self, guard: &mut MutexGuard<T>) {
        self.wait_by(guard, None);
    }

    pub fn wait_for<T>(&self, guard: &mut MutexGuard<T>, timeout: Duration) -> WaitTimeoutResult {
        WaitTimeoutResult(!self.wait_by(guard, Some(Instant::now() + timeout)))
    }

    pub fn wait_while_for<T>(
        &self,
        guard: &mut MutexGuard<T>,
        mut condition: impl FnMut(&mut T) -> bool,
        timeout: Duration,
    ) {
        let deadline = Some(Instant::now() + timeout);
        while condition(guard) && self.wait_by(guard, deadline) {}
    }

    pub fn notify_one(&self) {
        self.0.wake_one();
    }

    pub fn notify_all(&self) {
        self.0.wake_all();
    }
}
