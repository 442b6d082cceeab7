//! Chooses the helpers and the plan for rebuilding one span. It does no I/O, and has no locks.

use std::sync::Arc;

use crate::code::{Fetch, NodeSet, RepairPlan};
use crate::pack::{PackStore, RepairFetcher, Segment, cheapest_plan};

/// What a plan is to rebuild, and which helpers it may use.
#[derive(Clone, Copy)]
pub(super) struct HelperChoice {
    pub lost: NodeSet,
    pub excluded: NodeSet,
    /// The positions that are used only if no plan can do without them.
    pub busy: NodeSet,
    pub most_helpers: usize,
}

impl HelperChoice {
    /// Returns the cheapest plan for `segment`'s span at the helpers' present costs, and the
    /// positions that it could choose from. Returns `None` if no plan is needed or possible.
    pub fn plan(
        self,
        packs: &PackStore,
        fetcher: &RepairFetcher,
        segment: &Segment,
    ) -> Option<(Arc<dyn RepairPlan>, NodeSet)> {
        let (Self { lost, excluded, busy, most_helpers }, pack) = (self, &segment.pack);
        if lost.is_empty() || pack.is_retired() || segment.is_disputed() {
            return None;
        }
        let (code, span_code, stripe) = (segment.code(), segment.span_code(), pack.stripe());
        let price = |fetch: &Fetch| {
            let runs = span_code.stored_runs(&fetch.runs);
            fetcher.cost(stripe.node(fetch.node)).of(&runs, segment.sub_chunk_bytes() as u64)
        };
        let plan_with = |helpers: NodeSet| {
            let chosen = (helpers - segment.wrong_positions()).iter().take(most_helpers).collect();
            Some((cheapest_plan(&*code, lost, chosen, price).ok()?.into(), helpers))
        };
        // A damaged file is the second choice. Its shards of this span may well be intact.
        let intact = packs.health().intact_positions(pack) - excluded;
        (!busy.is_empty())
            .then(|| Some((plan_with(intact - busy)?.0, intact)))
            .flatten()
            .or_else(|| plan_with(intact))
            .or_else(|| plan_with(packs.health().present_positions(pack) - excluded))
    }
}
