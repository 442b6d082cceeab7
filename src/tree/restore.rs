//! Works out the changes that make the live tree like a snapshot.
//!
//! A directory that is still there stays, and so does any other inode that has not changed. The
//! rest are made anew: the kernel would keep its own idea of an old file's size.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use super::scan::{Record, Stage};
use super::timeline::{FOREVER, Snapshot, Span};
use super::{Change, Content, FileKind, Inode, InodeId, Tree};
use crate::format::codec;

#[derive(Default)]
pub(crate) struct Restoration {
    pub changes: Vec<u8>,
    /// The inodes that lose a name.
    pub unlinked: BTreeSet<InodeId>,
    pub stale: Stale,
}

/// What a cache may know, and will be wrong about.
#[derive(Default)]
pub(crate) struct Stale {
    pub names: Vec<(InodeId, Box<[u8]>)>,
    pub inodes: BTreeSet<InodeId>,
}

impl Restoration {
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

    fn note_name(&mut self, tree: &Tree, parent: InodeId, name: &[u8]) {
        if tree.is_held(parent) {
            self.stale.names.push((parent, name.into()));
            self.stale.inodes.insert(parent);
        }
    }
}

impl Tree {
    fn is_held(&self, id: InodeId) -> bool {
        id == InodeId::ROOT || self.inode(id).is_ok_and(|inode| inode.holds.load(Relaxed) > 0)
    }

    /// New inodes get `generation`. None if their numbers have run out.
    pub fn restoration(&self, snapshot: &Snapshot, generation: u32) -> Option<Restoration> {
        let (at, mut plan) = (snapshot.version, Restoration::default());
        let fresh = self.restore_inodes(snapshot, generation, &mut plan);
        super::require(self.next_id.0 + fresh.len() as u64 <= InodeId::END.0)?;
        let new = |id| fresh.get(&id).copied().unwrap_or(id);
        let stays = |span: &Span, parent, id| {
            span.contains(&at) && span.end == FOREVER && (new(parent), new(id)) == (parent, id)
        };
        self.scan_whole(&[Stage::Names], |span, record| match record {
            Record::Name { parent, name, id, .. } if !stays(&span, parent, id) => {
                plan.put(Change::Unlink { parent, name });
                plan.unlinked.insert(id);
                plan.stale.inodes.extend(self.is_held(id).then_some(id));
                plan.note_name(self, parent, name);
            }
            _ => {}
        });
        let named = |id| self.at(at).inode(id).filter(|inode| inode.links > 0);
        self.scan_whole(&[Stage::Names, Stage::PastNames], |span, record| match record {
            Record::Name { parent, name, id, .. }
                if span.contains(&at)
                    && !stays(&span, parent, id)
                    // Only metadata that makes no sense can fail these.
                    && id != InodeId::ROOT
                    && named(id).is_some()
                    && named(parent).is_some_and(|inode| inode.directory().is_ok()) =>
            {
                plan.put(Change::Link { parent: new(parent), name, id: new(id) });
                plan.note_name(self, new(parent), name);
            }
            _ => {}
        });
        Some(plan)
    }

    /// Returns the numbers of the inodes that are made anew, by their old ones.
    fn restore_inodes(
        &self,
        snapshot: &Snapshot,
        generation: u32,
        plan: &mut Restoration,
    ) -> BTreeMap<InodeId, InodeId> {
        let (at, mut fresh) = (snapshot.version, BTreeMap::new());
        self.scan_whole(&[Stage::PastInodes], |span, record| {
            let Record::Inode { id: old_id, inode: old } = record else { return };
            let is_seen = || self.at(at).inode(old_id).is_some_and(|seen| std::ptr::eq(seen, old));
            if !span.contains(&at) || old.links == 0 || !is_seen() {
                return;
            }
            let stays = |live: &&Inode| {
                live.links > 0 && [live.kind(), old.kind()] == [FileKind::Directory; 2]
            };
            if let Some(live) = self.inodes.get(old_id).filter(stays) {
                plan.put(Change::SetStat { id: old_id, stat: old.stat });
                plan.put_extras(old_id, old, Some(live));
                return plan.stale.inodes.extend(self.is_held(old_id).then_some(old_id));
            }
            let id = InodeId(self.next_id.0 + fresh.len() as u64);
            fresh.insert(old_id, id);
            plan.put(Change::Create { id, stat: old.stat, content: Content::of(old) });
            plan.put(Change::Born { id, time: old.born.unwrap_or(snapshot.time), generation });
            plan.put_extras(id, old, None);
            for (offset, extent) in self.at(at).extents(old_id, 0..old.stat.size) {
                plan.put(Change::Map { id, offset, extent });
            }
        });
        fresh
    }
}
