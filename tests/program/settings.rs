//! `epsfs get` and `epsfs set`, on mounted and unmounted volumes.

use std::fs;

use serde_json::{Value, json};

use crate::rig::*;

#[track_caller]
fn get(rig: &Rig) -> Value {
    rig.shell("epsfs get pool --json").ok().json()
}

#[track_caller]
fn shown(rig: &Rig, key: &str) -> Value {
    let setting = &get(rig)[key];
    json!([setting["value"], setting["source"], setting["stored"]])
}

fn budget_mib(rig: &Rig) -> u64 {
    rig.status()["memory"]["budget_bytes"].as_u64().unwrap() >> 20
}

#[test]
fn settings_are_stored_overridden_and_reset() {
    let mut rig = Rig::new("--nodes 4");
    assert_eq!(shown(&rig, "scrub"), json!(["30d", "default", null]));
    rig.shell("epsfs set pool scrub=14d repair_rate=50M/s").ok();
    rig.shell("epsfs set pool scrub=7d speed=1").fails(2, "repair_rate, scrub, memory, maint");
    rig.shell("epsfs set pool scrub=7d maintenance=off").fails(2, "on, paused, two different");
    rig.shell("epsfs set pool scrub=7d memory=10M").fails(1, "set memory=80M or more");
    rig.shell("epsfs get pool speed").fails(2, "the settings are");
    assert_eq!(shown(&rig, "scrub"), json!(["14d", "volume", "14d"]));

    rig.mount("repair_rate=off");
    let ran = rig.shell("epsfs set mnt repair_rate=9M scrub=default maintenance=paused").ok();
    assert!(ran.err().contains("mount option repair_rate=off stays in force"), "{}", ran.err());
    assert_eq!(shown(&rig, "repair_rate"), json!(["off", "mount_option", "9M"]));
    assert_eq!(
        rig.shell("epsfs get mnt scrub repair_rate").ok().out(),
        "KEY          VALUE        SOURCE\n\
         scrub        30d          default\n\
         repair_rate  off          mount option; the volume has 9M\n"
    );
    rig.shell("epsfs mount pool mnt -o remount,scrub=1d").fails(1, "`epsfs set`");
    rig.kill();

    rig.mount("ro");
    rig.shell("epsfs set mnt scrub=off").fails(1, "mounted read-only");
    assert_eq!(shown(&rig, "repair_rate"), json!(["9M", "volume", "9M"]));
    assert_eq!(shown(&rig, "maintenance"), json!(["paused", "volume", "paused"]));
    assert_eq!(shown(&rig, "scrub"), json!(["30d", "default", null]));
}

#[test]
fn an_encrypted_volume_shows_its_settings_without_the_key_but_needs_it_to_change_them() {
    let rig = Rig::empty();
    rig.shell(
        "echo a long enough secret > key; chmod 600 key
         epsfs init pool --nodes 3 --encrypt --key-file key
         epsfs set pool memory=200M --key-file key",
    )
    .ok();
    rig.shell("setsid epsfs set pool memory=300M").fails(1, "passphrase");
    assert_eq!(shown(&rig, "memory"), json!(["200M", "volume", "200M"]));
    assert_eq!(budget_mib(&rig), 200);
}

#[test]
fn every_budget_that_is_accepted_is_enough_to_change_a_passphrase() {
    let mut rig = Rig::empty();
    rig.shell(
        "echo secret > key; chmod 600 key; epsfs init pool --nodes 3 --encrypt --key-file key",
    )
    .ok();
    rig.mount(&format!("key_file={}/key", rig.dir.display()));
    rig.shell("epsfs set mnt memory=90M").fails(1, "set memory=112M or more");
    rig.shell("epsfs set mnt memory=112M; epsfs passphrase mnt --list --key-file key").ok();
    rig.unmount();
    rig.shell("epsfs passphrase pool --key-file key --new-key-file key").ok();
}

#[test]
fn memory_changes_at_once_and_never_locks_the_owner_out() {
    let mut rig = Rig::new("");
    rig.mount("");
    for mib in [160, 300, 128] {
        rig.shell(&format!("epsfs set mnt memory={mib}M")).ok();
        assert_eq!(budget_mib(&rig), mib);
        fs::write(rig.at("file"), noise(mib, MIB / 16)).unwrap();
    }
    rig.shell("epsfs set mnt memory=900T").fails(0, "the machine or the cgroup has no more");
    rig.remount("");
    rig.shell("epsfs set mnt memory=80M").ok();
    rig.remount("");
    assert_eq!(budget_mib(&rig), 80);

    // Under a larger budget, the segments outgrow what the stored one can repair.
    rig.remount("memory=400M");
    write_synced(&rig.at("large"), &noise(1, 34 * MIB)).unwrap();
    rig.remount("memory=400M");
    rig.shell("epsfs set mnt memory=80M").fails(1, "too little memory");
    rig.unmount();
    let ran = rig.shell("EPSFS_MEMORY=250M epsfs get pool memory").ok();
    assert!(ran.out().contains("250M         EPSFS_MEMORY; the volume has 80M"), "{}", ran.out());
    rig.shell("EPSFS_MEMORY=64M epsfs get pool").fails(1, "too little memory");
    rig.mount("");
    assert!(rig.log().contains("has outgrown its memory setting"), "{}", rig.log());
    assert!((81..160).contains(&budget_mib(&rig)));
    assert_eq!(fs::read(rig.at("file")).unwrap(), noise(128, MIB / 16));
    rig.shell("epsfs set mnt memory=default").ok();
    assert_eq!(rig.status()["memory"]["automatic"], true);
}

#[test]
fn a_pause_holds_back_scrubs_visibly_but_no_repair() {
    let mut rig = Rig::new("--nodes 4");
    rig.shell("epsfs set pool maintenance=paused scrub=1s repair_rate=1B").ok();
    rig.mount("");
    fs::write(rig.at("file"), noise(1, MIB)).unwrap();
    rig.remount("");
    rig.delete_nodes([1]);
    rig.await_state("repairing");
    rig.shell("epsfs set mnt repair_rate=off").ok();
    rig.await_state("healthy");
    let status = rig.await_status("a late scrub", |it| it["maintenance"]["scrub_overdue"] == true);
    assert_eq!(status["last_scrub"], Value::Null);
    assert!(rig.shell("epsfs status mnt").out().contains("held: maintenance is paused"));
    assert!(rig.shell("epsfs status mnt --check").exits(1).out().contains("long overdue"));
    rig.shell("epsfs set mnt maintenance=on").ok();
    rig.await_status("a scrub", |status| !status["last_scrub"].is_null());
}

#[test]
fn hours_are_those_of_the_local_time_zone() {
    let rig = Rig::new("--nodes 3");
    rig.shell(
        "hour() { date -u -d \"$1 hours\" +%H:%M; }
         epsfs set pool maintenance=$(hour 4)-$(hour 8)",
    )
    .ok();
    for (zone, is_held) in [("UTC0", true), ("EAST-6", false)] {
        let status = rig.shell(&format!("TZ={zone} epsfs status pool --json")).ok().json();
        assert_eq!(status["maintenance"]["held"], is_held, "{zone}");
    }
}
