//! Seals the write buffer's packs, and holds writers back while the disks catch up.
//!
//! A thread claims a pack as soon as its first segment is full, hands each segment to the nodes as
//! it fills, and syncs the files once the pack is closed. Background threads do most of this. A
//! commit or a throttled writer claims a pack too if nobody else has, and so gets its error.
//!
//! If the roster changes meanwhile, or a node moves, the pack is written again from its start.
//!
//! The sealer's one lock is a leaf, and is not held during a wait. A commit calls the sealer under
//! the commit lock. A background thread without a pack waits only for an event, so it never wakes
//! on an idle volume.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::buffer::WriteBuffer;
use crate::cluster::Cluster;
use crate::cluster::placement::PackPlacement;
use crate::config::journal::{COLLECT_WRITES_AFTER, WRITER_HELPS_AFTER};
use crate::error::{Error, Result};
use crate::format::pack::PackId;
use crate::pack::{Pack, PackStore};
use crate::runtime::{Event, Instant, Listener, Mutex};

/// An id beyond those of all data packs.
const ANY_PACK: PackId = PackId::FIRST_METADATA;

/// Makes the write buffer's packs durable.
pub(crate) struct PackSealer {
    cluster: Arc<Cluster>,
    packs: Arc<PackStore>,
    buffer: Arc<WriteBuffer>,
    is_stopped: AtomicBool,
    /// The listeners that no thread is waiting on. An event keeps a listener until it is next
    /// notified, so a new one for each wait would pile up.
    spare_listeners: Mutex<Vec<Arc<Listener>>>,
}

