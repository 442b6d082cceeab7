//! The table of sealed packs. It also tells the memory budget how much memory the table takes, and
//! how much the maintenance of its largest pack needs.
//!
//! One read-write lock guards the index. No I/O is done under it, and whatever goes through all
//! packs releases it after each batch. `tallying` is taken just before it.

use std::sync::Arc;

use super::class::{DiskQuestion, PackClass, PackSafety, Question, SafetyQuestion, Tally};
use super::index::{NodeTotals, PackIndex, Tallies};
use super::pack::Pack;
use super::pack_map::{NumberedMap, PackSet};
use super::records::PackEntry;
use super::state::{Inconsistencies, PackState};
use crate::cluster::Membership;
use crate::code::NodeSet;
use crate::config::pack::{
    MEMORY_PER_EXPANDED_PACK_BYTES, MEMORY_PER_PACK_BYTES, MEMORY_PER_SEGMENT_BYTES,
    TABLE_LISTING_BATCH, TABLE_SCAN_BATCH,
};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::{PackId, PackName, PackRecord};
use crate::memory::MemoryBudget;
use crate::runtime::{Mutex, RwLock};

/// The names and states that all packs had at one moment. It shares its memory with the table,
/// except where that has changed since.
pub(in crate::pack) type TableSnapshot = NumberedMap<PackEntry>;

/// All sealed packs of the volume.
pub(crate) struct PackTable {
    members: Arc<Membership>,
    memory: Arc<MemoryBudget>,
    /// Held while a tally is brought up to date, so that two questions cannot take turns for ever.
    tallying: Mutex<()>,
    index: RwLock<PackIndex>,
}

impl PackTable {
    pub(in crate::pack) fn new(members: &Arc<Membership>, memory: &Arc<MemoryBudget>) -> Arc<Self> {
        Arc::new(Self {
            members: members.clone(),
            memory: memory.clone(),
            tallying: Mutex::default(),
            index: RwLock::default(),
        })
    }

    pub fn get(&self, id: PackId) -> Option<Arc<Pack>> {
        let index = self.index.read();
        let expanded = index.get_if_expanded(id);
        if expanded.is_some() || !index.entries().contains(id) {
            return expanded;
        }
        drop(index);
        self.index.write().get(id)
    }

    /// Whether some pack's files have this name.
    pub fn has_name(&self, name: PackName) -> bool {
        self.index.read().entries().get(name.pack).is_some_and(|it| it.name(name.pack) == name)
    }

    /// Goes through all packs: data packs, oldest first, and then metadata packs. See
    /// [`Self::iter_where`].
    pub fn iter(&self) -> impl Iterator<Item = Arc<Pack>> {
        self.iter_where(PackId(0), |_| true)
    }

    /// Goes through the data packs, oldest first. See [`Self::iter_where`].
    pub fn data_packs(&self) -> impl Iterator<Item = Arc<Pack>> {
        self.data_packs_from(PackId(0))
    }

    pub fn data_packs_from(&self, first: PackId) -> impl Iterator<Item = Arc<Pack>> {
        self.iter_where(first, |_| true).take_while(|pack| !pack.id().is_metadata())
    }

    /// Returns the data packs whose records have come, gone or changed since the last call.
    pub fn take_changed(&self) -> PackSet {
        self.index.write().take_changed()
    }

    /// Goes through the packs from the id `first` on whose class passes `test`.
    ///
    /// It holds a batch at a time, so it is no snapshot of one moment, and may yield a pack that
    /// has just been retired. It leaves out the data packs that are newer than the call, so no
    /// writer can keep it from ending.
    pub fn iter_where(
        &self,
        first: PackId,
        test: impl Fn(&PackClass) -> bool,
    ) -> impl Iterator<Item = Arc<Pack>> {
        let last_below = |end| self.index.read().entries().ids_below(end).next();
        let (last_data, mut last_metadata) = (last_below(PackId::FIRST_METADATA), None);
        let mut next = Some(first);
        let batches = std::iter::from_fn(move || {
            let (first, index) = (next?, &mut *self.index.write());
            let last = match first.is_metadata() {
                true => *last_metadata
                    .get_or_insert_with(|| index.entries().ids_below(PackId(u64::MAX)).next()),
                false => last_data,
            };
            next = (!first.is_metadata()).then_some(PackId::FIRST_METADATA);
            let entries = index.entries().iter_from(first).take_while(|(id, _)| Some(*id) <= last);
            let mut ids = Vec::new();
            for (seen, (id, entry)) in entries.enumerate() {
                if seen == TABLE_SCAN_BATCH || ids.len() == TABLE_LISTING_BATCH {
                    next = Some(id);
                    break;
                }
                ids.extend(test(&entry.class(id)).then_some(id));
            }
            Some(Vec::from_iter(ids.into_iter().filter_map(|id| index.get(id))))
        });
        batches.flatten()
    }

