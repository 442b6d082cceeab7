//! Visits the tree's records a few at a time, so that the metadata lock is never held for long.
//!
//! The tree may change between two steps. Live records are visited before old ones, so a record
//! that becomes old in between is not missed, though it may be visited twice. A scan of a frozen
//! version takes both kinds together, and visits each record once.

use itertools::Itertools;

use super::record::checkpoint_size;
use super::record::checksum::{EXTENT_CHANGED, INODE_CHANGED, NAME_CHANGED};
use super::record::extent::Extent;
use super::record::inode::Inode;
use super::record::inode_id::InodeId;
use super::record::name::NameRecord;
use super::record::version::{FOREVER, Lifetime, Version};
use super::tables::old_versions::parity_key;
use super::tree::Tree;
use crate::config::meta::{SCAN_BYTES_PER_RECORD, SCAN_STEP_RECORDS};

/// A set of records that a scan visits.
#[derive(Clone, Copy)]
pub(super) enum RecordSet {
    Inodes,
    OldInodes,
    Extents,
    OldExtents,
    Names,
    OldNames,
    /// The inodes that existed, live or old, when the version was frozen.
    FrozenInodes,
    /// The names that existed, live or old, when the version was frozen.
    FrozenNames,
    /// The extents that were live when the version was frozen.
    FrozenExtents,
    /// The extents that were old already when the version was frozen.
    FrozenOldExtents,
}

impl RecordSet {
    pub const ALL: &[Self] = &[
        Self::Inodes,
        Self::OldInodes,
        Self::Extents,
        Self::OldExtents,
        Self::Names,
        Self::OldNames,
    ];
}

/// A record that a scan has found.
#[derive(Clone, Copy)]
pub(super) enum RecordRef<'a> {
    Inode {
        id: InodeId,
        inode: &'a Inode,
    },
    /// The extent is as it is kept. It has not been resolved through the relocation map.
    Extent {
        id: InodeId,
        offset: u64,
        extent: Extent,
        is_intact: bool,
    },
    Name {
        parent: InodeId,
        position: u64,
        name: &'a [u8],
        id: InodeId,
        record: &'a NameRecord,
    },
}

impl<'a> RecordRef<'a> {
    fn of_name(parent: InodeId, position: u64, record: &'a NameRecord) -> Self {
        Self::Name { parent, position, name: &record.name, id: record.id, record }
    }

    /// The cause of a memory fault, if the record is not intact.
    pub fn fault(self, lifetime: &Lifetime) -> Option<&'static str> {
        let (is_intact, cause) = match self {
            Self::Inode { id, inode } => (inode.is_intact(id, lifetime.end), INODE_CHANGED),
            Self::Extent { is_intact, .. } => (is_intact, EXTENT_CHANGED),
            Self::Name { parent, record, .. } => {
                (record.is_intact(parent, lifetime.end), NAME_CHANGED)
            }
        };
        (!is_intact).then_some(cause)
    }
}

/// Where a scan goes on: an inode, a version, and an offset or a position.
type ScanKey = (InodeId, Version, u64);

const FIRST_KEY: ScanKey = (InodeId(0), 0, 0);

/// A key and the record there. A key without a record lets a step end inside a long stretch that
/// has nothing to visit.
type ScanItem<'a> = (ScanKey, Option<(Lifetime, RecordRef<'a>)>);

type ScanItems<'a> = Box<dyn Iterator<Item = ScanItem<'a>> + 'a>;

/// A cursor over some sets of records. It borrows the tree only during a step.
pub(super) struct RecordScan {
    /// The sets that are left. The first has been begun.
    sets: &'static [RecordSet],
    next: ScanKey,
    frozen: Version,
}

impl RecordScan {
    pub fn new(sets: &'static [RecordSet]) -> Self {
        Self { sets, next: FIRST_KEY, frozen: FOREVER }
    }

    /// Visits each record that existed when this version was frozen, and each byte of a file, once.
    /// No old version may be purged meanwhile.
    pub fn of_frozen(frozen: Version) -> Self {
        use RecordSet::{FrozenExtents, FrozenInodes, FrozenNames, FrozenOldExtents};
        Self { frozen, ..Self::new(&[FrozenInodes, FrozenExtents, FrozenOldExtents, FrozenNames]) }
    }

    /// Visits the next records. Returns false if the scan had already ended.
    pub fn step<'a>(
        &mut self,
        tree: &'a Tree,
        mut visit: impl FnMut(Lifetime, RecordRef<'a>),
    ) -> bool {
        let Some((set, later)) = self.sets.split_first() else { return false };
        let mut left = SCAN_STEP_RECORDS;
        for (key, found) in items(tree, *set, self.next, self.frozen) {
            if left == 0 {
                self.next = key;
                return true;
            }
            let extra_cost = match found {
                Some((_, RecordRef::Inode { inode, .. })) => {
                    checkpoint_size::of_inode(inode) / SCAN_BYTES_PER_RECORD
                }
                _ => 0,
            };
            left = left.saturating_sub(1 + extra_cost);
            found.into_iter().for_each(|(lifetime, record)| visit(lifetime, record));
        }
        (self.sets, self.next) = (later, FIRST_KEY);
        true
    }
}

