//! Tells the programs that watch directories what a restore has changed.
//!
//! FUSE gives a daemon no way to raise an inotify or fanotify event: the kernel raises them only for
//! calls that go through the mount. So after a restore a [helper](super::helper) makes each name that
//! has come, and removes each that has gone. The daemon plays along for that one process. It hides the
//! name that is to be made, shows a *ghost* under the one that is to be removed, and changes nothing.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

use fuser::{FileAttr, FileType, INodeNo};
use parking_lot::Mutex;

use super::cache::Name;
use super::caller::Caller;
use super::changes::Place;
use super::convert::{NO_INODE, id};
use super::helper::{Event, Helper, Job, Top};
use crate::error::{Error, Result};
use crate::meta::FileKind;
use crate::volume::{Attributes, Invalidations, Volume};

/// Each takes several requests, and a watcher's queue holds 16,384 events by default.
pub(crate) const MOST_ANNOUNCED_NAMES: usize = 5000;

/// No inode of a volume has so high a number.
const FIRST_GHOST: u64 = 0xf << 60;

pub(super) struct Announcer {
    volume: Arc<Volume>,
    /// Held while the names of one restore are announced.
    turn: Mutex<()>,
    /// The helper's process id, or 0.
    actor: AtomicU32,
    /// What the helper is doing now.
    act: Mutex<Option<(Name, Event)>>,
    ghosts: AtomicU64,
}

impl Announcer {
    pub fn new(volume: Arc<Volume>) -> Arc<Self> {
        let (turn, actor, act, ghosts) = Default::default();
        Arc::new(Self { volume, turn, actor, act, ghosts })
    }

    /// Skips the names that the mount's owner could not change.
    pub fn announce(&self, top: &Top, stale: &Invalidations) -> io::Result<()> {
        let names = || stale.names.iter().take(MOST_ANNOUNCED_NAMES);
        let paths = self.volume.directory_paths(names().map(|it| it.parent));
        let (_turn, mut helper) = (self.turn.lock(), Helper::start()?);
        self.actor.store(helper.process_id(), SeqCst);
        let told = names().try_for_each(|it| {
            let at = (INodeNo(it.parent.0), OsStr::from_bytes(&it.name));
            let Some((path, event)) = paths.get(&it.parent).zip(self.event(at, it.old_kind)) else {
                return Ok(());
            };
            *self.act.lock() = Some(((at.0, at.1.into()), event));
            helper.run(&Job::Announce {
                top: top.clone(),
                path: path.into(),
                name: at.1.into(),
                event,
            })
        });
        self.actor.store(0, SeqCst);
        told
    }

    fn event(&self, at: Place, old_kind: Option<FileKind>) -> Option<Event> {
        Some(match self.volume.lookup(id(at.0), at.1) {
            Ok(found) => Event::Made { kind: kind_bits(found.kind) },
            Err(_) => Event::Removed {
                is_directory: old_kind? == FileKind::Directory,
                ghost: FIRST_GHOST + self.ghosts.fetch_add(1, SeqCst),
            },
        })
    }

    fn is_actor(&self, caller: Caller) -> bool {
        caller.thread() != 0 && caller.thread() == self.actor.load(SeqCst)
    }

    /// What a lookup is to find, if it is part of an act. The kernel must not cache the name.
    pub fn pretend_found(&self, caller: Caller, at: Place) -> Option<FileAttr> {
        let act = self.is_actor(caller).then(|| self.act.lock().clone())??;
        match Some(act).filter(|((parent, name), _)| (*parent, &**name) == at)?.1 {
            Event::Made { .. } => Some(NO_INODE),
            Event::Removed { .. } if self.volume.lookup(id(at.0), at.1).is_ok() => None,
            Event::Removed { ghost, is_directory } => Some(FileAttr {
                ino: INodeNo(ghost),
                kind: if is_directory { FileType::Directory } else { FileType::RegularFile },
                nlink: 1,
                uid: rustix::process::getuid().as_raw(),
                gid: rustix::process::getgid().as_raw(),
                ..NO_INODE
            }),
        }
    }

    /// If it is the helper that makes a name, gives the inode that has the name already. It is held.
    pub fn pretend_made(&self, caller: Caller, at: Place, mode: u32) -> Option<Result<Attributes>> {
        self.is_actor(caller).then(|| match self.volume.lookup(id(at.0), at.1)? {
            found if Some(found.kind) == FileKind::of_mode(mode) => self.volume.pinned(found),
            _ => Err(Error::Invalid),
        })
    }

    /// If it is the helper that removes a name, agrees, unless a user has made that name again.
    pub fn pretend_removed(&self, caller: Caller, at: Place) -> Option<Result<()>> {
        let is_gone = || self.volume.lookup(id(at.0), at.1).is_err();
        self.is_actor(caller).then(|| if is_gone() { Ok(()) } else { Err(Error::Invalid) })
    }
}

fn kind_bits(kind: FileKind) -> u32 {
    match kind {
        FileKind::File => libc::S_IFREG,
        FileKind::Directory => libc::S_IFDIR,
        FileKind::Symlink => libc::S_IFLNK,
        FileKind::Fifo => libc::S_IFIFO,
        FileKind::Socket => libc::S_IFSOCK,
        FileKind::CharDevice => libc::S_IFCHR,
        FileKind::BlockDevice => libc::S_IFBLK,
    }
}
