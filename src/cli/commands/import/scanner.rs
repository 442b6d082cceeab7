//! Walks through one source, and hands out what is to be imported.
//!
//! It holds the names of the directories that it is in, and no others, so its memory does not grow
//! with the number of files.

use std::cmp::Reverse;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;

use rustix::fs::Dir;

use super::context::Context;
use super::report::{Findings, Reason, Stop, Trouble};
use super::tree::{Directory, Place, Status};
use crate::config::import::LISTED_NAMES;
use crate::meta::FileKind;

/// The directory in which a file system's checker puts what it finds.
pub(super) const LOST_AND_FOUND: &str = "lost+found";

/// What a scanner has come to.
pub(super) enum Step {
    /// Anything but a directory.
    File(Place, Status),
    /// A directory, whose entries come next.
    Enter(Rc<Directory>),
    Leave(Rc<Directory>),
    /// A name that was listed, and is not there.
    Gone(Place),
}

/// A directory that is being listed.
struct Listing {
    dir: Rc<Directory>,
    /// The next names with their inode numbers, last first.
    names: Vec<(u64, OsString)>,
    /// The rest of a directory that has too many names to hold.
    rest: Option<Dir>,
}

impl Listing {
    /// Reads further names. Their inodes' order is roughly that of the files on the disk.
    fn refill(&mut self) -> io::Result<()> {
        let Some(mut rest) = self.rest.take() else { return Ok(()) };
        while let Some(entry) = rest.read().transpose()? {
            match entry.file_name().to_bytes() {
                b"." | b".." => {}
                name => self.names.push((entry.ino(), OsStr::from_bytes(name).into())),
            }
            if self.names.len() == LISTED_NAMES {
                self.rest = Some(rest);
                break;
            }
        }
        self.names.sort_unstable_by_key(|(number, _)| Reverse(*number));
        Ok(())
    }
}

/// A walk through one source.
pub(super) struct Scanner {
    /// The source, until it has been entered.
    top: Option<Rc<Directory>>,
    listings: Vec<Listing>,
}

impl Scanner {
    pub fn new(top: &Rc<Directory>) -> Self {
        Self { top: Some(top.clone()), listings: Vec::new() }
    }

    /// Passes over the directory that has just been entered.
    pub fn skip_directory(&mut self) {
        self.listings.pop();
    }

    /// The next step, or `None` at the end. What must stay where it is goes into `findings`.
    pub fn next(
        &mut self,
        context: &Context,
        findings: &mut Findings,
    ) -> Result<Option<Step>, Stop> {
        if let Some(top) = self.top.take()
            && let Err(trouble) = self.enter(context, &top)
        {
            findings.add(&top.path(), 0, trouble)?;
        }
        while let Some(listing) = self.listings.last_mut() {
            context.check_interrupted()?;
            let dir = listing.dir.clone();
            if listing.names.is_empty()
                && let Err(error) = listing.refill()
            {
                findings.add(&dir.path(), 0, error.into())?;
            }
            let Some((_, name)) = listing.names.pop() else {
                self.listings.pop();
                return Ok(Some(Step::Leave(dir)));
            };
            let place = Place { dir, name };
            match self.examine(context, &place) {
                Ok(None) => {}
                Ok(step) => return Ok(step),
                Err(Trouble::Gone) => return Ok(Some(Step::Gone(place))),
                Err(trouble) => findings.add(&place.path(), 0, trouble)?,
            }
        }
        Ok(None)
    }

    fn examine(&mut self, context: &Context, place: &Place) -> Result<Option<Step>, Trouble> {
        let handle = context.tree.open(&place.dir)?;
        let status = Status::at(&handle, &place.name)?;
        let is_source = context.sources.iter().any(|it| it.top.identity == status.identity);
        let dir = || place.clone().into_directory(status.identity);
        if status.is_mounted_in(&place.dir) {
            if context.exclusions.is_in_volume(status.identity) {
                return Err(Trouble::left(Reason::Volume, "the volume is mounted there"));
            }
            if let (dir, true) = (dir(), status.is(FileKind::Directory) && !is_source) {
                context.exclusions.check_directory(&dir, context.tree.open(&dir)?)?;
            }
            let message = "it is another file system or subvolume; import that by itself";
            return if is_source {
                Ok(None)
            } else {
                Err(Trouble::left(Reason::MountPoint, message))
            };
        }
        if !status.is(FileKind::Directory) {
            context.exclusions.check_file(place, &status, &handle)?;
            return Ok(Some(Step::File(place.clone(), status)));
        }
        if is_source {
            let (inner, outer) = (place.path(), context.sources[place.dir.source].path());
            let message =
                format!("the source {inner:?} lies inside the source {outer:?}; name only one");
            return Err(Trouble::Stop(message));
        }
        let is_top = |name: &str| place.dir.parent.is_none() && place.name == name;
        // ZFS shows its snapshots there.
        if is_top(".zfs") && context.sources[place.dir.source].mount.kind == "zfs" {
            return Ok(None);
        }
        let dir = dir();
        match self.enter(context, &dir) {
            Err(Trouble::Left(Reason::Unreadable, _)) if is_top(LOST_AND_FOUND) => Ok(None),
            Ok(true) if is_top(LOST_AND_FOUND) => {
                self.skip_directory();
                Ok(None)
            }
            entered => entered.map(|_| Some(Step::Enter(dir))),
        }
    }

    /// Begins to list a directory, and returns whether it is empty.
    fn enter(&mut self, context: &Context, dir: &Rc<Directory>) -> Result<bool, Trouble> {
        let handle = context.tree.open(dir)?;
        context.exclusions.check_directory(dir, &handle)?;
        let rest = Some(Dir::read_from(&handle)?);
        let mut listing = Listing { dir: dir.clone(), names: Vec::new(), rest };
        listing.refill()?;
        let is_empty = listing.names.is_empty();
        self.listings.push(listing);
        Ok(is_empty)
    }
}
