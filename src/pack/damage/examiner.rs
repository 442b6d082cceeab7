//! Finds out which of a segment's shards are wrong, when their checksums no longer tell.
//!
//! There are three kinds of evidence: the spare checks, the recorded digests of the shards that are
//! absent, and with the key, the authentication tags. Tags are proof. Without them the shards vote.
//!
//! A span is examined as a whole. If it does not fit in memory, only its [fold](crate::pack::fold)
//! is examined. The spare checks are then the only evidence, so more cases end in a dispute.
//!
//! Readers that meet the same bad segment take turns under one lock, so that only the first
//! examines it. A reader takes its lease of maintenance memory before that lock.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::registry::{ALTERED, DamageRegistry};
use super::vote::{digest_mismatches, vote_on_codeword, vote_without_digests};
use crate::cluster::Cluster;
use crate::code::{NodeIndex, NodeSet};
use crate::error::Result;
use crate::format::shard::ShardHeader;
use crate::memory::{Lease, MemoryBudget};
use crate::node::io::buffer::Buffer;
use crate::node::shard::Shard;
use crate::pack::codeword::Codeword;
use crate::pack::fold::SpanFold;
use crate::pack::options::ReadOptions;
use crate::pack::shard::{OnSlowNode, ShardIo};
use crate::pack::table::{PackHealth, Segment, SegmentDispute};
use crate::runtime::Mutex;

/// Finds a segment's right codeword by its authentication tags.
///
/// A tag may cover bytes of the next segment too, so checking tags takes a reader, and readers in
/// turn have segments examined. Callers pass this trait in, which keeps the examiner below the
/// readers.
pub(in crate::pack) trait TagSearch {
    /// Returns the complete codeword that `stored` implies and whose data is authentic, if there is
    /// one.
    fn find_authentic_codeword(
        &self,
        segment: &Segment,
        stored: &Codeword,
        options: &ReadOptions,
    ) -> Result<Option<Codeword>>;
}

/// The search for a pack of unencrypted data, which has no tags.
struct NoTags;

impl TagSearch for NoTags {
    fn find_authentic_codeword(
        &self,
        _: &Segment,
        _: &Codeword,
        _: &ReadOptions,
    ) -> Result<Option<Codeword>> {
        Ok(None)
    }
}

/// The header of one of a segment's `shards`. The record does not vouch for the parity tags in a
/// header, so it is one with the most common tags.
fn common_header(shards: &[Shard]) -> Option<ShardHeader> {
    let votes = |shard: &&Shard| {
        shards.iter().filter(|it| it.header.parity_tags == shard.header.parity_tags).count()
    };
    shards.iter().max_by_key(votes).map(|shard| shard.header.clone())
}

/// Compares all shards of a segment, and records which are wrong.
pub(in crate::pack) struct Examiner {
    cluster: Arc<Cluster>,
    memory: Arc<MemoryBudget>,
    health: Arc<PackHealth>,
    shard_io: Arc<ShardIo>,
    damage: Arc<DamageRegistry>,
    /// This lock is held while a segment is examined for a reader.
    reader_lock: Mutex<()>,
}

