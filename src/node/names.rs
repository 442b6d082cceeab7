//! The names of a node's files, relative to its directory. They are part of the format.
//!
//! A bucket uses the same names for packs, and names of its own for the rest.

use super::lock_owner::LockOwner;
use crate::config::node::MAX_BALLAST_FILES;
use crate::format::pack::{PackId, PackName};
use crate::format::superblock::Rank;

pub(crate) const LABEL: &str = "label";
/// The directory of the superblock, the journals and the owner file, and of every file that is
/// still being written, packs included. The volume's metadata is not here, but in packs like any
/// data.
pub(crate) const META_DIR: &str = "meta";
/// The directory of the published packs. It is called `shards`, since a pack's file on one node
/// consists of that node's shards.
pub(crate) const PACK_DIR: &str = "shards";
/// The directory of the *groups*, which hold the packs of a large volume.
pub(crate) const GROUPS_DIR: &str = "shards/groups";
const GROUPS: u64 = 64;
/// So many pack numbers in a row share a group.
const NUMBERS_PER_TURN: u64 = 1 << 16;
/// The superblock's file is called `root`.
pub(crate) const SUPERBLOCK: &str = "meta/root";
pub(super) const TEMPORARY_SUPERBLOCK: &str = "meta/root.new";
/// The label's name while it is being written. Recovery also uses it for its copy of a superblock,
/// whose own temporary name is taken then.
pub(super) const TEMPORARY_LABEL: &str = "meta/label.new";
const JOURNAL_PREFIX: &str = "journal-";
const COPY_PREFIX: &str = "copy-";
pub(crate) const TEMPORARY_SUFFIX: &str = ".new";

fn group_dir(group: u64) -> String {
    format!("{GROUPS_DIR}/{group:02x}")
}

/// The directories of all groups, whether or not they exist.
pub(crate) fn group_dirs() -> impl Iterator<Item = String> {
    (0..GROUPS).map(group_dir)
}

pub(super) fn is_group_dir(path: &str) -> bool {
    let name = path.strip_prefix(GROUPS_DIR).and_then(|rest| rest.strip_prefix('/'));
    let group = name.and_then(|name| u64::from_str_radix(name, 16).ok());
    group.is_some_and(|group| group < GROUPS && group_dir(group) == path)
}

/// The directory of a pack's file.
pub(super) fn pack_dir(name: PackName) -> String {
    match (PackId::FIRST_GROUPED..PackId::FIRST_METADATA).contains(&name.pack) {
        true => group_dir(name.pack.0 / NUMBERS_PER_TURN % GROUPS),
        false => PACK_DIR.into(),
    }
}

pub(crate) fn pack_path(name: PackName) -> String {
    format!("{}/{name}", pack_dir(name))
}

/// Returns the pack whose file belongs at `path`.
pub(super) fn parse_pack_path(path: &str) -> Option<PackName> {
    let (dir, file_name) = path.rsplit_once('/')?;
    PackName::parse(file_name).filter(|name| pack_dir(*name) == dir)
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

/// Returns the file name of one piece of the ballast, without its directory.
pub(super) fn ballast_name(piece: u64) -> String {
    format!("ballast-{piece:x}")
}

pub(super) fn is_ballast_name(name: &str) -> bool {
    (0..MAX_BALLAST_FILES).any(|piece| ballast_name(piece) == name)
}

/// Whether epsfs gives this name to a file in a node's subdirectories.
pub(crate) fn is_ours(name: &str) -> bool {
    let name = name.strip_suffix(TEMPORARY_SUFFIX).unwrap_or(name);
    matches!(name, "root" | LABEL)
        || is_ballast_name(name)
        || journal_rank(name).is_some()
        || LockOwner::parse(name).is_some()
        || PackName::parse(name.strip_prefix(COPY_PREFIX).unwrap_or(name)).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_data_packs_with_numbers_that_no_earlier_version_gave_out_lie_in_groups() {
        for (pack, dir) in [
            (0xffff, "shards"),
            (0x1_0000, "shards"),
            (0xff_ffff_ffff, "shards"),
            (0x100_0000_0000, "shards/groups/00"),
            (0x100_007f_ffff, "shards/groups/3f"),
            (PackId::FIRST_METADATA.0 + 0x1_0000, "shards"),
        ] {
            let name = PackName { pack: PackId(pack), epoch: 1 << 40, attempt_id: None };
            assert_eq!(pack_path(name), format!("{dir}/{name}"));
            assert_eq!(parse_pack_path(&pack_path(name)), Some(name));
            assert_eq!(parse_pack_path(&format!("shards/groups/02/{name}")), None);
        }
    }

    #[test]
    fn a_name_that_only_begins_like_ours_is_foreign() {
        assert!(["ballast-0", "ballast-f"].into_iter().all(is_ballast_name));
        assert!(is_ours("journal-00000001-00000002.new"));
        for name in
            ["groups", "ballast", "ballast.txt", "ballast-0.bak", "journal-x", "copy-x", "holder-x"]
        {
            assert!(!is_ballast_name(name) && !is_ours(name), "{name}");
        }
    }
}
