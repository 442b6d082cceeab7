//! `epsfs add`: adds nodes to a volume.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde::Serialize;

use crate::admin::control::AdminRequest;
use crate::admin::status::VolumeStatus;
use crate::cli::args::bucket_size::BucketSize;
use crate::cli::failure::Outcome;
use crate::cli::key::KeySource;
use crate::cli::report::{disks, idle_space};
use crate::cli::target::Target;
use crate::cli::terminal::output::{self, say};
use crate::cluster::Access;
use crate::text;

/// Add disks to a volume.
///
/// The disks may be of any size, and their space can be used at once. The volume may be mounted or
/// not. Existing data spreads over the new nodes while the volume is mounted and idle, or at once
/// if you run `epsfs rebalance`. To swap a dead disk for a new one, use `epsfs replace` instead.
///
/// If you name a node that is being removed, its removal is cancelled. If you name a bucket that is
/// a node already and give --size, the node gets that size.
#[derive(clap::Args)]
#[command(after_long_help = "\
Example:
  Add two disks:
    epsfs add /data /disk7/node /disk8/node")]
pub(super) struct AddArgs {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// An empty or new directory for each new disk, or an s3://BUCKET/PREFIX
    #[arg(required = true, value_name = "DIR")]
    dirs: Vec<PathBuf>,
    /// Add the nodes even if they are on the root file system or the pool's own, or share disks so
    /// that the volume survives the loss of fewer whole disks
    #[arg(long)]
    force: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
    #[command(flatten)]
    size: BucketSize,
}

/// The output of `--json`. The field names are JSON keys, and must not change.
#[derive(Serialize)]
struct AddReport {
    /// The numbers of the new nodes, in the order of their directories.
    nodes: Vec<u8>,
    available_bytes: u64,
}

impl AddArgs {
    pub fn run(self) -> Outcome {
        let bucket_bytes = self.size.for_nodes(&self.dirs)?;
        let target = Target::connect(&self.target, Access::Write, &self.key)?;
        let before: VolumeStatus = target.call(AdminRequest::Status)?;
        let dirs = self
            .dirs
            .iter()
            .map(|dir| target.resolve_new_node(dir, &before, self.force).map(Into::into));
        let dirs = dirs.collect::<Result<Vec<OsString>, _>>()?;
        let request = AdminRequest::Add { dirs: dirs.clone(), bucket_bytes, force: self.force };
        let nodes: Vec<u8> = target.call_with_progress(request)?;
        let status: VolumeStatus = target.call(AdminRequest::Status)?;
        target.close()?;
        if self.json {
            output::json(&AddReport { nodes, available_bytes: status.available_bytes });
            return Ok(ExitCode::SUCCESS);
        }
        for (node, dir) in nodes.iter().zip(&dirs) {
            say!("Node {node} is at {}.", text::printable(dir));
        }
        say!(
            "The volume has {} nodes, and {} available.",
            status.nodes.len(),
            text::size(status.available_bytes)
        );
        idle_space::idle(&status).into_iter().for_each(output::line);
        let members = status.nodes.iter().filter(|node| !node.leaving);
        disks::describe(
            &Vec::from_iter(members.map(|node| (node.index, Path::new(&node.path)))),
            status.parity_nodes,
        );
        Ok(ExitCode::SUCCESS)
    }
}
