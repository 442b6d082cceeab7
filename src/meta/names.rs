//! The names in all directories, in an order that holds still while others come and go.

use std::hash::{BuildHasher, RandomState};

use smallvec::SmallVec;

use super::InodeId;
use super::checks::{mix, word_of};
use super::sorted::Sorted;
use super::timeline::{Span, Version};

/// Positions up to this one belong to "." and "..".
pub(crate) const DOT_DOT_POSITION: u64 = 2;

#[derive(Clone)]
pub(super) struct Entry {
    pub name: SmallVec<[u8; 16]>,
    pub id: InodeId,
    pub since: Version,
    /// Of the above, its directory and the version in which it ended.
    checksum: u32,
}

impl Entry {
    pub fn new((parent, name): (InodeId, &[u8]), id: InodeId, span: Span) -> Self {
        let entry = Self { name: name.into(), id, since: span.start, checksum: 0 };
        Self { checksum: entry.hash(parent, span.end), ..entry }
    }

    fn hash(&self, parent: InodeId, until: Version) -> u32 {
        mix([parent.0, word_of(&self.name), self.id.0, self.since.into(), until.into()])
    }

    pub fn is_sound(&self, parent: InodeId, until: Version) -> bool {
        self.checksum == self.hash(parent, until)
    }
}

/// A directory, a position in it, and what tells several entries there apart.
pub(super) type Place<End> = (InodeId, u64, End);

#[derive(Default)]
pub(super) struct Names<End> {
    by_place: Sorted<Place<End>, Entry>,
    /// Unlike a hash table, this never stops to grow. Part of the directory's number comes first,
    /// which keeps its names together in memory.
    by_hash: Sorted<((u32, u32), u64, End), ()>,
    hasher: RandomState,
}

impl<End: Ord + Copy + Default> Names<End> {
    fn hash(&self, parent: InodeId, name: &[u8]) -> (u32, u32) {
        (parent.0 as u32, self.hasher.hash_one(name) as u32)
    }

    /// Every entry of this name.
    pub fn find(&self, parent: InodeId, name: &[u8]) -> impl Iterator<Item = (Place<End>, &Entry)> {
        let hash = self.hash(parent, name);
        let alike =
            self.by_hash.from((hash, 0, End::default())).take_while(move |it| it.0.0 == hash);
        let places = alike.map(move |((_, position, end), ())| (parent, position, end));
        let entries = places.filter_map(|place| Some((place, self.by_place.get(place)?)));
        entries.filter(move |(_, entry)| *entry.name == *name)
    }

    pub fn from(&self, place: Place<End>) -> impl Iterator<Item = (Place<End>, &Entry)> {
        self.by_place.from(place)
    }

    /// A directory's entries after a position, oldest first.
    pub fn after(
        &self,
        parent: InodeId,
        position: u64,
    ) -> impl Iterator<Item = (Place<End>, &Entry)> {
        let later = self.from((parent, position.saturating_add(1), End::default()));
        later.take_while(move |(place, _)| place.0 == parent)
    }

    #[cfg(test)]
    pub fn get_mut(&mut self, place: Place<End>) -> Option<&mut Entry> {
        self.by_place.get_mut(place)
    }

    pub fn insert(&mut self, place @ (parent, position, end): Place<End>, entry: Entry) {
        self.by_hash.insert((self.hash(parent, &entry.name), position, end), ());
        self.by_place.insert(place, entry);
    }

    pub fn remove(&mut self, place @ (parent, position, end): Place<End>) -> Option<Entry> {
        let entry = self.by_place.remove(place)?;
        self.by_hash.remove((self.hash(parent, &entry.name), position, end));
        Some(entry)
    }
}
