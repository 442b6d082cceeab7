//! The open pack, the journal, rotations and the root's contents. It stores changes without
//! reading them, and knows nothing of how shards are kept.

#[cfg(test)]
mod bit_flips;
mod buffer;
mod checkpoint;
mod checksummed;
mod commit;
mod entries;
mod health;
mod metadata_packs;
mod mirrors;
mod pack_records;
mod pack_usage;
mod recovery;
pub(crate) mod replay_target;
mod salvage;
mod sealer;
mod unsealed_pack;
mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::cluster::Cluster;
use crate::cluster::placement::{Placement, SHORT_METADATA_BYTES};
use crate::code::CodeKind;
use crate::crypto::{PackKey, VolumeKey};
use crate::format::pack::{PackAddress, PackId, PackInfo, PackName, UsageChange};
use crate::format::superblock::{Rank, VolumeContents};
use crate::node::io::buffer::Bytes;
use crate::pack::{Pack, PackStore};
use crate::runtime::{Condvar, Mutex, MutexGuard, RwLock};
#[cfg(test)]
pub(crate) use bit_flips::FlipPoint;
use buffer::WriteBuffer;
pub(crate) use buffer::{BufferedBytes, CommitScope};
use checksummed::ChecksummedBytes;
pub(crate) use mirrors::CommitGuard;
pub(crate) use pack_usage::{PackCoding, PackUsage, UsageTotals};
pub(crate) use recovery::Recovery;
use writer::JournalWriter;

/// The placement hears of the tree's weight whenever that has changed by this much.
const WEIGHT_STEP_BYTES: u64 = 1 << 10;

pub(crate) struct Journal {
    members: Arc<Cluster>,
    placement: Arc<Mutex<Placement>>,
    segments: Arc<PackStore>,
    /// Whether the journal ended at a hole, not at its last frame.
    is_damaged: bool,
    /// Held through a checkpoint, and through a change of the roster, which its packs must suit.
    checkpointing: Mutex<()>,
    /// The number of the next metadata pack.
    next_metadata: AtomicU64,
    /// That of the first which a checkpoint under way may have. No root names those yet.
    first_unnamed_metadata: AtomicU64,
    /// Held by whoever writes a frame or a root.
    committer: Mutex<Committer>,
    /// Of the newest root, which may not have reached a quorum yet. Changed under `committer`.
    contents: RwLock<VolumeContents>,
    /// The root's rank at the last rotation that reached a quorum. Earlier journals are garbage.
    rotated_at: Mutex<Rank>,
    /// The tree's weight, as the placement last heard it.
    state_bytes: AtomicU64,
    /// How many of the recorded operations are durable.
    durable_sequence: AtomicU64,
    tail: Mutex<WriteBuffer>,
    /// Paired with `tail`: a segment was closed, or the sealing of a pack has moved on.
    sealing: Condvar,
    problems: Mutex<health::Problems>,
    /// Held while a pack's record is rebuilt from its files.
    search: Mutex<pack_records::Search>,
    #[cfg(test)]
    flips: bit_flips::Flips,
}

#[derive(Default)]
struct Committer {
    /// None when the next commit must be a rotation.
    journal: Option<JournalWriter>,
    /// The last metadata pack's bytes, if it is short.
    short_tail: ChecksummedBytes,
    /// Entries that are in no metadata pack yet.
    history: ChecksummedBytes,
    /// Metadata packs that a root on some node may still name.
    superseded: Vec<PackId>,
}

impl Committer {
    fn set_last_pack(&mut self, bytes: Vec<u8>) {
        self.short_tail = if bytes.len() < SHORT_METADATA_BYTES { bytes } else { vec![] }.into();
    }
}

/// One operation being added to the log. A crash keeps all of it or none.
pub(crate) struct OperationWriter<'a> {
    log: &'a Journal,
    tail: MutexGuard<'a, WriteBuffer>,
}

impl OperationWriter<'_> {
    /// Puts the front of `data` in the open pack. Says where, and how many bytes fitted.
    pub fn append(&mut self, data: &[u8]) -> (PackAddress, usize) {
        let (at, len, has_closed) =
            self.tail.append(data, || (self.log.code(), self.log.new_key()));
        if has_closed {
            self.log.sealing.notify_all();
        }
        (at, len)
    }

    /// Ends the operation with its changes, and with the bytes that each pack gained or lost.
    pub fn finish(mut self, changes: &[u8], usage: impl Iterator<Item = UsageChange>) {
        let sequence = self.tail.record(changes);
        usage.for_each(|change| self.tail.ledger.adjust(change, sequence));
    }
}

