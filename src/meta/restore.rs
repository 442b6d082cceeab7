//! Makes the live file system equal to a snapshot, a step at a time.
//!
//! A directory that still exists keeps its inode, and so does any other inode that has not changed.
//! All others are created anew, so a program that has a file open goes on reading what it opened.
//!
//! # Finding the names
//!
//! The work follows the change. New names lie in directories that have changed or are new, and a
//! changed file with one name knows where that is. Only if a changed file has other names are all
//! directories searched.
//!
//! # All or nothing
//!
//! One operation takes a snapshot of the present state, and stores a [`Restore`]. From then on
//! users see that snapshot in place of the live files, and must not change anything. Each step
//! stores how far it has come, so the next mount can go on. The last step shows the result. No
//! inode is deleted before that, so the orphans are left to the caller.

use std::ops::Range;

use itertools::Itertools;

use super::apply::apply;
use super::growth::GrowthEstimator;
use super::record::change::Change;
use super::record::checkpoint_size;
use super::record::extent::Extent;
use super::record::inode::{Inode, Stat};
use super::record::inode_id::InodeId;
use super::record::intent::{Intent, NewNumber, Restore, RestoreCursor};
use super::record::key::{Key, KeyRange, Kind, Table};
use super::record::name::NameRecord;
use super::record::snapshot::Snapshot;
use super::record::stored::Record;
use super::record::timestamp::Timestamp;
use super::record::version::{FOREVER, Version};
use super::tree::Tree;
use crate::config::meta::{CHANGE_STEP_RECORDS, SCAN_STEP_RECORDS};
use crate::error::{Error, Result};

/// Receives the changes that a restore consists of.
trait Outcome {
    fn apply(&mut self, change: Change) -> Result<()>;

    /// Allocates the number under which an inode is created anew.
    fn renumber(&mut self, old: InodeId) -> Result<InodeId>;

    /// What `renumber` has given.
    fn new_number(&self, old: InodeId) -> Result<InodeId>;
}

impl Outcome for Tree {
    fn apply(&mut self, change: Change) -> Result<()> {
        apply(self, change)
    }

    fn renumber(&mut self, old: InodeId) -> Result<InodeId> {
        let new = InodeId(self.records().totals().next_id);
        self.records_mut().insert(&NewNumber(new).to_record(old));
        Ok(new)
    }

    fn new_number(&self, old: InodeId) -> Result<InodeId> {
        let record = self.records().get(NewNumber::key(old))?;
        record.map_or(Ok(old), |record| Ok(NewNumber::of_record(&record)?.1.0))
    }
}

/// Adds up what the changes would take, and makes none of them.
struct Forecast<'a> {
    tree: &'a Tree,
    growth_bytes: u64,
    inodes: u64,
}

impl Forecast<'_> {
    /// Reads the counts that mapping an extent changes, so that their loss is met while the restore
    /// can still be refused.
    fn read_counts(&self, extent: Extent) -> Result<()> {
        for part in self.tree.relocations().resolve_parts(extent) {
            self.tree.ref_counts().read_for_change(part?)?;
        }
        Ok(())
    }
}

impl Outcome for Forecast<'_> {
    fn apply(&mut self, change: Change) -> Result<()> {
        self.growth_bytes += GrowthEstimator::new(self.tree).restoring(change)?;
        if let Change::Map { extent, .. } = change {
            self.read_counts(extent)?;
        }
        Ok(())
    }

    fn renumber(&mut self, old: InodeId) -> Result<InodeId> {
        self.growth_bytes += checkpoint_size::of_record(&NewNumber(old).to_record(old));
        self.inodes += 1;
        Ok(old)
    }

    fn new_number(&self, old: InodeId) -> Result<InodeId> {
        Ok(old)
    }
}

/// A number below which the snapshot has every live inode. Numbers are allocated in order, so it is
/// found by bisection.
fn first_new_number(tree: &Tree, target: Version) -> Result<InodeId> {
    let (mut low, mut high) = (InodeId::ROOT.0, tree.inodes().next_id().0);
    while low < high {
        let middle = low.midpoint(high);
        let first = Key::Inode { id: InodeId(middle), until: FOREVER };
        let next = tree.records().scan(KeyRange::table(Table::Live).from(first)).next();
        match next.transpose()? {
            Some(Record::Inode { id, .. }) if tree.at(target).inode(id)?.is_some() => {
                low = id.0.min(high - 1) + 1
            }
            _ => high = middle,
        }
    }
    Ok(InodeId(low))
}

