//! Formats statuses in Prometheus's text format. The metrics' names and labels must not change.

use super::fetch::TargetStatus;
use crate::admin::status::{DriveStatus, NodeStatus, VolumeHealth, VolumeStatus};
use crate::maintenance::repair::{Progress, unix_seconds};
use crate::node::member::NodeState;
use crate::text;

/// Collects the metrics of one volume.
struct Metrics<'a> {
    status: &'a VolumeStatus,
    /// The `HELP` and `TYPE` lines of each metric family, and its samples.
    families: Vec<(String, Vec<String>)>,
}

fn label(name: &str, value: &str) -> String {
    let escaped = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    format!(",{name}=\"{escaped}\"")
}

fn head(name: &str, help: &str) -> String {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    format!("# HELP epsfs_{name} {help}\n# TYPE epsfs_{name} {kind}")
}

impl Metrics<'_> {
    /// Adds a metric family. Each sample is a value with its labels, as formatted by `label`.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, f64)>) {
        let volume = label("volume", &self.status.volume);
        let line = |(labels, value)| format!("epsfs_{name}{{{}{labels}}} {value}", &volume[1..]);
        self.families.push((head(name, help), samples.into_iter().map(line).collect()));
    }

    fn single(&mut self, name: &str, help: &str, value: impl Into<Option<f64>>) {
        self.family(name, help, value.into().map(|value| (String::new(), value)));
    }

    fn per_node(&mut self, name: &str, help: &str, value: fn(&NodeStatus) -> u64) {
        let sample = |node: &NodeStatus| (node_label(node), value(node) as f64);
        self.family(name, help, self.status.nodes.iter().map(sample));
    }
}

fn node_label(node: &NodeStatus) -> String {
    label("node", &node.index.to_string())
}

/// Returns the metrics of all `volumes`. `is_every_mount` says that these are all the mounted
/// volumes.
///
/// Even a volume that does not answer gets an `epsfs_up` sample, because an alerting rule never
/// fires on a series that is absent.
pub(super) fn render_all(volumes: &[TargetStatus], is_every_mount: bool) -> String {
    let up = |(target, status): &TargetStatus| {
        let target = label("target", &text::unicode(target));
        format!("epsfs_up{{{}}} {}", &target[1..], u8::from(status.is_ok()))
    };
    let help = "Whether the volume's status can be read, and its mount answers if it has one.";
    let mut merged = vec![(head("up", help), Vec::from_iter(volumes.iter().map(up)))];
    if is_every_mount {
        let sample = format!("epsfs_mounts {}", volumes.len());
        merged.push((head("mounts", "The number of mounted volumes."), vec![sample]));
    }
    let statuses = volumes.iter().filter_map(|(_, status)| status.as_ref().ok());
    for (head, samples) in statuses.flat_map(families) {
        match merged.iter_mut().find(|(other, _)| *other == head) {
            Some((_, earlier)) => earlier.extend(samples),
            None => merged.push((head, samples)),
        }
    }
    let lines = merged.into_iter().flat_map(|(head, samples)| [head].into_iter().chain(samples));
    Vec::from_iter(lines).join("\n")
}

