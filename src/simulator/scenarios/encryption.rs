//! Encrypted volumes whose nodes lie, and repairs without the key.

use super::*;
use crate::crypto::{KeyInput, Passphrase};
use crate::format::files::{encode_superblock, parse_superblock};
use crate::format::history::epoch_serial;
use crate::format::journal::JournalName;
use crate::format::superblock::Superblock;
use crate::node::names::{SUPERBLOCK, journal_path};

fn stage_encrypted(scene: fn(&Site)) {
    stage_on((6, 2), |world| world.passphrase = Passphrase::new(b"sesame"), scene);
}

fn rewrite(site: &Site, bay: usize, name: &str, change: impl Fn(&mut Vec<u8>)) {
    on_media(site, bay, |media| {
        let file = media.names[name].unwrap();
        media.files[file].rot(change);
    });
}

fn without_key(site: &Site) -> Result<Arc<Admin>> {
    let volume = site.open_with(Access::Write, KeyInput::Withheld)?;
    Ok(Admin::new(Arc::new(volume), RepairPolicy::default()))
}

fn leave_three_frames(site: &Site) -> JournalName {
    let repairer = open(site);
    for name in 0..3 {
        put(&repairer.volume, name, 100).and_then(|()| repairer.volume.sync()).unwrap();
    }
    let name = repairer.volume.store().journal().commits().lock().contents().journal.unwrap();
    cut_power(site, repairer);
    name
}

#[test]
fn a_forged_root_is_neither_elected_nor_spread() {
    stage_encrypted(|site| {
        let repairer = open(site);
        put_sealed(&repairer.volume, 0, 50 * KIB);
        repairer.close().unwrap();
        rewrite(site, 2, SUPERBLOCK, |bytes| {
            let mut file = parse_superblock(bytes).unwrap();
            let Superblock { cluster: standing, contents } = &mut file.superblock;
            standing.advance_to((standing.rank.0, standing.rank.1 + 9), 1);
            contents.metadata.clear();
            *bytes = encode_superblock(&file.label, &file.superblock);
        });
        assert!(matches!(without_key(site), Err(Error::KeyNeeded)));
        assert!(
            !crate::admin::fsck::check(&site.open(Access::Read).unwrap(), |_| {}).unwrap().clean
        );
        let repairer = open(site);
        check(&repairer.volume, 0, 50 * KIB);
        repairer.close().unwrap();
        assert!(
            crate::admin::fsck::check(&site.open(Access::Read).unwrap(), |_| {}).unwrap().clean
        );
    });
}

#[test]
fn a_forged_frame_is_taken_from_another_mirror() {
    stage_encrypted(|site| {
        let name = leave_three_frames(site);
        // Sound by its checksum, and without the first file's entries.
        let (first, forged) = (name.mirrors.iter().next().unwrap(), name.frame(4096, &[0; 32]));
        rewrite(site, first.get(), &journal_path(name.rank), |bytes| {
            bytes[4096..8192].copy_from_slice(&forged)
        });
        let repairer = open(site);
        (0..3).for_each(|name| check(&repairer.volume, name, 100));
        repairer.close().unwrap();
    });
}

#[test]
fn a_repair_without_the_key_gives_the_journal_its_mirrors_again() {
    stage_encrypted(|site| {
        let repairer = open(site);
        put_sealed(&repairer.volume, 0, 50 * KIB);
        put_sealed(&repairer.volume, 1, 50 * KIB);
        remove(&repairer.volume, 1);
        put(&repairer.volume, 2, KIB).and_then(|()| repairer.volume.sync()).unwrap();
        repairer.volume.store().garbage().delete_all();
        let mirrors =
            repairer.volume.store().journal().commits().lock().contents().journal.unwrap().mirrors;
        let mirrors = Vec::from_iter(mirrors.iter().map(NodeId::get));
        cut_power(site, repairer);
        for lost in [&mirrors[..2], &mirrors[1..]] {
            lost.iter().for_each(|node| site.destroy(*node));
            let repairer = without_key(site).unwrap();
            let report = repairer.repair().unwrap();
            assert_eq!((report.nodes.len(), report.failed_segments), (2, 0));
            assert_eq!(repairer.status().state, VolumeHealth::Healthy);
            repairer.close().unwrap();
            site.note_whole(site.rosters()[0]);
            site.world().restart(true);
        }
        let repairer = open(site);
        check(&repairer.volume, 0, 50 * KIB);
        check(&repairer.volume, 2, KIB);
        repairer.close().unwrap();
    });
}

#[test]
fn a_node_that_missed_a_change_does_not_bring_the_old_passphrase_back() {
    stage_encrypted(|site| {
        let [old, new] = [b"sesame", b"barley"].map(|it| Passphrase::new(it).unwrap());
        site.plug(1, false);
        let repairer = open(site);
        assert!(matches!(
            repairer.volume.store().passphrase().set_passphrase(&new, &new),
            Err(Error::WrongKey)
        ));
        assert_eq!(
            repairer.volume.store().passphrase().set_passphrase(&old, &new).unwrap(),
            Nodes::single(NodeId(1))
        );
        cut_power(site, repairer);
        site.plug(1, true);
        assert!(matches!(site.open(Access::Write), Err(Error::WrongKey)));
        site.open_with(Access::Write, KeyInput::Given(&new)).unwrap().close().unwrap();
    });
}

#[test]
fn a_root_with_a_forged_claim_counts_as_damage() {
    stage_encrypted(|site| {
        let repairer = open(site);
        put_sealed(&repairer.volume, 0, 50 * KIB);
        repairer.close().unwrap();
        rewrite(site, 2, SUPERBLOCK, |bytes| {
            let mut file = parse_superblock(bytes).unwrap();
            file.superblock.cluster.claimed = u64::MAX / 2 - 1;
            *bytes = encode_superblock(&file.label, &file.superblock);
        });
        assert!(matches!(without_key(site), Err(Error::KeyNeeded)));
        for _ in 0..2 {
            let repairer = open(site);
            check(&repairer.volume, 0, 50 * KIB);
            assert!(
                repairer
                    .volume
                    .store()
                    .cluster()
                    .epochs()
                    .own_epoch()
                    .is_some_and(|it| epoch_serial(it) < 9)
            );
            repairer.close().unwrap();
        }
    });
}

#[test]
fn a_repair_without_the_key_does_not_copy_a_forged_mirror_over_sound_ones() {
    stage_encrypted(|site| {
        let name = leave_three_frames(site);
        let forged = Vec::from_iter((1..9).flat_map(|page| name.frame(page * 4096, &[0; 32])));
        rewrite(
            site,
            name.mirrors.iter().next().unwrap().get(),
            &journal_path(name.rank),
            |bytes| {
                bytes.splice(4096.., forged.clone());
            },
        );
        assert!(matches!(without_key(site), Err(Error::KeyNeeded)));
        let repairer = open(site);
        (0..3).for_each(|name| check(&repairer.volume, name, 100));
        repairer.close().unwrap();
    });
}

#[test]
fn absent_nodes_are_not_overruled_without_the_key() {
    stage_on(
        (3, 2),
        |world| world.passphrase = Passphrase::new(b"sesame"),
        |site| {
            open(site).close().unwrap();
            [1, 2].into_iter().for_each(|node| site.destroy(node));
            assert!(matches!(without_key(site), Err(Error::KeyNeeded)));
            let repairer = open(site);
            repairer.repair().unwrap();
            assert_eq!(repairer.status().state, VolumeHealth::Healthy);
            repairer.close().unwrap();
        },
    );
}
