//! The table of sealed packs. It also tells the memory budget how much memory the table takes, and
//! how much the maintenance of its largest pack needs.
//!
//! One read-write lock guards the index. No I/O is done under it.

use std::sync::Arc;

use super::index::{NodeTotals, PackClass, PackIndex};
use super::pack::Pack;
use super::state::{Inconsistencies, PackState};
use crate::cluster::Membership;
use crate::code::NodeSet;
use crate::config::pack::{
    MEMORY_PER_CLASS_BYTES, MEMORY_PER_PACK_BYTES, MEMORY_PER_SEGMENT_BYTES, TABLE_LISTING_BATCH,
};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::{PackId, PackRecord};
use crate::memory::MemoryBudget;
use crate::runtime::RwLock;

/// All sealed packs of the volume.
pub(crate) struct PackTable {
    members: Arc<Membership>,
    memory: Arc<MemoryBudget>,
    index: RwLock<PackIndex>,
}

impl PackTable {
    pub(in crate::pack) fn new(members: &Arc<Membership>, memory: &Arc<MemoryBudget>) -> Arc<Self> {
        Arc::new(Self {
            members: members.clone(),
            memory: memory.clone(),
            index: RwLock::default(),
        })
    }

    pub fn get(&self, id: PackId) -> Option<Arc<Pack>> {
        self.index.read().get(id).cloned()
    }

    /// Returns all packs: data packs, oldest first, and then metadata packs. They are gathered in
    /// batches, so the list is not a snapshot of one moment.
    pub fn all(&self) -> Vec<Arc<Pack>> {
        let mut packs = self.list_from(PackId(0), TABLE_LISTING_BATCH);
        while let Some(next) = packs.last().and_then(|last| last.id().0.checked_add(1))
            && let more = self.list_from(PackId(next), TABLE_LISTING_BATCH)
            && !more.is_empty()
        {
            packs.extend(more);
        }
        packs
    }

    /// Returns up to `count` packs from the id `first` on, in the order of their ids.
    pub fn list_from(&self, first: PackId, count: usize) -> Vec<Arc<Pack>> {
        self.index.read().iter_from(first).take(count).cloned().collect()
    }

    /// Returns the packs whose class passes `test`, oldest first within each class.
    pub fn of_classes(&self, test: impl Fn(&PackClass) -> bool) -> Vec<Arc<Pack>> {
        self.index.read().of_classes(test).cloned().collect()
    }

    /// Returns the packs that have a damaged file, a wrong shard or a dispute.
    pub fn damaged_packs(&self) -> Vec<Arc<Pack>> {
        self.index.read().damaged_packs().cloned().collect()
    }

    /// Returns each class that has packs, with its number of segments.
    pub fn class_counts(&self) -> Vec<(PackClass, u64)> {
        self.index.read().class_counts().collect()
    }

    /// Whether some pack has too few intact files on the `readable` nodes. That takes two nodes
    /// with losses, so it is quick to answer for a volume that has fewer.
    pub fn has_lost_packs(&self, readable: Nodes) -> bool {
        let (all, index) = (self.members.all(), self.index.read());
        let has_losses =
            |node| !readable.contains(node) || index.node_totals(node).missing.files > 0;
        all.filter(has_losses).len() > 1
            && index.class_counts().any(|(class, _)| class.margin(readable) < 0)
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
        let takes_turns = self.members.all().len() > self.members.width();
        let class_bytes = if takes_turns { MEMORY_PER_CLASS_BYTES } else { 0 };
        packs * (MEMORY_PER_PACK_BYTES + class_bytes) + segments * MEMORY_PER_SEGMENT_BYTES
    }

    /// Tells the memory budget the present size of the table.
    pub fn update_memory_usage(&self) {
        let (packs, segments) = self.counts();
        self.memory.metadata().set_table_bytes(self.record_bytes(packs, segments as usize));
    }

    /// If the maintenance of some pack did not fit in memory, finds the largest job again. That
    /// ends the shortage once the packs that caused it have gone.
    pub fn recount_largest_job(&self) {
        if !self.memory.metadata().every_job_fits() {
            let largest = || self.all().iter().map(|pack| self.job_bytes(pack)).max().unwrap_or(0);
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
