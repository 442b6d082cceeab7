//! `epsfs import`: copies or moves directories into a volume.
//!
//! This process reads and deletes the sources, with the user's rights. The volume's part is in
//! `admin/import/`, and runs in the daemon if the volume is mounted.
//!
//! A [`survey`] first weighs the sources, and [`forecast`] says whether they fit. A [`pass`] then
//! takes the files in *batches* ([`batch`]), and each file goes through these steps ([`copy`]):
//!
//! 1. It is opened under a file lease ([`leases`]), and written to an unnamed file in the volume. If
//!    the volume has a file at its path, the two are compared instead. If that is an earlier move's
//!    untouched copy of this source, and out of date, it is copied anew.
//! 2. The batch is sealed, and all its shards are read back from the nodes.
//! 3. If the source has not changed, the copy gets its names, and those are committed.
//! 4. In a move, the copy becomes the user's own, which no move replaces. The copy and the source are
//!    checked once more, and the source is deleted ([`removal`]).
//!    If a program has still got hold of it for writing, it is put back ([`rescue`]).
//!
//! A move makes further passes, for the files that had to wait for others, and to find what is left.
//!
//! | File | Its job |
//! |---|---|
//! | `sources`, `destination` | What the arguments name |
//! | `tree`, `scanner`, `source_file` | Reaching, listing and reading the sources |
//! | `exclusions`, `snapraid` | What does not belong in the volume |
//! | `merge` | Which source's name counts |
//! | `context`, `link` | What all parts share, and the connection to the volume |
//! | `report` | What has been done and left |
//!
//! # Invariants
//!
//! - Every file is whole in its source or under its name in the volume, at every moment.
//! - A name in the volume never refers to part of a file. It is replaced only if it is a move's own
//!   untouched copy of the same source.
//! - No record of progress is kept. What the sources still have is what is left to do.

mod batch;
mod context;
mod copy;
mod destination;
mod exclusions;
mod forecast;
mod leases;
mod link;
mod merge;
mod pass;
mod removal;
mod report;
mod rescue;
mod scanner;
mod snapraid;
mod source_file;
mod sources;
mod survey;
mod tree;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::admin::import::{ImportRequest, VolumeFacts};
use crate::cli::failure::{CommandError, Outcome};
use crate::cli::key::KeySource;
use crate::cli::target::Target;
use crate::cli::terminal::{output, signals};
use crate::cluster::Access;
use crate::error::Error;
use crate::text;
use crate::volume::InodeDescription;
use batch::Tally;
use context::Context;
use destination::Destination;
use exclusions::Exclusions;
use forecast::Forecast;
use leases::FileLeases;
use link::VolumeLink;
use pass::{Pass, ProgressMeter};
use report::{Report, Stop, Trouble, WithoutSnapraidParity};
use sources::Source;
use survey::Survey;
use tree::SourceTree;

/// Copy or move directories into a volume.
///
/// The contents of all sources are merged into the target, with their owners, modes, times, hard
/// links, holes, ACLs and extended attributes. Nothing is overwritten: where two files differ at one
/// path, the volume's or the first source's counts, and the other stays where it is. Nodes are left
/// out, and file systems that are mounted beneath a source are not entered.
///
/// With --move, the sources may lie on the disks that hold the nodes. The volume then grows as the
/// sources shrink. A file is deleted only when its copy has the volume's full parity, has been read
/// back from the nodes, and nobody has changed the file or has it open for writing.
///
/// The volume may be mounted or not. It is safe to stop the command at any point; run it again to go
/// on. It names what it has left, and then exits with 1.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Copy a directory's contents to /data/photos:
    epsfs import /data/photos /home/ann/photos

  See whether two full disks, which also hold nodes, will fit; then move their files in:
    epsfs import /data /disk1 /disk2 --move --dry-run
    epsfs import /data /disk1 /disk2 --move")]
pub(super) struct ImportArgs {
    /// The volume's mount point or a directory in it, its pool directory, or any of its nodes
    target: PathBuf,
    /// The directories whose contents to import. A mergerfs pool stands for its branches, and
    /// nothing is deleted from its read-only ones
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<PathBuf>,
    /// Delete each file from its source once its copy is safe
    #[arg(long = "move")]
    is_move: bool,
    /// Change nothing, and say what would be left and whether all will fit
    #[arg(long)]
    dry_run: bool,
    /// Move files that SnapRAID protects, or whose writers cannot be seen, as on a network mount
    #[arg(long, requires = "is_move")]
    force: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

impl From<Stop> for CommandError {
    fn from(Stop(cause): Stop) -> Self {
        Self::Import(cause)
    }
}

impl From<Trouble> for CommandError {
    fn from(trouble: Trouble) -> Self {
        Stop::from(trouble).into()
    }
}

impl ImportArgs {
    pub fn run(self) -> Outcome {
        let sources = sources::open_all(&self.sources, self.is_move)?;
        let access = if self.dry_run { Access::Read } else { Access::Write };
        let (target, destination) = Destination::find(&self.target, access, &self.key)?;
        let context = self.connect(&target, &destination, sources);
        let report = context.and_then(|context| self.import(context, destination));
        let closed = target.close();
        let mut report = report?;
        report.stopped = report.stopped.or(closed.err().map(|error| error.to_string()));
        report.complete = report.stopped.is_none()
            && report.findings.left_files == 0
            && (report.fits || !self.dry_run);
        if self.json {
            output::json(&report)
        } else {
            report.print()
        }
        report.stopped.iter().for_each(output::print_error);
        Ok(ExitCode::from(u8::from(!report.complete)))
    }

