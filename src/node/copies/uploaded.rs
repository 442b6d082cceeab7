//! Presents the objects of a prefix as a directory, for reading only.

use std::io;
use std::sync::Arc;

use super::{is_owner_file, refuse_change};
use crate::node::bucket::ObjectFile;
use crate::node::storage::objects::{ObjectStore, unlimited_space};
use crate::node::storage::{
    AccessPattern, FileOwner, FileStamp, NameVisitor, SpaceInfo, StorageDir, StorageFile,
};

/// A prefix that holds the uploaded files of a directory node.
pub(in crate::node) struct Uploaded(Arc<dyn ObjectStore>);

impl Uploaded {
    pub fn new(objects: Arc<dyn ObjectStore>) -> Arc<Self> {
        Arc::new(Self(objects))
    }
}

impl StorageDir for Uploaded {
    fn identity(&self) -> (u64, u64) {
        self.0.identity()
    }

    /// The prefix is reached with this process's own credentials, so it counts as this user's.
    fn owner(&self) -> FileOwner {
        (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw())
    }

    fn is_local(&self) -> bool {
        false
    }

    fn is_journalled(&self) -> bool {
        false
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.0.try_lock()
    }

    fn unlock(&self) {
        self.0.unlock();
    }

    /// A prefix has no cheap way to list its top level, so `.` shows only the subdirectories.
    fn scan(&self, subdir: &str, visit: &mut NameVisitor) -> io::Result<()> {
        if subdir == "." {
            for name in self.0.folders()? {
                if !visit(name.as_ref())? {
                    break;
                }
            }
            return Ok(());
        }
        let start = format!("{subdir}/");
        self.0.list(&start, &mut |key, _| match &key[start.len()..] {
            name if name.is_empty() || is_owner_file(name) => Ok(true),
            name => visit(name.as_ref()),
        })
    }

    fn stamp(&self, _: &str) -> Option<FileStamp> {
        None
    }

    fn make_dir(&self, _: &str) -> io::Result<()> {
        refuse_change()
    }

    /// This asks the server, since an absent file must fail here and not when it is read.
    fn open(&self, name: &str, _: AccessPattern) -> io::Result<Box<dyn StorageFile>> {
        self.0.len(name)?;
        Ok(Box::new(ObjectFile::new(self.0.clone(), name.into(), None)))
    }

    fn create(&self, _: &str, _: AccessPattern) -> io::Result<Box<dyn StorageFile>> {
        refuse_change()
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        refuse_change()
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        refuse_change()
    }

    fn sync(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn space(&self) -> io::Result<SpaceInfo> {
        Ok(unlimited_space(&*self.0))
    }
}
