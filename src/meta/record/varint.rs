//! The numbers in keys and values. Short ones take few bytes, and their bytes sort as they do.
//!
//! A number below 248 is one byte. Any other is the byte 247 + *n*, and then its *n* significant
//! bytes, big-endian.

use smallvec::{Array, SmallVec};

const FIRST_LONG: u8 = 248;

#[inline]
pub(crate) fn put<A: Array<Item = u8>>(out: &mut SmallVec<A>, number: u64) {
    if number < FIRST_LONG.into() {
        return out.push(number as u8);
    }
    let skipped = number.leading_zeros() as usize / 8;
    out.push(u8::MAX - skipped as u8);
    // For so few bytes, a call to copy them takes longer.
    (0..8 - skipped).rev().for_each(|byte| out.push((number >> (8 * byte)) as u8));
}

/// Takes a number off the front of `bytes`. Returns `None` unless [`put`] would give those bytes,
/// and the number fits its type.
#[inline]
pub(crate) fn take<T: TryFrom<u64>>(bytes: &mut &[u8]) -> Option<T> {
    let first = *bytes.split_off_first()?;
    if first < FIRST_LONG {
        return T::try_from(first.into()).ok();
    }
    let digits = bytes.split_off(..usize::from(first - FIRST_LONG) + 1)?;
    let number = digits.iter().fold(0, |number, digit| number << 8 | u64::from(*digit));
    T::try_from(number).ok().filter(|_| digits[0] != 0 && number >= FIRST_LONG.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_sort_as_their_numbers_do() {
        let near = |number: u64| [number - 1, number, number.saturating_add(1)];
        let edges = (1..64).map(|bit| 1 << bit).chain([248, u64::MAX]).flat_map(near);
        let encode = |number| {
            let mut bytes = SmallVec::<[u8; 9]>::new();
            put(&mut bytes, number);
            assert_eq!(take(&mut &bytes[..]), Some(number));
            bytes
        };
        let encoded =
            Vec::from_iter(std::collections::BTreeSet::from_iter(edges).into_iter().map(encode));
        assert!(encoded.is_sorted_by(|a, b| a < b));
        for padded in [&[248, 7][..], &[249, 0, 255], &[249, 1]] {
            assert_eq!(take::<u64>(&mut &padded[..]), None);
        }
    }
}
