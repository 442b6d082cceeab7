//! The owner files in a node's directory, by which writers find each other across mounts and
//! machines.
//!
//! A writer creates its own file before it lists the others. It checks that the file is still there
//! before it replaces the superblock or deletes anything. This module holds no mutex; the caller
//! has the directory's lock.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::ballast::DirectoryBallast;
use super::files::{join, list_parsed, remove_all, sync_new};
use super::superblock::read_superblock;
use crate::config::node::OWNER_LISTING_ATTEMPTS;
use crate::error::separate_shortage;
use crate::node::backend::{LockAcquisition, taken_over};
use crate::node::lock_owner::{LockOwner, OwnerStatus};
use crate::node::names::{META_DIR, PACK_DIR};
use crate::node::storage::{AccessPattern, StorageDir, StorageFile};

fn owner_file_path(owner: &LockOwner) -> String {
    format!("{META_DIR}/{}", owner.file_name())
}

/// This process's registration as the writer of one directory. The methods without a comment are
/// those of [`LockBackend`](crate::node::backend::LockBackend).
pub(super) struct DirectoryLock {
    dir: Arc<dyn StorageDir>,
    ballast: Arc<DirectoryBallast>,
    /// This process, once it has tried to register as a writer.
    own: OnceLock<LockOwner>,
    /// Whether the owner file has ever been created. On a full disk that may have failed.
    has_registered: AtomicBool,
}

impl DirectoryLock {
    pub fn new(dir: Arc<dyn StorageDir>, ballast: Arc<DirectoryBallast>) -> Self {
        Self { dir, ballast, own: OnceLock::new(), has_registered: false.into() }
    }

    /// Whether this process has acquired the node for writing.
    pub fn is_writer(&self) -> bool {
        self.own.get().is_some()
    }

    pub fn acquire(&self, own: &LockOwner, writes: bool) -> io::Result<LockAcquisition> {
        let (dir, owner_file) =
            (&*self.dir, separate_shortage(if writes { self.register(own) } else { Ok(None) })?);
        let sync = || owner_file.iter().flatten().try_for_each(|it| sync_new(dir, META_DIR, &**it));
        let inspect = || -> io::Result<_> {
            let may_be_stale = writes && owner_file.is_ok() && !dir.is_local();
            let owners = if may_be_stale { self.owners_including(own) } else { self.owners() }?;
            Ok((
                self.live_among(owners, own, writes),
                separate_shortage(read_superblock(dir))?.ok(),
            ))
        };
        let (synced, inspected) = join(dir, sync, inspect);
        // The previous writer may have used another mount, so this mount's cached listing may be
        // stale. From here on, all changes go through this mount.
        dir.drop_cached_listing(PACK_DIR);
        let (other_owners, superblock) = inspected?;
        Ok(LockAcquisition {
            superblock,
            other_owners,
            registered: separate_shortage(owner_file.and(synced))?,
        })
    }

    pub fn is_held(&self) -> io::Result<bool> {
        self.own.get().map_or(Ok(true), |own| self.has_owner_file(own))
    }

    /// Fails if the volume has been taken from this process. A takeover removes this process's
    /// owner file, and any temporary superblock that it has written.
    pub fn check_held(&self) -> io::Result<()> {
        self.is_held()?.then_some(()).ok_or_else(taken_over)
    }

    /// Checks as `check_held` does. But a node that never had space for the owner file may still be
    /// retired, as long as it has no other owner.
    pub fn check_may_retire(&self) -> io::Result<()> {
        let is_unclaimed = !self.has_registered.load(Relaxed) && self.owners()?.is_empty();
        if is_unclaimed { Ok(()) } else { self.check_held() }
    }

    pub fn put_marker(&self, owner: &LockOwner) -> io::Result<()> {
        self.dir.make_dir(META_DIR)?;
        let file = self.dir.create(&owner_file_path(owner), AccessPattern::Scattered)?;
        sync_new(&*self.dir, META_DIR, &*file)
    }

    pub fn has_owner_file(&self, owner: &LockOwner) -> io::Result<bool> {
        match self.dir.open(&owner_file_path(owner), AccessPattern::Scattered) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            opened => opened.map(|_| true),
        }
    }

    pub fn remove_owner_file(&self, owner: &LockOwner) -> io::Result<()> {
        remove_all(&*self.dir, [owner_file_path(owner)]).and_then(|()| self.dir.sync(META_DIR))
    }

    pub fn unregister(&self) -> io::Result<()> {
        let Some(own) = self.own.get() else { return Ok(()) };
        // The last pack's rename may not be durable yet.
        let _ = self.dir.sync(PACK_DIR);
        self.remove_owner_file(own)
    }

    fn owners(&self) -> io::Result<Vec<LockOwner>> {
        self.dir.drop_cached_listing(META_DIR);
        list_parsed(&*self.dir, META_DIR, LockOwner::parse)
    }

    /// Creates this process's owner file, unless it exists. Returns a new file, which the caller
    /// must sync.
    fn register(&self, own: &LockOwner) -> io::Result<Option<Box<dyn StorageFile>>> {
        let is_first = self.own.get().is_none();
        let own = self.own.get_or_init(|| own.clone());
        if !is_first && self.owners()?.contains(own) {
            return Ok(None);
        }
        self.dir.make_dir(META_DIR)?;
        // This process may yet be refused, and the ballast is then another's.
        let is_alone =
            || self.owners().is_ok_and(|all| !all.iter().any(|it| it.may_run_beside(own)));
        let create = || self.dir.create(&owner_file_path(own), AccessPattern::Scattered);
        let file = self.ballast.spend_if(is_alone, create)?;
        self.has_registered.store(true, Relaxed);
        Ok(Some(file))
    }

    /// Lists the owners until the listing shows this process. A listing that lacks our file is
    /// older than that file, and may lack another writer's too.
    fn owners_including(&self, own: &LockOwner) -> io::Result<Vec<LockOwner>> {
        for _ in 0..OWNER_LISTING_ATTEMPTS {
            let owners = self.owners()?;
            if owners.contains(own) {
                return Ok(owners);
            }
        }
        Err(io::Error::other(
            "its mount does not list a file that has just been made, so a second writer would go \
             unseen; turn its directory cache off",
        ))
    }

    /// Returns the other `owners` that are not known to have ended. A writer removes the files of
    /// the rest.
    fn live_among(
        &self,
        owners: Vec<LockOwner>,
        own: &LockOwner,
        writes: bool,
    ) -> Vec<(LockOwner, OwnerStatus)> {
        let mut other_owners = Vec::new();
        for other in owners.into_iter().filter(|other| other != own) {
            // A file with our own token is left from when this process reached the node in another
            // way.
            match if other.has_same_token(own) { OwnerStatus::Ended } else { other.status(own) } {
                OwnerStatus::Ended if writes => drop(self.dir.remove(&owner_file_path(&other))),
                OwnerStatus::Ended => {}
                status => other_owners.push((other, status)),
            }
        }
        other_owners
    }
}
