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
//! 6. The volume's `tree`; `Segments::transfer`
//! 7. `Log::tail`
//! 8. `Log::contents`
//! 9. The placement
//! 10. `Segments::examining`, then a lease for decoding or `Segments::decoding`, then a cached shard's `Load`, then `Segments::cache`
//! 11. `Segments::table`, then `Pack::spread`, then `Segments::trash` or `Pack::contradictions`; `Segments::paces`
//! 12. `Members::state`
//! 13. `OpenShards`; a node's `dir`, then its `successor`, `mirror` or `condition`
//! 14. A node's workers, then the clock of their jobs
//!
//! A job on a node holds its draft, and then that directory's stamp.
//!
//! Any other lock is held for a few lines, and with no call that takes one.

mod admit;
mod cramped;
mod create;
mod gather;
mod locked;
pub(crate) mod log;
pub(crate) mod members;
mod open;
mod passphrase;
pub(crate) mod placement;
mod quota;
mod replay;
mod reshape;
mod rollback;
mod room;
pub(crate) mod segments;
mod settings;
mod shift;
mod signal;
mod switch;
mod tidy;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use crate::error::Result;
use crate::memory::MemoryBudget;
use crate::runtime::{Instant, Mutex, MutexGuard};
use log::Log;
use members::Members;
use placement::Placement;
use segments::Segments;

pub(crate) use create::{Design, check_apart, check_vacant, create};
pub(crate) use log::Depth;
pub(crate) use replay::Replay;
pub(crate) use reshape::check_roster;
pub(crate) use room::{Room, cost_of_growth};
pub(crate) use segments::{Ahead, Course, KERNEL_WINDOW_BYTES, Manner, Pack, Places, Segment};
pub(crate) use settings::{Access, Settings};
pub(crate) use signal::Signal;

/// How long a caller waits for work that grows with the volume, before it is left to the background.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Store {
    members: Arc<Members>,
    placement: Arc<Mutex<Placement>>,
    segments: Arc<Segments>,
    log: Log,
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
    pub fn members(&self) -> &Members {
        &self.members
    }

    /// Nothing else may be called while this is held.
    pub fn placement(&self) -> MutexGuard<'_, Placement> {
        self.placement.lock()
    }

    pub fn segments(&self) -> &Segments {
        &self.segments
    }

    pub fn memory(&self) -> &MemoryBudget {
        self.segments.memory()
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Makes everything durable, and lets another process open the volume.
    pub fn close(&self) -> Result<()> {
        if self.log.finish().is_ok() {
            // The next mount finds what is left.
            let began = Instant::now();
            while self.reap_some() && began.elapsed() < PATIENCE {}
        }
        // Nodes may be gone. That is a failure only if it costs something.
        let committed = self.log.commit(Depth::All);
        let _no_commit = self.log.pause();
        self.segments.drop_cache();
        self.members.release();
        committed
    }
}
