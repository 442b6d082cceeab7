//! Buckets on real servers.

mod account;
mod address;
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
use account::S3Account;
pub(crate) use address::{S3Address, has_keys, is_address};
use prefix::S3Prefix;
pub(crate) use profile::note_working_directory;

/// By profile. Each keeps its server for as long as the process runs.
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

/// It makes no request.
pub(super) fn open(path: &Path) -> io::Result<Arc<dyn ObjectStore>> {
    let address = S3Address::parse(path)?;
    Ok(Arc::new(S3Prefix::new(account_of(&address)?, address)?))
}

/// The server that the user's settings give an address.
pub(crate) fn server_of(path: &Path) -> Option<String> {
    Some(
        account_of(&S3Address::parse(path).ok()?)
            .ok()?
            .endpoint
            .as_str()
            .trim_end_matches('/')
            .into(),
    )
}
