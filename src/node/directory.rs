//! A node that is a directory.

pub(super) mod ballast;

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::bucket::Bucket;
use super::copies::Downloaded;
use super::disk::{Dir, File, Owner, Pattern, Space};
use super::files::{self, LABEL, META_DIR, PACK_DIR, ROOT, SPARE, TEMPORARY_SUFFIX, journal_path};
use super::holder::{Holder, Life};
use super::shelf::Shelf;
use super::vault::{Copied, Draft, Frames, Glance, Seized, Vault, taken_over};
use super::workers::Pulse;
use crate::error::sift;
use crate::format::pack::PackName;
use crate::format::root::Rank;
use ballast::Ballast;

/// Another program's listing may refill a mount's cache just after it has been dropped.
const LISTING_TRIES: usize = 3;

static MEASUREMENTS: AtomicU64 = AtomicU64::new(1);

pub(crate) struct Directory {
    dir: Arc<dyn Dir>,
    ballast: Arc<Ballast>,
    shelf: Arc<Shelf>,
    /// This process, if it has come to write.
    own: OnceLock<Holder>,
    /// Whether it has ever had room to leave its name.
    has_marked: AtomicBool,
}

fn holder_path(holder: &Holder) -> String {
    format!("{META_DIR}/{}", holder.file_name())
}

