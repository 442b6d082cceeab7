//! The log's end in memory: the packs that are not durable, and changes not yet committed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::checksummed::ChecksummedBytes;
use super::pack_usage::PackUsage;
use super::unsealed_pack::{Stage, UnsealedPack};
use crate::cluster::placement::Placement;
use crate::code::CodeKind;
use crate::crypto::{Encryption, PackKey};
use crate::format::entry::LogEntry;
use crate::format::pack::{PackAddress, PackId};
use crate::node::io::buffer::Bytes;
use crate::pack::Pack;
use crate::runtime::{Instant, Mutex};

/// Writers wait while this many packs have ended and are not durable,
const MAX_ENDED: usize = 3;

/// or this many segments wait for their turn on the disks,
const MAX_UNWRITTEN: usize = 4;

/// or the packs take more memory than one may, and this much beyond the longest. The next must be under
/// way while that is synced.
const OVERLAP_BYTES: u64 = 16 << 20;

/// The most that a writer appends once it has been let through, with the tags of an encrypted volume.
const STEP_BYTES: usize = (1 << 20) + (64 << 10);

/// While files are being overwritten, a pack is at most this part of the live data. A pack is
/// cleaned whole, and takes its room twice meanwhile.
const CHURN_PARTS: u64 = 32;

/// How much of the log a commit covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CommitScope {
    /// The operations whose data lies in packs that have ended. Leaves the open one to fill.
    ClosedPacks,
    All,
    /// All, and with all file data in coded segments.
    Sealed,
}

/// The pending operations that need no byte of the open pack.
struct Cut {
    pending_len: usize,
    sequence: u64,
    made_at: Instant,
}

/// Operations taken from the log, to be made durable together.
pub(super) struct Batch {
    pub changes: Vec<u8>,
    /// The open pack's new bytes, if the changes need them.
    pub data: Option<(PackAddress, Vec<u8>)>,
    /// The packs before this one must be sealed first.
    pub first_open: PackId,
    pub sequence: u64,
}

/// What has been logged since a checkpoint began.
#[derive(Default)]
pub(super) struct Sequel {
    changes: ChecksummedBytes,
    /// Entries that name packs.
    named: ChecksummedBytes,
}

impl Sequel {
    pub fn entries(mut self, secrecy: &Encryption) -> Vec<u8> {
        let mut entries = self.named.take();
        LogEntry::Changes(&secrecy.encrypt_entry(self.changes.verified())).append_to(&mut entries);
        entries
    }
}

/// What is in memory and on no node yet.
#[derive(Clone, Copy)]
pub(crate) struct BufferedBytes {
    pub open_bytes: u64,
    pub closed_bytes: u64,
    pub change_bytes: u64,
}

pub(super) struct WriteBuffer {
    placement: Arc<Mutex<Placement>>,
    /// Only the last can be open.
    packs: VecDeque<UnsealedPack>,
    /// That of the open pack, if there is one.
    next_id: PackId,
    /// Sealed or moved, and not yet named in a commit.
    unnamed: Vec<Arc<Pack>>,
    pending: ChecksummedBytes,
    pending_since: Option<Instant>,
    cut: Option<Cut>,
    /// While a checkpoint is being written.
    sequel: Option<Sequel>,
    /// How many operations have been recorded.
    sequence: u64,
    has_failed: bool,
    pub ledger: PackUsage,
}

impl WriteBuffer {
    pub fn new(placement: Arc<Mutex<Placement>>) -> Self {
        let (packs, next_id, unnamed, pending, pending_since, cut, sequence, has_failed, ledger) =
            Default::default();
        Self {
            placement,
            packs,
            next_id,
            unnamed,
            pending,
            pending_since,
            cut,
            sequel: None,
            sequence,
            has_failed,
            ledger,
        }
    }

    /// Keeps new packs from taking a number below this one.
    pub fn reserve_below(&mut self, id: PackId) {
        self.next_id = self.next_id.max(id);
    }

    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    fn open(&self) -> Option<&UnsealedPack> {
        self.packs.back().filter(|pack| pack.is_open())
    }

    pub fn first_unsealed(&self) -> PackId {
        self.packs.front().map_or(self.next_id, |pack| pack.id)
    }

    pub fn unstored(&self) -> BufferedBytes {
        let bytes = |is_open| {
            self.packs.iter().filter(|it| it.is_open() == is_open).map(|it| it.len() as u64).sum()
        };
        let change_bytes = self.pending.len() as u64;
        BufferedBytes { open_bytes: bytes(true), closed_bytes: bytes(false), change_bytes }
    }

