//! The stored form of a sequence of records with ascending keys, as blocks and batches have it.
//!
//! A record is three LEB128 numbers, the rest of its key, and its value. The numbers are how many
//! bytes the key shares with the one before, how many follow, and a *tag*. That is zero for a
//! tombstone, and otherwise one more than twice the value's length, plus one if the key is new.

use super::record::MAX_KEY_BYTES;
use crate::format::codec::Malformed;

/// The most that the three numbers of a record take.
pub(super) const MAX_NUMBERS_BYTES: usize = 2 + 2 + 5;

pub(super) fn put_number(out: &mut Vec<u8>, mut number: usize) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

pub(super) fn take_number(bytes: &mut &[u8]) -> Result<usize, Malformed> {
    let mut number = 0u64;
    for shift in [0, 7, 14, 21, 28] {
        let (byte, rest) = bytes.split_first().ok_or(Malformed::Damaged)?;
        *bytes = rest;
        number |= u64::from(byte & 0x7f) << shift;
        if *byte < 0x80 {
            return usize::try_from(number).map_err(|_| Malformed::Damaged);
        }
    }
    Err(Malformed::Damaged)
}

pub(super) fn take_bytes<'a>(bytes: &mut &'a [u8], len: usize) -> Result<&'a [u8], Malformed> {
    bytes.split_off(..len).ok_or(Malformed::Damaged)
}

/// What is stored of a record.
pub(super) struct Fields<'a> {
    pub key: &'a [u8],
    /// `None` for a tombstone.
    pub value: Option<&'a [u8]>,
    /// Whether the key was known to be absent. Only batches say so.
    pub is_new: bool,
}

impl Fields<'_> {
    /// Appends the record, which follows one with the key `previous`.
    pub fn encode_into(&self, previous: &[u8], out: &mut Vec<u8>) {
        let shared = previous.iter().zip(self.key).take_while(|(a, b)| a == b).count();
        put_number(out, shared);
        put_number(out, self.key.len() - shared);
        put_number(out, self.value.map_or(0, |it| 1 + 2 * it.len() + usize::from(self.is_new)));
        out.extend_from_slice(&self.key[shared..]);
        out.extend_from_slice(self.value.unwrap_or_default());
    }
}

/// Parses records one after another, and refuses keys that do not ascend.
#[derive(Default)]
pub(super) struct Decoder {
    key: Vec<u8>,
    has_begun: bool,
}

impl Decoder {
    /// Takes a record off the front of `bytes`.
    pub fn take<'a, 'b: 'a>(&'a mut self, bytes: &mut &'b [u8]) -> Result<Fields<'a>, Malformed> {
        let (shared, rest_len, tag) =
            (take_number(bytes)?, take_number(bytes)?, take_number(bytes)?);
        let rest = take_bytes(bytes, rest_len)?;
        let replaced = self.key.get(shared..).ok_or(Malformed::Damaged)?;
        if shared + rest_len > MAX_KEY_BYTES || (self.has_begun && rest <= replaced) {
            return Err(Malformed::Damaged);
        }
        self.key.truncate(shared);
        self.key.extend_from_slice(rest);
        self.has_begun = true;
        let value = tag.checked_sub(1).map(|it| take_bytes(bytes, it / 2)).transpose()?;
        Ok(Fields { key: &self.key, value, is_new: tag != 0 && tag % 2 == 0 })
    }
}
