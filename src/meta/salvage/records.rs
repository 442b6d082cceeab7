//! Replays damaged changes. For each record that the tree refuses, it does the nearest thing that
//! it can.

use std::ops::Range;

use super::framing::{self, FramedRecord, RecordCondition};
use super::lost_and_found::LostAndFound;
use super::placeholders::Placeholders;
use super::report::{self, InodeDamage, MetadataLoss, SalvageReport};
use super::structure;
use crate::config::meta::SALVAGE_SUM_BYTES;
use crate::error::{Error, Result};
use crate::format::codec;
use crate::format::pack::{PackAddress, PackId};
use crate::meta::record::change::{Change, InodeRecord, OldInodeFields};
use crate::meta::record::extent::Extent;
use crate::meta::record::inode::{FileKind, Inode, MAX_FILE_BYTES};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::{KeyRange, Table};
use crate::meta::record::name::check_name;
use crate::meta::record::snapshot::is_snapshot_name;
use crate::meta::record::stored::Record;
use crate::meta::record::version::Version;
use crate::meta::replay::{Replayer, is_accepted};
use crate::meta::tree::{Tree, UpdateScope};
use crate::text;

/// The state of a salvage, from its first record to its report.
#[derive(Default)]
pub(crate) struct MetadataSalvage {
    report: SalvageReport,
    placeholders: Placeholders,
    lost_and_found: LostAndFound,
    /// The last live inode of a checkpoint. They come in the order of their numbers.
    last_inode: Option<InodeId>,
    /// The file of the last live extent of a checkpoint. They come in that order too.
    last_file: Option<InodeId>,
}

impl MetadataSalvage {
    /// Notes that changes may have been lost from this version on.
    pub(in crate::meta) fn note_damage_in(&mut self, version: Version) {
        self.report.note_damage_in(version);
    }

    pub(super) fn note_inode(&mut self, id: InodeId, damage: InodeDamage) {
        self.report.add_inode(id, damage);
    }

    pub(super) fn note_deleted_by_user(&mut self, id: InodeId) {
        self.lost_and_found.note_deleted_by_user(id);
    }

    pub(super) fn deleted_by_users(&self) -> usize {
        self.lost_and_found.deleted_by_users()
    }

    fn note_fault(&mut self, tree: &Tree, problem: String) {
        self.report.note_damage_in(tree.snapshots().current());
        self.report.add_problem(problem);
    }

    /// Applies what can be made of a run of encoded changes.
    pub(in crate::meta) fn replay(
        &mut self,
        replayer: &mut Replayer,
        changes: &[u8],
    ) -> Result<()> {
        use RecordCondition::{Corrected, Guessed, Intact, Unreadable};
        let mut bytes = changes.to_vec();
        let next_id = replayer.tree().inodes().next_id();
        for FramedRecord { range, condition } in framing::split(&mut bytes, next_id) {
            let change = codec::decode::<Change>(&mut &bytes[range.clone()]).ok();
            let Some(change) = change.filter(|_| condition != Unreadable) else {
                let len = text::count(range.len(), "byte");
                let problem = format!("{len} of the metadata cannot be read as records");
                self.note_fault(&replayer.tree(), problem);
                continue;
            };
            if condition != Intact {
                self.note_damaged_record(&replayer.tree(), &change, condition == Corrected);
            }
            match (condition, change) {
                // Nothing is deleted on a guess.
                (Corrected | Guessed, Change::DeleteSnapshot { .. }) => {}
                (Guessed, Change::Punch { .. } | Change::Unlink { .. }) => {}
                _ => self.replay_change(replayer, change)?,
            }
        }
        Ok(())
    }

