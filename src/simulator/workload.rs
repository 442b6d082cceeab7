//! Random operations, each of which is applied to a volume and to the model alike.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use super::model::{Answer, Inode, Model};
use crate::error::{Error, Result};
use crate::volume::{AttributeUpdate, FallocateMode, NewInode, RenameMode, SeekTarget, XattrMode};
use crate::{Attributes, FileKind, InodeId, Volume};

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

/// The errnos with which a volume may refuse any operation. The model does not predict them.
const REFUSALS: [i32; 3] = [libc::ENOSPC, libc::EROFS, libc::EIO];

/// One writer's source of operations, and the model of its directory.
pub(super) struct Workload {
    model: Model,
    pinned: Vec<u64>,
    rng: Rng,
    /// About the length of the longest write.
    scale_bytes: usize,
}

/// A state that a crash may bring back: the files that have names, and their attributes as the
/// volume gave them.
#[derive(Clone, PartialEq)]
pub(super) struct TreeState {
    pub model: Model,
    /// Those that the nodes could not give at the time are left out.
    attributes: Vec<Attributes>,
}

impl TreeState {
    /// Whether `observed` is this state, as far as this one's attributes are known.
    pub fn matches(&self, observed: &Self) -> bool {
        self.model == observed.model
            && self.attributes.iter().all(|known| observed.attributes.contains(known))
    }

    /// Whether `observed` is this state after a restore.
    pub fn is_restored_in(&self, observed: &Self) -> bool {
        let (own, other) = (self.outline(), observed.outline());
        let mut pairs = own.iter().zip(&other);
        own.len() == other.len() && pairs.all(|(a, b)| a.0 == b.0 && (a.1.is_none() || a.1 == b.1))
    }

    /// The state in a form that a restore must preserve. The inodes are numbered in the order of
    /// their names, and the attributes that a new inode cannot share are left out.
    fn outline(&self) -> Vec<(Inode, Option<Attributes>)> {
        let mut order = vec![self.model.top];
        let mut outline = Vec::new();
        while let Some(id) = order.get(outline.len()).copied() {
            let mut inode = self.model.inodes[&id].clone();
            for child in inode.children.values_mut() {
                let place = order.iter().position(|other| other == child).unwrap_or(order.len());
                order.extend((place == order.len()).then_some(*child));
                *child = place as u64;
            }
            let found = self.attributes.iter().find(|it| it.id.0 == id);
            outline.push((
                inode,
                found.map(|found| Attributes {
                    id: InodeId(0),
                    generation: 0,
                    reserved_bytes: 0,
                    changed: found.modified,
                    ..*found
                }),
            ));
        }
        outline
    }

    /// The state as a snapshot shows it. A snapshot has no reservations, and its generations
    /// differ.
    pub fn frozen(mut self) -> Self {
        self.attributes.iter_mut().for_each(|it| (it.generation, it.reserved_bytes) = (0, 0));
        self
    }
}

impl Workload {
    pub fn new(top: InodeId, seed: u64, scale_bytes: usize) -> Self {
        let root = Inode {
            mode: libc::S_IFDIR | 0o755,
            uid: NewInode::with_mode(0).uid,
            ..Inode::default()
        };
        let model = Model { top: top.0, inodes: BTreeMap::from([(top.0, root)]) };
        Self { model, pinned: Vec::new(), rng: Rng::with_seed(seed), scale_bytes }
    }

    pub fn top(&self) -> InodeId {
        InodeId(self.model.top)
    }

    pub fn inodes(&self) -> usize {
        self.model.inodes.len()
    }

    /// Goes on from `model` after a new mount, in which no inode is pinned.
    pub fn restart_from(&mut self, model: Model) {
        (self.model, self.pinned) = (model, Vec::new());
    }

