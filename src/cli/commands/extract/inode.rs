//! Copies one inode out of the volume, with its content and attributes.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::SystemTime;

use rustix::fs::{AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags};

use crate::config::cli::EXTRACT_CHUNK_BYTES;
use crate::meta::{FileKind, Timestamp, acl};
use crate::text;
use crate::volume::{Attributes, SeekTarget, Volume};

/// How the copy of an inode is addressed.
#[derive(Clone, Copy)]
pub(super) enum CopiedInode<'a> {
    Open(BorrowedFd<'a>),
    /// A directory and a name, for symbolic links and special files, which cannot be opened.
    Named(BorrowedFd<'a>, &'a OsStr),
}

/// Creates the copy of anything but a directory, and returns it open if it is a regular file. A
/// file that cannot be read completely is removed again, so that every saved file can be trusted.
pub(super) fn create(
    volume: &Volume,
    parent: BorrowedFd,
    name: &OsStr,
    attributes: &Attributes,
    on_progress: impl FnMut(u64),
) -> io::Result<Option<File>> {
    let private = Mode::RUSR | Mode::WUSR;
    let kind = match attributes.kind {
        FileKind::File => {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let file = File::from(rustix::fs::openat(parent, name, flags, private)?);
            return match copy_bytes(volume, attributes, &file, on_progress) {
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

/// Copies a file's content, and keeps its holes.
fn copy_bytes(
    volume: &Volume,
    attributes: &Attributes,
    file: &File,
    mut on_progress: impl FnMut(u64),
) -> io::Result<()> {
    let seek =
        |offset, target| volume.seek(attributes.id, offset, target).map_err(io::Error::other);
    let mut end = 0;
    while let Some(start) = seek(end, SeekTarget::Data)? {
        end = seek(start, SeekTarget::Hole)?.unwrap_or(attributes.size);
        for offset in (start..end).step_by(EXTRACT_CHUNK_BYTES as usize) {
            let len = (end - offset).min(EXTRACT_CHUNK_BYTES);
            file.write_all_at(
                &volume
                    .read_shared(attributes.id, offset, len as usize, false)
                    .map_err(io::Error::other)?,
                offset,
            )?;
            on_progress(len);
        }
    }
    file.set_len(attributes.size)
}

fn timespec(time: SystemTime) -> Timespec {
    let time = Timestamp::from(time);
    Timespec { tv_sec: time.seconds(), tv_nsec: time.nanoseconds().into() }
}

/// Gives the copy its owner, extended attributes, mode and times. Returns whether the owner was
/// kept, and descriptions of what else could not be set. For root, a lost owner is one of those
/// descriptions instead.
pub(super) fn copy_attributes(
    volume: &Volume,
    place: CopiedInode,
    attributes: &Attributes,
) -> (bool, Vec<String>) {
    let mut problems = Vec::new();
    let mut note = |what: &str, result: rustix::io::Result<()>| {
        problems.extend(result.err().map(|error| format!("its {what} ({error})")));
    };
    // To `chown`, an id of -1 means "leave unchanged".
    let uid = (attributes.uid != u32::MAX).then(|| Uid::from_raw(attributes.uid));
    let gid = (attributes.gid != u32::MAX).then(|| Gid::from_raw(attributes.gid));
    // The owner comes first, since changing it clears setuid and capabilities.
    let owned = match place {
        CopiedInode::Open(file) => rustix::fs::fchown(file, uid, gid),
        CopiedInode::Named(parent, name) => {
            rustix::fs::chownat(parent, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
        }
    };
    let is_root = rustix::process::geteuid().is_root();
    if is_root {
        note("owner", owned);
    }

    // If the owner differs, setuid would grant that other owner's rights.
    let mut kept_bits = if owned.is_ok() { 0o7777 } else { 0o1777 };
    let mut xattrs = volume.xattrs(attributes.id).unwrap_or_default();
    // The access control list comes last, because it may remove the right to set the others.
    xattrs.sort_by_key(|(key, _)| key == acl::ACCESS);
    for (key, value) in xattrs {
        let (key, flags) = (OsStr::from_bytes(&key), XattrFlags::empty());
        let set = match place {
            CopiedInode::Open(file) => rustix::fs::fsetxattr(file, key, &value, flags),
            CopiedInode::Named(parent, name) => {
                let path =
                    Path::new("/proc/self/fd").join(parent.as_raw_fd().to_string()).join(name);
                rustix::fs::lsetxattr(path, key, &value, flags)
            }
        };
        if set.is_err() && key.as_bytes() == acl::ACCESS {
            // Without the access control list, the mode could admit users whom the list keeps out.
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
        CopiedInode::Open(file) => {
            note("mode", rustix::fs::fchmod(file, mode));
            note("times", rustix::fs::futimens(file, &times));
        }
        CopiedInode::Named(parent, name) => {
            if attributes.kind != FileKind::Symlink {
                note("mode", rustix::fs::chmodat(parent, name, mode, AtFlags::empty()));
            }
            note("times", rustix::fs::utimensat(parent, name, &times, AtFlags::SYMLINK_NOFOLLOW));
        }
    }
    (owned.is_ok() || is_root, problems)
}
