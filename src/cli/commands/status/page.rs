//! Formats a volume's status as a page of text.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use console::{StyledObject, style, truncate_str};

use super::drive_table;
use crate::admin::status::{NodeStatus, VolumeHealth, VolumeStatus};
use crate::cli::report::advice::advice;
use crate::cli::report::{idle_space, summaries};
use crate::cli::terminal::progress;
use crate::code::MAX_NODES;
use crate::config::cli::BRIEF_STATUS_ROWS;
use crate::maintenance::repair::unix_seconds;
use crate::memory::MemoryStatus;
use crate::node::member::NodeState;
use crate::text;

/// Returns the volume's state, and how many more nodes it can lose.
pub(super) fn headline(status: &VolumeStatus) -> String {
    let name = style(status.state.name()).bold();
    let name = match status.state {
        VolumeHealth::Healthy => name.green(),
        VolumeHealth::Degraded | VolumeHealth::Repairing => name.yellow(),
        VolumeHealth::Failed => return name.red().to_string(),
    };
    match status.losses_survivable {
        0 => format!("{name}; cannot lose another node"),
        count => format!("{name}; can lose {}", text::count(count as usize, "more node")),
    }
}

/// Returns the end of the headline, which says how many whole disks the volume can lose.
pub(super) fn disk_margin(status: &VolumeStatus) -> String {
    match status.disk_losses_survivable {
        _ if status.losses_survivable == 0 || status.state == VolumeHealth::Failed => String::new(),
        0 => ", but no whole disk".into(),
        count => format!(", or {}", text::count(count as usize, "whole disk")),
    }
}

/// Returns one word for a node's state. For a node that is online, the word also tells whether it
/// is leaving, still being listed, rotting, slow or missing shards.
pub(super) fn state_word(status: &VolumeStatus, node: &NodeStatus) -> &'static str {
    match node.state {
        NodeState::Offline if node.taken_offline => "taken-out",
        NodeState::Online if node.leaving => "leaving",
        NodeState::Online if node.unlisted => "listing",
        NodeState::Online if node.lacking_shards == 0 && node.rotting => "rotting",
        NodeState::Online if node.lacking_shards == 0 && node.slow => "slow",
        NodeState::Online if node.lacking_shards == 0 => "online",
        NodeState::Online if status.activity.repair.is_some() => "rebuilding",
        NodeState::Online => "behind",
        state => state.name(),
    }
}

/// Colours `text` by the node's state.
pub(super) fn coloured(node: &NodeStatus, text: String) -> StyledObject<String> {
    match node.state {
        NodeState::Online
            if node.lacking_shards == 0 && !node.leaving && !node.slow && !node.rotting =>
        {
            style(text).green()
        }
        NodeState::Online => style(text).yellow(),
        _ => style(text).red(),
    }
}

/// Returns a node's `state_word` in its colour, padded to `width`.
pub(super) fn node_state(
    status: &VolumeStatus,
    node: &NodeStatus,
    width: usize,
) -> StyledObject<String> {
    coloured(node, format!("{:<width$}", state_word(status, node)))
}

/// Describes a Unix time in the past, as in "3 min ago".
pub(super) fn ago(time: u64) -> String {
    format!(
        "{} ago",
        text::duration(unix_seconds().saturating_sub(time).max(1) as f64).replace(".0", "")
    )
}

