//! Wrong shards. Bits flip in shards before they are checksummed, so the checksums match the wrong
//! bytes. Then nodes are lost, and scrubs, repairs and the mover run, with a power cut among them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::testbed::{Counts, Testbed};
use super::{each_seed, seeds};
use crate::admin::Admin;
use crate::admin::status::VolumeHealth;
use crate::cluster::settings::Access;
use crate::code::CodeKind;
use crate::crypto::Passphrase;
use crate::format::nodes::NodeId;
use crate::format::pack::PackId;
use crate::journal::CommitScope;
use crate::maintenance::Goal;
use crate::maintenance::repair::RepairPolicy;
use crate::node::io::buffer::{Buffer, Bytes};
use crate::node::names::pack_path;
use crate::runtime::simulate;
use crate::{InodeId, Volume};

const GEOMETRIES: [(usize, usize); 8] =
    [(3, 1), (5, 1), (5, 2), (6, 2), (6, 2), (7, 3), (9, 4), (16, 5)];

struct WrongShardRun {
    testbed: Testbed,
    rng: Rng,
    code: CodeKind,
    parity: usize,
    /// The right bytes of each file, by its path.
    files: BTreeMap<String, Vec<u8>>,
    /// The node with the wrong shard, for each data pack that has one.
    corrupted: BTreeMap<PackId, NodeId>,
    destroyed: BTreeSet<NodeId>,
}

impl WrongShardRun {
    fn new(mut rng: Rng) -> Self {
        let (geometry, code) =
            (rng.choice(GEOMETRIES).unwrap(), *rng.choice(CodeKind::ALL).unwrap());
        let testbed = Testbed::new(geometry, 5000 << 10, code, rng.fork(), |machine| {
            machine.passphrase = Passphrase::new(b"seed").filter(|_| rng.u8(..3) == 0);
            machine.max_sub_chunk_bytes = rng.choice([2, 5, machine.max_sub_chunk_bytes]).unwrap();
            machine.disk_span_segments = if rng.bool() { u8::MAX } else { 1 };
        });
        log::info!("{geometry:?} in {code}, encrypted: {}", testbed.machine().passphrase.is_some());
        let (files, corrupted, destroyed) = Default::default();
        Self { testbed, rng, code, parity: geometry.1, files, corrupted, destroyed }
    }

    fn open(&self) -> Arc<Admin> {
        Admin::new(Arc::new(self.testbed.open(Access::Write).unwrap()), RepairPolicy::default())
    }

    fn close(&self, admin: Arc<Admin>) {
        admin.close().unwrap();
        self.testbed.machine().restart(true);
    }

    /// Writes the files, and corrupts one shard in some of the packs, of data and of metadata.
    fn write(&mut self) {
        let (admin, flips) = (self.open(), Arc::new(Mutex::new(BTreeMap::new())));
        let (volume, made, mut rng) = (&admin.volume, flips.clone(), self.rng.fork());
        volume.store().packs().writer().bad_memory().set(move |pack, shards: &mut [Bytes]| {
            if rng.u8(..3) == 0 && !made.lock().contains_key(&pack) {
                let position = rng.usize(..shards.len());
                let (mut shard, offset) =
                    (Buffer::copy_of(&shards[position]), rng.usize(..shards[position].len()));
                shard[offset] ^= 1 << rng.u8(..8);
                shards[position] = shard.into();
                made.lock().insert(pack, position);
            }
        });
        for name in 0..9 {
            let mut bytes = vec![0; self.rng.usize(1..30_000)];
            self.rng.fill(&mut bytes);
            let id = volume.create_file(InodeId::ROOT, name.to_string(), 0o644).unwrap().id;
            volume.write(id, 0, &bytes).unwrap();
            self.files.insert(format!("/{name}"), bytes);
            if name % 3 == 2 {
                volume.store().journal().commit(CommitScope::Sealed).unwrap();
            }
        }
        for pack in volume.store().packs().table().all() {
            let is_in_spans =
                pack.info().span_segments > 1 && flips.lock().contains_key(&pack.id());
            self.testbed.count("wrong shards in packs with spans", is_in_spans.into());
            let position = flips.lock().get(&pack.id()).copied();
            let node = position.and_then(|position| pack.stripe().iter().nth(position));
            self.corrupted.extend(node.map(|(_, node)| (pack.id(), node)));
        }
        self.close(admin);
        let in_metadata = flips.lock().keys().filter(|pack| pack.is_metadata()).count();
        self.testbed.count("wrong shards of metadata", in_metadata as u64);
    }

    fn lose_nodes(&mut self) {
        let count = if self.rng.bool() { 0 } else { self.rng.usize(1..=self.parity) };
        while self.destroyed.len() < count {
            let node = self.testbed.any_node();
            self.testbed.destroy(node);
            self.destroyed.insert(NodeId(node as u8));
        }
    }

    /// Whether the remaining shards and tags are enough to tell the right bytes of every pack.
    fn can_be_repaired(&self) -> bool {
        let can_locate = self.parity > 1 || self.testbed.machine().passphrase.is_some();
        let has_spare = self.destroyed.len() < self.parity;
        self.corrupted
            .values()
            .all(|node| can_locate && (has_spare || self.destroyed.contains(node)))
    }

    /// The files that cannot be read. Asserts that all others have the right bytes.
    #[track_caller]
    fn unreadable(&self, volume: &Volume) -> Vec<String> {
        let fails = |(path, right): &(&String, &Vec<u8>)| {
            let (id, mut bytes) =
                (volume.lookup(InodeId::ROOT, &path[1..]).unwrap().id, vec![0; right.len()]);
            let read = volume.read(id, 0, &mut bytes);
            assert!(read.is_err() || bytes == **right, "{path} has wrong bytes");
            read.is_err()
        };
        self.files.iter().filter(fails).map(|(path, _)| path.clone()).collect()
    }

