//! Answers reads, and hedges those that are tried on the request's own thread.
//!
//! On flash it is fastest for the thread that has received a read to try the disk itself. But the
//! kernel may block even a read that was asked not to wait. So such a read is *hedged*: if it takes
//! long, a second thread repeats it through the node's workers, which have a deadline, and the
//! first result is the reply.
//!
//! # Invariants
//!
//! - Each read is answered once, by whichever attempt takes its reply.
//! - A hedged read keeps its *slot* until its own thread returns. A hung disk can therefore block
//!   no more of the mount's threads than there are slots. Further reads go through the workers.
//! - The monitoring thread sleeps for as long as there are no reads.
//!
//! # Locks
//!
//! No lock is held while a read is carried out.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use crate::config::fuse::HEDGE_DELAY;

/// Carries out a request, on the calling thread if the flag says that it is hedged. It then takes
/// the reply through the last argument, and answers unless another attempt has been faster.
type Serve<Request, Reply> =
    dyn Fn(Request, bool, &dyn Fn() -> Option<Reply>) + Send + Sync + 'static;

/// Serves reads, of which a limited number at a time are hedged.
pub(super) struct HedgedReads<Request, Reply>(Arc<Shared<Request, Reply>>);

/// What the mount's threads share with the monitoring thread.
struct Shared<Request, Reply> {
    serve: Box<Serve<Request, Reply>>,
    state: Mutex<State<Request, Reply>>,
    /// Wakes the monitoring thread, at the first read after a rest and when the mount ends.
    changed: Condvar,
}

struct State<Request, Reply> {
    slots: Vec<Option<RunningRead<Request, Reply>>>,
    /// Whether a hedged read has begun since the monitoring thread last checked the slots.
    has_new_reads: bool,
    /// Whether the monitoring thread is waiting for a read, without a timeout.
    is_resting: bool,
    is_closed: bool,
}

/// A hedged read whose own thread has not yet returned.
struct RunningRead<Request, Reply> {
    request: Request,
    reply: Arc<Mutex<Option<Reply>>>,
    /// When the read began, or `None` once its second attempt has been started.
    started_at: Option<Instant>,
}

impl<Request: Copy + Send + 'static, Reply: Send + 'static> HedgedReads<Request, Reply> {
    /// Starts the monitoring thread. If that fails, no read is hedged and all go to the workers.
    pub fn new(
        slots: usize,
        serve: impl Fn(Request, bool, &dyn Fn() -> Option<Reply>) + Send + Sync + 'static,
    ) -> Self {
        let state =
            State { slots: Vec::new(), has_new_reads: false, is_resting: false, is_closed: false };
        let shared = Arc::new(Shared {
            serve: Box::new(serve),
            state: Mutex::new(state),
            changed: Condvar::new(),
        });
        let monitor = shared.clone();
        if std::thread::Builder::new()
            .name("read-hedger".into())
            .spawn(move || monitor.monitor())
            .is_ok()
        {
            shared.state.lock().slots.resize_with(slots, || None);
        }
        Self(shared)
    }

    /// Carries out a read, hedged if a slot is free, and replies to it.
    pub fn answer(&self, request: Request, reply: Reply) {
        let Self(shared) = self;
        let (reply, mut state) = (Arc::new(Mutex::new(Some(reply))), shared.state.lock());
        let slot = state.slots.iter().position(Option::is_none);
        if let Some(slot) = slot {
            let started_at = Some(Instant::now());
            state.slots[slot] = Some(RunningRead { request, reply: reply.clone(), started_at });
            state.has_new_reads = true;
            if std::mem::take(&mut state.is_resting) {
                shared.changed.notify_one();
            }
        }
        drop(state);
        (shared.serve)(request, slot.is_some(), &|| reply.lock().take());
        if let Some(slot) = slot {
            shared.state.lock().slots[slot] = None;
        }
    }
}

impl<Request: Copy + Send + 'static, Reply: Send + 'static> Shared<Request, Reply> {
    /// Starts a second attempt for each read that is overdue, until the mount ends.
    fn monitor(self: Arc<Self>) {
        let mut state = self.state.lock();
        while !state.is_closed {
            // The thread rests only after a whole interval without reads, so that a stream of
            // short reads does not have to wake it each time.
            let is_pending = state.slots.iter().flatten().any(|read| read.started_at.is_some());
            state.is_resting = !std::mem::take(&mut state.has_new_reads) && !is_pending;
            if state.is_resting {
                self.changed.wait(&mut state);
                continue;
            }
            self.changed.wait_for(&mut state, HEDGE_DELAY);
            for read in state.slots.iter_mut().flatten() {
                let (shared, request, reply) = (self.clone(), read.request, read.reply.clone());
                let again = move || (shared.serve)(request, false, &|| reply.lock().take());
                read.started_at.take_if(|started_at| {
                    started_at.elapsed() >= HEDGE_DELAY
                        && std::thread::Builder::new().spawn(again).is_ok()
                });
            }
        }
    }
}

impl<Request, Reply> Drop for HedgedReads<Request, Reply> {
    fn drop(&mut self) {
        self.0.state.lock().is_closed = true;
        self.0.changed.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_read_that_sticks_is_answered_once_and_takes_no_more_threads_than_allowed() {
        let disk = Arc::new(Mutex::new(()));
        let (hung, same_disk) = (disk.lock(), disk.clone());
        let reads = HedgedReads::<u8, mpsc::Sender<(u8, bool)>>::new(
            1,
            move |request, is_hedged, reply| {
                drop(is_hedged.then(|| same_disk.lock()));
                reply().inspect(|reply| reply.send((request, is_hedged)).unwrap());
            },
        );
        let (reply, answers) = mpsc::channel();
        std::thread::scope(|scope| {
            scope.spawn(|| reads.answer(1, reply.clone()));
            let first = answers.recv_timeout(Duration::from_secs(30));
            reads.answer(2, reply.clone());
            drop(hung);
            assert_eq!(first, Ok((1, false)));
        });
        assert_eq!(Vec::from_iter(answers.try_iter()), [(2, false)]);
    }
}
