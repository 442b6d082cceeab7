//! A bucket node's *ballast*: objects of zeros that keep a part of the server's quota for deleting.
//!
//! A deletion must be uploaded before any pack may go. So [`BucketBallast`] stands between the node
//! and its objects, and answers an upload that meets the quota by deleting its last *piece* and
//! trying again. From then on the ballast reports that it is at its quota, until it is large
//! enough for writes to resume. File data never gets the space of the first pieces. Nodes in one
//! bucket share its quota, so a node that has no pieces left spends those of the others. A piece's
//! number gives its length, so no key has two contents.
//!
//! `changing` is held while pieces are listed, stored or deleted, and is taken before `state`. No
//! request is made under `state`.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::keys::{self, MetaKey, MetaKind};
use crate::config::bucket::{BALLAST_RETRY_INTERVAL, QUOTA_RETRY_INTERVAL};
use crate::node::backend::{BallastPurpose, BallastSizes, QuotaBallast};
use crate::node::io::errors::is_out_of_space;
use crate::node::lock_owner::LockOwner;
use crate::node::storage::StorageDir;
use crate::node::storage::objects::{KeyVisitor, ObjectRead, ObjectStore};
use crate::runtime::{self, Instant};

static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// The ballasts of all bucket nodes that this process has acquired for writing. Its lock is a leaf.
static SHARED: Mutex<Vec<Weak<BucketBallast>>> = Mutex::new(Vec::new());

/// Returns the length of a piece. Each piece doubles the ballast, until the pieces reach 4 MiB.
fn piece_bytes(number: usize) -> u64 {
    (ZEROS.len() as u64) << number.saturating_sub(1).min(6)
}

/// Returns how many pieces, from the first on, fit in `bytes`.
fn pieces_within(bytes: u64) -> usize {
    let totals = (0..).scan(0, |total, number| {
        *total += piece_bytes(number);
        Some(*total)
    });
    totals.take_while(|total| *total <= bytes).count()
}

/// Rounds a size down to whole pieces.
fn round_down(bytes: u64) -> u64 {
    (0..pieces_within(bytes)).map(piece_bytes).sum()
}

/// Returns the size from which a ballast that has met the quota lets writes resume.
fn resume_bytes(sizes: BallastSizes) -> u64 {
    sizes.resume_bytes.max(round_down(sizes.usual_bytes))
}

/// Returns how many pieces a ballast may keep. It is well above what the ballast grows to, so that
/// a size which wavers costs no uploads.
fn most_pieces(sizes: BallastSizes) -> usize {
    pieces_within(2 * sizes.growth_limit_bytes.max(resume_bytes(sizes))) + 1
}

#[derive(Default)]
struct State {
    /// The numbers of the pieces that exist, once they have been listed.
    pieces: Option<BTreeSet<usize>>,
    /// How many of the first pieces are kept for deleting.
    kept: usize,
    /// How many pieces have been deleted for refused uploads.
    spent: u64,
    is_at_quota: bool,
    /// The longest journal that this process has stored here.
    journal_bytes: u64,
    /// When the server last refused something, unless packs have been deleted or a piece has been
    /// stored since.
    refused_at: Option<Instant>,
}

impl State {
    fn stored_bytes(&self) -> u64 {
        self.pieces.iter().flatten().copied().map(piece_bytes).fold(0, u64::saturating_add)
    }

    /// Whether the ballast should get another piece, or has yet to be listed.
    fn is_short(&self, sizes: BallastSizes, purpose: BallastPurpose) -> bool {
        let wanted_bytes = match purpose {
            _ if self.is_at_quota => resume_bytes(sizes),
            BallastPurpose::Upkeep => round_down(sizes.usual_bytes),
            _ => sizes.needed_bytes.min(sizes.growth_limit_bytes),
        };
        self.pieces.is_none() || self.stored_bytes() < wanted_bytes
    }
}

/// The ballast of one bucket node, and a wrapper around that node's objects.
pub(super) struct BucketBallast {
    objects: Arc<dyn ObjectStore>,
    state: Mutex<State>,
    changing: runtime::Mutex<()>,
}

impl BucketBallast {
    pub(super) fn new(objects: Arc<dyn ObjectStore>) -> Arc<Self> {
        Arc::new(Self { objects, state: Mutex::default(), changing: Default::default() })
    }

