//! The file system as a Rust API, usable and tested without FUSE.

mod access;
mod admission;
mod attributes;
mod auditor;
mod copy;
mod damage;
mod data;
mod edit;
mod frontend;
mod growth;
mod mover;
mod names;
mod new_inode;
mod notes;
mod paths;
mod presence;
mod reclaim;
mod restore;
mod shortage;
mod snapshot_manager;
mod snapshot_names;
mod snapshot_scheduler;
mod snapshots;
mod space;
mod tending;
mod upkeep;
mod xattrs;

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use crate::cluster::settings::{Access, OpenSettings};
use crate::code::CodeKind;
use crate::crypto::KeyInput;
use crate::error::{Error, Result};
use crate::journal::CommitScope;
use crate::meta::bridge::LegacyTree;
use crate::meta::{Change, InodeId, Metadata, MetadataLoader, Stat};
use crate::node::discovery::locate;
use crate::node::host::HostStorage;
use crate::node::host::mounts;
use crate::node::s3::{S3Address, has_keys};
use crate::node::storage::Storage;
use crate::runtime::signal::Signal;
use crate::runtime::{self, FairMutex, Instant, JoinHandle, Mutex};
use crate::store;
use crate::store::{Store, VolumeSpec};
use mover::Mover;
use presence::Presence;

pub(crate) use access::AtimeMode;
pub(crate) use attributes::AttributeUpdate;
pub use attributes::Attributes;
pub(crate) use copy::FilePosition;
pub(crate) use data::{FallocateMode, SeekTarget};
pub(crate) use frontend::{Frontend, Invalidations};
pub(crate) use mover::Goal;
pub use names::DirEntry;
pub(crate) use names::RenameMode;
pub(crate) use new_inode::NewInode;
pub(crate) use shortage::snapshots_cause_shortage;
pub(crate) use snapshot_manager::SnapshotList;
use snapshot_manager::SnapshotManager;
#[cfg(test)]
pub(crate) use snapshot_scheduler::SnapshotScheduler;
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
    core: Arc<Core>,
    admission: Arc<Core>,
    pub(crate) snapshots: Arc<SnapshotManager>,
    /// Writes that are held back go on in the order they came, so a file stays in order on disk.
    write_queue: FairMutex<()>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

/// What a volume shares with its background threads.
pub(crate) struct Core {
    pub store: Arc<Store>,
    pub metadata: Arc<Metadata>,
    pub tree: LegacyTree,
    pub mover: Mover,
    /// Held by whoever goes through the whole tree.
    tending: Mutex<()>,
    /// There is one while the volume is mounted.
    front: OnceLock<Arc<dyn Frontend>>,
    /// When the log last said that snapshots fill the volume.
    warned_at: Mutex<Option<Instant>>,
    presence: Presence,
    memory_warning: growth::MemoryWarning,
    /// By how much the last checkpoint was larger than the tree's weight had foretold.
    underestimated_bytes: AtomicU64,
    /// Raised when the volume is being closed.
    pub stop: Signal,
}

pub(crate) fn resolve(path: &Path) -> Result<PathBuf> {
    refuse_keys(path)?;
    mounts::resolve(path).map_err(Error::io("resolve", path))
}

/// Any other error would repeat them.
pub(crate) fn refuse_keys(name: &Path) -> Result<()> {
    if has_keys(name) { Err(Error::KeysInAddress) } else { Ok(()) }
}

/// Like `resolve`, for the name of a volume, which may be a list.
pub(crate) fn resolve_volume(name: &Path) -> Result<PathBuf> {
    refuse_keys(name)?;
    let paths = locate::split_list(name, |path| {
        path.symlink_metadata().is_ok() || S3Address::parse(path).is_ok()
    });
    let paths = paths.iter().map(|path| resolve(path).map(PathBuf::into_os_string));
    Ok(paths.collect::<Result<Vec<_>>>()?.join(":".as_ref()).into())
}

impl Volume {
    /// Makes a volume with one node in each of these directories, which must be empty or absent.
    /// It survives the loss of any `parity` of them.
    pub fn create(nodes: &[impl AsRef<Path>], parity: usize, code: CodeKind) -> Result<()> {
        let design = VolumeSpec { parity, code, passphrase: None, bucket_bytes: None };
        Self::create_local(nodes, &design, Self::close)
    }

    /// Like `create`. `close` may look at the volume first. If anything fails, nothing is left.
    pub(crate) fn create_local<T>(
        nodes: &[impl AsRef<Path>],
        design: &VolumeSpec,
        close: impl FnOnce(Self) -> Result<T>,
    ) -> Result<T> {
        let paths = runtime::parallel_map(nodes.iter().map(AsRef::as_ref), resolve);
        let paths = paths.into_iter().collect::<Result<Vec<_>>>()?;
        Self::create_on(Arc::new(HostStorage::default()), &paths, design, close)
    }

