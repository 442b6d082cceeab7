//! Opens the directories that the user has named, and refuses those that cannot be imported.
//!
//! A directory of mergerfs is replaced by its branches. Through mergerfs, deleting a file would also
//! delete the other files that it hides, and no lease would show who writes to the branches. A
//! move deletes nothing from a branch that the pool has as read-only, or from a read-only pool.

use std::ffi::OsStr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::{CWD, OFlags, StatVfsMountFlags};
use rustix::io::Errno;

use super::tree::{Directory, Status, open_at};
use crate::cli::failure::CommandError;
use crate::cli::surroundings::{enclosing_node, volume_at};
use crate::cli::target::check_path_responds;
use crate::config::node::MAX_DEVICE_LAYERS;
use crate::error::Error;
use crate::node::host::mounts::{self, Mount};
use crate::node::host::space_number;
use crate::volume::{LINUX_XATTR_LIMIT_BYTES, resolve};

/// The types of file system that other machines can write to.
const NETWORK_KINDS: [&str; 9] =
    ["nfs", "nfs4", "cifs", "smb3", "9p", "ceph", "virtiofs", "afs", "lustre"];

/// The attribute in which mergerfs lists a directory's path on each branch that has it.
const BRANCH_PATHS: &str = "user.mergerfs.allpaths";

/// The file at the top of a mergerfs pool whose attributes are its settings, and the setting that
/// lists the branches, as in "/disk1=RW:/disk2=RO,4G".
const POOL_SETTINGS: &str = ".mergerfs";
const BRANCH_MODES: &str = "user.mergerfs.branches";

/// One directory whose contents are imported.
pub(super) struct Source {
    pub top: Rc<Directory>,
    pub handle: Rc<OwnedFd>,
    pub mount: Mount,
    /// The number of its disk, as the nodes on that disk have it.
    pub disk: u64,
    pub is_network: bool,
    /// Whether its files stay, even in a move, because it is a read-only branch of a pool.
    pub is_kept: bool,
}

impl Source {
    pub fn path(&self) -> &Path {
        self.top.name.as_ref()
    }

    pub fn is_read_only(&self) -> bool {
        is_mounted_read_only(&self.handle)
    }

    /// Whether the files can be written by a way that this machine's file leases do not see.
    pub fn is_view(&self) -> bool {
        let kind = &*self.mount.kind;
        self.is_network || (kind == "fuse" || kind.starts_with("fuse.")) && !self.mount.is_epsfs()
    }
}

fn is_mounted_read_only(dir: &OwnedFd) -> bool {
    rustix::fs::fstatvfs(dir).is_ok_and(|it| it.f_flag.contains(StatVfsMountFlags::RDONLY))
}

/// The error for a move from a source that leads into the volume.
pub(super) fn shows_volume(source: &str) -> CommandError {
    CommandError::Import(format!(
        "{source} shows this volume's own files, so it cannot be imported; name the directories \
         that hold the other files. Nothing has been changed"
    ))
}

/// Opens the sources, in order. One that is named twice counts once.
pub(super) fn open_all(paths: &[PathBuf], is_move: bool) -> Result<Vec<Source>, CommandError> {
    let mut sources = Vec::new();
    paths
        .iter()
        .try_for_each(|path| add(&mut sources, (path, false), is_move, MAX_DEVICE_LAYERS))?;
    Ok(sources)
}

/// Each branch of a mergerfs pool, and whether it is read-only.
fn branch_modes(pool: &Mount) -> Option<Vec<(PathBuf, bool)>> {
    let mut list = vec![0; LINUX_XATTR_LIMIT_BYTES];
    // A bind mount may show only a part of the pool, without the settings.
    let len = mounts::list().iter().filter(|it| it.device == pool.device).find_map(|it| {
        rustix::fs::getxattr(it.point.join(POOL_SETTINGS), BRANCH_MODES, &mut list[..]).ok()
    })?;
    let parse = |branch: &[u8]| {
        let (path, mode) = branch.split_at(branch.iter().rposition(|it| *it == b'=')?);
        Some((OsStr::from_bytes(path).into(), mode.starts_with(b"=RO")))
    };
    list[..len].split(|it| *it == b':').map(parse).collect()
}

/// The pool's directory on each branch that has it, and whether that branch is read-only.
fn branches(pool: &Mount, dir: &OwnedFd, is_move: bool) -> Option<Vec<(PathBuf, bool)>> {
    let mut list = vec![0; LINUX_XATTR_LIMIT_BYTES];
    let len = rustix::fs::fgetxattr(dir, BRANCH_PATHS, &mut list[..]).ok().filter(|it| *it > 0)?;
    let modes = if is_move { branch_modes(pool)? } else { Vec::new() };
    let with_mode = |path: &[u8]| {
        let path = PathBuf::from(OsStr::from_bytes(path));
        let holders = modes.iter().filter(|(branch, _)| path.starts_with(branch));
        let innermost = holders.max_by_key(|(branch, _)| branch.iter().count());
        innermost.map(|it| it.1).or((!is_move).then_some(false)).map(|is_kept| (path, is_kept))
    };
    list[..len].split(|it| *it == 0).filter(|it| !it.is_empty()).map(with_mode).collect()
}

fn add(
    sources: &mut Vec<Source>,
    (path, is_kept): (&Path, bool),
    is_move: bool,
    depth: usize,
) -> Result<(), CommandError> {
    let refuse = |why: &str| Err(CommandError::Import(format!("the source {path:?} {why}")));
    check_path_responds(path)?;
    let path = resolve(path)?;
    let handle = match open_at(CWD, path.as_os_str(), OFlags::DIRECTORY) {
        Err(Errno::NOENT) => return Err(CommandError::NoSuchPath(path)),
        Err(Errno::NOTDIR) => {
            return refuse("is not a directory; name the directory that holds it");
        }
        opened => opened.map_err(Error::io("open", &path))?,
    };
    let Some(mount) = mounts::holding(handle.as_fd()).map_err(Error::Short)? else {
        return refuse("is on a file system that is not in the mount table; mount it again");
    };
    if mount.kind == "fuse.mergerfs" {
        match branches(&mount, &handle, is_move) {
            Some(branches) if depth > 0 => {
                let is_kept = is_kept || is_move && is_mounted_read_only(&handle);
                return branches.iter().try_for_each(|(branch, is_read_only)| {
                    add(sources, (branch, is_kept || *is_read_only), is_move, depth - 1)
                });
            }
            _ if is_move => {
                return refuse("is a mergerfs pool that does not tell its branches; name those");
            }
            _ => {}
        }
    }
    if volume_at(&path).is_some() || enclosing_node(&path).is_some() {
        return refuse("is a node of a volume, or lies in one; `epsfs extract` copies files out");
    }
    let identity = Status::of(&handle).map_err(Error::io("open", &path))?.identity;
    if let Some(same) = sources.iter_mut().find(|other| other.top.identity == identity) {
        same.is_kept |= is_kept;
    } else {
        let disk = space_number(handle.as_fd()).map_err(Error::io("open", &path))?;
        let (top, handle) = (Directory::top(sources.len(), path, identity), handle.into());
        sources.push(Source {
            top,
            handle,
            disk,
            is_kept,
            is_network: NETWORK_KINDS.contains(&&*mount.kind),
            mount,
        });
    }
    Ok(())
}
