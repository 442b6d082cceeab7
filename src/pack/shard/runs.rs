//! Reads runs of sub-chunks from one shard, for a user's read or a decode. It has no locks of its
//! own.
//!
//! Shard files stay open in the cluster's cache of open shards, so that a repeated read does not
//! fetch the header again. A short hedged read is first tried *inline*, on the caller's thread,
//! because flash answers sooner than two threads can wake each other. All other reads go to the
//! node's workers.

use std::io;
use std::sync::Arc;

use super::shard_io::{OnSlowNode, ShardIo};
use crate::cluster::Membership;
use crate::code::{Fetch, NodeIndex, NodeSet};
use crate::config::pack::MAX_INLINE_SUB_CHUNKS;
use crate::error::Result;
use crate::format::shard::{ShardHeader, ShardId};
use crate::node::backend::NodeBackend;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::node::io::errors::is_unanswered;
use crate::node::io::workers::JobHandle;
use crate::node::shard::{ReadMeter, ShardFile};
use crate::node::storage::AccessPattern;
use crate::pack::options::ReadOptions;
use crate::pack::table::{PackHealth, Segment, ShardSource};
use crate::runtime::Mutex;

/// A read of runs from one shard that has been started.
pub(in crate::pack) enum PendingRuns {
    /// The read was not started, because its bytes are wrong or disputed.
    Blocked,
    /// The read was done inline.
    Done(Buffer),
    /// The job yields `None` if the segment has to be examined first.
    Running(ShardSource, JobHandle<Option<Buffer>>),
}

/// The result of a read of runs from one shard.
pub(in crate::pack) enum RunsOutcome {
    /// The verified runs, joined.
    Bytes(Bytes),
    /// The read was blocked, has failed, or was given up.
    Unavailable,
    /// The shard's header proves that some shard of the segment is wrong, so the segment has to be
    /// examined before it is read.
    NeedsExamination,
}

/// Opens a shard. If its header is damaged, that is restored from its `sibling`'s.
fn open_shard(
    backend: &dyn NodeBackend,
    id: ShardId,
    sibling: Option<&ShardHeader>,
    meter: &ReadMeter,
) -> io::Result<ShardFile> {
    match (ShardFile::open(backend, id, AccessPattern::Scattered, meter), sibling) {
        (Err(error), Some(sibling)) if !is_unanswered(&error) => {
            ShardFile::open_without_header(backend, id, sibling, meter)
        }
        (opened, _) => opened,
    }
}

/// Starts and awaits reads of runs.
pub(in crate::pack) struct RunReader {
    members: Arc<Membership>,
    health: Arc<PackHealth>,
    shard_io: Arc<ShardIo>,
}

impl RunReader {
    pub fn new(
        members: &Arc<Membership>,
        health: &Arc<PackHealth>,
        shard_io: &Arc<ShardIo>,
    ) -> Arc<Self> {
        Arc::new(Self {
            members: members.clone(),
            health: health.clone(),
            shard_io: shard_io.clone(),
        })
    }

    /// Tells a local disk that a short read is coming, if a file of the pack is open there. A
    /// decode does this for all its sources first, since its inline reads would otherwise wait for
    /// one disk after another. Random reads with two nodes gone run twice as fast for it.
    pub fn advise(&self, segment: &Segment, fetch: &Fetch) {
        let (id, pack) = (self.health.shard_source(segment, fetch.node).id, &segment.pack);
        let (node, files) = (self.members.node(id.node), self.members.open_shards());
        if fetch.sub_chunks() <= MAX_INLINE_SUB_CHUNKS
            && node.handle().is_local()
            && let Some(file) = files
                .get((pack.id(), segment.index, id.node))
                .or_else(|| files.any_of(pack.id(), pack.info().segments(), id.node))
        {
            node.workers.run_inline(|| {
                file.will_need(&id.segment, &fetch.runs);
                Some(())
            });
        }
    }

