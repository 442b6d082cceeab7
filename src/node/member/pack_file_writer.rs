//! Streams one pack's file to one node, without waiting for each write.
//!
//! Each append and publish becomes a job on the node's workers. With a serial priority they
//! run in order. [`PackFileWriter::wait_for_writes`] waits for them and reports the first error.
//! The lock on the unpublished pack is taken only by those jobs.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::Node;
use super::handle::NodeHandle;
use crate::config::node::{PACED_WRITE_BYTES, PACED_WRITE_TIME_DIVISOR};
use crate::format::nodes::NodeId;
use crate::format::pack::{PackName, SegmentInfo};
use crate::node::backend::{NodeBackend, UnpublishedPack};
use crate::node::io::buffer::Bytes;
use crate::node::io::workers::{DeferredClose, IoPriority, JobContext, JobHandle};
use crate::node::shard::{Shard, whole_pattern};
use crate::node::storage::{AccessPattern, SpaceInfo};
use crate::runtime::{Instant, Mutex};

/// Holds the file from the first append on.
type PackCell = Mutex<Option<Box<dyn UnpublishedPack>>>;

/// Appends `parts` in small pieces, spread over `time`. One burst to a server would fill the
/// uplink's queue, and delay the requests for what is to be read next.
fn append_paced(
    pack: &mut dyn UnpublishedPack,
    parts: &[Bytes],
    mut offset: u64,
    time: Duration,
    context: &JobContext,
) -> io::Result<()> {
    let cut = |part: &Bytes| {
        let starts = (0..part.len()).step_by(PACED_WRITE_BYTES);
        Vec::from_iter(
            starts.map(|start| part.slice(start, PACED_WRITE_BYTES.min(part.len() - start))),
        )
    };
    let pieces = Vec::from_iter(parts.iter().flat_map(cut));
    let began = Instant::now();
    for (index, bytes) in pieces.iter().enumerate() {
        context
            .wait_while_queue_is_empty(began + time.mul_f64(index as f64 / pieces.len() as f64))?;
        pack.append(std::slice::from_ref(bytes), offset)?;
        offset += bytes.len() as u64;
    }
    Ok(())
}

/// Writes one pack's file to the backend that its node had at the start.
///
/// Dropping the writer deletes an unpublished file. It also waits for its running call, so that the
/// call cannot touch the file of a later attempt.
pub(crate) struct PackFileWriter {
    node: NodeId,
    handle: NodeHandle,
    priority: IoPriority,
    pack: Arc<DeferredClose<PackCell>>,
    len: u64,
    max_bytes: u64,
    appended_at: Instant,
    jobs: VecDeque<JobHandle<Option<SpaceInfo>>>,
    /// The node's free space, as measured once the file was published.
    space: Option<SpaceInfo>,
}

impl PackFileWriter {
    /// Prepares to write a file of at most `max_bytes`. The first append creates it.
    pub fn new(node: &Node, priority: IoPriority, max_bytes: u64) -> Self {
        let (handle, pack) =
            (node.handle(), Arc::new(node.workers.defer_close(PackCell::default())));
        Self {
            node: node.id,
            handle,
            priority,
            pack,
            len: 0,
            max_bytes,
            appended_at: Instant::now(),
            jobs: VecDeque::new(),
            space: None,
        }
    }

    /// Whether the node has been attached to another backend since the writer began.
    pub fn is_stale(&self, node: &Node) -> bool {
        let now = node.handle();
        now.is_attached() && !now.has_same_backend(&self.handle)
    }

    fn start(
        &mut self,
        job: impl Fn(
            &dyn NodeBackend,
            &JobContext,
            &mut Option<Box<dyn UnpublishedPack>>,
        ) -> io::Result<Option<SpaceInfo>>
        + Send
        + 'static,
    ) {
        let pack = self.pack.clone();
        self.jobs.push_back(
            self.handle.run(self.priority, move |backend, context| {
                job(backend, context, &mut pack.lock())
            }),
        );
    }

    /// Appends a shard, behind a header page for this node.
    pub fn append(&mut self, shard: &Shard) {
        let page = shard.header_page_for(self.node).into();
        self.append_raw(shard.header.id.segment, vec![page, shard.bytes.clone()]);
    }

    /// Appends all the bytes that a segment has in the file, including its header page, whether or
    /// not they are intact.
    pub fn append_raw(&mut self, segment: SegmentInfo, parts: Vec<Bytes>) {
        let range = segment.file_offset..segment.file_offset + segment.file_bytes();
        self.put((segment.name, whole_pattern(&segment)), range, segment.is_last, parts);
    }

    /// Appends the next bytes of a file whose segments are not known.
    pub fn append_unparsed(&mut self, name: PackName, bytes: Bytes, is_last: bool) {
        let range = self.len..self.len + bytes.len() as u64;
        self.put((name, AccessPattern::Scattered), range, is_last, vec![bytes]);
    }

    fn put(
        &mut self,
        (name, pattern): (PackName, AccessPattern),
        Range { start, end }: Range<u64>,
        is_last: bool,
        parts: Vec<Bytes>,
    ) {
        self.len = end;
        // A file that is written in one call needs no preallocation.
        let max_bytes = if is_last { 0 } else { self.max_bytes };
        let since = std::mem::replace(&mut self.appended_at, Instant::now()).elapsed();
        let is_paced =
            self.priority == IoPriority::Background && !is_last && !self.handle.is_local();
        self.start(move |backend, context, pack| {
            if start == 0 {
                *pack = Some(backend.create_pack(name, pattern, max_bytes)?);
            }
            let pack = &mut **pack.as_mut().ok_or(ErrorKind::NotConnected)?;
            match is_paced {
                true => {
                    append_paced(pack, &parts, start, since / PACED_WRITE_TIME_DIVISOR, context)?
                }
                false => pack.append(&parts, start)?,
            }
            Ok(None)
        });
    }

    /// Queues the job that makes the file durable under its name, and then measures the node.
    pub fn publish(&mut self) {
        let len = self.len;
        self.start(move |backend, _, pack| {
            pack.as_mut().ok_or(ErrorKind::NotConnected)?.publish(len)?;
            backend.space().map(Some)
        });
    }

    /// Waits until no more than `calls` jobs are outstanding.
    pub fn wait_for_writes(&mut self, calls: usize) -> io::Result<()> {
        while self.jobs.len() > calls
            && let Some(job) = self.jobs.pop_front()
        {
            self.space = job.wait()?;
        }
        Ok(())
    }

    /// Returns the node's free space, once the file has been published and all writes have ended.
    pub fn space(&self) -> Option<SpaceInfo> {
        self.space
    }
}

impl Drop for PackFileWriter {
    fn drop(&mut self) {
        if self.space.is_none() && self.len > 0 {
            self.jobs.clear();
            self.start(|_, _, pack| {
                pack.take().iter_mut().for_each(|pack| pack.discard());
                Ok(None)
            });
            let _ = self.wait_for_writes(0);
        }
    }
}