impl PackSealer {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        packs: &Arc<PackStore>,
        buffer: &Arc<WriteBuffer>,
    ) -> Self {
        let (cluster, packs, buffer) = (cluster.clone(), packs.clone(), buffer.clone());
        Self {
            cluster,
            packs,
            buffer,
            is_stopped: AtomicBool::new(false),
            spare_listeners: Mutex::default(),
        }
    }

    /// One step of a background thread: waits until there is a pack to seal, and seals it. After
    /// [`Self::stop`] it returns at once.
    pub fn seal_or_wait(&self) -> Result<()> {
        // Before this process is established, the buffer has only recovered packs. The first
        // rotation seals those.
        let has_work =
            || self.buffer.has_claimable_pack(ANY_PACK) && self.cluster.epochs().is_established();
        self.wait_for_progress(|| self.is_stopped.load(Relaxed) || has_work());
        if self.is_stopped.load(Relaxed) {
            return Ok(());
        }
        self.cluster.quorum().check_quorate()?;
        self.seal_next(ANY_PACK).unwrap_or(Ok(()))
    }

    /// Ends the waits of the background threads. Call it after the last operation: it closes the
    /// open pack, since a thread may be waiting for that pack's next segment.
    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
        self.buffer.close_open_pack();
        self.buffer.sealing_progress().notify();
    }

    /// Holds a writer back until the disks have caught up. Fails if they cannot.
    pub fn throttle(&self) -> Result<()> {
        let (buffer, quorum) = (&self.buffer, self.cluster.quorum());
        if !buffer.is_backed_up() {
            return Ok(());
        }
        let events = [
            buffer.sealing_progress().clone(),
            self.cluster.members().changed().clone(),
            self.packs.memory().working().pressure().clone(),
        ];
        let can_act =
            || buffer.has_claimable_pack(buffer.first_open()) || quorum.check_quorate().is_err();
        loop {
            self.wait_until(&events, Some(WRITER_HELPS_AFTER), || {
                !buffer.is_backed_up() || buffer.has_sealing_failed() && can_act()
            });
            if !buffer.is_backed_up() {
                return Ok(());
            }
            match self.seal_next(buffer.first_open()) {
                Some(outcome) => outcome?,
                None => {
                    quorum.check_quorate()?;
                    self.wait_until(&events, None, || !buffer.is_backed_up() || can_act());
                }
            }
        }
    }

    /// Returns once the oldest pack in the buffer is sealed, even if it was still open.
    pub fn seal_oldest(&self) -> Result<()> {
        self.cluster.quorum().check_quorate()?;
        let oldest = self.buffer.first_unsealed();
        if oldest == self.buffer.first_open() {
            self.buffer.close_open_pack();
        }
        self.seal_before(oldest.after(1).min(self.buffer.first_open()))
    }

    /// Waits until the closed packs are sealed, and then for up to `patience` until writers have
    /// filled the open one. Returns whether that has been closed.
    pub fn await_open_pack_closing(&self, patience: Duration) -> Result<bool> {
        let open = self.buffer.first_open();
        self.seal_before(open)?;
        let is_closed = || self.buffer.first_open() > open;
        self.wait_until(
            std::slice::from_ref(self.buffer.sealing_progress()),
            Some(patience),
            is_closed,
        );
        Ok(is_closed())
    }

    /// Returns once every pack before `end` is sealed, and seals those that nobody has claimed.
    /// All of those packs must be closed.
    pub(super) fn seal_before(&self, end: PackId) -> Result<()> {
        let is_done = || self.buffer.first_unsealed() >= end;
        while !is_done() {
            match self.seal_next(end) {
                Some(outcome) => outcome?,
                None => self.wait_for_progress(|| is_done() || self.buffer.has_claimable_pack(end)),
            }
        }
        Ok(())
    }

    /// Waits until `is_done` holds, and looks again whenever one of `events` is notified. Gives up
    /// after `timeout`, if there is one.
    fn wait_until(&self, events: &[Event], timeout: Option<Duration>, is_done: impl Fn() -> bool) {
        let began = Instant::now();
        let listener = self.spare_listeners.lock().pop().unwrap_or_default();
        loop {
            listener.arm(events);
            let left = timeout.map(|timeout| timeout.saturating_sub(began.elapsed()));
            if is_done() || left == Some(Duration::ZERO) {
                break;
            }
            listener.wait(left);
        }
        self.spare_listeners.lock().push(listener);
    }

    fn wait_for_progress(&self, is_done: impl Fn() -> bool) {
        self.wait_until(std::slice::from_ref(self.buffer.sealing_progress()), None, is_done);
    }

    /// Claims a pack before `end` and seals it. Returns `None` if there is none to claim.
    fn seal_next(&self, end: PackId) -> Option<Result<()>> {
        let id = self.buffer.claim_pack(end)?;
        let sealed = self.seal(id);
        self.buffer.end_sealing(id, sealed.as_ref().ok().cloned());
        Some(sealed.map(drop))
    }

    /// Seals a claimed pack, and tries again for as long as the nodes change under it.
    fn seal(&self, id: PackId) -> Result<Arc<Pack>> {
        let members = self.cluster.members();
        let mut is_retry = self.buffer.has_sealing_failed();
        loop {
            let online = members.online();
            match self.attempt(id) {
                Ok(Some(pack)) => {
                    if is_retry {
                        // An earlier attempt may have got as far as publishing some files.
                        self.packs.inventory().note_leftovers(online);
                    }
                    return Ok(pack);
                }
                Ok(None) => {}
                // Nodes that have come since may make up for those that have gone.
                Err(Error::NoQuorum { .. }) if !(members.online() - online).is_empty() => {
                    self.cluster.quorum().check_reached(members.online())?
                }
                Err(error) => return Err(error),
            }
            is_retry = true;
        }
    }

    /// Writes a pack once. Returns `None` if the roster has changed or a node has moved meanwhile.
    fn attempt(&self, id: PackId) -> Result<Option<Arc<Pack>>> {
        let (code, placement, salt) = self.buffer.prepare_sealing(id, |it| self.suits_roster(it));
        let epoch = self.cluster.epochs().own_epoch().ok_or(Error::MaybeStale)?;
        let mut attempt = self.packs.writer().begin_seal(id, epoch, code, placement, salt)?;
        let members = self.cluster.members();
        let events = [self.buffer.sealing_progress().clone(), members.changed().clone()];
        // A node's session changes whenever the node comes, goes or fails.
        let sessions = || Vec::from_iter(members.all().iter().map(|id| members.node(id).session()));
        let (mut written, mut timeout) = (0, Some(COLLECT_WRITES_AFTER));
        let mut seen_sessions = sessions();
        self.buffer.note_segments_written(id, written);
        loop {
            self.wait_until(&events, timeout, || {
                self.buffer.full_segment(id, written).is_some()
                    || !self.suits_roster(&placement)
                    || sessions() != seen_sessions
            });
            seen_sessions = sessions();
            if !self.suits_roster(&placement) {
                return Ok(None);
            }
            match self.buffer.full_segment(id, written) {
                Some((segment, is_last)) => {
                    attempt.push(&segment, is_last)?;
                    if is_last {
                        break;
                    }
                    (written, timeout) = (written + 1, Some(COLLECT_WRITES_AFTER));
                    self.buffer.note_segments_written(id, written);
                }
                None => {
                    // A disk that has dropped out cannot be mounted again while a file on it is
                    // open.
                    attempt.drop_failed_nodes()?;
                    timeout = None;
                }
            }
            self.cluster.quorum().check_reached(members.online())?;
        }
        attempt.finish(|| self.buffer.note_syncing(id))
    }

    /// Whether the roster is still the one that a placement was chosen for.
    fn suits_roster(&self, placement: &PackPlacement) -> bool {
        let roster = self.cluster.members().roster();
        (placement.stripe.nodes() - roster.members).is_empty()
            && placement.geometry.parity() == roster.parity()
    }
}
