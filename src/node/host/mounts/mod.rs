//! Reads the kernel's mount table, which works even while a mounted file system hangs.
//! [`resolve()`] brings a path into the form that the table uses.
//!
//! The lock on the open table is a leaf.

mod resolve;

use std::ffi::OsString;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Seek};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use rustix::fs::{Mode, OFlags};

use super::fd;
pub(super) use resolve::{MAX_LINKS, link_to_nothing};
pub(crate) use resolve::{resolve, resolve_checking_links, resolve_stepwise};

/// The open mount table. It stays open, so that a process that is short of descriptors does not
/// take all disks for unmounted.
static TABLE: Mutex<Option<File>> = Mutex::new(None);

/// One line of the mount table.
#[derive(Debug, PartialEq)]
pub(crate) struct Mount {
    /// The mount's id, which stays the same when the mount is moved.
    pub id: String,
    pub point: PathBuf,
    /// The directory of the file system that is shown at `point`.
    root: PathBuf,
    /// The device number as `major:minor`. All subvolumes of a btrfs file system have the same one.
    pub device: String,
    /// The file system's type, such as `ext4` or `fuse.sshfs`.
    pub kind: String,
    pub source: PathBuf,
    /// The user who made a FUSE mount.
    pub user: Option<u32>,
    /// Whether a FUSE mount has the option `allow_other`.
    pub allows_others: bool,
    flags: String,
    /// The directories that an overlay is made of.
    layers: Vec<PathBuf>,
}

/// Returns every mount, oldest first.
pub(crate) fn list() -> Vec<Mount> {
    read_table().unwrap_or_default()
}

fn read_table() -> io::Result<Vec<Mount>> {
    let (mut kept, mut table) = (TABLE.lock().unwrap_or_else(PoisonError::into_inner), Vec::new());
    let file = match &mut *kept {
        Some(file) => file,
        none => none.insert(File::open("/proc/self/mountinfo")?),
    };
    file.rewind()?;
    file.read_to_end(&mut table)?;
    drop(kept);
    Ok(table.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// Returns the mount through which a file was opened, unless that mount has been detached.
pub(crate) fn holding(file: BorrowedFd) -> io::Result<Option<Mount>> {
    let facts = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd()));
    let facts = fd::if_possible(facts)?.unwrap_or_default();
    let id = facts.lines().find_map(|line| line.strip_prefix("mnt_id:")).map(str::trim);
    let table = fd::if_possible(read_table())?.unwrap_or_default();
    Ok(table.into_iter().find(|mount| Some(&*mount.id) == id))
}

/// Returns the mount under which `path` lies. The path must be resolved.
pub(crate) fn nearest<'a>(table: &'a [Mount], path: &Path) -> Option<&'a Mount> {
    table.iter().filter(|mount| path.starts_with(&mount.point)).max_by_key(|mount| &mount.point)
}

/// Whether the mount at `point` is a bind mount from a file system above it, such as the system's
/// disk. Binding a mount point whose disk is not mounted gives such a mount.
pub(super) fn is_bind_of_parent(table: &[Mount], point: &Path) -> bool {
    let Some(mount) = nearest(table, point).filter(|mount| mount.point == point) else {
        return false;
    };
    let mut hosts = point.ancestors().skip(1).filter_map(|above| nearest(table, above));
    hosts.any(|host| {
        host.device == mount.device && mount.root != host.root && mount.root.starts_with(&host.root)
    })
}

/// Returns the last mount at `point`, if it is an epsfs mount. The path must be resolved.
pub(crate) fn epsfs_at(point: &Path) -> Option<Mount> {
    list().into_iter().rfind(|mount| mount.point == point).filter(Mount::is_epsfs)
}

/// Returns the epsfs mount at `point`, unless a later mount above it hides it.
pub(crate) fn visible_epsfs_at(point: &Path) -> Option<Mount> {
    let mount = epsfs_at(point)?;
    let is_hidden = match rustix::fs::open(point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()) {
        Ok(dir) => {
            let reached = holding(dir.as_fd()).ok().flatten();
            reached.is_some_and(|reached| reached.device != mount.device)
        }
        Err(error) => error == rustix::io::Errno::NOENT,
    };
    (!is_hidden).then_some(mount)
}

