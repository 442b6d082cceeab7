//! A node that is a directory.

pub(super) mod ballast;
mod packs;

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::backend::{
    JournalAppender, LockAcquisition, NodeBackend, QuickProbe, SalvagedBytes, UnpublishedPack,
    taken_over,
};
use super::bucket::BucketBackend;
use super::copies::Downloaded;
use super::io::workers::JobContext;
use super::lock_owner::{LockOwner, OwnerStatus};
use super::names;
use super::names::{LABEL, META_DIR, PACK_DIR, SPARE, SUPERBLOCK, TEMPORARY_SUFFIX, journal_path};
use super::storage::{AccessPattern, FileOwner, SpaceInfo, StorageDir, StorageFile};
use crate::error::sift;
use crate::format::pack::PackName;
use crate::format::superblock::Rank;
use ballast::DirectoryBallast;
use packs::PackDirectory;

/// Another program's listing may refill a mount's cache just after it has been dropped.
const LISTING_TRIES: usize = 3;

static MEASUREMENTS: AtomicU64 = AtomicU64::new(1);

pub(crate) struct DirectoryBackend {
    dir: Arc<dyn StorageDir>,
    ballast: Arc<DirectoryBallast>,
    shelf: Arc<PackDirectory>,
    /// This process, if it has come to write.
    own: OnceLock<LockOwner>,
    /// Whether it has ever had room to leave its name.
    has_marked: AtomicBool,
}

fn holder_path(holder: &LockOwner) -> String {
    format!("{META_DIR}/{}", holder.file_name())
}

impl DirectoryBackend {
    pub fn new(dir: Arc<dyn StorageDir>) -> Arc<Self> {
        let ballast = DirectoryBallast::new(dir.clone());
        Arc::new(Self {
            shelf: PackDirectory::new(dir.clone(), ballast.clone()),
            ballast,
            dir,
            own: OnceLock::new(),
            has_marked: false.into(),
        })
    }

    /// Fails if the volume has been taken from this process. That removes its name, and any
    /// unfinished root.
    fn check_held(&self) -> io::Result<()> {
        self.is_held()?.then_some(()).ok_or_else(taken_over)
    }

    /// Like `check_held`, but a node that had no room for a name may be retired while nobody has it.
    fn check_may_retire(&self) -> io::Result<()> {
        let is_unclaimed = !self.has_marked.load(Relaxed) && self.holders()?.is_empty();
        if is_unclaimed { Ok(()) } else { self.check_held() }
    }

