//! A record as a memtable has it, and the keys with which those are searched.

use std::cmp::Ordering;
use std::sync::Arc;

use super::encoding::Fields;
use super::record::{self, Record, RecordBytes};
use crate::config::lsm::MEMTABLE_ENTRY_BYTES;

/// Marks an entry whose key is new. It has many bits, so that no flip makes a key look new.
const NEW: u32 = 0x5ac3_96e1;

/// How many of a key's bytes its [`Head`] has.
const HEAD_BYTES: usize = 15;

/// A key's first bytes, padded with zeros, and then its length as far as one more. Heads that
/// differ sort as their keys do, so most comparisons follow no pointer.
#[derive(Clone, Copy)]
struct Head([u64; 2]);

impl Head {
    fn of(key: &[u8]) -> Self {
        let word = |bytes: &[u8]| match bytes.first_chunk() {
            Some(whole) => u64::from_be_bytes(*whole),
            None => (1..8).rev().zip(bytes).map(|(at, it)| u64::from(*it) << (8 * at)).sum(),
        };
        let rest = key.get(8..key.len().min(HEAD_BYTES)).unwrap_or_default();
        Self([word(key), word(rest) | key.len().min(HEAD_BYTES + 1) as u64])
    }

    #[inline]
    fn number(self) -> u128 {
        u128::from(self.0[0]) << 64 | u128::from(self.0[1])
    }
}

/// A key that is searched for.
#[derive(Clone, Copy)]
pub(super) struct SearchKey<'a> {
    head: Head,
    pub bytes: &'a [u8],
}

impl<'a> SearchKey<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { head: Head::of(bytes), bytes }
    }
}

#[derive(Clone)]
pub(super) struct Entry {
    /// It only guides searches, whose outcome is checked against the records.
    head: Head,
    bytes: Arc<[u8]>,
    /// [`NEW`] if no older memtable or run has a value that this entry hides. Deleting the key then
    /// needs no tombstone.
    mark: u32,
}

impl Entry {
    pub fn new(Fields { key, value, is_new }: Fields) -> Self {
        let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, record::len(key, value)).collect();
        record::write(Arc::get_mut(&mut bytes).expect("nobody shares it yet"), key, value);
        Self { head: Head::of(key), bytes, mark: if is_new { NEW } else { 0 } }
    }

    #[inline]
    pub fn bytes(&self) -> RecordBytes<'_> {
        RecordBytes(&self.bytes)
    }

    pub fn is_new(&self) -> bool {
        self.mark == NEW
    }

    /// The same record, whose key is as new as that of `other`.
    pub fn marked_like(&self, other: &Self) -> Self {
        Self { mark: other.mark, ..self.clone() }
    }

    pub fn fields(&self) -> Fields<'_> {
        Fields { key: self.bytes().key(), value: self.bytes().value(), is_new: self.is_new() }
    }

    pub fn record(&self) -> Record {
        Record::new(self.bytes.clone(), 0)
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + MEMTABLE_ENTRY_BYTES
    }

    pub fn search_key(&self) -> SearchKey<'_> {
        SearchKey { head: self.head, bytes: self.bytes().key() }
    }

    /// How the entry's key compares with `key`.
    #[inline]
    pub fn compare(&self, key: &SearchKey) -> Ordering {
        let (own, other) = (self.head.number(), key.head.number());
        if key.bytes.len() > HEAD_BYTES && own == other {
            self.bytes().key().cmp(key.bytes)
        } else {
            own.cmp(&other)
        }
    }

    /// Whether the entry has this key. Both its copies must say so, since one flipped bit turns a
    /// key into its neighbour's.
    #[inline]
    pub fn has(&self, key: &SearchKey) -> bool {
        self.head.number() == key.head.number() && self.bytes().key() == key.bytes
    }

    pub fn is_intact(&self) -> bool {
        let has_own_head = self.head.number() == Head::of(self.bytes().key()).number();
        has_own_head && self.bytes().verify().is_ok()
    }

    /// The entry as it was before one bit flipped. Returns `None` if more have.
    pub fn corrected(&self) -> Option<Self> {
        let bytes: Arc<[u8]> = match self.bytes().verify() {
            Ok(()) => self.bytes.clone(),
            Err(_) => record::corrected(&self.bytes)?.into(),
        };
        Some(Self { head: Head::of(RecordBytes(&bytes).key()), bytes, mark: self.mark })
    }

    /// The entry with a bit flipped in its record.
    #[cfg(test)]
    pub fn flipped(&self, bit: usize) -> Self {
        let mut bytes = self.bytes.to_vec();
        bytes[bit / 8 % self.bytes.len()] ^= 1 << (bit % 8);
        Self { bytes: bytes.into(), ..*self }
    }
}
