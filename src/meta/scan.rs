//! Goes through the tree's records a few at a time, so that no lock is held for long.
//!
//! Live records come before past ones. So one that becomes past in between is not missed, though it
//! may be seen twice. A scan of a frozen version takes both kinds together, and sees each once.

use itertools::Itertools;

use super::checks::{EXTENT_CHANGED, INODE_CHANGED, NAME_CHANGED};
use super::names::Entry;
use super::past::key_bits;
use super::timeline::{FOREVER, Span, Version};
use super::{Extent, Inode, InodeId, Tree, checkpoint_size};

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
    /// The inodes and the names that were there, live or past, when the version was frozen.
    FrozenInodes,
    FrozenNames,
    /// The extents that were live then, and those that were past.
    FrozenExtents,
    FrozenPastExtents,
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
        is_sound: bool,
    },
    Name {
        parent: InodeId,
        position: u64,
        name: &'a [u8],
        id: InodeId,
        entry: &'a Entry,
    },
}

impl<'a> Record<'a> {
    fn of_name(parent: InodeId, position: u64, entry: &'a Entry) -> Self {
        Self::Name { parent, position, name: &entry.name, id: entry.id, entry }
    }

    /// What is wrong with it, if it has changed in memory.
    pub fn fault(self, span: &Span) -> Option<&'static str> {
        let (is_sound, cause) = match self {
            Self::Inode { id, inode } => (inode.is_sound(id, span.end), INODE_CHANGED),
            Self::Extent { is_sound, .. } => (is_sound, EXTENT_CHANGED),
            Self::Name { parent, entry, .. } => (entry.is_sound(parent, span.end), NAME_CHANGED),
        };
        (!is_sound).then_some(cause)
    }
}

/// An inode, a version, and an offset or a position.
type Key = (InodeId, Version, u64);

pub(super) struct Scan {
    stages: &'static [Stage],
    next: Key,
    frozen: Version,
}

const START: Key = (InodeId(0), 0, 0);

impl Scan {
    pub fn of(stages: &'static [Stage]) -> Self {
        Self { stages, next: START, frozen: FOREVER }
    }

    /// Sees each record that there was when this version was frozen, and each of a file's bytes, once.
    /// Nothing may be purged meanwhile.
    pub fn of_frozen(frozen: Version) -> Self {
        use Stage::{FrozenExtents, FrozenInodes, FrozenNames, FrozenPastExtents};
        Self { frozen, ..Self::of(&[FrozenInodes, FrozenExtents, FrozenPastExtents, FrozenNames]) }
    }

    /// Visits the next records. False if it had already ended.
    pub fn step<'a>(&mut self, tree: &'a Tree, mut visit: impl FnMut(Span, Record<'a>)) -> bool {
        let Some((stage, later)) = self.stages.split_first() else { return false };
        let mut left = STEP;
        for (key, found) in tree.records(*stage, self.next, self.frozen) {
            if left == 0 {
                self.next = key;
                return true;
            }
            let cost = match found {
                Some((_, Record::Inode { inode, .. })) => checkpoint_size::of_inode(inode) / 256,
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
        from @ (id, until, place): Key,
        frozen: Version,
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
                    let (extent, is_sound) = (it.extent(), it.is_sound_under(offset));
                    let record = Record::Extent { id: own, offset, extent, is_sound };
                    ((own, 0, offset), Some((it.since()..FOREVER, record)))
                });
                [((own, 0, start), None)].into_iter().chain(found)
            })),
            Stage::PastExtents => {
                Box::new(self.past.extents().from((id, until, place)).map(|(key, it)| {
                    let (extent, is_sound) = (it.extent(), it.is_sound_under(key_bits(key)));
                    let record = Record::Extent { id: key.0, offset: key.2, extent, is_sound };
                    (key, Some((it.since()..key.1, record)))
                }))
            }
            Stage::Names => {
                Box::new(self.names.from((id, place, ())).map(|((parent, position, ()), it)| {
                    let record = Record::of_name(parent, position, it);
                    ((parent, 0, position), Some((it.since..FOREVER, record)))
                }))
            }
            Stage::PastNames => Box::new(self.past.names().from((id, place, until)).map(
                |((parent, position, until), it)| {
                    let record = Record::of_name(parent, position, it);
                    ((parent, until, position), Some((it.since..until, record)))
                },
            )),
            Stage::FrozenInodes => {
                self.interleave([Stage::Inodes, Stage::PastInodes], from, frozen)
            }
            Stage::FrozenNames => self.interleave([Stage::Names, Stage::PastNames], from, frozen),
            Stage::FrozenExtents => {
                let past = self.past.inodes().from((id, 0)).map(|((id, _), _)| id);
                let files = self.inodes.from(id).map(|(id, _)| id).merge(past).dedup();
                Box::new(files.flat_map(move |own| {
                    let start = if own == id { place } else { 0 };
                    let extents = self.frozen_extents(own, start, frozen);
                    [((own, 0, start), None)].into_iter().chain(extents)
                }))
            }
            Stage::FrozenPastExtents => {
                let all = self.records(Stage::PastExtents, from, frozen);
                Box::new(all.map(move |(key, found)| (key, found.filter(|it| it.0.end <= frozen))))
            }
        }
    }

    /// The live and the past records of one kind, without those that came after `frozen`. One that was
    /// live then has the same key whether or not it still is.
    fn interleave(
        &self,
        stages: [Stage; 2],
        from: Key,
        frozen: Version,
    ) -> Box<dyn Iterator<Item = Found<'_>> + '_> {
        let [live, past] = stages.map(|stage| {
            self.records(stage, from, frozen).filter_map(move |((id, _, place), found)| {
                let (span, record) = found.filter(|(span, _)| span.start <= frozen)?;
                Some(((id, span.end.min(frozen + 1), place), Some((span, record))))
            })
        });
        let order = |((id, until, place), _): &Found| (*id, *place, *until);
        Box::new(live.merge_by(past, move |a, b| order(a) <= order(b)))
    }

    /// What a file had from `start` on when the version was frozen.
    fn frozen_extents(
        &self,
        id: InodeId,
        start: u64,
        frozen: Version,
    ) -> impl Iterator<Item = Found<'_>> {
        let live = self.inodes.get(id).into_iter().flat_map(Inode::file);
        let live = live.flat_map(move |it| it.from(start)).map(|(offset, it)| (offset, it, offset));
        let past = self.past.ends_after(id, frozen).map(|until| {
            let ended = self.past.ended_near((id, until), start..u64::MAX);
            ended.map(|(key, it)| (key.2, *it, key_bits(key)))
        });
        let all = live.merge_by(past.kmerge_by(|a, b| a.0 < b.0), |a, b| a.0 <= b.0);
        all.filter(move |(_, it, _)| it.since() <= frozen).filter_map(move |(offset, it, key)| {
            let (offset, extent) = it.extent().clip(offset, &(start..u64::MAX))?;
            let record = Record::Extent { id, offset, extent, is_sound: it.is_sound_under(key) };
            Some(((id, 0, offset), Some((it.since()..FOREVER, record))))
        })
    }
}
