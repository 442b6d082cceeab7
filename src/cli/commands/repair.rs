//! `epsfs repair`: rebuilds lost nodes in their old locations.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use crate::admin::control::AdminRequest;
use crate::admin::status::VolumeHealth;
use crate::cli::failure::Outcome;
use crate::cli::key::KeySource;
use crate::cli::report::advice::advice;
use crate::cli::report::summaries;
use crate::cli::target::Target;
use crate::cli::terminal::output::{self, say};
use crate::cluster::{Access, OpenSettings};
use crate::format::nodes::NodeId;
use crate::maintenance::repair::RepairReport;

/// Rebuild lost nodes in their old places.
///
/// Use this when a node's directory was deleted or emptied, or a node has come back out of date. If
/// its disk is dead, use `epsfs replace` instead. A mounted volume repairs itself unless it was
/// mounted with repair=off; this command starts at once and waits for the end.
///
/// The volume may be mounted or not. An encrypted volume needs no passphrase, except with --choose.
/// Exits with 1 if the volume is not healthy afterwards.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Repair a mounted volume:
    epsfs repair /data

  After restoring some nodes from a copy, keep the state of node 0:
    epsfs repair /disk1/node --choose 0")]
pub(super) struct RepairArgs {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// Take the volume over from a process on another machine that ended without closing it. Be
    /// sure that the process is gone: two writers destroy a volume
    #[arg(long)]
    force: bool,
    /// If the nodes hold different states of the volume, keep the state of this node and discard
    /// the others
    #[arg(long, value_name = "NODE")]
    choose: Option<u8>,
    /// Keep the chosen state even if some of its files cannot be read
    #[arg(long, requires = "choose")]
    accept_loss: bool,
    /// Join reads that are up to this far apart, which makes fewer requests but reads more bytes.
    /// By default, the repair chooses for each node. For a mounted volume, use the mount option
    /// repair_gap instead
    #[arg(long, value_name = "SIZE", value_parser = crate::cli::args::units::size_or_zero)]
    gap: Option<u64>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

impl RepairArgs {
    pub fn run(self) -> Outcome {
        let settings = OpenSettings {
            force: self.force,
            repair_gap_bytes: self.gap,
            chosen_node: self.choose.map(NodeId),
            ..OpenSettings::new(if self.accept_loss { Access::AcceptLoss } else { Access::Write })
        };
        let target = Target::connect_with(&self.target, settings, &self.key.optional())?;
        if let (Target::Mounted(_), Some(node)) = (&target, settings.chosen_node) {
            target.call::<()>(AdminRequest::Choose { node, accepts_loss: self.accept_loss })?;
        }
        let report: RepairReport = target.call_with_progress(AdminRequest::Repair)?;
        if self.json {
            output::json(&report);
        } else if report.nodes.is_empty() {
            say!("Nothing was rebuilt.");
        } else {
            summaries::print_repair(&report);
        }
        close_and_check_health(target, &self.target)
    }
}

/// Ends a repair or a replacement. If the volume is still degraded or failed, this prints advice
/// and returns a failing exit code. `name` is how the advice refers to the volume.
pub(super) fn close_and_check_health(target: Target, name: &Path) -> Outcome {
    let status = target.checked_status()?;
    target.close()?;
    if matches!(status.state, VolumeHealth::Degraded | VolumeHealth::Failed) {
        output::print_error(&format!("the volume is still {}", status.state.name()));
        for (problem, action) in advice(&status, name) {
            format!("{problem} {action}").lines().for_each(|line| output::print_error(&line));
        }
        return Ok(ExitCode::FAILURE);
    }
    Ok(ExitCode::SUCCESS)
}
