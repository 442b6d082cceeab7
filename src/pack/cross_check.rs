//! Compares plain data with a spare shard before it is written anew. The new pack's parity would
//! vouch for any wrong byte, and the old parity that knew better is deleted.
//!
//! Where much of a segment is wanted, k + 1 whole shards are read once, and the bytes come from those.
//! Where little is, each run is also decoded from the other shards.

use std::collections::BTreeMap;

use super::PackStore;
use super::codeword::Codeword;
use super::content::{ShardRange, shard_ranges};
use super::contradiction::SegmentDispute;
use super::diagnosis::codeword_of;
use super::pack::Segment;
use super::read::{ReadOptions, sub_chunks};
use crate::code::NodeSet;
use crate::error::Result;
use crate::format::pack::{PackAddress, PackId};
use crate::memory::Evictable;
use crate::node::io::buffer::Bytes;

/// A shorter read costs as much as one of this length.
const SHORTEST_READ_BYTES: usize = 32 << 10;

/// A pack, and the place of a segment in it.
type Key = (PackId, usize);

fn key(segment: &Segment) -> Key {
    (segment.pack.id(), segment.index)
}

/// What a comparison of whole shards has come to.
#[derive(Clone, Copy, PartialEq)]
enum Compared {
    /// They agree, or else what is wrong or in doubt is now barred to readers.
    Settled,
    /// No whole shard was spare. A damaged one may still be sound where it is needed.
    TooFew,
}

/// The checks of one job. It holds the data shards of one segment at most, until another job needs
/// their memory. What is left of that segment is then read in the ordinary way.
#[derive(Default)]
pub(crate) struct CrossCheck {
    /// What a check run by run would read of each shard.
    run_bytes: BTreeMap<Key, usize>,
    compared: BTreeMap<Key, Compared>,
    held: Option<(Key, Evictable<Codeword>)>,
}

/// None unless the bytes lie in a sealed pack that has no tags to vouch for them.
fn plain_pieces(segments: &PackStore, at: PackAddress, len: usize) -> Option<Vec<ShardRange>> {
    let stored = at.offset as usize..at.offset as usize + len;
    let pack = segments.get(at.pack)?;
    (pack.is_unencrypted_data() && stored.end <= pack.info().len as usize)
        .then(|| shard_ranges(&pack, stored))
}

impl CrossCheck {
    /// For a job that will want the bytes at these places.
    pub fn new(segments: &PackStore, places: impl Iterator<Item = (PackAddress, usize)>) -> Self {
        let mut check = Self::default();
        for piece in places.filter_map(|(at, len)| plain_pieces(segments, at, len)).flatten() {
            *check.run_bytes.entry(key(&piece.segment)).or_default() +=
                piece.range.len().max(SHORTEST_READ_BYTES);
        }
        check
    }

    /// Checks the bytes at `at` as far as a shard is spare, and says whether it has put them in `out`.
    /// If not, an ordinary read gives the right ones or fails.
    pub fn fill(
        &mut self,
        segments: &PackStore,
        (at, mut out): (PackAddress, &mut [u8]),
        manner: &ReadOptions,
    ) -> Result<bool> {
        let Some(pieces) = plain_pieces(segments, at, out.len()) else { return Ok(false) };
        let mut is_filled = true;
        for piece in pieces {
            let part;
            (part, out) = out.split_at_mut(piece.range.len());
            match self.confirm(segments, &piece, manner)? {
                Some(bytes) => part.copy_from_slice(&bytes),
                None => is_filled = false,
            }
        }
        Ok(is_filled)
    }

