use std::path::{Path, PathBuf};

use crate::format::label::Label;
use crate::node::s3::S3Address;

/// How a volume has moved: paths under `old` are now under `new`.
pub(super) struct PathMapping {
    old: PathBuf,
    new: PathBuf,
}

impl PathMapping {
    pub fn between(label: &Label, found_at: &Path) -> Self {
        let swapped =
            label.layout.paths().chain([label.location().path()]).any(|path| path == found_at);
        let mut old = label.location().path().to_owned();
        let mut new = if swapped { old.clone() } else { found_at.to_owned() };
        // The node's own name may have changed, so it is no evidence.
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

    pub fn apply(&self, path: &Path) -> Option<PathBuf> {
        // With nothing in common, the empty path is what a bucket's address has been cut to.
        let rest = path.strip_prefix(&self.old).ok().filter(|rest| rest.is_relative())?;
        let moved: PathBuf = self.new.iter().chain(rest).collect();
        if moved.is_absolute() {
            Some(moved)
        } else {
            S3Address::parse(&moved).ok().map(|it| it.path())
        }
    }

    pub fn is_new_location(&self, path: &Path) -> bool {
        // Where one prefix holds the other, the longer one decides.
        let old_is_inside = self.old != self.new && self.old.starts_with(&self.new);
        path.starts_with(&self.new) && !(old_is_inside && path.starts_with(&self.old))
    }
}
