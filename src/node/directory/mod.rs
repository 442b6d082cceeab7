//! The backend for a node that is a directory, on a local disk or on a network mount.
//!
//! ```text
//! label                  which node of which volume this is
//! meta/root              the superblock
//! meta/journal-…         mirrors of the journal
//! meta/holder-…          owner files
//! meta/ballast-…         the ballast
//! meta/….new             files that are being written
//! shards/…               one file for each pack
//! shards/groups/NN/…     the same, for the later packs of a large volume
//! ```
//!
//! A label, a superblock or a pack is written under a temporary name, synced, and renamed; then the
//! name is synced (`files`). A power cut can still undo the rename on some file systems. So readers
//! also look under the temporary names, and the next writer's `prepare` finishes the rename. On a
//! journalled file system, a long pack relies on that, and syncs only its temporary name.
//!
//! [`DirectoryBackend`] only joins the parts: `packs`, `journal`, `superblock`, `lock` and
//! `ballast`. It has no lock of its own.

mod ballast;
mod files;
mod groups;
mod journal;
mod lock;
mod packs;
mod superblock;

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::backend::{
    JournalAppender, JournalBackend, LockAcquisition, LockBackend, NodeBackend, PackBackend,
    QuickProbe, SalvagedBytes, SpaceBackend, SuperblockBackend, UnpublishedPack,
};
use super::io::workers::JobContext;
use super::lock_owner::LockOwner;
use super::names::{
    GROUPS_DIR, LABEL, META_DIR, PACK_DIR, SUPERBLOCK, TEMPORARY_SUFFIX, is_group_dir, is_ours,
    journal_path, journal_rank,
};
use super::storage::{
    AccessPattern, FileOwner, SpaceInfo, StorageDir, StorageFile, list_if_present, read_small,
};
use crate::config::node::SHORT_LISTING_NAMES;
use crate::error::separate_shortage;
use crate::format::pack::PackName;
use crate::format::superblock::Rank;
use ballast::DirectoryBallast;
use files::{join, last_failure, list_parsed, map_all, publish, publish_if, remove_all, salvage};
pub(super) use groups::scan_pack_dirs;
use journal::JournalFile;
use lock::DirectoryLock;
use packs::PackDirectory;
use superblock::{read_superblock, recover_small_files};

/// The source of [`SpaceInfo::serial`].
static NEXT_MEASUREMENT: AtomicU64 = AtomicU64::new(1);

/// A node in a directory.
pub(crate) struct DirectoryBackend {
    dir: Arc<dyn StorageDir>,
    ballast: Arc<DirectoryBallast>,
    packs: Arc<PackDirectory>,
    lock: DirectoryLock,
}

impl DirectoryBackend {
    pub fn new(dir: Arc<dyn StorageDir>) -> Arc<Self> {
        let ballast = DirectoryBallast::new(dir.clone());
        Arc::new(Self {
            packs: PackDirectory::new(dir.clone(), ballast.clone()),
            lock: DirectoryLock::new(dir.clone(), ballast.clone()),
            ballast,
            dir,
        })
    }
}

impl NodeBackend for DirectoryBackend {
    fn identity(&self) -> (u64, u64) {
        self.dir.identity()
    }

    fn owner(&self) -> Option<FileOwner> {
        Some(self.dir.owner())
    }

    fn is_local(&self) -> bool {
        self.dir.is_local()
    }

    /// This also syncs the directories, in case a killed process has left new names only in the
    /// kernel's memory.
    fn prepare(&self, context: &JobContext) -> io::Result<()> {
        let dir = &*self.dir;
        let list = || dir.make_dir(META_DIR).and_then(|()| list_if_present(dir, META_DIR));
        let (names, made) = join(dir, list, || dir.make_dir(PACK_DIR));
        let names = made.and(names)?;
        if names.iter().any(|name| name.as_encoded_bytes().ends_with(TEMPORARY_SUFFIX.as_bytes())) {
            recover_small_files(dir)?;
            self.packs.recover_unpublished(context)?;
        }
        let sync = || map_all(dir, [PACK_DIR, META_DIR, "."], |subdir| dir.sync(subdir));
        let (groups, others) = join(dir, || self.packs.groups().sync_all(), sync);
        others.into_iter().chain([groups]).collect()
    }

