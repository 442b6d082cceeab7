//! Compares unencrypted data and metadata with a spare shard before they are stored anew. The new
//! pack's parity would vouch for any wrong byte, and the old parity that could have corrected it is
//! deleted.
//!
//! Where a job wants much of a segment, k + 1 whole shards are read once, and the bytes come from
//! those. Where it wants little, each run is read from its own shard and also decoded from the
//! others. A span of several segments is compared through its [fold](crate::pack::fold), and then
//! read again.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::verifier::Verifier;
use crate::cluster::{Access, Cluster};
use crate::code::{NodeIndex, NodeSet};
use crate::config::pack::MIN_READ_COST_BYTES;
use crate::error::Result;
use crate::format::pack::{PackAddress, PackId};
use crate::memory::{Evictable, MemoryBudget};
use crate::node::io::buffer::Bytes;
use crate::pack::codeword::Codeword;
use crate::pack::damage::DamageRegistry;
use crate::pack::options::ReadOptions;
use crate::pack::read::StoredReader;
use crate::pack::shard::{OnSlowNode, ShardIo};
use crate::pack::table::{Pack, PackHealth, PackTable, Segment, SegmentDispute, ShardRange};

/// Identifies a span by its pack and the index of its first segment.
type SegmentKey = (PackId, usize);

fn segment_key(segment: &Segment) -> SegmentKey {
    (segment.pack.id(), segment.span_start())
}

/// The result of comparing a segment's whole shards.
#[derive(Clone, Copy, PartialEq)]
enum ShardComparison {
    /// The shards agree, or else whatever is wrong or disputed is now blocked for readers.
    Conclusive,
    /// No whole shard was spare. A damaged shard may still be intact in the runs that the job
    /// wants.
    TooFewShards,
}

/// The progress of one job's cross-checks. [`CrossChecker::begin`] creates it.
#[derive(Default)]
pub(crate) struct CrossCheck {
    /// For each segment, the bytes that checking it run by run would read from each shard.
    run_bytes: BTreeMap<SegmentKey, usize>,
    /// The segments whose whole shards have been compared.
    compared: BTreeMap<SegmentKey, ShardComparison>,
    /// The data shards of the segment that was compared last. They are evicted if another job needs
    /// their memory, and the rest of that segment is then read in the ordinary way.
    last_segment: Option<(SegmentKey, Evictable<Codeword>)>,
}

/// Reads data or metadata, and confirms it with a spare shard.
pub(crate) struct CrossChecker {
    cluster: Arc<Cluster>,
    memory: Arc<MemoryBudget>,
    table: Arc<PackTable>,
    health: Arc<PackHealth>,
    shard_io: Arc<ShardIo>,
    stored_reader: Arc<StoredReader>,
    verifier: Arc<Verifier>,
    damage: Arc<DamageRegistry>,
}

