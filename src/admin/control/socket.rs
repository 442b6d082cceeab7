//! The files by which commands find a daemon: its socket, and beside that its *card*.
//!
//! The socket is named `MAJOR:MINOR-RANDOM` after the mount's device. The card has `.json` added,
//! and holds the daemon's greeting. So a command learns which volume a daemon has without asking it,
//! and never waits for a stopped daemon of another volume.
//!
//! A daemon makes both files again if they are deleted. Those of a daemon that was killed stay for as
//! long as its mount does, since they tell whose mount that is.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, SockAddr, Type};

use super::{DaemonInfo, directory};
use crate::node::host::mounts;

/// Room for 255 nodes with the longest paths, each byte written as a number.
const CARD_LIMIT_BYTES: u64 = 16 << 20;

/// A younger socket that refuses connections may be just about to listen.
const LISTENS_WITHIN: Duration = Duration::from_secs(5);

/// A socket that listens. Commands that connect wait until a server answers on it. Its files go when
/// it is dropped.
pub(crate) struct ControlSocket {
    listener: Arc<UnixListener>,
    path: PathBuf,
    /// The device and inode number of the socket's file.
    identity: (u64, u64),
    /// What the card says, if there is one.
    published: Option<DaemonInfo>,
}

impl ControlSocket {
    pub fn bind(directory: &Path, device: &str) -> io::Result<Self> {
        remove_leftovers(directory, device);
        // The kernel may hand the device number on while this daemon is still closing.
        let path = directory.join(format!("{device}-{:08x}", fastrand::u32(..)));
        let (listener, identity) = listen(&path)?;
        Ok(Self { listener, path, identity, published: None })
    }

    pub(super) fn listener(&self) -> Arc<UnixListener> {
        self.listener.clone()
    }

    /// Makes the socket again if it has gone, and brings the card up to date.
    pub(super) fn maintain(&mut self, hello: DaemonInfo) -> io::Result<()> {
        if !identity_of(&self.path).is_ok_and(|it| it == self.identity) {
            // The directory may have gone too, and another user may have taken its name.
            let directory = directory::prepare_socket_directory().map_err(io::Error::other)?;
            let path = directory.join(self.path.file_name().unwrap_or_default());
            let _ = fs::remove_file(&path);
            (self.listener, self.identity) = listen(&path)?;
            (self.path, self.published) = (path, None);
            log::info!("the control socket had been deleted, and has been made again");
        }
        let card = card_of(&self.path);
        if self.published.as_ref() != Some(&hello) || !card.exists() {
            let draft = self.path.with_extension("new");
            let written = fs::write(&draft, serde_json::to_vec(&hello)?);
            self.published = written.and_then(|()| fs::rename(&draft, &card)).ok().map(|()| hello);
            if self.published.is_none() {
                // A card that is out of date would mislead. Without one, commands ask the daemon.
                let _ = (fs::remove_file(draft), fs::remove_file(card));
            }
        }
        Ok(())
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = (fs::remove_file(&self.path), fs::remove_file(card_of(&self.path)));
    }
}

fn listen(path: &Path) -> io::Result<(Arc<UnixListener>, (u64, u64))> {
    Ok((Arc::new(UnixListener::bind(path)?), identity_of(path)?))
}

fn identity_of(path: &Path) -> io::Result<(u64, u64)> {
    path.symlink_metadata().map(|found| (found.dev(), found.ino()))
}

fn card_of(socket: &Path) -> PathBuf {
    socket.with_extension("json")
}

fn files_in(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    directory.read_dir().into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The "major:minor" in the name of a socket or a card.
fn device_of(file: &Path) -> Option<&str> {
    Some(file.file_name()?.to_str()?.split_once('-')?.0)
}

/// Fails with `WouldBlock` if the daemon has let a full queue of connections gather.
fn connect(path: &Path) -> io::Result<UnixStream> {
    let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.connect(&SockAddr::unix(path)?)?;
    socket.set_nonblocking(false)?;
    Ok(OwnedFd::from(socket).into())
}

/// Removes the files of dead daemons whose mounts have gone. `own_device` has just been given to a
/// new mount, so any earlier mount with that number is among those.
fn remove_leftovers(directory: &Path, own_device: &str) {
    let table = mounts::list();
    let is_mounted = |device: &str| table.iter().any(|it| it.is_epsfs() && it.device == device);
    let age = |file: &Path| file.symlink_metadata().ok()?.modified().ok()?.elapsed().ok();
    for file in files_in(directory) {
        let has_no_mount = device_of(&file).is_some_and(|device| {
            device == own_device || !is_mounted(device) && age(&file) > Some(LISTENS_WITHIN)
        });
        let is_dead = |error: io::Error| {
            matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::NotFound)
        };
        if has_no_mount && connect(&file.with_extension("")).is_err_and(is_dead) {
            let _ = fs::remove_file(&file);
        }
    }
}

/// Where a daemon listens, or used to.
#[derive(Clone)]
pub(super) struct Endpoint {
    path: PathBuf,
    uid: u32,
}

impl Endpoint {
    pub fn all_of(uid: u32) -> impl Iterator<Item = Self> {
        let files = directory::directories(uid).flat_map(|directory| files_in(&directory));
        files.filter(|file| file.extension().is_none()).map(move |path| Self { path, uid })
    }

    pub fn has_device(&self, device: &str) -> bool {
        device_of(&self.path) == Some(device)
    }

    /// None for a daemon that is just starting, or that is of an earlier release.
    pub fn card(&self) -> Option<DaemonInfo> {
        // Root reads other users' cards, and anything may have been put in the place of one.
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
        let file = File::options().read(true).custom_flags(flags).open(card_of(&self.path)).ok()?;
        file.metadata().ok().filter(|found| found.is_file() && found.uid() == self.uid)?;
        serde_json::from_reader(io::BufReader::new(file.take(CARD_LIMIT_BYTES))).ok()
    }

    /// Talks to nobody but the endpoint's user, whatever has become of the path.
    pub fn connect(&self) -> io::Result<UnixStream> {
        let stream = connect(&self.path)?;
        match directory::peer_uid(&stream)? == self.uid {
            true => Ok(stream),
            false => Err(io::Error::other("another user has taken its socket")),
        }
    }
}
