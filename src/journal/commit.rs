//! Makes the log durable: by a journal frame where it can, and otherwise by a rotation.
//!
//! A rotation moves everything logged so far into coded segments, starts an empty journal on
//! nodes that work, and names both in a new root. It is the one answer to a new mount, a full
//! journal, a lost mirror, a failed sync and a new roster.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use super::buffer::{Batch, CommitScope};
use super::checkpoint::Replacement;
use super::checksummed::ChecksummedBytes;
use super::writer::JournalWriter;
use super::{Committer, Journal};
use crate::error::Result;
use crate::format::encryption::SaltOrHash;
use crate::format::entry::LogEntry;
use crate::format::nodes::Nodes;
use crate::format::pack::{PackAddress, PackId, PackRecord};
use crate::format::superblock::VolumeContents;
use crate::node::backend::NodeBackend;

/// What a checkpoint spends on naming a pack, at most, and on each of its segments.
const RECORD_BYTES: (u64, u64) = (56, 8);

/// A last metadata pack of this size is always written again, since another would take more room.
const TINY_PACK_BYTES: usize = 16 << 10;

pub(super) enum Occasion {
    /// An audit follows, which deletes what was replaced.
    Opening,
    Usual,
    /// It has much to delete, and does that once others may commit again.
    Checkpoint(Replacement),
    /// No journal is begun.
    End,
}

/// What a batch has added to the history.
struct Absorbed {
    epoch: u64,
    /// The entry with its changes, and those that name new packs.
    changes: Vec<u8>,
    named: Vec<u8>,
}

impl Journal {
    /// Fails unless new changes could be made durable.
    pub fn check_writable(&self) -> Result<()> {
        self.members.check_quorate()?;
        if self.members.is_established() {
            return Ok(());
        }
        // Callers queue here, and one rotation does for all.
        let committer = &mut *self.committer.lock();
        if self.members.is_established() { Ok(()) } else { self.rotate_locked(committer) }
    }

    /// Makes the operations recorded so far durable, as far as `depth` says.
    pub fn commit(&self, depth: CommitScope) -> Result<()> {
        let wanted = self.tail.lock().sequence();
        let is_done = || depth != CommitScope::Sealed && self.durable_sequence() >= wanted;
        if is_done() {
            return Ok(());
        }
        // Callers queue here, and most find that the one before them did their work.
        let committer = &mut *self.committer.lock();
        if is_done() {
            return Ok(());
        }
        self.members.check_quorate()?;
        if committer.journal.is_some() {
            let tail_limit_bytes = (self.placement.lock().journal_limit_bytes() / 4).min(1 << 20);
            let Some(batch) = self.tail.lock().take(depth, tail_limit_bytes) else { return Ok(()) };
            self.append_frame(committer, &batch)?;
            if committer.journal.is_some() {
                return Ok(());
            }
        }
        self.rotate_with(committer, self.take_all(), Occasion::Usual)
    }

    /// Returns the entries that name new packs. Any failure leaves no journal, so that the batch
    /// goes into a rotation.
    pub(super) fn append_frame(&self, committer: &mut Committer, batch: &Batch) -> Result<Vec<u8>> {
        let journal = committer.journal.take();
        let Absorbed { changes, named, .. } = self.absorb(committer, batch)?;
        let mut entries = Vec::new();
        if let Some((PackAddress { pack, offset }, bytes)) = &batch.data {
            let bytes = &self.members.encryption().encrypt_entry(bytes);
            LogEntry::Data { pack: *pack, offset: *offset, bytes }.append_to(&mut entries);
        }
        entries.extend_from_slice(&changes);
        entries.extend_from_slice(&named);
        #[cfg(test)]
        self.flips.strike(super::FlipPoint::Frame, &mut entries);
        let limit_bytes = self.placement.lock().journal_allowed_bytes();
        committer.journal = match entries.is_empty() {
            true => journal,
            false => journal.and_then(|it| it.append(&self.members, &entries, limit_bytes)),
        };
        if committer.journal.is_some() {
            self.note_durable(committer, batch);
        }
        Ok(named)
    }

    pub fn rotate(&self) -> Result<()> {
        self.rotate_locked(&mut self.committer.lock())
    }

    pub fn rotate_at_opening(&self) -> Result<()> {
        self.members.check_quorate()?;
        self.rotate_with(&mut self.committer.lock(), self.take_all(), Occasion::Opening)
    }

