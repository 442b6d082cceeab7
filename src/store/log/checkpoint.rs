//! Replaces the history with the state that it has led to. That is written beside the commits, and
//! takes effect in one rotation, followed by what has been logged meanwhile.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Log;
use super::tail::Depth;
use crate::code::CodeKind;
use crate::error::{Error, Result};
use crate::format::entry::Entry;
use crate::format::pack::{PackId, PackRecord};
use crate::runtime::MutexGuard;
use crate::store::placement::SHORT_METADATA_BYTES;
use crate::store::segments::{self, Pack};

/// A commit may have to wait while one pack is written, so they are kept short.
const PACK_BYTES: usize = 4 << 20;

/// Dropped before its end, it leaves nothing.
pub(crate) struct Checkpoint<'a> {
    log: &'a Log,
    _alone: MutexGuard<'a, ()>,
    written: Vec<Arc<Pack>>,
    unwritten: Vec<u8>,
    /// What the next pack is expected to hold.
    pack_bytes: usize,
}

/// What a rotation stores in place of the metadata.
pub(super) struct Replacement {
    pub packs: Vec<PackRecord>,
    pub entries: Vec<u8>,
}

impl Log {
    /// `freeze` sets the state aside that is to be written, and returns a guard that keeps
    /// operations out.
    pub fn begin_checkpoint<Guard>(
        &self,
        freeze: impl FnOnce() -> Guard,
    ) -> Result<Checkpoint<'_>> {
        self.check_writable()?;
        let _alone = self.checkpointing.lock();
        self.members.check_trusted()?;
        self.first_unnamed_metadata.store(self.next_metadata.load(Relaxed), Relaxed);
        let guard = freeze();
        self.tail.lock().begin_sequel();
        drop(guard);
        let site = self.placement.lock().site_for_metadata(usize::MAX);
        let (written, unwritten, pack_bytes) =
            (Vec::new(), Vec::new(), PACK_BYTES.min(segments::capacity(CodeKind::Rs, &site)));
        let mut checkpoint = Checkpoint { log: self, _alone, written, unwritten, pack_bytes };
        for pack in self.segments.all().iter().filter(|it| !it.id().is_metadata()) {
            checkpoint.put(Entry::Sealed(pack.record()))?;
        }
        Ok(checkpoint)
    }

    /// Takes the front of `entries` into a new metadata pack.
    pub(super) fn seal_metadata(&self, epoch: u64, entries: &mut &[u8]) -> Result<Arc<Pack>> {
        let id = PackId(self.next_metadata.fetch_add(1, Relaxed));
        let site = self.placement.lock().site_for_metadata(entries.len());
        let front;
        (front, *entries) =
            entries.split_at(entries.len().min(segments::capacity(CodeKind::Rs, &site)));
        self.segments.seal_one(id, epoch, site, front)
    }
}

impl Checkpoint<'_> {
    pub fn add(&mut self, changes: &[u8]) -> Result<()> {
        self.put(Entry::Changes(changes))
    }

    fn put(&mut self, entry: Entry) -> Result<()> {
        entry.append_to(&mut self.unwritten);
        self.write_while_above(self.pack_bytes)
    }

    fn write_while_above(&mut self, bytes: usize) -> Result<()> {
        while self.unwritten.len() > bytes {
            let epoch = self.log.members.own_epoch().ok_or(Error::MaybeStale)?;
            let pack = self.log.seal_metadata(epoch, &mut &self.unwritten[..])?;
            self.unwritten.drain(..pack.info().len as usize);
            self.written.push(pack);
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        let log = self.log;
        // Whatever is written here, commits need not wait for.
        let sequel = log.tail.lock().take_sequel();
        self.unwritten.extend(sequel);
        self.write_while_above(SHORT_METADATA_BYTES)?;
        let mut committer = log.committer.lock();
        log.members.check_trusted()?;
        let mut tail = log.tail.lock();
        let (batch, sequel) = (tail.take(Depth::Sealed, 0), tail.end_sequel());
        drop(tail);
        let packs = self.written.iter().map(|pack| pack.record()).collect();
        let replacement = Replacement { packs, entries: [&self.unwritten[..], &sequel].concat() };
        log.rotate_with(
            &mut committer,
            batch.expect("a full batch needs no cut"),
            Some(replacement),
            true,
        )?;
        drop(committer);
        log.delete_what_was_replaced(true);
        Ok(())
    }
}

impl Drop for Checkpoint<'_> {
    fn drop(&mut self) {
        let log = self.log;
        log.tail.lock().end_sequel();
        let first = self.written.first().map(|pack| pack.id());
        if first.is_some() && log.contents.read().metadata.first().map(PackRecord::id) != first {
            log.segments.bury(&Vec::from_iter(self.written.iter().map(|pack| pack.id())));
        }
        log.first_unnamed_metadata.store(u64::MAX, Relaxed);
    }
}
