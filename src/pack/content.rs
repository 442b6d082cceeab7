//! Reads a pack's content: its stored bytes, decrypted if the volume is encrypted. Bytes that have been
//! altered behind their checksums are decoded from the other nodes.

use std::ops::Range;
use std::sync::Arc;

use super::PackStore;
use super::codeword::subsets;
use super::contradiction::SegmentDispute;
use super::pack::{Pack, Segment};
use super::read::{PendingStoredRead, ReadOptions, unreadable};
use crate::code::{NodeIndex, NodeSet};
use crate::crypto::PackKey;
use crate::error::Result;
use crate::format::encryption::{BLOCK_BYTES, STORED_BLOCK_BYTES};
use crate::node::io::buffer::{Buffer, Bytes};

/// A read that has been started.
pub(crate) struct PendingRead {
    front: PendingStoredRead,
    /// If it is to be decrypted.
    content: Option<(Arc<Pack>, Range<usize>)>,
}

/// The part of some stored bytes that lies in one shard.
pub(super) struct ShardRange {
    pub segment: Segment,
    pub position: NodeIndex,
    pub range: Range<usize>,
}

pub(super) fn shard_ranges(pack: &Arc<Pack>, mut stored: Range<usize>) -> Vec<ShardRange> {
    let next = || {
        let (segment, place) = (!stored.is_empty()).then(|| pack.locate(stored.start as u32))?;
        let shard_bytes = segment.shard_bytes();
        let (position, start) = (NodeIndex((place / shard_bytes) as u8), place % shard_bytes);
        let range = start..shard_bytes.min(start + stored.len());
        stored.start += range.len();
        Some(ShardRange { segment, position, range })
    };
    std::iter::from_fn(next).collect()
}

impl PackStore {
    pub(super) fn key_of(&self, pack: &Pack) -> Option<PackKey> {
        let salt = pack.info().salt_or_hash.filter(|_| !pack.id().is_metadata())?;
        Some(self.members.encryption().key()?.for_pack(salt))
    }

    /// Starts reading the front of the `len` bytes at `offset` of a data pack.
    pub fn begin_read(
        &self,
        pack: &Arc<Pack>,
        offset: u32,
        len: usize,
        manner: &ReadOptions,
    ) -> Result<PendingRead> {
        let content = offset as usize..offset as usize + len;
        let stored = pack.info().stored_range(&content).ok_or_else(|| unreadable(pack))?;
        let front = self.begin_stored(pack, stored.start as u32, stored.len(), manner)?;
        let is_encrypted = self.members.encryption().is_encrypted();
        Ok(PendingRead { front, content: is_encrypted.then(|| (pack.clone(), content)) })
    }

    /// At least one byte, verified.
    pub fn end_read(
        &self,
        PendingRead { front, content }: PendingRead,
        manner: &ReadOptions,
    ) -> Result<Bytes> {
        let front = self.end_stored(front, manner)?;
        let Some((pack, content)) = content else { return Ok(front) };
        let found = self.key_of(&pack).zip(pack.info().stored_range(&content));
        let (key, stored) = found.ok_or_else(|| unreadable(&pack))?;
        let (mut buffer, first) = (Buffer::new(stored.len()), content.start / BLOCK_BYTES);
        buffer[..front.len()].copy_from_slice(&front);
        self.fill_stored(&pack, stored.start + front.len(), &mut buffer[front.len()..], manner)?;
        if !key.decrypt(first, &mut buffer) {
            for (index, start) in stored.clone().step_by(STORED_BLOCK_BYTES).enumerate() {
                let open = |bytes: &mut [u8]| key.decrypt(first + index, bytes);
                let block = self.read_authentic(
                    &pack,
                    start..stored.end.min(start + STORED_BLOCK_BYTES),
                    open,
                )?;
                buffer[index * BLOCK_BYTES..][..block.len()].copy_from_slice(&block);
            }
        }
        Ok(Bytes::from(buffer).slice(content.start % BLOCK_BYTES, content.len()))
    }

