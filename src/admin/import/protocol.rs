//! What `epsfs import` asks of a volume, and what it hears back.

use std::ffi::OsString;

use crc_fast::CrcAlgorithm;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::meta::{InodeFlags, InodeId, Stat};
use crate::volume::{InodeDescription, InodeStamp, Origin};

/// A name in a directory of the volume.
pub(crate) type VolumeName = (InodeId, OsString);

/// One step of an import. The comments name the type of each answer that is not `()`.
#[derive(Serialize, Deserialize)]
pub(crate) enum ImportRequest<'a> {
    /// Measures the nodes' disks, and answers with [`VolumeFacts`].
    Measure,
    /// Fails unless the volume takes writes. With `needs_full_parity`, this and all later requests
    /// that vouch for a copy also fail unless the volume has all its redundancy.
    Begin { needs_full_parity: bool },
    /// Answers whether the mount has been asked for [`VolumeFacts::marker`].
    WasMarkerSeen,
    /// Answers with the `Option<(InodeStamp, InodeDescription)>` of what has that name.
    Find(VolumeName),
    /// Answers with the `Option<u32>` of an inode's links, if a move has made it as a copy of this
    /// origin and nobody has changed it since.
    FindMark(InodeId, Origin),
    /// Answers with the `InodeDescription` of an inode.
    Describe(InodeId),
    /// Answers whether a directory would take the attributes of [`Self::Adopt`].
    WouldAdopt(InodeId),
    /// Gives an empty directory these attributes.
    Adopt(InodeId, InodeDescription),
    /// Makes anything but a regular file, and answers with its `InodeStamp`. The origin is as for
    /// [`Self::Name`].
    Create(VolumeName, InodeDescription, Option<Origin>),
    /// Makes an unnamed file, and answers with its `InodeId`.
    BeginFile(InodeDescription),
    Write {
        id: InodeId,
        offset: u64,
        #[serde(with = "serde_bytes")]
        bytes: &'a [u8],
    },
    /// Sets an unnamed file's size and times, and answers with its `InodeStamp`.
    FinishFile(InodeId, Stat),
    /// Answers whether a file has zeros from `hole_start` to `offset`, and then `bytes`.
    Compare {
        id: InodeId,
        hole_start: u64,
        offset: u64,
        #[serde(with = "serde_bytes")]
        bytes: &'a [u8],
    },
    /// Stores these files in sealed packs, and reads those back. A file that comes with a
    /// [`ContentDigest`] must have it. Answers with an `Option<String>` for each file, which says
    /// what is wrong.
    ReadBack(Vec<(InodeId, Option<u64>)>),
    /// Gives a copy a name and these flags, and answers with its new `InodeStamp`. With an origin,
    /// a new copy is marked, and may take the name from an earlier one that has the same mark.
    Name(InodeStamp, VolumeName, InodeFlags, Option<Origin>),
    /// Ends the inode's mark, if it has one.
    Unmark(InodeId),
    /// Makes all names so far durable, and visible in the mount.
    Publish,
    /// Answers whether the name still refers to this unchanged copy.
    Confirm(InodeStamp, VolumeName),
    /// Removes a name of an unchanged copy, and answers with an `Option<InodeStamp>`.
    Withdraw(InodeStamp, VolumeName, Option<Origin>),
    /// Pins an inode.
    Hold(InodeId),
    /// Gives a pinned inode this name back if it has lost it, and answers whether it had.
    Rescue(InodeId, VolumeName),
    /// Unpins an inode, which deletes it if it has no name.
    Release(InodeId),
}

/// Why a request has failed.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ImportRefusal {
    NoSpace,
    /// The failure concerns only this file.
    File(String),
    /// The import cannot go on.
    Stop(String),
}

impl From<Error> for ImportRefusal {
    fn from(error: Error) -> Self {
        match error {
            Error::NoSpace => Self::NoSpace,
            Error::Stale => Self::File("the file there has been changed meanwhile".into()),
            Error::NotFound
            | Error::Exists
            | Error::NotDirectory
            | Error::IsDirectory
            | Error::NameTooLong
            | Error::Invalid
            | Error::TooLarge
            | Error::TooManyLinks
            | Error::NotPermitted
            | Error::Unreadable { .. } => Self::File(error.to_string()),
            _ => Self::Stop(error.to_string()),
        }
    }
}

/// What an import must know of the volume, at one moment.
#[derive(Serialize, Deserialize)]
pub(crate) struct VolumeFacts {
    /// What fits once the data lies in the best way. It is negative if the reserve is in use.
    pub free_bytes: i64,
    /// What the table of packs may still grow by, once the volume has full segments. It can be
    /// negative.
    pub free_memory_bytes: i64,
    pub parity: usize,
    pub width: usize,
    pub survives_disk_loss: bool,
    pub is_encrypted: bool,
    pub nodes: Vec<NodeFacts>,
    /// A secret name that exists nowhere. If looking it up in a source reaches the volume's mount,
    /// that source is a view of the volume.
    pub marker: OsString,
}

/// A member of the volume, and its disk.
#[derive(Serialize, Deserialize)]
pub(crate) struct NodeFacts {
    pub path: OsString,
    /// A number that is equal for all directories that draw on one pool of space.
    pub disk: u64,
    pub disk_free_bytes: u64,
    /// The bytes and the inodes that the node would have free if it were empty.
    pub size: (u64, u64),
}

/// A CRC-64 of a file's data, and of where that lies between the holes. It does not depend on the
/// pieces in which the data is added.
pub(crate) struct ContentDigest {
    crc: crc_fast::Digest,
    end: u64,
}

impl ContentDigest {
    pub fn new() -> Self {
        Self { crc: crc_fast::Digest::new(CrcAlgorithm::Crc64Nvme), end: 0 }
    }

    /// Adds the bytes at `offset` of the file, which must come after all earlier ones.
    pub fn add(&mut self, offset: u64, bytes: &[u8]) {
        if offset != self.end {
            self.crc.update([self.end.to_le_bytes(), offset.to_le_bytes()].as_flattened());
        }
        self.crc.update(bytes);
        self.end = offset + bytes.len() as u64;
    }

    pub fn value(&self) -> u64 {
        self.crc.finalize()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_depends_on_bytes_and_holes_but_not_on_pieces() {
        let of = |pieces: &[(u64, &str)]| {
            let mut digest = ContentDigest::new();
            pieces.iter().for_each(|(offset, text)| digest.add(*offset, text.as_bytes()));
            digest.value()
        };
        assert_eq!(of(&[(5, "abcd")]), of(&[(5, "a"), (6, "bcd")]));
        for other in [&[(5, "abce")][..], &[(4, "abcd")], &[(5, "a"), (7, "bcd")], &[(5, "abc")]] {
            assert_ne!(of(&[(5, "abcd")]), of(other));
        }
    }
}
