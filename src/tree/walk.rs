//! Questions about the tree's shape.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Body, InodeId, Tree};

impl Tree {
    /// Whether directory `id` is `ancestor` or lies beneath it.
    pub fn is_within(&self, id: InodeId, ancestor: InodeId) -> bool {
        let parent = |id: &InodeId| Some(self.directory(*id).ok()?.parent).filter(|up| up != id);
        std::iter::successors(Some(id), parent).take(self.inodes.len()).any(|id| id == ancestor)
    }

    /// Visits every name that can be reached from the top, with its path. Returns the inodes seen.
    pub fn walk(&self, mut visit: impl FnMut(&Path, InodeId)) -> BTreeSet<InodeId> {
        let mut seen = BTreeSet::from([InodeId::ROOT]);
        let mut waiting = vec![(PathBuf::from("/"), InodeId::ROOT)];
        while let Some((mut path, id)) = waiting.pop() {
            for (_, name, child) in self.directory(id).iter().flat_map(|dir| dir.after(0)) {
                path.push(OsStr::from_bytes(name));
                visit(&path, child);
                if seen.insert(child) && self.directory(child).is_ok() {
                    waiting.push((path.clone(), child));
                }
                path.pop();
            }
        }
        seen
    }

    /// Describes everything that no sequence of file operations could have brought about.
    pub fn faults(&self) -> Vec<String> {
        let reachable = self.walk(|_, _| {});
        let mut faults = Vec::new();
        for (id, inode) in &self.inodes {
            let mut fault = |what| faults.push(format!("inode {} {what}", id.0));
            if inode.links > 0 && !reachable.contains(id) {
                fault("cannot be reached from the top directory");
            }
            match &inode.body {
                Body::Directory(_) if inode.links > 1 => fault("is a directory with several names"),
                Body::File(map) if map.within(inode.stat.size..u64::MAX).next().is_some() => {
                    fault("has data beyond its end");
                }
                _ => {}
            }
        }
        faults
    }
}
