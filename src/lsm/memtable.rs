//! Records in memory, in a persistent tree: a clone shares all of it, and costs nothing.

use super::btree::{BTree, Found, Path};
use super::entry::{Entry, SearchKey};
use super::record::{Record, verify_search};
use crate::error::Result;

#[derive(Clone, Default)]
pub(super) struct Memtable {
    entries: BTree,
    len: usize,
    memory_bytes: usize,
}

impl Memtable {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    pub fn is_clone_of(&self, other: &Self) -> bool {
        self.entries.is_clone_of(&other.entries)
    }

    /// The entries in order, not verified.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter()
    }

    /// Puts `entry` in the place of any with its key.
    pub fn add(&mut self, entry: &Entry) {
        self.replace(&entry.search_key(), |old| {
            // What lies below has not changed, so the old entry knows best whether the key is new.
            let vanishes = old.is_some_and(Entry::is_new) && entry.bytes().value().is_none();
            (!vanishes).then(|| entry.marked_like(old.unwrap_or(entry)))
        });
    }

    fn replace(&mut self, key: &SearchKey, change: impl FnOnce(Option<&Entry>) -> Option<Entry>) {
        self.entries.update(key, |old| {
            let new = change(old);
            self.len = self.len + usize::from(new.is_some()) - usize::from(old.is_some());
            self.memory_bytes += new.as_ref().map_or(0, Entry::memory_bytes);
            self.memory_bytes -= old.map_or(0, Entry::memory_bytes);
            new
        });
    }

    /// The record with this key, which may be a tombstone.
    pub fn get(&self, key: &SearchKey) -> Result<Option<Record>> {
        if self.is_empty() {
            return Ok(None);
        }
        let Found { before, from, .. } = self.entries.search(key);
        if let Some(entry) = from.filter(|it| it.bytes().key() == key.bytes) {
            return entry.bytes().verify().map(|()| Some(entry.record()));
        }
        verify_search(before.map(Entry::bytes), key.bytes, from.map(Entry::bytes)).map(|()| None)
    }

    pub fn tree(&self) -> &BTree {
        &self.entries
    }

    /// Builds a memtable anew from the entries of one, in each of which a bit may have flipped.
    /// Returns `None` unless the outcome is certain.
    pub fn mended(tree: &BTree) -> Option<Self> {
        let (mut mended, mut corrected) = (Self::default(), Vec::new());
        for entry in tree.iter() {
            match entry.is_intact() {
                true if mended.get(&entry.search_key()).ok()?.is_some() => return None,
                true => mended.add(entry),
                false => corrected.push(entry.corrected()?),
            }
        }
        for entry in corrected {
            // A change that did not find the flipped key has added it again, and is the newer.
            let newer = mended.entries.search(&entry.search_key()).from.cloned();
            let newer = newer.filter(|it| it.has(&entry.search_key()));
            mended.replace(&entry.search_key(), |_| Some(entry.clone()));
            newer.iter().for_each(|it| mended.add(it));
        }
        Some(mended)
    }

    /// Flips a bit in a record, as faulty memory would. Returns whether there was one.
    #[cfg(test)]
    pub fn flip_bit(&mut self, bit: usize) -> bool {
        let entry = self.entries.iter().nth(bit % self.len().max(1));
        let Some(entry) = entry.cloned() else { return false };
        self.entries.update(&entry.search_key(), |_| Some(entry.flipped(bit)));
        true
    }
}

/// Goes through a memtable as it was when the cursor was made.
pub(super) struct MemtableCursor {
    entries: BTree,
    path: Path,
    /// The record that the path leads to, which is verified.
    next: Option<Record>,
}

impl MemtableCursor {
    pub fn new(memtable: &Memtable, start: &SearchKey) -> Result<Self> {
        let Found { before, from, path } = memtable.entries.search(start);
        verify_search(before.map(Entry::bytes), start.bytes, from.map(Entry::bytes))?;
        Ok(Self { entries: memtable.entries.clone(), path, next: from.map(Entry::record) })
    }

    #[inline]
    pub fn key(&self) -> Option<&[u8]> {
        self.next.as_ref().map(Record::key)
    }

    pub fn tree(&self) -> &BTree {
        &self.entries
    }

    pub fn take(&mut self) -> Result<Option<Record>> {
        let Some(record) = self.next.take() else { return Ok(None) };
        self.path.advance();
        self.next = self.entries.follow(&mut self.path).map(Entry::record);
        self.next.as_ref().map_or(Ok(()), |next| next.bytes().verify())?;
        Ok(Some(record))
    }
}
