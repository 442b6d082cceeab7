//! Decides which daemon, if any, serves the volume that a name refers to. That is the volume that
//! `epsfs mount` would open by the same name.
//!
//! A daemon's paths alone prove nothing. Its pool may have been moved away and another created in
//! its place, or one of its nodes may be inside another volume's pool. The nodes' labels decide.
//! But reading them wakes disks and waits for hung ones, so they are read only in case of doubt.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::liveness;
use crate::admin::control::{AdminRequest, CallError, DaemonClient, DaemonInfo, NearbyDaemons};
use crate::admin::status::VolumeStatus;
use crate::cli::failure::CommandError;
use crate::config::cli::IDENTIFY_TIMEOUT;
use crate::error::Error;
use crate::node::discovery::locate::{LocatedVolume, locate, split_list};
use crate::node::discovery::probe::ProbeResult;
use crate::node::host::{HostStorage, mounts};
use crate::node::io::workers::{HangDetector, WorkerPool};
use crate::node::member::NodeState;
use crate::node::storage::Storage;
use crate::text;

/// Returns the one of `daemons` that serves the volume called `name`, which must be resolved. Fails
/// if that daemon does not answer.
pub(super) fn choose(
    name: &Path,
    daemons: NearbyDaemons,
) -> Result<Option<DaemonClient>, CommandError> {
    let (mut candidates, mut silent) = (Vec::new(), daemons.silent);
    for daemon in daemons.answering {
        match daemon.call(AdminRequest::Status).map(serde_json::from_value) {
            Ok(Ok(status)) => candidates.push(CandidateDaemon { daemon, status }),
            Ok(Err(_)) | Err(CallError::NoSocket | CallError::Gone(_)) => {}
            Err(reason) => silent.push((daemon.info, reason)),
        }
    }
    if let Some(daemon) = choose_by_status(name, candidates) {
        return Ok(Some(daemon));
    }
    // If a daemon does not answer, only the labels can show that it serves another volume.
    let may_have_it = |info: &DaemonInfo| {
        !read_labels(name).is_ok_and(|found| found.layout.volume.to_string() != info.volume_id)
    };
    let owner = silent.into_iter().find(|(info, _)| may_have_it(info));
    owner.map_or(Ok(None), |it| Err(liveness::no_answer_error(it, name)))
}

/// Finds the nodes that `name` refers to, and reads their labels.
pub(super) fn read_labels(name: &Path) -> Result<LocatedVolume, Error> {
    let disk: Arc<dyn Storage> = Arc::new(HostStorage::default());
    locate(&disk, name, IDENTIFY_TIMEOUT, &[])
}

fn choose_by_status(name: &Path, mut candidates: Vec<CandidateDaemon>) -> Option<DaemonClient> {
    if candidates.is_empty() {
        return None;
    }
    let index = candidates.iter().position(|it| it.is_beyond_doubt(name)).or_else(|| {
        let located = read_labels(name);
        candidates.iter().position(|candidate| match &located {
            Ok(located) => candidate.serves(located),
            // No volume is there now, as when the nodes have been deleted under the mount.
            Err(Error::NotAVolume { .. }) => candidate.daemon.info.may_serve(name),
            Err(Error::Io { .. }) => candidate.was_mounted_as(name),
            Err(_) => false,
        })
    })?;
    Some(candidates.swap_remove(index).daemon)
}

/// A daemon that may serve the volume, with the status that it has just reported.
struct CandidateDaemon {
    daemon: DaemonClient,
    status: VolumeStatus,
}

impl CandidateDaemon {
    fn state_at(&self, path: &Path) -> Option<NodeState> {
        let path = text::unicode(path);
        self.status.nodes.iter().find(|node| node.path == path).map(|node| node.state)
    }

    /// Whether the daemon's volume was mounted by this name, or has a node there.
    fn was_mounted_as(&self, name: &Path) -> bool {
        self.daemon.info.volume == name || self.state_at(name).is_some()
    }

    /// Whether the daemon's status alone proves that `name` refers to its volume, because it is
    /// using nodes at or beneath that name and has found nothing foreign there.
    fn is_beyond_doubt(&self, name: &Path) -> bool {
        if self.was_mounted_as(name) {
            let is_above_a_node = |place: &Path| {
                self.daemon.info.nodes.iter().any(|node| Path::new(node).starts_with(place))
            };
            let places =
                Vec::from_iter(split_list(name, is_above_a_node).iter().map(text::unicode));
            let is_named = |path: &str| places.iter().any(|it| Path::new(path).starts_with(it));
            let named = self.status.nodes.iter().filter(|node| is_named(&node.path));
            if are_in_use(named.map(|node| node.state)) {
                return true;
            }
        }
        let states = subdirectories(name)
            .and_then(|dirs| dirs.iter().map(|dir| self.state_at(dir)).collect::<Option<Vec<_>>>());
        states.is_some_and(are_in_use)
    }

    /// Whether every node that was `located` is one of the daemon's, and the daemon either is using
    /// some of them or has lost all its nodes.
    fn serves(&self, located: &LocatedVolume) -> bool {
        let layout = &located.layout;
        let found = located.probes.iter().filter_map(|(id, seen)| match seen {
            Ok(ProbeResult::Node(found)) if found.belongs_to(layout) => layout.location(*id),
            _ => None,
        });
        let states =
            found.map(|location| self.state_at(location.path())).collect::<Option<Vec<_>>>();
        let is_cut_off = !self.status.nodes.iter().any(|node| is_in_use(node.state));
        layout.volume.to_string() == self.status.volume
            && states.is_some_and(|states| is_cut_off || states.into_iter().any(is_in_use))
    }
}

fn is_in_use(state: NodeState) -> bool {
    state.is_readable() || state == NodeState::Hung
}

/// Whether a daemon is using some of the nodes with these states, and none of them is foreign.
fn are_in_use(states: impl IntoIterator<Item = NodeState>) -> bool {
    let states = Vec::from_iter(states);
    states.iter().copied().any(is_in_use) && !states.contains(&NodeState::Foreign)
}

/// Returns the directories in `pool`, and the targets of its links. Returns `None` if they cannot
/// be listed in time.
fn subdirectories(pool: &Path) -> Option<Vec<PathBuf>> {
    let pool = pool.to_owned();
    let list = move || {
        let mut dirs = Vec::new();
        for entry in pool.read_dir()? {
            let entry = entry?;
            match entry.file_type()? {
                kind if kind.is_symlink() => dirs.push(mounts::resolve(&entry.path())?),
                kind if kind.is_dir() && entry.file_name() != "lost+found" => {
                    dirs.push(entry.path())
                }
                _ => {}
            }
        }
        Ok(dirs)
    };
    with_timeout(list)
}

/// Runs a call on a disk that may hang. Returns `None` if the call fails or takes too long.
pub(super) fn with_timeout<T: Send + 'static>(
    call: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Option<T> {
    WorkerPool::new(HangDetector::new(IDENTIFY_TIMEOUT, 1)).run(call).wait().ok()
}
