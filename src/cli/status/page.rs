//! The status as a page of text.

use std::fmt::Write;
use std::path::Path;

use console::{StyledObject, style};

use super::advice;
use crate::cli::{progress, repair, scrub};
use crate::node::member::NodeState;
use crate::repair::{NodeStatus, State, Status, unix_seconds};
use crate::text;

/// The state, and how much more the volume can take.
pub(super) fn headline(status: &Status) -> String {
    let name = style(status.state.name()).bold();
    let name = match status.state {
        State::Healthy => name.green(),
        State::Degraded | State::Repairing => name.yellow(),
        State::Failed => return name.red().to_string(),
    };
    match status.losses_survivable {
        0 => format!("{name}; cannot lose another node"),
        count => format!("{name}; can lose {}", text::count(count as usize, "more node")),
    }
}

/// A node's state in one word, padded to `width`.
pub(super) fn node_state(status: &Status, node: &NodeStatus, width: usize) -> StyledObject<String> {
    let word = |word: &str| style(format!("{word:<width$}"));
    match node.state {
        NodeState::Online if node.lacking_shards == 0 => word("online").green(),
        NodeState::Online if status.activity.repair.is_some() => word("rebuilding").yellow(),
        NodeState::Online => word("behind").yellow(),
        state => word(state.name()).red(),
    }
}

pub(super) fn ago(time: u64) -> String {
    format!(
        "{} ago",
        text::duration(unix_seconds().saturating_sub(time).max(1) as f64).replace(".0", "")
    )
}

pub(super) fn render(status: &Status, target: &Path) -> String {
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
    field("state", headline(status));
    for (problem, action) in advice(status, target) {
        field("problem", problem);
        field("action", action);
    }
    let others = status.segments.iter().filter(|(code, _)| **code != status.code.to_string());
    let others = others
        .map(|(code, count)| format!("; {} in {code}", text::count(*count as usize, "segment")));
    let (data, parity) = (status.data_nodes, status.parity_nodes);
    field(
        "code",
        format!(
            "{}, {data} data + {parity} parity{}",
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
    for (task, done) in status.activity.tasks() {
        field(
            "running",
            format!("{task}, {:.0}%: {}", done.share() * 100.0, progress::describe(&done)),
        );
    }
    match &status.last_scrub {
        Some(last) => {
            field("scrub", format!("{}: {}", ago(last.finished_at), scrub::summary(last)));
            last.damaged_files
                .iter()
                .for_each(|path| field("", format!("damaged: {}", text::printable(path))));
        }
        None => field("scrub", "none yet".into()),
    }
    match &status.last_repair {
        Some(last) => {
            let (size, time) = (text::size(last.rebuilt_bytes), text::duration(last.seconds));
            field(
                "repair",
                format!("{}: {}, {size} in {time}", ago(last.finished_at), last.subject()),
            );
            repair::totals(last).into_iter().for_each(|line| field("", line));
        }
        None => field("repair", "none yet".into()),
    }

    page.push_str("\nNODE  STATE             USED        FREE  READ WRITE CKSUM  PATH");
    for node in &status.nodes {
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
    page
}
