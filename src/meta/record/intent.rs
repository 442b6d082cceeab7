//! Work that takes many operations, and must go on after a crash. It is part of the format.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::inode_id::InodeId;
use super::key::{Key, KeyRange, Table};
use super::stored::Record;
use super::timestamp::Timestamp;
use super::version::Version;
use crate::error::{Error, Result};
use crate::format::codec;

/// One kind of `Record::Intent`. An inode has at most one of each kind.
pub(crate) trait Intent: Serialize + DeserializeOwned {
    const KIND: u8;

    fn key(id: InodeId) -> Key<'static> {
        Key::Intent { kind: Self::KIND, id }
    }

    /// The keys of all intents of this kind.
    fn all() -> KeyRange {
        KeyRange::group(Table::Intents, Self::KIND.into())
    }

    fn to_record(&self, id: InodeId) -> Record {
        Record::Intent { kind: Self::KIND, id, bytes: codec::encode(self).into() }
    }

    fn of_record(record: &Record) -> Result<(InodeId, Self)> {
        let Record::Intent { id, bytes, .. } = record else { return Err(Error::Inconsistent) };
        Ok((*id, codec::decode(&mut &bytes[..]).map_err(|_| Error::Inconsistent)?))
    }
}

/// A deleted or truncated file has extents or reservations left, none of them before `offset`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Trim {
    pub offset: u64,
}

impl Intent for Trim {
    const KIND: u8 = 0;
}

/// A restore that must be carried to its end. It is kept under the root directory's number.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Restore {
    /// The version of the snapshot that is being restored.
    pub target: Version,
    /// The version of the snapshot that was made as the restore began.
    pub undo: Version,
    /// The change time of the inodes that the restore creates or changes.
    pub time: Timestamp,
    /// The creation time of those that have none.
    pub target_time: Timestamp,
    /// The generation of the inodes that it creates.
    pub generation: u32,
    /// The names of all directories from this number on are visited. Those are the directories that
    /// are newer than the snapshot, or else all.
    pub first_searched: InodeId,
    pub next: RestoreCursor,
}

impl Intent for Restore {
    const KIND: u8 = 1;
}

/// Where a restore goes on. The variants are its phases, in their order.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum RestoreCursor {
    /// At the inode whose old version ended at `until`. If `offset` is given, the inode has been
    /// created and lacks its extents from there on.
    Inodes { until: Version, id: InodeId, offset: Option<u64> },
    /// At the live names of the inode whose old version ended at `until`: the one that it has, or
    /// those after a position in it.
    ChangedNames { until: Version, id: InodeId, after: u64 },
    /// At the live names of a directory after a position.
    LiveNames { parent: InodeId, after: u64 },
    /// At the names after a position that a directory lost in version `until`.
    OldNames { until: Version, parent: InodeId, after: u64 },
    /// Only the records of the new numbers are left to be deleted, from this inode's on.
    Cleanup { id: InodeId },
}

/// The number under which the running restore has created an inode anew.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct NewNumber(pub InodeId);

impl Intent for NewNumber {
    const KIND: u8 = 2;
}
