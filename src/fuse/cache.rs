//! Makes the kernel write back or forget what it has cached: attributes, names and pages.
//!
//! To drop a name or to write a page back, the kernel waits for requests that the daemon must
//! answer. A thread of the daemon must never wait for that, so a [helper process](super::helper)
//! triggers these through the mount. Where it cannot, as after a lazy unmount, a helper sends the
//! kernel a notification instead. The daemon itself sends only notifications that never wait.
//!
//! The locks here are held only briefly, and never while a helper runs.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};

use fuser::{FopenFlags, INodeNo, Notifier};
use parking_lot::Mutex;

use super::helper::{self, HelperJob, HelperPool, KernelNotice, MountRoot};
use super::kernel::convert::{EntryName, id};
use super::kernel::file_leases::leased_files;
use crate::config::fuse::NAMES_PER_HELPER_JOB;
use crate::format::label::random_bytes;
use crate::meta::InodeId;
use crate::node::host::mounts;
use crate::volume::Volume;

/// The daemon's means of controlling the kernel's caches of one mount.
pub(super) struct KernelCache {
    volume: Arc<Volume>,
    kernel: OnceLock<Notifier>,
    connection: OnceLock<OwnedFd>,
    /// The mount's device number, as "major:minor".
    device: OnceLock<String>,
    helpers: HelperPool,
    /// Secret names in the root directory, by which a helper opens files. Each is valid for one
    /// lookup.
    aliases: Mutex<HashMap<OsString, INodeNo>>,
    /// The files whose cached pages the kernel must drop when they are next opened.
    stale_pages: Mutex<HashSet<INodeNo>>,
    /// The names that `drop_name_soon` has queued. This is `Some` while a thread is dropping them.
    queued_names: Mutex<Option<Vec<EntryName>>>,
}

impl KernelCache {
    pub fn new(volume: Arc<Volume>) -> Arc<Self> {
        let (kernel, connection, device, helpers, aliases, stale_pages, queued_names) =
            Default::default();
        Arc::new(Self {
            volume,
            kernel,
            connection,
            device,
            helpers,
            aliases,
            stale_pages,
            queued_names,
        })
    }

    /// Connects this to the mount. Until then there is nothing cached, and all calls do nothing.
    pub fn connect(&self, kernel: Notifier, connection: OwnedFd, device: &str) {
        let _ = (
            self.kernel.set(kernel),
            self.connection.set(connection),
            self.device.set(device.into()),
        );
    }

    /// Returns the mount's device number, as "major:minor", once this is connected.
    pub fn device(&self) -> Option<&str> {
        self.device.get().map(String::as_str)
    }

    /// Makes the kernel forget an inode's attributes. This never waits.
    pub fn drop_attributes(&self, inode: INodeNo) {
        let _ = self.kernel.get().map(|kernel| kernel.inval_inode(inode, -1, 0));
    }

    /// Makes the kernel send the dirty mapped pages of these files, and waits for that. Returns
    /// false if no helper could do it. This must not be called on a thread that serves the mount's
    /// requests.
    pub fn write_back(&self, files: &[INodeNo]) -> bool {
        let remaining = self.try_write_back(files);
        self.notify(remaining.iter().map(|inode| KernelNotice::Pages { inode: inode.0 }).collect())
    }

    fn notify(&self, notices: Vec<KernelNotice>) -> bool {
        let Some(connection) = self.connection.get().filter(|_| !notices.is_empty()) else {
            return true;
        };
        helper::notify(connection, notices)
            .inspect_err(|error| log::error!("a helper cannot flush the kernel's cache: {error}"))
            .is_ok()
    }

    /// Writes back the files' dirty pages, and then makes the kernel forget all their pages.
    pub fn drop_pages(&self, files: &[INodeNo]) {
        for part in files.chunks(NAMES_PER_HELPER_JOB) {
            self.stale_pages.lock().extend(part);
            self.write_back(part);
        }
    }

    /// Makes the kernel drop those of these inodes that no program uses. Returns false if no helper
    /// could do it.
    pub fn drop_if_unused(&self, inodes: &[InodeId]) -> bool {
        let inodes = inodes.iter().map(|id| id.0).collect();
        self.notify(vec![KernelNotice::UnusedInodes { inodes }])
    }

    /// Like `drop_if_unused`, for all inodes. This works on older kernels too, but only for root.
    pub fn drop_all_unused(&self) -> bool {
        self.mount_roots()
            .any(|root| self.helpers.run::<()>(&HelperJob::DropUnused { root }).is_ok())
    }

    /// Returns the flags for opening a file, which tell the kernel whether it may keep the file's
    /// cached pages.
    pub fn flags_for_open(&self, inode: INodeNo) -> FopenFlags {
        let is_stale = self.stale_pages.lock().remove(&inode);
        if is_stale { FopenFlags::empty() } else { FopenFlags::FOPEN_KEEP_CACHE }
    }

