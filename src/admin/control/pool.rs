//! The threads that serve the control socket's connections, one connection each at a time.
//!
//! A few *resident* threads always exist, so that a daemon which can start no thread still answers
//! a command. Any further connection gets a thread of its own.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};
use std::thread::Builder;

use parking_lot::Mutex;

use crate::config::admin::{DISPATCH_ATTEMPTS, DISPATCH_RETRY_PAUSE, RESIDENT_COMMAND_THREADS};

/// Hands connections to threads. The resident threads end when the pool is dropped.
pub(super) struct ThreadPool {
    to_idle_thread: mpsc::SyncSender<Arc<UnixStream>>,
    serve: Arc<dyn Fn(&UnixStream) + Send + Sync>,
}

impl ThreadPool {
    /// Starts the resident threads. Each connection will be passed to `serve`.
    pub fn start(serve: impl Fn(&UnixStream) + Send + Sync + 'static) -> io::Result<Self> {
        let (to_idle_thread, connections) = mpsc::sync_channel::<Arc<UnixStream>>(0);
        let (connections, serve) = (Arc::new(Mutex::new(connections)), Arc::new(serve));
        for _ in 0..RESIDENT_COMMAND_THREADS {
            let (connections, serve) = (connections.clone(), serve.clone());
            let next = move || connections.lock().recv().ok();
            let work = move || std::iter::from_fn(next).for_each(|stream| serve(&stream));
            Builder::new().name("command".into()).spawn(work)?;
        }
        Ok(Self { to_idle_thread, serve })
    }

    /// Has an idle or a new thread serve the connection. Fails if neither can be had for a while.
    pub fn dispatch(&self, stream: &Arc<UnixStream>) -> io::Result<()> {
        let attempt = || {
            self.to_idle_thread.try_send(stream.clone()).or_else(|_| {
                let (serve, stream) = (self.serve.clone(), stream.clone());
                Builder::new().name("command".into()).spawn(move || serve(&stream)).map(drop)
            })
        };
        for _ in 1..DISPATCH_ATTEMPTS {
            if attempt().is_ok() {
                return Ok(());
            }
            std::thread::sleep(DISPATCH_RETRY_PAUSE);
        }
        attempt()
    }
}
