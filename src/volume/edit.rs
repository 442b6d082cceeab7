//! The one way the tree is changed: applied and logged together, as one operation.

use std::cell::OnceCell;
use std::sync::atomic::Ordering::Relaxed;

use super::Core;
use super::admission::Demand;
use crate::cluster::Cluster;
use crate::error::{Error, Result};
use crate::format::codec;
use crate::format::pack::PackAddress;
use crate::journal::OperationWriter;
use crate::meta::orphans::RecentOrphans;
use crate::meta::{Change, Extent, InodeId, Timestamp, Tree};

/// A file with more is deleted in the background, so that nobody waits for that.
const EXTENTS_AT_ONCE: u64 = 8192;

pub(super) struct Edit<'a> {
    pub tree: &'a mut Tree,
    now: OnceCell<Timestamp>,
    members: &'a Cluster,
    transaction: OperationWriter<'a>,
    changes: Vec<u8>,
    orphans: &'a RecentOrphans,
}

/// For new inodes. No other process that writes has the same.
pub(super) fn generation(members: &Cluster) -> u32 {
    members.rank().0 as u32
}

impl Edit<'_> {
    /// The caller has checked that the change makes sense. Nothing may fail after the first one.
    pub fn apply(&mut self, change: Change) {
        self.tree.apply(change).expect("operations are checked before they are applied");
        codec::encode_into(&change, &mut self.changes);
    }

    /// The operation's time. On a mount, reading the clock takes two system calls, and most changes bring their own.
    pub fn now(&self) -> Timestamp {
        *self.now.get_or_init(Timestamp::now)
    }

    pub fn generation(&self) -> u32 {
        generation(self.members)
    }

    /// Notes that an inode's attributes, or its content too, have changed.
    pub fn touch(&mut self, id: InodeId, modified: bool) {
        self.apply(Change::Touch { id, time: self.now(), modified });
    }

    pub fn write(&mut self, id: InodeId, mut offset: u64, mut data: &[u8]) {
        while !data.is_empty() {
            let (at, len) = self.transaction.append(data);
            self.apply(Change::Map { id, offset, extent: Extent { at, len: len as u32 } });
            offset += len as u64;
            data = &data[len..];
        }
    }

    /// Gives all users of `from` a new copy of its bytes.
    pub fn relocate(&mut self, mut from: PackAddress, mut data: &[u8]) {
        while !data.is_empty() {
            let (to, len) = self.transaction.append(data);
            self.apply(Change::Move { from: Extent { at: from, len: len as u32 }, to });
            (from, data) = (from.after(len as u64), &data[len..]);
        }
    }

    /// Deletes an inode that has neither a name nor a hold.
    pub fn delete_if_unused(&mut self, id: InodeId) {
        match self.tree.inode(id).map(|inode| (inode.links, inode.holds.load(Relaxed))) {
            Ok((0, 0)) if self.tree.file(id).is_ok_and(|it| it.count() > EXTENTS_AT_ONCE) => {
                self.tree.doomed.insert(id);
            }
            Ok((0, 0)) => self.apply(Change::Delete { id }),
            Ok((0, _)) => self.orphans.note(id),
            _ => {}
        }
    }
}

impl Core {
    /// Points part of a file at a pack, whatever that holds.
    #[cfg(test)]
    pub fn pretend_written(&self, id: InodeId, offset: u64, extent: Extent) -> Result<()> {
        self.record(|edit| {
            edit.apply(Change::Map { id, offset, extent });
            Ok(())
        })
    }

    /// A user's operation, once there is room for the most that it may take.
    pub(super) fn edit<T>(
        &self,
        demand: impl Fn(&Tree) -> Demand,
        operation: impl FnOnce(&mut Edit) -> Result<T>,
    ) -> Result<T> {
        let _at_work = self.presence.begin_change();
        self.await_writable()?;
        self.relieve_log();
        loop {
            let mut asked = demand(&self.tree.read());
            asked.growth().into_iter().try_for_each(|growth| self.admit_growth(growth))?;
            self.admit(&asked)?;
            let tree = &mut *self.tree.write();
            // A snapshot that has come meanwhile keeps a copy of what is changed.
            if !tree.timeline.snapshots().is_empty() {
                asked = demand(tree);
            }
            if !asked.is_large() || asked.fits(self.store.free_space()) {
                return self.record_in(tree, operation);
            }
        }
    }

    pub(super) fn record<T>(&self, operation: impl FnOnce(&mut Edit) -> Result<T>) -> Result<T> {
        self.record_in(&mut self.tree.write(), operation)
    }

    fn record_in<T>(
        &self,
        tree: &mut Tree,
        operation: impl FnOnce(&mut Edit) -> Result<T>,
    ) -> Result<T> {
        if self.is_closing.load(Relaxed) {
            return Err(Error::Closing);
        }
        let (members, changes) = (self.store.members(), Vec::with_capacity(256));
        let (now, transaction) = (OnceCell::new(), self.store.journal().begin_operation());
        let mut edit = Edit { tree, now, members, transaction, changes, orphans: &self.orphans };
        let result = operation(&mut edit);
        // Purging and settling change the weight, and log nothing.
        self.store.journal().set_checkpoint_estimate(edit.tree.weight_bytes());
        self.store.memory().set_tree_bytes(edit.tree.footprint_bytes());
        if !edit.changes.is_empty() || edit.tree.usage.has_news() {
            self.store.set_reserved_bytes(edit.tree.reservations.total_bytes());
            edit.transaction.finish(&edit.changes, edit.tree.usage.drain());
        }
        result
    }
}
