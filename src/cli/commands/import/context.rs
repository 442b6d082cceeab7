//! What all parts of an import work with.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::exclusions::Exclusions;
use super::leases::FileLeases;
use super::link::VolumeLink;
use super::report::Trouble;
use super::source_file::SourceFile;
use super::sources::Source;
use super::tree::{Place, SourceTree, Status};
use crate::admin::import::ImportRequest;
use crate::meta::InodeId;
use crate::volume::Origin;

/// The sources and the volume of one import.
pub(super) struct Context<'a> {
    pub volume: VolumeLink<'a>,
    /// The volume's directory that is imported into, unless that has yet to be made.
    pub target: Option<InodeId>,
    pub sources: Vec<Source>,
    pub tree: SourceTree,
    pub exclusions: Exclusions,
    pub leases: FileLeases,
    pub is_move: bool,
    /// Whether this is a move, and no dry run.
    pub deletes: bool,
    /// Whether sources may be deleted although no lease shows who writes to them.
    pub is_forced: bool,
    pub is_interrupted: Arc<AtomicBool>,
}

impl Context<'_> {
    pub fn check_interrupted(&self) -> Result<(), Trouble> {
        match self.is_interrupted.load(Relaxed) {
            true => Err(Trouble::Stop("the import was interrupted; run it again to go on".into())),
            false => Ok(()),
        }
    }

    pub fn source(&self, place: &Place) -> &Source {
        &self.sources[place.dir.source]
    }

    /// Whether this name is to be deleted.
    pub fn deletes_at(&self, place: &Place) -> bool {
        self.deletes && !self.source(place).is_kept
    }

    /// What marks the copy of a file that is moved. Any other copy is finished once it has its name,
    /// and is the user's from then on.
    pub fn origin(&self, place: &Place, status: &Status) -> Option<Origin> {
        let source = self.source(place);
        // Inode numbers are used again, so only the time of creation shows that it is the same file.
        let born = status.born.filter(|_| self.is_move && !source.is_kept)?;
        Some(Origin::new(source.mount.point.as_os_str(), status.identity.1, born))
    }

    /// The links of the volume's inode, if that is an earlier move's untouched copy of `origin`.
    pub fn marked_links(
        &self,
        id: InodeId,
        origin: Option<Origin>,
    ) -> Result<Option<u32>, Trouble> {
        origin.map_or(Ok(None), |it| self.volume.call(ImportRequest::FindMark(id, it)))
    }

    /// Opens the inode that was `seen` at a place.
    pub fn open(&self, place: &Place, seen: &Status) -> Result<SourceFile, Trouble> {
        let (dir, source) = (self.tree.open(&place.dir)?, self.source(place));
        SourceFile::open((dir.as_fd(), &place.name), seen, source, &self.leases)
    }
}
