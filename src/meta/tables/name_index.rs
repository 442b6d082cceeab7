//! The names of all directories, found by position or by name.
//!
//! A name's *position* is its cookie in a listing. It stays the same while other names come and go.

use std::hash::{BuildHasher, RandomState};

use crate::meta::record::inode_id::InodeId;
use crate::meta::record::name::NameRecord;
use crate::meta::sorted_map::SortedMap;

/// A directory, a position in it, and the end of the name's lifetime. For live names, `Until` is
/// `()`.
pub(crate) type NameKey<Until> = (InodeId, u64, Until);

/// Name records in the order of their keys, with an index by the hash of the name.
#[derive(Default)]
pub(crate) struct NameIndex<Until> {
    by_key: SortedMap<NameKey<Until>, NameRecord>,
    /// Unlike a hash table, this map never pauses to grow. Part of the directory's number comes
    /// first in the key, which keeps a directory's names together in memory.
    by_hash: SortedMap<((u32, u32), u64, Until), ()>,
    hasher: RandomState,
}

impl<Until: Ord + Copy + Default> NameIndex<Until> {
    fn hash(&self, parent: InodeId, name: &[u8]) -> (u32, u32) {
        (parent.0 as u32, self.hasher.hash_one(name) as u32)
    }

    pub fn get(&self, key: NameKey<Until>) -> Option<&NameRecord> {
        self.by_key.get(key)
    }

    /// Every record with this name in a directory.
    pub fn find(
        &self,
        parent: InodeId,
        name: &[u8],
    ) -> impl Iterator<Item = (NameKey<Until>, &NameRecord)> {
        let hash = self.hash(parent, name);
        let from_hash = self.by_hash.iter_from((hash, 0, Until::default()));
        let same_hash = from_hash.take_while(move |it| it.0.0 == hash);
        let keys = same_hash.map(move |((_, position, until), ())| (parent, position, until));
        let records = keys.filter_map(|key| Some((key, self.by_key.get(key)?)));
        records.filter(move |(_, record)| *record.name == *name)
    }

    /// The records of all directories from a key on, in order.
    pub fn iter_from(
        &self,
        key: NameKey<Until>,
    ) -> impl Iterator<Item = (NameKey<Until>, &NameRecord)> {
        self.by_key.iter_from(key)
    }

    /// A directory's records after a position, oldest first.
    pub fn after(
        &self,
        parent: InodeId,
        position: u64,
    ) -> impl Iterator<Item = (NameKey<Until>, &NameRecord)> {
        let later = self.iter_from((parent, position.saturating_add(1), Until::default()));
        later.take_while(move |(key, _)| key.0 == parent)
    }

    #[cfg(test)]
    pub fn get_mut(&mut self, key: NameKey<Until>) -> Option<&mut NameRecord> {
        self.by_key.get_mut(key)
    }

    pub fn insert(&mut self, key @ (parent, position, until): NameKey<Until>, record: NameRecord) {
        self.by_hash.insert((self.hash(parent, &record.name), position, until), ());
        self.by_key.insert(key, record);
    }

    pub fn remove(
        &mut self,
        key @ (parent, position, until): NameKey<Until>,
    ) -> Option<NameRecord> {
        let record = self.by_key.remove(key)?;
        self.by_hash.remove((self.hash(parent, &record.name), position, until));
        Some(record)
    }
}
