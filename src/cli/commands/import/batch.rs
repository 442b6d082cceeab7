//! Gathers copies, and then makes them safe together, so that many small files share three commits.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};

use super::context::Context;
use super::copy::{FileCopy, Parking};
use super::report::{Findings, Reason, Stop, Totals, Trouble};
use super::scanner::LOST_AND_FOUND;
use super::tree::{Directory, Place};
use super::{merge, removal};
use crate::admin::import::ImportRequest;
use crate::config::import::{
    BATCH_DESCRIPTOR_DIVISOR, MAX_BATCH_FILES, MAX_BATCH_XATTR_BYTES, PARKED_TIME,
    UNFLUSHED_SECONDS,
};
use crate::meta::Timestamp;

/// What one pass over the sources has achieved, and what it has left.
#[derive(Default)]
pub(super) struct Tally {
    pub totals: Totals,
    pub findings: Findings,
    /// The names and the bytes that need no more work.
    pub finished: (u64, u64),
}

impl Tally {
    pub fn note_finished(&mut self, names: u64, bytes: u64) {
        self.finished = (self.finished.0 + names, self.finished.1 + bytes);
    }

    /// Records the trouble of a file with these names and so many bytes.
    pub fn leave<'a>(
        &mut self,
        context: &Context,
        places: impl Iterator<Item = &'a Place>,
        bytes: u64,
        trouble: Trouble,
    ) -> Result<(), Stop> {
        let (reason, message) = match trouble {
            Trouble::Left(reason, message) => (reason, message),
            Trouble::Gone => return Ok(()),
            Trouble::Stop(cause) => return Err(Stop(cause)),
        };
        let places = Vec::from_iter(places.map(|place| match context.deletes_at(place) {
            true => removal::final_place(&context.tree, place),
            false => place.clone(),
        }));
        let links =
            if places.len() > 1 { " (this holds for it or one of its hard links)" } else { "" };
        places.iter().enumerate().try_for_each(|(index, place)| {
            let trouble = Trouble::Left(reason, format!("{message}{links}"));
            self.findings.add(&place.path(), if index == 0 { bytes } else { 0 }, trouble)
        })
    }
}

/// Files that have been copied or compared, and directories that have been gone through.
pub(super) struct Batch {
    /// Each with its bytes of data.
    copies: Vec<(FileCopy, u64)>,
    directories: Vec<Rc<Directory>>,
    data_bytes: u64,
    xattr_bytes: u64,
    max_len: usize,
}

impl Batch {
    pub fn new() -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let max_len = MAX_BATCH_FILES.min(descriptors / BATCH_DESCRIPTOR_DIVISOR) as usize;
        Self { copies: Vec::new(), directories: Vec::new(), data_bytes: 0, xattr_bytes: 0, max_len }
    }

    pub fn add_file(&mut self, copy: FileCopy, data_bytes: u64) {
        self.data_bytes += data_bytes;
        self.xattr_bytes += copy.file.attributes.description.xattr_bytes();
        self.copies.push((copy, data_bytes));
    }

    /// Adds a directory whose entries have all been added, to this batch or to earlier ones.
    pub fn add_directory(&mut self, dir: Rc<Directory>) {
        self.directories.push(dir);
    }

    pub fn is_full(&self, max_data_bytes: u64) -> bool {
        self.copies.len().max(self.directories.len()) >= self.max_len
            || self.data_bytes >= max_data_bytes
            || self.xattr_bytes >= MAX_BATCH_XATTR_BYTES as u64
    }

    /// Makes the latest changes of the sources durable. A power cut could otherwise leave a source
    /// older than its marked copy, and the next move would replace the better of the two.
    fn flush_sources(&self, context: &Context) -> Result<(), Stop> {
        let since = Timestamp::now().seconds() - UNFLUSHED_SECONDS;
        let copies = self.copies.iter().map(|(copy, _)| copy);
        let recent =
            copies.filter(|it| it.gets_mark() && it.file.status.stat.changed.seconds() > since);
        let sources =
            BTreeSet::from_iter(recent.flat_map(FileCopy::places).map(|it| it.dir.source));
        sources.into_iter().map(|index| &context.sources[index]).try_for_each(|source| {
            rustix::fs::syncfs(&*source.handle).map_err(|error| {
                Stop(format!("cannot flush the source {:?}: {error}", source.path()))
            })
        })
    }

    /// Reads the copies back, names them, makes that durable, and in a move deletes their sources.
    pub fn finish(self, context: &Context, tally: &mut Tally) -> Result<(), Stop> {
        let files = Vec::from_iter(self.copies.iter().filter_map(|(copy, _)| copy.to_read_back()));
        let faults: Vec<Option<String>> = context.volume.call(ImportRequest::ReadBack(files))?;
        self.flush_sources(context)?;
        let (mut faults, mut named, mut stop) = (faults.into_iter(), Vec::new(), None);
        for (mut copy, bytes) in self.copies {
            let fault =
                copy.to_read_back().and_then(|_| faults.next().unwrap_or(Some("no answer".into())));
            let fault =
                fault.map(|it| format!("a copy has failed its check ({it}); run `epsfs scrub`"));
            // If what has just been written is wrong, the next batch would fare no better.
            stop = stop.or(fault.clone().filter(|_| copy.is_new()));
            match fault
                .map_or_else(|| copy.name(context), |it| Err(Trouble::Left(Reason::Unverified, it)))
            {
                Ok(()) => named.push((copy, bytes)),
                Err(trouble) => {
                    copy.discard(context);
                    tally.leave(context, copy.places(), bytes, trouble.uncopied())?;
                }
            }
        }
        context.volume.run(ImportRequest::Publish)?;
        if let Some(cause) = stop {
            return Err(Stop(cause));
        }
        let outcomes = delete_sources(context, &named);
        let finish = |((copy, bytes), outcome): (&(FileCopy, u64), _)| {
            finish_file(context, copy, *bytes, outcome, tally)
        };
        // The files that follow a stop may have been deleted, and so must be counted too.
        Vec::from_iter(named.iter().zip(outcomes).map(finish))
            .into_iter()
            .collect::<Result<(), _>>()?;
        drop(named);
        for dir in self.directories {
            if let Err(trouble) = finish_directory(context, &dir) {
                tally.findings.add(&dir.path(), 0, trouble)?;
            }
        }
        Ok(())
    }
}

