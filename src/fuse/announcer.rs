//! Raises inotify and fanotify events for the names that a snapshot restore has changed.
//!
//! FUSE gives a daemon no way to raise such an event: the kernel raises them only for calls that go
//! through the mount. So after a restore, a [helper process](super::helper) creates each name that
//! has appeared, and removes each that has gone. The daemon pretends to carry out the requests of
//! that one process, and changes nothing. It hides the name that is to be created, and shows a
//! *placeholder* inode under the name that is to be removed.
//!
//! `announcing` is held for a whole restore's announcements. `current` is a leaf lock.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

use fuser::{FileAttr, FileType, INodeNo};
use parking_lot::Mutex;

use super::helper::{HelperJob, HelperProcess, MountRoot, NameEvent};
use super::kernel::caller::Caller;
use super::kernel::convert::{EntryName, EntryRef, NO_INODE, id};
use crate::error::{Error, Result};
use crate::meta::FileKind;
use crate::volume::{Attributes, InvalidatedName, Volume};

/// Placeholders are numbered from here. No inode of a volume has such a high number.
const FIRST_PLACEHOLDER_INODE: u64 = 0xf << 60;

/// Announces changed names, and answers the requests with which the helper does so.
pub(super) struct RestoreAnnouncer {
    volume: Arc<Volume>,
    /// This lock is held while the names of one restore are announced.
    announcing: Mutex<()>,
    /// The process id of the helper that is announcing, or 0 if there is none.
    helper_id: AtomicU32,
    /// The name and the event that the helper is announcing now.
    current: Mutex<Option<(EntryName, NameEvent)>>,
    /// How many placeholder numbers have been used.
    placeholders: AtomicU64,
}

impl RestoreAnnouncer {
    pub fn new(volume: Arc<Volume>) -> Arc<Self> {
        let (announcing, helper_id, current, placeholders) = Default::default();
        Arc::new(Self { volume, announcing, helper_id, current, placeholders })
    }

    /// Announces the names that a restore has changed, through the mount at `root`. Names that the
    /// mount's owner has no permission to change are skipped.
    pub fn announce(&self, root: &MountRoot, names: &[InvalidatedName]) -> io::Result<()> {
        let paths = self.volume.paths_of_directories(names.iter().map(|it| it.parent));
        let paths = paths.map_err(io::Error::other)?;
        let (_announcing, mut helper) = (self.announcing.lock(), HelperProcess::start()?);
        self.helper_id.store(helper.process_id(), SeqCst);
        let announced = names.iter().try_for_each(|it| {
            let at = (INodeNo(it.parent.0), OsStr::from_bytes(&it.name));
            let Some((path, event)) = paths.get(&it.parent).zip(self.event(at, it.old_kind)) else {
                return Ok(());
            };
            *self.current.lock() = Some(((at.0, at.1.into()), event));
            helper.run(&HelperJob::Announce {
                root: root.clone(),
                path: path.into(),
                name: at.1.into(),
                event,
            })
        });
        self.helper_id.store(0, SeqCst);
        announced
    }

    fn event(&self, at: EntryRef, old_kind: Option<FileKind>) -> Option<NameEvent> {
        Some(match self.volume.lookup(id(at.0), at.1) {
            Ok(found) => NameEvent::Made { kind: kind_bits(found.kind) },
            Err(_) => NameEvent::Removed {
                is_directory: old_kind? == FileKind::Directory,
                placeholder: FIRST_PLACEHOLDER_INODE + self.placeholders.fetch_add(1, SeqCst),
            },
        })
    }

    fn is_helper(&self, caller: Caller) -> bool {
        caller.thread() != 0 && caller.thread() == self.helper_id.load(SeqCst)
    }

    /// Returns what a lookup must find, if the helper makes it for the name that it is announcing.
    /// The kernel must not cache this answer.
    pub fn pretend_found(&self, caller: Caller, at: EntryRef) -> Option<FileAttr> {
        let current = self.is_helper(caller).then(|| self.current.lock().clone())??;
        match Some(current).filter(|((parent, name), _)| (*parent, &**name) == at)?.1 {
            NameEvent::Made { .. } => Some(NO_INODE),
            NameEvent::Removed { .. } if self.volume.lookup(id(at.0), at.1).is_ok() => None,
            NameEvent::Removed { placeholder, is_directory } => Some(FileAttr {
                ino: INodeNo(placeholder),
                kind: if is_directory { FileType::Directory } else { FileType::RegularFile },
                nlink: 1,
                uid: rustix::process::getuid().as_raw(),
                gid: rustix::process::getgid().as_raw(),
                ..NO_INODE
            }),
        }
    }

    /// If the caller is the helper, answers its request to create a name with the inode that has
    /// the name already. That inode is pinned.
    pub fn pretend_made(
        &self,
        caller: Caller,
        at: EntryRef,
        mode: u32,
    ) -> Option<Result<Attributes>> {
        self.is_helper(caller).then(|| match self.volume.lookup(id(at.0), at.1)? {
            found if Some(found.kind) == FileKind::of_mode(mode) => self.volume.pinned(found),
            _ => Err(Error::Invalid),
        })
    }

    /// If the caller is the helper, answers its request to remove a name with success, unless a
    /// user has created that name again.
    pub fn pretend_removed(&self, caller: Caller, at: EntryRef) -> Option<Result<()>> {
        let is_gone = || self.volume.lookup(id(at.0), at.1).is_err();
        self.is_helper(caller).then(|| if is_gone() { Ok(()) } else { Err(Error::Invalid) })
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
