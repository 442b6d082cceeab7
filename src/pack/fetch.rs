//! Reads the runs that the repair of one pack asks of its shards.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;

use super::PackStore;
use crate::format::nodes::NodeId;
use crate::format::shard::{ShardHeader, ShardId};
use crate::node::backend::NodeBackend;
use crate::node::io::buffer::Buffer;
use crate::node::io::workers::{DeferredClose, IoPriority, JobHandle};
use crate::node::shard::{self, ReadMeter, ShardFile};
use crate::node::storage::AccessPattern;
use crate::runtime::Mutex;

/// A helper's sub-chunks, and its header, which vouches for all shards.
pub(crate) type HelperData = (Buffer, ShardHeader);

/// A server's file. It is opened once, since each opening drops what has been read ahead.
#[derive(Default)]
struct Served {
    last: Option<Arc<ShardFile>>,
    /// By their offsets.
    unread: BTreeMap<u64, Arc<ShardFile>>,
}

impl Served {
    fn open(
        &mut self,
        vault: &dyn NodeBackend,
        id: ShardId,
        meter: &ReadMeter,
    ) -> io::Result<Arc<ShardFile>> {
        if let Some(file) = self.unread.remove(&id.segment.file_offset) {
            return Ok(file);
        }
        let file = match self.last.take() {
            Some(last) => last.open_sibling(id, meter),
            None => ShardFile::open(vault, id, AccessPattern::Scattered, meter),
        };
        Ok(self.last.insert(Arc::new(file?)).clone())
    }
}

/// The runs, with the gaps of up to so many sub-chunks between them.
fn bridge(runs: &[Range<usize>], gap: usize) -> Vec<Range<usize>> {
    let join = |first: Range<usize>, next: Range<usize>| match next.start - first.end <= gap {
        true => Ok(first.start..next.end),
        false => Err((first, next)),
    };
    runs.iter().cloned().coalesce(join).collect()
}

fn read(
    file: &ShardFile,
    runs: &[Range<usize>],
    spans: &[Range<usize>],
    meter: &ReadMeter,
) -> io::Result<HelperData> {
    let (mut buffer, width) = (file.read(spans, meter)?, usize::from(file.header.id.segment.width));
    if spans != runs {
        // The runs are joined in place, since all helpers do this at once.
        let sub_chunks = spans.iter().flat_map(Range::clone).enumerate();
        let mut len = 0;
        for (place, _) in sub_chunks.filter(|(_, index)| runs.iter().any(|run| run.contains(index)))
        {
            buffer.copy_within(place * width..(place + 1) * width, len);
            len += width;
        }
        buffer.truncate(len);
    }
    Ok((buffer, file.header.clone()))
}

pub(crate) struct RepairFetcher<'a> {
    segments: &'a PackStore,
    /// By node, and its session.
    served: BTreeMap<(NodeId, u64), Arc<DeferredClose<Mutex<Served>>>>,
}

impl<'a> RepairFetcher<'a> {
    pub fn from_store(segments: &'a PackStore) -> Self {
        Self { segments, served: BTreeMap::new() }
    }

    pub fn fetch(
        &mut self,
        id: ShardId,
        runs: Vec<Range<usize>>,
        meter: &ReadMeter,
    ) -> JobHandle<HelperData> {
        let (node, meter) = (self.segments.members.node(id.node), meter.clone());
        let gap = self.segments.members.settings().repair_gap_bytes / u64::from(id.segment.width);
        let spans = bridge(&runs, gap as usize);
        // A disk takes as long to pass over the gaps as to read them.
        let bytes = id.segment.file_bytes();
        if node.handle().is_local() {
            let pattern =
                shard::access_pattern(&id.segment, spans.iter().map(Range::len).min().unwrap_or(0));
            return self.segments.run_timed(id.node, IoPriority::Background, bytes, move |vault| {
                read(&ShardFile::open(vault, id, pattern, &meter)?, &runs, &spans, &meter)
            });
        }
        let served = self.served.entry((id.node, node.session()));
        let served =
            served.or_insert_with(|| Arc::new(node.workers.defer_close(Mutex::default()))).clone();
        // The header is asked for while the shard before is still coming, or the link would be idle
        // for that round trip.
        let (shared, counts) = (served.clone(), meter.clone());
        let early = Mutex::new(Some(node.run(move |vault| {
            let mut served = shared.lock();
            let file = served.open(vault, id, &counts)?;
            Ok(_ = served.unread.insert(id.segment.file_offset, file))
        })));
        self.segments.run_timed(id.node, IoPriority::Background, bytes, move |vault| {
            drop(early.lock().take());
            let file = served.lock().open(vault, id, &meter);
            let help = file.and_then(|file| read(&file, &runs, &spans, &meter));
            help.inspect_err(|_| *served.lock() = Served::default())
        })
    }
}
