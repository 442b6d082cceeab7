//! Walks the volume's directories, and copies each entry.
//!
//! Every entry is created relative to a directory that the walk has created itself, and no symbolic
//! link is followed. So nothing can be written outside the destination.

use std::collections::{HashSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use itertools::Itertools;
use rustix::fs::{Mode, OFlags};

use super::inode;
use super::links::FirstCopies;
use crate::cli::terminal::output::say;
use crate::cli::terminal::progress::{ProgressDisplay, suspend_bar};
use crate::config::meta::LISTING_BATCH_ENTRIES;
use crate::maintenance::repair::Progress;
use crate::meta::{CONTROL_DIRECTORY_NAME, FileKind, InodeId};
use crate::text;
use crate::volume::{Attributes, DirEntry, Volume};

/// What an extraction has saved, and what it could not.
#[derive(Default)]
pub(super) struct ExtractTotals {
    pub saved: usize,
    /// The bytes of the files that have been saved.
    pub bytes: u64,
    pub owners_changed: usize,
    /// How many things have been reported as not saved.
    pub problems: usize,
}

/// The state of one extraction.
struct Extractor<'a> {
    volume: &'a Volume,
    first_copies: FirstCopies<'a>,
    /// The directories that have been entered, to detect a second name. One that counts a single
    /// name is forgotten when it has been filled.
    directories: HashSet<InodeId>,
    totals: ExtractTotals,
    display: ProgressDisplay,
    /// The bytes that have been read, including those of files that were then given up.
    done_bytes: u64,
    total_bytes: u64,
    started: Instant,
}

/// A destination directory that is being filled, with the entries that are still to be copied.
struct OpenDirectory {
    path: PathBuf,
    handle: OwnedFd,
    attributes: Attributes,
    /// The next few names with their inodes. An error stands for names that cannot be read.
    entries: VecDeque<crate::Result<(OsString, InodeId)>>,
    /// The position after which more names may follow.
    more_after: Option<u64>,
}

impl OpenDirectory {
    fn next_entry(&mut self, volume: &Volume) -> Option<crate::Result<(OsString, InodeId)>> {
        if let Some(after) = self.more_after.take_if(|_| self.entries.is_empty()) {
            let metadata = volume.metadata().read();
            let batch =
                metadata.entries_past_losses(self.attributes.id, after, LISTING_BATCH_ENTRIES);
            self.more_after =
                batch.iter().flatten().nth(LISTING_BATCH_ENTRIES - 1).map(|it| it.position);
            let entries =
                batch.into_iter().map_ok(|it| (OsStr::from_bytes(&it.name).into(), it.id));
            self.entries.extend(entries);
        }
        self.entries.pop_front()
    }
}

/// Copies the `wanted` paths, whose inodes are `ids`, into the directory `root`.
pub(super) fn copy_out(
    volume: &Volume,
    root: OwnedFd,
    (wanted, ids): (&[PathBuf], &[InodeId]),
    display: ProgressDisplay,
) -> ExtractTotals {
    // Asking for the root directory does not select the snapshots beneath it.
    let is_wanted = |path: &Path, id: InodeId| {
        let mut alike = wanted.iter().zip(ids).filter(|(_, other)| other.is_live() == id.is_live());
        alike.any(|(w, _)| path.starts_with(w) || w.starts_with(path))
    };
    let total_bytes = estimate_bytes(volume, ids);
    let (directories, totals) = Default::default();
    // Without a mount, nothing is pinned.
    let link_bytes = volume.store().memory().metadata().tree_shares().pins_bytes;
    let dest = root.as_fd();
    let mut walk = Extractor {
        volume,
        first_copies: FirstCopies::new(dest, link_bytes),
        directories,
        totals,
        display,
        done_bytes: 0,
        total_bytes,
        started: Instant::now(),
    };

    let root = volume.attributes(InodeId::ROOT).map_err(io::Error::other);
    let root = root.and_then(|root| walk.enter(dest, ".".as_ref(), "/".into(), root));
    let mut stack: Vec<_> = walk.record_error("/".as_ref(), root).into_iter().collect();
    if let Some(root) = stack.first_mut().filter(|_| ids.iter().any(|id| !id.is_live())) {
        root.entries.push_back(Ok((CONTROL_DIRECTORY_NAME.into(), InodeId::CONTROL_DIRECTORY)));
    }
    while let Some(directory) = stack.last_mut() {
        let Some(entry) = directory.next_entry(volume) else {
            // A directory gets its mode and times last. Filling it would change the times, and the
            // mode might forbid filling it.
            let Some(done) = stack.pop() else { break };
            if volume.metadata().read().inode(done.attributes.id).is_ok_and(|it| it.links == 1) {
                walk.directories.remove(&done.attributes.id);
            }
            if stack.is_empty() {
                let removed = walk.first_copies.finish();
                walk.record_error(&done.path, removed);
            }
            walk.finish(
                &done.path,
                inode::CopiedInode::Open(done.handle.as_fd()),
                &done.attributes,
            );
            continue;
        };
        let entry = entry.map_err(|error| io::Error::other(format!("some of its names ({error})")));
        let Some((name, id)) = walk.record_error(&directory.path, entry) else { continue };
        let path = directory.path.join(&name);
        if is_wanted(&path, id) {
            let deeper = volume.attributes(id).map_err(io::Error::other).and_then(|attributes| {
                walk.copy_entry(directory.handle.as_fd(), &DirEntry { name, attributes }, &path)
            });
            stack.extend(walk.record_error(&path, deeper).flatten());
        }
    }
    let synced = rustix::fs::syncfs(dest).map_err(io::Error::from);
    walk.record_error("/".as_ref(), synced);
    walk.totals
}

