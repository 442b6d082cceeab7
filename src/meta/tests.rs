//! Changes a tree at random, in between the steps of checkpoints and chores, and replays its log.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::checkpoint::Frozen;
use super::*;
use crate::format::codec;
use crate::format::pack::{PackAddress, PackId};

/// By path: the attributes, and for each mapped offset the place where that byte was first put.
type Picture = BTreeMap<Vec<u8>, (String, BTreeMap<u64, PackAddress>)>;

enum Work {
    Checkpoint(Box<Frozen>, Vec<u8>, usize),
    Chore(Chore),
}

#[derive(Default)]
struct Bench {
    tree: Tree,
    log: Vec<u8>,
    origins: BTreeMap<PackAddress, PackAddress>,
    reported: BTreeMap<PackId, i64>,
    pictures: BTreeMap<u16, Picture>,
    work: Option<Work>,
    appends: u32,
}

fn bytes(extent: Extent) -> impl Iterator<Item = PackAddress> {
    (0..extent.len).map(move |index| extent.at.after(index.into()))
}

impl Bench {
    fn apply(&mut self, change: Change) {
        if self.tree.apply(change).is_some() {
            codec::encode_into(&change, &mut self.log);
        }
    }

    /// Two at a time run on.
    fn append(&mut self, len: u32) -> Extent {
        self.appends += 1;
        let pack = PackId((self.appends / 8).into());
        let last =
            self.origins.last_key_value().map(|(at, _)| at.after(1)).filter(|at| at.pack == pack);
        let extent = Extent { at: last.unwrap_or(PackAddress { pack, offset: 0 }), len };
        self.origins.extend(bytes(extent).map(|at| (at, at)));
        extent
    }

    fn picture(&self, tree: &Tree, top: InodeId) -> Picture {
        let (mut picture, mut waiting) = (Picture::new(), vec![(Vec::new(), top)]);
        while let Some((path, id)) = waiting.pop() {
            for (_, name, child) in tree.entries(id, 0).into_iter().flatten() {
                assert_eq!(tree.find(id, name).unwrap(), Some(child));
                assert!(tree.parent(child).is_err() || tree.parent(child).unwrap() == id);
                waiting.push(([&path[..], b"/", name].concat(), child));
            }
            let (inode, extents) =
                (tree.seen(id).unwrap(), tree.extents(id, 0..u64::MAX).into_iter().flatten());
            let places = extents.flat_map(|(offset, it)| (offset..).zip(bytes(it)));
            let content =
                BTreeMap::from_iter(places.map(|(offset, at)| (offset, self.origins[&at])));
            assert_eq!(inode.file().map_or(0, Extents::mapped_bytes), content.len() as u64);
            for range in [0..1, 7..12, 20..23, 31..45] {
                let all = Vec::from_iter(tree.extents(id, range.clone()).into_iter().flatten());
                let is_sole =
                    matches!(all[..], [(_, it)] if u64::from(it.len) == range.end - range.start);
                let sole = tree.sole_extent(id, &range).map(|it| vec![(range.start, it)]);
                assert_eq!(sole, (is_sole && tree.file(id).is_ok()).then_some(all));
            }
            let counts = (inode.links, inode.directory().map_or(0, |it| it.subdirectories));
            picture.insert(
                path,
                (
                    format!("{:?} {counts:?} {:?}", inode.stat, Vec::from_iter(inode.xattrs())),
                    content,
                ),
            );
        }
        picture
    }

