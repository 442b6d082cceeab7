//! Derives from a volume's status what is wrong with it, and the command that fixes each problem.
//!
//! The status page, `status --check`, the end of a repair and the `space` event all use these
//! texts.

use std::path::Path;

use super::drives;
use crate::admin::status::{NodeStatus, VolumeHealth, VolumeStatus};
use crate::cluster::DIVERGED;
use crate::format::address::NodeAddress;
use crate::node::member::NodeState;
use crate::text;
use crate::volume::snapshots_cause_shortage;

/// A problem, and the action that fixes it. Each is one or more whole sentences. The action may
/// have several lines, which are alternatives.
pub(crate) type Advice = (String, String);

/// Returns all of a volume's problems with their actions, the gravest first. `target` is how the
/// suggested commands refer to the volume.
pub(crate) fn advice(status: &VolumeStatus, target: &Path) -> Vec<Advice> {
    let target = text::shell_word(target);
    let cause =
        status.read_only_because.as_ref().map(|it| format!("The cause: {}.", text::printable(it)));
    let mut advice = Vec::new();
    if let Some(cause) = cause.clone().filter(|_| status.needs_choice) {
        let problem = "The nodes hold different states of the volume. It is read-only until you \
                       keep one with `epsfs repair --choose`.";
        advice.push((problem.into(), cause));
    }
    advice.extend(taken_offline_advice(status, &target));
    advice.extend(data_loss_advice(status, &target));
    advice.extend(divergence_advice(status, &target));
    if status.doubtful_packs > 0 {
        let packs = text::count(status.doubtful_packs as usize, "pack");
        let problem = format!(
            "{packs} of stored data cannot be read. This is either deleted data or a loss."
        );
        advice.push((problem, format!("With the passphrase, `epsfs fsck {target}` tells which.")));
    }
    advice.extend(node_state_advice(status, &target));
    advice.extend(vacated_advice(status, &target));
    advice.extend(unfinished_work_advice(status, &target));
    if advice.is_empty() && status.state == VolumeHealth::Degraded && status.degraded_segments > 0 {
        let segments = text::count(status.degraded_segments as usize, "segment");
        advice.push((
            format!("Some data has lost part of its redundancy ({segments})."),
            format!("To rebuild what is missing, run: epsfs repair {target}"),
        ));
    }
    advice.extend(failing_disk_advice(status, &target));
    advice.extend(drives::smart_advice(status, &target));
    // At a server's quota nothing can be deleted or added, so that advice would not help.
    if status.is_low_on_space() && status.state != VolumeHealth::Failed && !status.at_quota {
        advice.push(low_space_advice(status, &target));
    }
    advice.extend(memory_advice(status));
    if status.maintenance.scrub_overdue {
        advice.push((
            "A scrub is long overdue, and the maintenance setting holds it back.".into(),
            format!(
                "To scrub now, run: epsfs scrub {target}\nTo allow scrubs at all hours, run: epsfs \
                 set {target} maintenance=on"
            ),
        ));
    }
    if let Some(cause) = cause.filter(|_| !status.needs_choice) {
        advice.push(("The volume refuses writes.".into(), cause));
    }
    advice
}

