//! What is wrong with a volume, and the command that mends it.

use std::path::Path;

use crate::admin::status::{NodeStatus, VolumeHealth, VolumeStatus};
use crate::cluster::DIVERGED;
use crate::error::Error;
use crate::node::member::{NodeState, WRITE_FAILED};
use crate::node::s3::is_address;
use crate::text;
use crate::volume::snapshots_cause_shortage;

fn words(nodes: &[u8]) -> String {
    Vec::from_iter(nodes.iter().map(u8::to_string)).join(" ")
}

/// What has been lost, and why.
fn losses(status: &VolumeStatus, target: &str) -> Vec<(String, String)> {
    let mut advice = Vec::new();
    let list = if status.mount_point.is_some() { "scrub" } else { "fsck" };
    let are_absent = status.nodes.iter().any(|node| !node.state.is_readable());
    let is_failed = status.state == VolumeHealth::Failed && status.metadata_problem.is_none();
    if status.failed_segments > status.disputed_segments
        || is_failed && status.disputed_segments == 0 && !status.journal_damaged
    {
        let action = match are_absent {
            true => format!(
                "Bring absent nodes back. If they are gone, `epsfs {list} {target}` names the files hit."
            ),
            false => format!(
                "Too many shards are damaged or missing. `epsfs {list} {target}` names the files hit."
            ),
        };
        advice.push(("Some data cannot be read. Nothing has been purged.".into(), action));
    }
    if status.disputed_segments > 0 {
        let segments = text::count(status.disputed_segments as usize, "segment");
        let action = match () {
            () if are_absent => {
                "Bring absent nodes back: their shards may tell which is wrong.".into()
            }
            () if status.encrypted => format!("`epsfs {list} {target}` names the files hit."),
            () => format!(
                "Restore the files hit. To take them as they are, perhaps wrong, run: epsfs fsck --repair --accept-loss {}",
                if status.mount_point.is_some() { "VOLUME" } else { target }
            ),
        };
        advice.push((format!("The shards of {segments} contradict each other."), action));
    }
    if let Some(cause) = &status.metadata_problem {
        advice.push(("The metadata has a fault.".into(), format!("The cause: {cause}.")));
    }
    if status.journal_damaged {
        advice.push((
            "The latest changes are on no sound mirror of the journal.".into(),
            "Bring absent nodes back. To go on without those changes, run: epsfs fsck --repair --accept-loss VOLUME".into(),
        ));
    }
    if let Some(first) = status.damaged_files.first() {
        advice.push((
            format!("Files are damaged, among them {}.", text::printable(first)),
            format!(
                "Restore or delete them, in snapshots too. `epsfs {list} {target}` names them all."
            ),
        ));
    }
    if status.damage_forgotten && status.locked {
        advice.push((
            "Damage has been found, and files may be lost. Only the passphrase shows where.".into(),
            format!("With the passphrase, run: epsfs scrub {target}"),
        ));
    } else if status.damage_forgotten {
        advice.push((
            "An earlier mount met damage whose place is not remembered.".into(),
            format!("Run: epsfs scrub {target}"),
        ));
    }
    advice
}

const FREE_INODES: &str = "Free inodes by removing other programs' files there";

/// What takes the room on a volume that is short of it, if that is not its files, and what gives more.
pub(super) fn lack_of_space(status: &VolumeStatus, target: &str) -> (String, String) {
    let only = format!("Only {} are available.", text::size(status.available_bytes));
    let own_bytes = status.nodes.iter().map(|node| node.used_bytes).fold(0, u64::saturating_add);
    if status.out_of_inodes.len() > status.parity_nodes {
        (
            format!(
                "{only} The disks of {} are out of inodes.",
                text::subject(&status.out_of_inodes)
            ),
            format!(
                "Deleting on the volume frees only one for each whole pack. {FREE_INODES}, or run: epsfs add {target} NEW-DIR"
            ),
        )
    } else if snapshots_cause_shortage(status.snapshot_bytes, status.used_bytes) {
        let (held, used) = (text::size(status.snapshot_bytes), text::size(status.used_bytes));
        (
            format!("{only} Snapshots alone hold {held} of the {used} in use."),
            format!(
                "Delete new files, or snapshots that you can spare. This says what each frees: epsfs snapshot list {target}"
            ),
        )
    } else if status.foreign_bytes > own_bytes / 2 {
        (
            format!(
                "{only} Other files take {} of the nodes' disks.",
                text::size(status.foreign_bytes)
            ),
            format!("Free space on those disks, or run: epsfs add {target} NEW-DIR"),
        )
    } else {
        (only, format!("Delete files, or run: epsfs add {target} NEW-DIR"))
    }
}

