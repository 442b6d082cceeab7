//! Takes nodes into use. To *attach* a node is to lock its backend and to send its I/O there.
//!
//! There are three ways in:
//!
//! - A node that a probe has found is first identified ([`NodeAttacher::identify`]), and then
//!   attached ([`NodeAttacher::attach_found`]).
//! - A node that is missing is created again, empty ([`NodeAttacher::recreate`]).
//! - A new directory is filled as a *staging node*, which the volume does not depend on, and then
//!   takes over a node's number ([`NodeAttacher::adopt_staged`]).
//!
//! In the first two cases the caller puts the node online, once it has listed the node's packs.
//! There is no state and no lock here.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::divergence::Divergence;
use super::epochs::Epochs;
use super::health::NodeHealth;
use super::membership::Membership;
use super::settings::OpenSettings;
use super::writer_lock::WriterLock;
use crate::error::{Error, is_shortage};
use crate::format::codec::Malformed;
use crate::format::label::Layout;
use crate::format::nodes::NodeId;
use crate::node::backend::{LockAcquisition, NodeBackend};
use crate::node::discovery::probe::{self, FoundNode, ProbeResult};
use crate::node::io::workers::HangDetector;
use crate::node::member::{Node, NodeState, release_all};
use crate::node::open;
use crate::node::storage::Storage;
use crate::text;

/// How `status` begins the reason for a node that stays missing.
pub(crate) const NOT_RECREATED: &str = "it cannot be recreated";

/// Decides whether what stands at a node's location is that node, and attaches it.
pub(crate) struct NodeAttacher {
    settings: OpenSettings,
    storage: Arc<dyn Storage>,
    members: Arc<Membership>,
    epochs: Arc<Epochs>,
    writer_lock: Arc<WriterLock>,
    health: Arc<NodeHealth>,
    divergence: Arc<Divergence>,
}

/// Says why the labels show that `found` is not node `id` of this layout, if they do.
fn wrong_identity(layout: &Layout, id: NodeId, found: &FoundNode) -> Option<String> {
    Some(if layout.off_limits().contains(id) {
        String::new()
    } else if found.volume != layout.volume {
        format!("it holds a node of another volume ({})", found.volume)
    } else if layout.location(found.node).is_none() {
        "it holds a node that has been removed".into()
    } else if found.node != id {
        format!("it holds a copy of node {}", found.node)
    } else if !found.belongs_to(layout) {
        "it holds a node that has been replaced".into()
    } else {
        return None;
    })
}

impl NodeAttacher {
    pub(super) fn new(
        settings: OpenSettings,
        storage: &Arc<dyn Storage>,
        members: &Arc<Membership>,
        epochs: &Arc<Epochs>,
        writer_lock: &Arc<WriterLock>,
        health: &Arc<NodeHealth>,
        divergence: &Arc<Divergence>,
    ) -> Arc<Self> {
        Arc::new(Self {
            settings,
            storage: storage.clone(),
            members: members.clone(),
            epochs: epochs.clone(),
            writer_lock: writer_lock.clone(),
            health: health.clone(),
            divergence: divergence.clone(),
        })
    }

    /// Returns what a probe has found at the location of node `id`, if that is the node and may be
    /// used. Otherwise it detaches the node, with the state and the reason that `status` is to
    /// show.
    pub fn identify(&self, id: NodeId, probed: io::Result<ProbeResult>) -> Option<FoundNode> {
        let probed = match probed {
            Ok(ProbeResult::Node(mut found)) => {
                self.divergence.discard_invalid_superblock(&mut found);
                if self.reason_to_reject(id, &found).is_none() {
                    return Some(*found);
                }
                Ok(ProbeResult::Node(found))
            }
            other => other,
        };
        let (state, reason) = self.diagnose(id, probed)?;
        if state == NodeState::Missing {
            self.divergence.note_missing(id);
        }
        self.health.detach(id, state, reason);
        None
    }

    /// Gives the state and the reason for a node that a probe has not found usable. Returns `None`
    /// if the node has been removed meanwhile, or has become usable.
    fn diagnose(&self, id: NodeId, probed: io::Result<ProbeResult>) -> Option<(NodeState, String)> {
        use NodeState::{Foreign, Hung, Missing, Offline};
        let (layout, last_reason) =
            (self.members.layout(), self.members.node(id).condition().reason);
        let location = layout.location(id)?;
        Some(match probed {
            _ if location.is_off_limits => {
                (Foreign, "its path belongs to the volume that this one was copied from".into())
            }
            Ok(ProbeResult::Node(found)) => (Foreign, self.reason_to_reject(id, &found)?),
            Err(error) if error.kind() == io::ErrorKind::TimedOut => (Hung, error.to_string()),
            Err(error) => (Offline, format!("it cannot be read: {error}")),
            _ if probe::is_unmounted(&*self.storage, &layout, location) => {
                let place = text::printable(&location.mount_point);
                let reason = match location.is_bucket() {
                    true => {
                        format!("it was on {place}, and another server is configured for it now")
                    }
                    false => format!("the disk for {place} is not mounted"),
                };
                (Offline, reason)
            }
            Ok(ProbeResult::Absent | ProbeResult::Empty)
                if last_reason.starts_with(NOT_RECREATED) =>
            {
                (Missing, last_reason)
            }
            Ok(ProbeResult::Absent) => (Missing, "its directory is gone".into()),
            Ok(ProbeResult::Empty) if location.is_bucket() => {
                (Missing, "its prefix is empty".into())
            }
            Ok(ProbeResult::Empty) => (Missing, "its directory is empty".into()),
            Ok(ProbeResult::Foreign(name)) => {
                (Foreign, format!("it holds other files, such as {}", text::printable(name)))
            }
            Ok(ProbeResult::Newer(Malformed::Newer(version))) => {
                (Foreign, format!("it has format version {version}"))
            }
            Ok(ProbeResult::Newer(_)) => (Foreign, "it uses a feature of a later release".into()),
        })
    }

