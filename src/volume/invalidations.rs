//! What a cache may know, and is wrong about after a restore.
//!
//! Only pinned inodes can be cached, so the list of those follows the pins. A cache may also know
//! that any name is absent, so the names may be as many as the restore has changed. They are read a
//! batch at a time.

use std::sync::Arc;

use crate::config::fuse::{INVALIDATED_NAMES_PER_BATCH, MAX_ANNOUNCED_NAMES};
use crate::error::Result;
use crate::meta::{FileKind, InodeId, Metadata, MetadataReader};

/// A name that a restore has changed, in a directory that is pinned.
pub(crate) struct InvalidatedName {
    pub parent: InodeId,
    pub name: Box<[u8]>,
    /// The kind of inode that the name referred to before, if it existed.
    pub old_kind: Option<FileKind>,
}

/// The inodes and the names that one restore has changed.
pub(crate) struct Invalidations {
    metadata: Arc<Metadata>,
    /// In order.
    inodes: Arc<Vec<InodeId>>,
    /// This is `None` if what has changed could not be read.
    names: Option<ChangedDirectories>,
}

struct ChangedDirectories {
    /// The metadata as the restore has left it.
    meta: MetadataReader,
    last_position: u64,
    /// Each with its depth, the highest first.
    directories: Vec<(usize, InodeId)>,
}

/// The number of directories above one. Damaged metadata may have a cycle, hence the limit.
fn depth_of(meta: &MetadataReader, mut id: InodeId) -> Result<usize> {
    let mut depth = 0;
    while id != InodeId::ROOT
        && (depth as u64) < meta.inode_count()
        && meta.try_inode(id)?.is_some_and(|it| it.is_directory())
    {
        (id, depth) = (meta.parent(id)?, depth + 1);
    }
    Ok(depth)
}

impl Invalidations {
    /// Those of the restore that has just ended. `last_position` is from before it began.
    pub(super) fn read(metadata: &Arc<Metadata>, last_position: u64) -> Result<Self> {
        let (meta, mut inodes, mut directories) = (metadata.read(), Vec::new(), Vec::new());
        for id in meta.changed_by_restore() {
            let id = id?;
            if id == InodeId::ROOT || metadata.pins().contains(id) {
                inodes.push(id);
                if meta.kind_before_restore(id)? == Some(FileKind::Directory) {
                    directories.push((depth_of(&meta, id)?, id));
                }
            }
        }
        inodes.shrink_to_fit();
        directories.sort_unstable();
        let names = Some(ChangedDirectories { meta, last_position, directories });
        Ok(Self { metadata: metadata.clone(), inodes: inodes.into(), names })
    }

    pub(super) fn none(metadata: &Arc<Metadata>) -> Self {
        let (meta, directories) = (metadata.read(), Vec::new());
        let names = Some(ChangedDirectories { meta, last_position: 0, directories });
        Self { metadata: metadata.clone(), inodes: Arc::default(), names }
    }

    /// All that may be cached, for when the changes cannot be read.
    pub(super) fn of_everything(metadata: &Arc<Metadata>) -> Self {
        let mut inodes = metadata.pins().first_from(InodeId(InodeId::ROOT.0 + 1), usize::MAX);
        inodes.insert(0, InodeId::ROOT);
        Self { metadata: metadata.clone(), inodes: inodes.into(), names: None }
    }

    /// The changed inodes, in order.
    pub fn inodes(&self) -> &Arc<Vec<InodeId>> {
        &self.inodes
    }

    /// Gives `take` the changed names in batches: each name once, and after those of the directories
    /// above it. Beyond those that are announced, it leaves out the names of inodes without a pin.
    ///
    /// Returns false if some could not be read, so that all names must be dropped.
    pub fn visit_names(&self, mut take: impl FnMut(Vec<InvalidatedName>)) -> bool {
        let Some(ChangedDirectories { meta, last_position, directories }) = &self.names else {
            return false;
        };
        let (mut batch, mut count, mut has_all) = (Vec::new(), 0, true);
        for &(_, parent) in directories {
            let visited = meta.names_changed_by_restore(parent, *last_position, |(name, old)| {
                count += 1;
                let may_be_cached = old.is_none_or(|id| self.metadata.pins().contains(id));
                if may_be_cached || count <= MAX_ANNOUNCED_NAMES {
                    let old_kind =
                        old.map(|id| meta.kind_before_restore(id)).transpose()?.flatten();
                    batch.push(InvalidatedName { parent, name: name.into(), old_kind });
                }
                if batch.len() == INVALIDATED_NAMES_PER_BATCH {
                    take(std::mem::take(&mut batch));
                }
                Ok(())
            });
            if let Err(error) = visited
                && std::mem::take(&mut has_all)
            {
                log::warn!("the names that the restore has changed cannot be listed: {error}");
            }
        }
        take(batch);
        has_all
    }
}