/// Returns the whole page. `target` is how the advice refers to the volume. A volume of more than
/// 16 nodes gets only a summary of its nodes, unless `all_nodes` is set.
pub(super) fn render(status: &VolumeStatus, target: &Path, all_nodes: bool) -> String {
    let is_brief = status.nodes.len() > MAX_NODES && !all_nodes;
    let mut page = String::new();
    let mut field = |name: &str, value: String| {
        let colon = if name.is_empty() { ' ' } else { ':' };
        let _ = writeln!(page, "{name:>8}{colon} {value}");
    };
    let mounted =
        status.mount_point.as_ref().map(|point| format!("mounted on {}", text::printable(point)));
    field(
        "volume",
        format!(
            "{}, {}",
            text::printable(&status.volume),
            mounted.as_deref().unwrap_or("not mounted")
        ),
    );
    field("state", headline(status) + &disk_margin(status));
    if status.encrypted {
        let caveat = ", which was not given; so deleted data counts as used, and snapshots, \
                      scrubs and damage are not shown";
        field(
            "key",
            format!("encrypted under a passphrase{}", if status.locked { caveat } else { "" }),
        );
    }
    for (problem, action) in advice(status, target) {
        field("problem", problem);
        action.lines().for_each(|line| field("action", line.into()));
    }
    let others = status.segments.iter().filter(|(code, _)| **code != status.code.to_string());
    let others = others
        .map(|(code, count)| format!("; {} in {code}", text::count(*count as usize, "segment")));
    let (data, parity) = (status.data_nodes, status.parity_nodes);
    let members = status.nodes.iter().filter(|node| !node.leaving).count();
    let spread = match members > status.width {
        true => format!(", width {} of {members} nodes", status.width),
        false => String::new(),
    };
    field(
        "code",
        format!(
            "{}, {data} data + {parity} parity{spread}{}",
            status.code,
            text::printable(others.collect::<String>())
        ),
    );
    field(
        "space",
        format!(
            "{} used, {} available",
            text::size(status.used_bytes),
            text::size(status.available_bytes)
        ),
    );
    if status.snapshots > 0 {
        let count = text::count(status.snapshots as usize, "snapshot");
        field("", format!("{} is used only by {count}", text::size(status.snapshot_bytes)));
    }
    idle_space::idle(status).into_iter().for_each(|line| field("", line));
    if let Some(memory) = status.daemon_memory() {
        let MemoryStatus { budget_bytes, used_bytes, metadata_bytes, metadata_limit_bytes, .. } =
            memory;
        let [budget, used, metadata, limit] =
            [budget_bytes, used_bytes, metadata_bytes, metadata_limit_bytes].map(text::size);
        field("memory", format!("{used} of {budget}; metadata {metadata} of {limit}"));
    }
    for (task, done) in status.activity.tasks() {
        field(
            "running",
            format!("{task}, {:.0}%: {}", done.fraction_done() * 100.0, progress::describe(&done)),
        );
    }
    if status.maintenance.held {
        let until = status.maintenance.starts_at.as_ref();
        let until = until
            .map_or("is paused".into(), |time| format!("waits until {}", text::printable(time)));
        field("held", format!("maintenance {until}: no scheduled scrubs, and no moving"));
    }
    status.damaged_files.iter().for_each(|path| field("damaged", text::printable(path)));
    let none = if status.locked { "not known without the passphrase" } else { "none yet" };
    match &status.last_scrub {
        Some(last) => {
            field(
                "scrub",
                format!("{}: {}", ago(last.finished_at), summaries::scrub_summary(last)),
            );
        }
        None => field("scrub", none.into()),
    }
    match &status.last_repair {
        Some(last) => {
            let (size, time) = (text::size(last.rebuilt_bytes), text::duration(last.seconds));
            field(
                "repair",
                format!("{}: {}, {size} in {time}", ago(last.finished_at), last.named_nodes()),
            );
            summaries::totals(last)
                .into_iter()
                .take(if is_brief { 1 } else { usize::MAX })
                .for_each(|line| field("", line));
        }
        None => field("repair", none.into()),
    }

    if is_brief {
        page + &node_summary(status)
    } else {
        page + &node_table(status, status.nodes.iter())
    }
}

/// Returns a line for each state that some nodes are in, and rows for the first few nodes that need
/// attention.
fn node_summary(status: &VolumeStatus) -> String {
    let mut by_state = BTreeMap::<_, Vec<_>>::new();
    status
        .nodes
        .iter()
        .for_each(|node| by_state.entry(state_word(status, node)).or_default().push(node.index));
    let line = |(word, nodes): (_, Vec<u8>)| {
        format!(
            "\n{:>4}  {word:<10}  {}",
            nodes.len(),
            truncate_str(&text::ranges(&nodes), 60, "…")
        )
    };
    let mut page: String = by_state.into_iter().map(line).collect();
    let is_troubled = |node: &&NodeStatus| {
        node.reason.is_some()
            || node.errors != Default::default()
            || node.drives.iter().any(|it| it.smart_warning)
    };
    let mut troubled: Vec<_> = status.nodes.iter().filter(is_troubled).collect();
    troubled.sort_by_key(|node| (node.reason.is_none(), !node.rotting));
    if !troubled.is_empty() {
        page += &node_table(status, troubled.into_iter().take(BRIEF_STATUS_ROWS));
    }
    page + "\nAdd --all to see a row for every node."
}

fn node_table<'a>(
    status: &VolumeStatus,
    nodes: impl Iterator<Item = &'a NodeStatus> + Clone,
) -> String {
    let mut page =
        String::from("\nNODE  STATE             USED        FREE  READ WRITE CKSUM  PATH");
    for node in nodes.clone() {
        let free = if node.state.is_readable() { text::size(node.free_bytes) } else { "-".into() };
        let (state, used, errors) =
            (node_state(status, node, 10), text::size(node.used_bytes), node.errors);
        let _ = write!(
            page,
            "\n{:>4}  {state}  {used:>10}  {free:>10} {:>5} {:>5} {:>5}  {}",
            node.index,
            errors.read,
            errors.write,
            errors.checksum,
            text::printable(&node.path)
        );
        if let Some(reason) = &node.reason {
            let _ = write!(page, "\n      {}", text::printable(reason));
        }
    }
    page + &drive_table::render(nodes)
}
