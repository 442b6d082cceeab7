//! Replaces the history with the state that it has led to. That is written beside the commits, up
//! to a cut in the journal. A new root then names it, with the same journal. If the journal has
//! ended meanwhile, a rotation puts it in force, followed by what has been logged since.
//!
//! Each pack is read back as soon as it is sealed, and its entries are parsed and checked. So the check
//! holds one pack at a time, and no lock that a commit needs.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::buffer::CommitScope;
use super::checksummed::ChecksummedBytes;
use super::commit::Occasion;
use super::{Committer, Journal};
use crate::cluster::placement::SHORT_METADATA_BYTES;
use crate::code::CodeKind;
use crate::error::{Error, Result};
use crate::format::entry::LogEntry;
use crate::format::journal::JournalName;
use crate::format::pack::PackRecord;
use crate::pack;
use crate::pack::Pack;
use crate::runtime::MutexGuard;

/// A commit may have to wait while one pack is written, so they are kept short.
const PACK_BYTES: usize = 4 << 20;

const UNPARSABLE: Error = Error::FailedReadBack { cause: "it does not parse" };

/// Dropped before its end, it leaves nothing.
pub(crate) struct CheckpointWriter<'a> {
    log: &'a Journal,
    _alone: MutexGuard<'a, ()>,
    written: Vec<Arc<Pack>>,
    unwritten: ChecksummedBytes,
    /// The front of an entry that has been read back in part.
    unparsed: Vec<u8>,
    is_checked: bool,
    /// What the next pack is expected to hold.
    pack_bytes: usize,
}

/// How far a checkpoint goes.
struct Cut {
    journal: JournalName,
    history_len: usize,
}

/// What a rotation stores in place of the metadata.
pub(super) struct Replacement {
    pub packs: Vec<PackRecord>,
    pub entries: ChecksummedBytes,
}

impl Journal {
    /// `freeze` sets the state aside that is to be written, and returns a guard that keeps
    /// operations out.
    pub fn begin_checkpoint<Guard>(
        &self,
        freeze: impl FnOnce() -> Guard,
    ) -> Result<CheckpointWriter<'_>> {
        self.check_writable()?;
        let _alone = self.checkpointing.lock();
        self.members.check_authoritative()?;
        self.first_unnamed_metadata.store(self.next_metadata.load(Relaxed), Relaxed);
        let guard = freeze();
        self.tail.lock().begin_sequel();
        drop(guard);
        let site = self.placement.lock().place_metadata(usize::MAX);
        let pack_bytes = PACK_BYTES.min(pack::segment_capacity(CodeKind::Rs, &site));
        let (written, unwritten, unparsed, is_checked) = Default::default();
        let mut checkpoint = CheckpointWriter {
            log: self,
            _alone,
            written,
            unwritten,
            unparsed,
            is_checked,
            pack_bytes,
        };
        checkpoint.add_packs()?;
        Ok(checkpoint)
    }

    /// Whether a pack's record in memory is as it was when the pack was sealed.
    fn vouches_for(&self, pack: &Arc<Pack>) -> bool {
        let is_in_place = self.segments.get(pack.id()).is_some_and(|it| Arc::ptr_eq(&it, pack));
        pack.is_retired()
            || is_in_place && self.with_pack_usage(|it| it.matches_record(pack.info()))
    }
}

/// Is shown the state's changes as they have been read back, and fails if any is wrong.
type Check<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

