//! The ε-MSCR code of Rekha Devi and Lalitha, with four groups. `docs/codes.md` explains it.
//!
//! MSCR stands for *minimum storage cooperative regenerating*: the code stores no more than
//! Reed-Solomon does, and the replacements of lost nodes work together, to move the fewest bytes
//! that theory allows. An ε-MSCR code moves up to 1 + ε times that, and needs far fewer sub-chunks.
//!
//! A repair needs sums of a helper's symbols, such as c0 + c1. So a shard stores those sums in
//! place of the plain symbols, and a helper reads only what it sends. That form is the *stored
//! basis*.
//!
//! `construction` defines the code. `whole` encodes and decodes whole shards with a `solver`, which
//! takes the layers in the order of a `walk`. `partial` serves short degraded reads from a
//! `formula`. `schedule` plans a repair in terms of each shard's `region`s, a `delivery` is what a
//! helper sends, and `cooperative` runs the repair.

mod construction;
mod cooperative;
mod delivery;
mod formula;
mod partial;
mod region;
mod schedule;
mod solver;
mod walk;
mod whole;

use std::ops::Range;
use std::sync::Arc;

use super::cache::MemoCache;
use super::forward::DecodeAndForward;
use super::request::{RepairGoal, Request, sub_chunk_bytes_to_encode};
use super::{Code, DecodePlan, Error, Geometry, NodeSet, RepairPlan};
use crate::config::code::CACHED_EMSCR_REPAIRS;
pub(super) use construction::BLOCKS;
use construction::Block;
pub(super) use construction::LAYERS;
use cooperative::EmscrRepair;
use formula::Formula;
use partial::PartialDecode;
use schedule::Schedule;
use solver::Solver;
use whole::WholeDecode;

/// One block of the code, for one geometry.
pub(super) struct Emscr {
    block: Block,
    /// The solvers for whole shards, by the nodes wanted and the k nodes read.
    solvers: MemoCache<(NodeSet, NodeSet), Arc<Solver>>,
    /// The formulas for partial reads, by the nodes wanted and the nodes available.
    formulas: MemoCache<(NodeSet, NodeSet), Arc<Formula>>,
    /// The repair plans, by the nodes lost and the nodes available. An entry is `None` where plain
    /// decoding is the cheapest.
    repairs: MemoCache<(NodeSet, NodeSet, RepairGoal), Option<EmscrRepair>>,
}

impl Emscr {
    pub(super) fn new(geometry: Geometry, block: u8) -> Self {
        Self {
            block: Block::new(geometry, block),
            solvers: MemoCache::default(),
            formulas: MemoCache::default(),
            repairs: MemoCache::new(CACHED_EMSCR_REPAIRS),
        }
    }

    fn solver(&self, wanted: NodeSet, helpers: NodeSet) -> Arc<Solver> {
        self.solvers.get((wanted, helpers), || Arc::new(whole::solver(self.block, wanted, helpers)))
    }

    fn plan_partial(&self, request: &Request) -> Option<Box<dyn DecodePlan>> {
        if request.range.len() == LAYERS {
            return None;
        }
        let Request { wanted, available, .. } = *request;
        let formula = (self.formulas).get((wanted, available), || {
            Arc::new(Formula::sparsest(self.block, wanted, available))
        });
        Some(Box::new(PartialDecode::new(&formula, request)?))
    }

    fn plan_for(
        &self,
        goal: RepairGoal,
        lost: NodeSet,
        available: NodeSet,
    ) -> Result<Box<dyn RepairPlan>, Error> {
        let available = Request::new(self, lost, 0..LAYERS, available)?.available;
        let cooperative = self.repairs.get((lost, available, goal), || {
            let may_nest = goal == RepairGoal::FewestBytes;
            let schedule = Schedule::new(self.block, lost, available, may_nest)?;
            let plan = EmscrRepair::new(self.geometry(), &schedule);
            plan.beats_decoding(self.geometry()).then_some(plan)
        });
        match cooperative {
            Some(plan) => Ok(Box::new(plan)),
            None => DecodeAndForward::plan(self, lost, available),
        }
    }
}

impl Code for Emscr {
    fn geometry(&self) -> Geometry {
        self.block.geometry
    }

    fn sub_chunks(&self) -> usize {
        LAYERS
    }

    fn sub_packetization(&self) -> usize {
        LAYERS
    }

    fn layer_order(&self) -> Vec<usize> {
        construction::layer_order()
    }

    fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        let sub_chunk_bytes = sub_chunk_bytes_to_encode(self, data, parity);
        let data_nodes = NodeSet::first(data.len());
        let solver = self.solver(self.geometry().all() - data_nodes, data_nodes);
        whole::solve(&solver, sub_chunk_bytes, data, parity);
    }

    fn plan_decode(
        &self,
        wanted: NodeSet,
        range: Range<usize>,
        available: NodeSet,
    ) -> Result<Box<dyn DecodePlan>, Error> {
        let request = Request::new(self, wanted, range, available)?;
        Ok(request.empty_plan().or_else(|| self.plan_partial(&request)).unwrap_or_else(|| {
            Box::new(WholeDecode::new(self.solver(wanted, request.lowest), request))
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
