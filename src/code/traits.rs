//! What every code offers.

use std::borrow::Cow;
use std::ops::Range;

use super::{Error, Fetch, Geometry, NodeIndex, NodeSet};

/// A systematic erasure code that survives the loss of any [`Geometry::parity`] nodes.
///
/// Get one from [`CodeKind::build`](super::CodeKind::build).
pub trait Code: Send + Sync {
    /// The number of nodes, and how many of them hold parity.
    fn geometry(&self) -> Geometry;

    /// Sub-chunks per shard, from 512 to [`MAX_SUB_CHUNKS`](super::MAX_SUB_CHUNKS).
    ///
    /// A shard is `sub_chunks() * sub_chunk_bytes` bytes, for any `sub_chunk_bytes` of at least 1.
    /// Multiples of 64 are the fastest.
    fn sub_chunks(&self) -> usize;

    /// The number of symbols per node that the mathematics needs (the paper's l).
    ///
    /// A shard has this many *layers*. Layer z is the z-th of as many equal runs of sub-chunks, and
    /// a repair reads whole layers only.
    fn sub_packetization(&self) -> usize;

    /// Every layer once, in the order in which to store them so that the helpers of
    /// [`Code::plan_repair_in_long_runs`] read few runs. It is the same for all blocks, and never
    /// changes.
    fn layer_order(&self) -> Vec<usize> {
        (0..self.sub_packetization()).collect()
    }

    /// Overwrites the `parity` shards with the parity of the `data` shards.
    ///
    /// # Panics
    ///
    /// Panics if the numbers of shards are not the geometry's, or the shards do not all have one
    /// length that is a positive multiple of [`Code::sub_chunks`].
    fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]);

    /// Plans a degraded read of the sub-chunks `range` of each node in `wanted`.
    ///
    /// The plan fetches what those sub-chunks depend on, and never more than k shards in all. The
    /// full range is the plain decode from the k lowest available nodes, which are fetched whole.
    /// A wanted node is never read, even if it is also in `available`.
    ///
    /// # Errors
    ///
    /// Fails if fewer than k other nodes are available, or if `wanted` or `range` lies outside the
    /// code.
    ///
    /// # Example
    ///
    /// ```
    /// use epsfs::code::{CodeKind, Geometry, NodeIndex, NodeSet};
    ///
    /// let geometry = Geometry::new(3, 1)?;
    /// let code = CodeKind::Emscr.build(geometry, 0);
    /// let (first, second, mut parity) = ([1; 729], [2; 729], [0; 729]);
    /// code.encode(&[&first, &second], &mut [&mut parity]);
    ///
    /// let wanted = NodeSet::single(NodeIndex(0));
    /// let plan = code.plan_decode(wanted, 5..7, geometry.all() - wanted)?;
    /// assert!(plan.fetches().iter().all(|fetch| fetch.runs == [5..7]));
    /// let mut out = [0; 2];
    /// plan.decode(1, &[&second[5..7], &parity[5..7]], &mut [&mut out]);
    /// assert_eq!(out, first[5..7]);
    /// # Ok::<(), epsfs::code::Error>(())
    /// ```
    fn plan_decode(
        &self,
        wanted: NodeSet,
        range: Range<usize>,
        available: NodeSet,
    ) -> Result<Box<dyn DecodePlan>, Error>;

    /// Plans to rebuild the `lost` nodes from the fewest bytes of the `available` ones.
    ///
    /// Nodes in neither set are not read and not rebuilt; a node in both counts as lost. The plan
    /// never reads more than k shards. Where the code has nothing cheaper, the lowest replacement
    /// decodes once and forwards the other shards in round two.
    ///
    /// # Errors
    ///
    /// Fails if fewer than k nodes are available, or `lost` lies outside the geometry.
    fn plan_repair(&self, lost: NodeSet, available: NodeSet) -> Result<Box<dyn RepairPlan>, Error>;

    /// Plans like [`Code::plan_repair`], but gives up the last few per cent of the saving for fewer
    /// and longer runs. That is faster where each request costs much.
    ///
    /// # Errors
    ///
    /// Fails where [`Code::plan_repair`] does.
    fn plan_repair_in_long_runs(
        &self,
        lost: NodeSet,
        available: NodeSet,
    ) -> Result<Box<dyn RepairPlan>, Error> {
        self.plan_repair(lost, available)
    }
}

/// How to recover some sub-chunks. One plan serves any number of codewords, with sub-chunks of any
/// length.
pub trait DecodePlan: Send + Sync {
    /// What to read, in ascending order of node.
    fn fetches(&self) -> &[Fetch];

