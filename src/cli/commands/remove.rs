//! `epsfs remove`: moves the data off some nodes, and takes them out of the volume.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use crate::admin::control::AdminRequest;
use crate::admin::resize::RemovalReport;
use crate::admin::status::{NodeStatus, VolumeStatus};
use crate::cli::args::node_name;
use crate::cli::failure::Outcome;
use crate::cli::key::KeySource;
use crate::cli::report::summaries;
use crate::cli::target::Target;
use crate::cli::terminal::output::{self, say};
use crate::cluster::Access;
use crate::format::nodes::{NodeId, Nodes};
use crate::text;

/// Remove disks from a volume, and move their data to the others.
///
/// The data of a working node is copied off it. The data of a dead node is rebuilt in the free
/// space of the others, so that the volume has its full parity again without a new disk. If you
/// have a new disk, use `epsfs replace` instead.
///
/// The volume may be mounted or not. It is safe to stop the command at any point: a mounted volume
/// continues by itself, and running the command again resumes the work.
#[derive(clap::Args)]
#[command(after_long_help = "\
Example:
  Continue without node 3:
    epsfs remove /data 3")]
pub(super) struct RemoveArgs {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// The nodes to remove, each by its number, path, serial number or device as `epsfs status`
    /// shows them, or as node-03
    #[arg(required = true, value_name = "NODE")]
    nodes: Vec<OsString>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

impl RemoveArgs {
    pub fn run(self) -> Outcome {
        let target = Target::connect(&self.target, Access::Write, &self.key)?;
        let before: VolumeStatus = target.call(AdminRequest::Status)?;
        let find = |name: &OsString| match node_name::find_node(&before, name) {
            Ok(node) => Ok(NodeId(node.index)),
            // The mount may have finished the removal since an earlier run was interrupted.
            Err(failure) => node_name::find_removed(&before, name).map(NodeId).ok_or(failure),
        };
        let nodes = self.nodes.iter().map(find).collect::<Result<Nodes, _>>()?;
        let removal: RemovalReport = target.call_with_progress(AdminRequest::Remove { nodes })?;
        let (after, name): (VolumeStatus, _) =
            (target.call(AdminRequest::Status)?, target.volume_name(&self.target));
        target.close()?;
        let removed = || before.nodes.iter().filter(|node| nodes.contains(NodeId(node.index)));
        let is_named = |node: &NodeStatus| {
            name.as_ref().is_some_and(|name| Path::new(&node.path).starts_with(name))
        };
        let has_lost_its_name = removed().any(is_named) && !after.nodes.iter().any(is_named);
        if let Some(other) = after.nodes.first().filter(|_| has_lost_its_name) {
            log::warn!(
                "warning: no node is left at the path that named the volume; from now on name it \
                 {}, in fstab too",
                text::shell_word(&other.path)
            );
        }
        if self.json {
            output::json(&removal);
            return Ok(ExitCode::SUCCESS);
        }
        removal.repair.iter().for_each(summaries::print_repair);
        let moved = (removal.moved_bytes > 0)
            .then(|| format!(", and moved {} to the other nodes", text::size(removal.moved_bytes)));
        say!("Removed {}{}.", text::named_nodes(&removal.nodes), moved.unwrap_or_default());
        if removal.keep_directories {
            say!(
                "Data that an earlier --accept-loss or --force set aside has not been moved. If \
                 you may want it, keep the old directories."
            );
            removed().for_each(|node| {
                say!("Node {} was at {}.", node.index, text::printable(&node.path))
            });
        } else {
            for node in removed().filter(|node| node.state.is_readable()) {
                say!("{} is no longer used, and can be deleted.", text::printable(&node.path));
            }
        }
        say!(
            "The volume can lose {}, and has {} available.",
            text::count(after.losses_survivable as usize, "node"),
            text::size(after.available_bytes)
        );
        Ok(ExitCode::SUCCESS)
    }
}
