//! Takes a node offline at the user's request, and back online.
//!
//! Such a node has a *mark* in the superblock. While it has, no process locks it, probes it or
//! recreates it. In all else it is an absent member: it counts among the r that may be lost, and
//! histories record that it has missed their claims. So it returns as any node does that was away.
//!
//! # Invariants
//!
//! - A node that takes writes gets the superblock with its own mark before it is released. That
//!   superblock therefore has a quorum, even if no later one can.
//! - The journal which that superblock names has no mirror on the node.
//! - Without a quorum, a change of the marks never raises the rank. It is only another writing of a
//!   state that the nodes have, so it cannot make a node look diverged.
//!
//! # Locks
//!
//! The caller keeps the monitor paused. The marks change under the commit lock, except that they
//! end when the layout replaces or removes a node.

use std::sync::{Arc, Weak};

use super::Store;
use crate::cluster::{Cluster, Membership};
use crate::config::store::{RELEASE_POLL_INTERVAL, RELEASE_TIMEOUT};
use crate::error::{Error, Result};
use crate::format::files::parse_superblock;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::quorum::read_quorum;
use crate::journal::CommitWriter;
use crate::node::backend::NodeBackend;
use crate::node::discovery::probe::probe;
use crate::node::member::NodeState;
use crate::runtime::{self, Instant};

/// Sets and ends the marks of offline nodes.
pub(crate) struct OfflineSwitch<'a> {
    store: &'a Store,
    cluster: &'a Cluster,
    members: &'a Membership,
}

/// A node that has been detached, and whose files running jobs may still have open.
pub(crate) struct ClosingNode<'a> {
    members: &'a Membership,
    id: NodeId,
    backend: Option<Weak<dyn NodeBackend>>,
}

impl ClosingNode<'_> {
    /// Waits until this process has nothing open on the node. Returns false if the node hangs, or
    /// if that takes too long.
    pub fn wait(self) -> bool {
        let (workers, began) = (&self.members.node(self.id).workers, Instant::now());
        loop {
            let is_unused = self.backend.as_ref().is_none_or(|it| it.strong_count() == 0);
            // A read that was under way may have put its shard into the cache.
            self.members.open_shards().close_all_on(self.id);
            let has_no_files = !workers.has_open_values();
            workers.await_idle();
            if workers.is_hung() && !workers.revive() || began.elapsed() > RELEASE_TIMEOUT {
                return false;
            }
            if is_unused && has_no_files && !workers.has_open_values() {
                return true;
            }
            runtime::sleep(RELEASE_POLL_INTERVAL);
        }
    }
}

