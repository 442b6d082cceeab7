//! Goes through memtables and runs together, and gives the newest record of each key.

use std::sync::Arc;

use super::engine::Engine;
use super::entry::SearchKey;
use super::fetcher::Fetcher;
use super::keys::{Bounds, KeyRange};
use super::loss::Loss;
use super::memtable::{Memtable, MemtableCursor};
use super::record::Record;
use super::run::Run;
use super::run_reader::{RunCursor, Step};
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
    /// The source that has moved last, and the one that was next in line then.
    leaders: Option<(usize, Option<usize>)>,
    /// The last record that was taken. Others with its key are older.
    previous: Option<Record>,
    /// The losses whose ranges the cursor may be in, each with the number of its source.
    losses: Vec<(usize, Box<Loss>)>,
    /// Whether the last item was the error of the last of `losses`.
    is_at_loss: bool,
    /// Why a source could not be searched. It is the first item.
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
        let start = SearchKey::new(&bounds.start);
        for memtable in memtables.filter(|it| !it.is_empty()) {
            match MemtableCursor::new(memtable, &start) {
                Ok(cursor) if cursor.key().is_none_or(|key| bounds.ends_before(key)) => {}
                Ok(cursor) => sources.push(Source::Memtable(cursor)),
                Err(error) => failure = Some(error),
            }
        }
        for run in runs {
            match RunCursor::new(run, &bounds, &fetcher) {
                Ok(cursor) => sources.extend(cursor.map(Source::Run)),
                Err(error) => failure = Some(error),
            }
        }
        let (engine, losses) = (engine.clone(), Vec::new());
        Self {
            engine,
            fetcher,
            bounds,
            sources,
            leaders: None,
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

    /// The most that a scan holds of its runs: a block of each, and what it has read ahead.
    pub(super) fn scan_bytes(&self) -> usize {
        let runs = self.sources.iter().filter(|it| matches!(it, Source::Run(_))).count();
        runs * (self.engine.read_ahead_bytes() + self.engine.options().block_bytes)
    }

    /// The serial number of the run that has the loss which [`Self::loss`] gives.
    pub(super) fn lossy_run(&self) -> Option<u64> {
        match &self.sources[self.losses.last().filter(|_| self.is_at_loss)?.0] {
            Source::Run(cursor) => Some(cursor.run().serial),
            Source::Memtable(_) => None,
        }
    }

    /// Like `next`, but gives tombstones too.
    pub(super) fn next_with_tombstones(&mut self) -> Result<Option<Record>> {
        self.next_or(|_, error| Err(error))
    }

    /// Whether the first item is a fault of the memory.
    pub(super) fn has_met_fault(&self) -> bool {
        matches!(self.failure, Some(Error::MemoryFault { .. }))
    }

    /// Begins again after the last record, with corrected memtables and blocks, and takes the next.
    #[cold]
    fn next_after_fault(&mut self, error: Error) -> Result<Option<Record>> {
        let (mut trees, mut runs) = (Vec::new(), Vec::new());
        for source in &self.sources {
            match source {
                Source::Memtable(cursor) => trees.push(cursor.tree()),
                Source::Run(cursor) => runs.push(cursor.run().clone()),
            }
        }
        let engine = self.engine.clone();
        self.fetcher.note_memory_fault(&engine, &runs);
        let memtables = engine.mender().mended(trees.into_iter()).ok_or(error)?;
        let previous = self.previous.take();
        let start = previous.as_ref().map_or(&self.bounds.start[..], Record::key);
        let group_len = self.bounds.group().map(<[u8]>::len);
        let bounds = Bounds::new(start, self.bounds.end.as_deref(), group_len);
        *self = Self::new(&engine, memtables.iter(), &runs, bounds, self.fetcher.clone());
        self.previous = previous;
        engine.mender().note_retry(self.failure.take().map_or_else(|| self.advance(), Err))
    }

    /// The next record or tombstone. `on_fault` takes over if memory proves faulty on the way.
    #[inline]
    fn next_or(
        &mut self,
        on_fault: impl FnOnce(&mut Self, Error) -> Result<Option<Record>>,
    ) -> Result<Option<Record>> {
        self.is_at_loss = false;
        let outcome = match self.failure.take() {
            // Some source is missing, so the cursor cannot begin again.
            Some(error) => Err(error),
            None => match self.advance() {
                Err(error @ Error::MemoryFault { .. }) => on_fault(self, error),
                outcome => outcome,
            },
        };
        if let Err(error) = &outcome
            && !self.is_at_loss
        {
            self.engine.note_failure(error);
            self.sources.clear();
            self.leaders = None;
        }
        outcome
    }

    /// The newest of the sources that have the lowest key.
    fn lowest_source(&mut self) -> Option<usize> {
        let key_of = |number: usize| self.sources[number].key();
        // One source mostly has many records in a row, and the others have not moved meanwhile.
        let leader = self.leaders.and_then(|(first, second)| {
            let key = key_of(first)?;
            second.and_then(key_of).is_none_or(|other| key < other).then_some((key, first))
        });
        let (key, number) = leader.or_else(|| {
            let (mut first, mut second) = (None::<(&[u8], usize)>, None::<(&[u8], usize)>);
            for head in (0..self.sources.len()).filter_map(|it| Some((key_of(it)?, it))) {
                if first.is_none_or(|it| head.0 < it.0) {
                    second = first.replace(head);
                } else if second.is_none_or(|it| head.0 < it.0) {
                    second = Some(head);
                }
            }
            self.leaders = first.map(|it| (it.1, second.map(|it| it.1)));
            first
        })?;
        (!self.bounds.ends_before(key)).then_some(number)
    }

    fn advance(&mut self) -> Result<Option<Record>> {
        while let Some(source) = self.lowest_source() {
            let step = match &mut self.sources[source] {
                Source::Memtable(cursor) => cursor.take()?.map_or(Step::Moved, Step::Took),
                Source::Run(cursor) => cursor.step(&self.bounds, &self.fetcher)?,
            };
            match step {
                Step::Moved => {}
                Step::GivenUp(loss) => self.losses.push((source, loss)),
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
            match self.next_or(Self::next_after_fault) {
                Ok(Some(record)) if record.is_tombstone() => {}
                outcome => return outcome.transpose(),
            }
        }
    }
}
