//! A node that is a prefix in a bucket. It needs no conditional writes, and no renaming.

mod ballast;
mod journal;
mod keys;
mod late_deletes;
mod metadata;
mod pack;

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use parking_lot::Mutex;

use super::backend::{
    JournalAppender, LockAcquisition, NodeBackend, QuickProbe, SalvagedBytes, UnpublishedPack,
};
use super::copies::Uploaded;
use super::directory::DirectoryBackend;
use super::io::workers::JobContext;
use super::lock_owner::{LockOwner, LockToken};
use super::member::is_unanswered;
use super::names::pack_path;
use super::storage::objects::ObjectStore;
use super::storage::{AccessPattern, FileOwner, SpaceInfo, StorageFile};
use crate::error::is_shortage;
use crate::format::label::UNLIMITED_BYTES;
use crate::format::pack::PackName;
use crate::format::superblock::Rank;
use crate::runtime::Instant;
pub(crate) use ballast::BucketBallast;
use journal::BucketJournal;
use late_deletes::LateDeletes;
use metadata::{BucketMetadata, Document};
pub(super) use pack::ObjectFile;
use pack::Upload;

/// Nothing tells whether somebody has deleted single packs, and a listing costs money.
const LIST_EVERY: Duration = Duration::from_secs(6 * 3600);

/// One request lists so many.
const PAGE: usize = 1000;

/// Whether an error says nothing of the objects that were asked for.
fn says_nothing(error: &io::Error) -> bool {
    is_unanswered(error) || is_shortage(error)
}

/// The size that a user has given is the volume's business.
pub(super) fn unlimited_space(objects: &dyn ObjectStore) -> SpaceInfo {
    let (device, bytes) = (objects.identity().0, UNLIMITED_BYTES);
    SpaceInfo {
        device,
        total_bytes: bytes,
        free_bytes: bytes,
        free_files: 1 << 40,
        ..SpaceInfo::default()
    }
}

pub(crate) struct BucketBackend {
    /// Reached through the ballast.
    objects: Arc<dyn ObjectStore>,
    ballast: Arc<BucketBallast>,
    papers: BucketMetadata,
    listed_at: Mutex<Instant>,
    late_deletes: Mutex<LateDeletes>,
}

impl BucketBackend {
    pub fn new(objects: Arc<dyn ObjectStore>) -> Arc<Self> {
        let ballast = BucketBallast::new(objects);
        Arc::new(Self {
            papers: BucketMetadata::new(ballast.clone()),
            objects: ballast.clone(),
            ballast,
            listed_at: Instant::now().into(),
            late_deletes: Mutex::default(),
        })
    }

    fn object(&self, name: PackName) -> ObjectFile {
        ObjectFile::new(self.objects.clone(), pack_path(name), self.papers.label_key())
    }

    /// The first that `find` makes something of.
    fn first<T>(
        &self,
        start: &str,
        count: usize,
        find: impl Fn(&str, u64) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let (mut found, mut seen) = (Vec::new(), 0);
        self.objects.list(start, &mut |key, len| {
            found.extend(find(key, len));
            seen += 1;
            Ok(found.len() < count && seen < 4 * PAGE)
        })?;
        Ok(found)
    }
}

impl NodeBackend for BucketBackend {
    fn identity(&self) -> (u64, u64) {
        self.objects.identity()
    }

    fn owner(&self) -> Option<FileOwner> {
        self.objects.directory().map(|dir| dir.owner())
    }

    fn is_local(&self) -> bool {
        false
    }

    fn space(&self) -> io::Result<SpaceInfo> {
        self.objects.directory().map_or(Ok(unlimited_space(&*self.objects)), |dir| dir.space())
    }

    fn quota_ballast(&self) -> Option<&BucketBallast> {
        Some(&self.ballast)
    }

    fn quick_probe(&self) -> QuickProbe {
        let is_due = self.listed_at.lock().elapsed() > LIST_EVERY;
        let is_disturbed = Some(is_due || self.late_deletes.lock().is_listing_due(Instant::now()));
        QuickProbe { stamps: self.papers.stamps(), needs_rescan: is_disturbed }
    }

    fn read_label_and_superblock(&self) -> io::Result<[io::Result<Vec<u8>>; 2]> {
        self.papers.read()
    }

    fn sample_pack_names(&self) -> io::Result<Vec<OsString>> {
        self.first(&keys::packs(), PAGE, |key, _| Some(keys::parse_pack(key)?.to_string().into()))
    }

    fn foreign_name(&self) -> io::Result<Option<OsString>> {
        Ok(self.first("", 1, |key, len| keys::is_foreign(key, len).then(|| key.into()))?.pop())
    }

    fn as_copy(&self) -> Arc<dyn NodeBackend> {
        DirectoryBackend::new(Uploaded::new(self.objects.clone()))
    }

