//! The files of one simulated disk. What was written is kept apart from what was synced, so that a
//! power cut can lose, tear or reorder the difference.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::node::lock_owner;
use crate::node::storage::FileStamp;

const SECTOR_BYTES: usize = 512;
const BLOCK_BYTES: usize = 4096;

/// The bytes of one file.
#[derive(Clone, Default)]
pub(super) struct FileContent {
    /// What a read sees.
    pub written: Vec<u8>,
    /// A read that covers this offset fails.
    pub bad_byte: Option<usize>,
    synced: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
    changes: u64,
}

fn overlay(target: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    target.resize(target.len().max(offset + bytes.len()), 0);
    target[offset..][..bytes.len()].copy_from_slice(bytes);
}

impl FileContent {
    pub fn write(&mut self, offset: usize, bytes: Vec<u8>) {
        overlay(&mut self.written, offset, &bytes);
        self.changes += 1;
        self.unsynced.push((offset, bytes));
    }

    pub fn sync(&mut self) {
        self.unsynced
            .drain(..)
            .for_each(|(offset, bytes)| overlay(&mut self.synced, offset, &bytes));
        self.synced.truncate(self.written.len());
    }

    pub fn cut(&mut self, len: usize) {
        self.written.truncate(len);
        self.changes += 1;
    }

    /// Fails a sync as Linux does: the pages stay readable, count as clean, and never reach the
    /// disk.
    pub fn fail_sync(&mut self) {
        self.unsynced.clear();
    }

    /// Changes the bytes on the disk, and in the cache too.
    pub fn rot(&mut self, change: impl Fn(&mut Vec<u8>)) {
        change(&mut self.written);
        change(&mut self.synced);
        self.changes += 1;
    }

    fn cut_power(&mut self, rng: &mut Rng) {
        rng.shuffle(&mut self.unsynced);
        for (offset, bytes) in self.unsynced.drain(..) {
            // A generator of its own keeps the run the same whatever the write's length.
            let (fate, mut rng) = (rng.u8(0..3), rng.fork());
            for (index, sector) in bytes.chunks(SECTOR_BYTES).enumerate() {
                let at = offset + index * SECTOR_BYTES;
                match if fate == 2 { rng.u8(0..8) } else { fate } {
                    0 | 3 => {}
                    2 => overlay(&mut self.synced, at, &vec![rng.u8(..); sector.len()]),
                    _ => overlay(&mut self.synced, at, sector),
                }
            }
        }
        self.written = self.synced.clone();
    }
}

/// What a name refers to: an index into `Media::files`, or `None` for a directory.
pub(super) type Entry = Option<usize>;

/// A change of names that reaches the disk whole or not at all.
#[derive(Clone)]
struct Relink {
    remove: Option<String>,
    add: Option<(String, Entry)>,
}

impl Relink {
    fn apply(&self, names: &mut BTreeMap<String, Entry>) {
        self.remove.iter().for_each(|name| _ = names.remove(name));
        names.extend(self.add.clone());
    }
}

/// The subdirectory that a name lies in, or `.`.
pub(super) fn parent(name: &str) -> &str {
    name.rsplit_once('/').map_or(".", |(subdir, _)| subdir)
}

/// A node's directory. Names are paths from that directory, such as `meta/root`.
#[derive(Clone, Default)]
pub(super) struct Media {
    pub names: BTreeMap<String, Entry>,
    pub files: Vec<FileContent>,
    synced_names: BTreeMap<String, Entry>,
    unsynced: Vec<Relink>,
    /// How often each directory's names have changed.
    changes: BTreeMap<String, u64>,
}

impl Media {
    /// Removes one name and adds another atomically. The change is not durable yet.
    pub fn relink(&mut self, remove: Option<&str>, add: Option<(&str, Entry)>) {
        let change = Relink {
            remove: remove.map(Into::into),
            add: add.map(|(name, entry)| (name.into(), entry)),
        };
        for name in remove.into_iter().chain(add.map(|(name, _)| name)) {
            *self.changes.entry(parent(name).into()).or_default() += 1;
        }
        change.apply(&mut self.names);
        self.unsynced.push(change);
    }

