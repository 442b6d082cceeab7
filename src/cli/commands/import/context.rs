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
use crate::meta::InodeId;

/// The sources and the volume of one import.
pub(super) struct Context<'a> {
    pub volume: VolumeLink<'a>,
    /// The volume's directory that is imported into, unless that has yet to be made.
    pub target: Option<InodeId>,
    pub sources: Vec<Source>,
    pub tree: SourceTree,
    pub exclusions: Exclusions,
    pub leases: FileLeases,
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

    /// Opens the inode that was `seen` at a place.
    pub fn open(&self, place: &Place, seen: &Status) -> Result<SourceFile, Trouble> {
        let (dir, source) = (self.tree.open(&place.dir)?, &self.sources[place.dir.source]);
        SourceFile::open((dir.as_fd(), &place.name), seen, source, &self.leases)
    }
}
