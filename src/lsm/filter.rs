//! A piece's Bloom filter, of its keys and their groups.
//!
//! It is stored as *lines* of 512 bits, and all the bits of one key are in one line. In memory each
//! line is followed by a checksum. Which bits a key has is part of the format, so that is spelled
//! out here, and not left to a crate.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::record::memory_fault;
use crate::config::lsm::{FILTER_BITS_PER_KEY, RECENT_PROBES};
use crate::error::Result;
use crate::format::codec::Malformed;

const LINE_BYTES: usize = 64;
const CHECKED_LINE_BYTES: usize = LINE_BYTES + size_of::<u32>();
const BITS_SET_PER_KEY: usize = 6;

/// The hash of a key or a group.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Probe(u64);

impl Probe {
    pub fn key(key: &[u8]) -> Self {
        Self(xxh3_64(key))
    }

    pub fn group(group: &[u8]) -> Self {
        Self(xxh3_64_with_seed(group, 1))
    }

    fn line(self, lines: usize) -> usize {
        (((self.0 >> 32) * lines as u64) >> 32) as usize
    }

    /// The byte within the line, and the mask, of each of its bits.
    fn bits(self) -> [(usize, u8); BITS_SET_PER_KEY] {
        let mut state = self.0 as u32;
        std::array::from_fn(|_| {
            state = state.wrapping_mul(0x9e37_79b9);
            let bit = (state >> 23) as usize;
            (bit / 8, 1 << (bit % 8))
        })
    }
}

/// Some of the probes that were noted last. A flipped bit only makes it forget one.
#[derive(Default)]
pub(super) struct RecentProbes([AtomicU64; RECENT_PROBES]);

impl RecentProbes {
    fn place(&self, probe: Probe) -> &AtomicU64 {
        &self.0[probe.0 as usize % RECENT_PROBES]
    }

    pub fn note(&self, probe: Probe) {
        self.place(probe).store(probe.0, Relaxed);
    }

    #[cfg(test)]
    pub fn clear(&self) {
        self.0.iter().for_each(|place| place.store(0, Relaxed));
    }

    #[inline]
    pub fn has(&self, probe: Probe) -> bool {
        probe.0 != 0 && self.place(probe).load(Relaxed) == probe.0
    }
}

fn checksum(line: &[u8]) -> [u8; 4] {
    (xxh3_64(line) as u32).to_le_bytes()
}

#[derive(Clone)]
pub(super) struct Filter(pub Arc<[u8]>);

impl Filter {
    /// The stored form of a filter that has these.
    pub fn build(probes: &[Probe]) -> Vec<u8> {
        let lines = (probes.len() * FILTER_BITS_PER_KEY).div_ceil(8 * LINE_BYTES).max(1);
        let mut stored = vec![0; lines * LINE_BYTES];
        for probe in probes {
            let line = &mut stored[probe.line(lines) * LINE_BYTES..];
            probe.bits().into_iter().for_each(|(byte, mask)| line[byte] |= mask);
        }
        stored
    }

    pub fn parse(stored: &[u8]) -> Result<Self, Malformed> {
        let (lines @ [_, ..], []) = stored.as_chunks::<LINE_BYTES>() else {
            return Err(Malformed::Damaged);
        };
        let mut bytes = Vec::with_capacity(lines.len() * CHECKED_LINE_BYTES);
        for line in lines {
            bytes.extend_from_slice(line);
            bytes.extend_from_slice(&checksum(line));
        }
        Ok(Self(bytes.into()))
    }

    /// Whether the piece certainly lacks that key or group.
    pub fn rules_out(&self, probe: Probe) -> Result<bool> {
        let lines = self.0.as_chunks::<CHECKED_LINE_BYTES>().0;
        let (line, stored) = lines[probe.line(lines.len())].split_at(LINE_BYTES);
        if probe.bits().into_iter().all(|(byte, mask)| line[byte] & mask != 0) {
            return Ok(false);
        }
        if checksum(line) == stored { Ok(true) } else { Err(memory_fault()) }
    }
}
