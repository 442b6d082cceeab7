//! `epsfs rebalance`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::Outcome;
use super::key::KeySource;
use super::output::{self, say};
use super::target::Target;
use crate::admin::control::AdminRequest;
use crate::cluster::settings::Access;
use crate::text;

/// Spread existing data over all nodes now.
///
/// This is useful after `epsfs add`. A mounted volume does the same by itself whenever it is idle;
/// this command does it at once and waits for the end. The volume may be mounted or not, and it is
/// safe to stop the command at any point.
#[derive(clap::Args)]
#[command(after_long_help = "\
Example:
  Add a disk, and move data onto it at once:
    epsfs add /data /disk7/node
    epsfs rebalance /data")]
pub(super) struct Rebalance {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

impl Rebalance {
    pub fn run(self) -> Outcome {
        let target = Target::reach(&self.target, Access::Write, &self.key)?;
        let moved_bytes: u64 = target.work(AdminRequest::Rebalance)?;
        target.finish()?;
        match self.json {
            true => output::json(&serde_json::json!({ "moved_bytes": moved_bytes })),
            false => {
                say!("Moved {}. The data is spread as well as it can be.", text::size(moved_bytes))
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
