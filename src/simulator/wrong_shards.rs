//! Bits flip in shards before they are checksummed, so the record vouches for the wrong bytes. Then
//! nodes are lost, and scrubs, repairs and the mover go to work, with a power cut among them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::site::{Counts, Site};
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

struct Trial {
    site: Site,
    rng: Rng,
    code: CodeKind,
    parity: usize,
    /// By path.
    files: BTreeMap<String, Vec<u8>>,
    /// The node with the wrong shard, for each data pack that has one.
    spoilt: BTreeMap<PackId, NodeId>,
    destroyed: BTreeSet<NodeId>,
}

impl Trial {
    fn new(mut rng: Rng) -> Self {
        let (geometry, code) =
            (rng.choice(GEOMETRIES).unwrap(), *rng.choice(CodeKind::ALL).unwrap());
        let site = Site::new(geometry, 5000 << 10, code, rng.fork(), |world| {
            world.passphrase = Passphrase::new(b"seed").filter(|_| rng.u8(..3) == 0);
            world.widest = rng.choice([2, 5, world.widest]).unwrap();
        });
        log::info!("{geometry:?} in {code}, encrypted: {}", site.world().passphrase.is_some());
        let (files, spoilt, destroyed) = Default::default();
        Self { site, rng, code, parity: geometry.1, files, spoilt, destroyed }
    }

    fn open(&self) -> Arc<Admin> {
        Admin::new(Arc::new(self.site.open(Access::Write).unwrap()), RepairPolicy::default())
    }

    fn close(&self, repairer: Arc<Admin>) {
        repairer.close().unwrap();
        self.site.world().restart(true);
    }

    /// Spoils one shard in some of the packs, of data and of metadata.
    fn write(&mut self) {
        let (repairer, flips) = (self.open(), Arc::new(Mutex::new(BTreeMap::new())));
        let (volume, made, mut rng) = (&repairer.volume, flips.clone(), self.rng.fork());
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
            let position = flips.lock().get(&pack.id()).copied();
            let node = position.and_then(|position| pack.stripe().iter().nth(position));
            self.spoilt.extend(node.map(|(_, node)| (pack.id(), node)));
        }
        self.close(repairer);
        let in_metadata = flips.lock().keys().filter(|pack| pack.is_metadata()).count();
        self.site.count("wrong shards of metadata", in_metadata as u64);
    }

    fn lose_nodes(&mut self) {
        let count = if self.rng.bool() { 0 } else { self.rng.usize(1..=self.parity) };
        while self.destroyed.len() < count {
            let node = self.site.any_node();
            self.site.destroy(node);
            self.destroyed.insert(NodeId(node as u8));
        }
    }

    /// Whether the witnesses that are left can tell the right bytes of every pack.
    fn can_be_mended(&self) -> bool {
        let has_witnesses = self.parity > 1 || self.site.world().passphrase.is_some();
        let has_spare = self.destroyed.len() < self.parity;
        self.spoilt
            .values()
            .all(|node| has_witnesses && (has_spare || self.destroyed.contains(node)))
    }

    /// The files that cannot be read. All others must be right.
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

    /// What the nodes that were not destroyed hold of the spoilt packs.
    fn evidence(&self, volume: &Volume) -> BTreeMap<(usize, String), Vec<u8>> {
        let packs = self.spoilt.keys().filter_map(|id| volume.store().packs().table().get(*id));
        let paths = Vec::from_iter(packs.map(|pack| pack_path(pack.info().name)));
        let mut evidence = BTreeMap::new();
        for (node, bay) in self.site.world().bays.iter().enumerate() {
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

    /// Whatever comes before the first whole scrub, it must make nothing worse.
    fn meddle(&mut self) {
        let repairer = self.open();
        // `coupled` shows a wrong shard to a reader only by the tags.
        let is_guarded = self.code != CodeKind::Coupled || self.site.world().passphrase.is_some();
        if self.rng.bool() {
            self.site.halt_soon(12);
        }
        for _ in 0..self.rng.u8(..3) {
            let other = *self.rng.choice(CodeKind::ALL).unwrap();
            match self.rng.u8(..4) {
                0 if is_guarded && !self.site.is_halted() => _ = self.unreadable(&repairer.volume),
                1 => _ = repairer.convert(Some(other), None),
                2 => _ = repairer.repair(),
                _ => _ = repairer.scrub(),
            }
        }
        let _ = repairer.close();
        self.site.restart();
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
        let can_be_mended = self.can_be_mended();
        let check =
            crate::admin::fsck::check(&self.site.open(Access::Salvage).unwrap(), |_| {}).unwrap();
        assert!(self.spoilt.is_empty() || !check.clean, "fsck has missed a wrong shard");
        assert!(!can_be_mended || check.damaged_files.is_empty(), "{check:#?}");
        self.meddle();

        let mut repairer = self.open();
        repairer.repair().unwrap();
        let named = repairer.scrub().unwrap().damaged_files;
        assert_eq!(self.unreadable(&repairer.volume), named);
        if named.is_empty() {
            self.site.count("wrong shards mended", self.spoilt.len() as u64);
        } else {
            assert!(!can_be_mended, "{named:?} could have been mended");
            self.site.count("files in dispute", named.len() as u64);
            self.check_that_the_mover_keeps_disputes(&named, &repairer.volume);
            self.site.world().halted = true;
            let _ = repairer.close();
            self.site.restart();
            repairer = self.open();
            let status = repairer.status();
            assert_eq!((status.state, &status.damaged_files), (VolumeHealth::Failed, &named));
            assert_eq!(self.unreadable(&repairer.volume), named);
            for path in &named {
                repairer.volume.remove_file(InodeId::ROOT, &path[1..]).unwrap();
                self.files.remove(path);
            }
            repairer.volume.sync().unwrap();
            repairer.volume.store().garbage().delete_all();
            repairer.repair().unwrap();
        }
        let status = repairer.status();
        assert!(
            status.state == VolumeHealth::Healthy && status.damaged_files.is_empty(),
            "{status:#?}"
        );
        // A power cut may have torn the label or root of a node that was being made anew.
        let mut untouched =
            status.nodes.iter().filter(|it| !self.destroyed.contains(&NodeId(it.index)));
        assert!(untouched.all(|node| node.errors.checksum == 0), "a disk is blamed");
        self.close(repairer);

        let check =
            crate::admin::fsck::check(&self.site.open(Access::Read).unwrap(), |_| {}).unwrap();
        assert!(check.clean, "{check:#?}");
        self.site.note_whole(self.site.rosters()[0]);
        while self.site.impaired().len() < self.parity {
            self.site.destroy(self.site.victim());
        }
        assert_eq!(self.unreadable(&self.site.open(Access::Read).unwrap()), [""; 0]);
        self.site.counts()
    }
}

#[test]
fn shard_faults_lose_nothing() {
    let seeds = seeds(0..100);
    let many = seeds.end - seeds.start >= 100;
    let counts = each_seed("shard_faults_lose_nothing", seeds, |seed| {
        simulate(seed, move || Trial::new(Rng::with_seed(seed)).play())
    });
    for what in ["wrong shards mended", "wrong shards of metadata", "files in dispute"] {
        assert!(!many || counts.get(what) > Some(&0), "no seed had any {what}");
    }
}
