//! Flips bits in a tree, as faulty memory would. For tests.

use fastrand::Rng;

use super::scan::{Record, Scan, Stage};
use super::timeline::FOREVER;
use super::{Body, Inode, InodeId, Tree};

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
    /// Flips one bit of a record, and says what kind that was. None if it has found none.
    pub fn flip_bit(&mut self, rng: &mut Rng) -> Option<&'static str> {
        let kind = rng.u8(..6);
        let stages: &[_] = match kind {
            0 => &[Stage::Inodes],
            1 => &[Stage::Names],
            2 | 3 => &[Stage::Extents, Stage::PastExtents],
            4 => return self.usage.flip(rng).map(|()| "counts flipped"),
            _ => {
                let snapshot = rng.choice(self.timeline.snapshots_mut().iter_mut())?;
                snapshot.version ^= 1 << rng.u8(..2);
                return Some("snapshots flipped");
            }
        };
        let (mut scan, mut keys) = (Scan::of(stages), Vec::new());
        while scan.step(self, |span, record| {
            keys.push(match record {
                Record::Inode { id, .. } => (id, span.end, 0),
                Record::Extent { id, offset, .. } => (id, span.end, offset),
                Record::Name { parent, position, .. } => (parent, span.end, position),
            })
        }) {}
        let key @ (id, until, place) = rng.choice(keys)?;
        match kind {
            0 => {
                flip_in_inode(self.inodes.get_mut(id)?, rng);
                Some("inodes flipped")
            }
            1 => {
                let entry = self.names.get_mut((id, place, ()))?;
                match rng.usize(..=entry.name.len()).checked_sub(1) {
                    Some(index) => entry.name[index] ^= 1 << rng.u8(..8),
                    None => entry.id = InodeId(entry.id.0 ^ 1 << rng.u8(..4)),
                }
                Some("names flipped")
            }
            _ => {
                let extent = match self.inodes.get_mut(id).map(|it| &mut it.body) {
                    Some(Body::File(extents)) if until == FOREVER => extents.get_mut(place),
                    _ => self.past.extent_mut(key),
                };
                extent?.flip(rng.usize(..));
                Some("extents flipped")
            }
        }
    }
}
