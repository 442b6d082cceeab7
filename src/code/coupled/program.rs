//! A list of weighted sums of rows of bytes, and the loop that computes them.

use std::mem::{replace, take};
use std::ops::Range;
use std::sync::Arc;

use crate::config::code::{PROGRAM_STRIP_BYTES, ROWS_IN_L2_CACHE};
use crate::gf::{Dot, Matrix};

/// Scratch rows start on a cache line.
const LINE_BYTES: usize = 64;

/// The number of a row: first the inputs, then the outputs, then the intermediate results.
pub(super) type Row = u16;

/// One input of a step's matrix: the sum of up to three rows, of which the first is doubled.
pub(super) type RowSum = [Option<Row>; 3];

/// One multiplication of a matrix by some terms.
struct ProgramStep {
    matrix: Arc<Matrix>,
    terms: Range<usize>,
    targets: Range<usize>,
    /// The rows to prefetch while the step runs.
    upcoming: Range<usize>,
}

/// A fixed sequence of steps that computes output rows from input rows.
pub(super) struct Program {
    inputs: usize,
    outputs: usize,
    /// Rows for intermediate results.
    scratch: usize,
    steps: Vec<ProgramStep>,
    /// The three lists that the steps' ranges refer to.
    terms: Vec<RowSum>,
    targets: Vec<Row>,
    upcoming: Vec<Row>,
}

impl Program {
    pub(super) fn new(inputs: usize, outputs: usize) -> Self {
        let (steps, terms, targets, upcoming) = Default::default();
        Self { inputs, outputs, scratch: 0, steps, terms, targets, upcoming }
    }

    /// A row for one intermediate result.
    pub(super) fn new_row(&mut self) -> Row {
        self.scratch += 1;
        (self.inputs + self.outputs + self.scratch - 1) as Row
    }

    /// Appends the step that writes `matrix` times `terms` to `targets`.
    pub(super) fn push(&mut self, matrix: Arc<Matrix>, terms: &[RowSum], targets: &[Row]) {
        let (terms, targets) = (append(&mut self.terms, terms), append(&mut self.targets, targets));
        self.steps.push(ProgramStep { matrix, terms, targets, upcoming: 0..0 });
    }

    /// Readies the program to run, once it has all its steps.
    pub(super) fn finish(mut self) -> Self {
        self.plan_prefetches();
        self.share_scratch();
        self
    }

    /// Decides which rows each step prefetches. A step of several terms is long enough to prefetch
    /// for the next such step, and for the short steps that follow that one.
    fn plan_prefetches(&mut self) {
        let mut expiry = vec![0; self.inputs + self.outputs];
        let (mut clock, mut current, mut previous) = (0, None, None);
        for index in 0..self.steps.len() {
            let ProgramStep { terms, targets, .. } = &self.steps[index];
            if terms.len() > 1 {
                previous = current.replace(index).map(|step| (step, self.upcoming.len()));
            }
            let sources = self.terms[terms.clone()].iter().flatten().flatten();
            for &row in sources.chain(&self.targets[targets.clone()]) {
                clock += 1;
                let Some(expiry) = expiry.get_mut(usize::from(row)) else { continue };
                if replace(expiry, clock + ROWS_IN_L2_CACHE) < clock {
                    self.upcoming.push(row);
                }
            }
            if let Some((step, first)) = previous {
                self.steps[step].upcoming = first..self.upcoming.len();
            }
        }
    }

    /// Lets intermediate results take turns in few rows. Going backwards, a result claims a row
    /// where it is last used and frees it where it is computed.
    fn share_scratch(&mut self) {
        let first = self.inputs + self.outputs;
        let mut homes: Vec<Option<Row>> = vec![None; take(&mut self.scratch)];
        let mut free: Vec<Row> = Vec::new();
        for step in self.steps.iter().rev() {
            let sources = self.terms[step.terms.clone()].iter_mut().flatten().flatten();
            for row in sources.chain(&mut self.targets[step.targets.clone()]) {
                let Some(result) = usize::from(*row).checked_sub(first) else { continue };
                *row = *homes[result].get_or_insert_with(|| {
                    free.pop().unwrap_or_else(|| {
                        self.scratch += 1;
                        (first + self.scratch - 1) as Row
                    })
                });
            }
            let targets = self.targets[step.targets.clone()].iter();
            free.extend(targets.filter(|&&row| usize::from(row) >= first));
        }
    }

    /// Overwrites `outputs`. All rows have one length.
    pub(super) fn run(&self, inputs: &[&[u8]], mut outputs: Vec<&mut [u8]>) {
        assert_eq!((inputs.len(), outputs.len()), (self.inputs, self.outputs), "number of rows");
        let length = outputs[0].len();
        let stride = length.min(PROGRAM_STRIP_BYTES).next_multiple_of(LINE_BYTES);
        let mut scratch = vec![0; self.scratch * stride + LINE_BYTES];
        let skip = scratch.as_ptr().addr().wrapping_neg() % LINE_BYTES;
        for start in (0..length).step_by(PROGRAM_STRIP_BYTES) {
            let strip = start..length.min(start + PROGRAM_STRIP_BYTES);
            let mut written = Vec::from_iter(outputs.iter_mut().map(|row| &mut row[strip.clone()]));
            let rows = scratch[skip..].chunks_exact_mut(stride);
            written.extend(rows.map(|row| &mut row[..strip.len()]));
            self.run_strip(inputs, strip, written);
        }
    }

    /// Runs all steps on one strip of the rows. `written` holds the strip of each output, then the
    /// scratch rows.
    fn run_strip(&self, inputs: &[&[u8]], strip: Range<usize>, mut written: Vec<&mut [u8]>) {
        let mut targets = Vec::new();
        for step in &self.steps {
            let places = self.targets[step.targets.clone()].iter();
            let places = places.map(|&row| usize::from(row) - self.inputs);
            targets.extend(places.clone().map(|place| take(&mut written[place])));
            let bytes = |row: Row| match inputs.get(usize::from(row)) {
                Some(input) => &input[strip.clone()],
                None => &*written[usize::from(row) - self.inputs],
            };
            let mut dot = Dot::new();
            for (input, [doubled, rest @ ..]) in self.terms[step.terms.clone()].iter().enumerate() {
                let rest = rest.iter().flatten().copied().map(bytes);
                dot.term_with_double(step.matrix.weights(input), doubled.map(bytes), rest);
            }
            self.upcoming[step.upcoming.clone()].iter().for_each(|&row| dot.prefetch(bytes(row)));
            dot.write(&mut targets);
            drop(dot);
            places.zip(targets.drain(..)).for_each(|(place, target)| written[place] = target);
        }
    }
}

/// Appends `items` to `list`, and returns where they are.
fn append<T: Copy>(list: &mut Vec<T>, items: &[T]) -> Range<usize> {
    list.extend_from_slice(items);
    list.len() - items.len()..list.len()
}
