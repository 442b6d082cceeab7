//! `epsfs fsck`: checks an unmounted volume, and optionally repairs it.

use std::path::{Path, PathBuf};
use std::time::Instant;

use crate::admin::control::AdminRequest;
use crate::admin::fsck::{self, FsckFault, FsckReport};
use crate::cli::failure::{CommandError, Outcome};
use crate::cli::key::KeySource;
use crate::cli::target::{self, Target};
use crate::cli::terminal::output::{self, say};
use crate::cli::terminal::progress;
use crate::cluster::{Access, OpenSettings};
use crate::config::cli::MAX_FAULTS_SHOWN;
use crate::maintenance::Goal;
use crate::maintenance::repair::{Progress, RepairReport, ScrubReport};
use crate::text;
use crate::volume::Volume;

// These are the exit codes of fsck(8).
const CORRECTED: u8 = 1;
const FAULTS_LEFT: u8 = 4;
pub(super) const COULD_NOT_RUN: u8 = 8;
pub(super) const USAGE: u8 = 16;

/// Check an unmounted volume, and optionally repair it.
///
/// The check reads everything: the nodes' labels, every checksum, the parity and the directory
/// tree. It changes nothing without --repair. To check a mounted volume, use `epsfs scrub`. No
/// check is needed after a crash or a power cut.
///
/// Exits with 0 if the volume is clean, 1 if faults were corrected, 4 if faults are left, 8 if the
/// check could not run, and 16 for wrong usage.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  List the faults and the damaged files:
    epsfs fsck /disk1/node

  Repair all that can be repaired:
    epsfs fsck --repair /disk1/node")]
pub(super) struct FsckArgs {
    /// The pool or any one node, as a directory or an s3://BUCKET/PREFIX
    volume: PathBuf,
    /// Rebuild what is missing or damaged, and free the space of deleted data
    #[arg(long)]
    repair: bool,
    /// Make the volume usable again even though data is lost
    ///
    /// This discards invalid metadata records, and the latest changes if every copy of the journal
    /// is damaged. Files that have lost their names go to lost+found. Where the nodes contradict
    /// each other, the data is kept as it is stored, right or wrong.
    #[arg(long, requires = "repair")]
    accept_loss: bool,
    /// Only check that the volume would mount, as is done at boot. Missing nodes do not count as
    /// faults
    #[arg(long, conflicts_with_all = ["repair", "json"])]
    quick: bool,
    /// Take the volume over from a process on another machine that ended without closing it. Be
    /// sure that the process is gone: two writers destroy a volume
    #[arg(long, requires = "repair")]
    force: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

/// Opens the volume without changing it and checks everything, showing the progress.
pub(super) fn check(volume: &Path, key: &KeySource) -> Result<FsckReport, CommandError> {
    Ok(open_and_check(volume, key)?.1)
}

/// Like `check`. The volume stays open if it has more damaged files than the report.
fn open_and_check(
    volume: &Path,
    key: &KeySource,
) -> Result<(Option<Volume>, FsckReport), CommandError> {
    let volume = target::open(volume, OpenSettings::for_rescue(), key)?;
    let mut display = progress::ProgressDisplay::new();
    let report = fsck::check(&volume, |progress| display.show("check", progress))?;
    Ok((Some(volume).filter(|_| report.packs_of_more_files.is_some()), report))
}

/// Prints the report as JSON. The damaged files may be too many to hold, so each is printed as it is
/// found.
fn print_json(report: &FsckReport, volume: Option<&Volume>) -> Result<(), CommandError> {
    let others = serde_json::to_string_pretty(report).expect("reports are plain data");
    say!("{{\n  \"damaged_files\": [");
    let mut paths = report.all_damaged_files(volume).peekable();
    while let Some(path) = paths.next() {
        let comma = if paths.peek().is_some() { "," } else { "" };
        say!("    {}{comma}", serde_json::Value::from(path?));
    }
    say!("  ],{}", others.trim_start_matches('{'));
    Ok(())
}

impl FsckArgs {
    pub fn run(self) -> Outcome {
        if self.quick {
            let volume =
                target::open(&self.volume, OpenSettings::new(Access::Read), &self.key.optional())?;
            let (store, name) = (volume.store(), text::printable(&self.volume));
            say!(
                "{name}: {} of {} nodes; data not checked",
                store.cluster().members().readable().len(),
                store.cluster().members().all().len()
            );
            let conflict = Vec::from_iter(fsck::divergence_fault(store));
            print_faults("fault", &conflict);
            let is_refused = store.journal().is_damaged()
                || store.journal().health().has_bad_records()
                || !conflict.is_empty();
            return Ok(if is_refused { FAULTS_LEFT } else { 0 }.into());
        }
        let (mut volume, mut found) = open_and_check(&self.volume, &self.key)?;
        let was_clean = found.clean;
        if self.repair {
            volume = None;
            match self.repair_volume(&found) {
                Err(failure) if was_clean => return Err(failure),
                Err(failure) => output::print_error(&failure),
                Ok(()) => {}
            }
            if !was_clean {
                let before = found.faults;
                (volume, found) = open_and_check(&self.volume, &self.key)?;
                found.note_corrected(before);
            }
        }
        if self.json {
            print_json(&found, volume.as_ref())?
        } else {
            self.print(&found, volume.as_ref())?
        }
        Ok(match (found.clean, was_clean) {
            (true, true) => 0,
            (true, false) => CORRECTED,
            (false, _) => FAULTS_LEFT,
        }
        .into())
    }

