//! Finds out which of a segment's shards are wrong, when their checksums no longer tell.
//!
//! There are three kinds of evidence: the spare checks, the recorded digests of the shards that are
//! absent, and with the key, the authentication tags. Tags are proof. Without them the shards vote.
//!
//! Readers that meet the same bad segment take turns under one lock, so that only the first
//! examines it. A reader takes its lease of maintenance memory before that lock.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::registry::{ALTERED, DamageRegistry};
use super::vote::{digest_mismatches, vote_on_codeword};
use crate::cluster::Cluster;
use crate::code::{NodeIndex, NodeSet};
use crate::error::Result;
use crate::memory::{Lease, MemoryBudget};
use crate::node::shard::Shard;
use crate::pack::codeword::Codeword;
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

    /// Waits for the memory to hold and compare all of a segment's shards.
    pub fn lease_for(&self, segment: &Segment) -> Result<Lease> {
        self.memory.working().lease_for_maintenance(segment.verifying_bytes())
    }

    /// Works out the right codeword from `shards`, and records the wrong shards or else a dispute.
    /// Returns `None` for a dispute, and also, with nothing recorded, if fewer than k of the shards
    /// are usable.
    pub fn diagnose(
        &self,
        segment: &Segment,
        shards: &[Shard],
        tags: &dyn TagSearch,
        options: &ReadOptions,
    ) -> Result<Option<Codeword>> {
        let (read, known) =
            (Codeword::from_shards(segment, shards), segment.inconsistency().unwrap_or_default());
        let stored = read.without(known.wrong);
        if stored.spare_checks().is_none() {
            return Ok(None);
        }
        let (header, all) = (&shards[0].header, segment.info.geometry.all());
        let right = if self.cluster.encryption().key().is_some() {
            tags.find_authentic_codeword(segment, &stored, options)?
        } else {
            let absent = all - stored.positions() - known.wrong;
            vote_on_codeword(&stored, absent, header).filter(|right| {
                // After a dispute, the remaining shards may agree only because the right one is
                // gone.
                let are_all_here = |it: &SegmentDispute| (it.among - read.positions()).is_empty();
                known.dispute.as_ref().is_none_or(are_all_here)
                    || !stored.differences(right).is_empty()
            })
        };
        match &right {
            Some(right) => {
                let misrecorded = digest_mismatches(right, all, header);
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

    /// Reads all of a segment's shards and diagnoses them. Returns the right shards at `wanted`, as
    /// far as they can be told and the pack's record vouches for them. The caller holds a
    /// [lease](Self::lease_for).
    pub fn examine(
        &self,
        segment: &Segment,
        wanted: NodeSet,
        tags: &dyn TagSearch,
        options: &ReadOptions,
    ) -> Result<Vec<Shard>> {
        let present = self.health.present_positions(&segment.pack);
        let shards = self.shard_io.load_shards(segment, present, options, OnSlowNode::Wait)?;
        let Some(right) = self.diagnose(segment, &shards, tags, options)? else {
            return Ok(Vec::new());
        };
        // The record does not vouch for the parity tags in a header, so the most common ones are
        // taken.
        let votes = |shard: &&Shard| {
            shards.iter().filter(|it| it.header.parity_tags == shard.header.parity_tags).count()
        };
        let sibling = &shards.iter().max_by_key(votes).expect("k shards were read").header;
        let right_shard = |position: NodeIndex| {
            let (id, bytes) =
                (self.health.shard_source(segment, position).id, right.get(position)?.clone());
            Some(Shard { header: sibling.for_sibling(id, &bytes)?, bytes })
        };
        Ok(wanted.iter().filter_map(right_shard).collect())
    }

    /// Examines a segment of unencrypted data for a reader that has met a header which proves a
    /// wrong shard. Other such readers wait for the result.
    pub fn examine_for_reader(&self, segment: &Segment, options: &ReadOptions) -> Result<()> {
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
        // One lease serves all, since no later segment of a pack is longer.
        let first = &segments[0];
        let _lease = self.lease_for(first)?;
        let _turn = self.reader_lock.lock();
        for segment in segments {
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