    /// How long the oldest uncommitted operation has waited.
    pub fn pending_age(&self) -> Option<Duration> {
        self.pending_since.map(|since| since.elapsed())
    }

    /// How long the open pack has gone without new bytes.
    pub fn open_pack_age(&self) -> Option<Duration> {
        self.open()?.age()
    }

    pub fn has_open_garbage(&self) -> bool {
        self.open().is_some_and(|open| self.ledger.live_bytes(open.id) < open.content_len() as u64)
    }

    /// The fewest nodes that any of the next `bytes` would be spread over.
    pub fn next_width(&self, bytes: u64) -> usize {
        let later = || self.placement.lock().next_stripe_len();
        match self.open() {
            Some(open) if bytes as usize <= open.room() => open.site().stripe.len(),
            Some(open) if open.room() > 0 => open.site().stripe.len().min(later()),
            _ => later(),
        }
    }

    fn pack_limit_bytes(&self) -> u64 {
        let totals = self.ledger.totals();
        let is_churning = totals.garbage_bytes + totals.dead_bytes > totals.live_bytes / 8;
        if is_churning { totals.live_bytes / CHURN_PARTS } else { u64::MAX }
    }

    /// Puts the front of `data` in the open pack, or a new one with the code and key of `kind`. Says where, how many bytes
    /// fitted, and whether that has closed a segment.
    pub fn append(
        &mut self,
        data: &[u8],
        kind: impl FnOnce() -> (CodeKind, Option<PackKey>),
    ) -> (PackAddress, usize, bool) {
        let has_ended = self.open().is_some_and(|open| open.room() == 0);
        if has_ended {
            self.end_pack();
        }
        if self.open().is_none() {
            assert!(!self.ledger.is_used(self.next_id), "a new pack's number is in use");
            let (code, key) = kind();
            let site = self.placement.lock().place_pack(self.next_id, self.pack_limit_bytes());
            self.packs.push_back(UnsealedPack::begin(self.next_id, code, site, key));
        }
        let open = self.packs.back_mut().expect("one is open");
        let (at, closed) =
            (PackAddress { pack: open.id, offset: open.content_len() as u32 }, open.closed().len());
        (at, open.append(data), has_ended || open.closed().len() > closed)
    }

    /// Ends an operation with its changes, and says which it is.
    pub fn record(&mut self, changes: &[u8]) -> u64 {
        self.sequence += 1;
        self.pending.extend(changes);
        self.pending_since.get_or_insert_with(Instant::now);
        self.sequel.iter_mut().for_each(|sequel| sequel.changes.extend(changes));
        self.sequence
    }

    #[cfg(test)]
    pub fn pending_mut(&mut self) -> &mut ChecksummedBytes {
        &mut self.pending
    }

    /// The bytes of changes that wait for a commit, and of those kept for a checkpoint, if one is under way.
    pub fn backlog(&self) -> (usize, Option<usize>) {
        (self.pending.len(), self.sequel.as_ref().map(|sequel| sequel.changes.len()))
    }

    pub fn begin_sequel(&mut self) {
        self.sequel = Some(Sequel::default());
    }