    fn resize_locked(&self, sizes: BallastSizes, purpose: BallastPurpose) -> io::Result<()> {
        self.state.lock().kept = pieces_within(sizes.kept_bytes);
        let pieces = self.pieces()?;
        if self.state.lock().is_short(sizes, purpose) {
            let number = pieces.iter().zip(0..).take_while(|(piece, at)| *piece == at).count();
            let parts = vec![&ZEROS[..]; piece_bytes(number) as usize / ZEROS.len()];
            self.objects.put(&keys::ballast(number), &parts)?;
            let state = &mut *self.state.lock();
            state.pieces.iter_mut().for_each(|pieces| _ = pieces.insert(number));
            state.refused_at = None;
        } else {
            self.delete_last(most_pieces(sizes))?;
        }
        let state = &mut *self.state.lock();
        state.is_at_quota &= state.is_short(sizes, purpose);
        Ok(())
    }

    fn pieces(&self) -> io::Result<BTreeSet<usize>> {
        if let Some(pieces) = self.state.lock().pieces.clone() {
            return Ok(pieces);
        }
        let mut pieces = BTreeSet::new();
        self.objects.list(keys::BALLAST, &mut |key, _| {
            pieces.extend(keys::parse_ballast(key));
            Ok(true)
        })?;
        Ok(self.state.lock().pieces.insert(pieces).clone())
    }

    /// Deletes the last piece, or returns false if only the first `kept` are left.
    fn delete_last(&self, kept: usize) -> io::Result<bool> {
        let Some(&last) = self.pieces()?.range(kept..).next_back() else { return Ok(false) };
        self.objects.remove(&[keys::ballast(last)])?;
        self.state.lock().pieces.iter_mut().for_each(|pieces| _ = pieces.remove(&last));
        Ok(true)
    }

    fn note_refusal(&self, is_at_quota: bool) {
        let mut state = self.state.lock();
        state.refused_at = Some(Instant::now());
        state.is_at_quota |= is_at_quota;
    }

    /// Whether the node names an owner besides `own` that may be running.
    fn has_other_owner(&self, own: &LockOwner) -> io::Result<bool> {
        let (own, mut is_found) = (own.through_device(self.objects.identity().0, false), false);
        self.objects.list(keys::META, &mut |key, _| {
            if let Some(MetaKey { kind: MetaKind::Owner(other), .. }) = MetaKey::parse(key) {
                is_found |= other.may_run_beside(&own);
            }
            Ok(!is_found)
        })?;
        Ok(is_found)
    }

    /// Deletes a piece so that storing `key` can be tried again, and returns whether it did.
    fn spend_on(&self, key: &str) -> bool {
        let _guard = self.changing.lock();
        self.note_refusal(true);
        // A process that is registering may yet be refused, and the ballast is then another's.
        if let Some(MetaKey { kind: MetaKind::Owner(own), .. }) = MetaKey::parse(key)
            && self.has_other_owner(&own).unwrap_or(true)
        {
            return false;
        }
        let is_data = keys::parse_pack(key).is_some_and(|name| !name.pack.is_metadata());
        let kept = if is_data { self.state.lock().kept.max(1) } else { 0 };
        let is_spent = self.delete_last(kept).unwrap_or(false);
        self.state.lock().spent += u64::from(is_spent);
        is_spent
    }

    /// Lets the other nodes in the bucket spend this ballast, until its own node is unlocked.
    pub(super) fn share(self: &Arc<Self>) {
        self.stop_sharing();
        SHARED.lock().extend(self.objects.bucket_address().map(|_| Arc::downgrade(self)));
    }

    fn stop_sharing(&self) {
        SHARED.lock().retain(|it| it.strong_count() > 0 && !std::ptr::eq(it.as_ptr(), self));
    }

    /// Returns the other ballasts in the same bucket.
    fn neighbours(&self) -> Vec<Arc<Self>> {
        let mut shared = Vec::from_iter(SHARED.lock().iter().filter_map(Weak::upgrade));
        shared.retain(|it| !std::ptr::eq(&**it, self) && it.bucket() == self.bucket());
        shared
    }

