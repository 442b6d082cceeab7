//! A measurement of a node's free space.

/// The size and the free space of the file system that holds a node.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SpaceInfo {
    /// A number that is equal for nodes that draw on one pool of space.
    pub device: u64,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// How many more files the file system can hold.
    pub free_files: u64,
    /// Whether `free_bytes` may still include space that synced data has taken.
    pub may_lag: bool,
    /// Whether creating a file fails unless far more space is free than the file will take. XFS
    /// sets a few hundred KiB aside for the duration of each such call.
    pub overbooks_creation: bool,
    /// A number that is higher for a measurement that began later.
    pub serial: u64,
}

/// The `free_files` of storage that sets no limit on the number of files.
pub(in crate::node) const UNLIMITED_FILES: u64 = 1 << 40;
