//! `-o on_event`: watches a mount's status, and runs a program for each change that matters.
//!
//! A task of the volume's scheduler takes the status, and the [`detector`] compares it with the one
//! before. The events go through a queue to [`delivery`], which has a thread of its own and starts
//! the [`program`] for each. So a slow program never delays the volume.
//!
//! On an idle volume the task sleeps until a node changes or a superblock is written, but for no
//! longer than `IDLE_EVENT_CHECK_INTERVAL`. The lock on its state is held while the status is
//! taken, so it comes before all of the volume's locks.

mod delivery;
mod detector;
mod program;

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use serde_json::json;

use crate::admin::Admin;
use crate::config::cli::{EVENT_CHECK_INTERVAL, IDLE_EVENT_CHECK_INTERVAL, MAX_QUEUED_EVENTS};
use crate::error::{Error, Result};
use crate::fuse::MountLocation;
use crate::maintenance::repair::unix_seconds;
use crate::maintenance::{Next, TaskHandle};
use crate::text;
use delivery::{Delivery, QueuedEvent};
use detector::EventDetector;
pub(super) use program::find as find_program;

/// Runs the `on_event` program for the events of one mount.
pub(super) struct EventNotifier {
    watcher: Arc<Mutex<StatusWatcher>>,
    task: TaskHandle,
    delivery: Arc<Delivery>,
    delivery_thread: JoinHandle<()>,
}

impl EventNotifier {
    /// Starts watching. Problems that the volume already has are reported at once.
    pub fn start(
        program: PathBuf,
        admin: Arc<Admin>,
        location: Arc<MountLocation>,
    ) -> Result<Self> {
        let (queue, queued) = mpsc::sync_channel(MAX_QUEUED_EVENTS);
        let delivery = Delivery::new(program);
        let (own_delivery, thread) = (delivery.clone(), std::thread::Builder::new());
        let delivery_thread =
            thread.name("on_event".into()).spawn(move || own_delivery.run(&queued));
        let delivery_thread = delivery_thread.map_err(Error::Short)?;

        let volume = admin.volume.clone();
        let watcher = Arc::new(Mutex::new(StatusWatcher {
            detector: EventDetector::new(&admin.status()),
            point: text::unicode(location.point()),
            admin,
            location,
            queue,
        }));
        let (own_watcher, maintenance) = (watcher.clone(), volume.maintenance());
        let events = [volume.store().cluster().members().changed()];
        let task = maintenance
            .scheduler()
            .spawn("events", &events, move || Ok(own_watcher.lock().check()))?;
        Ok(Self { watcher, task, delivery, delivery_thread })
    }

    /// Checks the status once more and starts the program for the last events, but does not wait
    /// for the program.
    pub fn stop(self) {
        self.delivery.stop_waiting();
        self.task.stop();
        self.watcher.lock().check();
        // This drops the sending end of the queue, so the thread ends once the queue is empty.
        drop(self.watcher);
        let _ = self.delivery_thread.join();
    }
}

/// Turns the changes of a volume's status into queued events.
struct StatusWatcher {
    admin: Arc<Admin>,
    location: Arc<MountLocation>,
    detector: EventDetector,
    /// The mount point at the last event. Finding it means reading the mount table, which is too
    /// costly for every check.
    point: String,
    queue: mpsc::SyncSender<QueuedEvent>,
}

impl StatusWatcher {
    /// Queues the events since the last check, and returns when to check again.
    fn check(&mut self) -> Next {
        let mut status = self.admin.status();
        status.mount_point = Some(self.point.clone());
        for event in self.detector.detect(&status) {
            self.point = text::unicode(self.location.point());
            status.mount_point = Some(self.point.clone());
            let mut input = json!(event);
            (input["time"], input["status"]) = (json!(unix_seconds()), json!(status));
            (input["volume"], input["mount_point"]) = (json!(status.volume), json!(self.point));
            if self.queue.try_send((event.key(), input.to_string())).is_err() {
                log::warn!(
                    "the on_event program is too far behind, so it is not told of this event: {}",
                    event.message
                );
            }
        }
        let was_changed_lately = self.admin.volume.maintenance().activity().was_changed_lately();
        match was_changed_lately || status.activity.tasks().next().is_some() {
            true => Next::After(EVENT_CHECK_INTERVAL),
            false => Next::WhenWokenOrAfter(IDLE_EVENT_CHECK_INTERVAL),
        }
    }
}
