//! Decides what in a source does not belong in the volume: nodes, the volume itself, its key, and
//! SnapRAID's files.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, OFlags};

use super::report::{Reason, Trouble};
use super::snapraid;
use super::tree::{Directory, Identity, Place, Status, open_at};
use crate::admin::import::VolumeFacts;
use crate::format::files::{LABEL_MAGIC, SHARD_MAGIC, SUPERBLOCK_MAGIC};
use crate::format::journal;
use crate::meta::{FileKind, InodeId};
use crate::node::host::devices::device_name;
use crate::node::names::{GROUPS_DIR, LABEL, META_DIR, PACK_DIR, SUPERBLOCK, group_dirs, is_ours};

/// Whether `name` is a regular file that begins with these bytes.
pub(super) fn begins_with(dir: impl AsFd, name: &OsStr, magic: &[u8]) -> bool {
    let mut start = vec![0; magic.len()];
    Status::at(&dir, name).is_ok_and(|it| it.is(FileKind::File))
        && open_at(dir, name, OFlags::RDONLY)
            .is_ok_and(|file| File::from(file).read_exact(&mut start).is_ok() && start == magic)
}

/// Whether a file is a node's. Its label may be out of sight: mergerfs spreads a node over its
/// branches, and a bind mount can show a part of one.
fn is_node_file(place: &Place, handle: impl AsFd) -> bool {
    let Some(name) = place.name.to_str().filter(|it| is_ours(it)) else { return false };
    // The ballast and the owner file have no magic. Their names have a dash, so are no plain words.
    let is_telling = place.dir.name == META_DIR && name.contains('-');
    let magics = [SHARD_MAGIC, journal::MAGIC, SUPERBLOCK_MAGIC, LABEL_MAGIC];
    is_telling || magics.iter().any(|it| begins_with(&handle, &place.name, *it))
}

fn identity_of(path: impl AsRef<Path>) -> Option<Identity> {
    path.as_ref().metadata().ok().map(|found| (found.dev(), found.ino()))
}

/// What is known of the volume's own files.
pub(super) struct Exclusions {
    /// The directories of the volume's nodes, and those in them.
    own_nodes: BTreeSet<Identity>,
    key_files: BTreeSet<Identity>,
    /// The directory by which the volume is named, which may hold links to the nodes.
    pool: Option<Identity>,
    /// The "major:minor" of the volume's mount.
    mount_device: Option<String>,
    target: Option<InodeId>,
    marker: OsString,
}

impl Exclusions {
    pub fn new(
        facts: &VolumeFacts,
        key_files: impl Iterator<Item = PathBuf>,
        pool: &Path,
        mount_device: Option<&str>,
        target: Option<InodeId>,
    ) -> Self {
        let nodes = facts.nodes.iter().map(|node| Path::new(&node.path));
        let subdirs = || ["", META_DIR, PACK_DIR, GROUPS_DIR].map(String::from).into_iter();
        let dirs = nodes.flat_map(|node| subdirs().chain(group_dirs()).map(|dir| node.join(dir)));
        Self {
            own_nodes: dirs.filter_map(identity_of).collect(),
            key_files: key_files.filter_map(identity_of).collect(),
            pool: identity_of(pool),
            mount_device: mount_device.map(Into::into),
            target,
            marker: facts.marker.clone(),
        }
    }

    /// Records the directory that the import has made as its target.
    pub fn set_target(&mut self, id: InodeId) {
        self.target = Some(id);
    }

    /// Whether an inode is reached through the volume's own mount, or a bind mount of that.
    pub fn is_in_volume(&self, identity: Identity) -> bool {
        self.mount_device.as_ref().is_some_and(|it| *it == device_name(identity.0))
    }

    /// Fails if a directory is a node of any volume, or the import's target. It also looks the
    /// marker up there, so that the daemon notices if the directory is a view of its mount.
    pub fn check_directory(&self, dir: &Directory, handle: impl AsFd) -> Result<(), Trouble> {
        if !self.is_in_volume(dir.identity) {
            let _ = Status::at(&handle, &self.marker);
        } else if self.target == Some(InodeId(dir.identity.1)) {
            return Err(Trouble::left(Reason::Volume, "it is the import's target"));
        }
        let is_node = self.own_nodes.contains(&dir.identity)
            || begins_with(&handle, LABEL.as_ref(), LABEL_MAGIC)
            || begins_with(&handle, SUPERBLOCK.as_ref(), SUPERBLOCK_MAGIC);
        if is_node { Err(Trouble::left(Reason::Node, "it is a node of a volume")) } else { Ok(()) }
    }

    /// Fails if anything but a directory must stay where it is. `handle` is its directory.
    pub fn check_file(
        &self,
        place: &Place,
        status: &Status,
        handle: impl AsFd,
    ) -> Result<(), Trouble> {
        let leads_to_node = || {
            let found = rustix::fs::statat(&handle, &place.name, AtFlags::empty());
            found.is_ok_and(|it| self.own_nodes.contains(&(it.st_dev, it.st_ino)))
        };
        let is_in_pool = self.pool == Some(place.dir.identity);
        if self.key_files.contains(&status.identity) {
            Err(Trouble::left(Reason::Volume, "it is the volume's key file"))
        } else if status.is(FileKind::Symlink) && is_in_pool && leads_to_node() {
            Err(Trouble::left(Reason::Node, "it is the pool's link to a node"))
        } else if is_node_file(place, &handle) {
            Err(Trouble::left(Reason::Node, "it is a file of a volume's node"))
        } else if status.is(FileKind::File) && snapraid::is_its_file(&handle, &place.name) {
            Err(Trouble::left(Reason::Snapraid, "it is one of SnapRAID's own files"))
        } else {
            Ok(())
        }
    }
}
