//! Tells from one status to the next what has happened.

use serde::Serialize;

use crate::admin::status::{VolumeHealth, VolumeStatus};
use crate::cli::{advice, reports};
use crate::node::member::NodeState;
use crate::text;

/// Low space is news again only once this share has been free.
const AMPLE_SHARE: f64 = 0.15;

/// The field names are JSON keys, and stay.
#[derive(Serialize)]
pub(super) struct Event {
    event: &'static str,
    /// One line, for people.
    pub message: String,
    node: Option<u8>,
}

/// A later event of the same subject outdates an earlier one.
pub(super) type Subject = (&'static str, Option<u8>);

impl Event {
    pub fn subject(&self) -> Subject {
        (self.event, self.node)
    }
}

pub(super) struct News {
    last: VolumeStatus,
    has_told_of_space: bool,
}

impl News {
    /// What is wrong already will be news. What has ended before will not.
    pub fn after(first: &VolumeStatus) -> Self {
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
        Self { last, has_told_of_space: false }
    }

    pub fn read(&mut self, now: &VolumeStatus) -> Vec<Event> {
        let (last, mut events) = (std::mem::replace(&mut self.last, now.clone()), Vec::new());
        let mut tell = |event, node, message: String| {
            events.push(Event { event, node, message: text::printable(message) });
        };
        for node in &now.nodes {
            let (index, path, before) = (node.index, &node.path, last.node(node.index));
            if node.state != before.map_or(NodeState::Online, |it| it.state) {
                let why = node.reason.as_ref().map(|it| format!(": {it}")).unwrap_or_default();
                tell(
                    "node",
                    Some(index),
                    format!("node {index} ({path}) is {}{why}", node.state.name()),
                );
            }
            if node.slow && !before.is_some_and(|it| it.slow) {
                tell("slow", Some(index), format!("node {index} ({path}) is slow"));
            }
            if node.rotting && !before.is_some_and(|it| it.rotting) {
                tell(
                    "rot",
                    Some(index),
                    format!("node {index} ({path}) is rotting: its disk keeps damaging data"),
                );
            }
        }
        if let Some(repair) =
            now.last_repair.as_ref().filter(|_| now.last_repair != last.last_repair)
        {
            let (size, subject) = (text::size(repair.rebuilt_bytes), repair.subject());
            tell("repair", None, format!("a repair has rebuilt {size} of {subject}"));
        }
        let scrub = now.last_scrub.as_ref().filter(|_| now.last_scrub != last.last_scrub);
        if let Some(scrub) = scrub {
            tell("scrub", None, format!("a scrub has ended: {}", reports::scrub_summary(scrub)));
        }
        let is_news = |path: &&String| scrub.is_some() || !last.damaged_files.contains(path);
        if let Some(first) = now.damaged_files.iter().find(is_news) {
            tell("damage", None, format!("files are damaged, among them {first}"));
        } else if now.failed_segments > 0 && last.failed_segments == 0 {
            tell(
                "damage",
                None,
                "some data cannot be read; `epsfs scrub` lists the lost files".into(),
            );
        } else if now.damage_forgotten && !last.damage_forgotten {
            tell(
                "damage",
                None,
                "an earlier mount found damage; `epsfs scrub` finds it again".into(),
            );
        }
        if let Some(problem) =
            now.metadata_problem.as_ref().filter(|_| last.metadata_problem.is_none())
        {
            tell("metadata", None, problem.clone());
        }
        let is_refusing = |status: &VolumeStatus| status.read_only_because.is_some();
        if now.state != last.state || is_refusing(now) != is_refusing(&last) {
            let refusal =
                now.read_only_because.as_ref().map(|why| format!(", and refuses writes: {why}"));
            tell(
                "state",
                None,
                format!("the volume is {}{}", now.state.name(), refusal.unwrap_or_default()),
            );
        }
        if now.is_low_on_space() && !std::mem::replace(&mut self.has_told_of_space, true) {
            let (cause, _) = advice::lack_of_space(now, "");
            tell("space", None, cause.replacen("Only", "only", 1).trim_end_matches('.').into());
        }
        self.has_told_of_space &= now.free_fraction() < AMPLE_SHARE;
        events
    }
}
