//! The payload of an entry with batches. Long ones are compressed: deleting a file logs a key for
//! each of its extents, and a full volume has little space for that.

use std::borrow::Cow;

use super::codec;
use super::entry::with_checksum;

/// Shorter batches are stored as they are, since a journal's frame takes a page anyway.
const MIN_COMPRESSED_BYTES: usize = 4096;

/// Longer ones are too, so that a reader never allocates more than this for a length that it reads.
const MAX_COMPRESSED_BYTES: usize = 32 << 20;

const FASTEST_LEVEL: i32 = 1;

/// The length that the batches have once they are decompressed, or 0 if they are not compressed,
/// then the batches, and a checksum. No batches give no payload.
pub(crate) fn encode(batches: &[u8]) -> Vec<u8> {
    if batches.is_empty() {
        return Vec::new();
    }
    let joined = |len: usize, bytes: &[u8]| [&codec::encode(&len), bytes].concat();
    let compressed = (MIN_COMPRESSED_BYTES..=MAX_COMPRESSED_BYTES)
        .contains(&batches.len())
        .then(|| zstd::bulk::compress(batches, FASTEST_LEVEL).ok())
        .flatten()
        .filter(|bytes| bytes.len() < batches.len())
        .map(|bytes| with_checksum(&joined(batches.len(), &bytes)));
    // The checksum would vouch for a bit that has flipped during the compression.
    let is_right = |payload: &Vec<u8>| {
        decode(&payload[..payload.len() - size_of::<u32>()]).is_some_and(|it| it == batches)
    };
    compressed.filter(is_right).unwrap_or_else(|| with_checksum(&joined(0, batches)))
}

/// Returns the batches in a payload, which is given without its checksum.
pub(crate) fn decode(mut payload: &[u8]) -> Option<Cow<'_, [u8]>> {
    match codec::decode(&mut payload).ok()? {
        0 => Some(payload.into()),
        len @ ..=MAX_COMPRESSED_BYTES => {
            zstd::bulk::decompress(payload, len).ok().filter(|it| it.len() == len).map(Cow::Owned)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::entry::without_checksum;

    #[test]
    fn batches_come_back_and_only_long_ones_shrink() {
        for (len, most_stored) in [(1, 6), (4095, 4100), (4096, 100), (1 << 20, 1000)] {
            let (batches, payload) = (vec![7; len], encode(&vec![7; len]));
            assert!(payload.len() <= most_stored, "{len}: {}", payload.len());
            assert_eq!(decode(without_checksum(&payload).unwrap()).unwrap(), batches);
        }
        assert_eq!(decode(&codec::encode(&usize::MAX)), None);
    }
}