    /// The names in a subdirectory that `parse` knows.
    fn list<T, All: FromIterator<T>>(
        &self,
        subdir: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> io::Result<All> {
        let names = names::list_if_present(&*self.dir, subdir)?;
        Ok(names.iter().filter_map(|name| parse(name.to_str()?)).collect())
    }

    fn holders(&self) -> io::Result<Vec<LockOwner>> {
        self.dir.drop_cached_listing(META_DIR);
        self.list(META_DIR, LockOwner::parse)
    }

    /// Leaves this process's name, unless it is there. The file has yet to be synced.
    fn mark(&self, own: &LockOwner) -> io::Result<Option<Box<dyn StorageFile>>> {
        let is_first = self.own.get().is_none();
        let own = self.own.get_or_init(|| own.clone());
        if !is_first && self.holders()?.contains(own) {
            return Ok(None);
        }
        self.dir.make_dir(META_DIR)?;
        let file = self
            .ballast
            .spend_on(|| self.dir.create(&holder_path(own), AccessPattern::Scattered))?;
        self.has_marked.store(true, Relaxed);
        Ok(Some(file))
    }

    /// A listing that lacks the name which this process has left is older than that name, and may
    /// lack a rival's too.
    fn holders_including(&self, own: &LockOwner) -> io::Result<Vec<LockOwner>> {
        for _ in 0..LISTING_TRIES {
            let holders = self.holders()?;
            if holders.contains(own) {
                return Ok(holders);
            }
        }
        Err(io::Error::other(
            "its mount does not list a file that has just been made, so a second writer would go \
             unseen; turn its directory cache off",
        ))
    }

    /// Those of `holders` that are not known to have ended.
    fn rivals(
        &self,
        holders: Vec<LockOwner>,
        own: &LockOwner,
        writes: bool,
    ) -> Vec<(LockOwner, OwnerStatus)> {
        let mut rivals = Vec::new();
        for other in holders.into_iter().filter(|other| other != own) {
            // This process may have reached the node another way before.
            match if other.has_same_token(own) { OwnerStatus::Ended } else { other.status(own) } {
                OwnerStatus::Ended if writes => drop(self.dir.remove(&holder_path(&other))),
                OwnerStatus::Ended => {}
                life => rivals.push((other, life)),
            }
        }
        rivals
    }

    fn remove_all(&self, paths: impl IntoIterator<Item = impl AsRef<str>>) -> io::Result<()> {
        last_failure(paths.into_iter().map(|path| self.dir.remove(path.as_ref())))
    }

    /// A root that is whole under its temporary name may have been acknowledged, so it gets its real
    /// one. Other small files that are unfinished are deleted.
    fn settle_small_files(&self) -> io::Result<()> {
        let dir = &*self.dir;
        let is_unfinished = |name: &str| {
            let name = name.strip_suffix(TEMPORARY_SUFFIX).filter(|name| names::is_ours(name))?;
            PackName::parse(name).is_none().then(|| format!("{META_DIR}/{name}"))
        };
        for path in self.list::<_, Vec<_>>(META_DIR, is_unfinished)? {
            let temporary = format!("{path}{TEMPORARY_SUFFIX}");
            let root =
                if path == SUPERBLOCK { names::read_temporary_superblock(dir)? } else { None };
            if let Some(bytes) = root {
                // Its sync may have failed, so it is written afresh, if there is room.
                let copy = dir.create(SPARE, AccessPattern::Scattered).and_then(|copy| {
                    copy.write_at(&[&bytes], 0).and_then(|()| copy.sync()).map(|()| copy)
                });
                let (file, from) = match copy.inspect_err(|_| _ = dir.remove(SPARE)) {
                    Err(error) if names::is_out_of_space(&error) => {
                        let file = dir.open(&temporary, AccessPattern::Scattered)?;
                        file.sync().map(|()| (file, &temporary[..]))?
                    }
                    copy => (copy?, SPARE),
                };
                dir.rename(from, SUPERBLOCK)?;
                names::sync_name(dir, META_DIR, &*file)?;
            }
            let _ = dir.remove(&temporary);
        }
        Ok(())
    }
}

/// Of attempts to remove files. One that was not there is none.
fn last_failure(results: impl Iterator<Item = io::Result<()>>) -> io::Result<()> {
    let errors = results.filter_map(Result::err);
    errors.filter(|error| error.kind() != ErrorKind::NotFound).last().map_or(Ok(()), Err)
}

struct JournalFile {
    file: Box<dyn StorageFile>,
    ballast: Arc<DirectoryBallast>,
    is_direct: bool,
}

impl JournalAppender for JournalFile {
    fn append(&self, frame: &[u8], offset: u64) -> io::Result<()> {
        let write = || self.file.write_at(&[frame], offset);
        if self.is_direct {
            return self.ballast.spend_on(write).and_then(|()| self.file.sync());
        }
        // A server's refusal comes with the sync. All earlier frames are durable.
        self.ballast.spend_on(|| write().and_then(|()| self.file.sync()))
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

    fn space(&self) -> io::Result<SpaceInfo> {
        let serial = MEASUREMENTS.fetch_add(1, Relaxed);
        let space = self.dir.space().inspect(|space| self.ballast.note_space(space))?;
        Ok(SpaceInfo { serial, ..self.shelf.with_drafts_free(space) })
    }

    fn exact_space(&self) -> io::Result<SpaceInfo> {
        let is_updated = self.dir.update_space();
        self.space().map(|space| SpaceInfo { may_lag: space.may_lag && !is_updated, ..space })
    }

    fn ballast_bytes(&self) -> Option<u64> {
        Some(self.ballast.bytes())
    }

    fn allocate_ballast(&self, bytes: u64) -> io::Result<()> {
        self.ballast.allocate(bytes)
    }

    fn quick_probe(&self) -> QuickProbe {
        let stamps = self.dir.stamp(LABEL).zip(self.dir.stamp(SUPERBLOCK));
        QuickProbe { stamps: stamps.map(Into::into), needs_rescan: self.shelf.is_disturbed() }
    }

    fn read_label_and_superblock(&self) -> io::Result<[io::Result<Vec<u8>>; 2]> {
        let dir = &*self.dir;
        let (label, root) =
            names::both(dir, || names::read_small(dir, LABEL), || names::read_superblock(dir));
        Ok([sift(label)?, sift(root)?])
    }

    fn sample_pack_names(&self) -> io::Result<Vec<OsString>> {
        names::list_if_present(&*self.dir, PACK_DIR)
    }

    fn foreign_name(&self) -> io::Result<Option<OsString>> {
        let dir = &*self.dir;
        let top = names::list_if_present(dir, ".")?;
        let mut subdirs = Vec::new();
        for subdir in
            [META_DIR, PACK_DIR].into_iter().filter(|it| top.iter().any(|name| name == it))
        {
            subdirs.extend(sift(dir.scan(subdir, &mut |_| Ok(false)))?.ok().map(|_| subdir));
        }
        // A file called "label" is only ours, and damaged, beside our subdirectories.
        let is_ours = |name: &OsString| {
            subdirs.iter().any(|subdir| name == subdir || name == LABEL) || name == "lost+found"
        };
        let mut foreign = top.into_iter().find(|name| !is_ours(name));
        for subdir in subdirs.iter().rev().filter(|_| foreign.is_none()).collect::<Vec<_>>() {
            let mut inner = names::list_if_present(dir, subdir)?.into_iter();
            foreign =
                foreign.or_else(|| inner.find(|name| !name.to_str().is_some_and(names::is_ours)));
        }
        Ok(foreign)
    }

    fn as_copy(&self) -> Arc<dyn NodeBackend> {
        BucketBackend::new(Downloaded::new(self.dir.clone()))
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.dir.try_lock()
    }

    fn acquire(&self, own: &LockOwner, writes: bool) -> io::Result<LockAcquisition> {
        let own = &own.as_named_in(self);
        let (dir, mark) = (&*self.dir, sift(if writes { self.mark(own) } else { Ok(None) })?);
        let sync =
            || mark.iter().flatten().try_for_each(|it| names::sync_new(dir, META_DIR, &**it));
        let survey = || -> io::Result<_> {
            let is_marked = writes && mark.is_ok() && !dir.is_local();
            let holders = if is_marked { self.holders_including(own) } else { self.holders() }?;
            Ok((self.rivals(holders, own, writes), sift(names::read_superblock(dir))?.ok()))
        };
        let (synced, survey) = names::both(dir, sync, survey);
        // The last writer may have come by another mount. From here on, all changes come by this one.
        dir.drop_cached_listing(PACK_DIR);
        let (rivals, root) = survey?;
        Ok(LockAcquisition {
            superblock: root,
            other_owners: rivals,
            registered: sift(mark.and(synced))?,
        })
    }

    fn is_held(&self) -> io::Result<bool> {
        self.own.get().map_or(Ok(true), |own| self.has_owner_file(own))
    }

    fn put_marker(&self, visitor: &LockOwner) -> io::Result<()> {
        self.dir.make_dir(META_DIR)?;
        let file = self.dir.create(&holder_path(visitor), AccessPattern::Scattered)?;
        names::sync_new(&*self.dir, META_DIR, &*file)
    }

    fn has_owner_file(&self, holder: &LockOwner) -> io::Result<bool> {
        match self.dir.open(&holder_path(holder), AccessPattern::Scattered) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            opened => opened.map(|_| true),
        }
    }

