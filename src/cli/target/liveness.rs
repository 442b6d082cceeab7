//! Tells apart the reasons why a mount's daemon cannot be asked: it has died, it hangs, its socket has
//! been deleted a moment ago, or it is another user's.

use std::collections::BTreeSet;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use super::POLL;
use crate::admin::control::{CallError, DaemonClient, DaemonInfo, SOCKET_RECREATE_TIMEOUT};
use crate::cli::Failure;
use crate::error::Error;
use crate::fuse::{self, Liveness, PROBE_WITHIN};
use crate::node::discovery::locate::split_list;
use crate::node::host::mounts;
use crate::node::host::mounts::Mount;
use crate::node::s3::S3Address;

pub(in crate::cli) fn daemon_of(mount: &Mount) -> Result<DaemonClient, Failure> {
    let point = || mount.point.clone();
    let reason = match DaemonClient::of_mount(mount) {
        Ok(daemon) => return Ok(daemon),
        Err(reason @ (CallError::Hung | CallError::Refused(_))) => {
            return Err(Failure::of_call(reason, &mount.point));
        }
        Err(reason) => reason,
    };
    match liveness(&mount.point)? {
        Liveness::Dead => return Err(Failure::Stale(point())),
        Liveness::Hung => return Err(Failure::Hung(point())),
        // Root is not let into a user's mount, and has only the dead socket to go by.
        Liveness::Unknown if reason != CallError::NoSocket => return Err(Failure::Stale(point())),
        Liveness::Unknown | Liveness::Answers => {}
    }
    // The daemon is alive. It is just starting, or is about to make its socket again.
    let (user, until) = (rustix::process::geteuid(), Instant::now() + SOCKET_RECREATE_TIMEOUT);
    while (user.is_root() || mount.user == Some(user.as_raw())) && Instant::now() < until {
        match DaemonClient::of_mount(mount) {
            Err(CallError::NoSocket | CallError::Gone(_)) => std::thread::sleep(POLL),
            found => return found.map_err(|reason| Failure::of_call(reason, &mount.point)),
        }
    }
    Err(Failure::Unreachable(point()))
}

pub(in crate::cli) fn liveness(point: &Path) -> Result<Liveness, Error> {
    fuse::probe(point, PROBE_WITHIN).map_err(Error::io("try the mount", point))
}

/// The failure for a daemon that has this card and has not answered. It was looked for by `name`.
pub(super) fn silence((card, reason): (DaemonInfo, CallError), name: &Path) -> Failure {
    let mount = mounts::list().into_iter().find(|it| it.is_epsfs() && it.device == card.device);
    Failure::of_call(reason, mount.as_ref().map_or(name, |it| &it.point))
}

/// Fails if the daemon answers commands, but the kernel's requests, or only the changes, wait in vain.
pub(super) fn check_serves(daemon: &DaemonClient) -> Result<(), Failure> {
    let point = Path::new(&daemon.info.mount_point);
    if let Some(age) = daemon.overdue_change().map_err(|reason| Failure::of_call(reason, point))? {
        return Err(Failure::Stuck { point: point.into(), seconds: age.as_secs() });
    }
    let mount = mounts::list().into_iter().find(|it| {
        it.device == daemon.info.device && mounts::visible_epsfs_at(&it.point).as_ref() == Some(it)
    });
    mount.map_or(Ok(()), |it| check_answers(&it.point, daemon.info.status_timeout()))
}

fn check_answers(point: &Path, within: Duration) -> Result<(), Failure> {
    match fuse::probe(point, within) {
        Ok(Liveness::Hung) => Err(Failure::Hung(point.into())),
        Ok(Liveness::Dead) => Err(Failure::Stale(point.into())),
        _ => Ok(()),
    }
}

/// Fails if a path, or one in a list, leads through a mount that hangs, or ends inside a dead one. To be
/// called before the path is resolved, since that would wait for the mount.
pub(in crate::cli) fn check_way_to(name: &Path) -> Result<(), Failure> {
    let is_one =
        |it: &Path| !it.as_os_str().as_bytes().contains(&b':') || S3Address::parse(it).is_ok();
    let paths = split_list(name, is_one).into_iter().chain([name.into()]);
    BTreeSet::from_iter(paths).iter().try_for_each(|path| check_each_step(path))
}

fn check_each_step(path: &Path) -> Result<(), Failure> {
    let points = mounts::list().into_iter().filter(Mount::is_epsfs).map(|it| it.point);
    let (mut untried, mut failure) = (BTreeSet::from_iter(points), None);
    let resolved = mounts::resolve_stepwise(path, |dir| {
        let mount = untried.take(dir).and_then(|point| mounts::visible_epsfs_at(&point));
        failure = mount.and_then(|it| check_passable(&it).err()).or(failure.take());
        match failure {
            Some(Failure::Hung(_)) => Err(io::ErrorKind::TimedOut.into()),
            _ => Ok(()),
        }
    });
    // `..` may lead out of a dead mount again. Other faults of the path are told when it is resolved.
    let above = resolved.as_deref().ok().and_then(Path::parent);
    match failure {
        Some(Failure::Stale(point)) if !above.is_some_and(|it| it.starts_with(&point)) => Ok(()),
        failure => failure.map_or(Ok(()), Err),
    }
}

fn check_passable(mount: &Mount) -> Result<(), Failure> {
    match DaemonClient::of_mount(mount) {
        Ok(daemon) => check_answers(&mount.point, daemon.info.status_timeout()),
        Err(CallError::Hung) => Err(Failure::Hung(mount.point.clone())),
        Err(_) => check_answers(&mount.point, PROBE_WITHIN),
    }
}
