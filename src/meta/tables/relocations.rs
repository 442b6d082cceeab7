//! The relocation map, which says where moved bytes lie now.
//!
//! Moving bytes adds a *relocation* here and changes no extent, so it costs the same however many
//! files and snapshots share the bytes. Reads resolve each extent through the map. The metadata GC
//! *applies* the map in bulk: it rewrites all extents, and then drops the relocations that it began
//! with.
//!
//! A relocation always leads to a later address, so no chain of them is a cycle.

use super::records::Records;
use super::ref_counts::RefCounts;
use crate::error::Result;
use crate::format::pack::PackAddress;
use crate::meta::record::extent::Extent;
use crate::meta::record::key::{Key, KeyRange, Table};
use crate::meta::record::stored::Record;

/// Maps the old addresses of moved bytes to their new ones.
#[derive(Clone, Copy)]
pub(crate) struct RelocationMap<'a>(pub &'a Records);

impl<'a> RelocationMap<'a> {
    pub fn count(self) -> u64 {
        self.0.totals().relocations
    }

    /// Where the first bytes of `extent` lie now. The result is shorter than `extent` if the rest
    /// lies elsewhere.
    pub fn resolve_front(self, mut extent: Extent) -> Result<Extent> {
        if self.count() == 0 {
            return Ok(extent);
        }
        loop {
            let all = KeyRange::of_pack(Table::Relocations, extent.at.pack);
            let next = self.0.scan(all.after(Key::Relocation { end: extent.at })).next();
            let Some(Record::Relocation { from, to, .. }) = next.transpose()? else {
                return Ok(extent);
            };
            let Some(skipped) = extent.at.offset.checked_sub(from.at.offset) else {
                return Ok(Extent {
                    len: extent.len.min(from.at.offset - extent.at.offset),
                    ..extent
                });
            };
            extent =
                Extent { at: to.after(skipped.into()), len: extent.len.min(from.len - skipped) };
        }
    }

    /// Whether any byte of `extent` has moved.
    pub fn has_moved(self, extent: Extent) -> Result<bool> {
        Ok(self.resolve_front(extent)? != extent)
    }

    /// Where the parts of an extent at a file offset lie now, each with its own file offset.
    pub fn resolve(
        self,
        (offset, extent): (u64, Extent),
    ) -> impl Iterator<Item = Result<(u64, Extent)>> + use<'a> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let rest = Extent { at: extent.at.after(done.into()), len: extent.len - done };
            let part = (rest.len > 0).then(|| self.resolve_front(rest))?;
            let start = offset + u64::from(done);
            done += part.as_ref().map_or(rest.len, |part| part.len);
            Some(part.map(|part| (start, part)))
        })
    }

    /// Like `resolve`, for a caller that needs no file offsets.
    pub fn resolve_parts(self, extent: Extent) -> impl Iterator<Item = Result<Extent>> + use<'a> {
        self.resolve((0, extent)).map(|part| Ok(part?.1))
    }
}

/// Records a move. Neither address may have moved before, and `to` must be the later one. The
/// reference counts must be as they were before the move.
pub(crate) fn add(records: &mut Records, from: Extent, to: PackAddress) -> Result<()> {
    let (counts, pass) = (RefCounts(records), records.totals().relocation_pass);
    let splits =
        counts.extents_across(from.at, from.at)? + counts.extents_across(from.end(), from.end())?;
    match records.get(Key::Relocation { end: from.at })? {
        Some(
            ref last @ Record::Relocation { from: start, to: target, pass: own, splits: earlier },
        ) if own == pass && target.after(start.len.into()) == to && from.end() <= target => {
            // A move that continues the last one undoes the split at that one's end.
            let undone = counts.extents_across(to, from.at)?;
            let splits = (u64::from(earlier) + splits).saturating_sub(undone);
            let from = Extent { len: start.len + from.len, ..start };
            let splits = splits.try_into().unwrap_or(u32::MAX);
            records.replace(last, &Record::Relocation { from, to: target, pass, splits });
        }
        _ => {
            let splits = splits.try_into().unwrap_or(u32::MAX);
            records.insert(&Record::Relocation { from, to, pass, splits })
        }
    }
    Ok(())
}
