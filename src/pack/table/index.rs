//! The sealed packs by id and by class, with running totals, so that `status`, repair and placement
//! never have to visit every pack.
//!
//! Every total is the sum of the contributions of the packs in the index. A change of a pack's
//! state subtracts its old contribution and adds the new one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::pack::Pack;
use super::state::PackState;
use crate::cluster::placement::SpaceAmount;
use crate::code::CodeKind;
use crate::format::nodes::{MAX_MEMBERS, NodeId, Nodes};
use crate::format::pack::PackId;

/// Totals of the files that the table assigns to one node.
#[derive(Clone, Copy, Default)]
pub(crate) struct NodeTotals {
    /// All files that the node should have.
    pub assigned: SpaceAmount,
    /// The number of shards in the assigned files.
    pub shards: u64,
    /// The bytes of the assigned files that belong to data packs.
    pub data_bytes: u64,
    /// The assigned files that are known not to be intact.
    pub missing: SpaceAmount,
    /// The number of shards in the missing files.
    pub missing_shards: u64,
}

/// Everything that decides how safe a pack is and what repair it needs. A volume has few classes,
/// however many packs it has, unless its nodes take turns. Each pack may then have its own.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PackClass {
    /// The nodes of the stripe.
    pub nodes: Nodes,
    /// The nodes whose files are intact as far as is known.
    pub intact: Nodes,
    pub parity: usize,
    pub is_metadata: bool,
    /// An index into `CodeKind::ALL`.
    code: usize,
}

impl PackClass {
    fn of(pack: &Pack, state: PackState) -> Self {
        let code = CodeKind::ALL.iter().position(|code| *code == pack.info().code).unwrap_or(0);
        let (nodes, intact) = (state.stripe.nodes(), state.stripe.at(state.intact()));
        let (parity, is_metadata) = (pack.geometry().parity(), pack.id().is_metadata());
        Self { nodes, intact, parity, is_metadata, code }
    }

