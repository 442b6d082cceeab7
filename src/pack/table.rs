//! The sealed packs, with sums and groups that no question need scan for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::pack::{Pack, PackState};
use crate::cluster::placement::SpaceAmount;
use crate::code::CodeKind;
use crate::format::nodes::{MAX_MEMBERS, NodeId, Nodes};
use crate::format::pack::PackId;

/// The files that are one node's to hold.
#[derive(Clone, Copy, Default)]
pub(crate) struct NodeTotals {
    pub assigned: SpaceAmount,
    pub shards: u64,
    /// The part of that which is file data.
    pub data_bytes: u64,
    /// The part that it was seen not to have, or to have damaged.
    pub missing: SpaceAmount,
    pub missing_shards: u64,
}

/// All that decides how safe a pack is, and what it needs. A volume has few kinds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PackClass {
    pub nodes: Nodes,
    /// Those not known to lack a sound file.
    pub intact: Nodes,
    pub parity: usize,
    pub is_metadata: bool,
    code: usize,
}

impl PackClass {
    fn of(pack: &Pack, spread: PackState) -> Self {
        let code = CodeKind::ALL.iter().position(|code| *code == pack.info().code).unwrap_or(0);
        let (nodes, sound) = (spread.stripe.nodes(), spread.stripe.at(spread.intact()));
        let (parity, is_metadata) = (pack.geometry().parity(), pack.id().is_metadata());
        Self { nodes, intact: sound, parity, is_metadata, code }
    }

    pub fn code(&self) -> CodeKind {
        CodeKind::ALL[self.code]
    }

    /// The nodes whose files cannot be had while only `readable` answer.
    pub fn lost(&self, readable: Nodes) -> Nodes {
        self.nodes - (self.intact & readable)
    }

    /// How many more it can lose. Negative if it has lost too many.
    pub fn margin(&self, readable: Nodes) -> i64 {
        self.parity as i64 - self.lost(readable).len() as i64
    }
}

#[derive(Default)]
struct Group {
    ids: BTreeSet<PackId>,
    segments: u64,
}

pub(super) struct Table {
    packs: BTreeMap<PackId, Arc<Pack>>,
    groups: BTreeMap<PackClass, Group>,
    flawed: BTreeSet<PackId>,
    tallies: Vec<NodeTotals>,
    segments: u64,
    /// The files of the data packs' data positions.
    footprint_bytes: u64,
    /// How many data packs have files of each length.
    file_lens: BTreeMap<u64, u64>,
}

impl Default for Table {
    fn default() -> Self {
        let (packs, groups, flawed, segments, footprint_bytes, file_lens) = Default::default();
        Self {
            packs,
            groups,
            flawed,
            tallies: vec![NodeTotals::default(); MAX_MEMBERS],
            segments,
            footprint_bytes,
            file_lens,
        }
    }
}

impl Table {
    pub fn get(&self, id: PackId) -> Option<&Arc<Pack>> {
        self.packs.get(&id)
    }

    /// Oldest data first, and metadata last.
    pub fn from(&self, first: PackId) -> impl Iterator<Item = &Arc<Pack>> {
        self.packs.range(first..).map(|(_, pack)| pack)
    }

    /// How many packs there are, and how many segments.
    pub fn counts(&self) -> (usize, u64) {
        (self.packs.len(), self.segments)
    }

    /// Each kind, with its number of segments.
    pub fn census(&self) -> impl Iterator<Item = (PackClass, u64)> {
        self.groups.iter().map(|(kind, group)| (*kind, group.segments))
    }

    pub fn of_kinds(&self, test: impl Fn(&PackClass) -> bool) -> impl Iterator<Item = &Arc<Pack>> {
        let groups = self.groups.iter().filter(move |(kind, _)| test(kind));
        groups.flat_map(|(_, group)| &group.ids).filter_map(|id| self.get(*id))
    }

    pub fn flawed(&self) -> impl Iterator<Item = &Arc<Pack>> {
        self.flawed.iter().filter_map(|id| self.get(*id))
    }

    pub fn tally(&self, node: NodeId) -> NodeTotals {
        self.tallies[node.get()]
    }

    pub fn footprint_bytes(&self) -> u64 {
        self.footprint_bytes
    }

    pub fn largest_file_bytes(&self) -> u64 {
        self.file_lens.last_key_value().map_or(0, |(len, _)| *len)
    }

    fn count(&mut self, pack: &Pack, spread: PackState, is_in: bool) {
        let apply = |sum: &mut SpaceAmount, part| {
            *sum = if is_in { sum.plus(part) } else { sum.minus(part) }
        };
        let add = |sum: &mut u64, part: u64| *sum = if is_in { *sum + part } else { *sum - part };
        let (file, kind) =
            (SpaceAmount { bytes: pack.file_bytes(), files: 1 }, PackClass::of(pack, spread));
        let data_bytes = if kind.is_metadata { 0 } else { file.bytes };
        let segments = pack.info().segments() as u64;
        for (position, node) in spread.stripe.iter() {
            let tally = &mut self.tallies[node.get()];
            apply(&mut tally.assigned, file);
            add(&mut tally.shards, segments);
            add(&mut tally.data_bytes, data_bytes);
            if !spread.intact().contains(position) {
                apply(&mut tally.missing, file);
                add(&mut tally.missing_shards, segments);
            }
        }
        add(&mut self.footprint_bytes, pack.geometry().data() as u64 * data_bytes);
        add(&mut self.segments, segments);
        let count = self.file_lens.entry(data_bytes).or_default();
        add(count, 1);
        if *count == 0 {
            self.file_lens.remove(&data_bytes);
        }
        if spread.is_flawed() {
            let _ =
                if is_in { self.flawed.insert(pack.id()) } else { self.flawed.remove(&pack.id()) };
        }
        let group = self.groups.entry(kind).or_default();
        add(&mut group.segments, segments);
        let _ = if is_in { group.ids.insert(pack.id()) } else { group.ids.remove(&pack.id()) };
        if group.ids.is_empty() {
            self.groups.remove(&kind);
        }
    }

    pub fn insert(&mut self, pack: Arc<Pack>) {
        self.remove(pack.id());
        self.count(&pack, pack.state(), true);
        self.packs.insert(pack.id(), pack);
    }

    pub fn remove(&mut self, id: PackId) -> Option<Arc<Pack>> {
        let pack = self.packs.remove(&id)?;
        self.count(&pack, pack.state(), false);
        pack.retire();
        Some(pack)
    }

    pub fn update(&mut self, pack: &Pack, change: impl FnOnce(&mut PackState)) {
        let spread = &mut *pack.state.lock();
        let before = *spread;
        change(spread);
        if *spread != before && !pack.is_retired() {
            self.count(pack, before, false);
            self.count(pack, *spread, true);
        }
    }
}
