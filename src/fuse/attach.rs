//! Makes a mount, as root or through fusermount3.
//!
//! fuser could do it, but would then refuse every request that does not bear the mounter's uid.
//! The kernel sends mapped pages as nobody in particular, and a descriptor may be handed to another user.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use rustix::process::{getgid, getuid};

use super::convert::BLOCK_BYTES;
use super::durability::Durability;
use super::selinux::{self, SecurityContexts};
use crate::error::is_shortage;
use crate::text;
use crate::volume::AtimeMode;

/// What a mount is to do about `sync` and `syncfs`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Syncfs {
    /// Hear them if that is possible, and otherwise commit eagerly.
    #[default]
    Preferred,
    /// Hear them, or do not mount.
    Required,
    /// Do nothing about them.
    Off,
}

/// The mount options that are the kernel's business.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Flags {
    pub read_only: bool,
    pub allow_other: bool,
    pub allow_root: bool,
    pub suid: bool,
    pub dev: bool,
    pub no_exec: bool,
    pub no_symfollow: bool,
    pub access_times: AtimeMode,
    pub no_dir_atime: bool,
    pub sync: bool,
    pub dir_sync: bool,
    pub syncfs: Syncfs,
}

impl Flags {
    /// Whether the mount must see to it that `sync` tells the truth.
    pub(super) fn minds_sync(self) -> bool {
        self.syncfs != Syncfs::Off && !self.read_only
    }

    /// Those that any file system takes, as fusermount3 and as mount(2) spell them. It is the daemon
    /// that keeps access times, so fusermount3 need not hear of them.
    fn general(self) -> impl Iterator<Item = (&'static str, MountFlags)> {
        let none = MountFlags::empty();
        let all = [
            (self.read_only, "ro", MountFlags::RDONLY),
            (self.suid, "suid", none),
            (!self.suid, "nosuid", MountFlags::NOSUID),
            (self.dev, "dev", none),
            (!self.dev, "nodev", MountFlags::NODEV),
            (self.no_exec, "noexec", MountFlags::NOEXEC),
            (self.no_symfollow, "nosymfollow", MountFlags::NOSYMFOLLOW),
            (self.access_times == AtimeMode::Never, "noatime", MountFlags::NOATIME),
            (self.access_times == AtimeMode::Relative, "", MountFlags::RELATIME),
            (self.access_times == AtimeMode::Strict, "", MountFlags::STRICTATIME),
            (self.no_dir_atime, "", MountFlags::NODIRATIME),
            (self.sync, "sync", MountFlags::SYNCHRONOUS),
            (self.dir_sync, "dirsync", MountFlags::DIRSYNC),
        ];
        all.into_iter().filter_map(|(is_on, word, flag)| is_on.then_some((word, flag)))
    }

    /// Without `allow_other` the kernel keeps out everyone but the mounter, even root.
    fn for_fuse(self) -> String {
        let others = if self.allow_other || self.allow_root { ",allow_other" } else { "" };
        format!("subtype=epsfs,default_permissions{others}")
    }
}

pub(super) fn open_device() -> io::Result<File> {
    File::options().read(true).write(true).open("/dev/fuse")
}

/// Whether the kernel has let go of the connection.
pub(super) fn has_ended(channel: &OwnedFd) -> bool {
    poll(&mut [PollFd::new(channel, PollFlags::empty())], Some(&Timespec::default())) == Ok(1)
}

