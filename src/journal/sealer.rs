//! Hands segments over to be sealed as they close, and holds writers back while the disks catch up.

use std::sync::Arc;
use std::time::Duration;

use super::Journal;
use super::buffer::WriteBuffer;
use super::unsealed_pack::{Stage, UnsealedPack};
use crate::cluster::placement::PackPlacement;
use crate::code::CodeKind;
use crate::crypto::PackKey;
use crate::error::{Error, Result};
use crate::format::nodes::Nodes;
use crate::format::pack::PackId;
use crate::pack::{Pack, UnencodedSegment};
use crate::runtime::MutexGuard;

/// How often those who wait look whether there is still a quorum.
const POLL: Duration = Duration::from_millis(250);

impl Journal {
    /// Whether the roster is still the one that a site was chosen for.
    fn suits(&self, site: &PackPlacement) -> bool {
        let roster = self.members.roster();
        (site.stripe.nodes() - roster.members).is_empty()
            && site.geometry.parity() == roster.parity()
    }

    /// A pack's code and site. If that no longer suits, its bytes are cut anew for another.
    fn site_of(&self, id: PackId) -> (CodeKind, PackPlacement) {
        let mut tail = self.tail.lock();
        let (code, site) = (tail.taken(id).code, tail.taken(id).site());
        if self.suits(&site) {
            return (code, site);
        }
        if tail.taken(id).is_open() {
            tail.end_pack();
        }
        // The old segments go as the new ones fill, so that the pack is never held twice. Readers wait.
        let site = self.placement.lock().place_pack(id, u64::MAX);
        let segments = UnencodedSegment::split(code, &site, tail.taken(id).take_closed());
        let mut pack = UnsealedPack::ended(id, code, site, segments, tail.taken(id).key().cloned());
        pack.stage = Stage::Writing(0);
        let site = pack.site();
        tail.put(pack);
        (code, site)
    }

    /// The segment at `index` and whether it is the last, if it closes soon.
    fn await_segment(&self, id: PackId, index: usize) -> Option<(UnencodedSegment, bool)> {
        let mut tail = self.tail.lock();
        tail.taken(id).stage = Stage::Writing(index);
        self.sealing.notify_all();
        self.sealing.wait_while_for(&mut tail, |tail| tail.taken(id).closed().len() <= index, POLL);
        let pack = tail.taken(id);
        let is_last = !pack.is_open() && index + 1 == pack.closed().len();
        Some((pack.closed().get(index)?.clone(), is_last))
    }

    /// None if the nodes have changed under it.
    fn attempt(&self, id: PackId) -> Result<Option<Arc<Pack>>> {
        let ((code, site), members) = (self.site_of(id), &*self.members);
        let epoch = members.own_epoch().ok_or(Error::MaybeStale)?;
        let salt = self.tail.lock().taken(id).key().map(PackKey::salt);
        let (mut sealing, mut index) = (self.segments.begin_seal(id, epoch, code, site, salt)?, 0);
        loop {
            match self.await_segment(id, index) {
                _ if !self.suits(&site) => return Ok(None),
                Some((plain, is_last)) => {
                    sealing.push(&plain, is_last)?;
                    if is_last {
                        break;
                    }
                    index += 1;
                }
                None => sealing.drop_failed_nodes()?,
            }
            members.check_reached(members.online())?;
        }
        sealing.finish(|| {
            self.tail.lock().taken(id).stage = Stage::Syncing;
            self.sealing.notify_all();
        })
    }

    fn seal(&self, id: PackId) -> Result<Arc<Pack>> {
        let mut is_retry = self.tail.lock().has_failed();
        loop {
            let online = self.members.online();
            match self.attempt(id) {
                Ok(Some(pack)) => {
                    // An earlier attempt may have got as far as naming some files.
                    self.segments.note_leftovers(if is_retry { online } else { Nodes::EMPTY });
                    return Ok(pack);
                }
                // Nodes that have come since may make up for those that have gone.
                Err(Error::NoQuorum { .. }) if !(self.members.online() - online).is_empty() => {
                    self.members.check_reached(self.members.online())?
                }
                outcome => drop(outcome?),
            }
            is_retry = true;
        }
    }

    /// Seals one pack before `end` that no other thread has taken, if there is one.
    fn seal_next(&self, tail: &mut MutexGuard<WriteBuffer>, end: PackId) -> Option<Result<()>> {
        let id = tail.begin_sealing(end)?;
        let result = MutexGuard::unlocked(tail, || self.seal(id));
        tail.end_sealing(id, result.as_ref().ok().cloned());
        self.segments.set_write_buffer_bytes(tail.memory_bytes());
        self.sealing.notify_all();
        Some(result.map(drop))
    }

    /// Returns once every pack before `end` is durable, lending a hand meanwhile. They have ended.
    pub(super) fn seal_before(&self, end: PackId) -> Result<()> {
        let mut tail = self.tail.lock();
        if tail.first_unsealed() < end {
            self.sealing.notify_all();
        }
        while tail.first_unsealed() < end {
            match self.seal_next(&mut tail, end) {
                Some(result) => result?,
                None => self.sealing.wait(&mut tail),
            }
        }
        Ok(())
    }

    /// The bytes of changes that wait for a commit, and of those kept for a checkpoint, if one is under way.
    pub fn backlog(&self) -> (usize, Option<usize>) {
        self.tail.lock().backlog()
    }

    /// Holds a writer back until the disks have caught up.
    pub fn throttle(&self) -> Result<()> {
        let mut tail = self.tail.lock();
        loop {
            self.segments.set_write_buffer_bytes(tail.memory_bytes());
            if !tail.is_backed_up(self.segments.write_buffer_limit()) {
                return Ok(());
            }
            // A pack that the background threads have not taken by now may be one that fails.
            if self.sealing.wait_for(&mut tail, POLL).timed_out() || tail.has_failed() {
                let end = tail.first_open();
                self.seal_next(&mut tail, end).unwrap_or_else(|| self.members.check_quorate())?;
            }
        }
    }

    /// Seals a pack in the background, waiting up to `patience` for one.
    pub fn seal_one(&self, patience: Duration) -> Result<()> {
        self.check_writable()?;
        let mut tail = self.tail.lock();
        self.seal_next(&mut tail, PackId::FIRST_METADATA).unwrap_or_else(|| {
            self.sealing.wait_for(&mut tail, patience);
            Ok(())
        })
    }

    /// After the last change. No thread in `seal_one` waits for more after this.
    pub fn wake_sealers(&self) {
        self.tail.lock().end_pack();
        self.sealing.notify_all();
    }
}
