//! The packs in a node's directory: how they get their names, and are found again.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::ballast::DirectoryBallast;
use crate::error::sift;
use crate::format::pack::PackName;
use crate::node::backend::UnpublishedPack;
use crate::node::io::buffer::Bytes;
use crate::node::io::workers::JobContext;
use crate::node::names;
use crate::node::names::{META_DIR, PACK_DIR, TEMPORARY_SUFFIX, pack_path, temporary_pack_path};
use crate::node::shard;
use crate::node::storage::{AccessPattern, FileStamp, SpaceInfo, StorageDir, StorageFile};
use crate::runtime::Mutex;

/// A listing makes way for users after this many names, which is a few of the disk's blocks.
const NAMES_PER_BEAT: usize = 256;

const COPY_STEP_BYTES: usize = 4 << 20;

pub(super) struct PackDirectory {
    dir: Arc<dyn StorageDir>,
    ballast: Arc<DirectoryBallast>,
    /// The subdirectory's stamp, unless somebody else has changed it since it was listed. Held
    /// through each change of our own.
    stamp: Mutex<Option<FileStamp>>,
    /// Listings may overlap, and each settles what it finds.
    settling: Mutex<()>,
    drafted_bytes: AtomicU64,
    drafts: AtomicU64,
}

/// Where format 1 had its unfinished files.
fn old_draft_path(name: PackName) -> String {
    pack_path(name) + TEMPORARY_SUFFIX
}

impl PackDirectory {
    pub fn new(dir: Arc<dyn StorageDir>, ballast: Arc<DirectoryBallast>) -> Arc<Self> {
        let (stamp, settling, drafted_bytes, drafts) = Default::default();
        Arc::new(Self { dir, ballast, stamp, settling, drafted_bytes, drafts })
    }

    fn change(&self, change: impl FnOnce(&dyn StorageDir) -> io::Result<()>) -> io::Result<()> {
        let mut stamp = self.stamp.lock();
        let was_ours = stamp.is_some() && *stamp == self.dir.stamp(PACK_DIR);
        let result = change(&*self.dir);
        *stamp = self.dir.stamp(PACK_DIR).filter(|_| was_ours);
        result
    }

    /// None if there is no way to tell.
    pub fn is_disturbed(&self) -> Option<bool> {
        let Some(stamp) = self.stamp.try_lock() else { return Some(false) };
        self.dir.stamp(PACK_DIR).map(|now| Some(now) != *stamp)
    }

    /// Those who write drafts have set their room aside already.
    pub fn with_drafts_free(&self, space: SpaceInfo) -> SpaceInfo {
        let free_bytes = space.free_bytes + self.drafted_bytes.load(Relaxed);
        SpaceInfo { free_bytes, free_files: space.free_files + self.drafts.load(Relaxed), ..space }
    }

    pub fn draft(
        self: &Arc<Self>,
        name: PackName,
        pattern: AccessPattern,
        most_bytes: u64,
    ) -> io::Result<Box<dyn UnpublishedPack>> {
        let file =
            self.ballast.spend_on(|| self.dir.create(&temporary_pack_path(name), pattern))?;
        self.drafts.fetch_add(1, Relaxed);
        let may_reserve = self.dir.is_local() && self.dir.truncation_frees_preallocation();
        let is_reserved = most_bytes > 0 && may_reserve && file.preallocate(most_bytes);
        let (shelf, stage) = (self.clone(), Stage::Open);
        let mut draft = PackFile { shelf, name, file, len: 0, taken_bytes: 0, appends: 0, stage };
        draft.note_taken(if is_reserved { most_bytes } else { 0 });
        Ok(Box::new(draft))
    }

    /// A power cut may have undone the file's rename. Only a writer puts that right.
    pub fn open(&self, name: PackName, pattern: AccessPattern) -> io::Result<Box<dyn StorageFile>> {
        let error = match self.dir.open(&pack_path(name), pattern) {
            Err(error) if error.kind() == ErrorKind::NotFound => error,
            opened => return opened,
        };
        // It may get its name in between.
        for path in [temporary_pack_path(name), old_draft_path(name), pack_path(name)] {
            if let Ok(file) = sift(self.dir.open(&path, pattern))? {
                return Ok(file);
            }
        }
        Err(error)
    }

