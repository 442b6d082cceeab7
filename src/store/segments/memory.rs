//! Shares the memory for streaming between packs that are being written, shards that are read ahead
//! and runs that are being decoded. Writers come first, since a pack must stay whole until it is durable.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::Segments;
use super::window::FEWEST_SHARDS;
use crate::format::pack::MAX_SHARD_BYTES;
use crate::runtime::{Condvar, Mutex};

/// How many whole shards readers may hold while nothing is being written.
const MOST_SHARDS: usize = 144;

/// The same on a volume that lacks some.
const MOST_SHARDS_IF_DEGRADED: usize = 72;

/// Readers keep their `FEWEST_SHARDS` unless they and the writers would come to more than this.
const MOST_SHARDS_IN_ALL: usize = 152;

/// Enough for one reader to go on, for as long as a pack takes to sync.
const LAST_SHARDS: usize = 6;

/// Beside readers, no segment is begun beyond this while a pack is being synced.
const WRITING_BESIDE_READERS_BYTES: u64 = 320 << 20;

/// Decoding a run takes k times its bytes or more, and every thread that reads may come to do so.
const DECODING_BYTES: usize = 24 << 20;

/// Less than this waits for nobody.
const SLIGHT_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Memory {
    /// What the packs that are not durable take, in whole shards.
    writing: AtomicUsize,
    has_readers: AtomicBool,
    /// Held by the first in line, so that short runs cannot keep a long one out.
    line: Mutex<()>,
    decoding_bytes: Mutex<usize>,
    freed: Condvar,
}

/// Room to decode a run.
pub(super) struct Loan<'a>(&'a Memory, usize);

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        *self.0.decoding_bytes.lock() -= self.1;
        self.0.freed.notify_all();
    }
}

impl Memory {
    /// Waits until there is room for `bytes` more, or nothing else is being decoded.
    pub fn lend(&self, bytes: usize) -> Option<Loan<'_>> {
        let _first = (bytes >= SLIGHT_BYTES).then(|| self.line.lock())?;
        let mut lent = self.decoding_bytes.lock();
        while *lent > 0 && *lent + bytes > DECODING_BYTES {
            self.freed.wait(&mut lent);
        }
        *lent += bytes;
        Some(Loan(self, bytes))
    }

    pub fn note_reader(&self) {
        self.has_readers.store(true, Relaxed);
    }
}

impl Segments {
    #[cfg(test)]
    pub fn held_shards(&self) -> usize {
        self.cache.lock().len()
    }

    /// How many whole shards readers may hold now.
    pub(super) fn shard_budget(&self) -> usize {
        let writing = self.memory.writing.load(Relaxed);
        let most =
            if self.placement.lock().is_whole() { MOST_SHARDS } else { MOST_SHARDS_IF_DEGRADED };
        let least = MOST_SHARDS_IN_ALL.saturating_sub(writing).clamp(LAST_SHARDS, FEWEST_SHARDS);
        most.saturating_sub(writing).max(least)
    }

    /// Notes what the packs that are not durable take, and has readers make room for that.
    pub fn note_writing(&self, bytes: usize) {
        let (Memory { writing, has_readers, .. }, shards) = (&self.memory, bytes / MAX_SHARD_BYTES);
        if writing.swap(shards, Relaxed) < shards && has_readers.load(Relaxed) {
            let (budget, mut cache) = (self.shard_budget(), self.cache.lock());
            let is_in_use = cache.is_in_use();
            cache.shrink_to(if is_in_use { budget } else { LAST_SHARDS });
            has_readers.store(is_in_use, Relaxed);
        }
    }

    /// How much those packs may take before writers must wait for one that has ended.
    pub fn left_for_writers(&self) -> u64 {
        if self.memory.has_readers.load(Relaxed) { WRITING_BESIDE_READERS_BYTES } else { u64::MAX }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use super::*;
    use crate::runtime;

    #[test]
    fn long_runs_are_decoded_a_few_at_a_time_and_short_ones_at_once() {
        runtime::simulate(0, || {
            let memory = Arc::new(Memory::default());
            let decode = |mib: usize| {
                let memory = memory.clone();
                let work = move || {
                    let _room = memory.lend(mib << 20);
                    assert!(*memory.decoding_bytes.lock() <= DECODING_BYTES.max(mib << 20));
                    assert!(memory.lend(SLIGHT_BYTES - 1).is_none());
                    runtime::sleep(Duration::from_millis(10));
                };
                runtime::spawn("reader", work).unwrap()
            };
            [11, 11, 33, 11, 22, 1, 11].map(decode).into_iter().for_each(|it| it.join().unwrap());
            assert_eq!(*memory.decoding_bytes.lock(), 0);
        });
    }
}