    pub fn read(
        &self,
        pack: &Arc<Pack>,
        offset: u32,
        len: usize,
        manner: &ReadOptions,
    ) -> Result<Bytes> {
        self.end_read(self.begin_read(pack, offset, len, manner)?, manner)
    }

    pub(super) fn fill_stored(
        &self,
        pack: &Arc<Pack>,
        mut offset: usize,
        mut out: &mut [u8],
        manner: &ReadOptions,
    ) -> Result<()> {
        while !out.is_empty() {
            let bytes = self
                .end_stored(self.begin_stored(pack, offset as u32, out.len(), manner)?, manner)?;
            out[..bytes.len()].copy_from_slice(&bytes);
            (offset, out) = (offset + bytes.len(), &mut out[bytes.len()..]);
        }
        Ok(())
    }

    /// Stored bytes as `accept` has left them. If it refuses those that the nodes give, ever more of
    /// them are done without: a repair without the key may have carried one node's alteration to others.
    pub fn read_authentic(
        &self,
        pack: &Arc<Pack>,
        stored: Range<usize>,
        accept: impl Fn(&mut [u8]) -> bool,
    ) -> Result<Vec<u8>> {
        let (bytes, suspects) =
            self.search_authentic(pack, stored.clone(), accept, &ReadOptions::no_read_ahead())?;
        if !suspects.is_empty() {
            let mut segments =
                Vec::from_iter(shard_ranges(pack, stored).into_iter().map(|it| it.segment));
            segments.dedup_by_key(|segment| segment.index);
            self.examine_suspects(&segments, suspects)?;
        }
        Ok(bytes)
    }

    /// Like `read_authentic`, but it blames nobody. It says which positions it has done without.
    pub(super) fn search_authentic(
        &self,
        pack: &Arc<Pack>,
        stored: Range<usize>,
        accept: impl Fn(&mut [u8]) -> bool,
        manner: &ReadOptions,
    ) -> Result<(Vec<u8>, NodeSet)> {
        let mut given = vec![0; stored.len()];
        self.fill_stored(pack, stored.start, &mut given, manner)?;
        let accepted = |mut bytes: Vec<u8>| accept(&mut bytes).then_some(bytes);
        if let Some(bytes) = accepted(given.clone()) {
            return Ok((bytes, NodeSet::EMPTY));
        }
        pack.note_altered();
        let (pieces, holders) = (shard_ranges(pack, stored), self.present_positions(pack));
        let (sources, quick) =
            (NodeSet::from_iter(pieces.iter().map(|it| it.position)), self.quick_helpers(pack));
        // A search in vain takes seconds, and a pack has many blocks.
        let spare = holders.len().saturating_sub(pack.geometry().data());
        let most = if pack.was_searched_in_vain(holders) { spare.min(2) } else { spare };
        let may_matter = |set: &NodeSet| !(sources - (quick - *set)).is_empty();
        for suspects in subsets(holders, 1..=most).filter(may_matter) {
            if let Some(bytes) =
                self.do_without(suspects, &pieces, &given, manner)?.and_then(accepted)
            {
                return Ok((bytes, suspects));
            }
        }
        pack.note_search_failed(holders);
        for ShardRange { segment, range, .. } in &pieces {
            let sub_chunks = range.start / segment.width()..range.end.div_ceil(segment.width());
            self.note_dispute(segment, SegmentDispute { among: holders, sub_chunks });
        }
        Err(unreadable(pack))
    }

    /// `given`, with all that may have come from the `shunned` decoded from the others.
    fn do_without(
        &self,
        shunned: NodeSet,
        pieces: &[ShardRange],
        given: &[u8],
        manner: &ReadOptions,
    ) -> Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        for ShardRange { segment, position, range } in pieces {
            if (self.quick_helpers(&segment.pack) - shunned).contains(*position) {
                bytes.extend_from_slice(&given[bytes.len()..][..range.len()]);
                continue;
            }
            let run = range.start / segment.width()..range.end.div_ceil(segment.width());
            let Some(run) = self.decode_run(segment, *position, &run, shunned, manner)? else {
                return Ok(None);
            };
            bytes.extend_from_slice(&run[range.start % segment.width()..][..range.len()]);
        }
        Ok(Some(bytes))
    }
}
