//! What an import has done and left, and how that is printed. The field names of [`Report`] and
//! [`Finding`] are JSON keys, and must not change.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::path::Path;

use serde::Serialize;

use crate::admin::import::ImportRefusal;
use crate::cli::terminal::output::say;
use crate::config::import::MAX_NAMED_FILES;
use crate::text;

/// Why something is left in its source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Reason {
    Conflict,
    /// An earlier source has the name, and its file is not in the volume yet.
    #[serde(rename = "conflict")]
    Hidden,
    Busy,
    Changed,
    Unreadable,
    NoSpace,
    MountPoint,
    Attributes,
    Unverified,
    Undeletable,
    // What has one of the other reasons is *left out*: it does not belong in the volume.
    Node,
    Snapraid,
    Volume,
    Directory,
}

/// Why the work on one file has ended early.
#[derive(Debug)]
pub(super) enum Trouble {
    Left(Reason, String),
    /// Somebody has deleted the source.
    Gone,
    /// The whole import must stop.
    Stop(String),
}

impl Trouble {
    pub fn left(reason: Reason, message: impl Into<String>) -> Self {
        Self::Left(reason, message.into())
    }

    pub fn changed() -> Self {
        Self::left(Reason::Changed, "it was changed, or opened for writing, during the import")
    }

    /// This trouble, for something that the volume has no copy of. If that has gone, it may only
    /// have been renamed, and so must not be passed over in silence.
    pub fn uncopied(self) -> Self {
        match self {
            Self::Gone => Self::left(Reason::Changed, "it was listed, but could then not be found"),
            other => other,
        }
    }
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::NotFound => Self::Gone,
            ErrorKind::UnexpectedEof => Self::changed(),
            _ => Self::left(Reason::Unreadable, format!("it cannot be read: {error}")),
        }
    }
}

impl From<rustix::io::Errno> for Trouble {
    fn from(error: rustix::io::Errno) -> Self {
        io::Error::from(error).into()
    }
}

impl From<ImportRefusal> for Trouble {
    fn from(refusal: ImportRefusal) -> Self {
        match refusal {
            ImportRefusal::NoSpace => Self::left(Reason::NoSpace, "the volume has no space for it"),
            ImportRefusal::File(cause) => {
                Self::left(Reason::Conflict, format!("the volume does not take it: {cause}"))
            }
            ImportRefusal::Stop(cause) => Self::Stop(cause),
        }
    }
}

/// The reason for which a whole import stops.
pub(super) struct Stop(pub String);

impl From<Trouble> for Stop {
    fn from(trouble: Trouble) -> Self {
        match trouble {
            Trouble::Left(_, cause) | Trouble::Stop(cause) => Self(cause),
            Trouble::Gone => Self("a source has been deleted".into()),
        }
    }
}

/// One thing that stays in its source.
#[derive(Serialize)]
pub(super) struct Finding {
    pub path: String,
    pub reason: Reason,
    message: String,
}

/// What one pass over the sources has left there.
#[derive(Default, Serialize)]
pub(super) struct Findings {
    pub left_files: u64,
    pub left_bytes: u64,
    left: Vec<Finding>,
    left_out: Vec<Finding>,
    /// How many of those that are left may succeed once other files have been moved.
    #[serde(skip)]
    pub waiting_files: u64,
    #[serde(skip)]
    lacks_space: bool,
    /// The first of SnapRAID's files.
    #[serde(skip)]
    pub snapraid_file: Option<String>,
}

impl Findings {
    /// The paths of all that is left, unless there were too many to name.
    pub fn left_paths(&self) -> Option<HashSet<String>> {
        (self.left.len() < MAX_NAMED_FILES)
            .then(|| self.left.iter().map(|it| it.path.clone()).collect())
    }

    /// Records the trouble of a file with so many bytes. Fails if the whole import must stop.
    pub fn add(&mut self, path: &Path, bytes: u64, trouble: Trouble) -> Result<(), Stop> {
        let (reason, message) = match trouble {
            Trouble::Left(reason, message) => (reason, message),
            Trouble::Gone => return Ok(()),
            Trouble::Stop(cause) => return Err(Stop(cause)),
        };
        let path = text::unicode(path);
        self.waiting_files += u64::from(matches!(reason, Reason::NoSpace | Reason::Hidden));
        self.lacks_space |= reason == Reason::NoSpace;
        if reason == Reason::Snapraid {
            self.snapraid_file.get_or_insert_with(|| path.clone());
        }
        let list = match reason {
            Reason::Node | Reason::Snapraid | Reason::Volume | Reason::Directory => {
                &mut self.left_out
            }
            _ => {
                (self.left_files, self.left_bytes) = (self.left_files + 1, self.left_bytes + bytes);
                &mut self.left
            }
        };
        if list.len() < MAX_NAMED_FILES {
            list.push(Finding { path, reason, message });
        }
        Ok(())
    }
}

