//! The file systems that get special treatment, by the magic numbers that `statfs` gives them.

pub(super) const EXT4: u32 = 0xef53;

pub(super) const BTRFS: u32 = 0x9123_683e;

pub(super) const ZFS: u32 = 0x2fc1_2fc1;

pub(super) const FUSE: u32 = 0x6573_5546;

pub(super) const XFS: u32 = 0x5846_5342;

const BCACHEFS: u32 = 0xca45_1a4e;

const F2FS: u32 = 0xf2f5_2010;

const TMPFS: u32 = 0x0102_1994;

/// The file systems whose files the kernel keeps itself.
pub(super) const LOCAL_KINDS: [u32; 7] = [EXT4, XFS, BTRFS, ZFS, BCACHEFS, F2FS, TMPFS];

/// The file systems that take a write off their free space at once. All others may lag, as may
/// whatever is behind a network mount.
pub(super) const KINDS_WITH_EXACT_SPACE: [u32; 4] = [EXT4, XFS, F2FS, TMPFS];
