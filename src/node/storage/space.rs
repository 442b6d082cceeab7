/// The size of the file system that holds a node.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SpaceInfo {
    /// Equal for nodes that draw on one pool of space.
    pub device: u64,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// How many more files it can hold.
    pub free_files: u64,
    /// Whether the file system may not have taken all that has been synced off its free space yet.
    pub may_lag: bool,
    /// Whether making a file fails unless far more is free than it will take. XFS sets a few hundred
    /// KiB aside for each such call while it lasts.
    pub needs_headroom: bool,
    /// Higher for a measurement that began later.
    pub serial: u64,
}

pub(in crate::node) const UNLIMITED_FILES: u64 = 1 << 40;
