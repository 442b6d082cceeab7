//! A record in memory. It is laid out alike in a memtable and in a cached block:
//!
//! | Bytes | Field |
//! |--:|---|
//! | 4 | A checksum of the rest |
//! | 2 | The key's length |
//! | 4 | The value's length plus one, or zero for a tombstone |
//! | | The key, and then the value |
//!
//! This form is never stored.

use std::fmt;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use crate::config::lsm::MAX_HASHED_RECORD_BYTES;
use crate::error::{Error, Result};
use crate::format::codec::{extend_crc, undo_flip};

/// The length of the longest key.
pub(super) const MAX_KEY_BYTES: usize = 4096;

pub(super) const HEADER_BYTES: usize = 10;

/// The cause of [`memory_fault`].
pub(crate) const RECORD_CHANGED: &str = "a record of the metadata has changed";

/// The error for bytes that no longer match their checksum in memory.
pub(super) fn memory_fault() -> Error {
    Error::MemoryFault { cause: RECORD_CHANGED }
}

#[inline]
fn checksum_of(covered: &[u8]) -> u32 {
    match covered.len() <= MAX_HASHED_RECORD_BYTES {
        true => xxh3_64(covered) as u32,
        false => extend_crc(0, covered),
    }
}

/// The record that `bytes` were before one bit flipped. Returns `None` if there is none.
pub(super) fn corrected(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = bytes.to_vec();
    if bytes.len() > 4 + MAX_HASHED_RECORD_BYTES {
        let (checksum, covered) = bytes.split_first_chunk_mut()?;
        let mut crc = u32::from_le_bytes(*checksum);
        undo_flip(covered, &mut crc)?;
        *checksum = crc.to_le_bytes();
        return Some(bytes);
    }
    for bit in 0..8 * bytes.len() {
        bytes[bit / 8] ^= 1 << (bit % 8);
        if RecordBytes(&bytes).verify().is_ok() {
            return Some(bytes);
        }
        bytes[bit / 8] ^= 1 << (bit % 8);
    }
    None
}

/// The length of a record. A `value` of `None` makes a tombstone.
pub(super) fn len(key: &[u8], value: Option<&[u8]>) -> usize {
    HEADER_BYTES + key.len() + value.map_or(0, <[u8]>::len)
}

/// Fills `out`, which has the record's length.
#[inline]
pub(super) fn write(out: &mut [u8], key: &[u8], value: Option<&[u8]>) {
    assert!(key.len() <= MAX_KEY_BYTES, "keys are bounded");
    let value_field =
        u32::try_from(value.map_or(0, |it| it.len() + 1)).expect("values are bounded");
    out[4..6].copy_from_slice(&(key.len() as u16).to_le_bytes());
    out[6..HEADER_BYTES].copy_from_slice(&value_field.to_le_bytes());
    out[HEADER_BYTES..][..key.len()].copy_from_slice(key);
    out[HEADER_BYTES + key.len()..].copy_from_slice(value.unwrap_or_default());
    let checksum = checksum_of(&out[4..]);
    out[..4].copy_from_slice(&checksum.to_le_bytes());
}

/// Appends a record to `out`.
pub(super) fn append(out: &mut Vec<u8>, key: &[u8], value: Option<&[u8]>) {
    let at = out.len();
    out.resize(at + len(key, value), 0);
    write(&mut out[at..], key, value);
}

/// Bytes that begin with a record. No method panics, whatever has happened to them.
#[derive(Clone, Copy)]
pub(super) struct RecordBytes<'a>(pub &'a [u8]);

impl<'a> RecordBytes<'a> {
    /// The checksum, the key's length and the value's field.
    #[inline]
    fn header(self) -> (u32, usize, usize) {
        let Some(&[a, b, c, d, e, f, g, h, i, j]) = self.0.first_chunk() else { return (0, 0, 0) };
        let (key_len, value_field) = (u16::from_le_bytes([e, f]), u32::from_le_bytes([g, h, i, j]));
        (u32::from_le_bytes([a, b, c, d]), key_len as usize, value_field as usize)
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        self.0.get(HEADER_BYTES..HEADER_BYTES + self.header().1).unwrap_or_default()
    }

    /// The value, or `None` for a tombstone.
    pub fn value(self) -> Option<&'a [u8]> {
        let (_, key_len, value_field) = self.header();
        let value = self.0.get(HEADER_BYTES + key_len..).unwrap_or_default();
        Some(value.get(..value_field.checked_sub(1)?).unwrap_or_default())
    }

    pub fn verify(self) -> Result<()> {
        let (checksum, key_len, value_field) = self.header();
        let len = (HEADER_BYTES + key_len).saturating_add(value_field.saturating_sub(1));
        match self.0.get(4..len) {
            Some(covered) if checksum_of(covered) == checksum => Ok(()),
            _ => Err(memory_fault()),
        }
    }
}

/// A key and its value. It shares the memory of its memtable or block.
#[derive(Clone)]
pub(crate) struct Record {
    bytes: Arc<[u8]>,
    at: usize,
}

impl Record {
    /// The record at offset `at`. The caller verifies it.
    pub(super) fn new(bytes: Arc<[u8]>, at: usize) -> Self {
        Self { bytes, at }
    }

    #[inline]
    pub(super) fn bytes(&self) -> RecordBytes<'_> {
        RecordBytes(self.bytes.get(self.at..).unwrap_or_default())
    }

    /// All the bytes that the record lies in.
    pub(super) fn memory(&self) -> &Arc<[u8]> {
        &self.bytes
    }

    pub(super) fn checksum(&self) -> u32 {
        self.bytes().header().0
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        self.bytes().key()
    }

    /// The value, which is empty for a tombstone.
    pub fn value(&self) -> &[u8] {
        self.bytes().value().unwrap_or_default()
    }

    pub fn is_tombstone(&self) -> bool {
        self.bytes().header().2 == 0
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:02x?} = {:02x?}", self.key(), self.bytes().value())
    }
}

/// Verifies the records between which a search for `key` has ended. If they are intact and in
/// order, the search was right, whatever else has changed in memory.
pub(super) fn verify_search(
    before: Option<RecordBytes>,
    key: &[u8],
    from: Option<RecordBytes>,
) -> Result<()> {
    before.into_iter().chain(from).try_for_each(RecordBytes::verify)?;
    let is_ordered =
        before.is_none_or(|it| it.key() < key) && from.is_none_or(|it| key <= it.key());
    if is_ordered { Ok(()) } else { Err(memory_fault()) }
}
