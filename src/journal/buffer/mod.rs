//! The end of the log that is still in memory: packs that are not sealed, changes that are not
//! committed, and the usage of all data packs.
//!
//! Writers add to the buffer through an [`OperationWriter`]. The sealer takes packs out of the
//! [`PackQueue`], by the calls in `sealing`. A commit takes a [`Batch`] out of the
//! [`PendingChanges`], by those in `batch`.
//!
//! # Invariants
//!
//! - A batch ends between two operations, and its data lies in closed packs or in the batch itself.
//! - A pack leaves the buffer only after it has entered the pack table, so a reader finds it in
//!   one of the two.
//!
//! # Locks
//!
//! One lock covers the packs, the changes and the usage, so that an operation changes all three at
//! once. It is never held during I/O. The superblock's contents, the placement and the pack table
//! are locked beneath it.

mod batch;
mod pack_queue;
mod pending;
mod sealing;
mod unsealed_pack;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub(crate) use batch::{Batch, CommitScope};
use pack_queue::PackQueue;
use pending::PendingChanges;

use super::pack_usage::{PackUsage, UsageTotals};
use super::superblock::SuperblockContents;
use crate::cluster::Cluster;
use crate::cluster::placement::Placement;
use crate::code::CodeKind;
use crate::config::journal::{CHURN_GARBAGE_DIVISOR, CHURN_PACK_DIVISOR};
use crate::crypto::{PackKey, VolumeKey};
use crate::format::pack::{PackAddress, PackId, PackInfo, UsageChange};
use crate::node::io::buffer::Bytes;
use crate::pack::{Pack, PackStore};
use crate::runtime::{Event, Mutex, MutexGuard};

/// How much is in the buffer, and not yet in sealed packs or committed.
#[derive(Clone, Copy)]
pub(crate) struct BufferedBytes {
    /// The data in the open pack.
    pub open_bytes: u64,
    /// The data in closed packs.
    pub closed_bytes: u64,
    /// The metadata changes that wait for a commit.
    pub change_bytes: u64,
}

/// Holds what has been written and is not yet durable.
pub(crate) struct WriteBuffer {
    cluster: Arc<Cluster>,
    placement: Arc<Mutex<Placement>>,
    packs: Arc<PackStore>,
    superblock: Arc<SuperblockContents>,
    state: Mutex<State>,
    /// The operations up to this sequence are durable.
    durable_sequence: AtomicU64,
    changed: Event,
    sealing_progress: Event,
}

struct State {
    queue: PackQueue,
    pending: PendingChanges,
    usage: PackUsage,
}

impl State {
    fn close_open_pack(&mut self) {
        if self.queue.close_open_pack() {
            self.pending.note_pack_closed();
        }
    }

    /// Counts a pack as sealed, and has the next commit log its record.
    fn note_sealed(&mut self, pack: Arc<Pack>) {
        self.usage.note_sealed(pack.info(), self.pending.sequence());
        self.pending.add_pack_record(pack);
    }

    fn buffered_bytes(&self) -> BufferedBytes {
        let (open_bytes, closed_bytes) = self.queue.open_and_closed_bytes();
        BufferedBytes { open_bytes, closed_bytes, change_bytes: self.pending.len() as u64 }
    }

    /// The most data that a new pack should hold. Packs stay small while files are overwritten.
    fn pack_limit_bytes(&self) -> u64 {
        let UsageTotals { live_bytes, garbage_bytes, dead_bytes } = self.usage.totals();
        let is_churning = garbage_bytes + dead_bytes > live_bytes / CHURN_GARBAGE_DIVISOR;
        if is_churning && !self.usage.is_making_spans() {
            live_bytes / CHURN_PACK_DIVISOR
        } else {
            u64::MAX
        }
    }
}

/// Adds one operation to the buffer. A crash keeps all of the operation or none.
pub(crate) struct OperationWriter<'a> {
    buffer: &'a WriteBuffer,
    state: MutexGuard<'a, State>,
}

