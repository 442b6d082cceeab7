//! Bits that flip in memory, before the metadata has its checksums.
//!
//! `EPSFS_SEEDS` chooses the seeds, as for `faults_lose_nothing`.

mod picture;

use super::super::site::Counts;
use super::super::{each_seed, seeds};
use super::*;
use crate::admin::fsck;
use crate::crypto::Passphrase;
use crate::format::pack::PackId;
use crate::journal::FlipPoint;
use crate::maintenance::Goal;
use picture::{Picture, User};

fn site_for(rng: &mut Rng) -> Site {
    let (geometry, is_encrypted) = (rng.choice([(3, 1), (4, 2), (6, 2)]).unwrap(), rng.bool());
    Site::new(geometry, 2400 * KIB, CodeKind::Rs, rng.fork(), |world| {
        world.passphrase = Passphrase::new(b"seed").filter(|_| is_encrypted);
    })
}

/// A volume that is in use, with several packs and perhaps a checkpoint.
fn begin(site: &Site, rng: &mut Rng) -> (Volume, User) {
    let (volume, mut user) = (site.open(Access::Write).unwrap(), User::new(rng.fork()));
    for _ in 0..3 {
        user.work(&volume, rng.usize(5..25));
        volume.store().journal().commit(CommitScope::Sealed).unwrap();
        if rng.u8(..4) == 0 {
            volume.maintenance().checkpointer().checkpoint().unwrap();
        }
    }
    (volume, user)
}

fn close(site: &Site, volume: Volume) {
    volume.close().unwrap();
    site.world().restart(false);
}

fn crash(site: &Site, volume: Volume) {
    site.world().halted = true;
    let _ = volume.close();
    site.world().restart(true);
}

fn look(site: &Site) -> Picture {
    let volume = site.open(Access::Read).unwrap();
    let picture = Picture::of(&volume);
    close(site, volume);
    picture
}

fn metadata_packs(volume: &Volume) -> Vec<PackId> {
    let packs = volume.store().packs().table().list_from(PackId::FIRST_METADATA, usize::MAX);
    packs.iter().map(|pack| pack.id()).collect()
}

fn pack_files(site: &Site) -> Vec<Vec<String>> {
    let bays = site.world().bays.len();
    (0..bays)
        .map(|bay| [names(site, bay, "shards/"), names(site, bay, "journal")].concat())
        .collect()
}

/// The volume mounts unaided, has all that `picture` does and no more, and is clean.
fn check_whole(site: &Site, picture: &Picture) {
    close(site, site.open(Access::Write).unwrap());
    assert_eq!(look(site), *picture);
    let check = fsck::check(&site.open(Access::Read).unwrap(), |_| {}).unwrap();
    assert!(check.clean, "{check:#?}");
}

/// Deletes files and a snapshot as far as the volume lets it, and gives the space back.
fn delete_and_clean(volume: &Volume, picture: &mut Picture, rng: &mut Rng) {
    for file in picture.files().into_iter().filter(|_| rng.u8(..4) > 0) {
        match volume.remove_file(file.0, &file.1) {
            Ok(()) => picture.remove(&file),
            Err(error) => assert!(matches!(error, Error::MemoryFault { .. } | Error::NotFound)),
        }
    }
    let oldest = volume.metadata().read().snapshots().unwrap().first().map(|it| it.name.clone());
    if oldest.is_some_and(|name| volume.delete_snapshot((*name).as_ref()).is_ok()) {
        picture.remove_oldest_snapshot();
    }
    let moved = volume.maintenance().mover().run_while(Goal::Tidy, || true);
    assert!(matches!(moved, Ok(()) | Err(Error::MemoryFault { .. })), "{moved:?}");
}

/// A record, a reference count or a figure of the ledger changes. That costs nothing at all.
fn flip_in_the_tree(site: &Site, rng: &mut Rng) {
    let (volume, _) = begin(site, rng);
    let (mut picture, maintenance, log) =
        (Picture::of(&volume), volume.maintenance(), volume.store().journal());
    let flipped = if rng.u8(..6) == 0 {
        let pack = rng.choice(volume.metadata().read().used_packs().unwrap());
        let live_bytes = |pack| log.with_pack_usage(|usage| usage.live_bytes(pack));
        let bytes = pack.map_or(0, |pack| rng.u64(1..=live_bytes(pack)));
        pack.map(|pack| log.with_pack_usage(|it| it.understate(pack, bytes)))
            .map(|()| "figures flipped")
    } else {
        volume.metadata().flip_bit(rng)
    };
    flipped.into_iter().for_each(|what| site.count(what, 1));
    if rng.bool() {
        let is_in_a_record =
            flipped.is_some_and(|it| !it.starts_with("counts") && !it.starts_with("fig"));
        let (before, taken) = (metadata_packs(&volume), maintenance.checkpointer().checkpoint());
        assert!(taken.is_err() || !is_in_a_record, "{flipped:?}");
        assert_eq!(taken.is_err(), log.health().metadata_problem().is_some());
        assert!(taken.is_ok() || metadata_packs(&volume) == before);
    }
    delete_and_clean(&volume, &mut picture, rng);
    let _ = maintenance.checkpointer().checkpoint();
    site.count("faults noticed", log.health().metadata_problem().is_some().into());
    close(site, volume);
    check_whole(site, &picture);
}

