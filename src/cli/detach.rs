//! Frees a background daemon from the command that has started it.
//!
//! Until it serves, the daemon shares that command's terminal and descriptors, so it can ask for a
//! passphrase or read `key_file=/dev/fd/3`, and its complaints show. Then it closes them all. One that
//! it kept would hold the caller's lock, keep a disk busy, or leave a pipe without its end.
//!
//! The command waits on a socket of its own. A socket cannot be opened again by a name in /dev/fd, so
//! no option such as `log=/dev/stdout` can come to hold it.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use crate::node::s3;

/// What the daemon tells the command, once it serves.
pub(super) const READY: &[u8] = b"ready";

/// What ties the daemon to the command.
pub(super) struct Caller {
    /// Those beyond the standard three.
    inherited: Vec<OwnedFd>,
    /// The socket on which the command waits.
    socket: File,
    null: File,
}

impl Caller {
    /// Takes over the inherited descriptors, and keeps them from child processes. Call it only once.
    /// `socket` is the one on which the command waits.
    pub fn adopt(socket: RawFd) -> io::Result<Self> {
        let names = std::fs::read_dir("/proc/self/fd")?.map(|entry| Ok(entry?.file_name()));
        let names = names.collect::<io::Result<Vec<_>>>()?;
        let numbers = names.iter().filter_map(|name| name.to_str()?.parse::<RawFd>().ok());
        // SAFETY: the calls take no memory, and fail for a number that is not open. This program opens
        // everything with `O_CLOEXEC`, so a descriptor that lacks the flag is inherited and has no owner.
        let adopt = |number| unsafe {
            let is_inherited = libc::fcntl(number, libc::F_GETFD) == 0
                && libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC) == 0;
            is_inherited.then(|| OwnedFd::from_raw_fd(number))
        };
        let mut inherited =
            Vec::from_iter(numbers.filter(|&it| it > libc::STDERR_FILENO).filter_map(adopt));
        let index = inherited.iter().position(|it| it.as_raw_fd() == socket);
        Ok(Self {
            socket: inherited.swap_remove(index.ok_or(rustix::io::Errno::BADF)?).into(),
            inherited,
            null: File::options().read(true).write(true).open("/dev/null")?,
        })
    }

    /// Lets go of the terminal, the working directory and the descriptors, and then tells the command.
    /// Fails if that has gone, in which case its own caller takes the mount to have failed.
    pub fn release(mut self) -> io::Result<()> {
        s3::note_working_directory();
        let _ = (rustix::process::setsid(), std::env::set_current_dir("/"));
        self.inherited.clear();
        rustix::stdio::dup2_stdin(&self.null)?;
        rustix::stdio::dup2_stdout(&self.null)?;
        rustix::stdio::dup2_stderr(&self.null)?;
        self.socket.write_all(READY)
    }
}
