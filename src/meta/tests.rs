//! Changes a tree at random, in between the steps of GC passes and the writing of runs. Replays its
//! log in the present format and in the earlier ones, and salvages it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::apply::apply;
use super::consistency::structural_faults;
use super::engine::Engine;
use super::freeable::freeable_bytes_by_slot;
use super::gc::{self, Purge};
use super::namespace::{ListedName, Namespace};
use super::record::key::{KeyRange, Table};
use super::record::stored::Record;
use super::record::totals::Totals;
use super::replay::{Replayer, is_accepted};
use super::salvage::{self, MetadataSalvage};
use super::scan::RecordScan;
use super::tree::Tree;
use super::*;
use crate::error::{Error, Result};
use crate::format::codec;
use crate::format::pack::{PackAddress, PackId};
use crate::lsm::{PieceFile, Place, Storage};

/// By path: the attributes, and for each mapped offset the place where that byte was first put.
type TreeContents = BTreeMap<Vec<u8>, (String, BTreeMap<u64, PackAddress>)>;

enum Work {
    Purge(Box<Purge>),
    FindMoved(RecordScan),
    DropApplied(KeyRange),
}

struct Fixture {
    engine: Engine,
    /// The log as formats 1 and 2 had it.
    changes: Vec<u8>,
    operations: Vec<u8>,
    origins: BTreeMap<PackAddress, PackAddress>,
    reported: BTreeMap<PackId, i64>,
    snapshot_contents: BTreeMap<u16, TreeContents>,
    work: Option<Work>,
    appends: u32,
}

fn bytes(extent: Extent) -> impl Iterator<Item = PackAddress> {
    (0..extent.len).map(move |index| extent.at.after(index.into()))
}

fn all<T>(items: impl Iterator<Item = Result<T>>) -> Vec<T> {
    items.collect::<Result<_>>().unwrap()
}

/// Every path beneath a directory, with its inode.
fn paths(tree: &Tree, root: InodeId) -> Vec<(Vec<u8>, InodeId)> {
    let (names, mut paths, mut next) = (Namespace::of(tree), vec![(Vec::new(), root)], 0);
    while let Some((path, id)) = paths.get(next).cloned() {
        for ListedName { name, id: child, .. } in names.entries(id, 0).map(all).unwrap_or_default()
        {
            assert_eq!(names.lookup(id, &name).unwrap(), Some(child));
            assert!(names.parent(child).ok().is_none_or(|parent| parent == id));
            paths.push(([&path[..], b"/", &name].concat(), child));
        }
        next += 1;
    }
    paths
}

fn descendants(tree: &Tree, root: InodeId) -> Vec<InodeId> {
    paths(tree, root).into_iter().map(|(_, id)| id).collect()
}

/// Where each mapped byte of a file lies now.
fn places(tree: &Tree, id: InodeId) -> BTreeMap<u64, PackAddress> {
    let extents = Namespace::of(tree).extents(id, 0..u64::MAX).map(all).unwrap_or_default();
    extents.into_iter().flat_map(|(offset, it)| (offset..).zip(bytes(it))).collect()
}

fn roots(tree: &Tree) -> Vec<InodeId> {
    tree.snapshots().all().iter().map(Snapshot::root).chain([InodeId::ROOT]).collect()
}

fn used_ranges(tree: &Tree) -> Vec<Extent> {
    let packs = all(tree.ref_counts().packs()).into_iter();
    all(packs.flat_map(|(pack, _)| tree.ref_counts().used_ranges(Extent::whole_pack(pack))))
}

fn records(tree: &Tree) -> Vec<Record> {
    all(tree.records().scan(KeyRange::all()))
}

/// Replays the changes of an earlier format as a mount does.
fn migrate(mut changes: &[u8], memtable_limit_bytes: usize) -> Tree {
    let mut replayer = Replayer::new(Engine::in_memory(), memtable_limit_bytes);
    while !changes.is_empty() {
        replayer.replay_encoded(&mut changes).unwrap();
    }
    assert!(replayer.is_consistent().unwrap());
    replayer.finish().unwrap();
    replayer.tree()
}