    pub(super) fn rotate_locked(&self, committer: &mut Committer) -> Result<()> {
        self.members.check_quorate()?;
        self.rotate_with(committer, self.take_all(), Occasion::Usual)
    }

    /// Rotates if the journal lacks a mirror or is longer than `limit_bytes`.
    pub fn rotate_if_due(&self, limit_bytes: usize) -> Result<()> {
        let committer = &mut *self.committer.lock();
        let is_fine =
            |journal: &JournalWriter| journal.is_whole(&self.members) && journal.len <= limit_bytes;
        if committer.journal.as_ref().is_some_and(is_fine) {
            return Ok(());
        }
        self.rotate_locked(committer)
    }

    /// Makes everything durable and leaves no journal behind.
    pub fn finish(&self) -> Result<()> {
        self.members.check_quorate()?;
        self.rotate_with(&mut self.committer.lock(), self.take_all(), Occasion::End)
    }

    fn take_all(&self) -> Batch {
        self.tail.lock().take(CommitScope::Sealed, 0).expect("a full batch needs no cut")
    }

    /// Adds a batch to the history, and waits for the packs that it needs.
    fn absorb(&self, committer: &mut Committer, batch: &Batch) -> Result<Absorbed> {
        let (mut changes, plain) = (Vec::new(), &batch.changes);
        #[cfg(test)]
        let plain = &self.flipped(super::FlipPoint::Changes, plain);
        LogEntry::Changes(&self.members.encryption().encrypt_entry(plain)).append_to(&mut changes);
        committer.history.extend(&changes);
        let epoch = self.members.claim_epoch(|| self.checked_contents())?;
        self.seal_before(batch.first_open)?;
        let named = self.tail.lock().take_unnamed();
        committer.history.extend(&named);
        Ok(Absorbed { epoch, changes, named })
    }

    pub(super) fn rotate_with(
        &self,
        committer: &mut Committer,
        batch: Batch,
        occasion: Occasion,
    ) -> Result<()> {
        let (members, keep_journal) = (&*self.members, !matches!(occasion, Occasion::End));
        let tidies = matches!(occasion, Occasion::Usual | Occasion::End);
        let mut replacement = match occasion {
            Occasion::Checkpoint(replacement) => Some(replacement),
            _ => None,
        };
        committer.journal = None;
        members.all().iter().for_each(|id| members.node(id).close_mirror());
        let Absorbed { epoch, named, .. } = self.absorb(committer, &batch)?;
        replacement.iter_mut().for_each(|it| it.entries.extend(&named));
        let mut contents = self.checked_contents();
        contents.metadata =
            self.store_metadata(committer, epoch, contents.metadata, replacement)?;
        let (rank, mut journal, mut quorum) = (members.next_rank(), None, Ok(()));
        while keep_journal && journal.is_none() && quorum.is_ok() {
            self.segments.update_placement();
            let mirrors = self.placement.lock().choose_mirrors(members.online(), rank.0 + rank.1);
            let created = JournalWriter::create(members, rank, mirrors).map(|it| journal = it);
            quorum = created.and(members.check_reached(members.online()));
        }
        // The history is in those packs now, so every later root must build on them.
        contents.journal = journal.as_ref().map(|journal| journal.name);
        *self.contents.write() = contents.clone();
        members.advance_rank();
        quorum?;
        members.publish_superblock(contents)?;

        committer.journal = journal;
        members.establish();
        self.note_durable(committer, &batch);
        *self.rotated_at.lock() = rank;
        let has_superseded = !committer.superseded.is_empty();
        if has_superseded {
            self.bury_metadata(&std::mem::take(&mut committer.superseded));
        }
        if tidies {
            self.delete_what_was_replaced(has_superseded);
        }
        Ok(())
    }

    /// What the next root is to name. It overwrites the last on every node alike, so no vote would
    /// show an error in it. The table has a second copy of each record.
    pub(super) fn checked_contents(&self) -> VolumeContents {
        let contents = self.contents.read().clone();
        for record in &contents.metadata {
            let is_sound =
                self.segments.get(record.id()).is_some_and(|it| *it.info() == record.info);
            assert!(is_sound, "a metadata pack's record has changed; test the machine's memory");
        }
        contents
    }

    /// For packs that no root names which a quorum has, or will have.
    pub(super) fn bury_metadata(&self, ids: &[PackId]) {
        let named = BTreeSet::from_iter(self.contents.read().metadata.iter().map(PackRecord::id));
        let wrong = ids.iter().find(|id| !id.is_metadata() || named.contains(id));
        assert!(wrong.is_none(), "pack {wrong:x?} is to be deleted as old metadata, and is not");
        self.segments.queue_for_deletion(ids);
    }

