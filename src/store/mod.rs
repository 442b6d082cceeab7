//! Keeps a log of changes, and the data that they refer to, on the nodes. It has four parts, each
//! of which may use those before it:
//!
//! | Part | Owns |
//! |---|---|
//! | [`members`] | Who belongs, each node's state, quorums, epochs |
//! | [`placement`] | Free space, reserves, the choice of nodes |
//! | [`segments`] | The table, sealing, reading, the cache, which packs are degraded |
//! | [`log`] | The open pack, journal, rotation, root |
//!
//! [`Store`] only joins them.
//!
//! # The order of locks
//!
//! Each may be taken while those above it are held. Those on one line are never held together.
//!
//! 1. The repairer's `reshaping`, then `scrubbing`, then `repairing`, then `watcher`; `tracker`; `dropping_pages`
//! 2. A mount's `opening`, then the volume's `writing`, then its mover's `shifting`, then its `turn`
//! 3. The volume's `tending`, then `Log::checkpointing`; `Store::reaping`
//! 4. `Pack::moved_in`, then a lease for maintenance, then a repair's `reading`, its `writing`, and its `replacements` or `tally`
//! 5. `Log::committer`; `Log::search`
//! 6. The volume's `tree`; `PackStore::transfer`
//! 7. `Log::tail`
//! 8. `Log::contents`
//! 9. The placement
//! 10. `PackStore::examining`, then a lease for decoding or `PackStore::decoding`, then a cached shard's `Load`, then `PackStore::cache`
//! 11. `PackStore::table`, then `Pack::spread`, then `PackStore::trash` or `Pack::contradictions`; `PackStore::paces`
//! 12. `Cluster::state`
//! 13. `OpenShards`; a node's `dir`, then its `successor`, `mirror` or `condition`
//! 14. A node's workers, then the clock of their jobs
//!
//! A job on a node holds its draft, and then that directory's stamp.
//!
//! Any other lock is held for a few lines, and with no call that takes one.

mod admission;
mod ballast;
mod bridge;
mod create;
mod full_nodes;
mod garbage;
mod keyless;
mod migration;
mod open;
mod opener;
mod passphrase;
mod reader;
mod rollback;
mod roster;
mod space;
mod switchover;

use std::sync::Arc;

pub(crate) use admission::NodeAdmission;
pub(crate) use ballast::BallastManager;
pub(crate) use create::{VolumeSpec, check_no_overlap, check_vacant, create};
pub(crate) use garbage::GarbageCollector;
pub(crate) use migration::ShardMigrator;
pub(crate) use passphrase::PassphraseChanger;
pub(crate) use reader::DataReader;
pub(crate) use rollback::RollbackDetector;
pub(crate) use roster::{RosterEditor, check_roster};
pub(crate) use space::{FreeSpace, SpaceAccounting, checkpoint_growth_cost};
pub(crate) use switchover::NodeSwitchover;

use crate::cluster::Cluster;
use crate::cluster::placement::Placement;
use crate::config::store::FOREGROUND_WORK_LIMIT;
use crate::error::Result;
use crate::journal::{CommitScope, Journal};
use crate::memory::MemoryBudget;
use crate::pack::PackStore;
use crate::runtime::{Instant, Mutex, MutexGuard};

/// Joins the layers of an open volume, and hands out the parts that span them.
pub(crate) struct Store {
    cluster: Arc<Cluster>,
    placement: Arc<Mutex<Placement>>,
    packs: Arc<PackStore>,
    journal: Arc<Journal>,
    reader: Arc<DataReader>,
    space: Arc<SpaceAccounting>,
    ballast: Arc<BallastManager>,
    garbage: Arc<GarbageCollector>,
    migrator: Arc<ShardMigrator>,
    admission: Arc<NodeAdmission>,
    roster: Arc<RosterEditor>,
    switchover: Arc<NodeSwitchover>,
    rollback: Arc<RollbackDetector>,
    passphrase: Arc<PassphraseChanger>,
    doubtful_packs: u64,
}

impl Store {
    fn join(
        cluster: Arc<Cluster>,
        placement: Arc<Mutex<Placement>>,
        packs: Arc<PackStore>,
        journal: Arc<Journal>,
    ) -> Self {
        let ballast = Arc::new(BallastManager::new(&cluster, &placement, &packs));
        let space =
            Arc::new(SpaceAccounting::new(&cluster, &placement, &packs, &journal, &ballast));
        let migrator = Arc::new(ShardMigrator::new(&cluster, &placement, &packs, &journal));
        let garbage = Arc::new(GarbageCollector::new(&cluster, &packs, &journal, &migrator));
        let rollback = Arc::new(RollbackDetector::new(&cluster, &packs, &journal));
        Self {
            reader: Arc::new(DataReader::new(&cluster, &packs, &journal)),
            admission: Arc::new(NodeAdmission::new(
                &cluster, &packs, &journal, &garbage, &rollback,
            )),
            roster: Arc::new(RosterEditor::new(&cluster, &packs, &journal, &garbage, &space)),
            switchover: Arc::new(NodeSwitchover::new(&cluster, &packs, &journal)),
            passphrase: Arc::new(PassphraseChanger::new(&cluster, &packs, &journal)),
            doubtful_packs: 0,
            cluster,
            placement,
            packs,
            journal,
            space,
            ballast,
            garbage,
            migrator,
            rollback,
        }
    }

    /// Makes everything durable, and lets another process open the volume.
    pub fn close(&self) -> Result<()> {
        if self.journal.commits().rotate_at_closing().is_ok() {
            // The next mount finds the garbage that is left.
            let began = Instant::now();
            while self.garbage.delete_some() && began.elapsed() < FOREGROUND_WORK_LIMIT {}
        }
        // The rotation fails if too many nodes are gone. That is an error only if it costs a change.
        let committed = self.journal.commit(CommitScope::All);
        let _commit_lock = self.journal.commits().lock();
        self.packs.prefetcher().drop_cache();
        self.cluster.writer_lock().release();
        committed
    }

    /// Locks the placement. Nothing else may be called while the guard is held.
    pub fn placement(&self) -> MutexGuard<'_, Placement> {
        self.placement.lock()
    }

    pub fn memory(&self) -> &MemoryBudget {
        self.packs.memory()
    }

    /// On a volume that was opened without its key, the number of packs with too few files. Only the
    /// key can tell whether those were deleted or lost.
    pub fn doubtful_packs(&self) -> u64 {
        self.doubtful_packs
    }

    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.cluster
    }

    pub fn packs(&self) -> &Arc<PackStore> {
        &self.packs
    }

    pub fn journal(&self) -> &Arc<Journal> {
        &self.journal
    }

    pub fn reader(&self) -> &Arc<DataReader> {
        &self.reader
    }

    pub fn space(&self) -> &Arc<SpaceAccounting> {
        &self.space
    }

    pub fn ballast(&self) -> &Arc<BallastManager> {
        &self.ballast
    }

    pub fn garbage(&self) -> &Arc<GarbageCollector> {
        &self.garbage
    }

    pub fn migrator(&self) -> &Arc<ShardMigrator> {
        &self.migrator
    }

    pub fn admission(&self) -> &Arc<NodeAdmission> {
        &self.admission
    }

    pub fn roster(&self) -> &Arc<RosterEditor> {
        &self.roster
    }

    pub fn switchover(&self) -> &Arc<NodeSwitchover> {
        &self.switchover
    }

    pub fn rollback(&self) -> &Arc<RollbackDetector> {
        &self.rollback
    }

    pub fn passphrase(&self) -> &Arc<PassphraseChanger> {
        &self.passphrase
    }
}
