//! Holds file leases on the sources, which show that no program has them open for writing.
//!
//! The kernel grants a read lease only while nobody can write to the file, not even through a
//! mapping. A program that then opens the file for writing must wait, and the kernel sends `SIGIO`.
//! A thread gives that lease up at once, so the program goes on, and the file counts as changed.
//!
//! The lock on the leased files is a leaf.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use parking_lot::Mutex;
use signal_hook::consts::SIGIO;
use signal_hook::iterator::Signals;

fn control(file: &File, command: libc::c_int, kind: libc::c_int) -> io::Result<libc::c_int> {
    // SAFETY: the commands for leases take no memory.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, kind) } {
        -1 => Err(io::Error::last_os_error()),
        answer => Ok(answer),
    }
}

/// A lease that somebody is waiting for already reads as given up.
fn is_leased(file: &File) -> bool {
    control(file, libc::F_GETLEASE, 0).is_ok_and(|kind| kind == libc::F_RDLCK)
}

/// The leases of this process.
#[derive(Clone)]
pub(super) struct FileLeases(Arc<Mutex<BTreeMap<RawFd, Arc<File>>>>);

impl FileLeases {
    /// Starts the thread that gives leases up.
    pub fn start() -> io::Result<Self> {
        let (leases, mut signals) = (Self(Arc::default()), Signals::new([SIGIO])?);
        let files = leases.0.clone();
        std::thread::Builder::new().name("leases".into()).spawn(move || {
            for _ in signals.forever() {
                for file in files.lock().values().filter(|file| !is_leased(file)) {
                    let _ = control(file, libc::F_SETLEASE, libc::F_UNLCK);
                }
            }
        })?;
        Ok(leases)
    }

    /// Fails with `WouldBlock` if the file is open for writing.
    pub fn take(&self, file: &Arc<File>) -> io::Result<FileLease> {
        // The file is listed first, since the signal may come at once.
        self.0.lock().insert(file.as_raw_fd(), file.clone());
        let lease = FileLease { leases: self.clone(), file: file.clone() };
        control(file, libc::F_SETLEASE, libc::F_RDLCK).map(|_| lease)
    }
}

/// A read lease, which ends when its file is closed.
pub(super) struct FileLease {
    leases: FileLeases,
    file: Arc<File>,
}

impl FileLease {
    /// Whether nobody has asked to write to the file since the lease was taken.
    pub fn is_intact(&self) -> bool {
        is_leased(&self.file)
    }
}

impl Drop for FileLease {
    fn drop(&mut self) {
        self.leases.0.lock().remove(&self.file.as_raw_fd());
    }
}
