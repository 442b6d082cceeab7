//! Reads and edits names and inodes in single versions. Only the salvage changes what a snapshot
//! has.

use std::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;

use crate::error::Result;
use crate::meta::record::inode::Inode;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::key::Key;
use crate::meta::record::stored::Record;
use crate::meta::record::version::{FOREVER, Lifetime, Version};
use crate::meta::scan::all_versions;
use crate::meta::tables::inodes;
use crate::meta::tree::{Tree, UpdateScope};

/// Where one of an inode's names is, and in which versions.
#[derive(Clone)]
pub(super) struct NameLink {
    pub lifetime: Lifetime,
    pub parent: InodeId,
    pub position: u64,
}

/// Live and old names, by the inode that they refer to.
pub(super) type LinksByInode = BTreeMap<InodeId, SmallVec<[NameLink; 1]>>;

/// The names of some inodes. Each of those has an entry, even if it has no name.
pub(super) fn links_of(tree: &Tree, ids: &BTreeSet<InodeId>) -> Result<LinksByInode> {
    let mut links = LinksByInode::from_iter(ids.iter().map(|id| (*id, SmallVec::new())));
    if ids.is_empty() {
        return Ok(links);
    }
    for record in all_versions(&tree.scanning()) {
        if let Record::Entry { parent, until, position, record } = record?
            && let Some(own) = links.get_mut(&record.id)
        {
            own.push(NameLink { lifetime: record.since..until, parent, position });
        }
    }
    Ok(links)
}

/// The versions that have a record: those of snapshots, and then the current one if the record is
/// live.
pub(super) fn versions_in<'a>(
    tree: &'a Tree,
    lifetime: &Lifetime,
) -> impl DoubleEndedIterator<Item = Version> + use<'a> {
    let current = (lifetime.end == FOREVER).then_some(tree.snapshots().current());
    tree.snapshots().within(lifetime).iter().map(|it| it.version).chain(current)
}

/// Whether `test` holds in all versions that have a record.
pub(super) fn holds_throughout(
    tree: &Tree,
    lifetime: &Lifetime,
    test: impl FnMut(Version) -> Result<bool>,
) -> Result<bool> {
    versions_in(tree, lifetime).map(test).find(|it| !matches!(it, Ok(true))).unwrap_or(Ok(true))
}

/// Removes a name from every version that has it.
pub(super) fn drop_link(tree: &mut Tree, link: &NameLink) -> Result<()> {
    let NameLink { lifetime: Lifetime { end: until, .. }, parent, position } = *link;
    match tree.records().get(Key::Entry { parent, until, position })? {
        Some(Record::Entry { record, .. }) if until == FOREVER => {
            tree.unlink(parent, &record.name, UpdateScope::AllVersions).map(drop)
        }
        Some(old) => tree.remove_old(&old),
        None => Ok(()),
    }
}

/// Gives the snapshot of version `at` an inode of its own, and leaves the other versions as they
/// were. An inode that is copied from another version brings its extended attributes along.
pub(super) fn put_in_snapshot(
    tree: &mut Tree,
    at: Version,
    id: InodeId,
    inode: Inode,
) -> Result<()> {
    // The new record would hide one that an earlier snapshot shares with later ones, so that gets a
    // copy.
    if let Some(earlier) = tree.snapshots().within(&(0..at)).last().map(|it| it.version)
        && let Some(inode) = tree.at(earlier).inode(id)?
    {
        tree.add_old(Record::Inode { id, until: earlier + 1, inode })?;
    }
    let (since, until) = (at, at + 1);
    if inode.has_xattrs() && tree.at(at).xattrs(id)?.is_empty() {
        for (name, value) in tree.at(inode.since).xattrs(id)? {
            tree.add_old(Record::Xattr { id, since, until, name, value })?;
        }
    }
    inodes::allocate_below(tree.records_mut(), InodeId(id.0 + 1));
    tree.add_old(Record::Inode { id, until, inode: Inode { since, ..inode } })
}

/// Like `put_in_snapshot`, for a snapshot that may share the live inode.
pub(super) fn replace_in_snapshot(
    tree: &mut Tree,
    at: Version,
    id: InodeId,
    inode: Inode,
) -> Result<()> {
    if tree.inodes().get(id)?.is_some_and(|live| live.since <= at) {
        tree.update_inode(id, UpdateScope::CurrentVersion, |_| ())?;
    }
    put_in_snapshot(tree, at, id, inode)
}
