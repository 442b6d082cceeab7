//! Encoding and plain decoding: any nodes from k whole shards.

use std::sync::Arc;

use super::construction::{Block, LAYERS};
use super::solver::Solver;
use crate::code::request::Request;
use crate::code::{DecodePlan, Fetch, NodeSet};

/// The map from the shards of k `helpers` to those of the `wanted` nodes.
pub(super) fn solver(block: Block, wanted: NodeSet, helpers: NodeSet) -> Solver {
    let unknown = wanted.iter().chain((block.geometry.all() - helpers - wanted).iter());
    let symbol = |node| block.symbol(node);
    let known = Vec::from_iter(helpers.iter().map(symbol));
    Solver::new(&[], &known, &Vec::from_iter(unknown.map(symbol)))
}

/// Runs `solver` on whole shards.
pub(super) fn solve(
    solver: &Solver,
    sub_chunk_bytes: usize,
    shards: &[&[u8]],
    out: &mut [&mut [u8]],
) {
    let mut inputs = Vec::with_capacity(shards.len() * LAYERS);
    shards.iter().for_each(|shard| inputs.extend(shard.chunks_exact(sub_chunk_bytes)));
    let mut outputs = Vec::with_capacity(out.len() * LAYERS);
    out.iter_mut().for_each(|shard| outputs.extend(shard.chunks_exact_mut(sub_chunk_bytes)));
    solver.run(sub_chunk_bytes, &inputs, outputs);
}

/// The plan of a decode that reads k whole shards, even if only part of a shard is wanted.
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

    fn decode(&self, sub_chunk_bytes: usize, fetched: &[&[u8]], out: &mut [&mut [u8]]) {
        self.request.check_buffers(&self.fetches, sub_chunk_bytes, fetched, out);
        let range = &self.request.range;
        if range.len() == LAYERS {
            return solve(&self.solver, sub_chunk_bytes, fetched, out);
        }
        let mut shards = vec![0; out.len() * LAYERS * sub_chunk_bytes];
        let mut shards: Vec<_> = shards.chunks_exact_mut(LAYERS * sub_chunk_bytes).collect();
        solve(&self.solver, sub_chunk_bytes, fetched, &mut shards);
        for (part, shard) in out.iter_mut().zip(shards) {
            part.copy_from_slice(
                &shard[range.start * sub_chunk_bytes..range.end * sub_chunk_bytes],
            );
        }
    }
}
