//! The records that change a tree. The journal and the checkpoints are both made of them.

use serde::{Deserialize, Serialize};

use super::checkpoint::parse_xattrs;
use super::timeline::{END_OF_SLOTS, Version};
use super::{Body, Extent, Inode, InodeFlags, InodeId, SnapshotSchedule, Stat, Timestamp};
use super::{MAX_FILE_BYTES, check_name, is_snapshot_name};
use crate::format::pack::PackAddress;

/// What a new inode holds, beyond its attributes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum InodeContent<'a> {
    Nothing,
    Target(#[serde(with = "serde_bytes")] &'a [u8]),
    Device(u32),
}

impl<'a> InodeContent<'a> {
    pub(super) fn of(inode: &'a Inode) -> Self {
        match &inode.body {
            Body::Symlink(target) => Self::Target(target),
            Body::Special(device) => Self::Device(*device),
            Body::File(_) | Body::Directory(_) => Self::Nothing,
        }
    }
}

/// One version of an inode, in a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct InodeRecord<'a> {
    pub since: Version,
    pub ended: Option<Ended>,
    pub id: InodeId,
    pub stat: Stat,
    #[serde(borrow)]
    pub content: InodeContent<'a>,
    pub born: Option<Timestamp>,
    pub generation: u32,
    pub flags: InodeFlags,
    /// Names and values in turn, encoded.
    #[serde(with = "serde_bytes")]
    pub xattrs: &'a [u8],
}

/// When a version ended, with what a replay counts for a live one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ended {
    pub until: Version,
    pub links: u32,
    /// Of a directory.
    pub parent: InodeId,
    /// A file's mapped bytes, or a directory's subdirectories.
    pub amount: u64,
}

/// The order of the variants and of their fields is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Change<'a> {
    /// Makes an inode that has no name yet.
    Create {
        id: InodeId,
        stat: Stat,
        #[serde(borrow)]
        content: InodeContent<'a>,
    },
    /// Drops an inode that has no name left, unless it is gone.
    Delete {
        id: InodeId,
    },
    /// Gives an inode a name, taking it from whatever had it.
    Link {
        parent: InodeId,
        #[serde(with = "serde_bytes")]
        name: &'a [u8],
        id: InodeId,
    },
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
    /// Sets the change time, and perhaps the modification time.
    Touch {
        id: InodeId,
        time: Timestamp,
        modified: bool,
    },
    /// Points a run of a file at a pack, and grows the file to hold it.
    Map {
        id: InodeId,
        offset: u64,
        extent: Extent,
    },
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
    /// No inode number below this one is free.
    NextId {
        id: InodeId,
    },
    /// Says when an inode was made, and in which epoch.
    Born {
        id: InodeId,
        time: Timestamp,
        generation: u32,
    },
    /// Sets room aside for the holes in a range of a file.
    Reserve {
        id: InodeId,
        offset: u64,
        len: u64,
    },
    SetFlags {
        id: InodeId,
        flags: InodeFlags,
    },
    /// These bytes lie elsewhere now, for every file and snapshot that has them.
    Move {
        from: Extent,
        to: PackAddress,
    },
    Snapshot {
        slot: u16,
        name: &'a str,
        time: Timestamp,
        series: u8,
    },
    DeleteSnapshot {
        slot: u16,
    },
    Keep(SnapshotSchedule),
    // Only checkpoints have the rest.
    Inode(#[serde(borrow)] InodeRecord<'a>),
    Extent {
        since: Version,
        until: Option<Version>,
        id: InodeId,
        offset: u64,
        extent: Extent,
    },
    Name {
        since: Version,
        until: Option<Version>,
        parent: InodeId,
        #[serde(with = "serde_bytes")]
        name: &'a [u8],
        id: InodeId,
    },
}

/// Whether a name can stand for this number.
pub(super) fn is_nameable(id: InodeId) -> bool {
    InodeId::ROOT < id && id < InodeId::END
}

impl Change<'_> {
    /// The inode that it is about.
    pub(super) fn subject(&self) -> Option<InodeId> {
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
            | Self::Keep(_) => None,
        }
    }

    /// Whether some tree could take it.
    pub(super) fn is_valid(&self) -> bool {
        let is_inode = |id| (InodeId::ROOT..InodeId::END).contains(&id);
        let is_name = |parent, name| is_inode(parent) && check_name(name).is_ok();
        let is_range =
            |offset: u64, len| offset.checked_add(len).is_some_and(|end| end <= MAX_FILE_BYTES);
        let is_mapping = |offset, it: Extent| it.is_possible() && is_range(offset, it.len.into());
        let is_life = |since, until: Option<Version>| until.is_none_or(|until| since < until);
        let is_valid = match *self {
            Self::Create { stat, content, .. } => Inode::of(stat, content, 0).is_some(),
            Self::Link { parent, name, id } => is_name(parent, name) && is_nameable(id),
            Self::Unlink { parent, name } => is_name(parent, name),
            Self::SetStat { stat, .. } => stat.kind().is_some(),
            Self::Map { offset, extent, .. } => is_mapping(offset, extent),
            Self::Punch { offset, len, .. } => offset.checked_add(len).is_some(),
            Self::NextId { id } => id <= InodeId::END,
            Self::Reserve { offset, len, .. } => is_range(offset, len),
            Self::Move { from, to } => {
                from.is_possible() && Extent { at: to, ..from }.is_possible() && from.end() <= to
            }
            Self::Snapshot { slot, name, .. } => {
                (1..END_OF_SLOTS).contains(&slot) && is_snapshot_name(name)
            }
            Self::DeleteSnapshot { slot } => (1..END_OF_SLOTS).contains(&slot),
            Self::Inode(InodeRecord { since, ended, stat, content, xattrs, .. }) => {
                is_life(since, ended.map(|it| it.until))
                    && ended.is_none_or(|it| it.parent < InodeId::END)
                    && Inode::of(stat, content, 0).is_some()
                    && parse_xattrs(xattrs).is_some()
            }
            Self::Extent { since, until, offset, extent, .. } => {
                is_life(since, until) && is_mapping(offset, extent)
            }
            Self::Name { since, until, parent, name, id } => {
                is_life(since, until) && is_name(parent, name) && is_nameable(id)
            }
            Self::Delete { .. }
            | Self::Touch { .. }
            | Self::SetXattr { .. }
            | Self::Born { .. }
            | Self::SetFlags { .. }
            | Self::Keep(_) => true,
        };
        is_valid && self.subject().is_none_or(is_inode)
    }
}
