//! `epsfs node`: takes a node offline or online, or resets its error counts.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::json;

use crate::admin::control::AdminRequest;
use crate::admin::node::OfflineReport;
use crate::admin::status::{NodeStatus, VolumeHealth, VolumeStatus};
use crate::cli::args::node_name::find_node;
use crate::cli::failure::{CommandError, Outcome};
use crate::cli::key::KeySource;
use crate::cli::report::advice::advice;
use crate::cli::report::drives;
use crate::cli::report::summaries;
use crate::cli::target::Target;
use crate::cli::terminal::output::{self, say};
use crate::cluster::{Access, OpenSettings};
use crate::error::Error;
use crate::format::nodes::NodeId;
use crate::format::superblock::ErrorCounts;
use crate::maintenance::repair::RepairReport;
use crate::node::member::NodeState;
use crate::text;

/// Take a node offline or online, or reset its error counts.
///
/// The volume may be mounted or not. An encrypted volume that is not mounted needs its passphrase.
#[derive(clap::Args)]
#[command(after_long_help = "\
Example:
  Let go of node 3 to change its cable, and then use it again:
    epsfs node offline /data 3
    epsfs node online /data 3
    epsfs node clear /data 3")]
pub(super) struct NodeArgs {
    #[command(subcommand)]
    action: NodeAction,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

/// The arguments that name one node.
#[derive(clap::Args)]
struct NamedNode {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// The node, by its number, path, serial number or device as `epsfs status` shows them, or as
    /// node-03
    node: OsString,
}

/// The subcommands of `epsfs node`.
#[derive(clap::Subcommand)]
enum NodeAction {
    /// Let go of a node, so that its disk can be unmounted and pulled
    ///
    /// The node is not rebuilt, and stays offline across mounts until `epsfs node online`,
    /// `replace` or `remove`. Meanwhile the volume can lose one node fewer. The command refuses if
    /// any data could not be read without the node. It exits with 1 if the node is offline but
    /// still has files open, as when its disk hangs.
    #[command(after_long_help = "\
Example:
  Free the disk of node 3:
    epsfs node offline /data 3")]
    Offline {
        #[command(flatten)]
        named: NamedNode,
        /// Do it even if the volume then refuses writes until the node is back
        #[arg(long)]
        force: bool,
    },
    /// Use a node again that was taken offline, and rebuild what it has missed
    ///
    /// Mount its disk first. If something else is at the node's path, the node stays offline. This
    /// works even if the volume cannot be mounted or written without the node. Exits with 1 unless
    /// the node has caught up.
    #[command(after_long_help = "\
Examples:
  Use node 3 again:
    epsfs node online /data 3

  Rebuild it on a new, empty disk that is mounted in the old one's place:
    epsfs node online /data 3 --force")]
    Online {
        #[command(flatten)]
        named: NamedNode,
        /// Do it even if the node is not at its path. An empty disk there is then rebuilt, and
        /// other files are left alone
        #[arg(long)]
        force: bool,
    },
    /// Reset a node's error counts, so that it no longer counts as rotting
    ///
    /// Use this once you have removed the cause, such as a loose cable. Damage that has not been
    /// repaired is still remembered. The present SMART counts of the node's drive are accepted, so
    /// that only higher ones are a warning.
    #[command(after_long_help = "\
Example:
  Start counting the errors of node 3 anew:
    epsfs node clear /data 3")]
    Clear(NamedNode),
}

impl NodeArgs {
    pub fn run(self) -> Outcome {
        match &self.action {
            NodeAction::Offline { named, force } => self.take_offline(named, *force),
            NodeAction::Online { named, force } => self.take_online(named, *force),
            NodeAction::Clear(named) => self.clear(named),
        }
    }

    fn connect(&self, named: &NamedNode) -> Result<Target, CommandError> {
        Target::connect(&named.target, Access::Write, &self.key)
    }

    fn take_offline(&self, named: &NamedNode, force: bool) -> Outcome {
        let target = self.connect(named)?;
        let before = find(&target, named)?;
        let node = NodeId(before.index);
        let report: OfflineReport = target.call(AdminRequest::TakeOffline { node, force })?;
        let status = close(target)?;
        let (name, path) = (text::shell_word(&named.target), text::printable(&before.path));
        if self.json {
            output::json(&json!({
                "node": node,
                "released": report.released,
                "shares_disk_with": report.shares_disk_with,
                "losses_survivable": status.losses_survivable,
                "disk_losses_survivable": status.disk_losses_survivable,
                "read_only_because": status.read_only_because,
            }));
        } else {
            match report.released {
                true => say!("Node {node} is offline, and epsfs has let go of {path}."),
                false => say!("Node {node} is offline."),
            }
            if let Some(drives) = status.node(node.0).and_then(drives::sentence) {
                say!("{drives}");
            }
            if !report.shares_disk_with.is_empty() {
                let others = text::named_nodes(&report.shares_disk_with);
                say!("Its disk is still in use for {others}, so do not pull it yet.");
            }
            say!("{}", margin(&status));
            say!("To use the node again, run: epsfs node online {name} {node}");
        }
        if report.released {
            return Ok(ExitCode::SUCCESS);
        }
        output::print_error(&format!(
            "calls to {path} have not returned, so its disk is still busy; epsfs starts no others, \
             and closes its files when they return. Run this command again to check, or detach \
             the disk with `umount -l`"
        ));
        Ok(ExitCode::FAILURE)
    }

