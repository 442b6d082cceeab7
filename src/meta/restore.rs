//! Works out the changes that make the live tree like a snapshot, a step at a time.
//!
//! A directory that is still there stays, and so does any other inode that has not changed. The
//! rest are made anew: a program that has an old file open goes on reading what it opened.

use std::collections::BTreeMap;

use super::scan::{Record, Scan, Stage};
use super::timeline::{FOREVER, Snapshot, Span};
use super::{Change, FileKind, Inode, InodeContent, InodeId, Tree};
use crate::format::codec;

/// It holds for as long as the tree takes no change.
pub(crate) struct RestorePlanner {
    plan: Plan,
    made_after: u64,
    inodes: Scan,
    /// The names that go, and then those that come.
    unlinks: Scan,
    links: Scan,
}

struct Plan {
    snapshot: Snapshot,
    /// For new inodes.
    generation: u32,
    /// The numbers of the inodes that are made anew, by their old ones.
    fresh: BTreeMap<InodeId, InodeId>,
    changes: Vec<u8>,
}

impl RestorePlanner {
    pub fn new(tree: &Tree, snapshot: &Snapshot, generation: u32) -> Self {
        let (snapshot, fresh, changes) = (snapshot.clone(), BTreeMap::new(), Vec::new());
        Self {
            plan: Plan { snapshot, generation, fresh, changes },
            made_after: tree.changes,
            inodes: Scan::of(&[Stage::PastInodes]),
            unlinks: Scan::of(&[Stage::Names]),
            links: Scan::of(&[Stage::Names, Stage::PastNames]),
        }
    }

    pub fn holds_for(&self, tree: &Tree) -> bool {
        self.made_after == tree.changes
    }

    /// The bytes of the changes so far.
    pub fn changes_len(&self) -> usize {
        self.plan.changes.len()
    }

    /// False once it is done, or no longer holds.
    pub fn step(&mut self, tree: &Tree) -> bool {
        let (holds, plan) = (self.holds_for(tree), &mut self.plan);
        holds
            && (self.inodes.step(tree, |span, record| plan.restore_inode(tree, span, record))
                || self.unlinks.step(tree, |span, record| plan.unlink(span, record))
                || self.links.step(tree, |span, record| plan.link(tree, span, record)))
    }

    /// Takes the steps that are left, and gives the changes. Inodes that they leave without a name
    /// are still to be deleted. None if the numbers of inodes have run out.
    pub fn finish(mut self, tree: &Tree) -> Option<Vec<u8>> {
        assert!(self.holds_for(tree));
        while self.step(tree) {}
        (tree.next_id.0 + self.plan.fresh.len() as u64 <= InodeId::END.0)
            .then_some(self.plan.changes)
    }
}

impl Plan {
    fn put(&mut self, change: Change) {
        codec::encode_into(&change, &mut self.changes);
    }

    /// Gives an inode the flags and extended attributes of `old`.
    fn put_extras(&mut self, id: InodeId, old: &Inode, live: Option<&Inode>) {
        if old.flags != live.map(|it| it.flags).unwrap_or_default() {
            self.put(Change::SetFlags { id, flags: old.flags });
        }
        for (name, _) in
            live.iter().flat_map(|it| it.xattrs()).filter(|it| old.xattr(it.0).is_none())
        {
            self.put(Change::SetXattr { id, name, value: None });
        }
        for (name, value) in
            old.xattrs().filter(|it| live.and_then(|live| live.xattr(it.0)) != Some(it.1))
        {
            self.put(Change::SetXattr { id, name, value: Some(value) });
        }
    }

    fn restore_inode(&mut self, tree: &Tree, span: Span, record: Record) {
        let (view, Record::Inode { id: old_id, inode: old }) =
            (tree.at(self.snapshot.version), record)
        else {
            return;
        };
        let is_seen = || view.inode(old_id).is_some_and(|seen| std::ptr::eq(seen, old));
        if !span.contains(&self.snapshot.version) || old.links == 0 || !is_seen() {
            return;
        }
        let stays =
            |live: &&Inode| live.links > 0 && [live.kind(), old.kind()] == [FileKind::Directory; 2];
        if let Some(live) = tree.inodes.get(old_id).filter(stays) {
            self.put(Change::SetStat { id: old_id, stat: old.stat });
            return self.put_extras(old_id, old, Some(live));
        }
        let id = InodeId(tree.next_id.0 + self.fresh.len() as u64);
        self.fresh.insert(old_id, id);
        self.put(Change::Create { id, stat: old.stat, content: InodeContent::of(old) });
        let (time, generation) = (old.born.unwrap_or(self.snapshot.time), self.generation);
        self.put(Change::Born { id, time, generation });
        self.put_extras(id, old, None);
        for (offset, extent) in view.extents(old_id, 0..old.stat.size) {
            self.put(Change::Map { id, offset, extent });
        }
    }

    /// Whether a name is live, and is to stay as it is.
    fn keeps(&self, span: &Span, ids: [InodeId; 2]) -> bool {
        span.contains(&self.snapshot.version)
            && span.end == FOREVER
            && !ids.iter().any(|id| self.fresh.contains_key(id))
    }

    fn unlink(&mut self, span: Span, record: Record) {
        match record {
            Record::Name { parent, name, id, .. } if !self.keeps(&span, [parent, id]) => {
                self.put(Change::Unlink { parent, name })
            }
            _ => {}
        }
    }

    fn link(&mut self, tree: &Tree, span: Span, record: Record) {
        let Record::Name { parent, name, id, .. } = record else { return };
        let named = |id| tree.at(self.snapshot.version).inode(id).filter(|inode| inode.links > 0);
        // Only metadata that makes no sense can fail this.
        let is_sound = || {
            id != InodeId::ROOT
                && named(id).is_some()
                && named(parent).is_some_and(|it| it.directory().is_ok())
        };
        if span.contains(&self.snapshot.version) && !self.keeps(&span, [parent, id]) && is_sound() {
            let [parent, id] = [parent, id].map(|id| self.fresh.get(&id).copied().unwrap_or(id));
            self.put(Change::Link { parent, name, id });
        }
    }
}
