//! Seals metadata packs, and reads each back before anything relies on it.
//!
//! A bit that flips before a pack is encoded is in all its shards alike, under right checksums.
//! Only a comparison with the original bytes shows it. This takes no lock of its own, so a
//! checkpoint and a rotation may each write a pack at the same time.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[cfg(test)]
use super::bit_flips::BitFlips;
use crate::cluster::Cluster;
use crate::cluster::placement::Placement;
use crate::code::CodeKind;
use crate::config::journal::METADATA_WRITE_ATTEMPTS;
use crate::error::{Error, Result};
use crate::format::pack::PackId;
use crate::node::io::buffer::{Buffer, Bytes};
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
        first: PackId,
    ) -> Self {
        Self {
            cluster: cluster.clone(),
            placement: placement.clone(),
            packs: packs.clone(),
            next_id: AtomicU64::new(first.0),
            #[cfg(test)]
            bit_flips: Arc::default(),
        }
    }

    /// Another writer, for the ids from `first` on.
    pub fn sibling(&self, first: PackId) -> Self {
        #[cfg_attr(not(test), expect(unused_mut))]
        let mut sibling = Self::new(&self.cluster, &self.placement, &self.packs, first);
        #[cfg(test)]
        sibling.bit_flips.clone_from(&self.bit_flips);
        sibling
    }

    /// Keeps new packs from taking an id below `id`.
    pub fn skip_ids_below(&self, id: PackId) {
        self.next_id.fetch_max(id.0, Relaxed);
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

/// Reads a metadata pack, and checks it against a spare shard or, with the key, against its hash.
/// Returns the bytes of its data shards.
pub(super) fn read_verified(
    cluster: &Cluster,
    packs: &PackStore,
    pack: &Arc<Pack>,
) -> Result<Vec<Bytes>> {
    if let Some(shards) = packs.cross_checker().read_metadata_cross_checked(pack)? {
        return Ok(shards);
    }
    let (len, encryption) = (pack.info().len as usize, cluster.encryption());
    let shards = read_range(packs, pack, 0..len)?;
    let has_right_hash =
        |bytes: &mut [u8]| encryption.metadata_hash(bytes) == pack.info().salt_or_hash;
    if encryption.key().is_none() || has_right_hash(&mut joined(&shards)) {
        return Ok(shards);
    }
    let bytes = packs.reader().read_authentic(pack, 0..len, has_right_hash)?;
    Ok(vec![Buffer::copy_of(&bytes).into()])
}

/// Reads a range of a metadata pack from all its shards at once, past this process's caches.
pub(super) fn read_range(
    packs: &PackStore,
    pack: &Arc<Pack>,
    Range { mut start, end }: Range<usize>,
) -> Result<Vec<Bytes>> {
    let (reader, options) = (packs.stored_reader(), ReadOptions::no_read_ahead());
    let mut reads = Vec::new();
    while start < end {
        reads.push(reader.begin_stored(pack, start as u32, end - start, &options)?);
        start = (start + 1).next_multiple_of(pack.locate(start as u32).0.shard_bytes());
    }
    reads.into_iter().map(|read| reader.end_stored(read, &options)).collect()
}

pub(super) fn joined(parts: &[Bytes]) -> Vec<u8> {
    Vec::from_iter(parts.iter().map(|part| &part[..])).concat()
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