/// The options that tie a new file system to `device`. Its top is of the `kind` in a mode.
pub(super) fn connection_options(device: &File, kind: u32) -> [(&'static str, String); 4] {
    [
        ("fd", device.as_raw_fd().to_string()),
        ("rootmode", format!("{kind:o}")),
        ("user_id", getuid().as_raw().to_string()),
        ("group_id", getgid().as_raw().to_string()),
    ]
}

/// Returns the descriptor on which the new mount's requests arrive.
pub(super) fn attach(
    source: &Path,
    point: &Path,
    flags: Flags,
    contexts: &SecurityContexts,
    durability: &Arc<Durability>,
) -> io::Result<OwnedFd> {
    let for_fuse = flags.for_fuse();
    let attempt = |options: &str| attach_with(source, point, flags, options, durability);
    match attempt(&(for_fuse.clone() + &contexts.options())) {
        Err(error) if !contexts.is_empty() && !is_shortage(&error) => match selinux::is_off() {
            // mount(8) does the same, so that one command suits machines with and without SELinux.
            true => attempt(&for_fuse).inspect(|_| {
                log::warn!("this kernel runs without SELinux, so the contexts have been left out")
            }),
            false => Err(io::Error::other(format!(
                "{error}; check that the policy knows the SELinux contexts and lets this user set \
                 them, and mount as root if fusermount3 does not take them"
            ))),
        },
        attached => attached,
    }
}

/// `common` has the options that both mount(2) and fusermount3 take.
fn attach_with(
    source: &Path,
    point: &Path,
    flags: Flags,
    common: &str,
    durability: &Arc<Durability>,
) -> io::Result<OwnedFd> {
    let (device, source) = (open_device()?, text::unicode(source));
    let options = connection_options(&device, libc::S_IFDIR).map(|(key, it)| format!("{key}={it}"));
    let options = format!("{},{common}", options.join(","));
    let general = flags.general().map(|(_, flag)| flag).collect();
    if flags.minds_sync() {
        let options = CString::new(format!("{options},blksize={BLOCK_BYTES}"))?;
        let mount =
            |path: &str| Ok(rustix::mount::mount(path, point, "fuseblk", general, &*options)?);
        // A member of the group `disk` could make a loop device, but not mount it.
        let mounted = if getuid().is_root() {
            durability.mount_on_device(mount)
        } else {
            Err(Errno::PERM.into())
        };
        match mounted {
            Ok(()) => return Ok(device.into()),
            Err(error) if flags.syncfs == Syncfs::Required && is_shortage(&error) => {
                return Err(error);
            }
            Err(error) if flags.syncfs == Syncfs::Required => {
                return Err(io::Error::other(format!(
                    "-o syncfs needs root and a loop device ({error}); leave it out"
                )));
            }
            Err(error) => log::debug!("cannot mount on a loop device: {error}"),
        }
    }
    let options = CString::new(options)?;
    match rustix::mount::mount(&source, point, "fuse", general, &*options) {
        Ok(()) => Ok(device.into()),
        Err(Errno::PERM) => attach_as_user(&source, point, flags, common),
        Err(error) => Err(error.into()),
    }
}

/// Gives a mount other flags. Only root may. The kernel refuses other contexts than the mount has.
pub(crate) fn remount(point: &Path, flags: Flags, contexts: &SecurityContexts) -> io::Result<()> {
    let general: MountFlags = flags.general().map(|(_, flag)| flag).collect();
    Ok(rustix::mount::mount_remount(point, general, contexts.options().trim_start_matches(','))?)
}

/// A shortage stays what it is, since fusermount3 is not to blame.
pub(super) fn cannot_run_fusermount(error: io::Error) -> io::Error {
    match is_shortage(&error) {
        true => error,
        false => io::Error::other(format!("cannot run fusermount3: {error}")),
    }
}

fn attach_as_user(source: &str, point: &Path, flags: Flags, common: &str) -> io::Result<OwnedFd> {
    let name = source.replace('\\', r"\\").replace(',', r"\,");
    let general = flags
        .general()
        .map(|(word, _)| word)
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join(",");
    let (ours, theirs) = UnixStream::pair()?;
    let output = Command::new("fusermount3")
        .args(["-o", &format!("fsname={name},{general},{common}"), "--"])
        .arg(point)
        // It sends the descriptor over the socket that has this number.
        .env("_FUSE_COMMFD", "0")
        .stdin(OwnedFd::from(theirs))
        .stdout(Stdio::null())
        .output()
        .map_err(cannot_run_fusermount)?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(io::Error::other(text::printable(complaint.trim())));
    }
    receive_descriptor(&ours)?.ok_or_else(|| io::Error::other("fusermount3 sent no descriptor"))
}

fn receive_descriptor(socket: &UnixStream) -> io::Result<Option<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut messages = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT;
    rustix::net::recvmsg(socket, &mut [IoSliceMut::new(&mut [0])], &mut messages, flags)?;
    Ok(messages.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    }))
}
