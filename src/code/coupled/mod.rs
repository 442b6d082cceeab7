//! The coupled-layer code of Sasidharan, Vajha and Kumar, with a cooperative repair of several
//! nodes. `docs/codes.md` explains it.
//!
//! Encoding, decoding and repair are one procedure: trace what the wanted symbols need, compile
//! that into a program of weighted sums, and run it. They differ in what may be read.
//! `construction` defines the code, `sources` says what may be read, `needs` traces, `compile`
//! compiles and `program` runs. `decode` and `cooperative` are the plans that callers get.

mod compile;
mod construction;
mod cooperative;
mod decode;
mod needs;
mod program;
mod sources;

use std::ops::Range;
use std::sync::Arc;

use super::cache::MemoCache;
use super::forward::DecodeAndForward;
use super::request::{RepairGoal, Request, sub_chunk_bytes_to_encode};
use super::{Code, DecodePlan, Error, Geometry, NodeSet, RepairPlan};
use crate::config::code::CACHED_PROGRAMS;
use compile::{Compiled, Matrices};
pub(super) use construction::Sections;
use construction::{Cell, Grid, positions_of};
use cooperative::CoupledRepair;
use decode::CoupledDecode;
use needs::Needs;
use sources::Sources;

/// The coupled-layer code of one geometry.
pub(super) struct Coupled {
    layers: Grid,
    sub_chunks: Grid,
    matrices: Matrices,
    /// The programs for whole shards, by the nodes wanted and the k nodes read.
    decodes: MemoCache<(NodeSet, NodeSet), Arc<Compiled>>,
    /// The repair plans, by the nodes lost and the nodes available. An entry is `None` where plain
    /// decoding is the cheapest.
    repairs: MemoCache<(NodeSet, NodeSet, RepairGoal), Option<CoupledRepair>>,
}

fn trace<'a>(sources: Sources<'a>, wanted: NodeSet, rows: &Range<usize>) -> Needs<'a> {
    let cells = wanted.iter().flat_map(|node| rows.clone().map(move |row| Cell::of(node, row)));
    Needs::trace(sources, cells)
}

impl Coupled {
    pub(super) fn new(geometry: Geometry, sections: Sections) -> Self {
        Self {
            layers: Grid::of_layers(geometry, sections),
            sub_chunks: Grid::of_sub_chunks(geometry, sections),
            matrices: Matrices::new(),
            decodes: MemoCache::new(CACHED_PROGRAMS),
            repairs: MemoCache::new(CACHED_PROGRAMS),
        }
    }

    /// Returns the number of sub-chunks in a layer.
    fn repeat(&self) -> usize {
        self.sub_chunks.rows() / self.layers.rows()
    }

    fn whole_decode(&self, wanted: NodeSet, helpers: NodeSet) -> Arc<Compiled> {
        self.decodes.get((wanted, helpers), || {
            let layers = 0..self.layers.rows();
            let sources = Sources::whole(&self.layers, positions_of(helpers));
            let mut needs = trace(sources, wanted, &layers);
            needs.read_everything();
            Arc::new(Compiled::new(&self.matrices, &needs, wanted, layers))
        })
    }

    /// Compiles the first repair that reads less than k shards, if there is one.
    fn compile_repair(
        &self,
        goal: RepairGoal,
        lost: NodeSet,
        available: NodeSet,
    ) -> Option<Compiled> {
        let (grid, layers) = (&self.layers, 0..self.layers.rows());
        let candidates = Sources::for_repair(grid, positions_of(lost), positions_of(available));
        let mut traced = candidates.map(|sources| {
            let is_sparing = goal == RepairGoal::FewestBytes;
            let mut needs = trace(Sources { is_sparing, ..sources }, lost, &layers);
            if !is_sparing {
                needs.read_everything();
            }
            needs
        });
        let needs = traced.find(|needs| needs.reads() < grid.geometry.data() * grid.rows())?;
        Some(Compiled::new(&self.matrices, &needs, lost, layers))
    }

    fn plan_for(
        &self,
        goal: RepairGoal,
        lost: NodeSet,
        available: NodeSet,
    ) -> Result<Box<dyn RepairPlan>, Error> {
        let available = Request::new(self, lost, 0..self.sub_chunks(), available)?.available;
        let plan = self.repairs.get((lost, available, goal), || {
            let compiled = self.compile_repair(goal, lost, available)?;
            Some(CoupledRepair::new(lost, self.layers.rows(), self.repeat(), compiled))
        });
        plan.map_or_else(
            || DecodeAndForward::plan(self, lost, available),
            |plan| Ok(Box::new(plan)),
        )
    }

    /// Compiles a decode of part of a shard, in the cheaper of two ways. A short range reads least
    /// if each layer is free to choose its helpers. A long one reads least from the same k helpers
    /// throughout, which also keeps it within k shards.
    fn partial_decode(&self, request: &Request) -> Compiled {
        let [free, fixed] = [request.available, request.lowest].map(|helpers| {
            let sources = Sources::whole(&self.sub_chunks, positions_of(helpers));
            trace(sources, request.wanted, &request.range)
        });
        let needs = if free.reads() < fixed.reads() { free } else { fixed };
        Compiled::new(&self.matrices, &needs, request.wanted, request.range.clone())
    }
}

impl Code for Coupled {
    fn geometry(&self) -> Geometry {
        self.layers.geometry
    }

    fn sub_chunks(&self) -> usize {
        self.sub_chunks.rows()
    }

    fn sub_packetization(&self) -> usize {
        self.layers.rows()
    }

    fn layer_order(&self) -> Vec<usize> {
        self.layers.row_order()
    }

    fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        let layer_bytes = self.repeat() * sub_chunk_bytes_to_encode(self, data, parity);
        let data_nodes = NodeSet::first(data.len());
        let compiled = self.whole_decode(self.geometry().all() - data_nodes, data_nodes);
        compiled.run(layer_bytes, data, parity);
    }

    fn plan_decode(
        &self,
        wanted: NodeSet,
        range: Range<usize>,
        available: NodeSet,
    ) -> Result<Box<dyn DecodePlan>, Error> {
        let request = Request::new(self, wanted, range, available)?;
        Ok(request.empty_plan().unwrap_or_else(|| {
            let (compiled, repeat) = if request.range.len() == self.sub_chunks() {
                (self.whole_decode(wanted, request.lowest), self.repeat())
            } else {
                (Arc::new(self.partial_decode(&request)), 1)
            };
            Box::new(CoupledDecode::new(request, compiled, repeat))
        }))
    }

    fn plan_repair(&self, lost: NodeSet, available: NodeSet) -> Result<Box<dyn RepairPlan>, Error> {
        self.plan_for(RepairGoal::FewestBytes, lost, available)
    }

    fn plan_repair_in_long_runs(
        &self,
        lost: NodeSet,
        available: NodeSet,
    ) -> Result<Box<dyn RepairPlan>, Error> {
        self.plan_for(RepairGoal::LongRuns, lost, available)
    }
}
