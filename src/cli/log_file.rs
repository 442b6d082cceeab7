//! The file of `-o log=FILE`, which is followed when it is rotated.
//!
//! `SIGHUP`, by which most daemons are told of a rotation, ends a mount. So before each line the name is
//! looked up, and if it no longer leads to the open file, it is opened or made anew. If that fails, the
//! line goes to the old file.

use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::node::host::mounts;

pub(super) struct LogFile {
    file: File,
    /// Absolute and without links. None for a pipe or a device, which nobody rotates.
    path: Option<PathBuf>,
    /// The device of the epsfs mount on which the file lies, if it is on one.
    volume: Option<String>,
}

impl LogFile {
    pub fn open(name: &Path) -> io::Result<Self> {
        let file = open(name, 0)?;
        let path = file.metadata()?.is_file().then(|| mounts::resolve(name)).transpose()?;
        Ok(Self { file, volume: path.as_deref().and_then(volume_above), path })
    }

    pub fn append(&mut self, line: &str) {
        if let Some(successor) = self.successor() {
            self.file = successor;
        }
        let _ = self.file.write_all(line.as_bytes());
    }

    fn successor(&self) -> Option<File> {
        // The daemon's own mount may cover the path by now. A thread must not wait for that.
        let path = self.path.as_ref().filter(|path| volume_above(path) == self.volume)?;
        let identity = |found: io::Result<Metadata>| found.ok().map(|it| (it.dev(), it.ino()));
        if identity(path.symlink_metadata()) == identity(self.file.metadata()) {
            return None;
        }
        // Whoever may write to the directory must not be able to send the lines elsewhere.
        let file = open(path, libc::O_NOFOLLOW | libc::O_NONBLOCK).ok()?;
        file.metadata().is_ok_and(|found| found.is_file()).then_some(file)
    }
}

fn open(path: &Path, flags: i32) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o600).custom_flags(flags).open(path)
}

fn volume_above(path: &Path) -> Option<String> {
    let table = mounts::list();
    mounts::nearest(&table, path).filter(|it| it.is_epsfs()).map(|it| it.device.clone())
}
