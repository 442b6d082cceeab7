//! Adds and removes old versions: the records that have been changed or removed, and that a
//! snapshot may still need.
//!
//! Each is stored once, however many snapshots have it. Its key includes `until`, the first version
//! that does not have it. A record that nothing needs any more is *obsolete*, and stays until the
//! metadata GC purges it.

use super::{Tree, require};
use crate::error::{Error, Result};
use crate::meta::record::extent::VersionedExtent;
use crate::meta::record::inode::FileKind;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::name::NameRecord;
use crate::meta::record::stored::Record;
use crate::meta::record::version::{FOREVER, Lifetime, Version};
use crate::meta::tables::extents::{self, Mapping};
use crate::meta::tables::names;
use crate::meta::tables::ref_counts::RefKind;

impl Tree {
    /// Adds an old record, in place of any that has its key. Either record of a name stands for
    /// both. An extent gets its references, and its bytes must not have moved.
    pub fn add_old(&mut self, record: Record) -> Result<()> {
        let (id, Lifetime { end: until, .. }) = record.versions().ok_or(Error::Inconsistent)?;
        require(until != FOREVER && id.is_stored())?;
        self.records.put_uncounted(&Record::Changed { until, id });
        match record {
            Record::Extent { since, offset, extent, .. } => {
                self.put_old_extent(id, until, (offset, VersionedExtent::new(extent, since)))?;
                self.add_references(RefKind::Old, extent, 1)?;
            }
            Record::Entry { position, record, .. } | Record::Name { position, record, .. } => {
                self.remove_old_name(id, &record.name, until)?;
                for record in names::records_of(id, until, (position, record)) {
                    self.records.insert(&record);
                }
            }
            _ => {
                let earlier = self.records.get(record.key())?;
                self.records.exchange(earlier.as_ref(), Some(&record));
            }
        }
        Ok(())
    }

    /// Removes the old record that has the key of this one, if there is any. Either record of a
    /// name stands for both, and an extent loses its references.
    pub fn remove_old(&mut self, record: &Record) -> Result<()> {
        if let Record::Entry { parent, until, record, .. }
        | Record::Name { parent, until, record, .. } = record
        {
            self.remove_old_name(*parent, &record.name, *until)?;
        }
        let Some(stored) = self.records.get(record.key())? else { return Ok(()) };
        self.records.remove(&stored);
        if let Record::Extent { since, extent, .. } = stored {
            for (_, part) in self.resolved((0, VersionedExtent::new(extent, since)))? {
                self.add_references(RefKind::Old, part.extent(), -1)?;
            }
        }
        Ok(())
    }

    fn remove_old_name(&mut self, parent: InodeId, name: &[u8], until: Version) -> Result<()> {
        if let Some(found) = self.names().find(parent, name, until)? {
            names::records_of(parent, until, found).iter().for_each(|it| self.records.remove(it));
        }
        Ok(())
    }

    /// Adds a name that only older versions have.
    pub fn add_old_name(
        &mut self,
        (parent, name): (InodeId, &[u8]),
        id: InodeId,
        lifetime: Lifetime,
    ) -> Result<()> {
        let position = names::allocate_position(&mut self.records);
        // A salvage may make the inode up later. Programs pass over no directory without a look.
        let kind = self.at(lifetime.start).inode(id)?.map_or(FileKind::Directory, |it| it.kind());
        let record = NameRecord { name: name.into(), id, kind, since: lifetime.start };
        self.add_old(Record::Entry { parent, until: lifetime.end, position, record })
    }

    /// Adds an old extent, merged with the one before it if possible. Its references are left to
    /// the caller.
    pub(super) fn put_old_extent(
        &mut self,
        id: InodeId,
        until: Version,
        new: Mapping,
    ) -> Result<()> {
        let record = extents::record_of(id, until, new);
        // Only damaged metadata has another extent that ends there.
        self.remove_old(&record)?;
        self.records.put_uncounted(&Record::Changed { until, id });
        let before = self.extents().ending_at((id, until), new.0)?;
        match before.and_then(|it| Some([it, extents::merged(it, new, &self.snapshots)?])) {
            Some(pair) => {
                let [before, whole] = pair.map(|it| extents::record_of(id, until, it));
                self.records.replace(&before, &whole)
            }
            None => self.records.insert(&record),
        }
        Ok(())
    }
}
