//! A volume's health at one moment. The field names are JSON keys, and stay.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::cluster::NOT_RECREATED;
use crate::code::CodeKind;
use crate::error::Error;
use crate::format::label::{NodeLocation, Role, Roster};
use crate::format::nodes::NodeId;
use crate::format::quorum::read_quorum;
use crate::format::superblock::ErrorCounts;
use crate::maintenance::repair::newcomer::disk_margin;
use crate::maintenance::repair::{Activity, Admin, RepairReport, ScrubReport, unix_seconds};
use crate::memory::MemoryStatus;
use crate::node::member::NodeState;
use crate::text;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum VolumeHealth {
    Healthy,
    Degraded,
    Repairing,
    /// Some data cannot be read with the nodes at hand.
    Failed,
}

impl VolumeHealth {
    pub fn name(self) -> &'static str {
        ["healthy", "degraded", "repairing", "failed"][self as usize]
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeStatus {
    pub index: u8,
    pub path: String,
    pub state: NodeState,
    /// Why it is not online.
    pub reason: Option<String>,
    /// Shards that it should hold and does not, as far as is known.
    pub lacking_shards: u64,
    pub used_bytes: u64,
    /// Of the file system that holds it.
    pub free_bytes: u64,
    pub total_bytes: u64,
    pub errors: ErrorCounts,
    /// Whether it is being removed.
    #[serde(default)]
    pub leaving: bool,
    /// The part of its disk that no stripe can reach, because too few other disks are as large.
    #[serde(default)]
    pub idle_bytes: u64,
    /// Whether it answers so much more slowly than the others that reads go round it.
    #[serde(default)]
    pub slow: bool,
    /// Whether its files have yet to be listed. `lacking_shards` is only a guess until then.
    #[serde(default)]
    pub unlisted: bool,
    /// Whether its files keep turning out damaged, though they may all have been mended.
    #[serde(default)]
    pub rotting: bool,
}

impl NodeStatus {
    pub fn cannot_be_recreated(&self) -> bool {
        self.reason.as_ref().is_some_and(|reason| reason.starts_with(NOT_RECREATED))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct VolumeStatus {
    pub volume: String,
    pub state: VolumeHealth,
    pub mount_point: Option<String>,
    pub code: CodeKind,
    #[serde(default)]
    pub encrypted: bool,
    /// Whether this was learnt without the key. Deleted data then counts as used, and nothing is
    /// known of snapshots, repairs and scrubs.
    #[serde(default)]
    pub locked: bool,
    /// Packs with too few files to be read, which only the key can tell to be deleted or lost.
    #[serde(default)]
    pub doubtful_packs: u64,
    pub data_nodes: usize,
    pub parity_nodes: usize,
    /// How many more nodes the weakest segment can lose.
    pub losses_survivable: u64,
    /// The same in whole disks, of which the ones with the most nodes go first.
    #[serde(default)]
    pub disk_losses_survivable: u64,
    /// Why a mount that should take writes does not.
    pub read_only_because: Option<String>,
    /// Whether that is because the nodes hold different states, among which the user must choose.
    #[serde(default)]
    pub needs_choice: bool,
    pub automatic_repair: bool,
    pub used_bytes: u64,
    pub available_bytes: u64,
    #[serde(default)]
    pub snapshots: u64,
    /// The part of what is used that only they hold.
    #[serde(default)]
    pub snapshot_bytes: u64,
    /// What the nodes' file systems hold besides the volume.
    #[serde(default)]
    pub foreign_bytes: u64,
    /// The nodes whose disks have no inodes left for new data.
    #[serde(default)]
    pub out_of_inodes: Vec<u8>,
    /// Of the daemon, or of this command if the volume is not mounted.
    #[serde(default)]
    pub memory: MemoryStatus,
    /// Data segments in each code.
    pub segments: BTreeMap<String, u64>,
    pub degraded_segments: u64,
    pub failed_segments: u64,
    /// The part of those whose shards contradict each other, with no telling which is wrong.
    #[serde(default)]
    pub disputed_segments: u64,
    /// The first few of the files that are known not to read whole.
    #[serde(default)]
    pub damaged_files: Vec<String>,
    /// Whether an earlier mount met more damage than is remembered, or than can be read without the
    /// key. A scrub finds it again.
    #[serde(default)]
    pub damage_forgotten: bool,
    /// Whether the latest changes are on no mirror of the journal, and are not shown.
    #[serde(default)]
    pub journal_damaged: bool,
    /// A bad record, a checkpoint that has failed its check, or a fault in the daemon's memory. It names
    /// the way out.
    #[serde(default)]
    pub metadata_problem: Option<String>,
    /// Segments that were written with less parity than the volume has now.
    #[serde(default)]
    pub weaker_segments: u64,
    pub nodes: Vec<NodeStatus>,
    /// The last path of each, by its number.
    #[serde(default)]
    pub removed_nodes: BTreeMap<u8, String>,
    pub activity: Activity,
    pub last_repair: Option<RepairReport>,
    pub last_scrub: Option<ScrubReport>,
    /// When the wait for the next scrub began: at the end of the last, or at the first mount.
    #[serde(default)]
    pub unscrubbed_since: Option<u64>,
}

impl VolumeStatus {
    /// The share of the volume that can still be written.
    pub fn free_fraction(&self) -> f64 {
        self.available_bytes as f64
            / (self.available_bytes as f64 + self.used_bytes as f64).max(1.0)
    }

    pub fn is_low_on_space(&self) -> bool {
        self.free_fraction() < 0.1
    }

    /// The budget of the volume's daemon, if it is mounted.
    pub fn daemon_memory(&self) -> Option<MemoryStatus> {
        Some(self.memory).filter(|it| self.mount_point.is_some() && it.budget_bytes > 0)
    }

    pub fn is_low_on_memory(&self) -> bool {
        self.memory.metadata_bytes > self.memory.metadata_limit_bytes / 10 * 9
    }

    pub fn node(&self, index: u8) -> Option<&NodeStatus> {
        self.nodes.iter().find(|node| node.index == index)
    }
}

impl Admin {
    fn foreign_bytes(&self) -> u64 {
        let (store, mut by_device) = (self.store(), BTreeMap::new());
        for id in store.members().readable().iter() {
            let space = store.members().node(id).condition().space;
            let taken = space.total_bytes.saturating_sub(space.free_bytes);
            let foreign = by_device.entry(space.device).or_insert(taken);
            *foreign = foreign.saturating_sub(store.segments().node_totals(id).assigned.bytes);
        }
        by_device.into_values().fold(0, u64::saturating_add)
    }

    pub fn status(&self) -> VolumeStatus {
        let store = self.store();
        // Read first, so that a node which goes meanwhile shows in the margin too.
        let absent = store.members().absent();
        let (layout, readable) = (store.members().layout(), store.members().readable());
        let (slow, unlisted) = (store.segments().slow_nodes(), store.segments().unlisted_nodes());
        let out_of_inodes = store.placement().out_of_inodes() & readable;
        let (roster, idle) = (layout.roster(), BTreeMap::from_iter(store.placement().idle_bytes()));
        let (now, mut faults) = (unix_seconds(), self.notes.lock().faults_by_node.clone());
        faults.observe(&self.error_counts(), now);
        let node_status = |(id, home): (NodeId, &NodeLocation)| {
            let (condition, tally) =
                (store.members().node(id).condition(), store.segments().node_totals(id));
            let (lacking, lacking_shards) = match condition.state {
                NodeState::Missing => (tally.assigned, tally.shards),
                _ => (tally.missing, tally.missing_shards),
            };
            let space =
                Some(condition.space).filter(|_| condition.state.is_readable()).unwrap_or_default();
            NodeStatus {
                index: id.0,
                path: text::unicode(home.path()),
                state: condition.state,
                reason: (condition.state != NodeState::Online).then_some(condition.reason),
                lacking_shards,
                used_bytes: tally.assigned.minus(lacking).bytes,
                free_bytes: space.free_bytes,
                total_bytes: space.total_bytes,
                errors: condition.errors,
                leaving: home.role == Role::Leaving,
                idle_bytes: idle.get(&id).copied().unwrap_or(0),
                slow: slow.contains(id),
                unlisted: unlisted.contains(id),
                rotting: faults.is_rotting(id.0, now),
            }
        };
        let nodes = layout.locations().map(node_status).collect();

        let mut by_code = BTreeMap::new();
        let spare =
            |roster: Roster| (readable & roster.members).len() as i64 - read_quorum(roster) as i64;
        let mut margin = store
            .members()
            .quorum_rules()
            .former
            .into_iter()
            .map(spare)
            .fold(spare(roster), i64::min);
        let (mut degraded_segments, mut failed_segments, mut weaker_segments) = (0, 0, 0);
        for (kind, segments) in store.segments().class_counts() {
            let count = |is_such: bool| if is_such { segments } else { 0 };
            margin = margin.min(kind.margin(readable));
            degraded_segments += count(!kind.lost(readable).is_empty());
            weaker_segments += count(kind.parity < roster.parity());
            failed_segments += count(kind.margin(readable) < 0);
            if !kind.is_metadata {
                *by_code.entry(kind.code().to_string()).or_default() += segments;
            }
        }
        let disk_margin = disk_margin::survivable(store) as i64;
        let mut disputed_segments = 0;
        for pack in store.segments().damaged_packs().iter().filter(|pack| pack.state().is_disputed)
        {
            let disputed = pack.disputed_segments() as u64;
            disputed_segments += disputed;
            failed_segments += if store.segments().margin(pack) < 0 { 0 } else { disputed };
            margin = -1;
        }
        let (locked, damage_forgotten) =
            (store.members().encryption().is_locked(), store.segments().has_forgotten_damage());
        // Such damage may be of any extent, so no margin can be promised.
        let has_sealed_damage = locked && damage_forgotten;
        if has_sealed_damage {
            margin = margin.min(0);
        }
        let journal_damaged =
            store.journal().is_damaged() && !store.members().settings().access.writes();
        let metadata_problem = store.journal().metadata_problem().map(|error| error.to_string());
        // Read after the segments, and the notes after this: a repair that has made them whole
        // then shows as running or as the last one.
        let activity = self.activity();
        let dispute = store.members().conflict();
        let state = match () {
            () if margin < 0 || journal_damaged || store.journal().has_bad_records() => {
                VolumeHealth::Failed
            }
            () if activity.repair.is_some() => VolumeHealth::Repairing,
            () if degraded_segments > 0 || !absent.is_empty() || dispute.is_some() => {
                VolumeHealth::Degraded
            }
            () if metadata_problem.is_some() || has_sealed_damage => VolumeHealth::Degraded,
            () => VolumeHealth::Healthy,
        };
        let needs_choice = dispute.is_some();
        let refusal = dispute.map(Error::from).or(store.members().check_quorate().err());
        let capacity = self.volume.capacity();
        let mut notes = self.notes.lock().clone();
        if failed_segments == 0
            && !notes.damaged_files.is_empty()
            && self.volume.core().weak_packs().is_empty()
        {
            notes.damaged_files.clear();
        }
        VolumeStatus {
            volume: store.members().volume().to_string(),
            state,
            mount_point: None,
            code: store.journal().code(),
            encrypted: store.members().encryption().is_encrypted(),
            locked,
            doubtful_packs: store.doubtful_packs(),
            data_nodes: roster.max_stripe_len() - roster.parity(),
            parity_nodes: roster.parity(),
            losses_survivable: margin.max(0) as u64,
            disk_losses_survivable: disk_margin.min(margin).max(0) as u64,
            read_only_because: refusal
                .filter(|e| !matches!(e, Error::ReadOnly))
                .map(|e| e.to_string()),
            needs_choice,
            automatic_repair: self.policy.automatic && store.members().settings().access.writes(),
            used_bytes: capacity.used_bytes,
            available_bytes: capacity.available_bytes,
            snapshots: capacity.snapshots,
            snapshot_bytes: capacity.snapshot_bytes,
            foreign_bytes: self.foreign_bytes(),
            out_of_inodes: out_of_inodes.iter().map(|id| id.0).collect(),
            memory: self.volume.memory_status(),
            segments: by_code,
            degraded_segments,
            failed_segments,
            disputed_segments,
            damaged_files: notes.damaged_files,
            damage_forgotten,
            journal_damaged,
            metadata_problem,
            weaker_segments,
            nodes,
            removed_nodes: layout
                .with_role(Role::Removed)
                .iter()
                .map(|id| (id.0, text::unicode(layout.locations[id.get()].path())))
                .collect(),
            activity,
            last_repair: notes.last_repair,
            last_scrub: notes.last_scrub,
            unscrubbed_since: notes.schedule.waiting_since(),
        }
    }
}
