//! One pass over the sources, which takes their files in the order that [`forecast`] gives.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Instant;

use super::batch::{Batch, Tally};
use super::context::Context;
use super::copy::FileCopy;
use super::report::{Reason, Stop, Trouble};
use super::scanner::{Scanner, Step};
use super::sources::Source;
use super::survey::{HardLinks, Survey};
use super::tree::{Identity, Place, Status};
use super::{forecast, merge};
use crate::admin::import::{ImportRequest, VolumeFacts};
use crate::cli::terminal::progress::ProgressDisplay;
use crate::config::cli::PROGRESS_POLL_INTERVAL;
use crate::config::import::{BATCH_SPACE_DIVISOR, MAX_BATCH_BYTES, MIN_BATCH_BYTES};
use crate::maintenance::repair::Progress;
use crate::meta::FileKind;
use crate::text;

/// Shows how many of the sources' bytes have been read.
pub(super) struct ProgressMeter {
    display: ProgressDisplay,
    progress: Progress,
    started: Instant,
    shown_at: Instant,
}

impl ProgressMeter {
    pub fn new(total_bytes: u64) -> Self {
        let (progress, now) = (Progress { total_bytes, ..Progress::default() }, Instant::now());
        Self { display: ProgressDisplay::new(), progress, started: now, shown_at: now }
    }

    fn add(&mut self, bytes: u64) {
        self.progress.done_bytes = self.progress.total_bytes.min(self.progress.done_bytes + bytes);
        if self.shown_at.elapsed() >= PROGRESS_POLL_INTERVAL {
            (self.shown_at, self.progress.seconds) =
                (Instant::now(), self.started.elapsed().as_secs_f64());
            self.display.show("import", self.progress);
        }
    }
}

/// The state of one pass.
pub(super) struct Pass<'a, 'volume> {
    context: &'a Context<'volume>,
    tally: &'a mut Tally,
    meter: &'a mut ProgressMeter,
    hard_links: HardLinks,
    /// The paths that have been taken before a scanner came to them.
    taken_ahead: HashSet<PathBuf>,
    /// What the pass before this one has left, if there was one and that is known.
    left_before: Option<HashSet<String>>,
    batch: Batch,
    /// The volume as it was before the batch.
    facts: VolumeFacts,
    /// What the batch has written.
    written_bytes: u64,
    /// Once a file has been refused for lack of space, only much smaller ones are tried.
    too_large_bytes: u64,
}

impl<'a, 'volume> Pass<'a, 'volume> {
    /// Imports what the `survey` has found, and its `large_files` first.
    pub fn run(
        context: &'a Context<'volume>,
        (survey, large_files): (Survey, usize),
        left_before: Option<HashSet<String>>,
        tally: &'a mut Tally,
        meter: &'a mut ProgressMeter,
    ) -> Result<(), Stop> {
        let mut pass = Self {
            context,
            tally,
            meter,
            hard_links: survey.hard_links,
            taken_ahead: HashSet::new(),
            left_before,
            batch: Batch::new(),
            facts: context.volume.call(ImportRequest::Measure)?,
            written_bytes: 0,
            too_large_bytes: u64::MAX,
        };
        let taken = pass.take_all(survey.largest.into_values().take(large_files));
        // After an interruption, the files that have been copied whole are still finished.
        taken.and(pass.finish_batch())
    }

    fn take_all(&mut self, large: impl Iterator<Item = (Place, Status)>) -> Result<(), Stop> {
        for (place, status) in large {
            if !self.taken_ahead.contains(&place.path()) {
                let places = self.hard_links.remove(&status.identity).unwrap_or(vec![place]);
                self.take_ahead(places, status.identity)?;
            }
            if self.is_batch_full() {
                self.finish_batch()?;
            }
        }
        let context = self.context;
        let mut scanners =
            Vec::from_iter(context.sources.iter().map(|it| (Scanner::new(&it.top), it)));
        let rank = |facts: &_, source: &Source| match context.deletes {
            true if source.is_kept => u64::MAX,
            true => forecast::rank(facts, source.disk),
            false => 0,
        };
        while let Some(next) =
            (0..scanners.len()).min_by_key(|it| rank(&self.facts, scanners[*it].1))
        {
            if !self.fill_batch(&mut scanners[next].0)? {
                scanners.remove(next);
            }
            self.finish_batch()?;
        }
        Ok(())
    }

