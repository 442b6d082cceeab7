//! Flips bits in a tree, as faulty memory would. Only tests have this.

use fastrand::Rng;

use super::Tree;
use crate::meta::record::inode::{Inode, InodeBody};
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::version::FOREVER;

fn flip_in_inode(inode: &mut Inode, rng: &mut Rng) {
    let bit = 1u32 << rng.u8(..12);
    match rng.u8(..6) {
        0 => inode.stat.mode ^= bit,
        1 => inode.stat.uid ^= bit,
        2 => inode.stat.size ^= u64::from(bit),
        3 => inode.links ^= 1 << rng.u8(..2),
        4 => inode.since ^= bit,
        _ => inode.generation ^= bit,
    }
}

impl Tree {
    /// Flips one bit of a record of a random kind, and names the kind. Returns `None` if the tree
    /// has no record of that kind.
    pub fn flip_bit(&mut self, rng: &mut Rng) -> Option<&'static str> {
        match rng.u8(..6) {
            0 => {
                let id = rng.choice(Vec::from_iter(self.inodes.iter().map(|(id, _)| id)))?;
                flip_in_inode(self.inodes.get_mut(id)?, rng);
                Some("inodes flipped")
            }
            1 => self.flip_in_name(rng).map(|()| "names flipped"),
            2 | 3 => self.flip_in_extent(rng).map(|()| "extents flipped"),
            4 => self.ref_counts.flip(rng).map(|()| "counts flipped"),
            _ => {
                let snapshot = rng.choice(self.snapshots.all_mut().iter_mut())?;
                snapshot.version ^= 1 << rng.u8(..2);
                Some("snapshots flipped")
            }
        }
    }

    fn flip_in_name(&mut self, rng: &mut Rng) -> Option<()> {
        let (parent, position, ()) =
            rng.choice(Vec::from_iter(self.names.iter().map(|it| it.0)))?;
        let record = self.names.get_mut(parent, position)?;
        match rng.usize(..=record.name.len()).checked_sub(1) {
            Some(index) => record.name[index] ^= 1 << rng.u8(..8),
            None => record.id = InodeId(record.id.0 ^ 1 << rng.u8(..4)),
        }
        Some(())
    }

    fn flip_in_extent(&mut self, rng: &mut Rng) -> Option<()> {
        let files = self.inodes.iter().filter_map(|(id, inode)| Some((id, inode.file().ok()?)));
        let live =
            files.flat_map(|(id, file)| file.iter_from(0).map(move |it| (id, FOREVER, it.0)));
        let old = self.old.extents().iter_from((InodeId(0), 0, 0)).map(|(key, _)| key);
        let key @ (id, until, offset) = rng.choice(Vec::from_iter(live.chain(old)))?;
        let extent = match self.inodes.get_mut(id).map(|it| &mut it.body) {
            Some(InodeBody::File(extents)) if until == FOREVER => extents.get_mut(offset),
            _ => self.old.extent_mut(key),
        };
        extent?.flip(rng.usize(..));
        Some(())
    }
}