    /// Ends the salvage, in place of [`Replayer::finish`]. Returns all that has been lost.
    pub(in crate::meta) fn finish(mut self, replayer: &mut Replayer) -> Result<Vec<MetadataLoss>> {
        if replayer.has_displaced_inodes() {
            self.report.note_damage_in(replayer.tree().snapshots().current());
        }
        replayer.purge()?;
        let mut losses = self.mend(replayer, SALVAGE_SUM_BYTES)?;
        replayer.finish()?;
        losses.extend(self.into_losses(&replayer.tree())?);
        Ok(losses)
    }

    /// Makes a tree of the records. Returns the files that it has had to drop.
    pub(super) fn mend(
        &mut self,
        replayer: &mut Replayer,
        sum_bytes: usize,
    ) -> Result<Vec<MetadataLoss>> {
        let report = &mut self.report;
        // The undecided placeholders are about to lose their names, so their paths are found first.
        let undecided = self.placeholders.take_undecided();
        let lost = undecided.iter().map(|id| (*id, InodeDamage::Everything));
        let losses = report::locate(&replayer.tree(), lost.collect())?;
        structure::drop_inodes(replayer, report, undecided)?;
        structure::complete_snapshots(replayer, report, &self.placeholders)?;
        let links = structure::drop_impossible_links(replayer, report, sum_bytes)?;
        self.lost_and_found.name_orphans(replayer, report, &links)?;
        structure::recount_directories(replayer)?;
        structure::correct_old_parents(replayer, &links).map(|()| losses)
    }

    /// All that has been lost of the files in the mended tree.
    pub(super) fn into_losses(self, tree: &Tree) -> Result<Vec<MetadataLoss>> {
        self.report.into_losses(tree)
    }

    fn note_damaged_record(&mut self, tree: &Tree, change: &Change, is_corrected: bool) {
        self.report.note_damage_in(tree.snapshots().current());
        match (change.subject(), is_corrected) {
            (Some(id), true) => self.report.add_inode(id, InodeDamage::Corrected),
            (Some(id), false) => self.report.add_inode(id, InodeDamage::Change),
            (None, true) => self
                .report
                .add_problem("a record had a flipped bit, which has been corrected".into()),
            (None, false) => self.report.add_problem("a record is invalid".into()),
        }
    }

    pub(super) fn replay_change(&mut self, replayer: &mut Replayer, change: Change) -> Result<()> {
        if !is_accepted(replayer.replay_change(change))? {
            self.report.note_damage_in(replayer.tree().snapshots().current());
            self.report.add_refused(1);
            is_accepted(self.approximate(replayer, change))?;
        }
        match change {
            Change::Touch { id, modified: false, .. }
                if self.report.damaged_since().is_none()
                    && replayer.tree().inodes().is_orphan(id)? =>
            {
                self.lost_and_found.note_deleted_by_user(id)
            }
            Change::Delete { id } | Change::Link { id, .. } => {
                self.lost_and_found.forget_deletion(id)
            }
            Change::Map { id, .. } | Change::SetStat { id, .. } | Change::Reserve { id, .. } => {
                self.placeholders.mark_decided(id)
            }
            Change::Inode(InodeRecord { id, ended: None, .. }) => self.last_inode = Some(id),
            Change::Extent { id, until: None, .. } => self.last_file = Some(id),
            _ => {}
        }
        Ok(())
    }

