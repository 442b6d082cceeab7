//! Keeps shard files open for readers, and closes them when the process runs out of descriptors.
//!
//! These are the only descriptors that the process can spare, so every job on a node runs inside
//! [`OpenShards::retry_on_shortage`]. Evicting a file under the cache's lock only queues it for a
//! worker to close, which takes the lock of that node's pool.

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

/// A pack, the index of a segment in it, and a node.
type OpenShardKey = (PackId, usize, NodeId);

/// Raises the process's limit on open files, as far as it is allowed to.
pub(crate) fn raise_limit() {
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(WANTED_DESCRIPTOR_LIMIT);
    if limit.current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
    }
}

/// The most recently read shard files of one volume.
pub(crate) struct OpenShards {
    files: Mutex<LruCache<OpenShardKey, Arc<DeferredClose<ShardFile>>>>,
    storage: Arc<dyn Storage>,
}

impl OpenShards {
    pub fn new(storage: &Arc<dyn Storage>) -> Arc<Self> {
        let half = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 2;
        let count = NonZeroUsize::new(half.min(MAX_OPEN_SHARDS) as usize);
        let files = Mutex::new(LruCache::new(count.unwrap_or(NonZeroUsize::MIN)));
        Arc::new(Self { files, storage: storage.clone() })
    }

    pub fn get(&self, key: OpenShardKey) -> Option<Arc<DeferredClose<ShardFile>>> {
        self.files.lock().get(&key).cloned()
    }

    /// Returns any open shard of a node's file of a pack, which has `segments` segments.
    pub fn any_of(
        &self,
        pack: PackId,
        segments: usize,
        node: NodeId,
    ) -> Option<Arc<DeferredClose<ShardFile>>> {
        let files = self.files.lock();
        (0..segments).find_map(|index| files.peek(&(pack, index, node)).cloned())
    }

    pub fn put(
        &self,
        key: OpenShardKey,
        file: DeferredClose<ShardFile>,
    ) -> Arc<DeferredClose<ShardFile>> {
        let file = Arc::new(file);
        self.files.lock().put(key, file.clone());
        file
    }

    pub fn close_all_on(&self, node: NodeId) {
        self.close_where(|_, other| other == node);
    }

    /// Closes the shards of each pack and node for which `test` is true.
    pub fn close_where(&self, test: impl Fn(PackId, NodeId) -> bool) {
        let mut files = self.files.lock();
        let keys = files.iter().map(|(key, _)| *key).filter(|&(pack, _, node)| test(pack, node));
        for key in keys.collect::<Vec<_>>() {
            files.pop(&key);
        }
    }

    /// Makes a call on a node. If the call gets no descriptor, this closes the cached shards and
    /// tries again.
    ///
    /// A server or a FUSE daemon can run short too, and then it is the node that has failed. So the
    /// error stays a shortage only if it comes from a local file system, or if this process is seen
    /// to lack descriptors.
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

/// Closes the files in a fixed order. The cache's hash map would choose an order of its own, and a
/// simulated run could then not be repeated.
impl Drop for OpenShards {
    fn drop(&mut self) {
        self.files.get_mut().clear();
    }
}
