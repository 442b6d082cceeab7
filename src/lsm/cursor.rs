//! Goes through memtables and runs together, and gives the newest record of each key.

use std::sync::Arc;

use super::engine::Engine;
use super::fetcher::Fetcher;
use super::keys::{Bounds, KeyRange};
use super::memtable::{Memtable, MemtableCursor};
use super::record::Record;
use super::run::Run;
use super::run_reader::{Loss, RunCursor, Step};
use crate::error::{Error, Result};

enum Source {
    Memtable(MemtableCursor),
    Run(RunCursor),
}

impl Source {
    #[inline]
    fn key(&self) -> Option<&[u8]> {
        match self {
            Self::Memtable(cursor) => cursor.key(),
            Self::Run(cursor) => cursor.key(),
        }
    }
}

/// The records of a range of keys, in order.
///
/// After an error, [`Self::loss`] tells whether the cursor can go on. If it can, it gives of the
/// lost range only the records that are certain to be current.
pub(crate) struct Cursor {
    engine: Arc<Engine>,
    fetcher: Fetcher,
    bounds: Bounds,
    /// The newest first.
    sources: Vec<Source>,
    /// The last record that was taken. Others with its key are older.
    previous: Option<Record>,
    /// The losses whose ranges the cursor may be in, each with the number of its source.
    losses: Vec<(usize, Box<Loss>)>,
    /// Whether the last item was the error of the last of `losses`.
    is_at_loss: bool,
    /// Why a memtable could not be searched. It is the first item.
    failure: Option<Error>,
}

impl Cursor {
    /// The memtables and the runs are each given the newest first.
    pub(super) fn new<'a>(
        engine: &Arc<Engine>,
        memtables: impl Iterator<Item = &'a Memtable>,
        runs: &[Arc<Run>],
        bounds: Bounds,
        fetcher: Fetcher,
    ) -> Self {
        let (mut sources, mut failure) = (Vec::new(), None);
        for memtable in memtables.filter(|it| !it.is_empty()) {
            match MemtableCursor::new(memtable, &bounds.start) {
                Ok(cursor) => sources.push(Source::Memtable(cursor)),
                Err(error) => failure = Some(error),
            }
        }
        sources.extend(runs.iter().filter_map(|run| RunCursor::new(run, &bounds)).map(Source::Run));
        let (engine, losses) = (engine.clone(), Vec::new());
        Self {
            engine,
            fetcher,
            bounds,
            sources,
            previous: None,
            losses,
            is_at_loss: false,
            failure,
        }
    }

    /// The keys that cannot be read, if the last item was the error of a loss. After any other
    /// error the cursor has ended.
    pub fn loss(&self) -> Option<&KeyRange> {
        self.losses.last().filter(|_| self.is_at_loss).map(|(_, loss)| &loss.keys)
    }

    /// The serial number of the run that has the loss which [`Self::loss`] gives.
    pub(super) fn lossy_run(&self) -> Option<u64> {
        match &self.sources[self.losses.last().filter(|_| self.is_at_loss)?.0] {
            Source::Run(cursor) => Some(cursor.run_serial()),
            Source::Memtable(_) => None,
        }
    }

    /// Like `next`, but gives tombstones too.
    pub(super) fn next_with_tombstones(&mut self) -> Result<Option<Record>> {
        self.is_at_loss = false;
        let outcome = self.failure.take().map_or_else(|| self.advance(), Err);
        if let Err(error) = &outcome
            && !self.is_at_loss
        {
            self.engine.note_failure(error);
            self.sources.clear();
        }
        outcome
    }

    /// The newest of the sources that have the lowest key.
    fn lowest_source(&self) -> Option<usize> {
        let mut lowest: Option<(usize, &[u8])> = None;
        for (number, source) in self.sources.iter().enumerate() {
            if let Some(key) = source.key()
                && lowest.is_none_or(|(_, lowest)| key < lowest)
            {
                lowest = Some((number, key));
            }
        }
        lowest.filter(|(_, key)| !self.bounds.ends_before(key)).map(|(number, _)| number)
    }

    fn advance(&mut self) -> Result<Option<Record>> {
        while let Some(source) = self.lowest_source() {
            let step = match &mut self.sources[source] {
                Source::Memtable(cursor) => cursor.take()?.map_or(Step::Moved, Step::Took),
                Source::Run(cursor) => cursor.step(&self.bounds, &self.fetcher)?,
            };
            match step {
                Step::Moved => {}
                Step::Lost(loss, error) => {
                    self.losses.push((source, loss));
                    self.is_at_loss = true;
                    return Err(error);
                }
                Step::Took(record) => {
                    if self.previous.as_ref().is_none_or(|it| it.key() != record.key()) {
                        self.previous = Some(record.clone());
                        if !self.is_in_doubt(source, record.key())? {
                            return Ok(Some(record));
                        }
                    }
                }
            }
        }
        Ok(None)
    }

    /// Whether a source newer than this one may have lost a record with this key.
    fn is_in_doubt(&mut self, source: usize, key: &[u8]) -> Result<bool> {
        self.losses.retain(|(_, loss)| *key <= *loss.keys.last);
        for (lossy_source, loss) in &self.losses {
            if *lossy_source < source && loss.may_have(key)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Iterator for Cursor {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match self.next_with_tombstones() {
                Ok(Some(record)) if record.is_tombstone() => {}
                outcome => return outcome.transpose(),
            }
        }
    }
}
