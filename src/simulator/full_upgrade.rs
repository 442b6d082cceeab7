//! Volumes of format 2 on full disks. Their owners must be able to delete before, during and after
//! the migration, wherever the power is cut.

use std::sync::Arc;

use fastrand::Rng;

use super::copies::list_of;
use super::machine::ScheduledFault;
use super::media::Media;
use super::model::Model;
use super::testbed::Testbed;
use super::upgrade::{contents, is_migrated, stored};
use crate::admin::{Admin, fsck};
use crate::cluster::settings::Access;
use crate::crypto::KeyInput;
use crate::error::Result;
use crate::format::codec;
use crate::format::entry::LogEntry;
use crate::format::files::parse_superblock;
use crate::maintenance::repair::RepairPolicy;
use crate::meta::{Change, InodeContent, Stat, Timestamp};
use crate::node::names;
use crate::runtime::simulate;
use crate::{InodeId, Volume};

/// Opens the stored volume with snapshots on disks that have only `free_bytes` left, and deletes a
/// snapshot. The power is cut `step` calls later each time. Returns whether the metadata had been
/// migrated when the deletion was logged.
fn cut_every_when_full(step: usize, free_bytes: usize) -> bool {
    let volume = stored("v2/snapshots");
    let attempt = |cut: u32| {
        let nodes = volume.nodes.clone();
        simulate(cut.into(), move || {
            let testbed = on_full_disks(&nodes, free_bytes, cut.into());
            let open = |access| open_three(&testbed, access);
            let before = contents(&open(Access::Read).unwrap());
            testbed.machine().scheduled_fault = Some((cut, ScheduledFault::Halt));
            let deleted = open(Access::Write).and_then(|volume| {
                let oldest = volume.list(InodeId::SNAPSHOT_DIRECTORY)?.remove(0).name;
                let was_migrated = is_migrated(&volume);
                volume.delete_snapshot(&oldest).and_then(|()| volume.sync()).map(|()| was_migrated)
            });
            let was_cut = testbed.is_halted();
            assert!(was_cut || deleted.is_ok(), "{free_bytes} bytes free: {deleted:?}");
            testbed.machine().restart(true);
            let after = [&before[..1], &before[2..]].concat();
            let check = |volume: Volume| {
                let now = contents(&volume);
                assert!(now == after || deleted.is_err() && now == before, "cut {cut}");
            };
            check(open(Access::Read).unwrap());
            check(open(Access::Write).unwrap());
            check(check_with_space(&testbed));
            deleted.ok().filter(|_| !was_cut)
        })
    };
    (0..).step_by(step).find_map(attempt).unwrap()
}

#[test]
fn a_cut_here_and_there_in_the_upgrade_of_a_full_volume_loses_nothing() {
    assert!(cut_every_when_full(13, 24 << 10));
}

/// The stored volume with snapshots, whose journal has made `count` more names in the root directory,
/// each of `len` random bytes. They name one file if it `has_links`. Also returns the length of those
/// changes, twice which 0.2 kept in reserve.
fn crowded(count: usize, len: usize, has_links: bool) -> (Vec<Media>, usize) {
    let (mut rng, mut changes, time) = (Rng::with_seed(0), Vec::new(), Timestamp::default());
    let (mode, accessed, modified, changed) = (libc::S_IFREG, time, time, time);
    let stat = Stat { mode, uid: 0, gid: 0, size: 0, accessed, modified, changed };
    for number in 0..count {
        let id = InodeId(1000 + if has_links { 0 } else { number as u64 });
        if number == 0 || !has_links {
            let content = InodeContent::Nothing;
            codec::encode_into(&Change::Create { id, stat, content }, &mut changes);
        }
        let name = &Vec::from_iter((0..len).map(|_| rng.u8(b'0'..)));
        codec::encode_into(&Change::Link { parent: InodeId::ROOT, name, id }, &mut changes);
    }
    codec::encode_into(&Change::Touch { id: InodeId::ROOT, time, modified: true }, &mut changes);
    let (mut nodes, mut entries) = (stored("v2/snapshots").nodes, Vec::new());
    LogEntry::Changes(&changes).append_to(&mut entries);
    let file = |media: &Media, name: &str| media.names[name].unwrap();
    let superblock = parse_superblock(&nodes[0].files[file(&nodes[0], "meta/root")].written);
    let journal = superblock.unwrap().superblock.contents.journal.unwrap();
    for mirror in journal.mirrors.iter() {
        let media = &mut nodes[mirror.get()];
        let index = file(media, &names::journal_path(journal.rank));
        let content = &mut media.files[index];
        let found = journal.recover(&|_, it| Some(it.len()), |_| Some(content.written.clone()));
        content.write(found.frames.len(), journal.frame(found.frames.len(), &entries));
        content.sync();
    }
    (nodes, changes.len())
}

fn on_full_disks(nodes: &[Media], free_bytes: usize, seed: u64) -> Testbed {
    let testbed = Testbed::holding(nodes.to_vec(), 1, Rng::with_seed(seed));
    let used_bytes = nodes.iter().map(Media::used_bytes).max().unwrap();
    testbed.machine().capacity_bytes = used_bytes + free_bytes;
    testbed
}

fn open_three(testbed: &Testbed, access: Access) -> Result<Volume> {
    testbed.open_as(&list_of(&[0, 1, 2]), testbed.settings(access), KeyInput::None)
}

