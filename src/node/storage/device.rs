//! Names the disks and servers beneath a node, so that nodes which fail together can be recognised.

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
    /// An S3 server, all of whose buckets may be out of reach at once.
    Server(OsString),
    /// The disk that belongs at this mount point, and is not mounted now.
    Absent(OsString),
}

/// All the devices that one node depends on.
pub(crate) type Devices = BTreeSet<Device>;