/// Advises on data or metadata that is lost or damaged. `target` is quoted for a shell.
fn data_loss_advice(status: &VolumeStatus, target: &str) -> Vec<Advice> {
    let mut advice = Vec::new();
    let list = if status.mount_point.is_some() { "scrub" } else { "fsck" };
    // A scrub finds files by their metadata, so it cannot name those that have lost it.
    let listing = match status.failed_metadata_segments > 0 && status.mount_point.is_some() {
        true => format!(
            "`epsfs scrub {target}` rebuilds the metadata that it can. If some stays lost, \
                 unmount: `epsfs fsck VOLUME` then lists the lost files."
        ),
        false => format!("`epsfs {list} {target}` lists the lost files."),
    };
    let are_absent = status.nodes.iter().any(|node| !node.state.is_readable());
    let is_failed = status.state == VolumeHealth::Failed && status.metadata_problem.is_none();
    if status.failed_segments > status.disputed_segments
        || is_failed && status.disputed_segments == 0 && !status.journal_damaged
    {
        let action = match are_absent {
            true => format!("Reconnect the absent nodes. If they are gone for good, {listing}"),
            false => format!("Too many nodes have lost or damaged the same data. {listing}"),
        };
        advice.push(("Some data cannot be read. Nothing has been deleted.".into(), action));
    }
    if status.disputed_segments > 0 {
        let segments = text::count(status.disputed_segments as usize, "segment");
        let action = match () {
            () if are_absent => {
                "Reconnect the absent nodes: their data may show which node is wrong.".into()
            }
            () if status.failed_metadata_segments > 0 => listing,
            () if status.encrypted => format!(
                "`epsfs {list} {target}` lists the affected files. Restore them from a backup."
            ),
            () => format!(
                "Restore the affected files from a backup. To keep them as they are, though they \
                 may be wrong, run: epsfs fsck --repair --accept-loss {}",
                if status.mount_point.is_some() { "VOLUME" } else { target }
            ),
        };
        advice.push((format!("The nodes contradict each other about {segments} of data."), action));
    }
    if let Some(cause) = &status.metadata_problem {
        advice.push(("The metadata has a fault.".into(), format!("The cause: {cause}.")));
    }
    if status.journal_damaged {
        advice.push((
            "The latest changes cannot be read: every copy of the journal is damaged or absent."
                .into(),
            "Reconnect the absent nodes. To continue without those changes, run: epsfs fsck \
             --repair --accept-loss VOLUME"
                .into(),
        ));
    }
    if let Some(first) = status.damaged_files.first() {
        advice.push((
            format!("Files are damaged, among them {}.", text::printable(first)),
            format!(
                "Restore them from a backup or delete them, and delete the snapshots that have \
                 them. `epsfs {list} {target}` lists them all."
            ),
        ));
    }
    if status.damage_forgotten && status.locked {
        advice.push((
            "Damage has been found, and files may be lost. Finding out which needs the passphrase."
                .into(),
            format!("With the passphrase, run: epsfs scrub {target}"),
        ));
    } else if status.damage_forgotten {
        advice.push((
            "An earlier mount found more damage than it could record.".into(),
            format!("To find the damage again, run: epsfs scrub {target}"),
        ));
    }
    advice
}

const FREE_INODES: &str = "Free inodes by removing other programs' files from the disks";

/// Advises on a volume that is low on space. If something other than its files takes the space,
/// such as snapshots, the problem says so.
pub(crate) fn low_space_advice(status: &VolumeStatus, target: &str) -> Advice {
    let only = match status.available_bytes {
        0 => "No space is available.".into(),
        bytes => format!("Only {} are available.", text::size(bytes)),
    };
    let own_bytes = status.nodes.iter().map(|node| node.used_bytes).fold(0, u64::saturating_add);
    if status.out_of_inodes.len() > status.parity_nodes {
        (
            format!(
                "{only} The disks of {} are out of inodes.",
                text::named_nodes(&status.out_of_inodes)
            ),
            format!(
                "Deleting files on the volume frees few inodes. {FREE_INODES}, or add a disk: \
                 epsfs add {target} NEW-DIR"
            ),
        )
    } else if snapshots_cause_shortage(status.snapshot_bytes, status.used_bytes) {
        let (held, used) = (text::size(status.snapshot_bytes), text::size(status.used_bytes));
        (
            format!("{only} Snapshots alone hold {held} of the {used} in use."),
            format!(
                "Delete files that are in no snapshot, or snapshots that you can spare. To see \
                 what each would free, run: epsfs snapshot list {target}"
            ),
        )
    } else if status.foreign_bytes > own_bytes / 2 {
        (
            format!(
                "{only} Other files take {} of the nodes' disks.",
                text::size(status.foreign_bytes)
            ),
            format!("Free space on those disks, or add a disk: epsfs add {target} NEW-DIR"),
        )
    } else {
        (only, format!("Delete files, or add a disk: epsfs add {target} NEW-DIR"))
    }
}

