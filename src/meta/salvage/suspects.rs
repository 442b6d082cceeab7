//! Finds the *suspects*: the inodes whose names may not fit them in some version.
//!
//! Any other inode has as many names as it counts, in every version, and each lies in a directory.
//! If it is a directory, it has at most one, in the parent that it names. Only the names of suspects
//! are held in memory.

use std::collections::BTreeSet;

use super::version_edits::versions_in;
use crate::config::meta::REMEMBERED_DIRECTORIES;
use crate::error::Result;
use crate::meta::record::inode::FileKind;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::stored::Record;
use crate::meta::record::version::{FOREVER, Lifetime, Version};
use crate::meta::scan::all_versions;
use crate::meta::sums::{Post, find_imbalances, weight};
use crate::meta::tree::Tree;

/// The parent that a directory with a name gives in a version. The root directory has none.
pub(super) fn parent_in(tree: &Tree, at: Version, id: InodeId) -> Result<Option<InodeId>> {
    let inode = tree.at(at).inode(id)?.filter(|it| it.links > 0 && id != InodeId::ROOT);
    Ok(inode.and_then(|it| it.directory().ok()).map(|it| it.parent))
}

/// Finds directories whose parents lead back to them.
#[derive(Default)]
struct CycleFinder {
    /// Some of the directories whose way up ends.
    ending: BTreeSet<(Version, InodeId)>,
}

impl CycleFinder {
    fn is_in_cycle(&mut self, tree: &Tree, at: Version, id: InodeId) -> Result<bool> {
        let (mut path, mut next) = (BTreeSet::new(), Some(id));
        while let Some(own) = next.filter(|it| !self.ending.contains(&(at, *it))) {
            if !path.insert((at, own)) {
                return Ok(own == id);
            }
            next = parent_in(tree, at, own)?;
        }
        if self.ending.len() > REMEMBERED_DIRECTORIES {
            self.ending.clear();
        }
        self.ending.extend(path);
        Ok(false)
    }
}

/// Posts an amount for the versions of a lifetime: at the first of them, and back after the last.
fn post_within(tree: &Tree, post: Post, id: InodeId, lifetime: &Lifetime, amount: u64) {
    let place = |version| tree.snapshots().within(&(0..version)).len() as u64;
    post(id.0, place(lifetime.start), amount);
    if lifetime.end != FOREVER {
        post(id.0, place(lifetime.end), amount.wrapping_neg());
    }
}

/// Has at least one directory of each cycle among the suspects. A cycle begins in the first version
/// of one of its inodes, so no other version is searched.
pub(super) fn find_suspects(tree: &Tree, sum_bytes: usize) -> Result<BTreeSet<InodeId>> {
    let (mut suspects, mut unbalanced) = (BTreeSet::new(), Vec::new());
    let mut cycles = CycleFinder::default();
    let post_all = |post: Post| {
        for record in all_versions(&tree.scanning()) {
            match record? {
                Record::Entry { parent, until, record, .. } => {
                    let lifetime = record.since..until;
                    let mut versions = versions_in(tree, &lifetime);
                    for at in [versions.next(), versions.next_back()].into_iter().flatten() {
                        if !tree.at(at).supports_name(parent, record.id)? {
                            suspects.insert(record.id);
                        }
                    }
                    let is_directory = record.kind == FileKind::Directory;
                    let amount = if is_directory { weight(&[parent.0]) } else { 1 };
                    post_within(tree, post, record.id, &lifetime, amount);
                }
                Record::Inode { id, until, inode } if id != InodeId::ROOT => {
                    let (lifetime, directory) = (inode.since..until, inode.directory().ok());
                    if let Some(at) = directory.and_then(|_| versions_in(tree, &lifetime).next())
                        && (inode.links > 1 || cycles.is_in_cycle(tree, at, id)?)
                    {
                        suspects.insert(id);
                    }
                    let each = directory.map_or(1, |it| weight(&[it.parent.0]));
                    let amount = each.wrapping_mul(inode.links.into()).wrapping_neg();
                    post_within(tree, post, id, &lifetime, amount);
                }
                _ => {}
            }
        }
        Ok(())
    };
    find_imbalances(sum_bytes, post_all, |id, _| {
        unbalanced.push(InodeId(id));
        Ok(())
    })?;
    suspects.extend(unbalanced);
    Ok(suspects)
}
