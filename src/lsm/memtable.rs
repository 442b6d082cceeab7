//! Records in memory, in a persistent ordered set: a clone shares all of it, and costs nothing.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::VecDeque;
use std::ops::Bound;
use std::sync::Arc;

use imbl::OrdSet;

use super::encoding::Fields;
use super::record::{self, HEADER_BYTES, Record, RecordBytes, verify_search};
use crate::config::lsm::{MEMTABLE_CURSOR_RECORDS, MEMTABLE_ENTRY_BYTES};
use crate::error::Result;

/// Marks an entry whose key is new. It has many bits, so that no flip makes a key look new.
const NEW: u32 = 0x5ac3_96e1;

#[derive(Clone)]
pub(super) struct Entry {
    bytes: Arc<[u8]>,
    /// [`NEW`] if no older memtable or run has a value that this entry hides. Deleting the key then
    /// needs no tombstone.
    mark: u32,
}

impl Entry {
    pub fn new(Fields { key, value, is_new }: Fields) -> Self {
        let mut bytes = Vec::with_capacity(HEADER_BYTES + key.len() + value.map_or(0, <[u8]>::len));
        record::append(&mut bytes, key, value);
        Self { bytes: bytes.into(), mark: if is_new { NEW } else { 0 } }
    }

    #[inline]
    pub fn bytes(&self) -> RecordBytes<'_> {
        RecordBytes(&self.bytes)
    }

    pub fn fields(&self) -> Fields<'_> {
        Fields { key: self.bytes().key(), value: self.bytes().value(), is_new: self.mark == NEW }
    }

    pub fn record(&self) -> Record {
        Record::new(self.bytes.clone(), 0)
    }

    fn memory_bytes(&self) -> usize {
        self.bytes.len() + MEMTABLE_ENTRY_BYTES
    }
}

impl Borrow<[u8]> for Entry {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self.bytes().key()
    }
}

impl Ord for Entry {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.bytes().key().cmp(other.bytes().key())
    }
}

impl PartialOrd for Entry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Entry {}

#[derive(Clone, Default)]
pub(super) struct Memtable {
    entries: OrdSet<Entry>,
    memory_bytes: usize,
}

impl Memtable {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    /// The entries in order, not verified.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter()
    }

    /// Puts `entry` in the place of any with its key.
    pub fn add(&mut self, entry: &Entry) {
        self.memory_bytes += entry.memory_bytes();
        let Some(old) = self.entries.insert(entry.clone()) else { return };
        self.memory_bytes -= old.memory_bytes();
        // What lies below has not changed, so the old entry knows best whether the key is new.
        if old.mark == NEW && entry.bytes().value().is_none() {
            self.entries.remove(entry);
            self.memory_bytes -= entry.memory_bytes();
        } else if old.mark != entry.mark {
            self.entries.insert(Entry { bytes: entry.bytes.clone(), mark: old.mark });
        }
    }

    /// The record with this key, which may be a tombstone.
    pub fn get(&self, key: &[u8]) -> Result<Option<Record>> {
        if self.is_empty() {
            return Ok(None);
        }
        let from = self.entries.get_next(key);
        if let Some(entry) = from.filter(|it| it.bytes().key() == key) {
            return entry.bytes().verify().map(|()| Some(entry.record()));
        }
        let before = self.entries.get_prev(key);
        verify_search(before.map(Entry::bytes), key, from.map(Entry::bytes)).map(|()| None)
    }

    /// Flips a bit in a value or a checksum, as faulty memory would. Returns whether there was one.
    #[cfg(test)]
    pub fn flip_bit(&mut self, bit: usize) -> bool {
        let Some(entry) = self.entries.iter().nth(bit % self.len().max(1)) else { return false };
        let value_at = HEADER_BYTES + entry.bytes().key().len();
        let places = Vec::from_iter((0..4).chain(value_at..entry.bytes.len()));
        let mut bytes = entry.bytes.to_vec();
        bytes[places[bit / 8 % places.len()]] ^= 1 << (bit % 8);
        let flipped = Entry { bytes: bytes.into(), mark: entry.mark };
        self.entries.insert(flipped);
        true
    }
}

/// Goes through a memtable as it was when the cursor was made.
pub(super) struct MemtableCursor {
    entries: OrdSet<Entry>,
    /// The next records, of which the first is verified. It is empty only at the end.
    ahead: VecDeque<Record>,
    stride: usize,
}

impl MemtableCursor {
    pub fn new(memtable: &Memtable, start: &[u8]) -> Result<Self> {
        let entries = memtable.entries.clone();
        let mut cursor = Self { entries, ahead: VecDeque::new(), stride: 1 };
        cursor.refill(Bound::Included(start));
        // If `start` itself is there, `get_prev` finds it too, and then nothing can be hidden.
        let before = memtable.entries.get_prev(start).filter(|it| it.bytes().key() != start);
        verify_search(before.map(Entry::bytes), start, cursor.ahead.front().map(Record::bytes))?;
        Ok(cursor)
    }

    fn refill(&mut self, from: Bound<&[u8]>) {
        self.stride = (2 * self.stride).min(MEMTABLE_CURSOR_RECORDS);
        let entries = self.entries.range::<_, [u8]>((from, Bound::Unbounded));
        self.ahead.extend(entries.take(self.stride).map(Entry::record));
    }

    pub fn key(&self) -> Option<&[u8]> {
        self.ahead.front().map(Record::key)
    }

    pub fn take(&mut self) -> Result<Option<Record>> {
        let Some(record) = self.ahead.pop_front() else { return Ok(None) };
        if self.ahead.is_empty() {
            self.refill(Bound::Excluded(record.key()));
        }
        self.ahead.front().map_or(Ok(()), |next| next.bytes().verify())?;
        Ok(Some(record))
    }
}
