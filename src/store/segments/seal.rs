//! Encodes a new pack's segments as they come, and enters it in the table once it is durable.

use std::sync::Arc;

use super::Segments;
use super::pack::Pack;
use super::plain::{Plain, capacity};
use super::writer::Writer;
use crate::code::{CodeKind, NodeSet};
use crate::error::{Error, Result};
use crate::format::codec;
use crate::format::pack::{HEADER_BYTES, PackId, PackInfo, PackName, PackRecord, SegmentInfo};
use crate::format::secrets::Voucher;
use crate::format::shard::{self, Header, ShardId};
use crate::node::shard::Shard;
use crate::node::workers::Lane;
use crate::store::placement::Site;

/// One attempt. Dropped before its end, it leaves nothing on the nodes.
pub(crate) struct Sealing<'a> {
    writer: Writer<'a>,
    segments: &'a Segments,
    infos: Vec<SegmentInfo>,
    name: PackName,
    code: CodeKind,
    site: Site,
    voucher: Option<Voucher>,
}

impl Segments {
    pub fn seal(
        &self,
        pack: PackId,
        epoch: u64,
        code: CodeKind,
        site: Site,
        voucher: Option<Voucher>,
    ) -> Result<Sealing<'_>> {
        self.members.check_quorum(self.members.online())?;
        let shard_bytes = HEADER_BYTES + capacity(code, &site) / site.geometry.data();
        let most_bytes = (site.segments * shard_bytes) as u64;
        Ok(Sealing {
            writer: Writer::new(self, site.stripe, site.geometry.all(), (Lane::Write, most_bytes)),
            segments: self,
            infos: Vec::new(),
            name: PackName { pack, epoch, tag: None },
            code,
            site,
            voucher,
        })
    }

    /// Seals a metadata pack, which has one segment.
    pub fn seal_one(&self, id: PackId, epoch: u64, site: Site, bytes: &[u8]) -> Result<Arc<Pack>> {
        let (code, voucher) = (CodeKind::Rs, self.members.secrecy().voucher_for(bytes));
        let plain = Plain::cut(code, &site, vec![bytes]).remove(0);
        loop {
            let mut sealing = self.seal(id, epoch, code, site, voucher)?;
            sealing.push(&plain, true)?;
            if let Some(pack) = sealing.finish(|| {})? {
                return Ok(pack);
            }
        }
    }
}

impl Sealing<'_> {
    pub fn push(&mut self, plain: &Plain, is_last: bool) -> Result<()> {
        let (segments, infos) = (self.segments, &mut self.infos);
        let (Site { stripe, geometry, .. }, code) = (self.site, self.code);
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
            Shard { header: Header { id, siblings, checksums, parity_tags }, bytes }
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
    pub fn tend(&mut self) -> Result<()> {
        self.writer.drain(0)
    }

    /// After the last segment. It calls `queued` once the next pack may follow. None if it has to
    /// be written again, because a node has moved.
    pub fn finish(self, queued: impl FnOnce()) -> Result<Option<Arc<Pack>>> {
        let Self { writer, segments, infos, site: Site { stripe, geometry, .. }, voucher, .. } =
            self;
        let members = &*segments.members;
        writer.publish(queued, |held: NodeSet, sessions| {
            // The nodes outside the stripe count as having taken it. So it lacks no more files than
            // the volume may lack nodes.
            members.check_quorum((members.online() - stripe.nodes()) | stripe.at(held))?;
            if held.len() < geometry.data() {
                return Err(Error::NoQuorum { writable: held.len(), needed: geometry.data() });
            }
            let info = PackInfo { voucher, ..PackInfo::of(&infos) };
            let pack = Pack::new(PackRecord { info, stripe }, held);
            segments.table.write().insert(pack.clone());
            segments.budget_for(&pack);
            segments.note_sound(&pack, &stripe, held, sessions);
            if pack.spread().sound() != geometry.all() {
                members.trouble().raise();
            }
            Ok(pack)
        })
    }
}
