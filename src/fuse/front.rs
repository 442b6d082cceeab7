//! Keeps the kernel's cache in step with the snapshots that commands make and restore.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::INodeNo;

use super::SharedFlags;
use super::cache::Cache;
use super::writers::Writers;
use crate::error::{Error, Result};
use crate::volume::{Front, Stale};

pub(super) struct Kernel {
    pub writers: Arc<Writers>,
    pub cache: Cache,
    pub flags: SharedFlags,
}

impl Front for Kernel {
    fn is_read_only(&self) -> bool {
        self.flags.read().read_only
    }

    fn collect(&self) -> Result<()> {
        let before = self.writers.refusals();
        self.writers.all().into_iter().for_each(|inode| self.cache.drop_pages(inode));
        if self.writers.refusals() == before { Ok(()) } else { Err(Error::NotCollected) }
    }

    fn make_way(&self, replace: &mut dyn FnMut() -> Result<Stale>) -> Result<()> {
        let alone = self.writers.keep_out_unless(|writers| !writers.all().is_empty());
        let mut alone = alone
            .ok_or_else(|| Error::OpenForWriting { files: self.writers.all().len().max(1) })?;
        let stale = replace()?;
        alone.inodes.clone_from(&stale.inodes);
        alone.restores_under_way += 1;
        drop(alone);
        for (parent, name) in stale.names {
            self.cache.drop_name(INodeNo(parent.0), OsStr::from_bytes(&name));
        }
        stale.inodes.into_iter().for_each(|id| self.cache.drop_attributes(INodeNo(id.0)));
        self.writers.end_restore();
        Ok(())
    }
}
