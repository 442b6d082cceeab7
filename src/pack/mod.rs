//! The table of sealed packs: writing, reading, decoding and checking their segments, and knowing
//! which are degraded. It knows nothing of the journal.

mod audit;
mod authentic;
#[cfg(test)]
mod bad_memory;
mod cache;
mod codeword;
mod content;
mod contradiction;
mod copy;
mod cross_check;
mod diagnosis;
mod fetch;
mod known_damage;
mod memory;
mod pace;
mod pack;
mod plain;
mod read;
mod refill;
mod seal;
mod space;
mod stream;
mod table;
mod transfer;
mod trash;
mod unnamed;
mod verify;
mod window;
mod writer;

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::cluster::placement::Placement;
use crate::cluster::{Cluster, NodeSessions};
use crate::code::{NodeIndex, NodeSet};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::{PackId, PackRecord};
use crate::format::shard::ShardId;
use crate::format::stripe::Stripe;
use crate::memory::MemoryBudget;
use crate::node::io::workers::{HangDetector, IoPriority, JobHandle, WorkerPool};
use crate::node::names::pack_path;
use crate::node::shard::{ReadMeter, Shard};
use crate::runtime::{Mutex, RwLock};
pub(crate) use cache::{FileLocations, KERNEL_READ_AHEAD_BYTES, ReadHint};
pub(crate) use codeword::Codeword;
pub(crate) use cross_check::CrossCheck;
pub(crate) use fetch::{HelperData, RepairFetcher};
pub(crate) use known_damage::KnownDamage;
use pack::PackState;
pub(crate) use pack::{Pack, Segment};
pub(crate) use plain::{UnencodedSegment, segment_capacity};
pub(crate) use read::{ReadAhead, ReadOptions};
use table::Table;
use table::{NodeTotals, PackClass};
pub(crate) use transfer::NodeTransfer;
pub(crate) use unnamed::{OrphanFile, OrphanList};
pub(crate) use writer::StripeWriter;

/// Something wrong with one file of one node.
pub(crate) struct Finding {
    pub node: NodeId,
    pub file: String,
    pub fault: String,
}

/// Where a shard lay when a read of it began.
#[derive(Clone, Copy)]
pub(crate) struct ShardSource {
    pub id: ShardId,
    generation: u8,
}

pub(crate) struct PackStore {
    members: Arc<Cluster>,
    placement: Arc<Mutex<Placement>>,
    table: RwLock<Table>,
    /// A node that is being moved. Read from before a file is published until the table has it.
    transfer: RwLock<Option<Arc<NodeTransfer>>>,
    listings: Mutex<audit::Listings>,
    trash: Mutex<trash::Trash>,
    cache: Mutex<cache::Cache>,
    /// Held while whole shards are decoded, so that readers of one segment share the work.
    decoding: Mutex<()>,
    /// Held while a reader has a segment examined.
    examining: Mutex<()>,
    /// Decodes ahead of readers.
    decoder: Arc<WorkerPool>,
    itself: Weak<Self>,
    paces: Arc<Mutex<pace::Paces>>,
    memory: Arc<MemoryBudget>,
    /// Whether a stream has read ahead lately.
    has_readers: AtomicBool,
    recollection: Mutex<known_damage::Recollection>,
    /// Packs of which readers may have been given wrong bytes.
    discredited: Mutex<BTreeSet<PackId>>,
    #[cfg(test)]
    pub bad_memory: bad_memory::BadMemory,
}

impl PackStore {
    pub fn new(
        members: Arc<Cluster>,
        placement: Arc<Mutex<Placement>>,
        memory: Arc<MemoryBudget>,
    ) -> Arc<Self> {
        let (table, transfer, listings, trash, cache, decoding, paces, has_readers) =
            Default::default();
        Arc::new_cyclic(|itself| Self {
            members,
            placement,
            table,
            transfer,
            listings,
            trash,
            cache,
            decoding,
            examining: Mutex::default(),
            decoder: WorkerPool::new(HangDetector::new(Duration::MAX, 0)),
            itself: itself.clone(),
            paces,
            memory,
            has_readers,
            recollection: Mutex::default(),
            discredited: Mutex::default(),
            #[cfg(test)]
            bad_memory: Default::default(),
        })
    }

    /// Enters a pack that an earlier process sealed, as if `holders` had its files.
    pub fn insert_recovered(&self, record: PackRecord, holders: Nodes) -> Arc<Pack> {
        let held = record.stripe.on(holders);
        let pack = Pack::new(record, held);
        self.table.write().insert(pack.clone());
        self.budget_for(&pack);
        pack
    }

    pub fn memory(&self) -> &MemoryBudget {
        &self.memory
    }

    /// Takes a pack that was recalled out again, and leaves its files to the audit.
    pub fn remove(&self, id: PackId) {
        self.table.write().remove(id);
    }

    pub fn get(&self, id: PackId) -> Option<Arc<Pack>> {
        self.table.read().get(id).cloned()
    }

