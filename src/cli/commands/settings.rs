//! `epsfs get` and `epsfs set`: show and change the settings that are stored in a volume.

use std::path::PathBuf;
use std::process::ExitCode;

use itertools::Itertools;
use serde_json::{Map, Value, json};

use crate::admin::control::AdminRequest;
use crate::cli::args::settings::{self, value_text};
use crate::cli::failure::Outcome;
use crate::cli::key::KeySource;
use crate::cli::target::Target;
use crate::cli::terminal::output::{self, say};
use crate::cluster::Access;
use crate::format::settings::{Setting, SettingKey};
use crate::maintenance::{SettingChange, SettingSource, SettingStatus, SettingsReport};
use crate::text;

/// Show a volume's settings.
///
/// Each line has the value in force, and where it comes from: the default, the volume, a mount
/// option or EPSFS_MEMORY. `epsfs set --help` explains the settings. An encrypted volume's
/// passphrase is not needed.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Show all settings:
    epsfs get /data

  Show one, for a script:
    epsfs get /data scrub --json")]
pub(super) struct GetArgs {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// The settings to show: repair_rate, scrub, memory, maintenance or rebuild_after [default: all]
    #[arg(value_name = "KEY", value_parser = settings::key)]
    keys: Vec<SettingKey>,
    /// Print the settings as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

impl GetArgs {
    pub fn run(self) -> Outcome {
        let target = Target::connect(&self.target, Access::Read, &self.key.optional())?;
        let report: SettingsReport = target.call(AdminRequest::Settings)?;
        target.close()?;
        let keys = if self.keys.is_empty() { SettingKey::ALL.into() } else { self.keys };
        let chosen = select(&report, keys);
        if self.json {
            output::json(&to_json(&chosen, report.budget_bytes));
            return Ok(ExitCode::SUCCESS);
        }
        let len = chosen.iter().map(|it| it.in_force.key().name().len()).fold(11, usize::max);
        let row = |key: &str, value: &str, source: &str| say!("{key:<len$}  {value:<11}  {source}");
        row("KEY", "VALUE", "SOURCE");
        for status in &chosen {
            let hidden = status.stored.filter(|_| status.source != SettingSource::Volume);
            let hidden = hidden.map(|it| format!("; the volume has {}", value_text(it)));
            let source = source_name(status.source).to_owned() + &hidden.unwrap_or_default();
            row(status.in_force.key().name(), &value_text(status.in_force), &source);
        }
        chosen.iter().filter_map(|it| budget_note(it, &report)).for_each(output::line);
        Ok(ExitCode::SUCCESS)
    }
}

/// Change a volume's settings.
///
/// The settings are stored in the volume, and take effect at once, also on a repair or a scrub that
/// is running. Either all are changed or none is. The value `default` takes a setting back to its
/// default, which is in parentheses below. A mount option of the same name overrides a setting for
/// that mount.
///
/// repair_rate=SIZE|off: limit how much a repair reads each second (off).
///
/// scrub=TIME|off: how often a mount verifies all data (30d).
///
/// memory=SIZE|auto: limit the memory of the daemon, and of commands that open the volume (auto).
///
/// maintenance=on|paused|HH:MM-HH:MM: pause scheduled scrubs and the background moving of data, or
/// keep them to these hours of the local day (on). This never holds back a repair, the cleaning
/// that writers need for space, or a command that you run.
///
/// rebuild_after=TIME|off: how long a node must be gone before a mount rebuilds its data in the free
/// space of the others, which takes more nodes than the volume's width (30min).
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Scrub every two weeks, and only at night:
    epsfs set /data scrub=14d maintenance=23:00-06:00

