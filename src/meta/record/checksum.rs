//! Detects that the totals or the snapshots have changed in memory by themselves, as they can
//! without ECC. All other records have their checksums from the [engine](crate::lsm).

use crate::format::codec;

// The causes of `Error::MemoryFault`.
pub(crate) const SNAPSHOT_CHANGED: &str = "a snapshot has changed";
pub(crate) const TOTAL_CHANGED: &str = "a total of the metadata has changed";

/// A hash that is quick for a few words. It catches accidents, not forgery.
pub(crate) fn mix(words: impl IntoIterator<Item = u64>) -> u32 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let step = |hash: u64, word: u64| {
        let product = (hash ^ word).wrapping_mul(ODD);
        product ^ product >> 32
    };
    step(words.into_iter().fold(ODD, step), 0) as u32
}

/// Condenses bytes to one word for [`mix`].
pub(crate) fn word_of(bytes: &[u8]) -> u64 {
    u64::from(u32::from_le_bytes(codec::checksum(bytes))) | (bytes.len() as u64) << 32
}