/// Adds the metrics of the nodes' drives. The label `drive` numbers those of one node.
fn add_drive_families(m: &mut Metrics) {
    let drives = Vec::from_iter(m.status.nodes.iter().flat_map(|node| {
        let labels = move |index: usize| node_label(node) + &label("drive", &index.to_string());
        node.drives.iter().enumerate().map(move |(index, drive)| (labels(index), drive))
    }));
    let info = drives.iter().map(|(labels, it)| {
        let texts = [("device", &it.device), ("model", &it.model), ("serial", &it.serial)];
        let texts = texts.map(|(name, text)| label(name, text.as_deref().unwrap_or_default()));
        (labels.clone() + &texts.concat(), 1.0)
    });
    m.family("drive_info", "Each drive's device, model and serial number.", info);
    let counts = drives.iter().flat_map(|(labels, it)| {
        let counts = it.smart.unwrap_or_default().counts.named();
        counts.map(move |(kind, count)| (labels.clone() + &label("kind", kind), count as f64))
    });
    m.family("drive_smart_count", "The counts that foretell a drive's failure.", counts);
    let mut per_drive = |name, help, value: fn(&DriveStatus) -> Option<f64>| {
        m.family(name, help, drives.iter().filter_map(|it| Some((it.0.clone(), value(it.1)?))));
    };
    per_drive("drive_smart_passed", "The drive's verdict on itself.", |it| {
        it.smart?.passed.map(f64::from)
    });
    per_drive("drive_smart_warning", "Whether the verdict is bad, or a count has grown.", |it| {
        it.smart.map(|_| it.smart_warning.into())
    });
    per_drive("drive_smart_timestamp_seconds", "When the drive last answered.", |it| {
        Some(it.smart?.read_at as f64)
    });
    per_drive("drive_temperature_celsius", "The drive's temperature at that time.", |it| {
        Some(it.smart?.temperature_celsius? as f64)
    });
}

