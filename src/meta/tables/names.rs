//! The names of all directories. Each is stored twice: by its bytes, and by its position.
//!
//! A name's *position* is its cookie in a listing. Positions are allocated in order across all
//! directories, and never change.

use super::records::Records;
use crate::error::{Error, Result};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::{Key, KeyRange, Kind};
use crate::meta::record::name::{DOT_DOT_POSITION, NameRecord};
use crate::meta::record::stored::Record;
use crate::meta::record::version::{FOREVER, Version};

/// Reads names.
#[derive(Clone, Copy)]
pub(crate) struct NameTable<'a>(pub &'a Records);

fn with_position(record: Record) -> Result<(u64, NameRecord)> {
    match record {
        Record::Name { position, record, .. } | Record::Entry { position, record, .. } => {
            Ok((position, record))
        }
        _ => Err(Error::Inconsistent),
    }
}

impl NameTable<'_> {
    /// A live name.
    pub fn get(self, parent: InodeId, name: &[u8]) -> Result<Option<NameRecord>> {
        Ok(self.find(parent, name, FOREVER)?.map(|(_, record)| record))
    }

    /// The name whose lifetime ends at `until`, with its position.
    pub fn find(
        self,
        parent: InodeId,
        name: &[u8],
        until: Version,
    ) -> Result<Option<(u64, NameRecord)>> {
        self.0.get(Key::Name { parent, name, until })?.map(with_position).transpose()
    }

    /// The first old version of a name that lasted beyond `version`.
    pub fn first_lost_after(
        self,
        parent: InodeId,
        name: &[u8],
        version: Version,
    ) -> Result<Option<NameRecord>> {
        let later =
            KeyRange::of_old_name(parent, name).after(Key::Name { parent, name, until: version });
        self.0.scan(later).next().map(|found| Ok(with_position(found?)?.1)).transpose()
    }

    /// A directory's names after a position whose lifetime ends at `until`, oldest first.
    pub fn after(
        self,
        parent: InodeId,
        until: Version,
        position: u64,
    ) -> impl Iterator<Item = Result<(u64, NameRecord)>> + use<> {
        let all = KeyRange::lost_in(parent, Kind::Entry, until);
        let later = self.0.scan(all.after(Key::Entry { parent, until, position }));
        later.map(|found| with_position(found?))
    }

    /// The highest position that has been allocated, to a live name or an old one.
    pub fn last_position(self) -> u64 {
        self.0.totals().last_position.max(DOT_DOT_POSITION)
    }
}

/// Returns a position that comes after those of all names so far.
pub(crate) fn allocate_position(records: &mut Records) -> u64 {
    let position = NameTable(records).last_position() + 1;
    records.totals_mut().last_position = position;
    position
}

/// Both records of a name.
pub(crate) fn records_of(
    parent: InodeId,
    until: Version,
    (position, record): (u64, NameRecord),
) -> [Record; 2] {
    [
        Record::Entry { parent, until, position, record: record.clone() },
        Record::Name { parent, until, position, record },
    ]
}
