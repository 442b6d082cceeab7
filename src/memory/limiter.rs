//! Lends one share of the budget out, in the order in which it is asked for.
//!
//! `line` may be held while `state` is taken. What has been parked is dropped under `state`, so its
//! destructor must take no lock of the store.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use crate::runtime::{Condvar, FairMutex, Mutex};

#[derive(Default)]
pub(super) struct Limiter {
    /// Held by the first in line, so that small leases cannot keep a large one out.
    line: FairMutex<()>,
    waiters: AtomicUsize,
    state: Mutex<State>,
    freed: Condvar,
    /// Changed only under `state`.
    lent_bytes: AtomicUsize,
}

#[derive(Default)]
struct State {
    /// The part of what is lent that was only spare.
    spare_bytes: usize,
    /// Values that are dropped when their bytes are wanted.
    parked: Vec<(Arc<dyn Send + Sync>, usize)>,
}

/// Room in a share, until this is dropped.
pub(crate) struct Lease {
    lender: Arc<Limiter>,
    bytes: usize,
    is_spare: bool,
}

/// A value that stays in memory until a job needs its room.
pub(crate) struct Evictable<T> {
    lender: Arc<Limiter>,
    value: Weak<T>,
}

impl Limiter {
    pub fn lent_bytes(&self) -> usize {
        self.lent_bytes.load(Relaxed)
    }

    pub fn has_waiters(&self) -> bool {
        self.waiters.load(Relaxed) > 0
    }

    /// Waits until `bytes` more are within `limit_bytes`, or nothing else is lent but what was spare.
    pub fn lease(self: &Arc<Self>, bytes: usize, limit_bytes: usize) -> Lease {
        self.waiters.fetch_add(1, Relaxed);
        let _first = self.line.lock();
        let mut state = self.state.lock();
        while self.lent_bytes() > state.spare_bytes && self.lent_bytes() + bytes > limit_bytes {
            match state.parked.pop() {
                Some((_, bytes)) => _ = self.lent_bytes.fetch_sub(bytes, Relaxed),
                None => self.freed.wait(&mut state),
            }
        }
        self.lent_bytes.fetch_add(bytes, Relaxed);
        self.waiters.fetch_sub(1, Relaxed);
        Lease { lender: self.clone(), bytes, is_spare: false }
    }

    /// Like `lease`, unless that would have to wait, or to drop what is parked.
    pub fn try_lease(self: &Arc<Self>, bytes: usize, limit_bytes: usize) -> Option<Lease> {
        let _state = self.state.lock();
        (!self.has_waiters() && self.lent_bytes() + bytes <= limit_bytes).then(|| {
            self.lent_bytes.fetch_add(bytes, Relaxed);
            Lease { lender: self.clone(), bytes, is_spare: false }
        })
    }

    /// Never waits. All such leases together stay within `spare_bytes`.
    pub fn lease_spare(
        self: &Arc<Self>,
        bytes: usize,
        limit_bytes: usize,
        spare_bytes: usize,
    ) -> Option<Lease> {
        let mut state = self.state.lock();
        if self.lent_bytes() + bytes > limit_bytes || state.spare_bytes + bytes > spare_bytes {
            return None;
        }
        state.spare_bytes += bytes;
        self.lent_bytes.fetch_add(bytes, Relaxed);
        Some(Lease { lender: self.clone(), bytes, is_spare: true })
    }
}

impl Lease {
    /// Keeps `bytes` of the lease for `value`, which any job that lacks room may drop.
    pub fn into_evictable<T: Send + Sync + 'static>(
        mut self,
        value: T,
        bytes: usize,
    ) -> Evictable<T> {
        assert!(!self.is_spare && bytes <= self.bytes, "more is to be parked than was lent");
        let value = Arc::new(value);
        let parked = Evictable { lender: self.lender.clone(), value: Arc::downgrade(&value) };
        self.lender.state.lock().parked.push((value, bytes));
        self.bytes -= bytes;
        parked
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut state = self.lender.state.lock();
        state.spare_bytes -= if self.is_spare { self.bytes } else { 0 };
        self.lender.lent_bytes.fetch_sub(self.bytes, Relaxed);
        self.lender.freed.notify_all();
    }
}

impl<T> Evictable<T> {
    /// For a moment's use. None once its room has been taken.
    pub fn get(&self) -> Option<Arc<T>> {
        self.value.upgrade()
    }
}

impl<T> Drop for Evictable<T> {
    fn drop(&mut self) {
        let mut state = self.lender.state.lock();
        let is_own =
            |(it, _): &mut (Arc<_>, _)| std::ptr::addr_eq(Arc::as_ptr(it), self.value.as_ptr());
        for (_, bytes) in state.parked.extract_if(.., is_own) {
            self.lender.lent_bytes.fetch_sub(bytes, Relaxed);
        }
        self.lender.freed.notify_all();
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
            let lender = Arc::new(Limiter::default());
            let borrow = |bytes: usize| {
                let lender = lender.clone();
                let work = move || {
                    let _lease = lender.lease(bytes, 24);
                    assert!(lender.lent_bytes() <= bytes.max(24));
                    runtime::sleep(Duration::from_millis(10));
                };
                runtime::spawn("job", work).unwrap()
            };
            [11, 11, 33, 11, 22, 1, 11].map(borrow).into_iter().for_each(|it| it.join().unwrap());
            assert_eq!(lender.lent_bytes(), 0);
        });
    }

    #[test]
    fn no_job_waits_for_what_is_parked_or_was_spare() {
        runtime::simulate(0, || {
            let lender = Arc::new(Limiter::default());
            let parked = lender.lease(20, 24).into_evictable("shards", 10);
            let spare = lender.lease_spare(4, 24, 6).unwrap();
            assert!(lender.lease_spare(4, 24, 6).is_none());
            drop(lender.lease(10, 24));
            assert_eq!(parked.get().as_deref(), Some(&"shards"));
            drop(lender.lease(22, 24));
            assert!(parked.get().is_none());
            drop((parked, spare, lender.lease(20, 24).into_evictable((), 10)));
            assert_eq!(lender.lent_bytes(), 0);
        });
    }
}
