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

/// Widen and spread old data over all nodes now and wait, mounted or not.
///
/// A mounted volume does the same by itself whenever it is idle. It is safe to stop at any point.
#[derive(clap::Args)]
pub(super) struct Rebalance {
    /// The volume, or its mount point
    target: PathBuf,
    /// Print JSON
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
