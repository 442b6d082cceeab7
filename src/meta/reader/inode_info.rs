//! An inode as a transaction returns it.

use crate::error::{Error, Result};
use crate::meta::record::inode::{FileKind, Inode, InodeBody, InodeFlags, Stat};
use crate::meta::record::timestamp::Timestamp;

/// A copy of an inode's fixed-size fields. Its extents, its extended attributes and a symbolic
/// link's target may be large, and have calls of their own. A field that belongs to another kind is
/// zero.
#[derive(Clone, Copy, Debug)]
pub(crate) struct InodeInfo {
    pub stat: Stat,
    /// How many names refer to the inode.
    pub links: u32,
    /// The time of creation, which format 1 did not store.
    pub born: Option<Timestamp>,
    /// Tells the inode from others that have had its number.
    pub generation: u32,
    pub flags: InodeFlags,
    /// A file's bytes outside holes.
    pub mapped_bytes: u64,
    /// The number of a live file's extents.
    pub extent_count: u64,
    /// The space that is reserved for a live file's holes.
    pub reserved_bytes: u64,
    /// The number of directories in a directory.
    pub subdirectories: u32,
    /// The length of a symbolic link's target.
    pub target_len: usize,
    /// The device number of a device.
    pub device: u32,
}

impl InodeInfo {
    pub(super) fn new(inode: &Inode, generation: u32) -> Self {
        let mut info = Self {
            stat: inode.stat,
            links: inode.links,
            born: inode.born,
            generation,
            flags: inode.flags,
            mapped_bytes: 0,
            extent_count: 0,
            reserved_bytes: 0,
            subdirectories: 0,
            target_len: 0,
            device: 0,
        };
        match &inode.body {
            InodeBody::File(file) => {
                (info.mapped_bytes, info.extent_count) = (file.mapped_bytes, file.extent_count);
                info.reserved_bytes = file.reserved_bytes;
            }
            InodeBody::Directory(directory) => info.subdirectories = directory.subdirectories,
            InodeBody::Symlink(target) => info.target_len = target.len(),
            InodeBody::Special(device) => info.device = *device,
        }
        info
    }

    pub fn kind(&self) -> FileKind {
        FileKind::of_mode(self.stat.mode).expect("checked when the mode was set")
    }

    pub fn is_file(&self) -> bool {
        self.kind() == FileKind::File
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileKind::Directory
    }

    /// Fails, as `read` and `write` do, for an inode that is no regular file.
    pub fn check_is_file(&self) -> Result<()> {
        match self.kind() {
            FileKind::File => Ok(()),
            FileKind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }
}
