//! The write transaction, through which every change of the metadata goes.
//!
//! Its changes collect in a private copy of the tree. When it succeeds, they become one operation
//! of the journal, of which a crash keeps all or nothing. When it fails they are dropped, and any
//! file data that it has appended is garbage.
//!
//! A transaction holds the metadata lock, and under that the lock of the journal's write buffer. A
//! rehearsal holds neither.

use std::ops::Deref;

use itertools::Itertools;

use super::apply::apply;
use super::metadata::Metadata;
use super::reader::MetadataReader;
use super::record::change::Change;
use super::record::extent::Extent;
use super::record::inode_id::InodeId;
use super::record::snapshot::MAX_SNAPSHOTS;
use super::record::timestamp::Timestamp;
use super::tree::Tree;
use super::trim;
use crate::error::{Error, Result};
use crate::format::pack::{PackAddress, PackId};
use crate::store::Store;

/// The journal's open pack, as a transaction needs it.
pub(super) trait OpenPack {
    /// The bytes that the pack has yet to be given, unless there is no pack or it is full.
    fn open_space(&self) -> Option<Extent>;

    /// Puts the front of `data` in the pack, or in a new one. Returns where that lies.
    fn append(&mut self, data: &[u8]) -> Extent;
}

impl OpenPack for crate::journal::OperationWriter<'_> {
    fn open_space(&self) -> Option<Extent> {
        self.next_bytes().map(|(at, len)| Extent { at, len: len as u32 })
    }

    fn append(&mut self, data: &[u8]) -> Extent {
        let (at, len) = self.append(data);
        Extent { at, len: len as u32 }
    }
}

/// Where a transaction puts file data.
pub(super) enum DataTarget<'a> {
    Journal(&'a mut dyn OpenPack),
    /// A rehearsal drops the data, and takes the open pack to have this space.
    Nowhere(Option<Extent>),
}

impl DataTarget<'_> {
    pub fn open_space(&self) -> Option<Extent> {
        match self {
            Self::Journal(pack) => pack.open_space(),
            Self::Nowhere(space) => *space,
        }
    }
}

/// Changes the metadata. It also reads it, and sees its own changes.
pub(crate) struct WriteTransaction<'a> {
    reader: MetadataReader,
    metadata: &'a Metadata,
    target: DataTarget<'a>,
    /// Whether this is a rehearsal, or has had one.
    is_rehearsed: bool,
    /// The inodes that would have been deleted if they had no pins.
    pinned_orphans: Vec<InodeId>,
    now: Timestamp,
}

impl Deref for WriteTransaction<'_> {
    type Target = MetadataReader;

    fn deref(&self) -> &MetadataReader {
        &self.reader
    }
}

/// The generation of new inodes, in the kernel's sense: it tells apart two inodes that had one
/// number. It is the lower, random half of the current epoch, and has nothing to do with a
/// superblock's generation.
pub(super) fn inode_generation(store: &Store) -> u32 {
    store.cluster().epochs().rank().epoch as u32
}

impl<'a> WriteTransaction<'a> {
    pub(super) fn new(
        reader: MetadataReader,
        metadata: &'a Metadata,
        target: DataTarget<'a>,
        is_rehearsed: bool,
    ) -> Self {
        let (pinned_orphans, now) = (Vec::new(), Timestamp::now());
        Self { reader, metadata, target, is_rehearsed, pinned_orphans, now }
    }

    /// Returns the updated tree, and the inodes that only their pins have kept.
    pub(super) fn finish(mut self) -> (Tree, Vec<InodeId>) {
        self.tree_mut().records_mut().settle();
        (self.reader.into_tree(), self.pinned_orphans)
    }

    /// For updates that no `Change` describes. They are logged like all others.
    pub(super) fn tree_mut(&mut self) -> &mut Tree {
        self.reader.tree_mut()
    }

    /// The time of the operation.
    pub fn now(&self) -> Timestamp {
        self.now
    }

    /// The generation for new inodes.
    pub fn generation(&self) -> u32 {
        self.metadata.generation()
    }

    /// Applies a change. The caller must have checked it, so that it is refused only if the stored
    /// records contradict each other.
    pub fn apply(&mut self, change: Change) -> Result<()> {
        if let Change::Map { id, .. } | Change::Reserve { id, .. } = change {
            self.check_not_being_truncated(id)?;
        } else if let Change::SetStat { id, stat } = change
            && self.is_being_truncated(id)?
            && self.live_inode(id)?.stat.size != stat.size
        {
            return Err(Error::BeingTruncated { inode: id.0 });
        }
        apply(self.tree_mut(), change)
    }

    /// Sets an inode's change time to now.
    pub fn mark_changed(&mut self, id: InodeId) -> Result<()> {
        self.apply(Change::Touch { id, time: self.now(), modified: false })
    }

