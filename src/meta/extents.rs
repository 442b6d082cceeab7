//! Where a file's bytes were put. What no extent covers is a hole.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::checks::parity;
use super::sorted::Sorted;
use super::timeline::{Timeline, Version};
use crate::format::pack::{PackAddress, PackId};

/// Beyond any pack's length, and far from overflow.
const PACK_LIMIT_BYTES: u32 = 1 << 30;

/// The bit of an offset in a pack that holds the parity of a `Dated`.
const PARITY_BIT: u32 = 1 << 31;

/// A run of bytes that lies in one pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub at: PackAddress,
    pub len: u32,
}

impl Extent {
    pub fn whole_pack(pack: PackId) -> Self {
        Self { at: PackAddress { pack, offset: 0 }, len: PACK_LIMIT_BYTES }
    }

    pub fn end(self) -> PackAddress {
        self.at.after(self.len.into())
    }

    pub(super) fn is_possible(self) -> bool {
        let end = self.at.offset.checked_add(self.len);
        self.len > 0
            && end.is_some_and(|end| end <= PACK_LIMIT_BYTES)
            && self.at.pack < PackId::END_OF_DATA
    }

    /// The part of an extent at file offset `start` that lies in `range`, and its file offset.
    pub(super) fn clip(self, start: u64, range: &Range<u64>) -> Option<(u64, Self)> {
        let (from, to) = (start.max(range.start), (start + u64::from(self.len)).min(range.end));
        (from < to)
            .then(|| (from, Self { at: self.at.after(from - start), len: (to - from) as u32 }))
    }
}

/// An extent and the version that it came in, without padding.
#[derive(Clone, Copy)]
#[repr(C, packed(2))]
pub(super) struct Dated {
    pack: (u16, u16, u16),
    offset: u32,
    len: u32,
    since: Version,
}

impl Dated {
    pub fn new(Extent { at, len }: Extent, since: Version) -> Self {
        let pack = at.pack.0;
        Self {
            pack: (pack as u16, (pack >> 16) as u16, (pack >> 32) as u16),
            offset: at.offset,
            len,
            since,
        }
    }

    pub fn extent(self) -> Extent {
        let (low, middle, high) = self.pack;
        let pack = PackId(u64::from(low) | u64::from(middle) << 16 | u64::from(high) << 32);
        Extent { at: PackAddress { pack, offset: self.offset & !PARITY_BIT }, len: self.len }
    }

    /// With the parity that it needs under a key, whose parts are given as their exclusive or.
    pub fn under(self, key: u64) -> Self {
        let flip = if self.is_sound_under(key) { 0 } else { PARITY_BIT };
        Self { offset: self.offset ^ flip, ..self }
    }

    pub fn is_sound_under(self, key: u64) -> bool {
        parity(key ^ self.extent().at.pack.0 ^ u64::from(self.offset ^ self.len ^ self.since)) == 0
    }

    /// As faulty memory would. `bit` is any number.
    #[cfg(test)]
    pub fn flip(&mut self, bit: usize) {
        match bit / 32 % 4 {
            0 => self.pack.0 ^= 1 << (bit % 16),
            1 => self.offset ^= 1 << (bit % 32),
            2 => self.len ^= 1 << (bit % 31),
            _ => self.since ^= 1 << (bit % 32),
        }
    }

    pub fn since(self) -> Version {
        self.since
    }