    /// A value that changes whenever the file or directory does.
    pub fn stamp(&self, name: &str) -> Option<FileStamp> {
        Some(match *self.names.get(name)? {
            Some(file) => [file as u64, self.files[file].changes, 0, 0],
            None => [self.changes.get(name).copied().unwrap_or(0), 0, 0, 1],
        })
    }

    /// Makes the changes of the names that `is_meant` selects durable.
    pub fn sync_names(&mut self, is_meant: impl Fn(&str) -> bool) {
        // Syncing a rename also syncs the change that created its old name.
        let (mut needed, mut are_synced) = (Vec::new(), Vec::new());
        for change in self.unsynced.iter().rev() {
            let name = change.add.as_ref().map(|(name, _)| name).or(change.remove.as_ref());
            let is_synced = name.is_some_and(|name| is_meant(name) || needed.contains(&name));
            needed.extend(change.remove.iter().filter(|_| is_synced));
            are_synced.push(is_synced);
        }
        self.unsynced
            .extract_if(.., |_| are_synced.pop().unwrap())
            .for_each(|change| change.apply(&mut self.synced_names));
    }

    /// Makes a file's name durable, with all earlier changes of names, as a journalling file system
    /// does when the file is synced.
    pub fn sync_name_of(&mut self, file: usize) {
        let names_it =
            |change: &Relink| change.add.as_ref().is_some_and(|(_, it)| *it == Some(file));
        let end = self.unsynced.iter().rposition(names_it).map_or(0, |last| last + 1);
        self.unsynced.drain(..end).for_each(|change| change.apply(&mut self.synced_names));
    }

    /// Damages one random file: flips a bit, truncates, empties or removes it, or gives it another
    /// file's bytes.
    pub fn damage(&mut self, rng: &mut Rng) {
        // An owner file's name is random, and must not decide which file is hit.
        let lasting = self.names.iter().filter(|(name, _)| !name.contains(lock_owner::PREFIX));
        let files: Vec<_> =
            lasting.filter_map(|(name, file)| Some((name.clone(), (*file)?))).collect();
        let Some(((name, file), (_, other))) = rng.choice(&files).zip(rng.choice(&files)) else {
            return;
        };
        let (share, bit, other) = (rng.f64(), 1 << rng.u8(..8), self.files[*other].written.clone());
        let place = move |bytes: &Vec<u8>| (bytes.len() as f64 * share) as usize;
        let content = &mut self.files[*file];
        match rng.u8(..8) {
            0 => self.relink(Some(name), None),
            1 => content.rot(|bytes| bytes.truncate(place(bytes))),
            2 => content.rot(Vec::clear),
            3 => content.rot(|bytes| bytes.clone_from(&other)),
            _ => content.rot(|bytes| {
                let at = place(bytes);
                bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= bit);
            }),
        }
    }

    pub fn used_bytes(&self) -> usize {
        let files = self.names.values().flatten();
        files.map(|&file| self.files[file].written.len().next_multiple_of(BLOCK_BYTES)).sum()
    }

    pub fn cut_power(&mut self, rng: &mut Rng) {
        self.unsynced
            .drain(..)
            .filter(|_| rng.bool())
            .for_each(|change| change.apply(&mut self.synced_names));
        let before = self.synced_names.clone();
        self.synced_names
            .retain(|name, _| parent(name) == "." || before.contains_key(parent(name)));
        // A name that should have gone must not share its file with the name that replaced it.
        let mut files = Vec::new();
        for file in self.synced_names.values_mut().flatten() {
            self.files[*file].cut_power(rng);
            files.push(self.files[*file].clone());
            *file = files.len() - 1;
        }
        (self.files, self.names) = (files, self.synced_names.clone());
    }
}
