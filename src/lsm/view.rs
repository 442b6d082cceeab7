//! The tree at one moment, with the changes of one operation on top.

use std::sync::Arc;

use super::batch::Batch;
use super::cursor::Cursor;
use super::engine::Engine;
use super::entry::SearchKey;
use super::fetcher::{Fetcher, Held, Mode};
use super::filter::Probe;
use super::keys::Bounds;
use super::memtable::Memtable;
use super::record::Record;
use super::run::RunList;
use super::run_reader;
use crate::error::{Error, Result};

/// All of a tree but its active memtable. It changes only at a checkpoint.
#[derive(Clone)]
pub(super) struct Base {
    pub engine: Arc<Engine>,
    /// The newest first, each with a serial number.
    pub frozen: Vec<(u64, Memtable)>,
    pub runs: RunList,
}

impl Base {
    pub fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        self.frozen.iter().map(|(_, memtable)| memtable)
    }

    /// Copies of `active` and of this, in whose memtables flipped bits are corrected.
    pub fn mended(&self, active: &Memtable) -> Option<(Memtable, Arc<Self>)> {
        let trees = [active].into_iter().chain(self.memtables()).map(Memtable::tree);
        let mut memtables = self.engine.mender().mended(trees)?.into_iter();
        let active = memtables.next()?;
        let frozen = self.frozen.iter().map(|(serial, _)| *serial).zip(memtables).collect();
        Some((active, Arc::new(Self { frozen, ..self.clone() })))
    }
}

/// Reads the tree as it was when the view was made, and holds no lock. Its own changes are seen
/// only by itself, until its batch is applied.
#[derive(Clone)]
pub(crate) struct View {
    batch: Batch,
    active: Memtable,
    base: Arc<Base>,
    fetcher: Fetcher,
}

impl View {
    pub(super) fn new(active: Memtable, base: Arc<Base>) -> Self {
        Self { batch: Batch::default(), active, base, fetcher: Fetcher::default() }
    }

    /// Reads that would have to wait then fail with `Error::Cold`.
    pub fn cached_only(mut self) -> Self {
        self.fetcher.mode = Mode::CachedOnly;
        self
    }

    /// Cursors then read ahead, and leave the cache's blocks alone. This is for going through much
    /// of the tree.
    pub fn scanning(mut self) -> Self {
        self.fetcher.mode = Mode::Scanning;
        self
    }

    /// Reads then use what `held` has, and add to it all else that they use.
    pub fn holding(mut self, held: &Held) -> Self {
        self.fetcher.held = Some(held.clone());
        self
    }

    /// Adds to what this view is [holding](Self::holding) the part for which a read with the same
    /// [`Held`] has last failed with `Error::Cold`.
    pub fn load_missed(&self) -> Result<()> {
        self.fetcher.load_missed(self.base.runs.runs())
    }

    /// Whether both views have the very same memtables and runs, and so the same records.
    pub fn shares_all_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.base, &other.base)
            && self.memtables().zip(other.memtables()).all(|(own, its)| own.is_clone_of(its))
    }

    fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        [self.batch.memtable(), &self.active].into_iter().chain(self.base.memtables())
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Record>> {
        let newest = match self.newest(key) {
            Err(error @ Error::MemoryFault { .. }) => {
                self.base.engine.mender().note_retry(self.mended().ok_or(error)?.newest(key))
            }
            outcome => outcome,
        };
        Ok(newest?.filter(|record| !record.is_tombstone()))
    }

    /// The view with which a read is tried again after it has met faulty memory, if there is one.
    #[cold]
    fn mended(&self) -> Option<Self> {
        self.fetcher.note_memory_fault(&self.base.engine, self.base.runs.runs());
        let (active, base) = self.base.mended(&self.active)?;
        let batch = Batch(Memtable::mended(self.batch.memtable().tree())?);
        Some(Self { batch, active, base, fetcher: self.fetcher.clone() })
    }

    fn newest(&self, key: &[u8]) -> Result<Option<Record>> {
        let search_key = SearchKey::new(key);
        for memtable in self.memtables() {
            if let Some(record) = memtable.get(&search_key)? {
                return Ok(Some(record));
            }
        }
        let probes = (Probe::key(key), self.base.engine.options().group(key).map(Probe::group));
        for run in self.base.runs.runs() {
            if let Some(loss) = run.given_up_at(key) {
                if loss.may_have(key)? {
                    break;
                }
            } else if let Some(record) = run_reader::get(run, key, probes, &self.fetcher)? {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    /// The records from `start` on, and before `end`.
    pub fn range(&self, start: &[u8], end: Option<&[u8]>) -> Cursor {
        let cursor = self.cursor(start, end);
        match cursor.has_met_fault().then(|| self.mended()) {
            Some(Some(mended)) => mended.cursor(start, end),
            _ => cursor,
        }
    }

    #[inline]
    fn cursor(&self, start: &[u8], end: Option<&[u8]>) -> Cursor {
        let Base { engine, runs, .. } = &*self.base;
        let bounds = Bounds::new(start, end, (engine.options().group_len)(start));
        Cursor::new(engine, self.memtables(), runs.runs(), bounds, self.fetcher.clone())
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.batch.put(key, value);
    }

    /// Puts a key that is known to be absent; see [`Batch::insert`].
    pub fn insert(&mut self, key: &[u8], value: &[u8]) {
        self.batch.insert(key, value);
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.batch.delete(key);
    }

    pub fn batch(&self) -> &Batch {
        &self.batch
    }

    pub fn into_batch(self) -> Batch {
        self.batch
    }
}
