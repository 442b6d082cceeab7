//! Stored settings, and the work that `maintenance` holds back. The simulated clock shows midnight
//! when a scenario begins.

use std::num::NonZeroU64;

use super::encryption::{run_encrypted, store_a_file_and_forge_a_superblock};
use super::*;
use crate::admin::fsck;
use crate::format::settings::{MaintenanceHours, Setting, SettingKey};
use crate::maintenance::SettingChange;

const PAUSED: Setting = Setting::Maintenance(MaintenanceHours::Paused);
const ALWAYS: Setting = Setting::Maintenance(MaintenanceHours::Always);

fn set(admin: &Admin, settings: &[Setting]) -> Result<()> {
    let changes = Vec::from_iter(settings.iter().copied().map(SettingChange::Put));
    admin.change_settings(&changes).map(drop)
}

fn in_force(admin: &Admin, key: SettingKey) -> Setting {
    admin.volume.maintenance().settings().values().get(key)
}

fn scrub_every(seconds: u64) -> Setting {
    Setting::Scrub(Some(Duration::from_secs(seconds)))
}

fn rate(bytes: u64) -> Setting {
    Setting::RepairRate(NonZeroU64::new(bytes))
}

fn copied_bytes(admin: &Admin) -> u64 {
    admin.volume.maintenance().mover().copied_bytes()
}

fn pause_until(second: u64) {
    runtime::sleep(Duration::from_secs(second) - Instant::default().elapsed());
}

/// Leaves packs that are three quarters garbage, and the files with every fourth number below 40.
fn make_garbage(volume: &Volume) {
    (0..40).for_each(|name| put(volume, name, 10 * KIB).unwrap());
    volume.store().journal().commit(CommitScope::Sealed).unwrap();
    (0..40).filter(|name| name % 4 != 0).for_each(|name| remove(volume, name));
}

#[test]
fn scrubs_and_cleaning_keep_to_their_hours() {
    run_scenario((4, 1), |testbed| {
        let admin = mount(testbed);
        let hours = MaintenanceHours::Daily { from_minute: 1, to_minute: 2 };
        set(&admin, &[Setting::Maintenance(hours), scrub_every(10)]).unwrap();
        make_garbage(&admin.volume);
        pause_until(59);
        let status = admin.status();
        assert!(status.maintenance.held && status.maintenance.scrub_overdue);
        assert!(status.last_scrub.is_none() && copied_bytes(&admin) == 0);
        pause_until(62);
        let status = admin.status();
        assert!(!status.maintenance.held && !status.maintenance.scrub_overdue);
        assert!(status.last_scrub.is_some() && copied_bytes(&admin) > 0);
        pause_until(122);
        let last_scrub = admin.status().last_scrub;
        pause(30);
        assert!(admin.status().last_scrub == last_scrub && admin.status().maintenance.held);
        admin.close().unwrap();
    });
}

#[test]
fn a_running_scrub_stops_when_it_is_paused_and_resumes_where_it_was() {
    run_scenario((4, 1), |testbed| {
        let admin = mount(testbed);
        (0..40).for_each(|name| put_sealed(&admin.volume, name, 40 * KIB));
        // The mover ends its work first, so that both scrubs meet the same packs.
        pause(70);
        set(&admin, &[PAUSED]).unwrap();
        (0..4)
            .for_each(|bay| testbed.machine().bays[bay].reading_takes = Duration::from_millis(20));
        let whole = admin.scrub().unwrap();
        set(&admin, &[scrub_every(20)]).unwrap();
        pause(21);
        set(&admin, &[ALWAYS]).unwrap();
        in_time("the scrub's start", Duration::from_secs(10), || {
            while admin.activity().scrub.is_none_or(|progress| progress.done_bytes == 0) {
                runtime::sleep(Duration::from_millis(5));
            }
        });
        set(&admin, &[PAUSED]).unwrap();
        pause(5);
        assert!(admin.activity().scrub.is_none());
        assert!(admin.status().last_scrub == Some(whole.clone()));
        // An interval that is not over begins no scrub, so any that ends must have been resumed.
        set(&admin, &[ALWAYS, scrub_every(3600)]).unwrap();
        pause(10);
        let resumed = admin.status().last_scrub.unwrap();
        assert_ne!(resumed, whole);
        assert_eq!(resumed.segments, whole.segments);
        admin.close().unwrap();
    });
}

