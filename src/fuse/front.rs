//! Keeps the kernel's cache in step with the snapshots that commands make and restore.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::INodeNo;

use super::SharedFlags;
use super::announcer::Announcer;
use super::cache::Cache;
use super::watchdog::Watchdog;
use super::writers::Writers;
use crate::error::{Error, Result};
use crate::meta::InodeId;
use crate::volume::{Frontend, Invalidations};

pub(super) struct Kernel {
    pub writers: Arc<Writers>,
    pub cache: Arc<Cache>,
    pub announcer: Arc<Announcer>,
    pub watchdog: Arc<Watchdog>,
    pub flags: SharedFlags,
}

impl Frontend for Kernel {
    fn is_read_only(&self) -> bool {
        self.flags.read().read_only
    }

    fn flush_mapped_writes(&self) -> Result<()> {
        self.writers.collect(&self.cache)
    }

    fn drop_pages(&self, inodes: &[InodeId]) {
        self.cache.drop_pages(&Vec::from_iter(inodes.iter().map(|id| INodeNo(id.0))));
    }

    fn run_restore(&self, replace: &mut dyn FnMut() -> Result<Invalidations>) -> Result<()> {
        self.watchdog.allow_for(|| self.restore(replace))
    }
}

impl Kernel {
    fn restore(&self, replace: &mut dyn FnMut() -> Result<Invalidations>) -> Result<()> {
        let alone = self.writers.keep_out_unless(|writers| writers.count() > 0);
        let mut alone =
            alone.ok_or_else(|| Error::OpenForWriting { files: self.writers.count().max(1) })?;
        let stale = replace()?;
        alone.inodes.clone_from(&stale.inodes);
        alone.restores_under_way += 1;
        drop(alone);
        stale.inodes.iter().for_each(|id| self.cache.drop_attributes(INodeNo(id.0)));
        let cached = stale.names.iter().filter(|it| it.may_be_cached);
        let names = cached.map(|it| (INodeNo(it.parent.0), OsStr::from_bytes(&it.name).into()));
        self.cache.drop_names(names.collect());
        self.writers.end_restore();
        if !self.cache.tops().any(|top| self.announcer.announce(&top, &stale).is_ok()) {
            log::warn!(
                "programs that watch the mount could not be told of the restore; have them scan it \
                 again"
            );
        }
        Ok(())
    }
}
