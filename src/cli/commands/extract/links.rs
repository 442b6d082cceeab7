//! Finds the first copy of each inode with several names, so that the others can be links to it.
//!
//! The first copies' paths are kept in memory up to a limit. Beyond it, each gets one more name in a
//! temporary directory of the destination: its inode's number in the volume.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Dir, Mode, OFlags};
use rustix::io::Errno;

use crate::config::cli::LINK_ENTRY_BYTES;
use crate::format::label::random_bytes;
use crate::meta::InodeId;

/// The first copies in one destination.
pub(super) struct FirstCopies<'a> {
    root: BorrowedFd<'a>,
    paths: HashMap<InodeId, PathBuf>,
    /// What `paths` may still grow by.
    free_bytes: usize,
    /// The temporary directory and its name, once it is needed.
    overflow: Option<(OwnedFd, String)>,
}

impl<'a> FirstCopies<'a> {
    pub fn new(root: BorrowedFd<'a>, memory_bytes: usize) -> Self {
        Self { root, paths: HashMap::new(), free_bytes: memory_bytes, overflow: None }
    }

    /// Notes an inode's copy, unless it has one. The path is from the destination's root.
    pub fn add(&mut self, id: InodeId, path: &Path) -> io::Result<()> {
        if self.paths.contains_key(&id) {
            return Ok(());
        }
        if let Some(left) = self.free_bytes.checked_sub(LINK_ENTRY_BYTES + path.as_os_str().len()) {
            self.free_bytes = left;
            self.paths.insert(id, path.into());
            return Ok(());
        }
        let (overflow, _) = match &mut self.overflow {
            Some(made) => made,
            none => none.insert(make_directory(self.root)?),
        };
        match rustix::fs::linkat(self.root, path, overflow, id.0.to_string(), AtFlags::empty()) {
            Err(Errno::EXIST) => Ok(()),
            linked => Ok(linked?),
        }
    }

    /// Gives an inode's copy another name. Returns false if it has no copy yet.
    pub fn link(&self, id: InodeId, parent: BorrowedFd, name: &OsStr) -> io::Result<bool> {
        if let Some(first) = self.paths.get(&id) {
            rustix::fs::linkat(self.root, first, parent, name, AtFlags::empty())?;
            return Ok(true);
        }
        let Some((overflow, _)) = &self.overflow else { return Ok(false) };
        match rustix::fs::linkat(overflow, id.0.to_string(), parent, name, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(false),
            linked => Ok(linked.map(|()| true)?),
        }
    }

    /// Removes the temporary directory.
    pub fn finish(&mut self) -> io::Result<()> {
        let Some((overflow, name)) = self.overflow.take() else { return Ok(()) };
        // Some file systems skip entries in a listing from which others are being removed.
        loop {
            let mut removed = 0;
            for entry in Dir::read_from(&overflow)? {
                let entry = entry?;
                if !entry.file_name().to_bytes().starts_with(b".") {
                    rustix::fs::unlinkat(&overflow, entry.file_name(), AtFlags::empty())?;
                    removed += 1;
                }
            }
            if removed == 0 {
                return Ok(rustix::fs::unlinkat(self.root, name, AtFlags::REMOVEDIR)?);
            }
        }
    }
}

fn make_directory(root: BorrowedFd) -> io::Result<(OwnedFd, String)> {
    let name = format!(".epsfs-links-{:016x}", u64::from_le_bytes(random_bytes()));
    rustix::fs::mkdirat(root, &name, Mode::RWXU)?;
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok((rustix::fs::openat(root, &name, flags, Mode::empty())?, name))
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};
    use std::os::fd::AsFd;
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn copies_beyond_the_memory_are_linked_too_and_leave_nothing_behind() {
        let dest = tempfile::tempdir().unwrap();
        let root = File::open(dest.path()).unwrap();
        let mut copies = FirstCopies::new(root.as_fd(), 3 * LINK_ENTRY_BYTES);
        for id in (10..20).map(InodeId) {
            assert!(!copies.link(id, root.as_fd(), "early".as_ref()).unwrap());
            fs::write(dest.path().join(format!("a{}", id.0)), id.0.to_string()).unwrap();
            copies.add(id, format!("a{}", id.0).as_ref()).unwrap();
        }
        assert_eq!(copies.paths.len(), 2);
        for id in (10..20).map(InodeId) {
            assert!(copies.link(id, root.as_fd(), format!("b{}", id.0).as_ref()).unwrap());
        }
        copies.finish().unwrap();
        assert_eq!(fs::read_dir(dest.path()).unwrap().count(), 20);
        for number in 10..20 {
            let second = dest.path().join(format!("b{number}"));
            assert_eq!(fs::read_to_string(&second).unwrap(), number.to_string());
            assert_eq!(second.metadata().unwrap().nlink(), 2);
        }
    }
}