    fn quick_probe(&self) -> QuickProbe {
        let stamps = self.dir.stamp(LABEL).zip(self.dir.stamp(SUPERBLOCK));
        QuickProbe {
            stamps: stamps.map(Into::into),
            needs_rescan: self.packs.groups().needs_rescan(),
        }
    }

    fn foreign_name(&self) -> io::Result<Option<OsString>> {
        let dir = &*self.dir;
        let top = list_if_present(dir, ".")?;
        let mut subdirs = Vec::new();
        for subdir in
            [META_DIR, PACK_DIR].into_iter().filter(|it| top.iter().any(|name| name == it))
        {
            subdirs.extend(
                separate_shortage(dir.scan(subdir, &mut |_| Ok(false)))?.ok().map(|_| subdir),
            );
        }
        // A file called `label` counts as our own damaged label only if one of our subdirectories
        // is beside it.
        let is_expected = |name: &OsString| {
            subdirs.iter().any(|subdir| name == subdir || name == LABEL) || name == "lost+found"
        };
        let mut foreign = top.into_iter().find(|name| !is_expected(name));
        for subdir in subdirs.iter().rev().filter(|_| foreign.is_none()).collect::<Vec<_>>() {
            foreign = foreign.or(foreign_name_in(dir, subdir)?);
        }
        Ok(foreign)
    }
}

/// A name in `subdir`, or in the groups beneath it, that epsfs has not given.
fn foreign_name_in(dir: &dyn StorageDir, subdir: &str) -> io::Result<Option<OsString>> {
    for name in list_if_present(dir, subdir)? {
        let path = format!("{subdir}/{}", name.to_string_lossy());
        let foreign = if path != GROUPS_DIR && !is_group_dir(&path) {
            Some(name).filter(|name| !name.to_str().is_some_and(is_ours))
        } else if separate_shortage(dir.scan(&path, &mut |_| Ok(false)))?.is_ok() {
            foreign_name_in(dir, &path)?
        } else {
            Some(name)
        };
        if foreign.is_some() {
            return Ok(foreign);
        }
    }
    Ok(None)
}

impl PackBackend for DirectoryBackend {
    fn create_pack(
        &self,
        name: PackName,
        pattern: AccessPattern,
        max_bytes: u64,
    ) -> io::Result<Box<dyn UnpublishedPack>> {
        self.packs.create(name, pattern, max_bytes)
    }

    fn open_pack(
        &self,
        name: PackName,
        pattern: AccessPattern,
    ) -> io::Result<Box<dyn StorageFile>> {
        self.packs.open(name, pattern)
    }

    fn salvage_pack(&self, name: PackName, range: Range<u64>) -> io::Result<SalvagedBytes> {
        salvage(|| self.packs.open(name, AccessPattern::Scattered), range)
    }

    fn list_packs(&self, context: &JobContext, visit: &mut dyn FnMut(PackName)) -> io::Result<()> {
        self.packs.list(self.lock.is_writer(), context, visit)
    }

    fn sample_pack_names(&self) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        let add = |path: &str| {
            names.extend(path.rsplit('/').next().map(OsString::from));
            Ok(names.len() < SHORT_LISTING_NAMES)
        };
        scan_pack_dirs(&*self.dir, |_| {}, add).map(|()| names)
    }

    fn remove_packs(&self, names: &[PackName], context: &JobContext) -> io::Result<()> {
        self.lock.check_held()?;
        last_failure(
            names
                .iter()
                .map(|name| context.report_progress().and_then(|()| self.packs.remove(*name))),
        )
    }
}

impl JournalBackend for DirectoryBackend {
    fn create_journal(
        &self,
        rank: Rank,
        first_frame: &[u8],
    ) -> io::Result<Box<dyn JournalAppender>> {
        Ok(Box::new(JournalFile::create(&*self.dir, self.ballast.clone(), rank, first_frame)?))
    }