    /// Picks a random inode, usually of this kind.
    fn pick(&mut self, kind: u32) -> u64 {
        let any = self.rng.u8(..12) == 0;
        let ids =
            self.model.inodes.iter().filter(|(_, inode)| any || inode.is(kind)).map(|(id, _)| *id);
        self.rng.choice(ids.collect::<Vec<_>>()).unwrap_or(self.model.top)
    }

    fn place(&mut self) -> (u64, &'static str) {
        (self.pick(libc::S_IFDIR), self.rng.choice(NAMES).unwrap())
    }

    /// Draws a length, which is mostly short and now and then long.
    fn len(&mut self) -> usize {
        1 + self.rng.usize(..self.scale_bytes) / self.rng.choice([1, 1, 4, 30, 1000]).unwrap()
    }

    /// Does one operation. Fails, with the model unchanged, if the volume refuses all changes.
    pub fn step(&mut self, volume: &Volume) -> Result<()> {
        let mut model = self.model.clone();
        let (got, expected) = match self.rng.u8(..100) {
            ..50 => self.change_bytes(volume, &mut model),
            50..86 => self.change_names(volume, &mut model),
            _ => self.change_attributes(volume, &mut model),
        };
        match got {
            Err(error) if REFUSALS.contains(&error.errno()) => return Err(error),
            got => assert_eq!(got.map_err(|error| error.errno()), expected),
        }
        model.sweep(&self.pinned);
        self.model = model;
        Ok(())
    }

    /// Gives the top directory an attribute with `len` new bytes that do not compress.
    pub fn write_noise(&mut self, volume: &Volume, len: usize) -> Result<()> {
        let (name, mut value) = (b"user.noise", vec![0; len]);
        self.rng.fill(&mut value);
        volume.set_xattr(self.top(), name, &value, XattrMode::Set)?;
        self.model.inode(self.model.top).xattrs.insert(name.into(), value);
        Ok(())
    }

    fn change_bytes(&mut self, volume: &Volume, model: &mut Model) -> (Result<()>, Answer) {
        let (id, offset, len) = (self.pick(libc::S_IFREG), self.len() - 1, self.len());
        let (file, end) = (model.file(id), offset + len);
        match self.rng.u8(..12) {
            10.. => self.copy(volume, model, (id, offset), len),
            0 => (volume.truncate(InodeId(id), len as u64), file.map(|bytes| bytes.resize(len, 0))),
            1 => {
                let how = FallocateMode {
                    clear: self.rng.bool(),
                    reserve: len % 2 == 0,
                    grow: self.rng.bool(),
                };
                let expected = file.map(|bytes| {
                    bytes.resize(bytes.len().max(if how.grow { end } else { 0 }), 0);
                    bytes
                        .iter_mut()
                        .take(end)
                        .skip(offset)
                        .filter(|_| how.clear)
                        .for_each(|byte| *byte = 0);
                });
                (volume.allocate(InodeId(id), offset as u64, len as u64, how), expected)
            }
            _ => {
                let mut data = vec![0; len];
                self.rng.fill(&mut data);
                let expected = file.map(|bytes| {
                    bytes.resize(bytes.len().max(end), 0);
                    bytes[offset..end].copy_from_slice(&data);
                });
                (volume.write(InodeId(id), offset as u64, &data), expected)
            }
        }
    }

    /// Shares part of some file's bytes with another, or with itself.
    fn copy(
        &mut self,
        volume: &Volume,
        model: &mut Model,
        (id, offset): (u64, usize),
        len: usize,
    ) -> (Result<()>, Answer) {
        let (source, start) = (self.pick(libc::S_IFREG), (self.len() - 1) / 2);
        let part = model
            .file(source)
            .map(|bytes| Vec::from_iter(bytes.iter().copied().skip(start).take(len)));
        let expected = part.and_then(|part| {
            if source == id && start.abs_diff(offset) < part.len() {
                return Err(libc::EINVAL);
            }
            let bytes = model.file(id)?;
            if !part.is_empty() {
                bytes.resize(bytes.len().max(offset + part.len()), 0);
                bytes[offset..][..part.len()].copy_from_slice(&part);
            }
            Ok(())
        });
        let copied = volume.copy_range(
            (InodeId(source), start as u64),
            (InodeId(id), offset as u64),
            len as u64,
        );
        (copied.map(drop), expected)
    }

