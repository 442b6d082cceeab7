//! Starts the threads that answer the kernel, and returns only once all of them run.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use fuser::{Filesystem, Session};

const LOOK_EVERY: Duration = Duration::from_millis(2);

/// Runs a session that has been configured for so many `threads`. Calls `ended` when it is over.
pub(super) fn start<F: Filesystem>(
    session: Session<F>,
    threads: usize,
    ended: impl FnOnce() + Send + 'static,
) -> io::Result<()> {
    let (report, outcome) = mpsc::sync_channel(0);
    std::thread::Builder::new().name("fuse".into()).spawn(move || {
        if let Err(mpsc::SendError(Err(error))) = report.send(session.run()) {
            log::error!("the FUSE session failed: {error}");
        }
        ended();
    })?;
    // fuser starts its threads in order, and returns at once if it cannot start one. It gives no word
    // of success, but it names each thread by its number.
    let last = format!("fuser-{}\n", threads - 1);
    while !has_thread(&last)? {
        match outcome.recv_timeout(LOOK_EVERY) {
            Err(RecvTimeoutError::Timeout) => {}
            Ok(Err(error)) => return Err(error),
            _ => return Err(io::Error::other("it was unmounted while it was starting")),
        }
    }
    Ok(())
}

fn has_thread(name: &str) -> io::Result<bool> {
    for thread in std::fs::read_dir("/proc/self/task")? {
        match std::fs::read(thread?.path().join("comm")) {
            Ok(found) if found == name.as_bytes() => return Ok(true),
            Err(error) if crate::error::is_shortage(&error) => return Err(error),
            // It has another name, or has just ended.
            _ => {}
        }
    }
    Ok(false)
}
