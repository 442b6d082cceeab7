//! Checks the shards of an encrypted volume against their authentication tags, and searches for
//! bytes that pass when the stored ones do not. Without the key, nothing is authentic.
//!
//! - A data shard holds encrypted *blocks*, each with its tag, and zeros for padding. A block may
//!   begin in one shard or segment and end in the next.
//! - A parity shard has a tag in every header of its segment, unless it dates from format 2.
//! - A metadata pack has one hash, in the superblock.

use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;

use super::stored::StoredReader;
use crate::cluster::Cluster;
use crate::code::{NodeIndex, NodeSet};
use crate::config::pack::{MAX_DIAGNOSIS_TRIALS, MAX_SUSPECTS_AFTER_FAILED_SEARCH};
use crate::crypto::PackKey;
use crate::error::{Error, Result};
use crate::format::encryption::STORED_BLOCK_BYTES;
use crate::node::io::buffer::Bytes;
use crate::node::shard::{ReadMeter, Shard};
use crate::pack::codeword::{Codeword, SegmentShards, by_position, subsets};
use crate::pack::damage::{DamageRegistry, TagSearch};
use crate::pack::options::ReadOptions;
use crate::pack::shard::ShardIo;
use crate::pack::table::{Pack, PackHealth, Segment, SegmentDispute, ShardRange};

/// Turns a read that has failed into `None`. A shortage on this machine stays an error, since it
/// says nothing about the bytes.
fn if_readable<T>(read: Result<T>) -> Result<Option<T>> {
    match read {
        Err(error @ Error::Short(_)) => Err(error),
        read => Ok(read.ok()),
    }
}

/// Returns a data shard without its padding, and whether that padding is all zeros.
fn strip_padding<'a>(segment: &Segment, position: NodeIndex, shard: &'a [u8]) -> (&'a [u8], bool) {
    let len = (segment.info.len as usize).saturating_sub(position.get() * shard.len());
    let (stored, padding) = shard.split_at(len.min(shard.len()));
    (stored, padding.iter().all(|byte| *byte == 0))
}

/// Authenticates shards and stored bytes with the volume's key.
pub(crate) struct Authenticator {
    cluster: Arc<Cluster>,
    health: Arc<PackHealth>,
    shard_io: Arc<ShardIo>,
    stored_reader: Arc<StoredReader>,
    damage: Arc<DamageRegistry>,
}

