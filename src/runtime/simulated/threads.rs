//! Starts threads, sleeps, and hands a result from one thread to another, inside or outside a
//! simulation.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use oneshot::{RecvTimeoutError, SendError, TryRecvError};

use super::waiters::{self, Waiters};
use super::{Instant, scheduler};

pub(crate) enum JoinHandle<T> {
    Real(std::thread::JoinHandle<T>),
    Simulated(shuttle::thread::JoinHandle<T>),
}

impl<T> JoinHandle<T> {
    pub fn join(self) -> std::thread::Result<T> {
        match self {
            Self::Real(thread) => thread.join(),
            Self::Simulated(thread) => thread.join(),
        }
    }
}

pub(crate) fn spawn(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    match scheduler::is_simulating() {
        true => Ok(JoinHandle::Simulated(shuttle::thread::spawn(work))),
        false => std::thread::Builder::new().name(name.into()).spawn(work).map(JoinHandle::Real),
    }
}

pub(crate) fn run_on_threads(threads: usize, work: impl Fn() + Sync) {
    if !scheduler::is_simulating() {
        return std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(&work))));
    }
    shuttle::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(&work))));
}

pub(crate) fn sleep(time: Duration) {
    scheduler::offer_turn();
    let end = Instant::now() + time;
    while Instant::now() < end {
        waiters::park(Some(end));
    }
}

pub(crate) struct Sender<T>(Option<oneshot::Sender<T>>, Arc<Waiters>);

pub(crate) struct Receiver<T>(oneshot::Receiver<T>, Arc<Waiters>);

pub(crate) fn one_shot<T>() -> (Sender<T>, Receiver<T>) {
    let ((sender, receiver), waiters) = (oneshot::channel(), Arc::<Waiters>::default());
    (Sender(Some(sender), waiters.clone()), Receiver(receiver, waiters))
}

impl<T> Sender<T> {
    pub fn send(mut self, value: T) -> Result<(), SendError<T>> {
        self.0.take().unwrap().send(value).inspect(|()| self.1.wake_all())
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        self.0 = None;
        self.1.wake_all();
    }
}

impl<T> Receiver<T> {
    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvTimeoutError> {
        let attempt = || match self.0.try_recv() {
            Err(TryRecvError::Empty) => None,
            result => Some(result.map_err(|_| RecvTimeoutError::Disconnected)),
        };
        let received = self.1.until(Some(Instant::now() + timeout), attempt);
        received.unwrap_or(Err(RecvTimeoutError::Timeout))
    }
}
