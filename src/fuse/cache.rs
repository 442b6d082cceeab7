//! Keeps the kernel's caches in step with the volume.
//!
//! To drop a name or to send a page, the kernel waits for requests that the daemon must answer. So
//! a [helper](super::helper) asks for those through the mount. Where it cannot, as after a lazy
//! unmount, a helper notifies the kernel. The daemon itself sends only what never waits.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};

use fuser::{FopenFlags, INodeNo, Notifier};
use parking_lot::Mutex;

use super::convert::id;
use super::helper::{self, Helpers, Job, Notice, Top};
use super::leases::leased_files;
use crate::format::label::random_bytes;
use crate::node::host::mounts;
use crate::volume::Volume;

/// A directory, and a name in it.
pub(super) type Name = (INodeNo, OsString);

/// A job has no more, which bounds the memory of its paths.
const NAMES_PER_JOB: usize = 1024;

pub(super) struct Cache {
    volume: Arc<Volume>,
    kernel: OnceLock<Notifier>,
    channel: OnceLock<OwnedFd>,
    /// "major:minor".
    device: OnceLock<String>,
    helpers: Helpers,
    /// Secret names by which a helper opens files. Each is good for one lookup.
    aliases: Mutex<HashMap<OsString, INodeNo>>,
    /// The files whose cached pages go when they are next opened.
    spoilt: Mutex<HashSet<INodeNo>>,
    /// What `drop_name_soon` has left to a thread, while there is one.
    waiting: Mutex<Option<Vec<Name>>>,
}

impl Cache {
    pub fn new(volume: Arc<Volume>) -> Arc<Self> {
        let (kernel, channel, device, helpers, aliases, spoilt, waiting) = Default::default();
        Arc::new(Self { volume, kernel, channel, device, helpers, aliases, spoilt, waiting })
    }

    pub fn connect(&self, kernel: Notifier, channel: OwnedFd, device: &str) {
        let _ =
            (self.kernel.set(kernel), self.channel.set(channel), self.device.set(device.into()));
    }

    /// Does not wait.
    pub fn drop_attributes(&self, inode: INodeNo) {
        let _ = self.kernel.get().map(|kernel| kernel.inval_inode(inode, -1, 0));
    }

    /// Makes the kernel send what has been stored to mappings of these files, and waits for that. So
    /// it must not be called on a thread that serves requests. False if no helper could be had.
    pub fn write_back(&self, files: &[INodeNo]) -> bool {
        let left = self.try_write_back(files);
        self.notify(left.iter().map(|inode| Notice::Pages { inode: inode.0 }).collect())
    }

    fn notify(&self, notices: Vec<Notice>) -> bool {
        let Some(channel) = self.channel.get().filter(|_| !notices.is_empty()) else { return true };
        helper::notify(channel, notices)
            .inspect_err(|error| log::error!("cannot flush or invalidate the kernel's cache, because the helper process failed: \
                 {error}"))
            .is_ok()
    }

    /// Like `write_back`, and then the kernel forgets the files' pages.
    pub fn drop_pages(&self, files: &[INodeNo]) {
        for part in files.chunks(NAMES_PER_JOB) {
            self.spoilt.lock().extend(part);
            self.write_back(part);
        }
    }

    pub fn flags_for_open(&self, inode: INodeNo) -> FopenFlags {
        let is_spoilt = self.spoilt.lock().remove(&inode);
        if is_spoilt { FopenFlags::empty() } else { FopenFlags::FOPEN_KEEP_CACHE }
    }

    /// Like `write_back`, but gives back the files that a helper could not or must not open.
    pub fn try_write_back(&self, files: &[INodeNo]) -> Vec<INodeNo> {
        let device = self.device.get().filter(|_| !files.is_empty());
        let leased = device.map(|device| leased_files(device)).unwrap_or_default();
        let (mut left, files): (Vec<_>, Vec<_>) = files.iter().partition(|it| leased.contains(it));
        let secret = |_| format!(".epsfs-{:032x}", u128::from_le_bytes(random_bytes())).into();
        let names: Vec<OsString> = files.iter().map(secret).collect();
        self.aliases.lock().extend(names.iter().cloned().zip(files.iter().copied()));
        left.extend(self.left_undone(&files, |top| Job::WriteBack { top, names: names.clone() }));
        let mut aliases = self.aliases.lock();
        names.iter().for_each(|name| _ = aliases.remove(name));
        left
    }

    pub fn take_alias(&self, name: &OsStr) -> Option<INodeNo> {
        self.aliases.lock().remove(name)
    }

    /// Waits for any request that has locked one of the directories.
    pub fn drop_names(&self, mut names: Vec<Name>) {
        let paths = self.volume.directory_paths(names.iter().map(|(parent, _)| id(*parent)));
        let path = |name: &Name| paths.get(&id(name.0));
        // The names in a directory that is gone are dropped with that directory's own.
        names.retain(|name| path(name).is_some());
        // A path leads to the right directory only once the names above it are fresh.
        names.sort_by_cached_key(|name| path(name).map(|path| (path.iter().count(), name.0)));
        let notice = |(parent, name): Name| Notice::Name { parent: parent.0, name };
        for part in names.chunks(NAMES_PER_JOB) {
            let place = |name: &Name| Some((path(name)?.into(), name.1.clone()));
            let job = |top| Job::Refresh { top, names: part.iter().filter_map(place).collect() };
            self.notify(self.left_undone(part, job).into_iter().map(notice).collect());
        }
    }

    /// Takes effect once the request that has locked `parent` is answered.
    pub fn drop_name_soon(self: &Arc<Self>, parent: INodeNo, name: &OsStr) {
        let (mut waiting, cache) = (self.waiting.lock(), self.clone());
        let work = move || {
            while let Some(names) = cache.take_waiting() {
                cache.drop_names(names);
            }
        };
        if waiting.is_some() || std::thread::Builder::new().spawn(work).is_ok() {
            waiting.get_or_insert_default().push((parent, name.into()));
        }
    }

    fn take_waiting(&self) -> Option<Vec<Name>> {
        let mut waiting = self.waiting.lock();
        waiting.take_if(|names| names.is_empty());
        waiting.as_mut().map(std::mem::take)
    }

    /// Where a helper may find the mount. It may have been moved, or be left only as a bind mount.
    pub fn tops(&self) -> impl Iterator<Item = Top> {
        let ours = mounts::list().into_iter().filter(|it| Some(&it.device) == self.device.get());
        ours.map(|it| Top { point: it.point.into(), device: it.device })
    }

    /// Has a helper do a job for each of `items`, and gives back those for which it could not.
    fn left_undone<T: Clone>(&self, items: &[T], job: impl Fn(Top) -> Job) -> Vec<T> {
        if items.is_empty() {
            return Vec::new();
        }
        let run = |top| self.helpers.run::<Vec<bool>>(&job(top)).ok();
        let done = self.tops().find_map(run).unwrap_or_default();
        let is_left = |(index, _): &(usize, &T)| done.get(*index) != Some(&true);
        items.iter().enumerate().filter(is_left).map(|(_, item)| item.clone()).collect()
    }
}