    /// This and `next` as one, if they run on in the file and in their pack, and no version tells them apart.
    pub fn join(
        self,
        start: u64,
        (offset, next): (u64, Self),
        timeline: &Timeline,
    ) -> Option<Self> {
        let runs_on =
            start + u64::from(self.len) == offset && self.extent().end() == next.extent().at;
        (runs_on && timeline.are_coeval(self.since, next.since)).then(|| Self {
            len: self.len + next.len,
            since: self.since.max(next.since),
            ..self
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(2))]
pub(super) struct Offset(u64);

pub(super) struct Many {
    map: Sorted<Offset, Dated>,
    count: u64,
    mapped_bytes: u64,
}

/// By file offset. Most files have one, which needs no allocation.
#[allow(private_interfaces, reason = "only this module looks inside")]
pub(crate) enum Extents {
    /// None, with the bytes that an earlier version of the file had. Its extents are kept apart.
    Outline(u64),
    One(Offset, Dated),
    Many(Box<Many>),
}

impl Default for Extents {
    fn default() -> Self {
        Self::Outline(0)
    }
}

impl Extents {
    pub fn count(&self) -> u64 {
        match self {
            Self::Outline(_) => 0,
            Self::One(..) => 1,
            Self::Many(many) => many.count,
        }
    }

    pub fn mapped_bytes(&self) -> u64 {
        match self {
            Self::Outline(bytes) => *bytes,
            Self::One(_, only) => only.len.into(),
            Self::Many(many) => many.mapped_bytes,
        }
    }

    /// The last that starts at or before `offset`.
    pub(super) fn floor(&self, offset: u64) -> Option<(u64, Dated)> {
        match self {
            Self::Outline(_) => None,
            Self::One(start, only) => Some((start.0, *only)).filter(|(start, _)| *start <= offset),
            Self::Many(many) => many.map.floor(Offset(offset)).map(|(start, it)| (start.0, *it)),
        }
    }

    /// Whole extents, from the first that ends after `offset`.
    pub(super) fn from(&self, offset: u64) -> impl Iterator<Item = (u64, Dated)> {
        let (one, many) = match self {
            Self::Outline(_) => (None, None),
            Self::One(start, only) => (Some((*start, only)), None),
            Self::Many(many) => {
                let first = self.floor(offset).map_or(offset, |(start, _)| start);
                (None, Some(many.map.from(Offset(first))))
            }
        };
        let all =
            one.into_iter().chain(many.into_iter().flatten()).map(|(start, it)| (start.0, *it));
        all.skip_while(move |(start, it)| start + u64::from(it.len) <= offset)
    }

    /// The parts of `range` that are not mapped.
    pub fn holes(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let (mut holes, mut start) = (Vec::new(), range.start);
        for (offset, it) in self.from(range.start).take_while(|(offset, _)| *offset < range.end) {
            holes.extend((start < offset).then_some(start..offset));
            start = offset + u64::from(it.len);
        }
        holes.extend((start < range.end).then_some(start..range.end));
        holes
    }

    #[cfg(test)]
    pub(super) fn get_mut(&mut self, start: u64) -> Option<&mut Dated> {
        match self {
            Self::Outline(_) => None,
            Self::One(_, only) => Some(only),
            Self::Many(many) => many.map.get_mut(Offset(start)),
        }
    }

    fn put(&mut self, start: u64, new: Dated) {
        let new = new.under(start);
        match *self {
            Self::Many(ref mut many) => {
                let old = many.map.insert(Offset(start), new);
                many.count += u64::from(old.is_none());
                many.mapped_bytes += u64::from(new.len);
                many.mapped_bytes =
                    many.mapped_bytes.saturating_sub(old.map_or(0, |old| u64::from(old.len)));
            }
            Self::One(other, first) if other != Offset(start) => {
                let mut map = Sorted::default();
                // It keeps its parity, right or wrong.
                map.insert(other, first);
                let many = Many { map, count: 1, mapped_bytes: first.len.into() };
                *self = Self::Many(Box::new(many));
                self.put(start, new);
            }
            _ => *self = Self::One(Offset(start), new),
        }
    }

    fn remove(&mut self, start: u64) {
        match self {
            Self::Many(many) if many.count > 1 => {
                if let Some(old) = many.map.remove(Offset(start)) {
                    (many.count, many.mapped_bytes) =
                        (many.count - 1, many.mapped_bytes.saturating_sub(old.len.into()));
                }
            }
            _ => *self = Self::default(),
        }
    }

    /// Makes `range` a hole, telling `freed` of each part that was mapped, and since when. False if
    /// an extent that it has met is unsound.
    pub(super) fn punch(
        &mut self,
        range: Range<u64>,
        mut freed: impl FnMut((u64, Extent), Version),
    ) -> bool {
        let mut is_sound = true;
        loop {
            let Some((start, old)) = self.from(range.start).next() else { return is_sound };
            is_sound &= old.is_sound_under(start);
            let Some(part) = old.extent().clip(start, &range) else { return is_sound };
            let dated = |(offset, extent)| (offset, Dated::new(extent, old.since));
            match old.extent().clip(start, &(0..range.start)).map(dated) {
                Some((start, front)) => self.put(start, front),
                None => self.remove(start),
            }
            if let Some((offset, back)) =
                old.extent().clip(start, &(range.end..u64::MAX)).map(dated)
            {
                self.put(offset, back);
            }
            freed(part, old.since);
        }
    }

    /// Maps an extent into a hole, joining it to the one before if it can. Says whether it did.
    pub(super) fn fill(&mut self, offset: u64, new: Dated, timeline: &Timeline) -> bool {
        let join = |(start, before): (u64, Dated)| {
            Some((start, before.join(start, (offset, new), timeline)?))
        };
        let joined =
            self.floor(offset).filter(|(start, it)| it.is_sound_under(*start)).and_then(join);
        let (start, whole) = joined.unwrap_or((offset, new));
        self.put(start, whole);
        joined.is_some()
    }
}
