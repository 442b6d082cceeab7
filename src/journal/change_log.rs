//! The end of the change log: the entries that only the journal has, until a rotation stores them
//! in metadata packs.
//!
//! Each rotation would add a tiny pack. So a short last pack is kept in memory too, and is written
//! again together with the entries that follow it. All of this lies under the commit lock.

use std::collections::BTreeSet;

use super::checksummed::ChecksummedBytes;
use super::metadata_packs::MetadataPackWriter;
use crate::config::journal::TINY_METADATA_PACK_BYTES;
use crate::config::placement::SHORT_METADATA_BYTES;
use crate::error::Result;
use crate::format::pack::{PackId, PackRecord};

/// A checkpoint that a rotation is to store in place of the old metadata.
pub(super) struct Replacement {
    /// The checkpoint's packs that have been written already.
    pub packs: Vec<PackRecord>,
    /// The packs of the runs that the checkpoint names.
    pub run_packs: BTreeSet<PackId>,
    /// The rest of the checkpoint, and all that has been logged since it began.
    pub entries: ChecksummedBytes,
}

/// What the next rotation has to store, and what it may then delete.
#[derive(Default)]
pub(crate) struct ChangeLog {
    /// The bytes of the last metadata pack, if that is short. Otherwise this is empty.
    short_pack: ChecksummedBytes,
    /// The entries that are in no metadata pack yet.
    unpacked: ChecksummedBytes,
    /// Metadata packs that have been replaced, but that a superblock on some node may still name.
    superseded: Vec<PackId>,
}

impl ChangeLog {
    pub fn append(&mut self, entries: &[u8]) {
        self.unpacked.extend(entries);
    }

    /// The length of the entries that are in no metadata pack yet.
    pub fn unpacked_len(&self) -> usize {
        self.unpacked.len()
    }

    /// Takes note of the last metadata pack, whose bytes are `parts`, joined.
    pub fn set_last_pack(&mut self, parts: &[&[u8]]) {
        let is_short = parts.iter().map(|part| part.len()).sum::<usize>() < SHORT_METADATA_BYTES;
        self.short_pack = if is_short { parts.concat() } else { Vec::new() }.into();
    }

    /// Stores the unpacked entries, or the `replacement` of all metadata, in new packs. `old` lists
    /// the metadata packs so far, and the new list is returned.
    pub(super) fn store(
        &mut self,
        writer: &MetadataPackWriter,
        epoch: u64,
        old: Vec<PackRecord>,
        replacement: Option<Replacement>,
    ) -> Result<Vec<PackRecord>> {
        let (kept, mut list, mut bytes) = match replacement {
            Some(Replacement { packs, entries, .. }) => (0, packs, entries),
            None if self.unpacked.is_empty() => return Ok(old),
            None => {
                // Without space for both, the short pack stays as it is.
                if self.short_pack.len() > TINY_METADATA_PACK_BYTES
                    && !writer.has_space_for(self.short_pack.len() + self.unpacked.len())
                {
                    self.short_pack = ChecksummedBytes::default();
                }
                let kept = old.len() - usize::from(!self.short_pack.is_empty());
                let repacked: u32 = old[kept..].iter().map(|record| record.info.len).sum();
                assert_eq!(
                    repacked as usize,
                    self.short_pack.len(),
                    "the short pack in memory is not the last metadata pack"
                );
                let bytes = [self.short_pack.verified(), self.unpacked.verified()].concat();
                (kept, old[..kept].to_vec(), bytes.into())
            }
        };
        let superseded_before = self.superseded.len();
        let (mut last, mut done) = (Vec::new(), 0);
        while done < bytes.len() {
            let pack;
            (pack, last) = writer.seal(epoch, &bytes.verified()[done..])?;
            done += last.len();
            // The pack is garbage unless all that follow it are written too.
            self.superseded.push(pack.id());
            list.push(pack.record());
        }
        assert!(list.is_sorted_by(|a, b| a.id() < b.id()), "metadata is to be named out of order");
        self.superseded.truncate(superseded_before);
        self.superseded.extend(old[kept..].iter().map(PackRecord::id));
        self.unpacked = ChecksummedBytes::default();
        self.set_last_pack(&[&last]);
        Ok(list)
    }

    /// Notes that a checkpoint has taken the place of the `old` packs, and of the first
    /// `packed_len` bytes of the unpacked entries. `last_pack` has the bytes of its last pack.
    pub fn note_checkpoint(&mut self, old: &[PackRecord], packed_len: usize, last_pack: &[u8]) {
        self.superseded.extend(old.iter().map(PackRecord::id));
        self.unpacked.take_front(packed_len);
        self.set_last_pack(&[last_pack]);
    }

    /// Takes the replaced packs, once a quorum has a superblock that names none of them.
    pub fn take_superseded(&mut self) -> Vec<PackId> {
        std::mem::take(&mut self.superseded)
    }

    /// Flips a bit in each buffer, as faulty memory would.
    #[cfg(test)]
    pub fn flip(&mut self, bit: usize) {
        self.unpacked.flip(bit);
        self.short_pack.flip(bit);
    }
}
