//! Gathers a [`VolumeStatus`] from the parts of an open volume.

use std::collections::BTreeMap;

use super::drives::NodeDrivesStatus;
use super::maintenance::MaintenanceStatus;
use super::report::{NodeStatus, VolumeHealth, VolumeStatus};
use crate::error::Error;
use crate::format::label::{Layout, NodeLocation, Role, Roster};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::quorum::read_quorum;
use crate::maintenance::repair::{
    AbsenceTimer, ProgressBoard, RepairNotes, RepairService, disk_margin,
};
use crate::node::member::NodeState;
use crate::store::Store;
use crate::text;
use crate::volume::Volume;

/// Carries out `status`.
pub(crate) struct StatusCollector<'a> {
    volume: &'a Volume,
    store: &'a Store,
    notes: &'a RepairNotes,
    progress: &'a ProgressBoard,
    absences: &'a AbsenceTimer,
    automatic_repair: bool,
}

/// How much redundancy the volume has left. The counts are of segments, as in [`VolumeStatus`].
#[derive(Default)]
struct Redundancy {
    /// How many more nodes can be lost. It is negative if some data cannot be read now.
    margin: i64,
    by_code: BTreeMap<String, u64>,
    degraded: u64,
    failed: u64,
    failed_metadata: u64,
    disputed: u64,
    weaker: u64,
}

impl<'a> StatusCollector<'a> {
    pub fn new(volume: &'a Volume, repair: &'a RepairService) -> Self {
        Self {
            volume,
            store: volume.store(),
            notes: repair.notes(),
            progress: repair.progress(),
            absences: repair.absences(),
            automatic_repair: repair.is_automatic(),
        }
    }

    /// Returns the status. Its `mount_point` is left for the daemon to fill in.
    pub fn collect(&self) -> VolumeStatus {
        let (store, cluster, journal) = (self.store, self.store.cluster(), self.store.journal());
        // The absent nodes are read first, so that a node which goes meanwhile shows in the margin
        // too.
        let absent = cluster.members().awaited();
        let (layout, readable) = (cluster.members().layout(), cluster.members().readable());
        let (roster, nodes) = (layout.roster(), self.node_statuses(&layout));
        let mut redundancy = self.redundancy(roster, readable);
        let disk_margin = disk_margin::survivable_disk_losses(store) as i64;

        let locked = cluster.encryption().is_locked();
        let damage_forgotten = store.packs().damage().has_forgotten_damage();
        // Damage whose list cannot be decrypted may be of any extent, so no margin can be promised.
        let has_unknown_damage = locked && damage_forgotten;
        if has_unknown_damage {
            redundancy.margin = redundancy.margin.min(0);
        }
        let journal_damaged = journal.is_damaged() && !cluster.settings().access.writes();
        let metadata_problem = journal.health().metadata_problem().map(|error| error.to_string());
        // The progress is read after the segments, and the notes after the progress. A repair that
        // has made the segments whole then shows either as running or as the last repair.
        let activity = self.progress.activity();
        let conflict = cluster.divergence().conflict();
        let needs_choice = conflict.is_some();
        let state =
            if redundancy.margin < 0 || journal_damaged || journal.health().has_bad_records() {
                VolumeHealth::Failed
            } else if activity.repair.is_some() {
                VolumeHealth::Repairing
            } else if redundancy.degraded > 0
                || !absent.is_empty()
                || needs_choice
                || metadata_problem.is_some()
                || has_unknown_damage
            {
                VolumeHealth::Degraded
            } else {
                VolumeHealth::Healthy
            };
        let write_error = conflict.map(Error::from).or(cluster.quorum().check_quorate().err());
        let capacity = self.volume.capacity();
        let mut notes = self.notes.read();
        // The stored list may be older than the deletion or the repair of its last file.
        if redundancy.failed == 0 && !notes.damaged_files.is_empty() && self.is_all_readable() {
            notes.damaged_files.clear();
        }
        let out_of_inodes = store.placement().out_of_inodes() & readable;
        let last_path = |id: NodeId| (id.0, text::unicode(layout.locations[id.get()].path()));
        VolumeStatus {
            volume: cluster.members().volume().to_string(),
            state,
            mount_point: None,
            code: journal.superblock().code().family(),
            encrypted: cluster.encryption().is_encrypted(),
            locked,
            doubtful_packs: store.doubtful_packs(),
            data_nodes: layout.stripe_len() - roster.parity(),
            width: layout.width.into(),
            parity_nodes: roster.parity(),
            losses_survivable: redundancy.margin.max(0) as u64,
            disk_losses_survivable: disk_margin.min(redundancy.margin).max(0) as u64,
            at_quota: matches!(write_error, Some(Error::QuotaReached)),
            read_only_because: write_error
                .filter(|error| !matches!(error, Error::ReadOnly))
                .map(|error| error.to_string()),
            needs_choice,
            automatic_repair: self.automatic_repair,
            used_bytes: capacity.used_bytes,
            available_bytes: capacity.available_bytes,
            snapshots: capacity.snapshots,
            snapshot_bytes: capacity.snapshot_bytes,
            foreign_bytes: self.foreign_bytes(),
            out_of_inodes: out_of_inodes.iter().map(|id| id.0).collect(),
            memory: self.volume.memory_status(),
            segments: redundancy.by_code,
            degraded_segments: redundancy.degraded,
            failed_segments: redundancy.failed,
            disputed_segments: redundancy.disputed,
            failed_metadata_segments: redundancy.failed_metadata,
            damaged_files: notes.damaged_files,
            damage_forgotten,
            journal_damaged,
            metadata_problem,
            weaker_segments: redundancy.weaker,
            nodes,
            removed_nodes: layout.with_role(Role::Removed).iter().map(last_path).collect(),
            activity,
            last_repair: notes.last_repair,
            last_scrub: notes.last_scrub,
            unscrubbed_since: notes.schedule.waiting_since(),
            maintenance: MaintenanceStatus::collect(
                self.volume.maintenance().settings(),
                self.notes,
            ),
        }
    }

