//! Finds the node that a user means.

use std::ffi::OsStr;
use std::path::Path;

use super::Failure;
use crate::admin::status::{NodeStatus, VolumeStatus};
use crate::text;
use crate::volume::resolve;

/// A test of whether a node with some number and path has this name.
fn meaning(name: &OsStr) -> impl Fn(u8, &str) -> bool {
    let word = text::unicode(name).trim_end_matches('/').to_owned();
    let number = word.strip_prefix("node-").unwrap_or(&word).parse::<u8>().ok();
    let resolved = resolve(Path::new(name)).ok().map(text::unicode);
    move |index, path| {
        let is_its_directory = word.starts_with("node-") && Path::new(path).ends_with(&word);
        Some(index) == number || Some(path) == resolved.as_deref() || is_its_directory
    }
}

/// A name that could mean two nodes, as after a swap, is refused.
pub(super) fn find_node<'a>(
    status: &'a VolumeStatus,
    name: &OsStr,
) -> Result<&'a NodeStatus, Failure> {
    let is_meant = meaning(name);
    match status.nodes.iter().filter(|node| is_meant(node.index, &node.path)).collect::<Vec<_>>()[..]
    {
        [only] => Ok(only),
        [] => Err(Failure::NoSuchNode {
            name: name.into(),
            last: status.nodes.last().map_or(0, |node| node.index),
        }),
        [first, second, ..] => Err(Failure::SeveralNodes {
            name: name.into(),
            first: first.index,
            second: second.index,
        }),
    }
}

/// Only if the name means no node that is still there.
pub(super) fn find_removed(status: &VolumeStatus, name: &OsStr) -> Option<u8> {
    let is_meant = meaning(name);
    let (index, _) = status.removed_nodes.iter().find(|(index, path)| is_meant(**index, path))?;
    Some(*index).filter(|_| !status.nodes.iter().any(|node| is_meant(node.index, &node.path)))
}
