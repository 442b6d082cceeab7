//! Encrypted volumes whose nodes lie, and repairs without the key.

use super::*;
use crate::crypto::{KeyInput, NewKey, Passphrase};
use crate::format::files::{encode_superblock, parse_superblock};
use crate::format::history::epoch_serial;
use crate::format::journal::JournalName;
use crate::format::superblock::{Rank, Superblock};
use crate::node::names::{SUPERBLOCK, journal_path};
use crate::store::KeyChange;

pub(super) fn run_encrypted(scenario: fn(&Testbed)) {
    run_scenario_on((6, 2), |machine| machine.passphrase = Passphrase::new(b"sesame"), scenario);
}

fn rewrite(testbed: &Testbed, bay: usize, name: &str, change: impl Fn(&mut Vec<u8>)) {
    on_media(testbed, bay, |media| {
        let file = media.names[name].unwrap();
        media.files[file].rot(change);
    });
}

/// Stores file 0, closes the volume, and changes one node's superblock as somebody without the key
/// could: with a right checksum.
pub(super) fn store_a_file_and_forge_a_superblock(testbed: &Testbed, forge: fn(&mut Superblock)) {
    let admin = open(testbed);
    put_sealed(&admin.volume, 0, 50 * KIB);
    admin.close().unwrap();
    rewrite(testbed, 2, SUPERBLOCK, |bytes| {
        let mut file = parse_superblock(bytes).unwrap();
        forge(&mut file.superblock);
        *bytes = encode_superblock(&file.label, &file.superblock);
    });
}

pub(super) fn without_key(testbed: &Testbed) -> Result<Arc<Admin>> {
    let volume = testbed.open_with(Access::Write, KeyInput::Withheld)?;
    Ok(Admin::new(Arc::new(volume), RepairPolicy::default()))
}

fn leave_three_frames(testbed: &Testbed) -> JournalName {
    let admin = open(testbed);
    for name in 0..3 {
        put(&admin.volume, name, 100).and_then(|()| admin.volume.sync()).unwrap();
    }
    let name = admin.volume.store().journal().commits().lock().contents().journal.unwrap();
    cut_power(testbed, admin);
    name
}

#[test]
fn a_forged_superblock_is_neither_elected_nor_spread() {
    run_encrypted(|testbed| {
        store_a_file_and_forge_a_superblock(testbed, |Superblock { cluster, contents }| {
            cluster.advance_to(Rank::new(cluster.rank.epoch, cluster.rank.generation + 9), 1);
            contents.metadata.clear();
        });
        assert!(matches!(without_key(testbed), Err(Error::KeyNeeded)));
        assert!(
            !crate::admin::fsck::check(&testbed.open(Access::Read).unwrap(), |_| {}).unwrap().clean
        );
        let admin = open(testbed);
        check(&admin.volume, 0, 50 * KIB);
        admin.close().unwrap();
        assert!(
            crate::admin::fsck::check(&testbed.open(Access::Read).unwrap(), |_| {}).unwrap().clean
        );
    });
}

#[test]
fn a_forged_frame_is_taken_from_another_mirror() {
    run_encrypted(|testbed| {
        let name = leave_three_frames(testbed);
        // The forged frame has a right checksum, and lacks the first file's entries.
        let (first, forged) = (name.mirrors.iter().next().unwrap(), name.frame(4096, &[0; 32]));
        rewrite(testbed, first.get(), &journal_path(name.rank), |bytes| {
            bytes[4096..8192].copy_from_slice(&forged)
        });
        let admin = open(testbed);
        (0..3).for_each(|name| check(&admin.volume, name, 100));
        admin.close().unwrap();
    });
}