    /// Oldest data first, and metadata last. No writer waits while they are gathered.
    pub fn all(&self) -> Vec<Arc<Pack>> {
        let mut packs = self.list_from(PackId(0), 4096);
        while let Some(next) = packs.last().and_then(|last| last.id().0.checked_add(1))
            && let more = self.list_from(PackId(next), 4096)
            && !more.is_empty()
        {
            packs.extend(more);
        }
        packs
    }

    /// Up to `count` of them, from `first` on.
    pub fn list_from(&self, first: PackId, count: usize) -> Vec<Arc<Pack>> {
        self.table.read().from(first).take(count).cloned().collect()
    }

    /// Those whose kind passes `test`, oldest first within each kind.
    pub fn of_classes(&self, test: impl Fn(&PackClass) -> bool) -> Vec<Arc<Pack>> {
        self.table.read().of_kinds(test).cloned().collect()
    }

    /// Each kind of pack that there is, with its number of segments.
    pub fn class_counts(&self) -> Vec<(PackClass, u64)> {
        self.table.read().census().collect()
    }

    /// How many packs there are, and how many segments.
    pub fn counts(&self) -> (usize, u64) {
        self.table.read().counts()
    }

    pub fn node_totals(&self, node: NodeId) -> NodeTotals {
        self.table.read().tally(node)
    }

    pub fn shard_source(&self, segment: &Segment, position: NodeIndex) -> ShardSource {
        let PackState { stripe, generation: renewals, .. } = segment.pack.state();
        let (volume, node) = (self.members.volume(), stripe.node(position));
        ShardSource {
            id: ShardId { volume, node, position, segment: segment.info },
            generation: renewals,
        }
    }

    /// Starts reading a whole shard.
    pub fn load_shard_file(
        &self,
        id: ShardId,
        lane: IoPriority,
        meter: &ReadMeter,
    ) -> JobHandle<Shard> {
        let meter = meter.clone();
        self.run_timed(id.node, lane, id.segment.file_bytes(), move |vault| {
            Shard::read(vault, id, &meter)
        })
    }

    /// The positions whose files should be there for the reading.
    pub fn intact_positions(&self, pack: &Pack) -> NodeSet {
        pack.state().intact_on(self.members.readable())
    }

    /// The same, with those that are damaged somewhere.
    pub fn present_positions(&self, pack: &Pack) -> NodeSet {
        let spread = pack.state();
        spread.present & spread.stripe.on(self.members.readable())
    }

    /// The positions whose nodes can be read, whatever they have.
    pub fn reachable_positions(&self, pack: &Pack) -> NodeSet {
        pack.stripe().on(self.members.readable())
    }

    /// How many more files a pack can lose. Negative if it has lost too many.
    pub fn margin(&self, pack: &Pack) -> i64 {
        self.intact_positions(pack).len() as i64 - pack.geometry().data() as i64
    }

    /// Whether any part of a pack may be out of a reader's reach.
    pub fn may_have_data_loss(&self, pack: &Pack) -> bool {
        self.margin(pack) < 0 || pack.state().is_disputed
    }

    fn update(&self, pack: &Pack, change: impl FnOnce(&mut PackState)) {
        self.table.write().update(pack, change);
    }

    /// Notes that these positions of `stripe` have sound files, unless they have moved or their
    /// nodes have come or gone since `sessions`: the files may then lie where they no longer count.
    fn note_intact(
        &self,
        pack: &Pack,
        stripe: &Stripe,
        positions: NodeSet,
        sessions: &NodeSessions,
    ) {
        self.update(pack, |spread| {
            let unmoved = positions.iter().filter(|&at| spread.stripe.node(at) == stripe.node(at));
            let unmoved: NodeSet = unmoved.collect();
            spread.mark_sound(unmoved);
            spread.present -= unmoved & stripe.on(self.members.gone_since(sessions));
        });
    }

    /// Counts a failed read against its node, and queues the file for repair.
    pub fn note_read_failure(&self, pack: &Pack, source: &ShardSource, error: &io::Error) {
        let ShardId { node, position, .. } = source.id;
        self.members.open_shards().close_where(|id, on| (id, on) == (pack.id(), node));
        let is_there = |spread: &PackState| {
            spread.generation == source.generation
                && spread.intact_on(Nodes::single(node)).contains(position)
        };
        if pack.is_retired() || !is_there(&pack.state()) {
            return;
        }
        if self.members.node(node).read_failed(error) {
            let is_gone = error.kind() == ErrorKind::NotFound;
            self.update(pack, |spread| match () {
                () if !is_there(spread) => {}
                () if is_gone => spread.present.remove(position),
                () => spread.damaged.insert(position),
            });
            if !is_gone {
                log::warn!("node {node}: {} is damaged: {error}", pack_path(pack.info().name));
            }
        }
        self.members.repair_signal().raise();
    }
}