impl Examiner {
    pub fn new(
        cluster: &Arc<Cluster>,
        memory: &Arc<MemoryBudget>,
        health: &Arc<PackHealth>,
        shard_io: &Arc<ShardIo>,
        damage: &Arc<DamageRegistry>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            memory: memory.clone(),
            health: health.clone(),
            shard_io: shard_io.clone(),
            damage: damage.clone(),
            reader_lock: Mutex::default(),
        })
    }

    /// Whether there can be memory for all shards of a segment's span.
    fn can_hold_span(&self, segment: &Segment) -> bool {
        segment.info.span.is_alone()
            || self.memory.working().can_lease(segment.span_verifying_bytes())
    }

    /// Waits for the memory to examine a segment.
    pub fn lease_for(&self, segment: &Segment) -> Result<Lease> {
        self.memory.working().lease_for_maintenance(match self.can_hold_span(segment) {
            true => segment.span_verifying_bytes(),
            false => segment.verifying_bytes(),
        })
    }

    /// Works out the right codeword from the `shards` of a segment that is alone in its span, and
    /// records the wrong shards or else a dispute. Returns `None` for a dispute, and also, with
    /// nothing recorded, if fewer than k of the shards are usable.
    pub fn diagnose(
        &self,
        segment: &Segment,
        shards: &[Shard],
        tags: &dyn TagSearch,
        options: &ReadOptions,
    ) -> Result<Option<Codeword>> {
        let headers = Vec::from_iter(common_header(shards));
        self.diagnose_span(
            segment,
            (&Codeword::from_shards(segment, shards), &headers),
            tags,
            options,
        )
    }

    /// Does the same for what has been `read` of any span, given a header of each of its segments.
    fn diagnose_span(
        &self,
        segment: &Segment,
        (read, headers): (&Codeword, &[ShardHeader]),
        tags: &dyn TagSearch,
        options: &ReadOptions,
    ) -> Result<Option<Codeword>> {
        let known = segment.inconsistency().unwrap_or_default();
        let stored = read.without(known.wrong);
        if stored.spare_checks().is_none() {
            return Ok(None);
        }
        let all = segment.info.geometry.all();
        let right = if self.cluster.encryption().key().is_some() {
            tags.find_authentic_codeword(segment, &stored, options)?
        } else {
            let absent = all - stored.positions() - known.wrong;
            vote_on_codeword(&stored, absent, headers).filter(|right| {
                // After a dispute, the remaining shards may agree only because the right one is
                // gone.
                let are_all_here = |it: &SegmentDispute| (it.among - read.positions()).is_empty();
                known.dispute.as_ref().is_none_or(are_all_here)
                    || !stored.differences(right).is_empty()
            })
        };
        match &right {
            Some(right) => {
                let misrecorded = digest_mismatches(right, all, headers);
                self.damage.note_wrong_shards(
                    segment,
                    read.positions(),
                    read.differences(right),
                    misrecorded,
                );
            }
            None => {
                let (among, sub_chunks) = (read.positions(), stored.suspect_sub_chunks());
                self.damage.note_dispute(segment, SegmentDispute { among, sub_chunks });
            }
        }
        Ok(right)
    }

    /// Reads all shards of a segment's span and diagnoses them. Returns the right shards at `wanted`, as
    /// far as they can be told and the pack's record vouches for them. The caller holds a
    /// [lease](Self::lease_for).
    pub fn examine(
        &self,
        segment: &Segment,
        wanted: NodeSet,
        tags: &dyn TagSearch,
        options: &ReadOptions,
    ) -> Result<Vec<Shard>> {
        if !self.can_hold_span(segment) {
            return self.examine_fold(segment, options).map(|()| Vec::new());
        }
        let (read, headers) = self.load_span(segment, options)?;
        let Some(right) = self.diagnose_span(segment, (&read, &headers), tags, options)? else {
            return Ok(Vec::new());
        };
        let sibling = &headers[usize::from(segment.info.span.index)];
        let right = right.of_segment(&segment.info);
        let right_shard = |position: NodeIndex| {
            let (id, bytes) =
                (self.health.shard_source(segment, position).id, right.get(&position)?.clone());
            Some(Shard { header: sibling.for_sibling(id, &bytes)?, bytes })
        };
        Ok(wanted.iter().filter_map(right_shard).collect())
    }

    /// Reads the positions that have all their shards of a span. Unless there is none, it also
    /// returns a header of each segment.
    fn load_span(
        &self,
        segment: &Segment,
        options: &ReadOptions,
    ) -> Result<(Codeword, Vec<ShardHeader>)> {
        let (present, len) = (self.health.present_positions(&segment.pack), segment.shard_bytes());
        let load = |it: &Segment| self.shard_io.load_shards(it, present, options, OnSlowNode::Wait);
        if segment.info.span.is_alone() {
            let shards = load(segment)?;
            let headers = Vec::from_iter(common_header(&shards));
            return Ok((Codeword::from_shards(segment, &shards), headers));
        }
        let buffers = present.iter().map(|at| (at, Buffer::new(segment.span_len() * len)));
        let (mut joined, mut headers) = (BTreeMap::from_iter(buffers), Vec::new());
        for (index, part) in segment.span().enumerate() {
            let shards = load(&part)?;
            headers.extend(common_header(&shards));
            joined.retain(|position, buffer| {
                let shard = shards.iter().find(|it| it.header.id.position == *position);
                shard.map(|it| buffer[index * len..][..len].copy_from_slice(&it.bytes)).is_some()
            });
        }
        let shards = joined.into_iter().map(|(position, buffer)| (position, buffer.into()));
        Ok((Codeword::new(segment, shards), headers))
    }

    /// Reads the shards of a span at `positions`, a segment at a time, and returns their fold.
    pub fn fold_span(
        &self,
        segment: &Segment,
        positions: NodeSet,
        options: &ReadOptions,
    ) -> Result<Codeword> {
        let mut fold = SpanFold::new(segment);
        for part in segment.span() {
            fold.add(
                &part,
                &self.shard_io.load_shards(&part, positions, options, OnSlowNode::Wait)?,
            );
        }
        Ok(fold.finish())
    }

    /// Records the wrong shards that the fold of a span shows, or else a dispute. Without the
    /// digests it cannot tell when a shard went wrong, so no disk is blamed, and the pack is to be
    /// written anew.
    fn examine_fold(&self, segment: &Segment, options: &ReadOptions) -> Result<()> {
        let known = segment.inconsistency().unwrap_or_default();
        let sources = self.health.present_positions(&segment.pack) - known.wrong;
        let folded = self.fold_span(segment, sources, options)?;
        if folded.is_consistent() {
            return Ok(());
        }
        let among = folded.positions();
        match vote_without_digests(&folded, segment.info.geometry.all() - among - known.wrong) {
            Some(wrong) => {
                self.damage.note_wrong_shards(segment, among, wrong, known.misrecorded | wrong);
            }
            None => {
                let sub_chunks = 0..segment.span_code().sub_chunks();
                self.damage.note_dispute(segment, SegmentDispute { among, sub_chunks });
            }
        }
        Ok(())
    }

    /// Examines a segment of unencrypted data for a reader that has met a header which proves a
    /// wrong shard. Other such readers wait for the result.
    pub fn examine_for_reader(&self, segment: &Segment, options: &ReadOptions) -> Result<()> {
        // A job's lease does not cover a span. The job has it examined once it has ended.
        if options.has_lease && !segment.info.span.is_alone() {
            return Err(segment.pack.unreadable());
        }
        let _lease = (!options.has_lease).then(|| self.lease_for(segment)).transpose()?;
        let _turn = self.reader_lock.lock();
        if segment.is_unexamined() {
            self.examine(segment, NodeSet::EMPTY, &NoTags, &ReadOptions::with_lease())?;
        }
        Ok(())
    }

    /// Examines consecutive segments of a pack for a reader that got authentic bytes from them only
    /// by excluding the `suspects`. Not every suspect need be wrong, nor its disk at fault, so the
    /// suspects are marked as damaged only if the examination finds no wrong shard.
    pub fn examine_suspects(
        &self,
        segments: &[Segment],
        suspects: NodeSet,
        tags: &dyn TagSearch,
    ) -> Result<()> {
        let first = &segments[0];
        for segment in segments {
            let _lease = self.lease_for(segment)?;
            let _turn = self.reader_lock.lock();
            if !segment.is_disputed() && !(suspects - segment.wrong_positions()).is_empty() {
                self.examine(segment, NodeSet::EMPTY, tags, &ReadOptions::with_lease())?;
            }
        }
        if segments.iter().all(|segment| segment.wrong_positions().is_empty()) {
            let error = io::Error::new(ErrorKind::InvalidData, ALTERED);
            for suspect in suspects.iter() {
                self.health.note_read_failure(
                    &first.pack,
                    &self.health.shard_source(first, suspect),
                    &error,
                );
            }
        }
        Ok(())
    }
}
