//! The changes that operations ask for. In formats 1 and 2 they are also the stored records: the
//! change log and the checkpoints are both made of them.
//!
//! Everything here is part of the format. In a checkpoint's record, a version is the number of
//! snapshots that came before it.

use serde::{Deserialize, Serialize};

use super::extent::Extent;
use super::inode::{Inode, InodeContent, InodeFlags, MAX_FILE_BYTES, Stat, Xattrs};
use super::inode_id::{END_OF_SLOTS, InodeId};
use super::name::check_name;
use super::snapshot::{SnapshotSchedule, is_snapshot_name};
use super::timestamp::Timestamp;
use super::version::Version;
use crate::format::codec;
use crate::format::pack::PackAddress;

/// One version of an inode, in a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct InodeRecord<'a> {
    pub since: Version,
    /// This is `None` for a live inode.
    pub ended: Option<OldInodeFields>,
    pub id: InodeId,
    pub stat: Stat,
    #[serde(borrow)]
    pub content: InodeContent<'a>,
    pub born: Option<Timestamp>,
    pub generation: u32,
    pub flags: InodeFlags,
    /// The extended attributes, encoded: each name, and then its value.
    #[serde(with = "serde_bytes")]
    pub xattrs: &'a [u8],
}

/// The end of an old inode version's lifetime, and the fields that a replay can count only for a
/// live inode.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct OldInodeFields {
    pub until: Version,
    pub links: u32,
    /// The parent of a directory. It is zero for other kinds.
    pub parent: InodeId,
    /// A file's mapped bytes, or a directory's subdirectories.
    pub amount: u64,
}

/// Returns `None` if the bytes are not those of [`InodeRecord::xattrs`].
pub(crate) fn decode_xattrs(mut bytes: &[u8]) -> Option<Xattrs> {
    let mut xattrs = Xattrs::new();
    while !bytes.is_empty() {
        let (name, value): (&[u8], &[u8]) = codec::decode(&mut bytes).ok()?;
        xattrs.insert(name.into(), value.into());
    }
    Some(xattrs)
}

/// One change to the metadata. The order of the variants and of their fields is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Change<'a> {
    /// Makes an inode that has no name yet.
    Create {
        id: InodeId,
        stat: Stat,
        #[serde(borrow)]
        content: InodeContent<'a>,
    },
    /// Deletes an inode that has no name left. It does nothing if the inode is gone already.
    Delete {
        id: InodeId,
    },
    /// Gives an inode a name. Any inode that had the name loses it.
    Link {
        parent: InodeId,
        #[serde(with = "serde_bytes")]
        name: &'a [u8],
        id: InodeId,
    },
    /// Removes a name. Its inode stays until a `Delete`.
    Unlink {
        parent: InodeId,
        #[serde(with = "serde_bytes")]
        name: &'a [u8],
    },
    /// Sets all attributes. Bytes beyond the new size are dropped.
    SetStat {
        id: InodeId,
        stat: Stat,
    },
    /// Sets the change time, and with `modified` the modification time too.
    Touch {
        id: InodeId,
        time: Timestamp,
        modified: bool,
    },
    /// Maps an extent into a file, and grows the file to contain it.
    Map {
        id: InodeId,
        offset: u64,
        extent: Extent,
    },
    /// Makes a range of a file a hole, and drops the reservations in it.
    Punch {
        id: InodeId,
        offset: u64,
        len: u64,
    },
    /// Sets or removes an extended attribute.
    SetXattr {
        id: InodeId,
        #[serde(with = "serde_bytes")]
        name: &'a [u8],
        #[serde(with = "serde_bytes", borrow)]
        value: Option<&'a [u8]>,
    },
    /// Says that every inode number below this one has been allocated.
    NextId {
        id: InodeId,
    },
    /// Sets the creation time and the generation of an inode.
    Born {
        id: InodeId,
        time: Timestamp,
        generation: u32,
    },
    /// Reserves space for the holes in a range of a file.
    Reserve {
        id: InodeId,
        offset: u64,
        len: u64,
    },
    SetFlags {
        id: InodeId,
        flags: InodeFlags,
    },
    /// Relocates bytes, for every file and snapshot that has them.
    Move {
        from: Extent,
        to: PackAddress,
    },
    /// Makes a snapshot of the current version.
    Snapshot {
        slot: u16,
        name: &'a str,
        time: Timestamp,
        series: u8,
    },
    DeleteSnapshot {
        slot: u16,
    },
    SetSchedule(SnapshotSchedule),
    /// One version of an inode. Only checkpoints have this record.
    Inode(#[serde(borrow)] InodeRecord<'a>),
    /// One version of an extent, which is live if it has no `until`. Only checkpoints have this
    /// record.
    Extent {
        since: Version,
        until: Option<Version>,
        id: InodeId,
        offset: u64,
        extent: Extent,
    },
    /// One version of a name, which is live if it has no `until`. Only checkpoints have this
    /// record.
    Name {
        since: Version,
        until: Option<Version>,
        parent: InodeId,
        #[serde(with = "serde_bytes")]
        name: &'a [u8],
        id: InodeId,
    },
}