impl Fixture {
    fn new() -> Self {
        let (changes, operations, origins, reported, snapshot_contents, work, appends) =
            Default::default();
        let engine = Engine::in_memory();
        Self { engine, changes, operations, origins, reported, snapshot_contents, work, appends }
    }

    fn tree(&self) -> Tree {
        self.engine.tree()
    }

    fn edit<T>(&mut self, update: impl FnOnce(&mut Tree) -> Result<T>) -> Result<T> {
        let mut tree = self.tree();
        let outcome = update(&mut tree)?;
        self.operations.extend(self.engine.encode_operation(&tree)?);
        tree.take_usage_changes()
            .for_each(|it| *self.reported.entry(it.pack).or_default() += it.bytes);
        self.engine.commit(tree);
        Ok(outcome)
    }

    fn apply(&mut self, change: Change) {
        if is_accepted(self.edit(|tree| apply(tree, change))).unwrap() {
            codec::encode_into(&change, &mut self.changes);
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
        let describe = |(path, id)| {
            let (inode, mut content) = (Namespace::of(tree).inode(id).unwrap(), places(tree, id));
            content.values_mut().for_each(|at| *at = self.origins[&*at]);
            assert_eq!(inode.file().map_or(0, |it| it.mapped_bytes), content.len() as u64);
            let counts = (inode.links, inode.directory().map_or(0, |it| it.subdirectories));
            let xattrs = Namespace::of(tree).xattrs(id).unwrap();
            (path, (format!("{:?} {counts:?} {xattrs:?}", inode.stat), content))
        };
        paths(tree, root).into_iter().map(describe).collect()
    }

    fn change(&mut self, rng: &mut Rng) {
        let tree = self.tree();
        let ids = (InodeId::ROOT.0..tree.inodes().next_id().0).map(InodeId);
        let is_named =
            |id: &InodeId| tree.inodes().get(*id).unwrap().is_some_and(|it| it.links > 0);
        let live = Vec::from_iter(ids.filter(is_named));
        let [id, parent] = [(); 2].map(|()| *rng.choice(&live).unwrap());
        let inode = |id| tree.inodes().require(id).unwrap();
        let parent = if inode(parent).is_directory() { parent } else { InodeId::ROOT };
        let (name, offset, len) = (&[rng.u8(b'a'..b'f')], rng.u64(..60), rng.u32(1..20));
        let replaced = tree.current().child(parent, name).unwrap();
        let is_free =
            replaced.is_none_or(|it| !inode(it).directory().is_ok_and(|it| it.entries > 0));
        match rng.u8(..14) {
            0 | 1 if is_free => {
                let kind = if rng.u8(..4) == 0 { libc::S_IFDIR } else { libc::S_IFREG };
                let stat = Stat::new(kind, rng.u32(..), 0, Timestamp::default());
                let id = tree.inodes().next_id();
                self.apply(Change::Create { id, stat, content: InodeContent::Nothing });
                self.apply(Change::Link { parent, name, id });
            }
            2 if is_free => self.apply(Change::Unlink { parent, name }),
            3 if is_free && inode(id).file().is_ok() => {
                self.apply(Change::Link { parent, name, id })
            }
            4 => self.apply(Change::Punch { id, offset, len: len.into() }),
            5 => self.apply(Change::SetStat { id, stat: Stat { size: offset, ..inode(id).stat } }),
            6 => {
                self.apply(Change::SetXattr { id, name, value: rng.bool().then_some(&[len as u8]) })
            }
            7 => self.apply(Change::Reserve { id, offset, len: len.into() }),
            8 => {
                let root = rng.choice(roots(&tree)).unwrap();
                let source = rng.choice(descendants(&tree, root)).unwrap();
                let shared = Namespace::of(&tree).extents(source, offset..99).map(all);
                if let Some(&(_, extent)) = shared.unwrap_or_default().first() {
                    self.apply(Change::Map { id, offset, extent });
                }
            }
            9 => {
                let used = used_ranges(&tree);
                let pack = rng.choice(&used).map(|it| it.at.pack);
                for from in used.into_iter().filter(|it| Some(it.at.pack) == pack).take(3) {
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
        if let Some(id) = replaced {
            self.apply(Change::Touch { id, time: Timestamp::default(), modified: false });
            self.apply(Change::Delete { id });
        }
    }

    fn take_snapshot(&mut self, before: impl FnOnce(&mut Tree)) {
        let (slot, time) = (self.tree().snapshots().free_slot().unwrap(), Timestamp::default());
        self.snapshot_contents.insert(slot, self.contents(&self.tree(), InodeId::ROOT));
        let change = Change::Snapshot { slot, name: &slot.to_string(), time, series: 0 };
        codec::encode_into(&change, &mut self.changes);
        self.edit(|tree| {
            before(tree);
            apply(tree, change)
        })
        .unwrap();
    }

    fn use_snapshots(&mut self, rng: &mut Rng) {
        let old = rng.choice(self.tree().snapshots().all()).cloned();
        let Some(old) = old.filter(|_| rng.usize(..8) < self.snapshot_contents.len()) else {
            return self.take_snapshot(|_| {});
        };
        if rng.u8(..4) > 0 {
            self.snapshot_contents.remove(&old.slot);
            return self.apply(Change::DeleteSnapshot { slot: old.slot });
        }
        let before = descendants(&self.tree(), InodeId::ROOT);
        self.take_snapshot(|tree| restore::begin(tree, &old, Timestamp::default(), 0).unwrap());
        while self.edit(restore::step).unwrap() {}
        before.into_iter().for_each(|id| self.apply(Change::Delete { id }));
        assert_eq!(self.contents(&self.tree(), InodeId::ROOT), self.snapshot_contents[&old.slot]);
        self.changes = old_checkpoint::encode(&self.tree()).unwrap();
    }

    fn work(&mut self, rng: &mut Rng) {
        let tree = self.tree();
        self.work = match self.work.take() {
            None if rng.u8(..40) == 0 => {
                self.changes = old_checkpoint::encode(&tree).unwrap();
                None
            }
            None if gc::are_relocations_due(&tree) => {
                self.edit(|tree| {
                    tree.begin_relocation_pass();
                    Ok(())
                })
                .unwrap();
                Some(Work::FindMoved(RecordScan::new(&[Table::Live, Table::Old])))
            }
            None => Purge::begin(&tree).map(Box::new).map(Work::Purge),
            Some(Work::Purge(purge)) => {
                self.edit(|tree| purge.step(tree)).unwrap().map(Box::new).map(Work::Purge)
            }
            Some(Work::FindMoved(mut scan)) => match gc::find_moved(&mut scan, &tree).unwrap() {
                Some(moved) => {
                    for place in moved {
                        self.edit(|tree| gc::apply_relocations_within(tree, &place)).unwrap();
                    }
                    Some(Work::FindMoved(scan))
                }
                None => Some(Work::DropApplied(KeyRange::table(Table::Relocations))),
            },
            Some(Work::DropApplied(range)) => {
                self.edit(|tree| gc::drop_applied(tree, range)).unwrap().map(Work::DropApplied)
            }
        };
    }

    fn step(&mut self, rng: &mut Rng) {
        match rng.u8(..40) {
            0 => self.use_snapshots(rng),
            1..12 => self.work(rng),
            _ => self.change(rng),
        }
    }

    fn used_by(tree: &Tree, roots: impl IntoIterator<Item = InodeId>) -> BTreeSet<PackAddress> {
        let ids = roots.into_iter().flat_map(|root| descendants(tree, root));
        ids.flat_map(|id| places(tree, id).into_values()).collect()
    }

    fn check(&mut self) {
        let (tree, migrated) = (self.tree(), migrate(&self.changes, usize::MAX));
        let reservations = |tree| {
            Vec::from_iter(
                records(tree).into_iter().filter(|it| matches!(it, Record::Reservation { .. })),
            )
        };
        assert_eq!(self.contents(&migrated, InodeId::ROOT), self.contents(&tree, InodeId::ROOT));
        assert_eq!(reservations(&migrated), reservations(&tree));
        for tree in [&tree, &migrated] {
            assert_eq!(faults_of(tree), [""; 0]);
            let snapshots = tree.snapshots().all().iter();
            let contents = snapshots.map(|it| (it.slot, self.contents(tree, it.root())));
            assert_eq!(BTreeMap::from_iter(contents), self.snapshot_contents);
        }
        self.reported.retain(|_, bytes| *bytes != 0);
        let used = all(tree.ref_counts().packs()).into_iter();
        assert!(used.map(|(pack, it)| (pack, it.used_bytes as i64)).eq(self.reported.clone()));
        let is_tidy = self.work.is_none() && tree.totals().unpurged_deletions == 0;
        [&migrated].into_iter().chain(is_tidy.then_some(&tree)).for_each(Self::check_space);
    }

    fn check_space(tree: &Tree) {
        let used = Self::used_by(tree, roots(tree));
        assert_eq!(BTreeSet::from_iter(used_ranges(tree).into_iter().flat_map(bytes)), used);
        assert_eq!(
            tree.totals().old_only_bytes as usize,
            used.len() - Self::used_by(tree, [InodeId::ROOT]).len()
        );
        let bytes_by_slot = freeable_bytes_by_slot(tree, 1 << 20).unwrap();
        for snapshot in tree.snapshots().all() {
            let others = roots(tree).into_iter().filter(|root| *root != snapshot.root());
            let told = bytes_by_slot.get(&snapshot.slot).copied().unwrap_or(0);
            assert_eq!(told as usize, used.len() - Self::used_by(tree, others).len());
        }
    }
}

fn faults_of(tree: &Tree) -> Vec<String> {
    structural_faults(tree, 1 << 20).unwrap()
}

fn after_steps(seed: u64, steps: usize) -> (Fixture, Rng) {
    let (mut fixture, mut rng) = (Fixture::new(), Rng::with_seed(seed));
    (0..steps).for_each(|_| fixture.step(&mut rng));
    (fixture, rng)
}

#[test]
fn snapshots_hold_still_and_every_byte_is_accounted_for() {
    for seed in 0..40 {
        let (mut fixture, mut rng) = (Fixture::new(), Rng::with_seed(seed));
        for step in 0..1500 {
            fixture.step(&mut rng);
            if step % 100 == 99 {
                fixture.check();
            }
            if step % 400 == 399 && seed % 10 == 0 {
                fixture.engine.lsm_mut().spill().unwrap();
            }
        }
        for slot in Vec::from_iter(fixture.snapshot_contents.keys().copied()) {
            fixture.apply(Change::DeleteSnapshot { slot });
        }
        while fixture.work.is_some() || fixture.tree().totals().unpurged_deletions > 0 {
            fixture.work(&mut rng);
        }
        for tree in [fixture.tree(), migrate(&fixture.changes, usize::MAX)] {
            assert_eq!((tree.totals().old_bytes, tree.totals().old_only_bytes), (0, 0));
            assert!(!records(&tree).iter().any(|it| matches!(it, Record::Changed { .. })));
        }
    }
}

#[test]
fn a_replay_of_the_operations_gives_the_same_records() {
    for seed in 0..5 {
        let (fixture, mut replayer) = (after_steps(seed, 500).0, Replayer::in_memory());
        let mut rest = &fixture.operations[..];
        while !rest.is_empty() {
            replayer.replay_operation(&mut rest).unwrap();
        }
        assert_eq!(records(&replayer.tree()), records(&fixture.tree()));
        assert_eq!(
            replayer.into_engine().encode_hot().unwrap(),
            fixture.engine.encode_hot().unwrap()
        );
    }
}

/// A full volume logs batches on top of those records.
#[test]
fn the_records_of_a_migration_do_not_depend_on_the_memory() {
    for seed in 0..5 {
        let changes = after_steps(seed, 500).0.changes;
        let [tight, ample] = [4096, usize::MAX].map(|bytes| migrate(&changes, bytes));
        assert_eq!((records(&tight), tight.totals()), (records(&ample), ample.totals()));
    }
}

/// Whatever becomes of a change log, the salvage makes a tree of it.
#[test]
fn any_bits_may_flip_in_a_change_log() {
    for seed in 0..40 {
        let (fixture, mut rng) = after_steps(seed, 250);
        for _ in 0..20 {
            let mut log = fixture.changes.clone();
            let bits = Vec::from_iter((0..rng.usize(1..4)).map(|_| rng.usize(..log.len() * 8)));
            bits.iter().for_each(|bit| log[bit / 8] ^= 1 << (bit % 8));
            let mut replayer = Replayer::new(Engine::in_memory(), usize::MAX);
            let mut salvage = MetadataSalvage::default();
            salvage.replay(&mut replayer, &log).unwrap();
            salvage.finish(&mut replayer).unwrap();
            assert!(consistency::is_consistent(&replayer.tree()).unwrap(), "seed {seed}, {bits:?}");
            assert_eq!(faults_of(&replayer.tree()), [""; 0], "seed {seed}, bits {bits:?}");
        }
    }
}

/// Pieces in memory, in which a byte can be made wrong.
#[derive(Default)]
struct Disk(Mutex<Vec<Arc<StoredPiece>>>);

struct StoredPiece(u64, Mutex<Vec<u8>>);

impl PieceFile for StoredPiece {
    fn place(&self) -> Place<'_> {
        Place::Stored(self.0)
    }

    fn read(&self, range: Range<usize>) -> Result<Vec<u8>> {
        self.1.lock().get(range).map(<[u8]>::to_vec).ok_or(Error::Unreadable { segment: self.0 })
    }
}

impl Storage for Disk {
    fn write(&self, bytes: Vec<u8>) -> Result<Arc<dyn PieceFile>> {
        let mut pieces = self.0.lock();
        let piece = Arc::new(StoredPiece(pieces.len() as u64, bytes.into()));
        pieces.push(piece.clone());
        Ok(piece)
    }
}

/// Fails unless all that a salvaged version has is true, or is marked as lost.
fn check_salvaged_version(truth: &Tree, salvaged: &Tree, root: InodeId) {
    let true_paths = paths(truth, root);
    let name_of = |path: &[u8]| path.last().copied();
    let names = |tree, id| descendants(tree, root).into_iter().filter(|it| *it == id).count();
    for (path, id) in paths(salvaged, root) {
        if path == b"/lost+found" {
            continue;
        }
        let is_true = |(other, own): &(Vec<u8>, _)| match path.starts_with(b"/lost+found/") {
            true => {
                *own == id
                    && (path.iter().filter(|it| **it == b'/').count() == 2
                        || name_of(other) == name_of(&path))
            }
            false => (other, *own) == (&path, id),
        };
        assert!(names(salvaged, id) <= names(truth, id), "an inode has gained a name");
        assert!(true_paths.iter().any(is_true), "{:?} has come back", String::from_utf8(path));
        let (size, mut found) =
            (Namespace::of(salvaged).inode(id).unwrap().stat.size, places(salvaged, id));
        for (offset, at) in places(truth, id).into_iter().filter(|(offset, _)| *offset < size) {
            let place = found.remove(&offset).expect("data has become a hole");
            // A lost relocation leaves the bytes where they were before.
            assert!(place == at || place.pack == PackId::LOST || place < at);
        }
        assert!(found.values().all(|place| place.pack == PackId::LOST), "data has come back");
    }
}

/// Salvages a tree in place, and checks that the result is whole.
fn mended(engine: Engine) -> (Engine, Vec<MetadataLoss>) {
    let mut replayer = Replayer::new(engine, 16 << 10);
    let losses = salvage::mend_in_place(&mut replayer, 1 << 16, &|_| Ok(())).unwrap();
    let tree = replayer.tree();
    assert_eq!(faults_of(&tree), [""; 0]);
    let mut counted = Totals::default();
    records(&tree).iter().for_each(|record| counted.count(record, true));
    let sums = |it: &Totals| [it.live_bytes, it.old_bytes, it.inodes, it.names, it.reserved_bytes];
    assert_eq!(sums(tree.totals()), sums(&counted));
    (replayer.into_engine(), losses)
}

fn flush(engine: &mut Engine, disk: &Disk) {
    let lsm = engine.lsm_mut();
    let frozen = lsm.freeze();
    let runs = lsm.runs().with_merged(&frozen.flush().finish(disk).unwrap()).unwrap();
    lsm.install(runs, &frozen);
}

#[test]
fn a_salvage_changes_no_record_of_a_whole_tree() {
    for seed in 0..10 {
        let fixture = after_steps(seed, 400).0;
        let (salvaged, losses) = mended(fixture.engine.clone());
        assert!(losses.is_empty(), "seed {seed}: {losses:?}");
        assert_eq!(records(&salvaged.tree()), records(&fixture.tree()), "seed {seed}");
    }
}

#[test]
fn a_salvage_undoes_a_restore_that_has_not_ended() {
    for seed in 0..20 {
        let (mut fixture, mut rng) = after_steps(seed, 200);
        fixture.take_snapshot(|_| {});
        let old = fixture.tree().snapshots().all().last().unwrap().clone();
        (0..100).for_each(|_| fixture.change(&mut rng));
        let before = fixture.contents(&fixture.tree(), InodeId::ROOT);
        fixture.take_snapshot(|tree| restore::begin(tree, &old, Timestamp::default(), 0).unwrap());
        (0..=seed).for_each(|_| _ = fixture.edit(restore::step).unwrap());
        let is_restoring = fixture.tree().restoring_from().is_some();
        let (salvaged, losses) = mended(fixture.engine.clone());
        let expected = if is_restoring { &before } else { &fixture.snapshot_contents[&old.slot] };
        assert_eq!(&fixture.contents(&salvaged.tree(), InodeId::ROOT), expected, "seed {seed}");
        assert!(losses.is_empty() && salvaged.tree().restoring_from().is_none());
    }
}

#[test]
fn a_salvage_makes_a_tree_of_a_log_that_lacks_operations() {
    for seed in 0..40 {
        let (fixture, mut rng) = after_steps(seed, 300);
        let (mut engine, mut rest) = (Engine::in_memory(), &fixture.operations[..]);
        while !rest.is_empty() {
            // Without a snapshot's creation, its deletion is refused.
            let mut skipped = Engine::clone(&engine);
            let target = if rng.u8(..30) == 0 { &mut skipped } else { &mut engine };
            let _ = target.replay_operation(&mut rest);
        }
        let tree = mended(engine).0.tree();
        roots(&tree).into_iter().for_each(|root| assert!(!paths(&tree, root).is_empty()));
    }
}

/// Directories of ten files each, with a snapshot, in one run.
fn many_files(directories: u64, disk: &Disk) -> Fixture {
    let mut fixture = Fixture::new();
    for number in 0..directories * 11 {
        let (id, first) = (InodeId(2 + number), InodeId(2 + number / 11 * 11));
        let (kind, parent) =
            if id == first { (libc::S_IFDIR, InodeId::ROOT) } else { (libc::S_IFREG, first) };
        let stat = Stat::new(kind, 0, 0, Timestamp::default());
        fixture.apply(Change::Create { id, stat, content: InodeContent::Nothing });
        fixture.apply(Change::Link { parent, name: number.to_string().as_bytes(), id });
        let extent = fixture.append(1);
        fixture.apply(Change::Map { id, offset: 0, extent });
    }
    fixture.take_snapshot(|_| {});
    flush(&mut fixture.engine, disk);
    fixture
}

#[test]
fn the_memory_of_a_salvage_follows_the_damage() {
    let disk = Disk::default();
    let fixture = many_files(200, &disk);
    let piece = disk.0.lock()[60].clone();
    piece.1.lock()[0] ^= 1;
    fixture.engine.lsm().engine().cache().clear();
    let whole_bytes = fixture.engine.lsm().runs().stored_bytes();
    let limit =
        |most: u64| move |bytes| if bytes <= most { Ok(()) } else { Err(Error::MemoryHeld) };
    let mut replayer = Replayer::new(fixture.engine.clone(), usize::MAX);
    let losses = salvage::mend_in_place(&mut replayer, 1 << 16, &limit(8 << 10)).unwrap();
    assert!((2..12).contains(&losses.len()), "{losses:?}");
    let held_bytes = replayer.into_engine().lsm().unflushed_bytes() as u64;
    assert!(held_bytes < 16 << 10 && whole_bytes > 128 << 10, "{held_bytes} of {whole_bytes}");

    let mut replayer = Replayer::new(fixture.engine.clone(), usize::MAX);
    let refused = salvage::mend_in_place(&mut replayer, 1 << 16, &limit(100));
    assert!(matches!(refused, Err(Error::MemoryHeld)));
}

#[test]
fn a_restore_follows_the_change_unless_a_changed_file_has_several_names() {
    let steps = |directories, is_linked| {
        let mut fixture = many_files(directories, &Disk::default());
        let (old, id) = (fixture.tree().snapshots().all()[0].clone(), InodeId(15));
        let (new, stat) =
            (fixture.tree().inodes().next_id(), Stat::new(libc::S_IFDIR, 0, 0, old.time));
        let extent = fixture.append(5);
        fixture.apply(Change::Map { id, offset: 0, extent });
        fixture.apply(Change::Create { id: new, stat, content: InodeContent::Nothing });
        fixture.apply(Change::Link { parent: InodeId(2), name: b"new", id: new });
        fixture.apply(Change::Link { parent: new, name: b"moved", id: InodeId(3) });
        fixture.apply(Change::Unlink { parent: InodeId(2), name: b"1" });
        if is_linked {
            fixture.apply(Change::Link { parent: new, name: b"linked", id });
        }
        fixture.take_snapshot(|tree| restore::begin(tree, &old, old.time, 0).unwrap());
        let steps = (0..).take_while(|_| fixture.edit(restore::step).unwrap()).count();
        let tree = fixture.tree();
        assert_eq!(fixture.contents(&tree, InodeId::ROOT), fixture.snapshot_contents[&old.slot]);
        assert_eq!(faults_of(&tree), [""; 0]);
        steps
    };
    assert_eq!(steps(3, false), steps(60, false));
    assert!(steps(60, true) > 5 * steps(60, false));
}

#[test]
fn a_lost_block_brings_nothing_back_and_costs_only_its_own_records() {
    let mut salvages = 0;
    for seed in 0..30 {
        let (mut fixture, mut rng, disk) = (Fixture::new(), Rng::with_seed(seed), Disk::default());
        for _ in 0..3 {
            (0..150).for_each(|_| fixture.step(&mut rng));
            flush(&mut fixture.engine, &disk);
        }
        let mut truth = Replayer::new(Engine::in_memory(), usize::MAX);
        let mut rest = &fixture.operations[..];
        while !rest.is_empty() {
            truth.replay_operation(&mut rest).unwrap();
        }
        let (truth, piece) = (truth.tree(), rng.choice(disk.0.lock().clone()).unwrap());
        let index = rng.usize(..piece.1.lock().len());
        piece.1.lock()[index] ^= 1;
        fixture.engine.lsm().engine().cache().set_capacity(0);

        let (damaged, expected) = (fixture.tree(), records(&truth));
        let read =
            expected.iter().filter_map(|it| Some((it, damaged.records().get(it.key()).ok()?)));
        let readable = read.map(|(it, read)| assert_eq!(Some(it), read.as_ref())).count();
        assert!(readable > expected.len() / 2, "seed {seed}");
        assert!(damaged.records().scan(KeyRange::all()).flatten().all(|it| expected.contains(&it)));

        let (salvaged, losses) = mended(fixture.engine.clone());
        let salvaged = salvaged.tree();
        for root in roots(&truth) {
            check_salvaged_version(&truth, &salvaged, root);
            if losses.is_empty() {
                assert_eq!(fixture.contents(&salvaged, root), fixture.contents(&truth, root));
            }
        }
        salvages += usize::from(!losses.is_empty());
    }
    assert!(salvages > 10, "{salvages}");
}

#[test]
fn a_tree_that_has_lost_much_can_be_restored_and_emptied_once_it_is_salvaged() {
    for seed in (0..20).chain([182, 443]) {
        let (mut fixture, mut rng, disk) = (Fixture::new(), Rng::with_seed(seed), Disk::default());
        for _ in 0..3 {
            (0..120).for_each(|_| fixture.step(&mut rng));
            flush(&mut fixture.engine, &disk);
        }
        for _ in 0..rng.usize(1..5) {
            let piece = rng.choice(disk.0.lock().clone()).unwrap();
            let mut bytes = piece.1.lock();
            let index = rng.usize(..bytes.len());
            let spoilt = if rng.u8(..4) == 0 { 0..bytes.len() } else { index..index + 1 };
            bytes[spoilt].fill(0x55);
        }
        fixture.engine.lsm().engine().cache().clear();
        fixture.engine = mended(fixture.engine.clone()).0;
        let tree = fixture.tree();
        let names =
            |tree: &Tree, root| BTreeSet::from_iter(paths(tree, root).into_iter().map(|it| it.0));
        if let Some(old) = rng.choice(tree.snapshots().all()) {
            let (slot, time) = (tree.snapshots().free_slot().unwrap(), old.time);
            fixture.edit(|tree| restore::begin(tree, old, time, 0)).unwrap();
            fixture.apply(Change::Snapshot { slot, name: "undo", time, series: 0 });
            while fixture.edit(restore::step).unwrap() {}
            assert_eq!(
                names(&fixture.tree(), InodeId::ROOT),
                names(&tree, old.root()),
                "seed {seed}"
            );
            assert_eq!(faults_of(&fixture.tree()), [""; 0], "seed {seed}");
        }
        for slot in fixture.tree().snapshots().all().iter().map(|it| it.slot) {
            fixture.apply(Change::DeleteSnapshot { slot });
        }
        let mut left = Purge::begin(&fixture.tree());
        while let Some(purge) = left {
            left = fixture.edit(|tree| purge.step(tree)).unwrap();
        }
        assert_eq!(faults_of(&fixture.tree()), [""; 0], "seed {seed}");
        assert_eq!(fixture.tree().totals().old_bytes, 0, "seed {seed}");
    }
}

#[test]
fn moving_shared_bytes_touches_none_of_their_owners() {
    let mut fixture = Fixture::new();
    let (extent, stat) =
        (fixture.append(1000), Stat::new(libc::S_IFREG, 0, 0, Timestamp::default()));
    for id in (2..1002).map(InodeId) {
        fixture.apply(Change::Create { id, stat, content: InodeContent::Nothing });
        fixture.apply(Change::Map { id, offset: 0, extent });
    }
    let (to, logged) = (PackAddress { pack: PackId(9), offset: 0 }, fixture.operations.len());
    fixture.apply(Change::Move { from: extent, to });
    assert!(fixture.operations.len() - logged < 200);
    assert_eq!(used_ranges(&fixture.tree()), [Extent { at: to, len: 1000 }]);
    assert_eq!(places(&fixture.tree(), InodeId(7))[&5], to.after(5));
}

#[test]
fn a_pack_number_that_format_2_gave_out_again_does_not_follow_an_old_move() {
    let extent = Extent { at: PackAddress { pack: PackId(0), offset: 0 }, len: 10 };
    let (id, stat) = (InodeId(2), Stat::new(libc::S_IFREG, 0, 0, Timestamp::default()));
    let changes = codec::encode(&[
        Change::Move { from: extent, to: PackAddress { pack: PackId(9), offset: 0 } },
        Change::Create { id, stat, content: InodeContent::Nothing },
        Change::Link { parent: InodeId::ROOT, name: b"a", id },
        Change::Map { id, offset: 0, extent },
    ]);
    assert_eq!(places(&migrate(&changes, usize::MAX), id)[&0], extent.at);
}
