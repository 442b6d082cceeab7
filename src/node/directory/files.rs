//! Replaces, syncs, lists, removes and salvages the files in a node's directory. It takes no locks.

use std::io::{self, ErrorKind};
use std::ops::Range;

use crate::error::separate_shortage;
use crate::node::backend::SalvagedBytes;
use crate::node::io::buffer::PAGE_BYTES;
use crate::node::io::parallel::{join_parallel_if, map_parallel_if};
use crate::node::names::{TEMPORARY_LABEL, TEMPORARY_SUFFIX};
use crate::node::storage::{AccessPattern, StorageDir, StorageFile, list_if_present};

/// Makes independent calls on a directory: in parallel on a network mount, and in turn on a local
/// disk.
pub(super) fn map_all<T: Send, R: Send, const N: usize>(
    dir: &dyn StorageDir,
    items: [T; N],
    call: impl Fn(T) -> R + Sync,
) -> [R; N] {
    map_parallel_if(!dir.is_local(), items, call)
}

/// Makes two independent calls as `map_all` does. Their results may have different types.
pub(super) fn join<A: Send, B: Send>(
    dir: &dyn StorageDir,
    first: impl Fn() -> A + Sync,
    second: impl Fn() -> B + Sync,
) -> (A, B) {
    join_parallel_if(!dir.is_local(), first, second)
}

/// Durably gives `name` this content. A crash leaves the old content or the new, and a file whose
/// write or sync has failed never gets the name.
pub(super) fn publish(dir: &dyn StorageDir, name: &str, bytes: &[u8]) -> io::Result<()> {
    publish_if(dir, name, bytes, || Ok(()))
}

/// Publishes a file as `publish` does, unless `check` fails just before the rename.
pub(super) fn publish_if(
    dir: &dyn StorageDir,
    name: &str,
    bytes: &[u8],
    check: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    // The label's temporary file is not created at the top level, because that may be a mount
    // point.
    let (subdir, temporary) = match name.split_once('/') {
        Some((subdir, _)) => (subdir, format!("{name}{TEMPORARY_SUFFIX}")),
        None => (".", TEMPORARY_LABEL.into()),
    };
    let file = dir.create(&temporary, AccessPattern::Scattered)?;
    let written = file.write_at(&[bytes], 0).and_then(|()| file.sync()).and_then(|()| check());
    if let Err(error) = written.and_then(|()| dir.rename(&temporary, name)) {
        drop(file);
        let _ = dir.remove(&temporary);
        return Err(error);
    }
    sync_name(dir, subdir, &*file)
}

/// Makes the new name of a renamed file durable.
pub(super) fn sync_name(
    dir: &dyn StorageDir,
    subdir: &str,
    file: &dyn StorageFile,
) -> io::Result<()> {
    // sshfs answers a directory's sync without passing it on. The server keeps the new name if the
    // file is synced under that name.
    if dir.is_local() { dir.sync(subdir) } else { sync_new(dir, subdir, file) }
}

/// Makes a new file and its name durable.
pub(super) fn sync_new(
    dir: &dyn StorageDir,
    subdir: &str,
    file: &dyn StorageFile,
) -> io::Result<()> {
    let (content, name) = join(dir, || file.sync(), || dir.sync(subdir));
    content.and(name)
}

/// Reads `range` of a file from the disk itself, as far as the file goes. A page that cannot be
/// read is filled with zeros, so that a bad sector costs only its own page.
pub(super) fn salvage(
    open: impl Fn() -> io::Result<Box<dyn StorageFile>>,
    range: Range<u64>,
) -> io::Result<SalvagedBytes> {
    let (file, mut fault) = (open()?, None);
    file.drop_cached_pages();
    let mut bytes = vec![0; file.len()?.min(range.end).saturating_sub(range.start) as usize];
    if separate_shortage(file.read_at(&mut bytes, range.start))?.is_err() {
        // The file is opened again, because a mount that has lost its connection fails the files
        // that were open.
        let file = open()?;
        file.drop_cached_pages();
        for (page, offset) in bytes.chunks_mut(PAGE_BYTES).zip(range.step_by(PAGE_BYTES)) {
            if let Err(error) = separate_shortage(file.read_at(page, offset))? {
                page.fill(0);
                fault = Some(error);
            }
        }
        // If the whole disk has gone, the zeros say nothing about the file, and this call fails.
        open()?;
    }
    Ok(SalvagedBytes { bytes, withheld: None, fault })
}

/// Returns the last error among attempts to remove files. A file that was not there is no failure.
pub(super) fn last_failure(results: impl Iterator<Item = io::Result<()>>) -> io::Result<()> {
    let errors = results.filter_map(Result::err);
    errors.filter(|error| error.kind() != ErrorKind::NotFound).last().map_or(Ok(()), Err)
}

/// Tries to remove each of the files, even after one has failed.
pub(super) fn remove_all(
    dir: &dyn StorageDir,
    paths: impl IntoIterator<Item = impl AsRef<str>>,
) -> io::Result<()> {
    last_failure(paths.into_iter().map(|path| dir.remove(path.as_ref())))
}

/// Returns what `parse` makes of the names in a subdirectory, skipping those that it rejects.
pub(super) fn list_parsed<T>(
    dir: &dyn StorageDir,
    subdir: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> io::Result<Vec<T>> {
    Ok(list_if_present(dir, subdir)?.iter().filter_map(|name| parse(name.to_str()?)).collect())
}
