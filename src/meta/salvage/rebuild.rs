//! Builds a new tree from the records of a damaged one that can still be read.
//!
//! Only inodes, extended attributes, extents, names and reservations are taken, as the changes of
//! which a checkpoint of format 2 is made. All counts and indexes follow from those anew. A record
//! that a lost block may have replaced or deleted is never read, so nothing outdated comes back.

use std::ops::Range;

use rustix::process::{getegid, geteuid};

use super::losses::Losses;
use super::records::MetadataSalvage;
use super::report::{InodeDamage, MetadataLoss};
use super::version_edits::versions_in;
use crate::config::meta::SALVAGE_MAX_LOST_EXTENTS;
use crate::error::{Error, Result};
use crate::format::pack::{PackAddress, PackId};
use crate::meta::record::change::{Change, InodeRecord, OldInodeFields, encode_xattrs};
use crate::meta::record::extent::Extent;
use crate::meta::record::inode::{Inode, InodeBody, Stat, XattrTotals, Xattrs};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::{KeyRange, Kind, Table};
use crate::meta::record::stored::Record;
use crate::meta::record::timestamp::Timestamp;
use crate::meta::record::version::{Lifetime, Version};
use crate::meta::replay::{Replayer, is_accepted};
use crate::meta::scan::{all_versions, is_loss};
use crate::meta::tree::Tree;

/// Builds the new tree in `replayer`, which must be empty, and returns all that has been lost.
/// `check_fit` is asked whether there is memory for runs of a size.
pub(in crate::meta) fn rebuild(
    damaged: &Tree,
    replayer: &mut Replayer,
    check_fit: &dyn Fn(u64) -> Result<()>,
) -> Result<Vec<MetadataLoss>> {
    let (mut source, mut salvage) = (Source::new(damaged), MetadataSalvage::default());
    salvage.note_damage_in(0);
    let mut checked_bytes = 0;
    source.visit(&mut |found| {
        match found {
            Found::Change(change) => salvage.replay_change(replayer, change)?,
            Found::SpareName(change) if !has_name(&replayer.tree(), change)? => {
                salvage.replay_change(replayer, change)?
            }
            Found::SpareName(_) => {}
            Found::Reservation(change) => _ = is_accepted(replayer.replay_change(change))?,
            Found::Deleted(id) => salvage.note_deleted_by_user(id),
            Found::Damage(id, damage) => salvage.note_inode(id, damage),
        }
        match std::mem::replace(&mut checked_bytes, replayer.resident_bytes()) < checked_bytes {
            true => check_fit(checked_bytes),
            false => Ok(()),
        }
    })?;
    let mut losses = salvage.mend(replayer)?;
    source.close_gaps_in_files(replayer, &mut salvage)?;
    let next_pack = replayer.tree().totals().next_pack;
    replayer.set_next_pack(next_pack.max(damaged.totals().next_pack))?;
    losses.extend(salvage.into_losses(&replayer.tree())?);
    if !source.losses.is_empty() {
        let problem = "part of the metadata cannot be read; any file that only it knew of is lost";
        losses.push(MetadataLoss { path: None, problem: problem.into() });
    }
    Ok(losses)
}

/// Encodes a tree as a checkpoint of format 2.
#[cfg(any(test, fuzzing))]
pub(in crate::meta) fn as_checkpoint(tree: &Tree) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    Source::new(tree).visit(&mut |found| {
        if let Found::Change(change) | Found::Reservation(change) = found {
            crate::format::codec::encode_into(&change, &mut bytes);
        }
        Ok(())
    })?;
    Ok(bytes)
}

fn has_name(tree: &Tree, change: Change) -> Result<bool> {
    let Change::Name { since, until, parent, name, .. } = change else { return Ok(false) };
    let last = until.map_or(tree.snapshots().current(), |until| until - 1);
    Ok(tree.at(since).child(parent, name)?.or(tree.at(last).child(parent, name)?).is_some())
}