#[test]
fn a_paused_volume_is_repaired_at_a_rate_that_can_change_meanwhile() {
    run_scenario((4, 1), |testbed| {
        let admin = mount(testbed);
        set(&admin, &[PAUSED, rate(100)]).unwrap();
        (0..20).for_each(|name| put_sealed(&admin.volume, name, 20 * KIB));
        testbed.destroy(2);
        pause(20);
        let done_bytes = || admin.activity().repair.unwrap().done_bytes;
        let slowly_done_bytes = done_bytes();
        // The twenty seconds so far must not count as time at the new rate.
        set(&admin, &[rate(40 << 10)]).unwrap();
        pause(3);
        assert!(done_bytes() > slowly_done_bytes);
        set(&admin, &[rate(0)]).unwrap();
        pause(2);
        assert_eq!(admin.status().state, VolumeHealth::Healthy);
        admin.close().unwrap();
    });
}

#[test]
fn a_paused_volume_that_is_full_can_be_set_and_gives_writers_the_space_of_deleted_files() {
    run_scenario((4, 1), |testbed| {
        let admin = mount(testbed);
        let count = fill(&admin.volume, 0);
        set(&admin, &[PAUSED]).unwrap();
        (0..count).step_by(2).for_each(|name| remove(&admin.volume, name));
        assert!(fill(&admin.volume, count) - count > count / 3);
        (1..count).step_by(2).for_each(|name| check(&admin.volume, name, 20 * KIB));
        admin.close().unwrap();
    });
}

#[test]
fn a_pause_holds_back_neither_a_command_nor_a_rise_in_parity() {
    run_scenario((5, 1), |testbed| {
        let admin = mount(testbed);
        set(&admin, &[PAUSED]).unwrap();
        (0..10).for_each(|name| put_sealed(&admin.volume, name, 20 * KIB));
        assert!(admin.convert(Some(CodeKind::Coupled), None, None).unwrap() > 0);
        admin.volume.store().roster().set_stripes(Some(2), None).unwrap();
        pause(20);
        assert_eq!(admin.status().losses_survivable, 2);
        admin.close().unwrap();
    });
}

#[test]
fn a_change_survives_a_power_cut_and_one_that_failed_is_never_stored() {
    run_scenario((4, 1), |testbed| {
        let admin = mount(testbed);
        set(&admin, &[rate(1000)]).unwrap();
        (0..2).for_each(|bay| fail(testbed, bay, Some(libc::EIO)));
        assert!(set(&admin, &[rate(2000), PAUSED]).is_err());
        assert_eq!(in_force(&admin, SettingKey::RepairRate), rate(1000));
        (0..2).for_each(|bay| fail(testbed, bay, None));
        pause(30);
        put_sealed(&admin.volume, 0, KIB);
        admin.close().unwrap();

        let admin = mount(testbed);
        set(&admin, &[scrub_every(99)]).unwrap();
        cut_power(testbed, admin);
        let admin = mount(testbed);
        for setting in [rate(1000), ALWAYS, scrub_every(99)] {
            assert_eq!(in_force(&admin, setting.key()), setting);
        }
        admin.close().unwrap();
    });
}

#[test]
fn settings_that_were_forged_without_the_key_count_as_damage() {
    run_encrypted(|testbed| {
        store_a_file_and_forge_a_superblock(testbed, |superblock| {
            superblock.contents.settings.put(PAUSED);
        });
        assert!(!fsck::check(&testbed.open(Access::Read).unwrap(), |_| {}).unwrap().clean);
        let admin = open(testbed);
        assert_eq!(in_force(&admin, SettingKey::Maintenance), ALWAYS);
        admin.close().unwrap();
    });
}
