//! What repairs and scrubs remember across mounts. It is stored in the superblock's JSON notes.
//!
//! The copy in memory is the current one. If a superblock cannot be written now, the next one that
//! is written from here has all earlier changes too. The lock on that copy is a leaf.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::report::{RepairReport, ScrubReport, unix_seconds};
use super::rot::RotDetector;
use super::scrub_schedule::ScrubSchedule;
use crate::cluster::Membership;
use crate::config::repair::{MAX_STORED_DAMAGED_FILES, MAX_STORED_PATH_BYTES};
use crate::error::Result;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::superblock::ErrorCounts;
use crate::maintenance::SuperblockNotes;
use crate::runtime::Mutex;

/// The stored fields. Their names are keys in the superblock's notes, and must not change. A volume
/// that an earlier release wrote may lack any of them.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RepairNoteFields {
    pub last_repair: Option<RepairReport>,
    pub last_scrub: Option<ScrubReport>,
    #[serde(flatten)]
    pub schedule: ScrubSchedule,
    /// The next pack of an unfinished scrub, and what that scrub has found so far.
    pub scrub_resume: Option<(u64, ScrubReport)>,
    /// The first few of the files that cannot be read in full now.
    pub damaged_files: Vec<String>,
    faults_by_node: RotDetector,
    /// For how long mounts have seen each absent member gone.
    pub gone_seconds: BTreeMap<u8, u64>,
}

/// Holds the [`RepairNoteFields`] of an open volume, and writes them to the superblock.
pub(crate) struct RepairNotes {
    members: Arc<Membership>,
    superblock_notes: Arc<SuperblockNotes>,
    fields: Mutex<RepairNoteFields>,
}

impl RepairNotes {
    /// Reads the fields from the superblock. They are empty on an encrypted volume without its key.
    pub(super) fn load(members: Arc<Membership>, superblock_notes: Arc<SuperblockNotes>) -> Self {
        Self { members, fields: Mutex::new(superblock_notes.read()), superblock_notes }
    }

    /// A copy of all fields.
    pub fn read(&self) -> RepairNoteFields {
        self.fields.lock().clone()
    }

    /// Changes the fields in memory only. `change` must take no lock.
    pub(super) fn edit<T>(&self, change: impl FnOnce(&mut RepairNoteFields) -> T) -> T {
        change(&mut self.fields.lock())
    }

    /// Changes the fields, and saves them.
    pub(super) fn update(&self, change: impl FnOnce(&mut RepairNoteFields)) {
        self.edit(change);
        self.save();
    }

    /// Writes a superblock with the fields and the known damage. A failure is only logged.
    pub(super) fn save(&self) {
        self.count_strikes();
        if let Err(error) = self.superblock_notes.update(|| self.read()) {
            log::debug!("the repair notes are not stored yet: {error}");
        }
    }

    /// Whether a superblock can be written now, which takes a quorum and the key.
    pub(super) fn can_save(&self) -> bool {
        self.superblock_notes.can_write()
    }

    /// Writes a superblock if damage has been found or repaired since the last one.
    pub(super) fn save_known_damage(&self) {
        self.superblock_notes.store_damage();
    }

    /// The first few of the files that cannot be read in full.
    pub(super) fn damaged_files(&self) -> Vec<String> {
        self.fields.lock().damaged_files.clone()
    }

    /// The report of the last repair that rebuilt anything.
    pub fn last_repair(&self) -> Option<RepairReport> {
        self.fields.lock().last_repair.clone()
    }

    /// The report of the last repair, if one has ended since [`Self::last_repair`] returned
    /// `before`.
    pub fn repair_since(&self, before: Option<RepairReport>) -> Option<RepairReport> {
        self.last_repair().filter(|last| Some(last) != before.as_ref())
    }

    /// Turns the nodes' new errors into [strikes](super::rot), in memory. Returns whether any
    /// node's counts have changed.
    pub(super) fn count_strikes(&self) -> bool {
        let counts = self.error_counts();
        self.fields.lock().faults_by_node.observe(&counts, unix_seconds())
    }

    /// Resets a node's error counts, and with them its strikes, and returns the counts that it had.
    /// Fails unless that has been stored. The known damage stays.
    pub fn clear_errors(&self, id: NodeId) -> Result<ErrorCounts> {
        let node = self.members.node(id);
        let cleared = node.condition().errors;
        node.set_errors(ErrorCounts::default());
        self.edit(|fields| fields.faults_by_node.forget(id.0));
        self.superblock_notes.update(|| self.read()).map(|()| cleared)
    }

    /// The nodes whose files keep turning out damaged, counting errors that are not noted yet.
    pub fn rotting_nodes(&self) -> Nodes {
        // This works on a copy, so that `count_strikes` still reports those errors as news.
        let (now, mut detector) = (unix_seconds(), self.fields.lock().faults_by_node.clone());
        detector.observe(&self.error_counts(), now);
        self.members.all().filter(|id| detector.is_rotting(id.0, now))
    }

    fn error_counts(&self) -> Vec<(u8, ErrorCounts)> {
        let counts_of = |id| self.members.node(id).condition().errors;
        self.members.all().iter().map(|id| (id.0, counts_of(id))).collect()
    }
}

/// Cuts a list of paths down to what the superblock holds: the first few, and the end of each.
pub(super) fn abridge_paths(paths: impl IntoIterator<Item = String>) -> Vec<String> {
    let shorten = |path: String| match path.len().checked_sub(MAX_STORED_PATH_BYTES) {
        None | Some(0) => path,
        Some(excess) => {
            let start = (excess..).find(|start| path.is_char_boundary(*start)).unwrap_or(0);
            format!("…{}", &path[start..])
        }
    };
    paths.into_iter().take(MAX_STORED_DAMAGED_FILES).map(shorten).collect()
}
