//! Hands out one share of the budget as *leases*, in the order in which they are asked for.
//!
//! A *spare* lease is one with which a job only works ahead. An *evictable* value keeps part of a
//! lease between two steps of a job. No job waits for either: it goes ahead beside the first, and
//! drops the second.
//!
//! `line` may be held while `state` is taken. Evictable values are dropped under `state`, so their
//! destructors must take no lock of the store.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use crate::runtime::{Condvar, FairMutex, Mutex};

/// Keeps the leases of one share within a limit.
#[derive(Default)]
pub(super) struct Limiter {
    /// The first waiter holds this lock, so that small leases cannot keep a large one out.
    line: FairMutex<()>,
    waiters: AtomicUsize,
    state: Mutex<State>,
    freed: Condvar,
    /// The sum of all leases. It is changed only under `state`.
    leased_bytes: AtomicUsize,
}

#[derive(Default)]
struct State {
    /// The sum of the spare leases.
    spare_bytes: usize,
    /// The values that are dropped when a job needs their memory, each with its size.
    evictable: Vec<(Arc<dyn Send + Sync>, usize)>,
}

/// The right to use some of a share, until the lease is dropped.
pub(crate) struct Lease {
    limiter: Arc<Limiter>,
    bytes: usize,
    is_spare: bool,
}

/// A value that stays in memory until a job needs that memory.
pub(crate) struct Evictable<T> {
    limiter: Arc<Limiter>,
    value: Weak<T>,
}

impl Limiter {
    pub fn leased_bytes(&self) -> usize {
        self.leased_bytes.load(Relaxed)
    }

    pub fn has_waiters(&self) -> bool {
        self.waiters.load(Relaxed) > 0
    }

    /// Waits until `bytes` more fit within `limit_bytes`, or until only spare leases are left. So a
    /// lease that exceeds the limit is granted, but alone.
    pub fn lease(self: &Arc<Self>, bytes: usize, limit_bytes: usize) -> Lease {
        self.waiters.fetch_add(1, Relaxed);
        let _first = self.line.lock();
        let mut state = self.state.lock();
        while self.leased_bytes() > state.spare_bytes && self.leased_bytes() + bytes > limit_bytes {
            match state.evictable.pop() {
                Some((_, bytes)) => _ = self.leased_bytes.fetch_sub(bytes, Relaxed),
                None => self.freed.wait(&mut state),
            }
        }
        self.leased_bytes.fetch_add(bytes, Relaxed);
        self.waiters.fetch_sub(1, Relaxed);
        Lease { limiter: self.clone(), bytes, is_spare: false }
    }

    /// Grants a lease only if that takes no waiting and no eviction.
    pub fn try_lease(self: &Arc<Self>, bytes: usize, limit_bytes: usize) -> Option<Lease> {
        let _state = self.state.lock();
        (!self.has_waiters() && self.leased_bytes() + bytes <= limit_bytes).then(|| {
            self.leased_bytes.fetch_add(bytes, Relaxed);
            Lease { limiter: self.clone(), bytes, is_spare: false }
        })
    }

    /// Grants a spare lease if it fits at once. All spare leases together stay within
    /// `spare_bytes`.
    pub fn lease_spare(
        self: &Arc<Self>,
        bytes: usize,
        limit_bytes: usize,
        spare_bytes: usize,
    ) -> Option<Lease> {
        let mut state = self.state.lock();
        if self.leased_bytes() + bytes > limit_bytes || state.spare_bytes + bytes > spare_bytes {
            return None;
        }
        state.spare_bytes += bytes;
        self.leased_bytes.fetch_add(bytes, Relaxed);
        Some(Lease { limiter: self.clone(), bytes, is_spare: true })
    }
}

impl Lease {
    /// Keeps `bytes` of the lease for `value`, which is dropped when a job needs the memory.
    pub fn into_evictable<T: Send + Sync + 'static>(
        mut self,
        value: T,
        bytes: usize,
    ) -> Evictable<T> {
        assert!(!self.is_spare && bytes <= self.bytes, "more is to be kept than was leased");
        let value = Arc::new(value);
        let evictable = Evictable { limiter: self.limiter.clone(), value: Arc::downgrade(&value) };
        self.limiter.state.lock().evictable.push((value, bytes));
        self.bytes -= bytes;
        evictable
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut state = self.limiter.state.lock();
        state.spare_bytes -= if self.is_spare { self.bytes } else { 0 };
        self.limiter.leased_bytes.fetch_sub(self.bytes, Relaxed);
        self.limiter.freed.notify_all();
    }
}

impl<T> Evictable<T> {
    /// Returns the value for a moment's use, or `None` once it has been evicted.
    pub fn get(&self) -> Option<Arc<T>> {
        self.value.upgrade()
    }
}

impl<T> Drop for Evictable<T> {
    fn drop(&mut self) {
        let mut state = self.limiter.state.lock();
        let is_own =
            |(it, _): &mut (Arc<_>, _)| std::ptr::addr_eq(Arc::as_ptr(it), self.value.as_ptr());
        for (_, bytes) in state.evictable.extract_if(.., is_own) {
            self.limiter.leased_bytes.fetch_sub(bytes, Relaxed);
        }
        self.limiter.freed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::runtime;

    #[test]
    fn leases_take_turns_and_one_that_exceeds_the_limit_goes_alone() {
        runtime::simulate(0, || {
            let limiter = Arc::new(Limiter::default());
            let borrow = |bytes: usize| {
                let limiter = limiter.clone();
                let work = move || {
                    let _lease = limiter.lease(bytes, 24);
                    assert!(limiter.leased_bytes() <= bytes.max(24));
                    runtime::sleep(Duration::from_millis(10));
                };
                runtime::spawn("job", work).unwrap()
            };
            [11, 11, 33, 11, 22, 1, 11].map(borrow).into_iter().for_each(|it| it.join().unwrap());
            assert_eq!(limiter.leased_bytes(), 0);
        });
    }

    #[test]
    fn no_job_waits_for_what_is_evictable_or_was_spare() {
        runtime::simulate(0, || {
            let limiter = Arc::new(Limiter::default());
            let evictable = limiter.lease(20, 24).into_evictable("shards", 10);
            let spare = limiter.lease_spare(4, 24, 6).unwrap();
            assert!(limiter.lease_spare(4, 24, 6).is_none());
            drop(limiter.lease(10, 24));
            assert_eq!(evictable.get().as_deref(), Some(&"shards"));
            drop(limiter.lease(22, 24));
            assert!(evictable.get().is_none());
            drop((evictable, spare, limiter.lease(20, 24).into_evictable((), 10)));
            assert_eq!(limiter.leased_bytes(), 0);
        });
    }
}
