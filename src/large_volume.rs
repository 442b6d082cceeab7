//! Makes a volume with the metadata and the directories of many terabytes, through the store's own
//! code. The files of its packs are empty *stand-ins*.
//!
//! `tools/bench` runs this with `EPSFS_LARGE=POOL:STAND-INS:TERABYTES`, and gives each node a copy
//! of the directory of stand-ins.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::admin::Admin;
use crate::admin::status::VolumeHealth;
use crate::code::CodeKind;
use crate::format::nodes::NodeId;
use crate::format::pack::{PackAddress, PackId, PackInfo, PackName, PackRecord};
use crate::journal::CommitScope;
use crate::maintenance::repair::RepairPolicy;
use crate::meta::{Change, Extent};
use crate::node::names::{PACK_DIR, pack_path};
use crate::{InodeId, Volume};

const TB: u64 = 1_000_000_000_000;

/// Half of the data is in the file `huge`, and the rest is in files of about this size.
const FILE_BYTES: u64 = 4_000_000_000;

/// The packs are numbered from here, so that even a few hundred of them reach the first group.
const FIRST_PACK: u64 = 65_000;

/// Makes stand-ins. Most are links to an earlier one, which is quicker to make than a file.
struct StandIns<'a> {
    dir: &'a Path,
    original: PathBuf,
}

impl<'a> StandIns<'a> {
    fn new(dir: &'a Path) -> Self {
        Self { dir, original: PathBuf::new() }
    }

    fn add(&mut self, name: PackName) {
        let path = self.dir.join(&pack_path(name)[PACK_DIR.len() + 1..]);
        // This fails for the first file of a group, and once a file has too many links.
        if fs::hard_link(&self.original, &path).is_err() {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::File::create(&path).unwrap();
            self.original = path;
        }
    }
}

/// Creates a volume in `pool` that seems to hold `bytes` of data, and its stand-ins. Returns the
/// number of segments.
fn build(pool: &Path, stand_ins: &Path, bytes: u64) -> u64 {
    let nodes: Vec<_> = (0..16).map(|index| pool.join(format!("node-{index:02}"))).collect();
    Volume::create(&nodes, 5, CodeKind::Emscr).unwrap();
    let volume = Volume::open(pool).unwrap();
    let (store, code) = (volume.store(), CodeKind::Emscr);
    let placement = store.placement().place_pack(PackId(0), u64::MAX);
    store.placement().release_pack(PackId(0));
    let len = (placement.segments * crate::pack::segment_capacity(code, &placement)) as u32;
    let create = |parent, name: &str| (volume.create_file(parent, name, 0o644).unwrap().id, 0);
    let directory = volume.create_dir(InodeId::ROOT, "files", 0o755).unwrap().id;
    let (packs, (mut file, mut offset)) = (bytes / u64::from(len), create(InodeId::ROOT, "huge"));
    let (mut next, mut stand_ins) = (PackId(FIRST_PACK), StandIns::new(stand_ins));
    for index in 0..packs {
        if index >= packs / 2 && offset >= FILE_BYTES {
            (file, offset) = create(directory, &index.to_string());
        }
        let pack = next;
        next = pack.after(placement.segments).or_next_usable();
        let name = PackName {
            pack,
            epoch: store.cluster().epochs().rank().epoch,
            attempt_id: Some([1; 4]),
        };
        let (geometry, sub_chunk_bytes, digests) = (
            placement.geometry,
            placement.sub_chunk_bytes as u16,
            vec![[7; 8]; placement.segments].into(),
        );
        let info = PackInfo {
            salt_or_hash: None,
            span_segments: 1,
            name,
            code,
            geometry,
            sub_chunk_bytes,
            last_sub_chunk_bytes: sub_chunk_bytes,
            len,
            digests,
        };
        let extent = Extent { at: PackAddress { pack, offset: 0 }, len };
        volume.metadata().write(|txn| txn.apply(Change::Map { id: file, offset, extent })).unwrap();
        store.journal().buffer().pretend_sealed(PackRecord { info, stripe: placement.stripe });
        stand_ins.add(name);
        offset += u64::from(len);
        if index % 10_000 == 0 {
            store.journal().commit(CommitScope::All).unwrap();
        }
    }
    volume.close().unwrap();
    packs * placement.segments as u64
}

/// The paths of all files below `dir`.
fn files(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|it| it.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[test]
fn a_large_volume_is_known_whole_and_its_huge_file_can_be_deleted() {
    if let Ok(order) = std::env::var("EPSFS_LARGE") {
        let [pool, stand_ins, terabytes] = order.split(':').collect::<Vec<_>>()[..] else {
            panic!("{order}")
        };
        assert!(
            build(pool.as_ref(), stand_ins.as_ref(), terabytes.parse::<u64>().unwrap() * TB) > 0
        );
        return;
    }
    let top = tempfile::tempdir().unwrap();
    let (pool, stand_ins) = (top.path().join("pool"), top.path().join("stand-ins"));
    fs::create_dir(&stand_ins).unwrap();
    let segments = build(&pool, &stand_ins, TB / 20);
    let (all, pack_directory) =
        (files(&stand_ins), |node: usize| pool.join(format!("node-{node:02}/shards")));
    for (node, file) in (1..16).flat_map(|node| all.iter().map(move |file| (node, file))) {
        let link = pack_directory(node).join(file.strip_prefix(&stand_ins).unwrap());
        fs::create_dir_all(link.parent().unwrap()).unwrap();
        fs::hard_link(file, link).unwrap();
    }

    let admin = Admin::new(Arc::new(Volume::open(&pool).unwrap()), RepairPolicy::default());
    let (volume, store) = (&admin.volume, admin.volume.store());
    store.garbage().scan_inventory(store.cluster().members().readable(), || true);
    let status = admin.status();
    assert_eq!((status.state, status.losses_survivable), (VolumeHealth::Degraded, 4));
    assert_eq!((status.degraded_segments, status.nodes[0].lacking_shards), (segments, segments));
    let before = files(&pack_directory(1)).len();
    volume.remove_file(InodeId::ROOT, "huge").unwrap();
    volume.sync().unwrap();
    store.garbage().delete_all();
    assert!(files(&pack_directory(1)).len().abs_diff(before - all.len() / 2) <= 1);

    // Another program's change to a group is noticed, and our own are not taken for that.
    let backend = store.cluster().members().node(NodeId(1)).handle().backend().unwrap();
    let needs_rescan = || backend.quick_probe().needs_rescan;
    assert_eq!(needs_rescan(), Some(false));
    fs::remove_file(&files(&pack_directory(1).join("groups/00"))[0]).unwrap();
    assert_eq!(needs_rescan(), Some(true));
    store.garbage().scan_inventory(store.cluster().members().readable(), || true);
    assert_eq!(store.packs().table().node_totals(NodeId(1)).missing.files, 1);
    admin.close().unwrap();
}
