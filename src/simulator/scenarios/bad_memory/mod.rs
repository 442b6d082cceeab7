//! Bits that flip in memory, before the metadata has its checksums.
//!
//! `EPSFS_SEEDS` chooses the seeds, as for `faults_lose_nothing`.

mod view;

use super::super::testbed::Counts;
use super::super::{each_seed, seeds};
use super::*;
use crate::admin::fsck;
use crate::crypto::Passphrase;
use crate::format::pack::PackId;
use crate::journal::FlipPoint;
use crate::maintenance::Goal;
use view::{User, VolumeView};

fn testbed_for(rng: &mut Rng) -> Testbed {
    let (geometry, is_encrypted) = (rng.choice([(3, 1), (4, 2), (6, 2)]).unwrap(), rng.bool());
    Testbed::new(geometry, 2400 * KIB, CodeKind::Rs, rng.fork(), |machine| {
        machine.passphrase = Passphrase::new(b"seed").filter(|_| is_encrypted);
    })
}

/// Opens a volume and uses it, so that it has several packs and perhaps a checkpoint.
fn begin(testbed: &Testbed, rng: &mut Rng) -> (Volume, User) {
    let (volume, mut user) = (testbed.open(Access::Write).unwrap(), User::new(rng.fork()));
    for _ in 0..3 {
        user.work(&volume, rng.usize(5..25));
        volume.store().journal().commit(CommitScope::Sealed).unwrap();
        if rng.u8(..4) == 0 {
            volume.maintenance().checkpointer().checkpoint().unwrap();
        }
    }
    (volume, user)
}

fn close(testbed: &Testbed, volume: Volume) {
    volume.close().unwrap();
    testbed.machine().restart(false);
}

fn crash(testbed: &Testbed, volume: Volume) {
    testbed.machine().halted = true;
    let _ = volume.close();
    testbed.machine().restart(true);
}

fn view_of(testbed: &Testbed) -> VolumeView {
    let volume = testbed.open(Access::Read).unwrap();
    let view = VolumeView::of(&volume);
    close(testbed, volume);
    view
}

fn metadata_packs(volume: &Volume) -> Vec<PackId> {
    let packs = volume.store().packs().table().list_from(PackId::FIRST_METADATA, usize::MAX);
    packs.iter().map(|pack| pack.id()).collect()
}

fn pack_files(testbed: &Testbed) -> Vec<Vec<String>> {
    let bays = testbed.machine().bays.len();
    (0..bays)
        .map(|bay| [names(testbed, bay, "shards/"), names(testbed, bay, "journal")].concat())
        .collect()
}

/// Asserts that the volume mounts without help, shows exactly `view`, and passes fsck.
fn check_healthy(testbed: &Testbed, view: &VolumeView) {
    close(testbed, testbed.open(Access::Write).unwrap());
    assert_eq!(view_of(testbed), *view);
    let check = fsck::check(&testbed.open(Access::Read).unwrap(), |_| {}).unwrap();
    assert!(check.clean, "{check:#?}");
}

/// Deletes files and, as far as the volume allows, a snapshot. Then frees their space.
fn delete_and_clean(volume: &Volume, view: &mut VolumeView, rng: &mut Rng) {
    for file in view.files().into_iter().filter(|_| rng.u8(..4) > 0) {
        volume.remove_file(file.0, &file.1).unwrap();
        view.remove(&file);
    }
    let oldest = volume.metadata().read().snapshots().unwrap().first().map(|it| it.name.clone());
    if oldest.is_some_and(|name| volume.delete_snapshot((*name).as_ref()).is_ok()) {
        view.remove_oldest_snapshot();
    }
    let moved = volume.maintenance().mover().run_while(Goal::Tidy, || true);
    assert!(matches!(moved, Ok(()) | Err(Error::MemoryFault { .. })), "{moved:?}");
}

