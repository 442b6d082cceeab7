//! Streams a pack's files to their nodes, all at once, a segment at a time.
//!
//! A node that fails is set aside, and the others go on. The caller learns which files were stored
//! when it publishes them. If one of the nodes is being transferred, its file goes to both
//! locations.

use std::sync::Arc;

use super::rewrite::{ReadBatch, RewriteMemory};
use crate::cluster::{Cluster, NodeSessions};
use crate::code::{NodeIndex, NodeSet};
use crate::config::pack::WRITE_WINDOW_SHARDS;
use crate::error::Result;
use crate::format::nodes::NodeId;
use crate::format::pack::{PackInfo, SegmentInfo};
use crate::format::stripe::Stripe;
use crate::node::io::workers::IoPriority;
use crate::node::member::Node;
use crate::node::member::pack_file_writer::PackFileWriter;
use crate::node::shard::Shard;
use crate::pack::inventory::SpaceTracker;
use crate::pack::transfer::{ActiveTransfer, NodeTransfer};

/// The file of one position, on its way to its node.
struct PositionFile {
    position: NodeIndex,
    /// The node's session when the file was begun.
    session: u64,
    writer: PackFileWriter,
}

/// Writes the files at some positions of a stripe. Dropping it deletes whatever has not been
/// published.
pub(crate) struct StripeWriter<'a> {
    cluster: &'a Cluster,
    active_transfer: &'a ActiveTransfer,
    space: &'a SpaceTracker,
    stripe: Stripe,
    wanted: NodeSet,
    /// The files that are still being written.
    files: Vec<PositionFile>,
    sessions: NodeSessions,
    /// The segments that every file has been given.
    appended: Vec<SegmentInfo>,
    /// The transfer that concerned one of the wanted positions when the writer was created.
    transfer: Option<Arc<NodeTransfer>>,
    /// The second copy of that position's file, in the transfer's destination.
    transfer_copy: Option<(NodeIndex, PackFileWriter)>,
    /// The lease of a rewrite. A new pack has none, since the write buffer accounts for its memory.
    memory: Option<RewriteMemory>,
}

impl<'a> StripeWriter<'a> {
    /// Begins a file of up to `max_file_bytes` for each `wanted` position whose node is online.
    pub(super) fn new(
        cluster: &'a Cluster,
        active_transfer: &'a ActiveTransfer,
        space: &'a SpaceTracker,
        stripe: Stripe,
        wanted: NodeSet,
        priority: IoPriority,
        max_file_bytes: u64,
    ) -> Self {
        let members = cluster.members();
        let (transfer, sessions) = (active_transfer.lock(), members.sessions(stripe.nodes()));
        let begin_file = |position| {
            let node = members.node(stripe.node(position));
            PositionFile {
                position,
                session: node.session(),
                writer: PackFileWriter::new(node, priority, max_file_bytes),
            }
        };
        let mut writer = Self {
            cluster,
            active_transfer,
            space,
            stripe,
            wanted,
            files: (wanted & stripe.on(members.online())).iter().map(begin_file).collect(),
            sessions,
            appended: Vec::new(),
            transfer: None,
            transfer_copy: None,
            memory: None,
        };
        if let Some((position, transfer)) = writer.transferred_position(&transfer) {
            writer.transfer_copy = Some((
                position,
                PackFileWriter::new(transfer.destination(), priority, max_file_bytes),
            ));
            writer.transfer = Some(transfer);
        }
        writer
    }

    /// Has the writer hold a rewrite's lease until it is dropped.
    pub(super) fn with_memory(self, memory: RewriteMemory) -> Self {
        Self { memory: Some(memory), ..self }
    }

    /// Whether there is memory to read further segments while one is being written.
    fn may_work_ahead(&self) -> bool {
        self.memory.as_ref().is_none_or(RewriteMemory::may_work_ahead)
    }

    /// How many segments there is memory to read at once, or how many spans if those are read whole.
    pub fn parts_at_once(&self) -> usize {
        self.memory.as_ref().map_or(1, RewriteMemory::parts_at_once)
    }

    /// How much there is memory to read from the helpers at once.
    pub fn read_batch(&self) -> ReadBatch {
        self.memory.as_ref().map_or(ReadBatch::ONE_SEGMENT, |memory| memory.batch)
    }

    /// Returns the wanted position whose node `transfer` is moving, if there is one, with the
    /// transfer.
    fn transferred_position(
        &self,
        transfer: &Option<Arc<NodeTransfer>>,
    ) -> Option<(NodeIndex, Arc<NodeTransfer>)> {
        let position = self.stripe.position(transfer.as_ref()?.destination().id)?;
        self.wanted.contains(position).then_some(position).zip(transfer.clone())
    }

    /// The positions that are still being written.
    pub fn positions(&self) -> NodeSet {
        self.files.iter().map(|file| file.position).collect()
    }