/// Pairs of a problem and what to do about it, the gravest first.
pub(super) fn advice(status: &VolumeStatus, target: &Path) -> Vec<(String, String)> {
    let target = text::shell_word(target);
    let cause =
        status.read_only_because.as_ref().map(|it| format!("The cause: {}.", text::printable(it)));
    let mut advice = Vec::new();
    if let Some(cause) = cause.clone().filter(|_| status.needs_choice) {
        let problem = "The volume takes no writes until one of its states is kept with `epsfs repair --choose`.";
        advice.push((problem.into(), cause));
    }
    advice.extend(losses(status, &target));
    let has_diverged =
        |node: &NodeStatus| node.reason.as_ref().is_some_and(|reason| reason.starts_with(DIVERGED));
    let diverged =
        Vec::from_iter(status.nodes.iter().filter(|it| has_diverged(it)).map(|it| it.index));
    let sound = status.nodes.iter().find(|node| node.state == NodeState::Online);
    if let Some((first, sound)) = diverged.first().zip(sound) {
        advice.push((
            format!("Another state of the volume is on {}, untouched.", text::subject(&diverged)),
            format!(
                "To copy files out of it, unmount and run: epsfs extract VOLUME DEST --choose {first}. \
                 To give it up and use the disk again, run: epsfs repair {target} --choose {}",
                sound.index
            ),
        ));
    }
    if status.doubtful_packs > 0 {
        let packs = text::count(status.doubtful_packs as usize, "pack");
        let problem = format!("{packs} cannot be read: deleted data, or a loss.");
        advice.push((problem, format!("With the passphrase, `epsfs fsck {target}` tells which.")));
    }
    for state in [
        NodeState::Missing,
        NodeState::Offline,
        NodeState::Foreign,
        NodeState::Hung,
        NodeState::ReadOnly,
        NodeState::Full,
        NodeState::Failing,
    ] {
        let nodes = status.nodes.iter().filter(|node| node.state == state && !node.leaving);
        let nodes: Vec<_> =
            nodes.filter(|node| !has_diverged(node)).map(|node| node.index).collect();
        let Some(first) = nodes.first() else { continue };
        let subject = if nodes.len() == 1 {
            format!("Node {first} is")
        } else {
            format!("Nodes {} are", text::ranges(&nodes))
        };
        let or_replace =
            |remedy: &str| format!("{remedy}, or run: epsfs replace {target} {first} NEW-DIR");
        let bucket = status.node(*first).map(|it| &it.path).filter(|it| is_address(it.as_ref()));
        let has_failed_a_write = status
            .node(*first)
            .and_then(|it| it.reason.as_ref())
            .is_some_and(|it| it.starts_with(WRITE_FAILED));
        let action = match state {
            // A write fails only at the server's own limit, which no size of ours can raise.
            NodeState::Full if bucket.is_some() && !has_failed_a_write => {
                let bucket = text::shell_word(bucket.map_or("", |it| it));
                format!("Delete files, or run: epsfs add {target} {bucket} --size SIZE")
            }
            NodeState::Full if bucket.is_some() => {
                or_replace("Raise the bucket's quota, make room on its server")
            }
            NodeState::Missing if status.state == VolumeHealth::Failed => {
                "Put the directories back.".into()
            }
            NodeState::Missing if status.nodes.iter().any(NodeStatus::cannot_be_recreated) => {
                or_replace("Remove the cause that the node's row names")
            }
            NodeState::Missing if status.automatic_repair && status.read_only_because.is_none() => {
                format!("Repair starts by itself. If it does not, run: epsfs repair {target}")
            }
            NodeState::Missing => format!("Run: epsfs repair {target}"),
            NodeState::Foreign => or_replace("Move away what is there"),
            _ if bucket.is_some() => or_replace("Remove the cause that the node's row names"),
            NodeState::Offline => or_replace("Mount the disk"),
            NodeState::Full if status.out_of_inodes.contains(first) => or_replace(FREE_INODES),
            NodeState::Full => or_replace("Free space on the disk"),
            _ => or_replace("Check the disk; the node rejoins once it works. Wait"),
        };
        advice.push((format!("{subject} {}.", state.name()), action));
    }
    let absent = status.nodes.iter().filter(|node| !node.leaving && !node.state.is_readable());
    let left = status.nodes.iter().filter(|node| !node.leaving).count() - absent.clone().count();
    if absent.clone().any(|node| node.state != NodeState::Missing && !has_diverged(node))
        && status.state != VolumeHealth::Failed
        && left > status.parity_nodes.max(2)
    {
        let numbers: Vec<_> = absent.map(|node| node.index).collect();
        let action = format!("If there is room, run: epsfs remove {target} {}", words(&numbers));
        advice.push(("Without a new disk, the others can take over.".into(), action));
    }
    let leaving: Vec<_> =
        status.nodes.iter().filter(|node| node.leaving).map(|node| node.index).collect();
    if !leaving.is_empty() && status.activity.remove.is_none() {
        let problem = format!("The removal of {} is not through.", text::subject(&leaving));
        advice.push((
            problem,
            format!(
                "A mount goes on with it. To wait for it, run: epsfs remove {target} {}",
                words(&leaving)
            ),
        ));
    }
    if status.weaker_segments > 0 && status.activity.convert.is_none() {
        let (segments, parity) =
            (text::count(status.weaker_segments as usize, "segment"), status.parity_nodes);
        let action = format!(
            "A mount goes on with it. To wait for it, run: epsfs convert {target} --parity {parity}"
        );
        advice.push((format!("The parity is still to be raised in {segments}."), action));
    }
    if advice.is_empty() && status.state == VolumeHealth::Degraded && status.degraded_segments > 0 {
        let segments = text::count(status.degraded_segments as usize, "segment");
        advice.push((
            format!("Shards are lacking in {segments}."),
            format!("Run: epsfs repair {target}"),
        ));
    }
    for node in status.nodes.iter().filter(|it| it.rotting && it.state.is_readable() && !it.leaving)
    {
        let (index, errors) = (node.index, node.errors);
        advice.push((
            format!(
                "Node {index} keeps rotting: {} so far.",
                text::count(errors.read.saturating_add(errors.checksum) as usize, "error")
            ),
            format!("Check the disk and its cable. To swap it, run: epsfs replace {target} {index} NEW-DIR"),
        ));
    }
    let slow: Vec<_> =
        status.nodes.iter().filter(|node| node.slow).map(|node| node.index).collect();
    if let Some(first) = slow.first() {
        advice.push((
            format!(
                "Reads go round {}, which the others far outrun. Writes wait for it.",
                text::subject(&slow)
            ),
            format!("Check the disk and its cable, or run: epsfs replace {target} {first} NEW-DIR"),
        ));
    }
    // At a server's quota nothing can be deleted or added.
    let is_at_quota = status.read_only_because == Some(Error::QuotaReached.to_string());
    if status.is_low_on_space() && status.state != VolumeHealth::Failed && !is_at_quota {
        advice.push(lack_of_space(status, &target));
    }
    let more = match status.memory.automatic {
        true => "add memory",
        false => "mount with a larger memory=, on a machine and in a cgroup that have it",
    };
    if status.memory.maintenance_needs_bytes > 0 {
        let needed = text::size(status.memory.maintenance_needs_bytes);
        advice.push((
            format!(
                "There is too little memory to scrub or repair all data. That takes about {needed}."
            ),
            format!("Delete files or snapshots, or {more}."),
        ));
    }
    if status.is_low_on_memory() {
        let [bytes, limit] =
            [status.memory.metadata_bytes, status.memory.metadata_limit_bytes].map(text::size);
        advice.push((
            format!("The metadata takes {bytes} of memory. At {limit}, new files and writes are refused."),
            format!("Delete files or snapshots, or {more}."),
        ));
    }
    if let Some(cause) = cause.filter(|_| !status.needs_choice) {
        advice.push(("The volume takes no writes.".into(), cause));
    }
    advice
}
