//! A bucket node's label, superblock and owner objects, all of which lie under `meta/`.
//!
//! A writer *registers* by storing an owner object under a term that is higher than any it has
//! seen, and then lists the prefix to confirm that. It stores each label and superblock under that
//! term. A late upload by an earlier writer has a lower term, and so can never hide them. After
//! each upload the writer lists again: that shows whether it still has the volume, and which older
//! objects to delete.
//!
//! `registration` is held across the requests of one registration, and is taken before `state`. No
//! request is made under `state`.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::Mutex;

use super::keys::{self, META, MetaKey, MetaKind};
use crate::config::bucket::{MAX_LISTED_METADATA, METADATA_ATTEMPTS};
use crate::error::separate_shortage;
use crate::format::codec::{self, VALUE_LIMIT_BYTES};
use crate::format::files::parse_superblock;
use crate::node::backend::{LockAcquisition, taken_over};
use crate::node::io::errors::is_inconclusive;
use crate::node::lock_owner::{LockOwner, OwnerStatus};
use crate::node::storage::FileStamp;
use crate::node::storage::objects::ObjectStore;
use crate::runtime;

/// The two small files that a node keeps.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Document {
    Label,
    Superblock,
}

impl Document {
    fn is(self, meta: &MetaKey) -> bool {
        matches!(
            (self, &meta.kind),
            (Self::Label, MetaKind::Label(_)) | (Self::Superblock, MetaKind::Superblock(_))
        )
    }
}

/// The objects under `meta/` in the order of their keys, each with its length.
#[derive(Clone, Default)]
struct MetaListing(Vec<(MetaKey, u64)>);

impl MetaListing {
    fn all(&self) -> impl DoubleEndedIterator<Item = &MetaKey> {
        self.0.iter().map(|(meta, _)| meta)
    }

    /// Whether the listing has this owner object, and nothing of a later term.
    fn is_led_by(&self, owner_key: &MetaKey) -> bool {
        self.all().any(|it| it == owner_key) && self.all().all(|it| it.term <= owner_key.term)
    }

    fn newest(&self, document: Document) -> Option<&(MetaKey, u64)> {
        self.0.iter().rfind(|(meta, _)| document.is(meta))
    }
}

#[derive(Default)]
struct State {
    last_seen: MetaListing,
    /// This process's owner object, once a listing has confirmed that its term is the highest.
    owner_key: Option<MetaKey>,
    /// An owner object that has been sent since then, and may or may not have landed.
    attempt: Option<MetaKey>,
    /// This process's earlier owner objects. They stay until it unregisters, since a write under
    /// one of their terms may be under way.
    former_keys: Vec<MetaKey>,
    /// How many labels and superblocks this process has sent.
    written: u64,
    /// The superblock that was the newest when this process last acquired the node.
    acquired_superblock: Option<MetaKey>,
}

impl State {
    /// Returns this process's owner object, confirmed or not. A reader has none.
    fn claim(&self) -> Option<MetaKey> {
        self.owner_key.as_ref().or(self.attempt.as_ref()).cloned()
    }

    /// Makes the attempt this process's owner object, after `listing` has shown it to have the
    /// highest term.
    fn confirm(&mut self, listing: &MetaListing) {
        self.former_keys.extend(std::mem::replace(&mut self.owner_key, self.attempt.take()));
        self.former_keys.retain(|owner_key| listing.all().any(|it| it == owner_key));
    }
}

/// The objects under one node's `meta/`. The methods without a comment are those of the
/// [`backend`](crate::node::backend) traits.
pub(super) struct BucketMetadata {
    objects: Arc<dyn ObjectStore>,
    state: Mutex<State>,
    registration: runtime::Mutex<()>,
}

impl BucketMetadata {
    pub fn new(objects: Arc<dyn ObjectStore>) -> Self {
        Self { objects, state: Mutex::default(), registration: Default::default() }
    }

