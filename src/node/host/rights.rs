//! Decides with whose rights a node's directory is opened or made.
//!
//! A volume's owner can write any path into its labels, and can put links where its nodes were. So
//! root goes to those paths as that owner, and the kernel refuses whatever the owner could not do.
//! Root's own rights serve only for directories that root has named on the command line.
//!
//! The lock on `named` is a leaf.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use rustix::fs::{Access, AtFlags, CWD, FileType, Mode, ResolveFlags, Stat};
use rustix::io::Errno;

use super::actor::{Actor, is_root};
use super::fd::{self, PASS, READ};
use super::fs_kind::FUSE;
use super::mounts;
use crate::node::storage::FileOwner;

/// What is known about whose volume this is, and which paths the user has named.
#[derive(Default)]
pub(super) struct NodeRights {
    volume_owner: OnceLock<VolumeOwner>,
    named: Mutex<BTreeMap<PathBuf, NamedDir>>,
}

/// The user whose volume root has opened.
struct VolumeOwner {
    actor: Actor,
    /// Whether root keeps the volume where this user cannot go, so that only root can reach its
    /// nodes.
    is_shut_out: bool,
}

/// A directory that was named on the command line.
#[derive(Clone, Copy, PartialEq)]
enum NamedDir {
    /// The directory has not been made or handed over yet.
    New,
    /// The directory now belongs to the volume's owner.
    HandedOver,
}

/// An open directory, and who is to make the calls in it.
pub(super) struct OpenedDir {
    pub handle: OwnedFd,
    pub actor: Actor,
}

impl NodeRights {
    /// Records `owner` as the user for whom root acts. `path` is how root has named the volume.
    pub fn act_for(&self, owner: FileOwner, path: &Path) -> io::Result<()> {
        let actor = Actor::of(owner)?;
        if actor.user().is_some() {
            let is_shut_out = is_shut_out(&actor, path)?;
            self.volume_owner.get_or_init(|| VolumeOwner { actor, is_shut_out });
        }
        Ok(())
    }

    /// Whether this process may use its S3 credentials for `path`. The label of another user's
    /// volume could name any of root's buckets.
    pub fn may_use_own_credentials_for(&self, path: &Path) -> bool {
        self.volume_owner.get().is_none() || self.named().contains_key(path)
    }

    /// Records that the user who runs the program has named `path`.
    pub fn allow(&self, path: &Path) {
        self.named().insert(path.into(), NamedDir::New);
    }

    fn named(&self) -> MutexGuard<'_, BTreeMap<PathBuf, NamedDir>> {
        self.named.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Opens a node's directory, and says with whose rights it is to be used.
    pub fn open(&self, path: &Path) -> io::Result<OpenedDir> {
        let named = self.named().get(path).copied();
        let volume_owner = self.volume_owner.get().filter(|_| named != Some(NamedDir::New));
        let actor = match volume_owner {
            Some(volume_owner) if named.is_none() && !volume_owner.is_shut_out => {
                volume_owner.actor.clone()
            }
            _ if is_root() => {
                return open_as_root(path, volume_owner.map(|volume_owner| &volume_owner.actor));
            }
            _ => Actor::default(),
        };
        Ok(OpenedDir { handle: open_as(&actor, CWD, path)?, actor })
    }

    /// Opens a directory of the volume's owner that lies where the owner cannot go.
    pub fn open_hidden(&self, path: &Path) -> io::Result<Option<OpenedDir>> {
        let Some(VolumeOwner { actor, .. }) = self.volume_owner.get() else { return Ok(None) };
        let opened = open_as_root(path, Some(actor))?;
        let uid = rustix::fs::fstat(&opened.handle)?.st_uid;
        Ok(actor.user().is_some_and(|user| user.0 == uid).then_some(opened))
    }

    /// Durably makes a directory and its parents. It follows no link, because a link may lead
    /// anywhere, even beneath an empty mount point.
    pub fn create(&self, path: &Path, owner: Option<FileOwner>) -> io::Result<()> {
        let (named, volume_owner) = (self.named().get(path).copied(), self.volume_owner.get());
        let maker = match (volume_owner, owner) {
            _ if named == Some(NamedDir::New) || !is_root() => Actor::default(),
            (Some(volume_owner), _) => volume_owner.actor.clone(),
            (None, Some(owner)) => Actor::of(owner)?,
            (None, None) if named.is_some() => Actor::default(),
            (None, None) => {
                return Err(io::Error::other(
                    "the nodes have several owners, so root does not take their word for its \
                     path; name the directory with `epsfs replace`",
                ));
            }
        };
        let root_finds =
            named.is_some() || volume_owner.is_some_and(|volume_owner| volume_owner.is_shut_out);
        let finder = if root_finds { Actor::default() } else { maker.clone() };
        let recipient =
            owner.filter(|owner| owner.0 != 0 && named == Some(NamedDir::New) && is_root());

        let mut dir = rustix::fs::open("/", PASS, Mode::empty())?;
        for name in path.iter().skip(1) {
            dir = match finder.act(|| enter(&dir, name)) {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    let made = maker.act(|| make(&dir, name))?;
                    recipient.map_or(Ok(()), |recipient| give(&made, recipient))?;
                    made
                }
                entered => entered?,
            };
        }
        recipient.map_or(Ok(()), |recipient| give(&dir, recipient))?;
        maker.act(|| {
            let handle = rustix::fs::openat(&dir, ".", READ, Mode::empty())?;
            // Some file systems have no modes. The files inside are private all the same.
            fd::if_possible(rustix::fs::fchmod(&handle, Mode::RWXU))?;
            if maker.user().is_some() {
                rustix::fs::accessat(&handle, ".", Access::WRITE_OK, AtFlags::EACCESS)?;
            }
            Ok(())
        })?;
        self.named().entry(path.into()).and_modify(|named| *named = NamedDir::HandedOver);
        Ok(())
    }
}

