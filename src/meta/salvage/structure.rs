//! Makes the salvaged records a tree again, in the current version and in each snapshot.
//!
//! Afterwards every name and every extent has its inode, and no directory has two names or lies
//! inside itself.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;

use super::placeholders::{Placeholders, placeholder_inode};
use super::report::{InodeDamage, SalvageReport};
use super::suspects::{find_suspects, parent_in};
use super::version_edits::{
    LinksByInode, NameLink, drop_link, holds_throughout, links_of, put_in_snapshot,
    replace_in_snapshot,
};
use crate::error::Result;
use crate::meta::record::inode::{DirectoryBody, FileKind, Inode, InodeBody};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::{KeyRange, Kind, Table};
use crate::meta::record::stored::Record;
use crate::meta::record::version::{FOREVER, Lifetime, Version};
use crate::meta::replay::{Replayer, is_accepted};
use crate::meta::scan::all_versions;
use crate::meta::tree::{Tree, UpdateScope};

/// What a version's names and extents need an inode to be. Of two requirements, the greater wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum InodeRequirement {
    Anything,
    FileOfSize(u64),
    Directory,
}

impl InodeRequirement {
    fn is_met_by(self, inode: &Inode) -> bool {
        match self {
            Self::Anything => true,
            Self::FileOfSize(size) => {
                inode.file().is_ok() && (inode.stat.size >= size || inode.is_being_truncated)
            }
            Self::Directory => inode.is_directory(),
        }
    }
}

/// Removes inodes from all versions, with their names. This is for undecided placeholders: as empty
/// files, they would pass for the true ones.
pub(super) fn drop_inodes(
    replayer: &mut Replayer,
    report: &mut SalvageReport,
    ids: BTreeSet<InodeId>,
) -> Result<()> {
    let links = links_of(&replayer.tree(), &ids)?;
    for id in ids {
        replayer.edit(|tree| {
            links.get(&id).into_iter().flatten().try_for_each(|link| drop_link(tree, link))?;
            if tree.inodes().get(id)?.is_some() {
                tree.delete_inode(id)?;
            }
            let ranges = [Kind::Inode, Kind::Xattr].map(|it| KeyRange::of_kind(Table::Old, id, it));
            let mut old = ranges.map(|it| tree.records().scan(it)).into_iter().flatten();
            old.try_for_each(|record| tree.remove_old(&record?))
        })?;
        report.forget_inode(id);
    }
    Ok(())
}

/// Gives each snapshot the inodes that its names and extents need, and drops the extents for which
/// that fails.
pub(super) fn complete_snapshots(
    replayer: &mut Replayer,
    report: &mut SalvageReport,
    placeholders: &Placeholders,
) -> Result<()> {
    if replayer.tree().snapshots().is_empty() {
        return Ok(());
    }
    for ((id, at), requirement) in unmet_requirements(&replayer.tree())? {
        report.note_damage_in(at);
        report.add_inode(id, InodeDamage::Attributes);
        replayer.edit(|tree| {
            match substitute_inode(tree, placeholders, (id, at), requirement)? {
                Some(inode) => put_in_snapshot(tree, at, id, inode),
                None => Ok(()),
            }
        })?;
    }
    drop_extents_without_a_file(replayer, report)
}

/// What the snapshots need and do not have, by inode and version.
fn unmet_requirements(tree: &Tree) -> Result<BTreeMap<(InodeId, Version), InodeRequirement>> {
    let mut unmet = BTreeMap::<_, InodeRequirement>::new();
    let mut check = |lifetime: Lifetime, id, requirement: InodeRequirement| -> Result<()> {
        let live = tree.inodes().get(id)?.filter(|inode| inode.since <= lifetime.start);
        if live.is_some_and(|inode| requirement.is_met_by(&inode)) {
            return Ok(());
        }
        for at in tree.snapshots().within(&lifetime).iter().map(|it| it.version) {
            if !tree.at(at).inode(id)?.is_some_and(|inode| requirement.is_met_by(&inode)) {
                let known = unmet.entry((id, at)).or_insert(requirement);
                *known = requirement.max(*known);
            }
        }
        Ok(())
    };
    check(0..FOREVER, InodeId::ROOT, InodeRequirement::Directory)?;
    for record in all_versions(&tree.scanning()) {
        match record? {
            Record::Extent { id, since, until, offset, extent } => {
                let size = offset + u64::from(extent.len);
                check(since..until, id, InodeRequirement::FileOfSize(size))?
            }
            Record::Entry { parent, until, record, .. } => {
                check(record.since..until, parent, InodeRequirement::Directory)?;
                check(record.since..until, record.id, InodeRequirement::Anything)?;
            }
            _ => {}
        }
    }
    Ok(unmet)
}