/// Advises on nodes that hold another state of the volume, and that the volume therefore ignores.
fn divergence_advice(status: &VolumeStatus, target: &str) -> Vec<Advice> {
    let mut advice = Vec::new();
    let diverged =
        Vec::from_iter(status.nodes.iter().filter(|it| has_diverged(it)).map(|it| it.index));
    let online = status.nodes.iter().find(|node| node.state == NodeState::Online);
    if let Some((first, online)) = diverged.first().zip(online) {
        advice.push((
            format!(
                "Another state of the volume is on {}, and epsfs has left it untouched.",
                text::named_nodes(&diverged)
            ),
            format!(
                "To copy files out of that state, unmount and run: epsfs extract VOLUME DEST \
                 --choose {first}. To discard that state and use the disk again, run: epsfs repair \
                 {target} --choose {}",
                online.index
            ),
        ));
    }
    advice
}

/// Advises on the nodes that the user has taken offline. It comes before the advice on lost data,
/// since such a node may have that data.
fn taken_offline_advice(status: &VolumeStatus, target: &str) -> Vec<Advice> {
    let advise = |node: &NodeStatus| {
        let (index, is_hung) = (node.index, node.state == NodeState::Hung);
        let busy = if is_hung { ", and its disk is busy with calls that hang" } else { "" };
        let mut action =
            format!("To use it again, mount its disk and run: epsfs node online {target} {index}");
        if status.state != VolumeHealth::Failed && !node.leaving {
            action += &format!(
                "\nTo rebuild it on a new, empty disk in the same place, add --force.\nTo use a \
                 new disk at another path, run: epsfs replace {target} {index} NEW-DIR"
            );
        }
        let drives = drives::sentences(status, &[index]);
        (format!("Node {index} has been taken offline{busy}.{drives}"), action)
    };
    status.nodes.iter().filter(|node| node.taken_offline).map(advise).collect()
}

/// Advises on the nodes that are not online, with one problem for each state.
fn node_state_advice(status: &VolumeStatus, target: &str) -> Vec<Advice> {
    let (mut advice, mut removal) = (Vec::new(), removal_action(status, target));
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
        let nodes: Vec<_> = nodes
            .filter(|node| !has_diverged(node) && !node.taken_offline && !is_spared(node))
            .map(|node| node.index)
            .collect();
        let Some(first) = nodes.first() else { continue };
        let subject = if nodes.len() == 1 {
            format!("Node {first} is")
        } else {
            format!("Nodes {} are", text::ranges(&nodes))
        };
        let or_replace = |remedy: &str| {
            format!(
                "{remedy}. To use a new disk instead, run: epsfs replace {target} {first} NEW-DIR"
            )
        };
        let path = status.node(*first).map(|it| &it.path);
        let bucket = path.filter(|it| NodeAddress::of(it.as_ref()).is_in_bucket());
        let is_at_quota = status.node(*first).is_some_and(|it| it.at_quota);
        let rebuilding = match status.automatic_repair {
            true => "the node is rebuilt by itself.".into(),
            false => format!("run: epsfs repair {target}"),
        };
        let mut action = match state {
            // A larger `--size` helps only if the server's own quota is not what is full.
            NodeState::Full if bucket.is_some() && !is_at_quota => {
                let bucket = text::shell_word(bucket.map_or("", |it| it));
                format!(
                    "Delete files, or give the node a larger size: epsfs add {target} {bucket} \
                     --size SIZE"
                )
            }
            NodeState::Full if bucket.is_some() => {
                or_replace("Raise the bucket's quota, or free space on its server")
            }
            NodeState::Missing if status.state == VolumeHealth::Failed => {
                "Put the nodes' directories back. Too few nodes are left to rebuild them.".into()
            }
            NodeState::Missing if status.nodes.iter().any(NodeStatus::cannot_be_recreated) => {
                or_replace("Remove the cause that `epsfs status` shows under the node's row")
            }
            NodeState::Missing if status.automatic_repair && status.read_only_because.is_none() => {
                format!("The repair starts by itself. If it does not, run: epsfs repair {target}")
            }
            NodeState::Missing => format!("To rebuild what is missing, run: epsfs repair {target}"),
            NodeState::Foreign => or_replace("Move away what is at the node's path"),
            _ if bucket.is_some() => {
                or_replace("Remove the cause that `epsfs status` shows under the node's row")
            }
            NodeState::Failing if status.state != VolumeHealth::Failed => format!(
                "Check the disk and its cable; the node rejoins by itself once it works.\nIf the \
                 disk is dead, free it with `epsfs node offline {target} {first}`, mount a new, \
                 empty disk in its place, and run: epsfs node online {target} {first} --force\nTo \
                 use a new disk at another path, run: epsfs replace {target} {first} NEW-DIR"
            ),
            NodeState::Offline => {
                format!(
                    "Mount the disk again if it still works.\nOr mount a new, empty disk in its \
                     place, and {rebuilding}\nTo use a new disk at another path, run: epsfs \
                     replace {target} {first} NEW-DIR"
                )
            }
            NodeState::Full if status.out_of_inodes.contains(first) => or_replace(FREE_INODES),
            NodeState::Full => or_replace("Free space on the disk"),
            _ => {
                or_replace("Check the disk and its cable; the node rejoins by itself once it works")
            }
        };
        if let Some(removal) =
            removal.take_if(|_| state != NodeState::Missing && !state.is_readable())
        {
            action = format!("{action}\n{removal}");
        }
        // In the other states the drive is not at fault, and must not be pulled.
        let may_be_dead = matches!(
            state,
            NodeState::Offline | NodeState::Hung | NodeState::ReadOnly | NodeState::Failing
        );
        let drives = if may_be_dead { drives::sentences(status, &nodes) } else { String::new() };
        let (name, outlook) = (state.name(), rebuild_outlook(status, *first));
        advice.push((format!("{subject} {name}{}.{drives}{outlook}", explanation(state)), action));
    }
    advice
}

