//! Reads a pack's content: its stored bytes, decrypted if the volume is encrypted. Bytes that pass
//! their checksums and fail their tags are decoded from the other nodes.

use std::ops::Range;
use std::sync::Arc;

use super::authenticator::Authenticator;
use super::stored::{PendingStoredRead, StoredReader};
use crate::cluster::Cluster;
use crate::error::Result;
use crate::format::encryption::{BLOCK_BYTES, STORED_BLOCK_BYTES};
use crate::node::io::buffer::{Buffer, Bytes};
use crate::pack::damage::Examiner;
use crate::pack::options::ReadOptions;
use crate::pack::table::{Pack, ShardRange};

/// A read of content that has been started.
pub(crate) struct PendingRead {
    /// The read of the stored bytes that lie in the first shard.
    front: PendingStoredRead,
    /// On an encrypted volume, the pack and the range of its content that is wanted.
    to_decrypt: Option<(Arc<Pack>, Range<usize>)>,
}

/// Reads the content of packs.
pub(crate) struct PackReader {
    cluster: Arc<Cluster>,
    stored_reader: Arc<StoredReader>,
    authenticator: Arc<Authenticator>,
    examiner: Arc<Examiner>,
}

impl PackReader {
    pub(in crate::pack) fn new(
        cluster: &Arc<Cluster>,
        stored_reader: &Arc<StoredReader>,
        authenticator: &Arc<Authenticator>,
        examiner: &Arc<Examiner>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            stored_reader: stored_reader.clone(),
            authenticator: authenticator.clone(),
            examiner: examiner.clone(),
        })
    }

    /// Begins and ends a read. See [`Self::end_read`] for how many bytes it returns.
    pub fn read(
        &self,
        pack: &Arc<Pack>,
        offset: u32,
        len: usize,
        options: &ReadOptions,
    ) -> Result<Bytes> {
        self.end_read(self.begin_read(pack, offset, len, options)?, options)
    }

    /// Starts reading the `len` bytes at `offset` of a data pack's content.
    pub fn begin_read(
        &self,
        pack: &Arc<Pack>,
        offset: u32,
        len: usize,
        options: &ReadOptions,
    ) -> Result<PendingRead> {
        let content = offset as usize..offset as usize + len;
        let stored = pack.info().stored_range(&content).ok_or_else(|| pack.unreadable())?;
        let front =
            self.stored_reader.begin_stored(pack, stored.start as u32, stored.len(), options)?;
        let is_encrypted = self.cluster.encryption().is_encrypted();
        Ok(PendingRead { front, to_decrypt: is_encrypted.then(|| (pack.clone(), content)) })
    }

    /// Finishes a read, and returns at least one verified byte. An unencrypted read stops at the
    /// end of its first shard, so the caller asks again for the rest.
    pub fn end_read(&self, read: PendingRead, options: &ReadOptions) -> Result<Bytes> {
        let front = self.stored_reader.end_stored(read.front, options)?;
        let Some((pack, content)) = read.to_decrypt else { return Ok(front) };
        let key = self.authenticator.pack_key(&pack).ok_or_else(|| pack.unreadable())?;
        let stored = pack.info().stored_range(&content).ok_or_else(|| pack.unreadable())?;
        let (mut buffer, first_block) = (Buffer::new(stored.len()), content.start / BLOCK_BYTES);
        buffer[..front.len()].copy_from_slice(&front);
        self.stored_reader.read_into(
            &pack,
            stored.start + front.len(),
            &mut buffer[front.len()..],
            options,
        )?;
        if !key.decrypt(first_block, &mut buffer) {
            // Some block has failed its tag, so each is read again by itself.
            for (index, start) in stored.clone().step_by(STORED_BLOCK_BYTES).enumerate() {
                let block = start..stored.end.min(start + STORED_BLOCK_BYTES);
                let decrypt = |bytes: &mut [u8]| key.decrypt(first_block + index, bytes);
                let block = self.read_authentic(&pack, block, decrypt)?;
                buffer[index * BLOCK_BYTES..][..block.len()].copy_from_slice(&block);
            }
        }
        Ok(Bytes::from(buffer).slice(content.start % BLOCK_BYTES, content.len()))
    }

    /// Reads stored bytes that `accept` approves of, and returns them as `accept` has left them. If
    /// nodes had to be excluded for that, their segments are examined, so that the wrong shards get
    /// repaired.
    pub fn read_authentic(
        &self,
        pack: &Arc<Pack>,
        stored: Range<usize>,
        accept: impl Fn(&mut [u8]) -> bool,
    ) -> Result<Vec<u8>> {
        let options = ReadOptions::no_read_ahead();
        let (bytes, suspects) =
            self.authenticator.find_authentic_bytes(pack, stored.clone(), accept, &options)?;
        if !suspects.is_empty() {
            let mut segments =
                Vec::from_iter(ShardRange::all(pack, stored).into_iter().map(|it| it.segment));
            segments.dedup_by_key(|segment| segment.index);
            self.examiner.examine_suspects(&segments, suspects, &*self.authenticator)?;
        }
        Ok(bytes)
    }
}