    /// Whether the class of any pack passes `test`. This visits every pack.
    pub fn has_class(&self, test: impl Fn(&PackClass) -> bool) -> bool {
        self.iter_where(PackId(0), test).next().is_some()
    }

    #[cfg(test)]
    pub fn all(&self) -> Vec<Arc<Pack>> {
        self.iter().collect()
    }

    /// Returns up to `count` packs from the id `first` on, in the order of their ids.
    pub fn list_from(&self, first: PackId, count: usize) -> Vec<Arc<Pack>> {
        let index = &mut *self.index.write();
        let ids = Vec::from_iter(index.entries().iter_from(first).take(count).map(|(id, _)| id));
        ids.into_iter().filter_map(|id| index.get(id)).collect()
    }

    /// Returns up to `count` packs with ids below `end`, from the highest id down.
    pub fn list_below(&self, end: PackId, count: usize) -> Vec<Arc<Pack>> {
        let index = &mut *self.index.write();
        let ids = Vec::from_iter(index.entries().ids_below(end).take(count));
        ids.into_iter().filter_map(|id| index.get(id)).collect()
    }

    pub(in crate::pack) fn snapshot(&self) -> TableSnapshot {
        let entries = self.index.read().entries().clone();
        NumberedMap::new(entries)
    }

    /// Returns the packs that have a damaged file, a wrong shard or a dispute.
    pub fn damaged_packs(&self) -> Vec<Arc<Pack>> {
        self.index.read().damaged_packs()
    }

    pub fn disputed_packs(&self) -> Vec<Arc<Pack>> {
        self.index.read().disputed_packs()
    }

    /// Returns how safe the packs are while only the `readable` nodes answer, with the number of
    /// segments for each answer. It visits the packs only if it was last asked about other nodes.
    pub fn safety_counts(&self, readable: Nodes) -> Vec<(PackSafety, u64)> {
        self.tally(&SafetyQuestion(readable), |tallies| &mut tallies.safety)
    }

    /// The fewest disks that any pack can lose, of those that may be less safe than the roster. It
    /// visits the packs only if it was last asked another question.
    pub fn least_disk_margin(&self, question: &DiskQuestion) -> Option<usize> {
        let counts = self.tally(question, |tallies| &mut tallies.disks);
        counts.into_iter().filter_map(|(margin, _)| margin).min()
    }

    fn tally<Q: Question>(
        &self,
        question: &Q,
        select: impl Fn(&mut Tallies) -> &mut Tally<Q>,
    ) -> Vec<(Q::Answer, u64)> {
        let _tallying = self.tallying.lock();
        loop {
            let mut index = self.index.write();
            let (tallies, entries) = index.tallies();
            if let Some(counts) = select(tallies).advance(question, entries) {
                return counts;
            }
        }
    }

    /// Whether some pack has too few intact files on the `readable` nodes. That takes two nodes
    /// with losses, so it is quick to answer for a volume that has fewer.
    pub fn has_lost_packs(&self, readable: Nodes) -> bool {
        let (all, index) = (self.members.all(), self.index.read());
        let with_losses = all
            .filter(|node| !readable.contains(node) || index.node_totals(node).missing.files > 0);
        drop(index);
        with_losses.len() > 1 && self.safety_counts(readable).iter().any(|(it, _)| it.margin() < 0)
    }

    /// Returns the nodes that should have some file, and those of them on which some file is
    /// unavailable while only the `readable` nodes answer.
    pub fn nodes_with_files(&self, readable: Nodes) -> (Nodes, Nodes) {
        let index = self.index.read();
        let with_files =
            Nodes::first(usize::MAX).filter(|node| index.node_totals(node).assigned.files > 0);
        let whole = readable.filter(|node| index.node_totals(node).missing.files == 0);
        (with_files, with_files - whole)
    }

