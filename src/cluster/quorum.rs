//! The checks that enough nodes can be read or written, and that this process may write at all.
//! [`crate::format::quorum`] has the arithmetic. The mutex here is held with no other lock.

use std::sync::Arc;
use std::time::Duration;

use super::epochs::Epochs;
use super::membership::Membership;
use super::settings::Access;
use super::writer_lock::WriterLock;
use crate::error::{Error, Result};
use crate::format::nodes::Nodes;
use crate::format::quorum::read_quorum;
use crate::node::member::NodeState;
use crate::runtime::{Instant, Mutex};

/// Decides whether a read or a write may go ahead with the nodes that there are.
pub(crate) struct Quorum {
    access: Access,
    members: Arc<Membership>,
    epochs: Arc<Epochs>,
    writer_lock: Arc<WriterLock>,
    /// When it was first seen that too few nodes can be written, if that is still so.
    lost_at: Mutex<Option<Instant>>,
}

impl Quorum {
    pub(super) fn new(
        access: Access,
        members: &Arc<Membership>,
        epochs: &Arc<Epochs>,
        writer_lock: &Arc<WriterLock>,
    ) -> Arc<Self> {
        Arc::new(Self {
            access,
            members: members.clone(),
            epochs: epochs.clone(),
            writer_lock: writer_lock.clone(),
            lost_at: Mutex::default(),
        })
    }

    /// Fails unless k members can be read.
    pub fn check_readable(&self) -> Result<()> {
        let roster = self.members.roster();
        let (readable, needed) = (self.members.readable() & roster.members, read_quorum(roster));
        if readable.len() >= needed {
            return Ok(());
        }
        let error =
            Error::too_few_nodes(readable.len(), needed, (roster.members - readable).iter());
        Err(error
            .naming_offline(((self.members.taken_offline() & roster.members) - readable).iter()))
    }

    /// Fails unless this process is the writer, and its state is known to be the volume's newest.
    pub fn check_authoritative(&self) -> Result<()> {
        if !self.access.writes() || self.writer_lock.is_released() {
            return Err(Error::ReadOnly);
        }
        self.epochs.check_newest()
    }

    /// Fails unless something could be written now: this process is authoritative, and the nodes
    /// that are online are a quorum.
    pub fn check_quorate(&self) -> Result<()> {
        self.check_authoritative()?;
        self.check_reached(self.members.staying_online())
    }

    /// Whether a write that reaches `nodes` may be acknowledged.
    pub fn is_met_by(&self, nodes: Nodes) -> bool {
        self.members.quorum_rules().shortfall(nodes).is_none()
    }

    /// Fails unless a write that has reached these nodes may be acknowledged. If full nodes are all
    /// that stands in the way, the error says what they have run out of.
    pub fn check_reached(&self, reached: Nodes) -> Result<()> {
        let Some((writable, needed)) = self.members.quorum_rules().shortfall(reached) else {
            return Ok(());
        };
        let full = self.members.nodes_where(|state| state == NodeState::Full);
        if !self.is_met_by(reached | full) {
            return Err(Error::NoQuorum { writable, needed });
        }
        let condition = |id| self.members.node(id).condition();
        let within_quota = full - self.members.buckets().filter(|id| condition(id).is_at_quota());
        let with_inodes = within_quota.filter(|id| condition(id).space.free_files > 0);
        Err(if self.is_met_by(reached | with_inodes) {
            Error::NoSpace
        } else if self.is_met_by(reached | within_quota) {
            Error::NoInodes
        } else {
            Error::QuotaReached
        })
    }

    /// How long the quorum has been lost, counted from the first call since it was last met. Nodes
    /// that fail again and again do not restart the count.
    pub fn lost_for(&self) -> Duration {
        self.lost_at.lock().get_or_insert_with(Instant::now).elapsed()
    }

    /// Ends the count of [`Self::lost_for`] if the nodes that are online are a quorum again.
    pub(super) fn note_change(&self) {
        if self.is_met_by(self.members.online()) {
            *self.lost_at.lock() = None;
        }
    }
}