fn new_restore(
    tree: &Tree,
    target: &Snapshot,
    time: Timestamp,
    generation: u32,
) -> Result<Restore> {
    Ok(Restore {
        target: target.version,
        undo: tree.snapshots().current(),
        time,
        target_time: target.time,
        generation,
        first_searched: first_new_number(tree, target.version)?,
        next: RestoreCursor::Inodes { until: target.version + 1, id: InodeId(0), offset: None },
    })
}

/// The most that restoring a snapshot adds to the estimated checkpoint size. It reads all that the
/// restore will read. Fails if there are too few inode numbers left.
pub(super) fn growth_bytes(tree: &Tree, target: &Snapshot) -> Result<u64> {
    let mut restore = new_restore(tree, target, target.time, 0)?;
    tree.fragmentation().iter().try_for_each(|region| region.map(drop))?;
    let mut forecast = Forecast { tree, growth_bytes: 0, inodes: 0 };
    while !matches!(restore.next, RestoreCursor::Cleanup { .. }) {
        restore = Step::new(tree, restore, &mut forecast).run()?;
    }
    let fits = tree.records().totals().next_id + forecast.inodes <= InodeId::END.0;
    fits.then_some(forecast.growth_bytes).ok_or(Error::NoSpace)
}

/// Stores the intent. The same operation must then take a snapshot.
pub(super) fn begin(
    tree: &mut Tree,
    target: &Snapshot,
    time: Timestamp,
    generation: u32,
) -> Result<()> {
    let restore = new_restore(tree, target, time, generation)?;
    tree.records_mut().insert(&restore.to_record(InodeId::ROOT));
    tree.records_mut().totals_mut().restore_version = u64::from(restore.undo) + 1;
    Ok(())
}

/// Takes one step of the restore that has begun. Returns whether more are needed.
pub(super) fn step(tree: &mut Tree) -> Result<bool> {
    let Some(record) = tree.records().get(Restore::key(InodeId::ROOT))? else {
        tree.records_mut().totals_mut().restore_version = 0;
        return Ok(false);
    };
    let (_, restore) = Restore::of_record(&record)?;
    let next = match restore.next {
        RestoreCursor::Cleanup { id } => {
            forget_new_numbers(tree, id)?.map(|next| Restore { next, ..restore })
        }
        _ => Some(Step::new(&tree.clone(), restore, tree).run()?),
    };
    match next {
        Some(next) => tree.records_mut().replace(&record, &next.to_record(InodeId::ROOT)),
        None => {
            tree.records_mut().remove(&record);
            tree.records_mut().totals_mut().restore_version = 0;
        }
    }
    Ok(next.is_some())
}

fn forget_new_numbers(tree: &mut Tree, first: InodeId) -> Result<Option<RestoreCursor>> {
    let records = tree.records().scan(NewNumber::all().from(NewNumber::key(first)));
    let mut records: Vec<_> = records.take(CHANGE_STEP_RECORDS + 1).collect::<Result<_>>()?;
    let next = records.get(CHANGE_STEP_RECORDS).map(NewNumber::of_record).transpose()?;
    records.truncate(CHANGE_STEP_RECORDS);
    records.iter().for_each(|record| tree.records_mut().remove(record));
    Ok(next.map(|(id, _)| RestoreCursor::Cleanup { id }))
}

/// A mapped part of a file, with its offset.
type Part = Result<(u64, Extent)>;

/// Joins two parts that are adjacent in their file and in their pack.
#[expect(clippy::result_large_err, reason = "`coalesce` asks for this type")]
fn join(first: Part, next: Part) -> std::result::Result<Part, (Part, Part)> {
    match (first, next) {
        (Ok((start, first)), Ok((offset, next)))
            if start + u64::from(first.len) == offset && first.end() == next.at =>
        {
            Ok(Ok((start, Extent { len: first.len + next.len, ..first })))
        }
        pair => Err(pair),
    }
}

/// One step. It reads the tree as it was before the step.
struct Step<'a> {
    tree: &'a Tree,
    restore: Restore,
    outcome: &'a mut dyn Outcome,
    visits: usize,
    changes: usize,
}

impl<'a> Step<'a> {
    fn new(tree: &'a Tree, restore: Restore, outcome: &'a mut dyn Outcome) -> Self {
        Self { tree, restore, outcome, visits: 0, changes: 0 }
    }

