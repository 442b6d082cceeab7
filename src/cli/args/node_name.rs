//! Finds the node that the user has named by its number, as `node-03`, by its path, or by its
//! drive's serial number or device.

use std::ffi::OsStr;
use std::path::Path;

use crate::admin::status::{NodeStatus, VolumeStatus};
use crate::cli::failure::CommandError;
use crate::text;
use crate::volume::resolve;

/// Returns a test of whether `name` refers to the node with a given number and path.
fn matcher(name: &OsStr) -> impl Fn(u8, &str) -> bool {
    let word = text::unicode(name).trim_end_matches('/').to_owned();
    let number = word.strip_prefix("node-").unwrap_or(&word).parse::<u8>().ok();
    let resolved = resolve(Path::new(name)).ok().map(text::unicode);
    move |index, path| {
        let is_its_directory = word.starts_with("node-") && Path::new(path).ends_with(&word);
        Some(index) == number || Some(path) == resolved.as_deref() || is_its_directory
    }
}

/// Returns a test of whether `name` is the serial number or the present device of a node's drive. A
/// node's number never is, since some virtual drives have such serial numbers.
fn drive_matcher(name: &OsStr) -> impl Fn(&NodeStatus) -> bool {
    let word = Some(text::unicode(name)).filter(|word| word.parse::<u8>().is_err());
    let resolved = resolve(Path::new(name)).ok().map(text::unicode);
    let is = |known: &Option<String>, given: &Option<String>| known.is_some() && known == given;
    move |node| node.drives.iter().any(|it| is(&it.serial, &word) || is(&it.device, &resolved))
}

/// Finds the member that `name` refers to. A name that could refer to two nodes, as after their
/// directories were swapped, is refused.
pub(crate) fn find_node<'a>(
    status: &'a VolumeStatus,
    name: &OsStr,
) -> Result<&'a NodeStatus, CommandError> {
    let (is_match, is_its_drive) = (matcher(name), drive_matcher(name));
    let matches =
        status.nodes.iter().filter(|node| is_match(node.index, &node.path) || is_its_drive(node));
    match Vec::from_iter(matches)[..] {
        [only] => Ok(only),
        [] => Err(CommandError::NoSuchNode {
            name: name.into(),
            last: status.nodes.last().map_or(0, |node| node.index),
        }),
        [first, second, ..] => Err(CommandError::SeveralNodes {
            name: name.into(),
            first: first.index,
            second: second.index,
        }),
    }
}

/// Finds the removed node that `name` refers to, unless the name also fits a current member.
pub(crate) fn find_removed(status: &VolumeStatus, name: &OsStr) -> Option<u8> {
    let is_match = matcher(name);
    let (index, _) = status.removed_nodes.iter().find(|(index, path)| is_match(**index, path))?;
    Some(*index).filter(|_| !status.nodes.iter().any(|node| is_match(node.index, &node.path)))
}
