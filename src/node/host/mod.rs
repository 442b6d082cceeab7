//! The storage traits on this machine's real file systems.
//!
//! [`HostStorage`] opens a path as a directory (`dir`, `file`), or hands a bucket's address to
//! [`s3`]. When root works on another user's volume, `rights` decides whose rights apply and
//! `actor` switches the thread to them. [`mounts`] and [`devices`] tell what lies beneath a path
//! without touching its disk. [`fd`] has small calls on descriptors, `fs_kind` knows the file
//! systems, and `poller` waits for quick reads. [`drive`] tells a disk's model and serial number,
//! and [`smartctl`] asks it about its health. `watches` notices changes to the groups of packs.
//!
//! Inside a node no symbolic link is followed. Every lock in this folder is a leaf.

mod actor;
pub(crate) mod devices;
mod dir;
pub(crate) mod drive;
pub(crate) mod fd;
mod file;
mod fs_kind;
pub(crate) mod mounts;
mod poller;
mod rights;
pub(crate) mod smartctl;
mod watches;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::names::{LABEL, META_DIR, PACK_DIR, SUPERBLOCK};
use super::s3;
use super::storage::objects::ObjectStore;
use super::storage::{Device, Devices, FileOwner, Storage, StorageDir, read_small};
use crate::error::is_shortage;
use crate::format::address::NodeAddress;
use crate::format::files::{parse_label, parse_superblock};
use crate::format::label::UNLIMITED_BYTES;
use devices::DeviceStack;
use dir::HostDir;
pub(crate) use dir::space_number;
use drive::Drive;
use rights::NodeRights;

/// Returns what `pick` takes from the stack beneath each path. Each mount is looked up only once.
fn from_stacks<T: Clone>(paths: &[&Path], pick: impl Fn(DeviceStack) -> T) -> Vec<T> {
    let (table, mut by_mount) = (mounts::list(), BTreeMap::new());
    let picked = |path: &&Path| {
        let known = by_mount.entry(mounts::nearest(&table, path).map(|mount| &mount.point));
        known.or_insert_with(|| pick(DeviceStack::beneath(&table, path))).clone()
    };
    paths.iter().map(picked).collect()
}

/// Returns the server that the user's settings give an address. A path has none.
pub(crate) fn server_of(address: &Path) -> Option<String> {
    match NodeAddress::of(address) {
        NodeAddress::Path(_) => None,
        NodeAddress::S3(url) => s3::server_of(url),
    }
}

/// The real storage of one volume. Each volume needs its own, because it remembers on whose behalf
/// root acts.
#[derive(Default)]
pub(crate) struct HostStorage {
    rights: NodeRights,
    accepts_copies: AtomicBool,
}

impl HostStorage {
    /// Opens a node that root has put where the volume's owner cannot go. The node's own label,
    /// which that user cannot have changed, must say that it belongs there.
    fn open_hidden(&self, path: &Path) -> io::Result<Option<HostDir>> {
        let Some(opened) = self.rights.open_hidden(path)? else { return Ok(None) };
        let dir = HostDir::new(opened)?;
        let label = match read_small(&dir, LABEL).map(|bytes| parse_label(&bytes)) {
            Ok(Ok((_, label))) => Some(label),
            _ => parse_superblock(&read_small(&dir, SUPERBLOCK)?).ok().map(|root| root.label),
        };
        Ok(label.is_some_and(|label| label.location().path() == path).then_some(dir))
    }
}

impl Storage for HostStorage {
    fn open_dir(&self, path: &Path) -> io::Result<Arc<dyn StorageDir>> {
        let opened = match self.rights.open(path).and_then(HostDir::new) {
            Err(denied) if denied.kind() == ErrorKind::PermissionDenied => {
                match self.open_hidden(path) {
                    Ok(Some(dir)) => Ok(dir),
                    Err(error) if is_shortage(&error) => Err(error),
                    _ => Err(denied),
                }
            }
            opened => opened,
        };
        let is_vacant = match &opened {
            Ok(dir) => !dir.has_any(&[META_DIR, PACK_DIR, LABEL])?,
            Err(error) => error.kind() == ErrorKind::NotFound,
        };
        // No label says which disk a link should lead to, so nothing may be rebuilt behind one.
        if is_vacant && mounts::resolve(path)? != path {
            return Err(mounts::link_to_nothing());
        }
        Ok(Arc::new(opened?))
    }

    fn bucket_bytes(&self, path: &Path) -> Option<u64> {
        NodeAddress::of(path).is_in_bucket().then_some(UNLIMITED_BYTES)
    }

    fn open_bucket(&self, path: &Path) -> io::Result<Option<Arc<dyn ObjectStore>>> {
        let open = match NodeAddress::of(path) {
            NodeAddress::Path(_) => return Ok(None),
            NodeAddress::S3(_) => s3::open,
        };
        if !self.rights.may_use_own_credentials_for(path) {
            return Err(io::Error::other(
                "root does not lend its credentials to another user's volume; run this as that user",
            ));
        }
        open(path).map(Some)
    }

    fn create_dir(&self, path: &Path, owner: Option<FileOwner>) -> io::Result<()> {
        self.rights.create(path, owner)
    }

    fn mount_point(&self, path: &Path) -> PathBuf {
        if !NodeAddress::of(path).is_path() {
            return server_of(path).unwrap_or_default().into();
        }
        mounts::nearest(&mounts::list(), path).map_or("/".into(), |mount| mount.point.clone())
    }

    fn is_bind_of_parent(&self, point: &Path) -> bool {
        mounts::is_bind_of_parent(&mounts::list(), point)
    }

    fn devices(&self, paths: &[&Path]) -> Vec<Devices> {
        from_stacks(paths, |stack| stack.devices)
    }

    fn drives(&self, paths: &[&Path]) -> Vec<Option<Vec<Drive>>> {
        let drive = |device| match device {
            Device::Disk(dir) => Some(Drive::at(dir)),
            _ => None,
        };
        from_stacks(paths, |stack| {
            (!stack.lacks_a_disk).then(|| stack.devices.into_iter().filter_map(drive).collect())
        })
    }

    fn may_hide_an_alias(&self, paths: [&Path; 2]) -> bool {
        let table = mounts::list();
        match paths.map(|path| mounts::nearest(&table, path)) {
            // One overlay never shows the same directory at two paths.
            [Some(one), Some(other)] if one == other && one.kind == "overlay" => false,
            mounts => mounts.iter().flatten().any(|mount| mount.is_opaque_view()),
        }
    }

    fn accept_copies(&self) {
        self.accepts_copies.store(true, Relaxed);
    }

    fn accepts_copies(&self) -> bool {
        self.accepts_copies.load(Relaxed)
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        mounts::resolve(path)
    }

    fn act_for(&self, owner: FileOwner, path: &Path) -> io::Result<()> {
        self.rights.act_for(owner, path)
    }

    fn allow(&self, path: &Path) {
        self.rights.allow(path);
    }
}
