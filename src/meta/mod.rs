//! Inodes, names, extents and their change records, as they are and as snapshots have them. No I/O.
//!
//! Every record knows the version in which it came. A snapshot is only a version's number: a
//! record that it has goes to the [past](past) when it is first changed.

pub(crate) mod acl;
mod apply;
mod change;
mod checkpoint;
pub(crate) mod checkpoint_size;
mod checks;
mod chores;
mod counts;
mod extents;
#[cfg(test)]
mod flips;
mod footprint;
mod forwards;
mod fragments;
mod growth;
mod inode;
pub(crate) mod loader;
mod names;
pub(crate) mod orphans;
mod past;
mod replay;
mod reservations;
mod restore;
mod salvage;
mod scan;
mod sorted;
mod survey;
#[cfg(test)]
mod tests;
mod timeline;
mod usage;
mod verify;
mod view;
mod walk;

use std::collections::BTreeSet;

use crate::error::{Error, Result};
use inode::DirectoryBody;
use sorted::Sorted;

pub(crate) use change::{Change, InodeContent};
pub(crate) use chores::Chore;
pub(crate) use extents::{Extent, Extents};
pub(crate) use footprint::{FootprintForecast, footprint_of_filling};
pub(crate) use fragments::FileRegion;
pub(crate) use inode::{Body, Inode, InodeFlags, Stat, Timestamp};
pub use inode::{FileKind, InodeId};
pub(crate) use names::DOT_DOT_POSITION;
pub(crate) use restore::RestorePlanner;
pub(crate) use salvage::{MetadataLoss, MetadataSalvage};
pub(crate) use survey::{Freeable, Owners, Paths};
pub(crate) use timeline::{MAX_SNAPSHOTS, Snapshot, SnapshotSchedule, Timeline, is_snapshot_name};
pub(crate) use view::{CONTROL_DIRECTORY_NAME, SNAPSHOT_DIRECTORY_NAME};

pub(crate) const NAME_MAX: usize = 255;
pub(crate) const MAX_FILE_BYTES: u64 = i64::MAX as u64;

pub(crate) struct Tree {
    inodes: Sorted<InodeId, Inode>,
    census: checks::Census,
    names: names::Names<()>,
    past: past::Past,
    forwards: forwards::Forwards,
    /// Numbers are never used twice.
    next_id: InodeId,
    /// How many it has taken.
    changes: u64,
    /// That of the newest name.
    last_position: u64,
    /// Dropped after the replay, and not in the log.
    unrecorded_orphans: Vec<InodeId>,
    /// During the replay: inodes whose name has gone to another, until the rename accounts for them.
    displaced: BTreeSet<InodeId>,
    /// Files without a name or a hold that are being emptied, a step at a time. They count as gone.
    pub doomed: BTreeSet<InodeId>,
    /// The two directories above the snapshots.
    portal: Inode,
    gallery: Inode,
    pub timeline: Timeline,
    pub usage: usage::Usage,
    pub fragments: fragments::Fragments,
    pub reservations: reservations::Reservations,
    /// What bad records had cost when it was loaded.
    pub losses: Vec<MetadataLoss>,
    /// Of the live inodes, names and extents.
    weight_bytes: u64,
    /// What they take in memory.
    footprint_bytes: u64,
    copies: footprint::Copies,
}

impl Default for Tree {
    fn default() -> Self {
        let mut tree = Self {
            inodes: Sorted::default(),
            census: Default::default(),
            names: Default::default(),
            past: Default::default(),
            forwards: Default::default(),
            next_id: InodeId(InodeId::ROOT.0 + 1),
            changes: 0,
            last_position: DOT_DOT_POSITION,
            unrecorded_orphans: Vec::new(),
            displaced: BTreeSet::new(),
            doomed: BTreeSet::new(),
            portal: Inode::bare_directory(1, Timestamp::default()),
            gallery: Inode::bare_directory(0, Timestamp::default()),
            timeline: Default::default(),
            usage: Default::default(),
            fragments: Default::default(),
            reservations: Default::default(),
            losses: Vec::new(),
            weight_bytes: 0,
            footprint_bytes: 0,
            copies: Default::default(),
        };
        tree.insert_inode(InodeId::ROOT, Inode::bare_directory(0, Timestamp::default()));
        tree
    }
}