/// Returns the bytes in and beneath these inodes, for the progress bar. Whatever cannot be read is
/// left out, because the walk will report it.
fn estimate_bytes(volume: &Volume, ids: &[InodeId]) -> u64 {
    let metadata = volume.metadata().read();
    let inodes = ids.iter().flat_map(|id| metadata.walk(*id));
    let inodes = inodes.filter_map(|id| metadata.inode(id.ok()?).ok());
    inodes.map(|inode| inode.mapped_bytes / u64::from(inode.links.max(1))).sum()
}

impl Extractor<'_> {
    fn record_error<T>(&mut self, path: &Path, result: io::Result<T>) -> Option<T> {
        result.map_err(|error| self.report(path, error.to_string())).ok()
    }

    fn report(&mut self, path: &Path, problem: String) {
        suspend_bar(|| say!("not saved: {}: {}", text::printable(path), text::printable(problem)));
        self.totals.problems += 1;
    }

    fn enter(
        &self,
        parent: BorrowedFd,
        name: &Path,
        path: PathBuf,
        attributes: Attributes,
    ) -> io::Result<OpenDirectory> {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = rustix::fs::openat(parent, name, flags, Mode::empty())?;
        if attributes.id != InodeId::ROOT && self.directories.contains(&attributes.id) {
            return Err(io::Error::other(
                "the metadata gives this directory a second name, so it is saved only once",
            ));
        }
        Ok(OpenDirectory {
            path,
            handle,
            attributes,
            entries: VecDeque::new(),
            more_after: Some(0),
        })
    }

    /// Copies one entry. For a directory, returns the new directory for the caller to fill.
    fn copy_entry(
        &mut self,
        parent: BorrowedFd,
        entry: &DirEntry,
        path: &Path,
    ) -> io::Result<Option<OpenDirectory>> {
        let DirEntry { name, attributes } = entry;
        if attributes.kind == FileKind::Directory {
            match rustix::fs::mkdirat(parent, name, Mode::RWXU) {
                Err(rustix::io::Errno::EXIST) if path == Path::new("/lost+found") => {}
                made => made?,
            }
            let directory = self.enter(parent, name.as_ref(), path.into(), *attributes)?;
            self.directories.insert(attributes.id);
            return Ok(Some(directory));
        }
        if attributes.links > 1 {
            let linked = self.first_copies.link(attributes.id, parent, name).map_err(|error| {
                io::Error::other(format!("its hard link ({error}), so it is a copy"))
            });
            if self.record_error(path, linked) == Some(true) {
                self.totals.saved += 1;
                return Ok(None);
            }
        }
        let done_before = self.done_bytes;
        let file = inode::create(self.volume, parent, name, attributes, |bytes| {
            self.done_bytes += bytes;
            let seconds = self.started.elapsed().as_secs_f64();
            self.display.show(
                "extract",
                Progress { done_bytes: self.done_bytes, total_bytes: self.total_bytes, seconds },
            );
        })?;
        self.totals.bytes += self.done_bytes - done_before;
        let place = file.as_ref().map_or(inode::CopiedInode::Named(parent, name), |file| {
            inode::CopiedInode::Open(file.as_fd())
        });
        self.finish(path, place, attributes);
        if attributes.links > 1 {
            let added =
                self.first_copies.add(attributes.id, &PathBuf::from_iter(path.iter().skip(1)));
            let copies =
                |error| io::Error::other(format!("its hard links ({error}), so they are copies"));
            self.record_error(path, added.map_err(copies));
        }
        Ok(None)
    }

    fn finish(&mut self, path: &Path, place: inode::CopiedInode, attributes: &Attributes) {
        let (owner_kept, problems) = inode::copy_attributes(self.volume, place, attributes);
        // The root directory has no name, so it is not counted.
        self.totals.saved += usize::from(attributes.id != InodeId::ROOT);
        self.totals.owners_changed += usize::from(!owner_kept);
        problems.into_iter().for_each(|problem| self.report(path, problem));
    }
}
