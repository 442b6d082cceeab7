//! Goes through memtables and runs together, and gives the newest record of each key.

use std::sync::Arc;

use super::engine::Engine;
use super::entry::SearchKey;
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
