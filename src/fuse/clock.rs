//! The clock by which the kernel stamps the files of other file systems.
//!
//! It lies somewhere between the coarse clock and the fine one, and no call reads it. But the
//! kernel stamps a pipe by it too.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::time::SystemTime;

use parking_lot::Mutex;
use rustix::fs::{Timespec, Timestamps, UTIME_NOW};

use crate::meta::Timestamp;

/// Makes this process stamp its changes by the kernel's clock, so that `make` can compare its files with others.
pub(super) fn follow_kernel() -> io::Result<()> {
    let pipe = Mutex::new(File::from(OwnedFd::from(io::pipe()?.0)));
    Timestamp::set_clock(move || stamp(&pipe.lock()).ok());
    Ok(())
}

fn stamp(pipe: &File) -> io::Result<SystemTime> {
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    rustix::fs::futimens(pipe, &Timestamps { last_access: now, last_modification: now })?;
    pipe.metadata()?.modified()
}
