use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::PathBuf;

/// Something that fails as a whole.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Device {
    /// A disk, by its directory in /sys.
    Disk(PathBuf),
    /// A file system or a ZFS pool whose disks cannot be seen from here.
    Unknown(u64),
    /// All of its buckets may be out of reach at once.
    Server(OsString),
    /// Whatever belongs at this mount point, and is not there now.
    Absent(OsString),
}

pub(crate) type Devices = BTreeSet<Device>;
