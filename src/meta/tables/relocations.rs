//! The relocation map, which says where moved bytes lie now.
//!
//! Moving bytes adds a *relocation* here and changes no extent, so it costs the same however many
//! files and snapshots share the bytes. Reads resolve each extent through the map. The metadata GC
//! *applies* the map in bulk: it rewrites all extents, and then drops the relocations that it began
//! with.
//!
//! A relocation always leads to a later address, so no chain of them is a cycle.

use super::ref_counts::RefCounts;
use crate::format::pack::PackAddress;
use crate::meta::record::checksum::mix;
use crate::meta::record::extent::Extent;
use crate::meta::sorted_map::SortedMap;

/// The new address of some bytes. The old address is its key.
#[derive(Clone, Copy)]
struct Relocation {
    at: PackAddress,
    len: u32,
    /// Covers the other fields and the old address.
    checksum: u32,
}

impl Relocation {
    fn new(from: PackAddress, Extent { at, len }: Extent) -> Self {
        let words = [from.pack.0, from.offset.into(), at.pack.0, at.offset.into(), len.into()];
        Self { at, len, checksum: mix(words) }
    }
}

/// The relocations that one pass of the metadata GC will apply.
#[derive(Default)]
struct RelocationBatch {
    by_old_address: SortedMap<PackAddress, Relocation>,
    count: u64,
    /// The most extents that applying these relocations can split in two.
    splits: u64,
}

impl RelocationBatch {
    /// The last relocation at or before an old address. One that has changed in memory is ignored.
    /// Its extents then lead to bytes without a reference count, which the next checkpoint notices.
    fn floor(&self, at: PackAddress) -> Option<(PackAddress, Extent)> {
        let (from, relocation) = self.by_old_address.floor(at)?;
        let to = Extent { at: relocation.at, len: relocation.len };
        (Relocation::new(from, to).checksum == relocation.checksum).then_some((from, to))
    }

    /// Shortens `extent` so that it ends where the next relocation begins.
    fn clip_at_next(&self, extent: Extent) -> Extent {
        let next = self.by_old_address.iter_from(extent.at.after(1)).next().map(|(from, _)| from);
        let next = next.filter(|from| *from < extent.end());
        Extent { len: next.map_or(extent.len, |from| from.offset - extent.at.offset), ..extent }
    }
}

/// Maps the old addresses of moved bytes to their new ones.
#[derive(Default)]
pub(crate) struct RelocationMap {
    /// The relocations that the metadata GC is applying.
    applying: RelocationBatch,
    /// The relocations that have come since that pass began.
    newer: RelocationBatch,
}

impl RelocationMap {
    pub fn count(&self) -> u64 {
        self.applying.count + self.newer.count
    }

    /// The relocations, and the most extents that applying them can add.
    pub fn count_with_splits(&self) -> u64 {
        self.count() + self.applying.splits + self.newer.splits
    }

    /// Where the first bytes of `extent` lie now. The result is shorter than `extent` if the rest
    /// lies elsewhere.
    pub fn resolve_front(&self, mut extent: Extent) -> Extent {
        for batch in [&self.applying, &self.newer].into_iter().filter(|batch| batch.count > 0) {
            while let Some((from, to)) = batch.floor(extent.at)
                && from.pack == extent.at.pack
                && let skipped = extent.at.offset - from.offset
                && skipped < to.len
            {
                extent = Extent {
                    at: to.at.after(skipped.into()),
                    len: extent.len.min(to.len - skipped),
                };
            }
            extent = batch.clip_at_next(extent);
        }
        extent
    }

    /// Whether any byte of `extent` has moved.
    pub fn has_moved(&self, extent: Extent) -> bool {
        self.resolve_front(extent) != extent
    }

    /// Where the parts of an extent at a file offset lie now, each with its own file offset.
    pub fn resolve(&self, (offset, extent): (u64, Extent)) -> impl Iterator<Item = (u64, Extent)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let rest = Extent { at: extent.at.after(done.into()), len: extent.len - done };
            let part = (rest.len > 0).then(|| self.resolve_front(rest))?;
            let start = offset + u64::from(done);
            done += part.len;
            Some((start, part))
        })
    }

    /// Like `resolve`, for a caller that needs no file offsets.
    pub fn resolve_parts(&self, extent: Extent) -> impl Iterator<Item = Extent> {
        self.resolve((0, extent)).map(|(_, part)| part)
    }

    /// Records a move. Neither address may have moved before, and `to` must be the later one.
    /// `ref_counts` are as they were before the move.
    pub fn add(&mut self, from: Extent, to: PackAddress, ref_counts: &RefCounts) {
        let batch = &mut self.newer;
        let before = batch.floor(from.at).filter(|(start, before)| {
            start.after(before.len.into()) == from.at && before.end() == to
        });
        // A move that continues the last one undoes the split at that one's end.
        let undone = before.map_or(0, |_| ref_counts.extents_across(to, from.at));
        let splits = [from.at, from.end()].map(|at| ref_counts.extents_across(at, at));
        batch.splits = (batch.splits + splits[0] + splits[1]).saturating_sub(undone);
        let (start, moved) = match before {
            Some((start, before)) => (start, Extent { len: before.len + from.len, ..before }),
            None => (from.at, Extent { at: to, ..from }),
        };
        let replaced = batch.by_old_address.insert(start, Relocation::new(start, moved));
        batch.count += u64::from(replaced.is_none());
    }

    /// Selects the relocations for a pass over all extents: those of an unfinished pass, or else
    /// all.
    pub fn begin_applying(&mut self) {
        if self.applying.count == 0 {
            self.applying = std::mem::take(&mut self.newer);
        }
    }

    /// Drops the selected relocations, which no extent needs any more.
    pub fn finish_applying(&mut self) {
        self.applying = RelocationBatch::default();
    }
}