    fn change(&mut self, rng: &mut Rng) {
        let all = self.tree.beneath(InodeId::ROOT);
        let [id, parent] = [(); 2].map(|()| *rng.choice(&all).unwrap());
        let parent = if self.tree.directory(parent).is_ok() { parent } else { InodeId::ROOT };
        let (name, offset, len) = (&[rng.u8(b'a'..b'f')], rng.u64(..60), rng.u32(1..20));
        let occupant = self.tree.child(parent, name).unwrap();
        let is_free = occupant.is_none_or(|it| !self.tree.has_entries(it));
        match rng.u8(..14) {
            0 | 1 if is_free => {
                let kind = if rng.u8(..4) == 0 { libc::S_IFDIR } else { libc::S_IFREG };
                let (id, stat) =
                    (self.tree.next_id, Stat::new(kind, rng.u32(..), 0, Timestamp::default()));
                self.apply(Change::Create { id, stat, content: InodeContent::Nothing });
                self.apply(Change::Link { parent, name, id });
            }
            2 if is_free => self.apply(Change::Unlink { parent, name }),
            3 if is_free && self.tree.file(id).is_ok() => {
                self.apply(Change::Link { parent, name, id })
            }
            4 => self.apply(Change::Punch { id, offset, len: len.into() }),
            5 => self.apply(Change::SetStat {
                id,
                stat: Stat { size: offset, ..self.tree.inode(id).unwrap().stat },
            }),
            6 => {
                self.apply(Change::SetXattr { id, name, value: rng.bool().then_some(&[len as u8]) })
            }
            7 => self.apply(Change::Reserve { id, offset, len: len.into() }),
            8 => {
                let source = rng.choice(
                    self.tree
                        .beneath(InodeId::CONTROL_DIRECTORY)
                        .into_iter()
                        .chain(all)
                        .collect::<Vec<_>>(),
                );
                let shared = self
                    .tree
                    .extents(source.unwrap(), offset..99)
                    .ok()
                    .and_then(|mut it| it.next());
                shared
                    .into_iter()
                    .for_each(|(_, extent)| self.apply(Change::Map { id, offset, extent }));
            }
            9 => {
                let pack = rng.choice(Vec::from_iter(self.tree.usage.packs()));
                let used = pack
                    .into_iter()
                    .flat_map(|pack| self.tree.usage.within(Extent::whole_pack(pack)));
                for from in Vec::from_iter(used).into_iter().take(3) {
                    let from = Extent { len: from.len.min(len * 2), ..from };
                    let to = self.append(from.len);
                    bytes(from)
                        .zip(bytes(to))
                        .for_each(|(old, new)| _ = self.origins.insert(new, self.origins[&old]));
                    self.apply(Change::Move { from, to: to.at });
                }
            }
            _ => {
                let extent = self.append(len);
                self.apply(Change::Map { id, offset, extent });
            }
        }
        for id in occupant.into_iter() {
            self.apply(Change::Touch { id, time: Timestamp::default(), modified: false });
            self.apply(Change::Delete { id });
        }
    }

    fn use_snapshots(&mut self, rng: &mut Rng) {
        let Some(old) = rng
            .choice(self.tree.timeline.snapshots())
            .cloned()
            .filter(|_| rng.usize(..8) < self.pictures.len())
        else {
            let slot = self.tree.timeline.free_slot().unwrap();
            self.pictures.insert(slot, self.picture(&self.tree, InodeId::ROOT));
            return self.apply(Change::Snapshot {
                slot,
                name: &slot.to_string(),
                time: Timestamp::default(),
                series: 0,
            });
        };
        if rng.u8(..3) > 0 {
            self.pictures.remove(&old.slot);
            return self.apply(Change::DeleteSnapshot { slot: old.slot });
        }
        let changes = RestorePlanner::new(&self.tree, &old, 0).finish(&self.tree).unwrap();
        let (mut rest, before) = (&changes[..], self.tree.beneath(InodeId::ROOT));
        while !rest.is_empty() {
            self.tree.apply(codec::decode(&mut rest).unwrap()).unwrap();
        }
        self.log.extend(&changes);
        before.into_iter().for_each(|id| self.apply(Change::Delete { id }));
        assert_eq!(self.picture(&self.tree, InodeId::ROOT), self.pictures[&old.slot]);
    }