    /// Returns the number of packs, and the number of segments.
    pub fn counts(&self) -> (usize, u64) {
        self.index.read().counts()
    }

    /// Returns the totals of the files that `node` should have.
    pub fn node_totals(&self, node: NodeId) -> NodeTotals {
        self.index.read().node_totals(node)
    }

    /// Runs `inspect` with the table locked, for a caller that needs several totals of the same
    /// moment.
    pub(in crate::pack) fn with_index<T>(&self, inspect: impl FnOnce(&PackIndex) -> T) -> T {
        inspect(&self.index.read())
    }

    /// Adds a pack, in place of any other with the same id.
    pub(in crate::pack) fn insert(&self, pack: &Arc<Pack>) {
        self.index.write().insert(pack.clone());
        self.charge_memory(pack);
    }

    /// Adds a pack that an earlier process sealed. Its files are assumed to be present on
    /// `holders`.
    pub fn insert_recovered(&self, record: PackRecord, holders: Nodes) -> Arc<Pack> {
        let present = record.stripe.on(holders);
        let pack = Pack::new(record, present);
        self.insert(&pack);
        pack
    }

    /// Calls [`Self::insert_recovered`], unless the memory budget is used up. In that case the
    /// volume cannot be opened, and the record is only counted, so that the error can say how much
    /// is needed.
    pub fn insert_recovered_if_it_fits(&self, record: PackRecord, holders: Nodes) {
        if self.memory.metadata().can_open(0) {
            self.insert_recovered(record, holders);
        } else {
            self.memory.metadata().note_left_out(self.record_bytes(1, record.info.segments()));
            self.charge_memory(&Pack::new(record, NodeSet::EMPTY));
        }
    }

    /// Removes a pack without deleting its files. The next inventory scan finds them as orphans.
    pub fn remove(&self, id: PackId) {
        self.take(id);
    }

    /// Removes a pack, and returns it.
    pub(in crate::pack) fn take(&self, id: PackId) -> Option<Arc<Pack>> {
        self.index.write().remove(id)
    }

    /// Changes a pack's state. `change` runs with the table and the state locked.
    pub(in crate::pack) fn update(&self, pack: &Pack, change: impl FnOnce(&mut PackState)) {
        self.index.write().update(pack, change);
    }

    /// Changes a pack's inconsistencies, and their summary in its state.
    pub(in crate::pack) fn update_inconsistencies(
        &self,
        pack: &Pack,
        change: impl FnOnce(&mut Inconsistencies),
    ) {
        self.update(pack, |state| pack.change_inconsistencies(state, change));
    }

    /// The memory that the records of so many packs and segments take.
    fn record_bytes(&self, packs: usize, segments: usize) -> usize {
        packs * MEMORY_PER_PACK_BYTES + segments * MEMORY_PER_SEGMENT_BYTES
    }

    /// Tells the memory budget the present size of the table.
    pub fn update_memory_usage(&self) {
        let ((packs, segments), damaged) = self.with_index(|it| (it.counts(), it.damaged_count()));
        let bytes = self.record_bytes(packs, segments as usize);
        self.memory.metadata().set_table_bytes(bytes + damaged * MEMORY_PER_EXPANDED_PACK_BYTES);
    }

    /// If the maintenance of some pack did not fit in memory, finds the largest job again. That
    /// ends the shortage once the packs that caused it have gone.
    pub fn recount_largest_job(&self) {
        if !self.memory.metadata().every_job_fits() {
            let largest = || self.iter().map(|pack| self.job_bytes(&pack)).max().unwrap_or(0);
            self.memory.metadata().recount_largest_job(largest);
        }
    }

    /// The least memory with which a pack can be maintained, one file at a time.
    fn job_bytes(&self, pack: &Pack) -> usize {
        let in_buckets = !(self.members.buckets() & pack.stripe().nodes()).is_empty();
        pack.rewriting_bytes(1, in_buckets.into())
    }

    /// Charges a new pack's record to the memory budget, and reserves memory for its maintenance.
    fn charge_memory(&self, pack: &Pack) {
        self.memory.note_pack(pack.shard_file_bytes(), self.job_bytes(pack));
        self.memory.metadata().note_record(self.record_bytes(1, pack.info().segments()));
        self.update_memory_usage();
    }
}