/// Visits all records of these sets at once, for a caller that keeps nobody waiting.
pub(super) fn visit_all<'a>(
    tree: &'a Tree,
    sets: &'static [RecordSet],
    mut visit: impl FnMut(Lifetime, RecordRef<'a>),
) {
    let mut scan = RecordScan::new(sets);
    while scan.step(tree, &mut visit) {}
}

/// The items of a set from a key on.
fn items(tree: &Tree, set: RecordSet, from: ScanKey, frozen: Version) -> ScanItems<'_> {
    let ((id, until, start), old) = (from, tree.old());
    let start_in = move |file| if file == id { start } else { 0 };
    match set {
        RecordSet::Inodes => Box::new(tree.inodes().iter_from(id).map(|(id, inode)| {
            ((id, 0, 0), Some((inode.since..FOREVER, RecordRef::Inode { id, inode })))
        })),
        RecordSet::OldInodes => {
            Box::new(old.inodes().iter_from((id, until)).map(|((id, until), inode)| {
                ((id, until, 0), Some((inode.since..until, RecordRef::Inode { id, inode })))
            }))
        }
        RecordSet::Extents => Box::new(tree.inodes().iter_from(id).flat_map(move |(id, inode)| {
            let start = start_in(id);
            let extents = inode.file().into_iter().flat_map(move |it| it.iter_from(start));
            let found = extents.map(move |(offset, it)| {
                let (extent, is_intact) = (it.extent(), it.is_intact(offset));
                let record = RecordRef::Extent { id, offset, extent, is_intact };
                ((id, 0, offset), Some((it.since()..FOREVER, record)))
            });
            [((id, 0, start), None)].into_iter().chain(found)
        })),
        RecordSet::OldExtents => Box::new(old.extents().iter_from(from).map(|(key, it)| {
            let (extent, is_intact) = (it.extent(), it.is_intact(parity_key(key)));
            let record = RecordRef::Extent { id: key.0, offset: key.2, extent, is_intact };
            (key, Some((it.since()..key.1, record)))
        })),
        RecordSet::Names => {
            let names = tree.names().index().iter_from((id, start, ()));
            Box::new(names.map(|((parent, position, ()), it)| {
                let record = RecordRef::of_name(parent, position, it);
                ((parent, 0, position), Some((it.since..FOREVER, record)))
            }))
        }
        RecordSet::OldNames => {
            let names = old.names().iter_from((id, start, until));
            Box::new(names.map(|((parent, position, until), it)| {
                let record = RecordRef::of_name(parent, position, it);
                ((parent, until, position), Some((it.since..until, record)))
            }))
        }
        RecordSet::FrozenInodes => {
            interleave(tree, [RecordSet::Inodes, RecordSet::OldInodes], from, frozen)
        }
        RecordSet::FrozenNames => {
            interleave(tree, [RecordSet::Names, RecordSet::OldNames], from, frozen)
        }
        RecordSet::FrozenExtents => {
            let old_ids = old.inodes().iter_from((id, 0)).map(|((id, _), _)| id);
            let ids = tree.inodes().iter_from(id).map(|(id, _)| id).merge(old_ids).dedup();
            Box::new(ids.flat_map(move |id| {
                let start = start_in(id);
                [((id, 0, start), None)].into_iter().chain(frozen_extents(tree, id, start, frozen))
            }))
        }
        RecordSet::FrozenOldExtents => {
            let all = items(tree, RecordSet::OldExtents, from, frozen);
            Box::new(all.map(move |(key, found)| (key, found.filter(|it| it.0.end <= frozen))))
        }
    }
}

/// Merges the live and the old records of one kind, without those that were made after `frozen`. A
/// record that was live in `frozen` gets the same key whether or not it still is.
fn interleave(tree: &Tree, sets: [RecordSet; 2], from: ScanKey, frozen: Version) -> ScanItems<'_> {
    let [live, old] = sets.map(|set| {
        items(tree, set, from, frozen).filter_map(move |((id, _, position), found)| {
            let (lifetime, record) = found.filter(|(lifetime, _)| lifetime.start <= frozen)?;
            Some(((id, lifetime.end.min(frozen + 1), position), Some((lifetime, record))))
        })
    });
    let order = |((id, until, position), _): &ScanItem| (*id, *position, *until);
    Box::new(live.merge_by(old, move |a, b| order(a) <= order(b)))
}

/// The extents that a file had from offset `start` on when the version was frozen.
fn frozen_extents(
    tree: &Tree,
    id: InodeId,
    start: u64,
    frozen: Version,
) -> impl Iterator<Item = ScanItem<'_>> {
    let live = tree.inodes().get(id).into_iter().flat_map(Inode::file);
    let live =
        live.flat_map(move |it| it.iter_from(start)).map(|(offset, it)| (offset, it, offset));
    let old = tree.old().unmap_versions_after(id, frozen).map(|until| {
        let unmapped = tree.old().unmapped_in((id, until), start..u64::MAX);
        unmapped.map(|(key, it)| (key.2, *it, parity_key(key)))
    });
    let all = live.merge_by(old.kmerge_by(|a, b| a.0 < b.0), |a, b| a.0 <= b.0);
    all.filter(move |(_, it, _)| it.since() <= frozen).filter_map(move |(offset, it, key)| {
        let (offset, extent) = it.extent().clip(offset, &(start..u64::MAX))?;
        let record = RecordRef::Extent { id, offset, extent, is_intact: it.is_intact(key) };
        Some(((id, 0, offset), Some((it.since()..FOREVER, record))))
    })
}
