//! Labels. A label says which volume and which node a directory is, which other nodes belong, and
//! where they were last seen.

use std::ffi::OsString;
use std::fmt;
use std::ops::RangeInclusive;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::address::NodeAddress;
use super::encryption::ENCRYPTION;
use super::nodes::{MAX_MEMBERS, NodeId, Nodes};
use crate::code::MAX_NODES;

/// The size that stands for a node without a size limit.
pub(crate) const UNLIMITED_BYTES: u64 = 1 << 50;

/// The fewest members that a volume may have.
pub(crate) const MIN_MEMBERS: usize = 3;

/// The random id that a volume is given when it is created. Copies of a pool share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct VolumeId([u8; 16]);

impl VolumeId {
    pub fn random() -> Self {
        Self(random_bytes())
    }
}

impl fmt::Display for VolumeId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// Bytes that nobody can guess.
pub(crate) fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    let flags = rustix::rand::GetRandomFlags::empty();
    rustix::io::retry_on_intr(|| rustix::rand::getrandom(&mut bytes[..], flags))
        .expect("every kernel with FUSE 3 has getrandom");
    bytes
}

/// A node's part in the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Role {
    Member,
    /// The node is being removed. Its shards are still read, but it gets no new ones and counts in
    /// no quorum.
    Leaving,
    /// Only the node's incarnation is remembered, so that its directory is never taken for a
    /// member.
    Removed,
    /// The node has been gone so long that the others take over its shards. Like a leaving node, it
    /// gets no new ones and counts in no quorum. But it is a member again once it is online.
    Excused,
}

/// Where a node belongs, and its role.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct NodeLocation {
    pub path: OsString,
    /// The mount point that held the node. While that is not mounted, the node is offline. For a
    /// bucket, this is its server.
    pub mount_point: OsString,
    /// A count that grows with each directory that is given this number, so that an earlier
    /// directory is not taken for the node again.
    pub incarnation: u32,
    pub role: Role,
    /// Whether the path must not be touched: this volume is a copy, the node was not copied along,
    /// and the path is still the original's.
    pub is_off_limits: bool,
    /// How much the node may hold, if it is a bucket. This is stored after the label.
    #[serde(skip)]
    pub bucket_bytes: Option<u64>,
}

impl NodeLocation {
    pub fn is_bucket(&self) -> bool {
        self.bucket_bytes.is_some()
    }

    /// Sets a bucket's size, if one is given. A directory's location stays as it is.
    pub fn with_bucket_bytes(self, bytes: Option<u64>) -> Self {
        Self {
            bucket_bytes: self.bucket_bytes.map(|own| bytes.unwrap_or(own).clamp(1, 1 << 56)),
            ..self
        }
    }

    pub fn path(&self) -> &Path {
        Path::new(&self.path)
    }
}

/// The nodes that count in a quorum, and how many of them may be lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Roster {
    pub members: Nodes,
    pub parity: u8,
}

impl Roster {
    pub fn parity(self) -> usize {
        self.parity.into()
    }

    /// The most positions that a stripe can have.
    pub fn max_stripe_len(self) -> usize {
        self.members.len().min(MAX_NODES)
    }

    /// Whether a volume can have this number of members with this parity.
    pub fn is_valid(self) -> bool {
        (MIN_MEMBERS..=MAX_MEMBERS).contains(&self.members.len())
            && (1..self.max_stripe_len()).contains(&self.parity())
    }
}

/// What all labels of a volume share.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Layout {
    /// The features that a release must know to open the volume. They come first, so that they can
    /// be read whatever a feature has done to the rest.
    pub features: Vec<String>,
    pub volume: VolumeId,
    pub parity: u8,
    /// A count that grows whenever any other field changes.
    pub revision: u32,
    /// A location for each node, indexed by its number.
    pub locations: Vec<NodeLocation>,
    /// The most nodes that a new stripe may span. This is stored after the label.
    #[serde(skip, default = "default_width")]
    pub width: u8,
}

/// The width of a volume whose label names none.
pub(crate) fn default_width() -> u8 {
    MAX_NODES as u8
}

/// The widths that a volume with this parity can have.
pub(crate) fn possible_widths(parity: usize) -> RangeInclusive<usize> {
    MIN_MEMBERS.max(parity + 1)..=MAX_NODES
}

impl Layout {
    pub fn is_encrypted(&self) -> bool {
        self.features.iter().any(|feature| feature == ENCRYPTION)
    }

    pub fn with_role(&self, role: Role) -> Nodes {
        Nodes::first(self.locations.len()).filter(|node| self.locations[node.get()].role == role)
    }

    /// The members, and the leaving and the excused nodes.
    pub fn nodes(&self) -> Nodes {
        Nodes::first(self.locations.len()) - self.with_role(Role::Removed)
    }

    pub fn roster(&self) -> Roster {
        Roster { members: self.with_role(Role::Member), parity: self.parity }
    }

    /// How many nodes a new stripe spans while all members have space.
    pub fn stripe_len(&self) -> usize {
        self.roster().members.len().min(self.width.into())
    }

    pub fn set_role(&mut self, node: NodeId, role: Role) {
        self.locations[node.get()].role = role;
    }

    /// The location of a node, or `None` if its number is not in use.
    pub fn location(&self, node: NodeId) -> Option<&NodeLocation> {
        self.locations.get(node.get()).filter(|location| location.role != Role::Removed)
    }

    /// Each of [`Self::nodes`], with its location.
    pub fn locations(&self) -> impl Iterator<Item = (NodeId, &NodeLocation)> {
        self.nodes().iter().map(|node| (node, &self.locations[node.get()]))
    }

    pub fn buckets(&self) -> Nodes {
        self.nodes().filter(|node| self.locations[node.get()].is_bucket())
    }

    /// The nodes whose paths belong to the volume that this one was copied from.
    pub fn off_limits(&self) -> Nodes {
        self.nodes().filter(|node| self.locations[node.get()].is_off_limits)
    }

    /// The paths of this volume's nodes, without those that are off limits.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.locations()
            .filter(|(_, location)| !location.is_off_limits)
            .map(|(_, location)| location.path())
    }

    /// Whether two layouts agree on who belongs and on the parity, wherever they say that the nodes
    /// are.
    pub fn has_same_members(&self, other: &Self) -> bool {
        (self.roster(), self.nodes()) == (other.roster(), other.nodes())
    }
}

/// The volume's layout, and which of its nodes this is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub layout: Layout,
    pub node: NodeId,
}

impl Label {
    pub fn location(&self) -> &NodeLocation {
        &self.layout.locations[self.node.get()]
    }

    /// Whether a writer could have made this label. An invalid one counts as damaged.
    pub(super) fn is_valid(&self) -> bool {
        let Layout { locations, .. } = &self.layout;
        (self.node.get() + 1..=MAX_MEMBERS).contains(&locations.len())
            && self.layout.roster().is_valid()
            && possible_widths(self.layout.parity.into()).contains(&self.layout.width.into())
            && locations.iter().all(|location| {
                NodeAddress::of(location.path()).is_valid_in_label(location.is_bucket())
            })
    }
}
