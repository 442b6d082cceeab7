//! The checks that every code makes on what it is asked and on the buffers it is given.

use std::ops::Range;

use super::{Code, DecodePlan, Error, Fetch, NodeSet};

/// Which of a code's two repair plans is asked for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum RepairGoal {
    FewestBytes,
    LongRuns,
}

/// A valid request to recover the sub-chunks `range` of the nodes `wanted`.
#[derive(Clone)]
pub(super) struct Request {
    pub(super) wanted: NodeSet,
    pub(super) range: Range<usize>,
    /// At least k nodes of the geometry, none of them wanted.
    pub(super) available: NodeSet,
    /// The k lowest available nodes. They include every available data node, which a reader is
    /// likely to need anyway.
    pub(super) lowest: NodeSet,
}

impl Request {
    pub(super) fn new(
        code: &dyn Code,
        wanted: NodeSet,
        range: Range<usize>,
        available: NodeSet,
    ) -> Result<Self, Error> {
        let (geometry, sub_chunks) = (code.geometry(), code.sub_chunks());
        if let Some(node) = (wanted - geometry.all()).iter().next() {
            return Err(Error::NoSuchNode { node, nodes: geometry.nodes() });
        }
        if range.start > range.end || range.end > sub_chunks {
            return Err(Error::NoSuchRange { range, sub_chunks });
        }
        let available = (available & geometry.all()) - wanted;
        if available.len() < geometry.data() {
            return Err(Error::TooFewNodes { available: available.len(), needed: geometry.data() });
        }
        let lowest = available.iter().take(geometry.data()).collect();
        Ok(Self { wanted, range, available, lowest })
    }

    /// Returns a plan that reads nothing, if the request asks for nothing.
    pub(super) fn empty_plan(&self) -> Option<Box<dyn DecodePlan>> {
        (self.wanted.is_empty() || self.range.is_empty())
            .then(|| Box::new(Empty(self.clone())) as _)
    }

    /// Panics unless the arguments of [`DecodePlan::decode`] fit this request and its `fetches`.
    pub(super) fn check_buffers(
        &self,
        fetches: &[Fetch],
        sub_chunk_bytes: usize,
        fetched: &[&[u8]],
        out: &[&mut [u8]],
    ) {
        assert_eq!(fetched.len(), fetches.len(), "number of fetched buffers");
        assert_eq!(out.len(), self.wanted.len(), "number of output buffers");
        for (bytes, fetch) in fetched.iter().zip(fetches) {
            check_length(bytes, fetch.sub_chunks(), sub_chunk_bytes);
        }
        out.iter().for_each(|bytes| check_length(bytes, self.range.len(), sub_chunk_bytes));
    }
}

/// The plan for a request that asks for nothing.
struct Empty(Request);

impl DecodePlan for Empty {
    fn fetches(&self) -> &[Fetch] {
        &[]
    }

    fn decode(&self, sub_chunk_bytes: usize, fetched: &[&[u8]], out: &mut [&mut [u8]]) {
        self.0.check_buffers(&[], sub_chunk_bytes, fetched, out);
    }
}

/// Panics unless `bytes` is exactly `sub_chunks` sub-chunks.
#[track_caller]
pub(super) fn check_length(bytes: &[u8], sub_chunks: usize, sub_chunk_bytes: usize) {
    assert!(sub_chunk_bytes > 0, "sub-chunks cannot be empty");
    assert_eq!(
        bytes.len(),
        sub_chunks * sub_chunk_bytes,
        "expected {sub_chunks} sub-chunks of {sub_chunk_bytes} bytes"
    );
}

/// Returns the bytes in a sub-chunk of the shards given to [`Code::encode`]. Panics unless they fit
/// the code.
pub(super) fn sub_chunk_bytes_to_encode(
    code: &dyn Code,
    data: &[&[u8]],
    parity: &[&mut [u8]],
) -> usize {
    assert_eq!(data.len(), code.geometry().data(), "number of data shards");
    assert_eq!(parity.len(), code.geometry().parity(), "number of parity shards");
    let sub_chunk_bytes = data[0].len() / code.sub_chunks();
    for shard in data.iter().copied().chain(parity.iter().map(|shard| &**shard)) {
        check_length(shard, code.sub_chunks(), sub_chunk_bytes);
    }
    sub_chunk_bytes
}