/// How much has been imported. A file counts once for each of its names.
#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct Totals {
    pub imported_files: u64,
    pub imported_bytes: u64,
    /// The files that the volume had already.
    pub present_files: u64,
    pub deleted_files: u64,
}

/// The outcome of an import, or what a dry run expects.
#[derive(Default, Serialize)]
pub(super) struct Report {
    pub dry_run: bool,
    pub complete: bool,
    #[serde(flatten)]
    pub totals: Totals,
    #[serde(flatten)]
    pub findings: Findings,
    pub notes: Vec<String>,
    pub stopped: Option<String>,
    pub fits: bool,
    pub lacking_bytes: u64,
    pub lacking_memory_bytes: u64,
    pub free_bytes_after: u64,
    pub without_snapraid_parity: Option<WithoutSnapraidParity>,
}

/// The forecast for a move that does not fit, if SnapRAID's parity files were deleted.
#[derive(Serialize)]
pub(super) struct WithoutSnapraidParity {
    pub paths: Vec<String>,
    pub lacking_bytes: u64,
    pub free_bytes_after: u64,
}

impl Report {
    pub fn print(&self) {
        let Self { findings, totals, .. } = self;
        for (label, list) in [("left out", &findings.left_out), ("left", &findings.left)] {
            for Finding { path, message, .. } in list {
                say!("{label}: {}: {}", text::printable(path), text::printable(message));
            }
        }
        self.notes.iter().for_each(|note| say!("note: {}", text::printable(note)));
        let files = |number: u64| text::count(number as usize, "file");
        let (imported, deleted, stay) = match self.dry_run {
            true => ("Would import", "Would delete", "Would leave"),
            false => ("Imported", "Deleted", "Left"),
        };
        say!(
            "{imported} {} ({}).",
            files(totals.imported_files),
            text::size(totals.imported_bytes)
        );
        if totals.present_files > 0 {
            say!("The volume already has {} more.", files(totals.present_files));
        }
        if totals.deleted_files > 0 {
            say!("{deleted} {} from the sources.", files(totals.deleted_files));
        }
        if findings.left_files > 0 {
            let (left, size) = (files(findings.left_files), text::size(findings.left_bytes));
            let named = match findings.left.len() {
                MAX_NAMED_FILES => format!(", of which the first {MAX_NAMED_FILES} are named"),
                _ => String::new(),
            };
            say!("{stay} {left} ({size}) in the sources{named}.");
        }
        let (lacking, free) = (text::size(self.lacking_bytes), text::size(self.free_bytes_after));
        match (self.dry_run, self.fits) {
            (true, true) => say!("All will fit, with about {free} free afterwards."),
            (true, false) if self.lacking_bytes == 0 => {}
            (true, false) => say!("Not all will fit: the volume lacks about {lacking}."),
            (false, false) if findings.lacks_space && self.lacking_bytes > 0 => {
                say!("The volume lacks about {lacking}.")
            }
            (false, _) => {}
        }
        if findings.lacks_space || self.dry_run && self.lacking_bytes > 0 {
            self.print_way_to_more_space();
        }
        if self.lacking_memory_bytes > 0 && !self.complete {
            let lacking = text::size(self.lacking_memory_bytes);
            say!("Not all will fit in memory: the volume's metadata lacks about {lacking}.");
            say!("Give epsfs more memory first; `epsfs status` shows the budget.");
        }
    }

    fn print_way_to_more_space(&self) {
        if let Some(without) = &self.without_snapraid_parity {
            for path in &without.paths {
                say!("SnapRAID's parity is in {}.", text::printable(path));
            }
            if without.lacking_bytes == 0 {
                let free = text::size(without.free_bytes_after);
                say!("Without that parity all will fit, with about {free} free afterwards.");
                say!("Whenever the move stops, delete one parity file and run it again.");
                say!("Once the last is gone, the files in the sources are unprotected.");
                return;
            }
            say!("Even without that parity it lacks about {}.", text::size(without.lacking_bytes));
        }
        say!(
            "Add a disk with `epsfs add`, or move some files elsewhere, and run the import again."
        );
    }
}
