//! Detaches a background daemon from the `epsfs mount` command that started it.
//!
//! Until the mount is ready, the daemon shares the command's terminal and descriptors. So it can
//! ask for a passphrase or read `key_file=/dev/fd/3`, and the user sees its errors. Then it closes
//! them all, because a descriptor that it kept could hold the caller's lock, keep a disk busy, or
//! keep a pipe from ending.
//!
//! The command waits for the daemon on a socket. A socket cannot be reopened through /dev/fd, so an
//! option such as `log=/dev/stdout` can never keep it open by accident.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use crate::node::s3;

/// The message that the daemon sends to the command once the mount is ready.
pub(crate) const READY: &[u8] = b"ready";

/// The descriptors that tie the daemon to the command that started it.
pub(crate) struct ParentCommand {
    /// The inherited descriptors, other than standard input, output and error.
    inherited: Vec<OwnedFd>,
    /// The socket on which the command waits.
    socket: File,
    null: File,
}

impl ParentCommand {
    /// Takes ownership of the inherited descriptors, and keeps them from child processes. `socket`
    /// is the descriptor on which the command waits. Call this only once.
    pub fn adopt(socket: RawFd) -> io::Result<Self> {
        let names = std::fs::read_dir("/proc/self/fd")?.map(|entry| Ok(entry?.file_name()));
        let names = names.collect::<io::Result<Vec<_>>>()?;
        let numbers = names.iter().filter_map(|name| name.to_str()?.parse::<RawFd>().ok());
        // SAFETY: the calls access no memory, and fail for a descriptor that is not open. This
        // program opens everything with `O_CLOEXEC`, so a descriptor without that flag is inherited
        // and has no other owner.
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

    /// Leaves the terminal and the working directory, closes the inherited descriptors, and then
    /// tells the command that the mount is ready.
    ///
    /// Fails if the command has ended. Whoever ran the command then believes that the mount failed,
    /// so the daemon must unmount.
    pub fn detach(mut self) -> io::Result<()> {
        s3::note_working_directory();
        let _ = (rustix::process::setsid(), std::env::set_current_dir("/"));
        self.inherited.clear();
        rustix::stdio::dup2_stdin(&self.null)?;
        rustix::stdio::dup2_stdout(&self.null)?;
        rustix::stdio::dup2_stderr(&self.null)?;
        self.socket.write_all(READY)
    }
}