    /// Notes that packs have been deleted, so the server may have space again.
    pub(super) fn note_freed(&self) {
        self.state.lock().refused_at = None;
    }

    /// Forgets which pieces exist, because the prefix may have been emptied or have had another
    /// writer.
    pub(super) fn forget(&self) {
        let state = &mut *self.state.lock();
        (state.pieces, state.refused_at) = (None, None);
    }

    pub(super) fn delete_all(&self) -> io::Result<()> {
        let _guard = self.changing.lock();
        self.forget();
        while self.delete_last(0)? {}
        Ok(())
    }
}

impl QuotaBallast for BucketBallast {
    fn is_at_quota(&self) -> bool {
        self.state.lock().is_at_quota
    }

    fn bucket(&self) -> Option<&str> {
        self.objects.bucket_address()
    }

    fn journal_bytes(&self) -> u64 {
        self.state.lock().journal_bytes
    }

    fn stored_bytes(&self) -> u64 {
        self.state.lock().stored_bytes()
    }

    fn needs_resizing(&self, sizes: BallastSizes, purpose: BallastPurpose) -> bool {
        let state = self.state.lock();
        let pause = match purpose {
            BallastPurpose::Progress => QUOTA_RETRY_INTERVAL,
            _ => BALLAST_RETRY_INTERVAL,
        };
        let may_ask = state.refused_at.is_none_or(|refused_at| refused_at.elapsed() >= pause);
        let is_long = state.pieces.as_ref().is_some_and(|it| it.len() > most_pieces(sizes));
        state.kept != pieces_within(sizes.kept_bytes)
            || match state.is_short(sizes, purpose) {
                true => may_ask,
                false => state.is_at_quota || is_long && may_ask,
            }
    }

    fn resize(&self, sizes: BallastSizes, purpose: BallastPurpose) -> io::Result<()> {
        let _guard = self.changing.lock();
        self.resize_locked(sizes, purpose).inspect_err(|error| {
            // A piece that would only have made writing faster stops no writer by being refused.
            self.note_refusal(is_out_of_space(error) && self.stored_bytes() < resume_bytes(sizes));
        })
    }
}

impl ObjectStore for BucketBallast {
    fn put(&self, key: &str, parts: &[&[u8]]) -> io::Result<()> {
        if let Some((_, offset)) = keys::parse_frame(key) {
            let end = offset + parts.iter().map(|part| part.len() as u64).sum::<u64>();
            let longest = &mut self.state.lock().journal_bytes;
            *longest = end.max(*longest);
        }
        let neighbours = self.neighbours();
        let ballasts = || std::iter::once(self).chain(neighbours.iter().map(|it| &**it));
        let spent = || ballasts().map(|it| it.state.lock().spent).sum::<u64>();
        loop {
            let spent_before = spent();
            match self.objects.put(key, parts) {
                // A marker may come from a reader, which must delete nothing. If no piece is left,
                // another upload may have deleted the last since this one was refused.
                Err(error)
                    if is_out_of_space(&error)
                        && !keys::is_marker(key)
                        && (ballasts().any(|it| it.spend_on(key)) || spent() > spent_before) => {}
                stored => return stored,
            }
        }
    }

    fn identity(&self) -> (u64, u64) {
        self.objects.identity()
    }

    fn directory(&self) -> Option<&dyn StorageDir> {
        self.objects.directory()
    }

    fn check_compatibility(&self, keys: &[String; 2]) -> io::Result<()> {
        self.objects.check_compatibility(keys)
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.objects.try_lock()
    }

    fn unlock(&self) {
        self.stop_sharing();
        self.objects.unlock();
    }

    fn now(&self) -> Duration {
        self.objects.now()
    }

    fn len(&self, key: &str) -> io::Result<u64> {
        self.objects.len(key)
    }

    fn read(&self, pieces: Vec<ObjectRead>, done: &(dyn Fn(usize) + Sync)) -> io::Result<()> {
        self.objects.read(pieces, done)
    }

    fn list(&self, start: &str, visit: &mut KeyVisitor) -> io::Result<()> {
        self.objects.list(start, visit)
    }

    fn folders(&self) -> io::Result<Vec<String>> {
        self.objects.folders()
    }

    fn remove(&self, keys: &[String]) -> io::Result<()> {
        self.objects.remove(keys)
    }
}