    /// Overwrites `out[j]` with the planned range of the j-th wanted node, in ascending order.
    ///
    /// `fetched[i]` holds the sub-chunks of `fetches()[i]`, packed back to back.
    ///
    /// # Panics
    ///
    /// Panics if `sub_chunk_bytes` is zero, or the number or length of the buffers does not match
    /// the plan.
    fn decode(&self, sub_chunk_bytes: usize, fetched: &[&[u8]], out: &mut [&mut [u8]]);
}

/// What one replacement sends another in round two.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// The replacement that needs it.
    pub to: NodeIndex,
    /// Part of its shard, in a layout that the plan knows.
    pub bytes: Vec<u8>,
}

/// One message, in parts that have not been copied together.
pub(super) type MessageParts<'a> = Vec<Cow<'a, [u8]>>;

/// Joins parts into one message, without copying if there is only one.
pub(super) fn join(mut parts: MessageParts<'_>) -> Cow<'_, [u8]> {
    if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() }
}

/// Wraps each message as a single part.
pub(super) fn unsplit<'a>(messages: &[&'a [u8]]) -> Vec<MessageParts<'a>> {
    messages.iter().map(|bytes| vec![Cow::Borrowed(*bytes)]).collect()
}

/// Cuts parts into rows.
///
/// # Panics
///
/// Panics unless the parts come to `count` whole rows.
pub(super) fn rows_of<'a>(
    parts: &'a MessageParts,
    count: usize,
    row_bytes: usize,
) -> Vec<&'a [u8]> {
    let rows = Vec::from_iter(parts.iter().flat_map(|part| part.chunks(row_bytes.max(1))));
    let count = if row_bytes == 0 { 0 } else { count };
    assert!(
        rows.len() == count && rows.iter().all(|row| row.len() == row_bytes),
        "bytes from a helper"
    );
    rows
}

/// How to rebuild lost nodes in two rounds. One plan serves any number of codewords, with
/// sub-chunks of any length.
///
/// In round one the surviving *helpers* send to the *replacements*; in round two the replacements
/// send to each other. The [module's example](super#example) runs both.
///
/// # Panics
///
/// Each method panics if `sub_chunk_bytes` is zero, if it is given a node that is not a
/// replacement, or if the number or length of the buffers does not match the plan.
pub trait RepairPlan: Send + Sync {
    /// What is read from each helper's disk, once, in ascending order of node.
    fn fetches(&self) -> &[Fetch];

    /// What the helper `fetches()[helper]` sends the replacement `to`, given its own sub-chunks
    /// packed back to back. Empty if it sends nothing.
    fn send<'a>(
        &self,
        sub_chunk_bytes: usize,
        helper: usize,
        fetched: &'a [u8],
        to: NodeIndex,
    ) -> Cow<'a, [u8]>;

    /// Runs round one at the replacement `node`, where `received[i]` is what helper `i` sent it.
    ///
    /// `shard` may hold anything, and is the replacement's only state until round two. Returns at
    /// most one message for each other replacement.
    fn round_one(
        &self,
        sub_chunk_bytes: usize,
        node: NodeIndex,
        received: &[&[u8]],
        shard: &mut [u8],
    ) -> Vec<Message>;

    /// Returns what `send` does, in parts that need not be copied together, which makes a rebuild
    /// with `coupled` a quarter faster. This method is not part of the public API.
    #[doc(hidden)]
    fn send_parts<'a>(
        &self,
        sub_chunk_bytes: usize,
        helper: usize,
        fetched: &'a [u8],
        to: NodeIndex,
    ) -> MessageParts<'a> {
        vec![self.send(sub_chunk_bytes, helper, fetched, to)]
    }

    /// Runs `round_one` on what `send_parts` has returned. This method is not part of the public
    /// API.
    #[doc(hidden)]
    fn round_one_from_parts(
        &self,
        sub_chunk_bytes: usize,
        node: NodeIndex,
        received: &[MessageParts],
        shard: &mut [u8],
    ) -> Vec<Message> {
        self.round_one(
            sub_chunk_bytes,
            node,
            &Vec::from_iter(received.iter().map(|it| &*it[0])),
            shard,
        )
    }

    /// Finishes `shard` from the messages addressed to `node`, each given with its sender.
    ///
    /// Every replacement runs this once, even one that has no messages.
    fn round_two(
        &self,
        sub_chunk_bytes: usize,
        node: NodeIndex,
        messages: &[(NodeIndex, &[u8])],
        shard: &mut [u8],
    );
}