    /// What there is so far.
    pub fn take_sequel(&mut self) -> Sequel {
        self.sequel.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub fn end_sequel(&mut self) -> Sequel {
        self.sequel.take().unwrap_or_default()
    }

    /// Records that a pack's files lie elsewhere now, as an operation of its own.
    pub fn record_move(&mut self, pack: Arc<Pack>) -> u64 {
        self.unnamed.push(pack);
        self.record(&[])
    }

    /// The cut falls before any operation that is under way.
    pub fn end_pack(&mut self) {
        let Some(pack) = self.packs.back_mut().filter(|pack| pack.is_open()) else { return };
        pack.end();
        self.next_id = pack.id.after(pack.closed().len());
        self.placement.lock().close_pack(pack.id, pack.file_bytes());
        let (pending_len, made_at) = (self.pending.len(), Instant::now());
        self.cut = Some(Cut { pending_len, sequence: self.sequence, made_at });
    }

    /// Adds a pack that has ended, or puts it in place of the one with its number.
    pub fn put(&mut self, pack: UnsealedPack) {
        self.placement.lock().close_pack(pack.id, pack.file_bytes());
        match self.packs.iter_mut().find(|other| other.id == pack.id) {
            Some(old) => *old = pack,
            None => self.packs.push_back(pack),
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.packs.iter().map(UnsealedPack::memory_bytes).sum()
    }

    /// Whether writers must wait for the disks, which bounds their memory. Readers leave them `most_bytes`.
    pub fn is_backed_up(&self, most_bytes: u64) -> bool {
        let ended = || self.packs.iter().filter(|pack| !pack.is_open()).map(|it| it.len() as u64);
        let is_too_much = |longest_bytes: u64| {
            let limit_bytes = self.placement.lock().pack_limit_bytes();
            let allowed_bytes = limit_bytes.max(limit_bytes.min(longest_bytes) + OVERLAP_BYTES);
            self.packs.iter().map(UnsealedPack::len).sum::<usize>() as u64
                > allowed_bytes.min(most_bytes)
        };
        let outgrows_its_share = || {
            let placement = self.placement.lock();
            let has_room = self.open().is_some_and(|open| open.segment_room() >= STEP_BYTES);
            let next_bytes = if has_room { 0 } else { placement.segment_bytes() as usize };
            self.memory_bytes() + next_bytes > placement.buffered_limit_bytes()
        };
        most_bytes == 0
            || ended().count() >= MAX_ENDED
            || self.packs.iter().map(UnsealedPack::unwritten).sum::<usize>() >= MAX_UNWRITTEN
            || ended().max().is_some_and(|bytes| is_too_much(bytes) || outgrows_its_share())
    }

    /// Whether the last attempt to seal a pack has failed.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    /// Takes the next pack that has something to write, if it is before `end` and no other is being
    /// written: the disks stream only while they get one file at a time.
    pub fn begin_sealing(&mut self, end: PackId) -> Option<PackId> {
        let next = self.packs.iter_mut().find(|pack| pack.stage != Stage::Syncing)?;
        let is_ready = next.stage == Stage::Waiting && next.id < end && !next.closed().is_empty();
        is_ready.then(|| {
            next.stage = Stage::Writing(0);
            next.id
        })
    }

    /// The packs before this one have ended.
    pub fn first_open(&self) -> PackId {
        self.next_id
    }

    /// Only for the thread that has taken it.
    pub fn taken(&mut self, id: PackId) -> &mut UnsealedPack {
        self.packs.iter_mut().find(|pack| pack.id == id).expect("only its sealer removes a pack")
    }

    /// Gives a pack back. Without what it has become, it takes no more bytes and waits again.
    pub fn end_sealing(&mut self, id: PackId, sealed: Option<Arc<Pack>>) {
        self.has_failed = sealed.is_none();
        let Some(pack) = sealed else {
            if self.taken(id).is_open() {
                self.end_pack();
            }
            return self.taken(id).stage = Stage::Waiting;
        };
        self.packs.retain(|pack| pack.id != id);
        self.placement.lock().release_pack(id);
        self.enter(pack);
    }

    /// The next commit names it.
    pub fn enter(&mut self, pack: Arc<Pack>) {
        self.ledger.seal(pack.info(), self.sequence);
        self.unnamed.push(pack);
    }

    /// The entries that name the packs which have been sealed or moved since the last call.
    pub fn take_unnamed(&mut self) -> Vec<u8> {
        let mut entries = Vec::new();
        self.unnamed.drain(..).for_each(|it| LogEntry::Sealed(it.record()).append_to(&mut entries));
        self.sequel.iter_mut().for_each(|sequel| sequel.named.extend(&entries));
        entries
    }

    /// Takes pending operations. If they need more than `tail_limit_bytes` new bytes of the open
    /// pack, it is ended: coding those costs less than mirroring them.
    pub fn take(&mut self, depth: CommitScope, tail_limit_bytes: usize) -> Option<Batch> {
        let mut data = None;
        let (changes, sequence) = if depth == CommitScope::ClosedPacks {
            let cut = self.cut.take()?;
            let changes = self.pending.take_front(cut.pending_len);
            self.pending_since = (!self.pending.is_empty()).then_some(cut.made_at);
            (changes, cut.sequence)
        } else {
            let (pack, last) =
                (self.next_id, self.packs.back_mut().filter(|_| depth == CommitScope::All));
            match last.and_then(|last| last.take_for_journal(tail_limit_bytes)) {
                Some((_, bytes)) if bytes.is_empty() => {}
                Some((offset, bytes)) => {
                    data = Some((PackAddress { pack, offset: offset as u32 }, bytes))
                }
                None => self.end_pack(),
            }
            (self.cut, self.pending_since) = (None, None);
            (self.pending.take(), self.sequence)
        };
        Some(Batch { changes, data, first_open: self.first_open(), sequence })
    }

    /// The front of some bytes of a pack that is still in memory.
    pub fn read(&self, at: PackAddress, len: usize) -> Option<Bytes> {
        self.packs.iter().find(|pack| pack.id == at.pack)?.read(at.offset as usize, len)
    }
}
