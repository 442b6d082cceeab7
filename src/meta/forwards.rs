//! Where bytes have moved to. Moving them leaves a note here and changes no extent, so it costs the
//! same however many files and snapshots share them. Extents are brought up to date in bulk.

use super::Extent;
use super::checks::mix;
use super::sorted::Sorted;
use super::usage::Usage;
use crate::format::pack::PackAddress;

/// Where some bytes lie now.
#[derive(Clone, Copy)]
struct Note {
    at: PackAddress,
    len: u32,
    /// Of these and the old place.
    checksum: u32,
}

impl Note {
    fn new(from: PackAddress, Extent { at, len }: Extent) -> Self {
        let words = [from.pack.0, from.offset.into(), at.pack.0, at.offset.into(), len.into()];
        Self { at, len, checksum: mix(words) }
    }
}

/// By the old place. No note leads back to an earlier one.
#[derive(Default)]
struct Notes {
    moved: Sorted<PackAddress, Note>,
    count: u64,
    /// How many extents they cut in two, at most.
    cuts: u64,
}

#[derive(Default)]
pub(super) struct Forwards {
    /// Those that the extents are being rid of.
    older: Notes,
    newer: Notes,
}

impl Forwards {
    pub fn count(&self) -> u64 {
        self.older.count + self.newer.count
    }

    /// The notes, and the extents that following them would add.
    pub fn records(&self) -> u64 {
        self.count() + self.older.cuts + self.newer.cuts
    }

    /// Where the front of `extent` lies now.
    pub fn front(&self, mut extent: Extent) -> Extent {
        for notes in [&self.older, &self.newer].into_iter().filter(|notes| notes.count > 0) {
            while let Some((from, to)) = notes.floor(extent.at)
                && from.pack == extent.at.pack
                && let skipped = extent.at.offset - from.offset
                && skipped < to.len
            {
                extent = Extent {
                    at: to.at.after(skipped.into()),
                    len: extent.len.min(to.len - skipped),
                };
            }
            extent = notes.short_of_the_next(extent);
        }
        extent
    }

    pub fn has_moved(&self, extent: Extent) -> bool {
        self.front(extent) != extent
    }

    /// Where the parts of an extent at a file offset lie now, each with its own offset.
    pub fn resolve(&self, (offset, extent): (u64, Extent)) -> impl Iterator<Item = (u64, Extent)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let rest = Extent { at: extent.at.after(done.into()), len: extent.len - done };
            let part = (rest.len > 0).then(|| self.front(rest))?;
            let start = offset + u64::from(done);
            done += part.len;
            Some((start, part))
        })
    }

    /// Neither place has moved before, and `to` is the later. `usage` is as it was before the move.
    pub fn add(&mut self, from: Extent, to: PackAddress, usage: &Usage) {
        let notes = &mut self.newer;
        let before = notes.floor(from.at).filter(|(start, before)| {
            start.after(before.len.into()) == from.at && before.end() == to
        });
        // A move that runs on from the last one mends the cut at that one's end.
        let mended = before.map_or(0, |_| usage.extents_across(to, from.at));
        let cuts = [from.at, from.end()].map(|at| usage.extents_across(at, at));
        notes.cuts = (notes.cuts + cuts[0] + cuts[1]).saturating_sub(mended);
        let (start, moved) = before
            .map_or((from.at, Extent { at: to, ..from }), |(start, before)| {
                (start, Extent { len: before.len + from.len, ..before })
            });
        notes.count += u64::from(notes.moved.insert(start, Note::new(start, moved)).is_none());
    }

    /// Before all extents are gone through.
    pub fn begin_round(&mut self) {
        if self.older.count == 0 {
            self.older = std::mem::take(&mut self.newer);
        }
    }

    pub fn end_round(&mut self) {
        self.older = Notes::default();
    }
}

impl Notes {
    /// The last note at or before an old place. One that has changed in memory is passed over. Its
    /// extents then lead to bytes that are not counted, which the next checkpoint notices.
    fn floor(&self, at: PackAddress) -> Option<(PackAddress, Extent)> {
        let (from, note) = self.moved.floor(at)?;
        let to = Extent { at: note.at, len: note.len };
        (Note::new(from, to).checksum == note.checksum).then_some((from, to))
    }

    /// Cuts it off where another note begins.
    fn short_of_the_next(&self, extent: Extent) -> Extent {
        let next = self.moved.from(extent.at.after(1)).next().map(|(from, _)| from);
        let next = next.filter(|from| *from < extent.end());
        Extent { len: next.map_or(extent.len, |from| from.offset - extent.at.offset), ..extent }
    }
}
