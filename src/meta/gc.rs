//! The metadata GC, which frees records that are no longer needed.
//!
//! It has two passes. One *purges* obsolete versions: the old records that no snapshot or
//! checkpoint needs. The other *applies* the relocation map to all extents, so that the map can be
//! dropped. Neither changes what a user can see, so neither is logged.
//!
//! A pass goes a step at a time, and file operations may come in between. It must not run beside a
//! checkpoint or another pass.

use std::ops::Range;

use super::record::checkpoint_size;
use super::record::checksum::{EXTENT_CHANGED, SNAPSHOT_CHANGED};
use super::record::inode_id::InodeId;
use super::record::version::FOREVER;
use super::scan::{RecordRef, RecordScan, RecordSet};
use super::tree::Tree;
use crate::config::meta::{MIN_RELOCATIONS_TO_APPLY, RELOCATION_SHARE_DIVISOR};

/// A pass of the metadata GC that has been begun.
pub(super) enum GcPass {
    Purge(RecordScan),
    ApplyRelocations(RecordScan),
}

impl GcPass {
    /// Begins to purge obsolete versions, if there may be any.
    pub fn purge(tree: &mut Tree) -> Option<Self> {
        let sets = &[RecordSet::OldExtents, RecordSet::OldNames, RecordSet::OldInodes];
        tree.snapshots_mut().take_obsolete_versions().then(|| Self::Purge(RecordScan::new(sets)))
    }

    /// Begins to apply the relocation map, if it has grown large enough.
    pub fn apply_relocations_if_due(tree: &mut Tree) -> Option<Self> {
        are_relocations_due(tree).then(|| Self::apply_relocations(tree))
    }

    fn apply_relocations(tree: &mut Tree) -> Self {
        tree.relocations_mut().begin_applying();
        Self::ApplyRelocations(RecordScan::new(&[RecordSet::Extents, RecordSet::OldExtents]))
    }

    /// Takes one step. Returns false once the pass has ended.
    pub fn step(&mut self, tree: &mut Tree) -> bool {
        match self {
            Self::Purge(scan) => purge_step(tree, scan),
            Self::ApplyRelocations(scan) => relocation_step(tree, scan),
        }
    }

    fn run_to_end(mut self, tree: &mut Tree) {
        while self.step(tree) {}
    }
}

/// Whether the relocation map is large enough to be worth a pass over all extents.
pub(super) fn are_relocations_due(tree: &Tree) -> bool {
    let share = tree.checkpoint_bytes() / RELOCATION_SHARE_DIVISOR / checkpoint_size::EXTENT;
    tree.relocations().count() >= MIN_RELOCATIONS_TO_APPLY.max(share)
}

/// Purges all obsolete versions at once.
pub(super) fn purge_all(tree: &mut Tree) {
    if let Some(pass) = GcPass::purge(tree) {
        pass.run_to_end(tree);
    }
}

/// Applies the whole relocation map at once, however small it is.
pub(super) fn apply_all_relocations(tree: &mut Tree) {
    while tree.relocations().count() > 0 {
        GcPass::apply_relocations(tree).run_to_end(tree);
    }
}

/// Applies the relocation map to a range of a live file at once. That merges the extents which have
/// come to lie in order.
pub(super) fn apply_relocations_within(tree: &mut Tree, id: InodeId, range: Range<u64>) {
    let Some(extents) = tree.inodes().file(id) else { return };
    for (offset, it) in Vec::from_iter(extents.overlapping(range)) {
        tree.resolve_extent(id, it.since()..FOREVER, (offset, it.extent()));
    }
}

fn purge_step(tree: &mut Tree, scan: &mut RecordScan) -> bool {
    let (mut inodes, mut extents, mut names) = (Vec::new(), Vec::new(), Vec::new());
    // The snapshots' versions decide what is dropped, so their checksum is verified first.
    let mut fault = (!tree.snapshots().is_intact()).then_some(SNAPSHOT_CHANGED);
    let has_more = scan.step(tree, |lifetime, record| match record {
        _ if fault.is_some() || tree.snapshots().needs(lifetime.clone()) => {}
        _ if record.fault(&lifetime).is_some() => fault = record.fault(&lifetime),
        RecordRef::Inode { id, .. } => inodes.push((id, lifetime.end)),
        RecordRef::Extent { id, offset, extent, .. } => {
            extents.push(((id, lifetime.end, offset), extent))
        }
        RecordRef::Name { parent, position, .. } => names.push((parent, position, lifetime.end)),
    });
    if let Some(cause) = fault {
        tree.ref_counts_mut().distrust_unless(false, cause);
    }
    inodes.into_iter().for_each(|key| tree.old_mut().remove_inode(key));
    names.into_iter().for_each(|key| tree.old_mut().remove_name(key));
    extents.into_iter().for_each(|(key, extent)| tree.remove_old_extent(key, extent));
    has_more
}

fn relocation_step(tree: &mut Tree, scan: &mut RecordScan) -> bool {
    let (mut moved, mut is_intact) = (Vec::new(), true);
    let has_more = scan.step(tree, |lifetime, record| match record {
        RecordRef::Extent { is_intact: false, .. } => is_intact = false,
        RecordRef::Extent { id, offset, extent, .. } if tree.relocations().has_moved(extent) => {
            moved.push((id, lifetime, (offset, extent)))
        }
        _ => {}
    });
    tree.ref_counts_mut().distrust_unless(is_intact, EXTENT_CHANGED);
    moved.into_iter().for_each(|(id, lifetime, kept)| tree.resolve_extent(id, lifetime, kept));
    if !has_more {
        tree.relocations_mut().finish_applying();
    }
    has_more
}