/// A sentence on when the other nodes take over the data of a node that is gone, if they will.
fn rebuild_outlook(status: &VolumeStatus, index: u8) -> String {
    let Some(node) = status.node(index) else { return String::new() };
    match node.rebuild_in_seconds {
        _ if node.vacated => " The other nodes have all the data.".into(),
        None => String::new(),
        Some(0) if status.activity.repair.is_some() => {
            " The other nodes are taking over the data.".into()
        }
        Some(0) => {
            " The other nodes take over the data, as far as that leaves a tenth of the space \
                    free."
                .into()
        }
        Some(seconds) => format!(
            " Unless that changes within {}, the other nodes take over the data.",
            text::count(seconds.div_ceil(60) as usize, "minute")
        ),
    }
}

/// Whether a node seems dead, and the other nodes have all the data.
fn is_spared(node: &NodeStatus) -> bool {
    node.vacated
        && matches!(node.state, NodeState::Offline | NodeState::Hung | NodeState::Failing)
        && !(node.leaving || node.taken_offline || has_diverged(node))
}

/// Advises on the dead nodes that hold no data. Each that is not excused still lowers the margin.
fn vacated_advice(status: &VolumeStatus, target: &str) -> Option<Advice> {
    let nodes = Vec::from_iter(status.nodes.iter().filter(|it| is_spared(it)).map(|it| it.index));
    let first = nodes.first()?;
    let margin = match status.nodes.iter().all(|it| it.excused || !is_spared(it)) {
        true => "",
        false => {
            " An absent member still counts as a loss, because the volume needs enough of its \
             members to mount and to write."
        }
    };
    let problem = format!(
        "The volume cannot use {}, and the other nodes have all the data.{}{margin}",
        text::named_nodes(&nodes),
        drives::sentences(status, &nodes)
    );
    let mut action = format!(
        "If the disk still works, connect it again; the node rejoins by itself.\nTo use a new disk, \
         run: epsfs replace {target} {first} NEW-DIR"
    );
    if status.nodes.iter().filter(|it| !it.leaving).count() >= status.width + nodes.len() {
        let nodes = as_arguments(&nodes);
        action +=
            &format!("\nTo do without, which moves no data, run: epsfs remove {target} {nodes}");
    }
    Some((problem, action))
}

/// Offers to remove absent nodes, if the volume would have enough nodes without them.
fn removal_action(status: &VolumeStatus, target: &str) -> Option<String> {
    let absent = status.nodes.iter().filter(|node| !node.leaving && !node.state.is_readable());
    let left = status.nodes.iter().filter(|node| !node.leaving).count() - absent.clone().count();
    (status.state != VolumeHealth::Failed && left > status.parity_nodes.max(2)).then(|| {
        format!(
            "If you have no new disk, and the other nodes have enough free space, run: epsfs \
             remove {target} {}",
            as_arguments(&Vec::from_iter(absent.map(|node| node.index)))
        )
    })
}

