//! Keeps the superblock's record of damage up to date: which shards are damaged, which of the
//! volume's files that has cost, and which disks keep rotting.
//!
//! Reads, repairs and scrubs find damage, and note it only in memory. The tracker stores it soon
//! afterwards, so that `status` still shows it after a crash or a remount.
//!
//! The tracker's lock is held while it lists the damaged files, so that an older list never
//! replaces a newer one.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::notes::{RepairNotes, abridge_paths};
use super::progress::ProgressBoard;
use crate::config::repair::{
    DAMAGE_CHECK_INTERVAL, DAMAGE_LISTING_REST_FACTOR, DAMAGE_SAVE_INTERVAL_IN_REPAIR,
    IDLE_DAMAGE_CHECK_INTERVAL,
};
use crate::format::pack::PackId;
use crate::maintenance::{DamageAssessor, Next};
use crate::runtime::{self, Instant, Mutex};
use crate::store::Store;
use crate::text;

/// Stores the known damage, and lists the files that it has cost.
pub(crate) struct DamageTracker {
    store: Arc<Store>,
    assessor: Arc<DamageAssessor>,
    notes: Arc<RepairNotes>,
    progress: Arc<ProgressBoard>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The packs that were at risk when the damaged files were last listed, each with its live
    /// bytes. The list stays right for as long as these are the same.
    listed_for: Option<BTreeMap<PackId, u64>>,
    /// The background task lists no files before this time.
    rests_until: Option<Instant>,
    saved_at: Option<Instant>,
}

impl DamageTracker {
    pub(super) fn new(
        store: Arc<Store>,
        assessor: Arc<DamageAssessor>,
        notes: Arc<RepairNotes>,
        progress: Arc<ProgressBoard>,
    ) -> Self {
        Self { store, assessor, notes, progress, state: Mutex::default() }
    }

    /// One step of the background task.
    pub(super) fn step(&self, is_busy: bool) -> Next {
        if let Err(error) = self.assessor.invalidate_page_cache() {
            log::warn!("cached pages that came from a wrong shard could not be dropped: {error}");
        }
        let state = &mut *self.state.lock();
        let activity = self.progress.activity();
        let has_just_saved =
            state.saved_at.is_some_and(|it| it.elapsed() < DAMAGE_SAVE_INTERVAL_IN_REPAIR);
        if !(has_just_saved && activity.repair.is_some()) && self.save_if_changed() {
            state.saved_at = Some(Instant::now());
        }
        let is_resting = state.rests_until.is_some_and(|time| Instant::now() < time);
        if !is_resting {
            let _pauses = runtime::exclude_pauses();
            let began = Instant::now();
            self.list_damaged_files(state);
            state.rests_until = Some(Instant::now() + began.elapsed() * DAMAGE_LISTING_REST_FACTOR);
        }
        // The damaged files cannot be listed until all nodes have been, and no event tells of that.
        let awaits_inventory = self.has_unlisted_nodes() && self.has_files_to_list();
        match is_busy || is_resting || awaits_inventory || activity.tasks().next().is_some() {
            true => Next::After(DAMAGE_CHECK_INTERVAL),
            false => Next::WhenWokenOrAfter(IDLE_DAMAGE_CHECK_INTERVAL),
        }
    }

    /// Writes a superblock if the damage or the nodes' error counts have changed, and one can be
    /// written. Returns whether it tried.
    pub(super) fn save_if_changed(&self) -> bool {
        let has_new_errors = self.notes.count_strikes();
        let is_due = (has_new_errors || self.store.packs().damage().has_unstored_damage())
            && self.notes.can_save();
        if is_due {
            self.notes.save();
        }
        is_due
    }

    /// Brings the stored list of damaged files up to date.
    pub fn update_damaged_files(&self) {
        self.list_damaged_files(&mut self.state.lock());
    }

    fn list_damaged_files(&self, state: &mut State) {
        let (cluster, listed) = (self.store.cluster(), self.notes.damaged_files());
        // With too many nodes absent, or not yet listed, every file would seem to be lost.
        if !self.has_files_to_list()
            || cluster.quorum().check_readable().is_err()
            || cluster.encryption().is_locked()
            || self.has_unlisted_nodes()
        {
            return;
        }
        let Ok(at_risk) = self.assessor.packs_at_risk() else { return };
        let live_bytes = |id| self.store.journal().with_pack_usage(|usage| usage.live_bytes(id));
        let usage = Some(at_risk.iter().map(|&id| (id, live_bytes(id))).collect());
        if usage == state.listed_for {
            return;
        }
        let Ok(paths) = self.assessor.damaged_files_in(at_risk).next_list() else { return };
        state.listed_for = usage;
        let damaged_files = abridge_paths(paths.iter().map(text::unicode));
        if damaged_files != listed {
            self.notes.update(|notes| notes.damaged_files = damaged_files);
            // Once a pack's lost files have been deleted, a repair can repack the rest of it.
            cluster.health().repair_signal().raise();
        }
    }

    /// Whether some pack has lost data now, or some file is still listed as damaged.
    fn has_files_to_list(&self) -> bool {
        let (table, readable) =
            (self.store.packs().table(), self.store.cluster().members().readable());
        table.has_lost_packs(readable)
            || !table.disputed_packs().is_empty()
            || !self.notes.damaged_files().is_empty()
    }

    fn has_unlisted_nodes(&self) -> bool {
        !self.store.packs().inventory().unlisted_nodes().is_empty()
    }
}
