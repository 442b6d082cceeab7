//! `-o on_event`: watches a mount's status, and tells a program of what changes.

mod news;
mod program;

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::fuse::Location;
use crate::maintenance::repair::{Admin, unix_seconds};
use crate::runtime::signal::Signal;
use crate::text;
use news::{News, Subject};
pub(super) use program::find as find_program;

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// How long an event waits for the program to be done with the one before.
const TURN: Duration = Duration::from_secs(2);

/// Beyond this many events that wait, new ones are only logged.
const BACKLOG: usize = 1024;

pub(super) struct Herald {
    stop: Arc<Signal>,
    threads: [JoinHandle<()>; 2],
}

impl Herald {
    pub fn start(path: PathBuf, repairer: Arc<Admin>, location: Arc<Location>) -> io::Result<Self> {
        let (stop, (queue, waiting)) = (Arc::<Signal>::default(), mpsc::sync_channel(BACKLOG));
        let (stopped, mut point) = (stop.clone(), text::unicode(location.point()));
        let mut news = News::after(&repairer.status());
        let watcher = Builder::new().name("events".into()).spawn(move || {
            let mut is_last = false;
            while !is_last {
                is_last = stopped.wait(LOOK_EVERY);
                let mut status = repairer.status();
                status.mount_point = Some(point.clone());
                for event in news.read(&status) {
                    point = text::unicode(location.point());
                    status.mount_point = Some(point.clone());
                    let mut facts = json!(event);
                    (facts["time"], facts["status"]) = (json!(unix_seconds()), json!(status));
                    (facts["volume"], facts["mount_point"]) = (json!(status.volume), json!(point));
                    if queue.try_send((event.subject(), facts.to_string())).is_err() {
                        log::warn!(
                            "the on_event program is too far behind, so it is not told of this \
                             event: {}",
                            event.message
                        );
                    }
                }
            }
        })?;
        let stopped = stop.clone();
        let runner = Builder::new().name("on_event".into());
        let runner = runner.spawn(move || deliver(&path, &waiting, &stopped));
        let runner = runner.inspect_err(|_| stop.raise())?;
        Ok(Self { stop, threads: [watcher, runner] })
    }

    /// Starts the program for the last events, and does not wait for it.
    pub fn stop(self) {
        self.stop.raise();
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}

fn deliver(path: &Path, waiting: &mpsc::Receiver<(Subject, String)>, stop: &Signal) {
    let (mut backlog, mut is_behind) = (VecDeque::new(), false);
    while let Some((subject, facts)) = backlog.pop_front().or_else(|| waiting.recv().ok()) {
        backlog.extend(waiting.try_iter());
        // Old news would hold up the new, or at the end overtake it.
        if (is_behind || stop.is_raised()) && backlog.iter().any(|(later, _)| *later == subject) {
            continue;
        }
        let (run, until) = (program::start(path, &facts), Instant::now() + TURN);
        let is_running = || run.as_ref().is_some_and(|run| !run.is_finished());
        while is_running() && Instant::now() < until && !stop.wait(Duration::from_millis(10)) {}
        is_behind = is_running();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn at_the_end_only_the_last_event_of_a_subject_is_told() {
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
        let ((queue, waiting), stop) = (mpsc::channel(), Signal::default());
        for facts in ["degraded", "healthy", "failed"] {
            queue.send((("state", None), facts.into())).unwrap();
        }
        drop(queue);
        stop.raise();
        deliver(&program, &waiting, &stop);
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
