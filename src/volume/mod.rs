//! The file system as a Rust API, usable and tested without FUSE.
//!
//! [`Volume`] joins the layers below it: the store, which keeps bytes on the nodes; the metadata,
//! which knows the files; and maintenance, which works in the background. This file opens and
//! closes a volume, and its other methods are grouped by subject:
//!
//! | Files | Their subject |
//! |---|---|
//! | `names`, `attributes`, `xattrs`, `access`, `new_inode`, `paths` | Directories and inodes |
//! | `data`, `copy` | The bytes of files |
//! | `import` | Exact copies of files from elsewhere |
//! | `snapshots`, `snapshot_manager`, `snapshot_names`, `restore` | Snapshots on request |
//! | `snapshot_scheduler`, `snapshot_series` | Snapshots on a schedule |
//! | `admission/` | Whether there is space for a change |
//! | `capacity` | What `df` shows |
//! | `frontend` | What the volume asks of the mount in front of it |
//! | `resolve` | The paths and addresses that name a volume |
//!
//! # The path of a write
//!
//! [`Volume::write`] cuts its data into steps. For each, it takes its turn in `write_queue` and is
//! admitted. One write transaction then appends the bytes to the journal's open pack, maps them
//! into the file, and logs that change. The write returns with all of this still in memory. A
//! sealer encodes the pack as it fills, and [`Volume::sync`] or the flusher commits the change.
//!
//! # Locks
//!
//! `write_queue` and `closing` are never held together. They come before every lock of the layers
//! below, except those of `maintenance::repair`: a volume is closed under the scrubber's lock and
//! the rebuilder's. `store/mod.rs` has the whole order.

mod access;
mod admission;
mod attributes;
mod capacity;
mod copy;
mod data;
mod frontend;
mod import;
mod invalidations;
mod names;
mod new_inode;
mod paths;
mod resolve;
mod restore;
mod snapshot_manager;
mod snapshot_names;
mod snapshot_scheduler;
mod snapshot_series;
mod snapshots;
mod xattrs;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::cluster::{Access, OpenSettings};
use crate::code::{CodeKind, MAX_NODES};
use crate::crypto::KeyInput;
use crate::error::{Error, Result};
use crate::journal::CommitScope;
use crate::maintenance::Maintenance;
use crate::memory::MemoryStatus;
use crate::meta::{Change, InodeId, Metadata, MetadataLoader, Stat};
use crate::node::host::HostStorage;
use crate::node::storage::Storage;
use crate::runtime::{self, FairMutex, Mutex};
use crate::store::{self, Store, VolumeSpec};
use admission::Admission;
use capacity::Capacity;
use snapshot_manager::SnapshotManager;

pub(crate) use access::AtimeMode;
pub(crate) use attributes::AttributeUpdate;
pub use attributes::Attributes;
pub(crate) use capacity::snapshots_cause_shortage;
pub(crate) use copy::FilePosition;
pub(crate) use data::{FallocateMode, SeekTarget};
pub(crate) use frontend::Frontend;
pub(crate) use import::{InodeDescription, InodeStamp, Origin};
pub(crate) use invalidations::{InvalidatedName, Invalidations};
pub(crate) use names::Listed;
pub(crate) use names::RenameMode;
pub use names::{DirEntry, DirName};
pub(crate) use new_inode::NewInode;
pub(crate) use resolve::{refuse_keys, resolve, resolve_volume};
pub(crate) use snapshot_manager::SnapshotList;
pub(crate) use snapshot_scheduler::SnapshotScheduler;
pub(crate) use xattrs::LINUX_XATTR_LIMIT_BYTES;
pub(crate) use xattrs::XattrMode;

/// An open volume. It may be shared between threads, and no other process can open it meanwhile.
///
/// Changes are durable after [`sync`](Self::sync) or [`close`](Self::close), and otherwise within
/// five seconds. Permissions are stored but not enforced: on a mount, the kernel does that.
///
/// ```
/// use epsfs::code::CodeKind;
/// use epsfs::{InodeId, Volume};
///
/// let pool = tempfile::tempdir()?;
/// let nodes: Vec<_> = (0..16).map(|i| pool.path().join(format!("node-{i:02}"))).collect();
/// Volume::create(&nodes, 5, CodeKind::Emscr)?;
///
/// let volume = Volume::open(pool.path())?;
/// let file = volume.create_file(InodeId::ROOT, "greeting", 0o644)?.id;
/// volume.write(file, 0, b"hello")?;
/// volume.close()?;
///
/// // Any five nodes may go.
/// for node in &nodes[..5] {
///     std::fs::remove_dir_all(node)?;
/// }
/// let volume = Volume::open_read_only(pool.path())?;
/// let file = volume.lookup(InodeId::ROOT, "greeting")?.id;
/// let mut text = [0; 5];
/// assert_eq!(volume.read(file, 0, &mut text)?, 5);
/// assert_eq!(&text, b"hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Volume {
    store: Arc<Store>,
    metadata: Arc<Metadata>,
    maintenance: Arc<Maintenance>,
    admission: Arc<Admission>,
    snapshots: Arc<SnapshotManager>,
    /// Every step of a write, a copy or a reservation holds this through its admission and its
    /// transaction, so they run one at a time across the whole volume. The lock is fair: writes
    /// that admission holds back go on in the order in which they came, and a file's bytes stay in
    /// order on the disks.
    write_queue: FairMutex<()>,
    /// Held while the volume is being closed, so that a second caller waits for the first.
    closing: Mutex<()>,
}

