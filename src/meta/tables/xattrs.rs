//! The extended attributes of live inodes. Each is a record, with versions of its own.

use super::records::Records;
use crate::error::{Error, Result};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::{Key, KeyRange, Kind};
use crate::meta::record::stored::Record;
use crate::meta::record::version::{FOREVER, Version};

/// An extended attribute, and the version in which it was set.
#[derive(Clone)]
pub(crate) struct Xattr {
    pub since: Version,
    pub name: Box<[u8]>,
    pub value: Box<[u8]>,
}

impl Xattr {
    fn of(record: Record) -> Result<Self> {
        let Record::Xattr { since, name, value, .. } = record else {
            return Err(Error::Inconsistent);
        };
        Ok(Self { since, name, value })
    }

    pub fn into_record(self, id: InodeId, until: Version) -> Record {
        Record::Xattr { id, since: self.since, until, name: self.name, value: self.value }
    }
}

/// Reads extended attributes.
#[derive(Clone, Copy)]
pub(crate) struct XattrTable<'a>(pub &'a Records);

impl XattrTable<'_> {
    /// The attribute whose lifetime ends at `until`.
    pub fn find(self, id: InodeId, name: &[u8], until: Version) -> Result<Option<Xattr>> {
        self.0.get(Key::Xattr { id, until, name })?.map(Xattr::of).transpose()
    }

    /// A live inode's attributes, in the order of their names.
    pub fn all(self, id: InodeId) -> impl Iterator<Item = Result<Xattr>> + use<> {
        self.0.scan(KeyRange::lost_in(id, Kind::Xattr, FOREVER)).map(|it| Xattr::of(it?))
    }

    /// The attributes that an inode lost in the versions after `version`.
    pub fn lost_after(
        self,
        id: InodeId,
        version: Version,
    ) -> impl Iterator<Item = Result<Xattr>> + use<> {
        self.0.scan(KeyRange::lost_after(id, Kind::Xattr, version)).map(|it| Xattr::of(it?))
    }
}
