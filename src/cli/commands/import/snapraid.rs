//! Recognises SnapRAID's content and parity files, and the disks that it protects.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::exclusions::begins_with;
use super::forecast::FileLoad;
use super::sources::Source;
use crate::admin::import::VolumeFacts;
use crate::node::host::space_number;
use crate::text;

const CONTENT_MAGIC: &[u8] = b"SNAPCNT";
const CONFIGURATION_DIR: &str = "/etc";

/// Whether a regular file is one of SnapRAID's. A content file may have any name, and is known by
/// its first bytes. A parity file has only its name.
pub(super) fn is_its_file(dir: impl AsFd, name: &OsStr) -> bool {
    let text = String::from_utf8_lossy(name.as_bytes()).to_lowercase();
    let stem = text.trim_end_matches(".lock").trim_end_matches(".tmp");
    text.contains("snapraid") && (stem.ends_with("parity") || stem.ends_with(".content"))
        || text.contains("content") && begins_with(dir, name, CONTENT_MAGIC)
}

/// The configuration files with their texts. OpenMediaVault, and owners of several arrays, have
/// `snapraid/NAME.conf` or `snapraid-NAME.conf` in place of `snapraid.conf`.
fn configurations(dir: &Path) -> BTreeMap<PathBuf, String> {
    let list = |dir: &Path| dir.read_dir().into_iter().flatten().flatten();
    let beside = list(dir).filter(|it| it.file_name().as_bytes().starts_with(b"snapraid"));
    let paths = beside.chain(list(&dir.join("snapraid"))).map(|it| it.path());
    let read = |path: PathBuf| {
        let text = String::from_utf8_lossy(&std::fs::read(&path).ok()?).into_owned();
        Some((path, text))
    };
    paths
        .filter(|it| it.extension() == Some("conf".as_ref()) && it.is_file())
        .filter_map(read)
        .collect()
}

/// The data disks that a configuration file names.
fn data_disks(configuration: &str) -> impl Iterator<Item = &Path> {
    configuration.lines().filter_map(|line| {
        let (keyword, rest) = line.trim().split_once(char::is_whitespace)?;
        let (_name, path) = rest.trim_start().split_once(char::is_whitespace)?;
        matches!(keyword, "data" | "disk").then(|| Path::new(path.trim_start()))
    })
}

/// The parity files that a configuration file names.
fn configured_parity(configuration: &str) -> impl Iterator<Item = &Path> {
    let lines = configuration.lines().filter_map(|it| it.trim().split_once(char::is_whitespace));
    let lines = lines.filter(|(key, _)| key.ends_with("parity") && !key.starts_with('#'));
    lines.flat_map(|(_, paths)| paths.trim_start().split(',')).map(Path::new)
}

/// Finds the parity files on the nodes' disks, each with what deleting it would free. They are in
/// the configuration, or lie in a directory above a node.
pub(super) fn parity_files(facts: &VolumeFacts) -> BTreeMap<PathBuf, FileLoad> {
    let configurations = configurations(CONFIGURATION_DIR.as_ref());
    let above = facts.nodes.iter().flat_map(|node| Path::new(&node.path).ancestors().skip(1));
    let above = BTreeSet::from_iter(above.filter(|dir| dir.is_absolute()));
    let entries = above.iter().filter_map(|dir| dir.read_dir().ok()).flatten().flatten();
    let named = entries.filter(|entry| {
        let name = entry.file_name().to_string_lossy().to_lowercase();
        name.contains("snapraid") && name.ends_with("parity")
    });
    let weigh = |path: PathBuf| {
        let path = path.canonicalize().ok()?;
        let freed_bytes = path.metadata().ok().filter(|it| it.is_file())?.blocks() * 512;
        let disk = space_number(File::open(path.parent()?).ok()?.as_fd()).ok()?;
        let load = FileLoad { stored_bytes: 0, disk, freed_bytes };
        facts.nodes.iter().any(|node| node.disk == disk).then_some((path, load))
    };
    let configured =
        configurations.values().flat_map(|it| configured_parity(it)).map(Path::to_owned);
    configured.chain(named.map(|entry| entry.path())).filter_map(weigh).collect()
}

/// Finds a file outside a source which shows that SnapRAID protects it: a configuration, one of
/// SnapRAID's files further up on the source's disk, or, in a move in place, a parity file.
pub(super) fn sign_outside(source: &Source, facts: &VolumeFacts) -> Option<String> {
    let is_in_place = facts.nodes.iter().any(|node| node.disk == source.disk);
    let parity =
        || parity_files(facts).into_iter().find(|it| is_in_place && it.1.disk != source.disk);
    configuration_of(source.path(), CONFIGURATION_DIR.as_ref())
        .or_else(|| file_above(source))
        .or_else(|| parity().map(|(path, _)| path))
        .map(text::unicode)
}

/// The configuration in `dir` that has a data disk in or above the `source`.
fn configuration_of(source: &Path, dir: &Path) -> Option<PathBuf> {
    let overlaps = |disk: &Path| {
        disk.canonicalize().is_ok_and(|disk| source.starts_with(&disk) || disk.starts_with(source))
    };
    configurations(dir).into_iter().find(|(_, text)| data_disks(text).any(overlaps)).map(|it| it.0)
}

fn file_above(source: &Source) -> Option<PathBuf> {
    let above = source.path().ancestors().skip(1);
    let on_disk = |dir: &&Path| dir.starts_with(&source.mount.point);
    let entries =
        above.take_while(on_disk).filter_map(|dir| dir.read_dir().ok()).flatten().flatten();
    let files = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
    let is_its = |path: &PathBuf| {
        let dir = path.parent().and_then(|dir| File::open(dir).ok());
        dir.zip(path.file_name()).is_some_and(|(dir, name)| is_its_file(dir, name))
    };
    files.map(|entry| entry.path()).find(is_its)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_parity_files_of_a_configuration() {
        let text = "parity /p/a,/q/b c\r\n#3-parity /old\n 2-parity\t/r/d\ndata d1 /parity";
        assert!(configured_parity(text).eq(["/p/a", "/q/b c", "/r/d"].map(Path::new)));
    }

    #[test]
    fn finds_each_configuration_that_names_a_source_even_by_a_link() {
        let temporary = tempfile::tempdir().unwrap();
        let dir = temporary.path().canonicalize().unwrap();
        std::fs::create_dir(dir.join("snapraid")).unwrap();
        std::fs::create_dir(dir.join("disk")).unwrap();
        std::os::unix::fs::symlink("disk", dir.join("link")).unwrap();
        for (name, counts) in [
            ("snapraid.conf", true),
            ("snapraid-2.conf", true),
            ("snapraid/a.conf", true),
            ("other.conf", false),
        ] {
            let path = dir.join(name);
            std::fs::write(&path, format!("data d1 {}/link/", dir.display())).unwrap();
            assert_eq!(
                configuration_of(&dir.join("disk/films"), &dir),
                counts.then(|| path.clone())
            );
            assert_eq!(configuration_of(&dir.join("disk2"), &dir), None);
            std::fs::remove_file(path).unwrap();
        }
    }

    #[test]
    fn reads_the_data_disks_of_a_configuration() {
        let text =
            "parity /p/snapraid.parity\n#data d0 /old\r\n data  d1\t/mnt/disk 1/ \r\ndisk d2 /b";
        assert!(data_disks(text).eq(["/mnt/disk 1", "/b"].map(Path::new)));
    }
}
