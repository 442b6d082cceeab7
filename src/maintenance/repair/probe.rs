//! One look at a node's home. While nothing has changed there, it needs nothing from the disk, so
//! that an idle one can sleep.

use std::io;
use std::path::Path;

use crate::cluster::Cluster;
use crate::error::sift;
use crate::format::nodes::NodeId;
use crate::node::backend::{NodeBackend, QuickProbe};
use crate::node::discovery::probe;
use crate::node::discovery::probe::ProbeResult;
use crate::node::io::workers::JobHandle;
use crate::node::open::open;
use crate::node::storage::{FileStamp, SpaceInfo, Storage};

pub(super) struct Look {
    /// Of the directory that the node is using, if that is the one at its home.
    pub glance: Option<QuickProbe>,
    pub sight: Sight,
}

pub(super) enum Sight {
    Unchanged(SpaceInfo),
    Seen(io::Result<ProbeResult>),
}

/// The label and the root are read unless they have the `known` stamps.
pub(super) fn start(
    members: &Cluster,
    id: NodeId,
    path: &Path,
    known: Option<[FileStamp; 2]>,
) -> JobHandle<Look> {
    let (disk, path, node) = (members.disk().clone(), path.to_owned(), members.node(id));
    let own = node.handle().backend();
    node.call(move || look(&*disk, &path, own.as_deref(), known))
}

fn look(
    disk: &dyn Storage,
    path: &Path,
    own: Option<&dyn NodeBackend>,
    known: Option<[FileStamp; 2]>,
) -> io::Result<Look> {
    let is_there =
        |own: &&dyn NodeBackend| open(disk, path).is_ok_and(|dir| dir.identity() == own.identity());
    let own = own.filter(is_there);
    let glance = own.map(NodeBackend::quick_probe);
    let is_unchanged = known.is_some() && glance.as_ref().is_some_and(|it| it.stamps == known);
    let sight = match own.filter(|_| is_unchanged).and_then(|own| own.space().ok()) {
        Some(space) => Sight::Unchanged(space),
        None => Sight::Seen(sift(probe::probe(disk, path))?.and_then(|mut sighting| {
            if let (ProbeResult::Node(found), Some(own)) = (&mut sighting, own) {
                // Only that knows of the drafts.
                found.space = own.space()?;
            }
            Ok(sighting)
        })),
    };
    Ok(Look { glance, sight })
}