    fn list(&self) -> io::Result<MetaListing> {
        let mut found = Vec::new();
        self.objects.list(META, &mut |key, len| {
            found.extend(MetaKey::parse(key).map(|meta| (meta, len)));
            Ok(found.len() < MAX_LISTED_METADATA)
        })?;
        found.sort_by_cached_key(|(meta, _)| meta.key());
        self.state.lock().last_seen = MetaListing(found.clone());
        Ok(MetaListing(found))
    }

    fn read_object(&self, (meta, len): &(MetaKey, u64)) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; (*len).min(VALUE_LIMIT_BYTES as u64) as usize];
        self.objects.read(vec![(&meta.key(), 0, &mut bytes)], &|_| {})?;
        Ok(bytes)
    }

    /// Reads the newest version that is not cut short. A server that shows uploads while they
    /// arrive may be left with a partial one on every node. Such an upload was never acknowledged,
    /// so the version before it is still there.
    fn get(&self, listing: &MetaListing, document: Document) -> io::Result<Vec<u8>> {
        let mut torn = None;
        for listed in listing.0.iter().rev().filter(|(meta, _)| document.is(meta)) {
            let bytes = self.read_object(listed)?;
            if !codec::is_cut_short(&bytes) {
                return Ok(bytes);
            }
            torn.get_or_insert(bytes);
        }
        torn.ok_or(ErrorKind::NotFound.into())
    }

    /// Reads the documents that `listing` shows, and lists again if a writer has replaced one
    /// meanwhile. An inner error concerns only its own object.
    fn read_after<const N: usize>(
        &self,
        mut listing: MetaListing,
        documents: [Document; N],
    ) -> io::Result<[io::Result<Vec<u8>>; N]> {
        for _ in 1..METADATA_ATTEMPTS {
            let read = documents.map(|document| self.get(&listing, document));
            let has_gone = |(document, read): (&Document, &io::Result<_>)| {
                listing.newest(*document).is_some()
                    && read.as_ref().is_err_and(|it| it.kind() == ErrorKind::NotFound)
            };
            if !documents.iter().zip(&read).any(has_gone) {
                return answered(read);
            }
            listing = self.list()?;
        }
        answered(documents.map(|document| self.get(&listing, document)))
    }

    pub fn read(&self) -> io::Result<[io::Result<Vec<u8>>; 2]> {
        self.read_after(self.list()?, [Document::Label, Document::Superblock])
    }

    /// Returns the key of the label that was last listed.
    pub fn label_key(&self) -> Option<String> {
        Some(self.state.lock().last_seen.newest(Document::Label)?.0.key())
    }

    /// Returns stamps for the label and the superblock that were last listed, if that superblock is
    /// still there. It takes one request.
    pub fn stamps(&self) -> Option<[FileStamp; 2]> {
        let listing = self.state.lock().last_seen.clone();
        let [label, superblock] =
            [Document::Label, Document::Superblock].map(|it| Some(listing.newest(it)?.0.key()));
        let keys = [label?, superblock?];
        self.objects.len(&keys[1]).ok()?;
        Some(keys.map(|key| [u64::from_le_bytes(codec::digest(key.as_bytes())), 0, 0, 0]))
    }

    /// Stores this process's owner object under a term that is higher than any other, and returns
    /// the listing that confirms it.
    fn register(&self, own: &LockOwner) -> io::Result<MetaListing> {
        let _guard = self.registration.lock();
        // An owner object that still has the highest term is kept, since writes under that term may
        // be under way.
        if let Some(owner_key) = { self.state.lock().owner_key.clone() }
            && let listing = self.list()?
            && listing.is_led_by(&owner_key)
        {
            return Ok(listing);
        }
        for _ in 0..METADATA_ATTEMPTS {
            let mut state = self.state.lock();
            let known = state.last_seen.all().chain(&state.owner_key).chain(&state.attempt);
            let last = known.map(|it| it.term).max().unwrap_or(0);
            let term = (last + 1).max(self.objects.now().as_millis() as u64);
            let owner_key =
                state.attempt.insert(MetaKey { term, kind: MetaKind::Owner(own.clone()) }).clone();
            drop(state);
            self.objects.put(&owner_key.key(), &[])?;
            let listing = self.list()?;
            if !listing.all().any(|it| *it == owner_key) {
                return Err(io::Error::other("the server does not list what has just been stored"));
            }
            if listing.all().all(|it| it.term < term || *it == owner_key) {
                self.state.lock().confirm(&listing);
                return Ok(listing);
            }
        }
        Err(io::Error::other("another process keeps writing to it"))
    }

    pub fn acquire(&self, own: &LockOwner, writes: bool) -> io::Result<LockAcquisition> {
        let (listing, registered) =
            match writes.then(|| separate_shortage(self.register(own))).transpose()? {
                Some(Ok(listing)) => (listing, Ok(())),
                other => (self.list()?, other.transpose().map(drop)),
            };
        let mut state = self.state.lock();
        state.acquired_superblock =
            listing.newest(Document::Superblock).map(|(meta, _)| meta.clone());
        let own_keys = Vec::from_iter(state.former_keys.iter().cloned().chain(state.claim()));
        drop(state);
        let (mut other_owners, mut ended) = (Vec::new(), Vec::new());
        for meta in listing.all().filter(|it| !own_keys.contains(it)) {
            let MetaKind::Owner(other) = &meta.kind else { continue };
            match if other.has_same_token(own) { OwnerStatus::Ended } else { other.status(own) } {
                OwnerStatus::Ended => ended.push(meta.key()),
                status => other_owners.push((other.clone(), status)),
            }
        }
        if writes {
            let _ = self.objects.remove(&ended);
        }
        let [superblock] = self.read_after(listing, [Document::Superblock])?;
        Ok(LockAcquisition { superblock: superblock.ok(), other_owners, registered })
    }

    fn remove_where(
        &self,
        listing: &MetaListing,
        test: impl Fn(&MetaKey) -> bool,
    ) -> io::Result<()> {
        self.objects.remove(&Vec::from_iter(listing.all().filter(|it| test(it)).map(MetaKey::key)))
    }

    pub fn remove_owner_file(&self, owner: &LockOwner) -> io::Result<()> {
        self.remove_where(
            &self.list()?,
            |it| matches!(&it.kind, MetaKind::Owner(other) if other.has_same_token(owner)),
        )
    }

    pub fn unregister(&self) -> io::Result<()> {
        let state = self.state.lock();
        let own_keys = state.former_keys.iter().chain(&state.owner_key).chain(&state.attempt);
        let keys = Vec::from_iter(own_keys.map(MetaKey::key));
        drop(state);
        self.objects.remove(&keys)
    }

    pub fn is_held(&self) -> io::Result<bool> {
        let owner_key = self.state.lock().claim();
        match owner_key.map(|it| self.objects.len(&it.key())) {
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => Ok(false),
            found => found.transpose().map(|_| true),
        }
    }

    pub fn put_marker(&self, owner: &LockOwner) -> io::Result<()> {
        self.objects.put(&keys::marker(owner), &[])
    }

    pub fn has_owner_file(&self, owner: &LockOwner) -> io::Result<bool> {
        Ok(self
            .list()?
            .all()
            .any(|it| matches!(&it.kind, MetaKind::Owner(named) if named == owner)))
    }

    pub fn has_older_superblocks(&self) -> io::Result<bool> {
        Ok(self.list()?.all().filter(|it| Document::Superblock.is(it)).count() > 1)
    }

    /// Fails if the volume has been taken from this process.
    pub fn check_held(&self) -> io::Result<()> {
        self.is_held()?.then_some(()).ok_or_else(taken_over)
    }

    /// Whether the listed superblock, which would hide `file`, may hold a later state than `file`
    /// does. The presence of our owner object does not rule that out, since its `PUT` may land
    /// again after a takeover. A torn superblock may be a new writer's upload that is still
    /// arriving, so it counts as later.
    fn has_newer_superblock(
        &self,
        listing: &MetaListing,
        document: Document,
        file: &[u8],
    ) -> io::Result<bool> {
        if document == Document::Label {
            return Ok(false);
        }
        let state_of = |bytes: &[u8]| parse_superblock(bytes).ok().map(|it| it.superblock.cluster);
        let newest = listing.newest(document).ok_or(ErrorKind::NotFound)?;
        let both = state_of(&self.read_object(newest)?).zip(state_of(file));
        Ok(both
            .is_none_or(|(theirs, ours)| theirs.claimed > ours.claimed || theirs.rank > ours.rank))
    }

    /// Stores a new version of a document, and deletes the others. If the volume has been taken
    /// from this process, the upload does no harm and the call fails.
    pub fn put(&self, document: Document, file: &[u8]) -> io::Result<()> {
        let mut state = self.state.lock();
        state.written += 1;
        let kind =
            if document == Document::Superblock { MetaKind::Superblock } else { MetaKind::Label }(
                state.written,
            );
        let owner_key = state.claim();
        let now = || self.objects.now().as_millis() as u64;
        let new = MetaKey { term: owner_key.as_ref().map_or_else(now, |it| it.term), kind };
        drop(state);
        self.objects.put(&new.key(), &[file])?;
        let listing = self.list()?;
        let is_last = listing.newest(document).is_some_and(|(newest, _)| *newest == new);
        // An object with a higher term need not be a new writer's. It may have landed after the
        // prefix was emptied, from a writer whose clock was ahead. A new writer would have deleted
        // our owner object first.
        let is_held = match owner_key {
            Some(owner_key) if listing.all().any(|it| *it == owner_key) => {
                is_last
                    || !self.has_newer_superblock(&listing, document, file)? && self.is_held()?
            }
            Some(_) => false,
            None => is_last,
        };
        if !is_held || !listing.all().any(|it| *it == new) {
            return Err(taken_over());
        }
        let removed = self.remove_where(&listing, |it| document.is(it) && *it != new);
        if is_last { Ok(()) } else { removed }
    }

    /// Whether this process has never managed to register, as at a quota, while no other has
    /// registered or has stored a superblock since we acquired the node.
    fn is_unclaimed(&self, listing: &MetaListing) -> bool {
        let state = self.state.lock();
        let superblock = listing.newest(Document::Superblock);
        state.owner_key.is_none()
            && !listing.all().any(|it| matches!(it.kind, MetaKind::Owner(_)))
            && superblock.is_none_or(|(meta, _)| Some(meta) == state.acquired_superblock.as_ref())
    }

    /// Deletes every version of a document. It uploads nothing, so a node can be retired from a
    /// bucket that is full.
    pub fn remove(&self, document: Document) -> io::Result<()> {
        let (is_held, listing) = (self.is_held()?, self.list()?);
        if !is_held && !self.is_unclaimed(&listing) {
            return Err(taken_over());
        }
        // The newest version is deleted last, or an older one would count meanwhile.
        let newest = listing.newest(document).map(|(meta, _)| meta);
        self.remove_where(&listing, |it| document.is(it) && Some(it) != newest)?;
        self.remove_where(&listing, |it| Some(it) == newest)
    }
}

/// Fails as a whole if any read was inconclusive, since that says nothing about the objects.
fn answered<const N: usize>(
    mut read: [io::Result<Vec<u8>>; N],
) -> io::Result<[io::Result<Vec<u8>>; N]> {
    match read.iter_mut().find(|it| it.as_ref().is_err_and(is_inconclusive)) {
        Some(failed) => Err(std::mem::replace(failed, Ok(Vec::new())).expect_err("it has failed")),
        None => Ok(read),
    }
}
