//! Knows which drives are beneath each node, and what they last said of their health.
//!
//! The records start from the elected superblock, and go into every superblock that is written. No
//! superblock is written for their sake, since that would wake every disk.
//!
//! # Invariants
//!
//! - A node's drives are looked up once for each time that it is attached. The path of a node that
//!   is away leads to the disk beneath its mount point, so such a node keeps its last records.
//!   So does one whose drive has vanished from beneath a file system that still answers.
//! - A drive that has dropped out of a node's array keeps its record, until another takes its place or
//!   the node is cleared.
//! - Figures stay with a serial number. Another drive in the same place starts with none.
//!
//! The lock is a leaf, and is not held while /sys is read.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::membership::Membership;
use crate::format::drives::{
    DriveIdentity, DriveRecord, DriveTable, MAX_DRIVES_PER_NODE, SmartReading,
};
use crate::format::label::NodeLocation;
use crate::format::nodes::NodeId;
use crate::node::host::drive::Drive;
use crate::node::storage::Storage;
use crate::runtime::Mutex;

/// One drive beneath a node.
#[derive(Clone, Default)]
pub(crate) struct KnownDrive {
    pub record: DriveRecord,
    /// Where the drive is, if the node is attached.
    pub drive: Option<Drive>,
    /// Why the latest attempt to ask the drive brought no figures.
    pub smart_note: Option<String>,
}

#[derive(Default)]
struct NodeDrives {
    drives: Vec<KnownDrive>,
    /// The node's session and location when this process looked its drives up.
    looked_up: Option<(u64, NodeLocation)>,
}

/// The drives of all nodes.
pub(crate) struct DriveRegistry {
    storage: Arc<dyn Storage>,
    members: Arc<Membership>,
    nodes: Mutex<BTreeMap<NodeId, NodeDrives>>,
}

impl DriveRegistry {
    pub(super) fn new(storage: &Arc<dyn Storage>, members: &Arc<Membership>) -> Arc<Self> {
        Arc::new(Self {
            storage: storage.clone(),
            members: members.clone(),
            nodes: Mutex::default(),
        })
    }

    /// Starts from the records of the elected superblock.
    pub(super) fn start_from(&self, table: &DriveTable) {
        let known =
            |record: &DriveRecord| KnownDrive { record: record.clone(), ..Default::default() };
        let node = |records: &Vec<_>| NodeDrives {
            drives: records.iter().map(known).collect(),
            looked_up: None,
        };
        *self.nodes.lock() = table.0.iter().map(|(id, records)| (*id, node(records))).collect();
    }

    /// Returns the drives of each node.
    pub fn by_node(&self) -> BTreeMap<NodeId, Vec<KnownDrive>> {
        self.refresh();
        self.nodes.lock().iter().map(|(id, node)| (*id, node.drives.clone())).collect()
    }

    /// Returns the records for the next superblock.
    pub(super) fn table(&self) -> DriveTable {
        let records = |(id, drives): (_, Vec<KnownDrive>)| {
            let records = drives.into_iter().map(|it| it.record);
            (id, Vec::from_iter(records.filter(|it| *it != DriveRecord::default())))
        };
        DriveTable(self.by_node().into_iter().map(records).filter(|it| !it.1.is_empty()).collect())
    }

    /// Records a drive's new figures, or why there are none, for all nodes on that drive.
    pub fn note_smart(&self, drive: &Drive, outcome: Result<SmartReading, &str>) {
        let mut nodes = self.nodes.lock();
        let drives = nodes.values_mut().flat_map(|node| &mut node.drives);
        for known in drives.filter(|it| it.drive.as_ref() == Some(drive)) {
            known.smart_note = outcome.err().map(String::from);
            if let Ok(reading) = outcome {
                known.record.smart = Some(reading.after(known.record.smart.unwrap_or_default()));
                // Pending sectors go away when they are rewritten. Any that come later are news.
                known.record.acknowledged = known.record.acknowledged.at_most(reading.counts);
            }
        }
    }

    /// Accepts the latest counts of a node's drives, so that only higher ones are a warning, and
    /// forgets those that have left its array. The next superblock stores that.
    pub fn acknowledge(&self, id: NodeId) {
        let mut nodes = self.nodes.lock();
        let Some(NodeDrives { drives, .. }) = nodes.get_mut(&id) else { return };
        if drives.iter().any(|it| it.drive.is_some()) {
            drives.retain(|it| it.drive.is_some());
        }
        for known in drives {
            known.record.acknowledged = known.record.smart.unwrap_or_default().counts;
        }
    }

    /// Looks up the drives of the nodes that have been attached or moved since the last call.
    pub(super) fn refresh(&self) {
        let (layout, mut changed) = (self.members.layout(), Vec::new());
        self.nodes.lock().retain(|id, _| layout.locations().any(|it| it.0 == *id));
        for (id, location) in layout.locations() {
            let node = self.members.node(id);
            let (session, state) = (node.session(), node.state());
            let last = self.nodes.lock().get(&id).and_then(|it| it.looked_up.clone());
            let is_current = last.is_some_and(|(session, known)| {
                (known.path(), known.incarnation) == (location.path(), location.incarnation)
                    && !node.has_detached_since(session)
            });
            if is_current {
                continue;
            }
            if state.is_readable() && node.handle().is_attached() {
                changed.push((id, session, location));
            } else if let Some(known) = self.nodes.lock().get_mut(&id) {
                known.disconnect();
            }
        }
        if changed.is_empty() {
            return;
        }
        let found = self.storage.drives(&Vec::from_iter(changed.iter().map(|it| it.2.path())));
        for ((id, session, location), drives) in changed.into_iter().zip(found) {
            let drives = drives.map(|drives| {
                drives.into_iter().take(MAX_DRIVES_PER_NODE).map(|it| (it.identity(), it)).collect()
            });
            self.nodes.lock().entry(id).or_default().replace(drives, session, location);
        }
    }
}

impl NodeDrives {
    /// Keeps the records of drives that are out of reach.
    fn disconnect(&mut self) {
        self.drives.iter_mut().for_each(|it| (it.drive, it.smart_note) = (None, None));
    }

    fn replace(
        &mut self,
        found: Option<Vec<(DriveIdentity, Drive)>>,
        session: u64,
        at: &NodeLocation,
    ) {
        // Without a serial number, a drive is taken for the same until its node is made anew.
        let is_same_node =
            self.looked_up.as_ref().is_none_or(|it| it.1.incarnation == at.incarnation);
        self.looked_up = Some((session, at.clone()));
        if found.is_none() && is_same_node {
            return self.disconnect();
        }
        let mut former = std::mem::take(&mut self.drives);
        let former_len = former.len();
        for (identity, drive) in found.into_iter().flatten() {
            let is_same = |it: &KnownDrive| match identity.serial {
                Some(_) => it.record.identity.serial == identity.serial,
                None => is_same_node && it.record.identity == identity,
            };
            let record = former.iter().position(is_same).map(|index| former.remove(index).record);
            let record = DriveRecord { identity, ..record.unwrap_or_default() };
            self.drives.push(KnownDrive { record, drive: Some(drive), smart_note: None });
        }
        let is_same_array = is_same_node && former.len() < former_len;
        if is_same_array && self.drives.len() < former_len {
            let dropped = former.into_iter().take(former_len - self.drives.len());
            self.drives
                .extend(dropped.map(|it| KnownDrive { record: it.record, ..Default::default() }));
        }
    }
}
