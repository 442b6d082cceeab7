//! The last few live inodes that a copy of the tree has used, decoded.
//!
//! An operation reads and changes its inodes many times. This way each is searched for and decoded
//! once, and encoded once.

use crate::config::meta::RECENT_INODES;
use crate::lsm::View;
use crate::meta::record::inode::Inode;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::{Key, KeyBytes, KeyRange};
use crate::meta::record::version::FOREVER;

/// What the view has of an inode.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum InView {
    Same,
    Older,
    Nothing,
}

#[derive(Clone, Default)]
pub(super) struct RecentInodes(Vec<(InodeId, InView, Inode)>);

fn key_of(id: InodeId) -> KeyBytes {
    Key::Inode { id, until: FOREVER }.encode()
}

impl RecentInodes {
    fn place(&self, id: InodeId) -> Option<usize> {
        self.0.iter().position(|it| it.0 == id)
    }

    fn changed(&self) -> impl Iterator<Item = &(InodeId, InView, Inode)> {
        self.0.iter().filter(|it| it.1 != InView::Same)
    }

    pub fn get(&self, id: InodeId) -> Option<&Inode> {
        self.place(id).map(|at| &self.0[at].2)
    }

    /// Keeps an inode that has just been read from the view, unless changed ones fill all places.
    pub fn note(&mut self, id: InodeId, inode: &Inode) {
        if self.0.len() >= RECENT_INODES {
            let Some(at) = self.0.iter().position(|it| it.1 == InView::Same) else { return };
            self.0.remove(at);
        }
        self.0.push((id, InView::Same, inode.clone()));
    }

    /// Adds or changes an inode.
    pub fn put(&mut self, view: &mut View, id: InodeId, in_view: InView, inode: &Inode) {
        let Some(at) = self.place(id) else {
            if self.0.len() >= RECENT_INODES {
                self.settle(view);
            }
            return self.0.push((id, in_view, inode.clone()));
        };
        let (_, in_view, kept) = &mut self.0[at];
        if *in_view == InView::Same {
            *in_view = InView::Older;
        }
        kept.clone_from(inode);
    }

    pub fn delete(&mut self, view: &mut View, id: InodeId) {
        if self.place(id).is_none_or(|at| self.0.remove(at).1 != InView::Nothing) {
            view.delete(&key_of(id));
        }
    }

    pub fn has_changes(&self) -> bool {
        self.changed().next().is_some()
    }

    pub fn has_changes_in(&self, range: &KeyRange) -> bool {
        self.changed().map(|it| key_of(it.0)).any(|key| range.start <= key && key < range.end)
    }

    pub fn write_to(&self, view: &mut View) {
        for (id, in_view, inode) in self.changed() {
            match in_view {
                InView::Nothing => view.insert(&key_of(*id), &inode.encode()),
                _ => view.put(&key_of(*id), &inode.encode()),
            }
        }
    }

    /// Writes the changes, and forgets all.
    pub fn settle(&mut self, view: &mut View) {
        self.write_to(view);
        self.0.clear();
    }
}
