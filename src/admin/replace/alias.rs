//! Tells a copy of a node from an *alias*: a second path to the node itself.
//!
//! Locks cannot tell them apart, since two views of one directory, or two addresses of one bucket,
//! do not share locks. So a marker file is written through one path, and looked for through the
//! other.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::cluster::Cluster;
use crate::error::{Error, Result, separate_shortage};
use crate::node::backend::NodeBackend;
use crate::node::discovery::probe::{FoundNode, ProbeResult, probe};
use crate::node::lock_owner::LockToken;
use crate::node::member::Node;

/// One of the two paths: its backend, and the node on whose workers that is called.
#[derive(Clone, Copy)]
struct AccessPath<'a> {
    node: &'a Node,
    backend: &'a Arc<dyn NodeBackend>,
}

/// Whether nothing is at the location of `node`, as when its disk has been mounted elsewhere. No
/// other path can then be an alias of it. Nothing is written.
pub(super) fn is_vacated(cluster: &Cluster, node: &Node) -> bool {
    let path = cluster.members().layout().locations[node.id.get()].path().to_owned();
    let storage = cluster.storage().clone();
    let probed = node.call(move || probe(&*storage, &path)).wait();
    matches!(probed, Ok(ProbeResult::Absent | ProbeResult::Empty))
}

/// Fails unless `copy`, which `staging` has found at `path`, is seen to be another place than
/// `node`.
pub(super) fn check_is_a_copy(
    node: &Node,
    staging: &Node,
    copy: &FoundNode,
    path: &Path,
) -> Result<()> {
    let source_lost = || Error::SourceLost { node: node.id.0 };
    let is_alias = || Err(Error::SecondName { path: path.into() });
    let old = AccessPath { node, backend: &node.handle().backend().ok_or_else(source_lost)? };
    let new = AccessPath { node: staging, backend: &copy.backend };
    let is_seen = marker_is_seen(new, old).map_err(Error::io("write to", path))?;
    if separate_shortage(is_seen).map_err(Error::Short)?.map_err(|_| source_lost())? {
        return is_alias();
    }
    // Either path may be a view that caches listings or holds writes back, so both directions are
    // tried.
    match separate_shortage(marker_is_seen(old, new)).map_err(Error::Short)? {
        Ok(Ok(true)) => is_alias(),
        Ok(is_seen) => is_seen.map(drop).map_err(Error::io("read", path)),
        // The old node takes no writes. But a local directory or a bucket has no cache, so its
        // answer in the first direction is enough.
        Err(_) if old.backend.is_local() || old.backend.owner().is_none() => Ok(()),
        Err(_) => Err(Error::MaybeSecondName { path: path.into() }),
    }
}

/// Fails if [`check_is_a_copy`] proves nothing for the `copy` at `path`. A view such as an overlay,
/// or rclone with a write cache, shows the node's files but keeps the marker to itself.
pub(super) fn check_test_is_conclusive(
    cluster: &Cluster,
    copy: &FoundNode,
    path: &Path,
) -> Result<()> {
    let layout = cluster.members().layout();
    let old = &layout.locations[copy.node.get()];
    // A view of a directory would show its label. An unfinished copy has none, since that is copied
    // last.
    let is_unfinished_copy = copy.any_label().is_none() && !old.is_bucket();
    match !is_unfinished_copy && cluster.storage().may_hide_an_alias([old.path(), path]) {
        true => Err(Error::BehindView { path: path.into() }),
        false => Ok(()),
    }
}

/// Whether a marker that `writer` makes is found by `reader`. The outer error is the writer's, and
/// the inner one the reader's. The marker's name is new, so that no cache can remember its absence.
fn marker_is_seen(writer: AccessPath, reader: AccessPath) -> io::Result<io::Result<bool>> {
    let token = LockToken::begin();
    let call = |through: AccessPath, job: fn(&dyn NodeBackend, &_) -> io::Result<bool>| {
        let (backend, marker) =
            (through.backend.clone(), writer.backend.localize_owner(&token.owner()));
        through.node.call(move || job(&*backend, &marker)).wait()
    };
    let is_seen = call(writer, |backend, marker| backend.put_marker(marker).map(|()| true))
        .map(|_| call(reader, |backend, marker| backend.has_owner_file(marker)));
    // A marker that cannot be removed now is cleared later, like the owner file of any ended
    // process.
    let _ = call(writer, |backend, marker| backend.remove_owner_file(marker).map(|()| true));
    token.end();
    is_seen
}
