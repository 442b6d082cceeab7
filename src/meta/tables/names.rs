//! The live names of all directories.
//!
//! A directory has each name at most once. Positions are allocated in order across all directories,
//! and are not stored: each mount numbers the names afresh.

use super::name_index::{NameIndex, NameKey};
use crate::meta::record::cost::RecordCost;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::name::{DOT_DOT_POSITION, NameRecord};

/// The live names, with their totals.
pub(crate) struct NameTable {
    index: NameIndex<()>,
    /// The highest position that has been allocated, to a live name or an old one.
    last_position: u64,
    count: u64,
    cost: RecordCost,
}

impl Default for NameTable {
    fn default() -> Self {
        let (index, count, cost) = Default::default();
        Self { index, last_position: DOT_DOT_POSITION, count, cost }
    }
}

impl NameTable {
    pub fn index(&self) -> &NameIndex<()> {
        &self.index
    }

    /// The names of all directories, in the order of their keys.
    pub fn iter(&self) -> impl Iterator<Item = (NameKey<()>, &NameRecord)> {
        self.index.iter_from((InodeId(0), 0, ()))
    }

    pub fn get(&self, parent: InodeId, name: &[u8]) -> Option<&NameRecord> {
        self.index.find(parent, name).next().map(|(_, record)| record)
    }

    /// Whether a directory contains any name.
    pub fn has_entries(&self, directory: InodeId) -> bool {
        self.index.after(directory, 0).next().is_some()
    }

    pub fn last_position(&self) -> u64 {
        self.last_position
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn cost(&self) -> RecordCost {
        self.cost
    }

    /// Returns a position that comes after those of all names so far.
    pub fn allocate_position(&mut self) -> u64 {
        self.last_position += 1;
        self.last_position
    }

    /// Adds a name that the directory does not have, at a position that is free.
    pub fn insert(&mut self, parent: InodeId, position: u64, record: NameRecord) {
        self.cost += RecordCost::of_name(&record.name);
        self.count += 1;
        self.index.insert((parent, position, ()), record);
    }

    /// Removes a name, and returns its position and its record.
    pub fn remove(&mut self, parent: InodeId, name: &[u8]) -> Option<(u64, NameRecord)> {
        let (key @ (_, position, ()), _) = self.index.find(parent, name).next()?;
        let record = self.index.remove(key)?;
        self.cost -= RecordCost::of_name(name);
        self.count -= 1;
        Some((position, record))
    }

    #[cfg(test)]
    pub fn get_mut(&mut self, parent: InodeId, position: u64) -> Option<&mut NameRecord> {
        self.index.get_mut((parent, position, ()))
    }
}
