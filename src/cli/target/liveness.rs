//! Tells apart the reasons why a mount's daemon cannot be asked: it has died, it hangs, its socket has
//! been deleted a moment ago, or it is another user's.

use std::path::Path;
use std::time::Instant;

use super::POLL;
use crate::cli::Failure;
use crate::control::{CallError, Daemon, Hello, SOCKET_RETURNS_WITHIN};
use crate::error::Error;
use crate::fuse::{self, Liveness, PROBE_WITHIN};
use crate::node::mounts::{self, Mount};

pub(in crate::cli) fn daemon_of(mount: &Mount) -> Result<Daemon, Failure> {
    let point = || mount.point.clone();
    let reason = match Daemon::of_mount(mount) {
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
    let (user, until) = (rustix::process::geteuid(), Instant::now() + SOCKET_RETURNS_WITHIN);
    while (user.is_root() || mount.user == Some(user.as_raw())) && Instant::now() < until {
        match Daemon::of_mount(mount) {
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
pub(super) fn silence((card, reason): (Hello, CallError), name: &Path) -> Failure {
    let mount = mounts::list().into_iter().find(|it| it.is_epsfs() && it.device == card.device);
    Failure::of_call(reason, mount.as_ref().map_or(name, |it| &it.point))
}

/// Fails if the daemon answers commands, but the kernel's requests wait in vain.
pub(super) fn check_serves(daemon: &Daemon) -> Result<(), Failure> {
    let Some(mount) = mounts::list().into_iter().find(|it| {
        it.device == daemon.hello.device && mounts::visible_epsfs_at(&it.point).as_ref() == Some(it)
    }) else {
        return Ok(());
    };
    match fuse::probe(&mount.point, daemon.hello.patience()) {
        Ok(Liveness::Hung) => Err(Failure::Hung(mount.point)),
        Ok(Liveness::Dead) => Err(Failure::Stale(mount.point)),
        _ => Ok(()),
    }
}

/// Fails if a daemon of the volume with this id and resolved name has died, and left its mount.
pub(super) fn check_no_dead_mount(name: &Path, volume_id: &str) -> Result<(), Failure> {
    let is_ours = |card: Hello| card.volume_id == volume_id && card.is_near(name);
    let mounts = mounts::list().into_iter().filter(Mount::is_epsfs);
    // A cleaner may have taken the card. The table names the volume too, unless it names a loop device.
    let own = mounts.filter(|it| it.source == name || Hello::of_mount(it).any(is_ours));
    let failures = own.map(|it| daemon_of(&it));
    failures.filter_map(Result::err).find(|it| matches!(it, Failure::Stale(_))).map_or(Ok(()), Err)
}
