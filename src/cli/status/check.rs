//! The status as monitoring plugins give it: one line, and an exit code.

use std::path::Path;
use std::process::ExitCode;

use super::Fetched;
use crate::admin::status::{VolumeHealth, VolumeStatus};
use crate::cli::advice::advice;
use crate::cli::{Failure, output};
use crate::text;

pub(in crate::cli) const UNKNOWN: u8 = 3;

/// The gravest comes last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    Ok,
    Unknown,
    Warning,
    Critical,
}

fn judge(target: &Path, status: &VolumeStatus) -> (Level, String) {
    let mut problems = Vec::from_iter(advice(status, target).into_iter().map(|it| it.0));
    let is_damaged = !status.damaged_files.is_empty() || status.damage_forgotten;
    let is_exposed = status.state != VolumeHealth::Healthy && status.losses_survivable == 0;
    let level = match () {
        () if status.metadata_problem.is_some() => Level::Critical,
        () if is_exposed || is_damaged || status.read_only_because.is_some() => Level::Critical,
        () if status.state != VolumeHealth::Healthy || !problems.is_empty() => Level::Warning,
        () => Level::Ok,
    };
    let (name, margin) =
        (text::unicode(target), text::count(status.losses_survivable as usize, "more node"));
    problems.insert(0, format!("{name} is {}, and can lose {margin}.", status.state.name()));
    (level, problems.join(" "))
}

/// Whether the failure is a state of the volume, and no mistake in asking for it.
pub(super) fn is_down(failure: &Failure) -> bool {
    use crate::Error::{Corrupt, TooFewMembers, TooFewNodes};
    matches!(
        failure,
        Failure::Stale(_)
            | Failure::StaleBesideLive(_)
            | Failure::Hung(_)
            | Failure::Stuck { .. }
            | Failure::Volume(TooFewNodes { .. } | TooFewMembers { .. } | Corrupt { .. })
    )
}

pub(super) fn report(volumes: &[Fetched]) -> ExitCode {
    let verdict = |(target, status): &Fetched| match status {
        Ok(status) => judge(target, status),
        Err(error) if is_down(error) => (Level::Critical, format!("{error}.")),
        Err(error) => (Level::Unknown, format!("{error}.")),
    };
    let mut verdicts = Vec::from_iter(volumes.iter().map(verdict));
    verdicts.sort_by_key(|(level, _)| std::cmp::Reverse(*level));
    let (word, code) = match verdicts.first().map_or(Level::Unknown, |it| it.0) {
        Level::Ok => ("OK", 0),
        Level::Warning => ("WARNING", 1),
        Level::Critical => ("CRITICAL", 2),
        Level::Unknown => ("UNKNOWN", UNKNOWN),
    };
    let said = Vec::from_iter(verdicts.into_iter().map(|it| it.1)).join(" ");
    let said = if said.is_empty() { format!("{}.", Failure::NoneMounted) } else { said };
    // After a bar, a plugin's line holds figures.
    output::line(format!("EPSFS {word} - {}", text::printable(said).replace('|', r"\x7c")));
    code.into()
}
