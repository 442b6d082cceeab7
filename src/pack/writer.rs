//! Streams a pack's files to their nodes, all at once.

use std::sync::Arc;

use super::PackStore;
use super::refill::RefillRoom;
use super::transfer::NodeTransfer;
use crate::cluster::NodeSessions;
use crate::code::{NodeIndex, NodeSet};
use crate::error::Result;
use crate::format::nodes::NodeId;
use crate::format::pack::{PackInfo, SegmentInfo};
use crate::format::stripe::Stripe;
use crate::node::io::workers::IoPriority;
use crate::node::member::pack_file_writer::PackFileWriter;
use crate::node::shard::Shard;

/// Shards that may be under way to each node, so that its disk never waits for the next.
const WINDOW: usize = 3;

struct Branch {
    position: NodeIndex,
    session: u64,
    outlet: PackFileWriter,
}

/// A node that fails is set aside, and the others go on.
pub(crate) struct StripeWriter<'a> {
    segments: &'a PackStore,
    stripe: Stripe,
    wanted: NodeSet,
    branches: Vec<Branch>,
    sessions: NodeSessions,
    /// The segments that every branch has been given.
    appended: Vec<SegmentInfo>,
    /// If one of the nodes is being moved, its new directory gets the file too.
    transfer: Option<Arc<NodeTransfer>>,
    mirror: Option<(NodeIndex, PackFileWriter)>,
    /// For a sealed pack's files. A new pack's memory is counted by the log.
    room: Option<RefillRoom>,
}

impl<'a> StripeWriter<'a> {
    /// For those of `wanted` whose nodes are online.
    pub(super) fn new(
        segments: &'a PackStore,
        stripe: Stripe,
        wanted: NodeSet,
        (lane, most_bytes): (IoPriority, u64),
    ) -> Self {
        let members = &*segments.members;
        let (transfer, sessions) = (segments.transfer.read(), members.sessions(stripe.nodes()));
        let branch = |position| {
            let node = members.node(stripe.node(position));
            Branch {
                position,
                session: node.session(),
                outlet: PackFileWriter::new(node, lane, most_bytes),
            }
        };
        let branches = (wanted & stripe.on(members.online())).iter().map(branch).collect();
        let mut writer = Self {
            segments,
            stripe,
            wanted,
            branches,
            sessions,
            appended: Vec::new(),
            transfer: None,
            mirror: None,
            room: None,
        };
        if let Some((position, transfer)) = writer.concerning(&transfer) {
            writer.mirror =
                Some((position, PackFileWriter::new(transfer.destination(), lane, most_bytes)));
            writer.transfer = Some(transfer);
        }
        writer
    }

    pub(super) fn within(self, room: RefillRoom) -> Self {
        Self { room: Some(room), ..self }
    }

    /// Whether there is memory to read further segments while one is written.
    pub fn may_work_ahead(&self) -> bool {
        self.room.as_ref().is_none_or(RefillRoom::may_work_ahead)
    }

    fn concerning(
        &self,
        transfer: &Option<Arc<NodeTransfer>>,
    ) -> Option<(NodeIndex, Arc<NodeTransfer>)> {
        let position = self.stripe.position(transfer.as_ref()?.destination().id)?;
        self.wanted.contains(position).then_some(position).zip(transfer.clone())
    }

    /// The positions that are still being written.
    pub fn positions(&self) -> NodeSet {
        self.branches.iter().map(|branch| branch.position).collect()
    }

    fn outlets(&mut self) -> impl Iterator<Item = (NodeIndex, &mut PackFileWriter)> {
        let own = self.branches.iter_mut().map(|branch| (branch.position, &mut branch.outlet));
        own.chain(self.mirror.iter_mut().map(|(position, outlet)| (*position, outlet)))
    }

