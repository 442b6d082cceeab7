//! Blocks of the metadata's runs that are damaged on every node.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::ControlFlow;

use super::*;
use crate::FileKind;
use crate::admin::fsck;
use crate::cluster::OpenSettings;
use crate::crypto::{KeyInput, Passphrase};
use crate::format::pack::PackId;
use crate::node::names::pack_path;
use crate::simulator::copies::list_of;

const DIRECTORIES: usize = 6;
const FILES: usize = 180;
const LEN: usize = 40;

/// Each file's directory and inode, and the number of its bytes unless it has been deleted.
type Truth = BTreeMap<usize, (InodeId, InodeId, Option<usize>)>;

/// Makes files, and then deletes or overwrites two thirds of them, so that older runs have
/// outdated records.
fn make_runs(testbed: &Testbed) -> Truth {
    let (volume, mut truth) = (testbed.open(Access::Write).unwrap(), Truth::new());
    let create =
        |name: usize| volume.create_dir(InodeId::ROOT, name.to_string(), 0o755).unwrap().id;
    let directories = Vec::from_iter((0..DIRECTORIES).map(create));
    for name in 0..FILES {
        let parent = directories[name * DIRECTORIES / FILES];
        let id = volume.create_file(parent, name.to_string(), 0o644).unwrap().id;
        volume.write(id, 0, &content(name, LEN)).unwrap();
        truth.insert(name, (parent, id, Some(name)));
    }
    pause(10);
    for (name, (parent, id, bytes)) in truth.iter_mut().filter(|(name, _)| *name % 3 > 0) {
        *bytes = (name % 3 == 1).then_some(FILES + name);
        match *bytes {
            Some(bytes) => volume.write(*id, 0, &content(bytes, LEN)).unwrap(),
            None => volume.remove_file(*parent, name.to_string()).unwrap(),
        }
    }
    volume.maintenance().checkpointer().checkpoint().unwrap();
    volume.close().unwrap();
    truth
}

/// Damages the same few bytes of a run's pack on all nodes.
fn spoil_a_run(testbed: &Testbed, rng: &mut Rng) {
    let (name, from_end) = (rng.choice(names(testbed, 0, "/c0000000")).unwrap(), rng.usize(1..200));
    for bay in 0..4 {
        let spoil = |bytes: &mut Vec<u8>| {
            let index = bytes.len() - from_end;
            bytes[index] ^= 1;
        };
        on_media(testbed, bay, |media| content_of(media, &name).rot(spoil));
    }
    testbed.machine().restart(false);
}

/// Makes a few dozen files fill a memtable, and gives every four bytes a checksum.
pub(super) fn tiny(machine: &mut Machine) {
    (machine.max_memtable_bytes, machine.max_sub_chunk_bytes) = (8 * KIB, 4);
    machine.capacity_bytes = 5000 * KIB;
}

/// Where a byte of a block lies.
pub(super) struct Spot {
    /// The bay that has the byte itself, and those that have parity for it.
    pub holder: usize,
    parity: Vec<usize>,
    file: String,
    offset: usize,
}

impl Spot {
    fn flip(&self, testbed: &Testbed, bay: usize) {
        on_media(testbed, bay, |it| {
            content_of(it, &self.file).rot(|bytes| bytes[self.offset] ^= 1)
        });
    }

    pub fn lose_parity(&self, testbed: &Testbed) {
        self.parity.iter().for_each(|bay| self.flip(testbed, *bay));
    }

    /// Loses this block, and no other.
    pub fn lose(&self, testbed: &Testbed) {
        self.lose_parity(testbed);
        self.flip(testbed, self.holder);
    }
}