    /// Does the nearest thing to a change that the tree has refused. Fails with `Inconsistent` if
    /// it gives up.
    fn approximate(&mut self, replayer: &mut Replayer, change: Change) -> Result<()> {
        let tree = replayer.tree();
        let current = tree.snapshots().current();
        match change {
            Change::Create { id, .. } => {
                let is_unused =
                    |it: Inode| it.links == 0 && !it.directory().is_ok_and(|it| it.entries > 0);
                if self.placeholders.contains(id) || tree.inodes().get(id)?.is_some_and(is_unused) {
                    self.evict(replayer, id)?;
                }
                match is_accepted(replayer.replay_change(change))? {
                    true => Ok(()),
                    false => self.supply(replayer, id, None, current),
                }
            }
            Change::Link { parent, name, id } => {
                self.prepare_link(replayer, (parent, name), id, current)?;
                replayer.replay_change(change)
            }
            Change::SetStat { id, stat } => {
                self.supply(replayer, id, stat.kind(), current)?;
                self.try_again(replayer, change, (id, InodeDamage::Change))
            }
            Change::Map { id, offset, extent } => {
                self.supply(replayer, id, Some(FileKind::File), current)?;
                let change = Change::Map { id, offset, extent: self.valid_or_lost(id, extent) };
                self.try_again(replayer, change, (id, InodeDamage::Content))
            }
            Change::Snapshot { slot, name, time, series } => {
                let is_free = |name: &str| tree.snapshots().named(name.as_bytes()).is_none();
                let substitutes = (1..).map(|number| format!("recovered-{number}"));
                let mut names = [name.to_owned()].into_iter().chain(substitutes);
                let name = names.find(|name| is_snapshot_name(name) && is_free(name));
                let name = &name.ok_or(Error::Inconsistent)?;
                self.note_fault(
                    &tree,
                    format!("the record of the snapshot that is now {name} is invalid"),
                );
                let in_slot = |slot| Change::Snapshot { slot, name, time, series };
                match (
                    is_accepted(replayer.replay_change(in_slot(slot)))?,
                    tree.snapshots().free_slot(),
                ) {
                    (false, Some(slot)) => replayer.replay_change(in_slot(slot)),
                    _ => Ok(()),
                }
            }
            Change::Inode(record) => {
                let until = record.ended.map(|it| it.until);
                let (since, until) = clamp_lifetime(record.since, until, current)?;
                let ended =
                    record.ended.zip(until).map(|(it, until)| OldInodeFields { until, ..it });
                self.load_inode(replayer, InodeRecord { since, ended, ..record })
            }
            Change::Extent { since, until, id, offset, extent } => {
                let (since, until) = clamp_lifetime(since, until, current)?;
                let extent = self.valid_or_lost(id, extent);
                if until.is_none() {
                    self.supply(replayer, id, Some(FileKind::File), since)?;
                    let end = offset.checked_add(extent.len.into()).ok_or(Error::Inconsistent)?;
                    self.grow_file(replayer, id, offset..end)?;
                }
                let change = Change::Extent { since, until, id, offset, extent };
                self.try_again(replayer, change, (id, InodeDamage::Content))
            }
            Change::Name { since, until, parent, name, id } => {
                let (since, until) = clamp_lifetime(since, until, current)?;
                match until {
                    None => self.prepare_link(replayer, (parent, name), id, since)?,
                    Some(_) => self.lost_and_found.note_former_name(id, name),
                }
                replayer.replay_change(Change::Name { since, until, parent, name, id })
            }
            // An inode that is left without its name shows at the end, and so do bytes that have
            // not moved.
            Change::Delete { .. } | Change::Unlink { .. } | Change::Move { .. } => Ok(()),
            _ => {
                change
                    .subject()
                    .into_iter()
                    .for_each(|id| self.note_inode(id, InodeDamage::Change));
                Ok(())
            }
        }
    }

    /// Replays a change, and reports the damage to an inode if it is refused once more.
    fn try_again(
        &mut self,
        replayer: &mut Replayer,
        change: Change,
        (id, damage): (InodeId, InodeDamage),
    ) -> Result<()> {
        replayer.replay_change(change).inspect_err(|_| self.report.add_inode(id, damage))
    }

    pub(super) fn supply(
        &mut self,
        replayer: &mut Replayer,
        id: InodeId,
        kind: Option<FileKind>,
        since: Version,
    ) -> Result<()> {
        self.placeholders.supply(replayer, &mut self.report, id, kind, since)
    }

