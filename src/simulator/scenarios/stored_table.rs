//! A table of packs that is too long for the checkpoint, and so lies in pieces.

use std::collections::BTreeSet;

use super::*;
use crate::crypto::Passphrase;
use crate::format::pack::PackName;
use crate::node::names::pack_path;

const FILES: usize = 120;
/// More than a segment, so that the files' packs are not merged.
const FILE_BYTES: usize = 9 * KIB;

/// Makes about twenty records fill a piece.
fn tiny(machine: &mut Machine) {
    (machine.max_memtable_bytes, machine.max_sub_chunk_bytes) = (1000, 4);
    machine.capacity_bytes = 8000 * KIB;
}

/// Gives each file a pack of its own.
fn open_with_packs(testbed: &Testbed) -> Arc<Admin> {
    let admin = open(testbed);
    (0..FILES).for_each(|name| put_sealed(&admin.volume, name, FILE_BYTES));
    admin
}

/// Takes a checkpoint, and returns the packs that then hold the table.
fn store_table(volume: &Volume) -> BTreeSet<PackName> {
    volume.maintenance().checkpointer().checkpoint().unwrap();
    volume.store().journal().checkpoints().table_packs().into_iter().collect()
}

/// A checkpoint may have cut a file's pack short, and the mover have merged that with others.
fn has_own_pack(volume: &Volume, name: usize) -> bool {
    let id = volume.lookup(InodeId::ROOT, name.to_string()).unwrap().id;
    let (_, extent) = volume.metadata().read().extents(id, 0..1, 1).unwrap()[0];
    volume.store().packs().table().get(extent.at.pack).unwrap().info().content_len() == FILE_BYTES
}

fn delete(volume: &Volume, name: usize) {
    remove(volume, name);
    volume.sync().unwrap();
    pause(10);
}

#[test]
fn a_checkpoint_writes_only_the_piece_of_a_pack_that_has_gone() {
    run_scenario_on((4, 1), tiny, |testbed| {
        let admin = open_with_packs(testbed);
        pause(10);
        let before = store_table(&admin.volume);
        assert!(before.len() >= 4, "{before:?}");
        admin.close().unwrap();
        drop(admin);

        let admin = open(testbed);
        assert_eq!(store_table(&admin.volume), before);
        let gone = (30..FILES).find(|name| has_own_pack(&admin.volume, *name)).unwrap();
        delete(&admin.volume, gone);
        let after = store_table(&admin.volume);
        assert!((1..=2).contains(&before.difference(&after).count()), "{before:?} {after:?}");
        let packs = admin.volume.store().packs().table().data_packs().count();
        cut_power(testbed, admin);

        testbed.destroy(0);
        let volume = testbed.open(Access::Read).unwrap();
        assert_eq!(volume.store().packs().table().data_packs().count(), packs);
        (0..FILES).filter(|name| *name != gone).for_each(|name| check(&volume, name, FILE_BYTES));
    });
}

/// Loses a piece beside a mount, and then one of the closed volume. Returns a salvage of that.
fn lose_pieces(testbed: &Testbed) -> Volume {
    let lose = |name: PackName| {
        for bay in 0..4 {
            on_media(testbed, bay, |it| it.relink(Some(&pack_path(name)), None));
        }
    };
    let admin = open_with_packs(testbed);
    pause(10);
    let lost = *store_table(&admin.volume).first().unwrap();
    lose(lost);
    admin.volume.store().garbage().scan_inventory(testbed.nodes(), || true);
    let packs = store_table(&admin.volume);
    assert!(!packs.contains(&lost));
    admin.close().unwrap();
    drop(admin);
    check(&testbed.open(Access::Read).unwrap(), 0, FILE_BYTES);

    lose(*packs.first().unwrap());
    assert!(testbed.open(Access::Write).is_err());
    testbed.open(Access::Salvage).unwrap()
}

#[test]
fn a_lost_piece_is_written_anew_by_a_mount_and_rebuilt_from_the_packs_by_a_salvage() {
    run_scenario_on((4, 1), tiny, |testbed| {
        let volume = lose_pieces(testbed);
        (0..FILES).for_each(|name| check(&volume, name, FILE_BYTES));
    });
}

/// Only the records have the salts of the packs' keys.
#[test]
fn a_lost_piece_of_an_encrypted_volume_costs_only_the_files_in_its_packs() {
    let shape = |machine: &mut Machine| {
        tiny(machine);
        machine.passphrase = Passphrase::new(b"sesame");
    };
    run_scenario_on((4, 1), shape, |testbed| {
        let volume = lose_pieces(testbed);
        let is_lost = |name: &usize| {
            let id = volume.lookup(InodeId::ROOT, name.to_string()).unwrap().id;
            matches!(volume.read(id, 0, &mut [0; FILE_BYTES]), Err(Error::Unreadable { .. }))
        };
        let (lost, rest): (Vec<_>, Vec<_>) = (0..FILES).partition(is_lost);
        assert!((1..FILES / 4).contains(&lost.len()), "{lost:?}");
        rest.into_iter().for_each(|name| check(&volume, name, FILE_BYTES));
    });
}

#[test]
fn a_wrong_parity_shard_of_a_piece_is_not_believed() {
    simulate(0, || {
        let testbed = &Testbed::new((6, 2), 0, CodeKind::Rs, Rng::with_seed(0), tiny);
        let admin = open(testbed);
        admin.volume.store().packs().writer().bad_memory().set(super::runs::spoil_first_parity);
        (0..FILES / 3).for_each(|name| put_sealed(&admin.volume, name, 2 * FILE_BYTES));
        pause(10);
        let piece = store_table(&admin.volume).pop_first().unwrap();
        let stripe = admin.volume.store().packs().table().get(piece.pack).unwrap().state().stripe;
        let has_first_shard = |id: &NodeId| stripe.position(*id).is_some_and(|it| it.get() == 0);
        admin.close().unwrap();
        testbed.destroy(stripe.nodes().iter().find(has_first_shard).unwrap().get());
        let volume = testbed.open(Access::Read).unwrap();
        (0..FILES / 3).for_each(|name| check(&volume, name, 2 * FILE_BYTES));
    });
}