/// An inode that meets a snapshot's requirement: a copy from another version, or else a
/// placeholder. Returns `None` if the record that has the requirement is more likely the wrong one.
fn substitute_inode(
    tree: &Tree,
    placeholders: &Placeholders,
    (id, at): (InodeId, Version),
    requirement: InodeRequirement,
) -> Result<Option<Inode>> {
    let live = tree.inodes().get(id)?;
    let is_live = live.as_ref().is_some_and(|inode| inode.since <= at);
    if is_live || !(InodeId::ROOT..tree.inodes().next_id()).contains(&id) {
        return Ok(None);
    }
    let takes_any = requirement == InodeRequirement::Anything;
    let needs_directory = requirement == InodeRequirement::Directory;
    let kind = if needs_directory { FileKind::Directory } else { FileKind::File };
    let known = [tree.at(at).inode(id)?, nearest_version(tree, id, at)?, live];
    let is_unknown = known.iter().all(Option::is_none) || placeholders.contains(id);
    let mut inode = match known.into_iter().flatten().find(|it| takes_any || it.kind() == kind) {
        Some(inode) => inode,
        None if is_unknown && !takes_any => placeholder_inode(tree, kind, at)?,
        None => return Ok(None),
    };
    if let InodeRequirement::FileOfSize(size) = requirement {
        inode.stat.size = inode.stat.size.max(size);
    }
    inode.links = inode.links.max(1);
    Ok(Some(inode))
}

/// The inode as the next version after `at` has it, or else as the last one before.
fn nearest_version(tree: &Tree, id: InodeId, at: Version) -> Result<Option<Inode>> {
    let mut earlier = None;
    for record in tree.records().scan(KeyRange::of_kind(Table::Old, id, Kind::Inode)) {
        match record? {
            Record::Inode { until, inode, .. } if until > at => return Ok(Some(inode)),
            Record::Inode { inode, .. } => earlier = Some(inode),
            _ => {}
        }
    }
    Ok(tree.inodes().get(id)?.or(earlier))
}

/// Drops each old extent for which some snapshot that has it has no file of the size that it needs.
fn drop_extents_without_a_file(replayer: &mut Replayer, report: &mut SalvageReport) -> Result<()> {
    let tree = replayer.tree();
    for record in tree.scanning().records().scan(KeyRange::table(Table::Old)) {
        if let record @ Record::Extent { id, since, until, offset, extent } = record?
            && let end = offset + u64::from(extent.len)
            && !holds_throughout(&tree, &(since..until), |at| {
                let requirement = InodeRequirement::FileOfSize(end);
                Ok(tree.at(at).inode(id)?.is_some_and(|it| requirement.is_met_by(&it)))
            })?
        {
            report.add_refused(1);
            replayer.edit(|tree| tree.remove_old(&record))?;
        }
    }
    Ok(())
}

/// Drops the names that lack an inode, those that give a directory a second name, and those that
/// put a directory inside itself. Returns the names that the suspects have left.
pub(super) fn drop_impossible_links(
    replayer: &mut Replayer,
    report: &mut SalvageReport,
    sum_bytes: usize,
) -> Result<LinksByInode> {
    let tree = replayer.tree();
    let mut links = links_of(&tree, &find_suspects(&tree, sum_bytes)?)?;
    for id in Vec::from_iter(links.keys().copied()) {
        let mut own = links.remove(&id).unwrap_or_default();
        // A directory that has been renamed keeps its newer name.
        own.sort_by_key(|link| Reverse((link.lifetime.start, link.position)));
        let mut kept = SmallVec::<[NameLink; 1]>::new();
        for link in own {
            let is_possible_in = |at| {
                let is_second_name = || kept.iter().any(|other| other.lifetime.contains(&at));
                let is_cycle = || lies_within(&tree, &links, at, link.parent, id);
                Ok(tree.at(at).supports_name(link.parent, id)?
                    && !(tree.at(at).is_directory(id)? && (is_second_name() || is_cycle()?)))
            };
            if holds_throughout(&tree, &link.lifetime, is_possible_in)? {
                kept.push(link);
            } else {
                report.note_damage_in(link.lifetime.start);
                report.add_refused(1);
                report.add_inode(id, InodeDamage::Change);
                is_accepted(replayer.edit(|tree| drop_link(tree, &link)))?;
            }
        }
        links.insert(id, kept);
    }
    Ok(links)
}

