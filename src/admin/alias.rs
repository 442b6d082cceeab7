//! Tells a copy of a node from another way to the node itself. Locks do not: two views of one
//! directory, or two addresses of one bucket, do not share them.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::cluster::Cluster;
use crate::error::{Error, Result, sift};
use crate::node::backend::NodeBackend;
use crate::node::discovery::probe::FoundNode;
use crate::node::lock_owner::LockToken;
use crate::node::member::Node;

/// A place, and the node on whose workers it is called.
type Way<'a> = (&'a Node, &'a Arc<dyn NodeBackend>);

/// Fails unless `new`, which is at `path` and holds the same as `node`, is seen to be another place.
pub(super) fn check_is_a_copy(node: &Node, new: Way, path: &Path) -> Result<()> {
    let lost = || Error::SourceLost { node: node.id.0 };
    let old = (node, &node.handle().backend().ok_or_else(lost)?);
    let answer = shows_through(new, old).map_err(Error::io("write to", path))?;
    let second_name = || Err(Error::SecondName { path: path.into() });
    if sift(answer).map_err(Error::Short)?.map_err(|_| lost())? {
        return second_name();
    }
    // Either way may be a view, which caches listings or holds writes back.
    match sift(shows_through(old, new)).map_err(Error::Short)? {
        Ok(Ok(true)) => second_name(),
        Ok(answer) => answer.map(drop).map_err(Error::io("read", path)),
        // A local directory and a bucket have answered from no cache.
        Err(_) if old.1.is_local() || old.1.owner().is_none() => Ok(()),
        Err(_) => Err(Error::MaybeSecondName { path: path.into() }),
    }
}

/// Fails if `check_is_a_copy` proves nothing for the `copy` at `path`. A view such as an overlay, or
/// rclone with a write cache, shows the node's files and keeps the test's files to itself.
pub(super) fn check_was_testable(members: &Cluster, copy: &FoundNode, path: &Path) -> Result<()> {
    let layout = members.layout();
    let old = &layout.locations[copy.node.get()];
    // A view of a directory shows its label, which a copy gets last of all.
    let was_cut_short = copy.any_label().is_none() && !old.is_bucket();
    match !was_cut_short && members.disk().may_hide_an_alias([old.path(), path]) {
        true => Err(Error::BehindView { path: path.into() }),
        false => Ok(()),
    }
}

/// Whether a name that is left by one way is found by the other, whose error is the inner one. The
/// name is new, so that no cache can remember its absence.
fn shows_through(writer: Way, reader: Way) -> io::Result<io::Result<bool>> {
    let visit = LockToken::begin();
    let call = |(node, vault): Way, job: fn(&dyn NodeBackend, &_) -> io::Result<bool>| {
        let (vault, name) = (vault.clone(), visit.owner().as_named_in(&**writer.1));
        node.call(move || job(&*vault, &name)).wait()
    };
    let answer = call(writer, |vault, name| vault.put_marker(name).map(|()| true))
        .map(|_| call(reader, |vault, name| vault.has_owner_file(name)));
    // One that stays is cleared like that of any process that has ended.
    let _ = call(writer, |vault, name| vault.remove_owner_file(name).map(|()| true));
    visit.end();
    answer
}
