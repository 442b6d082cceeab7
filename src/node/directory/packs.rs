//! The pack files in a node's directory: how they are written, published, listed and recovered.
//!
//! A pack is written under a temporary name in `meta/`, and renamed into `shards/` once it is
//! synced. A file that is complete under its temporary name may have been acknowledged, so it is
//! read there and never deleted without a copy.
//!
//! `recovery` is taken before the groups' locks. The ballast's lock is never taken under any.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::ballast::DirectoryBallast;
use super::files::{list_parsed, sync_name};
use super::groups::PackGroups;
use crate::config::node::{LAZY_RENAME_FROM_APPENDS, NAMES_PER_YIELD, RECOVERY_COPY_STEP_BYTES};
use crate::error::separate_shortage;
use crate::format::pack::PackName;
use crate::node::backend::UnpublishedPack;
use crate::node::io::buffer::Bytes;
use crate::node::io::errors::is_out_of_space;
use crate::node::io::workers::JobContext;
use crate::node::names::{
    META_DIR, PACK_DIR, TEMPORARY_SUFFIX, copy_path, pack_dir, pack_path, parse_pack_path,
    temporary_pack_path,
};
use crate::node::shard::is_complete_pack;
use crate::node::storage::{AccessPattern, SpaceInfo, StorageDir, StorageFile};
use crate::runtime::Mutex;

/// The packs of one directory node.
pub(super) struct PackDirectory {
    dir: Arc<dyn StorageDir>,
    ballast: Arc<DirectoryBallast>,
    groups: PackGroups,
    /// Held while a listing recovers a file, since listings may overlap.
    recovery: Mutex<()>,
    /// The space that the files which are being written have taken so far.
    unpublished_bytes: AtomicU64,
    unpublished_files: AtomicU64,
}

/// The temporary name that format 1 gave a pack.
fn format_1_temporary_path(name: PackName) -> String {
    pack_path(name) + TEMPORARY_SUFFIX
}

impl PackDirectory {
    pub fn new(dir: Arc<dyn StorageDir>, ballast: Arc<DirectoryBallast>) -> Arc<Self> {
        let (recovery, unpublished_bytes, unpublished_files) = Default::default();
        let groups = PackGroups::new(dir.clone());
        Arc::new(Self { dir, ballast, groups, recovery, unpublished_bytes, unpublished_files })
    }

    pub fn groups(&self) -> &PackGroups {
        &self.groups
    }

    /// Adds the space of the unpublished files back to a measurement. Their writers have reserved
    /// that space already, so it would be counted twice.
    pub fn with_unpublished_as_free(&self, space: SpaceInfo) -> SpaceInfo {
        let free_bytes = space.free_bytes + self.unpublished_bytes.load(Relaxed);
        SpaceInfo {
            free_bytes,
            free_files: space.free_files + self.unpublished_files.load(Relaxed),
            ..space
        }
    }

    /// Begins a pack's file under its temporary name.
    pub fn create(
        self: &Arc<Self>,
        name: PackName,
        pattern: AccessPattern,
        max_bytes: u64,
    ) -> io::Result<Box<dyn UnpublishedPack>> {
        let file =
            self.ballast.spend_on(|| self.dir.create(&temporary_pack_path(name), pattern))?;
        self.unpublished_files.fetch_add(1, Relaxed);
        // Preallocation keeps a file in one piece. On the benchmark's model disks, sequential
        // writes are a quarter slower without it.
        let may_preallocate = self.dir.is_local() && self.dir.truncation_frees_preallocation();
        let is_preallocated = max_bytes > 0 && may_preallocate && file.preallocate(max_bytes);
        let (packs, stage) = (self.clone(), WriteStage::Open);
        let mut pack =
            TemporaryPackFile { packs, name, file, len: 0, taken_bytes: 0, appends: 0, stage };
        pack.note_taken(if is_preallocated { max_bytes } else { 0 });
        Ok(Box::new(pack))
    }

