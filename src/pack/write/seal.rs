//! Seals a new pack: encodes its spans as they fill, and adds it to the table once it is
//! durable.

use std::sync::Arc;

use super::stripe_writer::StripeWriter;
use super::unencoded::UnencodedSegment;
use crate::cluster::Cluster;
use crate::cluster::placement::PackPlacement;
use crate::code::{CodeKind, NodeSet, SpanCode};
use crate::error::{Error, Result};
use crate::format::codec;
use crate::format::encryption::SaltOrHash;
use crate::format::pack::{PackId, PackInfo, PackName, PackRecord, SegmentInfo, SpanPlace};
use crate::format::shard::{self, ParityTag, ShardHeader, ShardId};
use crate::node::io::buffer::Bytes;
use crate::node::shard::Shard;
use crate::pack::table::{Pack, PackHealth, PackTable};

/// Turns the segments of one new pack into shards with headers. It does no I/O.
pub(super) struct PackEncoder {
    name: PackName,
    code: CodeKind,
    placement: PackPlacement,
    salt_or_hash: Option<SaltOrHash>,
    /// The segments that have been encoded so far.
    segments: Vec<SegmentInfo>,
    /// The segments that wait for the end of their span.
    waiting: Vec<UnencodedSegment>,
    #[cfg(test)]
    bad_memory: Arc<super::bad_memory::BadMemory>,
}

impl PackEncoder {
    pub fn new(
        pack: PackId,
        epoch: u64,
        code: CodeKind,
        placement: PackPlacement,
        salt_or_hash: Option<SaltOrHash>,
    ) -> Self {
        Self {
            name: PackName { pack, epoch, attempt_id: None },
            code,
            placement,
            salt_or_hash,
            segments: Vec::new(),
            waiting: Vec::new(),
            #[cfg(test)]
            bad_memory: Arc::default(),
        }
    }

    #[cfg(test)]
    pub fn with_bad_memory(self, bad_memory: &Arc<super::bad_memory::BadMemory>) -> Self {
        Self { bad_memory: bad_memory.clone(), ..self }
    }

    /// Takes the next segment. Returns the spans that it completes.
    fn collect(&mut self, segment: &UnencodedSegment, is_last: bool) -> Vec<Vec<UnencodedSegment>> {
        let mut spans = Vec::new();
        // A short last segment cannot be coded together with full ones.
        if self.waiting.first().is_some_and(|it| it.sub_chunk_bytes() != segment.sub_chunk_bytes())
        {
            spans.push(std::mem::take(&mut self.waiting));
        }
        self.waiting.push(segment.clone());
        if is_last || self.waiting.len() == self.placement.span_segments {
            spans.push(std::mem::take(&mut self.waiting));
        }
        spans
    }

    /// Encodes the next span, and passes the shards of each of its segments to `append`.
    fn encode(
        &mut self,
        cluster: &Cluster,
        (span, is_last): (&[UnencodedSegment], bool),
        mut append: impl FnMut(&[Shard]) -> Result<()>,
    ) -> Result<()> {
        let segments = span.len() as u8;
        let first_span = self.segments.first().map_or(segments, |first| first.span.segments);
        let block = self.name.pack.block(self.segments.len(), first_span, self.code);
        let code = SpanCode::new(self.code.build(self.placement.geometry, block), span.len());
        let encoded = span.iter().zip(UnencodedSegment::encode(span, &code));
        (0..segments).zip(encoded).try_for_each(|(index, (unencoded, shards))| {
            let span = SpanPlace { index, segments };
            let place = (block, span, is_last && span.is_last());
            append(&self.add_headers(cluster, unencoded, shards, place))
        })
    }