    /// The packs that have their temporary names.
    fn drafted(&self) -> io::Result<Vec<PackName>> {
        let names = names::list_if_present(&*self.dir, META_DIR)?;
        let parse = |name: &str| PackName::parse(name.strip_suffix(TEMPORARY_SUFFIX)?);
        Ok(names.iter().filter_map(|name| parse(name.to_str()?)).collect())
    }

    pub fn settle_drafts(&self, pulse: &JobContext) -> io::Result<()> {
        self.drafted()?
            .into_iter()
            .try_for_each(|name| self.settle(name, &temporary_pack_path(name), pulse))
    }

    /// A pack that is whole under a temporary name may have been acknowledged, so it gets its real
    /// one. Anything else is deleted.
    fn settle(&self, name: PackName, temporary: &str, pulse: &JobContext) -> io::Result<()> {
        let dir = &*self.dir;
        let is_whole = shard::is_whole(dir.open(temporary, AccessPattern::Scattered), name, pulse);
        match sift(is_whole)? {
            Ok(true) => {}
            Ok(false) => return Ok(_ = self.change(|dir| dir.remove(temporary))),
            // What cannot be read may be anything, and is in nobody's way.
            Err(_) => return pulse.report_progress(),
        }
        // Its sync may have failed. Then the cache is whole, the disk is not, and syncing again
        // does nothing. So it is written afresh, if there is room.
        let (file, path) = (dir.open(temporary, AccessPattern::Scattered)?, names::copy_path(name));
        let copy = self.copy(&*file, &path, pulse).inspect_err(|_| _ = dir.remove(&path));
        let (file, from) = match copy {
            Ok(copy) => (copy, &*path),
            Err(error) if names::is_out_of_space(&error) => {
                file.sync().map(|()| (file, temporary))?
            }
            Err(error) => return Err(error),
        };
        self.change(|dir| dir.rename(from, &pack_path(name)))?;
        names::sync_name(dir, PACK_DIR, &*file)?;
        Ok(_ = self.change(|dir| dir.remove(temporary)))
    }

    fn copy(
        &self,
        file: &dyn StorageFile,
        path: &str,
        pulse: &JobContext,
    ) -> io::Result<Box<dyn StorageFile>> {
        let (copy, len) = (self.dir.create(path, AccessPattern::Scattered)?, file.len()?);
        for offset in (0..len).step_by(COPY_STEP_BYTES) {
            let mut bytes = vec![0; COPY_STEP_BYTES.min((len - offset) as usize)];
            file.read_at(&mut bytes, offset)?;
            copy.write_at(&[&bytes], offset)?;
            pulse.report_progress()?;
        }
        copy.sync().map(|()| copy)
    }

    /// A writer settles what format 1 has left unfinished. Anybody else takes all that is as it is.
    pub fn list(
        &self,
        is_writer: bool,
        pulse: &JobContext,
        visit: &mut dyn FnMut(PackName),
    ) -> io::Result<()> {
        let mut stamp = self.stamp.lock();
        *stamp = self.dir.stamp(PACK_DIR);
        drop(stamp);
        let (mut unfinished, mut count) = (Vec::new(), 0);
        names::scan_if_present(&*self.dir, PACK_DIR, &mut |name| {
            let name = name.to_str().unwrap_or_default();
            match name.strip_suffix(TEMPORARY_SUFFIX) {
                Some(name) => unfinished.extend(PackName::parse(name)),
                None => PackName::parse(name).into_iter().for_each(&mut *visit),
            }
            count += 1;
            if count % NAMES_PER_BEAT == 0 { pulse.yield_to_users() } else { Ok(()) }.map(|()| true)
        })?;
        if !is_writer {
            unfinished.extend(self.drafted()?);
        }
        for name in unfinished {
            let is_named = || {
                let _alone = self.settling.lock();
                sift(self.settle(name, &old_draft_path(name), pulse))?.ok();
                sift(self.open(name, AccessPattern::Scattered)).map(|file| file.is_ok())
            };
            if !is_writer || is_named()? {
                visit(name);
            }
        }
        Ok(())
    }

