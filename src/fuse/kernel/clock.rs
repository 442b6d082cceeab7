//! Reads the clock with which the kernel stamps files on other file systems.
//!
//! That clock lies somewhere between the coarse and the fine system clock, and no system call reads
//! it. But the kernel stamps pipes with it too, so this touches a pipe and reads its time.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::time::SystemTime;

use parking_lot::Mutex;
use rustix::fs::{Timespec, Timestamps, UTIME_NOW};

use crate::meta::Timestamp;

/// Makes this process stamp its changes with the kernel's clock, so that `make` can compare the
/// volume's files with files elsewhere.
pub(crate) fn follow_kernel() -> io::Result<()> {
    let pipe = Mutex::new(File::from(OwnedFd::from(io::pipe()?.0)));
    Timestamp::set_clock(move || stamp(&pipe.lock()).ok());
    Ok(())
}

fn stamp(pipe: &File) -> io::Result<SystemTime> {
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    rustix::fs::futimens(pipe, &Timestamps { last_access: now, last_modification: now })?;
    pipe.metadata()?.modified()
}
