//! Connects to a mount's daemon, or finds out why that is impossible: the daemon has died, it
//! hangs, its socket was deleted a moment ago, or it belongs to another user or another release.
//!
//! A system call on a hung mount can block beyond any signal, so mounts are only touched through a
//! helper process with a time limit.

use std::collections::BTreeSet;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::admin::control::{CallError, DaemonClient, DaemonInfo};
use crate::cli::failure::CommandError;
use crate::config::admin::SOCKET_RECREATE_TIMEOUT;
use crate::config::cli::RETRY_INTERVAL;
use crate::config::fuse::PING_TIMEOUT;
use crate::error::Error;
use crate::format::address::NodeAddress;
use crate::fuse::{self, Liveness};
use crate::node::discovery::locate::split_list;
use crate::node::host::mounts::{self, Mount};

/// Connects to the daemon of `mount`, or fails with the reason why it cannot be reached.
pub(crate) fn connect_to_daemon(mount: &Mount) -> Result<DaemonClient, CommandError> {
    let point = || mount.point.clone();
    let reason = match DaemonClient::of_mount(mount) {
        Ok(daemon) => return Ok(daemon),
        Err(
            reason @ (CallError::Hung | CallError::Refused(_) | CallError::OtherRelease { .. }),
        ) => {
            return Err(CommandError::from_call(reason, &mount.point));
        }
        Err(reason) => reason,
    };
    match liveness(&mount.point)? {
        Liveness::Dead => return Err(CommandError::DeadMount(point())),
        Liveness::Hung => return Err(CommandError::Hung(point())),
        // The kernel keeps root out of a user's mount, so a socket that nobody listens on is the
        // only evidence.
        Liveness::Unknown if reason != CallError::NoSocket => {
            return Err(CommandError::DeadMount(point()));
        }
        Liveness::Unknown | Liveness::Answers => {}
    }
    // The daemon is alive. It is just starting, or is about to create its socket again.
    let (user, until) = (rustix::process::geteuid(), Instant::now() + SOCKET_RECREATE_TIMEOUT);
    while (user.is_root() || mount.user == Some(user.as_raw())) && Instant::now() < until {
        match DaemonClient::of_mount(mount) {
            Err(CallError::NoSocket | CallError::Gone(_)) => std::thread::sleep(RETRY_INTERVAL),
            found => return found.map_err(|reason| CommandError::from_call(reason, &mount.point)),
        }
    }
    Err(CommandError::Unreachable(point()))
}

/// Pings whether the mount at `point` answers the kernel.
pub(crate) fn liveness(point: &Path) -> Result<Liveness, Error> {
    fuse::ping(point, PING_TIMEOUT).map_err(Error::io("try the mount", point))
}

/// Returns the error for a daemon that has not answered. The error names the daemon's mount point
/// if that can be found, and `name` otherwise.
pub(super) fn no_answer_error(
    (info, reason): (DaemonInfo, CallError),
    name: &Path,
) -> CommandError {
    let mount = mounts::list().into_iter().find(|it| it.is_epsfs() && it.device == info.device);
    CommandError::from_call(reason, mount.as_ref().map_or(name, |it| &it.point))
}

/// Unmounts `point`, for a command or for a daemon that is clearing a dead mount.
pub(crate) fn unmount(point: &Path, how: fuse::UnmountMode) -> Result<(), CommandError> {
    fuse::unmount(point, how).map_err(|error| match error.kind() {
        io::ErrorKind::ResourceBusy => CommandError::Busy(point.into()),
        _ => Error::io("unmount", point)(error).into(),
    })
}

/// Fails if the daemon answers commands, but leaves the kernel's requests or a change waiting.
pub(super) fn check_serves(daemon: &DaemonClient) -> Result<(), CommandError> {
    let point = Path::new(&daemon.info.mount_point);
    if let Some(age) =
        daemon.overdue_change().map_err(|reason| CommandError::from_call(reason, point))?
    {
        return Err(CommandError::ChangeOverdue { point: point.into(), seconds: age.as_secs() });
    }
    let mount = mounts::list().into_iter().find(|it| {
        it.device == daemon.info.device && mounts::visible_epsfs_at(&it.point).as_ref() == Some(it)
    });
    mount.map_or(Ok(()), |it| check_answers(&it.point, daemon.info.status_timeout()))
}

fn check_answers(point: &Path, within: Duration) -> Result<(), CommandError> {
    match fuse::ping(point, within) {
        Ok(Liveness::Hung) => Err(CommandError::Hung(point.into())),
        Ok(Liveness::Dead) => Err(CommandError::DeadMount(point.into())),
        _ => Ok(()),
    }
}

/// Fails if a path, or any path in a list, leads through a hung mount or ends inside a dead one.
/// Call this before resolving the path, which would wait for the hung mount.
pub(crate) fn check_path_responds(name: &Path) -> Result<(), CommandError> {
    let is_one = |it: &Path| {
        !it.as_os_str().as_bytes().contains(&b':') || NodeAddress::of(it).is_valid_url()
    };
    let paths = split_list(name, is_one).into_iter().chain([name.into()]);
    BTreeSet::from_iter(paths).iter().try_for_each(|path| check_each_step(path))
}

fn check_each_step(path: &Path) -> Result<(), CommandError> {
    let points = mounts::list().into_iter().filter(Mount::is_epsfs).map(|it| it.point);
    let (mut untried, mut failure) = (BTreeSet::from_iter(points), None);
    let resolved = mounts::resolve_stepwise(path, |dir| {
        let mount = untried.take(dir).and_then(|point| mounts::visible_epsfs_at(&point));
        failure = mount.and_then(|it| check_passable(&it).err()).or(failure.take());
        match failure {
            Some(CommandError::Hung(_)) => Err(io::ErrorKind::TimedOut.into()),
            _ => Ok(()),
        }
    });
    // A `..` may lead out of a dead mount again. Any other error in the path is reported when the
    // path is resolved.
    let above = resolved.as_deref().ok().and_then(Path::parent);
    match failure {
        Some(CommandError::DeadMount(point)) if !above.is_some_and(|it| it.starts_with(&point)) => {
            Ok(())
        }
        failure => failure.map_or(Ok(()), Err),
    }
}

fn check_passable(mount: &Mount) -> Result<(), CommandError> {
    match DaemonClient::of_mount(mount) {
        Ok(daemon) => check_answers(&mount.point, daemon.info.status_timeout()),
        Err(CallError::Hung) => Err(CommandError::Hung(mount.point.clone())),
        Err(_) => check_answers(&mount.point, PING_TIMEOUT),
    }
}
