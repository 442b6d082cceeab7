//! `epsfs scrub`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::key::KeySource;
use super::output::{self, say};
use super::target::Target;
use super::{Outcome, reports};
use crate::admin::control::AdminRequest;
use crate::cluster::settings::Access;
use crate::maintenance::repair::ScrubReport;
use crate::text;

/// Verify everything and heal what is damaged, while the volume is in use.
///
/// Exits with 1 if something could not be healed.
#[derive(clap::Args)]
pub(super) struct Scrub {
    /// The volume, or its mount point
    target: PathBuf,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

impl Scrub {
    pub fn run(self) -> Outcome {
        let target = Target::reach(&self.target, Access::Write, &self.key)?;
        let report: ScrubReport = target.work(AdminRequest::Scrub)?;
        target.finish()?;
        if self.json {
            output::json(&report);
        } else {
            say!("The scrub {}.", reports::scrub_summary(&report));
            report.damaged_files.iter().for_each(|path| say!("damaged: {}", text::printable(path)));
        }
        let healed = report.faults_healed >= report.faults_found && report.damaged_files.is_empty();
        Ok(if healed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
