//! The file of `-o log=FILE`, which is reopened when it has been rotated.
//!
//! Most daemons learn of a rotation through `SIGHUP`, but that signal ends a mount. So the path is
//! looked up before each line, and if it no longer leads to the open file, it is opened or created
//! again. If that fails, the line goes to the old file.

use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, ResolveFlags, StatxFlags};

use crate::node::host::mounts;

/// An open log file that follows its path.
pub(super) struct LogFile {
    file: File,
    /// The file's resolved path. A pipe or a device has none, because nobody rotates those.
    path: Option<PathBuf>,
    /// The "major:minor" of the epsfs mount that held the file when it was opened, if any.
    volume: Option<String>,
}

impl LogFile {
    pub fn open(name: &Path) -> io::Result<Self> {
        let file = open(name, 0)?;
        let path = file.metadata()?.is_file().then(|| mounts::resolve(name)).transpose()?;
        Ok(Self { file, volume: path.as_deref().and_then(epsfs_device_above), path })
    }

    /// Appends a line. A failure is ignored, because there is nowhere to report it.
    pub fn append(&mut self, line: &str) {
        if let Some(file) = self.reopen_if_rotated() {
            self.file = file;
        }
        let _ = self.file.write_all(line.as_bytes());
    }

    /// Whether the kernel's caches alone show that `path` still leads to the open file. This never
    /// waits for a file system, so the usual line needs no look at the mount table.
    fn is_cached_at(&self, path: &Path) -> bool {
        let identity = |file: BorrowedFd| {
            let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
            let found = rustix::fs::statx(file, "", flags, StatxFlags::INO)?;
            Ok((found.stx_dev_major, found.stx_dev_minor, found.stx_ino))
        };
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let named = rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED);
        let named = named.and_then(|file| identity(file.as_fd()));
        named.is_ok() && named == identity(self.file.as_fd())
    }

    /// Opens the file that has taken the path, if the open file no longer has it.
    fn reopen_if_rotated(&self) -> Option<File> {
        let path = self.path.as_ref().filter(|path| !self.is_cached_at(path))?;
        // The daemon's own mount may cover the path by now. Looking the path up would then wait
        // for the daemon itself.
        if epsfs_device_above(path) != self.volume {
            return None;
        }
        let identity = |found: io::Result<Metadata>| found.ok().map(|it| (it.dev(), it.ino()));
        if identity(path.symlink_metadata()) == identity(self.file.metadata()) {
            return None;
        }
        // Whoever may write to the directory must not be able to redirect the log with a link or a
        // pipe.
        let file = open(path, libc::O_NOFOLLOW | libc::O_NONBLOCK).ok()?;
        file.metadata().is_ok_and(|found| found.is_file()).then_some(file)
    }
}

fn open(path: &Path, flags: i32) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o600).custom_flags(flags).open(path)
}

fn epsfs_device_above(path: &Path) -> Option<String> {
    let table = mounts::list();
    mounts::nearest(&table, path).filter(|it| it.is_epsfs()).map(|it| it.device.clone())
}
