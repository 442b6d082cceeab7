//! `epsfs status`.

mod check;
mod page;
mod prometheus;
mod watch;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use parking_lot::Mutex;

use super::key::KeySource;
use super::target::Target;
use super::{Failure, Outcome, output};
use crate::admin::control::AdminRequest;
use crate::admin::status::VolumeStatus;
use crate::cluster::settings::Access;
use crate::node::host::mounts;
use crate::runtime;
pub(super) use check::UNKNOWN;

/// A target, and its status or why there is none.
type Fetched = (PathBuf, Result<VolumeStatus, Failure>);

/// Show a volume's health, what is wrong, and what to do about it.
///
/// The state is healthy, degraded (some redundancy is lost, but all files can be read), repairing,
/// or failed (some data cannot be read). Each problem is followed by the action that fixes it.
///
/// The table has a row for each node. READ, WRITE and CKSUM count the node's failed reads, failed
/// writes and checksum errors. If a node is not online, the reason is shown under its row.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Show one volume:
    epsfs status /data

  Follow a repair:
    epsfs status /data --watch

  Check all mounted volumes from a monitoring system:
    epsfs status --check")]
pub(super) struct Status {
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

impl Status {
    pub fn run(self) -> Outcome {
        // The page says all that the log would.
        log::set_max_level(log::LevelFilter::Off);
        let key = self.key.optional();
        let fetch = |target: &Path| self.fetch(target, &key);
        if let Some(target) = self.target.as_ref().filter(|_| self.watch) {
            watch::run(|| fetch(target))?;
            return Ok(ExitCode::SUCCESS);
        }
        let targets = self.target.clone().map_or_else(mount_points, |target| vec![target]);
        let fetched = side_by_side(&targets, fetch);
        if self.check {
            return Ok(check::report(&fetched));
        }
        if self.prometheus {
            output::line(prometheus::render_all(&fetched, self.target.is_none()));
            let failures = || fetched.iter().filter_map(|(_, status)| status.as_ref().err());
            failures().for_each(output::complain);
            // A script that keeps the output only on success must keep the news of a volume that is down.
            return Ok(u8::from(!failures().all(check::is_down)).into());
        }
        let (mut found, mut code) = (Vec::new(), ExitCode::SUCCESS);
        for (target, status) in fetched {
            match status {
                Ok(status) => found.push((target, status)),
                Err(error) if self.target.is_some() => return Err(error),
                Err(error) => {
                    output::complain(&error);
                    code = ExitCode::FAILURE;
                }
            }
        }
        self.show(&found, code == ExitCode::SUCCESS);
        Ok(code)
    }

    /// Monitoring must also hear of a mount that is dead or hung, though its volume is sound.
    fn fetch(&self, name: &Path, key: &KeySource) -> Result<VolumeStatus, Failure> {
        let target = Target::reach(name, Access::Salvage, key)?;
        let status = target.call(AdminRequest::Status)?;
        if self.check || self.prometheus {
            target.check_serves()?;
            // Without a target, each dead mount is asked in its own right.
            if self.target.is_some() {
                target.check_no_dead_mount(&status)?;
            }
        }
        Ok(status)
    }

    fn show(&self, found: &[(PathBuf, VolumeStatus)], is_all: bool) {
        let statuses = Vec::from_iter(found.iter().map(|(_, status)| status));
        match statuses[..] {
            [only] if self.json && self.target.is_some() => output::json(only),
            _ if self.json => output::json(&statuses),
            [] if is_all => output::line("No volume is mounted."),
            _ => {
                let pages = found.iter().map(|(target, it)| page::render(it, target, self.all));
                output::line(Vec::from_iter(pages).join("\n\n"));
            }
        }
    }
}

/// Asks all at once, so that the waits for hung daemons do not add up.
fn side_by_side(
    targets: &[PathBuf],
    fetch: impl Fn(&Path) -> Result<VolumeStatus, Failure> + Sync,
) -> Vec<Fetched> {
    let (waiting, fetched) = (Mutex::new(targets.iter().enumerate()), Mutex::new(BTreeMap::new()));
    let next = || waiting.lock().next();
    runtime::together(targets.len(), || {
        while let Some((index, target)) = next() {
            let status = fetch(target);
            fetched.lock().insert(index, (target.clone(), status));
        }
    });
    fetched.into_inner().into_values().collect()
}

/// One for each mounted volume. Other users' private mounts are left out, except for root.
fn mount_points() -> Vec<PathBuf> {
    let (user, mut seen) = (rustix::process::geteuid().as_raw(), BTreeSet::new());
    let mounts = mounts::list().into_iter().filter(mounts::Mount::is_epsfs);
    let mounts =
        mounts.filter(|mount| user == 0 || mount.user == Some(user) || mount.allows_others);
    mounts.filter(|mount| seen.insert(mount.device.clone())).map(|mount| mount.point).collect()
}
