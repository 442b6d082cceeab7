//! The names of the files in a node, and how one is replaced safely.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::ops::Range;

use super::backend::SalvagedBytes;
use super::io::buffer::PAGE_BYTES;
use super::lock_owner;
use super::storage::{AccessPattern, NameVisitor, StorageDir, StorageFile};
use crate::error::sift;
use crate::format::codec::VALUE_LIMIT_BYTES;
use crate::format::files::{SuperblockFile, parse_superblock};
use crate::format::pack::PackName;
use crate::format::superblock::Rank;
use crate::runtime;

pub(crate) const LABEL: &str = "label";
pub(crate) const META_DIR: &str = "meta";
pub(crate) const PACK_DIR: &str = "shards";
pub(crate) const SUPERBLOCK: &str = "meta/root";
pub(super) const BALLAST_PREFIX: &str = "ballast";
pub(crate) const MAX_BALLAST_FILES: u64 = 16;
const TEMPORARY_SUPERBLOCK: &str = "meta/root.new";
/// The unfinished name of the label, and of a root that cannot use its own.
pub(super) const SPARE: &str = "meta/label.new";
const JOURNAL_PREFIX: &str = "journal-";
const COPY_PREFIX: &str = "copy-";
pub(crate) const TEMPORARY_SUFFIX: &str = ".new";

const SHORT_LISTING: usize = 4096;

pub(crate) fn pack_path(name: PackName) -> String {
    format!("{PACK_DIR}/{name}")
}

/// Unfinished packs lie apart, so that finding them takes no listing of all the others.
pub(super) fn temporary_pack_path(name: PackName) -> String {
    format!("{META_DIR}/{name}{TEMPORARY_SUFFIX}")
}

/// Where an unfinished pack that has turned out to be whole is written afresh.
pub(super) fn copy_path(name: PackName) -> String {
    format!("{META_DIR}/{COPY_PREFIX}{name}{TEMPORARY_SUFFIX}")
}

pub(crate) fn journal_path((epoch, generation): Rank) -> String {
    format!("{META_DIR}/{JOURNAL_PREFIX}{epoch:08x}-{generation:08x}")
}

/// The rank in a journal's file name.
pub(crate) fn journal_rank(file_name: &str) -> Option<Rank> {
    let (epoch, generation) = file_name.strip_prefix(JOURNAL_PREFIX)?.split_once('-')?;
    Some((u64::from_str_radix(epoch, 16).ok()?, u64::from_str_radix(generation, 16).ok()?))
}

/// Makes calls that do not depend on each other. A server gets them all at once, which saves round trips.
pub(super) fn side_by_side<T: Send, R: Send, const N: usize>(
    dir: &dyn StorageDir,
    items: [T; N],
    call: impl Fn(T) -> R + Sync,
) -> [R; N] {
    at_once_if(!dir.is_local(), items, call)
}

fn at_once_if<T: Send, R: Send, const N: usize>(
    is_remote: bool,
    items: [T; N],
    call: impl Fn(T) -> R + Sync,
) -> [R; N] {
    if !is_remote {
        return items.map(call);
    }
    let mut results = runtime::parallel_map(items, call).into_iter();
    std::array::from_fn(|_| results.next().expect("one for each"))
}

/// The same for two calls of different kinds.
pub(super) fn both<A: Send, B: Send>(
    dir: &dyn StorageDir,
    first: impl Fn() -> A + Sync,
    second: impl Fn() -> B + Sync,
) -> (A, B) {
    both_if(!dir.is_local(), first, second)
}

pub(super) fn both_if<A: Send, B: Send>(
    is_remote: bool,
    first: impl Fn() -> A + Sync,
    second: impl Fn() -> B + Sync,
) -> (A, B) {
    let call = |is_first: bool| (is_first.then(&first), (!is_first).then(&second));
    let [(a, _), (_, b)] = at_once_if(is_remote, [true, false], call);
    a.zip(b).expect("each has been called")
}

/// Durably gives `name` this content. A crash leaves the old content or the new, and a file
/// whose write or sync failed never gets the name.
pub(crate) fn publish(dir: &dyn StorageDir, name: &str, bytes: &[u8]) -> io::Result<()> {
    publish_if(dir, name, bytes, || Ok(()))
}

