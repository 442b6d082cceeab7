//! The updates of extents, reservations and reference counts, which keep the
//! [tree's invariants](super).
//!
//! They touch every record in the range that they are given, so a caller divides a long one.

use std::ops::Range;

use super::{Tree, UpdateScope};
use crate::error::{Error, Result};
use crate::format::pack::PackAddress;
use crate::meta::record::extent::{Extent, VersionedExtent};
use crate::meta::record::inode::{FileBody, InodeBody};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::version::{FOREVER, Lifetime};
use crate::meta::tables::extents::{self, Mappings};
use crate::meta::tables::ref_counts::{self, RefKind};
use crate::meta::tables::{fragmentation, relocations, reservations};

impl Tree {
    fn edit_file(
        &mut self,
        id: InodeId,
        scope: UpdateScope,
        edit: impl FnOnce(&mut Self, &mut FileBody, &mut u64) -> Result<()>,
    ) -> Result<()> {
        self.edit_inode(id, scope, |tree, inode| match &mut inode.body {
            InodeBody::File(file) => edit(tree, file, &mut inode.stat.size),
            _ => Err(Error::Inconsistent),
        })
    }

    fn count(&mut self, extent: Extent, deltas: [i64; 2]) -> Result<()> {
        let change = ref_counts::add(&mut self.records, extent, deltas)?;
        self.note_usage(change);
        Ok(())
    }

    /// Adds `delta` references to each byte of `extent`, which must be where the bytes lie now.
    pub fn add_references(&mut self, kind: RefKind, extent: Extent, delta: i64) -> Result<()> {
        self.count(extent, if kind == RefKind::Live { [delta, 0] } else { [0, delta] })
    }

    /// Makes a range of a file a hole. Then it maps `new` there, if that is given, and grows the
    /// file to contain it.
    pub fn remap(
        &mut self,
        id: InodeId,
        range: Range<u64>,
        new: Option<VersionedExtent>,
        scope: UpdateScope,
    ) -> Result<()> {
        self.edit_file(id, scope, |tree, file, size| {
            *size = if new.is_some() { range.end.max(*size) } else { *size };
            tree.remap_file((id, file), range, new, scope)
        })
    }

    pub(super) fn remap_file(
        &mut self,
        (id, file): (InodeId, &mut FileBody),
        range: Range<u64>,
        new: Option<VersionedExtent>,
        scope: UpdateScope,
    ) -> Result<()> {
        reservations::remove(&mut self.records, (id, file), range.clone())?;
        let new = new.map(|it| (range.start, it));
        let Self { records, snapshots, .. } = self;
        let replaced =
            extents::replace_range(records, (id, file), range, new.as_slice(), snapshots)?;
        if let Some((offset, it)) = new {
            self.add_references(RefKind::Live, it.extent(), 1)?;
            if !replaced.has_merged {
                let mapped = (offset, it.extent());
                fragmentation::note_extent(&mut self.records, id, mapped, file.extent_count)?;
            }
        }
        for (offset, whole) in replaced.unmapped {
            let is_kept = self.keeps(whole.since(), scope);
            for part in self.resolved((offset, whole))? {
                if is_kept {
                    self.put_old_extent(id, self.snapshots.current(), part)?;
                }
                self.count(part.1.extent(), [-1, is_kept.into()])?;
            }
        }
        Ok(())
    }

    /// Where the parts of an extent lie now.
    pub(super) fn resolved(&self, (offset, it): (u64, VersionedExtent)) -> Result<Mappings> {
        let parts = self.relocations().resolve((offset, it.extent()));
        parts
            .map(|part| part.map(|(at, part)| (at, VersionedExtent::new(part, it.since()))))
            .collect()
    }

    /// Reserves space for the holes in a range of a file.
    pub fn reserve(&mut self, id: InodeId, range: Range<u64>) -> Result<()> {
        self.edit_file(id, UpdateScope::AllVersions, |tree, file, _| {
            let mut holes = tree.extents().holes(id, range)?.into_iter();
            holes.try_for_each(|hole| reservations::add(&mut tree.records, (id, file), hole))
        })
    }

    /// Records that the bytes of `from` lie at `to` now, for every file and snapshot that has them.
    ///
    /// Both measures of the new pack's use follow from the counts, so the caller must have compared
    /// those with the old pack's referenced bytes.
    pub fn relocate(&mut self, from: Extent, to: PackAddress) -> Result<()> {
        relocations::add(&mut self.records, from, to)?;
        // The relocation leads to the pack even if no count does.
        ref_counts::note_pack(&mut self.records, to.pack);
        for run in self.ref_counts().within(from) {
            let (part, counts) = run?;
            let deltas = [counts.live, counts.old].map(|it| it.min(i64::MAX as u64) as i64);
            let at = to.after((part.at.offset - from.at.offset).into());
            self.count(Extent { at, ..part }, deltas)?;
            self.count(part, deltas.map(|it| -it))?;
        }
        Ok(())
    }

    /// Begins a pass that applies the relocations made so far. Later ones are told from those by
    /// their number.
    pub fn begin_relocation_pass(&mut self) {
        self.records.totals_mut().relocation_pass += 1;
    }

    /// Rewrites a live or an old extent to say where its bytes lie now. It may be split, or merged
    /// with the one before it. No reference count changes.
    pub fn resolve_extent(
        &mut self,
        id: InodeId,
        lifetime: Lifetime,
        (offset, extent): (u64, Extent),
    ) -> Result<()> {
        let kept = (offset, VersionedExtent::new(extent, lifetime.start));
        let parts = self.resolved(kept)?;
        if lifetime.end != FOREVER {
            self.records.remove(&extents::record_of(id, lifetime.end, kept));
            return parts.into_iter().try_for_each(|it| self.put_old_extent(id, lifetime.end, it));
        }
        self.edit_file(id, UpdateScope::AllVersions, |tree, file, _| {
            let range = offset..offset + u64::from(extent.len);
            extents::replace_range(&mut tree.records, (id, file), range, &parts, &tree.snapshots)
                .map(drop)
        })
    }
}
