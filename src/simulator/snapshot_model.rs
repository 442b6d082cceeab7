//! The model of the snapshots: which of them the users have made, and what each must show.

use std::collections::BTreeMap;

use super::workload::{TreeState, observe};
use crate::error::{Error, Result};
use crate::{InodeId, Volume};

struct ExpectedSnapshot {
    /// The state of each writer's directory when the snapshot was made.
    states: Vec<TreeState>,
    /// Whether the volume has the snapshot now.
    exists: bool,
    /// Whether the snapshot's creation or deletion is durable, so that no crash can undo it.
    is_durable: bool,
}

/// The snapshots that the volume must have, by name.
#[derive(Default)]
pub(super) struct SnapshotModel {
    snapshots: BTreeMap<String, ExpectedSnapshot>,
    made: usize,
}

impl SnapshotModel {
    pub fn next_name(&mut self) -> String {
        self.made += 1;
        self.made.to_string()
    }

    /// The names of the snapshots that exist.
    pub fn names(&self) -> Vec<String> {
        self.snapshots
            .iter()
            .filter(|(_, snapshot)| snapshot.exists)
            .map(|(name, _)| name.clone())
            .collect()
    }

    /// The state of each writer's directory in the snapshot `name`.
    pub fn states(&self, name: &str) -> &[TreeState] {
        &self.snapshots[name].states
    }

    pub fn add(&mut self, name: String, states: Vec<TreeState>) {
        self.snapshots.insert(name, ExpectedSnapshot { states, exists: true, is_durable: false });
    }

    pub fn remove(&mut self, name: &str) {
        let snapshot = self.snapshots.get_mut(name).unwrap();
        (snapshot.exists, snapshot.is_durable) = (false, false);
    }

    /// Notes that every creation and deletion so far is durable.
    pub fn note_durable(&mut self) {
        self.snapshots.retain(|_, snapshot| snapshot.exists);
        self.snapshots.values_mut().for_each(|snapshot| snapshot.is_durable = true);
    }

    /// Learns from a newly mounted volume which of the changes that were not durable have survived,
    /// and then compares the snapshots.
    pub fn adopt(&mut self, volume: &Volume) -> Result<()> {
        for (name, snapshot) in
            self.snapshots.iter_mut().filter(|(_, snapshot)| !snapshot.is_durable)
        {
            snapshot.exists =
                !matches!(volume.lookup(InodeId::SNAPSHOT_DIRECTORY, name), Err(Error::NotFound));
        }
        self.compare(volume)
    }

    /// Asserts that the volume has exactly these snapshots, and that none of them has changed.
    pub fn compare(&self, volume: &Volume) -> Result<()> {
        let mut found = volume.list(InodeId::SNAPSHOT_DIRECTORY)?;
        found.sort_by(|a, b| a.name.cmp(&b.name));
        let names = Vec::from_iter(found.iter().map(|entry| crate::text::unicode(&entry.name)));
        assert_eq!(names, self.names(), "the volume has other snapshots");
        for (name, entry) in names.iter().zip(found) {
            for (writer, tree_state) in self.states(name).iter().enumerate() {
                let top = volume.lookup(entry.attributes.id, writer.to_string())?.id;
                assert!(
                    top != top.without_slot()
                        && tree_state.matches(&observe(volume, top)?.frozen()),
                    "snapshot {name} has changed"
                );
            }
        }
        Ok(())
    }
}
