//! Splits the name of a volume that is given as a list of paths, such as
//! `/mnt/a:/mnt/b:s3://bucket/c`.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use itertools::Itertools;

use crate::format::address::NodeAddress;

/// Splits `name` at each `:`, except within a URL and within a path that `exists`.
pub(crate) fn split_list(name: &Path, exists: impl Fn(&Path) -> bool) -> Vec<PathBuf> {
    let parts = name.as_os_str().as_bytes().split(|byte| *byte == b':').map(Vec::from);
    let join_address = |first: Vec<u8>, next: Vec<u8>| match NodeAddress::is_scheme(&first)
        && next.starts_with(b"//")
    {
        true => Ok([first, next].join(&b':')),
        false => Err((first, next)),
    };
    let parts = Vec::from_iter(parts.coalesce(join_address));
    let (mut paths, mut rest) = (Vec::new(), &parts[..]);
    while !rest.is_empty() {
        let front = |len: usize| PathBuf::from(OsString::from_vec(rest[..len].join(&b':')));
        let len = (2..=rest.len()).rev().find(|len| exists(&front(*len))).unwrap_or(1);
        paths.push(front(len));
        rest = &rest[len..];
    }
    paths.retain(|path| !path.as_os_str().is_empty());
    // If none of the paths exists, the name is more likely one path, and the error should show it
    // whole.
    if paths.len() > 1 && paths.iter().any(|path| exists(path)) { paths } else { vec![name.into()] }
}
