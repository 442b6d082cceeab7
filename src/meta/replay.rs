//! Builds a tree from stored changes, and refuses any that no file operation could have made.
//! [`salvage`](super::salvage) takes over from there.

use std::collections::BTreeSet;

use super::scan::{Record, Scan, Stage};
use super::timeline::{Span, Version};
use super::{Change, InodeId, Tree, require};
use crate::format::codec::{self, Malformed};

/// The changes of one step, about.
const STEP_BYTES: usize = 4 << 10;

impl Tree {
    /// Applies a run of encoded changes.
    #[cfg(any(test, fuzzing))]
    pub fn replay(&mut self, mut changes: &[u8]) -> Result<(), Malformed> {
        while !changes.is_empty() {
            self.replay_some(&mut changes)?;
        }
        Ok(())
    }

    /// Applies the first few of them, and leaves the rest.
    pub fn replay_some(&mut self, changes: &mut &[u8]) -> Result<(), Malformed> {
        let left = changes.len().saturating_sub(STEP_BYTES);
        while changes.len() > left {
            self.replay_one(codec::decode(changes)?).ok_or(Malformed::Damaged)?;
        }
        Ok(())
    }

    /// During a replay: frees what only deleted snapshots had.
    pub fn purge_all(&mut self) {
        self.begin_purge().into_iter().for_each(|purge| self.finish(purge));
        self.usage.forget_changes();
    }

    pub(super) fn replay_one(&mut self, change: Change) -> Option<()> {
        let occupant = match change {
            Change::Link { parent, name, .. } => self.present().child(parent, name),
            _ => None,
        };
        self.apply(change)?;
        self.displaced.extend(occupant);
        if let Change::Touch { id, .. } | Change::Delete { id } | Change::Link { id, .. } = change {
            self.displaced.remove(&id);
        }
        if self.is_unsettled() {
            self.settle_all();
        }
        self.usage.forget_changes();
        Some(())
    }

    /// After the last replay: whether the records fit together. Each may be valid, and they may
    /// still leave a directory adrift, or a name in a snapshot without its inode.
    pub fn is_consistent(&self) -> bool {
        self.displaced.is_empty() && self.has_rooted_directories() && self.has_whole_snapshots()
    }

    /// Whether each directory has one name and leads up to the top, or has been removed.
    fn has_rooted_directories(&self) -> bool {
        let mut rooted = BTreeSet::from([InodeId::ROOT]);
        let mut leads_up = |mut id: InodeId| {
            let mut path = BTreeSet::new();
            while !rooted.contains(&id) {
                let inode = self.inodes.get(id).filter(|inode| inode.links == 1)?;
                require(path.insert(id))?;
                id = inode.directory().ok()?.parent;
            }
            rooted.extend(path);
            Some(())
        };
        let mut directories = self.inodes.from(InodeId(0)).filter(|it| it.1.directory().is_ok());
        directories.all(|(id, it)| it.links == 0 && !self.has_entries(id) || leads_up(id).is_some())
    }

    fn has_whole_snapshots(&self) -> bool {
        let (mut scan, mut is_whole) = (Scan::of(Stage::ALL), true);
        let mut check = |span: Span, record| {
            let snapshots = self.timeline.seeing(&span);
            let mut ends = snapshots.first().into_iter().chain(snapshots.last());
            is_whole &= ends.all(|snapshot| match record {
                Record::Extent { id, offset, extent, .. } => {
                    self.has_room_at(snapshot.version, id, offset + u64::from(extent.len))
                }
                Record::Name { parent, id, .. } => self.has_ends_at(snapshot.version, parent, id),
                Record::Inode { inode, .. } => inode.links <= 1 || inode.directory().is_err(),
            });
        };
        while !self.timeline.snapshots().is_empty() && scan.step(self, &mut check) {}
        is_whole
    }

    /// Whether a version has this file, and with at least this size.
    pub(super) fn has_room_at(&self, at: Version, id: InodeId, size: u64) -> bool {
        self.at(at).inode(id).is_some_and(|it| it.file().is_ok() && it.stat.size >= size)
    }

    /// Whether a version has the directory and the inode that a name joins.
    pub(super) fn has_ends_at(&self, at: Version, parent: InodeId, id: InodeId) -> bool {
        let view = self.at(at);
        view.inode(parent).is_some_and(|it| it.directory().is_ok()) && view.inode(id).is_some()
    }

    /// After the last replay. Drops the inodes that were open without a name when the volume was
    /// last used. Every later replay comes to the same ones, so that needs no record for now.
    pub fn end_replay(&mut self) {
        let orphans = self.inodes.from(InodeId(0)).filter(|(_, inode)| inode.links == 0);
        self.unrecorded_orphans = orphans.map(|(id, _)| id).collect();
        for id in self.unrecorded_orphans.clone() {
            self.delete(id);
        }
        self.purge_all();
        self.settle_all();
        self.usage.forget_changes();
    }

    /// They must be deleted in the log before a snapshot, which a later replay would give them to.
    pub fn take_unrecorded_orphans(&mut self) -> Vec<InodeId> {
        let mut orphans = std::mem::take(&mut self.unrecorded_orphans);
        orphans.retain(|id| self.inodes.get(*id).is_none());
        orphans
    }
}
