//! Damage that one mount has met, and that the next must know of.

use super::*;

/// Packs of this length are not merged.
const LEN: usize = 50 * KIB;

fn rot(site: &Site, bay: usize, name: &str) {
    on_media(site, bay, |media| content_of(media, name).rot(|bytes| bytes[4096..4200].fill(7)));
}

#[test]
fn a_resumed_scrub_reports_what_it_had_met_before() {
    stage((6, 2), |site| {
        let repairer = open(site);
        (0..12).for_each(|name| put_sealed(&repairer.volume, name, LEN));
        let packs = names(site, 0, "shards/0");
        (0..3).for_each(|bay| rot(site, bay, &packs[0]));
        rot(site, 4, &packs[1]);
        site.world().bays.iter_mut().for_each(|bay| bay.reading_takes = Duration::from_millis(20));
        let scrubber = repairer.clone();
        let scrub = move || assert!(matches!(scrubber.scrub(), Err(Error::Interrupted)));
        let scrub = runtime::spawn("scrub", scrub).unwrap();
        while repairer.volume.store().packs().table().damaged_packs().len() < 2 {
            runtime::sleep(Duration::from_millis(1));
        }
        repairer.close().unwrap();
        scrub.join().unwrap();
        site.world().restart(true);

        let repairer = mount(site);
        assert_eq!(repairer.status().state, VolumeHealth::Failed);
        pause(60);
        let status = repairer.status();
        let report = status.last_scrub.unwrap();
        assert_eq!((report.faults_found, report.faults_healed), (4, 1));
        assert_eq!([report.damaged_files, status.damaged_files], [["/0"]; 2]);
        repairer.close().unwrap();
    });
}

#[test]
fn more_damage_than_the_root_holds_is_found_again_by_the_next_mount() {
    stage((6, 2), |site| {
        let repairer = open(site);
        (0..30).for_each(|name| put_sealed(&repairer.volume, name, LEN));
        names(site, 0, "shards/0").iter().for_each(|name| rot(site, 0, name));
        (0..30).for_each(|name| check(&repairer.volume, name, LEN));
        repairer.close().unwrap();
        site.world().restart(true);

        let repairer = open(site);
        assert!(repairer.volume.store().journal().superblock().notes().len() < 3 * KIB);
        let status = repairer.status();
        assert!(status.damage_forgotten && status.state == VolumeHealth::Degraded, "{status:#?}");
        repairer.start().unwrap();
        pause(60);
        let status = repairer.status();
        assert!(!status.damage_forgotten && status.state == VolumeHealth::Healthy, "{status:#?}");
        repairer.close().unwrap();
        assert!(
            crate::admin::fsck::check(&site.open(Access::Read).unwrap(), |_| {}).unwrap().clean
        );
    });
}