    pub fn remove(&self, name: PackName) -> io::Result<()> {
        self.change(|dir| dir.remove(&pack_path(name)))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Open,
    /// A write or a sync has failed, and no later one can make up for that.
    Spoilt,
    Synced,
    Named,
}

struct PackFile {
    shelf: Arc<PackDirectory>,
    name: PackName,
    file: Box<dyn StorageFile>,
    len: u64,
    /// With what has been reserved.
    taken_bytes: u64,
    appends: usize,
    stage: Stage,
}

impl PackFile {
    /// A pack of this many segments does not wait for its rename to be durable, since on a hard disk
    /// that takes as long as a segment does. Its temporary name serves until the next sync.
    const STREAMED_FROM: usize = 2;

    fn attempt(
        &mut self,
        len: u64,
        call: impl FnOnce(&dyn StorageFile) -> io::Result<()>,
    ) -> io::Result<()> {
        if std::mem::replace(&mut self.stage, Stage::Spoilt) != Stage::Open || len != self.len {
            return Err(io::Error::other("an earlier write to the file has failed"));
        }
        call(&*self.file).map(|()| self.stage = Stage::Open)
    }

    fn note_taken(&mut self, bytes: u64) {
        self.shelf.drafted_bytes.fetch_add(bytes, Relaxed);
        self.shelf
            .drafted_bytes
            .fetch_sub(std::mem::replace(&mut self.taken_bytes, bytes), Relaxed);
    }

    fn leave_the_books(&mut self) {
        if std::mem::replace(&mut self.stage, Stage::Named) != Stage::Named {
            self.note_taken(0);
            self.shelf.drafts.fetch_sub(1, Relaxed);
        }
    }
}

impl UnpublishedPack for PackFile {
    fn append(&mut self, parts: &[Bytes], offset: u64) -> io::Result<()> {
        let parts = Vec::from_iter(parts.iter().map(|part| &part[..]));
        let ballast = self.shelf.ballast.clone();
        let len: u64 = parts.iter().map(|part| part.len() as u64).sum();
        self.attempt(offset, |file| {
            ballast.spend_on_append(len, || file.write_at(&parts, offset))
        })?;
        (self.len, self.appends) = (self.len + len, self.appends + 1);
        self.note_taken(self.taken_bytes.max(self.len));
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.attempt(self.len, |file| file.sync())
    }

    /// It may be called again after a lack of descriptors.
    fn publish(&mut self, len: u64) -> io::Result<()> {
        let (shelf, name) = (self.shelf.clone(), self.name);
        let is_streamed = self.appends >= Self::STREAMED_FROM && shelf.dir.is_journalled();
        if matches!(self.stage, Stage::Open | Stage::Spoilt) {
            if self.taken_bytes > len {
                self.note_taken(len);
                self.attempt(len, |file| file.set_len(len))?;
            }
            self.attempt(len, |file| file.sync())?;
            self.stage = Stage::Synced;
        }
        if self.stage == Stage::Synced {
            if is_streamed {
                shelf.dir.sync(META_DIR)?;
            }
            let rename =
                |dir: &dyn StorageDir| dir.rename(&temporary_pack_path(name), &pack_path(name));
            shelf.ballast.spend_on(|| shelf.change(rename))?;
            self.leave_the_books();
        }
        if is_streamed { Ok(()) } else { names::sync_name(&*shelf.dir, PACK_DIR, &*self.file) }
    }

    fn discard(&mut self) {
        if self.stage != Stage::Named {
            let _ = self.shelf.dir.remove(&temporary_pack_path(self.name));
        }
    }
}

impl Drop for PackFile {
    fn drop(&mut self) {
        self.leave_the_books();
    }
}
