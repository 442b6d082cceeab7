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
mod create;
mod garbage;
mod keyless;
mod migration;
mod open;
mod passphrase;
mod quota;
mod reader;
mod rollback;
mod roster;
mod space;
mod switchover;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use crate::cluster::Cluster;
use crate::cluster::placement::Placement;
use crate::error::Result;
use crate::journal::Journal;
use crate::memory::MemoryBudget;
use crate::pack::PackStore;
use crate::runtime::{Instant, Mutex, MutexGuard};

use crate::journal::CommitScope;
pub(crate) use create::{VolumeSpec, check_no_overlap, check_vacant, create};
pub(crate) use roster::check_roster;
pub(crate) use space::{FreeSpace, checkpoint_growth_cost};

/// How long a caller waits for work that grows with the volume, before it is left to the background.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Store {
    members: Arc<Cluster>,
    placement: Arc<Mutex<Placement>>,
    segments: Arc<PackStore>,
    journal: Journal,
    /// Room that has been promised to files, in bytes of theirs.
    promised_bytes: AtomicU64,
    /// Held through a round of deleting files, until the nodes have been measured again.
    reaping: Mutex<()>,
    /// How many audits are looking for files that could not be deleted before.
    leftover_audits: AtomicU64,
    /// Packs with too few files, which only the key can tell to be deleted or lost.
    doubtful_packs: u64,
}

impl Store {
    pub fn members(&self) -> &Cluster {
        &self.members
    }

    /// Nothing else may be called while this is held.
    pub fn placement(&self) -> MutexGuard<'_, Placement> {
        self.placement.lock()
    }

    pub fn segments(&self) -> &PackStore {
        &self.segments
    }

    pub fn memory(&self) -> &MemoryBudget {
        self.segments.memory()
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    /// Makes everything durable, and lets another process open the volume.
    pub fn close(&self) -> Result<()> {
        if self.journal.finish().is_ok() {
            // The next mount finds what is left.
            let began = Instant::now();
            while self.delete_some() && began.elapsed() < PATIENCE {}
        }
        // Nodes may be gone. That is a failure only if it costs something.
        let committed = self.journal.commit(CommitScope::All);
        let _no_commit = self.journal.pause();
        self.segments.drop_cache();
        self.members.release();
        committed
    }
}
