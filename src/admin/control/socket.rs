//! The two files by which commands find a daemon: its socket and its *info file*.
//!
//! The socket is named `MAJOR:MINOR-RANDOM`, after the mount's device number. The info file has the
//! same name with `.json` added, and holds a [`DaemonInfo`]. A command thus learns which volume a
//! daemon serves without asking it, and never waits for a stopped daemon of another volume.
//!
//! A daemon makes both files again if they are deleted. The files of a daemon that was killed stay
//! for as long as its dead mount does, because they tell which volume that mount belongs to.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use socket2::{Domain, SockAddr, Type};

use super::directory;
use super::protocol::DaemonInfo;
use crate::config::admin::{MAX_INFO_FILE_BYTES, STALE_SOCKET_AGE};
use crate::node::host::mounts;

/// All that can change in a daemon's info file. The file is written again only when this changes.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct InfoVersion {
    pub layout_revision: u32,
    pub is_closing: bool,
}

/// A daemon's listening socket. Commands that connect wait until a server answers on it. Dropping
/// it deletes the socket and the info file.
pub(crate) struct ControlSocket {
    listener: Arc<UnixListener>,
    path: PathBuf,
    /// The device and inode number of the socket's file.
    identity: (u64, u64),
    /// The version that the info file has, if it has been written.
    published: Option<InfoVersion>,
}

impl ControlSocket {
    /// Makes the socket for the mount with this device number, and removes those of dead daemons.
    pub fn bind(directory: &Path, device: &str) -> io::Result<Self> {
        remove_stale_files(directory, device);
        // The random part is needed because the kernel may give the device number to a new mount
        // while this daemon is still closing.
        let path = directory.join(format!("{device}-{:08x}", fastrand::u32(..)));
        let (listener, identity) = listen(&path)?;
        Ok(Self { listener, path, identity, published: None })
    }

    pub(super) fn listener(&self) -> Arc<UnixListener> {
        self.listener.clone()
    }

    /// Makes the socket again if it has gone. Writes `info()` to the info file, unless that file
    /// exists and has this `version`.
    pub(super) fn maintain(
        &mut self,
        version: InfoVersion,
        info: impl FnOnce() -> DaemonInfo,
    ) -> io::Result<()> {
        if !identity_of(&self.path).is_ok_and(|it| it == self.identity) {
            // The directory may have gone too, and another user may have taken its name.
            let directory = directory::prepare_socket_directory().map_err(io::Error::other)?;
            let path = directory.join(self.path.file_name().unwrap_or_default());
            let _ = fs::remove_file(&path);
            (self.listener, self.identity) = listen(&path)?;
            (self.path, self.published) = (path, None);
            log::info!("the control socket had been deleted, and has been made again");
        }
        let info_file = info_file_of(&self.path);
        if self.published != Some(version) || !info_file.exists() {
            let temporary = self.path.with_extension("new");
            let written = fs::write(&temporary, serde_json::to_vec(&info())?)
                .and_then(|()| fs::rename(&temporary, &info_file));
            self.published = written.is_ok().then_some(version);
            if self.published.is_none() {
                // An outdated info file would mislead commands. Without one, they ask the daemon.
                let _ = (fs::remove_file(temporary), fs::remove_file(info_file));
            }
        }
        Ok(())
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = (fs::remove_file(&self.path), fs::remove_file(info_file_of(&self.path)));
    }
}

fn listen(path: &Path) -> io::Result<(Arc<UnixListener>, (u64, u64))> {
    Ok((Arc::new(UnixListener::bind(path)?), identity_of(path)?))
}

fn identity_of(path: &Path) -> io::Result<(u64, u64)> {
    path.symlink_metadata().map(|found| (found.dev(), found.ino()))
}

fn info_file_of(socket: &Path) -> PathBuf {
    socket.with_extension("json")
}

fn files_in(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    directory.read_dir().into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The "major:minor" in the name of a socket or an info file. The directory also has the lock files
/// of drives, which belong to no mount.
fn device_of(file: &Path) -> Option<&str> {
    Some(file.file_name()?.to_str()?.split_once('-')?.0).filter(|device| device.contains(':'))
}

/// Connects without waiting. Fails with `WouldBlock` if the daemon's queue of connections is full.
fn connect(path: &Path) -> io::Result<UnixStream> {
    let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.connect(&SockAddr::unix(path)?)?;
    socket.set_nonblocking(false)?;
    Ok(OwnedFd::from(socket).into())
}

/// Removes the files of dead daemons whose mounts have gone. `own_device` has just been given to a
/// new mount, so any earlier mount with that number has gone.
fn remove_stale_files(directory: &Path, own_device: &str) {
    let table = mounts::list();
    let is_mounted = |device: &str| table.iter().any(|it| it.is_epsfs() && it.device == device);
    let age = |file: &Path| file.symlink_metadata().ok()?.modified().ok()?.elapsed().ok();
    for file in files_in(directory) {
        let has_no_mount = device_of(&file).is_some_and(|device| {
            device == own_device || !is_mounted(device) && age(&file) > Some(STALE_SOCKET_AGE)
        });
        let is_dead = |error: io::Error| {
            matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::NotFound)
        };
        if has_no_mount && connect(&file.with_extension("")).is_err_and(is_dead) {
            let _ = fs::remove_file(&file);
        }
    }
}

/// The path of a socket on which a daemon listens or used to listen, and the user who owns it.
#[derive(Clone)]
pub(super) struct SocketAddress {
    path: PathBuf,
    uid: u32,
}

impl SocketAddress {
    /// All of a user's sockets.
    pub fn all_of(uid: u32) -> impl Iterator<Item = Self> {
        let files = directory::directories(uid).flat_map(|directory| files_in(&directory));
        files.filter(|file| file.extension().is_none()).map(move |path| Self { path, uid })
    }

    /// Whether the socket is named after this device number.
    pub fn has_device(&self, device: &str) -> bool {
        device_of(&self.path) == Some(device)
    }

    /// Reads the info file. There is none if the daemon is just starting, or could not write it.
    pub fn read_info(&self) -> Option<DaemonInfo> {
        // Root reads other users' info files, and anything may have been put in the place of one.
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
        let file =
            File::options().read(true).custom_flags(flags).open(info_file_of(&self.path)).ok()?;
        file.metadata().ok().filter(|found| found.is_file() && found.uid() == self.uid)?;
        serde_json::from_reader(io::BufReader::new(file.take(MAX_INFO_FILE_BYTES))).ok()
    }

    /// Connects, and fails unless the peer is the socket's user, whatever has become of the path.
    pub fn connect(&self) -> io::Result<UnixStream> {
        let stream = connect(&self.path)?;
        match directory::peer_uid(&stream)? == self.uid {
            true => Ok(stream),
            false => Err(io::Error::other("another user has taken its socket")),
        }
    }
}