impl Volume {
    /// Makes a volume with one node in each of these directories, which must be empty or absent.
    /// It survives the loss of any `parity` of them.
    pub fn create(nodes: &[impl AsRef<Path>], parity: usize, code: CodeKind) -> Result<()> {
        let spec =
            VolumeSpec { parity, width: MAX_NODES, code, passphrase: None, bucket_bytes: None };
        Self::create_local(nodes, &spec, Self::close)
    }

    /// Like [`create`](Self::create), with all options. `close` must close the new volume, and may
    /// look at it first. If anything fails, nothing is left on the nodes.
    pub(crate) fn create_local<T>(
        nodes: &[impl AsRef<Path>],
        spec: &VolumeSpec,
        close: impl FnOnce(Self) -> Result<T>,
    ) -> Result<T> {
        let paths = runtime::parallel_map(nodes.iter().map(AsRef::as_ref), resolve);
        let paths = paths.into_iter().collect::<Result<Vec<_>>>()?;
        Self::create_on(Arc::new(HostStorage::default()), &paths, spec, close)
    }

    /// Like [`create_local`](Self::create_local), on any storage, with `paths` already resolved.
    pub(crate) fn create_on<T>(
        storage: Arc<dyn Storage>,
        paths: &[PathBuf],
        spec: &VolumeSpec,
        close: impl FnOnce(Self) -> Result<T>,
    ) -> Result<T> {
        store::create(&*storage, paths, spec, || {
            let settings = OpenSettings { is_new: true, ..OpenSettings::new(Access::Write) };
            let key =
                spec.passphrase.map_or(KeyInput::None, |new| KeyInput::Given(&new.passphrase));
            let volume = Self::open_without_tasks(storage.clone(), &paths[0], None, settings, key)?;
            volume.initialize_root_directory()?;
            close(volume)
        })
    }

    /// Gives a new volume's root directory the present time, and this process's user as its owner.
    fn initialize_root_directory(&self) -> Result<()> {
        self.metadata.write(|transaction| {
            let (id, now, (uid, gid)) = (InodeId::ROOT, transaction.now(), new_inode::own_ids());
            let stat = transaction.live_inode(id)?.stat;
            let stat = Stat { uid, gid, accessed: now, modified: now, changed: now, ..stat };
            transaction.apply(Change::SetStat { id, stat })?;
            transaction.apply(Change::Born { id, time: now, generation: 0 })
        })
    }

