//! Reed-Solomon, the baseline: node i has the one point α^i, and every byte position is a codeword.

use std::ops::Range;
use std::sync::Arc;

use super::cache::MemoCache;
use super::forward::DecodeAndForward;
use super::request::{Request, sub_chunk_bytes_to_encode};
use super::{Code, DecodePlan, Error, Fetch, Geometry, NodeIndex, NodeSet, RepairPlan};
use crate::gf::{Column, Matrix, alpha_to};

/// Reed-Solomon needs no sub-chunks. It has as many as `emscr`, so that both store the same
/// segments.
pub(crate) const SUB_CHUNKS: usize = 729;

/// The Reed-Solomon code of one geometry.
pub(super) struct ReedSolomon {
    geometry: Geometry,
    /// The solved matrices, by the nodes wanted and the k nodes read.
    matrices: MemoCache<(NodeSet, NodeSet), Arc<Matrix>>,
}

impl ReedSolomon {
    pub(super) fn new(geometry: Geometry) -> Self {
        Self { geometry, matrices: MemoCache::default() }
    }

    /// Returns the map from k `helpers` to the `wanted` nodes.
    fn matrix(&self, wanted: NodeSet, helpers: NodeSet) -> Arc<Matrix> {
        self.matrices.get((wanted, helpers), || {
            let column = |node: NodeIndex| Column::powers_of(alpha_to(node.get()));
            let unread = self.geometry.all() - helpers - wanted;
            let known: Vec<_> = helpers.iter().map(column).collect();
            let unknown: Vec<_> = wanted.iter().chain(unread.iter()).map(column).collect();
            Arc::new(Matrix::solve(&known, &unknown, wanted.len()))
        })
    }
}

impl Code for ReedSolomon {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn sub_chunks(&self) -> usize {
        SUB_CHUNKS
    }

    fn sub_packetization(&self) -> usize {
        1
    }

    fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        sub_chunk_bytes_to_encode(self, data, parity);
        let data_nodes = NodeSet::first(data.len());
        self.matrix(self.geometry.all() - data_nodes, data_nodes).apply(data, parity);
    }

    fn plan_decode(
        &self,
        wanted: NodeSet,
        range: Range<usize>,
        available: NodeSet,
    ) -> Result<Box<dyn DecodePlan>, Error> {
        let request = Request::new(self, wanted, range, available)?;
        Ok(request.empty_plan().unwrap_or_else(|| {
            let fetches = Fetch::from_each(request.lowest, request.range.clone());
            Box::new(RsDecode { matrix: self.matrix(wanted, request.lowest), fetches, request })
        }))
    }

    fn plan_repair(&self, lost: NodeSet, available: NodeSet) -> Result<Box<dyn RepairPlan>, Error> {
        DecodeAndForward::plan(self, lost, available)
    }
}

struct RsDecode {
    request: Request,
    fetches: Vec<Fetch>,
    matrix: Arc<Matrix>,
}

impl DecodePlan for RsDecode {
    fn fetches(&self) -> &[Fetch] {
        &self.fetches
    }

    fn decode(&self, sub_chunk_bytes: usize, fetched: &[&[u8]], out: &mut [&mut [u8]]) {
        self.request.check_buffers(&self.fetches, sub_chunk_bytes, fetched, out);
        self.matrix.apply(fetched, out);
    }
}