/// A checkpoint is wrong once it has been encoded. It is given up, and not tried again at once.
fn flip_in_a_checkpoint(site: &Site, rng: &mut Rng) {
    let (volume, _) = begin(site, rng);
    let (picture, maintenance, log) =
        (Picture::of(&volume), volume.maintenance(), volume.store().journal());
    let before = metadata_packs(&volume);
    log.bit_flips().flip_at(FlipPoint::Checkpoint(rng.u8(..3)), rng.usize(..));
    assert!(matches!(maintenance.checkpointer().checkpoint(), Err(Error::FailedReadBack { .. })));
    assert!(log.bit_flips().has_flipped() && log.health().metadata_problem().is_some());
    assert!(maintenance.checkpointer().checkpoint().is_err() && metadata_packs(&volume) == before);
    if rng.u8(..8) == 0 {
        pause(61);
        maintenance.checkpointer().checkpoint().unwrap();
        assert!(log.health().metadata_problem().is_none());
    }
    site.count("checkpoints refused", 1);
    close(site, volume);
    check_whole(site, &picture);
}

/// Entries change while they wait for a rotation or a checkpoint, or as that seals them.
fn flip_on_the_way(site: &Site, rng: &mut Rng) {
    let (volume, mut user) = begin(site, rng);
    user.work(&volume, 5);
    let (picture, log) = (Picture::of(&volume), volume.store().journal());
    log.flip_waiting(rng.usize(..));
    log.bit_flips().flip_at(FlipPoint::Pack, rng.usize(..));
    if rng.bool() {
        log.commits().rotate()
    } else {
        volume.maintenance().checkpointer().checkpoint()
    }
    .unwrap();
    assert!(log.bit_flips().has_flipped());
    site.count("flips undone", 1);
    crash(site, volume);
    check_whole(site, &picture);
}

/// Leaves one flipped bit in the stored metadata, under sound checksums. Returns what should be there.
fn store_a_flip(site: &Site, rng: &mut Rng) -> Picture {
    let (volume, mut user) = begin(site, rng);
    let (log, bit) = (volume.store().journal(), rng.usize(..));
    user.work(&volume, rng.usize(1..15));
    match rng.u8(..5) {
        kind @ (0 | 1) => {
            log.bit_flips().flip_at([FlipPoint::Changes, FlipPoint::Frame][usize::from(kind)], bit);
            log.commit(if rng.bool() { CommitScope::All } else { CommitScope::Sealed }).unwrap();
        }
        2 => {
            log.bit_flips().flip_at(FlipPoint::UncheckedPack, bit);
            log.commits().rotate().unwrap();
        }
        _ => {
            log.bit_flips().flip_at(FlipPoint::UncheckedPack, bit);
            // One that fills a pack is checked before its end.
            let _ = volume.maintenance().checkpointer().checkpoint();
        }
    }
    assert!(log.bit_flips().has_flipped());
    user.work(&volume, rng.usize(..15));
    volume.sync().unwrap();
    let picture = Picture::of(&volume);
    crash(site, volume);
    picture
}

/// A bad record is stored, as format 2 let it be. It costs its own file, or if it has come to name
/// another, that one too.
fn flip_in_the_history(site: &Site, rng: &mut Rng) {
    let truth = store_a_flip(site, rng);
    let (salvaged, files) = (look(site), pack_files(site));
    let check = fsck::check(&site.open(Access::Salvage).unwrap(), |_| {}).unwrap();
    let hit = truth.hit_in(&salvaged);
    assert!(hit.len() <= 2, "{hit:?} are hit: {check:#?}");
    site.count(["stored flips that hit nothing", "that hit one", "that hit two"][hit.len()], 1);
    site.world().restart(false);
    if check.bad_records {
        assert!(matches!(site.open(Access::Write), Err(Error::BadRecord)));
        assert!(pack_files(site) == files && !check.clean);
        site.count("volumes salvaged", 1);
    } else {
        close(site, site.open(Access::Write).unwrap());
    }
    site.world().restart(false);
    let volume = site.open(Access::AcceptLoss).unwrap();
    check.misrecorded.iter().for_each(|id| volume.store().journal().correct_record(*id).unwrap());
    site.count("records of packs corrected", check.misrecorded.len() as u64);
    close(site, volume);
    let volume = site.open(Access::Write).unwrap();
    volume
        .maintenance()
        .mover()
        .run_while(Goal::Tidy, || true)
        .and(volume.maintenance().checkpointer().checkpoint())
        .unwrap();
    assert_eq!(Picture::of(&volume), salvaged);
    close(site, volume);
    let after = fsck::check(&site.open(Access::Read).unwrap(), |_| {}).unwrap();
    assert!(after.faults.is_empty() && after.damaged_files == check.damaged_files, "{after:#?}");
}

fn play(seed: u64) -> Counts {
    simulate(seed, move || {
        let mut rng = Rng::with_seed(seed);
        let site = site_for(&mut rng);
        match seed % 10 {
            0..3 => flip_in_the_tree(&site, &mut rng),
            3 if rng.bool() => flip_in_a_checkpoint(&site, &mut rng),
            3 => flip_on_the_way(&site, &mut rng),
            _ => flip_in_the_history(&site, &mut rng),
        }
        site.counts()
    })
}

#[test]
fn memory_faults_lose_nothing_else() {
    let seeds = seeds(0..300);
    let many = seeds.end - seeds.start >= 300;
    let counts = each_seed("memory_faults_lose_nothing_else", seeds, play);
    let kinds = ["inodes", "names", "extents", "counts", "figures", "snapshots"];
    let others = ["faults noticed", "checkpoints refused", "flips undone", "volumes salvaged"];
    for what in kinds.map(|it| format!("{it} flipped")).into_iter().chain(others.map(String::from))
    {
        assert!(!many || counts.get(&*what) > Some(&0), "no seed had any {what}");
    }
}