    fn node_statuses(&self, layout: &Layout) -> Vec<NodeStatus> {
        let (members, packs) = (self.store.cluster().members(), self.store.packs());
        let (slow, unlisted) = (packs.latency().slow_nodes(), packs.inventory().unlisted_nodes());
        let idle_bytes = BTreeMap::from_iter(self.store.placement().idle_bytes());
        let rotting = self.notes.rotting_nodes();
        let has_spares = self.store.placement().can_pass_over_absent();
        let time_left = self.absences.time_left();
        let mut drives = self.store.cluster().drives().by_node();
        let node_status = |(id, location): (NodeId, &NodeLocation)| {
            let (condition, totals) = (members.node(id).condition(), packs.table().node_totals(id));
            let (missing, missing_shards) = match condition.state {
                NodeState::Missing => (totals.assigned, totals.shards),
                _ => (totals.missing, totals.missing_shards),
            };
            let space =
                Some(condition.space).filter(|_| condition.state.is_readable()).unwrap_or_default();
            NodeStatus {
                index: id.0,
                path: text::unicode(location.path()),
                state: condition.state,
                at_quota: condition.is_at_quota(),
                reason: (condition.state != NodeState::Online).then_some(condition.reason),
                lacking_shards: missing_shards,
                used_bytes: totals.assigned.minus(missing).bytes,
                free_bytes: space.free_bytes,
                total_bytes: space.total_bytes,
                errors: condition.errors,
                leaving: location.role == Role::Leaving,
                excused: location.role == Role::Excused,
                taken_offline: members.taken_offline().contains(id),
                rebuild_in_seconds: time_left.get(&id).map(|left| left.as_secs_f64().ceil() as u64),
                vacated: (has_spares || location.role == Role::Excused)
                    && condition.state != NodeState::Online
                    && totals.assigned.files == 0,
                idle_bytes: idle_bytes.get(&id).copied().unwrap_or(0),
                slow: slow.contains(id),
                unlisted: unlisted.contains(id),
                rotting: rotting.contains(id),
                drives: NodeDrivesStatus::new(drives.remove(&id).unwrap_or_default()),
            }
        };
        layout.locations().map(node_status).collect()
    }

    /// The margin is the least of those of the read quorums and of all packs.
    fn redundancy(&self, roster: Roster, readable: Nodes) -> Redundancy {
        let packs = self.store.packs();
        let quorum_margin =
            |roster: Roster| (readable & roster.members).len() as i64 - read_quorum(roster) as i64;
        let former = self.store.cluster().members().quorum_rules().former;
        let margin = former.into_iter().map(quorum_margin).fold(quorum_margin(roster), i64::min);
        let mut total = Redundancy { margin, ..Redundancy::default() };
        for (safety, segments) in packs.table().safety_counts(readable) {
            let count_if = |condition: bool| if condition { segments } else { 0 };
            total.margin = total.margin.min(safety.margin());
            total.degraded += count_if(safety.lost_files > 0);
            total.weaker += count_if(safety.parity < roster.parity());
            total.failed += count_if(safety.margin() < 0);
            total.failed_metadata += count_if(safety.margin() < 0 && safety.is_metadata);
            if !safety.is_metadata {
                *total.by_code.entry(safety.code().family().to_string()).or_default() += segments;
            }
        }
        for pack in &packs.table().disputed_packs() {
            let disputed = pack.disputed_segments() as u64;
            total.disputed += disputed;
            // A pack with too few files has been counted as failed already.
            let failed = if packs.health().margin(pack) < 0 { 0 } else { disputed };
            total.failed += failed;
            total.failed_metadata += if pack.id().is_metadata() { failed } else { 0 };
            total.margin = -1;
        }
        total
    }

    /// Whether no pack that is in use may have lost data.
    fn is_all_readable(&self) -> bool {
        self.volume.maintenance().damage().packs_at_risk().is_ok_and(|packs| packs.is_empty())
    }

    /// The bytes that the nodes' file systems hold besides the volume. Each file system counts
    /// once.
    fn foreign_bytes(&self) -> u64 {
        let (members, table) = (self.store.cluster().members(), self.store.packs().table());
        let mut by_device = BTreeMap::new();
        for id in members.readable().iter() {
            let space = members.node(id).condition().space;
            let used_bytes = space.total_bytes.saturating_sub(space.free_bytes);
            let foreign = by_device.entry(space.device).or_insert(used_bytes);
            *foreign = foreign.saturating_sub(table.node_totals(id).assigned.bytes);
        }
        by_device.into_values().fold(0, u64::saturating_add)
    }
}
