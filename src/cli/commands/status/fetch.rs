//! Gets the statuses of several volumes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::admin::status::VolumeStatus;
use crate::cli::failure::CommandError;
use crate::node::host::mounts;
use crate::runtime;

/// A target, with its status or the reason why there is none.
pub(super) type TargetStatus = (PathBuf, Result<VolumeStatus, CommandError>);

/// Fetches all statuses at once, so that the waits for hung daemons do not add up.
pub(super) fn in_parallel(
    targets: &[PathBuf],
    fetch: impl Fn(&Path) -> Result<VolumeStatus, CommandError> + Sync,
) -> Vec<TargetStatus> {
    let (waiting, fetched) = (Mutex::new(targets.iter().enumerate()), Mutex::new(BTreeMap::new()));
    let next = || waiting.lock().next();
    runtime::run_on_threads(targets.len(), || {
        while let Some((index, target)) = next() {
            let status = fetch(target);
            fetched.lock().insert(index, (target.clone(), status));
        }
    });
    fetched.into_inner().into_values().collect()
}

/// Returns one mount point for each mounted volume. Other users' private mounts are left out,
/// unless this user is root.
pub(super) fn mount_points() -> Vec<PathBuf> {
    let (user, mut seen) = (rustix::process::geteuid().as_raw(), BTreeSet::new());
    let mounts = mounts::list().into_iter().filter(mounts::Mount::is_epsfs);
    let mounts =
        mounts.filter(|mount| user == 0 || mount.user == Some(user) || mount.allows_others);
    mounts.filter(|mount| seen.insert(mount.device.clone())).map(|mount| mount.point).collect()
}
