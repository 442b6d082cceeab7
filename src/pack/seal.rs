//! Encodes a new pack's segments as they come, and enters it in the table once it is durable.

use std::sync::Arc;

use super::PackStore;
use super::pack::Pack;
use super::plain::{UnencodedSegment, segment_capacity};
use super::writer::StripeWriter;
use crate::cluster::placement::PackPlacement;
use crate::code::{CodeKind, NodeSet};
use crate::error::{Error, Result};
use crate::format::codec;
use crate::format::encryption::SaltOrHash;
use crate::format::pack::{HEADER_BYTES, PackId, PackInfo, PackName, PackRecord, SegmentInfo};
use crate::format::shard::{self, ShardHeader, ShardId};
use crate::node::io::workers::IoPriority;
use crate::node::shard::Shard;

/// One attempt. Dropped before its end, it leaves nothing on the nodes.
pub(crate) struct SealAttempt<'a> {
    writer: StripeWriter<'a>,
    segments: &'a PackStore,
    infos: Vec<SegmentInfo>,
    name: PackName,
    code: CodeKind,
    site: PackPlacement,
    voucher: Option<SaltOrHash>,
}

impl PackStore {
    pub fn begin_seal(
        &self,
        pack: PackId,
        epoch: u64,
        code: CodeKind,
        site: PackPlacement,
        voucher: Option<SaltOrHash>,
    ) -> Result<SealAttempt<'_>> {
        self.members.check_reached(self.members.online())?;
        let shard_bytes = HEADER_BYTES + segment_capacity(code, &site) / site.geometry.data();
        let most_bytes = (site.segments * shard_bytes) as u64;
        Ok(SealAttempt {
            writer: StripeWriter::new(
                self,
                site.stripe,
                site.geometry.all(),
                (IoPriority::Write, most_bytes),
            ),
            segments: self,
            infos: Vec::new(),
            name: PackName { pack, epoch, tag: None },
            code,
            site,
            voucher,
        })
    }

    /// Seals a metadata pack, which has one segment.
    pub fn seal_metadata(
        &self,
        id: PackId,
        epoch: u64,
        site: PackPlacement,
        bytes: &[u8],
    ) -> Result<Arc<Pack>> {
        let (code, voucher) = (CodeKind::Rs, self.members.encryption().metadata_hash(bytes));
        let plain = UnencodedSegment::split(code, &site, vec![bytes]).remove(0);
        loop {
            let mut sealing = self.begin_seal(id, epoch, code, site, voucher)?;
            sealing.push(&plain, true)?;
            if let Some(pack) = sealing.finish(|| {})? {
                return Ok(pack);
            }
        }
    }
}

impl SealAttempt<'_> {
    pub fn push(&mut self, plain: &UnencodedSegment, is_last: bool) -> Result<()> {
        let (segments, infos) = (self.segments, &mut self.infos);
        let (PackPlacement { stripe, geometry, .. }, code) = (self.site, self.code);
        let block = self.name.pack.block(infos.len(), code);
        let encoded = plain.encode(&*code.build(geometry, block), geometry);
        #[cfg(test)]
        let encoded = segments.bad_memory.spoil(self.name.pack, encoded);
        let checksums: Vec<_> =
            encoded.iter().map(|bytes| shard::checksums(bytes, plain.width())).collect();
        let siblings: Vec<_> = checksums.iter().map(|sums| codec::digest(sums)).collect();
        let digest = codec::digest(siblings.as_flattened());
        let tag = || codec::digest(&codec::encode(&(digest, stripe))).first_chunk().copied();
        self.name.tag = self.name.tag.or_else(tag);
        let segment = SegmentInfo {
            name: self.name,
            file_offset: infos.last().map_or(0, |last| last.file_offset + last.file_bytes()),
            is_last,
            code,
            geometry,
            block,
            width: plain.width() as u16,
            len: plain.len() as u32,
            digest,
        };
        infos.push(segment);
        let parity = &encoded[geometry.data()..];
        let parity_tags = segments.parity_tags(self.voucher, &segment, parity).unwrap_or_default();
        let shard = |((position, node), (bytes, checksums))| {
            let id = ShardId { volume: segments.members.volume(), node, position, segment };
            let (siblings, parity_tags) = (siblings.clone(), parity_tags.clone());
            Shard {
                header: ShardHeader { id, shard_digests: siblings, checksums, parity_tags },
                bytes,
            }
        };
        let shards: Vec<_> =
            stripe.iter().zip(encoded.into_iter().zip(checksums)).map(shard).collect();
        // A disk with a large cache may keep all of a pack there, and take as long again for the sync
        // while the writer waits. Time in which it has waited for the writer is better used for that.
        let flushes = !is_last && self.writer.has_one_idle_disk();
        self.writer.append(&shards)?;
        if flushes {
            self.writer.flush(infos.len());
        }
        Ok(())
    }

    /// For a pause between segments: lets go of nodes that have left.
    pub fn drop_failed_nodes(&mut self) -> Result<()> {
        self.writer.drain(0)
    }

    /// After the last segment. It calls `queued` once the next pack may follow. None if it has to
    /// be written again, because a node has moved.
    pub fn finish(self, queued: impl FnOnce()) -> Result<Option<Arc<Pack>>> {
        let Self {
            writer,
            segments,
            infos,
            site: PackPlacement { stripe, geometry, .. },
            voucher,
            ..
        } = self;
        let members = &*segments.members;
        writer.publish(queued, |held: NodeSet, sessions| {
            // The nodes outside the stripe count as having taken it. So it lacks no more files than
            // the volume may lack nodes.
            members.check_reached((members.online() - stripe.nodes()) | stripe.at(held))?;
            if held.len() < geometry.data() {
                return Err(Error::NoQuorum { writable: held.len(), needed: geometry.data() });
            }
            let info = PackInfo { salt_or_hash: voucher, ..PackInfo::of(&infos) };
            let pack = Pack::new(PackRecord { info, stripe }, held);
            segments.table.write().insert(pack.clone());
            segments.budget_for(&pack);
            segments.note_intact(&pack, &stripe, held, sessions);
            if pack.state().intact() != geometry.all() {
                members.repair_signal().raise();
            }
            Ok(pack)
        })
    }
}
