//! Converts between the kernel's types and the volume's.

use std::ffi::{OsStr, OsString};
use std::time::{SystemTime, UNIX_EPOCH};

use fuser::{Errno, FileAttr, FileType, INodeNo, RenameFlags, TimeOrNow};

use crate::error::{Error, Result};
use crate::meta::{FileKind, InodeId, Timestamp};
use crate::volume::{Attributes, FallocateMode, RenameMode, XattrMode};

/// A directory, and a name in it.
pub(crate) type EntryName = (INodeNo, OsString);

/// A borrowed [`EntryName`].
pub(crate) type EntryRef<'a> = (INodeNo, &'a OsStr);

/// The block size that the mount reports.
pub(crate) const BLOCK_BYTES: u32 = 4096;

/// The attributes of no inode. As the answer to a lookup, they let the kernel cache that the name
/// does not exist.
pub(crate) const NO_INODE: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: BLOCK_BYTES,
    flags: 0,
};

/// Returns the volume's id for an inode number. The two are the same number.
pub(crate) fn id(inode: INodeNo) -> InodeId {
    InodeId(inode.0)
}

/// Returns the errno for an error. An error that becomes `EIO` is logged, because the errno alone
/// does not tell the user its cause.
pub(crate) fn errno(error: Error) -> Errno {
    if error.errno() == libc::EIO {
        log::error!("{error}");
    }
    Errno::from_i32(error.errno())
}

fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::File => FileType::RegularFile,
        FileKind::Directory => FileType::Directory,
        FileKind::Symlink => FileType::Symlink,
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::Socket => FileType::Socket,
        FileKind::CharDevice => FileType::CharDevice,
        FileKind::BlockDevice => FileType::BlockDevice,
    }
}

pub(crate) fn file_attr(attributes: Attributes) -> FileAttr {
    FileAttr {
        ino: INodeNo(attributes.id.0),
        size: attributes.size,
        blocks: (attributes.stored_bytes + attributes.reserved_bytes).div_ceil(512),
        atime: attributes.accessed,
        mtime: attributes.modified,
        ctime: attributes.changed,
        kind: file_type(attributes.kind),
        perm: attributes.permissions as u16,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.device,
        ..NO_INODE
    }
}

/// What a listing gives for an inode that cannot be read. The kernel lists the name, rejects the
/// impossible size and forgets the inode, so `stat` has to ask, and gets the error.
pub(crate) fn lost_attr(id: InodeId, kind: FileKind) -> FileAttr {
    FileAttr { ino: INodeNo(id.0), size: u64::MAX, kind: file_type(kind), ..NO_INODE }
}

pub(crate) fn time(time: TimeOrNow) -> SystemTime {
    match time {
        TimeOrNow::SpecificTime(time) => time,
        TimeOrNow::Now => Timestamp::now().into(),
    }
}

/// Decodes the flags of renameat2(2), except for the whiteout flag.
pub(crate) fn rename(flags: RenameFlags) -> Result<RenameMode> {
    match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(Error::Invalid),
    }
}

pub(crate) fn xattr_mode(flags: i32) -> Result<XattrMode> {
    match flags {
        0 => Ok(XattrMode::Set),
        libc::XATTR_CREATE => Ok(XattrMode::Create),
        libc::XATTR_REPLACE => Ok(XattrMode::Replace),
        _ => Err(Error::Invalid),
    }
}

/// Decodes the mode of fallocate(2).
pub(crate) fn allocation(mode: i32) -> Result<FallocateMode> {
    let grow = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(FallocateMode { clear: false, reserve: true, grow }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(FallocateMode { clear: true, reserve: true, grow }),
        libc::FALLOC_FL_PUNCH_HOLE => Ok(FallocateMode { clear: true, reserve: false, grow }),
        _ => Err(Error::Unsupported),
    }
}
