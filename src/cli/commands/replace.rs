//! `epsfs replace`: moves or rebuilds a node in a new location.

use std::ffi::OsString;
use std::path::PathBuf;

use super::repair;
use crate::admin::control::AdminRequest;
use crate::admin::replace::ReplaceReport;
use crate::admin::status::VolumeStatus;
use crate::cli::args::bucket_size::BucketSize;
use crate::cli::args::node_name;
use crate::cli::failure::Outcome;
use crate::cli::key::KeySource;
use crate::cli::report::summaries;
use crate::cli::target::Target;
use crate::cli::terminal::output::say;
use crate::cluster::Access;
use crate::format::nodes::NodeId;
use crate::node::names::META_DIR;
use crate::text;
use crate::volume::resolve;

/// Replace a dead or failing disk with a new one.
///
/// First put a file system on the new disk and mount it. `epsfs status` shows the number of the
/// node to replace. If the old disk is dead, the node is rebuilt in DIR from the other nodes. If it
/// still works, the node is copied, and the old directory is left as it is but no longer used.
///
/// The volume may be mounted and in use meanwhile. Exits with 1 if the volume is not healthy
/// afterwards.
#[derive(clap::Args)]
#[command(after_long_help = "\
Example:
  Rebuild node 3 on a new disk that is mounted on /disk7:
    epsfs replace /data 3 /disk7/node")]
pub(super) struct ReplaceArgs {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// The node to replace, by its number, path, serial number or device as `epsfs status` shows
    /// them, or as node-03
    node: OsString,
    /// The node's new location: an empty or new directory, or an s3://BUCKET/PREFIX. It may be
    /// inside the directory of a dead node
    dir: PathBuf,
    /// Continue even if DIR is on the root file system or the pool's own, or shares a disk with
    /// another node so that the volume survives the loss of fewer whole disks, or holds a copy of
    /// the node that might be only another path to it
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    key: KeySource,
    #[command(flatten)]
    size: BucketSize,
}

impl ReplaceArgs {
    pub fn run(self) -> Outcome {
        let bucket_bytes = self.size.for_nodes(&[&self.dir])?;
        let target = Target::connect(&self.target, Access::Write, &self.key)?;
        let before: VolumeStatus = target.call(AdminRequest::Status)?;
        let dir = target.resolve_new_node(&self.dir, &before, self.force)?;
        let old = node_name::find_node(&before, &self.node)?;
        // With --force, another path to the old directory can pass for a copy of it, if it leads
        // through a view that caches in both directions.
        let may_be_alias = self.force && !matches!(dir.join(META_DIR).try_exists(), Ok(false));
        let (node, force) = (NodeId(old.index), self.force);
        let request = AdminRequest::Replace { node, dir: dir.clone().into(), bucket_bytes, force };
        let ReplaceReport { report, left_behind } = target.call_with_progress(request)?;
        if !report.nodes.is_empty() {
            summaries::print_repair(&report);
        }
        say!("Node {} is now at {}.", old.index, text::printable(&dir));
        let (after, old_path): (VolumeStatus, _) =
            (target.call(AdminRequest::Status)?, text::printable(&old.path));
        let is_complete = after.is_fully_replaced(NodeId(old.index));
        if let Some(cause) = &left_behind {
            let cause = text::printable(cause);
            say!("Keep {old_path}. It may hold data that the volume has set aside, and {cause}.");
        }
        if is_complete && left_behind.is_none() {
            if old.state.is_readable() && may_be_alias {
                let dir = text::printable(&dir);
                say!(
                    "{old_path} is no longer used. Delete it only if it is not another path to \
                     {dir}."
                );
            } else if old.state.is_readable() {
                say!("{old_path} is no longer used, and can be deleted.");
            }
        } else if !is_complete && !dir.starts_with(&old.path) {
            say!("Keep whatever is left of {old_path} until the volume is healthy.");
            if after.failed_segments > 0 {
                let (name, back) = (text::shell_word(&self.target), text::shell_word(&old.path));
                say!(
                    "If that disk works again, return to it with: epsfs replace {name} {} {back}",
                    old.index
                );
            }
        }
        if after.read_only_because.is_some() {
            let name = text::shell_word(&dir);
            say!(
                "The other nodes may not know of the new location yet. Until the volume accepts \
                 writes again, name it {name}."
            );
        }
        // The user may have named the volume by the directory that has just been replaced.
        let is_named_by_old =
            resolve(&self.target).is_ok_and(|path| text::unicode(path) == old.path);
        // If the volume refuses writes, the other nodes have not recorded the move, and still point
        // to the old location.
        let is_name_stale = after.read_only_because.is_some() && after.mount_point.is_none();
        repair::close_and_check_health(
            target,
            if is_named_by_old || is_name_stale { &dir } else { &self.target },
        )
    }
}
