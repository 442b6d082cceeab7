//! `epsfs scrub`: verifies all data and repairs what is damaged.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::admin::control::AdminRequest;
use crate::cli::failure::Outcome;
use crate::cli::key::KeySource;
use crate::cli::report::summaries;
use crate::cli::target::Target;
use crate::cli::terminal::output::{self, say};
use crate::cluster::Access;
use crate::maintenance::repair::ScrubReport;
use crate::text;

/// Read and verify all data, and repair what is damaged.
///
/// A scrub finds damage in data that nobody has read lately. The volume may be mounted and in use
/// meanwhile. A mounted volume scrubs itself every 30 days, unless the setting scrub says
/// otherwise (see `epsfs set --help`).
///
/// If something cannot be repaired, the command lists any damaged files and exits with 1.
#[derive(clap::Args)]
#[command(after_long_help = "\
Example:
  Scrub a mounted volume now:
    epsfs scrub /data")]
pub(super) struct ScrubArgs {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

impl ScrubArgs {
    pub fn run(self) -> Outcome {
        let target = Target::connect(&self.target, Access::Write, &self.key)?;
        let report: ScrubReport = target.call_with_progress(AdminRequest::Scrub)?;
        target.close()?;
        if self.json {
            output::json(&report);
        } else {
            say!("The scrub {}.", summaries::scrub_summary(&report));
            report.damaged_files.iter().for_each(|path| say!("damaged: {}", text::printable(path)));
            if report.more_damaged_files {
                say!(
                    "More files are damaged. To list them all, unmount and run: epsfs fsck VOLUME"
                );
            }
            if report.metadata_lost {
                say!("Some metadata cannot be read. Reconnect any absent nodes.");
                say!("To list the files that this has hit, unmount and run: epsfs fsck VOLUME");
            }
        }
        let is_whole = report.damaged_files.is_empty() && !report.metadata_lost;
        let healed = report.faults_healed >= report.faults_found && is_whole;
        Ok(if healed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