    fn run(mut self) -> Result<Restore> {
        let next = match self.restore.next {
            RestoreCursor::Inodes { until, id, offset } => self.restore_inodes(until, id, offset),
            RestoreCursor::ChangedNames { until, id, after } => {
                self.revise_changed_names(until, id, after)
            }
            RestoreCursor::LiveNames { parent, after } => self.revise_live_names(parent, after),
            RestoreCursor::OldNames { until, parent, after } => {
                self.restore_old_names(until, parent, after)
            }
            cleanup @ RestoreCursor::Cleanup { .. } => Ok(cleanup),
        };
        Ok(Restore { next: next?, ..self.restore })
    }

    fn apply(&mut self, change: Change) -> Result<()> {
        self.changes += 1;
        self.outcome.apply(change)
    }

    fn is_full(&self) -> bool {
        self.visits >= SCAN_STEP_RECORDS || self.changes >= CHANGE_STEP_RECORDS
    }

    /// The inodes that have changed between the two snapshots, from a version and a number on.
    fn changed(
        &self,
        until: Version,
        id: InodeId,
    ) -> impl Iterator<Item = Result<(Version, InodeId)>> + use<'a> {
        let end = KeyRange::group(Table::Changed, self.restore.undo.into()).end;
        let start = Key::Changed { until, id }.encode().min(end.clone());
        self.tree.records().scan(KeyRange { start, end }).map(|record| match record? {
            Record::Changed { until, id } => Ok((until, id)),
            _ => Err(Error::Inconsistent),
        })
    }

    /// An inode as the snapshot has it, if it has a name there.
    fn wanted(&self, id: InodeId) -> Result<Option<Inode>> {
        Ok(self.tree.at(self.restore.target).inode(id)?.filter(|inode| inode.links > 0))
    }

    /// An inode's old version, if that is the snapshot's and has a name there.
    fn wanted_until(&self, id: InodeId, until: Version) -> Result<Option<Inode>> {
        // A salvage may leave a later one that begins as early, and that no reader sees there.
        let later = KeyRange::lost_after(id, Kind::Inode, self.restore.target);
        Ok(match self.tree.records().scan(later).next().transpose()? {
            Some(Record::Inode { until: end, inode, .. }) if end == until => {
                Some(inode).filter(|it| it.since <= self.restore.target && it.links > 0)
            }
            _ => None,
        })
    }

    /// The live name of a file that had only that one before the restore, with its directory.
    fn only_name(&self, id: InodeId, inode: &Inode) -> Result<Option<(InodeId, NameRecord)>> {
        let Some((parent, position)) = inode.last_name.filter(|_| inode.links == 1) else {
            return Ok(None);
        };
        Ok(match self.tree.records().get(Key::Entry { parent, until: FOREVER, position })? {
            Some(Record::Entry { record, .. }) if record.id == id => Some((parent, record)),
            _ => None,
        })
    }

    /// Has all directories searched, unless a changed file's live names can be found without that.
    fn plan_search_for(&mut self, id: InodeId) -> Result<()> {
        if self.restore.first_searched > InodeId::ROOT
            && let Some(inode) = self.tree.at(self.restore.undo).inode(id)?
            && inode.links > 0
            && self.only_name(id, &inode)?.is_none()
        {
            self.restore.first_searched = InodeId::ROOT;
        }
        Ok(())
    }

    /// The inode as it was before the restore, if it is a directory that stays.
    fn staying(&self, id: InodeId) -> Result<Option<Inode>> {
        let inode = self.tree.at(self.restore.undo).inode(id)?;
        Ok(inode.filter(|inode| inode.links > 0 && inode.is_directory()))
    }

    fn restore_inodes(
        &mut self,
        until: Version,
        id: InodeId,
        offset: Option<u64>,
    ) -> Result<RestoreCursor> {
        let begun = offset.map(|offset| ((until, id), offset));
        for changed in self.changed(until, id) {
            let (until, id) = changed?;
            if self.is_full() {
                return Ok(RestoreCursor::Inodes { until, id, offset: None });
            }
            self.visits += 1;
            let Some(old) = self.wanted_until(id, until)? else { continue };
            if !old.is_directory() {
                self.plan_search_for(id)?;
            }
            let start = match begun.filter(|(key, _)| *key == (until, id)) {
                Some((_, offset)) => offset,
                None => self.restore_inode(id, &old).map(|()| 0)?,
            };
            if let offset @ Some(_) = self.restore_extents(id, start..old.stat.size)? {
                return Ok(RestoreCursor::Inodes { until, id, offset });
            }
        }
        Ok(RestoreCursor::ChangedNames { until: self.restore.target + 1, id: InodeId(0), after: 0 })
    }

    fn restore_inode(&mut self, old_id: InodeId, old: &Inode) -> Result<()> {
        let Restore { target, undo, time, target_time, generation, .. } = self.restore;
        // Backup programs tell by the change time what to save again.
        let stat = Stat { changed: time, ..old.stat };
        let live = self.staying(old_id)?.filter(|_| old.is_directory());
        let id = if live.is_some() { old_id } else { self.outcome.renumber(old_id)? };
        if live.is_some() {
            self.apply(Change::SetStat { id, stat })?;
        } else {
            self.apply(Change::Create { id, stat, content: old.content() })?;
            self.apply(Change::Born { id, time: old.born.unwrap_or(target_time), generation })?;
        }
        if old.flags != live.as_ref().map(|it| it.flags).unwrap_or_default() {
            self.apply(Change::SetFlags { id, flags: old.flags })?;
        }
        let xattrs = |version, inode: Option<&Inode>| match inode.is_some_and(Inode::has_xattrs) {
            true => self.tree.at(version).xattrs(old_id),
            false => Ok(Default::default()),
        };
        let (wanted, present) = (xattrs(target, Some(old))?, xattrs(undo, live.as_ref())?);
        for name in present.keys().filter(|name| !wanted.contains_key(*name)) {
            self.apply(Change::SetXattr { id, name, value: None })?;
        }
        for (name, value) in wanted.iter().filter(|(name, it)| present.get(*name) != Some(it)) {
            self.apply(Change::SetXattr { id, name, value: Some(value) })?;
            self.changes += value.len() / checkpoint_size::SMALL_FILE as usize;
        }
        Ok(())
    }

    /// Maps what a file had in a range. Returns the offset at which the next step must go on.
    fn restore_extents(&mut self, old_id: InodeId, range: Range<u64>) -> Result<Option<u64>> {
        if range.is_empty() {
            return Ok(None);
        }
        let (id, tree) = (self.outcome.new_number(old_id)?, self.tree);
        // The search may cut an extent into parts.
        let parts = tree.at(self.restore.target).extents(old_id, range);
        for part in parts.coalesce(join) {
            let (offset, extent) = part?;
            if self.is_full() {
                return Ok(Some(offset));
            }
            self.apply(Change::Map { id, offset, extent })?;
        }
        Ok(None)
    }

    /// Does what `revise_live_names` does, in the directories that it will not search.
    fn revise_changed_names(
        &mut self,
        first_until: Version,
        first: InodeId,
        after: u64,
    ) -> Result<RestoreCursor> {
        let (tree, Restore { target, undo, first_searched, .. }) = (self.tree, self.restore);
        let changed = (first_searched > InodeId::ROOT).then(|| self.changed(first_until, first));
        for changed in changed.into_iter().flatten() {
            let (until, id) = changed?;
            let after = if (until, id) == (first_until, first) { after } else { 0 };
            if self.is_full() {
                return Ok(RestoreCursor::ChangedNames { until, id, after });
            }
            self.visits += 1;
            let Some(old) = self.wanted_until(id, until)? else { continue };
            if !old.is_directory() {
                if let Some(inode) = tree.at(undo).inode(id)?
                    && let Some((parent, record)) = self.only_name(id, &inode)?
                    && record.since <= target
                    && parent < first_searched
                {
                    self.link(parent, &record)?;
                }
            } else if id < first_searched {
                for entry in tree.names().after(id, FOREVER, after) {
                    let (after, record) = entry?;
                    if self.must_search_all_for(&record)? {
                        return Ok(self.search_all());
                    } else if record.since > target {
                        self.revise_name(id, &record)?;
                    }
                    self.visits += 1;
                    if self.is_full() {
                        return Ok(RestoreCursor::ChangedNames { until, id, after });
                    }
                }
            }
        }
        Ok(RestoreCursor::LiveNames { parent: first_searched, after: 0 })
    }

    /// Removes the names that the snapshot does not have, and gives the others their new inodes.
    fn revise_live_names(&mut self, parent: InodeId, after: u64) -> Result<RestoreCursor> {
        let (tree, last) = (self.tree, Key::Entry { parent, until: FOREVER, position: after });
        for record in tree.records().scan(KeyRange::table(Table::Live).after(last)) {
            // A step that ends among an inode's other records skips the rest of them.
            let (parent, after) = match record? {
                Record::Entry { record, .. } if self.must_search_all_for(&record)? => {
                    return Ok(self.search_all());
                }
                Record::Entry { parent, position, record, .. } => {
                    self.revise_name(parent, &record).map(|()| (parent, position))?
                }
                Record::Name { parent, .. } => (InodeId(parent.0 + 1), 0),
                Record::Reservation { id, .. } => (id, 0),
                other => (other.versions().ok_or(Error::Inconsistent)?.0, 0),
            };
            self.visits += 1;
            if self.is_full() {
                return Ok(RestoreCursor::LiveNames { parent, after });
            }
        }
        let until = self.restore.target + 1;
        Ok(RestoreCursor::OldNames { until, parent: InodeId(0), after: 0 })
    }

    /// Whether a new name is that of a directory which the snapshot lacks, although its number is
    /// old. Only a salvage leaves such a directory.
    fn must_search_all_for(&self, NameRecord { id, since, .. }: &NameRecord) -> Result<bool> {
        Ok(*since > self.restore.target
            && *id < self.restore.first_searched
            && self.staying(*id)?.is_some()
            && self.wanted(*id)?.is_none())
    }

    fn search_all(&mut self) -> RestoreCursor {
        self.restore.first_searched = InodeId::ROOT;
        RestoreCursor::LiveNames { parent: InodeId::ROOT, after: 0 }
    }

    fn revise_name(&mut self, parent: InodeId, record: &NameRecord) -> Result<()> {
        let (NameRecord { name, id, since, .. }, target) = (record, self.restore.target);
        if *since > self.restore.undo {
            // This restore has made the name.
            return Ok(());
        } else if *since > target {
            return self.apply(Change::Unlink { parent, name });
        }
        let changes = KeyRange::lost_after(*id, Kind::Inode, target);
        match self.tree.records().scan(changes).next().transpose()? {
            Some(Record::Inode { until, inode, .. })
                if until <= self.restore.undo && !inode.is_directory() =>
            {
                self.link(parent, record)
            }
            _ => Ok(()),
        }
    }

    fn restore_old_names(
        &mut self,
        first_until: Version,
        first: InodeId,
        after: u64,
    ) -> Result<RestoreCursor> {
        let tree = self.tree;
        for changed in self.changed(first_until, first) {
            let (until, parent) = changed?;
            let mut after = if (until, parent) == (first_until, first) { after } else { 0 };
            let last = Key::Entry { parent, until, position: after };
            let mut entries =
                tree.records().scan(KeyRange::lost_in(parent, Kind::Entry, until).after(last));
            loop {
                if self.is_full() {
                    return Ok(RestoreCursor::OldNames { until, parent, after });
                }
                self.visits += 1;
                let entry = entries.next().transpose()?;
                let Some(Record::Entry { position, record, .. }) = entry else { break };
                if record.since <= self.restore.target {
                    self.link(parent, &record)?;
                }
                after = position;
            }
        }
        Ok(RestoreCursor::Cleanup { id: InodeId(0) })
    }

    fn link(&mut self, parent: InodeId, NameRecord { name, id, .. }: &NameRecord) -> Result<()> {
        // Only damaged metadata can fail this check.
        if self.wanted(*id)?.is_none() || !self.wanted(parent)?.is_some_and(|it| it.is_directory())
        {
            return Ok(());
        }
        let (parent, id) = (self.outcome.new_number(parent)?, self.outcome.new_number(*id)?);
        self.apply(Change::Link { parent, name, id })
    }
}

