//! Counts the changes to the names in a node's groups of packs.
//!
//! Other entries are stamped by keeping them open. A descriptor for each group of each node would be
//! too many, so one inotify instance watches all groups of a node, which wakes no disk either.

use std::collections::BTreeMap;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::node::storage::FileStamp;

/// The directories that are being watched.
#[derive(Default)]
pub(super) struct DirectoryWatches {
    /// It is made when the first directory is watched.
    inotify: Option<OwnedFd>,
    by_name: BTreeMap<String, i32>,
    changes: BTreeMap<i32, u64>,
    /// How often the kernel has dropped events, which may have been those of any directory.
    overflows: u64,
}

impl DirectoryWatches {
    /// Returns the stamp of the directory `name`. It calls `open` unless that is watched already.
    pub fn stamp(
        &mut self,
        name: &str,
        open: impl FnOnce() -> io::Result<OwnedFd>,
    ) -> io::Result<FileStamp> {
        self.take_events();
        let watch = match self.by_name.get(name) {
            Some(watch) => *watch,
            None => self.watch(name, &open()?)?,
        };
        Ok([watch as u64, self.changes.get(&watch).copied().unwrap_or(0), self.overflows, 0])
    }

    fn watch(&mut self, name: &str, dir: &OwnedFd) -> io::Result<i32> {
        let inotify = match &mut self.inotify {
            Some(inotify) => inotify,
            none => none.insert(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?),
        };
        let events =
            WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE | WatchFlags::MOVE_SELF;
        let path = format!("/proc/self/fd/{}", dir.as_raw_fd());
        let watch = inotify::add_watch(&*inotify, path, events)?;
        self.by_name.insert(name.into(), watch);
        Ok(watch)
    }

    fn take_events(&mut self) {
        let Some(inotify) = &self.inotify else { return };
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        while let Ok(event) = events.next() {
            *self.changes.entry(event.wd()).or_default() += 1;
            self.overflows += u64::from(event.events().contains(ReadFlags::QUEUE_OVERFLOW));
            // The name may lead to another directory from now on.
            if event.events().intersects(ReadFlags::IGNORED | ReadFlags::MOVE_SELF) {
                self.by_name.retain(|_, watch| *watch != event.wd());
            }
        }
    }
}
