//! `epsfs remove`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::key::KeySource;
use super::output::{self, say};
use super::target::Target;
use super::{Outcome, naming, reports};
use crate::admin::control::AdminRequest;
use crate::admin::resize::RemovalReport;
use crate::admin::status::{NodeStatus, VolumeStatus};
use crate::cluster::settings::Access;
use crate::format::nodes::{NodeId, Nodes};
use crate::text;

/// Remove nodes, mounted or not, and wait until the others have their data.
///
/// A live node is drained. A dead node's shards are rebuilt in the others' free space, so that the
/// volume has its full parity again without a new disk. It is safe to stop at any point. A mounted
/// volume goes on by itself, and running the command again takes up where it left off.
#[derive(clap::Args)]
pub(super) struct Remove {
    /// The volume, or its mount point
    target: PathBuf,
    /// Each node, as 3, node-03 or its path
    #[arg(required = true, value_name = "NODE")]
    nodes: Vec<OsString>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

impl Remove {
    pub fn run(self) -> Outcome {
        let target = Target::reach(&self.target, Access::Write, &self.key)?;
        let before: VolumeStatus = target.call(AdminRequest::Status)?;
        let find = |name: &OsString| match naming::find_node(&before, name) {
            Ok(node) => Ok(NodeId(node.index)),
            // An earlier run may have come to its end unseen.
            Err(failure) => naming::find_removed(&before, name).map(NodeId).ok_or(failure),
        };
        let nodes = self.nodes.iter().map(find).collect::<Result<Nodes, _>>()?;
        let removal: RemovalReport = target.work(AdminRequest::Remove { nodes })?;
        let (after, name): (VolumeStatus, _) =
            (target.call(AdminRequest::Status)?, target.volume_name(&self.target));
        target.finish()?;
        let gone = || before.nodes.iter().filter(|node| nodes.contains(NodeId(node.index)));
        let is_named = |node: &NodeStatus| {
            name.as_ref().is_some_and(|name| Path::new(&node.path).starts_with(name))
        };
        let has_lost_its_name = gone().any(is_named) && !after.nodes.iter().any(is_named);
        if let Some(other) = after.nodes.first().filter(|_| has_lost_its_name) {
            log::warn!(
                "warning: no node is left at the path that named the volume; from now on, in fstab too, name it {}",
                text::shell_word(&other.path)
            );
        }
        if self.json {
            output::json(&removal);
            return Ok(ExitCode::SUCCESS);
        }
        removal.repair.iter().for_each(reports::print_repair);
        let moved = (removal.moved_bytes > 0)
            .then(|| format!(", and moved {} for it", text::size(removal.moved_bytes)));
        say!("Removed {}{}.", text::subject(&removal.nodes), moved.unwrap_or_default());
        if removal.keep_directories {
            say!(
                "What --accept-loss or --force has set aside is not moved. If you may want it, keep the old directories."
            );
            gone().for_each(|node| {
                say!("Node {} was at {}.", node.index, text::printable(&node.path))
            });
        } else {
            for node in gone().filter(|node| node.state.is_readable()) {
                say!("{} is no longer used, and can be deleted.", text::printable(&node.path));
            }
        }
        say!(
            "The volume can lose {}, and has room for {} more.",
            text::count(after.losses_survivable as usize, "node"),
            text::size(after.available_bytes)
        );
        Ok(ExitCode::SUCCESS)
    }
}