fn families(status: &VolumeStatus) -> Vec<(String, Vec<String>)> {
    let mut m = Metrics { status, families: Vec::new() };
    let states = [
        VolumeHealth::Healthy,
        VolumeHealth::Degraded,
        VolumeHealth::Repairing,
        VolumeHealth::Failed,
    ];
    m.family(
        "state",
        "1 for the state that the volume is in.",
        states.map(|s| (label("state", s.name()), f64::from(s == status.state))),
    );
    m.single("mounted", "Whether the volume is mounted.", f64::from(status.mount_point.is_some()));
    m.single(
        "losses_survivable",
        "How many more nodes may be lost.",
        status.losses_survivable as f64,
    );
    m.single(
        "disk_losses_survivable",
        "How many more whole disks may be lost.",
        status.disk_losses_survivable as f64,
    );
    m.single("used_bytes", "Live data and metadata, before coding.", status.used_bytes as f64);
    m.single(
        "available_bytes",
        "How much file data can still be written.",
        status.available_bytes as f64,
    );
    m.single("snapshots", "The number of snapshots.", status.snapshots as f64);
    m.single("snapshot_bytes", "The space that only snapshots use.", status.snapshot_bytes as f64);
    let memory = status.daemon_memory();
    m.single(
        "memory_budget_bytes",
        "The daemon's current memory budget.",
        memory.map(|it| it.budget_bytes as f64),
    );
    m.single(
        "memory_used_bytes",
        "The part of the memory budget that is in use.",
        memory.map(|it| it.used_bytes as f64),
    );
    m.single(
        "memory_metadata_bytes",
        "The memory that metadata uses.",
        memory.map(|it| it.metadata_bytes as f64),
    );
    m.single(
        "memory_maintenance_needs_bytes",
        "The memory that scrubs and repairs wait for, or 0.",
        memory.map(|it| it.maintenance_needs_bytes as f64),
    );
    m.single(
        "memory_metadata_limit_bytes",
        "The metadata's memory use at which writes are refused.",
        memory.map(|it| it.metadata_limit_bytes as f64),
    );
    m.family(
        "segments",
        "The number of data segments in each code.",
        status.segments.iter().map(|(code, count)| (label("code", code), *count as f64)),
    );
    m.single(
        "degraded_segments",
        "Segments that are missing a shard.",
        status.degraded_segments as f64,
    );
    m.single(
        "failed_segments",
        "Segments that cannot be read completely.",
        status.failed_segments as f64,
    );
    m.single(
        "disputed_segments",
        "Failed segments whose shards contradict each other.",
        status.disputed_segments as f64,
    );
    m.single(
        "damaged_files",
        "Files that are known to be damaged, counted up to 20.",
        (!status.locked).then_some(status.damaged_files.len() as f64),
    );
    m.single(
        "damage_forgotten",
        "Whether damage was found but not recorded, so that a scrub is needed.",
        f64::from(status.damage_forgotten),
    );
    m.single(
        "maintenance_held",
        "Whether the maintenance setting holds back scheduled scrubs and moving now.",
        f64::from(status.maintenance.held),
    );
    m.family(
        "progress_ratio",
        "How far a running task has come.",
        status.activity.tasks().map(|(task, done)| (label("task", task), done.fraction_done())),
    );
    let left = |(task, done): (_, Progress)| Some((label("task", task), done.seconds_left()?));
    m.family(
        "progress_left_seconds",
        "The time that a running task still needs, at its speed so far.",
        status.activity.tasks().filter_map(left),
    );

    let info = |node: &NodeStatus| {
        (node_label(node) + &label("path", &node.path) + &label("state", node.state.name()), 1.0)
    };
    m.family("node_info", "Each node's path and state.", status.nodes.iter().map(info));
    m.per_node("node_online", "Whether the node is in full use.", |node| {
        (node.state == NodeState::Online).into()
    });
    m.per_node("node_used_bytes", "The space that the volume's data takes on the node.", |node| {
        node.used_bytes
    });
    m.per_node("node_free_bytes", "Free space on the node's file system.", |node| node.free_bytes);
    m.per_node(
        "node_idle_bytes",
        "Space on the node that is unusable because too few other nodes are as large.",
        |node| node.idle_bytes,
    );
    m.per_node("node_taken_offline", "Whether the user has taken the node offline.", |node| {
        node.taken_offline.into()
    });
    m.per_node("node_leaving", "Whether the node is being removed.", |node| node.leaving.into());
    m.per_node("node_slow", "Whether the node is so slow that reads avoid it.", |node| {
        node.slow.into()
    });
    m.per_node("node_rotting", "Whether the node's disk keeps damaging data.", |node| {
        node.rotting.into()
    });
    m.per_node("node_lacking_shards", "Shards that the node should hold but does not.", |node| {
        node.lacking_shards
    });
    let errors = status.nodes.iter().flat_map(|node| {
        let counts = [
            ("read", node.errors.read),
            ("write", node.errors.write),
            ("checksum", node.errors.checksum),
        ];
        counts.map(|(kind, count)| (node_label(node) + &label("kind", kind), count as f64))
    });
    m.family("node_errors_total", "Errors since the node's directory was made.", errors);
    add_drive_families(&mut m);

    let (repair, scrub) = (status.last_repair.as_ref(), status.last_scrub.as_ref());
    m.single(
        "last_repair_timestamp_seconds",
        "When the last repair ended.",
        repair.map(|r| r.finished_at as f64),
    );
    m.single(
        "last_repair_duration_seconds",
        "How long the last repair took.",
        repair.map(|r| r.seconds),
    );
    let counts = repair.into_iter().flat_map(|r| {
        [
            ("rebuilt", r.rebuilt_bytes),
            ("read", r.read_bytes),
            ("sent", r.sent_bytes),
            ("exchanged", r.exchanged_bytes),
            ("reed_solomon_read", r.reed_solomon_read_bytes),
            ("cut_set", r.cut_set_bytes),
        ]
    });
    m.family(
        "last_repair_bytes",
        "The bytes of the last repair, beside Reed-Solomon's and the cut-set bound.",
        counts.map(|(kind, bytes)| (label("kind", kind), bytes as f64)),
    );
    m.single(
        "last_repair_epsilon",
        "The fraction by which the last repair exceeded the cut-set bound.",
        repair.map(|r| r.epsilon),
    );
    // If no time is recorded, the data may have gone unscrubbed for any time. An empty volume needs
    // no scrub.
    let unknown = || if status.segments.is_empty() { unix_seconds() } else { 0 };
    let since = scrub.map(|s| s.finished_at).or(status.unscrubbed_since).unwrap_or_else(unknown);
    m.single(
        "last_scrub_timestamp_seconds",
        "When the last scrub ended, or before the first, when the volume was first mounted.",
        since as f64,
    );
    m.single(
        "last_scrub_faults",
        "The number of faults that the last scrub found.",
        scrub.map(|s| s.faults_found as f64),
    );
    m.families
}