impl OperationWriter<'_> {
    /// The address of the open pack's next byte, and how many more it takes, unless it is full.
    pub fn next_bytes(&self) -> Option<(PackAddress, usize)> {
        let open = self.state.queue.open_pack().filter(|open| open.free_bytes() > 0)?;
        Some((
            PackAddress { pack: open.id(), offset: open.content_len() as u32 },
            open.free_bytes(),
        ))
    }

    /// Puts the front of `data` in the open pack. Returns its address, and how many bytes fitted.
    pub fn append(&mut self, data: &[u8]) -> (PackAddress, usize) {
        let state = &mut *self.state;
        if state.queue.is_open_pack_full() {
            state.close_open_pack();
        }
        if state.queue.open_pack().is_none() {
            let id = state.queue.first_open();
            assert!(!state.usage.is_used(id), "a new pack's number is in use");
            let (code, key) = self.buffer.new_pack_coding();
            state.queue.open_new_pack(code, key, state.pack_limit_bytes());
        }
        state.queue.append(data)
    }

    /// Ends the operation with its metadata changes, and the bytes that each pack gained or lost.
    pub fn finish(mut self, changes: &[u8], usage: impl Iterator<Item = UsageChange>) {
        let sequence = self.state.pending.record(changes);
        usage.for_each(|change| self.state.usage.adjust(change, sequence));
        self.buffer.changed.notify();
    }
}

/// The calls of the layers above.
impl WriteBuffer {
    /// Records that a pack's files have moved, as an operation of its own. Returns its sequence.
    pub fn record_move(&self, pack: Arc<Pack>) -> u64 {
        let mut state = self.state.lock();
        state.pending.add_pack_record(pack);
        let sequence = state.pending.record(&[]);
        self.changed.notify();
        sequence
    }

    /// Counts all of a pack as used. Without the key, nothing else can be known of it.
    pub fn assume_fully_used(&self, info: &PackInfo) {
        let usage = &mut self.state.lock().usage;
        let (pack, bytes) = (info.name.pack, info.content_len() as i64);
        usage.adjust(UsageChange { pack, bytes, is_used: true }, 0);
        usage.note_sealed(info, 0);
    }

    /// Takes the live bytes of packs whose usage was not known at the opening. The caller keeps
    /// operations out from when it has read those.
    pub fn set_counted(&self, packs: impl Iterator<Item = (PackId, u64)>) {
        let State { usage, pending, .. } = &mut *self.state.lock();
        packs.for_each(|(pack, bytes)| usage.set_counted(pack, bytes, pending.sequence()));
    }

    /// Queues some of the packs whose last use has durably ended for deletion, and says whether
    /// there were any.
    pub fn queue_dead_packs(&self) -> bool {
        // Both steps are under one lock, so that the space never counts as neither dead nor free.
        let mut state = self.state.lock();
        let dead = state.usage.take_dead(self.durable_sequence());
        if !dead.is_empty() {
            self.packs.deleter().queue_for_deletion(&dead);
        }
        !dead.is_empty()
    }

    /// The sequence of the last operation that is durable.
    pub fn durable_sequence(&self) -> u64 {
        self.durable_sequence.load(Relaxed)
    }

    /// Reads the front of the `len` bytes at `at`. Returns `None` if the pack is not in the buffer.
    pub fn read(&self, at: PackAddress, len: usize) -> Option<Bytes> {
        self.state.lock().queue.read(at, len)
    }

    pub fn holds_pack(&self, id: PackId) -> bool {
        self.read(PackAddress { pack: id, offset: 0 }, 1).is_some()
    }

    pub fn buffered_bytes(&self) -> BufferedBytes {
        self.state.lock().buffered_bytes()
    }

    /// Returns the buffered bytes, the usage totals, and what `measure` makes of the placement, all
    /// of one moment.
    pub fn measure_with_placement<T>(
        &self,
        measure: impl FnOnce(&Placement) -> T,
    ) -> (BufferedBytes, UsageTotals, T) {
        let state = self.state.lock();
        (state.buffered_bytes(), state.usage.totals(), measure(&self.placement.lock()))
    }

    /// Returns the bytes of the changes that wait for a commit and, if a checkpoint is under way,
    /// of the changes that are kept for it.
    pub fn backlog(&self) -> (usize, Option<usize>) {
        let pending = &self.state.lock().pending;
        (pending.len(), pending.kept_for_checkpoint_len())
    }

    /// How long the oldest uncommitted operation has waited.
    pub fn pending_age(&self) -> Option<Duration> {
        self.state.lock().pending.age()
    }

    /// How long the open pack has gone without new bytes.
    pub fn open_pack_idle_time(&self) -> Option<Duration> {
        self.state.lock().queue.open_pack()?.idle_time()
    }

    /// Whether any bytes of the open pack have gone out of use.
    pub fn has_open_garbage(&self) -> bool {
        let state = self.state.lock();
        let open = state.queue.open_pack();
        open.is_some_and(|open| state.usage.live_bytes(open.id()) < open.content_len() as u64)
    }

    /// The fewest nodes that any of the next `bytes` would be spread over.
    pub fn next_stripe_width(&self, bytes: u64) -> usize {
        self.state.lock().queue.next_stripe_len(bytes)
    }