    fn connect<'a>(
        &self,
        target: &'a Target,
        destination: &Destination,
        sources: Vec<Source>,
    ) -> Result<Context<'a>, CommandError> {
        let (volume, mount_key, pool) = match target {
            Target::Mounted(daemon) => {
                let refused = |it| CommandError::from_call(it, daemon.info.mount_point.as_ref());
                let (channel, key_file) = daemon.begin_import().map_err(refused)?;
                (VolumeLink::Mounted(channel.into()), key_file, daemon.info.volume.as_ref())
            }
            Target::Opened(admin) => {
                (VolumeLink::Opened(admin.import().into()), None, &*self.target)
            }
        };
        let facts = volume.call(ImportRequest::Measure)?;
        let keys = mount_key.into_iter().chain(self.key.file().map(Into::into));
        let exclusions =
            Exclusions::new(&facts, keys, pool, target.mount_device(), destination.id());
        let is_interrupted = Arc::new(AtomicBool::new(false));
        let flag = is_interrupted.clone();
        // A second signal ends the process at once, which is as safe.
        signals::on_termination(move || {
            if flag.swap(true, Relaxed) {
                std::process::exit(1);
            }
        })?;
        Ok(Context {
            volume,
            target: destination.id(),
            tree: SourceTree::new(sources.iter().map(|it| it.handle.clone()).collect()),
            sources,
            exclusions,
            leases: FileLeases::start().map_err(Error::Short)?,
            is_move: self.is_move,
            deletes: self.is_move && !self.dry_run,
            is_forced: self.force,
            is_interrupted,
        })
    }

    fn import(
        &self,
        mut context: Context,
        destination: Destination,
    ) -> Result<Report, CommandError> {
        let is_own =
            |it: &&Source| self.is_move && context.exclusions.is_in_volume(it.top.identity);
        if let Some(source) = context.sources.iter().find(is_own) {
            return Err(sources::shows_volume(&format!("{:?}", source.path())));
        }
        let mut report = Report { dry_run: self.dry_run, ..Report::default() };
        let begin = ImportRequest::Begin { needs_full_parity: self.is_move };
        match context.volume.run(begin) {
            Err(trouble) if self.dry_run => report.stopped = Some(Stop::from(trouble).0),
            begun => begun?,
        }
        let (mut survey, forecast) = self.survey(&context, &mut report)?;
        let _parked = removal::LeftParked(&context.tree, std::mem::take(&mut survey.parked));
        if context.volume.call(ImportRequest::WasMarkerSeen)? {
            return Err(sources::shows_volume("a source"));
        }
        check_as_private(&context, destination.expected_mode(&context)?)?;
        let facts: VolumeFacts = context.volume.call(ImportRequest::Measure)?;
        let risks = if self.is_move { risks(&context, &facts, &survey) } else { Vec::new() };
        if !risks.is_empty() && !self.force && !self.dry_run {
            let risks = risks.join(". ");
            let message =
                format!("{risks}. To move all the same, add --force. Nothing has been changed");
            return Err(CommandError::Import(message));
        }
        let advice = if self.force { "" } else { ". The move needs --force" };
        report.notes.extend(risks.into_iter().map(|risk| risk + advice));
        report.notes.extend(context.sources.iter().filter(|it| it.is_kept).map(|it| {
            let path = it.path();
            format!("mergerfs has {path:?} as read-only, so its files are copied and not deleted")
        }));
        if self.is_move && !facts.survives_disk_loss {
            report
                .notes
                .push("the volume would not survive the loss of a disk; see `epsfs status`".into());
        }
        if survey.files_linked_outside > 0 {
            report.notes.push(format!(
                "names outside the sources are hard links to {} in them. Such a file frees no \
                 space, and takes it twice if those names are imported by another command",
                text::count(survey.files_linked_outside, "file")
            ));
        }
        if self.dry_run {
            return Ok(Report { totals: survey.totals, findings: survey.findings, ..report });
        }
        let id = destination.prepare(&context)?;
        let target: InodeDescription = context.volume.call(ImportRequest::Describe(id))?;
        check_as_private(&context, target.stat.mode)?;
        context.target = Some(id);
        context.exclusions.set_target(id);
        report.stopped =
            self.make_passes(&context, (survey, forecast), &mut report).err().map(|it| it.0);
        Ok(report)
    }

    /// Surveys the sources, and puts the forecast into the report.
    fn survey(&self, context: &Context, report: &mut Report) -> Result<(Survey, Forecast), Stop> {
        let survey = Survey::take(context, self.dry_run)?;
        let facts: VolumeFacts = context.volume.call(ImportRequest::Measure)?;
        let forecast = Forecast::new(&facts, &survey.load, &survey.largest_loads(context));
        report.lacking_bytes = forecast.lacking_bytes;
        report.lacking_memory_bytes = forecast::lacking_memory_bytes(&facts, &survey.load);
        report.fits = report.lacking_bytes == 0 && report.lacking_memory_bytes == 0;
        report.free_bytes_after = forecast.free_bytes_after;
        report.without_snapraid_parity = (self.is_move && report.lacking_bytes > 0)
            .then(|| forecast_without_parity(context, &facts, &survey))
            .flatten();
        Ok((survey, forecast))
    }

    /// A move passes over the sources again if the last pass has deleted something, or has copied
    /// what others wait for: once in any case, and then for as long as ever fewer files are waiting
    /// for space or for an earlier source.
    fn make_passes(
        &self,
        context: &Context,
        (mut survey, mut forecast): (Survey, Forecast),
        report: &mut Report,
    ) -> Result<(), Stop> {
        let (mut meter, mut is_first) = (ProgressMeter::new(survey.data_bytes), true);
        loop {
            let (files, bytes) = (survey.files, survey.data_bytes);
            let mut tally = Tally { totals: report.totals, ..Tally::default() };
            let left_before = (!is_first).then(|| report.findings.left_paths()).flatten();
            let work = (survey, forecast.large_files);
            let passed = Pass::run(context, work, left_before, &mut tally, &mut meter);
            let Tally { totals, mut findings, finished } = tally;
            if passed.is_err() || findings.waiting_files > 0 {
                // The pass has not come to all files, so the survey says how much is left.
                findings.left_files = findings.left_files.max(files.saturating_sub(finished.0));
                findings.left_bytes = findings.left_bytes.max(bytes.saturating_sub(finished.1));
            }
            let may_have_unblocked = findings.waiting_files > 0
                && totals.imported_files > report.totals.imported_files
                && context.sources.iter().any(|it| it.is_kept);
            let goes_on = (totals.deleted_files > report.totals.deleted_files
                || may_have_unblocked)
                && (std::mem::take(&mut is_first)
                    || (1..report.findings.waiting_files).contains(&findings.waiting_files));
            (report.totals, report.findings) = (totals, findings);
            if passed.is_err() || !goes_on {
                return passed;
            }
            (survey, forecast) = self.survey(context, report)?;
        }
    }
}

