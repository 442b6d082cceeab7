//! The stored volumes of formats 1 and 2, with the power cut at every step of their upgrade.

use std::path::{Path, PathBuf};
use std::process::Command;

use fastrand::Rng;

use super::bucket::store;
use super::copies::list_of;
use super::machine::ScheduledFault;
use super::media::Media;
use super::testbed::Testbed;
use super::workload::{TreeState, observe};
use crate::cluster::settings::{Access, OpenSettings};
use crate::crypto::{KeyInput, Passphrase};
use crate::format::codec::{self, FORMAT_VERSION};
use crate::format::files::parse_superblock;
use crate::runtime::simulate;
use crate::{InodeId, Volume};

/// A volume from `tests/volumes`, loaded into memory.
#[derive(Clone)]
pub(super) struct Stored {
    pub nodes: Vec<Media>,
    parity: usize,
    is_in_buckets: bool,
    passphrase: Option<Passphrase>,
}

fn entries(dir: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::from_iter(dir.read_dir().unwrap().map(|entry| entry.unwrap().path()));
    paths.sort();
    paths
}

fn load(node: &Path, is_bucket: bool) -> Media {
    let (mut media, mut paths) = (Media::default(), entries(node));
    while let Some(path) = paths.pop() {
        let name = path.strip_prefix(node).unwrap().to_str().unwrap();
        if path.is_file() {
            store(&mut media, name, std::fs::read(&path).unwrap());
        } else {
            paths.extend(entries(&path));
            if !is_bucket {
                media.relink(None, Some((name, None)));
            }
        }
    }
    media.sync_names(|_| true);
    media
}

pub(super) fn stored(name: &str) -> Stored {
    let (dir, archive) = (tempfile::tempdir().unwrap(), format!("tests/volumes/{name}.tar.gz"));
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join(archive);
    let tar = Command::new("tar")
        .args(["--no-same-owner", "-xf"])
        .arg(archive)
        .current_dir(&dir)
        .status();
    assert!(tar.unwrap().success());
    let is_in_buckets = name.ends_with("bucket");
    let pool = dir.path().join(if is_in_buckets { "pool/v" } else { "pool" });
    let nodes = Vec::from_iter(entries(&pool).iter().map(|node| load(node, is_in_buckets)));
    let passphrase =
        Passphrase::new(b"a stored passphrase").filter(|_| name.ends_with("encrypted"));
    Stored { parity: nodes.len() / 3, nodes, is_in_buckets, passphrase }
}

fn upgraded_superblocks(testbed: &Testbed) -> usize {
    let is_new = |media: &&Media| {
        let mut superblocks = media.names.iter().filter(|(name, _)| name.contains("root"));
        let superblock =
            superblocks.rfind(|(name, _)| !name.ends_with(".new")).and_then(|(_, file)| *file);
        superblock.is_some_and(|it| {
            parse_superblock(&media.files[it].written).unwrap().version == FORMAT_VERSION
        })
    };
    testbed.machine().bays.iter().filter_map(|bay| bay.media.as_ref()).filter(is_new).count()
}

/// The state of the live files, and then that of each snapshot.
pub(super) fn contents(volume: &Volume) -> Vec<TreeState> {
    let snapshots = volume.list(InodeId::SNAPSHOT_DIRECTORY).unwrap();
    let tops = [InodeId::ROOT].into_iter().chain(snapshots.iter().map(|entry| entry.attributes.id));
    tops.map(|top| observe(volume, top).unwrap()).collect()
}

/// Whether the metadata lies in runs, and no change of an earlier format is left.
pub(super) fn is_migrated(volume: &Volume) -> bool {
    !volume.store().journal().health().needs_full_checkpoint()
}

