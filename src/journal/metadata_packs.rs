//! Seals metadata packs, and reads each back before anything relies on it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Journal;
use crate::code::CodeKind;
use crate::error::{Error, Result};
use crate::format::pack::PackId;
use crate::node::shard::Shard;
use crate::pack;
use crate::pack::{Pack, ReadAhead, ReadOptions};

/// A flipped bit seldom strikes twice, so a pack that differs is written again.
const ATTEMPTS: usize = 3;

impl Journal {
    /// Takes the front of `entries` into a new metadata pack. Returns it with those bytes, as the
    /// nodes have given them back.
    pub(super) fn seal_metadata(&self, epoch: u64, entries: &[u8]) -> Result<(Arc<Pack>, Vec<u8>)> {
        for _ in 0..ATTEMPTS {
            let id = PackId(self.next_metadata.fetch_add(1, Relaxed));
            assert!(id.is_metadata() && self.segments.get(id).is_none(), "pack {id:x?} is taken");
            let site = self.placement.lock().place_metadata(entries.len());
            let front = &entries[..entries.len().min(pack::segment_capacity(CodeKind::Rs, &site))];
            #[cfg(test)]
            let (front, sent) = &self.flip_in_pack(front);
            #[cfg(not(test))]
            let sent = front;
            let pack = self.segments.seal_metadata(id, epoch, site, sent)?;
            let is_vouched =
                self.members.encryption().metadata_hash(front) == pack.info().salt_or_hash;
            match self.read_back(&pack) {
                Ok(stored) if stored == *front && is_vouched => return Ok((pack, stored)),
                Ok(_) => self.segments.queue_for_deletion(&[id]),
                Err(error) => {
                    self.segments.queue_for_deletion(&[id]);
                    return self.members.check_reached(self.members.online()).and(Err(error));
                }
            }
            log::error!("pack {:x} was stored with wrong bytes; test this machine's memory", id.0);
        }
        Err(Error::FailedReadBack { cause: "the nodes gave other bytes back" })
    }

    /// From the disks themselves, past the kernel's cache too, unless shards have to be decoded.
    fn read_back(&self, pack: &Arc<Pack>) -> Result<Vec<u8>> {
        let (segment, len) = (pack.segment(0), pack.info().len as usize);
        if (segment.used_positions() - self.segments.intact_positions(pack)).is_empty() {
            let reads = Vec::from_iter(segment.used_positions().iter().map(|position| {
                let id = self.segments.shard_source(&segment, position).id;
                self.members.node(id.node).run(move |vault| Shard::inspect(vault, id))
            }));
            let mut bytes = Vec::with_capacity(len.next_multiple_of(segment.shard_bytes()));
            let mut add = |shard: Shard| bytes.extend_from_slice(&shard.bytes);
            if reads.into_iter().try_for_each(|read| read.wait().map(&mut add)).is_ok() {
                bytes.truncate(len);
                return Ok(bytes);
            }
        }
        self.read_front(pack, len)
    }

    /// The first `len` of a pack's stored bytes, by none of our caches.
    pub(super) fn read_front(&self, pack: &Arc<Pack>, len: usize) -> Result<Vec<u8>> {
        let (manner, mut bytes) =
            (ReadOptions { read_ahead: ReadAhead::Off, ..ReadOptions::default() }, Vec::new());
        while bytes.len() < len {
            let (offset, rest) = (bytes.len() as u32, len - bytes.len());
            let read = self.segments.begin_stored(pack, offset, rest, &manner)?;
            bytes.extend_from_slice(&self.segments.end_stored(read, &manner)?);
        }
        Ok(bytes)
    }
}
