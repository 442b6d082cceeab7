//! Makes the salvaged records a tree again, in the current version and in each snapshot.
//!
//! Afterwards every name and every extent has its inode, and no directory has two names or lies
//! inside itself.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;

use super::placeholders::{Placeholders, placeholder_inode};
use super::report::{InodeDamage, SalvageReport};
use super::version_edits::{
    LinksByInode, NameLink, all_links, drop_link, put_in_snapshot, versions_in,
};
use crate::meta::record::inode::{DirectoryBody, FileKind, Inode, InodeBody};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::version::{Lifetime, Version};
use crate::meta::scan::{RecordRef, RecordSet, visit_all};
use crate::meta::tables::old_versions::OldInodeKey;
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
            Self::FileOfSize(size) => inode.file().is_ok() && inode.stat.size >= size,
            Self::Directory => inode.is_directory(),
        }
    }
}

/// Removes inodes from all versions, with their names. This is for undecided placeholders: as empty
/// files, they would pass for the true ones.
pub(super) fn drop_inodes(tree: &mut Tree, report: &mut SalvageReport, ids: BTreeSet<InodeId>) {
    let links = if ids.is_empty() { LinksByInode::new() } else { all_links(tree) };
    for id in ids {
        links.get(&id).into_iter().flatten().for_each(|link| drop_link(tree, link));
        tree.delete_inode(id);
        let old_keys = tree.old().inodes().iter_from((id, 0)).map(|(key, _)| key);
        for key in Vec::from_iter(old_keys.take_while(|key| key.0 == id)) {
            tree.old_mut().remove_inode(key);
        }
        report.forget_inode(id);
    }
}

/// Gives each snapshot the inodes that its names and extents need, and drops the extents for which
/// that fails.
pub(super) fn complete_snapshots(
    tree: &mut Tree,
    report: &mut SalvageReport,
    placeholders: &Placeholders,
) {
    for ((id, at), requirement) in unmet_requirements(tree) {
        report.note_damage_in(at);
        report.add_inode(id, InodeDamage::Attributes);
        if let Some(inode) = substitute_inode(tree, placeholders, (id, at), requirement) {
            put_in_snapshot(tree, at, id, inode);
        }
    }
    drop_extents_without_a_file(tree, report);
}

/// What the snapshots need and do not have, by inode and version.
fn unmet_requirements(tree: &Tree) -> BTreeMap<(InodeId, Version), InodeRequirement> {
    let mut unmet = BTreeMap::<_, InodeRequirement>::new();
    let mut check = |lifetime: &Lifetime, id, requirement: InodeRequirement| {
        let live = tree.inodes().get(id).filter(|inode| inode.since <= lifetime.start);
        if live.is_some_and(|inode| requirement.is_met_by(inode)) {
            return;
        }
        for at in tree.snapshots().within(lifetime).iter().map(|it| it.version) {
            if !tree.at(at).inode(id).is_some_and(|inode| requirement.is_met_by(inode)) {
                let known = unmet.entry((id, at)).or_insert(requirement);
                *known = requirement.max(*known);
            }
        }
    };
    let sets = &[RecordSet::Extents, RecordSet::OldExtents, RecordSet::Names, RecordSet::OldNames];
    visit_all(tree, sets, |lifetime, record| match record {
        RecordRef::Extent { id, offset, extent, .. } => {
            check(&lifetime, id, InodeRequirement::FileOfSize(offset + u64::from(extent.len)))
        }
        RecordRef::Name { parent, id, .. } => {
            check(&lifetime, parent, InodeRequirement::Directory);
            check(&lifetime, id, InodeRequirement::Anything);
        }
        RecordRef::Inode { .. } => {}
    });
    unmet
}

/// An inode that meets a snapshot's requirement: a copy from another version, or else a
/// placeholder. Returns `None` if the record that has the requirement is more likely the wrong one.
fn substitute_inode(
    tree: &Tree,
    placeholders: &Placeholders,
    (id, at): (InodeId, Version),
    requirement: InodeRequirement,
) -> Option<Inode> {
    let is_live = tree.inodes().get(id).is_some_and(|inode| inode.since <= at);
    if is_live || !(InodeId::ROOT..tree.inodes().next_id()).contains(&id) {
        return None;
    }
    let takes_any = requirement == InodeRequirement::Anything;
    let needs_directory = requirement == InodeRequirement::Directory;
    let kind = if needs_directory { FileKind::Directory } else { FileKind::File };
    let known = [tree.at(at).inode(id), nearest_version(tree, id, at), tree.inodes().get(id)];
    let is_unknown = known.iter().all(Option::is_none) || placeholders.contains(id);
    let mut inode = match known.into_iter().flatten().find(|it| takes_any || it.kind() == kind) {
        Some(inode) => inode.copy_without_extents(),
        None if is_unknown && !takes_any => placeholder_inode(tree, kind, at),
        None => return None,
    };
    if let InodeRequirement::FileOfSize(size) = requirement {
        inode.stat.size = inode.stat.size.max(size);
    }
    inode.links = inode.links.max(1);
    Some(inode)
}