/// Fails if a target of this `mode` would open a source's files to more users.
fn check_as_private(context: &Context, mode: u32) -> Result<(), CommandError> {
    context.sources.iter().try_for_each(|source| {
        merge::check_as_private(context, &source.top, mode).map_err(|trouble| {
            let (path, Stop(cause)) = (source.path(), trouble.into());
            CommandError::Import(format!("cannot import {path:?}: {cause}"))
        })
    })
}

/// SnapRAID's parity takes the space that the volume's needs, so a full array never fits beside it.
fn forecast_without_parity(
    context: &Context,
    facts: &VolumeFacts,
    survey: &Survey,
) -> Option<WithoutSnapraidParity> {
    let (paths, loads): (Vec<_>, Vec<_>) = snapraid::parity_files(facts).into_iter().unzip();
    let forecast =
        Forecast::after_deleting(&loads, facts, &survey.load, &survey.largest_loads(context));
    (!paths.is_empty()).then(|| WithoutSnapraidParity {
        paths: paths.iter().map(text::unicode).collect(),
        lacking_bytes: forecast.lacking_bytes,
        free_bytes_after: forecast.free_bytes_after,
    })
}

/// What a move would put at risk, so that it needs `--force`.
fn risks(context: &Context, facts: &VolumeFacts, survey: &Survey) -> Vec<String> {
    let inside = survey.findings.snapraid_file.clone();
    let outside = || context.sources.iter().find_map(|it| snapraid::sign_outside(it, facts));
    let snapraid = inside.or_else(outside).map(|it| {
        format!(
            "SnapRAID protects these disks ({it:?}). From the first deletion on, its parity alone no \
             longer protects the files that remain on its data disks. Stop its scheduled syncs, so \
             that `snapraid fix -i` can still use the moved files"
        )
    });
    let views = context.sources.iter().filter(|it| it.is_view() && !it.is_kept).map(|it| {
        let (path, kind) = (it.path(), &it.mount.kind);
        format!("{path:?} is on {kind}, where a program could write to a file unseen while it is deleted")
    });
    snapraid.into_iter().chain(views).collect()
}