impl Tree {
    /// A live inode, which may be changed. To read any, there is `seen`.
    pub fn inode(&self, id: InodeId) -> Result<&Inode> {
        self.inodes
            .get(id)
            .filter(|_| !self.doomed.contains(&id))
            .ok_or_else(|| if id.is_live() { Error::NotFound } else { Error::InSnapshot })
    }

    pub fn directory(&self, id: InodeId) -> Result<&DirectoryBody> {
        self.inode(id)?.directory()
    }

    pub fn file(&self, id: InodeId) -> Result<&Extents> {
        self.inode(id)?.file()
    }

    /// What `name` stands for in a live directory, if anything.
    pub fn child(&self, parent: InodeId, name: &[u8]) -> Result<Option<InodeId>> {
        self.directory(parent)?;
        check_name(name)?;
        match self.names.find(parent, name).next() {
            Some((_, entry)) if !entry.is_sound(parent, timeline::FOREVER) => {
                Err(Error::MemoryFault { cause: checks::NAME_CHANGED })
            }
            found => Ok(found.map(|(_, entry)| entry.id)),
        }
    }

    pub fn has_entries(&self, id: InodeId) -> bool {
        self.names.after(id, 0).next().is_some()
    }

    pub fn next_id(&self) -> Result<InodeId> {
        Some(self.next_id).filter(|id| *id < InodeId::END).ok_or(Error::NoSpace)
    }

    pub fn inode_count(&self) -> u64 {
        self.census.inodes
    }

    /// About the size of a checkpoint, erring on the large side.
    pub fn weight_bytes(&self) -> u64 {
        let others =
            (self.reservations.count() + self.forwards.records()) * checkpoint_size::EXTENT;
        self.weight_bytes + self.past.weight_bytes() + self.timeline.weight_bytes() + others
    }

    /// The part of that which only snapshots need.
    pub fn past_weight_bytes(&self) -> u64 {
        if self.timeline.snapshots().is_empty() { 0 } else { self.past.weight_bytes() }
    }

    /// The next change that a doomed file needs.
    pub fn demolition(&self) -> Option<Change<'static>> {
        let id = *self.doomed.first()?;
        let inode = self.inodes.get(id)?;
        assert!(inode.links == 0, "inode {} is to be emptied, and still has a name", id.0);
        let extents = inode.file().ok()?;
        Some(extents.from(0).nth(1024).map_or(Change::Delete { id }, |(len, _)| Change::Punch {
            id,
            offset: 0,
            len,
        }))
    }

    /// Whether a file has bytes that no snapshot keeps, among its first.
    pub fn has_new_bytes(&self, id: InodeId) -> bool {
        let extents = self.file(id).into_iter().flat_map(|extents| extents.from(0));
        extents
            .take(4096)
            .any(|(_, it)| self.timeline.seeing(&(it.since()..timeline::FOREVER)).is_empty())
    }

    /// Fails for an inode that is immutable or append-only.
    pub fn check_changeable(&self, id: InodeId) -> Result<()> {
        match self.inode(id)? {
            inode if !inode.is_sound(id, timeline::FOREVER) => {
                Err(Error::MemoryFault { cause: checks::INODE_CHANGED })
            }
            inode if inode.flags.is_protected() => Err(Error::NotPermitted),
            _ => Ok(()),
        }
    }

    /// What has been seen to change by itself. No pack counts as unused after that.
    pub fn memory_fault(&self) -> Option<&'static str> {
        self.usage.fault().or((!self.timeline.is_sound()).then_some(checks::SNAPSHOT_CHANGED))
    }

    /// Before a snapshot is deleted: the schedule and each snapshot's series decide which.
    pub fn check_memory(&self) -> Result<()> {
        self.memory_fault().map_or(Ok(()), |cause| Err(Error::MemoryFault { cause }))
    }

    fn update_gallery(&mut self) {
        let snapshots = self.timeline.snapshots();
        let time = snapshots.last().map_or(Timestamp::default(), |newest| newest.time);
        self.gallery = Inode::bare_directory(snapshots.len() as u32, time);
        self.portal.stat = self.gallery.stat;
    }
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > NAME_MAX {
        Err(Error::NameTooLong)
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        Err(Error::Invalid)
    } else {
        Ok(())
    }
}