impl Directory {
    pub fn new(dir: Arc<dyn Dir>) -> Arc<Self> {
        let ballast = Ballast::new(dir.clone());
        Arc::new(Self {
            shelf: Shelf::new(dir.clone(), ballast.clone()),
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
        let names = files::list_if_present(&*self.dir, subdir)?;
        Ok(names.iter().filter_map(|name| parse(name.to_str()?)).collect())
    }

    fn holders(&self) -> io::Result<Vec<Holder>> {
        self.dir.forget_listing(META_DIR);
        self.list(META_DIR, Holder::parse)
    }

    /// Leaves this process's name, unless it is there. The file has yet to be synced.
    fn mark(&self, own: &Holder) -> io::Result<Option<Box<dyn File>>> {
        let is_first = self.own.get().is_none();
        let own = self.own.get_or_init(|| own.clone());
        if !is_first && self.holders()?.contains(own) {
            return Ok(None);
        }
        self.dir.make_dir(META_DIR)?;
        let file =
            self.ballast.spend_on(|| self.dir.create(&holder_path(own), Pattern::Scattered))?;
        self.has_marked.store(true, Relaxed);
        Ok(Some(file))
    }

    /// A listing that lacks the name which this process has left is older than that name, and may
    /// lack a rival's too.
    fn holders_including(&self, own: &Holder) -> io::Result<Vec<Holder>> {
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
    fn rivals(&self, holders: Vec<Holder>, own: &Holder, writes: bool) -> Vec<(Holder, Life)> {
        let mut rivals = Vec::new();
        for other in holders.into_iter().filter(|other| other != own) {
            // This process may have reached the node another way before.
            match if other.is_same_opening(own) { Life::Ended } else { other.life(own) } {
                Life::Ended if writes => drop(self.dir.remove(&holder_path(&other))),
                Life::Ended => {}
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
            let name = name.strip_suffix(TEMPORARY_SUFFIX).filter(|name| files::is_ours(name))?;
            PackName::parse(name).is_none().then(|| format!("{META_DIR}/{name}"))
        };
        for path in self.list::<_, Vec<_>>(META_DIR, is_unfinished)? {
            let temporary = format!("{path}{TEMPORARY_SUFFIX}");
            let root = if path == ROOT { files::read_unnamed_root(dir)? } else { None };
            if let Some(bytes) = root {
                // Its sync may have failed, so it is written afresh, if there is room.
                let copy = dir.create(SPARE, Pattern::Scattered).and_then(|copy| {
                    copy.write_at(&[&bytes], 0).and_then(|()| copy.sync()).map(|()| copy)
                });
                let (file, from) = match copy.inspect_err(|_| _ = dir.remove(SPARE)) {
                    Err(error) if files::is_out_of_room(&error) => {
                        let file = dir.open(&temporary, Pattern::Scattered)?;
                        file.sync().map(|()| (file, &temporary[..]))?
                    }
                    copy => (copy?, SPARE),
                };
                dir.rename(from, ROOT)?;
                files::sync_name(dir, META_DIR, &*file)?;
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
    file: Box<dyn File>,
    ballast: Arc<Ballast>,
    is_direct: bool,
}

impl Frames for JournalFile {
    fn append(&self, frame: &[u8], offset: u64) -> io::Result<()> {
        let write = || self.file.write_at(&[frame], offset);
        if self.is_direct {
            return self.ballast.spend_on(write).and_then(|()| self.file.sync());
        }
        // A server's refusal comes with the sync. All earlier frames are durable.
        self.ballast.spend_on(|| write().and_then(|()| self.file.sync()))
    }
}

impl Vault for Directory {
    fn identity(&self) -> (u64, u64) {
        self.dir.identity()
    }

    fn owner(&self) -> Option<Owner> {
        Some(self.dir.owner())
    }

    fn is_direct(&self) -> bool {
        self.dir.is_direct()
    }

    fn space(&self) -> io::Result<Space> {
        let serial = MEASUREMENTS.fetch_add(1, Relaxed);
        let space = self.dir.space().inspect(|space| self.ballast.note_space(space))?;
        Ok(Space { serial, ..self.shelf.with_drafts_free(space) })
    }

    fn exact_space(&self) -> io::Result<Space> {
        let is_updated = self.dir.update_space();
        self.space().map(|space| Space { may_lag: space.may_lag && !is_updated, ..space })
    }

    fn ballast_bytes(&self) -> Option<u64> {
        Some(self.ballast.bytes())
    }

    fn allocate_ballast(&self, bytes: u64) -> io::Result<()> {
        self.ballast.allocate(bytes)
    }

    fn glance(&self) -> Glance {
        let stamps = self.dir.stamp(LABEL).zip(self.dir.stamp(ROOT));
        Glance { stamps: stamps.map(Into::into), is_disturbed: self.shelf.is_disturbed() }
    }

    fn read_label_and_root(&self) -> io::Result<[io::Result<Vec<u8>>; 2]> {
        let dir = &*self.dir;
        let (label, root) =
            files::both(dir, || files::read_small(dir, LABEL), || files::read_root(dir));
        Ok([sift(label)?, sift(root)?])
    }

    fn some_packs(&self) -> io::Result<Vec<OsString>> {
        files::list_if_present(&*self.dir, PACK_DIR)
    }

    fn foreign_name(&self) -> io::Result<Option<OsString>> {
        let dir = &*self.dir;
        let top = files::list_if_present(dir, ".")?;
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
            let mut inner = files::list_if_present(dir, subdir)?.into_iter();
            foreign =
                foreign.or_else(|| inner.find(|name| !name.to_str().is_some_and(files::is_ours)));
        }
        Ok(foreign)
    }

    fn as_copy(&self) -> Arc<dyn Vault> {
        Bucket::new(Downloaded::new(self.dir.clone()))
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.dir.try_lock()
    }

    fn seize(&self, own: &Holder, writes: bool) -> io::Result<Seized> {
        let own = &own.through(self);
        let (dir, mark) = (&*self.dir, sift(if writes { self.mark(own) } else { Ok(None) })?);
        let sync =
            || mark.iter().flatten().try_for_each(|it| files::sync_new(dir, META_DIR, &**it));
        let survey = || -> io::Result<_> {
            let is_marked = writes && mark.is_ok() && !dir.is_direct();
            let holders = if is_marked { self.holders_including(own) } else { self.holders() }?;
            Ok((self.rivals(holders, own, writes), sift(files::read_root(dir))?.ok()))
        };
        let (synced, survey) = files::both(dir, sync, survey);
        // The last writer may have come by another mount. From here on, all changes come by this one.
        dir.forget_listing(PACK_DIR);
        let (rivals, root) = survey?;
        Ok(Seized { root, rivals, marked: sift(mark.and(synced))? })
    }

    fn is_held(&self) -> io::Result<bool> {
        self.own.get().map_or(Ok(true), |own| self.names(own))
    }

    fn sign(&self, visitor: &Holder) -> io::Result<()> {
        self.dir.make_dir(META_DIR)?;
        let file = self.dir.create(&holder_path(visitor), Pattern::Scattered)?;
        files::sync_new(&*self.dir, META_DIR, &*file)
    }

    fn names(&self, holder: &Holder) -> io::Result<bool> {
        match self.dir.open(&holder_path(holder), Pattern::Scattered) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            opened => opened.map(|_| true),
        }
    }

    fn evict(&self, rival: &Holder) -> io::Result<()> {
        self.remove_all([holder_path(rival)]).and_then(|()| self.dir.sync(META_DIR))
    }

    fn leave(&self) -> io::Result<()> {
        let Some(own) = self.own.get() else { return Ok(()) };
        // The last pack's rename may not be durable yet.
        let _ = self.dir.sync(PACK_DIR);
        self.evict(own)
    }

    fn unlock(&self) {
        self.dir.unlock();
    }

    /// This also makes durable whatever names a killed process left in memory only.
    fn prepare(&self, pulse: &Pulse) -> io::Result<()> {
        let dir = &*self.dir;
        let list = || dir.make_dir(META_DIR).and_then(|()| files::list_if_present(dir, META_DIR));
        let (names, made) = files::both(dir, list, || dir.make_dir(PACK_DIR));
        let names = made.and(names)?;
        if names.iter().any(|name| name.as_encoded_bytes().ends_with(TEMPORARY_SUFFIX.as_bytes())) {
            self.settle_small_files()?;
            self.shelf.settle_drafts(pulse)?;
        }
        files::side_by_side(dir, [PACK_DIR, META_DIR, "."], |subdir| dir.sync(subdir))
            .into_iter()
            .collect()
    }

    fn put_label(&self, file: &[u8]) -> io::Result<()> {
        self.ballast.spend_on(|| files::publish(&*self.dir, LABEL, file))
    }

    fn put_root(&self, file: &[u8]) -> io::Result<()> {
        self.ballast.spend_on(|| files::publish_if(&*self.dir, ROOT, file, || self.check_held()))
    }

    fn remove_root(&self) -> io::Result<()> {
        self.check_may_retire()?;
        self.ballast.remove();
        self.remove_all([ROOT]).and_then(|()| self.dir.sync(META_DIR))
    }

    fn remove_label(&self) -> io::Result<()> {
        self.check_may_retire()?;
        self.remove_all([LABEL]).and_then(|()| self.dir.sync("."))
    }

    fn draft_pack(
        &self,
        name: PackName,
        pattern: Pattern,
        most_bytes: u64,
    ) -> io::Result<Box<dyn Draft>> {
        self.shelf.draft(name, pattern, most_bytes)
    }

    fn open_pack(&self, name: PackName, pattern: Pattern) -> io::Result<Box<dyn File>> {
        self.shelf.open(name, pattern)
    }

    fn salvage_pack(&self, name: PackName, range: Range<u64>) -> io::Result<Copied> {
        files::read_what_is_left(|| self.shelf.open(name, Pattern::Scattered), range)
    }

    fn list_packs(&self, pulse: &Pulse, visit: &mut dyn FnMut(PackName)) -> io::Result<()> {
        self.shelf.list(self.own.get().is_some(), pulse, visit)
    }

    fn remove_packs(&self, names: &[PackName], pulse: &Pulse) -> io::Result<()> {
        self.check_held()?;
        last_failure(names.iter().map(|name| pulse.beat().and_then(|()| self.shelf.remove(*name))))
    }

    fn create_journal(&self, rank: Rank, first_frame: &[u8]) -> io::Result<Box<dyn Frames>> {
        let file = self.ballast.spend_on(|| {
            let file = self.dir.create(&journal_path(rank), Pattern::Bulk)?;
            file.write_at(&[first_frame], 0)?;
            files::sync_new(&*self.dir, META_DIR, &*file).map(|()| file)
        })?;
        let (ballast, is_direct) = (self.ballast.clone(), self.dir.is_direct());
        Ok(Box::new(JournalFile { file, ballast, is_direct }))
    }

    fn put_journal(&self, rank: Rank, frames: &[u8]) -> io::Result<()> {
        files::publish(&*self.dir, &journal_path(rank), frames)
    }

    fn read_journal(&self, rank: Rank, limit: usize) -> io::Result<Copied> {
        let open = || self.dir.open(&journal_path(rank), Pattern::Scattered);
        files::read_what_is_left(open, 0..limit as u64)
    }

    fn trim_journal(&self, rank: Rank, len: u64) -> io::Result<()> {
        self.dir.shorten(&journal_path(rank), len)
    }

    fn list_journals(&self) -> io::Result<Vec<Rank>> {
        self.list(META_DIR, files::journal_rank)
    }

    fn remove_journals(&self, ranks: &[Rank]) -> io::Result<()> {
        self.check_held()?;
        self.remove_all(ranks.iter().copied().map(journal_path))
    }
}