impl Mount {
    pub fn is_epsfs(&self) -> bool {
        matches!(&*self.kind, "fuse.epsfs" | "fuseblk.epsfs")
    }

    /// Whether this is an epsfs mount on a loop device, through which it learns of `sync`.
    pub fn has_block_device(&self) -> bool {
        self.kind == "fuseblk.epsfs"
    }

    /// Whether the mount has a flag such as `ro` or `nosuid`.
    pub fn has_flag(&self, word: &str) -> bool {
        self.flags.split(',').any(|flag| flag == word)
    }

    /// Returns the directories whose files this mount shows, if it is a view that names them.
    pub(super) fn shown_directories(&self) -> Vec<&Path> {
        let source = Some(&self.source).filter(|_| self.is_opaque_view() && !self.is_epsfs());
        // A view that is mounted over its own source hides where that source lies.
        let is_elsewhere = |dir: &&Path| dir.is_absolute() && !dir.starts_with(&self.point);
        let dirs = self.layers.iter().chain(source).map(PathBuf::as_path);
        dirs.filter(is_elsewhere).filter(|dir| *dir != Path::new("/dev/fuse")).collect()
    }

    /// Whether the mount may hold writes back past `fsync`, or never pass them on. Overlays and
    /// FUSE file systems may, but sshfs does not.
    pub(super) fn is_opaque_view(&self) -> bool {
        matches!(&*self.kind, "overlay" | "fuse")
            || self.kind.starts_with("fuse.") && !self.is_sshfs()
    }

    pub(super) fn is_sshfs(&self) -> bool {
        self.kind == "fuse.sshfs"
    }

    /// Returns a number that is equal for mounts that are known to draw on one pool of space.
    pub fn pool_number(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        match &*self.kind {
            // A dataset's name begins with its pool's.
            "zfs" => self.source.iter().next().hash(&mut hasher),
            _ => self.device.hash(&mut hasher),
        }
        hasher.finish()
    }
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
    let dash = 6 + fields.iter().skip(6).position(|field| *field == b"-")?;
    let text = |index: usize| Some(String::from_utf8_lossy(fields.get(index)?).into_owned());
    let options = text(dash + 3)?;
    let layers = options.split(',').filter_map(|option| match option.split_once('=')? {
        ("upperdir" | "lowerdir" | "lowerdir+", dirs) => Some(dirs.split(':')),
        _ => None,
    });
    Some(Mount {
        id: text(0)?,
        point: unescape(fields[4]),
        root: unescape(fields[3]),
        source: unescape(fields[dash + 2]),
        allows_others: options.split(',').any(|option| option == "allow_other"),
        device: text(2)?,
        flags: text(5)?,
        layers: layers.flatten().map(|dir| unescape(dir.as_bytes())).collect(),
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

    fn mount(device: &str, root: &str, point: &str, kind_and_source: &str) -> Mount {
        parse(format!("9 1 {device} {root} {point} rw - {kind_and_source} rw").as_bytes()).unwrap()
    }

    #[test]
    fn datasets_of_one_zfs_pool_share_its_space() {
        let [top, inner, other] = [("0:40", "tank"), ("0:41", "tank/a/b"), ("0:42", "tank2/a")]
            .map(|(device, name)| mount(device, "/", "/x", &format!("zfs {name}")).pool_number());
        assert!(top == inner && top != other);
    }

    #[test]
    fn only_a_bind_from_a_file_system_above_is_a_bind_of_a_parent() {
        let table = [
            mount("0:30", "/@", "/", "btrfs /dev/sda"),
            mount("0:30", "/@/mnt/away", "/pool/bound", "btrfs /dev/sda"),
            mount("0:30", "/@node", "/pool/subvolume", "btrfs /dev/sda"),
            mount("8:16", "/node", "/pool/disk", "ext4 /dev/sdb"),
        ];
        let points = ["/", "/pool", "/pool/bound", "/pool/subvolume", "/pool/disk"];
        let found = points.map(|point| is_bind_of_parent(&table, point.as_ref()));
        assert_eq!(found, [false, false, true, false, false]);
    }
}
