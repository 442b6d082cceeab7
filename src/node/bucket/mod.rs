//! The backend for a node that is a prefix in a bucket.
//!
//! It needs only whole uploads, ranged reads, listings and deletions from its [`ObjectStore`]: no
//! renames, appends or conditional writes. The difficulty is that a request which has failed may
//! still take effect later. So no key is ever given two different contents, apart from a pack's
//! file that is repaired (`keys`).
//!
//! [`BucketBackend`] joins the parts. `pack` stores a pack's file as one object, and `journal`
//! stores each frame as one. `metadata` keeps the label, the superblock and the owner objects.
//! `late_deletes` notices a deletion that lands too late. All their uploads pass through `ballast`,
//! which makes space when the server's quota is met.
//!
//! The backend's own two locks are leaves, and no request is made under them.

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

use itertools::Itertools;
use parking_lot::Mutex;

use super::backend::{
    JournalAppender, JournalBackend, LockAcquisition, LockBackend, NodeBackend, PackBackend,
    QuickProbe, QuotaBallast, SalvagedBytes, SpaceBackend, SuperblockBackend, UnpublishedPack,
};
use super::io::workers::JobContext;
use super::lock_owner::{LockOwner, LockToken};
use super::names::pack_path;
use super::storage::objects::{ObjectStore, unlimited_space};
use super::storage::{AccessPattern, FileOwner, SpaceInfo, StorageFile};
use crate::config::bucket::{MAX_PROBED_KEYS, RESCAN_INTERVAL, SAMPLED_PACK_NAMES};
use crate::format::pack::PackName;
use crate::format::superblock::Rank;
use crate::runtime::Instant;
use ballast::BucketBallast;
use journal::BucketJournal;
use late_deletes::LateDeletes;
use metadata::{BucketMetadata, Document};
pub(super) use pack::ObjectFile;
use pack::Upload;

/// A node in a bucket.
pub(crate) struct BucketBackend {
    /// The node's objects, reached through the ballast.
    objects: Arc<dyn ObjectStore>,
    ballast: Arc<BucketBallast>,
    metadata: BucketMetadata,
    /// When the packs were last listed.
    listed_at: Mutex<Instant>,
    late_deletes: Mutex<LateDeletes>,
}

impl BucketBackend {
    pub fn new(objects: Arc<dyn ObjectStore>) -> Arc<Self> {
        let ballast = BucketBallast::new(objects);
        Arc::new(Self {
            metadata: BucketMetadata::new(ballast.clone()),
            objects: ballast.clone(),
            ballast,
            listed_at: Instant::now().into(),
            late_deletes: Mutex::default(),
        })
    }

    fn object(&self, name: PackName) -> ObjectFile {
        ObjectFile::new(self.objects.clone(), pack_path(name), self.metadata.label_key())
    }

