//! Reads the command line of the mount(8) process that started this one.
//!
//! mount(8) does not tell its helpers about `-a`, `suid` or `dev`. It assumes that the last two are
//! every file system's default, but an epsfs mount has them only on request.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};

use super::mount_options::split;

/// The flags of mount(8) that take no value. Several may share one word.
const SWITCHES: &[u8] = b"acfFilnrsvw";

/// Returns the parent's arguments, separated by zero bytes, if the parent is mount(8) run by root.
fn command_line() -> Option<Vec<u8>> {
    let parent = format!("/proc/{}", std::os::unix::process::parent_id());
    let read = |name| std::fs::read(format!("{parent}/{name}")).unwrap_or_default();
    (read("comm") == b"mount\n" && rustix::process::getuid().is_root()).then(|| read("cmdline"))
}

/// Whether the parent is `mount -a`, which skips what is mounted already.
pub(crate) fn is_mounting_all() -> bool {
    let says_all = |word: &[u8]| {
        let run = word.strip_prefix(b"-").unwrap_or_default().iter();
        word == b"--all" || run.take_while(|it| SWITCHES.contains(it)).any(|it| *it == b'a')
    };
    command_line().is_some_and(|line| line.split(|byte| *byte == 0).any(says_all))
}

/// Returns `-osuid` and `-odev` if those options are on the parent's command line, or in the line
/// of fstab for this mount.
pub(crate) fn dropped_options(source: &Path, point: &Path) -> Vec<OsString> {
    let Some(line) = command_line() else { return Vec::new() };
    let words: Vec<_> = line.split(|byte| *byte == 0).collect();
    let mut fstab = Command::new("findmnt");
    fstab.args(["--fstab", "--raw", "-no", "OPTIONS", "-t", "fuse.epsfs,epsfs", "-M"]).arg(point);
    fstab.arg("-S").arg(source);
    for file in values(&words, b'T', b"--fstab") {
        fstab.arg("--tab-file").arg(OsStr::from_bytes(file));
    }
    let listed = fstab.stdin(Stdio::null()).output().map(|it| it.stdout).unwrap_or_default();
    let lists = values(&words, b'o', b"--options").into_iter().chain([&listed[..]]);
    let wanted = lists.flat_map(split).filter(|option| matches!(*option, b"suid" | b"dev"));
    wanted.map(|option| OsString::from_iter(["-o".as_ref(), OsStr::from_bytes(option)])).collect()
}

/// Returns all values that a command line gives to a flag, in its short or long form.
fn values<'a>(words: &[&'a [u8]], short: u8, long: &[u8]) -> Vec<&'a [u8]> {
    let value = |(index, word): (usize, &&'a [u8])| {
        let rest = match word.strip_prefix(long) {
            Some([]) => &[],
            Some(rest) => rest.strip_prefix(b"=")?,
            None => {
                let run = word.strip_prefix(b"-")?;
                let start = run.iter().position(|letter| !SWITCHES.contains(letter))?;
                run[start..].strip_prefix(&[short])?
            }
        };
        if rest.is_empty() { words.get(index + 1).copied() } else { Some(rest) }
    };
    words.iter().enumerate().filter_map(value).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn finds_a_flags_values_however_they_are_written() {
        let line = "mount -o a -ob -vo c --options d --options=e --options-mode x -tfoo /o";
        let words = Vec::from_iter(line.split(' ').map(str::as_bytes));
        assert_eq!(super::values(&words, b'o', b"--options").concat(), b"abcde");
    }
}
