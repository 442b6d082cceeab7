//! Decrypts an entry in which a bit flipped in memory, after it was encrypted and before it was
//! stored.
//!
//! That is safe only because the metadata pack's hash, or the journal frame's tag, has already
//! shown that these are the bytes that a holder of the key stored. Nothing computed here is stored.
//!
//! GCM's tag is a polynomial in a secret H over GF(2^128), with the ciphertext's blocks as its
//! coefficients. So a flip of bit i in the k-th block from the end changes it by x^i · H^(k + 1),
//! and the difference between the stored tag and the computed one names the bit.

use ring::aead::{Aad, LessSafeKey};

use super::keys::{ENTRY, VolumeKey, only_nonce};
use crate::format::encryption::{SaltOrHash, TAG_BYTES};

/// The field's polynomial, in GCM's order of bits: the highest is x^0.
const MODULUS: u128 = 0xe1 << 120;

fn times_x(value: u128) -> u128 {
    value >> 1 ^ if value & 1 == 1 { MODULUS } else { 0 }
}

fn over_x(value: u128) -> u128 {
    if value >> 127 == 1 { (value ^ MODULUS) << 1 | 1 } else { value << 1 }
}

/// The products of `value` with x^0 to x^127, each with its exponent.
fn multiples(value: u128) -> impl Iterator<Item = (usize, u128)> {
    std::iter::successors(Some(value), |it| Some(times_x(*it))).take(128).enumerate()
}

fn multiply(a: u128, b: u128) -> u128 {
    multiples(a).filter(|(power, _)| b >> (127 - power) & 1 == 1).fold(0, |sum, it| sum ^ it.1)
}

/// Encrypts or decrypts in place, which is the same operation, and returns the tag of what comes
/// out.
fn apply(key: &LessSafeKey, context: &[u8], bytes: &mut [u8]) -> Option<u128> {
    let tag = key.seal_in_place_separate_tag(only_nonce(), Aad::from(context), bytes).ok()?;
    Some(u128::from_be_bytes(tag.as_ref().try_into().ok()?))
}

/// Finds the one flip in `len` bytes that changes their tag by `difference`, and returns its byte
/// and its mask.
fn locate(key: &LessSafeKey, len: usize, difference: u128) -> Option<(usize, u8)> {
    // One zero byte of associated data adds only its length to the polynomial, which is x^60.
    let shifted = apply(key, &[], &mut [])? ^ apply(key, &[0], &mut [])?;
    let secret = (0..60).fold(shifted, |value, _| over_x(value));
    let mut power = secret;
    (0..len.div_ceil(16)).rev().find_map(|block| {
        power = multiply(power, secret);
        let (bit, _) = multiples(power).find(|(_, value)| *value == difference)?;
        Some((block * 16 + bit / 8, 0x80 >> (bit % 8))).filter(|(byte, _)| *byte < len)
    })
}

impl VolumeKey {
    /// Decrypts an entry's box and undoes one flipped bit. Returns the payload, and whether it is
    /// certainly right. If several bits have flipped, as many bits of the payload are wrong.
    pub fn decrypt_entry_correcting(&self, stored: &[u8]) -> Option<(Vec<u8>, bool)> {
        let (salt, ciphertext): (&SaltOrHash, _) = stored.split_first_chunk()?;
        let (body, tag) = ciphertext.split_last_chunk::<TAG_BYTES>()?;
        let (key, mut bytes) = (self.cipher(salt, ENTRY), body.to_vec());
        apply(&key, &[], &mut bytes)?;
        let difference = apply(&key, &[], &mut bytes.clone())? ^ u128::from_be_bytes(*tag);
        if difference.count_ones() <= 1 {
            return Some((bytes, true));
        }
        if let Some((byte, mask)) = locate(&key, bytes.len(), difference) {
            bytes[byte] ^= mask;
            return Some((bytes, true));
        }
        let mut other = stored.to_vec();
        let with_other_salt = (0..salt.len() * 8).find_map(|bit| {
            other[..salt.len()].copy_from_slice(salt);
            other[bit / 8] ^= 1 << (bit % 8);
            self.decrypt_entry(&other)
        });
        Some(with_other_salt.map_or((bytes, false), |bytes| (bytes, true)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_one_flip_in_a_box_is_undone_and_two_are_reported() {
        let (keys, text) = (VolumeKey::generate(), b"forty-one bytes, which end inside a block");
        let intact = keys.encrypt_entry(text);
        for bit in 0..intact.len() * 8 {
            let mut stored = intact.clone();
            stored[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(
                keys.decrypt_entry_correcting(&stored),
                Some((text.to_vec(), true)),
                "bit {bit}"
            );
        }
        let (mut stored, mut expected) = (intact, text.to_vec());
        (stored[32], expected[0]) = (stored[32] ^ 3, expected[0] ^ 3);
        assert_eq!(keys.decrypt_entry_correcting(&stored), Some((expected, false)));
    }
}