/// The inode as the next version after `at` has it, or else as the last one before.
fn nearest_version(tree: &Tree, id: InodeId, at: Version) -> Option<&Inode> {
    let of_this_inode = |(key, inode): (OldInodeKey, _)| (key.0 == id).then_some(inode);
    let old = tree.old().inodes();
    let later = old.iter_from((id, at + 1)).next().and_then(of_this_inode);
    later.or(tree.inodes().get(id)).or_else(|| old.floor((id, at)).and_then(of_this_inode))
}

/// Drops each old extent for which some snapshot that has it has no file of the size that it needs.
fn drop_extents_without_a_file(tree: &mut Tree, report: &mut SalvageReport) {
    let mut dropped = Vec::new();
    visit_all(tree, &[RecordSet::OldExtents], |lifetime, record| {
        if let RecordRef::Extent { id, offset, extent, .. } = record
            && let end = offset + u64::from(extent.len)
            && !versions_in(tree, &lifetime).all(|at| tree.at(at).has_file_of_size(id, end))
        {
            dropped.push(((id, lifetime.end, offset), extent));
        }
    });
    report.add_refused(dropped.len());
    dropped.into_iter().for_each(|(key, extent)| tree.remove_old_extent(key, extent));
}

/// Drops the names that lack an inode, those that give a directory a second name, and those that
/// put a directory inside itself. Returns the names that are left.
pub(super) fn drop_impossible_links(tree: &mut Tree, report: &mut SalvageReport) -> LinksByInode {
    let mut links = all_links(tree);
    for id in Vec::from_iter(links.keys().copied()) {
        let mut own = links.remove(&id).unwrap_or_default();
        // A directory that has been renamed keeps its newer name.
        own.sort_by_key(|link| Reverse((link.lifetime.start, link.position)));
        let mut kept = SmallVec::<[NameLink; 1]>::new();
        for link in own {
            let is_possible_in = |at| {
                let is_second_name = || kept.iter().any(|other| other.lifetime.contains(&at));
                let is_cycle = || lies_within(&links, at, link.parent, id);
                tree.at(at).supports_name(link.parent, id)
                    && !(tree.at(at).is_directory(id) && (is_second_name() || is_cycle()))
            };
            if versions_in(tree, &link.lifetime).all(is_possible_in) {
                kept.push(link);
            } else {
                report.note_damage_in(link.lifetime.start);
                report.add_refused(1);
                report.add_inode(id, InodeDamage::Change);
                drop_link(tree, &link);
            }
        }
        links.insert(id, kept);
    }
    links
}

/// Whether the way up from directory `id` passes `ancestor` in version `at`.
fn lies_within(links: &LinksByInode, at: Version, id: InodeId, ancestor: InodeId) -> bool {
    let (mut seen, mut waiting) = (BTreeSet::from([id]), vec![id]);
    while let Some(next) = waiting.pop() {
        let above = links.get(&next).into_iter().flatten().filter(|it| it.lifetime.contains(&at));
        waiting.extend(above.map(|link| link.parent).filter(|parent| seen.insert(*parent)));
    }
    seen.contains(&ancestor)
}

/// Works out each live directory's parent and subdirectories again, and gives each old version of a
/// directory a link count of at most one.
pub(super) fn recount_directories(tree: &mut Tree) {
    let empty = DirectoryBody { parent: InodeId::ROOT, subdirectories: 0 };
    let ids = tree.inodes().iter().map(|(id, _)| id).filter(|id| tree.inodes().is_directory(*id));
    let mut directories = BTreeMap::from_iter(ids.map(|id| (id, empty)));
    for ((parent, ..), name) in tree.names().iter() {
        if let Some(directory) = directories.get_mut(&name.id) {
            directory.parent = parent;
            directories.entry(parent).and_modify(|above| above.subdirectories += 1);
        }
    }
    for (id, directory) in directories {
        tree.update_inode(id, UpdateScope::AllVersions, |it| {
            it.body = InodeBody::Directory(directory)
        });
    }
    let old = tree.old().inodes().iter_from((InodeId(0), 0));
    let wrong = old.filter(|(_, inode)| inode.links > 1 && inode.is_directory());
    for (key, mut inode) in Vec::from_iter(wrong.map(|(key, it)| (key, it.copy_without_extents())))
    {
        inode.links = 1;
        tree.old_mut().add_inode(key, inode.with_checksum(key.0));
    }
}