    /// Repairs the faults that the check has `found`, and frees the space of deleted data.
    fn repair_volume(&self, found: &FsckReport) -> Result<(), CommandError> {
        let access = if self.accept_loss { Access::AcceptLoss } else { Access::Write };
        let volume = target::open(
            &self.volume,
            OpenSettings { force: self.force, ..OpenSettings::new(access) },
            &self.key,
        )?;
        let maintenance = volume.maintenance().clone();
        let store = maintenance.store();
        // The repair runs before the scrub, so it must be told which shards are wrong. It would
        // otherwise rebuild from them.
        store.packs().damage().load_inconsistencies(&found.damage);
        let target = Target::opened(volume);
        found.misrecorded.iter().try_for_each(|id| store.journal().correct_record(*id))?;
        // Only a scrub clears the record of damage that no longer exists.
        if !found.clean || store.packs().damage().known_damage() != Default::default() {
            target.call_with_progress::<RepairReport>(AdminRequest::Repair)?;
            target.call_with_progress::<ScrubReport>(AdminRequest::Scrub)?;
        }
        let garbage_bytes =
            || store.journal().with_pack_usage(|usage| usage.totals().garbage_bytes);
        let (mut display, total_bytes, started) =
            (progress::ProgressDisplay::new(), garbage_bytes(), Instant::now());
        maintenance.mover().run_while(Goal::Tidy, || {
            let done_bytes = total_bytes.saturating_sub(garbage_bytes());
            display.show(
                "clean",
                Progress { done_bytes, total_bytes, seconds: started.elapsed().as_secs_f64() },
            );
            true
        })?;
        target.close()
    }

    fn print(&self, check: &FsckReport, volume: Option<&Volume>) -> Result<(), CommandError> {
        print_faults("corrected", &check.corrected);
        print_faults("fault", &check.faults);
        let mut damaged_files = 0;
        for path in check.all_damaged_files(volume) {
            say!("damaged file: {}", text::printable(path?));
            damaged_files += 1;
        }
        say!("{}", summary(check, damaged_files));
        let name = text::shell_word(&self.volume);
        for node in check.taken_offline.iter() {
            say!("Node {node} has been taken offline. First run: epsfs node online {name} {node}");
        }
        for node in (check.vacated - check.taken_offline).iter() {
            say!(
                "The other nodes have all the data of node {node}. Connect its disk again, or run:"
            );
            say!("epsfs replace {name} {node} NEW-DIR, or else: epsfs remove {name} {node}");
        }
        if check.needs_choice {
            say!("The nodes hold different states of the volume, and fsck does not choose one.");
            say!("To copy files out of the state of node N: epsfs extract {name} DEST --choose N");
            say!("To keep that state and discard the others: epsfs repair {name} --choose N");
        } else if check.bad_records {
            say!("Some metadata records are invalid. Everything not listed above can be read:");
            say!("`epsfs extract {name} DEST` copies it out, and a mount with `-o ro` shows it.");
            say!("To write again without what is lost: epsfs fsck --repair --accept-loss {name}");
        } else if !check.damaged_files.is_empty() {
            say!(
                "Reconnect any absent nodes. If there are none, restore those files from a backup."
            );
            say!("All other files can be read, and `epsfs extract {name} DEST` copies them out.");
        } else if check.faults.len() > check.vacated.len()
            && !self.repair
            && check.taken_offline.is_empty()
        {
            say!("No file is damaged. To repair the faults: epsfs fsck --repair {name}");
        }
        Ok(())
    }
}

/// Returns the last line of a check: what was checked, and the verdict.
pub(super) fn summary(check: &FsckReport, damaged_files: usize) -> String {
    let verdict = match check.clean {
        true => "clean".into(),
        false => {
            let files = text::count(damaged_files, "damaged file");
            format!("{}, {files}", text::count(check.faults.len(), "fault"))
        }
    };
    let (inodes, segments) = (
        text::count(check.inodes as usize, "inode"),
        text::count(check.segments as usize, "segment"),
    );
    format!("Checked {inodes} and {segments} ({}): {verdict}.", text::size(check.read_bytes))
}

/// Prints the first faults, each on a line that begins with `kind`.
pub(super) fn print_faults(kind: &str, faults: &[FsckFault]) {
    for fault in faults.iter().take(MAX_FAULTS_SHOWN) {
        let place = fault.path.as_ref().map(|path| format!("{path}: ")).unwrap_or_default();
        say!("{kind}: {}", text::printable(place + &fault.problem));
    }
    if faults.len() > MAX_FAULTS_SHOWN {
        say!(
            "{kind}: and {} more, which `epsfs fsck --json` lists",
            faults.len() - MAX_FAULTS_SHOWN
        );
    }
}
