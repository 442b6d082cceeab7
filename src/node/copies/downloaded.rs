//! Presents a directory as the objects of a prefix, for reading only.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::{is_owner_file, refuse_change};
use crate::node::directory::scan_pack_dirs;
use crate::node::names::PACK_DIR;
use crate::node::storage::objects::{KeyVisitor, ObjectRead, ObjectStore};
use crate::node::storage::{AccessPattern, StorageDir, scan_if_present};

/// A directory that holds the downloaded objects of a bucket node.
pub(in crate::node) struct Downloaded(Arc<dyn StorageDir>);

impl Downloaded {
    pub fn new(dir: Arc<dyn StorageDir>) -> Arc<Self> {
        Arc::new(Self(dir))
    }
}

impl ObjectStore for Downloaded {
    fn identity(&self) -> (u64, u64) {
        self.0.identity()
    }

    fn directory(&self) -> Option<&dyn StorageDir> {
        Some(&*self.0)
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.0.try_lock()
    }

    fn unlock(&self) {
        self.0.unlock();
    }

    /// Only a writer needs the time.
    fn now(&self) -> Duration {
        Duration::ZERO
    }

    fn put(&self, _: &str, _: &[&[u8]]) -> io::Result<()> {
        refuse_change()
    }

    fn len(&self, key: &str) -> io::Result<u64> {
        self.0.open(key, AccessPattern::Scattered)?.len()
    }

    fn read(&self, pieces: Vec<ObjectRead>, done: &(dyn Fn(usize) + Sync)) -> io::Result<()> {
        pieces.into_iter().try_for_each(|(key, offset, buffer)| {
            self.0
                .open(key, AccessPattern::Scattered)?
                .read_at(buffer, offset)
                .map(|()| done(buffer.len()))
        })
    }

    /// This lists only the one subdirectory that `start` names.
    fn list(&self, start: &str, visit: &mut KeyVisitor) -> io::Result<()> {
        let Some((subdir, _)) = start.split_once('/') else { return Ok(()) };
        if subdir == PACK_DIR {
            // Nobody uses the listed length of a pack, and asking would cost a seek for each.
            let visit = |key: &str| if key.starts_with(start) { visit(key, 0) } else { Ok(true) };
            return scan_pack_dirs(&*self.0, |_| {}, visit);
        }
        scan_if_present(&*self.0, subdir, &mut |name| {
            let key = format!("{subdir}/{}", name.to_string_lossy());
            match key.starts_with(start) && !is_owner_file(&key) {
                true => visit(&key, self.len(&key)?),
                false => Ok(true),
            }
        })
    }

    fn folders(&self) -> io::Result<Vec<String>> {
        Ok(self.0.list(".")?.into_iter().filter_map(|name| name.into_string().ok()).collect())
    }

    fn remove(&self, _: &[String]) -> io::Result<()> {
        refuse_change()
    }
}
