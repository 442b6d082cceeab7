//! Damage that one mount has found, and that the next mount must know of.

use super::*;

/// Packs of this length are not merged.
const LEN: usize = 50 * KIB;

fn rot(testbed: &Testbed, bay: usize, name: &str) {
    on_media(testbed, bay, |media| content_of(media, name).rot(|bytes| bytes[4096..4200].fill(7)));
}

#[test]
fn a_resumed_scrub_reports_what_it_had_met_before() {
    run_scenario((6, 2), |testbed| {
        let admin = open(testbed);
        (0..12).for_each(|name| put_sealed(&admin.volume, name, LEN));
        let packs = names(testbed, 0, "shards/0");
        (0..3).for_each(|bay| rot(testbed, bay, &packs[0]));
        rot(testbed, 4, &packs[1]);
        testbed
            .machine()
            .bays
            .iter_mut()
            .for_each(|bay| bay.reading_takes = Duration::from_millis(20));
        let scrubber = admin.clone();
        let scrub = move || assert!(matches!(scrubber.scrub(), Err(Error::Interrupted)));
        let scrub = runtime::spawn("scrub", scrub).unwrap();
        while admin.volume.store().packs().table().damaged_packs().len() < 2 {
            runtime::sleep(Duration::from_millis(1));
        }
        admin.close().unwrap();
        scrub.join().unwrap();
        testbed.machine().restart(true);

        let admin = mount(testbed);
        assert_eq!(admin.status().state, VolumeHealth::Failed);
        pause(60);
        let status = admin.status();
        let report = status.last_scrub.unwrap();
        assert_eq!((report.faults_found, report.faults_healed), (4, 1));
        assert_eq!([report.damaged_files, status.damaged_files], [["/0"]; 2]);
        admin.close().unwrap();
    });
}

#[test]
fn more_damage_than_the_superblock_holds_is_found_again_by_the_next_mount() {
    run_scenario((6, 2), |testbed| {
        let admin = open(testbed);
        (0..30).for_each(|name| put_sealed(&admin.volume, name, LEN));
        names(testbed, 0, "shards/0").iter().for_each(|name| rot(testbed, 0, name));
        (0..30).for_each(|name| check(&admin.volume, name, LEN));
        admin.close().unwrap();
        testbed.machine().restart(true);

        let admin = open(testbed);
        assert!(admin.volume.store().journal().superblock().notes().len() < 3 * KIB);
        let status = admin.status();
        assert!(status.damage_forgotten && status.state == VolumeHealth::Degraded, "{status:#?}");
        admin.start().unwrap();
        pause(60);
        let status = admin.status();
        assert!(!status.damage_forgotten && status.state == VolumeHealth::Healthy, "{status:#?}");
        admin.close().unwrap();
        assert!(
            crate::admin::fsck::check(&testbed.open(Access::Read).unwrap(), |_| {}).unwrap().clean
        );
    });
}