    fn work(&mut self, rng: &mut Rng) {
        self.work = match self.work.take() {
            None if rng.u8(..4) == 0 => {
                Some(Work::Checkpoint(self.tree.freeze().into(), Vec::new(), self.log.len()))
            }
            None => self.tree.begin_purge().or_else(|| self.tree.begin_settling()).map(Work::Chore),
            Some(Work::Chore(mut chore)) => {
                self.tree.go_on(&mut chore).then_some(Work::Chore(chore))
            }
            Some(Work::Checkpoint(mut frozen, mut state, cut)) => {
                match frozen.write_some(&self.tree, &mut state) {
                    true => Some(Work::Checkpoint(frozen, state, cut)),
                    false => {
                        frozen.check_stored(&self.tree, &state).and(frozen.verdict()).unwrap();
                        self.log.splice(..cut, state);
                        self.tree.timeline.thaw();
                        None
                    }
                }
            }
        };
    }

    fn used_by(tree: &Tree, tops: impl IntoIterator<Item = InodeId>) -> BTreeSet<PackAddress> {
        let ids = tops.into_iter().flat_map(|top| tree.beneath(top));
        ids.flat_map(|id| tree.extents(id, 0..u64::MAX).into_iter().flatten())
            .flat_map(|(_, it)| bytes(it))
            .collect()
    }

    fn check(&mut self) {
        let mut again = Tree::default();
        again.replay(&self.log).unwrap();
        assert!(again.is_consistent());
        again.end_replay();
        assert_eq!([self.tree.memory_fault(), again.memory_fault()], [None; 2]);
        for tree in [&self.tree, &again] {
            assert_eq!(tree.faults(), [""; 0]);
            assert_eq!(self.picture(tree, InodeId::ROOT), self.picture(&self.tree, InodeId::ROOT));
            let pictures =
                tree.timeline.snapshots().iter().map(|it| (it.slot, self.picture(tree, it.root())));
            assert_eq!(BTreeMap::from_iter(pictures), self.pictures);
            assert!(
                tree.reservations
                    .from(InodeId(0), 0)
                    .eq(self.tree.reservations.from(InodeId(0), 0))
            );
        }
        self.tree
            .usage
            .drain()
            .for_each(|it| *self.reported.entry(it.pack).or_default() += it.bytes);
        self.reported.retain(|_, bytes| *bytes != 0);
        assert!(
            self.tree
                .usage
                .bytes_by_pack()
                .eq(self.reported.iter().map(|(pack, bytes)| (*pack, *bytes as u64)))
        );
        let is_tidy = self.work.is_none() && !self.tree.timeline.has_litter();
        [&again].into_iter().chain(is_tidy.then_some(&self.tree)).for_each(Self::check_space);
    }

    fn check_space(tree: &Tree) {
        let tops = || tree.timeline.snapshots().iter().map(Snapshot::root).chain([InodeId::ROOT]);
        let (used, mut freeable) = (Self::used_by(tree, tops()), Freeable::default());
        let counted =
            tree.usage.packs().flat_map(|pack| tree.usage.within(Extent::whole_pack(pack)));
        assert_eq!(BTreeSet::from_iter(counted.flat_map(bytes)), used);
        assert_eq!(
            tree.usage.past_only_bytes() as usize,
            used.len() - Self::used_by(tree, [InodeId::ROOT]).len()
        );
        while freeable.step(tree) {}
        for snapshot in tree.timeline.snapshots() {
            let others = Self::used_by(tree, tops().filter(|top| *top != snapshot.root()));
            let told = freeable.bytes_by_slot.get(&snapshot.slot).copied().unwrap_or(0);
            assert_eq!(told as usize, used.len() - others.len());
        }
    }
}

