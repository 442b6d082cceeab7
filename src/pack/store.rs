//! Builds the parts of the pack layer, and hands them out. It has no logic and no locks of its own.

use std::sync::Arc;

use super::copy::PackCopier;
use super::damage::{DamageRegistry, Examiner};
use super::inventory::{DeleteQueue, Inventory, PackDeleter, PackLister, SpaceTracker};
use super::prefetch::{Prefetcher, ShardCache, ShardLoader, WindowPlanner};
use super::read::{Authenticator, PackReader, StoredReader};
use super::shard::{LatencyTracker, RunReader, ShardIo};
use super::table::{PackHealth, PackTable};
use super::transfer::ActiveTransfer;
use super::verify::{CrossChecker, Verifier};
use super::write::PackWriter;
use crate::cluster::Cluster;
use crate::cluster::placement::Placement;
use crate::memory::MemoryBudget;
use crate::runtime::Mutex;

/// The parts of the pack layer of one open volume. The [module's text](super) says how they fit
/// together.
pub(crate) struct PackStore {
    memory: Arc<MemoryBudget>,
    table: Arc<PackTable>,
    health: Arc<PackHealth>,
    latency: Arc<LatencyTracker>,
    shard_io: Arc<ShardIo>,
    prefetcher: Arc<Prefetcher>,
    damage: Arc<DamageRegistry>,
    stored_reader: Arc<StoredReader>,
    authenticator: Arc<Authenticator>,
    reader: Arc<PackReader>,
    verifier: Arc<Verifier>,
    cross_checker: Arc<CrossChecker>,
    active_transfer: Arc<ActiveTransfer>,
    inventory: Arc<Inventory>,
    delete_queue: Arc<DeleteQueue>,
    space: Arc<SpaceTracker>,
    deleter: Arc<PackDeleter>,
    lister: Arc<PackLister>,
    writer: Arc<PackWriter>,
    copier: Arc<PackCopier>,
}

impl PackStore {
    /// Builds the parts, with an empty table.
    pub fn new(
        cluster: Arc<Cluster>,
        placement: Arc<Mutex<Placement>>,
        memory: Arc<MemoryBudget>,
    ) -> Arc<Self> {
        let table = PackTable::new(cluster.members(), &memory);
        let health = PackHealth::new(&cluster, &table);
        let latency = LatencyTracker::new(cluster.members());
        let shard_io = ShardIo::new(&cluster, &health, &latency);

        let cache = Arc::new(ShardCache::default());
        let runs = RunReader::new(cluster.members(), &health, &shard_io);
        let loader = ShardLoader::new(&memory, &health, &shard_io, &runs, &cache);
        let planner = WindowPlanner::new(&cluster, &table, &shard_io);
        let prefetcher = Prefetcher::new(&memory, &placement, &shard_io, &cache, &loader, &planner);

        let damage = DamageRegistry::new(&cluster, &table, &cache);
        let examiner = Examiner::new(&cluster, &memory, &health, &shard_io, &damage);
        let stored_reader =
            StoredReader::new(&memory, &health, &shard_io, &runs, &prefetcher, &examiner);
        let authenticator =
            Authenticator::new(&cluster, &health, &shard_io, &stored_reader, &damage);
        let reader = PackReader::new(&cluster, &stored_reader, &authenticator, &examiner);
        let verifier = Verifier::new(
            cluster.members(),
            &memory,
            &health,
            &shard_io,
            &examiner,
            &authenticator,
        );
        let cross_checker = CrossChecker::new(
            &cluster,
            &memory,
            &table,
            &health,
            &shard_io,
            &stored_reader,
            &verifier,
            &damage,
        );

        let active_transfer = Arc::new(ActiveTransfer::default());
        let inventory = Inventory::new(cluster.members());
        let delete_queue = Arc::new(DeleteQueue::default());
        let space =
            SpaceTracker::new(&cluster, &placement, &table, &latency, &inventory, &delete_queue);
        let deleter = PackDeleter::new(
            &cluster,
            &table,
            &health,
            &cache,
            &active_transfer,
            &inventory,
            &delete_queue,
            &space,
        );
        let lister =
            PackLister::new(&cluster, &table, &health, &inventory, &delete_queue, &deleter);
        let writer = PackWriter::new(
            &cluster,
            &memory,
            &table,
            &health,
            &active_transfer,
            &delete_queue,
            &space,
        );
        let copier = PackCopier::new(&cluster, &memory, &table, &health, &shard_io);

        Arc::new(Self {
            memory,
            table,
            health,
            latency,
            shard_io,
            prefetcher,
            damage,
            stored_reader,
            authenticator,
            reader,
            verifier,
            cross_checker,
            active_transfer,
            inventory,
            delete_queue,
            space,
            deleter,
            lister,
            writer,
            copier,
        })
    }

    pub fn memory(&self) -> &MemoryBudget {
        &self.memory
    }

    pub fn table(&self) -> &Arc<PackTable> {
        &self.table
    }

    pub fn health(&self) -> &Arc<PackHealth> {
        &self.health
    }

    pub fn latency(&self) -> &Arc<LatencyTracker> {
        &self.latency
    }

    pub fn shard_io(&self) -> &Arc<ShardIo> {
        &self.shard_io
    }

    pub fn prefetcher(&self) -> &Arc<Prefetcher> {
        &self.prefetcher
    }

    pub fn damage(&self) -> &Arc<DamageRegistry> {
        &self.damage
    }

    pub fn stored_reader(&self) -> &Arc<StoredReader> {
        &self.stored_reader
    }

    pub fn authenticator(&self) -> &Arc<Authenticator> {
        &self.authenticator
    }

    pub fn reader(&self) -> &Arc<PackReader> {
        &self.reader
    }

    pub fn verifier(&self) -> &Arc<Verifier> {
        &self.verifier
    }

    pub fn cross_checker(&self) -> &Arc<CrossChecker> {
        &self.cross_checker
    }

    pub fn active_transfer(&self) -> &Arc<ActiveTransfer> {
        &self.active_transfer
    }

    pub fn inventory(&self) -> &Arc<Inventory> {
        &self.inventory
    }

    pub fn delete_queue(&self) -> &Arc<DeleteQueue> {
        &self.delete_queue
    }

    pub fn space(&self) -> &Arc<SpaceTracker> {
        &self.space
    }

    pub fn deleter(&self) -> &Arc<PackDeleter> {
        &self.deleter
    }

    pub fn lister(&self) -> &Arc<PackLister> {
        &self.lister
    }

    pub fn writer(&self) -> &Arc<PackWriter> {
        &self.writer
    }

    pub fn copier(&self) -> &Arc<PackCopier> {
        &self.copier
    }
}
