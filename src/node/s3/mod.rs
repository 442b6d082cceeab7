//! An S3 client: the [`ObjectStore`] for buckets on real servers.
//!
//! An [`S3Address`] names a profile, a bucket and a prefix, but never a server. The `profile` is
//! read from the environment and from AWS's `config_file`s. It gives an `account`: the server, its
//! `credentials`, and the connections to it (`socket`, `proxy`, `forwarding`).
//!
//! `prefix` turns each call on objects into signed requests. `exchange` sends one and repeats it as
//! `retries` allows. A failed attempt is interpreted by `failure` if it had no answer, and by
//! `refusal` if it had one. `listing`, `range` and `lifecycle` parse the answers of successful
//! ones. `compatibility` tests a server before it gets a node.
//!
//! Credentials go only to the server of their own profile, and no message quotes a secret or a
//! signed address. `OPENING` is held while an account is opened, and is taken before `ACCOUNTS`.

mod account;
mod compatibility;
mod config_file;
mod credentials;
mod errors;
mod exchange;
mod failure;
mod forwarding;
mod lifecycle;
mod listing;
mod prefix;
mod profile;
mod proxy;
mod range;
mod refusal;
mod retries;
mod socket;

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::storage::objects::ObjectStore;
use crate::format::address::S3Address;
use account::S3Account;
use prefix::S3Prefix;
pub(crate) use profile::note_working_directory;

/// The open accounts, by profile. Each keeps its server for as long as the process runs.
static ACCOUNTS: Mutex<BTreeMap<Option<String>, Arc<S3Account>>> = Mutex::new(BTreeMap::new());

fn account_of(address: &S3Address) -> io::Result<Arc<S3Account>> {
    if let Some(account) = ACCOUNTS.lock().get(&address.profile) {
        return Ok(account.clone());
    }
    // A credential_process may take long, or ask a question, so one runs at a time.
    static OPENING: Mutex<()> = Mutex::new(());
    let _alone = OPENING.lock();
    let known = ACCOUNTS.lock().get(&address.profile).cloned();
    let account =
        known.map_or_else(|| S3Account::open(address.profile.as_deref()).map(Arc::new), Ok)?;
    ACCOUNTS.lock().insert(address.profile.clone(), account.clone());
    Ok(account)
}

/// Opens the prefix at an `s3://` address. It sends no request.
pub(super) fn open(path: &Path) -> io::Result<Arc<dyn ObjectStore>> {
    let address = S3Address::parse(path)?;
    Ok(Arc::new(S3Prefix::new(account_of(&address)?, address)?))
}

/// Returns the server that the user's settings give an address.
pub(super) fn server_of(path: &Path) -> Option<String> {
    Some(
        account_of(&S3Address::parse(path).ok()?)
            .ok()?
            .endpoint
            .as_str()
            .trim_end_matches('/')
            .into(),
    )
}
