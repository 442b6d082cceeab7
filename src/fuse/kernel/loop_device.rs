//! Creates and reopens the loop device through which a mount detects `sync`.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use serde::{Deserialize, Serialize};

use crate::config::fuse::LOOP_DEVICE_ATTEMPTS;

// These are the kernel's `BLKGETDISKSEQ`, `LOOP_CTL_GET_FREE`, `LOOP_CONFIGURE` and
// `LO_FLAGS_AUTOCLEAR`.
const GET_SEQUENCE: libc::Ioctl = libc::_IOR::<u64>(0x12, 128);
const GET_FREE: libc::Ioctl = 0x4c82;
const CONFIGURE: libc::Ioctl = 0x4c0a;
const AUTOCLEAR: u32 = 4;

/// Identifies one use of a loop device. A later use has the same path, but another sequence number.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LoopDeviceId {
    pub path: String,
    /// The disk sequence number, which Linux has from 5.15 on.
    sequence: Option<u64>,
}

fn open(path: &str) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

fn sequence_of(device: &File) -> Option<u64> {
    let mut sequence = 0u64;
    // SAFETY: the call writes eight bytes, to `sequence`.
    let status = unsafe { libc::ioctl(device.as_raw_fd(), GET_SEQUENCE, &raw mut sequence) };
    (status == 0).then_some(sequence)
}

/// Opens the device again. Fails unless it is certainly the same device, because the caller will
/// write to it.
pub(crate) fn reopen(identity: &LoopDeviceId) -> io::Result<File> {
    let device = open(&identity.path)?;
    let is_same = identity.sequence.is_some() && sequence_of(&device) == identity.sequence;
    if is_same {
        Ok(device)
    } else {
        Err(io::Error::other("the loop device may belong to another program by now"))
    }
}

/// Creates a loop device over `backing`. The kernel frees the device once it is neither open nor
/// mounted.
pub(crate) fn create(backing: &File) -> io::Result<(LoopDeviceId, File)> {
    let control = open("/dev/loop-control")?;
    // A `struct loop_config`, of which only the descriptor and the flags are set.
    let mut config = [0u32; 76];
    (config[0], config[15]) = (backing.as_raw_fd() as u32, AUTOCLEAR);
    for _ in 0..LOOP_DEVICE_ATTEMPTS {
        // SAFETY: the call takes no argument.
        let number = unsafe { libc::ioctl(control.as_raw_fd(), GET_FREE) };
        if number < 0 {
            break;
        }
        let path = format!("/dev/loop{number}");
        let device = open(&path)?;
        // SAFETY: the call only reads `config`, which has the size of its structure.
        if unsafe { libc::ioctl(device.as_raw_fd(), CONFIGURE, config.as_ptr()) } == 0 {
            return Ok((LoopDeviceId { path, sequence: sequence_of(&device) }, device));
        }
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::ResourceBusy {
            return Err(error);
        }
    }
    Err(io::Error::other("no loop device is free"))
}
