//! Reads the runs that the repair of one pack asks of its helper nodes.
//!
//! A local file is opened for each segment. A file behind a network is opened once for the whole
//! pack, because each opening drops what has been read ahead. Only that node's jobs take the lock
//! around it.
//!
//! A bucket charges for each request. Where a plan wants every shard of a helper whole, as that of
//! `rs` does, the first fetch therefore reads the next shards too.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::read_cost::ReadCost;
use super::shard_io::ShardIo;
use crate::format::nodes::NodeId;
use crate::format::shard::{ShardHeader, ShardId};
use crate::node::backend::NodeBackend;
use crate::node::io::buffer::Bytes;
use crate::node::io::errors::is_damage;
use crate::node::io::workers::{DeferredClose, IoPriority, JobHandle};
use crate::node::shard::{ReadMeter, Shard, ShardFile, access_pattern};
use crate::node::storage::AccessPattern;
use crate::pack::table::Segment;
use crate::runtime::Mutex;

/// The runs that a helper node has supplied, joined, and its header, which has the digests of all
/// shards.
pub(crate) type HelperData = (Bytes, ShardHeader);

/// A pack's file on a node behind a network.
#[derive(Default)]
struct RemoteFile {
    /// The shard that was opened last. The next shard shares its handle.
    last: Option<ShardFile>,
    /// The whole shards that have been read ahead, in order.
    ahead: VecDeque<(ShardId, io::Result<Shard>)>,
}

impl RemoteFile {
    fn open(
        &mut self,
        backend: &dyn NodeBackend,
        id: ShardId,
        meter: &ReadMeter,
    ) -> io::Result<&ShardFile> {
        let file = match self.last.take() {
            Some(last) => last.open_sibling(id, meter),
            None => ShardFile::open(backend, id, AccessPattern::Scattered, meter),
        };
        Ok(self.last.insert(file?))
    }

    /// Returns the first of the consecutive shards `ids`. Unless it has been read ahead, all of
    /// them are read.
    fn read_whole(
        &mut self,
        backend: &dyn NodeBackend,
        ids: &[ShardId],
        meter: &ReadMeter,
    ) -> io::Result<Shard> {
        match self.ahead.front() {
            Some((id, _)) if *id == ids[0] => {}
            // An earlier segment is being planned again.
            Some((id, _)) if id.segment.file_offset > ids[0].segment.file_offset => {
                return Shard::read(backend, ids[0], meter);
            }
            _ => {
                self.ahead.clear();
                match Shard::read_several(backend, ids, meter) {
                    Ok(shards) => self.ahead.extend(ids.iter().copied().zip(shards)),
                    // A file that is cut short may still have its first shards.
                    Err(error) if is_damage(&error) => return Shard::read(backend, ids[0], meter),
                    Err(error) => return Err(error),
                }
            }
        }
        self.ahead.pop_front().expect("the first shard has been read").1
    }
}

/// Makes the `reads`, and returns only the `runs` within them.
fn read_joined(
    file: &ShardFile,
    runs: &[Range<usize>],
    reads: &[Range<usize>],
    meter: &ReadMeter,
) -> io::Result<HelperData> {
    let (mut buffer, sub_chunk_bytes) =
        (file.read(reads, meter)?, usize::from(file.header.id.segment.sub_chunk_bytes));
    if reads != runs {
        // The gaps are closed within the buffer, to save memory: all helper nodes do this at once.
        let sub_chunks = reads.iter().flat_map(Range::clone).enumerate();
        let mut len = 0;
        for (place, _) in sub_chunks.filter(|(_, index)| runs.iter().any(|run| run.contains(index)))
        {
            buffer.copy_within(place * sub_chunk_bytes..(place + 1) * sub_chunk_bytes, len);
            len += sub_chunk_bytes;
        }
        buffer.truncate(len);
    }
    Ok((buffer.into(), file.header.clone()))
}

/// Reads from helper nodes for the repair of one pack, segment by segment.
pub(crate) struct RepairFetcher<'a> {
    shard_io: &'a ShardIo,
    /// How many whole shards there is memory to read from each helper at once.
    shards_at_once: usize,
    /// Keyed by node and session, so that a node which has left and come back gets a new handle.
    remote_files: BTreeMap<(NodeId, u64), Arc<DeferredClose<Mutex<RemoteFile>>>>,
}

impl<'a> RepairFetcher<'a> {
    pub fn new(shard_io: &'a ShardIo, shards_at_once: usize) -> Self {
        Self { shard_io, shards_at_once, remote_files: BTreeMap::new() }
    }

    /// What requests to `node` cost at the moment.
    pub fn cost(&self, node: NodeId) -> ReadCost {
        self.shard_io.gauge(node).cost()
    }

    /// Starts reading `runs` of the shard `id` of `segment`, at background priority. The caller reports a
    /// failure.
    pub fn fetch(
        &mut self,
        segment: &Segment,
        id: ShardId,
        runs: Vec<Range<usize>>,
        meter: &ReadMeter,
    ) -> JobHandle<HelperData> {
        let (node, meter) = (self.shard_io.node(id.node), meter.clone());
        let (gauge, unit_bytes) = (self.shard_io.gauge(id.node), id.segment.sub_chunk_bytes.into());
        let reads = gauge.cost().reads(&runs, unit_bytes);
        // The read is timed as one of the whole shard, since a disk takes as long to pass over the
        // gaps as to read them.
        let bytes = id.segment.file_bytes();
        if node.handle().is_local() {
            let pattern =
                access_pattern(&id.segment, reads.iter().map(Range::len).min().unwrap_or(0));
            return self.shard_io.run_timed(
                id.node,
                IoPriority::Background,
                bytes,
                move |backend| {
                    let file =
                        gauge.time_opening(|| ShardFile::open(backend, id, pattern, &meter))?;
                    gauge.time_runs(&runs, unit_bytes, |reads| {
                        read_joined(&file, &runs, reads, &meter)
                    })
                },
            );
        }
        let remote = self.remote_files.entry((id.node, node.session()));
        let remote =
            remote.or_insert_with(|| Arc::new(node.workers.defer_close(Mutex::default()))).clone();
        let has_one_layer = segment.code().sub_packetization() == 1;
        if has_one_layer && self.shard_io.is_bucket(id.node) {
            let next = segment.pack.segments().skip(segment.index).take(self.shards_at_once);
            let ids = Vec::from_iter(next.map(|it| ShardId { segment: it.info, ..id }));
            let bytes = ids.iter().map(|id| id.segment.file_bytes()).sum();
            return self.shard_io.run_timed(
                id.node,
                IoPriority::Background,
                bytes,
                move |backend| {
                    let shard = remote.lock().read_whole(backend, &ids, &meter)?;
                    Ok((shard.bytes, shard.header))
                },
            );
        }
        self.shard_io.run_timed(id.node, IoPriority::Background, bytes, move |backend| {
            let mut remote = remote.lock();
            let file = gauge.time_opening(|| remote.open(backend, id, &meter));
            let data = file.and_then(|file| {
                gauge.time_runs(&runs, unit_bytes, |reads| read_joined(file, &runs, reads, &meter))
            });
            data.inspect_err(|_| *remote = RemoteFile::default())
        })
    }
}
