//! Finds the paths of directories, so that a restore can tell those who watch them.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::Volume;
use crate::config::meta::LISTING_BATCH_ENTRIES;
use crate::error::Result;
use crate::meta::InodeId;

impl Volume {
    /// The paths of these directories and of all above them, relative to the root directory. A
    /// directory that has been removed has none. Each directory on the way is listed once.
    pub(crate) fn paths_of_directories(
        &self,
        directories: impl Iterator<Item = InodeId>,
    ) -> Result<BTreeMap<InodeId, PathBuf>> {
        let meta = self.metadata().read();
        let (mut wanted, mut parents) = (BTreeSet::from([InodeId::ROOT]), BTreeSet::new());
        for mut id in directories {
            while wanted.insert(id) && meta.try_inode(id)?.is_some_and(|it| it.is_directory()) {
                id = meta.parent(id)?;
                parents.insert(id);
            }
        }
        let (mut paths, mut waiting) = (BTreeMap::new(), vec![(InodeId::ROOT, PathBuf::new())]);
        while let Some((id, path)) = waiting.pop() {
            let mut next_position = parents.remove(&id).then_some(0);
            while let Some(position) = next_position {
                let batch = meta.entries(id, position, LISTING_BATCH_ENTRIES)?;
                next_position = batch.last().map(|entry| entry.position);
                let children = batch.iter().filter(|entry| wanted.contains(&entry.id));
                waiting.extend(children.map(|it| (it.id, path.join(OsStr::from_bytes(&it.name)))));
            }
            paths.insert(id, path);
        }
        Ok(paths)
    }
}
