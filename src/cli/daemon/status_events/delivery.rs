//! Starts the `on_event` program for one queued event after another.
//!
//! Each event waits for the run before it, but only for `EVENT_ORDER_TIMEOUT`. If the program is
//! slower than that, or the volume is being unmounted, events that a later one supersedes are
//! dropped. The lock here is a leaf.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use parking_lot::{Condvar, Mutex};

use super::detector::EventKey;
use super::program;
use crate::config::cli::EVENT_ORDER_TIMEOUT;

/// An event's key, and the JSON that the program gets as its input.
pub(super) type QueuedEvent = (EventKey, String);

/// Passes the events of one mount to the program.
pub(super) struct Delivery {
    program: PathBuf,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// The highest number of a run that has ended. Runs are numbered from 1.
    last_ended_run: u64,
    is_stopping: bool,
}

impl Delivery {
    pub fn new(program: PathBuf) -> Arc<Self> {
        Arc::new(Self { program, state: Mutex::default(), changed: Condvar::new() })
    }

    /// Stops waiting for the program between events, because the mount is ending.
    pub fn stop_waiting(&self) {
        self.state.lock().is_stopping = true;
        self.changed.notify_one();
    }

    /// Delivers events until the queue is empty and its sender has been dropped.
    pub fn run(self: &Arc<Self>, queue: &mpsc::Receiver<QueuedEvent>) {
        let (mut backlog, mut is_behind, mut run) = (VecDeque::new(), false, 0);
        while let Some((key, input)) = backlog.pop_front().or_else(|| queue.recv().ok()) {
            backlog.extend(queue.try_iter());
            // A superseded event would delay the newer one, or at the unmount could overtake it.
            let is_superseded = backlog.iter().any(|(later, _)| *later == key);
            if is_superseded && (is_behind || self.state.lock().is_stopping) {
                continue;
            }
            run += 1;
            let delivery = self.clone();
            let has_started = program::start(&self.program, &input, move || delivery.note_end(run));
            is_behind = has_started && !self.wait_for_end(run);
        }
    }

    fn note_end(&self, run: u64) {
        let mut state = self.state.lock();
        state.last_ended_run = state.last_ended_run.max(run);
        self.changed.notify_one();
    }

    /// Waits a limited time for the latest run to end, and returns whether it has.
    fn wait_for_end(&self, run: u64) -> bool {
        let mut state = self.state.lock();
        let must_wait = |state: &mut State| state.last_ended_run < run && !state.is_stopping;
        self.changed.wait_while_for(&mut state, must_wait, EVENT_ORDER_TIMEOUT);
        state.last_ended_run == run
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;

    #[test]
    fn at_the_unmount_superseded_events_are_dropped() {
        let dir = tempfile::tempdir().unwrap();
        let (program, heard) = (dir.path().join("tell"), dir.path().join("tell.heard"));
        // A file that this process has written may be busy while another test forks.
        let make = r#"printf '#!/bin/sh\ncat >> $0.heard\n' > $0; chmod +x $0"#;
        assert!(
            std::process::Command::new("sh")
                .args(["-c", make])
                .arg(&program)
                .status()
                .unwrap()
                .success()
        );
        let ((queue, queued), delivery) = (mpsc::channel(), Delivery::new(program));
        for input in ["degraded", "healthy", "failed"] {
            queue.send((("state", None), input.into())).unwrap();
        }
        drop(queue);
        delivery.stop_waiting();
        delivery.run(&queued);
        let (read, until) = (
            || std::fs::read_to_string(&heard).unwrap_or_default(),
            Instant::now() + Duration::from_secs(60),
        );
        while !read().contains("failed") && Instant::now() < until {
            std::thread::sleep(Duration::from_millis(50));
        }
        assert_eq!(read(), "failed\n");
    }
}
