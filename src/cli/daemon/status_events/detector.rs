//! Derives events by comparing each status of a volume with the one before.

use serde::Serialize;

use crate::admin::status::{VolumeHealth, VolumeStatus};
use crate::cli::report::{advice, drives, summaries};
use crate::config::cli::SPACE_EVENT_RESET_FRACTION;
use crate::node::member::NodeState;
use crate::text;

/// Something that the `on_event` program is told of. The field names are JSON keys, and must not
/// change.
#[derive(Serialize)]
pub(super) struct StatusEvent {
    event: &'static str,
    /// A one-line description for people.
    pub message: String,
    node: Option<u8>,
}

/// An event's kind and node. A later event with the same key supersedes an earlier one.
pub(super) type EventKey = (&'static str, Option<u8>);

impl StatusEvent {
    pub fn key(&self) -> EventKey {
        (self.event, self.node)
    }
}

/// Remembers the last status, in order to find what has changed since.
pub(super) struct EventDetector {
    last: VolumeStatus,
    has_reported_low_space: bool,
}

impl EventDetector {
    /// Starts from the status at the time of the mount. Problems that exist already will be
    /// reported, but earlier repairs and scrubs will not.
    pub fn new(first: &VolumeStatus) -> Self {
        let (state, nodes, read_only_because) = (VolumeHealth::Healthy, Vec::new(), None);
        let (failed_segments, damaged_files, damage_forgotten) = Default::default();
        let last = VolumeStatus {
            state,
            nodes,
            read_only_because,
            failed_segments,
            damaged_files,
            damage_forgotten,
            metadata_problem: None,
            ..first.clone()
        };
        Self { last, has_reported_low_space: false }
    }

    /// Returns the events that lead from the last status to `now`.
    pub fn detect(&mut self, now: &VolumeStatus) -> Vec<StatusEvent> {
        let (last, mut events) = (std::mem::replace(&mut self.last, now.clone()), Vec::new());
        let mut report = |event, node, message: String| {
            events.push(StatusEvent { event, node, message: text::printable(message) });
        };
        for node in &now.nodes {
            let (index, path, before) = (node.index, &node.path, last.node(node.index));
            if node.taken_offline != before.is_some_and(|it| it.taken_offline) {
                let what = if node.taken_offline { "has been" } else { "is no longer" };
                report(
                    "offline",
                    Some(index),
                    format!("node {index} ({path}) {what} taken offline"),
                );
            }
            if node.state != before.map_or(NodeState::Online, |it| it.state) {
                let why = node.reason.as_ref().map(|it| format!(": {it}")).unwrap_or_default();
                let drives = drives::sentence(node).filter(|_| node.state != NodeState::Online);
                let drives =
                    drives.map(|it| format!(". {}", it.trim_end_matches('.'))).unwrap_or_default();
                report(
                    "node",
                    Some(index),
                    format!("node {index} ({path}) is {}{why}{drives}", node.state.name()),
                );
            }
            for drive in node.drives.iter().filter(|it| it.smart_warning) {
                let mut earlier = before.into_iter().flat_map(|it| it.drives.iter());
                if !earlier.any(|it| it.has_warned_of(drive)) {
                    report("smart", Some(index), format!("the {}", drives::warning(node, drive)));
                }
            }
            if node.slow && !before.is_some_and(|it| it.slow) {
                report("slow", Some(index), format!("node {index} ({path}) is slow"));
            }
            if node.rotting && !before.is_some_and(|it| it.rotting) {
                report(
                    "rot",
                    Some(index),
                    format!("node {index} ({path}) is rotting: its disk keeps damaging data"),
                );
            }
        }
        if let Some(repair) =
            now.last_repair.as_ref().filter(|_| now.last_repair != last.last_repair)
        {
            let (size, nodes) = (text::size(repair.rebuilt_bytes), repair.named_nodes());
            report("repair", None, format!("a repair has rebuilt {size} of {nodes}"));
        }
        let scrub = now.last_scrub.as_ref().filter(|_| now.last_scrub != last.last_scrub);
        if let Some(scrub) = scrub {
            report(
                "scrub",
                None,
                format!("a scrub has ended: {}", summaries::scrub_summary(scrub)),
            );
        }
        let is_new = |path: &&String| scrub.is_some() || !last.damaged_files.contains(path);
        if let Some(first) = now.damaged_files.iter().find(is_new) {
            report("damage", None, format!("files are damaged, among them {first}"));
        } else if now.failed_segments > 0 && last.failed_segments == 0 {
            report(
                "damage",
                None,
                "some data cannot be read; `epsfs scrub` lists the lost files".into(),
            );
        } else if now.damage_forgotten && !last.damage_forgotten {
            report(
                "damage",
                None,
                "an earlier mount found damage; `epsfs scrub` finds it again".into(),
            );
        }
        if let Some(problem) =
            now.metadata_problem.as_ref().filter(|_| last.metadata_problem.is_none())
        {
            report("metadata", None, problem.clone());
        }
        let is_refusing = |status: &VolumeStatus| status.read_only_because.is_some();
        if now.state != last.state || is_refusing(now) != is_refusing(&last) {
            let refusal =
                now.read_only_because.as_ref().map(|why| format!(", and refuses writes: {why}"));
            report(
                "state",
                None,
                format!("the volume is {}{}", now.state.name(), refusal.unwrap_or_default()),
            );
        }
        if now.is_low_on_space() && !std::mem::replace(&mut self.has_reported_low_space, true) {
            let (cause, _) = advice::low_space_advice(now, "");
            let (initial, rest) = cause.trim_end_matches('.').split_at(1);
            let cause = initial.to_lowercase() + rest;
            report("space", None, cause);
        }
        self.has_reported_low_space &= now.free_fraction() < SPACE_EVENT_RESET_FRACTION;
        events
    }
}
