//! Changes a tree at random, in between the steps of checkpoints and GC passes, and replays its
//! log.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::apply::apply;
use super::checkpoint::CheckpointEncoder;
use super::consistency::structural_faults;
use super::freeable::FreeableSpaceScan;
use super::gc::GcPass;
use super::namespace::Namespace;
use super::record::extent::VersionedExtent;
use super::record::extent_map::{ExtentMap, PackedOffset};
use super::record::footprint;
use super::record::inode::Inode;
use super::record::name::NameRecord;
use super::replay::Replayer;
use super::restore::RestorePlanner;
use super::salvage::MetadataSalvage;
use super::tables::name_index::NameKey;
use super::tables::old_versions::OldExtentKey;
use super::tree::Tree;
use super::*;
use crate::format::codec;
use crate::format::pack::{PackAddress, PackId};

/// By path: the attributes, and for each mapped offset the place where that byte was first put.
type TreeContents = BTreeMap<Vec<u8>, (String, BTreeMap<u64, PackAddress>)>;

enum Work {
    Checkpoint(Box<CheckpointEncoder>, Vec<u8>, usize),
    Gc(GcPass),
}

#[derive(Default)]
struct Fixture {
    tree: Tree,
    log: Vec<u8>,
    origins: BTreeMap<PackAddress, PackAddress>,
    reported: BTreeMap<PackId, i64>,
    snapshot_contents: BTreeMap<u16, TreeContents>,
    work: Option<Work>,
    appends: u32,
}

fn bytes(extent: Extent) -> impl Iterator<Item = PackAddress> {
    (0..extent.len).map(move |index| extent.at.after(index.into()))
}

impl Fixture {
    fn apply(&mut self, change: Change) {
        if apply(&mut self.tree, change).is_some() {
            codec::encode_into(&change, &mut self.log);
        }
    }

    /// Allocates bytes that follow the last. Every eighth call begins a new pack.
    fn append(&mut self, len: u32) -> Extent {
        self.appends += 1;
        let pack = PackId((self.appends / 8).into());
        let last =
            self.origins.last_key_value().map(|(at, _)| at.after(1)).filter(|at| at.pack == pack);
        let extent = Extent { at: last.unwrap_or(PackAddress { pack, offset: 0 }), len };
        self.origins.extend(bytes(extent).map(|at| (at, at)));
        extent
    }

    fn contents(&self, tree: &Tree, root: InodeId) -> TreeContents {
        let (mut contents, mut waiting) = (TreeContents::new(), vec![(Vec::new(), root)]);
        while let Some((path, id)) = waiting.pop() {
            for (_, name, child) in Namespace::of(tree).entries(id, 0).into_iter().flatten() {
                assert_eq!(Namespace::of(tree).lookup(id, name).unwrap(), Some(child));
                assert!(
                    Namespace::of(tree).parent(child).is_err()
                        || Namespace::of(tree).parent(child).unwrap() == id
                );
                waiting.push(([&path[..], b"/", name].concat(), child));
            }
            let (inode, extents) = (
                Namespace::of(tree).inode(id).unwrap(),
                Namespace::of(tree).extents(id, 0..u64::MAX).into_iter().flatten(),
            );
            let places = extents.flat_map(|(offset, it)| (offset..).zip(bytes(it)));
            let content =
                BTreeMap::from_iter(places.map(|(offset, at)| (offset, self.origins[&at])));
            assert_eq!(inode.file().map_or(0, ExtentMap::mapped_bytes), content.len() as u64);
            let counts = (inode.links, inode.directory().map_or(0, |it| it.subdirectories));
            contents.insert(
                path,
                (
                    format!("{:?} {counts:?} {:?}", inode.stat, Vec::from_iter(inode.xattrs())),
                    content,
                ),
            );
        }
        contents
    }

