//! Encoding and plain decoding: any nodes from k whole shards.

use std::iter::repeat_with;
use std::ops::Range;
use std::sync::Arc;

use super::construction::{Block, LAYERS};
use super::solver::Solver;
use crate::code::request::Request;
use crate::code::{DecodePlan, Fetch, NodeSet};
use crate::gf::Matrix;

/// The map from the shards of k `helpers` to those of the `wanted` nodes.
pub(super) fn solver(block: Block, wanted: NodeSet, helpers: NodeSet) -> Solver {
    let unknown = wanted.iter().chain((block.geometry.all() - helpers - wanted).iter());
    Solver::new(None, |pattern| {
        let column = |node| block.column(node, pattern);
        let known = Vec::from_iter(helpers.iter().map(column));
        Matrix::solve(&known, &Vec::from_iter(unknown.clone().map(column)), wanted.len())
    })
}

/// Runs `solver` on whole `shards`, and keeps the sub-chunks `range` of each result.
pub(super) fn solve(
    solver: &Solver,
    width: usize,
    shards: &[&[u8]],
    range: Range<usize>,
    out: &mut [&mut [u8]],
) {
    let mut inputs = Vec::with_capacity(shards.len() * LAYERS);
    shards.iter().for_each(|shard| inputs.extend(shard.chunks_exact(width)));
    let mut outputs: Vec<&mut [u8]> = Vec::with_capacity(out.len() * LAYERS);
    for bytes in out {
        outputs.extend(repeat_with(Default::default).take(range.start));
        outputs.extend(bytes.chunks_exact_mut(width));
        outputs.extend(repeat_with(Default::default).take(LAYERS - range.end));
    }
    solver.run(width, &inputs, &mut outputs);
}

pub(super) struct WholeDecode {
    request: Request,
    fetches: Vec<Fetch>,
    solver: Arc<Solver>,
}

impl WholeDecode {
    pub(super) fn new(solver: Arc<Solver>, request: Request) -> Self {
        Self { fetches: Fetch::from_each(request.lowest, 0..LAYERS), solver, request }
    }
}

impl DecodePlan for WholeDecode {
    fn fetches(&self) -> &[Fetch] {
        &self.fetches
    }

    fn decode(&self, width: usize, fetched: &[&[u8]], out: &mut [&mut [u8]]) {
        self.request.check_buffers(&self.fetches, width, fetched, out);
        solve(&self.solver, width, fetched, self.request.range.clone(), out);
    }
}
