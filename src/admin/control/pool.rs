//! The threads that serve the control socket's connections, one connection each at a time.
//!
//! A few are always there, so that a daemon which can start no thread still answers a command.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};
use std::thread::Builder;
use std::time::Duration;

use parking_lot::Mutex;

/// A command keeps one connection open from its greeting on, and makes another for each call.
const RESIDENT_THREADS: usize = 2;

/// For so many pauses a connection waits for a thread, since most calls are short.
const ATTEMPTS: usize = 50;
const PAUSE: Duration = Duration::from_millis(20);

/// The resident threads end when this is dropped.
pub(super) struct ThreadPool {
    to_idle_thread: mpsc::SyncSender<Arc<UnixStream>>,
    serve: Arc<dyn Fn(&UnixStream) + Send + Sync>,
}

impl ThreadPool {
    pub fn start(serve: impl Fn(&UnixStream) + Send + Sync + 'static) -> io::Result<Self> {
        let (to_idle_thread, connections) = mpsc::sync_channel::<Arc<UnixStream>>(0);
        let (connections, serve) = (Arc::new(Mutex::new(connections)), Arc::new(serve));
        for _ in 0..RESIDENT_THREADS {
            let (connections, serve) = (connections.clone(), serve.clone());
            let next = move || connections.lock().recv().ok();
            let work = move || std::iter::from_fn(next).for_each(|stream| serve(&stream));
            Builder::new().name("command".into()).spawn(work)?;
        }
        Ok(Self { to_idle_thread, serve })
    }

    /// Fails if no thread can be had for the connection.
    pub fn dispatch(&self, stream: &Arc<UnixStream>) -> io::Result<()> {
        let attempt = || {
            self.to_idle_thread.try_send(stream.clone()).or_else(|_| {
                let (serve, stream) = (self.serve.clone(), stream.clone());
                Builder::new().name("command".into()).spawn(move || serve(&stream)).map(drop)
            })
        };
        for _ in 1..ATTEMPTS {
            if attempt().is_ok() {
                return Ok(());
            }
            std::thread::sleep(PAUSE);
        }
        attempt()
    }
}