    /// Describes the next segment, and gives each of its shards a header.
    fn add_headers(
        &mut self,
        cluster: &Cluster,
        unencoded: &UnencodedSegment,
        encoded: Vec<Bytes>,
        (block, span, is_last): (u8, SpanPlace, bool),
    ) -> Vec<Shard> {
        let (PackPlacement { stripe, geometry, .. }, code) = (self.placement, self.code);
        #[cfg(test)]
        let encoded = self.bad_memory.corrupt(self.name.pack, encoded);
        let checksums: Vec<_> = encoded
            .iter()
            .map(|bytes| shard::checksums(bytes, unencoded.sub_chunk_bytes()))
            .collect();
        let shard_digests: Vec<_> = checksums.iter().map(|sums| codec::digest(sums)).collect();
        let digest = codec::digest(shard_digests.as_flattened());
        // The first segment and the stripe give the files' name its attempt id, which tells apart
        // two attempts to seal the pack on different nodes, or in other spans.
        let attempt_id = || {
            let mut bytes = codec::encode(&(digest, stripe));
            bytes.extend((!span.is_alone()).then_some(span.segments));
            codec::digest(&bytes).first_chunk().copied()
        };
        self.name.attempt_id = self.name.attempt_id.or_else(attempt_id);
        let segment = SegmentInfo {
            name: self.name,
            file_offset: self
                .segments
                .last()
                .map_or(0, |last| last.file_offset + last.file_bytes()),
            is_last,
            code,
            geometry,
            block,
            sub_chunk_bytes: unencoded.sub_chunk_bytes() as u16,
            len: unencoded.len() as u32,
            digest,
            span,
        };
        self.segments.push(segment);
        let parity_tags =
            self.parity_tags(cluster, &segment, &encoded[geometry.data()..]).unwrap_or_default();
        let with_header = |((position, node), (bytes, checksums))| {
            let id = ShardId { volume: cluster.members().volume(), node, position, segment };
            let (shard_digests, parity_tags) = (shard_digests.clone(), parity_tags.clone());
            Shard { header: ShardHeader { id, shard_digests, checksums, parity_tags }, bytes }
        };
        stripe.iter().zip(encoded.into_iter().zip(checksums)).map(with_header).collect()
    }

    /// Computes the authentication tags of a segment's `parity` shards. Only encrypted data has
    /// them.
    fn parity_tags(
        &self,
        cluster: &Cluster,
        segment: &SegmentInfo,
        parity: &[Bytes],
    ) -> Option<Vec<ParityTag>> {
        let salt = self.salt_or_hash.filter(|_| !self.name.pack.is_metadata())?;
        let key = cluster.encryption().key()?.for_parity(salt, segment);
        Some(parity.iter().enumerate().map(|(index, shard)| key.tag(index, shard)).collect())
    }

    /// The record of the pack, after its last segment.
    fn record(&self) -> PackRecord {
        let info = PackInfo { salt_or_hash: self.salt_or_hash, ..PackInfo::of(&self.segments) };
        PackRecord { info, stripe: self.placement.stripe }
    }
}

/// One attempt to seal a pack. If it is dropped before [`Self::finish`], it leaves nothing on the
/// nodes.
pub(crate) struct SealAttempt<'a> {
    writer: StripeWriter<'a>,
    encoder: PackEncoder,
    cluster: &'a Cluster,
    table: &'a PackTable,
    health: &'a PackHealth,
}

impl<'a> SealAttempt<'a> {
    pub(super) fn new(
        writer: StripeWriter<'a>,
        encoder: PackEncoder,
        cluster: &'a Cluster,
        table: &'a PackTable,
        health: &'a PackHealth,
    ) -> Self {
        Self { writer, encoder, cluster, table, health }
    }

    /// Takes the next segment. If that ends a span, it encodes the span and sends its shards to the
    /// nodes. It waits only if the nodes are behind.
    pub fn push(&mut self, segment: &UnencodedSegment, is_last: bool) -> Result<()> {
        let spans = self.encoder.collect(segment, is_last);
        spans.iter().enumerate().try_for_each(|(index, span)| {
            let span = (&span[..], is_last && index + 1 == spans.len());
            self.encoder.encode(self.cluster, span, |shards| self.writer.append(shards))
        })
    }

    /// Waits for the writes so far, and lets go of the nodes that have failed or left. A caller
    /// does this while it waits for the next segment.
    pub fn drop_failed_nodes(&mut self) -> Result<()> {
        self.writer.wait_for_writes(0)
    }

    /// Publishes the files after the last segment, and adds the pack to the table. It calls
    /// `on_queued` as soon as the next pack may follow. Returns `None` if the pack has to be
    /// written again, because a node transfer has begun or ended.
    pub fn finish(self, on_queued: impl FnOnce()) -> Result<Option<Arc<Pack>>> {
        let Self { writer, encoder, cluster, table, health } = self;
        let PackPlacement { stripe, geometry, .. } = encoder.placement;
        writer.publish(on_queued, |stored: NodeSet, sessions| {
            // Online nodes outside the stripe count towards the quorum. So the pack is missing no
            // more files than the volume may be missing nodes.
            cluster
                .quorum()
                .check_reached((cluster.members().online() - stripe.nodes()) | stripe.at(stored))?;
            if stored.len() < geometry.data() {
                return Err(Error::NoQuorum { writable: stored.len(), needed: geometry.data() });
            }
            let pack = Pack::new(encoder.record(), stored);
            table.insert(&pack);
            health.note_intact(&pack, &stripe, stored, sessions);
            if pack.state().intact() != geometry.all() {
                cluster.health().repair_signal().raise();
            }
            Ok(pack)
        })
    }
}
