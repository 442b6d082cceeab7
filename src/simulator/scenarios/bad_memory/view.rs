//! A user who makes changes of every kind, and a view of all that users can see of the result.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::time::SystemTime;

use fastrand::Rng;

use crate::meta::FileKind;
use crate::volume::{NewInode, XattrMode};
use crate::{InodeId, Volume};

/// All of an inode that a flipped bit may change, except for its times.
#[derive(Clone, Debug, Default, PartialEq)]
struct InodeView {
    names: BTreeSet<(InodeId, OsString)>,
    attributes: String,
    /// A digest of the inode's bytes or link target, or `None` if they cannot be read.
    content: Option<[u8; 8]>,
}

/// The inodes of the live tree, and then of each snapshot.
#[derive(Clone, Debug, PartialEq)]
pub struct VolumeView(Vec<BTreeMap<InodeId, InodeView>>);

fn content(volume: &Volume, id: InodeId, kind: FileKind, size: u64) -> Option<[u8; 8]> {
    let mut bytes = vec![0; size.min(1 << 16) as usize];
    match kind {
        FileKind::File => _ = volume.read(id, 0, &mut bytes).ok()?,
        FileKind::Symlink => bytes = volume.read_link(id).ok()?.into_encoded_bytes(),
        _ => {}
    }
    Some(crate::format::codec::digest(&bytes))
}

fn view_tree(volume: &Volume, top: InodeId) -> BTreeMap<InodeId, InodeView> {
    let (mut all, mut waiting) = (BTreeMap::<_, InodeView>::new(), vec![top]);
    while let Some(parent) = waiting.pop() {
        for entry in volume.list(parent).expect("every directory can be listed") {
            let it = entry.attributes;
            let seen = all.entry(it.id.without_slot()).or_default();
            let is_new = seen.names.is_empty();
            waiting.extend((it.kind == FileKind::Directory && is_new).then_some(it.id));
            seen.names.insert((parent.without_slot(), entry.name));
            let xattrs = format!("{:?}", volume.xattrs(it.id).unwrap());
            let size = if it.kind == FileKind::Directory { 0 } else { it.size };
            seen.attributes =
                format!("{:?} {:o} {} {size} {xattrs}", it.kind, it.permissions, it.uid);
            seen.content = content(volume, it.id, it.kind, it.size);
        }
    }
    all
}

impl VolumeView {
    pub fn of(volume: &Volume) -> Self {
        let snapshots = volume
            .list(InodeId::SNAPSHOT_DIRECTORY)
            .unwrap()
            .into_iter()
            .map(|it| it.attributes.id);
        Self(
            [InodeId::ROOT]
                .into_iter()
                .chain(snapshots)
                .map(|top| view_tree(volume, top))
                .collect(),
        )
    }

    /// The inodes that are missing or different in any version in `other`. An extra name does not
    /// count.
    pub fn hit_in(&self, other: &Self) -> BTreeSet<InodeId> {
        assert_eq!(self.0.len(), other.0.len(), "a snapshot has come or gone");
        let is_kept = |own: &InodeView, other: &InodeView| {
            own.names.is_subset(&other.names)
                && (&own.attributes, own.content) == (&other.attributes, other.content)
        };
        let versions = self.0.iter().zip(&other.0);
        let pairs = versions.flat_map(|(own, other)| own.iter().map(|it| (it, other.get(it.0))));
        pairs
            .filter(|((_, own), other)| !other.is_some_and(|it| is_kept(own, it)))
            .map(|it| *it.0.0)
            .collect()
    }

    /// Each live file's first name.
    pub fn files(&self) -> Vec<(InodeId, OsString)> {
        let files = self.0[0].values().filter(|seen| seen.attributes.starts_with("File"));
        files.filter_map(|seen| seen.names.first().cloned()).collect()
    }

    /// Removes a name from the live tree, and its inode if that was the last name.
    pub fn remove(&mut self, name: &(InodeId, OsString)) {
        self.0[0].retain(|_, seen| !seen.names.remove(name) || !seen.names.is_empty());
    }

    pub fn remove_oldest_snapshot(&mut self) {
        self.0.remove(1);
    }
}

/// Makes changes of every kind.
pub struct User {
    rng: Rng,
    directories: Vec<InodeId>,
    files: Vec<(InodeId, String, InodeId)>,
    count: usize,
}

impl User {
    pub fn new(rng: Rng) -> Self {
        Self { rng, directories: vec![InodeId::ROOT], files: Vec::new(), count: 0 }
    }

    fn bytes(&mut self) -> Vec<u8> {
        let mut bytes = vec![0; self.rng.usize(1..3000) >> self.rng.u8(..5)];
        self.rng.fill(&mut bytes);
        bytes
    }

    pub fn work(&mut self, volume: &Volume, steps: usize) {
        (0..steps).for_each(|_| self.step(volume).unwrap());
    }

    fn step(&mut self, volume: &Volume) -> crate::Result<()> {
        self.count += 1;
        let (name, bytes) = (format!("file{}.txt", self.count), self.bytes());
        let parent = *self.rng.choice(&self.directories).unwrap();
        self.rng.shuffle(&mut self.files);
        match (self.rng.u8(..20), self.files.last().cloned()) {
            (0 | 1, _) => self.directories.push(volume.create_dir(parent, name, 0o755)?.id),
            (2, _) => {
                let link = NewInode {
                    target: b"some/where",
                    ..NewInode::with_mode(libc::S_IFLNK | 0o777)
                };
                volume.create_inode(parent, name.as_ref(), link)?;
            }
            (3, _) => volume.create_snapshot(name.as_ref(), SystemTime::UNIX_EPOCH)?,
            (4 | 5, Some((_, _, id))) => volume.write(id, self.rng.u64(..2000), &bytes)?,
            (6, Some((_, _, id))) => volume.truncate(id, self.rng.u64(..2000))?,
            (7, Some((_, _, id))) => _ = volume.link(id, parent, name.as_ref())?,
            (8, Some((_, _, id))) => {
                let value = &bytes[..bytes.len().min(40)];
                volume.set_xattr(id, b"user.note", value, XattrMode::Set)?
            }
            (9 | 10, Some((old_parent, old_name, id))) => {
                volume.rename(old_parent, old_name, parent, &name)?;
                *self.files.last_mut().unwrap() = (parent, name, id);
            }
            (11, Some((parent, name, _))) => {
                volume.remove_file(parent, name)?;
                self.files.pop();
            }
            _ => {
                let id = volume.create_file(parent, &name, 0o644)?.id;
                volume.write(id, 0, &bytes)?;
                self.files.push((parent, name, id));
            }
        }
        Ok(())
    }
}
