//! A mirror of the journal in a directory: one file, which is synced after each frame.

use std::io;
use std::sync::Arc;

use super::ballast::DirectoryBallast;
use super::files::sync_new;
use crate::format::superblock::Rank;
use crate::node::backend::JournalAppender;
use crate::node::names::{META_DIR, journal_path};
use crate::node::storage::{AccessPattern, StorageDir, StorageFile};

/// An open mirror. A write that finds the disk full spends the node's ballast.
pub(super) struct JournalFile {
    file: Box<dyn StorageFile>,
    ballast: Arc<DirectoryBallast>,
    is_local: bool,
}

impl JournalFile {
    /// Durably creates the file, with its first frame.
    pub fn create(
        dir: &dyn StorageDir,
        ballast: Arc<DirectoryBallast>,
        rank: Rank,
        first_frame: &[u8],
    ) -> io::Result<Self> {
        let file = ballast.spend_on(|| {
            let file = dir.create(&journal_path(rank), AccessPattern::Bulk)?;
            file.write_at(&[first_frame], 0)?;
            sync_new(dir, META_DIR, &*file).map(|()| file)
        })?;
        Ok(Self { file, ballast, is_local: dir.is_local() })
    }
}

impl JournalAppender for JournalFile {
    fn append(&self, frame: &[u8], offset: u64) -> io::Result<()> {
        let write = || self.file.write_at(&[frame], offset);
        if self.is_local {
            return self.ballast.spend_on(write).and_then(|()| self.file.sync());
        }
        // A server reports a full disk only at the sync, so the write is repeated with it. That is
        // safe, because all earlier frames are durable.
        self.ballast.spend_on(|| write().and_then(|()| self.file.sync()))
    }
}
