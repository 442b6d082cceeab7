//! Linux's own asynchronous writes, which the C library does not wrap.

use std::fs::File;
use std::os::fd::AsRawFd;

pub struct Aio(libc::c_ulong);

impl Aio {
    pub fn new() -> Self {
        let mut context = 0;
        // SAFETY: the call writes one word, to `context`.
        assert_eq!(unsafe { libc::syscall(libc::SYS_io_setup, 1, &raw mut context) }, 0);
        Self(context)
    }

    /// Writes at the start of a file with these `RWF_` flags, and calls `meanwhile` before waiting.
    pub fn write(&self, file: &File, bytes: &[u8], flags: i32, meanwhile: impl FnOnce()) {
        const PWRITE: u64 = 1;
        // These arrays are a little-endian `struct iocb` and a `struct io_event`.
        let action = PWRITE | (file.as_raw_fd() as u64) << 32;
        let (address, len) = (bytes.as_ptr() as u64, bytes.len() as u64);
        let mut request = [0, (flags as u64) << 32, action, address, len, 0, 0, 0];
        let (requests, mut event) = ([request.as_mut_ptr()], [0u64; 4]);
        // SAFETY: `request` is a whole `iocb`, and the kernel only reads the bytes that it names.
        assert_eq!(unsafe { libc::syscall(libc::SYS_io_submit, self.0, 1, &requests) }, 1);
        meanwhile();
        // SAFETY: `event` has room for the one event that is asked for, and the timeout is null.
        let events =
            unsafe { libc::syscall(libc::SYS_io_getevents, self.0, 1, 1, &raw mut event, 0usize) };
        assert_eq!((events, event[2]), (1, len));
    }
}

impl Drop for Aio {
    fn drop(&mut self) {
        // SAFETY: the context is this value's own, and no memory is passed.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.0) };
    }
}