    fn change_names(&mut self, volume: &Volume, model: &mut Model) -> (Result<()>, Answer) {
        let ((parent, name), to) = (self.place(), self.place());
        let directory = InodeId(parent);
        match self.rng.u8(..16) {
            ..7 => {
                let kinds = [
                    libc::S_IFREG,
                    libc::S_IFREG,
                    libc::S_IFREG,
                    libc::S_IFDIR,
                    libc::S_IFLNK,
                    libc::S_IFIFO,
                ];
                let mode = self.rng.choice(kinds).unwrap() | self.rng.u32(..0o1000);
                let target =
                    if mode & libc::S_IFMT == libc::S_IFLNK { to.1.as_bytes() } else { &[] };
                let new = NewInode { target, uid: self.rng.u32(..), ..NewInode::with_mode(mode) };
                let made = volume.create_inode(directory, name.as_ref(), new);
                let inode = Inode {
                    mode,
                    uid: new.uid,
                    bytes: Arc::new(target.into()),
                    ..Inode::default()
                };
                let id = made.as_ref().map_or(u64::MAX, |made| made.id.0);
                (made.map(drop), model.make(parent, name, id, inode))
            }
            7 => {
                let id = self.pick(libc::S_IFREG);
                (
                    volume.link(InodeId(id), directory, name.as_ref()).map(drop),
                    model.link(id, parent, name),
                )
            }
            8..11 => (volume.remove_file(directory, name), model.remove(parent, name, false)),
            11 => (volume.remove_dir(directory, name), model.remove(parent, name, true)),
            _ => {
                let mode = self
                    .rng
                    .choice([RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange])
                    .unwrap();
                let got = volume.rename_with(
                    (directory, name.as_ref()),
                    (InodeId(to.0), to.1.as_ref()),
                    mode,
                    None,
                );
                (got, model.rename((parent, name), to, mode))
            }
        }
    }

    fn change_attributes(&mut self, volume: &Volume, model: &mut Model) -> (Result<()>, Answer) {
        let id = self.pick(libc::S_IFREG);
        let (inode, name) = (model.inode(id), format!("user.{}", self.rng.u8(..2)).into_bytes());
        match self.rng.u8(..6) {
            0 => {
                let (permissions, uid) = (self.rng.u32(..0o1000), self.rng.u32(..));
                (inode.mode, inode.uid) = (inode.mode & libc::S_IFMT | permissions, uid);
                let update = AttributeUpdate {
                    permissions: Some(permissions),
                    uid: Some(uid),
                    ..AttributeUpdate::default()
                };
                (volume.set_attributes(InodeId(id), update).map(drop), Ok(()))
            }
            1 | 2 => {
                let value = vec![self.rng.u8(..); self.rng.usize(..300)];
                inode.xattrs.insert(name.clone(), value.clone());
                (volume.set_xattr(InodeId(id), &name, &value, XattrMode::Set), Ok(()))
            }
            3 => (
                volume.remove_xattr(InodeId(id), &name),
                inode.xattrs.remove(&name).map(drop).ok_or(libc::ENODATA),
            ),
            4 => {
                self.pinned.push(id);
                (volume.pin(InodeId(id)), Ok(()))
            }
            _ => {
                self.pinned.pop().into_iter().for_each(|id| volume.unpin(InodeId(id), 1));
                (Ok(()), Ok(()))
            }
        }
    }

