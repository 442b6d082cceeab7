//! The messages between a helper and the process that started it. Each job travels as one line of
//! JSON, and so does its answer. Both ends are the same program, so the format may change freely.

use std::ffi::OsString;
use std::io::{self, BufRead, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::fuse::kernel::loop_device::LoopDeviceId;
use crate::fuse::kernel::unmount::{UnmountMode, unmount};
use crate::node::host::mounts;

/// The program runs as a helper when it is started under this name.
pub(crate) const PROGRAM_NAME: &str = "epsfs-helper";

/// The root directory of a mount.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct MountRoot {
    pub point: OsString,
    /// The mount's device number, as "major:minor". A helper touches no other file system that it
    /// finds at `point`.
    pub device: String,
}

impl MountRoot {
    /// Unmounts this mount. Fails, and unmounts nothing, if another file system covers it.
    pub fn unmount(&self, how: UnmountMode) -> io::Result<()> {
        let point = Path::new(&self.point);
        match mounts::visible_epsfs_at(point).is_some_and(|mount| mount.device == self.device) {
            true => unmount(point, how),
            false => {
                Err(io::Error::other(format!("another file system is mounted over {point:?}")))
            }
        }
    }
}

/// Whether a mount answers the kernel's requests.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Liveness {
    Answers,
    /// The daemon exists, but has not answered in time.
    Hung,
    /// The daemon has died, or its connection has been aborted.
    Dead,
    /// The kernel does not let this user's requests through to the daemon.
    Unknown,
}

/// Something that the kernel must drop from its cache.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum KernelNotice {
    /// A file's pages. The kernel writes the dirty ones back first.
    Pages { inode: u64 },
    /// A name in a directory.
    EntryName { parent: u64, name: OsString },
    /// Those of these inodes that no program uses.
    UnusedInodes { inodes: Vec<u64> },
}

/// The event that watchers of a directory must get for a name.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum NameEvent {
    /// The name was created. `kind` is the file type, as in a mode.
    Made { kind: u32 },
    /// The name was removed. `placeholder` is the inode number that the daemon shows under it
    /// meanwhile.
    Removed { placeholder: u64, is_directory: bool },
}

/// A job for a helper.
#[derive(Serialize, Deserialize)]
pub(crate) enum HelperJob {
    /// Writes back the dirty pages of the files with these names in the root directory. Answers
    /// whether each succeeded.
    WriteBack { root: MountRoot, names: Vec<OsString> },
    /// Makes the kernel look names up again. Each is a directory's path from the root, and a name
    /// in it. Answers whether each succeeded.
    Refresh { root: MountRoot, names: Vec<(OsString, OsString)> },
    /// Raises an event for a name, if possible, on behalf of the restore announcer.
    Announce { root: MountRoot, path: OsString, name: OsString, event: NameEvent },
    /// Sends notifications to the kernel. The helper must have been started by `notices::notify`.
    Notify { notices: Vec<KernelNotice> },
    /// Makes the kernel drop all names and inodes that no program uses. Only root may do this.
    DropUnused { root: MountRoot },
    /// Calls `syncfs` on the mount, to test the doorbell.
    Syncfs { root: MountRoot },
    /// Answers with the mount's [`Liveness`].
    Ping { point: OsString },
    /// Unmounts the mount.
    Detach { root: MountRoot, how: UnmountMode },
    /// Creates a loop device over a file and keeps it open. Answers with the device's identity.
    OpenLoop { backing: OsString },
    /// Opens the loop device that an earlier helper has created, and keeps it open.
    ReopenLoop { identity: LoopDeviceId },
    /// Dirties one page of the open loop device.
    Dirty { offset: u64 },
}

/// Writes one job or answer.
pub(super) fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

/// Reads one job or answer. Fails if the other process has ended.
pub(super) fn receive<T: DeserializeOwned>(stream: &mut impl BufRead) -> io::Result<T> {
    let mut line = String::new();
    match stream.read_line(&mut line)? {
        0 => Err(io::Error::other("the helper process has ended")),
        _ => Ok(serde_json::from_str(&line)?),
    }
}