impl CheckpointWriter<'_> {
    /// Adds the next of the state's changes, and has those checked that have been stored so far.
    pub fn add(&mut self, changes: &[u8], check: Check) -> Result<()> {
        #[cfg(test)]
        let changes = &self.log.flipped(super::FlipPoint::Checkpoint(0), changes);
        self.put(LogEntry::Changes(&self.log.members.encryption().encrypt_entry(changes)), check)
    }

    /// Adds the records of the data packs, which come first.
    fn add_packs(&mut self) -> Result<()> {
        for pack in self.log.segments.all().iter().filter(|it| !it.id().is_metadata()) {
            if !self.log.vouches_for(pack) {
                return Err(Error::MemoryFault { cause: "a pack's record has changed" });
            }
            self.put(LogEntry::Sealed(pack.record()), &mut |_| Err(UNPARSABLE))?;
        }
        Ok(())
    }

    fn put(&mut self, entry: LogEntry, check: Check) -> Result<()> {
        let mut bytes = Vec::new();
        entry.append_to(&mut bytes);
        self.unwritten.extend(&bytes);
        while self.unwritten.len() > self.pack_bytes {
            let stored = self.write_pack()?;
            self.check_entries(&stored, check)?;
        }
        Ok(())
    }

    /// Returns its bytes, as they have been read back.
    fn write_pack(&mut self) -> Result<Vec<u8>> {
        let epoch = self.log.members.own_epoch().ok_or(Error::MaybeStale)?;
        let (pack, stored) = self.log.seal_metadata(epoch, self.unwritten.verified())?;
        self.written.push(pack);
        self.unwritten.take_front(stored.len());
        Ok(stored)
    }

    /// Parses the next bytes as a mount would.
    fn check_entries(&mut self, stored: &[u8], check: Check) -> Result<()> {
        self.unparsed.extend_from_slice(stored);
        let mut rest = &self.unparsed[..];
        for entry in LogEntry::parse_all(&mut rest) {
            match entry {
                LogEntry::Sealed(record) if record.is_valid() => {
                    let own = self.log.segments.get(record.id());
                    if own.is_some_and(|pack| *pack.info() != record.info) {
                        return Err(Error::FailedReadBack { cause: "a pack's record is wrong" });
                    }
                }
                LogEntry::Changes(stored) => {
                    check(&self.log.members.encryption().decrypt_entry(stored).ok_or(UNPARSABLE)?)?
                }
                _ => return Err(UNPARSABLE),
            }
        }
        self.unparsed.drain(..self.unparsed.len() - rest.len());
        Ok(())
    }

    /// After the state's last changes. The bytes that fill no pack yet are checked where they wait: they
    /// keep their checksum until their pack has been read back and compared with them.
    pub fn verify_remainder(&mut self, check: Check) -> Result<()> {
        let rest = self.unwritten.verified().to_vec();
        self.check_entries(&rest, check)?;
        self.is_checked = self.unparsed.is_empty();
        if self.is_checked { Ok(()) } else { Err(UNPARSABLE) }
    }

    /// Puts it in force, and deletes the history that it replaces.
    pub fn finish(mut self) -> Result<()> {
        assert!(self.is_checked, "a checkpoint is to replace the history unchecked");
        let log = self.log;
        let (cut, mut last) = (self.catch_up()?, Vec::new());
        while self.unwritten.len() > if cut.is_some() { 0 } else { SHORT_METADATA_BYTES } {
            last = self.write_pack()?;
        }
        let mut committer = log.committer.lock();
        log.members.check_authoritative()?;
        log.check_memory()?;
        let journal = committer.journal.as_ref().map(|journal| journal.name);
        match cut.filter(|cut| Some(cut.journal) == journal) {
            Some(cut) => self.publish(&mut committer, &cut, last)?,
            None => self.rotate(&mut committer)?,
        }
        drop(committer);
        log.delete_what_was_replaced(true);
        Ok(())
    }

    /// Commits and takes in all that has been logged since the beginning. Its data is sealed, so
    /// the checkpoint needs nothing of the journal. None if there is no journal to go on with.
    fn catch_up(&mut self) -> Result<Option<Cut>> {
        let log = self.log;
        let committer = &mut *log.committer.lock();
        log.members.check_quorate()?;
        let mut tail = log.tail.lock();
        let sequel = tail.take_sequel();
        let batch = committer.journal.as_ref().and_then(|_| tail.take(CommitScope::Sealed, 0));
        drop(tail);
        self.unwritten.extend(&sequel.entries(log.members.encryption()));
        let Some(batch) = batch else { return Ok(None) };
        self.unwritten.extend(&log.append_frame(committer, &batch)?);
        let Some(journal) = &committer.journal else { return Ok(None) };
        let (nonce, len) = (journal.name.nonce, journal.entries_len);
        let mut covers = Vec::new();
        LogEntry::Covers { nonce, len }.append_to(&mut covers);
        self.unwritten.extend(&covers);
        Ok(Some(Cut { journal: journal.name, history_len: committer.history.len() }))
    }

    /// The old root and the new lead to the same state, so either may be the one that lasts.
    fn publish(&mut self, committer: &mut Committer, cut: &Cut, last: Vec<u8>) -> Result<()> {
        let log = self.log;
        assert!(self.unwritten.is_empty(), "a checkpoint is to be put in force unfinished");
        let packs = self.written.drain(..).map(|pack| pack.record()).collect();
        let old = std::mem::replace(&mut log.contents.write().metadata, packs);
        committer.superseded.extend(old.iter().map(PackRecord::id));
        committer.history.take_front(cut.history_len);
        committer.set_last_pack(last);
        log.note_metadata_size(committer);
        log.members.advance_rank();
        let contents = log.checked_contents();
        log.members.publish_superblock(contents).inspect_err(|_| committer.journal = None)?;
        log.bury_metadata(&std::mem::take(&mut committer.superseded));
        Ok(())
    }

    fn rotate(&mut self, committer: &mut Committer) -> Result<()> {
        let mut tail = self.log.tail.lock();
        let (batch, sequel) = (tail.take(CommitScope::Sealed, 0), tail.end_sequel());
        drop(tail);
        let packs = self.written.iter().map(|pack| pack.record()).collect();
        let sequel = sequel.entries(self.log.members.encryption());
        let replacement =
            Replacement { packs, entries: [self.unwritten.take(), sequel].concat().into() };
        let batch = batch.expect("a full batch needs no cut");
        self.log.rotate_with(committer, batch, Occasion::Checkpoint(replacement))
    }
}

impl Drop for CheckpointWriter<'_> {
    fn drop(&mut self) {
        let log = self.log;
        log.tail.lock().end_sequel();
        let first = self.written.first().map(|pack| pack.id());
        if first.is_some() && log.contents.read().metadata.first().map(PackRecord::id) != first {
            log.bury_metadata(&Vec::from_iter(self.written.iter().map(|pack| pack.id())));
        }
        log.first_unnamed_metadata.store(u64::MAX, Relaxed);
    }
}
