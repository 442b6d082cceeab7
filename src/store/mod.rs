//! Keeps file data and a log of metadata changes on the nodes.
//!
//! [`Store`] joins three layers, of which the cluster's placement has a row of its own here. Each
//! row may use those before it:
//!
//! | Layer | Owns |
//! |---|---|
//! | [`crate::cluster`] | Who belongs, each node's state, quorums, epochs |
//! | [`crate::cluster::placement`] | Free space, reserves, the choice of nodes |
//! | [`crate::pack`] | The pack table, writing and reading shards, which packs are degraded |
//! | [`crate::journal`] | The write buffer, commits, checkpoints, recovery |
//!
//! This folder has the work that spans those layers, with a type or a few functions for each job:
//!
//! | File | Its job |
//! |---|---|
//! | `create` | Lays out a new volume |
//! | `open`, `opener` | Elects a state and replays it, and then begins a writer's epoch |
//! | `keyless`, `full_nodes`, `rollback` | Opening without the key, on full disks, and with nodes put back from a backup |
//! | `reader` | Reads data from a pack or from the write buffer |
//! | `space`, `ballast` | How much more fits, and the way out when a disk is filled by others |
//! | `garbage` | Finds and deletes the files that are no longer needed |
//! | `migration` | Writes single files of a pack anew, or moves them |
//! | `activator`, `switchover` | Puts a node online, and moves a live node to its new location |
//! | `offline` | Takes a node offline at the user's request, and back online |
//! | `roster`, `passphrase` | Changes the members, the parity and the width, and the key slots |
//!
//! # The order of locks
//!
//! This is the order of the crate's main locks. A lock may be taken while those above it are
//! held. Locks that a semicolon separates are never held together.
//!
//! 1. `admin`: the reconfiguration lock, then `RosterEditor::roles`; `cli`: the `StatusWatcher`'s lock
//! 2. `maintenance::repair`: the scrubber's lock, then the rebuilder's, then the monitor's; the
//!    damage tracker's; `DamageAssessor::invalidating`
//! 3. `fuse`: the restore lock
//! 4. `volume`: `write_queue`, then admission's `exclusion`; `closing`
//! 5. `maintenance`: the settings' `changing`, or the mover's `migration_lock` and then its `state`
//! 6. The metadata GC's lock, then the checkpointer's, then the journal's checkpoint lock;
//!    `GarbageCollector::deleting`
//! 7. A pack's file lock, then a lease of maintenance memory, then a repair's turn to read, then
//!    its turn to write, then its replacements or its accounts
//! 8. The journal's commit lock; the search of its `PackRecordRebuilder`
//! 9. The metadata lock; the pack layer's `ActiveTransfer`
//! 10. The journal's `WriteBuffer`
//! 11. The journal's `SuperblockContents`
//! 12. The placement
//! 13. The `Examiner`'s lock, then a lease of decoding memory or the `ShardLoader`'s lock, then one
//!     entry of the shard cache, then the `ShardCache`
//! 14. `PackTable`'s two, then a pack's state, then the `DeleteQueue` or the pack's inconsistencies;
//!     `LatencyTracker`
//! 15. `cluster`: `Divergence`, then `Epochs`, then `Membership`
//! 16. `OpenShards`; a node's `backend`, then its `successor`, `mirror` or `condition`
//! 17. A node's `WorkerPool`, then the `HangDetector`, then its running jobs, then a job's times
//!
//! A job on a node's workers holds none of these. It may hold its unpublished pack, and then the
//! locks of its backend, which the modules of [`crate::node`] describe.
//!
//! A few more locks are held over others, and their modules describe them:
//!
//! | Lock | Held while |
//! |---|---|
//! | `RestoreAnnouncer::announcing` | The metadata is read, and a helper process makes requests of the mount |
//! | The doorbell's `state` | A helper process dirties a page |
//! | A task's `thread` | The task is joined |
//! | `UserActivity::read_at` | `changed_at` is taken |
//! | `MemoryBudget::peak_metadata_bytes` | The limit's `bounds`, and then the buffer pool's lock, are taken |
//! | The memory limit's `read_at` | Its `bounds` are taken |
//! | A memory limiter's `line` | Its `state` is taken, under which cached values are dropped |
//! | `OPENING`, in `node::s3` | An account is opened, and `ACCOUNTS` is taken |
//!
//! Any other lock is a *leaf*: it is held for a few lines, and with no call that takes a lock.
//! Those of the clock and of events are among them, so both may be used under any lock.

mod activator;
mod ballast;
mod create;
mod full_nodes;
mod garbage;
mod keyless;
mod migration;
mod offline;
mod open;
mod opener;
mod passphrase;
mod reader;
mod rollback;
mod roster;
mod space;
mod switchover;

use std::sync::Arc;

pub(crate) use activator::NodeActivator;
pub(crate) use ballast::BallastManager;
pub(crate) use create::{VolumeSpec, check_no_overlap, check_vacant, create};
pub(crate) use garbage::GarbageCollector;
pub(crate) use migration::ShardMigrator;
pub(crate) use offline::OfflineSwitch;
pub(crate) use passphrase::{KeyChange, KeyChangeReport, KeySlotList, PassphraseChanger};
pub(crate) use reader::DataReader;
pub(crate) use rollback::RollbackDetector;
pub(crate) use roster::{RosterEditor, check_roster, check_width};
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
    activator: Arc<NodeActivator>,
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
        let ballast = Arc::new(BallastManager::new(&cluster, &placement, &packs, &journal));
        let space =
            Arc::new(SpaceAccounting::new(&cluster, &placement, &packs, &journal, &ballast));
        let migrator = Arc::new(ShardMigrator::new(&cluster, &placement, &packs, &journal));
        let garbage = Arc::new(GarbageCollector::new(&cluster, &packs, &journal, &migrator));
        let rollback = Arc::new(RollbackDetector::new(&cluster, &packs, &journal));
        Self {
            reader: Arc::new(DataReader::new(&cluster, &packs, &journal)),
            activator: Arc::new(NodeActivator::new(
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
        // The rotation fails if too many nodes are gone. That is an error only if it costs a
        // change.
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

    /// On a volume that was opened without its key, the number of packs with too few files. Only
    /// the key can tell whether those were deleted or lost.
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

    pub fn activator(&self) -> &Arc<NodeActivator> {
        &self.activator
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
