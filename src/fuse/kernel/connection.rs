//! Opens and examines a FUSE connection: the descriptor of /dev/fuse on which one file system's
//! requests arrive.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{getgid, getuid};

use crate::error::is_shortage;

/// Fails if this process cannot open /dev/fuse, and so could not mount anything.
pub(crate) fn check_access() -> io::Result<()> {
    open_device().map(drop)
}

/// Opens /dev/fuse for a new connection.
pub(crate) fn open_device() -> io::Result<File> {
    File::options().read(true).write(true).open("/dev/fuse")
}

/// Whether the kernel has ended the connection.
pub(crate) fn has_ended(connection: &OwnedFd) -> bool {
    poll(&mut [PollFd::new(connection, PollFlags::empty())], Some(&Timespec::default())) == Ok(1)
}

/// Returns the mount options that tie a new file system to `device`. `kind` is the file type of its
/// root, as in a mode.
pub(crate) fn connection_options(device: &File, kind: u32) -> [(&'static str, String); 4] {
    [
        ("fd", device.as_raw_fd().to_string()),
        ("rootmode", format!("{kind:o}")),
        ("user_id", getuid().as_raw().to_string()),
        ("group_id", getgid().as_raw().to_string()),
    ]
}

/// Explains a failure to start fusermount3. A shortage on this machine is passed on unchanged,
/// because fusermount3 is not to blame for it.
pub(crate) fn cannot_run_fusermount(error: io::Error) -> io::Error {
    match is_shortage(&error) {
        true => error,
        false => io::Error::other(format!("cannot run fusermount3: {error}")),
    }
}