    pub(crate) fn create_on<T>(
        disk: Arc<dyn Storage>,
        paths: &[PathBuf],
        design: &VolumeSpec,
        close: impl FnOnce(Self) -> Result<T>,
    ) -> Result<T> {
        store::create(&*disk, paths, design, || {
            let settings = OpenSettings { is_new: true, ..OpenSettings::new(Access::Write) };
            let key = design.passphrase.map_or(KeyInput::None, KeyInput::Given);
            let volume = Self::open_idle(disk.clone(), &paths[0], None, settings, key)?;
            volume.core.metadata.write(|edit| {
                let (id, now, (uid, gid)) = (InodeId::ROOT, edit.now(), new_inode::own_ids());
                let stat = edit.live_inode(id)?.stat;
                let stat = Stat { uid, gid, accessed: now, modified: now, changed: now, ..stat };
                edit.apply(Change::SetStat { id, stat })?;
                edit.apply(Change::Born { id, time: now, generation: 0 })
            })?;
            close(volume)
        })
    }

    /// Opens the volume whose pool directory, or one of whose nodes, is at `path`. If the nodes have
    /// moved apart, it may be a directory above them all, or a list of them with `:` between.
    ///
    /// It works around missing and failing nodes but does not rebuild them: a mount does that,
    /// and so does `epsfs repair`. Only the program opens an encrypted volume.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_local(path.as_ref(), None, OpenSettings::new(Access::Write), KeyInput::None)
    }

    /// Like [`open`](Self::open), but nothing on the nodes is changed.
    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_local(path.as_ref(), None, OpenSettings::new(Access::Read), KeyInput::None)
    }

    pub(crate) fn open_local(
        path: &Path,
        apart_from: Option<&Path>,
        settings: OpenSettings,
        key: KeyInput,
    ) -> Result<Self> {
        Self::open_on(
            Arc::new(HostStorage::default()),
            &resolve_volume(path)?,
            apart_from,
            settings,
            key,
        )
    }

    pub(crate) fn open_on(
        disk: Arc<dyn Storage>,
        path: &Path,
        apart_from: Option<&Path>,
        settings: OpenSettings,
        key: KeyInput,
    ) -> Result<Self> {
        let volume = Self::open_idle(disk, path, apart_from, settings, key)?;
        if !volume.store().members().encryption().is_locked() {
            upkeep::start(&volume.core, &mut volume.threads.lock()).map_err(Error::Short)?;
        }
        Ok(volume)
    }

    /// Without the background work.
    fn open_idle(
        disk: Arc<dyn Storage>,
        path: &Path,
        apart_from: Option<&Path>,
        settings: OpenSettings,
        key: KeyInput,
    ) -> Result<Self> {
        let mut loading = MetadataLoader::default();
        let store = Store::open(disk, path, apart_from, settings, key, &mut loading)?;
        let store = Arc::new(store);
        let metadata = Arc::new(Metadata::new(store.clone(), loading));
        let core = Arc::new(Core {
            store: store.clone(),
            metadata: metadata.clone(),
            tree: LegacyTree(metadata.clone()),
            mover: Mover::default(),
            tending: Mutex::default(),
            front: OnceLock::new(),
            warned_at: Mutex::default(),
            presence: Presence::new(),
            memory_warning: Default::default(),
            underestimated_bytes: 0.into(),
            stop: Signal::default(),
        });
        core.recall_damage();
        core.accept_salvage()?;
        let snapshots = Arc::new(SnapshotManager::new(store, metadata, core.clone(), core.clone()));
        Ok(Self {
            admission: core.clone(),
            snapshots,
            write_queue: FairMutex::default(),
            core,
            threads: Mutex::default(),
        })
    }

    pub(crate) fn core(&self) -> &Arc<Core> {
        &self.core
    }

    pub(crate) fn store(&self) -> &Store {
        &self.core.store
    }

    /// Makes every change so far durable against a power cut and the loss of `parity` nodes.
    pub fn sync(&self) -> Result<()> {
        self.store().journal().commit(CommitScope::All).or_else(|_| {
            // The data is still in memory, and goes to new files on the nodes that work.
            self.core.await_writable()?;
            self.store().journal().commit(CommitScope::All)
        })
    }

    /// Makes every change durable and frees the volume. Dropping it does the same, but cannot
    /// report a failure.
    pub fn close(self) -> Result<()> {
        self.shut_down()
    }

    /// The first step of closing.
    pub(crate) fn refuse_changes(&self) {
        self.core.metadata.refuse_changes();
    }

    pub(crate) fn shut_down(&self) -> Result<()> {
        self.refuse_changes();
        let mut threads = self.threads.lock();
        self.core.stop.raise();
        self.store().journal().wake_sealers();
        threads.drain(..).for_each(|thread| drop(thread.join()));
        // A checkpoint only saves space and time, so its failure is none of the caller's.
        let _ = self.core.checkpoint_if_due(true);
        self.core.remember_damage();
        self.store().close()
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        if !self.core.stop.is_raised()
            && let Err(error) = self.shut_down()
        {
            log::error!("any changes that were not yet synced are lost: {error}");
        }
    }
}
