//! How values become bytes on a node: the serialisation, the checksums and the envelope. No other
//! module names bincode.
//!
//! The *envelope* is the same in every version of the format: eight bytes of magic, the version,
//! the payload's length, the payload, and a digest of all that.

use bincode::config::{self, Config};
use crc_fast::CrcAlgorithm;
use serde::{Deserialize, Serialize};

/// The version of the format that this release writes.
pub(crate) const FORMAT_VERSION: u32 = 3;

/// The size limit for one value, and for a label or superblock file. No more is allocated, whatever
/// a stored length claims.
pub(crate) const VALUE_LIMIT_BYTES: usize = 8 << 20;

/// The length of the magic, the version and the payload's length together.
pub(crate) const ENVELOPE_HEAD_BYTES: usize = 16;

/// The first bytes of an envelope, which say what it holds.
pub(crate) type Magic = [u8; 8];

/// A CRC-64/NVME, little-endian.
pub(crate) type Digest = [u8; 8];

/// Why stored bytes cannot be parsed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Malformed {
    Damaged,
    /// The bytes are intact, but of this later format version.
    Newer(u32),
    /// The bytes are intact, but use this feature, which this release does not know.
    Feature(String),
}

fn settings() -> impl Config {
    config::standard().with_limit::<VALUE_LIMIT_BYTES>()
}

/// Appends the bytes of a value to `out`.
pub(crate) fn encode_into(value: &impl Serialize, out: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, out, settings())
        .expect("stored types serialise, and a Vec takes any write");
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut out = Vec::new();
    encode_into(value, &mut out);
    out
}

/// Takes one value off the front of `bytes`.
pub(crate) fn decode<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T, Malformed> {
    let decoded = bincode::serde::borrow_decode_from_slice(bytes, settings());
    let (value, used) = decoded.map_err(|_| Malformed::Damaged)?;
    *bytes = &bytes[used..];
    Ok(value)
}

/// The CRC-32C of `bytes`, little-endian.
pub(crate) fn checksum(bytes: &[u8]) -> [u8; 4] {
    crc_fast::crc32_iscsi(bytes).to_le_bytes()
}

/// The CRC-32C of some bytes whose CRC is `crc`, followed by `bytes`. The CRC of no bytes is 0.
pub(crate) fn extend_crc(crc: u32, bytes: &[u8]) -> u32 {
    let mut state = crc_fast::Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, (!crc).into());
    state.update(bytes);
    state.finalize() as u32
}

/// CRC-32C's polynomial, with the lowest bit first.
const POLYNOMIAL: u32 = 0x82f6_3b78;

/// Undoes one flipped bit in `bytes` or in their `crc`. Returns whether there was one, or `None` if
/// more bits have flipped.
pub(crate) fn undo_flip(bytes: &mut [u8], crc: &mut u32) -> Option<bool> {
    let difference = *crc ^ extend_crc(0, bytes);
    if difference.is_power_of_two() {
        *crc ^= difference;
    } else if difference != 0 {
        // These are the effects on the CRC of flipping the last bit, the one before, and so on.
        let step = |it: &u32| Some(it >> 1 ^ if it & 1 == 1 { POLYNOMIAL } else { 0 });
        let mut effects =
            (0..bytes.len() * 8).rev().zip(std::iter::successors(Some(POLYNOMIAL), step));
        let (bit, _) = effects.find(|(_, effect)| *effect == difference)?;
        bytes[bit / 8] ^= 1 << (bit % 8);
    }
    Some(difference != 0)
}

pub(crate) fn digest(bytes: &[u8]) -> Digest {
    crc_fast::checksum(CrcAlgorithm::Crc64Nvme, bytes).to_le_bytes()
}

/// Puts a payload, given in parts, in the envelope that every format version shares.
pub(crate) fn wrap(magic: &Magic, parts: &[&[u8]]) -> Vec<u8> {
    wrap_as(FORMAT_VERSION, magic, parts)
}

