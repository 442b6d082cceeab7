//! `epsfs add`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde::Serialize;

use super::bucket_size::BucketSize;
use super::key::KeySource;
use super::output::{self, say};
use super::target::Target;
use super::{Outcome, disks, space};
use crate::admin::control::AdminRequest;
use crate::admin::status::VolumeStatus;
use crate::cluster::settings::Access;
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
pub(super) struct Add {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// An empty or new directory for each new disk, or an s3://BUCKET/PREFIX
    #[arg(required = true, value_name = "DIR")]
    dirs: Vec<PathBuf>,
    /// Add the nodes even if they share disks, so that the volume survives the loss of fewer whole
    /// disks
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

/// The field names are JSON keys, and stay.
#[derive(Serialize)]
struct Addition {
    /// In the order of the directories.
    nodes: Vec<u8>,
    available_bytes: u64,
}

impl Add {
    pub fn run(self) -> Outcome {
        let bucket_bytes = self.size.for_nodes(&self.dirs)?;
        let target = Target::reach(&self.target, Access::Write, &self.key)?;
        let VolumeStatus { volume, .. } = target.call(AdminRequest::Status)?;
        let dirs = self.dirs.iter().map(|dir| target.resolve_apart(dir, &volume).map(Into::into));
        let dirs = dirs.collect::<Result<Vec<OsString>, _>>()?;
        let request = AdminRequest::Add { dirs: dirs.clone(), bucket_bytes, force: self.force };
        let nodes: Vec<u8> = target.work(request)?;
        let status: VolumeStatus = target.call(AdminRequest::Status)?;
        target.finish()?;
        if self.json {
            output::json(&Addition { nodes, available_bytes: status.available_bytes });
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
        space::idle(&status).into_iter().for_each(output::line);
        let members = status.nodes.iter().filter(|node| !node.leaving);
        disks::describe(
            &Vec::from_iter(members.map(|node| (node.index, Path::new(&node.path)))),
            status.parity_nodes,
        );
        Ok(ExitCode::SUCCESS)
    }
}
