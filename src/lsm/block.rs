//! A block or an index in memory: its records with whole keys and checksums, then the offset of
//! each, and then their number.

use std::sync::Arc;

use super::encoding::{Decoder, Fields};
use super::record::{self, HEADER_BYTES, Record, RecordBytes, verify_search};
use crate::error::Result;
use crate::format::codec::Malformed;

/// The most that a part may take, stored or in memory. No more is allocated, whatever is claimed.
pub(super) const MAX_PART_BYTES: usize = 32 << 20;

const OFFSET_BYTES: usize = size_of::<u32>();

#[derive(Clone)]
pub(super) struct Block(pub Arc<[u8]>);

impl Block {
    /// Parses the stored form, which has at least one record.
    pub fn parse(mut stored: &[u8]) -> Result<Self, Malformed> {
        let (mut bytes, mut offsets) = (Vec::with_capacity(2 * stored.len()), Vec::new());
        let mut decoder = Decoder::default();
        while !stored.is_empty() || offsets.is_empty() {
            let Fields { key, value, is_new } = decoder.take(&mut stored)?;
            offsets.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
            record::append(&mut bytes, key, value);
            if is_new || bytes.len() + offsets.len() > MAX_PART_BYTES {
                return Err(Malformed::Damaged);
            }
        }
        bytes.extend_from_slice(&offsets);
        // A count that had shrunk would hide records, so it is there twice.
        let count = (offsets.len() / OFFSET_BYTES) as u32;
        bytes.extend([count, count].iter().flat_map(|it| it.to_le_bytes()));
        Ok(Self(bytes.into()))
    }

    fn offsets(&self) -> Result<&[[u8; OFFSET_BYTES]]> {
        let [words @ .., count, copy] = self.0.as_rchunks().1 else {
            return Err(record::memory_fault());
        };
        let first = words.len().checked_sub(u32::from_le_bytes(*count) as usize);
        first.filter(|_| count == copy).map(|it| &words[it..]).ok_or_else(record::memory_fault)
    }

    #[inline]
    fn bytes_at(&self, offset: &[u8; OFFSET_BYTES]) -> RecordBytes<'_> {
        RecordBytes(self.0.get(u32::from_le_bytes(*offset) as usize..).unwrap_or_default())
    }

    /// The number of the first record whose key is not below `key`.
    pub fn seek(&self, key: &[u8]) -> Result<usize> {
        let offsets = self.offsets()?;
        let (before, from) =
            offsets.split_at(offsets.partition_point(|it| self.bytes_at(it).key() < key));
        let bytes = |offset| self.bytes_at(offset);
        verify_search(before.last().map(bytes), key, from.first().map(bytes))?;
        Ok(before.len())
    }

    /// The record with this number, verified, or `None` past the last.
    pub fn record(&self, number: usize) -> Result<Option<Record>> {
        let Some(offset) = self.offsets()?.get(number) else { return Ok(None) };
        self.bytes_at(offset).verify()?;
        Ok(Some(Record::new(self.0.clone(), u32::from_le_bytes(*offset) as usize)))
    }

    /// The first and the last key, not verified.
    pub fn fences(&self) -> Option<(&[u8], &[u8])> {
        let offsets = self.offsets().ok()?;
        Some((self.bytes_at(offsets.first()?).key(), self.bytes_at(offsets.last()?).key()))
    }

    pub fn records(&self) -> impl Iterator<Item = Result<Record>> {
        (0..).map_while(|number| self.record(number).transpose())
    }
}

/// Collects the stored form of a block or an index.
#[derive(Default)]
pub(super) struct BlockBuilder {
    stored: Vec<u8>,
    first: Vec<u8>,
    last: Vec<u8>,
    memory_bytes: usize,
}

impl BlockBuilder {
    pub fn add(&mut self, key: &[u8], value: Option<&[u8]>) {
        if self.is_empty() {
            self.first = key.to_vec();
        }
        Fields { key, value, is_new: false }.encode_into(&self.last, &mut self.stored);
        key.clone_into(&mut self.last);
        self.memory_bytes += HEADER_BYTES + OFFSET_BYTES + key.len() + value.map_or(0, <[u8]>::len);
    }

    pub fn is_empty(&self) -> bool {
        self.stored.is_empty()
    }

    /// What the block will take once it is parsed.
    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    pub fn stored(&self) -> &[u8] {
        &self.stored
    }

    pub fn first_key(&self) -> &[u8] {
        &self.first
    }

    pub fn last_key(&self) -> &[u8] {
        &self.last
    }
}
