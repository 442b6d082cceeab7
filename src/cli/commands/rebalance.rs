//! `epsfs rebalance`: spreads existing data over all nodes.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::admin::control::AdminRequest;
use crate::cli::failure::Outcome;
use crate::cli::key::KeySource;
use crate::cli::target::Target;
use crate::cli::terminal::output::{self, say};
use crate::cluster::Access;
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
pub(super) struct RebalanceArgs {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

impl RebalanceArgs {
    pub fn run(self) -> Outcome {
        let target = Target::connect(&self.target, Access::Write, &self.key)?;
        let moved_bytes: u64 = target.call_with_progress(AdminRequest::Rebalance)?;
        target.close()?;
        match self.json {
            true => output::json(&serde_json::json!({ "moved_bytes": moved_bytes })),
            false => {
                say!("Moved {}. The data is spread as well as it can be.", text::size(moved_bytes))
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
