//! Tests of the engine, on a storage in memory that counts reads and can be damaged.

mod costs;
mod faults;
mod format;
mod model;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::keys::prefix_end;
use super::merge::Merge;
use super::*;
use crate::crypto::VolumeKey;
use crate::error::{Error, Result};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// A key's first two bytes are its group.
fn group_len(key: &[u8]) -> Option<usize> {
    (key.len() >= 2).then_some(2)
}

/// Key `number`, in a group of its own.
fn key(number: u16) -> Vec<u8> {
    [&number.to_be_bytes()[..], b"key"].concat()
}

#[derive(Default)]
struct DiskState {
    pieces: Vec<Vec<u8>>,
    open: Vec<Weak<DiskFile>>,
    /// The bytes of pieces that cannot be read.
    lost: Vec<(u64, Range<usize>)>,
    /// A bit that is flipped in the next piece as it is stored.
    flips_next: Option<usize>,
    /// Whether reads fail for a passing cause.
    is_busy: bool,
    reads: usize,
}

#[derive(Clone, Default)]
struct Disk(Arc<Mutex<DiskState>>);

struct DiskFile {
    disk: Disk,
    id: u64,
}

impl Disk {
    fn open(&self, id: u64) -> Arc<dyn PieceFile> {
        let file = Arc::new(DiskFile { disk: self.clone(), id });
        self.0.lock().open.push(Arc::downgrade(&file));
        file
    }

    fn open_files(&self) -> usize {
        self.0.lock().open.iter().filter(|it| it.strong_count() > 0).count()
    }

    fn count_reads(&self, work: impl FnOnce()) -> usize {
        let before = self.0.lock().reads;
        work();
        self.0.lock().reads - before
    }
}

impl Storage for Disk {
    fn write(&self, mut bytes: Vec<u8>) -> Result<Arc<dyn PieceFile>> {
        let mut state = self.0.lock();
        if let Some(bit) = state.flips_next.take() {
            let at = bit / 8 % bytes.len();
            bytes[at] ^= 1 << (bit % 8);
        }
        state.pieces.push(bytes);
        let id = state.pieces.len() as u64 - 1;
        drop(state);
        Ok(self.open(id))
    }
}

impl PieceFile for DiskFile {
    fn place(&self) -> Place<'_> {
        Place::Stored(self.id)
    }

    fn read(&self, range: Range<usize>) -> Result<Vec<u8>> {
        let mut state = self.disk.0.lock();
        state.reads += 1;
        let overlaps = |lost: &Range<usize>| lost.start < range.end && range.start < lost.end;
        if state.is_busy {
            Err(Error::MemoryHeld)
        } else if state.lost.iter().any(|(id, lost)| *id == self.id && overlaps(lost)) {
            Err(Error::Unreadable { segment: self.id })
        } else {
            Ok(state.pieces[self.id as usize][range].to_vec())
        }
    }
}

/// A tree on a disk, and the map that it should equal.
struct Rig {
    disk: Disk,
    tree: Lsm,
    compactor: Compactor,
    model: Model,
}

impl Rig {
    fn with(options: Options, cache_bytes: usize, is_encrypted: bool) -> Self {
        let key = is_encrypted.then(|| VolumeKey::generate().for_runs());
        let engine = Engine::new(options, BlockCache::new(cache_bytes), key);
        let tree = Lsm::new(engine, RunList::default());
        Self { disk: Disk::default(), tree, compactor: Compactor::default(), model: Model::new() }
    }

    fn tiny() -> Self {
        Self::with(Options::tiny(group_len), 1 << 20, false)
    }

    /// Puts these keys, or deletes them if there is no value.
    fn set(&mut self, numbers: impl IntoIterator<Item = u16>, value: Option<&[u8]>) {
        let mut batch = Batch::default();
        for key in numbers.into_iter().map(key) {
            match value {
                Some(value) => {
                    batch.put(&key, value);
                    self.model.insert(key, value.to_vec());
                }
                None => {
                    batch.delete(&key);
                    self.model.remove(&key);
                }
            }
        }
        self.tree.apply(&batch);
    }

    fn checkpoint(&mut self, merge: impl FnOnce(&Frozen) -> Merge) -> Result<()> {
        let frozen = self.tree.freeze();
        let merged = merge(&frozen).finish(&self.disk)?;
        self.tree.install(self.tree.runs().with_merged(&merged).unwrap(), &frozen);
        Ok(())
    }

    fn flush(&mut self) {
        self.checkpoint(Frozen::flush).unwrap();
    }

    /// Returns whether there was anything to do.
    fn compaction_step(&mut self) -> bool {
        match self.compactor.step(self.tree.engine(), self.tree.runs(), &self.disk).unwrap() {
            Progress::Idle => return false,
            Progress::Working => {}
            Progress::Finished(merged) => {
                self.tree.set_runs(self.tree.runs().with_merged(&merged).unwrap());
            }
        }
        true
    }

    fn compact(&mut self) {
        assert!((0..100_000).any(|_| !self.compaction_step()), "compaction does not end");
        assert_eq!(self.compactor.due_bytes(self.tree.runs(), self.tree.engine().options()), None);
    }

    fn empty_cache(&self) {
        self.tree.runs().runs().iter().for_each(|run| run.absent_groups.clear());
        self.tree.engine().cache().clear();
    }

    /// The tree that its manifest describes, without the memtables.
    fn reopened(&self) -> Lsm {
        let (manifest, engine) = (self.tree.runs().encode().unwrap(), self.tree.engine());
        let runs = RunList::decode(&manifest, engine, |id| self.disk.open(id)).unwrap();
        Lsm::new(engine.clone(), runs)
    }

    fn assert_whole(&self) {
        assert_eq!(collect(self.tree.view().range(&[], None)), Vec::from_iter(self.model.clone()));
    }
}

fn collect(cursor: Cursor) -> Vec<(Vec<u8>, Vec<u8>)> {
    cursor.map(Result::unwrap).map(|it| (it.key().to_vec(), it.value().to_vec())).collect()
}

fn with_prefix(view: &View, prefix: &[u8]) -> Cursor {
    view.range(prefix, prefix_end(prefix).as_deref())
}

fn value_of(view: &View, key: &[u8]) -> Result<Option<Vec<u8>>> {
    Ok(view.get(key)?.map(|record| record.value().to_vec()))
}