impl CrossChecker {
    #[expect(clippy::too_many_arguments, reason = "each is one collaborator")]
    pub(in crate::pack) fn new(
        cluster: &Arc<Cluster>,
        memory: &Arc<MemoryBudget>,
        table: &Arc<PackTable>,
        health: &Arc<PackHealth>,
        shard_io: &Arc<ShardIo>,
        stored_reader: &Arc<StoredReader>,
        verifier: &Arc<Verifier>,
        damage: &Arc<DamageRegistry>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            memory: memory.clone(),
            table: table.clone(),
            health: health.clone(),
            shard_io: shard_io.clone(),
            stored_reader: stored_reader.clone(),
            verifier: verifier.clone(),
            damage: damage.clone(),
        })
    }

    /// Begins the checks of a job that will want the bytes at these addresses, with these lengths.
    pub fn begin(&self, wanted: impl Iterator<Item = (PackAddress, usize)>) -> CrossCheck {
        let mut check = CrossCheck::default();
        for part in
            wanted.filter_map(|(address, len)| self.unencrypted_parts(address, len)).flatten()
        {
            *check.run_bytes.entry(segment_key(&part.segment)).or_default() +=
                part.range.len().max(MIN_READ_COST_BYTES);
        }
        check
    }

    /// Checks the bytes at `address` as far as a shard is spare, and returns whether it has put
    /// them in `out`. If it has not, an ordinary read now gives the right bytes or fails.
    pub fn fill(
        &self,
        check: &mut CrossCheck,
        (address, mut out): (PackAddress, &mut [u8]),
        options: &ReadOptions,
    ) -> Result<bool> {
        let Some(parts) = self.unencrypted_parts(address, out.len()) else { return Ok(false) };
        let mut is_filled = true;
        for part in parts {
            let front;
            (front, out) = out.split_at_mut(part.range.len());
            match self.check_part(check, &part, options)? {
                Some(bytes) => front.copy_from_slice(&bytes),
                None => is_filled = false,
            }
        }
        Ok(is_filled)
    }

    /// Splits a range by shards. Returns `None` unless the range lies in a sealed pack of
    /// unencrypted data, since tags vouch for encrypted data.
    fn unencrypted_parts(&self, address: PackAddress, len: usize) -> Option<Vec<ShardRange>> {
        let stored = address.offset as usize..address.offset as usize + len;
        let pack = self.table.get(address.pack)?;
        (pack.is_unencrypted_data() && stored.end <= pack.info().len as usize)
            .then(|| ShardRange::all(&pack, stored))
    }

    /// Checks one part, and returns its bytes if the check has left them in memory.
    fn check_part(
        &self,
        check: &mut CrossCheck,
        part: &ShardRange,
        options: &ReadOptions,
    ) -> Result<Option<Bytes>> {
        let segment = &part.segment;
        let (key, known) = (segment_key(segment), segment.inconsistency().unwrap_or_default());
        let sources = self.health.present_positions(&segment.pack) - known.wrong;
        let has_spare = sources.len() > segment.info.geometry.data();
        if known.is_waived || known.dispute.is_some() || !has_spare {
            return Ok(None);
        }
        if !check.compared.contains_key(&key) {
            let wants_little = check
                .run_bytes
                .get(&key)
                .is_none_or(|it| 2 * it < segment.span_len() * segment.shard_bytes());
            let lacks_memory = segment.verifying_bytes() > self.memory.shares().maintenance_bytes;
            if (lacks_memory
                || wants_little && self.shard_io.is_preferred(&segment.pack, part.position))
                && let Some((stored, decoded)) = self.read_and_decode(part, options)?
                && stored[..] == decoded[..]
            {
                return Ok(Some(part.slice_run(&stored)));
            }
            check.last_segment = None;
            let comparison = if segment.info.span.is_alone() {
                let lease =
                    self.memory.working().lease_for_maintenance(segment.verifying_bytes())?;
                let options = ReadOptions { has_lease: true, ..options.clone() };
                let (comparison, data) = self.compare_whole_shards(segment, sources, &options)?;
                let bytes = segment.used_positions().len() * segment.info.file_bytes() as usize;
                check.last_segment = data.map(|data| (key, lease.into_evictable(data, bytes)));
                comparison
            } else {
                self.compare_span(segment, sources, options)?
            };
            check.compared.insert(key, comparison);
        }
        if check.compared[&key] == ShardComparison::TooFewShards
            && let Some((stored, decoded)) = self.read_and_decode(part, options)?
            && stored[..] != decoded[..]
        {
            // Any shard may be the wrong one, and at any place, so the whole segment is disputed.
            let sub_chunks = 0..segment.span_code().sub_chunks();
            self.damage.note_dispute(segment, SegmentDispute { among: sources, sub_chunks });
        }
        let last_segment = check.last_segment.as_ref().filter(|(last, _)| *last == key);
        let data = last_segment.and_then(|(_, data)| data.get());
        Ok(data.and_then(|data| Some(part.slice_shard(data.get(part.position)?))))
    }

    /// Returns a part's run as its own shard has it, and as the other shards imply it.
    fn read_and_decode(
        &self,
        part: &ShardRange,
        options: &ReadOptions,
    ) -> Result<Option<(Bytes, Bytes)>> {
        let (segment, position, reader) = (&part.segment, part.position, &self.stored_reader);
        if !self.health.present_positions(&segment.pack).contains(position) {
            return Ok(None);
        }
        let Some(stored) =
            reader.read_direct(segment, position, part.run(), OnSlowNode::Wait, options)?
        else {
            return Ok(None);
        };
        let decoded = reader.decode_run(segment, position, &part.run(), NodeSet::EMPTY, options)?;
        Ok(decoded.map(|decoded| (stored, decoded)))
    }

    /// Compares k + 1 of the shards at `sources`, and all of them if those disagree or cannot be
    /// read. Also returns the data shards, if they are known to be right.
    fn compare_whole_shards(
        &self,
        segment: &Segment,
        sources: NodeSet,
        options: &ReadOptions,
    ) -> Result<(ShardComparison, Option<Codeword>)> {
        let (enough, used) = (segment.info.geometry.data() + 1, segment.used_positions());
        let first = (self.shard_io.preferred_positions(&segment.pack) & sources)
            .iter()
            .take(enough)
            .collect();
        let mut shards = self.shard_io.load_shards(segment, first, options, OnSlowNode::GiveUp)?;
        let codeword = Codeword::from_shards(segment, &shards);
        let right = if codeword.is_confirmed() {
            Some(codeword)
        } else {
            let rest = sources - codeword.positions();
            shards.extend(self.shard_io.load_shards(segment, rest, options, OnSlowNode::Wait)?);
            if shards.len() < enough {
                return Ok((ShardComparison::TooFewShards, None));
            }
            self.verifier.diagnose(segment, &shards, options)?
        };
        let data = right.and_then(|it| it.with_decoded(used));
        Ok((ShardComparison::Conclusive, data.map(|it| it.without(it.positions() - used))))
    }

    /// Compares the shards at `sources` throughout a span, and has the span examined if they
    /// disagree.
    fn compare_span(
        &self,
        segment: &Segment,
        sources: NodeSet,
        options: &ReadOptions,
    ) -> Result<ShardComparison> {
        let before = segment.inconsistency();
        let lease = self.memory.working().lease_for_maintenance(segment.verifying_bytes())?;
        let folded = self.verifier.fold_span(segment, sources, options)?;
        drop(lease);
        if folded.spare_checks() < Some(1) {
            return Ok(ShardComparison::TooFewShards);
        }
        if !folded.is_consistent() {
            self.verifier.examine_span(segment, &options.meter)?;
            // A node may have left between the two readings, and taken the evidence with it.
            if segment.inconsistency() == before {
                return Err(segment.pack.unreadable());
            }
        }
        Ok(ShardComparison::Conclusive)
    }

    /// Reads a metadata pack and compares it with a spare shard, since the next checkpoint would
    /// make any error in it final. Returns its bytes, shard by shard.
    ///
    /// Returns `None` if the caller has to read the pack in the ordinary way: its hash will be
    /// checked with the key, it has several segments, too few shards are whole, or it is disputed.
    /// A dispute is an error if the volume is opened for writing without accepting a loss.
    pub fn read_metadata_cross_checked(&self, pack: &Arc<Pack>) -> Result<Option<Vec<Bytes>>> {
        if self.cluster.encryption().key().is_some() || pack.info().segments() > 1 {
            return Ok(None);
        }
        let (segment, options) = (pack.segment(0), ReadOptions::no_read_ahead());
        let load = |positions| {
            self.shard_io.load_shards(&segment, positions, &options, OnSlowNode::GiveUp)
        };
        let first = self
            .shard_io
            .preferred_positions(pack)
            .iter()
            .take(pack.geometry().data() + 1)
            .collect();
        let mut shards = load(first)?;
        let mut right =
            Some(Codeword::from_shards(&segment, &shards)).filter(Codeword::is_confirmed);
        if right.is_none() {
            shards.extend(load(self.shard_io.preferred_positions(pack) - first)?);
            right = self.verifier.diagnose(&segment, &shards, &options)?;
        }
        if segment.is_disputed() && self.cluster.settings().access == Access::Write {
            return Err(pack.unreadable());
        }
        let Some(data) = right.and_then(|it| it.with_decoded(segment.used_positions())) else {
            return Ok(None);
        };
        let without_padding = |position: NodeIndex| {
            let left = segment.info.len as usize - position.get() * segment.shard_bytes();
            Some(data.get(position)?.slice(0, left.min(segment.shard_bytes())))
        };
        Ok(segment.used_positions().iter().map(without_padding).collect())
    }
}
