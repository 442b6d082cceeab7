//! Resolves a path one name at a time. Unlike `realpath`, that works for a path that does not exist
//! yet, and for a mount whose daemon has died.

use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use crate::format::address::NodeAddress;
use crate::node::host::{actor, fd};

/// The kernel's limit on the symbolic links in one path.
pub(in crate::node) const MAX_LINKS: usize = 40;

/// Makes a path absolute and free of links. Its end need not exist, and may be a dead mount. A
/// bucket's address is brought into its canonical spelling.
pub(crate) fn resolve(path: &Path) -> io::Result<PathBuf> {
    follow(path, |_| Ok(()), |_| Ok(()))
}

/// Resolves a path, and calls `before_search` with each directory before a name is looked up in it.
pub(crate) fn resolve_stepwise(
    path: &Path,
    before_search: impl FnMut(&Path) -> io::Result<()>,
) -> io::Result<PathBuf> {
    follow(path, before_search, |_| Ok(()))
}

/// Resolves the path of a directory that root will give to a user. A link that a user has placed
/// may lead only to what that user owns already.
pub(crate) fn resolve_checking_links(path: &Path) -> io::Result<PathBuf> {
    let mut users = Vec::new();
    let note_placers = |link: &Path| {
        for placer in link.ancestors().take(2) {
            users.push(placer.symlink_metadata()?.uid());
        }
        Ok(())
    };
    let resolved = follow(path, |_| Ok(()), note_placers)?;
    users.retain(|&user| user != 0 && actor::is_root());
    let owner = || resolved.ancestors().find_map(|dir| Some(dir.symlink_metadata().ok()?.uid()));
    match users.into_iter().find(|&user| Some(user) != owner()) {
        Some(user) => Err(io::Error::other(format!(
            "a symbolic link of user {user} leads to {resolved:?}; if you mean that, name it"
        ))),
        None => Ok(resolved),
    }
}

/// The error for a node's path that is a link to where no node is.
pub(in crate::node) fn link_to_nothing() -> io::Error {
    io::Error::other(
        "its path is a symbolic link to where no node is; mount the disk that belongs there, or \
         name the directory with `epsfs replace`",
    )
}

fn follow(
    path: &Path,
    mut before_search: impl FnMut(&Path) -> io::Result<()>,
    mut on_link: impl FnMut(&Path) -> io::Result<()>,
) -> io::Result<PathBuf> {
    // Any other URL would become a directory with a colon in its name.
    let scheme = path.to_str().and_then(|it| Some(it.split_once("://")?.0));
    let is_url = |it: &str| {
        it.bytes().all(|it| it.is_ascii_alphanumeric()) && !Path::new(&format!("{it}:")).exists()
    };
    let address = NodeAddress::of(path);
    if !address.is_path() || scheme.is_some_and(is_url) {
        return address.canonical_url();
    }
    let mut resolved = PathBuf::new();
    let mut rest = std::path::absolute(path)?;
    let mut links = 0;
    loop {
        let mut components = rest.components();
        let Some(first) = components.next() else { return Ok(resolved) };
        let mut after = components.as_path().to_owned();
        if let Component::Normal(_) = first {
            before_search(&resolved)?;
        }
        if first == Component::ParentDir {
            resolved.pop();
        } else if let Some(target) = fd::if_possible(fs::read_link(resolved.join(first)))? {
            on_link(&resolved.join(first))?;
            links += 1;
            if links > MAX_LINKS {
                return Err(io::Error::from_raw_os_error(libc::ELOOP));
            }
            after = target.join(after);
        } else if first != Component::CurDir {
            resolved.push(first);
        }
        rest = after;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resolves_links_dots_and_missing_ends() {
        let temp = tempfile::tempdir().unwrap();
        let base = temp.path().canonicalize().unwrap();
        std::fs::create_dir_all(base.join("real/sub")).unwrap();
        std::os::unix::fs::symlink("./real/sub", base.join("link")).unwrap();
        std::os::unix::fs::symlink("loop", base.join("loop")).unwrap();
        assert_eq!(resolve(&base.join("link/../new/./x/")).unwrap(), base.join("real/new/x"));
        assert!(resolve(&base.join("loop")).is_err());
    }
}