/// Like `publish`, with a last test just before the file gets its name.
pub(crate) fn publish_if(
    dir: &dyn StorageDir,
    name: &str,
    bytes: &[u8],
    test: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    // Nothing is created at the top level: that may be a mount point.
    let (subdir, temporary) = match name.split_once('/') {
        Some((subdir, _)) => (subdir, format!("{name}{TEMPORARY_SUFFIX}")),
        None => (".", SPARE.into()),
    };
    let file = dir.create(&temporary, AccessPattern::Scattered)?;
    let written = file.write_at(&[bytes], 0).and_then(|()| file.sync()).and_then(|()| test());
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
    let (content, name) = both(dir, || file.sync(), || dir.sync(subdir));
    content.and(name)
}

pub(crate) fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

pub(crate) fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// A subdirectory that is not there has no names.
pub(super) fn scan_if_present(
    dir: &dyn StorageDir,
    subdir: &str,
    visit: &mut NameVisitor,
) -> io::Result<()> {
    dir.scan(subdir, visit).or_else(|error| if is_absent(&error) { Ok(()) } else { Err(error) })
}

/// Its first few thousand names, which are all but for a large node's packs.
pub(crate) fn list_if_present(dir: &dyn StorageDir, subdir: &str) -> io::Result<Vec<OsString>> {
    let mut names = Vec::new();
    scan_if_present(dir, subdir, &mut |name| {
        names.push(name.to_owned());
        Ok(names.len() < SHORT_LISTING)
    })?;
    Ok(names)
}

/// Reads a label or a root.
pub(crate) fn read_small(dir: &dyn StorageDir, name: &str) -> io::Result<Vec<u8>> {
    let file = dir.open(name, AccessPattern::Scattered)?;
    let mut bytes = vec![0; file.len()?.min(VALUE_LIMIT_BYTES as u64) as usize];
    file.read_at(&mut bytes, 0)?;
    Ok(bytes)
}

/// Whether a root file under its temporary name was written whole, and after the other. A backup
/// that is refreshed without deleting may keep an older one.
fn is_newer_root(unnamed: &[u8], named: &io::Result<Vec<u8>>) -> bool {
    let age = |bytes: &[u8]| {
        let SuperblockFile { label, superblock: root, .. } = parse_superblock(bytes).ok()?;
        Some((root.rank(), root.cluster.claimed, label.layout.revision))
    };
    age(unnamed) > named.as_ref().ok().and_then(|named| age(named))
}

/// The root file under its temporary name, if that is the newer.
pub(super) fn read_temporary_superblock(dir: &dyn StorageDir) -> io::Result<Option<Vec<u8>>> {
    let Ok(unnamed) = sift(read_small(dir, TEMPORARY_SUPERBLOCK))? else { return Ok(None) };
    Ok(is_newer_root(&unnamed, &sift(read_small(dir, SUPERBLOCK))?).then_some(unnamed))
}

/// The newest root file. A server's power cut may have undone its rename.
pub(crate) fn read_superblock(dir: &dyn StorageDir) -> io::Result<Vec<u8>> {
    let [unnamed, named] =
        side_by_side(dir, [TEMPORARY_SUPERBLOCK, SUPERBLOCK], |name| sift(read_small(dir, name)));
    let (unnamed, named) = (unnamed?, named?);
    unnamed.ok().filter(|unnamed| is_newer_root(unnamed, &named)).map_or(named, Ok)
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

/// Whether epsfs gives this name to a file in a node's subdirectories.
pub(crate) fn is_ours(name: &str) -> bool {
    let name = name.strip_suffix(TEMPORARY_SUFFIX).unwrap_or(name);
    matches!(name, "root" | LABEL)
        || name.starts_with(BALLAST_PREFIX)
        || name.starts_with(JOURNAL_PREFIX)
        || name.starts_with(COPY_PREFIX)
        || name.starts_with(lock_owner::PREFIX)
        || PackName::parse(name).is_some()
}
