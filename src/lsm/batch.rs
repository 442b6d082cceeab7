//! The changes of one operation.

use super::encoding::{Decoder, Fields, MAX_NUMBERS_BYTES, put_number, take_number};
use super::entry::Entry;
use super::memtable::Memtable;
use crate::error::Result;
use crate::format::codec::Malformed;

/// Puts and deletes, which take effect together. Of those with one key, the last counts.
#[derive(Clone, Default)]
pub(crate) struct Batch(pub(super) Memtable);

impl Batch {
    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.0.add(&Entry::new(Fields { key, value: Some(value), is_new: false }));
    }

    /// Puts a key that is known to be absent. If it is deleted again before the next checkpoint, it
    /// leaves no tombstone. So if the key did have a value, that value would come back.
    pub fn insert(&mut self, key: &[u8], value: &[u8]) {
        self.0.add(&Entry::new(Fields { key, value: Some(value), is_new: true }));
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.0.add(&Entry::new(Fields { key, value: None, is_new: false }));
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn memtable(&self) -> &Memtable {
        &self.0
    }

    /// The most that [`Self::encode_into`] appends.
    pub fn encoded_len_bound(&self) -> usize {
        let len = |it: Fields| MAX_NUMBERS_BYTES + it.key.len() + it.value.map_or(0, <[u8]>::len);
        MAX_NUMBERS_BYTES + self.0.entries().map(|entry| len(entry.fields())).sum::<usize>()
    }

    /// Appends the number of records, and the records. If one has changed in memory, the call
    /// fails and appends nothing.
    pub fn encode_into(&self, out: &mut Vec<u8>) -> Result<()> {
        let (start, mut previous) = (out.len(), &[][..]);
        put_number(out, self.len());
        for entry in self.0.entries() {
            let fields = entry.fields();
            fields.encode_into(previous, out);
            previous = fields.key;
            entry.bytes().verify().inspect_err(|_| out.truncate(start))?;
        }
        Ok(())
    }

    /// Takes a batch off the front of `bytes`.
    pub fn decode(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        let (mut batch, mut decoder) = (Self::default(), Decoder::default());
        for _ in 0..take_number(bytes)? {
            batch.0.add(&Entry::new(decoder.take(bytes)?));
        }
        Ok(batch)
    }
}
