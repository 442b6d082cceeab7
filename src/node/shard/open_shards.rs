//! The shard files that are kept open, and given up when this machine lacks descriptors.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::file::ShardFile;
use crate::config::node::{
    DESCRIPTOR_RETRIES, DESCRIPTOR_RETRY_PAUSE, MAX_OPEN_SHARDS, REMOTE_SHORTAGE_RETRIES,
    WANTED_DESCRIPTOR_LIMIT,
};
use crate::error::is_shortage;
use crate::format::nodes::NodeId;
use crate::format::pack::PackId;
use crate::node::io::workers::DeferredClose;
use crate::node::storage::Storage;
use crate::runtime::{self, Mutex};

/// A pack, the place of a segment in it, and a node.
type Key = (PackId, usize, NodeId);

/// Each node takes several descriptors, and a volume may have 255.
pub(crate) fn raise_limit() {
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(WANTED_DESCRIPTOR_LIMIT);
    if limit.current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
    }
}

/// The shard files that are kept open for readers: the only descriptors that can be spared.
pub(crate) struct OpenShards {
    files: Mutex<LruCache<Key, Arc<DeferredClose<ShardFile>>>>,
    storage: Arc<dyn Storage>,
}

impl OpenShards {
    pub fn new(storage: &Arc<dyn Storage>) -> Arc<Self> {
        let half = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 2;
        let count = NonZeroUsize::new(half.min(MAX_OPEN_SHARDS) as usize);
        let files = Mutex::new(LruCache::new(count.unwrap_or(NonZeroUsize::MIN)));
        Arc::new(Self { files, storage: storage.clone() })
    }

    pub fn get(&self, key: Key) -> Option<Arc<DeferredClose<ShardFile>>> {
        self.files.lock().get(&key).cloned()
    }

    /// Any that is open in a node's file of a pack of so many segments.
    pub fn any_of(
        &self,
        pack: PackId,
        segments: usize,
        node: NodeId,
    ) -> Option<Arc<DeferredClose<ShardFile>>> {
        let files = self.files.lock();
        (0..segments).find_map(|index| files.peek(&(pack, index, node)).cloned())
    }

    pub fn put(&self, key: Key, file: DeferredClose<ShardFile>) -> Arc<DeferredClose<ShardFile>> {
        let file = Arc::new(file);
        self.files.lock().put(key, file.clone());
        file
    }

    pub fn close_all_on(&self, node: NodeId) {
        self.close_where(|_, other| other == node);
    }

    pub fn close_where(&self, test: impl Fn(PackId, NodeId) -> bool) {
        let mut files = self.files.lock();
        let keys = files.iter().map(|(key, _)| *key).filter(|&(pack, _, node)| test(pack, node));
        for key in keys.collect::<Vec<_>>() {
            files.pop(&key);
        }
    }

    /// Makes a call on a node. If it gets no descriptor, gives up the spare ones and tries again.
    ///
    /// A server or a FUSE daemon can be short of things too, and then that node has failed. So the
    /// error stays a shortage only if it is seen to be ours, or comes from a local file system.
    pub fn retry_on_shortage<T>(
        &self,
        is_local: bool,
        call: impl Fn() -> io::Result<T>,
    ) -> io::Result<T> {
        let (mut attempt, mut is_ours) = (0, is_local);
        loop {
            let error = match call() {
                Err(error) if is_shortage(&error) => error,
                result => return result,
            };
            let wants_descriptor =
                matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE));
            is_ours |= wants_descriptor && self.storage.lacks_descriptors();
            // Ours may have ended just before the test, but hardly twice.
            let retries = if is_ours { DESCRIPTOR_RETRIES } else { REMOTE_SHORTAGE_RETRIES };
            if !wants_descriptor || attempt == retries {
                return Err(if is_ours { error } else { io::Error::other(error.to_string()) });
            }
            if is_ours {
                self.files.lock().clear();
                runtime::sleep(DESCRIPTOR_RETRY_PAUSE * (1 << attempt));
            }
            attempt += 1;
        }
    }
}

/// Its map would close the files in an order of its own, and no simulated run would repeat.
impl Drop for OpenShards {
    fn drop(&mut self) {
        self.files.get_mut().clear();
    }
}
