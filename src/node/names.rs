//! The names of a node's files, relative to its directory. They are part of the format.
//!
//! A bucket uses the same names for packs, and names of its own for the rest.

use super::lock_owner;
use crate::format::pack::PackName;
use crate::format::superblock::Rank;

pub(crate) const LABEL: &str = "label";
/// The directory of the superblock, the journals and the owner file, and of every file that is
/// still being written, packs included. The volume's metadata is not here, but in packs like any
/// data.
pub(crate) const META_DIR: &str = "meta";
/// The directory of the published packs. It is called `shards`, since a pack's file on one node
/// consists of that node's shards.
pub(crate) const PACK_DIR: &str = "shards";
/// The superblock's file is called `root`.
pub(crate) const SUPERBLOCK: &str = "meta/root";
pub(super) const BALLAST_PREFIX: &str = "ballast";
pub(super) const TEMPORARY_SUPERBLOCK: &str = "meta/root.new";
/// The label's name while it is being written. Recovery also uses it for its copy of a superblock,
/// whose own temporary name is taken then.
pub(super) const TEMPORARY_LABEL: &str = "meta/label.new";
const JOURNAL_PREFIX: &str = "journal-";
const COPY_PREFIX: &str = "copy-";
pub(crate) const TEMPORARY_SUFFIX: &str = ".new";

pub(crate) fn pack_path(name: PackName) -> String {
    format!("{PACK_DIR}/{name}")
}

/// A pack's name while it is being written. It lies apart from the published packs, so that finding
/// the unfinished ones does not take a listing of all.
pub(super) fn temporary_pack_path(name: PackName) -> String {
    format!("{META_DIR}/{name}{TEMPORARY_SUFFIX}")
}

/// The name under which recovery copies an unpublished pack that has turned out to be complete.
pub(super) fn copy_path(name: PackName) -> String {
    format!("{META_DIR}/{COPY_PREFIX}{name}{TEMPORARY_SUFFIX}")
}

pub(crate) fn journal_path(Rank { epoch, generation }: Rank) -> String {
    format!("{META_DIR}/{JOURNAL_PREFIX}{epoch:08x}-{generation:08x}")
}

/// Parses a journal's file name, without its directory.
pub(crate) fn journal_rank(file_name: &str) -> Option<Rank> {
    let (epoch, generation) = file_name.strip_prefix(JOURNAL_PREFIX)?.split_once('-')?;
    Some(Rank::new(u64::from_str_radix(epoch, 16).ok()?, u64::from_str_radix(generation, 16).ok()?))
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