/// Advises on a removal or a conversion that is unfinished and is not running now.
fn unfinished_work_advice(status: &VolumeStatus, target: &str) -> Vec<Advice> {
    let mut advice = Vec::new();
    let leaving: Vec<_> =
        status.nodes.iter().filter(|node| node.leaving).map(|node| node.index).collect();
    if !leaving.is_empty() && status.activity.remove.is_none() {
        let problem = format!("The removal of {} has not finished.", text::named_nodes(&leaving));
        advice.push((
            problem,
            format!(
                "It continues while the volume is mounted. To finish it now, run: epsfs remove \
                 {target} {}",
                as_arguments(&leaving)
            ),
        ));
    }
    if status.weaker_segments > 0 && status.activity.convert.is_none() {
        let (segments, parity) =
            (text::count(status.weaker_segments as usize, "segment"), status.parity_nodes);
        let action = format!(
            "It continues while the volume is mounted. To finish it now, run: epsfs convert \
             {target} --parity {parity}"
        );
        advice.push((
            format!(
                "The conversion to more parity has not finished, with {segments} of data left."
            ),
            action,
        ));
    }
    advice
}

/// Advises on disks that still work, but keep damaging data or are slow.
fn failing_disk_advice(status: &VolumeStatus, target: &str) -> Vec<Advice> {
    let mut advice = Vec::new();
    for node in status.nodes.iter().filter(|it| it.rotting && it.state.is_readable() && !it.leaving)
    {
        let (index, errors) = (node.index, node.errors);
        advice.push((
            format!(
                "Node {index} is rotting: its disk keeps damaging data, with {} so far.{}",
                text::count(errors.read.saturating_add(errors.checksum) as usize, "error"),
                drives::sentences(status, &[index])
            ),
            format!(
                "Check the disk and its cable. To use a new disk instead, run: epsfs replace \
                 {target} {index} NEW-DIR"
            ),
        ));
    }
    let slow: Vec<_> =
        status.nodes.iter().filter(|node| node.slow).map(|node| node.index).collect();
    if let Some(first) = slow.first() {
        advice.push((
            format!(
                "Reads avoid {}, because the other nodes are much faster. Writes still have to \
                 wait.",
                text::named_nodes(&slow)
            ),
            format!(
                "Check the disk and its cable. To use a new disk instead, run: epsfs replace \
                 {target} {first} NEW-DIR"
            ),
        ));
    }
    advice
}

/// Advises on a daemon that is short of memory.
fn memory_advice(status: &VolumeStatus) -> Vec<Advice> {
    let mut advice = Vec::new();
    let more = match status.memory.automatic {
        true => "add memory",
        false => {
            "raise memory= with `epsfs set`, or in the mount options if it is there (the machine and \
             the cgroup must have that much)"
        }
    };
    if status.memory.maintenance_needs_bytes > 0 {
        let needed = text::size(status.memory.maintenance_needs_bytes);
        advice.push((
            format!(
                "There is too little memory to scrub or repair all data. That needs about \
                 {needed}."
            ),
            format!("Delete files or snapshots, or {more}."),
        ));
    }
    if status.is_low_on_memory() {
        let [bytes, limit] =
            [status.memory.metadata_bytes, status.memory.metadata_limit_bytes].map(text::size);
        advice.push((
            format!("The metadata takes {bytes} of memory. At {limit}, writes are refused."),
            format!("Delete files or snapshots, or {more}."),
        ));
    }
    advice
}

fn has_diverged(node: &NodeStatus) -> bool {
    node.reason.as_ref().is_some_and(|reason| reason.starts_with(DIVERGED))
}

/// Formats node numbers as the arguments of a command, as in "3 7".
fn as_arguments(nodes: &[u8]) -> String {
    Vec::from_iter(nodes.iter().map(u8::to_string)).join(" ")
}

/// Says in a few words what the name of a node's state means, where that is not obvious.
fn explanation(state: NodeState) -> &'static str {
    match state {
        NodeState::Missing => " (deleted or emptied)",
        NodeState::Offline => " (not mounted, or unreachable)",
        NodeState::Foreign => " (something else is at the path)",
        NodeState::Hung => " (not answering)",
        NodeState::Failing => " (writes fail)",
        _ => "",
    }
}