    /// Opens a pack's file, under a temporary name if a power cut has undone its rename. Only a
    /// writer renames it again.
    pub fn open(&self, name: PackName, pattern: AccessPattern) -> io::Result<Box<dyn StorageFile>> {
        let error = match self.dir.open(&pack_path(name), pattern) {
            Err(error) if error.kind() == ErrorKind::NotFound => error,
            opened => return opened,
        };
        // The real name is tried again at the end, because the file may be renamed meanwhile.
        for path in [temporary_pack_path(name), format_1_temporary_path(name), pack_path(name)] {
            if let Ok(file) = separate_shortage(self.dir.open(&path, pattern))? {
                return Ok(file);
            }
        }
        Err(error)
    }

    /// Lists the packs that are under their temporary names.
    fn list_unpublished(&self) -> io::Result<Vec<PackName>> {
        let parse = |name: &str| PackName::parse(name.strip_suffix(TEMPORARY_SUFFIX)?);
        list_parsed(&*self.dir, META_DIR, parse)
    }

    /// Recovers or deletes each pack that an earlier process has left under its temporary name.
    pub fn recover_unpublished(&self, context: &JobContext) -> io::Result<()> {
        self.list_unpublished()?
            .into_iter()
            .try_for_each(|name| self.recover(name, &temporary_pack_path(name), context))
    }

    /// Publishes the file at `temporary` if it is a complete pack, and deletes it if it is not.
    fn recover(&self, name: PackName, temporary: &str, context: &JobContext) -> io::Result<()> {
        let dir = &*self.dir;
        let is_complete =
            is_complete_pack(dir.open(temporary, AccessPattern::Scattered), name, context);
        match separate_shortage(is_complete)? {
            Ok(true) => {}
            Ok(false) => return Ok(_ = self.groups.change(PACK_DIR, |dir| dir.remove(temporary))),
            // A file that cannot be read may be complete, and does no harm where it is.
            Err(_) => return context.report_progress(),
        }
        // The file's sync may have failed. Then only the page cache is complete, and syncing again
        // does nothing. So the file is written anew, if there is space.
        let (file, path) = (dir.open(temporary, AccessPattern::Scattered)?, copy_path(name));
        let copy = self.copy(&*file, &path, context).inspect_err(|_| _ = dir.remove(&path));
        let (file, from) = match copy {
            Ok(copy) => (copy, &*path),
            Err(error) if is_out_of_space(&error) => file.sync().map(|()| (file, temporary))?,
            Err(error) => return Err(error),
        };
        self.groups.move_in(from, name)?;
        sync_name(dir, &pack_dir(name), &*file)?;
        Ok(_ = self.groups.change(PACK_DIR, |dir| dir.remove(temporary)))
    }

    fn copy(
        &self,
        file: &dyn StorageFile,
        path: &str,
        context: &JobContext,
    ) -> io::Result<Box<dyn StorageFile>> {
        let (copy, len) = (self.dir.create(path, AccessPattern::Scattered)?, file.len()?);
        for offset in (0..len).step_by(RECOVERY_COPY_STEP_BYTES) {
            let mut bytes = vec![0; RECOVERY_COPY_STEP_BYTES.min((len - offset) as usize)];
            file.read_at(&mut bytes, offset)?;
            copy.write_at(&[&bytes], offset)?;
            context.report_progress()?;
        }
        copy.sync().map(|()| copy)
    }

    /// Calls `visit` for each pack. A writer first recovers the temporary files that format 1 has
    /// left in `shards/`. A reader is shown every temporary file as it is.
    pub fn list(
        &self,
        is_writer: bool,
        context: &JobContext,
        visit: &mut dyn FnMut(PackName),
    ) -> io::Result<()> {
        let (mut unfinished, mut count) = (Vec::new(), 0);
        self.groups.list(|path| {
            match path.strip_suffix(TEMPORARY_SUFFIX) {
                Some(path) => unfinished.extend(parse_pack_path(path)),
                None => parse_pack_path(path).into_iter().for_each(&mut *visit),
            }
            count += 1;
            if count % NAMES_PER_YIELD == 0 { context.yield_to_users() } else { Ok(()) }
        })?;
        if !is_writer {
            unfinished.extend(self.list_unpublished()?);
        }
        for name in unfinished {
            let is_published = || {
                let _guard = self.recovery.lock();
                separate_shortage(self.recover(name, &format_1_temporary_path(name), context))?
                    .ok();
                separate_shortage(self.open(name, AccessPattern::Scattered))
                    .map(|file| file.is_ok())
            };
            if !is_writer || is_published()? {
                visit(name);
            }
        }
        Ok(())
    }