    /// Replaces an invalid extent with one that cannot be read. Leaving a hole would give zeros as
    /// data.
    fn valid_or_lost(&mut self, id: InodeId, extent: Extent) -> Extent {
        if extent.is_valid() {
            return extent;
        }
        self.report.add_inode(id, InodeDamage::Content);
        Extent { at: PackAddress { pack: PackId::LOST, offset: 0 }, ..extent }
    }

    /// Grows a file to contain an extent of a checkpoint, unless the extent seems to be another
    /// file's.
    fn grow_file(&mut self, replayer: &mut Replayer, id: InodeId, range: Range<u64>) -> Result<()> {
        let tree = replayer.tree();
        let Some(inode) = tree.inodes().get(id)?.filter(|it| it.file().is_ok()) else {
            return Ok(());
        };
        let next = tree.extents().overlapping(id, range.start..u64::MAX).next().transpose()?;
        let is_last = next.is_none() && Some(id) >= self.last_file;
        if is_last && inode.stat.size < range.end && range.end <= MAX_FILE_BYTES {
            self.report.add_inode(id, InodeDamage::Change);
            let grow = |it: &mut Inode| it.stat.size = range.end;
            replayer.edit(|tree| tree.update_inode(id, UpdateScope::AllVersions, grow))?;
        }
        Ok(())
    }

    /// Supplies the inode and the directory that a refused name needs.
    fn prepare_link(
        &mut self,
        replayer: &mut Replayer,
        (parent, name): (InodeId, &[u8]),
        id: InodeId,
        since: Version,
    ) -> Result<()> {
        self.lost_and_found.note_former_name(id, name);
        self.supply(replayer, id, None, since)?;
        if check_name(name).is_ok() {
            self.supply(replayer, parent, Some(FileKind::Directory), since)?;
        }
        Ok(())
    }

    fn load_inode(&mut self, replayer: &mut Replayer, record: InodeRecord) -> Result<()> {
        let id = record.id;
        // The damaged record may be the `NextId` that should have covered this number.
        replayer.replay_change(Change::NextId { id: InodeId(id.0.saturating_add(1)) })?;
        let tree = replayer.tree();
        if record.ended.is_none() && tree.inodes().get(id)?.is_some() {
            // Two records have this number. The one that is in its place in the order is right.
            self.report.add_inode(id, InodeDamage::Change);
            let follows_gap = id > InodeId::ROOT && tree.inodes().get(InodeId(id.0 - 1))?.is_none();
            if Some(id) > self.last_inode || Some(id) == self.last_inode && follows_gap {
                self.evict(replayer, id)?;
            }
        }
        if is_accepted(replayer.replay_change(Change::Inode(record)))? {
            return Ok(());
        }
        self.report.add_inode(id, InodeDamage::Attributes);
        replayer.replay_change(Change::Inode(InodeRecord { xattrs: &[], ..record }))
    }

    /// Removes a live inode that has the number of the true one, with its names and its entries.
    fn evict(&mut self, replayer: &mut Replayer, id: InodeId) -> Result<()> {
        if id == InodeId::ROOT {
            return Ok(());
        }
        for record in replayer.tree().scanning().records().scan(KeyRange::table(Table::Live)) {
            if let Record::Entry { parent, record, .. } = record?
                && (parent == id || record.id == id)
            {
                replayer
                    .edit(|tree| tree.unlink(parent, &record.name, UpdateScope::CurrentVersion))?;
            }
        }
        is_accepted(replayer.edit(|tree| tree.delete_inode(id)))?;
        self.report.forget_inode(id);
        self.placeholders.forget(id);
        Ok(())
    }
}

/// Fits the lifetime of a checkpoint's record to the versions that exist. A live record has no
/// `until`.
fn clamp_lifetime(
    since: Version,
    until: Option<Version>,
    current: Version,
) -> Result<(Version, Option<Version>)> {
    match until.map(|until| until.min(current)) {
        Some(0) => Err(Error::Inconsistent),
        Some(until) => Ok((since.min(until - 1), Some(until))),
        None => Ok((since.min(current), None)),
    }
}
