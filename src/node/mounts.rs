//! The kernel's mount table, which can be read even while a mounted file system hangs.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

#[derive(Debug, PartialEq)]
pub(crate) struct Mount {
    pub point: PathBuf,
    /// "major:minor".
    pub device: String,
    pub kind: String,
    /// Who mounted it, for FUSE.
    pub user: Option<u32>,
}

/// Every mount, oldest first.
pub(crate) fn list() -> Vec<Mount> {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

/// The epsfs mount that is visible at `point`, which must be resolved.
pub(crate) fn epsfs_at(point: &Path) -> Option<Mount> {
    list().into_iter().rfind(|mount| mount.point == point).filter(Mount::is_epsfs)
}

impl Mount {
    pub fn is_epsfs(&self) -> bool {
        self.kind == "fuse.epsfs"
    }
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
    let dash = 6 + fields.iter().skip(6).position(|field| *field == b"-")?;
    let text = |index: usize| Some(String::from_utf8_lossy(fields.get(index)?).into_owned());
    let options = text(dash + 3)?;
    Some(Mount {
        point: unescape(fields[4]),
        device: text(2)?,
        kind: text(dash + 1)?,
        user: options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok()),
    })
}

/// Undoes the table's `\040` escapes.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped = digits.and_then(|d| u8::from_str_radix(str::from_utf8(d).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}

/// Makes a path absolute and free of links. Its end need not exist, and may be a dead mount.
pub(crate) fn resolve(path: &Path) -> io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    let mut rest = std::path::absolute(path)?;
    let mut links = 0;
    loop {
        let mut components = rest.components();
        let Some(first) = components.next() else { return Ok(resolved) };
        let mut after = components.as_path().to_owned();
        if first == Component::ParentDir {
            resolved.pop();
        } else if let Ok(target) = std::fs::read_link(resolved.join(first)) {
            links += 1;
            if links > 40 {
                return Err(io::Error::from_raw_os_error(libc::ELOOP));
            }
            after = target.join(after);
        } else if first != Component::CurDir {
            resolved.push(first);
        }
        rest = after;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_line_with_escapes_and_optional_fields() {
        let line =
            br"9 1 0:52 / /a\040b\134 rw shared:1 - fuse.epsfs /pool rw,user_id=7,group_id=8";
        let mount = parse(line).unwrap();
        assert_eq!(mount.point, Path::new(r"/a b\"));
        assert_eq!((mount.is_epsfs(), &*mount.device, mount.user), (true, "0:52", Some(7)));
        assert_eq!(parse(b"9 1"), None);
    }

    #[test]
    fn resolves_links_dots_and_missing_ends() {
        let temp = tempfile::tempdir().unwrap();
        let base = temp.path().canonicalize().unwrap();
        std::fs::create_dir_all(base.join("real/sub")).unwrap();
        std::os::unix::fs::symlink("./real/sub", base.join("link")).unwrap();
        std::os::unix::fs::symlink("loop", base.join("loop")).unwrap();
        assert_eq!(resolve(&base.join("link/../new/./x/")).unwrap(), base.join("real/new/x"));
        assert!(resolve(&base.join("loop")).is_err());
    }
}