    /// Sets an inode's modification time and its change time to now.
    pub fn mark_modified(&mut self, id: InodeId) -> Result<()> {
        self.apply(Change::Touch { id, time: self.now(), modified: true })
    }

    /// Appends `data` to the open pack, and maps it into a file.
    pub fn write_data(&mut self, id: InodeId, offset: u64, data: &[u8]) -> Result<()> {
        self.check_not_being_truncated(id)?;
        self.store_data(data, |done, extent| Change::Map { id, offset: offset + done, extent })
    }

    /// Appends `data`, a copy of the bytes at `from`, to the open pack. Every file and snapshot
    /// that uses those bytes then uses the copy.
    pub fn relocate(&mut self, from: PackAddress, data: &[u8]) -> Result<()> {
        // One transaction makes many moves. If a late one met a cold block, the copies of all
        // earlier ones would be garbage, and the mover works when space is short.
        if !self.is_rehearsed {
            return Err(Error::Cold);
        }
        self.store_data(data, |done, to| Change::Move {
            from: Extent { at: from.after(done), ..to },
            to: to.at,
        })
    }

    /// Appends `data`, and applies a change for each part of it. `change` is told how many bytes
    /// came before the part, and where that lies. A cold block is met before any byte is appended,
    /// unless the data reaches into a second new pack.
    fn store_data(
        &mut self,
        mut data: &[u8],
        change: impl Fn(u64, Extent) -> Change<'static>,
    ) -> Result<()> {
        let (space, len) = (self.target.open_space(), data.len() as u32);
        let front = space.map(|it| Extent { len: it.len.min(len), ..it });
        let front_len = front.map_or(0, |it| it.len);
        // A new pack's number and length are known only once it is open, so the rest of the data
        // is first tried in a pack that does not exist.
        let unused = self.tree().totals().next_pack.max(space.map_or(0, |it| it.at.pack.0 + 1));
        let rest =
            Extent { at: PackAddress { pack: PackId(unused), offset: 0 }, len: len - front_len };
        let expected = front.map(|it| (0, it)).into_iter().chain([(front_len.into(), rest)]);
        let is_trial = rest.len > 0 && matches!(self.target, DataTarget::Journal(_));
        let mut trial = is_trial.then(|| self.tree().clone());
        for (done, part) in expected.filter(|(_, part)| part.len > 0) {
            apply(trial.as_mut().unwrap_or(self.reader.tree_mut()), change(done, part))?;
        }
        let pack = match &mut self.target {
            DataTarget::Journal(pack) => pack,
            DataTarget::Nowhere(space) => {
                let left = space.filter(|it| it.len > len);
                *space = left.map(|it| Extent { at: it.at.after(len.into()), len: it.len - len });
                return Ok(());
            }
        };
        let appended = std::iter::from_fn(|| {
            let part = (!data.is_empty()).then(|| pack.append(data))?;
            data = &data[part.len as usize..];
            Some(part)
        });
        // One change for each pack reads what the trial has read. One for each segment reads more.
        let parts = appended.coalesce(|last, next| match last.end() == next.at {
            true => Ok(Extent { len: last.len + next.len, ..last }),
            false => Err((last, next)),
        });
        let mut done = 0;
        for part in parts {
            match front.filter(|_| !is_trial) {
                Some(front) => assert_eq!(part.at, front.at.after(done), "data is misplaced"),
                None => apply(self.reader.tree_mut(), change(done, part))?,
            }
            done += u64::from(part.len);
        }
        Ok(())
    }

    /// Deletes an inode if it has neither a name nor a pin. A file with many extents only becomes
    /// pending deletion, and is emptied in the background.
    pub fn delete_if_unused(&mut self, id: InodeId) -> Result<()> {
        match self.try_live_inode(id)?.filter(|inode| inode.links == 0) {
            None => {}
            Some(_) if self.metadata.pins().contains(id) => self.pinned_orphans.push(id),
            // A restore may give it a name again, and users still see it.
            Some(_) if self.is_restoring() => {}
            Some(_) if self.is_being_truncated(id)? || trim::needs_steps(self.tree(), id, 0)? => {
                trim::delete(self.tree_mut(), id)?
            }
            Some(_) => self.apply(Change::Delete { id })?,
        }
        Ok(())
    }

    /// Makes a snapshot of the current state. `name` must be [valid](super::is_snapshot_name).
    pub fn create_snapshot(&mut self, name: &str, time: Timestamp, series: u8) -> Result<()> {
        if self.snapshot_named(name.as_bytes())?.is_some() {
            return Err(Error::SnapshotExists { name: name.into() });
        }
        let free_slot = self.tree().snapshots().free_slot();
        let slot = free_slot.ok_or(Error::TooManySnapshots { limit: MAX_SNAPSHOTS })?;
        self.apply(Change::Snapshot { slot, name, time, series })
    }
}
