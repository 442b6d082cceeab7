//! Weighted sums of rows of bytes: the one operation that all coding comes down to.

use smallvec::SmallVec;

/// The next `rows` rows of a [`Dot`], which are added up before they are multiplied.
pub(super) struct Term<'a> {
    /// The number of rows, which is at least 1.
    pub(super) rows: usize,
    /// Whether the first row counts twice, that is, times α.
    pub(super) doubles_first: bool,
    /// One weight for each output.
    pub(super) weights: &'a [u8],
}

/// The plain sum of a [`Dot`]'s first few terms, none of which doubles, and of some of its outputs.
pub(crate) struct Total<'a> {
    /// How many of the first terms are added.
    pub(crate) terms: usize,
    /// Which outputs are added, one bit for each.
    pub(crate) outputs: u32,
    /// The row that the sum is written to.
    pub(crate) row: &'a mut [u8],
}

/// Several weighted sums of the same rows, built term by term and computed in one pass. A layer of
/// most codes fits without allocating.
pub(crate) struct Dot<'a> {
    pub(super) terms: SmallVec<[Term<'a>; 32]>,
    pub(super) rows: SmallVec<[&'a [u8]; 64]>,
    pub(super) upcoming: SmallVec<[*const u8; 64]>,
}

impl<'a> Dot<'a> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { terms: SmallVec::new(), rows: SmallVec::new(), upcoming: SmallVec::new() }
    }

    /// Adds `weights[j]` times the sum of `rows`, if there are any, to output `j`.
    pub(crate) fn term(&mut self, weights: &'a [u8], rows: impl IntoIterator<Item = &'a [u8]>) {
        self.term_with_double(weights, None, rows);
    }

    /// Adds a term as [`Dot::term`] does, with twice `doubled` in its sum. That costs far less than
    /// a term of its own.
    pub(crate) fn term_with_double(
        &mut self,
        weights: &'a [u8],
        doubled: Option<&'a [u8]>,
        rows: impl IntoIterator<Item = &'a [u8]>,
    ) {
        let (before, doubles_first) = (self.rows.len(), doubled.is_some());
        doubled.into_iter().chain(rows).for_each(|row| self.rows.push(row));
        if self.rows.len() > before {
            self.terms.push(Term { rows: self.rows.len() - before, doubles_first, weights });
        }
    }

    /// Names a row that will be needed next, to be brought into cache while this one is computed.
    /// The processor's own prefetcher follows few streams, and stops at the end of each page.
    pub(crate) fn prefetch(&mut self, row: &[u8]) {
        self.upcoming.push(row.as_ptr());
    }

    /// Returns the rows that make up a total of the first `terms` terms and the `chosen` outputs.
    pub(super) fn summands<'b>(
        &'b self,
        outputs: &'b [&mut [u8]],
        (terms, chosen): (usize, u32),
    ) -> impl Iterator<Item = &'b [u8]> {
        let rows = &self.rows[..self.terms[..terms].iter().map(|term| term.rows).sum()];
        let outputs = (0..u32::BITS).zip(outputs).filter(move |(bit, _)| chosen >> bit & 1 == 1);
        rows.iter().copied().chain(outputs.map(|(_, row)| &**row))
    }

    /// The common length of the rows. Panics as [`Dot::write`] does.
    pub(super) fn checked_length(&self, outputs: &[&mut [u8]], total: Option<&Total>) -> usize {
        let mut written = outputs.iter().chain(total.map(|total| &total.row)).map(|row| row.len());
        let length = written.next().or(self.rows.first().map(|row| row.len())).unwrap_or(0);
        assert!(written.all(|other| other == length), "output lengths differ");
        assert!(self.rows.iter().all(|row| row.len() == length), "input lengths differ");
        assert!(self.terms.iter().all(|term| term.weights.len() == outputs.len()), "weights");
        length
    }
}
