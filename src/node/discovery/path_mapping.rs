//! Works out how a pool has moved, from where one of its nodes was found.
//!
//! If `/a/pool/node-00` is found at `/b/pool/node-00`, then everything under `/a` is looked for
//! under `/b`.

use std::path::{Path, PathBuf};

use crate::format::address::NodeAddress;
use crate::format::label::Label;

/// Says that the paths under `old` are now under `new`.
pub(super) struct PathMapping {
    old: PathBuf,
    new: PathBuf,
}

impl PathMapping {
    /// Derives the mapping from a node's label and the path at which the node was found. A node at
    /// another node's path has only been swapped, and has not moved with its pool.
    pub fn between(label: &Label, found_at: &Path) -> Self {
        let swapped =
            label.layout.paths().chain([label.location().path()]).any(|path| path == found_at);
        let mut old = label.location().path().to_owned();
        let mut new = if swapped { old.clone() } else { found_at.to_owned() };
        // The node's own name may have changed, so it is dropped without being compared.
        let mut same_name = true;
        while same_name && old.parent().is_some() && new.parent().is_some() {
            old.pop();
            new.pop();
            same_name = old.file_name() == new.file_name();
        }
        Self { old, new }
    }

    pub fn is_identity(&self) -> bool {
        self.old == self.new
    }

    pub fn old_prefix(&self) -> &Path {
        &self.old
    }

    /// Returns where `path` is now, or `None` if the mapping does not cover it.
    pub fn apply(&self, path: &Path) -> Option<PathBuf> {
        // A bucket's address may have been cut down to the empty path, which is a prefix of
        // absolute paths too. Those have not moved.
        let rest = path.strip_prefix(&self.old).ok().filter(|rest| rest.is_relative())?;
        let moved: PathBuf = self.new.iter().chain(rest).collect();
        if moved.is_absolute() { Some(moved) } else { NodeAddress::of(&moved).canonical_url().ok() }
    }

    /// Whether `path` lies on the new side of the mapping.
    pub fn is_new_location(&self, path: &Path) -> bool {
        // Where one prefix holds the other, the longer one decides.
        let old_is_inside = self.old != self.new && self.old.starts_with(&self.new);
        path.starts_with(&self.new) && !(old_is_inside && path.starts_with(&self.old))
    }
}
