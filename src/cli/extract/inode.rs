//! Makes one inode outside the volume, with its content and attributes.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::SystemTime;

use rustix::fs::{AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags};

use crate::meta::{FileKind, Timestamp, acl};
use crate::text;
use crate::volume::{Attributes, SeekTarget, Volume};

const STEP_BYTES: u64 = 1 << 20;

/// How a new inode is reached.
#[derive(Clone, Copy)]
pub(super) enum Place<'a> {
    Open(BorrowedFd<'a>),
    /// Links and special files cannot be opened.
    Named(BorrowedFd<'a>, &'a OsStr),
}

/// Makes anything but a directory. A regular file comes back open; if it cannot be read whole, it
/// is removed again, so that what is there can be trusted.
pub(super) fn make(
    volume: &Volume,
    parent: BorrowedFd,
    name: &OsStr,
    attributes: &Attributes,
    count: impl FnMut(u64),
) -> io::Result<Option<File>> {
    let private = Mode::RUSR | Mode::WUSR;
    let kind = match attributes.kind {
        FileKind::File => {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let file = File::from(rustix::fs::openat(parent, name, flags, private)?);
            return match copy_bytes(volume, attributes, &file, count) {
                Ok(()) => Ok(Some(file)),
                Err(error) => {
                    rustix::fs::unlinkat(parent, name, AtFlags::empty())?;
                    Err(error)
                }
            };
        }
        FileKind::Symlink => {
            let target = volume.read_link(attributes.id).map_err(io::Error::other)?;
            return Ok(rustix::fs::symlinkat(target, parent, name).map(|()| None)?);
        }
        FileKind::Directory => return Err(io::ErrorKind::IsADirectory.into()),
        FileKind::Fifo => FileType::Fifo,
        FileKind::Socket => FileType::Socket,
        FileKind::CharDevice => FileType::CharacterDevice,
        FileKind::BlockDevice => FileType::BlockDevice,
    };
    rustix::fs::mknodat(parent, name, kind, private, attributes.device.into())?;
    Ok(None)
}

/// Holes stay holes.
fn copy_bytes(
    volume: &Volume,
    attributes: &Attributes,
    file: &File,
    mut count: impl FnMut(u64),
) -> io::Result<()> {
    let seek =
        |offset, target| volume.seek(attributes.id, offset, target).map_err(io::Error::other);
    let mut end = 0;
    while let Some(start) = seek(end, SeekTarget::Data)? {
        end = seek(start, SeekTarget::Hole)?.unwrap_or(attributes.size);
        for offset in (start..end).step_by(STEP_BYTES as usize) {
            let len = (end - offset).min(STEP_BYTES);
            file.write_all_at(
                &volume
                    .read_shared(attributes.id, offset, len as usize, false)
                    .map_err(io::Error::other)?,
                offset,
            )?;
            count(len);
        }
    }
    file.set_len(attributes.size)
}

fn timespec(time: SystemTime) -> Timespec {
    let time = Timestamp::from(time);
    Timespec { tv_sec: time.seconds(), tv_nsec: time.nanoseconds().into() }
}

/// Returns whether the owner could be kept, and what else could not.
pub(super) fn restore(
    volume: &Volume,
    place: Place,
    attributes: &Attributes,
) -> (bool, Vec<String>) {
    let mut problems = Vec::new();
    let mut note = |what: &str, result: rustix::io::Result<()>| {
        problems.extend(result.err().map(|error| format!("its {what} ({error})")));
    };
    // -1 would mean "leave as it is".
    let uid = (attributes.uid != u32::MAX).then(|| Uid::from_raw(attributes.uid));
    let gid = (attributes.gid != u32::MAX).then(|| Gid::from_raw(attributes.gid));
    // The owner comes first, since changing it clears setuid and capabilities.
    let owned = match place {
        Place::Open(file) => rustix::fs::fchown(file, uid, gid),
        Place::Named(parent, name) => {
            rustix::fs::chownat(parent, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
        }
    };
    let is_root = rustix::process::geteuid().is_root();
    if is_root {
        note("owner", owned);
    }

    // Under another owner, setuid would hand out that owner's rights.
    let mut kept_bits = if owned.is_ok() { 0o7777 } else { 0o1777 };
    let mut xattrs = volume.xattrs(attributes.id).unwrap_or_default();
    // An access list may take away the right to set the others.
    xattrs.sort_by_key(|(key, _)| key == acl::ACCESS);
    for (key, value) in xattrs {
        let (key, flags) = (OsStr::from_bytes(&key), XattrFlags::empty());
        let set = match place {
            Place::Open(file) => rustix::fs::fsetxattr(file, key, &value, flags),
            Place::Named(parent, name) => {
                let path =
                    Path::new("/proc/self/fd").join(parent.as_raw_fd().to_string()).join(name);
                rustix::fs::lsetxattr(path, key, &value, flags)
            }
        };
        if set.is_err() && key.as_bytes() == acl::ACCESS {
            // Without its list, the mode would let in those whom that keeps out.
            kept_bits &= !0o077;
        }
        note(&format!("attribute {}", text::unicode(key)), set);
    }

    let mode = Mode::from_raw_mode(attributes.permissions & kept_bits);
    let times = Timestamps {
        last_access: timespec(attributes.accessed),
        last_modification: timespec(attributes.modified),
    };
    match place {
        Place::Open(file) => {
            note("mode", rustix::fs::fchmod(file, mode));
            note("times", rustix::fs::futimens(file, &times));
        }
        Place::Named(parent, name) => {
            if attributes.kind != FileKind::Symlink {
                note("mode", rustix::fs::chmodat(parent, name, mode, AtFlags::empty()));
            }
            note("times", rustix::fs::utimensat(parent, name, &times, AtFlags::SYMLINK_NOFOLLOW));
        }
    }
    (owned.is_ok() || is_root, problems)
}
