//! Checks that the records fit together. Each may be valid by itself, and they may still leave a
//! directory unreachable, or a name in a snapshot without its inode.
//!
//! A record that fits the first and the last version that have it also fits those in between, so
//! only those two are checked.

use std::collections::BTreeSet;

use super::namespace::Namespace;
use super::record::inode_id::InodeId;
use super::record::snapshot::Snapshot;
use super::record::version::Lifetime;
use super::scan::{RecordRef, RecordSet, visit_all};
use super::tree::{Tree, require};

fn first_and_last_snapshot<'a>(
    tree: &'a Tree,
    lifetime: &Lifetime,
) -> impl Iterator<Item = &'a Snapshot> + use<'a> {
    let snapshots = tree.snapshots().within(lifetime);
    snapshots.first().into_iter().chain(snapshots.last())
}

/// The check that every mount makes after its replay.
pub(super) fn is_consistent(tree: &Tree) -> bool {
    are_directories_rooted(tree) && are_snapshots_complete(tree)
}

/// Whether each live directory has been removed, or else has one name and leads up to the root.
fn are_directories_rooted(tree: &Tree) -> bool {
    let mut rooted = BTreeSet::from([InodeId::ROOT]);
    let mut leads_to_root = |mut id: InodeId| {
        let mut path = BTreeSet::new();
        while !rooted.contains(&id) {
            let inode = tree.inodes().get(id).filter(|inode| inode.links == 1)?;
            require(path.insert(id))?;
            id = inode.directory().ok()?.parent;
        }
        rooted.extend(path);
        Some(())
    };
    tree.inodes().iter().filter(|(_, inode)| inode.is_directory()).all(|(id, inode)| {
        inode.links == 0 && !tree.names().has_entries(id) || leads_to_root(id).is_some()
    })
}

/// Whether each snapshot has the inodes that its names and extents need, and no directory with
/// several names.
fn are_snapshots_complete(tree: &Tree) -> bool {
    let mut is_complete = true;
    if !tree.snapshots().is_empty() {
        visit_all(tree, RecordSet::ALL, |lifetime, record| {
            let mut views = first_and_last_snapshot(tree, &lifetime).map(|it| tree.at(it.version));
            is_complete &= views.all(|view| match record {
                RecordRef::Extent { id, offset, extent, .. } => {
                    view.has_file_of_size(id, offset + u64::from(extent.len))
                }
                RecordRef::Name { parent, id, .. } => view.supports_name(parent, id),
                RecordRef::Inode { inode, .. } => inode.links <= 1 || !inode.is_directory(),
            });
        });
    }
    is_complete
}

/// Describes, for `fsck`, everything that no sequence of file operations could have brought about.
pub(super) fn structural_faults(tree: &Tree) -> Vec<String> {
    let reachable = Namespace::of(tree).descendants(InodeId::ROOT);
    let (current, mut faults) = (tree.snapshots().current(), BTreeSet::new());
    visit_all(tree, RecordSet::ALL, |lifetime, record| {
        let snapshots = first_and_last_snapshot(tree, &lifetime).map(Some);
        for snapshot in snapshots.chain(lifetime.contains(&current).then_some(None)) {
            let view = tree.at(snapshot.map_or(current, |it| it.version));
            let has_size = |id, size| view.inode(id).is_some_and(|it| it.stat.size >= size);
            let (id, fault) = match record {
                RecordRef::Inode { id, inode } if inode.links > 1 && inode.is_directory() => {
                    (id, "is a directory with several names")
                }
                RecordRef::Inode { id, inode }
                    if snapshot.is_none() && inode.links > 0 && !reachable.contains(&id) =>
                {
                    (id, "cannot be reached from the root directory")
                }
                RecordRef::Extent { id, offset, extent, .. }
                    if !has_size(id, offset + u64::from(extent.len)) =>
                {
                    (id, "has data beyond its end")
                }
                RecordRef::Name { id, .. } if view.inode(id).is_none() => {
                    (id, "has a name but does not exist")
                }
                _ => continue,
            };
            let place = snapshot.map(|it| format!(" of snapshot {}", it.name)).unwrap_or_default();
            faults.insert(format!("inode {}{place} {fault}", id.0));
        }
    });
    faults.into_iter().collect()
}
