//! Finds the daemon of the volume that a name means, which is the volume that `epsfs mount` would
//! open by that name.
//!
//! A daemon's paths alone prove nothing. Its pool may have been moved away and another made there,
//! or one of its nodes may lie in another volume's pool. The labels decide, but reading them wakes
//! disks and waits for hung ones, so they are read only in doubt.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::liveness;
use crate::admin::control::{AdminRequest, CallError, DaemonClient, DaemonInfo, NearbyDaemons};
use crate::admin::status::VolumeStatus;
use crate::cli::Failure;
use crate::error::Error;
use crate::node::discovery::locate::{LocatedVolume, locate, split_list};
use crate::node::discovery::probe::ProbeResult;
use crate::node::host::HostStorage;
use crate::node::host::mounts;
use crate::node::io::workers::{HangDetector, WorkerPool};
use crate::node::member::NodeState;
use crate::node::storage::Storage;
use crate::text;

/// A node that takes longer than this has no say in which volume a name means.
const PATIENCE: Duration = Duration::from_secs(2);

/// The one of the daemons that has the volume which `name` means. `name` must be resolved. Fails if
/// that daemon does not answer.
pub(super) fn choose(name: &Path, daemons: NearbyDaemons) -> Result<Option<DaemonClient>, Failure> {
    let (mut candidates, mut silent) = (Vec::new(), daemons.silent);
    for daemon in daemons.answering {
        match daemon.call(AdminRequest::Status).map(serde_json::from_value) {
            Ok(Ok(status)) => candidates.push(Candidate { daemon, status }),
            Ok(Err(_)) | Err(CallError::NoSocket | CallError::Gone(_)) => {}
            Err(reason) => silent.push((daemon.info, reason)),
        }
    }
    if let Some(daemon) = choose_by_status(name, candidates) {
        return Ok(Some(daemon));
    }
    // Only the labels can show that a daemon which says nothing has another volume.
    let may_have_it = |card: &DaemonInfo| {
        !read_labels(name).is_ok_and(|found| found.layout.volume.to_string() != card.volume_id)
    };
    let owner = silent.into_iter().find(|(card, _)| may_have_it(card));
    owner.map_or(Ok(None), |it| Err(liveness::silence(it, name)))
}

pub(super) fn read_labels(name: &Path) -> Result<LocatedVolume, Error> {
    let disk: Arc<dyn Storage> = Arc::new(HostStorage::default());
    locate(&disk, name, PATIENCE, &[])
}

fn choose_by_status(name: &Path, mut candidates: Vec<Candidate>) -> Option<DaemonClient> {
    if candidates.is_empty() {
        return None;
    }
    let index = candidates.iter().position(|it| it.is_beyond_doubt(name)).or_else(|| {
        let located = read_labels(name);
        candidates.iter().position(|candidate| match &located {
            Ok(located) => candidate.has(located),
            // No volume is there now, as when the nodes have been deleted under the mount.
            Err(Error::NotAVolume { .. }) => candidate.daemon.info.may_serve(name),
            Err(Error::Io { .. }) => candidate.is_called(name),
            Err(_) => false,
        })
    })?;
    Some(candidates.swap_remove(index).daemon)
}

/// A daemon, and what it has just seen at its nodes' paths.
struct Candidate {
    daemon: DaemonClient,
    status: VolumeStatus,
}

impl Candidate {
    fn state_at(&self, path: &Path) -> Option<NodeState> {
        let path = text::unicode(path);
        self.status.nodes.iter().find(|node| node.path == path).map(|node| node.state)
    }

    /// Whether it was mounted by that name, or has a node there.
    fn is_called(&self, name: &Path) -> bool {
        self.daemon.info.volume == name || self.state_at(name).is_some()
    }

    fn is_beyond_doubt(&self, name: &Path) -> bool {
        if self.is_called(name) {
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

    /// Whether every node that has been found is one of its own, and it is using some of them, or has
    /// lost the use of all that it has.
    fn has(&self, located: &LocatedVolume) -> bool {
        let layout = &located.layout;
        let found = located.probes.iter().filter_map(|(id, seen)| match seen {
            Ok(ProbeResult::Node(found)) if found.belongs_to(layout) => layout.location(*id),
            _ => None,
        });
        let states = found.map(|home| self.state_at(home.path())).collect::<Option<Vec<_>>>();
        let is_cut_off = !self.status.nodes.iter().any(|node| is_in_use(node.state));
        layout.volume.to_string() == self.status.volume
            && states.is_some_and(|states| is_cut_off || states.into_iter().any(is_in_use))
    }
}

fn is_in_use(state: NodeState) -> bool {
    state.is_readable() || state == NodeState::Hung
}

/// Whether a daemon is using some of these nodes, and has seen no stranger in the place of any.
fn are_in_use(states: impl IntoIterator<Item = NodeState>) -> bool {
    let states = Vec::from_iter(states);
    states.iter().copied().any(is_in_use) && !states.contains(&NodeState::Foreign)
}

/// Where the directories and links in `pool` lead. None if that cannot be learnt in time.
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
    in_time(list)
}

/// None if a call on disks that may hang fails, or takes too long.
pub(super) fn in_time<T: Send + 'static>(
    call: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Option<T> {
    WorkerPool::new(HangDetector::new(PATIENCE, 1)).run(call).wait().ok()
}
