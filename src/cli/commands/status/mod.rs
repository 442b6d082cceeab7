//! `epsfs status`: shows the health of one volume, or of all that are mounted.
//!
//! [`fetch`] gets the statuses. Each of the other files prints them in one format.

mod check;
mod drive_table;
mod fetch;
mod page;
mod prometheus;
mod watch;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use crate::admin::status::VolumeStatus;
use crate::cli::failure::{CommandError, Outcome};
use crate::cli::key::KeySource;
use crate::cli::target::Target;
use crate::cli::terminal::output;
use crate::cluster::Access;
pub(super) use check::UNKNOWN;

/// Show a volume's health, what is wrong, and what to do about it.
///
/// The state is healthy, degraded (some redundancy is lost, but all files can be read), repairing,
/// or failed (some data cannot be read). Each problem is followed by the action that fixes it.
///
/// The table has a row for each node. READ, WRITE and CKSUM count the node's failed reads, failed
/// writes and checksum errors. If a node is not online, the reason is shown under its row.
///
/// A second table names each node's drive. If smartctl is installed, it also shows the drive's
/// health. A sleeping drive is not woken.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Show one volume:
    epsfs status /data

  Follow a repair:
    epsfs status /data --watch

  Check all mounted volumes from a monitoring system:
    epsfs status --check")]
pub(super) struct StatusArgs {
    /// The volume's mount point, its pool directory, or any of its nodes [default: every mounted
    /// volume]
    target: Option<PathBuf>,
    /// Print one line, and exit with 0 (OK), 1 (warning), 2 (critical) or 3 (unknown)
    #[arg(long, group = "format")]
    check: bool,
    /// Print JSON: one object, or without a TARGET a list of objects
    #[arg(long, group = "format")]
    json: bool,
    /// Keep showing the nodes and any repair, until Ctrl-C
    #[arg(long, group = "format", requires = "target")]
    watch: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long, group = "format")]
    prometheus: bool,
    /// Give every node a row, even if there are more than 16
    #[arg(long, group = "format")]
    all: bool,
    #[command(flatten)]
    key: KeySource,
}

impl StatusArgs {
    pub fn run(self) -> Outcome {
        // The status shows everything that the log would say.
        log::set_max_level(log::LevelFilter::Off);
        let key = self.key.optional();
        let fetch = |target: &Path| self.fetch(target, &key);
        if let Some(target) = self.target.as_ref().filter(|_| self.watch) {
            watch::run(|| fetch(target))?;
            return Ok(ExitCode::SUCCESS);
        }
        let targets = self.target.clone().map_or_else(fetch::mount_points, |target| vec![target]);
        let fetched = fetch::in_parallel(&targets, fetch);
        if self.check {
            return Ok(check::report(&fetched));
        }
        if self.prometheus {
            output::line(prometheus::render_all(&fetched, self.target.is_none()));
            let failures = || fetched.iter().filter_map(|(_, status)| status.as_ref().err());
            failures().for_each(output::print_error);
            // A volume that is down is no failure here. A script that keeps the output only on
            // success must still get the metric that says so.
            return Ok(u8::from(!failures().all(check::is_down)).into());
        }
        let (mut found, mut code) = (Vec::new(), ExitCode::SUCCESS);
        for (target, status) in fetched {
            match status {
                Ok(status) => found.push((target, status)),
                Err(error) if self.target.is_some() => return Err(error),
                Err(error) => {
                    output::print_error(&error);
                    code = ExitCode::FAILURE;
                }
            }
        }
        self.show(&found, code == ExitCode::SUCCESS);
        Ok(code)
    }

    /// Gets one volume's status. For monitoring, this also fails if the volume is intact but its
    /// mount is dead or hung.
    fn fetch(&self, name: &Path, key: &KeySource) -> Result<VolumeStatus, CommandError> {
        let target = Target::connect(name, Access::Salvage, key)?;
        // Asking at every tick of the live view could keep the drives awake.
        if !self.watch {
            target.ask_drives();
        }
        let status = target.checked_status()?;
        if self.check || self.prometheus {
            target.check_serves()?;
            // Without a target, each dead mount is in the list of targets itself.
            if self.target.is_some() {
                target.check_no_dead_mount(&status)?;
            }
        }
        Ok(status)
    }

    /// Prints the statuses as pages or as JSON. `is_complete` says that no volume failed to answer.
    fn show(&self, found: &[(PathBuf, VolumeStatus)], is_complete: bool) {
        let statuses = Vec::from_iter(found.iter().map(|(_, status)| status));
        match statuses[..] {
            [only] if self.json && self.target.is_some() => output::json(only),
            _ if self.json => output::json(&statuses),
            [] if is_complete => output::line("No volume is mounted."),
            _ => {
                let pages = found.iter().map(|(target, it)| page::render(it, target, self.all));
                output::line(Vec::from_iter(pages).join("\n\n"));
            }
        }
    }
}