/// A spot in each block that may have a key with this prefix, the newest first.
pub(super) fn find_blocks(testbed: &Testbed, prefix: &[u8]) -> Vec<Spot> {
    let volume = testbed.open(Access::Read).unwrap();
    let runs = volume.metadata().engine().lsm().runs().clone();
    let packs = volume.store().packs().table().list_from(PackId::FIRST_RUN, usize::MAX);
    let find = |part: &[u8]| {
        packs.iter().find_map(|pack| {
            let (stripe, file) = (pack.state().stripe, pack_path(pack.info().name));
            let is_parity = |bay: &usize| {
                stripe.position(NodeId(*bay as u8)).unwrap().get() >= pack.geometry().data()
            };
            let (parity, data): (Vec<_>, Vec<_>) =
                stripe.nodes().iter().map(NodeId::get).partition(is_parity);
            let (holder, at) = data.into_iter().find_map(|bay| {
                let bytes = on_media(testbed, bay, |it| content_of(it, &file).written.clone());
                Some((bay, bytes.windows(part.len()).position(|it| it == part)?))
            })?;
            Some(Spot { holder, parity, file, offset: at + part.len() / 2 })
        })
    };
    // A block may lie across two shards.
    let find_block = |block: Vec<u8>| {
        let (front, back) = block.split_at(block.len() / 2);
        [&block[..], back, front].into_iter().find_map(find).unwrap()
    };
    let spots = Vec::from_iter(runs.stored_blocks(prefix).into_iter().map(find_block));
    assert!(!spots.is_empty());
    volume.close().unwrap();
    testbed.machine().restart(false);
    spots
}

fn read(volume: &Volume, id: InodeId) -> Result<Vec<u8>> {
    let mut bytes = vec![0; LEN];
    volume.read(id, 0, &mut bytes).map(|len| bytes[..len].to_vec())
}

/// The files that read well under their names. Fails at any answer but the true one or `EIO`.
fn readable_in_place(volume: &Volume, truth: &Truth) -> Vec<usize> {
    let is_readable =
        |(name, (parent, _, bytes)): &(&usize, &(InodeId, InodeId, Option<usize>))| match (
            volume.lookup(*parent, name.to_string()).and_then(|it| read(volume, it.id)),
            bytes,
        ) {
            (Ok(found), Some(bytes)) if found == content(*bytes, LEN) => true,
            (Err(Error::NotFound), None) => false,
            (Err(error), _) if error.errno() == libc::EIO => false,
            (found, _) => panic!("file {name} gives {found:?}"),
        };
    truth.iter().filter(is_readable).map(|(name, _)| *name).collect()
}

/// The files that read well anywhere in a salvaged volume, which must list whole.
fn salvaged(volume: &Volume, truth: &Truth) -> Vec<usize> {
    let (mut waiting, mut found) = (vec![InodeId::ROOT], Vec::new());
    while let Some(directory) = waiting.pop() {
        for entry in volume.list(directory).unwrap() {
            let id = entry.attributes.id;
            let Some((name, (.., bytes))) = truth.iter().find(|(_, it)| it.1 == id) else {
                waiting.push(id);
                continue;
            };
            let bytes = bytes.unwrap_or_else(|| panic!("file {name} has come back"));
            match read(volume, id) {
                Ok(read) => assert!(read == content(bytes, LEN), "file {name} has other bytes"),
                Err(error) => assert_eq!(error.errno(), libc::EIO),
            }
            found.extend(read(volume, id).is_ok().then_some(*name));
        }
    }
    found.sort();
    found
}

/// Returns whether the damage has cost any call.
fn lose_a_block(testbed: &Testbed, rng: &mut Rng) -> bool {
    let truth = make_runs(testbed);
    spoil_a_run(testbed, rng);
    let volume = testbed.open(Access::Write).unwrap();
    let in_place = readable_in_place(&volume, &truth);
    pause(10);
    volume.maintenance().mover().run_while(crate::maintenance::Goal::Tidy, || true).unwrap();
    let _ = volume.maintenance().checkpointer().checkpoint();
    assert_eq!(readable_in_place(&volume, &truth), in_place);
    volume.close().unwrap();

    let settings = OpenSettings { reads_all_metadata: true, ..testbed.settings(Access::Salvage) };
    let passphrase = testbed.machine().passphrase.clone();
    let key = passphrase.as_ref().map_or(KeyInput::None, KeyInput::Given);
    let volume = testbed.open_as(&list_of(&[0, 1, 2, 3]), settings, key).unwrap();
    let (saved, check) = (salvaged(&volume, &truth), fsck::check(&volume, |_| {}).unwrap());
    assert!(
        in_place.iter().all(|name| saved.contains(name)) && saved.len() > FILES / 3,
        "{saved:?}"
    );
    let is_hit = in_place.len() < FILES * 2 / 3;
    assert!(!is_hit || check.bad_records && !check.clean, "{check:#?}");
    volume.close().unwrap();

    testbed.open(Access::AcceptLoss).unwrap().close().unwrap();
    let volume = testbed.open(Access::Write).unwrap();
    assert_eq!(salvaged(&volume, &truth), saved);
    put_sealed(&volume, 2 * FILES, LEN);
    volume.close().unwrap();
    let after = fsck::check(&testbed.open(Access::Read).unwrap(), |_| {}).unwrap();
    assert!(!check.bad_records || after.faults.is_empty(), "{after:#?}");
    assert_eq!(after.damaged_files, check.damaged_files);
    is_hit
}