    /// Takes from one source until the batch is full. Returns false at the source's end.
    fn fill_batch(&mut self, scanner: &mut Scanner) -> Result<bool, Stop> {
        while !self.is_batch_full() {
            match scanner.next(self.context, &mut self.tally.findings)? {
                None => return Ok(false),
                Some(Step::File(place, status)) => self.take_file(place, &status)?,
                Some(Step::Enter(dir)) => {
                    if let Err(trouble) = merge::resolve(self.context, &dir, true) {
                        scanner.skip_directory();
                        self.tally.findings.add(&dir.path(), 0, trouble.uncopied())?;
                    }
                }
                Some(Step::Gone(place)) => {
                    if !self.taken_ahead.remove(&place.path()) {
                        self.tally.findings.add(&place.path(), 0, Trouble::Gone.uncopied())?;
                    }
                }
                Some(Step::Leave(dir)) => self.batch.add_directory(dir),
            }
        }
        Ok(true)
    }

    fn is_batch_full(&self) -> bool {
        let share_bytes = self.facts.free_bytes.max(0) as u64 / BATCH_SPACE_DIVISOR;
        let max_bytes = if self.context.deletes { share_bytes } else { MAX_BATCH_BYTES };
        self.batch.is_full(max_bytes.clamp(MIN_BATCH_BYTES, MAX_BATCH_BYTES))
    }

    fn finish_batch(&mut self) -> Result<(), Stop> {
        std::mem::replace(&mut self.batch, Batch::new()).finish(self.context, self.tally)?;
        (self.facts, self.written_bytes) = (self.context.volume.call(ImportRequest::Measure)?, 0);
        Ok(())
    }

    fn take_file(&mut self, place: Place, status: &Status) -> Result<(), Stop> {
        if let Some(places) = self.hard_links.remove(&status.identity) {
            self.take_ahead(places, status.identity)?;
        }
        if self.taken_ahead.remove(&place.path()) { Ok(()) } else { self.take(&[place], status) }
    }

    /// Takes those of the survey's `places` that still have this `identity`. They are links to one
    /// file only if all their attributes agree too.
    fn take_ahead(&mut self, places: Vec<Place>, identity: Identity) -> Result<(), Stop> {
        let mut files: Vec<(Vec<Place>, Status)> = Vec::new();
        for place in places {
            let Ok(status) = self.context.tree.status(&place) else { continue };
            if status.identity != identity || status.is(FileKind::Directory) {
                continue;
            }
            self.taken_ahead.insert(place.path());
            match files.iter_mut().find(|(_, other)| other.is_like(&status, false)) {
                Some((names, _)) => names.push(place),
                None => files.push((vec![place], status)),
            }
        }
        files.iter().try_for_each(|(places, status)| self.take(places, status))
    }

    fn take(&mut self, places: &[Place], status: &Status) -> Result<(), Stop> {
        match self.copy(places, status) {
            Ok(()) => Ok(()),
            Err(trouble) => {
                self.tally.leave(self.context, places.iter(), status.stat.size, trouble.uncopied())
            }
        }
    }

    /// Whether a file of `bytes` is worth trying, after `written_bytes` of others.
    fn fits(&self, bytes: u64, written_bytes: u64) -> bool {
        let free_bytes = self.facts.free_bytes.max(0) as u64;
        bytes == 0 || bytes + written_bytes <= free_bytes && bytes < self.too_large_bytes
    }

    fn copy(&mut self, places: &[Place], status: &Status) -> Result<(), Trouble> {
        let context = self.context;
        let copy = FileCopy::plan(context, context.open(&places[0], status)?, places)?;
        let data_bytes = copy.file.data_bytes()?;
        // What stays in its source is not read again by each further pass.
        let was_finished = |place: &Place| {
            let was_left = |left: &HashSet<_>| left.contains(&text::unicode(place.path()));
            context.source(place).is_kept
                && self.left_before.as_ref().is_some_and(|it| !was_left(it))
        };
        if copy.has_all_names() && places.iter().all(was_finished) {
            self.tally.note_finished(places.len() as u64, data_bytes);
            return Ok(());
        }
        self.transfer(copy, data_bytes)
    }

    fn transfer(&mut self, mut copy: FileCopy, data_bytes: u64) -> Result<(), Trouble> {
        let context = self.context;
        let new_bytes = if copy.is_new() { data_bytes } else { 0 };
        // Deleting the batch's sources can bring back at most the space that the batch has taken.
        if context.deletes && self.fits(new_bytes, 0) && !self.fits(new_bytes, self.written_bytes) {
            self.finish_batch().map_err(|Stop(cause)| Trouble::Stop(cause))?;
        }
        if !self.fits(new_bytes, self.written_bytes) {
            let message = format!("the volume has no space for its {}", text::size(new_bytes));
            return Err(Trouble::left(Reason::NoSpace, message));
        }
        let transferred = copy.transfer(context, &mut |bytes| {
            self.meter.add(bytes);
            context.check_interrupted()
        });
        if let Err(Trouble::Left(Reason::NoSpace, _)) = transferred {
            self.too_large_bytes = new_bytes / 2;
        }
        transferred?;
        self.written_bytes += new_bytes;
        self.batch.add_file(copy, data_bytes);
        Ok(())
    }
}