    /// Gives the next pack this id, as in a volume that has written much.
    #[cfg(test)]
    pub fn skip_to(&self, id: PackId) {
        self.state.lock().queue.set_next_id(id);
    }

    /// Enters a pack that has never been written, as if it had just been sealed.
    #[cfg(test)]
    pub fn pretend_sealed(&self, record: crate::format::pack::PackRecord) {
        let mut state = self.state.lock();
        state.queue.skip_ids_below(record.id().after(record.info.segments()));
        let holders = self.cluster.members().all();
        state.note_sealed(self.packs.table().insert_recovered(record, holders));
    }
}

/// The calls of the journal's other parts.
impl WriteBuffer {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        placement: &Arc<Mutex<Placement>>,
        packs: &Arc<PackStore>,
        superblock: &Arc<SuperblockContents>,
    ) -> Self {
        let (changed, sealing_progress) = (Event::default(), Event::default());
        let state = State {
            queue: PackQueue::new(placement.clone(), packs.clone(), sealing_progress.clone()),
            pending: PendingChanges::default(),
            usage: PackUsage::new(changed.clone()),
        };
        Self {
            cluster: cluster.clone(),
            placement: placement.clone(),
            packs: packs.clone(),
            superblock: superblock.clone(),
            state: Mutex::new(state),
            durable_sequence: AtomicU64::new(0),
            changed,
            sealing_progress,
        }
    }

    /// Fills an empty buffer after a recovery. `used_bytes` is what the replayed metadata uses of
    /// each pack, in order, or `None` where that cannot be read. Such a pack counts as full.
    /// `journaled` has the content of the packs that were open at a crash. Packs that are not used
    /// are dropped, from the table too.
    pub(super) fn load_recovered(
        &self,
        used_bytes: impl Iterator<Item = (PackId, Option<u64>)>,
        mut journaled: BTreeMap<PackId, Vec<u8>>,
        (first_unused, logged_bytes): (PackId, usize),
    ) {
        let (table, mut unsealed) = (self.packs.table(), Vec::new());
        let State { queue, usage, pending } = &mut *self.state.lock();
        pending.set_logged_bytes(logged_bytes);
        queue.skip_ids_below(first_unused);
        for (id, bytes) in used_bytes.filter(|(_, bytes)| *bytes != Some(0)) {
            if id != PackId::LOST {
                queue.skip_ids_below(id.after(1));
            }
            let content_len = match table.get(id) {
                Some(pack) => pack.info().content_len(),
                None => {
                    let content = journaled.remove(&id).unwrap_or_default();
                    let len = content.len();
                    unsealed.extend((len > 0).then_some((id, content)));
                    len
                }
            };
            match bytes.map(|bytes| bytes as i64) {
                Some(bytes) => usage.adjust(UsageChange { pack: id, bytes, is_used: true }, 0),
                None => usage.assume_full(id, content_len),
            }
        }
        for pack in table.data_packs() {
            queue.skip_ids_below(pack.id().after(pack.info().segments()));
            match usage.live_bytes(pack.id()) {
                0 => table.remove(pack.id()),
                _ => usage.note_sealed(pack.info(), 0),
            }
        }
        self.packs.space().update_placement();
        for (id, content) in unsealed {
            let (code, key) = self.new_pack_coding();
            queue.add_recovered_pack(id, code, key, content);
        }
    }

    /// The code of a new pack and, on an encrypted volume, a fresh key for it.
    fn new_pack_coding(&self) -> (CodeKind, Option<PackKey>) {
        (self.superblock.code(), self.cluster.encryption().key().map(VolumeKey::for_new_pack))
    }

    pub(super) fn begin_operation(&self) -> OperationWriter<'_> {
        OperationWriter { buffer: self, state: self.state.lock() }
    }

    pub(super) fn with_pack_usage<T>(&self, visit: impl FnOnce(&mut PackUsage) -> T) -> T {
        visit(&mut self.state.lock().usage)
    }

    /// Logs a pack's corrected record, as an operation of its own.
    pub(super) fn record_correction(&self, pack: Arc<Pack>) {
        let mut state = self.state.lock();
        state.note_sealed(pack);
        state.pending.record(&[]);
        self.changed.notify();
    }

    /// The event that [`super::Journal::changed`] hands out.
    pub(super) fn changed(&self) -> &Event {
        &self.changed
    }

    #[cfg(test)]
    pub(super) fn flip_in_pending_changes(&self, bit: usize) {
        self.state.lock().pending.flip(bit);
    }
}
