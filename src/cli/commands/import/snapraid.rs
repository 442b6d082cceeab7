//! Recognises SnapRAID's content and parity files, and the disks that it protects.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::exclusions::begins_with;
use super::sources::Source;
use crate::text;

const CONTENT_MAGIC: &[u8] = b"SNAPCNT";
const CONFIGURATION: &str = "/etc/snapraid.conf";

/// Whether a regular file is one of SnapRAID's. A content file may have any name, and is known by
/// its first bytes. A parity file has only its name.
pub(super) fn is_its_file(dir: impl AsFd, name: &OsStr) -> bool {
    let text = String::from_utf8_lossy(name.as_bytes()).to_lowercase();
    let stem = text.trim_end_matches(".lock").trim_end_matches(".tmp");
    text.contains("snapraid") && (stem.ends_with("parity") || stem.ends_with(".content"))
        || text.contains("content") && begins_with(dir, name, CONTENT_MAGIC)
}

/// The data disks that a configuration file names.
fn data_disks(configuration: &str) -> impl Iterator<Item = &Path> {
    configuration.lines().filter_map(|line| {
        let (keyword, rest) = line.trim().split_once(char::is_whitespace)?;
        let (_name, path) = rest.trim_start().split_once(char::is_whitespace)?;
        matches!(keyword, "data" | "disk").then(|| Path::new(path.trim_start()))
    })
}

/// Finds a file outside a source which shows that SnapRAID protects it: the configuration, or one
/// of SnapRAID's files further up on the source's disk.
pub(super) fn sign_above(source: &Source) -> Option<String> {
    let configuration = std::fs::read(CONFIGURATION).unwrap_or_default();
    let overlaps = |disk: &Path| source.path().starts_with(disk) || disk.starts_with(source.path());
    if data_disks(&String::from_utf8_lossy(&configuration)).any(overlaps) {
        return Some(CONFIGURATION.into());
    }
    let above = source.path().ancestors().skip(1);
    let on_disk = |dir: &&Path| dir.starts_with(&source.mount.point);
    let entries =
        above.take_while(on_disk).filter_map(|dir| dir.read_dir().ok()).flatten().flatten();
    let files = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
    let is_its = |path: &std::path::PathBuf| {
        let dir = path.parent().and_then(|dir| std::fs::File::open(dir).ok());
        dir.zip(path.file_name()).is_some_and(|(dir, name)| is_its_file(dir, name))
    };
    files.map(|entry| entry.path()).find(is_its).map(text::unicode)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_data_disks_of_a_configuration() {
        let text =
            "parity /p/snapraid.parity\n#data d0 /old\r\n data  d1\t/mnt/disk 1/ \r\ndisk d2 /b";
        assert!(data_disks(text).eq(["/mnt/disk 1", "/b"].map(Path::new)));
    }
}
