//! The definitions that fix the stored bytes: sections, layers, partners and points.
//!
//! The nodes stand in *sections* of equal size, the last one padded with *virtual* nodes whose
//! symbols are zero. A layer's number has one digit per section, and the digit *selects* one of the
//! section's positions. Every other stored symbol (C) has a *partner*. Its *uncoupled* symbol (U)
//! is itself plus α times that partner, where α is the element 2 of GF(2^8), and a layer's
//! uncoupled symbols are a Reed-Solomon codeword.

use crate::code::gray::reflected_order;
use crate::code::{Geometry, MAX_NODES, MAX_SUB_CHUNKS, NodeIndex, NodeSet};
use crate::gf::{Column, alpha_to};

/// Larger sections would repair from less, but have more layers than a shard has sub-chunks.
const MAX_SECTION_SIZE: usize = 4;
const MIN_SECTION_SIZE: usize = 2;
const MAX_SECTIONS: usize = MAX_NODES / MIN_SECTION_SIZE;

/// The rule for the size of the sections, in which the two kinds of this code differ.
#[derive(Clone, Copy)]
pub(in crate::code) enum Sections {
    /// One position fewer than there are checks, which leaves a check for a second loss.
    BelowParity,
    /// The same, but three positions at parity 3, where the repair of one node then meets the
    /// cut-set bound.
    ThreeAtParityThree,
}

impl Sections {
    /// Positions per section.
    pub(in crate::code) fn size(self, geometry: Geometry) -> usize {
        match (self, geometry.parity()) {
            (Self::ThreeAtParityThree, 3) => 3,
            (_, parity) => (parity - 1).clamp(MIN_SECTION_SIZE, MAX_SECTION_SIZE),
        }
    }
}

/// A set of positions, one bit each: the nodes, and after them the virtual nodes.
pub(super) type Positions = u32;

/// The positions of `nodes`.
pub(super) fn positions_of(nodes: NodeSet) -> Positions {
    nodes.iter().fold(0, |set, node| set | 1 << node.get())
}

/// The members of `set`, in ascending order.
pub(super) fn members(mut set: Positions) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(lowest)
    })
}

/// The weights with which a position's uncoupled symbol enters the checks.
pub(super) fn column(position: usize) -> Column {
    Column::powers_of(alpha_to(position))
}

/// The place of one symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cell {
    pub(super) position: usize,
    pub(super) row: usize,
}

impl Cell {
    pub(super) fn of(node: NodeIndex, row: usize) -> Self {
        Self { position: node.get(), row }
    }

    pub(super) fn is_in(self, set: Positions) -> bool {
        set >> self.position & 1 == 1
    }
}

/// The cells of a codeword whose shards are cut into *rows*: whole layers, or single sub-chunks.
pub(super) struct Grid {
    pub(super) geometry: Geometry,
    /// Positions per section (q in the literature).
    size: usize,
    /// Consecutive rows that belong to one layer. They are coded apart from each other.
    repeat: usize,
    /// For each position: its section (y), its place there (x), and the rows per step of that
    /// digit.
    places: Vec<(usize, usize, usize)>,
    /// For each row, the digit of each section (z_y).
    digits: Vec<[u8; MAX_SECTIONS]>,
}

impl Grid {
    /// Returns the grid with one row per layer.
    pub(super) fn of_layers(geometry: Geometry, sections: Sections) -> Self {
        Self::new(geometry, sections.size(geometry), |_| 1)
    }

    /// Returns the grid with one row per sub-chunk. Each layer takes as many sub-chunks as fit.
    pub(super) fn of_sub_chunks(geometry: Geometry, sections: Sections) -> Self {
        Self::new(geometry, sections.size(geometry), |layers| MAX_SUB_CHUNKS / layers)
    }

    fn new(geometry: Geometry, size: usize, repeat: impl Fn(usize) -> usize) -> Self {
        let sections = geometry.nodes().div_ceil(size);
        let layers = size.pow(sections as u32);
        let repeat = repeat(layers);
        let stride = |section: usize| repeat * size.pow(section as u32);
        let place = |position| (position / size, position % size, stride(position / size));
        let digits = |row| std::array::from_fn(|section| (row / stride(section) % size) as u8);
        let places = (0..sections * size).map(place).collect();
        Self { geometry, size, repeat, places, digits: (0..layers * repeat).map(digits).collect() }
    }

    pub(super) fn rows(&self) -> usize {
        self.digits.len()
    }

    /// Returns the order in which to store the layers, each by its first row. The last section's
    /// digit varies fastest, because that section may have the fewest nodes.
    pub(super) fn row_order(&self) -> Vec<usize> {
        let steps = |section: &[(usize, usize, usize)]| {
            section.iter().map(|(_, place, stride)| place * stride).collect()
        };
        reflected_order(self.places.chunks(self.size).map(steps))
    }

    /// Every position.
    pub(super) fn all(&self) -> Positions {
        (1 << self.places.len()) - 1
    }

    pub(super) fn virtual_nodes(&self) -> Positions {
        self.all() >> self.geometry.nodes() << self.geometry.nodes()
    }

    /// How many uncoupled symbols of a row determine the rest.
    pub(super) fn dimension(&self) -> usize {
        self.places.len() - self.geometry.parity()
    }

    /// The positions of each section.
    fn sections(&self) -> impl Iterator<Item = Positions> + use<> {
        let size = self.size;
        (0..self.places.len()).step_by(size).map(move |first| ((1 << size) - 1) << first)
    }

    /// All positions of the sections that hold any of `positions`.
    pub(super) fn sections_of(&self, positions: Positions) -> Positions {
        self.sections().filter(|section| section & positions != 0).sum()
    }

    /// How many places after `position` the one that `row` selects in its section is, cyclically.
    pub(super) fn offset(&self, position: usize, row: usize) -> usize {
        let (section, place, _) = self.places[position];
        (usize::from(self.digits[row][section]) + self.size - place) % self.size
    }

    /// The position that `row` selects in each section.
    pub(super) fn selected(&self, row: usize) -> Positions {
        let firsts = (0..self.places.len()).step_by(self.size);
        firsts.zip(self.digits[row]).fold(0, |set, (first, digit)| set | 1 << first << digit)
    }

    /// Returns a cell's partner: the cell with place and digit swapped. A cell whose place equals
    /// its digit has none.
    pub(super) fn partner(&self, Cell { position, row }: Cell) -> Option<Cell> {
        let (section, place, stride) = self.places[position];
        let digit = usize::from(self.digits[row][section]);
        (digit != place).then(|| Cell {
            position: position - place + digit,
            row: row - digit * stride + place * stride,
        })
    }

    /// Sorts `rows` so that each follows those that select a present position where it selects a
    /// `missing` one. The digits of the sections that miss most vary fastest, so that what one row
    /// leaves for another is soon used up.
    pub(super) fn sort_for_solving(&self, rows: &mut [usize], missing: Positions) {
        let mut sections = Vec::from_iter(self.sections().enumerate());
        sections.reverse();
        sections.sort_by_key(|(_, section)| (section & missing).count_ones());
        rows.sort_by_cached_key(|&row| {
            sections.iter().fold(row % self.repeat, |key, &(section, _)| {
                let digit = usize::from(self.digits[row][section]);
                let is_missing = missing >> (section * self.size + digit) & 1;
                (2 * key + is_missing as usize) * self.size + digit
            })
        });
    }
}
