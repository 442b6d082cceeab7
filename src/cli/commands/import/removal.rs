//! Deletes the sources' files and directories. Its callers have made sure of the copies.
//!
//! No system call deletes a name only if it still refers to a certain inode. So a file is first
//! *parked*: it is renamed to a name that nobody else uses, and checked there for the last time. If
//! it is not the file that was copied, or somebody has opened it for writing, it gets its name back.
//! So does a file that a killed import has left parked.

use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;

use rustix::fs::{AtFlags, Mode, RenameFlags};
use rustix::io::Errno;

use super::report::{Reason, Trouble};
use super::source_file::SourceFile;
use super::tree::{Directory, Place, SourceTree, Status};
use crate::text;

/// What a parked file has in front of its name.
const PARKED_PREFIX: &str = ".epsfs-import~";

/// Changes a directory's names. The owner of a read-only directory makes it writable meanwhile.
fn change_names(dir: &OwnedFd, change: impl Fn() -> Result<(), Errno>) -> Result<(), Errno> {
    match change() {
        Err(Errno::ACCESS) => {
            let mode = Mode::from_raw_mode(rustix::fs::fstat(dir)?.st_mode);
            rustix::fs::fchmod(dir, mode | Mode::RWXU).map_err(|_| Errno::ACCESS)?;
            let changed = change();
            let _ = rustix::fs::fchmod(dir, mode);
            changed
        }
        changed => changed,
    }
}

fn rename(dir: &OwnedFd, from: &OsStr, to: &OsStr) -> Result<(), Errno> {
    change_names(dir, || rustix::fs::renameat_with(dir, from, dir, to, RenameFlags::NOREPLACE))
}

fn undeletable(error: Errno) -> Trouble {
    match error {
        Errno::NOENT => Trouble::Gone,
        _ => Trouble::left(
            Reason::Undeletable,
            format!("it has been copied, but cannot be deleted: {error}"),
        ),
    }
}

/// Fails for a parked file, which only a move may give its name back.
pub(super) fn check_not_parked(place: &Place) -> Result<(), Trouble> {
    let message = "a move that was killed has left it under this name; run that move again";
    match place.name.as_bytes().starts_with(PARKED_PREFIX.as_bytes()) {
        true => Err(Trouble::left(Reason::Changed, message)),
        false => Ok(()),
    }
}

/// Gives a parked file its own name back, unless that has been taken. Any other is left as it is.
pub(super) fn restore_parked(tree: &SourceTree, place: &mut Place) {
    let own = place.name.as_bytes().strip_prefix(PARKED_PREFIX.as_bytes()).map(OsStr::from_bytes);
    if let Some(own) = own.map(OsStr::to_owned)
        && tree.open(&place.dir).is_ok_and(|dir| rename(&dir, &place.name, &own).is_ok())
    {
        place.name = own;
    }
}

/// Deletes one name of a file, unless it refers to another file now, or the file has changed.
pub(super) fn delete_file(
    tree: &SourceTree,
    place: &Place,
    file: &SourceFile,
) -> Result<(), Trouble> {
    let dir = tree.open(&place.dir)?;
    let check = |name: &OsStr| match file.status.is_like(&Status::at(&dir, name)?, true) {
        true => file.check_unchanged(true),
        false => Err(Trouble::changed()),
    };
    let unlink = |name: &OsStr| {
        change_names(&dir, || rustix::fs::unlinkat(&dir, name, AtFlags::empty()))
            .map_err(undeletable)
    };
    check(&place.name)?;
    let parked = OsString::from_iter([PARKED_PREFIX.as_ref(), place.name.as_os_str()]);
    if rename(&dir, &place.name, &parked).is_err() {
        // The name is too long, the disk is too full, or its file system has no such rename.
        return check(&place.name).and_then(|()| unlink(&place.name));
    }
    check(&parked).and_then(|()| unlink(&parked)).map_err(|trouble| {
        match rename(&dir, &parked, &place.name) {
            Ok(()) | Err(Errno::NOENT) => trouble,
            Err(_) => {
                let message =
                    format!("it was changed, and is now called {}", text::unicode(&parked));
                Trouble::left(Reason::Undeletable, message)
            }
        }
    })
}

/// Whether a directory has no entries.
pub(super) fn is_empty(tree: &SourceTree, dir: &Rc<Directory>) -> Result<bool, Trouble> {
    let mut entries = rustix::fs::Dir::read_from(tree.open(dir)?)?;
    Ok(entries.all(|it| it.is_ok_and(|it| matches!(it.file_name().to_bytes(), b"." | b".."))))
}

/// Deletes a directory, unless it has entries.
pub(super) fn delete_directory(tree: &SourceTree, place: &Place) -> Result<(), Trouble> {
    let dir = tree.open(&place.dir)?;
    match change_names(&dir, || rustix::fs::unlinkat(&dir, &place.name, AtFlags::REMOVEDIR)) {
        Ok(()) | Err(Errno::NOTEMPTY | Errno::EXIST) => Ok(()),
        Err(error) => Err(undeletable(error)),
    }
}
