//! Makes the kernel drop what it has cached.

use std::ffi::OsStr;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};

#[derive(Clone, Default)]
pub(super) struct Cache(Arc<OnceLock<Notifier>>);

impl Cache {
    pub fn connect(&self, kernel: Notifier) {
        let _ = self.0.set(kernel);
    }

    pub fn drop_attributes(&self, inode: INodeNo) {
        let _ = self.0.get().map(|kernel| kernel.inval_inode(inode, -1, 0));
    }

    /// Makes the kernel send a file's dirty pages, and waits for that. So it must not be called
    /// on a thread that serves requests.
    pub fn drop_pages(&self, inode: INodeNo) {
        let _ = self.0.get().map(|kernel| kernel.inval_inode(inode, 0, 0));
    }

    /// Waits for any request that has locked `parent`.
    pub fn drop_name(&self, parent: INodeNo, name: &OsStr) {
        let _ = self.0.get().map(|kernel| kernel.inval_entry(parent, name));
    }

    /// Takes effect once the request that has locked `parent` is answered.
    pub fn drop_name_soon(&self, parent: INodeNo, name: &OsStr) {
        let (cache, name) = (self.clone(), name.to_owned());
        let _ = std::thread::Builder::new().spawn(move || cache.drop_name(parent, &name));
    }
}
