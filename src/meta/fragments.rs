//! Which parts of files may lie scattered, so that finding them takes no scan. Replay finds them again.

use std::collections::BTreeSet;
use std::ops::Range;

use super::{Extent, InodeId, Tree};

const WINDOW_BYTES: u64 = 4 << 20;

/// A window is scattered if reading it takes this many jumps. Rewriting it for fewer would wear
/// the disks for little.
const JUMPS: usize = 48;

/// An extent this long cannot be one of so many.
const SHORT_BYTES: u32 = 256 << 10;

/// A file, and the number of a part of it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileRegion(InodeId, u64);

#[derive(Default)]
pub(crate) struct Fragments {
    suspects: BTreeSet<FileRegion>,
}

impl Fragments {
    /// A file has got an extent of its own, and has `count` now.
    pub(super) fn note(&mut self, id: InodeId, offset: u64, extent: Extent, count: u64) {
        if extent.len < SHORT_BYTES && count >= JUMPS as u64 / 2 {
            self.suspects.insert(FileRegion(id, offset / WINDOW_BYTES));
        }
    }

    pub(super) fn count(&self) -> u64 {
        self.suspects.len() as u64
    }

    /// In the files' order.
    pub fn suspects(&self) -> impl Iterator<Item = FileRegion> {
        self.suspects.iter().copied()
    }
}

impl FileRegion {
    fn range(self) -> Range<u64> {
        self.1 * WINDOW_BYTES..(self.1 + 1) * WINDOW_BYTES
    }
}

impl Tree {
    /// All of a window in the file's order, if it is scattered. Bytes that several files share
    /// cannot lie in the order of each, and stay.
    pub fn scattered(&self, window: FileRegion) -> Option<Vec<Extent>> {
        let parts = Vec::from_iter(self.extents(window.0, window.range()).ok()?.map(|(_, it)| it));
        let jumps = parts.windows(2).filter(|pair| pair[0].end() != pair[1].at).count();
        (jumps >= JUMPS && !parts.iter().any(|part| self.usage.is_shared(*part))).then_some(parts)
    }

    /// For a window that lies in order, or as well as it will.
    pub fn acquit(&mut self, window: FileRegion) {
        self.fragments.suspects.remove(&window);
    }

    /// The same, once it has been moved.
    pub fn join_up(&mut self, window: FileRegion) {
        self.acquit(window);
        self.settle_within(window.0, window.range());
    }
}
