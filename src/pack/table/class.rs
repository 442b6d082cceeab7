//! How safe each pack is, and running counts of that, so that `status` does not visit every pack.
//!
//! Where nodes take turns, each pack may lie on a set of nodes of its own, so counts by stripe
//! would be as many as the packs. A [`Tally`] instead counts the few answers to one question, such
//! as how many files a pack has lost while these nodes are readable. It follows each change of a
//! pack, and the packs are counted anew only when the question changes.

use std::collections::BTreeMap;

use super::pack_map::PackMap;
use super::records::PackEntry;
use super::state::PackState;
use crate::code::{CodeKind, Geometry};
use crate::config::pack::TABLE_SCAN_BATCH;
use crate::format::nodes::Nodes;
use crate::format::pack::PackId;
use crate::node::discovery::disk_map::FailureGroups;

/// Everything that decides how safe a pack is and what repair it needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct PackClass {
    /// The nodes of the stripe.
    pub nodes: Nodes,
    /// The nodes whose files are intact as far as is known.
    pub intact: Nodes,
    parity: usize,
    is_metadata: bool,
    code: CodeKind,
}

impl PackClass {
    pub(super) fn of(id: PackId, code: CodeKind, geometry: Geometry, state: &PackState) -> Self {
        let nodes = state.stripe.nodes();
        let is_whole = state.intact() == geometry.all();
        let intact = if is_whole { nodes } else { state.stripe.at(state.intact()) };
        Self { nodes, intact, parity: geometry.parity(), is_metadata: id.is_metadata(), code }
    }

    /// The nodes whose files are unavailable while only the `readable` nodes answer.
    pub fn lost(&self, readable: Nodes) -> Nodes {
        self.nodes - (self.intact & readable)
    }

    /// How many more files a pack of this class can lose. It is negative if too many are lost
    /// already.
    pub fn margin(&self, readable: Nodes) -> i64 {
        self.parity as i64 - self.lost(readable).len() as i64
    }
}

/// Something that can be asked of each pack, and has few different answers.
pub(super) trait Question: PartialEq + Clone {
    type Answer: Ord + Copy;

    fn answer(&self, class: &PackClass) -> Self::Answer;
}

/// How a pack is coded, and how many of its files are unavailable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PackSafety {
    pub parity: usize,
    pub lost_files: usize,
    pub is_metadata: bool,
    /// An index into `CodeKind::ALL`.
    code: usize,
}

impl PackSafety {
    pub fn code(&self) -> CodeKind {
        CodeKind::ALL[self.code]
    }

    /// See [`PackClass::margin`].
    pub fn margin(&self) -> i64 {
        self.parity as i64 - self.lost_files as i64
    }
}

/// Asks how safe a pack is while only these nodes are readable.
#[derive(Clone, PartialEq)]
pub(super) struct SafetyQuestion(pub Nodes);

impl Question for SafetyQuestion {
    type Answer = PackSafety;

    fn answer(&self, class: &PackClass) -> PackSafety {
        let PackClass { parity, is_metadata, .. } = *class;
        let code = CodeKind::ALL.iter().position(|code| *code == class.code).unwrap_or(0);
        PackSafety { parity, lost_files: class.lost(self.0).len(), is_metadata, code }
    }
}

/// Asks how many whole disks a pack can lose. A pack that lies on the members, has their parity and
/// has lost nothing of its own is as safe as the roster, and gives no answer.
#[derive(Clone, PartialEq)]
pub(crate) struct DiskQuestion {
    pub readable: Nodes,
    pub groups: FailureGroups,
    pub members: Nodes,
    pub parity: usize,
}

impl Question for DiskQuestion {
    type Answer = Option<usize>;

    fn answer(&self, class: &PackClass) -> Option<usize> {
        let is_weaker = class.intact != class.nodes
            || class.parity < self.parity
            || !(class.nodes - self.members).is_empty();
        let lost = class.lost(self.readable);
        let spare = class.parity.saturating_sub(lost.len());
        is_weaker.then(|| self.groups.losable(class.nodes - lost, spare))
    }
}

/// The number of segments for each answer to the question that was asked last.
pub(super) struct Tally<Q: Question> {
    question: Option<Q>,
    /// The packs from this id on have not been counted yet. It is `None` once all have.
    uncounted: Option<PackId>,
    segments: BTreeMap<Q::Answer, u64>,
}

impl<Q: Question> Default for Tally<Q> {
    fn default() -> Self {
        Self { question: None, uncounted: Some(PackId(0)), segments: BTreeMap::new() }
    }
}

impl<Q: Question> Tally<Q> {
    /// Follows a pack that enters a class with so many `segments`, or leaves it if they are
    /// negative.
    pub fn count(&mut self, id: PackId, class: &PackClass, segments: i64) {
        if let Some(question) = &self.question
            && self.uncounted.is_none_or(|first| id < first)
        {
            let answer = question.answer(class);
            let total = self.segments.entry(answer).or_default();
            *total = total.saturating_add_signed(segments);
            if *total == 0 {
                self.segments.remove(&answer);
            }
        }
    }

    /// Counts another batch of `entries` for `question`. Returns the counts once they are complete.
    pub fn advance(
        &mut self,
        question: &Q,
        entries: &PackMap<PackEntry>,
    ) -> Option<Vec<(Q::Answer, u64)>> {
        if self.question.as_ref() != Some(question) {
            *self = Self { question: Some(question.clone()), ..Self::default() };
        }
        if let Some(first) = self.uncounted {
            let (mut rest, mut last) = (entries.iter_from(first), None);
            for (id, entry) in rest.by_ref().take(TABLE_SCAN_BATCH) {
                let class = entry.class(id);
                let known = last.filter(|(other, _)| *other == class);
                let answer = known.map_or_else(|| question.answer(&class), |(_, answer)| answer);
                *self.segments.entry(answer).or_default() += entry.segments();
                last = Some((class, answer));
            }
            self.uncounted = rest.next().map(|(id, _)| id);
        }
        self.uncounted.is_none().then(|| self.segments.iter().map(|(a, n)| (*a, *n)).collect())
    }
}
