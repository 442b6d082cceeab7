//! The keys of the stored records. Everything here is part of the format.
//!
//! A key begins with its [`Table`], a subvolume and an *owner*: an inode, a pack or a version.
//! Those three are its *group*, for which the filters of a run answer. So an inode's records lie
//! together, and a search among them skips the runs that have none.
//!
//! A range of a file or a pack is keyed by its end. The first key above an offset then belongs to
//! the range that contains the offset, or else to the next one.

use smallvec::SmallVec;

use super::inode_id::InodeId;
use super::varint::{put, take};
use super::version::{FOREVER, Version};
use crate::format::pack::{PackAddress, PackId};

/// The only subvolume that there is.
const SUBVOLUME: u8 = 0;

pub(crate) type KeyBytes = SmallVec<[u8; 48]>;

/// The first byte of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Table {
    Live = 1,
    Old = 2,
    Changed = 3,
    Orphans = 4,
    Relocations = 5,
    RefCounts = 6,
    Usage = 7,
    Fragmented = 8,
    Intents = 9,
}

impl Table {
    const ALL: [Self; 9] = [
        Self::Live,
        Self::Old,
        Self::Changed,
        Self::Orphans,
        Self::Relocations,
        Self::RefCounts,
        Self::Usage,
        Self::Fragmented,
        Self::Intents,
    ];
}

/// The kinds of an inode's records, in their order. The kind follows the inode's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Inode = 0,
    Xattr = 1,
    Extent = 2,
    Reservation = 3,
    Entry = 4,
    Name = 5,
}

impl Kind {
    const ALL: [Self; 6] =
        [Self::Inode, Self::Xattr, Self::Extent, Self::Reservation, Self::Entry, Self::Name];
}

/// Says where a [record](super::stored::Record) lies. `until` is `FOREVER` for a live one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Key<'a> {
    Inode {
        id: InodeId,
        until: Version,
    },
    Xattr {
        id: InodeId,
        until: Version,
        name: &'a [u8],
    },
    Extent {
        id: InodeId,
        until: Version,
        end: u64,
    },
    Reservation {
        id: InodeId,
        end: u64,
    },
    Entry {
        parent: InodeId,
        until: Version,
        position: u64,
    },
    /// Here alone `until` comes last, so that one search finds a name in any version.
    Name {
        parent: InodeId,
        name: &'a [u8],
        until: Version,
    },
    Changed {
        until: Version,
        id: InodeId,
    },
    Orphan {
        id: InodeId,
    },
    Relocation {
        end: PackAddress,
    },
    RefCount {
        end: PackAddress,
    },
    Usage {
        pack: PackId,
    },
    Fragmented {
        id: InodeId,
        index: u64,
    },
    Intent {
        kind: u8,
        id: InodeId,
    },
}

fn begin(table: Table, numbers: &[u64]) -> KeyBytes {
    let mut bytes = KeyBytes::from_slice(&[table as u8, SUBVOLUME]);
    numbers.iter().for_each(|number| put(&mut bytes, *number));
    bytes
}

/// What all keys of one kind begin with that an inode lost in version `until`, or has now.
fn versioned(id: InodeId, kind: Kind, until: Version) -> KeyBytes {
    match until {
        FOREVER => begin(Table::Live, &[id.0, kind as u64]),
        _ => begin(Table::Old, &[id.0, kind as u64, until.into()]),
    }
}

fn with_number(mut bytes: KeyBytes, number: u64) -> KeyBytes {
    put(&mut bytes, number);
    bytes
}

fn with_bytes(mut bytes: KeyBytes, more: &[u8]) -> KeyBytes {
    bytes.extend_from_slice(more);
    bytes
}

/// What the keys of all old versions of a name begin with. No name contains a zero.
fn old_name(parent: InodeId, name: &[u8]) -> KeyBytes {
    with_number(with_bytes(begin(Table::Old, &[parent.0, Kind::Name as u64]), name), 0)
}

/// The length of a key's group, unless the bytes end before that.
pub(crate) fn group_len(key: &[u8]) -> Option<usize> {
    let mut rest = key.get(1..)?;
    take::<u64>(&mut rest).and_then(|_| take::<u64>(&mut rest)).map(|_| key.len() - rest.len())
}

impl<'a> Key<'a> {
    pub fn encode(self) -> KeyBytes {
        match self {
            Self::Inode { id, until } => versioned(id, Kind::Inode, until),
            Self::Xattr { id, until, name } => with_bytes(versioned(id, Kind::Xattr, until), name),
            Self::Extent { id, until, end } => with_number(versioned(id, Kind::Extent, until), end),
            Self::Reservation { id, end } => {
                with_number(versioned(id, Kind::Reservation, FOREVER), end)
            }
            Self::Entry { parent, until, position } => {
                with_number(versioned(parent, Kind::Entry, until), position)
            }
            Self::Name { parent, name, until: FOREVER } => {
                with_bytes(versioned(parent, Kind::Name, FOREVER), name)
            }
            Self::Name { parent, name, until } => with_number(old_name(parent, name), until.into()),
            Self::Changed { until, id } => begin(Table::Changed, &[until.into(), id.0]),
            Self::Orphan { id } => begin(Table::Orphans, &[id.0]),
            Self::Relocation { end } => begin(Table::Relocations, &[end.pack.0, end.offset.into()]),
            Self::RefCount { end } => begin(Table::RefCounts, &[end.pack.0, end.offset.into()]),
            Self::Usage { pack } => begin(Table::Usage, &[pack.0]),
            Self::Fragmented { id, index } => begin(Table::Fragmented, &[id.0, index]),
            Self::Intent { kind, id } => begin(Table::Intents, &[kind.into(), id.0]),
        }
    }

