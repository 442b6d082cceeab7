//! Dirties the doorbell's pages, in the helper that holds the loop device.
//!
//! The pages are locked in memory. Under a version 1 memory cgroup, a thread that needs memory
//! waits for the write-back of any page that it could then reclaim. But a doorbell page is written
//! only after a commit, and the commit may be waiting for that very thread.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::File;
use std::io;
use std::num::NonZero;
use std::os::unix::fs::FileExt;

use memmap2::{Mmap, MmapOptions};
use rustix::fs::Advice;

use crate::config::fuse::DOORBELL_PAGE_SPACING_BYTES;
use crate::fuse::kernel::convert::BLOCK_BYTES;

/// The open loop device, and those of its pages that have been used.
pub(super) struct DoorbellPages {
    device: File,
    /// The mapping that locks each page, by the page's offset.
    locked: HashMap<u64, Mmap>,
}

impl DoorbellPages {
    pub fn of(device: File) -> Self {
        Self { device, locked: HashMap::new() }
    }

    /// Dirties the page at `offset`. This never reads the device, because a read would queue behind
    /// a ring, which may be waiting for this call.
    pub fn dirty(&mut self, offset: u64) -> io::Result<()> {
        let page = match self.locked.entry(offset) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                // A reader may have left a large folio here, which a small mapping cannot lock.
                let len = NonZero::new(DOORBELL_PAGE_SPACING_BYTES);
                rustix::fs::fadvise(&self.device, offset, len, Advice::DontNeed)?;
                let mut options = MmapOptions::new();
                options.offset(offset).len(BLOCK_BYTES as usize);
                // SAFETY: nothing is ever read or written through the mapping.
                let page = unsafe { options.map(&self.device) }?;
                page.advise(memmap2::Advice::Random)?;
                entry.insert(page)
            }
        };
        self.device.write_all_at(&[0; BLOCK_BYTES as usize], offset)?;
        // If memory cannot be locked, a doorbell with unlocked pages is still better than none.
        let _ = page.lock();
        Ok(())
    }
}