    fn remove_owner_file(&self, rival: &LockOwner) -> io::Result<()> {
        self.remove_all([holder_path(rival)]).and_then(|()| self.dir.sync(META_DIR))
    }

    fn unregister(&self) -> io::Result<()> {
        let Some(own) = self.own.get() else { return Ok(()) };
        // The last pack's rename may not be durable yet.
        let _ = self.dir.sync(PACK_DIR);
        self.remove_owner_file(own)
    }

    fn unlock(&self) {
        self.dir.unlock();
    }

    /// This also makes durable whatever names a killed process left in memory only.
    fn prepare(&self, pulse: &JobContext) -> io::Result<()> {
        let dir = &*self.dir;
        let list = || dir.make_dir(META_DIR).and_then(|()| names::list_if_present(dir, META_DIR));
        let (names, made) = names::both(dir, list, || dir.make_dir(PACK_DIR));
        let names = made.and(names)?;
        if names.iter().any(|name| name.as_encoded_bytes().ends_with(TEMPORARY_SUFFIX.as_bytes())) {
            self.settle_small_files()?;
            self.shelf.settle_drafts(pulse)?;
        }
        names::side_by_side(dir, [PACK_DIR, META_DIR, "."], |subdir| dir.sync(subdir))
            .into_iter()
            .collect()
    }