    /// Returns `None` unless `encode` gives these bytes.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let ([table, SUBVOLUME], mut rest) = bytes.split_first_chunk()? else { return None };
        let (table, rest) = (*Table::ALL.get(usize::from(*table).checked_sub(1)?)?, &mut rest);
        let owner: u64 = take(rest)?;
        let (id, pack) = (InodeId(owner), PackId(owner));
        let key = match table {
            Table::Live | Table::Old => Self::decode_of_inode(table, id, rest)?,
            Table::Changed => {
                Self::Changed { until: owner.try_into().ok()?, id: InodeId(take(rest)?) }
            }
            Table::Orphans => Self::Orphan { id },
            Table::Relocations => {
                Self::Relocation { end: PackAddress { pack, offset: take(rest)? } }
            }
            Table::RefCounts => Self::RefCount { end: PackAddress { pack, offset: take(rest)? } },
            Table::Usage => Self::Usage { pack },
            Table::Fragmented => Self::Fragmented { id, index: take(rest)? },
            Table::Intents => {
                Self::Intent { kind: owner.try_into().ok()?, id: InodeId(take(rest)?) }
            }
        };
        rest.is_empty().then_some(key)
    }

    fn decode_of_inode(table: Table, id: InodeId, rest: &mut &'a [u8]) -> Option<Self> {
        let kind = *Kind::ALL.get(take::<usize>(rest)?).filter(|_| id.is_stored())?;
        let until = |rest: &mut &[u8]| match table {
            Table::Old => take(rest).filter(|until| *until != FOREVER),
            _ => Some(FOREVER),
        };
        Some(match kind {
            Kind::Inode => Self::Inode { id, until: until(rest)? },
            Kind::Xattr => Self::Xattr { id, until: until(rest)?, name: std::mem::take(rest) },
            Kind::Extent => Self::Extent { id, until: until(rest)?, end: take(rest)? },
            Kind::Reservation if table == Table::Old => return None,
            Kind::Reservation => Self::Reservation { id, end: take(rest)? },
            Kind::Entry => Self::Entry { parent: id, until: until(rest)?, position: take(rest)? },
            Kind::Name if table == Table::Old => {
                let name = rest.split_off(..rest.iter().position(|byte| *byte == 0)?)?;
                rest.split_off_first();
                Self::Name { parent: id, name, until: until(rest)? }
            }
            Kind::Name => Self::Name { parent: id, name: std::mem::take(rest), until: FOREVER },
        })
    }
}

/// The keys from `start` up to, and without, `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeyRange {
    pub start: KeyBytes,
    pub end: KeyBytes,
}

impl KeyRange {
    fn with_prefix(start: KeyBytes) -> Self {
        let mut end = start.clone();
        while let Some(last) = end.pop() {
            if last < u8::MAX {
                end.push(last + 1);
                break;
            }
        }
        Self { start, end }
    }

    pub fn all() -> Self {
        Self { start: KeyBytes::new(), end: KeyBytes::from_slice(&[u8::MAX]) }
    }

    pub fn table(table: Table) -> Self {
        Self::with_prefix(begin(table, &[]))
    }

    /// The reference counts and the packs' usage, which all follow from the extents.
    pub fn counts() -> Self {
        Self { start: Self::table(Table::RefCounts).start, end: Self::table(Table::Usage).end }
    }

    /// The keys of a table that have this owner.
    pub fn group(table: Table, owner: u64) -> Self {
        Self::with_prefix(begin(table, &[owner]))
    }

    pub fn of_inode(table: Table, id: InodeId) -> Self {
        Self::group(table, id.0)
    }

    pub fn of_pack(table: Table, pack: PackId) -> Self {
        Self::group(table, pack.0)
    }

    /// An inode's live records of one kind, or its old ones of all versions.
    pub fn of_kind(table: Table, id: InodeId, kind: Kind) -> Self {
        Self::with_prefix(begin(table, &[id.0, kind as u64]))
    }

    /// The records of one kind that an inode lost in version `until`, or with `FOREVER` its live
    /// ones. Old records of `Kind::Name` are not found this way, but their entries are.
    pub fn lost_in(id: InodeId, kind: Kind, until: Version) -> Self {
        Self::with_prefix(versioned(id, kind, until))
    }

    /// The records of one kind that an inode lost in the versions after `version`.
    pub fn lost_after(id: InodeId, kind: Kind, version: Version) -> Self {
        let start = begin(Table::Old, &[id.0, kind as u64, u64::from(version) + 1]);
        Self { start, ..Self::of_kind(Table::Old, id, kind) }
    }

    /// All old versions of a name.
    pub fn of_old_name(parent: InodeId, name: &[u8]) -> Self {
        Self::with_prefix(old_name(parent, name))
    }

    /// Leaves out the keys below `key`.
    pub fn from(self, key: Key) -> Self {
        Self { start: self.start.max(key.encode()), ..self }
    }

    /// Leaves out `key` and those below it.
    pub fn after(self, key: Key) -> Self {
        Self { start: self.start.max(with_number(key.encode(), 0)), ..self }
    }
}
