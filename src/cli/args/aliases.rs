//! Translates the command lines with which mount(8), umount(8) and fsck(8) call this program.
//!
//! Those tools run it through links such as `mount.fuse.epsfs`, with flags of their own.

use std::ffi::OsString;
use std::path::Path;

use super::mount_parent;

/// Returns the `epsfs` command line that means the same as `arguments`. An ordinary command line is
/// returned unchanged.
pub(crate) fn translate(arguments: Vec<OsString>) -> Vec<OsString> {
    let Some((program, rest)) = arguments.split_first() else { return arguments };
    let name = Path::new(program).file_name().unwrap_or_default().to_string_lossy();
    let words = match rest {
        [source, point, ..] if name.starts_with("mount.") => {
            let mut words = mount(rest);
            // The recovered options come first, so that a `nosuid` that mount(8) does pass on
            // overrides them.
            words.splice(1..1, mount_parent::dropped_options(source.as_ref(), point.as_ref()));
            words
        }
        _ if name.starts_with("mount.") => mount(rest),
        _ if name.starts_with("umount.") => umount(rest),
        _ if name.starts_with("fsck.") => fsck(rest),
        // If our mount helper is not installed, mount.fuse3 runs `epsfs SOURCE DIR -o OPTIONS`. It
        // adds `dev` and `suid` unasked, so both are turned off again.
        [source, _, flag, _] if flag == "-o" && source.as_encoded_bytes().contains(&b'/') => {
            [mount(rest), vec!["-onodev,nosuid".into()]].concat()
        }
        _ => return arguments,
    };
    [vec!["epsfs".into()], words].concat()
}

/// Returns the letters of a word such as `-nv`, if all of them are among `letters`.
fn flags<'a>(word: &'a OsString, letters: &str) -> Option<&'a str> {
    let run = word.to_str()?.strip_prefix('-').filter(|run| !run.is_empty())?;
    run.chars().all(|letter| letters.contains(letter)).then_some(run)
}

fn mount(arguments: &[OsString]) -> Vec<OsString> {
    let (mut words, mut arguments) = (vec!["mount".into()], arguments.iter());
    while let Some(word) = arguments.next() {
        match flags(word, "sfnv") {
            Some(run) => {
                // To mount(8), -f means that nothing is really mounted.
                words.extend(run.contains('f').then(|| "--dry-run".into()));
                words.extend(run.contains('s').then(|| "-osloppy".into()));
            }
            None if word == "-t" => _ = arguments.next(),
            None => words.push(word.clone()),
        }
    }
    words
}

fn umount(arguments: &[OsString]) -> Vec<OsString> {
    let (mut words, mut arguments) =
        (vec!["unmount".into(), "--as-helper".into()], arguments.iter());
    while let Some(word) = arguments.next() {
        match flags(word, "nlfvr") {
            Some(run) => {
                let passed_on = run.chars().filter(|letter| "lfr".contains(*letter));
                words.extend(passed_on.map(|letter| format!("--pass-on=-{letter}").into()));
            }
            None if word == "-t" => _ = arguments.next(),
            None if word == "-N" => words.extend(arguments.next().map(|namespace| {
                OsString::from_iter(["--pass-on=--namespace=".as_ref(), &**namespace])
            })),
            None => words.push(word.clone()),
        }
    }
    words
}

fn fsck(arguments: &[OsString]) -> Vec<OsString> {
    const LETTERS: &str = "apfynrvC0123456789";
    let given: String = arguments.iter().filter_map(|word| flags(word, LETTERS)).collect();
    let mode = match () {
        () if given.contains(['a', 'p']) && !given.contains('f') => Some("--quick"),
        () if given.contains(['a', 'p', 'y', 'r']) && !given.contains('n') => Some("--repair"),
        () => None,
    };
    let others = arguments.iter().filter(|word| flags(word, LETTERS).is_none()).cloned();
    ["fsck"].into_iter().chain(mode).map(OsString::from).chain(others).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn helpers_command_lines_become_ours() {
        for (theirs, ours) in [
            (
                "/sbin/mount.fuse.epsfs /p /m -n -sv -o rw,ro -t fuse.epsfs",
                "epsfs mount /p /m -osloppy -o rw,ro",
            ),
            ("umount.fuse.epsfs /m -nl -t fuse.epsfs", "epsfs unmount --as-helper /m --pass-on=-l"),
            ("mount.epsfs /p /m -f", "epsfs mount /p /m --dry-run"),
            ("epsfs /p /m -o rw,dev,suid", "epsfs mount /p /m -o rw,dev,suid -onodev,nosuid"),
            ("fsck.epsfs -a -C0 /p", "epsfs fsck --quick /p"),
            ("fsck.epsfs -af /p", "epsfs fsck --repair /p"),
            ("fsck.fuse.epsfs -y /p", "epsfs fsck --repair /p"),
            ("fsck.epsfs -n /p --json", "epsfs fsck /p --json"),
            ("epsfs mount /p -o ro", "epsfs mount /p -o ro"),
        ] {
            let words = super::translate(theirs.split(' ').map(Into::into).collect());
            assert_eq!(words.join(" ".as_ref()), ours);
        }
    }
}
