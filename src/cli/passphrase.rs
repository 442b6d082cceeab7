//! `epsfs passphrase`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::Outcome;
use super::key::KeySource;
use super::output::{self, say};
use super::target::Target;
use crate::admin::control::AdminRequest;
use crate::admin::status::VolumeStatus;
use crate::cluster::settings::Access;
use crate::error::Error;
use crate::text;

/// Change an encrypted volume's passphrase.
///
/// The volume may be mounted or not. The change is quick, because no data is rewritten.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Type the old and the new passphrase on the terminal:
    epsfs passphrase /data

  Read both from files:
    epsfs passphrase /data --key-file old.key --new-key-file new.key")]
pub(super) struct ChangePassphrase {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// Read the current passphrase from this file [default: ask on the terminal]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Read the new passphrase from this file, which must be outside the volume and its nodes
    /// [default: ask on the terminal]
    #[arg(long, value_name = "FILE")]
    new_key_file: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl ChangePassphrase {
    pub fn run(self) -> Outcome {
        let (old, new) = (KeySource::of(self.key_file), KeySource::of(self.new_key_file));
        let target = Target::reach(&self.target, Access::Write, &old)?;
        if !target.call::<VolumeStatus>(AdminRequest::Status)?.encrypted {
            return Err(Error::NotEncrypted.into());
        }
        new.check_outside_volume(target.mount_device(), &[])?;
        let (old, new) = (old.get()?.clone(), new.get_new("--new-key-file")?.clone());
        let behind: Vec<u8> = target.call(AdminRequest::SetPassphrase { old, new })?;
        target.finish()?;
        if self.json {
            output::json(&serde_json::json!({ "nodes_with_old_passphrase": behind }));
        } else {
            say!("Changed the passphrase.");
            if !behind.is_empty() {
                say!(
                    "The old passphrase still unlocks the key on some nodes ({}). Bring them \
                     online, allow objects to be deleted in buckets, and run `epsfs passphrase` \
                     again.",
                    text::nodes(&behind)
                );
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