    /// Starts reading the runs of `fetch`.
    pub fn start(&self, segment: &Segment, fetch: &Fetch, options: &ReadOptions) -> PendingRuns {
        if segment.is_blocked(fetch) {
            return PendingRuns::Blocked;
        }
        let source @ ShardSource { id, .. } = self.health.shard_source(segment, fetch.node);
        let (pack, files) = (&segment.pack, self.members.open_shards().clone());
        let key = (pack.id(), segment.index, id.node);
        // The node may have held another of the pack's positions when the file was opened.
        let mut open = files.get(key).filter(|file| file.header.id == id);
        let workers = self.members.node(id.node).workers.clone();
        let is_unexamined = segment.is_unexamined();
        let is_usable =
            move |file: &ShardFile| !(is_unexamined && file.header.proves_wrong_shard());

        if options.is_hedged
            && (fetch.runs.len() == 1 || fetch.sub_chunks() <= MAX_INLINE_SUB_CHUNKS)
        {
            // If the file is open for another segment, only this segment's header has to be read.
            open = open.or_else(|| {
                let other = files.any_of(pack.id(), pack.info().segments(), id.node)?;
                let file = workers
                    .run_inline(|| other.try_open_sibling(id, &options.meter).filter(is_usable))?;
                Some(files.put(key, workers.defer_close(file)))
            });
            if let Some(file) = &open
                && let Some(buffer) =
                    workers.run_inline(|| file.try_read(&fetch.runs, &options.meter))
            {
                return PendingRuns::Done(buffer);
            }
        }

        let (runs, meter) = (fetch.runs.clone(), options.meter.clone());
        let bytes = fetch.sub_chunks() * segment.sub_chunk_bytes();
        let sibling = open.is_none().then(|| self.spare_header(segment, fetch.node, options));
        let sibling = sibling.flatten();
        // Only the first attempt uses the open file. A retry opens the file again.
        let open = Mutex::new(open);
        let job =
            self.shard_io.run_timed(id.node, options.priority, bytes as u64, move |backend| {
                if let Some(file) = { open.lock().take() } {
                    return file.read(&runs, &meter).map(Some);
                }
                let file = open_shard(backend, id, sibling.as_ref(), &meter)?;
                if !is_usable(&file) {
                    return Ok(None);
                }
                let buffer = file.read(&runs, &meter)?;
                files.put(key, workers.defer_close(file));
                Ok(Some(buffer))
            });
        PendingRuns::Running(source, job)
    }

    /// Another shard's header, if the one at `position` may have to be restored from it.
    fn spare_header(
        &self,
        segment: &Segment,
        position: NodeIndex,
        options: &ReadOptions,
    ) -> Option<ShardHeader> {
        let pack = &segment.pack;
        if !options.restores_headers || self.health.intact_positions(pack).contains(position) {
            return None;
        }
        let others = self.health.reachable_positions(pack) - NodeSet::single(position);
        self.shard_io.any_header(segment, others, &options.meter)
    }

    /// Reads a whole shard, and says of each sub-chunk whether it is intact. Returns `None` if the
    /// shard cannot be opened, or has to be examined first.
    pub fn read_past_damage(
        &self,
        segment: &Segment,
        position: NodeIndex,
        options: &ReadOptions,
    ) -> Result<Option<(Buffer, Vec<bool>)>> {
        let source @ ShardSource { id, .. } = self.health.shard_source(segment, position);
        let (sibling, meter) =
            (self.spare_header(segment, position, options), options.meter.clone());
        let is_unexamined = segment.is_unexamined();
        let read = move |backend: &dyn NodeBackend| {
            let file = open_shard(backend, id, sibling.as_ref(), &meter)?;
            let is_usable = !(is_unexamined && file.header.proves_wrong_shard());
            is_usable.then(|| file.read_past_damage(&meter)).transpose()
        };
        let job = self.shard_io.run_timed(id.node, options.priority, id.segment.file_bytes(), read);
        Ok(self.shard_io.wait_for(&segment.pack, &source, job, OnSlowNode::Wait)?.flatten())
    }

    /// Waits for a read, and reports its failure. It returns an error only for a shortage on this
    /// machine, which no other node could make up for.
    pub fn wait(
        &self,
        segment: &Segment,
        pending: PendingRuns,
        on_slow: OnSlowNode,
    ) -> Result<RunsOutcome> {
        Ok(match pending {
            PendingRuns::Blocked => RunsOutcome::Unavailable,
            PendingRuns::Done(buffer) => RunsOutcome::Bytes(buffer.into()),
            PendingRuns::Running(source, job) => {
                match self.shard_io.wait_for(&segment.pack, &source, job, on_slow)? {
                    Some(Some(buffer)) => RunsOutcome::Bytes(buffer.into()),
                    Some(None) => RunsOutcome::NeedsExamination,
                    None => RunsOutcome::Unavailable,
                }
            }
        })
    }
}
