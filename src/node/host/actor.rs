//! Lets one of root's threads make file calls with no more rights than some user has.
//!
//! Linux keeps the file-system user and the groups for each thread, so the other threads keep their
//! rights meanwhile. The lock on the cache of accounts is not held during a look-up.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, PoisonError};

use nix::unistd::{Gid, Uid, User, getgrouplist, setfsgid, setfsuid};

use super::fd;
use crate::node::storage::FileOwner;

const NO_GROUP: u32 = 65534;

/// The users that have been looked up. A look-up may go over the network, so it is done only once.
static ACCOUNTS: Mutex<BTreeMap<FileOwner, Arc<UserAccount>>> = Mutex::new(BTreeMap::new());

pub(super) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Whose rights a call is made with: a user's, or by default the process's own.
#[derive(Clone, Default)]
pub(super) struct Actor(Option<Arc<UserAccount>>);

impl Actor {
    /// Returns the actor for `owner`. Only root has rights to give up, so any other process acts as
    /// itself.
    pub fn of(owner: FileOwner) -> io::Result<Self> {
        if owner.0 == 0 || !is_root() {
            return Ok(Self(None));
        }
        let accounts = || ACCOUNTS.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = accounts().get(&owner) {
            return Ok(Self(Some(known.clone())));
        }
        let account = Arc::new(UserAccount::look_up(owner)?);
        accounts().insert(owner, account.clone());
        Ok(Self(Some(account)))
    }

    /// Returns the user for whom root acts, or `None` if the process acts as itself.
    pub fn user(&self) -> Option<FileOwner> {
        self.0.as_ref().map(|account| (account.uid.as_raw(), account.gid.as_raw()))
    }

    /// Makes `calls` on this thread with the actor's rights, and then restores the thread's own.
    pub fn act<T>(&self, calls: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let Some(account) = &self.0 else { return calls() };
        let _revert = RevertOnDrop(UserAccount::of_this_thread()?);
        let result = account.assume().and_then(|()| calls());
        result.map_err(|error| match error.raw_os_error() {
            Some(libc::EACCES) => io::Error::new(
                ErrorKind::PermissionDenied,
                format!(
                    "permission denied to user {}, for whom root acts here; give that user the \
                     directory with chown -R, or name one with `epsfs replace`",
                    account.uid
                ),
            ),
            _ => error,
        })
    }
}

/// The ids that decide what a thread may do with files.
struct UserAccount {
    uid: Uid,
    gid: Gid,
    groups: Vec<rustix::fs::Gid>,
}

impl UserAccount {
    /// Finds a user's groups. A directory's group proves nothing about its owner, since `chown -R
    /// USER` leaves root's group in place. So `gid` is taken on trust only for a user whom the
    /// system does not know.
    fn look_up((uid, gid): FileOwner) -> io::Result<Self> {
        let uid = Uid::from_raw(uid);
        let Some(user) = fd::if_possible(User::from_uid(uid))?.flatten() else {
            let gid = Gid::from_raw(if gid == 0 { NO_GROUP } else { gid });
            return Ok(Self { uid, gid, groups: Vec::new() });
        };
        let groups = getgrouplist(&CString::new(user.name)?, user.gid)?;
        let gid = groups.iter().copied().find(|group| group.as_raw() == gid).unwrap_or(user.gid);
        let groups = groups.iter().map(|group| rustix::fs::Gid::from_raw(group.as_raw())).collect();
        Ok(Self { uid, gid, groups })
    }

    fn of_this_thread() -> io::Result<Self> {
        let (uid, gid) = current_ids();
        Ok(Self { uid, gid, groups: rustix::process::getgroups()? })
    }

    /// Gives this thread the account's ids. With a file-system user other than root, the kernel
    /// takes away root's rights over files.
    fn assume(&self) -> io::Result<()> {
        let grouped = rustix::thread::set_thread_groups(&self.groups);
        setfsgid(self.gid);
        setfsuid(self.uid);
        // `setfsgid` and `setfsuid` report no failure, so their effect is checked.
        match grouped {
            Ok(()) if current_ids() == (self.uid, self.gid) => Ok(()),
            Ok(()) | Err(rustix::io::Errno::PERM | rustix::io::Errno::INVAL) => {
                Err(io::Error::other(format!(
                    "root cannot act as user {} here; run epsfs as that user",
                    self.uid
                )))
            }
            Err(error) => Err(error.into()),
        }
    }
}

/// Returns this thread's file-system ids. Setting an invalid id changes nothing, and returns the
/// current one.
fn current_ids() -> (Uid, Gid) {
    (setfsuid(Uid::from_raw(u32::MAX)), setfsgid(Gid::from_raw(u32::MAX)))
}

struct RevertOnDrop(UserAccount);

impl Drop for RevertOnDrop {
    fn drop(&mut self) {
        // A failure leaves the thread with fewer rights, never more.
        let _ = self.0.assume();
    }
}
