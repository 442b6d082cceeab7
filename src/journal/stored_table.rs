//! Keeps the records of the data packs in run packs, so that a checkpoint writes only those near a
//! pack that has changed.
//!
//! The records form one sorted run, in the clear. Each of its pieces has all packs in a range of
//! ids, which begins after the range of the piece before. The packs after the last range are the
//! *tail*. That is short, and every checkpoint holds it itself. A small volume has only a tail.
//!
//! The whole table is in memory, so a piece that is out of date is written anew from there. There
//! are thus no older versions and no tombstones, and nothing has to be merged.
//!
//! # Locks
//!
//! The list of pieces is locked only under the checkpoint lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::checksummed::ChecksummedBytes;
use super::runs::RunStore;
use crate::error::{Error, Result};
use crate::format::entry::LogEntry;
use crate::format::pack::PackId;
use crate::lsm::PieceFile;
use crate::pack::{Pack, PackTable};
use crate::runtime::Mutex;

/// The stored records of one range of packs.
#[derive(Clone)]
pub(super) struct TablePiece {
    pub number: u64,
    /// The last id of the range.
    pub last: PackId,
    len: usize,
    /// Whether a pack in the range has come, gone or moved since the piece was written.
    is_stale: bool,
    /// Keeps the piece's packs from being deleted.
    _file: Arc<dyn PieceFile>,
}

impl TablePiece {
    /// A piece that the recovered checkpoint names.
    pub fn recovered(runs: &RunStore, number: u64, last: PackId, len: usize) -> Self {
        Self { number, last, len, is_stale: false, _file: runs.open(number) }
    }
}

/// The first id after the ranges of `pieces`.
pub(super) fn first_after(pieces: &[TablePiece]) -> PackId {
    pieces.last().map_or(PackId(0), |piece| piece.last.after(1))
}

fn append_record(pack: &Pack, out: &mut Vec<u8>) {
    LogEntry::Sealed(pack.record()).append_to(out);
}

/// The pieces that the next checkpoint names.
pub(super) struct StoredTable {
    table: Arc<PackTable>,
    runs: Arc<RunStore>,
    pieces: Mutex<Vec<TablePiece>>,
    stored_bytes: AtomicU64,
}

impl StoredTable {
    pub fn new(runs: &Arc<RunStore>, pieces: Vec<TablePiece>) -> Self {
        Self {
            table: runs.table().clone(),
            runs: runs.clone(),
            stored_bytes: AtomicU64::new(pieces.iter().map(|piece| piece.len as u64).sum()),
            pieces: Mutex::new(pieces),
        }
    }

    /// The length of all pieces.
    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes.load(Relaxed)
    }

    #[cfg(test)]
    pub fn numbers(&self) -> Vec<u64> {
        self.pieces.lock().iter().map(|piece| piece.number).collect()
    }

    /// Writes the pieces anew that are out of date, and returns all. `check` fails for a pack whose
    /// record must not be stored.
    pub fn update(&self, check: impl Fn(&Arc<Pack>) -> Result<()>) -> Result<Vec<TablePiece>> {
        let mut old = self.pieces.lock();
        for id in self.table.take_changed().ids() {
            let index = old.partition_point(|piece| piece.last < id);
            old.get_mut(index).into_iter().for_each(|piece| piece.is_stale = true);
        }
        for piece in old.iter_mut() {
            piece.is_stale |= self.runs.may_be_lost(piece.number);
        }
        let (inline_bytes, piece_bytes) = (self.runs.inline_bytes(), self.runs.table_piece_bytes());
        let mut tail = Vec::new();
        let is_tail_long = self.table.data_packs_from(first_after(&old)).any(|pack| {
            append_record(&pack, &mut tail);
            tail.len() > inline_bytes
        });
        // A short piece is joined with a neighbour that is being written, so that few stay short.
        let is_stale = |index: usize| old.get(index).map_or(is_tail_long, |piece| piece.is_stale);
        let is_due = |index: usize| {
            let has_stale_neighbour = is_stale(index + 1) || index > 0 && is_stale(index - 1);
            is_stale(index) || old[index].len < piece_bytes / 2 && has_stale_neighbour
        };
        let (mut new, mut index) = (Vec::new(), 0);
        while let Some(kept) = (index..old.len()).find(|index| !is_due(*index)) {
            if kept > index {
                self.write_range(&mut new, Some(old[kept - 1].last), &check)?;
            }
            new.push(old[kept].clone());
            index = kept + 1;
        }
        if index < old.len() || is_tail_long {
            self.write_range(&mut new, None, &check)?;
        }
        self.stored_bytes.store(new.iter().map(|piece| piece.len as u64).sum(), Relaxed);
        old.clone_from(&new);
        Ok(new)
    }

    /// Adds pieces with the packs that follow those of `pieces`, up to the id `last`. Without that
    /// limit, it leaves a tail.
    fn write_range(
        &self,
        pieces: &mut Vec<TablePiece>,
        last: Option<PackId>,
        check: impl Fn(&Arc<Pack>) -> Result<()>,
    ) -> Result<()> {
        let packs = self.table.data_packs_from(first_after(pieces));
        let (mut entries, mut ids) = (ChecksummedBytes::default(), Vec::new());
        let piece_bytes = self.runs.table_piece_bytes();
        for pack in packs.take_while(|pack| last.is_none_or(|last| pack.id() <= last)) {
            check(&pack)?;
            let mut entry = Vec::new();
            append_record(&pack, &mut entry);
            if entries.len() + entry.len() > piece_bytes {
                pieces.extend(self.write_piece(&mut std::mem::take(&mut entries), &ids)?);
                ids.clear();
            }
            entries.extend(&entry);
            ids.push(pack.id());
        }
        if last.is_some() || entries.len() > self.runs.inline_bytes() {
            pieces.extend(self.write_piece(&mut entries, &ids)?);
        }
        Ok(())
    }

    /// Stores the records of the packs `ids`, if there are any, and parses them as a mount would.
    fn write_piece(
        &self,
        entries: &mut ChecksummedBytes,
        ids: &[PackId],
    ) -> Result<Option<TablePiece>> {
        let Some(&last) = ids.last() else { return Ok(None) };
        let (number, file) = self.runs.write_to_packs(entries.verified())?;
        let stored = self.runs.read_whole(number)?;
        let mut rest = &stored[..];
        let is_right = |id: &PackId| match LogEntry::parse_next(&mut rest) {
            Ok(LogEntry::Sealed(record)) if record.is_valid() && record.id() == *id => {
                self.table.get(*id).is_none_or(|pack| *pack.info() == record.info)
            }
            _ => false,
        };
        match ids.iter().all(is_right) && rest.is_empty() {
            true => Ok(Some(TablePiece {
                number,
                last,
                len: stored.len(),
                is_stale: false,
                _file: file,
            })),
            false => Err(Error::FailedReadBack { cause: "a pack's record is wrong" }),
        }
    }
}
