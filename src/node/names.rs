//! The names of the files in a node, and how one is replaced safely.

#[allow(deprecated)]
pub(crate) use super::bridge::MAX_BALLAST_FILES;
use super::lock_owner;
use crate::format::pack::PackName;
use crate::format::superblock::Rank;

pub(crate) const LABEL: &str = "label";
pub(crate) const META_DIR: &str = "meta";
pub(crate) const PACK_DIR: &str = "shards";
pub(crate) const SUPERBLOCK: &str = "meta/root";
pub(super) const BALLAST_PREFIX: &str = "ballast";
pub(super) const TEMPORARY_SUPERBLOCK: &str = "meta/root.new";
/// The unfinished name of the label, and of a root that cannot use its own.
pub(super) const TEMPORARY_LABEL: &str = "meta/label.new";
const JOURNAL_PREFIX: &str = "journal-";
const COPY_PREFIX: &str = "copy-";
pub(crate) const TEMPORARY_SUFFIX: &str = ".new";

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
