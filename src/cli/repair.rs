//! `epsfs repair`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::advice::advice;
use super::key::KeySource;
use super::output::{self, say};
use super::target::Target;
use super::{Outcome, reports};
use crate::admin::control::AdminRequest;
use crate::admin::status::{VolumeHealth, VolumeStatus};
use crate::cluster::settings::{Access, OpenSettings};
use crate::format::nodes::NodeId;
use crate::maintenance::repair::RepairReport;

/// Rebuild lost nodes now and wait, whether the volume is mounted or not.
///
/// An encrypted volume needs no passphrase for it, except with --choose. Exits with 1 if the volume is not healthy afterwards.
#[derive(clap::Args)]
pub(super) struct Repair {
    /// The volume, or its mount point
    target: PathBuf,
    /// Take the volume from a process on another machine that has not closed it, and is gone
    #[arg(long)]
    force: bool,
    /// Where the nodes hold different states of the volume, keep this node's and give up the others
    #[arg(long, value_name = "NODE")]
    choose: Option<u8>,
    /// Keep the chosen state even if some of its files cannot be read
    #[arg(long, requires = "choose")]
    accept_loss: bool,
    /// Read through gaps up to this long: fewer requests for more bytes. A mount has -o repair_gap
    #[arg(long, value_name = "SIZE", value_parser = super::units::size)]
    gap: Option<u64>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

impl Repair {
    pub fn run(self) -> Outcome {
        let settings = OpenSettings {
            force: self.force,
            repair_gap_bytes: self.gap.unwrap_or(0),
            chosen_node: self.choose.map(NodeId),
            ..OpenSettings::new(if self.accept_loss { Access::AcceptLoss } else { Access::Write })
        };
        let target = Target::reach_with(&self.target, settings, &self.key.optional())?;
        if let (Target::Mounted(_), Some(node)) = (&target, settings.chosen_node) {
            target.call::<()>(AdminRequest::Choose { node, accepts_loss: self.accept_loss })?;
        }
        let report: RepairReport = target.work(AdminRequest::Repair)?;
        if self.json {
            output::json(&report);
        } else if report.nodes.is_empty() {
            say!("Nothing was rebuilt.");
        } else {
            reports::print_repair(&report);
        }
        conclude(target, &self.target)
    }
}

/// After a repair: fails, with advice, if the volume still needs something.
pub(super) fn conclude(target: Target, name: &Path) -> Outcome {
    let status: VolumeStatus = target.call(AdminRequest::Status)?;
    target.finish()?;
    if matches!(status.state, VolumeHealth::Degraded | VolumeHealth::Failed) {
        output::complain(&format!("the volume is still {}", status.state.name()));
        for (problem, action) in advice(&status, name) {
            output::complain(&format!("{problem} {action}"));
        }
        return Ok(ExitCode::FAILURE);
    }
    Ok(ExitCode::SUCCESS)
}