    /// The files of the corrupted packs, on the nodes that were not destroyed.
    fn evidence(&self, volume: &Volume) -> BTreeMap<(usize, String), Vec<u8>> {
        let packs = self.corrupted.keys().filter_map(|id| volume.store().packs().table().get(*id));
        let paths = Vec::from_iter(packs.map(|pack| pack_path(pack.info().name)));
        let mut evidence = BTreeMap::new();
        for (node, bay) in self.testbed.machine().bays.iter().enumerate() {
            let media =
                bay.media.as_ref().filter(|_| !self.destroyed.contains(&NodeId(node as u8)));
            for (media, path) in
                media.into_iter().flat_map(|it| paths.iter().map(move |path| (it, path)))
            {
                let file = media.names.get(path.as_str()).map(|file| &media.files[file.unwrap()]);
                evidence.extend(file.map(|file| ((node, path.clone()), file.written.clone())));
            }
        }
        evidence
    }

    /// Runs random commands before the first complete scrub. None of them may make anything worse.
    fn run_random_commands(&mut self) {
        let admin = self.open();
        // `coupled` shows a wrong shard to a reader only by the tags.
        let is_guarded =
            self.code.family() != CodeKind::Coupled || self.testbed.machine().passphrase.is_some();
        if self.rng.bool() {
            self.testbed.halt_soon(12);
        }
        for _ in 0..self.rng.u8(..3) {
            let other = *self.rng.choice(CodeKind::ALL).unwrap();
            match self.rng.u8(..4) {
                0 if is_guarded && !self.testbed.is_halted() => _ = self.unreadable(&admin.volume),
                1 => _ = admin.convert(Some(other), None, None),
                2 => _ = admin.repair(),
                _ => _ = admin.scrub(),
            }
        }
        let _ = admin.close();
        self.testbed.restart();
    }

    fn check_that_the_mover_keeps_disputes(&self, named: &[String], volume: &Volume) {
        let mut evidence = self.evidence(volume);
        volume.maintenance().mover().run_while(Goal::Space, || true).unwrap();
        let after = self.evidence(volume);
        evidence.retain(|(_, path), _| after.keys().any(|(_, other)| other == path));
        assert!(!after.is_empty() && after == evidence, "shards in dispute have changed");
        assert_eq!(self.unreadable(volume), named);
    }

    fn play(mut self) -> Counts {
        self.write();
        self.lose_nodes();
        let can_be_repaired = self.can_be_repaired();
        let check = crate::admin::fsck::check(&self.testbed.open(Access::Salvage).unwrap(), |_| {})
            .unwrap();
        assert!(self.corrupted.is_empty() || !check.clean, "fsck has missed a wrong shard");
        assert!(!can_be_repaired || check.damaged_files.is_empty(), "{check:#?}");
        self.run_random_commands();

        let mut admin = self.open();
        admin.repair().unwrap();
        let named = admin.scrub().unwrap().damaged_files;
        assert_eq!(self.unreadable(&admin.volume), named);
        if named.is_empty() {
            self.testbed.count("wrong shards repaired", self.corrupted.len() as u64);
        } else {
            assert!(!can_be_repaired, "{named:?} could have been repaired");
            self.testbed.count("files in dispute", named.len() as u64);
            self.check_that_the_mover_keeps_disputes(&named, &admin.volume);
            self.testbed.machine().halted = true;
            let _ = admin.close();
            self.testbed.restart();
            admin = self.open();
            let status = admin.status();
            assert_eq!((status.state, &status.damaged_files), (VolumeHealth::Failed, &named));
            assert_eq!(self.unreadable(&admin.volume), named);
            for path in &named {
                admin.volume.remove_file(InodeId::ROOT, &path[1..]).unwrap();
                self.files.remove(path);
            }
            admin.volume.sync().unwrap();
            admin.volume.store().garbage().delete_all();
            admin.repair().unwrap();
        }
        let status = admin.status();
        assert!(
            status.state == VolumeHealth::Healthy && status.damaged_files.is_empty(),
            "{status:#?}"
        );
        // A power cut may have torn the label or superblock of a node that was being recreated.
        let mut untouched =
            status.nodes.iter().filter(|it| !self.destroyed.contains(&NodeId(it.index)));
        assert!(untouched.all(|node| node.errors.checksum == 0), "a disk is blamed");
        self.close(admin);

        let check =
            crate::admin::fsck::check(&self.testbed.open(Access::Read).unwrap(), |_| {}).unwrap();
        assert!(check.clean, "{check:#?}");
        self.testbed.note_healthy(self.testbed.rosters()[0]);
        while self.testbed.impaired().len() < self.parity {
            self.testbed.destroy(self.testbed.victim());
        }
        assert_eq!(self.unreadable(&self.testbed.open(Access::Read).unwrap()), [""; 0]);
        self.testbed.counts()
    }
}

#[test]
fn shard_faults_lose_nothing() {
    let seeds = seeds(0..100);
    let many = seeds.end - seeds.start >= 100;
    let counts = each_seed("shard_faults_lose_nothing", seeds, |seed| {
        simulate(seed, move || WrongShardRun::new(Rng::with_seed(seed)).play())
    });
    for what in [
        "wrong shards repaired",
        "wrong shards in packs with spans",
        "wrong shards of metadata",
        "files in dispute",
    ] {
        assert!(!many || counts.get(what) > Some(&0), "no seed had any {what}");
    }
}
