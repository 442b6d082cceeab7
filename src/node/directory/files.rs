use std::io::{self, ErrorKind};
use std::ops::Range;

use crate::error::sift;
use crate::node::backend::SalvagedBytes;
use crate::node::io::buffer::PAGE_BYTES;
use crate::node::io::parallel::{join_parallel_if, map_parallel_if};
use crate::node::names::{TEMPORARY_LABEL, TEMPORARY_SUFFIX};
use crate::node::storage::{AccessPattern, StorageDir, StorageFile, list_if_present};

/// Makes calls that do not depend on each other. A server gets them all at once, which saves round trips.
pub(super) fn map_all<T: Send, R: Send, const N: usize>(
    dir: &dyn StorageDir,
    items: [T; N],
    call: impl Fn(T) -> R + Sync,
) -> [R; N] {
    map_parallel_if(!dir.is_local(), items, call)
}

/// The same for two calls of different kinds.
pub(super) fn join<A: Send, B: Send>(
    dir: &dyn StorageDir,
    first: impl Fn() -> A + Sync,
    second: impl Fn() -> B + Sync,
) -> (A, B) {
    join_parallel_if(!dir.is_local(), first, second)
}

/// Durably gives `name` this content. A crash leaves the old content or the new, and a file
/// whose write or sync failed never gets the name.
pub(super) fn publish(dir: &dyn StorageDir, name: &str, bytes: &[u8]) -> io::Result<()> {
    publish_if(dir, name, bytes, || Ok(()))
}

/// Like `publish`, with a last test just before the file gets its name.
pub(super) fn publish_if(
    dir: &dyn StorageDir,
    name: &str,
    bytes: &[u8],
    check: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    // Nothing is created at the top level: that may be a mount point.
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

/// Makes a file's new name durable.
pub(super) fn sync_name(
    dir: &dyn StorageDir,
    subdir: &str,
    file: &dyn StorageFile,
) -> io::Result<()> {
    // sshfs answers a directory's sync without passing it on. The server keeps the new name if the
    // file is synced under it.
    if dir.is_local() { dir.sync(subdir) } else { sync_new(dir, subdir, file) }
}

/// Makes a file and its name durable.
pub(super) fn sync_new(
    dir: &dyn StorageDir,
    subdir: &str,
    file: &dyn StorageFile,
) -> io::Result<()> {
    let (content, name) = join(dir, || file.sync(), || dir.sync(subdir));
    content.and(name)
}

/// A file's bytes in `range` as the disk has them, up to its end. A page that cannot be read comes
/// back as zeros, so that it costs no more than itself.
pub(super) fn salvage(
    open: impl Fn() -> io::Result<Box<dyn StorageFile>>,
    range: Range<u64>,
) -> io::Result<SalvagedBytes> {
    let (file, mut fault) = (open()?, None);
    file.drop_cached_pages();
    let mut bytes = vec![0; file.len()?.min(range.end).saturating_sub(range.start) as usize];
    if sift(file.read_at(&mut bytes, range.start))?.is_err() {
        // A mount that has lost its connection fails the files that were open.
        let file = open()?;
        file.drop_cached_pages();
        for (page, offset) in bytes.chunks_mut(PAGE_BYTES).zip(range.step_by(PAGE_BYTES)) {
            if let Err(error) = sift(file.read_at(page, offset))? {
                page.fill(0);
                fault = Some(error);
            }
        }
        // If it is the whole disk that has gone, the zeros say nothing of the file.
        open()?;
    }
    Ok(SalvagedBytes { bytes, withheld: None, fault })
}

/// Of attempts to remove files. One that was not there is none.
pub(super) fn last_failure(results: impl Iterator<Item = io::Result<()>>) -> io::Result<()> {
    let errors = results.filter_map(Result::err);
    errors.filter(|error| error.kind() != ErrorKind::NotFound).last().map_or(Ok(()), Err)
}

pub(super) fn remove_all(
    dir: &dyn StorageDir,
    paths: impl IntoIterator<Item = impl AsRef<str>>,
) -> io::Result<()> {
    last_failure(paths.into_iter().map(|path| dir.remove(path.as_ref())))
}

pub(super) fn list_parsed<T>(
    dir: &dyn StorageDir,
    subdir: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> io::Result<Vec<T>> {
    Ok(list_if_present(dir, subdir)?.iter().filter_map(|name| parse(name.to_str()?)).collect())
}
