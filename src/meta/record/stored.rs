//! The records as they lie in the runs and the change log: a [`Key`] and a value.
//!
//! The values' bytes are part of the format. Decoding checks all that later code relies on, so
//! that no record can cause an overflow.

use std::ops::Range;

use smallvec::SmallVec;

use super::extent::Extent;
use super::inode::{FileKind, Inode, MAX_FILE_BYTES};
use super::inode_id::InodeId;
use super::key::Key;
use super::name::{NameRecord, check_name};
use super::region::FileRegion;
use super::varint::{put, take};
use super::version::{FOREVER, Lifetime, Version};
use crate::format::pack::{PackAddress, PackId};

pub(crate) type ValueBytes = SmallVec<[u8; 128]>;

/// An extent's value ends with how its bytes are stored. This is the only way: as they are.
const PLAIN_BYTES: u64 = 0;

/// A name has its inode's kind as those bits of the mode that lie above the permissions.
const KIND_SHIFT: u32 = 12;

/// How many live and how many old extents use some bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub live: u64,
    pub old: u64,
}

/// Two measures of a pack's use, which are kept apart and so check each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PackUse {
    /// The bytes that have a reference count.
    pub used_bytes: u64,
    /// The summed lengths of the extents that lead to the pack.
    pub referenced_bytes: u64,
}

impl PackUse {
    /// The bytes that the pack is said to have in use. They are zero only if both measures are.
    pub fn live_bytes(self) -> u64 {
        self.used_bytes.max(self.referenced_bytes.min(1))
    }
}

/// One record. `until` is `FOREVER` for a live one.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Record {
    Inode {
        id: InodeId,
        until: Version,
        inode: Inode,
    },
    Xattr {
        id: InodeId,
        since: Version,
        until: Version,
        name: Box<[u8]>,
        value: Box<[u8]>,
    },
    /// The extent says where its bytes were written. They may have been relocated since.
    Extent {
        id: InodeId,
        since: Version,
        until: Version,
        offset: u64,
        extent: Extent,
    },
    Reservation {
        id: InodeId,
        range: Range<u64>,
    },
    /// A name, found by its position.
    Entry {
        parent: InodeId,
        until: Version,
        position: u64,
        record: NameRecord,
    },
    /// The same name, found by its bytes.
    Name {
        parent: InodeId,
        until: Version,
        position: u64,
        record: NameRecord,
    },
    /// Says that an inode has old records which end at `until`.
    Changed {
        until: Version,
        id: InodeId,
    },
    /// Says that a live inode has no name.
    Orphan {
        id: InodeId,
    },
    /// `pass` is the number of the passes of the metadata GC that had begun before the move.
    /// `splits` is the most extents that applying the relocation can split in two.
    Relocation {
        from: Extent,
        to: PackAddress,
        pass: u64,
        splits: u32,
    },
    RefCount {
        extent: Extent,
        counts: Counts,
    },
    Usage {
        pack: PackId,
        usage: PackUse,
    },
    Fragmented(FileRegion),
    /// Work that takes many operations, and must go on after a crash.
    Intent {
        kind: u8,
        id: InodeId,
        bytes: Box<[u8]>,
    },
}

fn take_address(value: &mut &[u8]) -> Option<PackAddress> {
    Some(PackAddress { pack: PackId(take(value)?), offset: take(value)? })
}

/// Takes a length, and returns the bytes of that length which end at `end`.
fn take_extent_before(end: PackAddress, value: &mut &[u8]) -> Option<Extent> {
    let len = take(value)?;
    let at = PackAddress { offset: end.offset.checked_sub(len)?, ..end };
    Some(Extent { at, len }).filter(|it| it.is_valid())
}

fn start_in_file(end: u64, len: u64) -> Option<u64> {
    end.checked_sub(len).filter(|_| len > 0 && end <= MAX_FILE_BYTES)
}

/// The numbers with which the values of both records of a name begin.
fn name_numbers(record: &NameRecord) -> [u64; 3] {
    [record.since.into(), record.id.0, (record.kind.mode() >> KIND_SHIFT).into()]
}

fn name_record(name: &[u8], (since, id, kind): (Version, u64, u8)) -> Option<NameRecord> {
    let (id, mode) = (InodeId(id), u32::from(kind) << KIND_SHIFT);
    let kind = FileKind::of_mode(mode).filter(|it| it.mode() == mode)?;
    let is_valid = check_name(name).is_ok() && id.is_nameable();
    is_valid.then(|| NameRecord { name: name.into(), id, kind, since })
}

