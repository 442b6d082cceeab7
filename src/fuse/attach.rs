//! Creates the kernel's mount, as root or through fusermount3.
//!
//! fuser could do this, but it would then refuse every request that does not carry the mounter's
//! uid. That would break two cases: the kernel writes mapped pages back without any user's id, and
//! an open descriptor may be passed to another user.

use std::ffi::CString;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use rustix::process::getuid;

use super::durability::Durability;
use super::kernel::connection::{cannot_run_fusermount, connection_options, open_device};
use super::kernel::convert::BLOCK_BYTES;
use super::kernel::flags::{FuseFlags, SyncfsMode};
use super::kernel::selinux::{self, SecurityContexts};
use crate::error::is_shortage;
use crate::text;

/// Mounts a new FUSE file system on `point`, and returns the connection on which its requests
/// arrive. The mount table shows `source`, unless the mount is on a loop device.
pub(super) fn attach(
    source: &Path,
    point: &Path,
    flags: FuseFlags,
    contexts: &SecurityContexts,
    durability: &Arc<Durability>,
) -> io::Result<OwnedFd> {
    let for_fuse = flags.for_fuse();
    let attempt = |options: &str| try_mount(source, point, flags, options, durability);
    match attempt(&(for_fuse.clone() + &contexts.options())) {
        Err(error) if !contexts.is_empty() && !is_shortage(&error) => match selinux::is_off() {
            // Mount without the contexts, as mount(8) does, so that one command suits machines with
            // and without SELinux.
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

/// Makes one attempt at the mount: on a loop device if that is wanted and possible, otherwise as a
/// plain FUSE mount. `common` has the options that both mount(2) and fusermount3 take.
fn try_mount(
    source: &Path,
    point: &Path,
    flags: FuseFlags,
    common: &str,
    durability: &Arc<Durability>,
) -> io::Result<OwnedFd> {
    let (device, source) = (open_device()?, text::unicode(source));
    let options = connection_options(&device, libc::S_IFDIR).map(|(key, it)| format!("{key}={it}"));
    let options = format!("{},{common}", options.join(","));
    let general = flags.general().map(|(_, flag)| flag).collect();
    if flags.must_honour_sync() {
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
            Err(error) if flags.syncfs == SyncfsMode::Required && is_shortage(&error) => {
                return Err(error);
            }
            Err(error) if flags.syncfs == SyncfsMode::Required => {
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
        Err(Errno::PERM) => mount_with_fusermount(&source, point, flags, common),
        Err(error) => Err(error.into()),
    }
}

/// Changes the flags of a mount, which only root may do. The kernel refuses the change if
/// `contexts` differ from the mount's.
pub(crate) fn remount(
    point: &Path,
    flags: FuseFlags,
    contexts: &SecurityContexts,
) -> io::Result<()> {
    let general: MountFlags = flags.general().map(|(_, flag)| flag).collect();
    Ok(rustix::mount::mount_remount(point, general, contexts.options().trim_start_matches(','))?)
}

fn mount_with_fusermount(
    source: &str,
    point: &Path,
    flags: FuseFlags,
    common: &str,
) -> io::Result<OwnedFd> {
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
        // fusermount3 sends the connection back over the socket that has this descriptor number.
        .env("_FUSE_COMMFD", "0")
        .stdin(OwnedFd::from(theirs))
        .stdout(Stdio::null())
        .output()
        .map_err(cannot_run_fusermount)?;
    if !output.status.success() {
        let message = String::from_utf8_lossy(&output.stderr);
        return Err(io::Error::other(text::printable(message.trim())));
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