    fn put_label(&self, file: &[u8]) -> io::Result<()> {
        self.ballast.spend_on(|| names::publish(&*self.dir, LABEL, file))
    }

    fn put_superblock(&self, file: &[u8]) -> io::Result<()> {
        self.ballast
            .spend_on(|| names::publish_if(&*self.dir, SUPERBLOCK, file, || self.check_held()))
    }

    fn remove_superblock(&self) -> io::Result<()> {
        self.check_may_retire()?;
        self.ballast.remove();
        self.remove_all([SUPERBLOCK]).and_then(|()| self.dir.sync(META_DIR))
    }

    fn remove_label(&self) -> io::Result<()> {
        self.check_may_retire()?;
        self.remove_all([LABEL]).and_then(|()| self.dir.sync("."))
    }

    fn create_pack(
        &self,
        name: PackName,
        pattern: AccessPattern,
        most_bytes: u64,
    ) -> io::Result<Box<dyn UnpublishedPack>> {
        self.shelf.draft(name, pattern, most_bytes)
    }

    fn open_pack(
        &self,
        name: PackName,
        pattern: AccessPattern,
    ) -> io::Result<Box<dyn StorageFile>> {
        self.shelf.open(name, pattern)
    }

    fn salvage_pack(&self, name: PackName, range: Range<u64>) -> io::Result<SalvagedBytes> {
        names::salvage(|| self.shelf.open(name, AccessPattern::Scattered), range)
    }

    fn list_packs(&self, pulse: &JobContext, visit: &mut dyn FnMut(PackName)) -> io::Result<()> {
        self.shelf.list(self.own.get().is_some(), pulse, visit)
    }

    fn remove_packs(&self, names: &[PackName], pulse: &JobContext) -> io::Result<()> {
        self.check_held()?;
        last_failure(
            names
                .iter()
                .map(|name| pulse.report_progress().and_then(|()| self.shelf.remove(*name))),
        )
    }

    fn create_journal(
        &self,
        rank: Rank,
        first_frame: &[u8],
    ) -> io::Result<Box<dyn JournalAppender>> {
        let file = self.ballast.spend_on(|| {
            let file = self.dir.create(&journal_path(rank), AccessPattern::Bulk)?;
            file.write_at(&[first_frame], 0)?;
            names::sync_new(&*self.dir, META_DIR, &*file).map(|()| file)
        })?;
        let (ballast, is_direct) = (self.ballast.clone(), self.dir.is_local());
        Ok(Box::new(JournalFile { file, ballast, is_direct }))
    }

    fn put_journal(&self, rank: Rank, frames: &[u8]) -> io::Result<()> {
        names::publish(&*self.dir, &journal_path(rank), frames)
    }

    fn read_journal(&self, rank: Rank, limit: usize) -> io::Result<SalvagedBytes> {
        let open = || self.dir.open(&journal_path(rank), AccessPattern::Scattered);
        names::salvage(open, 0..limit as u64)
    }

    fn trim_journal(&self, rank: Rank, len: u64) -> io::Result<()> {
        self.dir.truncate(&journal_path(rank), len)
    }

    fn list_journals(&self) -> io::Result<Vec<Rank>> {
        self.list(META_DIR, names::journal_rank)
    }

    fn remove_journals(&self, ranks: &[Rank]) -> io::Result<()> {
        self.check_held()?;
        self.remove_all(ranks.iter().copied().map(journal_path))
    }
}