impl Journal {
    /// The caller must have passed `check_writable`.
    pub fn begin_operation(&self) -> OperationWriter<'_> {
        OperationWriter { log: self, tail: self.tail.lock() }
    }

    /// Enters a pack that has never been written, as if it had just been sealed.
    #[cfg(test)]
    pub fn pretend_sealed(&self, record: crate::format::pack::PackRecord) {
        let mut tail = self.tail.lock();
        tail.reserve_below(record.id().after(record.info.segments()));
        tail.enter(self.segments.insert_recovered(record, self.members.all()));
    }

    /// Records that a pack's files have moved, and says which operation that is.
    pub fn record_move(&self, pack: Arc<Pack>) -> u64 {
        self.tail.lock().record_move(pack)
    }

    pub fn with_pack_usage<T>(&self, use_it: impl FnOnce(&mut PackUsage) -> T) -> T {
        use_it(&mut self.tail.lock().ledger)
    }

    /// The code of new packs.
    pub fn code(&self) -> CodeKind {
        self.contents.read().code
    }

    fn new_key(&self) -> Option<PackKey> {
        self.members.encryption().key().map(VolumeKey::for_new_pack)
    }

    /// For a pack of which nothing else can be known.
    pub fn take_as_used(&self, info: &PackInfo) {
        let ledger = &mut self.tail.lock().ledger;
        let (pack, bytes) = (info.name.pack, info.content_len() as i64);
        ledger.adjust(UsageChange { pack, bytes, is_used: true }, 0);
        ledger.seal(info, 0);
    }

    /// What the layers above keep in the root.
    pub fn notes(&self) -> Vec<u8> {
        self.contents.read().notes.clone()
    }

    /// Whether the notes tell of damage. This needs no key.
    pub fn has_noted_damage(&self) -> bool {
        self.contents.read().has_damage
    }

    pub fn is_damaged(&self) -> bool {
        self.is_damaged
    }

    /// Takes the tree's weight after each change, so that the reserve grows with it.
    pub fn set_checkpoint_estimate(&self, bytes: u64) {
        if bytes.abs_diff(self.state_bytes.load(Relaxed)) >= WEIGHT_STEP_BYTES {
            self.state_bytes.store(bytes, Relaxed);
            self.placement.lock().update_metadata(|metadata| metadata.tree_bytes = bytes);
        }
    }

    pub fn durable_sequence(&self) -> u64 {
        self.durable_sequence.load(Relaxed)
    }

    /// The front of some bytes of a pack that is still in memory.
    pub fn read(&self, at: PackAddress, len: usize) -> Option<Bytes> {
        self.tail.lock().read(at, len)
    }

    pub fn holds_pack(&self, id: PackId) -> bool {
        self.read(PackAddress { pack: id, offset: 0 }, 1).is_some()
    }

    pub fn buffered_bytes(&self) -> BufferedBytes {
        self.tail.lock().unstored()
    }

    /// How long the oldest uncommitted operation has waited.
    pub fn pending_age(&self) -> Option<Duration> {
        self.tail.lock().pending_age()
    }

    /// How long the open pack has gone without new bytes.
    pub fn open_pack_idle_time(&self) -> Option<Duration> {
        self.tail.lock().open_pack_age()
    }

    /// Whether any bytes of the open pack have gone out of use.
    pub fn has_open_garbage(&self) -> bool {
        self.tail.lock().has_open_garbage()
    }

    /// The fewest nodes that any of the next `bytes` would be spread over.
    pub fn next_stripe_width(&self, bytes: u64) -> usize {
        self.tail.lock().next_width(bytes)
    }

    /// Takes some packs whose last use has durably ended out of the table. False if there are none.
    pub fn bury_dead(&self) -> bool {
        // Under one lock, so that their space never counts as neither dead nor free.
        let mut tail = self.tail.lock();
        let dead = tail.ledger.take_dead(self.durable_sequence());
        if !dead.is_empty() {
            self.segments.queue_for_deletion(&dead);
        }
        !dead.is_empty()
    }

    /// What is in memory, the ledger's sums, and what `measure` makes of the placement, at one moment.
    pub fn survey<T>(
        &self,
        measure: impl FnOnce(&Placement) -> T,
    ) -> (BufferedBytes, UsageTotals, T) {
        let tail = self.tail.lock();
        (tail.unstored(), tail.ledger.totals(), measure(&self.placement.lock()))
    }

    /// Whether the files of any epoch are never garbage.
    pub fn retains_any_epoch(&self) -> bool {
        !self.contents.read().spared_epochs.is_empty() || self.members.has_skipped_any()
    }

    /// Tells whether a file that is not in the table, as that is after this call, can never be
    /// needed. It holds only once this process has made its own view durable. A file of an epoch that
    /// this history has not claimed may be the only one that a copy of the volume has left.
    pub fn garbage_test(&self) -> impl Fn(&PackName) -> bool + use<> {
        let (first_unsealed, own) = (self.tail.lock().first_unsealed(), self.members.rank().0);
        let contents = self.contents.read();
        let (newest_metadata, spared) =
            (contents.metadata.last().map(|it| it.id()), contents.spared_epochs.clone());
        let newest_metadata =
            newest_metadata.min(Some(PackId(self.first_unnamed_metadata.load(Relaxed))));
        let members = self.members.clone();
        move |name| {
            let is_settled = match name.pack.is_metadata() {
                true => Some(name.pack) < newest_metadata,
                false => name.pack < first_unsealed,
            };
            (name.epoch != own || is_settled)
                && !spared.contains(&name.epoch)
                && members.is_in_history(name.epoch)
        }
    }
}
