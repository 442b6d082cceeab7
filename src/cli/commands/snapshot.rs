//! `epsfs snapshot`: creates, lists, deletes, restores and schedules snapshots.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde::de::DeserializeOwned;
use serde_json::json;

use crate::admin::control::AdminRequest;
use crate::cli::failure::{CommandError, Outcome};
use crate::cli::key::KeySource;
use crate::cli::target::Target;
use crate::cli::terminal::output::{self, say};
use crate::cluster::Access;
use crate::config::fuse::MAX_ANNOUNCED_NAMES;
use crate::meta::{CONTROL_DIRECTORY_NAME, SNAPSHOT_DIRECTORY_NAME, SnapshotSchedule};
use crate::text;
use crate::volume::SnapshotList;

/// Create, list, delete, restore or schedule snapshots.
///
/// A snapshot is a read-only view of the whole volume as it was at one moment. Its files are in
/// .epsfs/snapshot/NAME under the mount point. `ls -a` does not show .epsfs, but you can enter it
/// by name.
#[derive(clap::Args)]
#[command(after_long_help = "\
Example:
  Create a snapshot, and later get one file back from it:
    epsfs snapshot create /data monday
    cp -a /data/.epsfs/snapshot/monday/report.txt /data/")]
pub(super) struct SnapshotArgs {
    #[command(subcommand)]
    action: SnapshotAction,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

/// The arguments that name one snapshot.
#[derive(clap::Args)]
struct NamedSnapshot {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// The snapshot's name
    name: OsString,
}

/// The subcommands of `epsfs snapshot`.
#[derive(clap::Subcommand)]
enum SnapshotAction {
    /// Create a snapshot of the volume as it is now
    ///
    /// The command returns once the snapshot is safely on the disks. The snapshot shares its data
    /// with the volume, and takes space only as files change or are deleted.
    #[command(after_long_help = "\
Example:
  Create a snapshot before an upgrade:
    epsfs snapshot create /data before-upgrade")]
    Create(NamedSnapshot),
    /// Delete a snapshot
    ///
    /// This frees the data that only this snapshot has. `epsfs snapshot list` shows how much that
    /// is.
    #[command(after_long_help = "\
Example:
  Delete the snapshot named monday:
    epsfs snapshot delete /data monday")]
    Delete(NamedSnapshot),
    /// Roll the whole volume back to a snapshot
    ///
    /// The command first creates a snapshot of the current state, so that you can undo the restore.
    /// No file may be open for writing. To get back only some files, copy them out of
    /// .epsfs/snapshot/NAME instead.
    #[command(after_long_help = "\
Example:
  Undo every change since the snapshot named monday:
    epsfs snapshot restore /data monday")]
    Restore(NamedSnapshot),
    /// List the snapshots
    ///
    /// Each row shows when a snapshot was created, and how much space deleting it would free.
    #[command(after_long_help = "\
Example:
  List the snapshots of a mounted volume:
    epsfs snapshot list /data")]
    List {
        /// The volume's mount point, its pool directory, or any of its nodes
        target: PathBuf,
    },
    /// Set or show the schedule of automatic snapshots
    ///
    /// While the volume is mounted, it creates snapshots on this schedule and deletes the oldest.
    /// It creates none while nothing changes. It never deletes a snapshot that you have created,
    /// and deletes none at all while all counts are 0. A count of 0 ends that series. Without any
    /// count, the command shows the schedule.
    #[command(after_long_help = "\
Example:
  Keep a day of hourly snapshots and a week of daily ones:
    epsfs snapshot keep /data --hourly 24 --daily 7")]
    Keep {
        /// The volume's mount point, its pool directory, or any of its nodes
        target: PathBuf,
        /// How many hourly snapshots to keep
        #[arg(long, value_name = "N")]
        hourly: Option<u16>,
        /// How many daily snapshots to keep
        #[arg(long, value_name = "N")]
        daily: Option<u16>,
        /// How many weekly snapshots to keep
        #[arg(long, value_name = "N")]
        weekly: Option<u16>,
    },
}

/// Sends one request to the volume at `path`, and closes the volume if it had to be opened.
fn call<T: DeserializeOwned>(
    path: &Path,
    key: &KeySource,
    request: AdminRequest,
) -> Result<T, CommandError> {
    let access =
        if matches!(request, AdminRequest::Snapshots) { Access::Read } else { Access::Write };
    let target = Target::connect(path, access, key)?;
    let answer = target.call(request);
    target.close().and(answer)
}

fn describe_schedule(SnapshotSchedule { hourly, daily, weekly }: SnapshotSchedule) -> String {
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
    lines.push(describe_schedule(all.keep));
    lines.join("\n")
}

impl SnapshotArgs {
    pub fn run(self) -> Outcome {
        let (value, message) = match self.action {
            SnapshotAction::Create(NamedSnapshot { target, name }) => {
                call::<()>(
                    &target,
                    &self.key,
                    AdminRequest::CreateSnapshot { name: name.clone() },
                )?;
                let path =
                    Path::new(CONTROL_DIRECTORY_NAME).join(SNAPSHOT_DIRECTORY_NAME).join(&name);
                let message = format!(
                    "Made the snapshot. It is at {} under the mount point.",
                    text::shell_word(&path)
                );
                (json!({ "name": text::unicode(name), "path": text::unicode(path) }), message)
            }
            SnapshotAction::Delete(NamedSnapshot { target, name }) => {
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
            SnapshotAction::Restore(NamedSnapshot { target, name }) => {
                let connected = Target::connect(&target, Access::Write, &self.key)?;
                let is_mounted = matches!(connected, Target::Mounted(_));
                let undo = connected.call(AdminRequest::RestoreSnapshot { name: name.clone() });
                let undo: String = connected.close().and(undo)?;
                let mut message = format!(
                    "Restored {}. To undo that, run: epsfs snapshot restore {} {}",
                    text::shell_word(&name),
                    text::shell_word(target),
                    text::shell_word(&undo)
                );
                if is_mounted {
                    message += &format!(
                        "\nPrograms that watch directories are told of at most \
                         {MAX_ANNOUNCED_NAMES} changed names, and not of changes to a directory's \
                         own attributes. After a large restore, have them scan again."
                    );
                }
                (json!({ "name": text::unicode(name), "undo": undo }), message)
            }
            SnapshotAction::List { target } => {
                let all: SnapshotList = call(&target, &self.key, AdminRequest::Snapshots)?;
                (json!(all), table(&all))
            }
            SnapshotAction::Keep { target, hourly, daily, weekly } => {
                let keep = match [hourly, daily, weekly] {
                    [None, None, None] => {
                        call::<SnapshotList>(&target, &self.key, AdminRequest::Snapshots)?.keep
                    }
                    counts => call(&target, &self.key, AdminRequest::KeepSnapshots(counts))?,
                };
                (json!(keep), describe_schedule(keep))
            }
        };
        if self.json {
            output::json(&value)
        } else {
            say!("{message}")
        }
        Ok(ExitCode::SUCCESS)
    }
}