    pub fn remove(&self, name: PackName) -> io::Result<()> {
        self.groups.change(&pack_dir(name), |dir| dir.remove(&pack_path(name)))
    }
}

/// How far a pack's file has got.
#[derive(Clone, Copy, PartialEq)]
enum WriteStage {
    Open,
    /// A write or a sync has failed, and no later one can make up for that.
    Failed,
    Synced,
    Published,
}

/// A pack's file under its temporary name.
struct TemporaryPackFile {
    packs: Arc<PackDirectory>,
    name: PackName,
    file: Box<dyn StorageFile>,
    len: u64,
    /// The space that the file takes, including what has been preallocated.
    taken_bytes: u64,
    appends: usize,
    stage: WriteStage,
}

impl TemporaryPackFile {
    /// Makes a call on the file, unless an earlier one has failed or the file is not `len` bytes
    /// long.
    fn attempt(
        &mut self,
        len: u64,
        call: impl FnOnce(&dyn StorageFile) -> io::Result<()>,
    ) -> io::Result<()> {
        if std::mem::replace(&mut self.stage, WriteStage::Failed) != WriteStage::Open
            || len != self.len
        {
            return Err(io::Error::other("an earlier write to the file has failed"));
        }
        call(&*self.file).map(|()| self.stage = WriteStage::Open)
    }

    fn note_taken(&mut self, bytes: u64) {
        self.packs.unpublished_bytes.fetch_add(bytes, Relaxed);
        self.packs
            .unpublished_bytes
            .fetch_sub(std::mem::replace(&mut self.taken_bytes, bytes), Relaxed);
    }

    /// Takes the file out of the directory's totals of unpublished files, once.
    fn stop_counting(&mut self) {
        if std::mem::replace(&mut self.stage, WriteStage::Published) != WriteStage::Published {
            self.note_taken(0);
            self.packs.unpublished_files.fetch_sub(1, Relaxed);
        }
    }
}

impl UnpublishedPack for TemporaryPackFile {
    fn append(&mut self, parts: &[Bytes], offset: u64) -> io::Result<()> {
        let parts = Vec::from_iter(parts.iter().map(|part| &part[..]));
        let ballast = self.packs.ballast.clone();
        let len: u64 = parts.iter().map(|part| part.len() as u64).sum();
        self.attempt(offset, |file| {
            ballast.spend_on_append(len, || file.write_at(&parts, offset))
        })?;
        (self.len, self.appends) = (self.len + len, self.appends + 1);
        self.note_taken(self.taken_bytes.max(self.len));
        Ok(())
    }

    /// This may be called again after a lack of descriptors, and then resumes at its `stage`.
    fn publish(&mut self, len: u64) -> io::Result<()> {
        let (packs, name) = (self.packs.clone(), self.name);
        // A long pack does not wait for its rename to be durable. Its temporary name is synced
        // instead, and serves until the next sync of the directory.
        let skips_final_sync =
            self.appends >= LAZY_RENAME_FROM_APPENDS && packs.dir.is_journalled();
        if matches!(self.stage, WriteStage::Open | WriteStage::Failed) {
            if self.taken_bytes > len {
                self.note_taken(len);
                self.attempt(len, |file| file.set_len(len))?;
            }
            self.attempt(len, |file| file.sync())?;
            self.stage = WriteStage::Synced;
        }
        if self.stage == WriteStage::Synced {
            if skips_final_sync {
                packs.dir.sync(META_DIR)?;
            }
            packs.ballast.spend_on(|| packs.groups.move_in(&temporary_pack_path(name), name))?;
            self.stop_counting();
        }
        if skips_final_sync { Ok(()) } else { sync_name(&*packs.dir, &pack_dir(name), &*self.file) }
    }

    fn discard(&mut self) {
        if self.stage != WriteStage::Published {
            let _ = self.packs.dir.remove(&temporary_pack_path(self.name));
        }
    }
}

impl Drop for TemporaryPackFile {
    fn drop(&mut self) {
        self.stop_counting();
    }
}
