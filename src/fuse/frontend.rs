//! Does the mount's part when a snapshot is created or restored, or files are imported, so that the
//! kernel's caches agree with the volume.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::INodeNo;

use super::parts::MountParts;
use crate::config::fuse::MAX_ANNOUNCED_NAMES;
use crate::error::{Error, Result};
use crate::meta::InodeId;
use crate::volume::{Frontend, Invalidations};

/// The mount, as the volume sees it.
pub(super) struct MountFrontend {
    parts: Arc<MountParts>,
}

impl Frontend for MountFrontend {
    fn is_read_only(&self) -> bool {
        self.parts.flags.read().read_only
    }

    fn flush_mapped_writes(&self) -> Result<()> {
        self.parts.writers.flush_mapped_writes(&self.parts.cache)
    }

    fn drop_pages(&self, inodes: &[InodeId]) {
        self.parts.cache.drop_pages(&Vec::from_iter(inodes.iter().map(|id| INodeNo(id.0))));
    }

    fn drop_names(&self, names: Vec<(InodeId, OsString)>, inodes: &BTreeSet<InodeId>) {
        inodes.iter().for_each(|id| self.parts.cache.drop_attributes(INodeNo(id.0)));
        let names = names.into_iter().map(|(parent, name)| (INodeNo(parent.0), name));
        self.parts.cache.drop_names(names.collect());
    }

    fn watch_for_lookup(&self, name: &OsStr, begins: bool) {
        match begins {
            true => self.parts.cache.add_empty_alias(name),
            false => _ = self.parts.cache.take_alias(name),
        }
    }

    fn was_looked_up(&self, name: &OsStr) -> bool {
        !self.parts.cache.has_alias(name)
    }

    fn run_without_writers(&self, file: InodeId, change: &mut dyn FnMut()) {
        let writers = &self.parts.writers;
        if let Some(_no_opens) = writers.block_opens_unless(|it| it.has(INodeNo(file.0))) {
            change()
        }
    }

    fn run_restore(&self, replace: &mut dyn FnMut() -> Result<Invalidations>) -> Result<()> {
        self.parts.watchdog.allow_restore(|| self.restore(replace))
    }
}

impl MountFrontend {
    pub fn new(parts: Arc<MountParts>) -> Self {
        Self { parts }
    }

    /// Calls `replace` while no file is open for writing. Then makes the kernel forget what the
    /// restore has changed, and tells the programs that watch the mount.
    fn restore(&self, replace: &mut dyn FnMut() -> Result<Invalidations>) -> Result<()> {
        let restores = self.parts.writers.block_opens_unless(|writers| writers.count() > 0);
        let mut restores = restores
            .ok_or_else(|| Error::OpenForWriting { files: self.parts.writers.count().max(1) })?;
        let changed = replace()?;
        restores.inodes = changed.inodes().clone();
        restores.restores_under_way += 1;
        drop(restores);
        changed.inodes().iter().for_each(|id| self.parts.cache.drop_attributes(INodeNo(id.0)));
        let mut announced = Vec::new();
        let has_all_names = changed.visit_names(|names| {
            let entries =
                names.iter().map(|it| (INodeNo(it.parent.0), OsStr::from_bytes(&it.name).into()));
            self.parts.cache.drop_names(entries.collect());
            announced.extend(names.into_iter().take(MAX_ANNOUNCED_NAMES - announced.len()));
        });
        drop(changed);
        if !has_all_names {
            self.parts.cache.drop_all_unused();
            log::warn!("names that are in use may still lead to the old files; mount again");
        }
        self.parts.writers.end_restore();
        let announce = |root| self.parts.announcer.announce(&root, &announced).is_ok();
        if !self.parts.cache.mount_roots().any(announce) {
            log::warn!(
                "programs that watch the mount could not be told of the restore; have them scan it \
                 again"
            );
        }
        Ok(())
    }
}