    fn node_of(&self, file: &PositionFile) -> &'a Node {
        self.cluster.members().node(self.stripe.node(file.position))
    }

    fn file_writers(&mut self) -> impl Iterator<Item = (NodeIndex, &mut PackFileWriter)> {
        let own = self.files.iter_mut().map(|file| (file.position, &mut file.writer));
        own.chain(self.transfer_copy.iter_mut().map(|(position, writer)| (*position, writer)))
    }

    /// Appends the shards of the next segment to their files. A file that gets no shard is
    /// abandoned.
    pub fn append(&mut self, shards: &[Shard]) -> Result<()> {
        let shard_at = |at: NodeIndex| shards.iter().find(|shard| shard.header.id.position == at);
        self.files.retain(|file| shard_at(file.position).is_some());
        self.transfer_copy.take_if(|(position, _)| shard_at(*position).is_none());
        if !self.files.is_empty() {
            let end = self.appended.last().map_or(0, |last| last.file_offset + last.file_bytes());
            for Shard { header, bytes } in shards {
                let segment = header.id.segment;
                assert_eq!(segment, shards[0].header.id.segment, "shards of two segments");
                assert_eq!((segment.file_offset, segment.shard_bytes()), (end, bytes.len()));
            }
        }
        self.appended.extend(shards.first().map(|shard| shard.header.id.segment));
        // A new pack's span is queued whole, so that the disks work while the next one is filled.
        let span = self.appended.last().filter(|_| self.memory.is_none()).map(|last| last.span);
        let rest_of_span = usize::from(span.unwrap_or_default().segments) - 1;
        self.wait_for_writes(WRITE_WINDOW_SHARDS.max(self.parts_at_once()) - 1 + rest_of_span)?;
        for (position, writer) in self.file_writers() {
            if let Some(shard) = shard_at(position) {
                writer.append(shard);
            }
        }
        if self.may_work_ahead() { Ok(()) } else { self.wait_for_writes(0) }
    }

    /// Panics unless the files hold exactly the segments of `pack`, since they are about to replace
    /// its own.
    pub(super) fn assert_holds(&self, pack: &PackInfo) {
        let segments = (0..pack.segments()).map(|index| pack.segment(index));
        assert!(
            self.files.is_empty() || segments.eq(self.appended.iter().copied()),
            "the new files of pack {} are not that pack's",
            pack.name
        );
    }

    /// Waits until at most `calls` writes are under way on each node, and abandons the files of
    /// nodes that have failed or left. It returns an error if a working node missed a write through
    /// no fault of its own.
    pub(super) fn wait_for_writes(&mut self, calls: usize) -> Result<()> {
        let (members, stripe) = (self.cluster.members(), self.stripe);
        let mut outcomes = Vec::<(NodeId, _)>::new();
        self.files.retain_mut(|file| {
            let node = members.node(stripe.node(file.position));
            let outcome = file.writer.wait_for_writes(calls);
            let is_same_session = node.session() == file.session;
            let continues = is_same_session && outcome.is_ok();
            // A failure in a location that the node no longer uses is not held against the node.
            if is_same_session && !file.writer.is_stale(node) {
                outcomes.push((node.id, outcome));
            }
            continues
        });
        if let Some(Err(error)) =
            self.transfer_copy.as_mut().map(|(_, writer)| writer.wait_for_writes(calls))
        {
            self.transfer.iter().for_each(|transfer| transfer.fail(&error));
            self.transfer_copy = None;
        }
        self.cluster.io().collect_writes(outcomes).map(drop)
    }

    /// Syncs and names the files, and calls `enter_in_table` with the positions that are durable.
    /// It calls `on_queued` as soon as the nodes have been given all their work.
    ///
    /// Returns `None`, with nothing stored, if a transfer of one of the nodes has begun or ended
    /// meanwhile.
    pub(super) fn publish<T>(
        mut self,
        on_queued: impl FnOnce(),
        enter_in_table: impl FnOnce(NodeSet, &NodeSessions) -> Result<T>,
    ) -> Result<Option<T>> {
        let transfer = self.active_transfer.lock();
        let now = self.transferred_position(&transfer).map(|(_, transfer)| Arc::as_ptr(&transfer));
        let has_moved = |file: &PositionFile| file.writer.is_stale(self.node_of(file));
        if now != self.transfer.as_ref().map(Arc::as_ptr) || self.files.iter().any(has_moved) {
            return Ok(None);
        }
        let is_complete = self.appended.last().is_some_and(|last| last.is_last);
        assert!(self.files.is_empty() || is_complete, "a file would be published unfinished");
        self.file_writers().for_each(|(_, writer)| writer.publish());
        on_queued();
        self.wait_for_writes(0)?;
        for file in &self.files {
            if let Some(space) = file.writer.space() {
                self.node_of(file).set_space(space);
            }
        }
        let entered = enter_in_table(self.positions(), &self.sessions);
        drop(transfer);
        self.space.update_placement();
        entered.map(Some)
    }
}