    pub fn code(&self) -> CodeKind {
        CodeKind::ALL[self.code]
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

/// The packs of one class.
#[derive(Default)]
struct ClassMembers {
    ids: BTreeSet<PackId>,
    segments: u64,
}

/// Whether a pack's contribution is added to the totals or subtracted from them.
#[derive(Clone, Copy)]
enum Sign {
    Add,
    Subtract,
}

impl Sign {
    fn count(self, total: &mut u64, part: u64) {
        match self {
            Self::Add => *total += part,
            Self::Subtract => *total -= part,
        }
    }

    fn count_space(self, total: &mut SpaceAmount, part: SpaceAmount) {
        *total = match self {
            Self::Add => total.plus(part),
            Self::Subtract => total.minus(part),
        };
    }

    fn count_id(self, ids: &mut BTreeSet<PackId>, id: PackId) {
        match self {
            Self::Add => ids.insert(id),
            Self::Subtract => ids.remove(&id),
        };
    }
}

/// The contents of the pack table, without the lock.
pub(in crate::pack) struct PackIndex {
    packs: BTreeMap<PackId, Arc<Pack>>,
    classes: BTreeMap<PackClass, ClassMembers>,
    damaged: BTreeSet<PackId>,
    /// Indexed by node id.
    node_totals: Vec<NodeTotals>,
    segments: u64,
    data_file_bytes: u64,
    /// How many packs have files of each length. Metadata packs count as having length 0.
    file_lens: BTreeMap<u64, u64>,
}

impl Default for PackIndex {
    fn default() -> Self {
        Self {
            packs: BTreeMap::new(),
            classes: BTreeMap::new(),
            damaged: BTreeSet::new(),
            node_totals: vec![NodeTotals::default(); MAX_MEMBERS],
            segments: 0,
            data_file_bytes: 0,
            file_lens: BTreeMap::new(),
        }
    }
}

impl PackIndex {
    pub(super) fn get(&self, id: PackId) -> Option<&Arc<Pack>> {
        self.packs.get(&id)
    }

    /// The packs from `first` on, in the order of their ids.
    pub(super) fn iter_from(&self, first: PackId) -> impl Iterator<Item = &Arc<Pack>> {
        self.packs.range(first..).map(|(_, pack)| pack)
    }

    /// The number of packs, and the number of segments.
    pub(super) fn counts(&self) -> (usize, u64) {
        (self.packs.len(), self.segments)
    }

    /// Each class that has packs, with its number of segments.
    pub(super) fn class_counts(&self) -> impl Iterator<Item = (PackClass, u64)> {
        self.classes.iter().map(|(class, members)| (*class, members.segments))
    }

    /// The packs whose class passes `test`.
    pub(super) fn of_classes(
        &self,
        test: impl Fn(&PackClass) -> bool,
    ) -> impl Iterator<Item = &Arc<Pack>> {
        let classes = self.classes.iter().filter(move |(class, _)| test(class));
        classes.flat_map(|(_, members)| &members.ids).filter_map(|id| self.get(*id))
    }

    pub(super) fn damaged_packs(&self) -> impl Iterator<Item = &Arc<Pack>> {
        self.damaged.iter().filter_map(|id| self.get(*id))
    }

    pub fn node_totals(&self, node: NodeId) -> NodeTotals {
        self.node_totals[node.get()]
    }

    /// The bytes in the files of all data packs, not counting their parity files.
    pub fn data_file_bytes(&self) -> u64 {
        self.data_file_bytes
    }

    /// The length of the longest file of any data pack.
    pub fn largest_file_bytes(&self) -> u64 {
        self.file_lens.last_key_value().map_or(0, |(len, _)| *len)
    }

    /// Adds or subtracts what a pack in `state` contributes to all totals.
    fn count(&mut self, pack: &Pack, state: PackState, sign: Sign) {
        let file = SpaceAmount { bytes: pack.file_bytes(), files: 1 };
        let class = PackClass::of(pack, state);
        let data_bytes = if class.is_metadata { 0 } else { file.bytes };
        let segments = pack.info().segments() as u64;
        for (position, node) in state.stripe.iter() {
            let totals = &mut self.node_totals[node.get()];
            sign.count_space(&mut totals.assigned, file);
            sign.count(&mut totals.shards, segments);
            sign.count(&mut totals.data_bytes, data_bytes);
            if !state.intact().contains(position) {
                sign.count_space(&mut totals.missing, file);
                sign.count(&mut totals.missing_shards, segments);
            }
        }
        sign.count(&mut self.data_file_bytes, pack.geometry().data() as u64 * data_bytes);
        sign.count(&mut self.segments, segments);
        let with_this_len = self.file_lens.entry(data_bytes).or_default();
        sign.count(with_this_len, 1);
        if *with_this_len == 0 {
            self.file_lens.remove(&data_bytes);
        }
        if state.has_damage() {
            sign.count_id(&mut self.damaged, pack.id());
        }
        let members = self.classes.entry(class).or_default();
        sign.count(&mut members.segments, segments);
        sign.count_id(&mut members.ids, pack.id());
        if members.ids.is_empty() {
            self.classes.remove(&class);
        }
    }

    /// Adds a pack. Another pack with the same id is removed and retired.
    pub(super) fn insert(&mut self, pack: Arc<Pack>) {
        self.remove(pack.id());
        self.count(&pack, pack.state(), Sign::Add);
        self.packs.insert(pack.id(), pack);
    }

    /// Removes a pack, and marks it as retired.
    pub(super) fn remove(&mut self, id: PackId) -> Option<Arc<Pack>> {
        let pack = self.packs.remove(&id)?;
        self.count(&pack, pack.state(), Sign::Subtract);
        pack.retire();
        Some(pack)
    }

    /// Changes a pack's state, and the totals with it unless the pack is retired.
    pub(super) fn update(&mut self, pack: &Pack, change: impl FnOnce(&mut PackState)) {
        let state = &mut *pack.lock_state();
        let before = *state;
        change(state);
        if *state != before && !pack.is_retired() {
            self.count(pack, before, Sign::Subtract);
            self.count(pack, *state, Sign::Add);
        }
    }
}
