//! One probe of one node's location. While nothing has changed there, it needs nothing from the
//! disk, so an idle disk can sleep.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use crate::error::separate_shortage;
use crate::node::backend::{NodeBackend, QuickProbe};
use crate::node::discovery::probe::{ProbeResult, probe};
use crate::node::open::open;
use crate::node::storage::{FileStamp, SpaceInfo, Storage};

/// All that a probe needs, so that it can run on any thread.
#[derive(Clone)]
pub(super) struct ProbeJob {
    pub storage: Arc<dyn Storage>,
    pub path: PathBuf,
    /// The backend that the node is using, if it is in use.
    pub backend: Option<Arc<dyn NodeBackend>>,
    /// The stamps that the label and the superblock had when they were last read. Without them, the
    /// probe is a full one.
    pub known_stamps: Option<[FileStamp; 2]>,
}

/// What a probe has found.
pub(super) struct ProbeOutcome {
    /// The quick probe of the node's backend. There is none if the path no longer leads to that
    /// backend.
    pub quick: Option<QuickProbe>,
    pub location: LocationState,
}

/// What stands at a node's location.
pub(super) enum LocationState {
    /// The node is there with its known stamps, and its disk has this space.
    Unchanged(SpaceInfo),
    /// A full probe was made, with this result.
    Read(io::Result<ProbeResult>),
}

impl ProbeJob {
    /// Makes a quick probe only. Returns `None` if the node needs a full one.
    pub fn run_quick(&self) -> Option<ProbeOutcome> {
        let backend = self.backend_at_path()?;
        let quick = backend.quick_probe();
        let space = self.space_if_unchanged(backend, &quick)?;
        Some(ProbeOutcome { quick: Some(quick), location: LocationState::Unchanged(space) })
    }

    /// Makes a quick probe, and then a full one if that is needed. Fails only if this machine is
    /// short of descriptors or memory.
    pub fn run(&self) -> io::Result<ProbeOutcome> {
        let backend = self.backend_at_path();
        let quick = backend.map(NodeBackend::quick_probe);
        let space = backend.zip(quick.as_ref()).and_then(|it| self.space_if_unchanged(it.0, it.1));
        if let Some(space) = space {
            return Ok(ProbeOutcome { quick, location: LocationState::Unchanged(space) });
        }
        let result =
            separate_shortage(probe(&*self.storage, &self.path))?.and_then(|mut result| {
                if let (ProbeResult::Node(found), Some(backend)) = (&mut result, backend) {
                    // Only the backend that is in use knows how much space its unpublished packs
                    // take.
                    found.space = backend.space()?;
                }
                Ok(result)
            });
        Ok(ProbeOutcome { quick, location: LocationState::Read(result) })
    }

    /// The node's backend, if the path still leads to it.
    fn backend_at_path(&self) -> Option<&dyn NodeBackend> {
        let backend = self.backend.as_deref()?;
        let at_path = open(&*self.storage, &self.path).ok()?;
        (at_path.identity() == backend.identity()).then_some(backend)
    }

    fn space_if_unchanged(
        &self,
        backend: &dyn NodeBackend,
        quick: &QuickProbe,
    ) -> Option<SpaceInfo> {
        let is_unchanged = self.known_stamps.is_some() && quick.stamps == self.known_stamps;
        is_unchanged.then(|| backend.space().ok())?
    }
}