/// A name that a restore has changed, with the inode that it referred to before.
pub(crate) type ChangedName<'a> = (&'a [u8], Option<InodeId>);

/// The inodes that the restore which has just ended has changed, in order.
pub(super) fn changed_inodes(tree: &Tree) -> impl Iterator<Item = Result<InodeId>> + use<> {
    let changed = KeyRange::group(Table::Changed, tree.snapshots().current().into());
    tree.records().scan(changed).map(|record| match record? {
        Record::Changed { id, .. } => Ok(id),
        _ => Err(Error::Inconsistent),
    })
}

/// Gives `visit` the names that it has changed in a directory, each once. `last_position` is from
/// before it began.
pub(super) fn changed_names(
    tree: &Tree,
    (parent, last_position): (InodeId, u64),
    mut visit: impl FnMut(ChangedName) -> Result<()>,
) -> Result<()> {
    let (records, until) = (tree.records(), tree.snapshots().current());
    let newest = Key::Entry { parent, until: FOREVER, position: last_position };
    let added = records.scan(KeyRange::lost_in(parent, Kind::Entry, FOREVER).after(newest));
    for entry in records.scan(KeyRange::lost_in(parent, Kind::Entry, until)).chain(added) {
        let Record::Entry { until: end, record, .. } = entry? else { continue };
        let name = &record.name[..];
        if end == until {
            visit((name, Some(record.id)))?;
        } else if records.get(Key::Name { parent, name, until })?.is_none() {
            visit((name, None))?;
        }
    }
    Ok(())
}
