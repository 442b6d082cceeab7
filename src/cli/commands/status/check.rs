//! Prints the status as a monitoring plugin does: one line, and an exit code.

use std::path::Path;
use std::process::ExitCode;

use super::fetch::TargetStatus;
use super::page::disk_margin;
use crate::admin::status::{VolumeHealth, VolumeStatus};
use crate::cli::failure::CommandError;
use crate::cli::report::advice::advice;
use crate::cli::terminal::output;
use crate::text;

/// The exit code with which a monitoring plugin says that it could not check.
pub(crate) const UNKNOWN: u8 = 3;

/// A monitoring plugin's verdicts, from the mildest to the gravest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Severity {
    Ok,
    Unknown,
    Warning,
    Critical,
}

fn judge(target: &Path, status: &VolumeStatus) -> (Severity, String) {
    let mut problems = Vec::from_iter(advice(status, target).into_iter().map(|it| it.0));
    let is_damaged = !status.damaged_files.is_empty() || status.damage_forgotten;
    let is_exposed = status.state != VolumeHealth::Healthy && status.losses_survivable == 0;
    let severity = match () {
        () if status.metadata_problem.is_some() => Severity::Critical,
        () if is_exposed || is_damaged || status.read_only_because.is_some() => Severity::Critical,
        () if status.state != VolumeHealth::Healthy || !problems.is_empty() => Severity::Warning,
        () => Severity::Ok,
    };
    let (name, losses) =
        (text::unicode(target), text::count(status.losses_survivable as usize, "more node"));
    let has_fewer_disks = status.disk_losses_survivable < status.losses_survivable;
    let disks = if has_fewer_disks { disk_margin(status) } else { String::new() };
    let state = status.state.name();
    problems.insert(0, format!("{name} is {state}, and can lose {losses}{disks}."));
    (severity, problems.join(" "))
}

/// Whether the error means that the volume is down, rather than that the command was misused.
pub(super) fn is_down(failure: &CommandError) -> bool {
    use crate::Error::{Corrupt, OfflineNodesNeeded, TooFewMembers, TooFewNodes};
    matches!(
        failure,
        CommandError::DeadMount(_)
            | CommandError::DeadMountBesideLive(_)
            | CommandError::Hung(_)
            | CommandError::ChangeOverdue { .. }
            | CommandError::Volume(OfflineNodesNeeded { .. })
            | CommandError::Volume(TooFewNodes { .. } | TooFewMembers { .. } | Corrupt { .. })
    )
}

/// Prints one line about all `volumes`, the gravest first, and returns the exit code of the
/// gravest.
pub(super) fn report(volumes: &[TargetStatus]) -> ExitCode {
    let verdict = |(target, status): &TargetStatus| match status {
        Ok(status) => judge(target, status),
        Err(error) if is_down(error) => (Severity::Critical, format!("{error}.")),
        Err(error) => (Severity::Unknown, format!("{error}.")),
    };
    let mut verdicts = Vec::from_iter(volumes.iter().map(verdict));
    verdicts.sort_by_key(|(severity, _)| std::cmp::Reverse(*severity));
    let (word, code) = match verdicts.first().map_or(Severity::Unknown, |it| it.0) {
        Severity::Ok => ("OK", 0),
        Severity::Warning => ("WARNING", 1),
        Severity::Critical => ("CRITICAL", 2),
        Severity::Unknown => ("UNKNOWN", UNKNOWN),
    };
    let text_line = Vec::from_iter(verdicts.into_iter().map(|it| it.1)).join(" ");
    let text_line =
        if text_line.is_empty() { format!("{}.", CommandError::NoneMounted) } else { text_line };
    // Monitoring systems read whatever follows a `|` as performance data.
    output::line(format!("EPSFS {word} - {}", text::printable(text_line).replace('|', r"\x7c")));
    code.into()
}