    /// Adds the next segment. A file for which there is no shard is given up.
    pub fn append(&mut self, shards: &[Shard]) -> Result<()> {
        let shard_at = |at: NodeIndex| shards.iter().find(|shard| shard.header.id.position == at);
        self.branches.retain(|branch| shard_at(branch.position).is_some());
        self.mirror.take_if(|(position, _)| shard_at(*position).is_none());
        let end = self.appended.last().map_or(0, |last| last.file_offset + last.file_bytes());
        for Shard { header, bytes } in shards.iter().filter(|_| !self.branches.is_empty()) {
            let segment = header.id.segment;
            assert_eq!(segment, shards[0].header.id.segment, "shards of two segments");
            assert_eq!((segment.file_offset, segment.shard_bytes()), (end, bytes.len()));
        }
        self.appended.extend(shards.first().map(|shard| shard.header.id.segment));
        self.drain(WINDOW - 1)?;
        self.outlets()
            .for_each(|(at, outlet)| shard_at(at).into_iter().for_each(|it| outlet.append(it)));
        if self.may_work_ahead() { Ok(()) } else { self.drain(0) }
    }

    /// Panics unless its files are the whole of this pack, since they are about to replace others.
    pub(super) fn assert_holds(&self, pack: &PackInfo) {
        let segments = (0..pack.segments()).map(|index| pack.segment(index));
        assert!(
            self.branches.is_empty() || segments.eq(self.appended.iter().copied()),
            "the new files of pack {} are not that pack's",
            pack.name
        );
    }

    /// Whether all the nodes share a disk, and it has nothing to do.
    pub(super) fn has_one_idle_disk(&self) -> bool {
        let (members, nodes) = (&*self.segments.members, self.stripe.nodes());
        nodes.iter().all(|node| members.node(node).workers.is_idle())
            && members.share_one_disk(nodes)
    }

    /// Syncs one of the files so far. Another `turn` takes another.
    pub(super) fn flush(&mut self, turn: usize) {
        if let Some(place) = turn.checked_rem(self.branches.len()) {
            self.branches[place].outlet.flush();
        }
    }

    /// Waits until no more than `calls` are under way on each node, and lets go of those that have
    /// failed or left. Fails if a sound node had to go without.
    pub(super) fn drain(&mut self, calls: usize) -> Result<()> {
        let (members, stripe) = (&*self.segments.members, self.stripe);
        let mut outcomes = Vec::<(NodeId, _)>::new();
        self.branches.retain_mut(|branch| {
            let node = members.node(stripe.node(branch.position));
            let outcome = branch.outlet.drain(calls);
            // What becomes of the file in a directory that has been given up is nobody's fault.
            let is_here = node.session() == branch.session;
            let goes_on = is_here && outcome.is_ok();
            if is_here && !branch.outlet.is_stale(node) {
                outcomes.push((node.id, outcome));
            }
            goes_on
        });
        if let Some(Err(error)) = self.mirror.as_mut().map(|(_, outlet)| outlet.drain(calls)) {
            self.transfer.iter().for_each(|transfer| transfer.fail(&error));
            self.mirror = None;
        }
        members.collect_writes(outcomes).map(drop)
    }

    /// Makes the files durable, and has `settle` enter those that were. It calls `queued` once the
    /// nodes have all that they are to do. None if a node has begun or ended a move meanwhile:
    /// then nothing has been stored.
    pub(super) fn publish<T>(
        mut self,
        queued: impl FnOnce(),
        settle: impl FnOnce(NodeSet, &NodeSessions) -> Result<T>,
    ) -> Result<Option<T>> {
        let (members, stripe) = (&*self.segments.members, self.stripe);
        let transfer = self.segments.transfer.read();
        let now = self.concerning(&transfer).map(|(_, transfer)| Arc::as_ptr(&transfer));
        let has_moved = |it: &Branch| it.outlet.is_stale(members.node(stripe.node(it.position)));
        if now != self.transfer.as_ref().map(Arc::as_ptr) || self.branches.iter().any(has_moved) {
            return Ok(None);
        }
        let is_complete = self.appended.last().is_some_and(|last| last.is_last);
        assert!(self.branches.is_empty() || is_complete, "a file would be published unfinished");
        self.outlets().for_each(|(_, outlet)| outlet.publish());
        queued();
        self.drain(0)?;
        for branch in &self.branches {
            let node = members.node(stripe.node(branch.position));
            branch.outlet.space().into_iter().for_each(|space| node.set_space(space));
        }
        let settled = settle(self.positions(), &self.sessions);
        drop(transfer);
        self.segments.update_placement();
        settled.map(Some)
    }
}
