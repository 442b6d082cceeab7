//! The parts into which a repair cuts a shard.
//!
//! A repair uses only the three digits of one group. Their slots cut a shard into a *cube* of 27
//! cells, and whatever is read, sent or found is a *region*: a set of those cells.

use std::ops::BitOr;

use itertools::Itertools;

use super::construction::{Digit, GROUPS, LAYERS};

/// The digits that flip one group.
const AXES: usize = GROUPS - 1;

/// For each axis, the cells in its slot 0. An octal digit is three cells along the first axis.
const SLOT_ZERO: [u32; AXES] = [0o111_111_111, 0o007_007_007, 0o000_000_777];

/// Sub-chunks in a cell.
const CELL_ROWS: usize = LAYERS / 27;

/// A set of cells of a [`Cube`], one bit each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Region(u32);

impl Region {
    /// The number of sub-chunks.
    pub(super) fn rows(self) -> usize {
        self.0.count_ones() as usize * CELL_ROWS
    }

    pub(super) fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl BitOr for Region {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Collects the union.
impl FromIterator<Region> for Region {
    fn from_iter<I: IntoIterator<Item = Self>>(regions: I) -> Self {
        regions.into_iter().fold(Self::default(), Self::bitor)
    }
}

/// The cut of a shard along the digits of one group.
pub(super) struct Cube {
    /// The group's home digit, and then its others.
    pub(super) digits: [Digit; AXES],
    /// The cell of each layer.
    cells: Vec<Region>,
}

impl Cube {
    /// The whole shard.
    pub(super) const ALL: Region = Region(0o777_777_777);

    pub(super) fn of(group: usize) -> Self {
        let digits = [1, 2, 3].map(|step| Digit::between(group, (group + step) % GROUPS));
        let cell = |layer| digits.iter().rev().fold(0, |cell, digit| 3 * cell + digit.of(layer));
        Self { digits, cells: (0..LAYERS).map(|layer| Region(1 << cell(layer))).collect() }
    }

    /// The region in which each of these digits has the slot that is given with it.
    pub(super) fn region(&self, slots: impl IntoIterator<Item = (Digit, usize)>) -> Region {
        Region(slots.into_iter().fold(Self::ALL.0, |cells, (digit, slot)| {
            let (axis, _) = (self.digits.iter().find_position(|&&own| own == digit))
                .expect("the digit belongs to the cube's group");
            cells & (SLOT_ZERO[axis] << (slot * 3usize.pow(axis as u32)))
        }))
    }

    /// The places of `region`'s sub-chunks in a buffer that holds those of `within`, in order.
    pub(super) fn rows(&self, region: Region, within: Region) -> impl Iterator<Item = usize> {
        let held = self.cells.iter().filter(move |cell| cell.overlaps(within));
        held.positions(move |cell| cell.overlaps(region))
    }
}