/// Like [`wrap`], but with the number of an earlier format version.
pub(crate) fn wrap_as(version: u32, magic: &Magic, parts: &[&[u8]]) -> Vec<u8> {
    let len: usize = parts.iter().map(|part| part.len()).sum();
    let mut out = Vec::with_capacity(ENVELOPE_HEAD_BYTES + len + size_of::<Digest>());
    out.extend(magic);
    out.extend(version.to_le_bytes());
    out.extend(u32::try_from(len).expect("payloads are bounded").to_le_bytes());
    parts.iter().for_each(|part| out.extend_from_slice(part));
    out.extend(digest(&out));
    out
}

/// The length that the envelope at the front of `bytes` claims for itself.
pub(crate) fn wrapped_len(magic: &Magic, bytes: &[u8]) -> Option<usize> {
    let len = bytes.strip_prefix(magic)?.get(4..)?.first_chunk()?;
    (u32::from_le_bytes(*len) as usize).checked_add(ENVELOPE_HEAD_BYTES + size_of::<Digest>())
}

/// Whether `bytes` end before the envelope that they begin, of whatever kind that is.
pub(crate) fn is_cut_short(bytes: &[u8]) -> bool {
    let whole = bytes.first_chunk().and_then(|magic| wrapped_len(magic, bytes));
    whole.is_none_or(|len| len > bytes.len())
}

/// Verifies the envelope at the front of `bytes`, and returns its version and its payload.
pub(crate) fn unwrap<'a>(magic: &Magic, bytes: &'a [u8]) -> Result<(u32, &'a [u8]), Malformed> {
    let whole = wrapped_len(magic, bytes).and_then(|len| bytes.get(..len));
    let (covered, stored) = whole.and_then(<[u8]>::split_last_chunk).ok_or(Malformed::Damaged)?;
    if digest(covered) != *stored {
        return Err(Malformed::Damaged);
    }
    match u32::from_le_bytes([covered[8], covered[9], covered[10], covered[11]]) {
        0 => Err(Malformed::Damaged),
        version @ ..=FORMAT_VERSION => Ok((version, &covered[ENVELOPE_HEAD_BYTES..])),
        version => Err(Malformed::Newer(version)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_have_fixed_bytes() {
        let value = (250u64, 251u32, 65_536u64, 1u64 << 32, 255u8, Some(true), vec![7u8], [9u8; 2]);
        let expected =
            [250, 251, 251, 0, 252, 0, 0, 1, 0, 253, 0, 0, 0, 0, 1, 0, 0, 0, 255, 1, 1, 1, 7, 9, 9];
        assert_eq!(encode(&value), expected);
        assert_eq!(decode(&mut &expected[..]), Ok(value));
    }

    #[test]
    fn checksums_are_the_standard_ones() {
        assert_eq!(checksum(b"123456789"), 0xe306_9283u32.to_le_bytes());
        let long = Vec::from_iter((0..5000u32).map(|index| ((index * index) >> 3) as u8));
        // The crate has several kernels, so every length is compared with the bitwise definition.
        let shift = |state: u32, _| (state >> 1) ^ ((state & 1) * 0x82f6_3b78);
        let mut expected = 0u32;
        for (len, byte) in long.iter().enumerate() {
            assert_eq!(checksum(&long[..len]), expected.to_le_bytes());
            let (front, back) = long[..len].split_at(len / 3);
            assert_eq!(extend_crc(extend_crc(0, front), back), expected);
            expected = !(0..8).fold(!expected ^ u32::from(*byte), shift);
        }
        assert_eq!(digest(b"123456789"), 0xae8b_1486_0a79_9888u64.to_le_bytes());
    }

    #[test]
    fn a_huge_length_is_refused() {
        let claim = encode(&(u64::MAX / 2));
        assert_eq!(decode::<String>(&mut &claim[..]), Err(Malformed::Damaged));
        assert_eq!(decode::<Vec<u64>>(&mut &claim[..]), Err(Malformed::Damaged));
    }

    #[test]
    fn every_flip_and_cut_of_an_envelope_is_noticed() {
        let intact = wrap(b"testtest", &[b"pay", b"load"]);
        assert_eq!(unwrap(b"testtest", &intact), Ok((FORMAT_VERSION, &b"payload"[..])));
        for bit in 0..intact.len() * 8 {
            let mut bytes = intact.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(unwrap(b"testtest", &bytes), Err(Malformed::Damaged));
            assert_eq!(unwrap(b"testtest", &intact[..bit / 8]), Err(Malformed::Damaged));
        }
    }
}