    pub(super) fn delete_what_was_replaced(&self, has_packs: bool) {
        self.remove_old_journals(self.members.readable());
        if has_packs {
            self.segments.delete_queued_metadata();
        }
        self.segments.measure(self.members.readable());
    }

    /// Writes the history, or what replaces it, as coded segments, and reads those back. Returns the
    /// new list of them.
    fn store_metadata(
        &self,
        committer: &mut Committer,
        epoch: u64,
        old: Vec<PackRecord>,
        replacement: Option<Replacement>,
    ) -> Result<Vec<PackRecord>> {
        let (kept, mut list, mut bytes) = match replacement {
            Some(Replacement { packs, entries }) => (0, packs, entries),
            None if committer.history.is_empty() => return Ok(old),
            None => {
                let (tail_len, history_len) = (committer.short_tail.len(), committer.history.len());
                // Without room for both, the short pack stays as it is.
                if tail_len > TINY_PACK_BYTES
                    && !self
                        .placement
                        .lock()
                        .has_space_for_metadata((tail_len + history_len) as u64)
                {
                    committer.short_tail = ChecksummedBytes::default();
                }
                let kept = old.len() - usize::from(!committer.short_tail.is_empty());
                let rewritten: u32 = old[kept..].iter().map(|record| record.info.len).sum();
                assert_eq!(
                    rewritten as usize,
                    committer.short_tail.len(),
                    "the short pack is another"
                );
                let bytes =
                    [committer.short_tail.verified(), committer.history.verified()].concat();
                (kept, old[..kept].to_vec(), bytes.into())
            }
        };
        let garbage_before = committer.superseded.len();
        let (mut last, mut done) = (Vec::new(), 0);
        while done < bytes.len() {
            let pack;
            (pack, last) = self.seal_metadata(epoch, &bytes.verified()[done..])?;
            done += last.len();
            // Garbage, unless all the parts are written.
            committer.superseded.push(pack.id());
            list.push(pack.record());
        }
        assert!(list.is_sorted_by(|a, b| a.id() < b.id()), "metadata is to be named out of order");
        committer.superseded.truncate(garbage_before);
        committer.superseded.extend(old[kept..].iter().map(PackRecord::id));
        committer.set_last_pack(last);
        committer.history = ChecksummedBytes::default();
        Ok(list)
    }

    fn note_durable(&self, committer: &Committer, batch: &Batch) {
        self.durable_sequence.fetch_max(batch.sequence, Relaxed);
        self.note_metadata_size(committer);
    }

    pub(super) fn note_metadata_size(&self, committer: &Committer) {
        let packed_bytes =
            self.contents.read().metadata.iter().map(|it| u64::from(it.info.len)).sum();
        let (packs, segments) = self.segments.counts();
        let voucher_bytes =
            if self.members.encryption().is_encrypted() { size_of::<SaltOrHash>() } else { 0 };
        self.placement.lock().update_metadata(|metadata| {
            metadata.table_bytes =
                packs as u64 * (RECORD_BYTES.0 + voucher_bytes as u64) + segments * RECORD_BYTES.1;
            metadata.packed_bytes = packed_bytes;
            metadata.journalled_bytes = committer.history.len() as u64;
        });
    }

    /// Only for a process that has made its own view durable.
    pub fn remove_old_journals(&self, nodes: Nodes) {
        let (current, spared) =
            (*self.rotated_at.lock(), self.contents.read().spared_epochs.clone());
        assert!(self.members.settings().access.writes(), "a reader is to delete a journal");
        let named = self.contents.read().journal.map(|journal| journal.rank);
        assert!(named.is_none_or(|rank| rank >= current), "the root's journal is to be deleted");
        let members = self.members.clone();
        let remove = move |vault: &dyn NodeBackend| {
            let mut ranks = vault.list_journals()?;
            ranks.retain(|rank| *rank < current && !spared.contains(&rank.0));
            // One of an epoch that this history has not claimed may be a copy's.
            ranks.retain(|rank| members.is_in_history(rank.0));
            if ranks.is_empty() { Ok(()) } else { vault.remove_journals(&ranks) }
        };
        let results = self.members.run_each(nodes, |_| remove.clone());
        let failed = results.into_iter().filter(|(_, result)| result.is_err());
        self.segments.note_leftovers(failed.map(|(node, _)| node).collect());
    }
}
