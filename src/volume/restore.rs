//! Makes the volume as a snapshot has it, in one operation.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use super::admission::{Demand, Purpose};
use super::edit::{Edit, generation};
use super::growth::admit_restore;
use super::snapshots::{dated_name, named};
use super::{Core, Volume};
use crate::error::{Error, Result};
use crate::format::codec;
use crate::meta::{Change, FileKind, InodeId, RestorePlanner, Tree};

/// What a cache may know, and is wrong about after a restore.
#[derive(Default)]
pub(crate) struct Invalidations {
    /// Each is there once.
    pub names: Vec<InvalidatedName>,
    pub inodes: BTreeSet<InodeId>,
}

/// A name that a restore has changed, in a directory that is held.
pub(crate) struct InvalidatedName {
    pub parent: InodeId,
    pub name: Box<[u8]>,
    /// What it led to before.
    pub old_kind: Option<FileKind>,
    /// False if it led to an inode that nobody held.
    pub may_be_cached: bool,
}

impl Invalidations {
    /// Says whether the inode is held.
    fn note(&mut self, tree: &Tree, id: InodeId) -> bool {
        let is_held =
            id == InodeId::ROOT || tree.inode(id).is_ok_and(|it| it.holds.load(Relaxed) > 0);
        self.inodes.extend(is_held.then_some(id));
        is_held
    }
}

fn decoded(mut changes: &[u8]) -> impl Iterator<Item = Change<'_>> {
    std::iter::from_fn(move || {
        (!changes.is_empty())
            .then(|| codec::decode(&mut changes).expect("the tree has encoded them"))
    })
}

impl Edit<'_> {
    /// Every inode that it makes or changes gets the present as its change time, by which backup
    /// programs tell what to save again.
    fn restore(&mut self, changes: &[u8]) -> Invalidations {
        let (mut stale, mut unlinked, mut seen) =
            (Invalidations::default(), Vec::new(), BTreeSet::new());
        for mut change in decoded(changes) {
            match &mut change {
                &mut (Change::Link { parent, name, .. } | Change::Unlink { parent, name }) => {
                    let old = self.tree.child(parent, name).ok().flatten();
                    unlinked.extend(old);
                    if stale.note(self.tree, parent) && seen.insert((parent, name)) {
                        let old_kind = old.and_then(|id| Some(self.tree.inode(id).ok()?.kind()));
                        let may_be_cached = old.is_none_or(|id| stale.note(self.tree, id));
                        let name = name.into();
                        stale.names.push(InvalidatedName { parent, name, old_kind, may_be_cached });
                    }
                }
                Change::SetStat { id, stat } => {
                    stale.note(self.tree, *id);
                    stat.changed = self.now();
                }
                Change::Create { stat, .. } => stat.changed = self.now(),
                _ => {}
            }
            self.apply(change);
        }
        for id in unlinked {
            stale.note(self.tree, id);
            self.delete_if_unused(id);
        }
        stale
    }
}

impl Core {
    fn restore(&self, name: &OsStr, now: SystemTime) -> Result<(String, Invalidations)> {
        self.await_writable()?;
        let generation = generation(self.store.members());
        let begin =
            |tree: &Tree| Ok::<_, Error>(RestorePlanner::new(tree, named(tree, name)?, generation));
        // What has just been deleted to make room for this may not be free yet.
        let _ = self.admit(&Demand::to(Purpose::Add, 0));
        let _unmoved = self.mover.pause();
        let mut plan = begin(&self.tree.read())?;
        while plan.step(&self.tree.read()) {
            // The plan of a restore that is far too large would not fit either.
            if !self.store.memory().has_space_at_once(2 * plan.changes_len() as u64) {
                return Err(Error::MetadataTooLarge);
            }
        }
        // It may use the mover's reserve: whatever has filled the volume can be deleted after it.
        let room = self.store.free_space();
        let operation = |edit: &mut Edit| {
            // After a change in between, others have to wait for the whole search.
            if !plan.holds_for(edit.tree) {
                plan = begin(edit.tree)?;
            }
            let changes = plan.finish(edit.tree).ok_or(Error::NoSpace)?;
            let growth_bytes =
                decoded(&changes).map(|it| edit.tree.growth_from_restoring(it)).sum();
            if let lacking_bytes @ 1.. = room.shortfall_to_log(changes.len() as u64, growth_bytes) {
                return Err(Error::NoRoomToRestore { lacking_bytes });
            }
            admit_restore(self.store.memory(), edit.tree, (decoded(&changes), changes.len()))?;
            let undo = dated_name(edit.tree, "before-restore", now);
            edit.snapshot(&undo, now, 0)?;
            Ok((undo, edit.restore(&changes)))
        };
        // It has its own test, and asks nothing of the mover, which is paused.
        self.edit(|_| Demand::to(Purpose::Free, 0), operation)
    }
}

impl Volume {
    /// The paths from the top of these directories and of those above them. A directory that has
    /// been removed has none. Each directory on the way is listed once.
    pub(crate) fn directory_paths(
        &self,
        directories: impl Iterator<Item = InodeId>,
    ) -> BTreeMap<InodeId, PathBuf> {
        let tree = self.core.tree.read();
        let (mut wanted, mut parents) = (BTreeSet::from([InodeId::ROOT]), BTreeSet::new());
        for mut id in directories {
            while wanted.insert(id)
                && let Ok(parent) = tree.parent(id)
            {
                parents.insert(parent);
                id = parent;
            }
        }
        let (mut paths, mut waiting) = (BTreeMap::new(), vec![(InodeId::ROOT, PathBuf::new())]);
        while let Some((id, path)) = waiting.pop() {
            if parents.remove(&id) {
                let entries = tree.entries(id, 0).into_iter().flatten();
                let children = entries.filter(|(.., child)| wanted.contains(child));
                waiting.extend(
                    children.map(|(_, name, child)| (child, path.join(OsStr::from_bytes(name)))),
                );
            }
            paths.insert(id, path);
        }
        paths
    }

    /// Returns the name of the snapshot that it first takes of the present.
    pub(crate) fn restore_snapshot(&self, name: &OsStr, now: SystemTime) -> Result<String> {
        let (core, mut undo) = (&*self.core, String::new());
        core.check_not_read_only()?;
        named(&core.tree.read(), name)?;
        let mut restore = || {
            let stale;
            (undo, stale) = core.restore(name, now)?;
            Ok(stale)
        };
        let mut attempt = || match core.front.get() {
            Some(front) => front.run_restore(&mut restore),
            None => restore().map(drop),
        };
        match attempt() {
            // Only the plan tells how much it takes, and the mover cannot work beside a plan.
            Err(Error::NoRoomToRestore { lacking_bytes }) => {
                core.widen_reserve(lacking_bytes)?;
                attempt()?;
            }
            result => result?,
        }
        Ok(undo)
    }
}