impl Record {
    pub fn key(&self) -> Key<'_> {
        match *self {
            Self::Inode { id, until, .. } => Key::Inode { id, until },
            Self::Xattr { id, until, ref name, .. } => Key::Xattr { id, until, name },
            Self::Extent { id, until, offset, extent, .. } => {
                Key::Extent { id, until, end: offset + u64::from(extent.len) }
            }
            Self::Reservation { id, ref range } => Key::Reservation { id, end: range.end },
            Self::Entry { parent, until, position, .. } => Key::Entry { parent, until, position },
            Self::Name { parent, until, ref record, .. } => {
                Key::Name { parent, name: &record.name, until }
            }
            Self::Changed { until, id } => Key::Changed { until, id },
            Self::Orphan { id, .. } => Key::Orphan { id },
            Self::Relocation { from, .. } => Key::Relocation { end: from.end() },
            Self::RefCount { extent, .. } => Key::RefCount { end: extent.end() },
            Self::Usage { pack, .. } => Key::Usage { pack },
            Self::Fragmented(FileRegion { file, index }) => Key::Fragmented { id: file, index },
            Self::Intent { kind, id, .. } => Key::Intent { kind, id },
        }
    }

    /// For the records that have versions: the inode that they belong to, and their lifetime.
    pub fn versions(&self) -> Option<(InodeId, Lifetime)> {
        match *self {
            Self::Inode { id, until, inode: Inode { since, .. } }
            | Self::Xattr { id, since, until, .. }
            | Self::Extent { id, since, until, .. }
            | Self::Entry { parent: id, until, record: NameRecord { since, .. }, .. }
            | Self::Name { parent: id, until, record: NameRecord { since, .. }, .. } => {
                Some((id, since..until))
            }
            _ => None,
        }
    }

    pub fn is_old(&self) -> bool {
        self.versions().is_some_and(|(_, lifetime)| lifetime.end != FOREVER)
    }

    pub fn value(&self) -> ValueBytes {
        let value = |numbers: &[u64], tail: &[u8]| {
            let mut bytes = ValueBytes::new();
            numbers.iter().for_each(|number| put(&mut bytes, *number));
            bytes.extend_from_slice(tail);
            bytes
        };
        match self {
            Self::Inode { inode, .. } => inode.encode(),
            Self::Xattr { since, value: bytes, .. } => value(&[(*since).into()], bytes),
            Self::Extent { since, extent: Extent { at, len }, .. } => value(
                &[(*since).into(), at.pack.0, at.offset.into(), (*len).into(), PLAIN_BYTES],
                &[],
            ),
            Self::Reservation { range, .. } => value(&[range.end - range.start], &[]),
            Self::Entry { record, .. } => value(&name_numbers(record), &record.name),
            Self::Name { position, record, .. } => {
                let [since, id, kind] = name_numbers(record);
                value(&[since, id, kind, *position], &[])
            }
            Self::Changed { .. } | Self::Orphan { .. } | Self::Fragmented(_) => value(&[], &[]),
            Self::Relocation { from, to, pass, splits } => {
                value(&[from.len.into(), to.pack.0, to.offset.into(), *pass, (*splits).into()], &[])
            }
            Self::RefCount { extent, counts } => {
                value(&[extent.len.into(), counts.live, counts.old], &[])
            }
            Self::Usage { usage, .. } => value(&[usage.used_bytes, usage.referenced_bytes], &[]),
            Self::Intent { bytes, .. } => value(&[], bytes),
        }
    }

    /// Returns `None` if the bytes are no record.
    pub fn decode(key: &[u8], value: &[u8]) -> Option<Self> {
        Self::with_key(Key::decode(key)?, value)
    }

    /// Like `decode`, for a key that has been decoded.
    pub fn with_key(key: Key, mut value: &[u8]) -> Option<Self> {
        let value = &mut value;
        let record =
            match key {
                Key::Inode { id, until } => {
                    Self::Inode { id, until, inode: Inode::decode(std::mem::take(value))? }
                }
                Key::Xattr { id, until, name } => {
                    let (since, name) = (take(value)?, name.into());
                    Self::Xattr { id, since, until, name, value: std::mem::take(value).into() }
                }
                Key::Extent { id, until, end } => {
                    let since = take(value)?;
                    let extent = Extent { at: take_address(value)?, len: take(value)? };
                    let offset = start_in_file(end, extent.len.into())?;
                    (extent.is_valid() && take(value) == Some(PLAIN_BYTES))
                        .then_some(Self::Extent { id, since, until, offset, extent })?
                }
                Key::Reservation { id, end } => {
                    Self::Reservation { id, range: start_in_file(end, take(value)?)?..end }
                }
                Key::Entry { parent, until, position } => {
                    let numbers = (take(value)?, take(value)?, take(value)?);
                    let record = name_record(std::mem::take(value), numbers)?;
                    Self::Entry { parent, until, position, record }
                }
                Key::Name { parent, name, until } => {
                    let record = name_record(name, (take(value)?, take(value)?, take(value)?))?;
                    Self::Name { parent, until, position: take(value)?, record }
                }
                Key::Changed { until, id } => Self::Changed { until, id },
                Key::Orphan { id } => Self::Orphan { id },
                Key::Relocation { end } => {
                    let (from, to) = (take_extent_before(end, value)?, take_address(value)?);
                    (Extent { at: to, ..from }.is_valid() && end <= to).then_some(
                        Self::Relocation { from, to, pass: take(value)?, splits: take(value)? },
                    )?
                }
                Key::RefCount { end } => {
                    let extent = take_extent_before(end, value)?;
                    Self::RefCount {
                        extent,
                        counts: Counts { live: take(value)?, old: take(value)? },
                    }
                }
                Key::Usage { pack } => {
                    let usage =
                        PackUse { used_bytes: take(value)?, referenced_bytes: take(value)? };
                    Self::Usage { pack, usage }
                }
                Key::Fragmented { id, index } => Self::Fragmented(FileRegion { file: id, index }),
                Key::Intent { kind, id } => {
                    Self::Intent { kind, id, bytes: std::mem::take(value).into() }
                }
            };
        value.is_empty().then_some(record)
    }
}
