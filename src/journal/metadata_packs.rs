//! Seals metadata packs, and reads each back before anything relies on it.
//!
//! A bit that flips before a pack is encoded is in all its shards alike, under right checksums.
//! Only a comparison with the original bytes shows it. This takes no lock of its own, so a
//! checkpoint and a rotation may each write a pack at the same time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[cfg(test)]
use super::bit_flips::BitFlips;
use super::superblock::SuperblockContents;
use crate::cluster::Cluster;
use crate::cluster::placement::Placement;
use crate::code::CodeKind;
use crate::config::journal::METADATA_WRITE_ATTEMPTS;
use crate::error::{Error, Result};
use crate::format::pack::PackId;
use crate::node::shard::Shard;
use crate::pack::{Pack, PackStore, ReadAhead, ReadOptions, segment_capacity};
use crate::runtime::Mutex;

/// Writes metadata packs, and gives out their ids.
pub(super) struct MetadataPackWriter {
    cluster: Arc<Cluster>,
    placement: Arc<Mutex<Placement>>,
    packs: Arc<PackStore>,
    next_id: AtomicU64,
    #[cfg(test)]
    bit_flips: Arc<BitFlips>,
}

impl MetadataPackWriter {
    pub fn new(
        cluster: &Arc<Cluster>,
        placement: &Arc<Mutex<Placement>>,
        packs: &Arc<PackStore>,
        superblock: &SuperblockContents,
    ) -> Self {
        let last = superblock.inspect(|contents| contents.metadata.last().map(|it| it.id()));
        let next = last.map_or(PackId::FIRST_METADATA, |last| last.after(1));
        Self {
            cluster: cluster.clone(),
            placement: placement.clone(),
            packs: packs.clone(),
            next_id: AtomicU64::new(next.0 | PackId::FIRST_METADATA.0),
            #[cfg(test)]
            bit_flips: Arc::default(),
        }
    }

    /// The id that the next pack will get.
    pub fn next_id(&self) -> PackId {
        PackId(self.next_id.load(Relaxed))
    }

    /// The most bytes that one pack would hold now.
    pub fn pack_capacity(&self) -> usize {
        segment_capacity(CodeKind::Rs, &self.placement.lock().place_metadata(usize::MAX))
    }

    pub fn has_space_for(&self, bytes: usize) -> bool {
        self.placement.lock().has_space_for_metadata(bytes as u64)
    }

    /// Seals the front of `entries` as a new metadata pack. Returns the pack and those bytes, as
    /// the nodes have given them back.
    pub fn seal(&self, epoch: u64, entries: &[u8]) -> Result<(Arc<Pack>, Vec<u8>)> {
        for _ in 0..METADATA_WRITE_ATTEMPTS {
            let id = PackId(self.next_id.fetch_add(1, Relaxed));
            let is_free = id.is_metadata() && self.packs.table().get(id).is_none();
            assert!(is_free, "pack {id:x?} is taken");
            let placement = self.placement.lock().place_metadata(entries.len());
            let front = &entries[..entries.len().min(segment_capacity(CodeKind::Rs, &placement))];
            #[cfg(test)]
            let (front, sent) = &self.bit_flips.flip_in_pack(front);
            #[cfg(not(test))]
            let sent = front;
            let pack = self.packs.writer().seal_metadata(id, epoch, placement, sent)?;
            let has_right_hash =
                self.cluster.encryption().metadata_hash(front) == pack.info().salt_or_hash;
            match self.read_back(&pack) {
                Ok(stored) if stored == *front && has_right_hash => return Ok((pack, stored)),
                Ok(_) => self.packs.deleter().queue_for_deletion(&[id]),
                Err(error) => {
                    self.packs.deleter().queue_for_deletion(&[id]);
                    self.cluster.quorum().check_reached(self.cluster.members().online())?;
                    return Err(error);
                }
            }
            log::error!("pack {:x} was stored with wrong bytes; test this machine's memory", id.0);
        }
        Err(Error::FailedReadBack { cause: "the nodes gave other bytes back" })
    }

    /// Reads a pack from the disks themselves, past the kernel's cache too, unless shards have to
    /// be decoded.
    fn read_back(&self, pack: &Arc<Pack>) -> Result<Vec<u8>> {
        let (segment, len) = (pack.segment(0), pack.info().len as usize);
        let (positions, health) = (segment.used_positions(), self.packs.health());
        if (positions - health.intact_positions(pack)).is_empty() {
            let reads = Vec::from_iter(positions.iter().map(|position| {
                let id = health.shard_source(&segment, position).id;
                self.cluster.members().node(id.node).run(move |backend| Shard::inspect(backend, id))
            }));
            let mut bytes = Vec::with_capacity(len.next_multiple_of(segment.shard_bytes()));
            let mut add = |shard: Shard| bytes.extend_from_slice(&shard.bytes);
            if reads.into_iter().try_for_each(|read| read.wait().map(&mut add)).is_ok() {
                bytes.truncate(len);
                return Ok(bytes);
            }
        }
        read_uncached(&self.packs, pack, len)
    }

    #[cfg(test)]
    pub fn bit_flips(&self) -> &Arc<BitFlips> {
        &self.bit_flips
    }
}

/// Reads the first `len` of a pack's stored bytes, past this process's caches.
pub(super) fn read_uncached(packs: &PackStore, pack: &Arc<Pack>, len: usize) -> Result<Vec<u8>> {
    let options = ReadOptions { read_ahead: ReadAhead::Off, ..ReadOptions::default() };
    let (reader, mut bytes) = (packs.stored_reader(), Vec::new());
    while bytes.len() < len {
        let read = reader.begin_stored(pack, bytes.len() as u32, len - bytes.len(), &options)?;
        bytes.extend_from_slice(&reader.end_stored(read, &options)?);
    }
    Ok(bytes)
}