impl Change<'_> {
    /// The inode that the change is about.
    pub(in crate::meta) fn subject(&self) -> Option<InodeId> {
        match *self {
            Self::Create { id, .. }
            | Self::Delete { id }
            | Self::Link { id, .. }
            | Self::SetStat { id, .. }
            | Self::Touch { id, .. }
            | Self::Map { id, .. }
            | Self::Punch { id, .. }
            | Self::SetXattr { id, .. }
            | Self::Born { id, .. }
            | Self::Reserve { id, .. }
            | Self::SetFlags { id, .. }
            | Self::Inode(InodeRecord { id, .. })
            | Self::Extent { id, .. }
            | Self::Name { id, .. } => Some(id),
            Self::Unlink { .. }
            | Self::NextId { .. }
            | Self::Move { .. }
            | Self::Snapshot { .. }
            | Self::DeleteSnapshot { .. }
            | Self::SetSchedule(_) => None,
        }
    }

    /// Whether the change is valid in itself. It may still contradict the changes before it.
    pub(in crate::meta) fn is_valid(&self) -> bool {
        let is_inode = |id| (InodeId::ROOT..InodeId::END).contains(&id);
        let is_name = |parent, name| is_inode(parent) && check_name(name).is_ok();
        let is_range =
            |offset: u64, len| offset.checked_add(len).is_some_and(|end| end <= MAX_FILE_BYTES);
        let is_mapping = |offset, it: Extent| it.is_valid() && is_range(offset, it.len.into());
        let is_lifetime = |since, until: Option<Version>| until.is_none_or(|until| since < until);
        let is_valid = match *self {
            Self::Create { stat, content, .. } => Inode::new(stat, content, 0).is_some(),
            Self::Link { parent, name, id } => is_name(parent, name) && id.is_nameable(),
            Self::Unlink { parent, name } => is_name(parent, name),
            Self::SetStat { stat, .. } => stat.kind().is_some(),
            Self::Map { offset, extent, .. } => is_mapping(offset, extent),
            Self::Punch { offset, len, .. } => offset.checked_add(len).is_some(),
            Self::NextId { id } => id <= InodeId::END,
            Self::Reserve { offset, len, .. } => is_range(offset, len),
            Self::Move { from, to } => {
                from.is_valid() && Extent { at: to, ..from }.is_valid() && from.end() <= to
            }
            Self::Snapshot { slot, name, .. } => {
                (1..END_OF_SLOTS).contains(&slot) && is_snapshot_name(name)
            }
            Self::DeleteSnapshot { slot } => (1..END_OF_SLOTS).contains(&slot),
            Self::Inode(InodeRecord { since, ended, stat, content, xattrs, .. }) => {
                is_lifetime(since, ended.map(|it| it.until))
                    && ended.is_none_or(|it| it.parent < InodeId::END)
                    && Inode::new(stat, content, 0).is_some()
                    && decode_xattrs(xattrs).is_some()
            }
            Self::Extent { since, until, offset, extent, .. } => {
                is_lifetime(since, until) && is_mapping(offset, extent)
            }
            Self::Name { since, until, parent, name, id } => {
                is_lifetime(since, until) && is_name(parent, name) && id.is_nameable()
            }
            Self::Delete { .. }
            | Self::Touch { .. }
            | Self::SetXattr { .. }
            | Self::Born { .. }
            | Self::SetFlags { .. }
            | Self::SetSchedule(_) => true,
        };
        is_valid && self.subject().is_none_or(is_inode)
    }
}
