//! `epsfs passphrase`: changes an encrypted volume's passphrase.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::admin::control::AdminRequest;
use crate::admin::status::VolumeStatus;
use crate::cli::failure::Outcome;
use crate::cli::key::KeySource;
use crate::cli::target::Target;
use crate::cli::terminal::output::{self, say};
use crate::cluster::Access;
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
pub(super) struct PassphraseArgs {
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

impl PassphraseArgs {
    pub fn run(self) -> Outcome {
        let (old, new) = (KeySource::new(self.key_file), KeySource::new(self.new_key_file));
        let target = Target::connect(&self.target, Access::Write, &old)?;
        if !target.call::<VolumeStatus>(AdminRequest::Status)?.encrypted {
            return Err(Error::NotEncrypted.into());
        }
        new.check_outside_volume(target.mount_device(), &[])?;
        let (old, new) = (old.get()?.clone(), new.get_new("--new-key-file")?.clone());
        let unchanged_nodes: Vec<u8> = target.call(AdminRequest::SetPassphrase { old, new })?;
        target.close()?;
        if self.json {
            output::json(&serde_json::json!({ "nodes_with_old_passphrase": unchanged_nodes }));
        } else {
            say!("Changed the passphrase.");
            if !unchanged_nodes.is_empty() {
                say!(
                    "The old passphrase still unlocks the key on some nodes ({}). Bring them \
                     online, allow objects to be deleted in buckets, and run `epsfs passphrase` \
                     again.",
                    text::nodes(&unchanged_nodes)
                );
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
