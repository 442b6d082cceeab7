//! Finds out what mount(8) was given and tells no helper: `-a`, and `suid` and `dev`. It takes those
//! two for every file system's default, but a volume has them only if they are asked for.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};

use super::options::split;

/// mount(8)'s flags that take no value. Several may share one word.
const SWITCHES: &[u8] = b"acfFilnrsvw";

/// The words of root's mount(8), with zeros between, if that has started this process.
fn command_line() -> Option<Vec<u8>> {
    let parent = format!("/proc/{}", std::os::unix::process::parent_id());
    let read = |name| std::fs::read(format!("{parent}/{name}")).unwrap_or_default();
    (read("comm") == b"mount\n" && rustix::process::getuid().is_root()).then(|| read("cmdline"))
}

/// Whether this is `mount -a`, which leaves alone what is mounted already.
pub(super) fn is_mounting_all() -> bool {
    let says_all = |word: &[u8]| {
        let run = word.strip_prefix(b"-").unwrap_or_default().iter();
        word == b"--all" || run.take_while(|it| SWITCHES.contains(it)).any(|it| *it == b'a')
    };
    command_line().is_some_and(|line| line.split(|byte| *byte == 0).any(says_all))
}

/// As arguments, those of `suid` and `dev` that are on its command line, or in fstab's line for this mount.
pub(super) fn options(source: &Path, point: &Path) -> Vec<OsString> {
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

/// The values that a command line gives to a flag.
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
