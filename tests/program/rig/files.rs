//! Making files, and describing trees so that they can be compared.

use std::collections::BTreeMap;
use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::MIB;

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn write_synced(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    let mut file = fs::File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

/// Fills `dir` with small files of every ordinary kind, and one of `large_bytes`.
pub fn populate(dir: &Path, large_bytes: usize) {
    fs::create_dir_all(dir.join("a/b c")).unwrap();
    for index in 0..20 {
        fs::write(dir.join(format!("a/{index}")), noise(index, index as usize * 997)).unwrap();
    }
    fs::set_permissions(dir.join("a/3"), fs::Permissions::from_mode(0o751)).unwrap();
    fs::rename(dir.join("a/4"), dir.join("a/b c/moved")).unwrap();
    fs::hard_link(dir.join("a/5"), dir.join("linked")).unwrap();
    std::os::unix::fs::symlink("a/6", dir.join("symlink")).unwrap();
    let edited = fs::File::options().write(true).open(dir.join("a/19")).unwrap();
    edited.write_all_at(b"overwritten", 5000).unwrap();
    edited.set_len(9000).unwrap();
    let mut large = fs::File::create(dir.join("large")).unwrap();
    for start in (0..large_bytes).step_by(MIB) {
        large.write_all(&noise(start as u64, MIB.min(large_bytes - start))).unwrap();
    }
    large.sync_all().unwrap();
}

pub fn hash_of(path: &Path) -> u64 {
    let (mut file, mut hasher) = (fs::File::open(path).unwrap(), DefaultHasher::new());
    let mut buffer = vec![0; MIB];
    while let len @ 1.. = file.read(&mut buffer).unwrap_or_else(|e| panic!("{path:?}: {e}")) {
        hasher.write(&buffer[..len]);
    }
    hasher.finish()
}

/// Everything under `dir`, in order.
pub fn walk(dir: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        paths.push(entry.path());
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            paths.extend(walk(&entry.path()));
        }
    }
    paths.sort();
    paths
}

pub type Tree = BTreeMap<PathBuf, String>;

/// Every name under `dir` with its content and all attributes but the access time.
pub fn describe(dir: &Path) -> Tree {
    let one = |path: PathBuf| {
        let m = path.symlink_metadata().unwrap();
        let content = if m.is_file() { hash_of(&path) } else { m.rdev() };
        let times = (m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec());
        let attributes = (m.ino(), m.mode(), m.nlink(), m.uid(), m.gid(), m.len(), times);
        let description = format!("{attributes:?} {content:x} {:?}", path.read_link().ok());
        (path.strip_prefix(dir).unwrap().to_owned(), description)
    };
    walk(dir).into_iter().map(one).collect()
}

/// The disk space that everything under `dir` takes, but for the nodes' ballasts, whose size is fixed.
pub fn disk_usage(dir: &Path) -> u64 {
    let paths =
        walk(dir).into_iter().filter(|path| !path.to_string_lossy().contains("/meta/ballast"));
    paths.filter_map(|path| path.symlink_metadata().ok()).map(|m| m.blocks() * 512).sum()
}

/// A node's packs of file data, oldest first.
pub fn data_shards(node: &Path) -> Vec<PathBuf> {
    let is_data = |path: &PathBuf| path.file_name().unwrap().as_encoded_bytes()[0] == b'0';
    walk(&node.join("shards"))
        .into_iter()
        .filter(|path| is_data(path) && path.extension().is_none())
        .collect()
}

pub fn shard_hashes(node: &Path) -> BTreeMap<PathBuf, u64> {
    data_shards(node).into_iter().map(|path| (path.clone(), hash_of(&path))).collect()
}

/// A multiple of this added to a sub-chunk leaves its CRC-32C as it was.
const POLYNOMIAL: u64 = 0x1_05ec_76f1;

fn add_at(path: &Path, offset: u64, pattern: &[u8]) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let mut bytes = vec![0; pattern.len()];
    file.read_exact_at(&mut bytes, offset).unwrap();
    bytes.iter_mut().zip(pattern).for_each(|(byte, bits)| *byte ^= bits);
    file.write_all_at(&bytes, offset).unwrap();
}

/// Changes five bytes of a sub-chunk, and not its checksum.
pub fn alter_bits_at(path: &Path, offset: u64) {
    add_at(path, offset, &POLYNOMIAL.to_le_bytes()[..5]);
}

/// Changes 33 bytes of a sub-chunk, one for each bit of the polynomial, and not its checksum. The
/// checksum misses this change even after a multiplication in the field.
pub fn alter_at(path: &Path, offset: u64) {
    add_at(path, offset, &Vec::from_iter((0..33).map(|bit| (POLYNOMIAL >> bit) as u8 & 1)));
}

/// Drops a file's pages from the kernel's cache.
pub fn uncache(path: &Path) {
    let file = fs::File::open(path).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
}

pub fn number(value: &serde_json::Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}
