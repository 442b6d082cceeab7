//! The state of a tree that changes: its memtables, and its list of runs.

use std::sync::Arc;

use super::batch::Batch;
use super::compactor::choose;
use super::engine::Engine;
use super::keys::KeyRange;
use super::memtable::Memtable;
use super::merge::Merge;
use super::piece::next_serial;
use super::run::{Run, RunList};
use super::run_reader;
use super::storage::MemoryStorage;
use super::view::{Base, View};
use crate::error::Result;

/// A log-structured merge tree. Only `spill` and `give_up_losses` take long, and nothing else
/// waits for the storage, so its owner may keep it under a lock.
#[derive(Clone)]
pub(crate) struct Lsm {
    active: Memtable,
    base: Arc<Base>,
}

impl Lsm {
    pub fn new(engine: Arc<Engine>, runs: RunList) -> Self {
        let base = Base { engine, frozen: Vec::new(), runs };
        Self { active: Memtable::default(), base: Arc::new(base) }
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.base.engine
    }

    pub fn runs(&self) -> &RunList {
        &self.base.runs
    }

    pub fn view(&self) -> View {
        View::new(self.active.clone(), self.base.clone())
    }

    /// The parts of the memtable that a view shares are copied first, so this is quickest when
    /// there is none.
    pub fn apply(&mut self, batch: &Batch) {
        batch.memtable().entries().for_each(|entry| self.active.add(entry));
    }

    /// Whether a read has met faulty memory since the last `mend_memory`. A batch that is applied
    /// before the next may go to the wrong place.
    #[inline]
    pub fn needs_mending(&self) -> bool {
        self.engine().mender().is_due()
    }

    /// Corrects the flipped bits in the memtables, if that is needed. Returns whether it was.
    pub fn mend_memory(&mut self) -> bool {
        let is_due = self.engine().mender().take_due();
        if is_due && let Some(mended) = self.base.mended(&self.active) {
            (self.active, self.base) = mended;
        }
        is_due
    }

    /// The memory of the records that have come since the last freeze.
    pub fn memtable_bytes(&self) -> usize {
        self.active.memory_bytes()
    }

    /// The memory of all memtables.
    pub fn unflushed_bytes(&self) -> usize {
        self.memtable_bytes() + self.base.memtables().map(Memtable::memory_bytes).sum::<usize>()
    }

    /// The memory of all memtables, inline pieces and the manifest. The cache is not counted.
    pub fn memory_bytes(&self) -> usize {
        self.unflushed_bytes() + self.runs().memory_bytes()
    }

    /// Begins a new memtable, and gives all that is there so far. If writing that fails, nothing
    /// needs to be undone: the next freeze has it again.
    pub fn freeze(&mut self) -> Frozen {
        if !self.active.is_empty() {
            let memtable = std::mem::take(&mut self.active);
            Arc::make_mut(&mut self.base).frozen.insert(0, (next_serial(), memtable));
        }
        Frozen(self.base.clone())
    }

    /// Takes runs that have the records of `flushed`, and forgets its memtables.
    pub fn install(&mut self, runs: RunList, flushed: &Frozen) {
        let base = Arc::make_mut(&mut self.base);
        base.frozen.retain(|(serial, _)| flushed.0.frozen.iter().all(|(it, _)| it != serial));
        base.runs = runs;
    }

    /// Takes runs that have the same records as the present ones.
    pub fn set_runs(&mut self, runs: RunList) {
        Arc::make_mut(&mut self.base).runs = runs;
    }

    /// Turns the memtables into a compressed run in memory, which is several times smaller. This is
    /// for when nothing can be written.
    pub fn spill(&mut self) -> Result<()> {
        let frozen = self.freeze();
        let mut merge = frozen.flush();
        loop {
            let merged = merge.finish(&MemoryStorage)?;
            let runs = self.runs().with_merged(&merged).expect("nothing else has changed the runs");
            self.install(runs.clone(), &frozen);
            let is_in_memory =
                |it: &&Arc<Run>| it.size.inline_bytes == it.size.bytes && it.given_up.is_empty();
            let count = runs.runs().iter().take_while(is_in_memory).count();
            match choose(&runs.runs()[..count], count == runs.len(), self.engine().options()) {
                Some(range) => merge = Merge::of_runs(self.engine(), &runs, range),
                None => return Ok(()),
            }
        }
    }

    /// Reads all runs, and gives up their losses, whose ranges it returns. Each key that one of them
    /// may have is absent from then on, unless a newer record settles it, and even if the block comes
    /// back. The only merge that may follow is that of all runs.
    pub fn give_up_losses(&mut self) -> Result<Vec<KeyRange>> {
        let (mut runs, mut ranges) = (Vec::new(), Vec::new());
        for run in self.runs().runs() {
            let given_up = run_reader::losses(run)?;
            ranges.extend(given_up.iter().map(|it| it.keys.clone()));
            runs.push(Arc::new(Run { given_up, ..Run::new(run.pieces.clone()) }));
        }
        self.set_runs(RunList::of(runs));
        Ok(ranges)
    }

    /// Flips a bit in the active memtable, as faulty memory would. Returns whether it had a record.
    #[cfg(test)]
    pub fn flip_bit(&mut self, bit: usize) -> bool {
        self.active.flip_bit(bit)
    }
}

/// A tree as it was at a freeze. What is made from it must take effect before anything from a later
/// freeze does, or never.
#[derive(Clone)]
pub(crate) struct Frozen(Arc<Base>);

impl Frozen {
    /// The merge that makes a new run of the memtables. It reads no other run.
    pub fn flush(&self) -> Merge {
        Merge::of_memtables(&self.0)
    }

    /// The merge that makes one run of all current records, in place of all runs.
    pub fn merge_all(&self) -> Merge {
        Merge::of_all(&self.0)
    }
}
