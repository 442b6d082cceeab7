//! A command's end of the control socket.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Answer, Hello, Message, Request, place, to_value};
use crate::node::mounts::{self, Mount};
use crate::node::s3;

/// A stopped daemon of another volume must not hold a command up for long.
const HELLO_WITHIN: Duration = Duration::from_secs(5);

/// The process that serves a mount.
pub(crate) struct Daemon {
    pub hello: Hello,
    socket: PathBuf,
    uid: u32,
    /// Open since the greeting, which keeps the daemon from leaving without a last word.
    stream: UnixStream,
}

fn ask(mut stream: &UnixStream, message: &Message) -> io::Result<Answer> {
    stream.write_all(format!("{}\n", to_value(message)).as_bytes())?;
    let mut line = String::new();
    if BufReader::new(stream).read_line(&mut line)? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(serde_json::from_str(&line)?)
}

/// Talks to nobody but `uid`, whatever has become of the path.
fn connect(socket: &Path, uid: u32) -> io::Result<UnixStream> {
    let stream = UnixStream::connect(socket)?;
    match place::peer_uid(&stream)? == uid {
        true => Ok(stream),
        false => Err(io::Error::other("another user has taken its socket")),
    }
}

fn lost(error: io::Error) -> Answer {
    Err(format!("the mount's daemon has gone ({error}); mount the volume again"))
}

impl Daemon {
    pub fn of_mount(mount: &Mount) -> Option<Self> {
        // A daemon that is about to close may have had this device number before. The right one may
        // know of another mount point, if this is a bind mount or has been moved.
        let all = Self::all(mount.user?, format!("{}-", mount.device));
        let fits = |daemon: &Self| daemon.hello.device == mount.device && !daemon.hello.closing;
        all.filter(fits).max_by_key(Self::is_serving)
    }

    /// The daemons for which `is_near` holds.
    pub fn near(path: &Path) -> impl Iterator<Item = Self> {
        // Root may reach other users' mounts, but believes only the directory's owner.
        let owner = || path.metadata().ok().map(|found| found.uid());
        let others =
            mounts::list().into_iter().filter(Mount::is_epsfs).filter_map(|mount| mount.user);
        let others = others.filter(|&uid| uid != place::own_uid() && owner() == Some(uid));
        let users = [place::own_uid()].into_iter().chain(others.collect::<BTreeSet<_>>());
        users.flat_map(|uid| Self::all(uid, String::new())).filter(|daemon| daemon.is_near(path))
    }

    /// Whether it was mounted by this resolved path, or has a node at it or in it. Another volume may be
    /// there all the same.
    pub fn is_near(&self, path: &Path) -> bool {
        let Hello { nodes, grounds, volume, .. } = &self.hello;
        let nodes = || nodes.iter().map(Path::new);
        // Under other settings, the same address is another server's.
        let bucket = PathBuf::from_iter(path.components().take(2));
        let is_on_this_server = |(node, server): (&Path, &OsString)| {
            node.starts_with(&bucket) && s3::server_of(node).is_some_and(|it| *server == *it)
        };
        (volume == path || nodes().any(|node| node == path || node.parent() == Some(path)))
            && (!s3::is_address(path) || nodes().zip(grounds).any(is_on_this_server))
    }

    fn all(uid: u32, prefix: String) -> impl Iterator<Item = Self> {
        let entries =
            place::directories(uid).filter_map(|dir| dir.read_dir().ok()).flatten().flatten();
        let named = entries.filter(move |entry| {
            entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes())
        });
        named.filter_map(move |entry| Self::greet(entry.path(), uid))
    }

    fn greet(socket: PathBuf, uid: u32) -> Option<Self> {
        let stream = connect(&socket, uid).inspect_err(|error| {
            // Left by a daemon that was killed, unless it is too new to be listening yet. Root
            // deletes nothing for others, whose directory may have become a link by now.
            let age = || socket.symlink_metadata().ok()?.modified().ok()?.elapsed().ok();
            if error.kind() == io::ErrorKind::ConnectionRefused
                && uid == place::own_uid()
                && age() > Some(HELLO_WITHIN)
            {
                let _ = std::fs::remove_file(&socket);
            }
        });
        let stream = stream.ok()?;
        stream.set_read_timeout(Some(HELLO_WITHIN)).ok()?;
        let hello = serde_json::from_value(ask(&stream, &Message::Hello).ok()?.ok()?).ok()?;
        stream.set_read_timeout(None).ok()?;
        Some(Self { hello, socket, uid, stream })
    }

    /// Whether its mount is in this process's mount table.
    pub fn is_serving(&self) -> bool {
        let Hello { device, mount_point, .. } = &self.hello;
        mounts::list()
            .iter()
            .any(|mount| (&mount.device, mount.point.as_os_str()) == (device, mount_point))
    }

    /// Each call has its own connection, so a long one does not hold up another.
    pub fn call(&self, request: Request) -> Answer {
        let answer =
            connect(&self.socket, self.uid).and_then(|s| ask(&s, &Message::Volume(request)));
        answer.unwrap_or_else(lost)
    }

    pub fn sync(&self) -> Result<(), String> {
        ask(&self.stream, &Message::Sync).unwrap_or_else(lost).map(drop)
    }

    pub fn remount(&self, options: &[OsString], is_done: bool) -> Result<(), String> {
        let message = Message::Remount { options: options.into(), is_done };
        ask(&self.stream, &message).unwrap_or_else(lost).map(drop)
    }

    /// After an unmount: returns once all is durable and the volume is free.
    pub fn await_close(self) -> Result<(), String> {
        ask(&self.stream, &Message::AwaitClose).unwrap_or_else(lost).map(drop)
    }
}