/// Gives the disks space, and asserts that the volume then migrates and can be made whole.
fn check_with_space(testbed: &Testbed) -> Volume {
    testbed.machine().restart(true);
    testbed.machine().capacity_bytes = 64 << 20;
    let volume = Arc::new(open_three(testbed, Access::Write).unwrap());
    let admin = Admin::new(volume, RepairPolicy::default());
    admin.repair().and_then(|_| admin.close()).unwrap();
    let volume = open_three(testbed, Access::Read).unwrap();
    let check = fsck::check(&volume, |_| {}).unwrap();
    assert!(is_migrated(&volume) && check.clean, "{check:#?}");
    volume
}

const DELETIONS: [fn(&Volume) -> Result<()>; 5] = [
    remove_last_name,
    |volume| volume.delete_snapshot("first".as_ref()),
    remove_last_name,
    |volume| volume.delete_snapshot("second".as_ref()),
    remove_last_name,
];

fn remove_last_name(volume: &Volume) -> Result<()> {
    volume.remove_file(InodeId::ROOT, volume.list(InodeId::ROOT)?.pop().unwrap().name)
}

fn models(volume: &Volume) -> Vec<Model> {
    contents(volume).into_iter().map(|state| state.model).collect()
}

/// Makes the `DELETIONS` on a volume of long names, whose disks have `free_bytes` left. The power is
/// cut `step` calls later each time, and the deletions then go on, with the disks as full as the cut
/// has left them. Returns whether, without a cut, the first was logged on top of the old changes.
fn cut_every_when_crowded(step: usize, free_bytes: usize) -> bool {
    let nodes = Arc::new(crowded(200, 250, false).0);
    let states = simulate(0, {
        let nodes = nodes.clone();
        move || {
            let testbed = on_full_disks(&nodes, 64 << 20, 0);
            let volume = open_three(&testbed, Access::Write).unwrap();
            let before = models(&volume);
            let after = DELETIONS.map(|delete| delete(&volume).map(|()| models(&volume)).unwrap());
            Arc::new([&[before], &after[..]].concat())
        }
    });
    let attempt = |cut: u32| {
        let (nodes, states) = (nodes.clone(), states.clone());
        simulate(cut.into(), move || {
            let testbed = on_full_disks(&nodes, free_bytes, cut.into());
            testbed.machine().scheduled_fault = Some((cut, ScheduledFault::Halt));
            let delete_rest = |done: &mut usize| {
                let (volume, mut is_on_top) = (open_three(&testbed, Access::Write)?, false);
                for delete in &DELETIONS[*done..] {
                    delete(&volume).and_then(|()| volume.sync())?;
                    is_on_top |= !is_migrated(&volume);
                    *done += 1;
                }
                volume.close().map(|()| is_on_top)
            };
            let mut synced = 0;
            let outcome = delete_rest(&mut synced);
            let was_cut = testbed.is_halted();
            assert!(was_cut || outcome.is_ok(), "{outcome:?}");
            testbed.machine().restart(true);
            let found = models(&open_three(&testbed, Access::Read).unwrap());
            let mut done = states.iter().position(|it| *it == found).unwrap();
            assert!(done == synced || done == synced + 1, "cut {cut}");
            if let Err(error) = delete_rest(&mut done) {
                testbed.log_files();
                panic!("cut {cut}: {error}");
            }
            assert!(states.last() == Some(&models(&check_with_space(&testbed))), "cut {cut}");
            outcome.ok().filter(|_| !was_cut)
        })
    };
    (0..).step_by(step).find_map(attempt).unwrap()
}

#[test]
fn a_cut_here_and_there_loses_nothing_that_is_logged_on_top_of_old_changes() {
    assert!(cut_every_when_crowded(11, 220 << 10));
}

#[test]
fn a_cut_here_and_there_in_a_migration_that_just_fits_loses_nothing() {
    assert!(!cut_every_when_crowded(11, 300 << 10));
}

#[test]
#[ignore = "takes a minute"]
fn a_cut_at_every_step_of_an_upgrade_of_a_full_volume_loses_nothing() {
    assert!(cut_every_when_crowded(1, 220 << 10));
    assert!(!cut_every_when_crowded(1, 300 << 10));
    assert!(cut_every_when_full(1, 24 << 10));
}

/// Short hard links have the highest estimate for what format 2 stored, nearly four times as much.
/// So this volume has no space for a full checkpoint until many have been deleted.
#[test]
fn a_volume_with_only_the_reserve_of_format_2_migrates_and_deletes_one_sync_at_a_time() {
    let (nodes, stored_bytes) = crowded(12_000, 4, true);
    // That reserve is twice what is stored. On disks this small, headers and padding add half.
    simulate(0, move || {
        let testbed = on_full_disks(&nodes, 3 * stored_bytes + (96 << 10), 0);
        let volume = open_three(&testbed, Access::Write).unwrap();
        assert!(is_migrated(&volume));
        // The first name is the stored volume's own, which its snapshots share.
        for (number, entry) in volume.list(InodeId::ROOT).unwrap().into_iter().enumerate().skip(1) {
            let removed = volume.remove_file(InodeId::ROOT, entry.name);
            let synced = removed.and_then(|()| if number < 3500 { volume.sync() } else { Ok(()) });
            if let Err(error) = synced {
                testbed.log_files();
                panic!("name {number}: {error}");
            }
        }
        volume.close().unwrap();
        assert_eq!(check_with_space(&testbed).list(InodeId::ROOT).unwrap().len(), 1);
    });
}
