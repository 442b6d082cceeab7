//! Checks and claims a directory or a bucket that `add` or `replace` is to make a node of.
//!
//! The calls run on a *staging node*: a `Node` that is no member yet. It has workers of its own, so
//! a new disk that hangs holds up no member.

use std::path::Path;

use crate::cluster::Cluster;
use crate::error::{Error, Result};
use crate::format::label::NodeLocation;
use crate::format::nodes::NodeId;
use crate::node::discovery::probe::{FoundNode, ProbeResult, probe};
use crate::node::io::workers::IoPriority;
use crate::node::member::Node;
use crate::node::storage::SpaceInfo;
use crate::store::{check_no_overlap, check_vacant};

/// Fails if `path` is one of these nodes' locations, or lies inside or around one.
pub(super) fn check_not_taken<'a>(
    path: &Path,
    mut locations: impl Iterator<Item = (NodeId, &'a NodeLocation)>,
) -> Result<()> {
    locations.try_for_each(|(id, location)| {
        check_no_overlap(path, [location.path()].into_iter()).map_err(|_| Error::LocationTaken {
            path: path.into(),
            node: id.0,
            location: location.path().into(),
        })
    })
}

/// Fails unless `path` is vacant, or holds a node of this volume that `may_be_reused`. Returns that
/// node, if there is one. Nothing is written.
pub(super) fn inspect(
    cluster: &Cluster,
    staging: &Node,
    path: &Path,
    may_be_reused: impl FnOnce(&FoundNode) -> bool,
) -> Result<Option<Box<FoundNode>>> {
    cluster.storage().allow(path);
    let (storage, own_path) = (cluster.storage().clone(), path.to_owned());
    let result = staging.call(move || probe(&*storage, &own_path)).wait();
    match result.map_err(Error::io("read", path))? {
        ProbeResult::Node(found) if found.volume != cluster.members().volume() => {
            Err(Error::OtherVolume { path: path.into() })
        }
        ProbeResult::Node(found)
            if !cluster.divergence().is_ahead(&found) && may_be_reused(&found) =>
        {
            Ok(Some(found))
        }
        other => check_vacant(path, other).map(|()| None),
    }
}

/// Creates the location, tests that it can hold a node, acquires its writer lock, and prepares it
/// for packs. Returns its space, and how many packs it holds already.
pub(super) fn claim(cluster: &Cluster, staging: &Node, path: &Path) -> Result<(SpaceInfo, u64)> {
    let backend =
        cluster.attacher().create_location(staging, path).map_err(Error::io("create", path))?;
    let tested = backend.clone();
    staging.call(move || tested.check_compatibility()).wait().map_err(Error::io("use", path))?;
    let acquired = cluster.writer_lock().acquire_on(staging, &backend, true);
    let Some(acquired) = acquired.map_err(Error::io("lock", path))? else {
        let (members, path) = (cluster.members(), path.into());
        let is_member =
            members.readable().iter().any(|id| members.node(id).is_attached_to(&*backend));
        return Err(if is_member { Error::SecondName { path } } else { Error::InUse { path } });
    };
    if let Some((owner, _)) = acquired.other_owners.first() {
        return Err(Error::Held { holder: owner.to_string() });
    }
    acquired.registered.map_err(Error::io("write to", path))?;
    let prepared = staging.run_in(IoPriority::Immediate, |backend, context| {
        backend.prepare(context)?;
        Ok((backend.space()?, backend.count_packs(context)?))
    });
    prepared.wait().map_err(Error::io("write to", path))
}