/// Whether the way up from directory `id` passes `ancestor` in version `at`.
fn lies_within(
    tree: &Tree,
    links: &LinksByInode,
    at: Version,
    id: InodeId,
    ancestor: InodeId,
) -> Result<bool> {
    let (mut seen, mut waiting) = (BTreeSet::from([id]), vec![id]);
    while let Some(next) = waiting.pop().filter(|_| !seen.contains(&ancestor)) {
        let own = links.get(&next);
        let trusted = if own.is_none() { parent_in(tree, at, next)? } else { None };
        let above = own.into_iter().flatten().filter(|it| it.lifetime.contains(&at));
        waiting.extend(above.map(|it| it.parent).chain(trusted).filter(|it| seen.insert(*it)));
    }
    Ok(seen.contains(&ancestor))
}

/// Works out each live directory's parent and subdirectories again, and gives each old version of a
/// directory a link count of at most one.
pub(super) fn recount_directories(replayer: &mut Replayer) -> Result<()> {
    let tree = replayer.tree();
    for record in all_versions(&tree.scanning()) {
        match record? {
            Record::Inode { id, until: FOREVER, inode } => {
                let Ok(directory) = inode.directory() else { continue };
                let count = adopt_subdirectories(replayer, &tree, id)?;
                if count != directory.subdirectories {
                    edit_directory(replayer, id, |it| it.subdirectories = count)?;
                }
            }
            Record::Inode { id, until, inode } if inode.links > 1 && inode.is_directory() => {
                let inode = Inode { links: 1, ..inode };
                replayer.edit(|tree| tree.add_old(Record::Inode { id, until, inode }))?;
            }
            _ => {}
        }
    }
    Ok(())
}

/// Makes a live directory the parent of those that it has, and counts them.
fn adopt_subdirectories(replayer: &mut Replayer, tree: &Tree, parent: InodeId) -> Result<u32> {
    let mut count = 0;
    for entry in tree.names().after(parent, FOREVER, 0) {
        let id = entry?.1.id;
        if let Some(directory) = tree.inodes().get(id)?.and_then(|it| it.directory().ok()) {
            count += 1;
            if directory.parent != parent {
                edit_directory(replayer, id, |it| it.parent = parent)?;
            }
        }
    }
    Ok(count)
}

fn edit_directory(
    replayer: &mut Replayer,
    id: InodeId,
    change: impl FnOnce(&mut DirectoryBody),
) -> Result<()> {
    replayer.edit(|tree| {
        tree.update_inode(id, UpdateScope::AllVersions, |inode| {
            if let InodeBody::Directory(directory) = &mut inode.body {
                change(directory);
            }
        })
    })
}

/// Makes ".." lead to the directory that has the name, in each snapshot. A directory that has been
/// made up, or copied from another version, may have another parent.
pub(super) fn correct_old_parents(replayer: &mut Replayer, links: &LinksByInode) -> Result<()> {
    let snapshots = replayer.tree().snapshots().clone();
    for (&id, link) in links.iter().flat_map(|(id, own)| own.iter().map(move |it| (id, it))) {
        for at in snapshots.within(&link.lifetime).iter().map(|it| it.version) {
            let Some(mut inode) = replayer.tree().at(at).inode(id)? else { continue };
            let InodeBody::Directory(directory) = &mut inode.body else { break };
            if std::mem::replace(&mut directory.parent, link.parent) != link.parent {
                replayer.edit(|tree| replace_in_snapshot(tree, at, id, inode))?;
            }
        }
    }
    Ok(())
}