    fn confirm(
        &mut self,
        segments: &PackStore,
        piece: &ShardRange,
        manner: &ReadOptions,
    ) -> Result<Option<Bytes>> {
        let ShardRange { segment, position, range } = piece;
        let (key, known) = (key(segment), segment.inconsistency().unwrap_or_default());
        let sources = segments.present_positions(&segment.pack) - known.wrong;
        let has_spare = sources.len() > segment.info.geometry.data();
        if known.is_waived || known.dispute.is_some() || !has_spare {
            return Ok(None);
        }
        if !self.compared.contains_key(&key) {
            let is_little =
                self.run_bytes.get(&key).is_none_or(|it| 2 * it < segment.shard_bytes());
            // Without room for the whole segment, it is checked piece by piece.
            let lacks_room = segment.verifying_bytes() > segments.memory.shares().maintenance_bytes;
            if (lacks_room || is_little && segments.is_quick_helper(&segment.pack, *position))
                && let Some((stored, decoded)) = segments.read_both_ways(piece, manner)?
                && stored[..] == decoded[..]
            {
                return Ok(Some(stored.slice(range.start % segment.width(), range.len())));
            }
            self.held = None;
            let (lease, manner) =
                (segments.lease_for(segment)?, ReadOptions { has_lease: true, ..manner.clone() });
            let (compared, data) = segments.compare_whole(segment, sources, &manner)?;
            self.compared.insert(key, compared);
            let bytes = segment.used_positions().len() * segment.info.file_bytes() as usize;
            self.held = data.map(|data| (key, lease.into_evictable(data, bytes)));
        }
        if self.compared[&key] == Compared::TooFew
            && let Some((stored, decoded)) = segments.read_both_ways(piece, manner)?
            && stored[..] != decoded[..]
        {
            // The wrong shard may be any, and so may the wrong place in it.
            let sub_chunks = 0..segment.code().sub_chunks();
            segments.note_dispute(segment, SegmentDispute { among: sources, sub_chunks });
        }
        let held = self.held.as_ref().filter(|(held, _)| *held == key);
        let data = held.and_then(|(_, data)| data.get());
        Ok(data.and_then(|data| Some(data.get(*position)?.slice(range.start, range.len()))))
    }
}

impl PackStore {
    /// A piece's sub-chunks as its shard has them, and as the other shards imply them.
    fn read_both_ways(
        &self,
        piece: &ShardRange,
        manner: &ReadOptions,
    ) -> Result<Option<(Bytes, Bytes)>> {
        let (ShardRange { segment, position, .. }, run) =
            (piece, sub_chunks(&piece.segment, &piece.range));
        if !self.present_positions(&segment.pack).contains(*position) {
            return Ok(None);
        }
        let Some(stored) = self.read_direct(segment, *position, run.clone(), manner, false)? else {
            return Ok(None);
        };
        let decoded = self.decode_run(segment, *position, &run, NodeSet::EMPTY, manner)?;
        Ok(decoded.map(|decoded| (stored, decoded)))
    }

    /// Compares k + 1 of the shards at `sources`, and all of them if those disagree or cannot be had.
    /// Also returns the data shards, if they are known to be right.
    fn compare_whole(
        &self,
        segment: &Segment,
        sources: NodeSet,
        manner: &ReadOptions,
    ) -> Result<(Compared, Option<Codeword>)> {
        let enough = segment.info.geometry.data() + 1;
        let first = (self.quick_helpers(&segment.pack) & sources).iter().take(enough).collect();
        let mut shards = self.load_all(segment, first, manner, true)?;
        let is_confirmed = shards.len() == enough && codeword_of(segment, &shards).is_consistent();
        let right = if is_confirmed {
            Some(codeword_of(segment, &shards))
        } else {
            let rest = sources - codeword_of(segment, &shards).positions();
            shards.extend(self.load_all(segment, rest, manner, false)?);
            if shards.len() < enough {
                return Ok((Compared::TooFew, None));
            }
            self.diagnose(segment, &shards, manner)?
        };
        let data = right.and_then(|it| it.with_decoded(segment.used_positions()));
        Ok((
            Compared::Settled,
            data.map(|it| it.without(it.positions() - segment.used_positions())),
        ))
    }
}
