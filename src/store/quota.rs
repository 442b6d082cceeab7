//! Keeps the ballast of nodes in buckets, and tells when their servers' quotas leave room only for deleting.

use std::collections::BTreeMap;

use super::Store;
use crate::format::nodes::NodeId;
use crate::node::bucket::BucketBallast;
use crate::node::io::workers::IoPriority;

/// The smallest ballast has room to seal a journal of this length.
const SHORT_JOURNAL_BYTES: u64 = 512 << 10;

impl Store {
    /// The default for a node that has none.
    fn ask_ballast<T: Default>(&self, id: NodeId, ask: impl FnOnce(&BucketBallast) -> T) -> T {
        let vault = self.members.node(id).handle().backend();
        vault.and_then(|vault| vault.quota_ballast().map(ask)).unwrap_or_default()
    }

    fn longest_journal_bytes(&self) -> u64 {
        let buckets = self.members.buckets();
        buckets
            .iter()
            .map(|id| self.ask_ballast(id, BucketBallast::journal_bytes))
            .max()
            .unwrap_or(0)
    }

    fn ballast_sizes(&self) -> BTreeMap<NodeId, [u64; 2]> {
        let (buckets, journal_bytes) =
            (self.members.buckets() & self.members.online(), self.longest_journal_bytes());
        self.placement().bucket_ballast_bytes(buckets, journal_bytes)
    }

    /// Whether new data would need nodes that live on their ballast.
    pub fn is_at_quota(&self) -> bool {
        let full =
            self.members.buckets().filter(|id| self.ask_ballast(id, BucketBallast::is_at_quota));
        !full.is_empty() && !self.members.is_met_by(self.members.online() - full)
    }

    /// Whether a mount might find no room to seal what the journal holds, were the quota met now.
    pub fn has_journal_outgrown_ballast(&self) -> bool {
        let is_short =
            |(id, [least, _]): (_, [u64; 2])| self.ask_ballast(id, |it| it.is_shorter_than(least));
        self.longest_journal_bytes() > SHORT_JOURNAL_BYTES
            && self.ballast_sizes().into_iter().any(is_short)
    }

    /// Brings each bucket's ballast a piece nearer to its size, and says whether more is to do.
    pub fn resize_bucket_ballast(&self, writer_waits: bool) -> bool {
        if self.members.settings().is_new {
            return false;
        }
        let lane = if writer_waits { IoPriority::Write } else { IoPriority::Immediate };
        let start = |(id, [_, bytes]): (NodeId, [u64; 2])| {
            self.ask_ballast(id, |it| it.needs_resizing(bytes, writer_waits)).then(|| {
                self.members.node(id).run_in(lane, move |vault, _| {
                    vault.quota_ballast().map_or(Ok(false), |ballast| ballast.resize(bytes))
                })
            })
        };
        let tasks = Vec::from_iter(self.ballast_sizes().into_iter().filter_map(start));
        tasks.into_iter().fold(false, |has_more, task| task.wait().unwrap_or(false) | has_more)
    }
}
