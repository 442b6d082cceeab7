//! Walks the volume and makes each name anew, relative to a directory that it has made itself.
//! No link is ever followed, so nothing is written outside the destination.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::Instant;

use rustix::fs::{AtFlags, Mode, OFlags};

use super::inode;
use crate::cli::progress::Display;
use crate::maintenance::repair::Progress;
use crate::meta::{CONTROL_DIRECTORY_NAME, FileKind, InodeId};
use crate::volume::{Attributes, DirEntry, Volume};

#[derive(Default)]
pub(super) struct Tally {
    pub saved: usize,
    pub bytes: u64,
    pub owners_changed: usize,
    pub problems: Vec<(PathBuf, String)>,
}

struct Walk<'a> {
    volume: &'a Volume,
    top: OwnedFd,
    /// The first name of each inode that has several.
    first_names: HashMap<InodeId, PathBuf>,
    tally: Tally,
    display: Display,
    total_bytes: u64,
    started: Instant,
}

/// A directory that is being filled.
struct Level {
    path: PathBuf,
    handle: OwnedFd,
    attributes: Attributes,
    entries: std::vec::IntoIter<DirEntry>,
}

pub(super) fn copy_out(
    volume: &Volume,
    top: OwnedFd,
    (wanted, ids): (&[PathBuf], &[InodeId]),
    display: Display,
) -> Tally {
    // The whole of the live tree does not include the snapshots.
    let is_wanted = |path: &Path, id: InodeId| {
        let mut alike = wanted.iter().zip(ids).filter(|(_, other)| other.is_live() == id.is_live());
        alike.any(|(w, _)| path.starts_with(w) || w.starts_with(path))
    };
    let tree = volume.core().tree.read();
    let inodes = BTreeSet::from_iter(ids.iter().flat_map(|id| tree.beneath(*id)));
    let bytes = |id| Some(tree.seen(id).ok()?.file().ok()?.mapped_bytes());
    let total_bytes = inodes.into_iter().filter_map(bytes).sum();
    drop(tree);
    let (first_names, tally) = Default::default();
    let mut walk =
        Walk { volume, top, first_names, tally, display, total_bytes, started: Instant::now() };

    let top = volume.attributes(InodeId::ROOT).map_err(io::Error::other);
    let top = top.and_then(|top| walk.enter(walk.top.as_fd(), ".".as_ref(), "/".into(), top));
    let mut levels: Vec<_> = walk.note("/".as_ref(), top).into_iter().collect();
    if let Some(top) = levels.first_mut().filter(|_| ids.iter().any(|id| !id.is_live())) {
        let portal = volume.attributes(InodeId::CONTROL_DIRECTORY);
        let portal =
            portal.map(|attributes| DirEntry { name: CONTROL_DIRECTORY_NAME.into(), attributes });
        top.entries = Vec::from_iter(top.entries.by_ref().chain(portal)).into_iter();
    }
    while let Some(level) = levels.last_mut() {
        let Some(entry) = level.entries.next() else {
            // A directory gets its mode and times last: filling it would disturb or defeat them.
            let Some(done) = levels.pop() else { break };
            walk.finish(&done.path, inode::Place::Open(done.handle.as_fd()), &done.attributes);
            continue;
        };
        let path = level.path.join(&entry.name);
        if is_wanted(&path, entry.attributes.id) {
            let deeper = walk.make(level.handle.as_fd(), &entry, &path);
            levels.extend(walk.note(&path, deeper).flatten());
        }
    }
    let synced = rustix::fs::syncfs(&walk.top).map_err(io::Error::from);
    walk.note("/".as_ref(), synced);
    walk.tally
}

impl Walk<'_> {
    fn note<T>(&mut self, path: &Path, result: io::Result<T>) -> Option<T> {
        result.map_err(|error| self.tally.problems.push((path.into(), error.to_string()))).ok()
    }

    fn enter(
        &self,
        parent: BorrowedFd,
        name: &Path,
        path: PathBuf,
        attributes: Attributes,
    ) -> io::Result<Level> {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = rustix::fs::openat(parent, name, flags, Mode::empty())?;
        if attributes.id != InodeId::ROOT && self.first_names.contains_key(&attributes.id) {
            return Err(io::Error::other(
                "the metadata gives this directory a second name, so it is saved only once",
            ));
        }
        let entries = self.volume.list(attributes.id).map_err(io::Error::other)?.into_iter();
        Ok(Level { path, handle, attributes, entries })
    }

    /// Returns a directory, for the caller to fill.
    fn make(
        &mut self,
        parent: BorrowedFd,
        entry: &DirEntry,
        path: &Path,
    ) -> io::Result<Option<Level>> {
        let DirEntry { name, attributes } = entry;
        if attributes.kind == FileKind::Directory {
            match rustix::fs::mkdirat(parent, name, Mode::RWXU) {
                Err(rustix::io::Errno::EXIST) if path == Path::new("/lost+found") => {}
                made => made?,
            }
            let level = self.enter(parent, name.as_ref(), path.into(), *attributes)?;
            self.first_names.insert(attributes.id, PathBuf::new());
            return Ok(Some(level));
        }
        if let Some(first) = self.first_names.get(&attributes.id) {
            let linked = rustix::fs::linkat(&self.top, first, parent, name, AtFlags::empty());
            let linked = linked.map_err(|error| {
                io::Error::other(format!("its hard link ({error}), so it is a copy"))
            });
            if self.note(path, linked).is_some() {
                self.tally.saved += 1;
                return Ok(None);
            }
        }
        let file = inode::make(self.volume, parent, name, attributes, |bytes| {
            self.tally.bytes += bytes;
            let seconds = self.started.elapsed().as_secs_f64();
            self.display.show(
                "extract",
                Progress { done_bytes: self.tally.bytes, total_bytes: self.total_bytes, seconds },
            );
        })?;
        let place = file
            .as_ref()
            .map_or(inode::Place::Named(parent, name), |file| inode::Place::Open(file.as_fd()));
        self.finish(path, place, attributes);
        if attributes.links > 1 {
            self.first_names.entry(attributes.id).or_insert_with(|| path.iter().skip(1).collect());
        }
        Ok(None)
    }

    fn finish(&mut self, path: &Path, place: inode::Place, attributes: &Attributes) {
        let (owner_kept, problems) = inode::restore(self.volume, place, attributes);
        // The top has no name.
        self.tally.saved += usize::from(attributes.id != InodeId::ROOT);
        self.tally.owners_changed += usize::from(!owner_kept);
        self.tally.problems.extend(problems.into_iter().map(|problem| (path.into(), problem)));
    }
}