    /// Says why `found` may not be used as node `id`: it is another node, or holds another state.
    fn reason_to_reject(&self, id: NodeId, found: &FoundNode) -> Option<String> {
        let wrong_identity = self.members.with_layout(|layout| wrong_identity(layout, id, found));
        wrong_identity.or_else(|| self.divergence.examine(found))
    }

    /// Attaches a node that has been identified. Returns `None` if the node cannot be used, and an
    /// error if it can only be read.
    pub fn attach_found(&self, mut found: FoundNode) -> Option<io::Result<()>> {
        let (id, node) = (found.node, self.members.node(found.node));
        let acquisition = self.attach(id, &found.backend)?;
        node.set_space(found.space);
        if found.lacks_label_or_superblock()
            && matches!(node.state(), NodeState::Online | NodeState::Missing)
        {
            node.read_failed(&io::ErrorKind::InvalidData.into());
        }
        // The lock's last owner may have written another superblock since the probe.
        found.refresh_superblock(acquisition.superblock.as_deref());
        self.divergence.discard_invalid_superblock(&mut found);
        if let Some(reason) = self.reason_to_reject(id, &found) {
            release_all([node]);
            self.health.detach(id, NodeState::Foreign, reason);
            return None;
        }
        self.divergence.note_attached(id);
        if let Some(file) = &found.superblock {
            self.epochs.note_witness(id, &file.superblock.cluster);
        }
        Some(acquisition.registered)
    }

    /// Creates an empty node at its location, which must be absent or empty, and attaches it. It
    /// returns as [`Self::attach_found`] does.
    pub fn recreate(&self, id: NodeId) -> Option<io::Result<()>> {
        let node = self.members.node(id);
        match self.create_location(node, self.members.layout().location(id)?.path()) {
            Ok(backend) => {
                let acquisition = self.attach(id, &backend)?;
                node.set_errors(Default::default());
                Some(acquisition.registered)
            }
            Err(error) => {
                let reason = format!("{NOT_RECREATED}: {error}");
                if node.condition().reason != reason {
                    log::warn!("node {id} stays missing: {reason}");
                }
                self.health.detach(id, NodeState::Missing, reason);
                None
            }
        }
    }

    /// Locks `backend` and attaches it to node `id`. Returns `None` if the node cannot be used now.
    fn attach(&self, id: NodeId, backend: &Arc<dyn NodeBackend>) -> Option<LockAcquisition> {
        let node = self.members.node(id);
        if node.state().is_readable() && !node.is_attached_to(&**backend) {
            self.health.detach(id, NodeState::Missing, "another directory has taken its place");
        }
        let writes = self.settings.access.writes();
        let (state, reason) = match self.writer_lock.acquire_on(node, backend, writes) {
            Ok(Some(acquisition)) => match self.writer_lock.extend_to(id, &acquisition) {
                Ok(mut failed_removals) => {
                    // A node that still names another owner takes no writes.
                    let failure = failed_removals.pop().map(|(_, error)| error);
                    let registered = failure.map_or(acquisition.registered, Err);
                    return Some(LockAcquisition { registered, ..acquisition });
                }
                Err(Error::Short(_)) => return None,
                Err(error) => {
                    release_all([node]);
                    (NodeState::Foreign, error.to_string())
                }
            },
            Ok(None) => (NodeState::Foreign, "another process is using it".into()),
            Err(error) if is_shortage(&error) => return None,
            Err(error) => (NodeState::Offline, format!("it cannot be read: {error}")),
        };
        self.health.detach(id, state, reason);
        None
    }

    /// Creates a node's directory at `path`, on the workers of `node`. If one user owns all the
    /// other nodes, that user owns the new one too.
    pub fn create_location(&self, node: &Node, path: &Path) -> io::Result<Arc<dyn NodeBackend>> {
        let owner_of = |id| self.members.node(id).owner();
        let owners = Vec::from_iter(self.members.all().iter().filter_map(owner_of));
        let owner = owners.first().copied().filter(|first| owners.iter().all(|it| it.0 == first.0));
        let (storage, path) = (self.storage.clone(), path.to_owned());
        node.call(move || open::create(&*storage, &path, owner)).wait()
    }

    /// Makes a node for a directory that is to become node `id`. It has workers and a hang detector
    /// of its own, so no member is affected if it hangs.
    pub fn staging_node(&self, id: NodeId) -> Node {
        let hang_detector = HangDetector::new(self.settings.node_timeout, 1);
        Node::new(id, hang_detector, self.members.open_shards().clone())
    }

    /// Gives a staging node's backend to the node of the same number, and puts that node online.
    /// The caller is about to enter it in the layout.
    pub fn adopt_staged(&self, staged: &Node) {
        let node = self.members.node(staged.id);
        node.workers.abandon_hung_calls();
        node.swap_backends(staged);
        node.set_errors(Default::default());
        node.set_size(Default::default());
        node.set_state(NodeState::Online, "");
        self.writer_lock.note_unopposed(node.id);
    }
}
