//! Deletes the sources' files and directories. Its callers have made sure of the copies.
//!
//! No system call deletes a name only if it still refers to a certain inode. And a program that is
//! opening a file finds its name first, and reaches its lease only later. So a file is first
//! *parked*: it is renamed to a name that nobody else uses, and checked there for the last time, a
//! little later. If it is not the file that was copied, or somebody has opened it for writing, it
//! gets its name back. If the name has been taken meanwhile, or the import is killed, the file stays
//! parked, and every import knows it by its own name. The next move takes it from there, since its
//! copy may have lost the mark that would let it follow a change.

use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;

use rustix::fs::{AtFlags, Mode, RenameFlags};
use rustix::io::Errno;

use super::report::{Reason, Trouble};
use super::source_file::SourceFile;
use super::tree::{Directory, Place, SourceTree, Status};
use crate::meta::FileKind;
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

/// The place that a parked file had before. Any other is its own.
pub(super) fn unparked(place: &Place) -> Place {
    let own = place.name.as_bytes().strip_prefix(PARKED_PREFIX.as_bytes());
    let own = own.filter(|it| !matches!(*it, b"" | b"." | b".."));
    Place { dir: place.dir.clone(), name: own.map_or(&*place.name, OsStr::from_bytes).into() }
}

/// The name that a file has while it is parked.
pub(super) fn parked_name(place: &Place) -> OsString {
    OsString::from_iter([PARKED_PREFIX.as_ref(), unparked(place).name.as_os_str()])
}

/// Gives a parked file its own name back, unless that has been taken. Any other is left as it is.
pub(super) fn restore_parked(tree: &SourceTree, place: &mut Place) {
    let own = unparked(place);
    if own.name != place.name
        && tree.status(place).is_ok_and(|it| !it.is(FileKind::Directory))
        && tree.open(&place.dir).is_ok_and(|dir| rename(&dir, &place.name, &own.name).is_ok())
    {
        *place = own;
    }
}

/// Whether this is a name that an import has given.
pub(super) fn is_parked(place: &Place) -> bool {
    unparked(place).name != place.name
}

/// Where a file will be once a move has ended and left it.
pub(super) fn final_place(tree: &SourceTree, place: &Place) -> Place {
    let own = unparked(place);
    if is_parked(place) && tree.status(&own).is_err() { own } else { place.clone() }
}

/// The names that a killed move has left parked. Dropping this gives the files that are still there
/// their own names back.
pub(super) struct LeftParked<'a>(pub &'a SourceTree, pub Vec<Place>);

impl Drop for LeftParked<'_> {
    fn drop(&mut self) {
        self.1.iter_mut().for_each(|place| restore_parked(self.0, place));
    }
}

/// Fails if a name refers to another file now, or the file has changed.
fn check(dir: &OwnedFd, name: &OsStr, file: &SourceFile) -> Result<(), Trouble> {
    match file.status.is_like(&Status::at(dir, name)?, true) {
        true => file.check_unchanged(true),
        false => Err(Trouble::changed()),
    }
}

/// One name of a file that is about to be deleted. Dropping this gives the file its name back.
pub(super) struct ParkedName<'a> {
    tree: &'a SourceTree,
    place: &'a Place,
    /// This is `None` if the name is too long, the disk is too full, or its file system has no such
    /// rename. The file then has its own name still.
    parked: Option<OsString>,
    /// Reaches the directory even if somebody moves it.
    dir: Option<Rc<OwnedFd>>,
}

impl<'a> ParkedName<'a> {
    pub fn new(tree: &'a SourceTree, place: &'a Place, file: &SourceFile) -> Result<Self, Trouble> {
        let (dir, parked) = (tree.open(&place.dir)?, parked_name(place));
        check(&dir, &place.name, file)?;
        let parked = rename(&dir, &place.name, &parked).ok().map(|()| parked);
        // A batch has no descriptors to spare for each of a file's links.
        Ok(Self { tree, place, parked, dir: (file.status.links == 1).then_some(dir) })
    }

    /// Whether programs can no longer find the file by this name.
    pub fn is_out_of_reach(&self) -> bool {
        self.parked.is_some()
    }

    /// Deletes the name, unless it refers to another file now, or the file has changed.
    pub fn delete(mut self, file: &SourceFile) -> Result<(), Trouble> {
        let dir = match self.tree.open(&self.place.dir) {
            Ok(dir) => dir,
            Err(error) => return self.restore().and(Err(error.into())),
        };
        let name = self.parked.as_ref().unwrap_or(&self.place.name);
        let unlink = || rustix::fs::unlinkat(&dir, name, AtFlags::empty());
        match check(&dir, name, file).and_then(|()| change_names(&dir, unlink).map_err(undeletable))
        {
            Ok(()) => {
                self.parked = None;
                Ok(())
            }
            Err(trouble) => self.restore().and(Err(trouble)),
        }
    }

    /// Gives the file its name back. It fails if another file has taken that, or the directory is
    /// out of reach.
    pub fn restore(&mut self) -> Result<(), Trouble> {
        let Some(parked) = self.parked.take() else { return Ok(()) };
        let dir = self.dir.take().or_else(|| self.tree.open(&self.place.dir).ok());
        match dir.map(|dir| rename(&dir, &parked, &self.place.name)) {
            Some(Ok(()) | Err(Errno::NOENT)) => Ok(()),
            _ => Err(renamed(&parked)),
        }
    }
}

impl Drop for ParkedName<'_> {
    fn drop(&mut self) {
        let _ = self.restore();
    }
}

/// The trouble of a file that has changed, and could not get its own name back.
pub(super) fn renamed(name: &OsStr) -> Trouble {
    let message = format!("it was changed, and is now called {}", text::unicode(name));
    Trouble::left(Reason::Undeletable, message)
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
