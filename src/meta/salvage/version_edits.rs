//! Reads and edits names and inodes in single versions. Only the salvage changes what a snapshot
//! has.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use crate::meta::record::inode::Inode;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::version::{FOREVER, Lifetime, Version};
use crate::meta::scan::{RecordRef, RecordSet, visit_all};
use crate::meta::tree::{Tree, UpdateScope};

/// Where one of an inode's names is, and in which versions.
#[derive(Clone)]
pub(super) struct NameLink {
    pub lifetime: Lifetime,
    pub parent: InodeId,
    pub position: u64,
}

/// All live and old names, by the inode that they refer to.
pub(super) type LinksByInode = BTreeMap<InodeId, SmallVec<[NameLink; 1]>>;

pub(super) fn all_links(tree: &Tree) -> LinksByInode {
    let mut links = LinksByInode::new();
    visit_all(tree, &[RecordSet::Names, RecordSet::OldNames], |lifetime, record| {
        if let RecordRef::Name { parent, position, id, .. } = record {
            links.entry(id).or_default().push(NameLink { lifetime, parent, position });
        }
    });
    links
}

/// The versions that have a record: those of snapshots, and then the current one if the record is
/// live.
pub(super) fn versions_in(tree: &Tree, lifetime: &Lifetime) -> impl Iterator<Item = Version> {
    let current = (lifetime.end == FOREVER).then_some(tree.snapshots().current());
    tree.snapshots().within(lifetime).iter().map(|it| it.version).chain(current)
}

/// Removes a name from every version that has it.
pub(super) fn drop_link(tree: &mut Tree, link: &NameLink) {
    if link.lifetime.end != FOREVER {
        return tree.old_mut().remove_name((link.parent, link.position, link.lifetime.end));
    }
    let record = tree.names().index().get((link.parent, link.position, ()));
    if let Some(name) = record.map(|it| it.name.clone()) {
        tree.unlink(link.parent, &name, UpdateScope::AllVersions);
    }
}

/// Gives the snapshot of version `at` an inode of its own, and leaves the other versions as they
/// were.
pub(super) fn put_in_snapshot(tree: &mut Tree, at: Version, id: InodeId, mut inode: Inode) {
    // The new record would hide one that an earlier snapshot shares with later ones, so that gets a
    // copy.
    let earlier = tree.snapshots().within(&(0..at)).last().map(|it| it.version);
    let hidden =
        earlier.and_then(|it| Some((it + 1, tree.at(it).inode(id)?.copy_without_extents())));
    if let Some((until, inode)) = hidden {
        tree.old_mut().add_inode((id, until), inode.with_checksum(id));
    }
    inode.since = at;
    tree.old_mut().add_inode((id, at + 1), inode.with_checksum(id));
    tree.inodes_mut().allocate_below(InodeId(id.0 + 1));
}