    /// Writes back the files that a helper can open, and returns the others. A file with a lease is
    /// never opened, because that would break the lease.
    pub fn try_write_back(&self, files: &[INodeNo]) -> Vec<INodeNo> {
        let device = self.device.get().filter(|_| !files.is_empty());
        let leased = device.map(|device| leased_files(device)).unwrap_or_default();
        let (mut remaining, files): (Vec<_>, Vec<_>) =
            files.iter().partition(|it| leased.contains(it));
        let secret = |_| format!(".epsfs-{:032x}", u128::from_le_bytes(random_bytes())).into();
        let names: Vec<OsString> = files.iter().map(secret).collect();
        self.aliases.lock().extend(names.iter().cloned().zip(files.iter().copied()));
        remaining.extend(
            self.run_job(&files, |root| HelperJob::WriteBack { root, names: names.clone() }),
        );
        let mut aliases = self.aliases.lock();
        names.iter().for_each(|name| _ = aliases.remove(name));
        remaining
    }

    /// Adds a secret name that stands for no file. Its first lookup fails, and uses it up.
    pub fn add_empty_alias(&self, name: &OsStr) {
        self.aliases.lock().insert(name.into(), INodeNo(0));
    }

    pub fn has_alias(&self, name: &OsStr) -> bool {
        self.aliases.lock().contains_key(name)
    }

    /// Returns the file that a secret name stands for, and uses the name up.
    pub fn take_alias(&self, name: &OsStr) -> Option<INodeNo> {
        self.aliases.lock().remove(name)
    }

    /// Makes the kernel look these names up again. This waits for any request that has one of their
    /// directories locked.
    pub fn drop_names(&self, mut names: Vec<EntryName>) {
        let notice = |(parent, name): EntryName| KernelNotice::EntryName { parent: parent.0, name };
        let parents = names.iter().map(|(parent, _)| id(*parent));
        let Ok(paths) = self.volume.paths_of_directories(parents) else {
            // A notification needs no path.
            self.notify(names.into_iter().map(notice).collect());
            return;
        };
        let path = |name: &EntryName| paths.get(&id(name.0));
        // If a directory is gone, the names in it are dropped together with the directory's own
        // name.
        names.retain(|name| path(name).is_some());
        // A path leads to the right directory only once the names above it are fresh.
        names.sort_by_cached_key(|name| path(name).map(|path| (path.iter().count(), name.0)));
        for part in names.chunks(NAMES_PER_HELPER_JOB) {
            let place = |name: &EntryName| Some((path(name)?.into(), name.1.clone()));
            let job =
                |root| HelperJob::Refresh { root, names: part.iter().filter_map(place).collect() };
            self.notify(self.run_job(part, job).into_iter().map(notice).collect());
        }
    }

    /// Drops a name on another thread. A request that has `parent` locked can call this, and the
    /// name is dropped after that request is answered.
    pub fn drop_name_soon(self: &Arc<Self>, parent: INodeNo, name: &OsStr) {
        let (mut queued_names, cache) = (self.queued_names.lock(), self.clone());
        let work = move || {
            while let Some(names) = cache.take_queued_names() {
                cache.drop_names(names);
            }
        };
        if queued_names.is_some() || std::thread::Builder::new().spawn(work).is_ok() {
            queued_names.get_or_insert_default().push((parent, name.into()));
        }
    }

    fn take_queued_names(&self) -> Option<Vec<EntryName>> {
        let mut queued_names = self.queued_names.lock();
        queued_names.take_if(|names| names.is_empty());
        queued_names.as_mut().map(std::mem::take)
    }

    /// Returns the places where a helper may find the mount, which may have been moved or may
    /// remain only as a bind mount.
    pub fn mount_roots(&self) -> impl Iterator<Item = MountRoot> {
        let ours = mounts::list().into_iter().filter(|it| Some(&it.device) == self.device.get());
        ours.map(|it| MountRoot { point: it.point.into(), device: it.device })
    }

    /// Has a helper run a job that covers `items`, and returns the items for which it failed.
    fn run_job<T: Clone>(&self, items: &[T], job: impl Fn(MountRoot) -> HelperJob) -> Vec<T> {
        if items.is_empty() {
            return Vec::new();
        }
        let run = |root| self.helpers.run::<Vec<bool>>(&job(root)).ok();
        let done = self.mount_roots().find_map(run).unwrap_or_default();
        let is_remaining = |(index, _): &(usize, &T)| done.get(*index) != Some(&true);
        items.iter().enumerate().filter(is_remaining).map(|(_, item)| item.clone()).collect()
    }
}
