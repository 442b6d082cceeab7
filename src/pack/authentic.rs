//! Authenticates whole shards of an encrypted volume, with the key.
//!
//! A data shard has the tags of its blocks, and zeros for padding. A parity shard has a tag in every
//! header of its segment, unless it dates from format 2. A metadata pack has one hash, in the root.

use std::ops::Range;
use std::sync::Arc;

use super::PackStore;
use super::codeword::Codeword;
use super::content::{ShardRange, shard_ranges};
use super::diagnosis::codeword_of;
use super::pack::{Pack, Segment};
use super::read::ReadOptions;
use crate::code::{NodeIndex, NodeSet};
use crate::crypto::PackKey;
use crate::error::{Error, Result};
use crate::format::encryption::{STORED_BLOCK_BYTES, SaltOrHash};
use crate::format::pack::SegmentInfo;
use crate::format::shard::ParityTag;
use crate::node::io::buffer::Bytes;
use crate::node::shard::{ReadMeter, Shard};

/// None for bytes that cannot be read.
fn if_readable<T>(read: Result<T>) -> Result<Option<T>> {
    match read {
        Err(error @ Error::Short(_)) => Err(error),
        read => Ok(read.ok()),
    }
}

/// The bytes that a data shard holds of its pack, and whether only zeros follow them.
fn content_of<'a>(segment: &Segment, position: NodeIndex, shard: &'a [u8]) -> (&'a [u8], bool) {
    let len = (segment.info.len as usize).saturating_sub(position.get() * shard.len());
    let (content, padding) = shard.split_at(len.min(shard.len()));
    (content, padding.iter().all(|byte| *byte == 0))
}

impl PackStore {
    /// The tags of all of a segment's `parity` shards. None without the key, and for metadata.
    pub(super) fn parity_tags(
        &self,
        salt: Option<SaltOrHash>,
        segment: &SegmentInfo,
        parity: &[Bytes],
    ) -> Option<Vec<ParityTag>> {
        let salt = salt.filter(|_| !segment.name.pack.is_metadata())?;
        let key = self.members.encryption().key()?.for_parity(salt, segment);
        Some(parity.iter().enumerate().map(|(index, shard)| key.tag(index, shard)).collect())
    }

    /// Whether a block is authentic. The parts of it that `codeword` lacks are read.
    fn is_block_authentic(
        &self,
        (segment, codeword): (&Segment, &Codeword),
        key: &PackKey,
        block: Range<usize>,
        manner: &ReadOptions,
    ) -> Result<bool> {
        let (pack, index) = (&segment.pack, block.start / STORED_BLOCK_BYTES);
        let (mut bytes, mut at_hand) = (Vec::with_capacity(block.len()), Vec::new());
        for ShardRange { segment: owner, position, range } in shard_ranges(pack, block.clone()) {
            let place = bytes.len()..bytes.len() + range.len();
            if let Some(shard) = codeword.get(position).filter(|_| owner.index == segment.index) {
                bytes.extend_from_slice(&shard[range]);
                at_hand.push(place);
            } else {
                bytes.resize(place.end, 0);
                let read =
                    self.fill_stored(pack, block.start + place.start, &mut bytes[place], manner);
                if if_readable(read)?.is_none() {
                    return Ok(false);
                }
            }
        }
        let opens = |bytes: &mut [u8]| key.decrypt(index, &mut bytes.to_vec());
        if opens(&mut bytes) {
            return Ok(true);
        }
        if at_hand.iter().map(Range::len).sum::<usize>() == block.len() {
            return Ok(false);
        }
        // The fault may lie with the part that was read.
        let right = if_readable(self.search_authentic(pack, block, opens, manner))?;
        Ok(right
            .is_some_and(|(right, _)| at_hand.into_iter().all(|at| right[at.clone()] == bytes[at])))
    }

    fn is_data_shard_authentic(
        &self,
        (segment, codeword): (&Segment, &Codeword),
        position: NodeIndex,
        manner: &ReadOptions,
    ) -> Result<bool> {
        let (Some(key), Some(shard)) = (self.key_of(&segment.pack), codeword.get(position)) else {
            return Ok(false);
        };
        let (info, (content, is_padded)) =
            (segment.pack.info(), content_of(segment, position, shard));
        if !is_padded || content.is_empty() {
            return Ok(is_padded);
        }
        let start = segment.index * info.segment_bytes() + position.get() * shard.len();
        let blocks = start - start % STORED_BLOCK_BYTES..start + content.len();
        for first in blocks.step_by(STORED_BLOCK_BYTES) {
            let block = first..(first + STORED_BLOCK_BYTES).min(info.len as usize);
            if !self.is_block_authentic((segment, codeword), &key, block, manner)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The data shards of `codeword` that their tags prove right.
    pub(super) fn authentic_data(
        &self,
        segment: &Segment,
        codeword: &Codeword,
        manner: &ReadOptions,
    ) -> Result<NodeSet> {
        let mut proven = NodeSet::EMPTY;
        for position in NodeSet::first(segment.info.geometry.data()).iter() {
            if self.is_data_shard_authentic((segment, codeword), position, manner)? {
                proven.insert(position);
            }
        }
        Ok(proven)
    }

    /// Whether the data that `codeword` has or implies is authentic. It needs the key.
    pub fn is_authentic(
        &self,
        segment: &Segment,
        codeword: &Codeword,
        manner: &ReadOptions,
    ) -> Result<bool> {
        let data = NodeSet::first(segment.info.geometry.data());
        let Some(codeword) = codeword.with_decoded(data) else { return Ok(false) };
        if segment.pack.id().is_metadata() {
            let parts =
                data.iter().filter_map(|at| Some(content_of(segment, at, codeword.get(at)?)));
            let (contents, are_padded): (Vec<_>, Vec<_>) = parts.unzip();
            let voucher = self.members.encryption().metadata_hash(&contents.concat());
            return Ok(!are_padded.contains(&false) && voucher == segment.pack.info().salt_or_hash);
        }
        for position in data.iter() {
            if !self.is_data_shard_authentic((segment, &codeword), position, manner)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether each of these shards of a data pack passes its own tags. It needs the key.
    pub fn have_valid_tags(
        &self,
        segment: &Segment,
        shards: &[Shard],
        manner: &ReadOptions,
    ) -> Result<bool> {
        let (Some(keys), Some(salt)) =
            (self.members.encryption().key(), segment.pack.info().salt_or_hash)
        else {
            return Ok(false);
        };
        let codeword = codeword_of(segment, shards);
        for Shard { header, bytes } in shards {
            let position = header.id.position;
            let passes = match position.get().checked_sub(segment.info.geometry.data()) {
                None => self.is_data_shard_authentic((segment, &codeword), position, manner)?,
                Some(index) => header.parity_tags.get(index).is_some_and(|tag| {
                    keys.for_parity(salt, &segment.info).verify(index, bytes, tag)
                }),
            };
            if !passes {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Those of `positions` whose shards have no tags of their own, so that only k whole shards can
    /// authenticate them. It reads one header, if there is parity among them.
    pub fn untagged_positions(
        &self,
        pack: &Arc<Pack>,
        positions: NodeSet,
        meter: &ReadMeter,
    ) -> NodeSet {
        let parity = positions - NodeSet::first(pack.geometry().data());
        let has_tags = || {
            let header = self.any_header(&pack.segment(0), self.present_positions(pack), meter);
            header.is_some_and(|header| !header.parity_tags.is_empty())
        };
        match () {
            () if pack.id().is_metadata() => positions,
            () if parity.is_empty() || has_tags() => NodeSet::EMPTY,
            () => parity,
        }
    }
}