impl Authenticator {
    pub(in crate::pack) fn new(
        cluster: &Arc<Cluster>,
        health: &Arc<PackHealth>,
        shard_io: &Arc<ShardIo>,
        stored_reader: &Arc<StoredReader>,
        damage: &Arc<DamageRegistry>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            health: health.clone(),
            shard_io: shard_io.clone(),
            stored_reader: stored_reader.clone(),
            damage: damage.clone(),
        })
    }

    /// Returns the key of an encrypted data pack, if the volume's key is at hand.
    pub(in crate::pack) fn pack_key(&self, pack: &Pack) -> Option<PackKey> {
        let salt = pack.info().salt_or_hash.filter(|_| !pack.id().is_metadata())?;
        Some(self.cluster.encryption().key()?.for_pack(salt))
    }

    /// Whether the data of `segment`'s span that `codeword` holds or implies is authentic.
    pub fn is_authentic(
        &self,
        segment: &Segment,
        codeword: &Codeword,
        options: &ReadOptions,
    ) -> Result<bool> {
        let data = NodeSet::first(segment.info.geometry.data());
        let Some(codeword) = codeword.with_decoded(data) else { return Ok(false) };
        if segment.pack.id().is_metadata() {
            let parts =
                data.iter().filter_map(|at| Some(strip_padding(segment, at, codeword.get(at)?)));
            let (stored, has_zero_padding): (Vec<_>, Vec<_>) = parts.unzip();
            let hash = self.cluster.encryption().metadata_hash(&stored.concat());
            return Ok(
                !has_zero_padding.contains(&false) && hash == segment.pack.info().salt_or_hash
            );
        }
        for position in data.iter() {
            if !self.is_position_authentic(segment, &codeword, position, options)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether all of a data position's shards in a span are authentic.
    fn is_position_authentic(
        &self,
        segment: &Segment,
        codeword: &Codeword,
        position: NodeIndex,
        options: &ReadOptions,
    ) -> Result<bool> {
        for part in segment.span() {
            let shards = codeword.of_segment(&part.info);
            if !self.is_data_shard_authentic(&part, &shards, position, options)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether each of these data or parity shards of a data pack passes its own tags. A block that
    /// reaches into another shard is completed from the `neighbours`, or else by a read.
    pub fn have_valid_tags(
        &self,
        segment: &Segment,
        shards: &[Shard],
        neighbours: &[(NodeIndex, Bytes)],
        options: &ReadOptions,
    ) -> Result<bool> {
        let (Some(key), Some(salt)) =
            (self.cluster.encryption().key(), segment.pack.info().salt_or_hash)
        else {
            return Ok(false);
        };
        let mut at_hand = by_position(shards);
        at_hand.extend(neighbours.iter().cloned());
        for Shard { header, bytes } in shards {
            let position = header.id.position;
            let is_valid = match position.get().checked_sub(segment.info.geometry.data()) {
                None => self.is_data_shard_authentic(segment, &at_hand, position, options)?,
                Some(index) => header.parity_tags.get(index).is_some_and(|tag| {
                    key.for_parity(salt, &segment.info).verify(index, bytes, tag)
                }),
            };
            if !is_valid {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns the `positions` whose shards have no tags of their own, so that it takes k whole
    /// shards to authenticate them. If there is a parity position among them, this reads one
    /// header.
    pub fn untagged_positions(
        &self,
        pack: &Arc<Pack>,
        positions: NodeSet,
        meter: &ReadMeter,
    ) -> NodeSet {
        if pack.id().is_metadata() {
            return positions;
        }
        let parity = positions - NodeSet::first(pack.geometry().data());
        let has_parity_tags = || {
            let header = self.shard_io.any_header(
                &pack.segment(0),
                self.health.present_positions(pack),
                meter,
            );
            header.is_some_and(|header| !header.parity_tags.is_empty())
        };
        if parity.is_empty() || has_parity_tags() { NodeSet::EMPTY } else { parity }
    }

    /// Reads stored bytes that `accept` approves of. Returns them as `accept` has left them, with
    /// the positions that had to be excluded. It blames no node, but records a dispute if the
    /// search fails.
    ///
    /// It excludes ever larger sets of nodes, because a repair without the key may have carried one
    /// node's wrong bytes to others.
    pub(super) fn find_authentic_bytes(
        &self,
        pack: &Arc<Pack>,
        stored: Range<usize>,
        accept: impl Fn(&mut [u8]) -> bool,
        options: &ReadOptions,
    ) -> Result<(Vec<u8>, NodeSet)> {
        let mut first_read = vec![0; stored.len()];
        self.stored_reader.read_into(pack, stored.start, &mut first_read, options)?;
        let if_accepted = |mut bytes: Vec<u8>| accept(&mut bytes).then_some(bytes);
        if let Some(bytes) = if_accepted(first_read.clone()) {
            return Ok((bytes, NodeSet::EMPTY));
        }
        pack.note_silent_corruption();
        let (parts, present) = (ShardRange::all(pack, stored), self.health.present_positions(pack));
        let own_positions = NodeSet::from_iter(parts.iter().map(|it| it.position));
        let preferred = self.shard_io.preferred_positions(pack);
        let spare = present.len().saturating_sub(pack.geometry().data());
        let most_suspects = if pack.has_search_failed(present) {
            spare.min(MAX_SUSPECTS_AFTER_FAILED_SEARCH)
        } else {
            spare
        };
        // Excluding a set changes nothing if every part would still come from its own shard.
        let causes_decoding = |set: &NodeSet| !(own_positions - (preferred - *set)).is_empty();
        for suspects in subsets(present, 1..=most_suspects).filter(causes_decoding) {
            if let Some(bytes) =
                self.read_excluding(suspects, &parts, &first_read, options)?.and_then(if_accepted)
            {
                return Ok((bytes, suspects));
            }
        }
        pack.note_search_failed(present);
        for part in &parts {
            self.damage.note_dispute(
                &part.segment,
                SegmentDispute {
                    among: present,
                    sub_chunks: part.segment.run_in_span(&part.run()),
                },
            );
        }
        Err(pack.unreadable())
    }

    /// Returns `first_read`, in which every part that may have come from an `excluded` position is
    /// decoded from the others. Returns `None` if too few others are left.
    fn read_excluding(
        &self,
        excluded: NodeSet,
        parts: &[ShardRange],
        first_read: &[u8],
        options: &ReadOptions,
    ) -> Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        for part @ ShardRange { segment, position, range } in parts {
            if (self.shard_io.preferred_positions(&segment.pack) - excluded).contains(*position) {
                bytes.extend_from_slice(&first_read[bytes.len()..][..range.len()]);
                continue;
            }
            let Some(run) = self.stored_reader.decode_run(
                segment,
                *position,
                &part.run(),
                excluded,
                options,
            )?
            else {
                return Ok(None);
            };
            bytes.extend_from_slice(&part.slice_run(&run));
        }
        Ok(Some(bytes))
    }

    /// Whether one of the data `shards` has zeros for padding, and all blocks that touch it are
    /// authentic.
    fn is_data_shard_authentic(
        &self,
        segment: &Segment,
        shards: &SegmentShards,
        position: NodeIndex,
        options: &ReadOptions,
    ) -> Result<bool> {
        let (Some(key), Some(shard)) = (self.pack_key(&segment.pack), shards.get(&position)) else {
            return Ok(false);
        };
        let (stored, has_zero_padding) = strip_padding(segment, position, shard);
        if !has_zero_padding || stored.is_empty() {
            return Ok(has_zero_padding);
        }
        let info = segment.pack.info();
        let start = segment.index * info.segment_bytes() + position.get() * shard.len();
        let blocks = start - start % STORED_BLOCK_BYTES..start + stored.len();
        for block_start in blocks.step_by(STORED_BLOCK_BYTES) {
            let block = block_start..(block_start + STORED_BLOCK_BYTES).min(info.len as usize);
            if !self.is_block_authentic(segment, shards, &key, block, options)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether the part of a block that lies in `shards` is authentic. The rest of the block is
    /// read.
    fn is_block_authentic(
        &self,
        segment: &Segment,
        shards: &SegmentShards,
        key: &PackKey,
        block: Range<usize>,
        options: &ReadOptions,
    ) -> Result<bool> {
        let (pack, index) = (&segment.pack, block.start / STORED_BLOCK_BYTES);
        let (mut bytes, mut from_codeword) = (Vec::with_capacity(block.len()), Vec::new());
        for part in ShardRange::all(pack, block.clone()) {
            let in_block = bytes.len()..bytes.len() + part.range.len();
            if let Some(shard) =
                shards.get(&part.position).filter(|_| part.segment.index == segment.index)
            {
                bytes.extend_from_slice(&shard[part.range]);
                from_codeword.push(in_block);
            } else {
                bytes.resize(in_block.end, 0);
                let offset = block.start + in_block.start;
                let read =
                    self.stored_reader.read_into(pack, offset, &mut bytes[in_block], options);
                if if_readable(read)?.is_none() {
                    return Ok(false);
                }
            }
        }
        let has_valid_tag = |bytes: &mut [u8]| key.decrypt(index, &mut bytes.to_vec());
        if has_valid_tag(&mut bytes) {
            return Ok(true);
        }
        if from_codeword.iter().map(Range::len).sum::<usize>() == block.len() {
            return Ok(false);
        }
        // The fault may lie in the part that was read, so the codeword's part is compared with the
        // true block.
        let right = if_readable(self.find_authentic_bytes(pack, block, has_valid_tag, options))?;
        Ok(right.is_some_and(|(right, _)| {
            from_codeword.into_iter().all(|at| right[at.clone()] == bytes[at])
        }))
    }
}

impl TagSearch for Authenticator {
    fn find_authentic_codeword(
        &self,
        segment: &Segment,
        stored: &Codeword,
        options: &ReadOptions,
    ) -> Result<Option<Codeword>> {
        let (geometry, spare) = (segment.info.geometry, stored.spare_checks().unwrap_or(0));
        let try_without = |wrong: NodeSet| {
            let basis = stored.without(stored.positions() - stored.without(wrong).basis());
            let Some(complete) = basis.with_decoded(geometry.all()) else { return Ok(None) };
            Ok(self.is_authentic(segment, &complete, options)?.then_some(complete))
        };
        if let Some(wrong) = stored.locate_wrong()
            && let Some(complete) = try_without(wrong)?
        {
            return Ok(Some(complete));
        }
        // The spare checks could not tell, so every shard is a suspect unless its own tags clear
        // it.
        let mut suspects = stored.positions();
        for position in NodeSet::first(geometry.data()).iter() {
            if self.is_position_authentic(segment, stored, position, options)? {
                suspects.remove(position);
            }
        }
        let sets = subsets(suspects, 0..=spare).unique_by(|wrong| stored.without(*wrong).basis());
        sets.take(MAX_DIAGNOSIS_TRIALS).find_map(|wrong| try_without(wrong).transpose()).transpose()
    }
}