    fn take_online(&self, named: &NamedNode, force: bool) -> Outcome {
        let target = match self.connect(named) {
            Err(CommandError::Volume(Error::OfflineNodesNeeded { .. })) => {
                let settings =
                    OpenSettings { opens_offline_nodes: true, ..OpenSettings::new(Access::Write) };
                Target::connect_with(&named.target, settings, &self.key)?
            }
            target => target?,
        };
        let node = NodeId(find(&target, named)?.index);
        let repair: Option<RepairReport> =
            target.call_with_progress(AdminRequest::TakeOnline { node, force })?;
        let status = close(target)?;
        let after = status.node(node.0).ok_or(Error::NoSuchNode { node: node.0 })?;
        let has_caught_up =
            repair.is_some() && (after.state, after.lacking_shards) == (NodeState::Online, 0);
        if self.json {
            output::json(&json!({
                "node": node,
                "state": after.state,
                "caught_up": has_caught_up,
                "repair": repair,
                "losses_survivable": status.losses_survivable,
                "disk_losses_survivable": status.disk_losses_survivable,
                "read_only_because": status.read_only_because,
            }));
        } else {
            repair.iter().filter(|it| !it.nodes.is_empty()).for_each(summaries::print_repair);
            match &after.reason {
                None if has_caught_up => say!("Node {node} is online, and has caught up."),
                None => say!("Node {node} is online, but has not caught up yet."),
                Some(reason) => {
                    say!("Node {node} is {}: {}.", after.state.name(), text::printable(reason))
                }
            }
            say!("{}", margin(&status));
        }
        if has_caught_up {
            return Ok(ExitCode::SUCCESS);
        }
        for (problem, action) in advice(&status, &named.target) {
            format!("{problem} {action}").lines().for_each(|line| output::print_error(&line));
        }
        Ok(ExitCode::FAILURE)
    }

    fn clear(&self, named: &NamedNode) -> Outcome {
        let target = self.connect(named)?;
        let node = NodeId(find(&target, named)?.index);
        target.ask_drives();
        let cleared: ErrorCounts = target.call(AdminRequest::ClearErrors { node })?;
        let lacking = close(target)?.node(node.0).map_or(0, |it| it.lacking_shards);
        if self.json {
            output::json(&json!({ "node": node, "cleared": cleared, "lacking_shards": lacking }));
            return Ok(ExitCode::SUCCESS);
        }
        let ErrorCounts { read, write, checksum } = cleared;
        say!("Cleared the errors of node {node}: {read} read, {write} write, {checksum} checksum.");
        if lacking > 0 {
            say!(
                "It still has {} to rebuild. `epsfs status {}` says how.",
                text::count(lacking as usize, "missing or damaged shard"),
                text::shell_word(&named.target)
            );
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn find(target: &Target, named: &NamedNode) -> Result<NodeStatus, CommandError> {
    find_node(&target.call(AdminRequest::Status)?, &named.node).cloned()
}

/// Closes the volume, and returns its last status.
fn close(target: Target) -> Result<VolumeStatus, CommandError> {
    let status = target.call(AdminRequest::Status)?;
    target.close().map(|()| status)
}

/// Says how much more the volume can lose, and whether it takes writes.
fn margin(status: &VolumeStatus) -> String {
    let nodes = text::count(status.losses_survivable as usize, "more node");
    let losses = match (status.losses_survivable, status.disk_losses_survivable) {
        _ if status.state == VolumeHealth::Failed => "Some of the volume cannot be read.".into(),
        (0, _) => "The volume cannot lose another node or disk.".into(),
        (_, 0) => format!("The volume can lose {nodes}, but no whole disk."),
        (_, disks) => {
            format!(
                "The volume can lose {nodes}, or {}.",
                text::count(disks as usize, "whole disk")
            )
        }
    };
    match status.read_only_because {
        Some(_) => format!("{losses} It refuses writes for now."),
        None => losses,
    }
}
