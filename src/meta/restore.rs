//! Plans the changes that make the live file system equal to a snapshot, a step at a time.
//!
//! A directory that still exists keeps its inode, and so does any other inode that has not changed.
//! All others are created anew, so a program that has a file open goes on reading what it opened.

use std::collections::BTreeMap;

use super::record::change::Change;
use super::record::inode::{FileKind, Inode};
use super::record::inode_id::InodeId;
use super::record::snapshot::Snapshot;
use super::record::version::{FOREVER, Lifetime};
use super::scan::{RecordRef, RecordScan, RecordSet};
use super::tree::Tree;
use crate::format::codec;

/// The plan of a restore, while it is being made. Any change to the metadata makes it out of date.
pub(crate) struct RestorePlanner {
    changes: RestoreChanges,
    /// The tree's change count when the planning began.
    change_count: u64,
    // The three phases, in their order: restore inodes, remove names, add names.
    inodes: RecordScan,
    unlinks: RecordScan,
    links: RecordScan,
}

impl RestorePlanner {
    /// The inodes that the restore creates get this `generation`.
    pub(super) fn new(tree: &Tree, snapshot: Snapshot, generation: u32) -> Self {
        let (recreated, encoded) = Default::default();
        Self {
            changes: RestoreChanges { snapshot, generation, recreated, encoded },
            change_count: tree.change_count(),
            inodes: RecordScan::new(&[RecordSet::OldInodes]),
            unlinks: RecordScan::new(&[RecordSet::Names]),
            links: RecordScan::new(&[RecordSet::Names, RecordSet::OldNames]),
        }
    }

    pub(super) fn is_up_to_date(&self, tree: &Tree) -> bool {
        self.change_count == tree.change_count()
    }

    /// The length of the encoded changes so far.
    pub fn encoded_len(&self) -> usize {
        self.changes.encoded.len()
    }

    /// Takes one step. Returns false once the plan is complete or out of date.
    pub(super) fn step(&mut self, tree: &Tree) -> bool {
        let (is_up_to_date, changes) = (self.is_up_to_date(tree), &mut self.changes);
        is_up_to_date
            && (self.inodes.step(tree, |lifetime, it| changes.restore_inode(tree, lifetime, it))
                || self.unlinks.step(tree, |lifetime, it| changes.unlink(lifetime, it))
                || self.links.step(tree, |lifetime, it| changes.link(tree, lifetime, it)))
    }

    /// Takes the remaining steps, and returns the encoded changes. The inodes that those leave
    /// without a name are still to be deleted. Returns `None` if there are too few inode numbers
    /// left.
    pub(super) fn finish(mut self, tree: &Tree) -> Option<Vec<u8>> {
        assert!(self.is_up_to_date(tree), "a restore is about to use a plan that is out of date");
        while self.step(tree) {}
        let RestoreChanges { recreated, encoded, .. } = self.changes;
        (tree.inodes().next_id().0 + recreated.len() as u64 <= InodeId::END.0).then_some(encoded)
    }
}

/// The changes that have been planned so far.
struct RestoreChanges {
    snapshot: Snapshot,
    generation: u32,
    /// The new numbers of the inodes that are created anew, by their numbers in the snapshot.
    recreated: BTreeMap<InodeId, InodeId>,
    encoded: Vec<u8>,
}

impl RestoreChanges {
    fn push(&mut self, change: Change) {
        codec::encode_into(&change, &mut self.encoded);
    }

    /// Gives an inode the flags and the extended attributes of `old`. `live` is the inode as it is
    /// now, unless it is new.
    fn restore_flags_and_xattrs(&mut self, id: InodeId, old: &Inode, live: Option<&Inode>) {
        if old.flags != live.map(|it| it.flags).unwrap_or_default() {
            self.push(Change::SetFlags { id, flags: old.flags });
        }
        for (name, _) in live.iter().flat_map(|it| it.xattrs()) {
            if old.xattr(name).is_none() {
                self.push(Change::SetXattr { id, name, value: None });
            }
        }
        for (name, value) in old.xattrs() {
            if live.and_then(|live| live.xattr(name)) != Some(value) {
                self.push(Change::SetXattr { id, name, value: Some(value) });
            }
        }
    }

    /// Plans for an old version of an inode, if it is the one that the snapshot has.
    fn restore_inode(&mut self, tree: &Tree, lifetime: Lifetime, record: RecordRef) {
        let RecordRef::Inode { id: old_id, inode: old } = record else { return };
        let view = tree.at(self.snapshot.version);
        let is_visible = || view.inode(old_id).is_some_and(|it| std::ptr::eq(it, old));
        if !lifetime.contains(&self.snapshot.version) || old.links == 0 || !is_visible() {
            return;
        }
        let stays =
            |live: &&Inode| live.links > 0 && [live.kind(), old.kind()] == [FileKind::Directory; 2];
        if let Some(live) = tree.inodes().get(old_id).filter(stays) {
            self.push(Change::SetStat { id: old_id, stat: old.stat });
            return self.restore_flags_and_xattrs(old_id, old, Some(live));
        }
        let id = InodeId(tree.inodes().next_id().0 + self.recreated.len() as u64);
        self.recreated.insert(old_id, id);
        self.push(Change::Create { id, stat: old.stat, content: old.content() });
        let (time, generation) = (old.born.unwrap_or(self.snapshot.time), self.generation);
        self.push(Change::Born { id, time, generation });
        self.restore_flags_and_xattrs(id, old, None);
        for (offset, extent) in view.extents(old_id, 0..old.stat.size) {
            self.push(Change::Map { id, offset, extent });
        }
    }

    /// Whether a name stays as it is: the snapshot has it, it is live, and neither its directory
    /// nor its inode is created anew.
    fn keeps_name(&self, lifetime: &Lifetime, ids: [InodeId; 2]) -> bool {
        lifetime.contains(&self.snapshot.version)
            && lifetime.end == FOREVER
            && !ids.iter().any(|id| self.recreated.contains_key(id))
    }

    fn unlink(&mut self, lifetime: Lifetime, record: RecordRef) {
        if let RecordRef::Name { parent, name, id, .. } = record
            && !self.keeps_name(&lifetime, [parent, id])
        {
            self.push(Change::Unlink { parent, name });
        }
    }

    fn link(&mut self, tree: &Tree, lifetime: Lifetime, record: RecordRef) {
        let RecordRef::Name { parent, name, id, .. } = record else { return };
        let linked = |id| tree.at(self.snapshot.version).inode(id).filter(|inode| inode.links > 0);
        // Only damaged metadata can fail this check.
        let is_valid = || {
            id != InodeId::ROOT
                && linked(id).is_some()
                && linked(parent).is_some_and(Inode::is_directory)
        };
        if lifetime.contains(&self.snapshot.version)
            && !self.keeps_name(&lifetime, [parent, id])
            && is_valid()
        {
            let [parent, id] =
                [parent, id].map(|id| self.recreated.get(&id).copied().unwrap_or(id));
            self.push(Change::Link { parent, name, id });
        }
    }
}
