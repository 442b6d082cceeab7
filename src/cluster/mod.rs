//! The nodes of an open volume, taken together: who belongs, which can be used, and which state of
//! the volume they agree on. Nothing here but [`placement`] knows of packs.
//!
//! # Terms
//!
//! - A *member* is a node that counts in quorums. The members and the parity r are the *roster*. A
//!   *leaving* node is still read, but gets no new packs and counts in no quorum. It is no member,
//!   but [`Membership`] keeps it: `cluster.members()` returns that type, whose `all`, `online` and
//!   `readable` include the leaving nodes. The members alone are `roster().members`.
//! - An *excused* node has been gone for long. It is treated like a leaving one, but is never
//!   retired, and is a member again once it is online.
//! - The *superblock* is the record on every node that names the volume's metadata and journal.
//! - An *epoch* is the number under which one process writes. A superblock's *rank* is its epoch
//!   and its generation within that epoch, and its *history* lists the epochs that led to it.
//! - A *quorum* is enough members for a write to be acknowledged; `format/quorum.rs` has the
//!   numbers. A process is *authoritative* while it is the writer and knows its state to be the
//!   volume's newest, and *quorate* while the nodes that are online are also a quorum.
//! - A node has *diverged* if its superblock is neither an ancestor of ours nor left over from a
//!   crash. That happens when nodes are put back from a copy of the *pool*, which is the volume's
//!   nodes taken together, or the directory that has them in it.
//!
//! # Parts
//!
//! [`Cluster`] only builds these parts and hands them out. Each uses only parts above it.
//!
//! | Part | Owns |
//! |---|---|
//! | [`Membership`] | The layout, the roster and the [`Node`](crate::node::member::Node)s |
//! | [`Epochs`] | The history, this process's epoch, and whether its state is the newest |
//! | [`WriterLock`] | The lock that keeps other processes from writing |
//! | [`Quorum`] | The checks that enough nodes can be read or written |
//! | [`NodeHealth`] | Taking nodes out of use, and waking repair |
//! | [`NodeIo`] | Running one job on many nodes |
//! | [`Divergence`] | Which nodes hold another state of the volume |
//! | [`DriveRegistry`] | Which drives are beneath each node, and their health |
//! | [`SuperblockWriter`] | Writing labels and superblocks, and claiming an epoch |
//! | [`NodeAttacher`] | Taking nodes into use |
//!
//! [`Cluster::open`], in `opening.rs`, unwraps the key, locks the nodes, elects a superblock and
//! puts the nodes that agree with it online. Before its first write, the journal then claims an
//! epoch ([`SuperblockWriter::claim_epoch`]), publishes a superblock of that epoch on a quorum, and
//! calls [`Epochs::establish`].
//!
//! # Invariants
//!
//! - Nothing is written under an epoch before a quorum has recorded the claim to it.
//! - A process writes only once it has seen enough superblocks to be sure of the newest.
//! - A diverged node is not written to until the user has chosen a state.
//! - The roster changes one step at a time, and each step needs both the old roster and the new.
//!
//! # Locks
//!
//! The locks of `Divergence`, `Epochs` and `Membership` are taken in that order. The locks of
//! `WriterLock` and `Quorum` are held with no other. None of the five is held during I/O.

mod attacher;
mod conflict;
mod divergence;
mod drives;
mod epochs;
mod health;
mod io;
mod membership;
mod opening;
pub(crate) mod placement;
mod quorum;
pub(crate) mod settings;
mod superblock_writer;
mod unlocking;
mod writer_lock;

use std::sync::Arc;

use crate::crypto::Encryption;
use crate::format::label::Layout;
use crate::node::storage::Storage;
pub(crate) use attacher::{NOT_RECREATED, NodeAttacher};
pub(crate) use conflict::{ConflictingState, StateConflict};
pub(crate) use divergence::{DIVERGED, Divergence};
pub(crate) use drives::{DriveRegistry, KnownDrive};
pub(crate) use epochs::Epochs;
pub(crate) use health::{NodeHealth, TAKEN_OFFLINE};
pub(crate) use io::NodeIo;
pub(crate) use membership::{Membership, NodeSessions};
pub(crate) use opening::{OpenedCluster, UnstableMembership};
pub(crate) use quorum::Quorum;
pub(crate) use settings::{Access, OpenSettings};
pub(crate) use superblock_writer::SuperblockWriter;
pub(crate) use unlocking::needs_key;
pub(crate) use writer_lock::WriterLock;

/// Builds the parts that manage a volume's nodes, and hands them out.
pub(crate) struct Cluster {
    storage: Arc<dyn Storage>,
    settings: OpenSettings,
    encryption: Arc<Encryption>,
    members: Arc<Membership>,
    epochs: Arc<Epochs>,
    writer_lock: Arc<WriterLock>,
    quorum: Arc<Quorum>,
    health: Arc<NodeHealth>,
    io: Arc<NodeIo>,
    divergence: Arc<Divergence>,
    drives: Arc<DriveRegistry>,
    superblocks: Arc<SuperblockWriter>,
    attacher: Arc<NodeAttacher>,
}

impl Cluster {
    /// Builds a cluster in which no node is attached and no superblock has been elected.
    fn new(
        storage: Arc<dyn Storage>,
        layout: Layout,
        settings: OpenSettings,
        encryption: Encryption,
    ) -> Self {
        let (access, encryption) = (settings.access, Arc::new(encryption));
        let members = Membership::new(&storage, layout, settings.node_timeout);
        let epochs = Epochs::new(&members);
        let writer_lock = WriterLock::new(settings, &members);
        let quorum = Quorum::new(access, &members, &epochs, &writer_lock);
        let health = NodeHealth::new(&members, &quorum);
        let io = NodeIo::new(&members, &health);
        let divergence = Divergence::new(access, &encryption, &members, &epochs, &health);
        let drives = DriveRegistry::new(&storage, &members);
        let superblocks = SuperblockWriter::new(
            &encryption,
            &members,
            &epochs,
            &quorum,
            &io,
            &divergence,
            &drives,
        );
        let attacher = NodeAttacher::new(
            settings,
            &storage,
            &members,
            &epochs,
            &writer_lock,
            &health,
            &divergence,
        );
        Self {
            storage,
            settings,
            encryption,
            members,
            epochs,
            writer_lock,
            quorum,
            health,
            io,
            divergence,
            drives,
            superblocks,
            attacher,
        }
    }

    pub fn settings(&self) -> OpenSettings {
        self.settings
    }

    pub fn storage(&self) -> &Arc<dyn Storage> {
        &self.storage
    }

    pub fn encryption(&self) -> &Arc<Encryption> {
        &self.encryption
    }

    pub fn members(&self) -> &Arc<Membership> {
        &self.members
    }

    pub fn epochs(&self) -> &Arc<Epochs> {
        &self.epochs
    }

    pub fn writer_lock(&self) -> &Arc<WriterLock> {
        &self.writer_lock
    }

    pub fn quorum(&self) -> &Arc<Quorum> {
        &self.quorum
    }

    pub fn health(&self) -> &Arc<NodeHealth> {
        &self.health
    }

    pub fn io(&self) -> &Arc<NodeIo> {
        &self.io
    }

    pub fn divergence(&self) -> &Arc<Divergence> {
        &self.divergence
    }

    pub fn drives(&self) -> &Arc<DriveRegistry> {
        &self.drives
    }

    pub fn superblocks(&self) -> &Arc<SuperblockWriter> {
        &self.superblocks
    }

    pub fn attacher(&self) -> &Arc<NodeAttacher> {
        &self.attacher
    }
}
