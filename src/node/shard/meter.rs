//! Counts reads at the call that makes them, so that repair reports what it has really read.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::format::nodes::NodeId;

/// Counts read calls, and the bytes that each node returns. Clones share their counts, and the
/// default meter counts nothing.
#[derive(Clone, Default)]
pub(crate) struct ReadMeter(Option<Arc<(AtomicU64, [AtomicU64; 256])>>);

impl ReadMeter {
    pub fn new() -> Self {
        Self(Some(Arc::new((0.into(), std::array::from_fn(|_| 0.into())))))
    }

    pub fn requests(&self) -> u64 {
        self.0.as_ref().map_or(0, |counts| counts.0.load(Relaxed))
    }

    /// Returns the nodes that were read, each with its number of bytes.
    pub fn counts(&self) -> impl Iterator<Item = (NodeId, u64)> {
        let counts =
            self.0.iter().flat_map(|counts| counts.1.iter().map(|count| count.load(Relaxed)));
        (0..=u8::MAX).map(NodeId).zip(counts).filter(|(_, bytes)| *bytes > 0)
    }

    pub(super) fn add(&self, node: NodeId, bytes: usize) {
        if let Some(counts) = &self.0 {
            counts.0.fetch_add(1, Relaxed);
            counts.1[node.get()].fetch_add(bytes as u64, Relaxed);
        }
    }
}