  Slow a repair down, and later let it run at full speed again:
    epsfs set /data repair_rate=20M
    epsfs set /data repair_rate=default")]
pub(super) struct SetArgs {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// The settings to change
    #[arg(value_name = "KEY=VALUE", required = true, value_parser = settings::pair)]
    changes: Vec<SettingChange>,
    /// Print the changed settings as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

impl SetArgs {
    pub fn run(self) -> Outcome {
        let keys = Vec::from_iter(self.changes.iter().map(|change| change.setting().key()));
        let target = Target::connect(&self.target, Access::Write, &self.key)?;
        let is_mounted = target.mount_device().is_some();
        let report: SettingsReport = target.call(AdminRequest::ChangeSettings(self.changes))?;
        target.close()?;
        let changed = select(&report, keys);
        if self.json {
            output::json(&to_json(&changed, report.budget_bytes));
        } else {
            changed.iter().for_each(|status| say!("{}", describe_change(status)));
        }
        for status in &changed {
            // The budget of this command, which is about to end, is of no interest.
            let budget = budget_note(status, &report).filter(|_| is_mounted);
            if let Some(note) = override_note(status).or(budget) {
                log::warn!("{note}");
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// The settings with these keys, in that order and each once.
fn select(report: &SettingsReport, keys: Vec<SettingKey>) -> Vec<SettingStatus> {
    let find = |key| report.settings.iter().find(|status| status.in_force.key() == key).copied();
    keys.into_iter().unique_by(|key| key.name()).filter_map(find).collect()
}

fn source_name(source: SettingSource) -> &'static str {
    match source {
        SettingSource::Default => "default",
        SettingSource::Volume => "volume",
        SettingSource::MountOption => "mount option",
        SettingSource::Environment => "EPSFS_MEMORY",
    }
}

fn describe_change(status: &SettingStatus) -> String {
    let key = status.in_force.key();
    let (name, default) = (key.name(), value_text(key.default_setting()));
    match status.stored {
        Some(stored) => format!("Stored {name}={}.", value_text(stored)),
        None => format!("Reset {name} to its default, {default}."),
    }
}

/// Says that an override hides the stored value, if one does.
fn override_note(status: &SettingStatus) -> Option<String> {
    let (name, value) = (status.in_force.key().name(), value_text(status.in_force));
    match status.source {
        SettingSource::Default | SettingSource::Volume => None,
        SettingSource::MountOption => Some(format!(
            "The mount option {name}={value} stays in force. The stored setting applies once the \
             volume is mounted without that option."
        )),
        SettingSource::Environment => Some(format!(
            "EPSFS_MEMORY={value} stays in force. The stored setting applies once the volume is \
             opened without that variable."
        )),
    }
}

/// Explains a memory budget that differs from its setting.
fn budget_note(status: &SettingStatus, report: &SettingsReport) -> Option<String> {
    let Setting::Memory(Some(bytes)) = status.in_force else { return None };
    let cause = match report.budget_bytes.cmp(&bytes.get()) {
        std::cmp::Ordering::Equal => return None,
        std::cmp::Ordering::Less => "the machine or the cgroup has no more",
        std::cmp::Ordering::Greater => {
            "the metadata needs that, or buffers that keep their size until the next mount"
        }
    };
    Some(format!("The memory budget is {} for now: {cause}.", text::size(report.budget_bytes)))
}

fn to_json(settings: &[SettingStatus], budget_bytes: u64) -> Map<String, Value> {
    let entry = |status: &SettingStatus| {
        let key = status.in_force.key();
        let mut entry = json!({
            "value": value_text(status.in_force),
            "source": status.source,
            "stored": status.stored.map(value_text),
            "default": value_text(key.default_setting()),
        });
        match status.in_force {
            Setting::RepairRate(bytes) => entry["bytes"] = json!(bytes),
            Setting::Scrub(time) | Setting::RebuildAfter(time) => {
                entry["seconds"] = json!(time.map(|it| it.as_secs_f64()))
            }
            Setting::Memory(bytes) => {
                (entry["bytes"], entry["budget_bytes"]) = (json!(bytes), json!(budget_bytes));
            }
            Setting::Maintenance(_) => {}
        }
        (key.name().to_owned(), entry)
    };
    settings.iter().map(entry).collect()
}