    /// The trial's objects are named as visitors, so the next writer clears any that a crash leaves.
    fn check_compatibility(&self) -> io::Result<()> {
        let visits = [LockToken::begin(), LockToken::begin()];
        let keys = visits.each_ref().map(|visit| keys::visitor(&visit.owner().as_named_in(self)));
        let tried = self.objects.check_compatibility(&keys);
        visits.iter().for_each(LockToken::end);
        tried
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.objects.try_lock()
    }

    fn acquire(&self, own: &LockOwner, writes: bool) -> io::Result<LockAcquisition> {
        self.ballast.forget();
        if writes {
            self.ballast.share();
        }
        self.papers.seize(&own.as_named_in(self), writes)
    }

    fn is_held(&self) -> io::Result<bool> {
        self.papers.is_held()
    }

    fn put_marker(&self, visitor: &LockOwner) -> io::Result<()> {
        self.papers.sign(visitor)
    }

    fn has_owner_file(&self, holder: &LockOwner) -> io::Result<bool> {
        self.papers.names(holder)
    }

    fn remove_owner_file(&self, rival: &LockOwner) -> io::Result<()> {
        self.papers.evict(rival)
    }

    fn unregister(&self) -> io::Result<()> {
        self.papers.leave()
    }

    fn unlock(&self) {
        self.objects.unlock();
    }

    /// An object is whole or absent, so nothing is ever unfinished.
    fn prepare(&self, _: &JobContext) -> io::Result<()> {
        Ok(())
    }

    fn put_label(&self, file: &[u8]) -> io::Result<()> {
        self.papers.put(Document::Label, file)
    }

    fn put_superblock(&self, file: &[u8]) -> io::Result<()> {
        self.papers.put(Document::Superblock, file)
    }

    fn has_older_superblocks(&self) -> io::Result<bool> {
        self.papers.has_older_roots()
    }

    fn remove_superblock(&self) -> io::Result<()> {
        self.papers.remove(Document::Superblock).and_then(|()| self.ballast.delete_all())
    }

    fn remove_label(&self) -> io::Result<()> {
        self.papers.remove(Document::Label)
    }

    fn create_pack(
        &self,
        name: PackName,
        _: AccessPattern,
        _: u64,
    ) -> io::Result<Box<dyn UnpublishedPack>> {
        self.late_deletes.lock().note_upload(name, Instant::now());
        Ok(Box::new(Upload { object: self.object(name), parts: Vec::new() }))
    }

    fn open_pack(&self, name: PackName, _: AccessPattern) -> io::Result<Box<dyn StorageFile>> {
        Ok(Box::new(self.object(name)))
    }

    fn salvage_pack(&self, name: PackName, range: Range<u64>) -> io::Result<SalvagedBytes> {
        let object = self.object(name);
        let mut bytes = vec![0; object.len()?.min(range.end).saturating_sub(range.start) as usize];
        object
            .read_at(&mut bytes, range.start)
            .map(|()| SalvagedBytes { bytes, ..SalvagedBytes::default() })
    }

    fn list_packs(&self, pulse: &JobContext, visit: &mut dyn FnMut(PackName)) -> io::Result<()> {
        *self.listed_at.lock() = Instant::now();
        self.late_deletes.lock().note_listing(Instant::now());
        self.objects.list(&keys::packs(), &mut |key, _| {
            keys::parse_pack(key).into_iter().for_each(&mut *visit);
            pulse.report_progress().map(|()| true)
        })
    }

    fn remove_packs(&self, names: &[PackName], _: &JobContext) -> io::Result<()> {
        self.papers.check_held()?;
        let removed = self.objects.remove(&Vec::from_iter(names.iter().copied().map(pack_path)));
        self.late_deletes.lock().note_deleted(names, Instant::now());
        if names.iter().any(|name| !name.pack.is_metadata()) {
            self.ballast.note_freed();
        }
        removed
    }

    fn create_journal(
        &self,
        rank: Rank,
        first_frame: &[u8],
    ) -> io::Result<Box<dyn JournalAppender>> {
        let journal = BucketJournal { objects: self.objects.clone(), rank };
        journal.append(first_frame, 0)?;
        Ok(Box::new(journal))
    }

    fn put_journal(&self, rank: Rank, frames: &[u8]) -> io::Result<()> {
        journal::put_whole(&*self.objects, rank, frames)
    }

    fn read_journal(&self, rank: Rank, limit: usize) -> io::Result<SalvagedBytes> {
        journal::read(&*self.objects, rank, limit)
    }

    fn list_journals(&self) -> io::Result<Vec<Rank>> {
        Ok(journal::frames(&*self.objects, keys::JOURNALS)?
            .into_iter()
            .map(|it| it.1)
            .dedup()
            .collect())
    }

    fn remove_journals(&self, ranks: &[Rank]) -> io::Result<()> {
        self.papers.check_held()?;
        let frames = journal::frames(&*self.objects, keys::JOURNALS)?.into_iter();
        self.objects
            .remove(&Vec::from_iter(frames.filter(|it| ranks.contains(&it.1)).map(|it| it.0)))
    }
}