/// Flips a bit in a record, a cached block or a total, or falsifies a pack's usage. That must lose
/// nothing, and keep no file from being read or changed.
fn flip_in_the_tree(testbed: &Testbed, rng: &mut Rng) {
    let (volume, _) = begin(testbed, rng);
    let (mut view, maintenance, journal) =
        (VolumeView::of(&volume), volume.maintenance(), volume.store().journal());
    let flipped = if rng.u8(..6) == 0 {
        let pack = rng.choice(volume.metadata().read().used_packs().unwrap());
        let live_bytes = |pack| journal.with_pack_usage(|usage| usage.live_bytes(pack));
        let bytes = pack.map_or(0, |pack| rng.u64(1..=live_bytes(pack)));
        pack.map(|pack| journal.with_pack_usage(|it| it.understate(pack, bytes)))
            .map(|()| "figures flipped")
    } else {
        volume.metadata().flip_bit(rng)
    };
    flipped.into_iter().for_each(|what| testbed.count(what, 1));
    if rng.bool() {
        let is_in_a_record =
            flipped.is_some_and(|it| !it.starts_with("blocks") && !it.starts_with("fig"));
        let (before, taken) = (metadata_packs(&volume), maintenance.checkpointer().checkpoint());
        assert!(taken.is_err() || !is_in_a_record, "{flipped:?}");
        assert_eq!(taken.is_err(), journal.health().metadata_problem().is_some());
        assert!(taken.is_ok() || metadata_packs(&volume) == before);
    }
    put_sealed(&volume, 0, KIB);
    check(&volume, 0, KIB);
    remove(&volume, 0);
    assert_eq!(VolumeView::of(&volume), view, "{flipped:?}");
    delete_and_clean(&volume, &mut view, rng);
    let _ = maintenance.checkpointer().checkpoint();
    testbed.count("faults noticed", journal.health().metadata_problem().is_some().into());
    close(testbed, volume);
    check_healthy(testbed, &view);
}

/// Flips a bit in an encoded checkpoint. The checkpoint must be given up, and not tried again at
/// once.
fn flip_in_a_checkpoint(testbed: &Testbed, rng: &mut Rng) {
    let (volume, _) = begin(testbed, rng);
    let (view, maintenance, journal) =
        (VolumeView::of(&volume), volume.maintenance(), volume.store().journal());
    let before = metadata_packs(&volume);
    journal.bit_flips().flip_at(FlipPoint::Checkpoint(rng.u8(..2)), rng.usize(..));
    assert!(matches!(maintenance.checkpointer().checkpoint(), Err(Error::FailedReadBack { .. })));
    assert!(journal.bit_flips().has_flipped() && journal.health().metadata_problem().is_some());
    assert!(maintenance.checkpointer().checkpoint().is_err() && metadata_packs(&volume) == before);
    if rng.u8(..8) == 0 {
        pause(61);
        maintenance.checkpointer().checkpoint().unwrap();
        assert!(journal.health().metadata_problem().is_none());
    }
    testbed.count("checkpoints refused", 1);
    close(testbed, volume);
    check_healthy(testbed, &view);
}

/// Flips bits in log entries while they wait for a rotation or a checkpoint, and while they are
/// sealed.
fn flip_on_the_way(testbed: &Testbed, rng: &mut Rng) {
    let (volume, mut user) = begin(testbed, rng);
    user.work(&volume, 5);
    let (view, journal) = (VolumeView::of(&volume), volume.store().journal());
    journal.flip_waiting(rng.usize(..));
    journal.bit_flips().flip_at(FlipPoint::Pack, rng.usize(..));
    if rng.bool() {
        journal.commits().rotate()
    } else {
        volume.maintenance().checkpointer().checkpoint()
    }
    .unwrap();
    assert!(journal.bit_flips().has_flipped());
    testbed.count("flips undone", 1);
    crash(testbed, volume);
    check_healthy(testbed, &view);
}

