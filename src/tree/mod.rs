//! Inodes, names, extents and their change records, as they are and as snapshots have them. No I/O.
//!
//! Every record knows the version in which it came. A snapshot is only a version's number: a
//! record that it has goes to the [past](past) when it is first changed.

pub(crate) mod acl;
mod apply;
mod change;
mod checkpoint;
mod chores;
mod counts;
mod extents;
mod forwards;
mod fragments;
mod inode;
mod names;
mod past;
mod reservations;
mod restore;
mod scan;
mod sorted;
mod survey;
#[cfg(test)]
mod tests;
mod timeline;
mod usage;
mod view;
mod walk;
pub(crate) mod weight;

use std::collections::{BTreeMap, BTreeSet};

use crate::error::{Error, Result};
use inode::Directory;
use sorted::Sorted;

pub(crate) use change::{Change, Content};
pub(crate) use chores::Chore;
pub(crate) use extents::{Extent, Extents};
pub(crate) use fragments::Window;
pub(crate) use inode::{Body, Inode, InodeFlags, Stat, Timestamp};
pub use inode::{FileKind, InodeId};
pub(crate) use names::DOTS_END;
pub(crate) use restore::Restoration;
pub(crate) use survey::{Freeable, Owners, Paths};
pub(crate) use timeline::{Keep, MAX_SNAPSHOTS, Snapshot, Timeline, is_snapshot_name};
pub(crate) use view::{GALLERY_NAME, PORTAL_NAME};

pub(crate) const NAME_MAX: usize = 255;
pub(crate) const MAX_FILE_BYTES: u64 = i64::MAX as u64;

pub(crate) struct Tree {
    inodes: Sorted<InodeId, Inode>,
    inode_count: u64,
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
    /// Files without a name or a hold that are being emptied, a step at a time. They count as gone.
    pub doomed: BTreeSet<InodeId>,
    /// The two directories above the snapshots.
    portal: Inode,
    gallery: Inode,
    pub timeline: Timeline,
    pub usage: usage::Usage,
    pub fragments: fragments::Fragments,
    pub reservations: reservations::Reservations,
    /// Files' modification and change times as last set, while they have presumed ones. Not stored.
    pub times_aside: BTreeMap<InodeId, (Timestamp, Timestamp)>,
    /// Of the live inodes, names and extents.
    weight_bytes: u64,
}

impl Default for Tree {
    fn default() -> Self {
        let (mut inodes, root) =
            (Sorted::default(), Inode::bare_directory(0, Timestamp::default()));
        let weight_bytes = weight::of_inode(&root);
        inodes.insert(InodeId::ROOT, root);
        Self {
            inodes,
            inode_count: 1,
            names: Default::default(),
            past: Default::default(),
            forwards: Default::default(),
            next_id: InodeId(InodeId::ROOT.0 + 1),
            changes: 0,
            last_position: DOTS_END,
            unrecorded_orphans: Vec::new(),
            doomed: BTreeSet::new(),
            portal: Inode::bare_directory(1, Timestamp::default()),
            gallery: Inode::bare_directory(0, Timestamp::default()),
            timeline: Default::default(),
            usage: Default::default(),
            fragments: Default::default(),
            reservations: Default::default(),
            times_aside: Default::default(),
            weight_bytes,
        }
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

    pub fn directory(&self, id: InodeId) -> Result<&Directory> {
        self.inode(id)?.directory()
    }

    pub fn file(&self, id: InodeId) -> Result<&Extents> {
        self.inode(id)?.file()
    }

    /// What `name` stands for in a live directory, if anything.
    pub fn child(&self, parent: InodeId, name: &[u8]) -> Result<Option<InodeId>> {
        self.directory(parent)?;
        check_name(name)?;
        Ok(self.present().child(parent, name))
    }

    pub fn has_entries(&self, id: InodeId) -> bool {
        self.names.after(id, 0).next().is_some()
    }

    pub fn next_id(&self) -> Result<InodeId> {
        Some(self.next_id).filter(|id| *id < InodeId::END).ok_or(Error::NoSpace)
    }

    pub fn inode_count(&self) -> u64 {
        self.inode_count
    }

    /// About the size of a checkpoint, erring on the large side.
    pub fn weight_bytes(&self) -> u64 {
        let others = (self.reservations.count() + self.forwards.count()) * weight::EXTENT;
        self.weight_bytes + self.past.weight_bytes() + self.timeline.weight_bytes() + others
    }

    /// The part of that which only snapshots need.
    pub fn past_weight_bytes(&self) -> u64 {
        if self.timeline.snapshots().is_empty() { 0 } else { self.past.weight_bytes() }
    }

    /// The next change that a doomed file needs.
    pub fn demolition(&self) -> Option<Change<'static>> {
        let id = *self.doomed.first()?;
        let extents = self.inodes.get(id)?.file().ok()?;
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
        if self.inode(id)?.flags.is_protected() { Err(Error::NotPermitted) } else { Ok(()) }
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
