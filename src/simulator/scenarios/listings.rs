//! Listings of nodes that have very many files which the table does not assign to them.

use super::*;
use crate::config::pack::MAX_LISTED_ORPHANS;
use crate::format::pack::{PackId, PackInfo, PackName, PackRecord};
use crate::format::stripe::Stripe;
use crate::node::names::pack_path;

/// Gives a bay an empty file for each name.
fn plant(testbed: &Testbed, bay: usize, packs: &[PackName]) {
    on_media(testbed, bay, |media| {
        for name in packs {
            media.files.push(FileContent::default());
            media.relink(None, Some((&pack_path(*name), Some(media.files.len() - 1))));
        }
    });
}

#[test]
fn orphans_that_must_stay_keep_no_garbage_from_being_deleted() {
    run_scenario((4, 1), |testbed| {
        let admin = open(testbed);
        let store = admin.volume.store();
        store.journal().buffer().skip_to(PackId(60_000));
        put_sealed(&admin.volume, 0, KIB);
        pause(10);
        let own_epoch = store.cluster().epochs().rank().epoch;
        let packs = |first: u64, epoch| {
            let name = |id| PackName { pack: PackId(id), epoch, attempt_id: None };
            Vec::from_iter((first..).take(2 * MAX_LISTED_ORPHANS + 1).map(name))
        };
        // These come first in the order of names, and are from another history.
        plant(testbed, 0, &packs(1, own_epoch ^ 1));
        let kept = names(testbed, 0, "shards/0");
        plant(testbed, 0, &packs(10_000, own_epoch));
        store.garbage().clear_nodes(Nodes::single(NodeId(0)));
        assert!(names(testbed, 0, "shards/0") == kept);
        admin.close().unwrap();
    });
}

#[test]
fn one_scan_finds_every_misplaced_file_of_degraded_packs() {
    simulate(0, || {
        let narrow = |machine: &mut Machine| machine.width = 4;
        let testbed = &Testbed::new((5, 1), 1200 * KIB, CodeKind::Rs, Rng::with_seed(0), narrow);
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, KIB);
        pause(10);
        let store = admin.volume.store();
        let mut record = store.packs().table().data_packs().next().unwrap().record();
        record.stripe = Stripe::try_from([0, 1, 2, 4].map(NodeId).to_vec()).unwrap();

        // No other node has a file of these packs.
        let name = |id| PackName { pack: PackId(id), ..record.info.name };
        let packs = Vec::from_iter((1000..6000).map(name));
        for &name in &packs {
            let info = PackInfo { name, ..record.info.clone() };
            store.packs().table().insert_recovered(PackRecord { info, ..record }, Nodes::EMPTY);
        }
        plant(testbed, 3, &packs);
        let scan =
            store.packs().lister().scan(testbed.nodes(), Some(0), |_| false, |_| false, || true);
        assert!(scan.misplaced.into_iter().eq(packs.iter().map(|name| (*name, NodeId(3)))));
        cut_power(testbed, admin);
    });
}
