//! Writes one run in place of memtables or neighbouring runs, in bounded steps.

use std::ops::Range;
use std::sync::Arc;

use super::cache::CacheLoan;
use super::cursor::Cursor;
use super::engine::Engine;
use super::fetcher::Fetcher;
use super::keys::{Bounds, KeyRange};
use super::piece::Piece;
use super::piece_writer::{Caching, PieceWriter};
use super::record::HEADER_BYTES;
use super::run::{Merged, Replaced, Run, RunList};
use super::storage::{Place, Storage};
use super::view::Base;
use crate::error::{Error, Result};

/// A merge that is under way. If it is dropped, so are the pieces that it has written. It fails at
/// a loss, since the nodes may return.
pub(crate) struct Merge {
    engine: Arc<Engine>,
    cursor: Cursor,
    replaced: Replaced,
    /// Whether there are older runs, whose records the tombstones must go on hiding.
    keeps_tombstones: bool,
    /// The losses that the merge goes past.
    rewritten: Vec<KeyRange>,
    caching: Caching,
    writer: Option<PieceWriter>,
    pieces: Vec<Arc<Piece>>,
    /// Charges the cursor's and the writer's buffers to the cache.
    loan: CacheLoan,
    is_over: bool,
}

impl Merge {
    fn new(
        engine: &Arc<Engine>,
        cursor: Cursor,
        replaced: Replaced,
        keeps_tombstones: bool,
    ) -> Self {
        let is_flush = matches!(replaced, Replaced::Nothing);
        Self {
            engine: engine.clone(),
            cursor,
            replaced,
            keeps_tombstones,
            rewritten: Vec::new(),
            caching: if is_flush { Caching::All } else { Caching::IntoFreeRoom },
            writer: None,
            pieces: Vec::new(),
            loan: CacheLoan::new(engine.cache()),
            is_over: false,
        }
    }

    fn cursor(base: &Base, runs: &[Arc<Run>]) -> Cursor {
        Cursor::new(&base.engine, base.memtables(), runs, Bounds::all(), Fetcher::scanning())
    }

    pub(super) fn of_memtables(base: &Base) -> Self {
        Self::new(&base.engine, Self::cursor(base, &[]), Replaced::Nothing, !base.runs.is_empty())
    }

    pub(super) fn of_all(base: &Base) -> Self {
        let cursor = Self::cursor(base, base.runs.runs());
        Self::new(&base.engine, cursor, Replaced::All, false)
    }

    pub(super) fn of_runs(engine: &Arc<Engine>, list: &RunList, range: Range<usize>) -> Self {
        let runs = &list.runs()[range.clone()];
        let cursor = Cursor::new(engine, [].into_iter(), runs, Bounds::all(), Fetcher::scanning());
        let replaced = Replaced::Runs(runs.iter().map(|run| run.serial).collect());
        Self::new(engine, cursor, replaced, range.end < list.len())
    }

    /// Lets a merge of all runs go on past these losses. Each current record in their ranges must
    /// have been written again since.
    pub fn passing(self, rewritten: Vec<KeyRange>) -> Self {
        assert!(matches!(self.replaced, Replaced::All), "older records would come back");
        Self { rewritten, ..self }
    }

    /// Where the runs that are being merged are in `list`, if they still are.
    pub(super) fn inputs_in(&self, list: &RunList) -> Option<Range<usize>> {
        match &self.replaced {
            Replaced::Runs(serials) => list.find(serials),
            Replaced::Nothing | Replaced::All => None,
        }
    }

    /// The storage's numbers for the pieces that it has stored so far.
    pub(super) fn stored_pieces(&self) -> impl Iterator<Item = u64> {
        self.pieces.iter().filter_map(|piece| match piece.place() {
            Place::Stored(id) => Some(id),
            Place::Inline(_) => None,
        })
    }

    /// The serial number of the run whose loss has made the last step fail.
    pub(super) fn lossy_run(&self) -> Option<u64> {
        self.cursor.lossy_run()
    }

    /// Goes through at most a piece's worth of records, and stores at most one piece. Returns the
    /// result once there is no more to do. After that, or after an error, the merge is over.
    pub fn step(&mut self, storage: &dyn Storage) -> Result<Option<Merged>> {
        // To go on after an error would leave records out.
        assert!(!std::mem::replace(&mut self.is_over, true), "the merge is over");
        self.charge_buffers();
        if self.copy_records(storage)? {
            self.charge_buffers();
            self.is_over = false;
            return Ok(None);
        }
        self.end_piece(storage)?;
        let pieces = std::mem::take(&mut self.pieces);
        Ok(Some(Merged {
            replaced: self.replaced.clone(),
            run: (!pieces.is_empty()).then(|| Arc::new(Run::new(pieces))),
        }))
    }

    /// Does all the remaining steps.
    pub fn finish(mut self, storage: &dyn Storage) -> Result<Merged> {
        loop {
            if let Some(merged) = self.step(storage)? {
                return Ok(merged);
            }
        }
    }

    /// Returns whether more records may follow.
    fn copy_records(&mut self, storage: &dyn Storage) -> Result<bool> {
        let piece_bytes = self.engine.options().piece_bytes.min(storage.max_piece_bytes()).max(1);
        let mut read_bytes = 0;
        while read_bytes < piece_bytes {
            let record = match self.cursor.next_with_tombstones() {
                Err(_) if self.cursor.loss().is_some_and(|it| self.rewritten.contains(it)) => {
                    continue;
                }
                outcome => outcome?,
            };
            let Some(record) = record else { return Ok(false) };
            read_bytes += HEADER_BYTES + record.key().len() + record.value().len();
            if self.keeps_tombstones || !record.is_tombstone() {
                let writer = match &mut self.writer {
                    Some(writer) => writer,
                    none => none.insert(PieceWriter::new(&self.engine)?),
                };
                writer.add(&record);
                if writer.is_full(piece_bytes) {
                    return self.end_piece(storage).map(|()| true);
                }
            }
        }
        Ok(true)
    }

    fn charge_buffers(&mut self) {
        let writer_bytes = self.writer.as_ref().map_or(0, PieceWriter::memory_bytes);
        self.loan.set_bytes(self.cursor.scan_bytes() + writer_bytes);
    }

    fn end_piece(&mut self, storage: &dyn Storage) -> Result<()> {
        self.charge_buffers();
        let Some(writer) = self.writer.take() else { return Ok(()) };
        let piece = writer.finish(storage, self.caching)?;
        if self.pieces.last().is_some_and(|it| it.info().last_key >= piece.info().first_key) {
            return Err(Error::FailedReadBack { cause: "its records were out of order" });
        }
        self.pieces.push(Arc::new(piece));
        Ok(())
    }
}