/// In a move, deletes the sources of copies that have been published. All are parked first, so that
/// they share one wait for programs that were just opening them.
fn delete_sources(context: &Context, named: &[(FileCopy, u64)]) -> Vec<Result<(), Trouble>> {
    let copies = || named.iter().map(|(copy, _)| copy);
    let parkings = Vec::from_iter(copies().map(|copy| {
        copy.file.attributes.check_storable()?;
        (copy.deleted_names(context) > 0).then(|| copy.park_source(context)).transpose()
    }));
    let wait_if_any = |is_out_of_reach: bool| {
        let is_so = |it: &Option<Parking>| {
            it.as_ref().is_some_and(|it| it.is_out_of_reach() == is_out_of_reach)
        };
        if parkings.iter().flatten().any(is_so) { PARKED_TIME } else { Duration::ZERO }
    };
    // A file that could not be parked can be found until it is deleted, so its wait comes after.
    let (wait_before, wait_after) = (wait_if_any(true), wait_if_any(false));
    std::thread::sleep(wait_before);
    let (endings, mut stop) = end_marks(context, named);
    let delete = |((copy, parking), ended): ((&FileCopy, Result<_, Trouble>), _)| {
        let Some(parking) = parking? else { return Ok(false) };
        stop.clone().map_or(Ok(()), |cause| Err(Trouble::Stop(cause)))?;
        let deleted = copy.delete_source(context, parking, ended);
        if let Err(Trouble::Stop(cause)) = &deleted {
            stop = Some(cause.clone());
        }
        deleted.map(|()| true)
    };
    let deletions = Vec::from_iter(copies().zip(parkings).zip(endings).map(delete));
    std::thread::sleep(wait_after);
    let check = |(copy, is_deleted): (&FileCopy, Result<bool, Trouble>)| {
        if is_deleted? { copy.check_deleted(context) } else { Ok(()) }
    };
    copies().zip(deletions).map(check).collect()
}

/// Ends the marks for good before any source is deleted, so that no copy is both marked and the only
/// one. An outdated copy keeps its mark, and its source stays. The cause comes back if none may go.
fn end_marks(
    context: &Context,
    named: &[(FileCopy, u64)],
) -> (Vec<Result<(), Trouble>>, Option<String>) {
    let is_moved = |copy: &FileCopy| copy.deleted_names(context) > 0;
    let end = |(copy, _): &(FileCopy, u64)| match is_moved(copy) {
        false => Ok(()),
        true if copy.is_outdated() => Err(Trouble::changed()),
        true => copy.unmark(context),
    };
    let endings = Vec::from_iter(named.iter().map(end));
    let publish = || context.volume.run(ImportRequest::Publish);
    let published = named.iter().any(|(copy, _)| is_moved(copy)).then(publish);
    (endings, published.and_then(Result::err).map(|trouble| Stop::from(trouble).0))
}

fn finish_file(
    context: &Context,
    copy: &FileCopy,
    bytes: u64,
    outcome: Result<(), Trouble>,
    tally: &mut Tally,
) -> Result<(), Stop> {
    let names = copy.places().len() as u64;
    if matches!(outcome, Err(Trouble::Left(Reason::Changed, _))) {
        copy.withdraw(context);
    } else if copy.is_new() {
        tally.totals.imported_files += names;
        tally.totals.imported_bytes += bytes;
    }
    if let Err(trouble) = outcome {
        return tally.leave(context, copy.places(), bytes, trouble);
    }
    tally.totals.present_files += if copy.is_new() { 0 } else { names };
    tally.totals.deleted_files += copy.deleted_names(context) as u64;
    tally.note_finished(names, bytes);
    Ok(())
}

/// Deletes a directory that a move has emptied, unless it has attributes that the volume's lacks.
fn finish_directory(context: &Context, dir: &Rc<Directory>) -> Result<(), Trouble> {
    let Some(parent) = dir.parent.clone() else { return Ok(()) };
    let attributes = merge::read_attributes(context, dir)?;
    attributes.check_storable()?;
    let above = merge::resolve(context, &parent, false)?.id;
    let found = above.map(|id| context.volume.find((id, dir.name.clone()))).transpose()?.flatten();
    if let Some(what) = found.map_or(Some("another name"), |(_, it)| attributes.difference(&it)) {
        let message =
            format!("the directory in the volume has {what}; this concerns no file in it");
        return Err(Trouble::left(Reason::Directory, message));
    }
    let is_kept = parent.parent.is_none() && dir.name == LOST_AND_FOUND;
    let place = Place { dir: parent, name: dir.name.clone() };
    if !context.deletes_at(&place) || is_kept || !removal::is_empty(&context.tree, dir)? {
        return Ok(());
    }
    removal::delete_directory(&context.tree, &place)
}