    /// Returns what `find` makes of the keys that begin with `start`, until it has `count` results
    /// or has seen too many keys.
    fn find_first<T>(
        &self,
        start: &str,
        count: usize,
        find: impl Fn(&str, u64) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let (mut found, mut seen) = (Vec::new(), 0);
        self.objects.list(start, &mut |key, len| {
            found.extend(find(key, len));
            seen += 1;
            Ok(found.len() < count && seen < MAX_PROBED_KEYS)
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

    /// An object is either complete or absent, so there is never anything to recover.
    fn prepare(&self, _: &JobContext) -> io::Result<()> {
        Ok(())
    }

    fn quick_probe(&self) -> QuickProbe {
        let is_due = self.listed_at.lock().elapsed() > RESCAN_INTERVAL;
        let needs_rescan = Some(is_due || self.late_deletes.lock().is_listing_due(Instant::now()));
        QuickProbe { stamps: self.metadata.stamps(), needs_rescan }
    }

    fn foreign_name(&self) -> io::Result<Option<OsString>> {
        Ok(self.find_first("", 1, |key, len| keys::is_foreign(key, len).then(|| key.into()))?.pop())
    }

    /// The check's objects are named as markers, so the next writer deletes any that a crash
    /// leaves.
    fn check_compatibility(&self) -> io::Result<()> {
        let tokens = [LockToken::begin(), LockToken::begin()];
        let keys =
            tokens.each_ref().map(|token| keys::marker(&self.localize_owner(&token.owner())));
        let tried = self.objects.check_compatibility(&keys);
        tokens.iter().for_each(LockToken::end);
        tried
    }
}

impl PackBackend for BucketBackend {
    fn create_pack(
        &self,
        name: PackName,
        _: AccessPattern,
        _: u64,
    ) -> io::Result<Box<dyn UnpublishedPack>> {
        self.late_deletes.lock().note_upload(name, Instant::now());
        Ok(Box::new(Upload::new(self.object(name))))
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

    fn list_packs(&self, context: &JobContext, visit: &mut dyn FnMut(PackName)) -> io::Result<()> {
        *self.listed_at.lock() = Instant::now();
        self.late_deletes.lock().note_listing(Instant::now());
        self.objects.list(&keys::packs(), &mut |key, _| {
            keys::parse_pack(key).into_iter().for_each(&mut *visit);
            context.report_progress().map(|()| true)
        })
    }

    fn sample_pack_names(&self) -> io::Result<Vec<OsString>> {
        self.find_first(&keys::packs(), SAMPLED_PACK_NAMES, |key, _| {
            Some(keys::parse_pack(key)?.to_string().into())
        })
    }

    fn remove_packs(&self, names: &[PackName], _: &JobContext) -> io::Result<()> {
        self.metadata.check_held()?;
        let removed = self.objects.remove(&Vec::from_iter(names.iter().copied().map(pack_path)));
        self.late_deletes.lock().note_deleted(names, Instant::now());
        if names.iter().any(|name| !name.pack.is_metadata()) {
            self.ballast.note_freed();
        }
        removed
    }
}

impl JournalBackend for BucketBackend {
    fn create_journal(
        &self,
        rank: Rank,
        first_frame: &[u8],
    ) -> io::Result<Box<dyn JournalAppender>> {
        let journal = BucketJournal::new(self.objects.clone(), rank);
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
        self.metadata.check_held()?;
        let frames = journal::frames(&*self.objects, keys::JOURNALS)?.into_iter();
        self.objects
            .remove(&Vec::from_iter(frames.filter(|it| ranks.contains(&it.1)).map(|it| it.0)))
    }
}

impl SuperblockBackend for BucketBackend {
    fn read_label_and_superblock(&self) -> io::Result<[io::Result<Vec<u8>>; 2]> {
        self.metadata.read()
    }

    fn put_label(&self, file: &[u8]) -> io::Result<()> {
        self.metadata.put(Document::Label, file)
    }

    fn put_superblock(&self, file: &[u8]) -> io::Result<()> {
        self.metadata.put(Document::Superblock, file)
    }

    fn has_older_superblocks(&self) -> io::Result<bool> {
        self.metadata.has_older_superblocks()
    }

    fn remove_superblock(&self) -> io::Result<()> {
        self.metadata.remove(Document::Superblock).and_then(|()| self.ballast.delete_all())
    }

    fn remove_label(&self) -> io::Result<()> {
        self.metadata.remove(Document::Label)
    }
}

impl LockBackend for BucketBackend {
    fn try_lock(&self) -> io::Result<bool> {
        self.objects.try_lock()
    }

    fn acquire(&self, own: &LockOwner, writes: bool) -> io::Result<LockAcquisition> {
        self.ballast.forget();
        if writes {
            self.ballast.share();
        }
        self.metadata.acquire(&self.localize_owner(own), writes)
    }

    fn is_held(&self) -> io::Result<bool> {
        self.metadata.is_held()
    }

    fn unregister(&self) -> io::Result<()> {
        self.metadata.unregister()
    }

    fn unlock(&self) {
        self.objects.unlock();
    }

    fn put_marker(&self, owner: &LockOwner) -> io::Result<()> {
        self.metadata.put_marker(owner)
    }

    fn has_owner_file(&self, owner: &LockOwner) -> io::Result<bool> {
        self.metadata.has_owner_file(owner)
    }

    fn remove_owner_file(&self, owner: &LockOwner) -> io::Result<()> {
        self.metadata.remove_owner_file(owner)
    }
}

impl SpaceBackend for BucketBackend {
    fn space(&self) -> io::Result<SpaceInfo> {
        self.objects.directory().map_or(Ok(unlimited_space(&*self.objects)), |dir| dir.space())
    }

    fn quota_ballast(&self) -> Option<&(dyn QuotaBallast + 'static)> {
        Some(&*self.ballast)
    }
}
