//! Volumes that are idle, or nearly so.

use std::collections::BTreeSet;

use super::*;
use crate::maintenance::Goal;

fn packs(testbed: &Testbed) -> BTreeSet<String> {
    names(testbed, 0, "shards/").into_iter().collect()
}

#[test]
fn a_trickle_of_synced_lines_makes_no_packs_until_it_ends() {
    run_scenario((4, 1), |testbed| {
        let admin = open(testbed);
        let volume = &admin.volume;
        put(volume, 0, 100).unwrap();
        pause(5);
        let (id, before) = (volume.lookup(InodeId::ROOT, "0").unwrap().id, packs(testbed));
        // These fit in one journal of so small a volume.
        for line in 1..6 {
            volume.write(id, line * 100, &[1; 100]).and_then(|()| volume.sync()).unwrap();
            pause(4 * line);
        }
        assert_eq!(packs(testbed), before);
        pause(45);
        assert!(
            volume.store().journal().buffer().open_pack_idle_time().is_none()
                && packs(testbed) != before
        );
        admin.close().unwrap();
    });
}

#[test]
fn moving_shared_bytes_is_counted_in_the_checkpoint_estimate_and_brings_no_endless_checkpoints() {
    run_scenario((4, 1), |testbed| {
        let admin = open(testbed);
        let (volume, maintenance) = (&admin.volume, admin.volume.maintenance());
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
        let checkpoint_bytes = volume.metadata().read().checkpoint_bytes();
        maintenance.checkpointer().checkpoint().unwrap();
        let stored = volume.store().placement().metadata();
        assert!(stored.packed_bytes + stored.run_bytes <= checkpoint_bytes);
        maintenance.mover().run_while(Goal::Tidy, || true).unwrap();
        pause(20);
        let at_rest = packs(testbed);
        pause(20);
        assert_eq!(packs(testbed), at_rest);
        check(volume, 0, 600 * KIB);
        admin.close().unwrap();
    });
}