fn open_as(actor: &Actor, from: BorrowedFd, path: &Path) -> io::Result<OwnedFd> {
    let plainly = || rustix::fs::openat(from, path, READ, Mode::empty());
    if actor.user().is_none() {
        return Ok(plainly()?);
    }
    // The magic links in /proc are refused, because they would still open for root's process.
    let resolve = ResolveFlags::NO_MAGICLINKS;
    actor.act(|| match rustix::fs::openat2(from, path, READ, Mode::empty(), resolve) {
        Err(Errno::NOSYS) => Ok(plainly()?),
        opened => Ok(opened?),
    })
}

/// Walks `path` as root, up to its end or to a link that a user could have put there. The rest is
/// opened as `volume_owner`, or else as the owner of that directory or link.
fn open_as_root(path: &Path, volume_owner: Option<&Actor>) -> io::Result<OpenedDir> {
    let mut dir = rustix::fs::open("/", PASS, Mode::empty())?;
    let (mut rest, mut links) = (path.to_owned(), 0);
    let owner = loop {
        let mut names = rest.iter();
        let Some(name) = names.next() else { break owner_of(&dir)? };
        rest = match rustix::fs::openat(&dir, name, PASS, Mode::empty()) {
            Err(Errno::NOTDIR) => {
                let link = link_at(&dir, name)?.ok_or(Errno::NOTDIR)?;
                let owners = [owner_of(&dir)?, (link.st_uid, link.st_gid)];
                if let Some(user) = owners.into_iter().find(|owner| owner.0 != 0) {
                    break user;
                }
                links += 1;
                if links > mounts::MAX_LINKS {
                    return Err(Errno::LOOP.into());
                }
                let target = rustix::fs::readlinkat(&dir, name, Vec::new())?;
                Path::new(OsStr::from_bytes(target.as_bytes())).join(names)
            }
            entered => {
                dir = entered?;
                names.as_path().into()
            }
        };
    };
    let actor = volume_owner.cloned().map_or_else(|| Actor::of(owner), Ok)?;
    Ok(OpenedDir { handle: open_as(&actor, dir.as_fd(), &Path::new(".").join(rest))?, actor })
}

/// Returns the user who can change a directory. A FUSE file system can report any owner, so there
/// it is the user who mounted it, unless root has mounted it for all users.
fn owner_of(dir: &OwnedFd) -> io::Result<FileOwner> {
    let Stat { st_uid, st_gid, .. } = rustix::fs::fstat(dir)?;
    if rustix::fs::fstatfs(dir)?.f_type as u32 != FUSE {
        return Ok((st_uid, st_gid));
    }
    let mount = mounts::holding(dir.as_fd())?;
    let mounter = mount.and_then(|m| m.user.filter(|&user| user != 0 || !m.allows_others));
    Ok(mounter.map_or((st_uid, st_gid), |user| (user, 0)))
}

/// Whether a directory above `path` keeps the user out, and only root can change that.
fn is_shut_out(user: &Actor, path: &Path) -> io::Result<bool> {
    let mut dir = rustix::fs::open("/", PASS, Mode::empty())?;
    for name in path.iter().skip(1) {
        if owner_of(&dir)?.0 != 0 {
            break;
        }
        dir = match user.act(|| Ok(rustix::fs::openat(&dir, name, PASS, Mode::empty())))? {
            Err(Errno::ACCESS) => return Ok(true),
            Err(Errno::NOTDIR) => break,
            entered => entered?,
        };
    }
    Ok(false)
}

/// Returns the attributes of `name` if it is a symbolic link.
fn link_at(dir: &OwnedFd, name: &OsStr) -> io::Result<Option<Stat>> {
    let stat = rustix::fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW)?;
    Ok((FileType::from_raw_mode(stat.st_mode) == FileType::Symlink).then_some(stat))
}

/// Opens a subdirectory without following a link.
fn enter(dir: &OwnedFd, name: &OsStr) -> io::Result<OwnedFd> {
    match rustix::fs::openat(dir, name, PASS, Mode::empty()) {
        Err(Errno::NOTDIR) if link_at(dir, name)?.is_some() => Err(mounts::link_to_nothing()),
        entered => Ok(entered?),
    }
}

/// Durably makes a subdirectory, and opens it.
fn make(parent: &OwnedFd, name: &OsStr) -> io::Result<OwnedFd> {
    match rustix::fs::mkdirat(parent, name, Mode::RWXU) {
        Ok(()) | Err(Errno::EXIST) => {}
        Err(error) => return Err(error.into()),
    }
    fd::sync_directory(&rustix::fs::openat(parent, ".", READ, Mode::empty())?)?;
    enter(parent, name)
}

/// Hands a directory over to `recipient`, but only if it is empty, so that nothing else is handed
/// over with it.
fn give(dir: &OwnedFd, recipient: FileOwner) -> io::Result<()> {
    let open = || rustix::fs::openat(dir, ".", READ, Mode::empty());
    if rustix::fs::fstat(dir)?.st_uid == recipient.0 {
        return Ok(());
    }
    if fd::any_entry(open()?)?.is_some() {
        let uid = recipient.0;
        return Err(io::Error::other(format!(
            "it holds files and is not user {uid}'s, as the volume is; run chown -R {uid} on it"
        )));
    }
    fd::give_to(&open()?, recipient)
}
