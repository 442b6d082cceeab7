//! Keeps the metadata, and the changes that wait in memory, within the budget.
//!
//! With snapshots, deleting frees nothing: inodes are copied, and other records grow as they become past
//! ones. So while there are snapshots, growth stops early enough that every file can still be deleted.
//! Only a volume that was filled with more memory can lack that room. It refuses such a deletion before
//! the next mount would fail, and can always delete the snapshots.
//!
//! A caller may wait for `tending` here, and must hold no later lock.

use std::time::Duration;

use super::{Core, Volume};
use crate::cluster::placement::DELETION_LAG;
use crate::error::{Error, Result};
use crate::journal::CommitScope;
use crate::memory::{MemoryBudget, MemoryPriority, MemoryStatus};
use crate::meta::{Change, FootprintForecast, InodeId, MetadataReader, footprint_of_filling};
use crate::runtime::{Instant, Mutex};
use crate::text;

const WARNING_EVERY: Duration = Duration::from_secs(60);

const POLL: Duration = Duration::from_millis(5);

/// A record takes at most about this many times its weight in memory.
const BYTES_PER_WEIGHT: u64 = 2;

/// How often the changes of one operation are in memory at once, on their way to the nodes.
const COPIES_OF_CHANGES: u64 = 5;

/// How a change makes the metadata grow.
#[derive(Clone, Copy, Default)]
pub(super) struct Growth {
    pub weight_bytes: u64,
    /// What the past records of the things that it drops add to the memory.
    pub dropping_bytes: u64,
    /// Room on the disks that it sets aside.
    pub promised_bytes: u64,
    pub reach: MemoryPriority,
    pub is_snapshot: bool,
    /// The file, offset and length of a write. One that meets no hole only changes what is there.
    pub written: Option<(InodeId, u64, u64)>,
}

/// What a change of this reach must leave for deleting, and for filling reserved room.
fn set_aside_bytes(memory: &MemoryBudget, tree: &MetadataReader, growth: &Growth) -> u64 {
    let deleting_bytes = match growth.reach {
        _ if !growth.is_snapshot && tree.snapshot_count() == 0 => 0,
        // The next snapshot is to fit too.
        MemoryPriority::Growth => tree.footprint_of_deleting_bytes(),
        MemoryPriority::Update | MemoryPriority::ReservedWrite => {
            tree.footprint_of_deleting_now_bytes()
        }
        MemoryPriority::Deletion => 0,
    };
    let reserved_bytes = match growth.reach {
        MemoryPriority::Growth | MemoryPriority::Update => {
            tree.reserved_bytes() + growth.promised_bytes
        }
        MemoryPriority::ReservedWrite | MemoryPriority::Deletion => 0,
    };
    deleting_bytes + memory.set_aside_for(footprint_of_filling(reserved_bytes))
}

/// Fails unless a restore that makes these changes fits. It begins with a snapshot.
pub(super) fn admit_restore<'a>(
    memory: &MemoryBudget,
    tree: &MetadataReader,
    (changes, encoded_len): (impl Iterator<Item = Change<'a>>, usize),
) -> Result<()> {
    let mut forecast = FootprintForecast::default();
    // The snapshot keeps the names that go.
    changes.filter(|it| !matches!(it, Change::Unlink { .. })).for_each(|it| forecast.add(it));
    // The new records may come to be deleted too.
    let more_bytes = tree.footprint_of_deleting_bytes() + forecast.peak_bytes() * 2;
    let fits = memory.admits(MemoryPriority::Update, more_bytes)
        && memory.has_space_at_once(forecast.peak_bytes() + COPIES_OF_CHANGES * encoded_len as u64);
    if fits { Ok(()) } else { Err(Error::MetadataTooLarge) }
}

/// When the log last told of a refusal.
#[derive(Default)]
pub(super) struct MemoryWarning(Mutex<Option<Instant>>);

impl MemoryWarning {
    fn is_due(&self) -> bool {
        let mut warned_at = self.0.lock();
        let is_due = warned_at.is_none_or(|time| time.elapsed() > WARNING_EVERY);
        *warned_at = if is_due { Some(Instant::now()) } else { *warned_at };
        is_due
    }
}

impl Volume {
    /// The metadata's limit is lower by what is set aside.
    pub(crate) fn memory_status(&self) -> MemoryStatus {
        let memory = self.store().memory();
        let mut status = memory.status();
        let aside_bytes = set_aside_bytes(memory, &self.core.metadata.read(), &Growth::default());
        status.metadata_limit_bytes = status.metadata_limit_bytes.saturating_sub(aside_bytes);
        status
    }
}

impl Core {
    pub(super) fn has_memory_for(&self, growth: Growth) -> Result<bool> {
        let (tree, memory) = (self.metadata.read(), self.store.memory());
        let own_bytes = BYTES_PER_WEIGHT * growth.weight_bytes + growth.dropping_bytes;
        let fits =
            |it: Growth| memory.admits(it.reach, own_bytes + set_aside_bytes(memory, &tree, &it));
        let overwrites =
            |(id, offset, len): (InodeId, u64, u64)| tree.is_fully_mapped(id, offset..offset + len);
        Ok(fits(growth)
            || growth.written.map_or(Ok(false), overwrites)?
                && fits(Growth { reach: MemoryPriority::Update, ..growth }))
    }

    /// Fails unless the metadata may grow. It waits for what has been deleted to leave the memory.
    pub(super) fn admit_growth(&self, growth: Growth) -> Result<()> {
        if self.has_memory_for(growth)? {
            return Ok(());
        }
        let began = Instant::now();
        loop {
            let had_orphans = self.metadata.has_recent_orphan(began)?;
            // A checkpoint keeps what is deleted until its end.
            drop(self.tending());
            self.do_chores()?;
            self.store.segments().update_memory_usage();
            self.store.memory().tick(true);
            if self.has_memory_for(growth)? {
                return Ok(());
            }
            if !had_orphans || began.elapsed() > DELETION_LAG || self.stop.wait(POLL) {
                break;
            }
        }
        if self.memory_warning.is_due() {
            let bytes = self.store.memory().status().metadata_bytes;
            log::warn!(
                "a change is refused with {} of metadata: {}",
                text::size(bytes),
                Error::MetadataTooLarge
            );
        }
        Err(Error::MetadataTooLarge)
    }

    /// Holds a change back while those before it take more than the log's share of the memory.
    pub(super) fn relieve_log(&self) {
        let (memory, (pending_bytes, kept_bytes)) =
            (self.store.memory(), self.store.journal().backlog());
        let shares = memory.shares();
        if pending_bytes > shares.uncommitted_bytes() {
            // A volume that cannot commit takes no further changes, and says why.
            let _ = self.store.journal().commit(CommitScope::All);
        }
        if kept_bytes.is_some_and(|it| {
            it > shares.checkpoint_backlog_bytes() || !memory.admits(MemoryPriority::Update, 0)
        }) {
            drop(self.tending());
        }
    }
}
