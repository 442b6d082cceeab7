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

/// Change an encrypted volume's passphrase, whether it is mounted or not. No data is rewritten.
#[derive(clap::Args)]
pub(super) struct ChangePassphrase {
    /// The volume, or its mount point
    target: PathBuf,
    /// A file with the present passphrase [default: ask]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// A file with the new one, outside the volume and its nodes [default: ask]
    #[arg(long, value_name = "FILE")]
    new_key_file: Option<PathBuf>,
    /// Print the outcome as JSON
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
                    "Some nodes still hold the key under the old one ({}). Bring them online, let buckets \
                     delete objects, and run `epsfs passphrase` again.",
                    text::nodes(&behind)
                );
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