#[test]
fn snapshots_hold_still_and_every_byte_is_accounted_for() {
    for seed in 0..40 {
        let (mut bench, mut rng) = (Bench::default(), Rng::with_seed(seed));
        for step in 0..1500 {
            match rng.u8(..40) {
                0 => bench.use_snapshots(&mut rng),
                1..12 => bench.work(&mut rng),
                _ => bench.change(&mut rng),
            }
            if step % 100 == 99 {
                bench.check();
            }
        }
        while bench.work.is_some() {
            bench.work(&mut rng);
        }
        bench
            .pictures
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|slot| bench.apply(Change::DeleteSnapshot { slot }));
        bench.tree.end_replay();
        assert_eq!((bench.tree.past.weight_bytes(), bench.tree.usage.past_only_bytes()), (0, 0));
    }
}

/// Whatever becomes of a history, the salvage makes a tree of it that a checkpoint can store.
#[test]
fn any_bits_may_flip_in_a_history() {
    for seed in 0..40 {
        let (mut bench, mut rng) = (Bench::default(), Rng::with_seed(seed));
        for _ in 0..250 {
            match rng.u8(..40) {
                0 | 1 => bench.use_snapshots(&mut rng),
                2..14 => bench.work(&mut rng),
                _ => bench.change(&mut rng),
            }
        }
        for _ in 0..20 {
            let mut log = bench.log.clone();
            let bits = Vec::from_iter((0..rng.usize(1..4)).map(|_| rng.usize(..log.len() * 8)));
            bits.iter().for_each(|bit| log[bit / 8] ^= 1 << (bit % 8));
            let (mut tree, mut salvage) = (Tree::default(), MetadataSalvage::default());
            salvage.replay(&mut tree, &log);
            salvage.finish(&mut tree);
            let (mut frozen, mut state, mut again) = (tree.freeze(), Vec::new(), Tree::default());
            while frozen.write_some(&tree, &mut state) {}
            let checked = frozen.check_stored(&tree, &state).and(frozen.verdict());
            assert!(checked.is_ok(), "seed {seed}, bits {bits:?}: {checked:?}");
            assert!(again.replay(&state).is_ok() && again.is_consistent(), "seed {seed}, {bits:?}");
            assert_eq!(again.faults(), [""; 0], "seed {seed}, bits {bits:?}");
        }
    }
}

#[test]
fn moving_shared_bytes_touches_none_of_their_owners() {
    let mut bench = Bench::default();
    let (extent, stat) = (bench.append(1000), Stat::new(libc::S_IFREG, 0, 0, Timestamp::default()));
    for id in (2..1002).map(InodeId) {
        bench.apply(Change::Create { id, stat, content: InodeContent::Nothing });
        bench.apply(Change::Map { id, offset: 0, extent });
    }
    let to = PackAddress { pack: PackId(9), offset: 0 };
    bench.apply(Change::Move { from: extent, to });
    assert_eq!(Vec::from_iter(bench.tree.usage.bytes_by_pack()), [(to.pack, 1000)]);
    assert_eq!(bench.tree.file(InodeId(7)).unwrap().from(0).next().unwrap().1.extent(), extent);
    assert_eq!(
        bench.tree.extents(InodeId(7), 5..6).unwrap().next(),
        Some((5, Extent { at: to.after(5), len: 1 }))
    );
}

#[test]
fn a_pack_number_that_is_given_out_again_does_not_follow_an_old_move() {
    let mut bench = Bench::default();
    let (extent, stat) = (bench.append(10), Stat::new(libc::S_IFREG, 0, 0, Timestamp::default()));
    bench.apply(Change::Move { from: extent, to: PackAddress { pack: PackId(9), offset: 0 } });
    bench.apply(Change::Create { id: InodeId(2), stat, content: InodeContent::Nothing });
    bench.apply(Change::Map { id: InodeId(2), offset: 0, extent });
    assert_eq!(bench.tree.extents(InodeId(2), 0..10).unwrap().next(), Some((0, extent)));
}

#[test]
fn records_stay_lean() {
    assert!(size_of::<(InodeId, Inode)>() <= 152, "{}", size_of::<(InodeId, Inode)>());
    assert_eq!(size_of::<(extents::Offset, extents::Dated)>(), 26);
}