/// Leaves one flipped bit in the stored metadata, under right checksums. Returns what the volume
/// should hold.
fn store_a_flip(testbed: &Testbed, rng: &mut Rng) -> VolumeView {
    let (volume, mut user) = begin(testbed, rng);
    let (journal, bit) = (volume.store().journal(), rng.usize(..));
    user.work(&volume, rng.usize(1..15));
    match rng.u8(..5) {
        kind @ (0 | 1) => {
            journal
                .bit_flips()
                .flip_at([FlipPoint::Changes, FlipPoint::Frame][usize::from(kind)], bit);
            journal
                .commit(if rng.bool() { CommitScope::All } else { CommitScope::Sealed })
                .unwrap();
        }
        2 => {
            journal.bit_flips().flip_at(FlipPoint::UncheckedPack, bit);
            journal.commits().rotate().unwrap();
        }
        _ => {
            journal.bit_flips().flip_at(FlipPoint::UncheckedPack, bit);
            // This may fail, since a checkpoint that fills a pack is verified before its end.
            let _ = volume.maintenance().checkpointer().checkpoint();
        }
    }
    assert!(journal.bit_flips().has_flipped());
    user.work(&volume, rng.usize(..15));
    volume.sync().unwrap();
    let view = VolumeView::of(&volume);
    crash(testbed, volume);
    view
}

/// Stores a bad record, as format 2 allowed. It may cost its own file, and one more if the flip has
/// made it name another.
fn flip_in_the_change_log(testbed: &Testbed, rng: &mut Rng) {
    let truth = store_a_flip(testbed, rng);
    let (salvaged, files) = (view_of(testbed), pack_files(testbed));
    let check = fsck::check(&testbed.open(Access::Salvage).unwrap(), |_| {}).unwrap();
    let hit = truth.hit_in(&salvaged);
    assert!(hit.len() <= 2, "{hit:?} are hit: {check:#?}");
    testbed.count(["stored flips that hit nothing", "that hit one", "that hit two"][hit.len()], 1);
    testbed.machine().restart(false);
    if check.bad_records {
        assert!(matches!(testbed.open(Access::Write), Err(Error::BadRecord)));
        assert!(pack_files(testbed) == files && !check.clean);
        testbed.count("volumes salvaged", 1);
    } else {
        close(testbed, testbed.open(Access::Write).unwrap());
    }
    testbed.machine().restart(false);
    let volume = testbed.open(Access::AcceptLoss).unwrap();
    check.misrecorded.iter().for_each(|id| volume.store().journal().correct_record(*id).unwrap());
    testbed.count("records of packs corrected", check.misrecorded.len() as u64);
    close(testbed, volume);
    // A record that has two nodes exchanged is mended as `fsck --repair` does it: by new shards.
    if check.faults.iter().any(|fault| fault.problem == "it holds another shard") {
        let admin = open(testbed);
        admin.scrub().unwrap();
        admin.close().unwrap();
        testbed.machine().restart(false);
    }
    let volume = testbed.open(Access::Write).unwrap();
    volume
        .maintenance()
        .mover()
        .run_while(Goal::Tidy, || true)
        .and(volume.maintenance().checkpointer().checkpoint())
        .unwrap();
    assert_eq!(VolumeView::of(&volume), salvaged);
    close(testbed, volume);
    let after = fsck::check(&testbed.open(Access::Read).unwrap(), |_| {}).unwrap();
    assert!(after.faults.is_empty() && after.damaged_files == check.damaged_files, "{after:#?}");
}

fn play(seed: u64) -> Counts {
    simulate(seed, move || {
        let mut rng = Rng::with_seed(seed);
        let testbed = testbed_for(&mut rng);
        match seed % 10 {
            0..3 => flip_in_the_tree(&testbed, &mut rng),
            3 if rng.bool() => flip_in_a_checkpoint(&testbed, &mut rng),
            3 => flip_on_the_way(&testbed, &mut rng),
            _ => flip_in_the_change_log(&testbed, &mut rng),
        }
        testbed.counts()
    })
}

#[test]
fn memory_faults_lose_nothing_else() {
    let seeds = seeds(0..300);
    let many = seeds.end - seeds.start >= 300;
    let counts = each_seed("memory_faults_lose_nothing_else", seeds, play);
    let kinds = ["records", "blocks", "totals", "figures", "snapshots"];
    let others = ["faults noticed", "checkpoints refused", "flips undone", "volumes salvaged"];
    for what in kinds.map(|it| format!("{it} flipped")).into_iter().chain(others.map(String::from))
    {
        assert!(!many || counts.get(&*what) > Some(&0), "no seed had any {what}");
    }
}