impl<'a> OfflineSwitch<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, cluster: store.cluster(), members: store.cluster().members() }
    }

    /// Fails unless `id` is a node of the volume, and this process may change the marks. That needs
    /// no quorum, since a node may be taken online in order to regain one.
    pub fn check_may_switch(&self, id: NodeId) -> Result<()> {
        if !self.members.all().contains(id) {
            return Err(Error::NoSuchNode { node: id.0 });
        }
        match self.cluster.quorum().check_authoritative() {
            Ok(()) | Err(Error::MaybeStale) if self.cluster.encryption().is_locked() => {
                Err(Error::KeyNeeded)
            }
            Err(Error::MaybeStale) => Ok(()),
            outcome => outcome,
        }
    }

    /// Marks the node and detaches it. Without `force`, it refuses if writes need the node.
    pub fn take_offline(&self, id: NodeId, force: bool) -> Result<ClosingNode<'a>> {
        let (members, node) = (self.members, self.members.node(id));
        let mut writer = self.store.journal().commits().lock();
        self.check_may_switch(id)?;
        if !members.taken_offline().contains(id) {
            self.check_not_needed_for_reading(id, &writer)?;
            let is_quorate = self.cluster.quorum().check_quorate().is_ok();
            let check_writes = || {
                if is_quorate && !force { self.check_not_needed_for_writing(id) } else { Ok(()) }
            };
            check_writes()?;
            members.set_taken_offline(members.taken_offline() | Nodes::single(id));
            let stored = match is_quorate {
                // Other nodes may fail during the rotation.
                true => writer
                    .rotate_off_marked_nodes()
                    .and_then(|()| self.check_not_needed_for_reading(id, &writer))
                    .and_then(|()| check_writes()),
                false => self.store_without_quorum(&writer),
            };
            if let Err(error) = stored {
                // Some nodes may have the mark already.
                let _ = self.end_mark(id, &mut writer);
                return Err(error);
            }
        }
        let backend = node.handle().backend().as_ref().map(Arc::downgrade);
        // No superblock or frame goes to the node from here on, so commits need not wait for it.
        self.cluster.health().stop_using_offline(id);
        drop(writer);
        self.cluster.health().keep_offline(id);
        self.store.packs().space().update_placement();
        Ok(ClosingNode { members, id, backend })
    }

    /// Fails if anything that can be read now could not be read without the node.
    fn check_not_needed_for_reading(&self, id: NodeId, writer: &CommitWriter) -> Result<()> {
        let (now, rules) = (self.members.readable(), self.members.quorum_rules());
        if !now.contains(id) {
            return Ok(());
        }
        let then = now - Nodes::single(id);
        let mut rosters = [rules.roster].into_iter().chain(rules.former);
        let lacks_members = rosters
            .any(|it| it.members.contains(id) && (then & it.members).len() < read_quorum(it));
        let table = self.store.packs().table();
        let lacks_shards = table.has_class(|class| class.margin(then) < class.margin(now).min(0));
        let is_last_mirror =
            writer.contents().journal.is_some_and(|it| it.mirrors & now == Nodes::single(id));
        match lacks_members || lacks_shards || is_last_mirror {
            true => Err(Error::NodeNeededToRead { node: id.0 }),
            false => Ok(()),
        }
    }

    fn check_not_needed_for_writing(&self, id: NodeId) -> Result<()> {
        match self.members.quorum_rules().shortfall(self.members.online() - Nodes::single(id)) {
            Some((left, needed)) => Err(Error::NodeNeededToWrite { node: id.0, left, needed }),
            None => Ok(()),
        }
    }

    /// Takes a marked node into use, and ends its mark. If the node is not at its location, the
    /// mark stays and the error says what is there. With `force`, the mark ends all the same.
    pub fn take_online(&self, id: NodeId, force: bool) -> Result<()> {
        self.check_may_switch(id)?;
        if !self.members.taken_offline().contains(id) {
            return Ok(());
        }
        if let Err(error) = self.activate(id)
            && !force
        {
            self.cluster.health().keep_offline(id);
            return Err(error);
        }
        self.end_mark(id, &mut self.store.journal().commits().lock())
    }

    /// Probes the node's location, and activates the node if it is there.
    fn activate(&self, id: NodeId) -> Result<()> {
        let (node, layout) = (self.members.node(id), self.members.layout());
        let path = layout.location(id).ok_or(Error::NoSuchNode { node: id.0 })?.path().to_owned();
        let (storage, probed_path) = (self.cluster.storage().clone(), path.clone());
        // A pool that still hangs fails the probe at once.
        node.workers.revive();
        let probed = node.call(move || probe(&*storage, &probed_path)).wait();
        let found = self.cluster.attacher().identify(id, probed);
        self.store.activator().activate(Vec::from_iter(found));
        let condition = node.condition();
        match condition.state {
            state if state.is_readable() => Ok(()),
            NodeState::Missing => Err(Error::NodeEmptied { node: id.0, path }),
            _ if condition.reason == crate::cluster::TAKEN_OFFLINE => {
                let reason = "this machine is short of file descriptors or memory".into();
                Err(Error::NodeNotBack { node: id.0, path, reason })
            }
            _ => Err(Error::NodeNotBack { node: id.0, path, reason: condition.reason }),
        }
    }

    /// Ends a mark, and stores that on a quorum if there is one.
    fn end_mark(&self, id: NodeId, writer: &mut CommitWriter) -> Result<()> {
        self.members.set_taken_offline(self.members.taken_offline() - Nodes::single(id));
        self.cluster.health().note_change();
        // The rotation also gives the journal the mirrors that it may have lacked.
        match writer.end_journal_and_rotate() {
            Ok(()) => Ok(()),
            Err(_) if self.cluster.quorum().check_quorate().is_err() => {
                self.store_without_quorum(writer)
            }
            // A mount that has no descriptor or no space for a rotation must still keep the change.
            Err(error) => self.store_without_quorum(writer).map_err(|_| error),
        }
    }

    /// Writes the present superblock again, with the marks as they are now, to the nodes that may
    /// take it. Fails if none does.
    fn store_without_quorum(&self, writer: &CommitWriter) -> Result<()> {
        let online = self.members.online();
        let reached = match self.cluster.quorum().check_authoritative() {
            Ok(()) => {
                // Among the writings of one rank, the election prefers the higher revision.
                self.members.revise(|_| {});
                writer.update_nodes(online)?
            }
            // A state that may be stale must not spread to the nodes that lack it.
            Err(Error::MaybeStale) => {
                self.cluster.superblocks().write(self.with_own_rank(online), writer.contents())?
            }
            Err(error) => return Err(error),
        };
        if reached.is_empty() { self.cluster.quorum().check_reached(reached) } else { Ok(()) }
    }

    /// Those of `nodes` whose superblock has the rank of the one in memory.
    fn with_own_rank(&self, nodes: Nodes) -> Nodes {
        let read_rank = |backend: &dyn NodeBackend| {
            let [_, superblock] = backend.read_label_and_superblock()?;
            Ok(parse_superblock(&superblock?).ok().map(|file| file.superblock.rank()))
        };
        let own = Some(self.cluster.epochs().rank());
        let ranks = self.cluster.io().run_each(nodes, |_| read_rank).into_iter();
        ranks.filter_map(|(id, rank)| (rank.ok()? == own).then_some(id)).collect()
    }
}
