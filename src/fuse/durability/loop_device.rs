//! The block device without which a FUSE mount cannot hear `sync`.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

const GET_FREE: libc::Ioctl = 0x4c82;
const CONFIGURE: libc::Ioctl = 0x4c0a;
const AUTOCLEAR: u32 = 4;

/// Others may take the free device first.
const ATTEMPTS: usize = 100;

/// Its path, and the device. It goes once it is neither open nor mounted.
pub(in crate::fuse) fn create(backing: &File) -> io::Result<(String, File)> {
    let open = |path: &str| File::options().read(true).write(true).open(path);
    let control = open("/dev/loop-control")?;
    // A `struct loop_config`, of which only the descriptor and the flags are set.
    let mut config = [0u32; 76];
    (config[0], config[15]) = (backing.as_raw_fd() as u32, AUTOCLEAR);
    for _ in 0..ATTEMPTS {
        // SAFETY: the call takes no argument.
        let number = unsafe { libc::ioctl(control.as_raw_fd(), GET_FREE) };
        if number < 0 {
            break;
        }
        let path = format!("/dev/loop{number}");
        let device = open(&path)?;
        // SAFETY: the call only reads `config`, which has the size of its structure.
        if unsafe { libc::ioctl(device.as_raw_fd(), CONFIGURE, config.as_ptr()) } == 0 {
            return Ok((path, device));
        }
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::ResourceBusy {
            return Err(error);
        }
    }
    Err(io::Error::other("none is free"))
}
