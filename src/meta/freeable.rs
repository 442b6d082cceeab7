//! Works out how much deleting each snapshot would free: the bytes to which it has every reference.

use std::collections::BTreeMap;

use super::record::extent::Extent;
use super::scan::{RecordRef, RecordScan, RecordSet};
use super::tables::range_counts::RangeCounts;
use super::tree::Tree;
use crate::format::pack::PackId;

/// First counts the references of the old extents that only one snapshot has. Then it compares
/// those with the reference counts, a pack at a time.
pub(super) struct FreeableSpaceScan {
    scan: RecordScan,
    references_by_slot: BTreeMap<u16, RangeCounts>,
    /// The slots and packs that have yet to be compared. This is `None` while references are
    /// counted.
    remaining: Option<Vec<(u16, PackId)>>,
    bytes_by_slot: BTreeMap<u16, u64>,
}

impl Default for FreeableSpaceScan {
    fn default() -> Self {
        let (references_by_slot, remaining, bytes_by_slot) = Default::default();
        let scan = RecordScan::new(&[RecordSet::OldExtents]);
        Self { scan, references_by_slot, remaining, bytes_by_slot }
    }
}

impl FreeableSpaceScan {
    /// Takes one step. Returns false once the scan has ended.
    pub fn step(&mut self, tree: &Tree) -> bool {
        let has_more = self.scan.step(tree, |lifetime, record| {
            if let RecordRef::Extent { extent, .. } = record
                && let [only] = tree.snapshots().within(&lifetime)
            {
                let references = self.references_by_slot.entry(only.slot).or_default();
                for part in tree.relocations().resolve_parts(extent) {
                    references.add(part, 1, drop);
                }
            }
        });
        has_more || self.compare_next_pack(tree).is_some()
    }

    fn compare_next_pack(&mut self, tree: &Tree) -> Option<()> {
        let all = || {
            let by_slot = self.references_by_slot.iter();
            by_slot.flat_map(|(slot, counts)| counts.packs().map(|pack| (*slot, pack))).collect()
        };
        let (slot, pack) = self.remaining.get_or_insert_with(all).pop()?;
        let parts = self.references_by_slot.get(&slot)?.within(Extent::whole_pack(pack));
        let freed =
            parts.map(|(part, count)| tree.ref_counts().bytes_freed_by_dropping(part, count));
        *self.bytes_by_slot.entry(slot).or_default() += freed.sum::<u64>();
        Some(())
    }

    /// The result. A snapshot that would free nothing may have no entry.
    pub fn into_bytes_by_slot(self) -> BTreeMap<u16, u64> {
        self.bytes_by_slot
    }
}
