//! Makes the live file system equal to a snapshot, in one operation.
//!
//! The changes are planned a step at a time, beside other users. One write transaction then takes a
//! snapshot of the present state, by which the restore can be undone, and applies them all. The
//! mover is paused throughout, since each of its moves would make the plan out of date.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::time::SystemTime;

use super::admission::{Admission, Demand, Purpose, admit_restore};
use super::frontend::{InvalidatedName, Invalidations};
use super::snapshot_names::{dated_name, find_snapshot};
use crate::error::{Error, Result};
use crate::format::codec;
use crate::maintenance::Mover;
use crate::meta::{Change, InodeId, Metadata, MetadataReader, WriteTransaction};
use crate::store::Store;

/// One restore of a snapshot.
pub(super) struct SnapshotRestore<'a> {
    pub store: &'a Store,
    pub metadata: &'a Metadata,
    pub admission: &'a Admission,
    pub mover: &'a Mover,
}

impl SnapshotRestore<'_> {
    /// Returns the name of the snapshot that undoes the restore, and what caches must drop.
    pub fn run(&self, name: &OsStr, now: SystemTime) -> Result<(String, Invalidations)> {
        self.admission.await_writable()?;
        let generation = self.metadata.generation();
        let begin_plan = |meta: &MetadataReader| {
            Ok::<_, Error>(meta.begin_restore_plan(find_snapshot(meta, name)?, generation))
        };
        // What has just been deleted to make space for the restore may not be free yet.
        let _ = self.admission.admit_space(&Demand::new(Purpose::Add, 0));
        let _paused = self.mover.pause();
        let mut planner = begin_plan(&self.metadata.read())?;
        while self.metadata.read().advance_restore_plan(&mut planner)? {
            // If a restore is far too large, even its plan would not fit in memory.
            if !self.store.memory().has_space_at_once(2 * planner.encoded_len() as u64) {
                return Err(Error::MetadataTooLarge);
            }
        }
        // A restore may use the mover's reserve, since whatever has filled the volume can be
        // deleted after it.
        let free_space = self.store.space().free_space();
        let operation = |txn: &mut WriteTransaction| {
            // After a change in between, the planning begins again, and other users wait for all of
            // it.
            if !txn.is_restore_plan_up_to_date(&planner) {
                planner = begin_plan(txn)?;
            }
            let changes = txn.finish_restore_plan(planner)?;
            let growth = decode_all(&changes).map(|change| txn.growth().restoring(change));
            let growth_bytes = growth.sum::<Result<u64>>()?;
            if let lacking_bytes @ 1.. =
                free_space.shortfall_to_log(changes.len() as u64, growth_bytes)
            {
                return Err(Error::NoRoomToRestore { lacking_bytes });
            }
            admit_restore(self.store.memory(), txn, (decode_all(&changes), changes.len()))?;
            let undo_name = dated_name(txn, "before-restore", now)?;
            let RestoreEffects { invalidations, unlinked } = RestoreEffects::of(txn, &changes)?;
            txn.create_snapshot(&undo_name, now.into(), 0)?;
            apply_plan(txn, &changes)?;
            unlinked.into_iter().try_for_each(|id| txn.delete_if_unused(id))?;
            Ok((undo_name, invalidations))
        };
        // The operation checks the space itself. An empty demand asks nothing of the mover, which
        // is paused.
        self.admission.transact(|_| Ok(Demand::new(Purpose::Free, 0)), operation)
    }
}

fn decode_all(mut changes: &[u8]) -> impl Iterator<Item = Change<'_>> {
    std::iter::from_fn(move || {
        (!changes.is_empty())
            .then(|| codec::decode(&mut changes).expect("the planner has encoded them"))
    })
}

/// What a plan takes away from the live file system. This is worked out before the first change, so
/// that a failure to read the metadata cannot leave a restore half done.
#[derive(Default)]
struct RestoreEffects {
    invalidations: Invalidations,
    /// The inodes that lose a name.
    unlinked: Vec<InodeId>,
}

impl RestoreEffects {
    fn of(meta: &MetadataReader, changes: &[u8]) -> Result<Self> {
        let (mut effects, mut seen) = (Self::default(), BTreeSet::new());
        for change in decode_all(changes) {
            match change {
                // A directory that the restore creates has no names yet, and no cache knows it.
                Change::Link { parent, .. } if meta.try_live_inode(parent)?.is_none() => {}
                Change::Link { parent, name, .. } | Change::Unlink { parent, name } => {
                    let old = meta.live_child(parent, name)?;
                    if let (Change::Unlink { .. }, Some(id)) = (change, old) {
                        effects.unlinked.push(id);
                        effects.add_inode(meta, id)?;
                    }
                    if effects.add_inode(meta, parent)? && seen.insert((parent, name)) {
                        effects.add_name(meta, (parent, name), old)?;
                    }
                }
                Change::SetStat { id, .. } => _ = effects.add_inode(meta, id)?,
                _ => {}
            }
        }
        Ok(effects)
    }

    /// Lists an inode as invalid if a cache may know it, and returns whether that is so.
    fn add_inode(&mut self, meta: &MetadataReader, id: InodeId) -> Result<bool> {
        let may_be_cached =
            id == InodeId::ROOT || meta.try_live_inode(id)?.is_some_and(|it| it.is_pinned);
        self.invalidations.inodes.extend(may_be_cached.then_some(id));
        Ok(may_be_cached)
    }

    /// Lists a name as invalid. `old` is the inode that it refers to now.
    fn add_name(
        &mut self,
        meta: &MetadataReader,
        (parent, name): (InodeId, &[u8]),
        old: Option<InodeId>,
    ) -> Result<()> {
        let (old_kind, may_be_cached) = match old {
            Some(id) => (meta.try_live_inode(id)?.map(|it| it.kind()), self.add_inode(meta, id)?),
            None => (None, true),
        };
        let name = name.into();
        self.invalidations.names.push(InvalidatedName { parent, name, old_kind, may_be_cached });
        Ok(())
    }
}

/// Applies the planned changes. Every inode that they create or change gets the current time as its
/// change time, by which backup programs tell what to save again.
fn apply_plan(txn: &mut WriteTransaction, changes: &[u8]) -> Result<()> {
    decode_all(changes).try_for_each(|mut change| {
        if let Change::Create { stat, .. } | Change::SetStat { stat, .. } = &mut change {
            stat.changed = txn.now();
        }
        txn.apply(change)
    })
}
