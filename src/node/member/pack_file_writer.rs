//! Streams one pack's file to one node, without waiting for each write.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::Node;
use super::handle::NodeHandle;
use crate::format::nodes::NodeId;
use crate::format::pack::{PackName, SegmentInfo};
use crate::node::backend::{NodeBackend, UnpublishedPack};
use crate::node::io::buffer::Bytes;
use crate::node::io::workers::{DeferredClose, IoPriority, JobContext, JobHandle};
use crate::node::shard::{Shard, whole_pattern};
use crate::node::storage::{AccessPattern, SpaceInfo};
use crate::runtime::{Instant, Mutex};

type Slot = Mutex<Option<Box<dyn UnpublishedPack>>>;

const DROP_BYTES: usize = 128 << 10;

/// Spreads a write to a server over some time. In one burst it would fill the uplink's queue, and
/// hold up the requests for what is to be read next.
fn trickle(
    draft: &mut dyn UnpublishedPack,
    parts: &[Bytes],
    mut offset: u64,
    time: Duration,
    pulse: &JobContext,
) -> io::Result<()> {
    let cut = |part: &Bytes| {
        let starts = (0..part.len()).step_by(DROP_BYTES);
        Vec::from_iter(starts.map(|start| part.slice(start, DROP_BYTES.min(part.len() - start))))
    };
    let drops = Vec::from_iter(parts.iter().flat_map(cut));
    let began = Instant::now();
    for (index, bytes) in drops.iter().enumerate() {
        pulse.wait_while_queue_is_empty(began + time.mul_f64(index as f64 / drops.len() as f64))?;
        draft.append(std::slice::from_ref(bytes), offset)?;
        offset += bytes.len() as u64;
    }
    Ok(())
}

/// It stays with the directory that the node had at its start. Dropping it waits for its calls,
/// so that none can meet a later attempt's file, and deletes what is unfinished.
pub(crate) struct PackFileWriter {
    node: NodeId,
    link: NodeHandle,
    lane: IoPriority,
    draft: Arc<DeferredClose<Slot>>,
    len: u64,
    most_bytes: u64,
    appended_at: Instant,
    tasks: VecDeque<JobHandle<Option<SpaceInfo>>>,
    /// What the node had free once the file was published.
    space: Option<SpaceInfo>,
}

impl PackFileWriter {
    /// The file may come to `most_bytes`.
    pub fn new(node: &Node, lane: IoPriority, most_bytes: u64) -> Self {
        let (link, draft) = (node.handle(), Arc::new(node.workers.defer_close(Slot::default())));
        Self {
            node: node.id,
            link,
            lane,
            draft,
            len: 0,
            most_bytes,
            appended_at: Instant::now(),
            tasks: VecDeque::new(),
            space: None,
        }
    }

    /// Whether the node has another directory now.
    pub fn is_stale(&self, node: &Node) -> bool {
        let now = node.handle();
        now.is_attached() && !now.leads_where(&self.link)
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
        let draft = self.draft.clone();
        self.tasks.push_back(
            self.link.run(self.lane, move |vault, pulse| job(vault, pulse, &mut draft.lock())),
        );
    }

    pub fn append(&mut self, shard: &Shard) {
        let page = shard.page_for(self.node).into();
        self.append_raw(shard.header.id.segment, vec![page, shard.bytes.clone()]);
    }

    /// `parts` are all that the segment has in the file, sound or not.
    pub fn append_raw(&mut self, segment: SegmentInfo, parts: Vec<Bytes>) {
        let range = segment.file_offset..segment.file_offset + segment.file_bytes();
        self.put((segment.name, whole_pattern(&segment)), range, segment.is_last, parts);
    }

    /// The next bytes of a file whose segments are not known.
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
        // One write needs no room set aside.
        let most_bytes = if is_last { 0 } else { self.most_bytes };
        let since = std::mem::replace(&mut self.appended_at, Instant::now()).elapsed();
        let trickles = self.lane == IoPriority::Background && !is_last && !self.link.is_local();
        self.start(move |vault, pulse, draft| {
            if start == 0 {
                *draft = Some(vault.create_pack(name, pattern, most_bytes)?);
            }
            let draft = &mut **draft.as_mut().ok_or(ErrorKind::NotConnected)?;
            match trickles {
                true => trickle(draft, &parts, start, since / 2, pulse)?,
                false => draft.append(&parts, start)?,
            }
            Ok(None)
        });
    }

    pub fn flush(&mut self) {
        self.start(|_, _, draft| {
            draft.as_mut().ok_or(ErrorKind::NotConnected)?.flush().map(|()| None)
        });
    }

    pub fn publish(&mut self) {
        let len = self.len;
        self.start(move |vault, _, draft| {
            draft.as_mut().ok_or(ErrorKind::NotConnected)?.publish(len)?;
            vault.space().map(Some)
        });
    }

    /// Waits until no more than `calls` are under way.
    pub fn drain(&mut self, calls: usize) -> io::Result<()> {
        while self.tasks.len() > calls
            && let Some(task) = self.tasks.pop_front()
        {
            self.space = task.wait()?;
        }
        Ok(())
    }

    pub fn space(&self) -> Option<SpaceInfo> {
        self.space
    }
}

impl Drop for PackFileWriter {
    fn drop(&mut self) {
        if self.space.is_none() && self.len > 0 {
            self.tasks.clear();
            self.start(|_, _, draft| {
                draft.take().iter_mut().for_each(|draft| draft.discard());
                Ok(None)
            });
            let _ = self.drain(0);
        }
    }
}