    /// Reads part of one file, and compares it with the model.
    pub fn read_some(&mut self, volume: &Volume) -> Result<()> {
        let (id, offset, len) = (self.pick(libc::S_IFREG), self.len() - 1, self.len());
        let inode = &self.model.inodes[&id];
        if inode.is(libc::S_IFREG) {
            let mut found = vec![1; len];
            let read = volume.read(InodeId(id), offset as u64, &mut found)?;
            let expected = inode.bytes.get(offset..).unwrap_or_default();
            assert!(
                found[..read] == expected[..len.min(expected.len())],
                "inode {id} gave wrong bytes"
            );
            let data = volume
                .seek(InodeId(id), offset as u64, SeekTarget::Data)?
                .map_or(usize::MAX, |at| at as usize - offset);
            assert!(
                expected.iter().take(data).all(|&byte| byte == 0),
                "a hole in inode {id} has data"
            );
        }
        Ok(())
    }

    /// The model's current state, with the attributes that the volume reports.
    pub fn tree_state(&self, volume: &Volume) -> Result<TreeState> {
        let (state, outcome) = self.known_state(volume);
        outcome.map(|()| state)
    }

    /// Like `tree_state`, for a state that must be remembered even if the nodes have just gone. The
    /// error says why some attributes are missing.
    pub fn known_state(&self, volume: &Volume) -> (TreeState, Result<()>) {
        let mut model = self.model.clone();
        model.sweep(&[]);
        let (mut attributes, mut outcome) = (Vec::new(), Ok(()));
        for &id in model.inodes.keys() {
            match volume.attributes(InodeId(id)) {
                Ok(found) => attributes.push(found),
                Err(error @ (Error::Unreadable { .. } | Error::Short(_))) => outcome = Err(error),
                Err(error) => panic!("inode {id} has no attributes: {error}"),
            }
        }
        (TreeState { model, attributes }, outcome)
    }

    /// Asserts that the volume holds what the model does.
    pub fn compare(&self, volume: &Volume) -> Result<()> {
        assert!(
            observe(volume, self.top())? == self.tree_state(volume)?,
            "the volume differs from the model"
        );
        Ok(())
    }
}

/// Reads all that has a name beneath `top`. Inodes of a snapshot get the numbers that they have in
/// the live tree.
pub(super) fn observe(volume: &Volume, top: InodeId) -> Result<TreeState> {
    let (mut inodes, mut attributes) = (BTreeMap::new(), BTreeMap::new());
    let mut waiting = vec![volume.attributes(top)?];
    while let Some(found) = waiting.pop() {
        let mut inode = Inode {
            uid: found.uid,
            xattrs: volume.xattrs(found.id)?.into_iter().collect(),
            ..Inode::default()
        };
        let kind = match found.kind {
            FileKind::File => {
                let mut bytes = vec![1; found.size as usize];
                assert_eq!(volume.read(found.id, 0, &mut bytes)?, bytes.len());
                inode.bytes = Arc::new(bytes);
                libc::S_IFREG
            }
            FileKind::Directory => {
                for entry in volume.list(found.id)? {
                    inode.children.insert(
                        crate::text::unicode(entry.name),
                        entry.attributes.id.without_slot().0,
                    );
                    waiting.push(entry.attributes);
                }
                libc::S_IFDIR
            }
            FileKind::Symlink => {
                inode.bytes = Arc::new(volume.read_link(found.id)?.into_encoded_bytes());
                libc::S_IFLNK
            }
            _ => libc::S_IFIFO,
        };
        let id = found.id.without_slot();
        inodes.insert(id.0, Inode { mode: kind | found.permissions, ..inode });
        attributes.insert(id, Attributes { id, ..found });
    }
    let model = Model { top: top.without_slot().0, inodes };
    for (id, found) in &attributes {
        let children = model.inodes[&id.0].children.values();
        let subdirectories = children.filter(|child| model.inodes[child].is(libc::S_IFDIR)).count();
        let links = if found.kind == FileKind::Directory {
            2 + subdirectories
        } else {
            model.names_of(id.0)
        };
        assert_eq!(found.links as usize, links);
    }
    Ok(TreeState { model, attributes: attributes.into_values().collect() })
}