    /// Opens the volume at `path`, which is one of its nodes, or its *pool*: the directory that has
    /// the nodes in it. If the nodes have moved apart, `path` may be a directory above them all, or
    /// a list of them with `:` between.
    ///
    /// The volume works around missing and failing nodes but does not rebuild them: a mount does
    /// that, and so does `epsfs repair`. Only the `epsfs` program can open an encrypted volume.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_local(path.as_ref(), None, OpenSettings::new(Access::Write), KeyInput::None)
    }

    /// Like [`open`](Self::open), but nothing on the nodes is changed.
    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_local(path.as_ref(), None, OpenSettings::new(Access::Read), KeyInput::None)
    }

    /// Like [`open`](Self::open), with all options. It fails before it touches anything if a node
    /// overlaps `apart_from`, such as the mount point.
    pub(crate) fn open_local(
        path: &Path,
        apart_from: Option<&Path>,
        settings: OpenSettings,
        key: KeyInput,
    ) -> Result<Self> {
        let storage = Arc::new(HostStorage::default());
        Self::open_on(storage, &resolve_volume(path)?, apart_from, settings, key)
    }

    /// Like [`open_local`](Self::open_local), on any storage, with `path` already resolved.
    pub(crate) fn open_on(
        storage: Arc<dyn Storage>,
        path: &Path,
        apart_from: Option<&Path>,
        settings: OpenSettings,
        key: KeyInput,
    ) -> Result<Self> {
        let volume = Self::open_without_tasks(storage, path, apart_from, settings, key)?;
        // Without its key, an encrypted volume has no metadata to maintain. It can only be
        // repaired.
        if !volume.store.cluster().encryption().is_locked() {
            volume.maintenance.start()?;
        }
        Ok(volume)
    }

    fn open_without_tasks(
        storage: Arc<dyn Storage>,
        path: &Path,
        apart_from: Option<&Path>,
        settings: OpenSettings,
        key: KeyInput,
    ) -> Result<Self> {
        let mut loader = MetadataLoader::default();
        let store = Arc::new(Store::open(storage, path, apart_from, settings, key, &mut loader)?);
        let metadata = Arc::new(Metadata::new(store.clone(), loader));
        let maintenance = Arc::new(Maintenance::new(&store, &metadata));
        maintenance.settings().fit_stored_budget();
        maintenance.notes().load_damage();
        maintenance.checkpointer().store_rebuilt_metadata()?;
        maintenance.metadata_gc().resume();
        let admission = Arc::new(Admission::new(&maintenance));
        let snapshots = Arc::new(SnapshotManager::new(
            metadata.clone(),
            admission.clone(),
            maintenance.clone(),
        ));
        Ok(Self {
            store,
            metadata,
            maintenance,
            admission,
            snapshots,
            write_queue: FairMutex::default(),
            closing: Mutex::default(),
        })
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    pub(crate) fn metadata(&self) -> &Arc<Metadata> {
        &self.metadata
    }

    pub(crate) fn maintenance(&self) -> &Arc<Maintenance> {
        &self.maintenance
    }

    /// Puts a mount in front of the volume for the rest of its life. From then on, a volume that is
    /// open for writing carries out its snapshot schedule. Only the first call counts. It fails if
    /// the schedule's thread cannot be started.
    pub(crate) fn set_frontend(&self, frontend: impl Frontend + 'static) -> io::Result<()> {
        let frontend = Arc::new(frontend);
        if !self.snapshots.set_frontend(frontend.clone()) {
            return Ok(());
        }
        self.maintenance.damage().set_page_cache(move |inodes| frontend.drop_pages(inodes));
        if !self.store.cluster().settings().access.writes() {
            return Ok(());
        }
        let scheduler = self.maintenance.scheduler();
        match SnapshotScheduler::start(scheduler, &self.metadata, &self.snapshots) {
            Err(Error::Short(cause)) => Err(cause),
            started => started.map_err(io::Error::other),
        }
    }

    /// Does what the snapshot schedule would do if the wall clock showed `now`.
    #[cfg(test)]
    pub(crate) fn run_snapshot_schedule(
        &self,
        scheduler: &mut SnapshotScheduler,
        now: std::time::SystemTime,
    ) -> Result<()> {
        scheduler.run_due(&self.metadata, &self.snapshots, now).map(drop)
    }

    /// How much of the volume is used and free.
    pub(crate) fn capacity(&self) -> Capacity {
        Capacity::measure(&self.store, &self.metadata, self.maintenance().metadata_gc())
    }

    /// How much of the memory budget is used.
    pub(crate) fn memory_status(&self) -> MemoryStatus {
        self.store.memory().status()
    }

    /// Fails unless changes can be made durable. Shortly after the write quorum has been lost, it
    /// waits for repair to regain the quorum.
    pub(crate) fn await_writable(&self) -> Result<()> {
        self.admission.await_writable()
    }

    /// Makes every change so far durable against a power cut and the loss of `parity` nodes, less
    /// those that are already out of use.
    pub fn sync(&self) -> Result<()> {
        let commit = || self.store.journal().commit(CommitScope::All);
        // After a failure the data is still in memory, and goes to new files on the nodes that
        // work.
        commit().or_else(|_| self.await_writable().and_then(|()| commit()))
    }

    /// Makes every change durable and frees the volume. Dropping it does the same, but cannot
    /// report a failure.
    pub fn close(self) -> Result<()> {
        self.shut_down()
    }

    /// The first step of closing: every later change fails, so the last commit has them all.
    pub(crate) fn refuse_changes(&self) {
        self.metadata.refuse_changes();
    }

    /// Like [`close`](Self::close), for a volume that is shared.
    pub(crate) fn shut_down(&self) -> Result<()> {
        self.refuse_changes();
        let _closing = self.closing.lock();
        self.maintenance.stop();
        // A checkpoint only saves space and time, so its failure is none of the caller's concern.
        let _ = self.maintenance.checkpointer().finish();
        self.maintenance.notes().store_damage();
        self.store.close()
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        if !self.maintenance.shutdown().is_raised()
            && let Err(error) = self.shut_down()
        {
            log::error!("any changes that were not yet synced are lost: {error}");
        }
    }
}