/// Turns the error of a read that needs a lost record into `None`.
fn unless_lost<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if is_loss(&error) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// What reading the damaged tree gives.
enum Found<'a> {
    Change(Change<'a>),
    /// The second record of a name, which counts if the first is lost.
    SpareName(Change<'a>),
    /// A reservation, which costs no data if it is refused.
    Reservation(Change<'a>),
    /// An inode that a user has deleted.
    Deleted(InodeId),
    Damage(InodeId, InodeDamage),
}

type Visitor<'a> = &'a mut dyn FnMut(Found) -> Result<()>;

/// Reads the damaged tree. In the new one, a version is the number of the snapshots before it.
struct Source<'a> {
    tree: &'a Tree,
    /// The versions of the snapshots, and last the one that users see as the live tree.
    versions: Vec<Version>,
    losses: Losses,
}

impl<'a> Source<'a> {
    fn new(tree: &'a Tree) -> Self {
        let snapshots = tree.snapshots().all().iter().map(|it| it.version);
        // A restore that has not ended is undone.
        let undo = tree.totals().restore_version.checked_sub(1).map(|it| it as Version);
        let live =
            undo.unwrap_or(tree.snapshots().current()).max(snapshots.clone().max().unwrap_or(0));
        let versions = snapshots.chain([live]).collect();
        Self { tree, versions, losses: Losses::default() }
    }

    /// A lifetime in the new tree's versions, or `None` if none of those has the record.
    fn renumbered(&self, lifetime: Lifetime) -> Option<Lifetime> {
        let index = |version| self.versions.partition_point(|it| *it < version) as Version;
        Some(index(lifetime.start)..index(lifetime.end)).filter(|it| !it.is_empty())
    }

    /// The `until` of a change for a renumbered lifetime. A live record has none.
    fn until(&self, lifetime: &Lifetime) -> Option<Version> {
        Some(lifetime.end).filter(|end| (*end as usize) < self.versions.len())
    }

    /// An inode in a renumbered version, unless it is absent or lost.
    fn inode(&self, id: InodeId, at: Version) -> Result<Option<Inode>> {
        Ok(unless_lost(self.tree.at(self.versions[at as usize]).inode(id))?.flatten())
    }

    /// Goes through the inodes' records once for each kind, since each needs those before it.
    fn visit(&mut self, visit: Visitor) -> Result<()> {
        visit(Found::Change(Change::NextId { id: self.tree.inodes().next_id() }))?;
        visit(Found::Change(Change::SetSchedule(self.tree.snapshots().schedule())))?;
        for it in self.tree.snapshots().all() {
            let (slot, name, time, series) = (it.slot, &*it.name, it.time, it.series);
            visit(Found::Change(Change::Snapshot { slot, name, time, series }))?;
        }
        let current = self.versions.len() as Version - 1;
        if self.inode(InodeId::ROOT, current)?.is_none_or(|it| !it.is_directory()) {
            // Whoever may read the nodes is taken for the owner, and nobody else is let in.
            let mut root = Inode::built_in_directory(0, Timestamp::default());
            let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
            root.stat = Stat::new(libc::S_IFDIR | 0o700, uid, gid, Timestamp::default());
            self.visit_inode(InodeId::ROOT, &root, (current, None), visit)?;
            visit(Found::Damage(InodeId::ROOT, InodeDamage::Attributes))?;
        }
        let mut losses = Losses::default();
        for kind in [Kind::Inode, Kind::Extent, Kind::Entry, Kind::Name] {
            for table in [Table::Live, Table::Old] {
                losses.visit(self.tree, KeyRange::table(table), |record| {
                    self.visit_record(kind, &record, visit)
                })?;
            }
        }
        losses.visit(self.tree, KeyRange::table(Table::Relocations), |_| Ok(()))?;
        self.losses = losses;
        Ok(())
    }

    fn visit_record(&self, kind: Kind, record: &Record, visit: Visitor) -> Result<()> {
        if let (Kind::Entry, &Record::Reservation { id, range: Range { start, end } }) =
            (kind, record)
        {
            return visit(Found::Reservation(Change::Reserve {
                id,
                offset: start,
                len: end - start,
            }));
        }
        let Some(lifetime) = record.versions().and_then(|(_, it)| self.renumbered(it)) else {
            return Ok(());
        };
        let (since, until) = (lifetime.start, self.until(&lifetime));
        match (kind, record) {
            (Kind::Inode, Record::Inode { id, inode, .. }) => {
                self.visit_inode(*id, inode, (since, until), visit)
            }
            (Kind::Extent, &Record::Extent { id, offset, extent, .. }) => {
                self.visit_extent(id, (offset, extent), lifetime, visit)
            }
            (Kind::Entry, Record::Entry { parent, record, .. })
            | (Kind::Name, Record::Name { parent, record, .. }) => {
                let (parent, name, id) = (*parent, &*record.name, record.id);
                let change = Change::Name { since, until, parent, name, id };
                visit(if kind == Kind::Entry {
                    Found::Change(change)
                } else {
                    Found::SpareName(change)
                })
            }
            _ => Ok(()),
        }
    }

    fn visit_inode(
        &self,
        id: InodeId,
        inode: &Inode,
        (since, until): (Version, Option<Version>),
        visit: Visitor,
    ) -> Result<()> {
        let Inode { mut stat, born, generation, flags, links, .. } = *inode;
        let (xattrs, totals) = self.xattrs(id, inode, self.versions[since as usize])?;
        if totals != inode.xattrs {
            // An access control list may be among the lost, and have kept others out.
            stat.mode &= !0o077;
            visit(Found::Damage(id, InodeDamage::Attributes))?;
        }
        if links == 0 && until.is_none() {
            visit(Found::Deleted(id))?;
        }
        let (parent, amount) = match &inode.body {
            InodeBody::File(file) => (InodeId(0), file.mapped_bytes),
            InodeBody::Directory(it) => (it.parent, it.subdirectories.into()),
            InodeBody::Symlink(_) | InodeBody::Special(_) => (InodeId(0), 0),
        };
        visit(Found::Change(Change::Inode(InodeRecord {
            since,
            ended: until.map(|until| OldInodeFields { until, links, parent, amount }),
            id,
            stat,
            content: inode.content(),
            born,
            generation,
            flags,
            xattrs: &encode_xattrs(&xattrs),
        })))
    }

    /// The extended attributes that can be read of those that an inode has in a version.
    fn xattrs(&self, id: InodeId, inode: &Inode, at: Version) -> Result<(Xattrs, XattrTotals)> {
        let (mut xattrs, mut totals) = (Xattrs::new(), XattrTotals::default());
        for table in [Table::Live, Table::Old].into_iter().filter(|_| inode.has_xattrs()) {
            let range = KeyRange::of_kind(table, id, Kind::Xattr);
            Losses::default().visit_cached(self.tree, range, |record| {
                if let Record::Xattr { since, until, name, value, .. } = record
                    && (since..until).contains(&at)
                {
                    totals.count(&name, &value, 1);
                    xattrs.insert(name, value);
                }
                Ok(())
            })?;
        }
        Ok((xattrs, totals))
    }

    fn visit_extent(
        &self,
        id: InodeId,
        (offset, extent): (u64, Extent),
        lifetime: Lifetime,
        visit: Visitor,
    ) -> Result<()> {
        // No pack's number is used twice. So if a relocation is lost, the old place has the right
        // bytes or none.
        let parts = self.tree.relocations().resolve((offset, extent)).collect::<Result<Vec<_>>>();
        let parts = unless_lost(parts)?.unwrap_or_else(|| vec![(offset, extent)]);
        let size_in = |at| Ok::<_, Error>(self.inode(id, at)?.map_or(u64::MAX, |it| it.stat.size));
        let mut put = |lifetime: Lifetime, size: u64| {
            let (since, until) = (lifetime.start, self.until(&lifetime));
            let mut kept = parts.iter().filter_map(|(offset, it)| it.clip(*offset, &(0..size)));
            kept.try_for_each(|(offset, extent)| {
                visit(Found::Change(Change::Extent { since, until, id, offset, extent }))
            })
        };
        if size_in(lifetime.end - 1)? >= offset + u64::from(extent.len) {
            return put(lifetime, u64::MAX);
        }
        // The file is being truncated in steps.
        lifetime.into_iter().try_for_each(|at| put(at..at + 1, size_in(at)?))
    }

    /// Makes the holes unreadable of each file that may have lost extents, in each version in which
    /// it has. They would otherwise give zeros as data.
    fn close_gaps_in_files(
        &self,
        replayer: &mut Replayer,
        salvage: &mut MetadataSalvage,
    ) -> Result<()> {
        let tree = replayer.tree();
        for record in all_versions(&tree) {
            let Record::Inode { id, until, inode } = record? else { continue };
            let Ok(file) = inode.file() else { continue };
            let ranges =
                [Table::Live, Table::Old].map(|it| KeyRange::of_kind(it, id, Kind::Extent));
            let is_near_loss = ranges.iter().any(|it| self.losses.may_have_any(it));
            let stored_bytes = |at| {
                let stored = self.inode(id, at)?.and_then(|it| it.file().ok());
                Ok::<_, Error>(stored.map(|it| it.mapped_bytes))
            };
            let current = tree.snapshots().current();
            let is_live = (inode.since..until).contains(&current);
            // Extents may also have been lost with a part of the log.
            if !(is_near_loss || is_live && stored_bytes(current)? > Some(file.mapped_bytes)) {
                continue;
            }
            for at in versions_in(&tree, &(inode.since..until)) {
                let holes = holes_in(&tree, (id, at), inode.stat.size)?;
                let mapped =
                    inode.stat.size - holes.iter().map(|it| it.end - it.start).sum::<u64>();
                if stored_bytes(at)?.is_none_or(|stored| stored > mapped && !holes.is_empty()) {
                    salvage.note_inode(id, InodeDamage::Content);
                    fill(replayer, (id, at), holes)?;
                }
            }
        }
        Ok(())
    }
}

fn holes_in(tree: &Tree, (id, at): (InodeId, Version), size: u64) -> Result<Vec<Range<u64>>> {
    let (mut holes, mut reached) = (Vec::new(), 0);
    for part in tree.at(at).extents(id, 0..size) {
        let (offset, extent) = part?;
        holes.extend(Some(reached..offset).filter(|it| !it.is_empty()));
        reached = offset + u64::from(extent.len);
    }
    holes.extend(Some(reached..size).filter(|it| !it.is_empty()));
    Ok(holes)
}

/// Maps unreadable bytes into the holes that a file has in one version.
fn fill(
    replayer: &mut Replayer,
    (id, at): (InodeId, Version),
    holes: Vec<Range<u64>>,
) -> Result<()> {
    let until = (at < replayer.tree().snapshots().current()).then_some(at + 1);
    let (start, step) =
        (PackAddress { pack: PackId::LOST, offset: 0 }, Extent::whole_pack(PackId::LOST).len);
    for hole in holes {
        for offset in hole.clone().step_by(step as usize).take(SALVAGE_MAX_LOST_EXTENTS) {
            let extent = Extent { at: start, len: (hole.end - offset).min(step.into()) as u32 };
            replayer.replay_change(Change::Extent { since: at, until, id, offset, extent })?;
        }
    }
    Ok(())
}
