//! Volumes that are idle, or nearly so.

use std::collections::BTreeSet;

use super::*;
use crate::maintenance::Goal;

fn packs(site: &Site) -> BTreeSet<String> {
    names(site, 0, "shards/").into_iter().collect()
}

#[test]
fn a_trickle_of_synced_lines_makes_no_packs_until_it_ends() {
    stage((4, 1), |site| {
        let repairer = open(site);
        let volume = &repairer.volume;
        put(volume, 0, 100).unwrap();
        pause(5);
        let (id, before) = (volume.lookup(InodeId::ROOT, "0").unwrap().id, packs(site));
        // These fit in one journal of so small a volume.
        for line in 1..6 {
            volume.write(id, line * 100, &[1; 100]).and_then(|()| volume.sync()).unwrap();
            pause(4 * line);
        }
        assert_eq!(packs(site), before);
        pause(45);
        assert!(
            volume.store().journal().buffer().open_pack_idle_time().is_none()
                && packs(site) != before
        );
        repairer.close().unwrap();
    });
}

#[test]
fn moving_shared_bytes_is_counted_in_the_weight_and_brings_no_endless_checkpoints() {
    stage((4, 1), |site| {
        let repairer = open(site);
        let (volume, maintenance) = (&repairer.volume, repairer.volume.maintenance());
        put_sealed(volume, 0, 600 * KIB);
        let source = volume.lookup(InodeId::ROOT, "0").unwrap().id;
        for name in 1..150 {
            let id = volume.create_file(InodeId::ROOT, name.to_string(), 0o644).unwrap().id;
            volume.copy_range((source, 0), (id, 0), 600 << 10).unwrap();
        }
        // Bytes that are moved to a pack with other bytes in it end up in two packs.
        let first_packs = volume.metadata().read().used_packs().unwrap();
        for (name, pack) in (1000..).zip(first_packs) {
            put(volume, name, 30 * KIB).unwrap();
            maintenance.reclaimer().rescue(pack).unwrap();
        }
        let weight_bytes = volume.metadata().read().checkpoint_bytes();
        maintenance.checkpointer().checkpoint().unwrap();
        assert!(volume.store().placement().metadata().packed_bytes <= weight_bytes);
        maintenance.mover().run_while(Goal::Tidy, || true).unwrap();
        pause(20);
        let settled = packs(site);
        pause(20);
        assert_eq!(packs(site), settled);
        check(volume, 0, 600 * KIB);
        repairer.close().unwrap();
    });
}