/// Upgrades the stored volume `name` again and again, and cuts the power `step` calls later each
/// time. `lost_before` nodes are lost before the upgrade, and as many as the parity after the cut.
fn cut_every(step: usize, name: &str, lost_before: usize) {
    let volume = stored(name);
    let (count, parity) = (volume.nodes.len(), volume.parity);
    let list = list_of(&Vec::from_iter(0..count));
    let mut partly_upgraded = 0;
    for cut in (0..).step_by(step) {
        let (volume, list) = (volume.clone(), list.clone());
        let (was_cut, upgraded) = simulate(cut.into(), move || {
            let mut rng = Rng::with_seed(cut.into());
            let testbed = Testbed::holding(volume.nodes.clone(), parity, rng.fork());
            testbed.machine().bays.iter_mut().for_each(|bay| bay.is_bucket = volume.is_in_buckets);
            let lost = rng.choose_multiple(0..count, parity);
            lost[..lost_before].iter().for_each(|node| testbed.destroy(*node));
            let open = |access| {
                // The owner of a bucket's writer lock was on another machine.
                let settings =
                    OpenSettings { force: volume.is_in_buckets, ..testbed.settings(access) };
                testbed.open_as(
                    &list,
                    settings,
                    volume.passphrase.as_ref().map_or(KeyInput::None, KeyInput::Given),
                )
            };
            let before = contents(&open(Access::Read).unwrap());
            assert_eq!(upgraded_superblocks(&testbed), 0);

            testbed.machine().scheduled_fault = Some((cut, ScheduledFault::Halt));
            drop(open(Access::Write));
            let was_cut = testbed.is_halted();
            testbed.machine().restart(true);
            let upgraded = upgraded_superblocks(&testbed);
            for node in &lost {
                testbed.destroy(*node);
                // A delayed `PUT` would make the bucket a node again.
                testbed.machine().bays[*node].delayed_puts.clear();
            }
            for access in [Access::Read, Access::Write] {
                // A writer may add a scheduled snapshot.
                let now = contents(&open(access).unwrap());
                assert!(
                    now[0] == before[0] && before.iter().all(|it| now.contains(it)),
                    "cut {cut}"
                );
            }
            assert_eq!(upgraded_superblocks(&testbed), count - parity);
            // Without a quorum, the earlier format's changes must stay.
            assert!(was_cut || is_migrated(&open(Access::Read).unwrap()));
            (was_cut, upgraded)
        });
        partly_upgraded += usize::from((1..count - lost_before).contains(&upgraded));
        if !was_cut {
            println!("{name}, {lost_before} lost: the upgrade is through within {cut} calls");
            assert!(upgraded == count - lost_before && partly_upgraded > 0);
            return;
        }
    }
}

/// A batch that is logged on top of old changes holds only for the records that it was made for.
/// So once a release has been made, these digests must never change.
#[test]
fn old_changes_give_the_same_records_in_every_release_and_with_any_memory() {
    let digests = [
        ("v1/emscr", 6780962384673356468),
        ("v2/emscr", 16594048523231895760),
        ("v2/snapshots", 9141069265877426223),
        ("v2/shared", 2898200395919732358),
        ("v2/reshaped", 12427016437859127342),
    ];
    for max_memtable_bytes in [usize::MAX, 1000] {
        let found = digests.map(|(name, _)| (name, digest_of_records(name, max_memtable_bytes)));
        assert_eq!(found, digests);
    }
}

fn digest_of_records(name: &str, max_memtable_bytes: usize) -> u64 {
    let Stored { nodes, parity, .. } = stored(name);
    let list = list_of(&Vec::from_iter(0..nodes.len()));
    simulate(0, move || {
        let testbed = Testbed::holding(nodes.clone(), parity, Rng::with_seed(0));
        testbed.machine().max_memtable_bytes = max_memtable_bytes;
        let volume =
            testbed.open_as(&list, testbed.settings(Access::Read), KeyInput::None).unwrap();
        let engine = volume.metadata().engine().clone();
        let mut bytes = engine.encode_hot().unwrap();
        for record in engine.lsm().view().range(&[], None) {
            let record = record.unwrap();
            codec::encode_into(&(record.key(), record.value()), &mut bytes);
        }
        u64::from_le_bytes(codec::digest(&bytes))
    })
}

#[test]
fn a_cut_here_and_there_in_an_upgrade_loses_nothing() {
    cut_every(29, "v1/emscr", 2);
    cut_every(29, "v2/emscr", 2);
}

#[test]
#[ignore = "takes a minute"]
fn a_cut_at_every_step_of_an_upgrade_from_format_1_loses_nothing() {
    std::thread::scope(|scope| {
        scope.spawn(|| cut_every(1, "v1/coupled", 0));
        scope.spawn(|| cut_every(1, "v1/rs", 4));
    });
}

#[test]
#[ignore = "takes a minute"]
fn a_cut_at_every_step_of_an_upgrade_from_format_2_loses_nothing() {
    cut_every(1, "v2/packed", 0);
    cut_every(1, "v2/snapshots", 0);
    cut_every(1, "v2/rs", 4);
}

#[test]
#[ignore = "takes minutes, since each opening stretches the passphrase"]
fn a_cut_at_every_step_of_an_upgrade_of_an_encrypted_volume_loses_nothing() {
    cut_every(1, "v2/encrypted", 0);
}

#[test]
fn a_cut_at_every_step_of_an_upgrade_in_buckets_loses_nothing() {
    cut_every(1, "v2/bucket", 0);
}