#[test]
fn a_repair_without_the_key_gives_the_journal_its_mirrors_again() {
    run_encrypted(|testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, 50 * KIB);
        put_sealed(&admin.volume, 1, 50 * KIB);
        remove(&admin.volume, 1);
        put(&admin.volume, 2, KIB).and_then(|()| admin.volume.sync()).unwrap();
        admin.volume.store().garbage().delete_all();
        let mirrors =
            admin.volume.store().journal().commits().lock().contents().journal.unwrap().mirrors;
        let mirrors = Vec::from_iter(mirrors.iter().map(NodeId::get));
        cut_power(testbed, admin);
        for lost in [&mirrors[..2], &mirrors[1..]] {
            lost.iter().for_each(|node| testbed.destroy(*node));
            let admin = without_key(testbed).unwrap();
            let report = admin.repair().unwrap();
            assert_eq!((report.nodes.len(), report.failed_segments), (2, 0));
            assert_eq!(admin.status().state, VolumeHealth::Healthy);
            admin.close().unwrap();
            testbed.note_healthy(testbed.rosters()[0]);
            testbed.machine().restart(true);
        }
        let admin = open(testbed);
        check(&admin.volume, 0, 50 * KIB);
        check(&admin.volume, 2, KIB);
        admin.close().unwrap();
    });
}

#[test]
fn a_node_that_missed_a_change_does_not_bring_the_old_passphrase_back() {
    run_encrypted(|testbed| {
        let [old, new] = [b"sesame", b"barley"].map(|it| Passphrase::new(it).unwrap());
        testbed.plug(1, false);
        let admin = open(testbed);
        let change = KeyChange::Replace(NewKey::typed(&new));
        assert!(matches!(
            admin.volume.store().passphrase().change(&new, &change),
            Err(Error::WrongKey)
        ));
        assert_eq!(
            admin.volume.store().passphrase().change(&old, &change).unwrap().nodes_with_old_slots,
            Nodes::single(NodeId(1))
        );
        cut_power(testbed, admin);
        testbed.plug(1, true);
        assert!(matches!(testbed.open(Access::Write), Err(Error::WrongKey)));
        testbed.open_with(Access::Write, KeyInput::Given(&new)).unwrap().close().unwrap();
    });
}

#[test]
fn a_superblock_with_a_forged_claim_counts_as_damage() {
    run_encrypted(|testbed| {
        store_a_file_and_forge_a_superblock(testbed, |superblock| {
            superblock.cluster.claimed = u64::MAX / 2 - 1;
        });
        assert!(matches!(without_key(testbed), Err(Error::KeyNeeded)));
        for _ in 0..2 {
            let admin = open(testbed);
            check(&admin.volume, 0, 50 * KIB);
            assert!(
                admin
                    .volume
                    .store()
                    .cluster()
                    .epochs()
                    .own_epoch()
                    .is_some_and(|it| epoch_serial(it) < 9)
            );
            admin.close().unwrap();
        }
    });
}

#[test]
fn a_repair_without_the_key_does_not_copy_a_forged_mirror_over_intact_ones() {
    run_encrypted(|testbed| {
        let name = leave_three_frames(testbed);
        let forged = Vec::from_iter((1..9).flat_map(|page| name.frame(page * 4096, &[0; 32])));
        rewrite(
            testbed,
            name.mirrors.iter().next().unwrap().get(),
            &journal_path(name.rank),
            |bytes| {
                bytes.splice(4096.., forged.clone());
            },
        );
        assert!(matches!(without_key(testbed), Err(Error::KeyNeeded)));
        let admin = open(testbed);
        (0..3).for_each(|name| check(&admin.volume, name, 100));
        admin.close().unwrap();
    });
}

#[test]
fn absent_nodes_are_not_overruled_without_the_key() {
    run_scenario_on(
        (3, 2),
        |machine| machine.passphrase = Passphrase::new(b"sesame"),
        |testbed| {
            open(testbed).close().unwrap();
            [1, 2].into_iter().for_each(|node| testbed.destroy(node));
            assert!(matches!(without_key(testbed), Err(Error::KeyNeeded)));
            let admin = open(testbed);
            admin.repair().unwrap();
            assert_eq!(admin.status().state, VolumeHealth::Healthy);
            admin.close().unwrap();
        },
    );
}