#[test]
fn a_lost_block_fails_only_the_calls_that_need_it_and_the_rest_is_saved() {
    let play = |seed: &u64| {
        let seed = *seed;
        simulate(seed, move || {
            let mut rng = Rng::with_seed(seed);
            let shape = |machine: &mut Machine| {
                (machine.max_memtable_bytes, machine.max_sub_chunk_bytes) = (8 * KIB, 4);
                machine.passphrase = Passphrase::new(b"seed").filter(|_| seed == 0);
            };
            lose_a_block(
                &Testbed::new((4, 1), 5000 * KIB, CodeKind::Rs, rng.fork(), shape),
                &mut rng,
            )
        })
    };
    let hits = (0..12).filter(play).count();
    assert!(hits >= 3, "only {hits} losses have cost anything");
}

#[test]
fn a_listing_goes_past_lost_inodes_and_knows_their_kinds() {
    run_scenario_on((4, 1), tiny, |testbed| {
        let volume = testbed.open(Access::Write).unwrap();
        let create = |name: usize| match name % 2 {
            0 => volume.create_dir(InodeId::ROOT, name.to_string(), 0o755).unwrap(),
            _ => volume.create_file(InodeId::ROOT, name.to_string(), 0o644).unwrap(),
        };
        let truth = Vec::from_iter((0..FILES).map(create).map(|it| (it.id, it.kind)));
        pause(10);
        volume.close().unwrap();
        find_blocks(testbed, &[1, 0, 100, 0]).iter().for_each(|spot| spot.lose(testbed));

        let volume = testbed.open(Access::Write).unwrap();
        let (mut listed, mut lost) = (Vec::new(), Vec::new());
        let take = |_, _: &OsStr, id, found: crate::volume::Listed| {
            lost.extend(found.as_ref().err().map(|it| it.kind));
            listed.push((id, found.map_or_else(|it| it.kind, |it| it.kind)));
            ControlFlow::Continue(())
        };
        volume.list_after(InodeId::ROOT, 0, |newest| newest, true, take).unwrap();
        assert_eq!(listed[2..], truth);
        assert!(lost.contains(&FileKind::Directory) && lost.contains(&FileKind::File));
        let names = volume.list_names(InodeId::ROOT).unwrap();
        assert_eq!(Vec::from_iter(names.iter().map(|it| (it.id, it.kind))), truth);
        let errors = names.iter().filter_map(|it| volume.attributes(it.id).err());
        assert_eq!(errors.filter(|it| it.errno() == libc::EIO).count(), lost.len());
        assert_eq!(volume.list(InodeId::ROOT).unwrap_err().errno(), libc::EIO);
        volume.close().unwrap();
    });
}

#[test]
fn a_lost_block_of_old_versions_holds_no_other_files_space() {
    run_scenario_on((4, 1), tiny, |testbed| {
        const LARGE: usize = 300_000;
        let volume = testbed.open(Access::Write).unwrap();
        for (snapshot, names, len) in [("small", 0..FILES, LEN), ("large", FILES..FILES + 1, LARGE)]
        {
            names.clone().for_each(|name| put(&volume, name, len).unwrap());
            volume.create_snapshot(snapshot.as_ref(), std::time::UNIX_EPOCH).unwrap();
            names.for_each(|name| volume.remove_file(InodeId::ROOT, name.to_string()).unwrap());
        }
        pause(10);
        volume.maintenance().checkpointer().checkpoint().unwrap();
        volume.close().unwrap();
        find_blocks(testbed, &[2, 0, 50]).iter().for_each(|spot| spot.lose(testbed));

        let volume = testbed.open(Access::Write).unwrap();
        let held_bytes = || volume.metadata().read().snapshot_data_bytes() as usize;
        assert!(held_bytes() > LARGE);
        for name in ["small", "large"] {
            volume.delete_snapshot(name.as_ref()).unwrap();
        }
        pause(10);
        assert!((1..FILES * LEN).contains(&held_bytes()), "{}", held_bytes());
        volume.close().unwrap();
    });
}
