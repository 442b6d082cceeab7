//! A name in a directory, and the rules for valid names.

use smallvec::SmallVec;

use super::inode::FileKind;
use super::inode_id::InodeId;
use super::version::Version;
use crate::error::{Error, Result};

pub(crate) const NAME_MAX: usize = 255;

/// A name of up to this length needs no allocation.
const INLINE_NAME_BYTES: usize = 32;

/// The position of ".." in a listing. That of "." is 1, and all names come after both.
pub(crate) const DOT_DOT_POSITION: u64 = 2;

pub(crate) type FileName = SmallVec<[u8; INLINE_NAME_BYTES]>;

/// Fails unless a directory could have an entry with this name.
pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > NAME_MAX {
        Err(Error::NameTooLong)
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        Err(Error::Invalid)
    } else {
        Ok(())
    }
}

/// A name and the inode that it refers to. Its directory, and the end of its lifetime, are in the
/// key under which it is kept.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NameRecord {
    pub name: FileName,
    pub id: InodeId,
    /// The inode's kind, for a listing to give if the inode is lost.
    pub kind: FileKind,
    pub since: Version,
}
