//! Turns the names that users give for nodes and volumes into absolute paths and bucket addresses.

use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::format::address::NodeAddress;
use crate::node::discovery::locate;
use crate::node::host::mounts;

/// The absolute form of a path or of a bucket's address.
pub(crate) fn resolve(path: &Path) -> Result<PathBuf> {
    refuse_keys(path)?;
    mounts::resolve(path).map_err(Error::io("resolve", path))
}

/// Like [`resolve`], for the name of a volume, which may be a list of nodes with `:` between them.
pub(crate) fn resolve_volume(name: &Path) -> Result<PathBuf> {
    refuse_keys(name)?;
    let paths = locate::split_list(name, |path| {
        path.symlink_metadata().is_ok() || NodeAddress::of(path).is_valid_url()
    });
    let paths = paths.iter().map(|path| resolve(path).map(PathBuf::into_os_string));
    Ok(paths.collect::<Result<Vec<_>>>()?.join(":".as_ref()).into())
}

/// Fails if a bucket's address has access keys in it. This check comes first, since any other error
/// would print the address, and the keys with it.
pub(crate) fn refuse_keys(name: &Path) -> Result<()> {
    if NodeAddress::of(name).has_keys() { Err(Error::KeysInAddress) } else { Ok(()) }
}
