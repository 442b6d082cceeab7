//! `epsfs snapshot`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde::de::DeserializeOwned;
use serde_json::json;

use super::key::KeySource;
use super::output::{self, say};
use super::target::Target;
use super::{Failure, Outcome};
use crate::admin::control::AdminRequest;
use crate::cluster::settings::Access;
use crate::fuse::MOST_ANNOUNCED_NAMES;
use crate::meta::{CONTROL_DIRECTORY_NAME, SNAPSHOT_DIRECTORY_NAME, SnapshotSchedule};
use crate::text;
use crate::volume::SnapshotList;

/// Make, list, delete and restore snapshots of the whole volume, or have the mount make them.
///
/// Each can be read at .epsfs/snapshot/NAME in the top directory, which is not listed.
#[derive(clap::Args)]
pub(super) struct Snapshot {
    #[command(subcommand)]
    action: Action,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

#[derive(clap::Args)]
struct Named {
    /// The volume, or its mount point
    target: PathBuf,
    /// The snapshot's name
    name: OsString,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Keep the volume as it is now. Returns once that is durable
    Create(Named),
    /// Delete a snapshot, and free what only it has
    Delete(Named),
    /// Make the volume as a snapshot has it, after taking one of the present
    Restore(Named),
    /// Show each snapshot's time, and the space that deleting it would free
    List {
        /// The volume, or its mount point
        target: PathBuf,
    },
    /// Set or show how many snapshots a mount makes and keeps. A count of 0 ends a series
    ///
    /// The mount deletes only snapshots that it has made, and none while all counts are 0. It makes
    /// none while nothing changes.
    Keep {
        /// The volume, or its mount point
        target: PathBuf,
        /// One an hour
        #[arg(long, value_name = "N")]
        hourly: Option<u16>,
        /// One a day
        #[arg(long, value_name = "N")]
        daily: Option<u16>,
        /// One a week
        #[arg(long, value_name = "N")]
        weekly: Option<u16>,
    },
}

fn call<T: DeserializeOwned>(
    path: &Path,
    key: &KeySource,
    request: AdminRequest,
) -> Result<T, Failure> {
    let access =
        if matches!(request, AdminRequest::Snapshots) { Access::Read } else { Access::Write };
    let target = Target::reach(path, access, key)?;
    let answer = target.call(request);
    target.finish().and(answer)
}

fn schedule(SnapshotSchedule { hourly, daily, weekly }: SnapshotSchedule) -> String {
    match (hourly, daily, weekly) {
        (0, 0, 0) => "No snapshots are scheduled.".into(),
        _ => format!("A mount keeps {hourly} hourly, {daily} daily and {weekly} weekly snapshots."),
    }
}

fn table(all: &SnapshotList) -> String {
    let mut lines = vec![format!("{:<20}  {:>10}  NAME", "TIME", "FREES")];
    for it in &all.snapshots {
        let time = text::times_from(it.created_at).next().unwrap_or_default();
        let series = if it.series.is_empty() {
            String::new()
        } else {
            format!(" ({})", it.series.join(", "))
        };
        let size = text::size(it.freeable_bytes);
        lines.push(format!("{time}  {size:>10}  {}", text::printable(it.name.clone() + &series)));
    }
    match all.snapshots.len() {
        0 => lines = vec!["There are no snapshots.".into()],
        _ => lines.push(format!(
            "Deleting them all would free {}, and {} of metadata.",
            text::size(all.freeable_bytes),
            text::size(all.metadata_bytes)
        )),
    }
    lines.push(schedule(all.keep));
    lines.join("\n")
}

impl Snapshot {
    pub fn run(self) -> Outcome {
        let (value, words) = match self.action {
            Action::Create(Named { target, name }) => {
                call::<()>(
                    &target,
                    &self.key,
                    AdminRequest::CreateSnapshot { name: name.clone() },
                )?;
                let path =
                    Path::new(CONTROL_DIRECTORY_NAME).join(SNAPSHOT_DIRECTORY_NAME).join(&name);
                let words = format!(
                    "Made the snapshot. It is at {} in the top directory.",
                    text::shell_word(&path)
                );
                (json!({ "name": text::unicode(name), "path": text::unicode(path) }), words)
            }
            Action::Delete(Named { target, name }) => {
                call::<()>(
                    &target,
                    &self.key,
                    AdminRequest::DeleteSnapshot { name: name.clone() },
                )?;
                (
                    json!({ "name": text::unicode(&name) }),
                    format!("Deleted {}.", text::shell_word(name)),
                )
            }
            Action::Restore(Named { target, name }) => {
                let reached = Target::reach(&target, Access::Write, &self.key)?;
                let is_mounted = matches!(reached, Target::Mounted(_));
                let undo = reached.call(AdminRequest::RestoreSnapshot { name: name.clone() });
                let undo: String = reached.finish().and(undo)?;
                let mut words = format!(
                    "Restored {}. To undo that, run: epsfs snapshot restore {} {}",
                    text::shell_word(&name),
                    text::shell_word(target),
                    text::shell_word(&undo)
                );
                if is_mounted {
                    words += &format!(
                        "\nPrograms that watch directories hear of at most {MOST_ANNOUNCED_NAMES} \
                         changed names, and not of a directory's own attributes. After a large \
                         restore, have them scan again."
                    );
                }
                (json!({ "name": text::unicode(name), "undo": undo }), words)
            }
            Action::List { target } => {
                let all: SnapshotList = call(&target, &self.key, AdminRequest::Snapshots)?;
                (json!(all), table(&all))
            }
            Action::Keep { target, hourly, daily, weekly } => {
                let keep = match [hourly, daily, weekly] {
                    [None, None, None] => {
                        call::<SnapshotList>(&target, &self.key, AdminRequest::Snapshots)?.keep
                    }
                    counts => call(&target, &self.key, AdminRequest::KeepSnapshots(counts))?,
                };
                (json!(keep), schedule(keep))
            }
        };
        if self.json {
            output::json(&value)
        } else {
            say!("{words}")
        }
        Ok(ExitCode::SUCCESS)
    }
}