    fn change(&mut self, rng: &mut Rng) {
        let all = Namespace::of(&self.tree).descendants(InodeId::ROOT);
        let [id, parent] = [(); 2].map(|()| *rng.choice(&all).unwrap());
        let parent = if self.tree.inodes().is_directory(parent) { parent } else { InodeId::ROOT };
        let (name, offset, len) = (&[rng.u8(b'a'..b'f')], rng.u64(..60), rng.u32(1..20));
        let replaced = self.tree.current().child(parent, name);
        let is_free = replaced.is_none_or(|it| !self.tree.names().has_entries(it));
        match rng.u8(..14) {
            0 | 1 if is_free => {
                let kind = if rng.u8(..4) == 0 { libc::S_IFDIR } else { libc::S_IFREG };
                let (id, stat) = (
                    self.tree.inodes().next_id(),
                    Stat::new(kind, rng.u32(..), 0, Timestamp::default()),
                );
                self.apply(Change::Create { id, stat, content: InodeContent::Nothing });
                self.apply(Change::Link { parent, name, id });
            }
            2 if is_free => self.apply(Change::Unlink { parent, name }),
            3 if is_free && self.tree.inodes().file(id).is_some() => {
                self.apply(Change::Link { parent, name, id })
            }
            4 => self.apply(Change::Punch { id, offset, len: len.into() }),
            5 => self.apply(Change::SetStat {
                id,
                stat: Stat { size: offset, ..self.tree.inodes().get(id).unwrap().stat },
            }),
            6 => {
                self.apply(Change::SetXattr { id, name, value: rng.bool().then_some(&[len as u8]) })
            }
            7 => self.apply(Change::Reserve { id, offset, len: len.into() }),
            8 => {
                let source = rng.choice(
                    Namespace::of(&self.tree)
                        .descendants(InodeId::CONTROL_DIRECTORY)
                        .into_iter()
                        .chain(all)
                        .collect::<Vec<_>>(),
                );
                let shared = Namespace::of(&self.tree)
                    .extents(source.unwrap(), offset..99)
                    .ok()
                    .and_then(|mut it| it.next());
                shared
                    .into_iter()
                    .for_each(|(_, extent)| self.apply(Change::Map { id, offset, extent }));
            }
            9 => {
                let pack = rng.choice(Vec::from_iter(self.tree.ref_counts().packs()));
                let used = pack
                    .into_iter()
                    .flat_map(|pack| self.tree.ref_counts().used_ranges(Extent::whole_pack(pack)));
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
        for id in replaced.into_iter() {
            self.apply(Change::Touch { id, time: Timestamp::default(), modified: false });
            self.apply(Change::Delete { id });
        }
    }

    fn use_snapshots(&mut self, rng: &mut Rng) {
        let Some(old) = rng
            .choice(self.tree.snapshots().all())
            .cloned()
            .filter(|_| rng.usize(..8) < self.snapshot_contents.len())
        else {
            let slot = self.tree.snapshots().free_slot().unwrap();
            self.snapshot_contents.insert(slot, self.contents(&self.tree, InodeId::ROOT));
            return self.apply(Change::Snapshot {
                slot,
                name: &slot.to_string(),
                time: Timestamp::default(),
                series: 0,
            });
        };
        if rng.u8(..3) > 0 {
            self.snapshot_contents.remove(&old.slot);
            return self.apply(Change::DeleteSnapshot { slot: old.slot });
        }
        let changes = RestorePlanner::new(&self.tree, old.clone(), 0).finish(&self.tree).unwrap();
        let (mut rest, before) =
            (&changes[..], Namespace::of(&self.tree).descendants(InodeId::ROOT));
        while !rest.is_empty() {
            apply(&mut self.tree, codec::decode(&mut rest).unwrap()).unwrap();
        }
        self.log.extend(&changes);
        before.into_iter().for_each(|id| self.apply(Change::Delete { id }));
        assert_eq!(self.contents(&self.tree, InodeId::ROOT), self.snapshot_contents[&old.slot]);
    }

    fn work(&mut self, rng: &mut Rng) {
        self.work = match self.work.take() {
            None if rng.u8(..4) == 0 => Some(Work::Checkpoint(
                CheckpointEncoder::freeze(&mut self.tree).into(),
                Vec::new(),
                self.log.len(),
            )),
            None => GcPass::purge(&mut self.tree)
                .or_else(|| GcPass::apply_relocations_if_due(&mut self.tree))
                .map(Work::Gc),
            Some(Work::Gc(mut pass)) => pass.step(&mut self.tree).then_some(Work::Gc(pass)),
            Some(Work::Checkpoint(mut encoder, mut state, cut)) => {
                match encoder.encode_step(&self.tree, &mut state) {
                    true => Some(Work::Checkpoint(encoder, state, cut)),
                    false => {
                        encoder.verify_stored(&self.tree, &state).and(encoder.verdict()).unwrap();
                        self.log.splice(..cut, state);
                        self.tree.snapshots_mut().thaw();
                        None
                    }
                }
            }
        };
    }

    fn used_by(tree: &Tree, roots: impl IntoIterator<Item = InodeId>) -> BTreeSet<PackAddress> {
        let ids = roots.into_iter().flat_map(|root| Namespace::of(tree).descendants(root));
        ids.flat_map(|id| Namespace::of(tree).extents(id, 0..u64::MAX).into_iter().flatten())
            .flat_map(|(_, it)| bytes(it))
            .collect()
    }

    fn check(&mut self) {
        let mut replayer = Replayer::default();
        replayer.replay(&self.log).unwrap();
        assert!(replayer.is_consistent());
        replayer.finish();
        let again = replayer.into_tree();
        assert_eq!([self.tree.memory_fault(), again.memory_fault()], [None; 2]);
        for tree in [&self.tree, &again] {
            assert_eq!(structural_faults(tree), [""; 0]);
            assert_eq!(
                self.contents(tree, InodeId::ROOT),
                self.contents(&self.tree, InodeId::ROOT)
            );
            let snapshot_contents =
                tree.snapshots().all().iter().map(|it| (it.slot, self.contents(tree, it.root())));
            assert_eq!(BTreeMap::from_iter(snapshot_contents), self.snapshot_contents);
            assert!(
                tree.reservations()
                    .iter_from(InodeId(0), 0)
                    .eq(self.tree.reservations().iter_from(InodeId(0), 0))
            );
        }
        self.tree
            .ref_counts_mut()
            .drain_changes()
            .for_each(|it| *self.reported.entry(it.pack).or_default() += it.bytes);
        self.reported.retain(|_, bytes| *bytes != 0);
        assert!(
            self.tree
                .ref_counts()
                .bytes_by_pack()
                .eq(self.reported.iter().map(|(pack, bytes)| (*pack, *bytes as u64)))
        );
        let is_tidy = self.work.is_none() && !self.tree.snapshots().has_obsolete_versions();
        [&again].into_iter().chain(is_tidy.then_some(&self.tree)).for_each(Self::check_space);
    }

    fn check_space(tree: &Tree) {
        let roots = || tree.snapshots().all().iter().map(Snapshot::root).chain([InodeId::ROOT]);
        let (used, mut freeable) = (Self::used_by(tree, roots()), FreeableSpaceScan::default());
        let counted = tree
            .ref_counts()
            .packs()
            .flat_map(|pack| tree.ref_counts().used_ranges(Extent::whole_pack(pack)));
        assert_eq!(BTreeSet::from_iter(counted.flat_map(bytes)), used);
        assert_eq!(
            tree.ref_counts().old_only_bytes() as usize,
            used.len() - Self::used_by(tree, [InodeId::ROOT]).len()
        );
        while freeable.step(tree) {}
        let bytes_by_slot = freeable.into_bytes_by_slot();
        for snapshot in tree.snapshots().all() {
            let others = Self::used_by(tree, roots().filter(|root| *root != snapshot.root()));
            let told = bytes_by_slot.get(&snapshot.slot).copied().unwrap_or(0);
            assert_eq!(told as usize, used.len() - others.len());
        }
    }
}

#[test]
fn snapshots_hold_still_and_every_byte_is_accounted_for() {
    for seed in 0..40 {
        let (mut fixture, mut rng) = (Fixture::default(), Rng::with_seed(seed));
        for step in 0..1500 {
            match rng.u8(..40) {
                0 => fixture.use_snapshots(&mut rng),
                1..12 => fixture.work(&mut rng),
                _ => fixture.change(&mut rng),
            }
            if step % 100 == 99 {
                fixture.check();
            }
        }
        while fixture.work.is_some() {
            fixture.work(&mut rng);
        }
        fixture
            .snapshot_contents
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|slot| fixture.apply(Change::DeleteSnapshot { slot }));
        let mut replayer = Replayer::default();
        *replayer.tree_mut() = fixture.tree;
        replayer.finish();
        fixture.tree = replayer.into_tree();
        assert_eq!(
            (
                fixture.tree.old().cost().checkpoint_bytes,
                fixture.tree.ref_counts().old_only_bytes()
            ),
            (0, 0)
        );
    }
}

/// Whatever becomes of a change log, the salvage makes a tree of it that a checkpoint can store.
#[test]
fn any_bits_may_flip_in_a_change_log() {
    for seed in 0..40 {
        let (mut fixture, mut rng) = (Fixture::default(), Rng::with_seed(seed));
        for _ in 0..250 {
            match rng.u8(..40) {
                0 | 1 => fixture.use_snapshots(&mut rng),
                2..14 => fixture.work(&mut rng),
                _ => fixture.change(&mut rng),
            }
        }
        for _ in 0..20 {
            let mut log = fixture.log.clone();
            let bits = Vec::from_iter((0..rng.usize(1..4)).map(|_| rng.usize(..log.len() * 8)));
            bits.iter().for_each(|bit| log[bit / 8] ^= 1 << (bit % 8));
            let (mut replayer, mut salvage) = (Replayer::default(), MetadataSalvage::default());
            salvage.replay(&mut replayer, &log);
            salvage.finish(&mut replayer);
            let mut tree = replayer.into_tree();
            let mut encoder = CheckpointEncoder::freeze(&mut tree);
            let (mut state, mut again) = (Vec::new(), Replayer::default());
            while encoder.encode_step(&tree, &mut state) {}
            let checked = encoder.verify_stored(&tree, &state).and(encoder.verdict());
            assert!(checked.is_ok(), "seed {seed}, bits {bits:?}: {checked:?}");
            assert!(again.replay(&state).is_ok() && again.is_consistent(), "seed {seed}, {bits:?}");
            assert_eq!(structural_faults(again.tree()), [""; 0], "seed {seed}, bits {bits:?}");
        }
    }
}

#[test]
fn moving_shared_bytes_touches_none_of_their_owners() {
    let mut fixture = Fixture::default();
    let (extent, stat) =
        (fixture.append(1000), Stat::new(libc::S_IFREG, 0, 0, Timestamp::default()));
    for id in (2..1002).map(InodeId) {
        fixture.apply(Change::Create { id, stat, content: InodeContent::Nothing });
        fixture.apply(Change::Map { id, offset: 0, extent });
    }
    let to = PackAddress { pack: PackId(9), offset: 0 };
    fixture.apply(Change::Move { from: extent, to });
    assert_eq!(Vec::from_iter(fixture.tree.ref_counts().bytes_by_pack()), [(to.pack, 1000)]);
    assert_eq!(
        fixture.tree.inodes().file(InodeId(7)).unwrap().iter_from(0).next().unwrap().1.extent(),
        extent
    );
    assert_eq!(
        Namespace::of(&fixture.tree).extents(InodeId(7), 5..6).unwrap().next(),
        Some((5, Extent { at: to.after(5), len: 1 }))
    );
}

#[test]
fn a_pack_number_that_is_given_out_again_does_not_follow_an_old_move() {
    let mut fixture = Fixture::default();
    let (extent, stat) = (fixture.append(10), Stat::new(libc::S_IFREG, 0, 0, Timestamp::default()));
    fixture.apply(Change::Move { from: extent, to: PackAddress { pack: PackId(9), offset: 0 } });
    fixture.apply(Change::Create { id: InodeId(2), stat, content: InodeContent::Nothing });
    fixture.apply(Change::Map { id: InodeId(2), offset: 0, extent });
    assert_eq!(
        Namespace::of(&fixture.tree).extents(InodeId(2), 0..10).unwrap().next(),
        Some((0, extent))
    );
}

#[test]
fn records_stay_lean() {
    assert!(size_of::<(InodeId, Inode)>() <= 152, "{}", size_of::<(InodeId, Inode)>());
    assert_eq!(size_of::<(PackedOffset, VersionedExtent)>(), 26);
}

#[test]
fn the_footprint_figures_cover_the_records() {
    assert!(size_of::<(InodeId, Inode)>() as u64 <= footprint::INODE);
    assert!(size_of::<(NameKey<()>, NameRecord)>() as u64 + 16 <= footprint::NAME);
    assert!(size_of::<(PackedOffset, VersionedExtent)>() as u64 + 16 <= footprint::EXTENT);
    assert!(size_of::<(OldExtentKey, VersionedExtent)>() as u64 + 16 <= footprint::OLD_EXTENT);
}
