//! Reads a directory's superblock, and recovers it when a power cut has undone its rename.
//!
//! A superblock that is complete under its temporary name may have been acknowledged, so it counts
//! if it is newer than the one under the real name. This module takes no locks.

use std::io;

use super::files::{list_parsed, map_all, sync_name};
use crate::error::separate_shortage;
use crate::format::files::{SuperblockFile, parse_superblock};
use crate::format::pack::PackName;
use crate::node::io::errors::is_out_of_space;
use crate::node::names::{
    META_DIR, SUPERBLOCK, TEMPORARY_LABEL, TEMPORARY_SUFFIX, TEMPORARY_SUPERBLOCK, is_ours,
};
use crate::node::storage::{AccessPattern, StorageDir, read_small};

/// Whether the temporary superblock is intact and newer than the current one. It may be older, in a
/// backup that is refreshed without deleting files.
fn is_newer(temporary: &[u8], current: &io::Result<Vec<u8>>) -> bool {
    let age = |bytes: &[u8]| {
        let SuperblockFile { label, superblock, .. } = parse_superblock(bytes).ok()?;
        Some((superblock.rank(), superblock.cluster.claimed, label.layout.revision))
    };
    age(temporary) > current.as_ref().ok().and_then(|current| age(current))
}

/// Returns the superblock under the temporary name, if that is the newer one.
fn read_temporary_superblock(dir: &dyn StorageDir) -> io::Result<Option<Vec<u8>>> {
    let Ok(temporary) = separate_shortage(read_small(dir, TEMPORARY_SUPERBLOCK))? else {
        return Ok(None);
    };
    Ok(is_newer(&temporary, &separate_shortage(read_small(dir, SUPERBLOCK))?).then_some(temporary))
}

/// Returns the newest superblock file, under whichever name it has.
pub(super) fn read_superblock(dir: &dyn StorageDir) -> io::Result<Vec<u8>> {
    let [temporary, current] = map_all(dir, [TEMPORARY_SUPERBLOCK, SUPERBLOCK], |name| {
        separate_shortage(read_small(dir, name))
    });
    let (temporary, current) = (temporary?, current?);
    temporary.ok().filter(|temporary| is_newer(temporary, &current)).map_or(current, Ok)
}

/// Gives a newer temporary superblock its real name, and deletes all other temporary files that are
/// not packs.
pub(super) fn recover_small_files(dir: &dyn StorageDir) -> io::Result<()> {
    let is_unfinished = |name: &str| {
        let name = name.strip_suffix(TEMPORARY_SUFFIX).filter(|name| is_ours(name))?;
        PackName::parse(name).is_none().then(|| format!("{META_DIR}/{name}"))
    };
    for path in list_parsed(dir, META_DIR, is_unfinished)? {
        let temporary = format!("{path}{TEMPORARY_SUFFIX}");
        let superblock = if path == SUPERBLOCK { read_temporary_superblock(dir)? } else { None };
        if let Some(bytes) = superblock {
            // The file's sync may have failed, and syncing it again would prove nothing. So it is
            // written anew, if there is space.
            let copy = dir.create(TEMPORARY_LABEL, AccessPattern::Scattered).and_then(|copy| {
                copy.write_at(&[&bytes], 0).and_then(|()| copy.sync()).map(|()| copy)
            });
            let (file, from) = match copy.inspect_err(|_| _ = dir.remove(TEMPORARY_LABEL)) {
                Err(error) if is_out_of_space(&error) => {
                    let file = dir.open(&temporary, AccessPattern::Scattered)?;
                    file.sync().map(|()| (file, &temporary[..]))?
                }
                copy => (copy?, TEMPORARY_LABEL),
            };
            dir.rename(from, SUPERBLOCK)?;
            sync_name(dir, META_DIR, &*file)?;
        }
        let _ = dir.remove(&temporary);
    }
    Ok(())
}
