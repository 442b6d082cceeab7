//! Starts the threads that answer the kernel, and waits until all of them are running.
//!
//! A mount must fail if it cannot start all its threads. fuser reports such a failure at once, but
//! gives no sign of success. So a session counts as started when no failure has come for a while,
//! or sooner if fuser's last thread can be found by its name. If fuser ever names its threads
//! differently, mounting only becomes slower.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};

use fuser::{Filesystem, Session};

use crate::config::fuse::{SESSION_START_POLL_INTERVAL, SESSION_START_POLLS};

/// Runs a session that has been configured with this many `threads`, and calls `on_end` when it is
/// over.
pub(super) fn start<F: Filesystem>(
    session: Session<F>,
    threads: usize,
    on_end: impl FnOnce() + Send + 'static,
) -> io::Result<()> {
    let (report, outcome) = mpsc::sync_channel(0);
    std::thread::Builder::new().name("fuse".into()).spawn(move || {
        if let Err(mpsc::SendError(Err(error))) = report.send(session.run()) {
            log::error!("the FUSE session failed: {error}");
        }
        on_end();
    })?;
    // fuser starts its threads in the order of their numbers.
    let last = format!("fuser-{}\n", threads - 1);
    for _ in 0..SESSION_START_POLLS {
        if has_thread(&last)? {
            break;
        }
        match outcome.recv_timeout(SESSION_START_POLL_INTERVAL) {
            Err(RecvTimeoutError::Timeout) => {}
            Ok(Err(error)) => return Err(error),
            _ => {
                return Err(io::Error::other(
                    "the volume was unmounted while the mount was starting",
                ));
            }
        }
    }
    Ok(())
}

fn has_thread(name: &str) -> io::Result<bool> {
    for thread in std::fs::read_dir("/proc/self/task")? {
        match std::fs::read(thread?.path().join("comm")) {
            Ok(found) if found == name.as_bytes() => return Ok(true),
            Err(error) if crate::error::is_shortage(&error) => return Err(error),
            // The thread has another name, or has just ended.
            _ => {}
        }
    }
    Ok(false)
}