    fn put_journal(&self, rank: Rank, frames: &[u8]) -> io::Result<()> {
        publish(&*self.dir, &journal_path(rank), frames)
    }

    fn read_journal(&self, rank: Rank, limit: usize) -> io::Result<SalvagedBytes> {
        let open = || self.dir.open(&journal_path(rank), AccessPattern::Scattered);
        salvage(open, 0..limit as u64)
    }

    fn trim_journal(&self, rank: Rank, len: u64) -> io::Result<()> {
        self.dir.truncate(&journal_path(rank), len)
    }

    fn list_journals(&self) -> io::Result<Vec<Rank>> {
        list_parsed(&*self.dir, META_DIR, journal_rank)
    }

    fn remove_journals(&self, ranks: &[Rank]) -> io::Result<()> {
        self.lock.check_held()?;
        remove_all(&*self.dir, ranks.iter().copied().map(journal_path))
    }
}

impl SuperblockBackend for DirectoryBackend {
    fn read_label_and_superblock(&self) -> io::Result<[io::Result<Vec<u8>>; 2]> {
        let dir = &*self.dir;
        let (label, superblock) = join(dir, || read_small(dir, LABEL), || read_superblock(dir));
        Ok([separate_shortage(label)?, separate_shortage(superblock)?])
    }

    fn put_label(&self, file: &[u8]) -> io::Result<()> {
        self.ballast.spend_on(|| publish(&*self.dir, LABEL, file))
    }

    fn put_superblock(&self, file: &[u8]) -> io::Result<()> {
        self.ballast
            .spend_on(|| publish_if(&*self.dir, SUPERBLOCK, file, || self.lock.check_held()))
    }

    fn remove_superblock(&self) -> io::Result<()> {
        self.lock.check_may_retire()?;
        self.ballast.remove();
        remove_all(&*self.dir, [SUPERBLOCK]).and_then(|()| self.dir.sync(META_DIR))
    }

    fn remove_label(&self) -> io::Result<()> {
        self.lock.check_may_retire()?;
        remove_all(&*self.dir, [LABEL]).and_then(|()| self.dir.sync("."))
    }
}

impl LockBackend for DirectoryBackend {
    fn try_lock(&self) -> io::Result<bool> {
        self.dir.try_lock()
    }

    fn acquire(&self, own: &LockOwner, writes: bool) -> io::Result<LockAcquisition> {
        self.lock.acquire(&self.localize_owner(own), writes)
    }

    fn is_held(&self) -> io::Result<bool> {
        self.lock.is_held()
    }

    fn unregister(&self) -> io::Result<()> {
        // The last renames may not be durable yet.
        let _ = self.packs.groups().sync_own();
        self.lock.unregister()
    }

    fn unlock(&self) {
        self.dir.unlock();
    }

    fn put_marker(&self, owner: &LockOwner) -> io::Result<()> {
        self.lock.put_marker(owner)
    }

    fn has_owner_file(&self, owner: &LockOwner) -> io::Result<bool> {
        self.lock.has_owner_file(owner)
    }

    fn remove_owner_file(&self, owner: &LockOwner) -> io::Result<()> {
        self.lock.remove_owner_file(owner)
    }
}

impl SpaceBackend for DirectoryBackend {
    fn space(&self) -> io::Result<SpaceInfo> {
        let serial = NEXT_MEASUREMENT.fetch_add(1, Relaxed);
        let space = self.dir.space().inspect(|space| self.ballast.note_space(space))?;
        Ok(SpaceInfo { serial, ..self.packs.with_unpublished_as_free(space) })
    }

    fn exact_space(&self) -> io::Result<SpaceInfo> {
        let is_updated = self.dir.update_space();
        self.space().map(|space| SpaceInfo { may_lag: space.may_lag && !is_updated, ..space })
    }

    fn ballast_bytes(&self) -> Option<u64> {
        Some(self.ballast.bytes())
    }

    fn allocate_ballast(&self, bytes: u64) -> io::Result<bool> {
        self.ballast.allocate(bytes)
    }
}
