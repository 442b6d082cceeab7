//! Tells a copy of a node from another way to the node itself. Locks do not: two views of one
//! directory, or two addresses of one bucket, do not share them.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::error::{Error, Result, sift};
use crate::node::holder::Tenancy;
use crate::node::member::Node;
use crate::node::sighting::Found;
use crate::node::vault::Vault;
use crate::store::members::Members;

/// A place, and the node on whose workers it is called.
type Way<'a> = (&'a Node, &'a Arc<dyn Vault>);

/// Fails unless `new`, which is at `path` and holds the same as `node`, is seen to be another place.
pub(super) fn check_is_a_copy(node: &Node, new: Way, path: &Path) -> Result<()> {
    let lost = || Error::SourceLost { node: node.id.0 };
    let old = (node, &node.link().vault().ok_or_else(lost)?);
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
        Err(_) if old.1.is_direct() || old.1.owner().is_none() => Ok(()),
        Err(_) => Err(Error::MaybeSecondName { path: path.into() }),
    }
}

/// Fails if `check_is_a_copy` proves nothing for the `copy` at `path`. A view such as an overlay, or
/// rclone with a write cache, shows the node's files and keeps the test's files to itself.
pub(super) fn check_was_testable(members: &Members, copy: &Found, path: &Path) -> Result<()> {
    let layout = members.layout();
    let old = &layout.homes[copy.node.get()];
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
    let visit = Tenancy::begin();
    let call = |(node, vault): Way, job: fn(&dyn Vault, &_) -> io::Result<bool>| {
        let (vault, name) = (vault.clone(), visit.holder().through(&**writer.1));
        node.call(move || job(&*vault, &name)).wait()
    };
    let answer = call(writer, |vault, name| vault.sign(name).map(|()| true))
        .map(|_| call(reader, |vault, name| vault.names(name)));
    // One that stays is cleared like that of any process that has ended.
    let _ = call(writer, |vault, name| vault.evict(name).map(|()| true));
    visit.end();
    answer
}
