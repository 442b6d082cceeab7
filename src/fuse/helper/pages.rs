//! The doorbell's pages, in the helper that holds the loop device.
//!
//! They are locked in memory. Under a version 1 memory cgroup, a thread that needs memory waits for
//! any page that it could reclaim once that is written. A doorbell's page is written only after a
//! commit, which may wait for that very thread.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::File;
use std::io;
use std::num::NonZero;
use std::os::unix::fs::FileExt;

use memmap2::{Mmap, MmapOptions};
use rustix::fs::Advice;

use crate::fuse::convert::BLOCK_BYTES;
use crate::fuse::durability::PAGE_SPACING_BYTES;

pub(super) struct Pages {
    device: File,
    /// By their offsets.
    locked: HashMap<u64, Mmap>,
}

impl Pages {
    pub fn of(device: File) -> Self {
        Self { device, locked: HashMap::new() }
    }

    /// Never reads the device, since a read would queue behind a ring that may be waiting for this.
    pub fn dirty(&mut self, offset: u64) -> io::Result<()> {
        let page = match self.locked.entry(offset) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                // A reader may have left a large folio here, which a small mapping cannot lock.
                let len = NonZero::new(PAGE_SPACING_BYTES);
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
        // Where no memory may be locked, a doorbell is still better than none.
        let _ = page.lock();
        Ok(())
    }
}
