//! The settings with which a volume is opened. They last for one opening, and are not stored.

use std::num::NonZeroU64;
use std::time::Duration;

use crate::config::node::DEFAULT_NODE_TIMEOUT;
use crate::format::nodes::NodeId;
use crate::format::pack::FULL_SUB_CHUNK_BYTES;
use crate::format::settings::{Setting, SettingKey, Settings};

/// What the caller means to do with the volume, which decides how much of it must be intact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Write,
    /// Write, giving up whatever part of the journal cannot be read.
    AcceptLoss,
    Read,
    /// Read whatever is left, even on fewer than k nodes.
    Salvage,
}

impl Access {
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::AcceptLoss)
    }
}

/// How a volume is to be opened.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct OpenSettings {
    pub access: Access,
    /// How long a call on a node may take before the node counts as hung.
    pub node_timeout: Duration,
    /// Whether to take the writer lock from an owner that is not known to have ended.
    pub force: bool,
    /// The node whose state the user has chosen, where the nodes hold several states.
    pub chosen_node: Option<NodeId>,
    /// A repair reads through gaps up to this long, to save requests. If this is `None`, it
    /// chooses for each helper.
    pub repair_gap_bytes: Option<u64>,
    /// The mount options that take the place of the volume's stored settings.
    pub overrides: Settings,
    /// The memory budget from the environment. It comes after `overrides`, and before the stored
    /// setting.
    pub memory_bytes: Option<u64>,
    /// The most bytes in a sub-chunk. A low limit gives a small volume packs like a large one's.
    pub max_sub_chunk_bytes: usize,
    /// The most bytes in a memtable. A low limit makes blocks and the cache small too, and
    /// so gives a small volume runs like a large one's.
    pub max_memtable_bytes: usize,
    /// A low limit makes the pieces of runs short, and gives even small ones packs of their own.
    pub piece_limit_bytes: usize,
    /// The most segments in a span on disks. Only tests raise it above 1, so that spans meet the
    /// faults of disks too.
    pub disk_span_segments: u8,
    /// Whether the volume has just been created and is about to be closed. It then needs no
    /// journal.
    pub is_new: bool,
    /// Whether the nodes that the user has taken offline are used until the first probe round. That
    /// lets `node online` open a volume that cannot be read without them.
    pub opens_offline_nodes: bool,
    /// Whether the opening reads every block of the metadata, and salvages the rest if one is
    /// lost. Otherwise such a block fails the calls that need it.
    pub reads_all_metadata: bool,
}

impl OpenSettings {
    /// The default settings for that access.
    pub fn new(access: Access) -> Self {
        Self {
            access,
            node_timeout: DEFAULT_NODE_TIMEOUT,
            force: false,
            chosen_node: None,
            repair_gap_bytes: None,
            overrides: Settings::default(),
            memory_bytes: None,
            max_sub_chunk_bytes: FULL_SUB_CHUNK_BYTES,
            max_memtable_bytes: usize::MAX,
            piece_limit_bytes: usize::MAX,
            disk_span_segments: 1,
            is_new: false,
            opens_offline_nodes: false,
            reads_all_metadata: access == Access::AcceptLoss,
        }
    }

    /// The settings for a reader that goes through the whole volume, and saves all that is left.
    pub fn for_rescue() -> Self {
        Self { reads_all_metadata: true, ..Self::new(Access::Salvage) }
    }

    /// All that takes the place of stored settings: the mount options and the environment.
    pub fn all_overrides(&self) -> Settings {
        let memory = self.memory_bytes.map(|bytes| Setting::Memory(NonZeroU64::new(bytes)));
        Settings::from_iter(memory).overridden_by(self.overrides)
    }

    /// If the stored memory budget is overridden, the size in its place, or `None` for `auto`.
    pub fn overridden_memory(&self) -> Option<Option<u64>> {
        let overrides = self.all_overrides();
        overrides.get(SettingKey::Memory)?;
        Some(overrides.values().memory_bytes.map(NonZeroU64::get))
    }
}
