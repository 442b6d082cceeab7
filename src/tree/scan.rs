//! Goes through the tree's records a few at a time, so that no lock is held for long.
//!
//! Live records come before past ones. So one that becomes past in between is not missed, though it
//! may be seen twice.

use super::timeline::{FOREVER, Span, Version};
use super::{Extent, Inode, InodeId, Tree, weight};

/// How many records make a step. With few, the tests' small trees take many steps too.
const STEP: u64 = if cfg!(test) { 16 } else { 1024 };

#[derive(Clone, Copy)]
pub(super) enum Stage {
    Inodes,
    PastInodes,
    Extents,
    PastExtents,
    Names,
    PastNames,
}

impl Stage {
    pub const ALL: &[Self] = &[
        Self::Inodes,
        Self::PastInodes,
        Self::Extents,
        Self::PastExtents,
        Self::Names,
        Self::PastNames,
    ];
}

#[derive(Clone, Copy)]
pub(super) enum Record<'a> {
    Inode {
        id: InodeId,
        inode: &'a Inode,
    },
    /// As it is kept, whether or not its bytes have moved.
    Extent {
        id: InodeId,
        offset: u64,
        extent: Extent,
    },
    Name {
        parent: InodeId,
        position: u64,
        name: &'a [u8],
        id: InodeId,
    },
}

/// An inode, a version, and an offset or a position.
type Key = (InodeId, Version, u64);

pub(super) struct Scan {
    stages: &'static [Stage],
    next: Key,
}

const START: Key = (InodeId(0), 0, 0);

impl Scan {
    pub fn of(stages: &'static [Stage]) -> Self {
        Self { stages, next: START }
    }

    /// Visits the next records. False if it had already ended.
    pub fn step<'a>(&mut self, tree: &'a Tree, mut visit: impl FnMut(Span, Record<'a>)) -> bool {
        let Some((stage, later)) = self.stages.split_first() else { return false };
        let mut left = STEP;
        for (key, found) in tree.records(*stage, self.next) {
            if left == 0 {
                self.next = key;
                return true;
            }
            let cost = match found {
                Some((_, Record::Inode { inode, .. })) => weight::of_inode(inode) / 256,
                _ => 0,
            };
            left = left.saturating_sub(1 + cost);
            found.into_iter().for_each(|(span, record)| visit(span, record));
        }
        (self.stages, self.next) = (later, START);
        true
    }
}

/// A place to go on from, and the record there, if there is one.
type Found<'a> = (Key, Option<(Span, Record<'a>)>);

impl Tree {
    fn records(
        &self,
        stage: Stage,
        (id, until, place): Key,
    ) -> Box<dyn Iterator<Item = Found<'_>> + '_> {
        match stage {
            Stage::Inodes => Box::new(self.inodes.from(id).map(|(id, inode)| {
                ((id, 0, 0), Some((inode.since..FOREVER, Record::Inode { id, inode })))
            })),
            Stage::PastInodes => {
                Box::new(self.past.inodes().from((id, until)).map(|((id, until), inode)| {
                    ((id, until, 0), Some((inode.since..until, Record::Inode { id, inode })))
                }))
            }
            Stage::Extents => Box::new(self.inodes.from(id).flat_map(move |(own, inode)| {
                let start = if own == id { place } else { 0 };
                let extents = inode.file().into_iter().flat_map(move |extents| extents.from(start));
                let found = extents.map(move |(offset, it)| {
                    let record = Record::Extent { id: own, offset, extent: it.extent() };
                    ((own, 0, offset), Some((it.since()..FOREVER, record)))
                });
                [((own, 0, start), None)].into_iter().chain(found)
            })),
            Stage::PastExtents => {
                Box::new(self.past.extents().from((id, until, place)).map(|(key, it)| {
                    let record = Record::Extent { id: key.0, offset: key.2, extent: it.extent() };
                    (key, Some((it.since()..key.1, record)))
                }))
            }
            Stage::Names => {
                Box::new(self.names.from((id, place, ())).map(|((parent, position, ()), it)| {
                    let record = Record::Name { parent, position, name: &it.name, id: it.id };
                    ((parent, 0, position), Some((it.since..FOREVER, record)))
                }))
            }
            Stage::PastNames => Box::new(self.past.names().from((id, place, until)).map(
                |((parent, position, until), it)| {
                    let record = Record::Name { parent, position, name: &it.name, id: it.id };
                    ((parent, until, position), Some((it.since..until, record)))
                },
            )),
        }
    }
}
