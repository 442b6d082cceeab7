//! The drives beneath the nodes: their names, their SMART figures, and a `smartctl` that misbehaves.
//!
//! Each node is on a tmpfs, which a made-up /sys puts on a made-up drive. `smartctl` is a script
//! that plays recordings back, so no real device is asked anything.

use std::fs;

use serde_json::{Value, json};

use crate::rig::*;

/// `plug DIR NAME SERIAL` mounts a disk on DIR, and `answer NAME RECORDING CODE` says what
/// `smartctl` does for it. The names end in `$n`, because all tests share the drives' lock files.
const FUNCTIONS: &str = r#"
    n=$(stat -c %i .); sys=$PWD/host/sys
    export EPSFS_HOST_ROOT=$PWD/host EPSFS_SMARTCTL=$PWD/smartctl
    drive() {
        local dir=$sys/devices/$1$n; mkdir -p $dir/{device,part} $sys/{block,dev/block}
        echo 1 > $dir/part/partition; echo "Model $1" > $dir/device/model
        printf '\0\200\0\10%s' "$2" > $dir/device/vpd_pg80; ln -sfn $dir $sys/block/
        echo 0 0 0 0 0 0 0 > $dir/stat; echo ATA > $dir/device/vendor
    }
    attach() { mkdir -p $1; mount -t tmpfs -o size=64m none $1; ln -sfn $sys/devices/$2 $sys/dev/block/$(mountpoint -d $1); }
    plug() { drive $2 "$3"; attach $1 $2$n/part; }
    pull() { rm -r $sys/dev/block/$(mountpoint -d $1) $sys/{block,devices}/$2$n; umount $1; }
    answer() { echo "cat $recordings/$2.json; exit $3" > $1$n.does; }
"#;

fn run(rig: &Rig, script: &str) -> Ran {
    let recordings = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/smart");
    rig.shell(&format!("recordings='{recordings}'\n{FUNCTIONS}\n{script}"))
}

/// Makes a volume on a SATA, a SAS and an NVMe drive, and a node that spans two more.
fn rig_with_drives(init: &str) -> Rig {
    let rig = Rig::empty();
    let script = r#"
        printf '#!/bin/bash\nPATH=/usr/bin:/bin; cd %s; echo "$*" >> asked; last=${!#}; . ./${last#/dev/}.does\n' $PWD > smartctl
        chmod 755 . smartctl; echo secret > key; chmod 600 key
        plug a sda SATA-1; plug b sdb $'SAS"\e[2J'; plug c nvme NVME-1
        echo SEAGATE > $sys/devices/sdb$n/device/vendor
        drive sdd HALF-1; drive sde HALF-2; mkdir -p $sys/devices/dm/slaves
        ln -s $sys/devices/sd{d,e}$n $sys/devices/dm/slaves; attach d dm
        for name in sda sdb nvme sdd sde; do answer $name denied 2; done
        epsfs init --parity 1 --node={a,b,c,d}/node"#;
    run(&rig, &format!("{script} {init}")).ok();
    rig
}

fn nodes(rig: &Rig) -> Value {
    run(rig, "epsfs status --json c/node").ok().json()["nodes"].take()
}

/// Waits until the mount has an outcome for every drive of the first three nodes.
fn await_answers(rig: &Rig, key: &str) -> Value {
    wait_for(key, || {
        let nodes = nodes(rig);
        (0..3).all(|node| !nodes[node]["drives"][0][key].is_null())
    });
    nodes(rig)
}

fn asked(rig: &Rig) -> String {
    fs::read_to_string(rig.dir.join("asked")).unwrap_or_default()
}

#[test]
#[ignore = "needs root"]
fn a_dead_drive_is_named_without_the_key_and_its_successor_starts_clean() {
    let rig = rig_with_drives("--encrypt --key-file key");
    let first = nodes(&rig);
    assert_eq!((&first[0]["model"], &first[0]["serial"]), (&json!("Model sda"), &json!("SATA-1")));
    assert!(first[0]["device"].as_str().unwrap().starts_with("/dev/sda"));
    let halves = [0, 1].map(|drive| &first[3]["drives"][drive]["serial"]);
    assert_eq!(json!([first[3]["serial"], halves]), json!([null, ["HALF-1", "HALF-2"]]));
    // Being denied is no alarm.
    let page = run(&rig, "epsfs status --check c/node; epsfs status c/node").ok().out();
    assert!(page.contains("Open failed") && page.contains(r#"SAS"\u{1b}[2J"#), "{page}");

    // The system's disk is beneath the empty mount point, and another drive takes the dead one's name.
    run(&rig, "answer sda sata 216; epsfs node clear c/node 1 --key-file key").ok();
    run(
        &rig,
        "pull a sda; drive sda OTHER; ln -s $sys/devices/sda$n $sys/dev/block/$(stat -c %Hd:%Ld .)",
    )
    .ok();
    let dead = &nodes(&rig)[0];
    assert_eq!((&dead["device"], &dead["serial"]), (&Value::Null, &json!("SATA-1")));
    assert_eq!(dead["drives"][0]["smart"]["passed"], false);
    let said = run(&rig, "epsfs status --check c/node").exits(2).out();
    assert!(said.contains("The drive of node 0 is Model sda, serial SATA-1."), "{said}");
    run(&rig, "drive sdz SATA-1").ok();
    assert!(nodes(&rig)[0]["device"].as_str().unwrap().starts_with("/dev/sdz"));

    run(
        &rig,
        "plug new sdf NEW-1; answer sdf denied 2; epsfs replace c/node 0 new/node --key-file key",
    )
    .ok();
    run(&rig, "plug newer sdg NEW-2; epsfs replace c/node 1 newer/node --key-file key").ok();
    run(&rig, "pull newer sdg").ok();
    let after = nodes(&rig);
    assert_eq!(json!([after[0]["serial"], after[1]["serial"]]), json!(["NEW-1", "NEW-2"]));
    assert_eq!(after[0]["drives"][0]["smart"], Value::Null);
}

#[test]
#[ignore = "needs root"]
fn a_drive_that_vanishes_beneath_its_mount_is_remembered_and_no_other_is_named_for_it() {
    let rig = rig_with_drives("");
    // Node 0 moves into an enclosure whose bays have one serial number, and node 1 onto LUKS.
    let script = r#"
        mkdir -p $sys/devices/{usb1,luks/{dm,slaves}} host/run/udev/data bay
        for name in sdu sdv; do
            dir=$sys/devices/usb1/$name$n; mkdir $dir; echo $name > $dir/dev; ln -s $dir $sys/block/
            printf 'E:ID_BUS=usb\nE:ID_SERIAL_SHORT=BRIDGE\n' > host/run/udev/data/b$name
        done
        mount -t tmpfs /dev/sdu$n bay; ln -sfn $sys/devices/usb1/sdu$n $sys/dev/block/$(mountpoint -d bay)
        ln -s $sys/devices/sdb$n $sys/devices/luks/slaves; ln -sfn $sys/devices/luks $sys/dev/block/$(mountpoint -d b)
        epsfs replace c/node 0 bay/node
        rm -r $sys/{block,devices/usb1}/sdu$n $sys/{block,devices}/sdb$n
        epsfs set c/node scrub=9d"#;
    run(&rig, script).ok();
    let after = nodes(&rig);
    let named = |node: usize| json!([after[node]["serial"], after[node]["device"]]);
    assert_eq!([named(0), named(1)], [json!(["BRIDGE", null]), json!(["SAS\"\x1b[2J", null])]);
}

#[test]
#[ignore = "needs root"]
fn a_node_is_named_by_its_drive_whose_warning_outlasts_a_partial_answer() {
    let rig = rig_with_drives("");
    run(&rig, "answer sda sata 216; epsfs node clear c/node NVME-1").ok();
    let whole = nodes(&rig)[0]["drives"][0]["smart"].take();
    let script = r#"
        echo "echo '{\"scsi_grown_defect_list\": 2000}'; exit 4" > sda$n.does
        epsfs node clear c/node /dev/sde$n --json"#;
    assert_eq!(run(&rig, script).ok().json()["node"], 3);
    let mut smart = Value::Null;
    wait_for("the answer", || {
        smart = nodes(&rig)[0]["drives"][0]["smart"].take();
        smart["counts"]["reallocated_sectors"] == 2000
    });
    assert_eq!(json!([whole["passed"], smart["passed"]]), json!([false, false]));
    assert_eq!(smart["counts"]["pending_sectors"], 8);
    assert_eq!(run(&rig, "epsfs node offline c/node SATA-1 --json").ok().json()["node"], 0);
}

#[test]
#[ignore = "needs root"]
fn smart_shows_in_the_status_the_check_the_metrics_and_the_events() {
    let rig = rig_with_drives("");
    let script = r#"
        answer sda sata 216; answer sdb sas 0; answer nvme nvme 0
        mkdir $sys/devices/sde$n/device/power; echo suspended > $sys/devices/sde$n/device/power/runtime_status
        printf '#!/bin/sh\ncat >> %s/heard\n' $PWD > tell; chmod +x tell
        epsfs mount c/node mnt -o on_event=$PWD/tell"#;
    run(&rig, script).ok();
    let read = await_answers(&rig, "smart");
    assert_eq!(read[1]["drives"][0]["smart"]["counts"]["reallocated_sectors"], 56);
    for kind in ["sat -H -A /dev/sda", "scsi -H -A -l error /dev/sdb", "nvme -H -A /dev/nvme"] {
        assert_eq!(asked(&rig).matches(&format!("-n standby,3,5 -d {kind}")).count(), 1);
    }
    assert!(!asked(&rig).contains("/dev/sde"));
    let said = run(&rig, "epsfs status --check mnt").exits(1).out();
    for words in ["FAILING, 1975 reallocated sectors, 8 pending sectors", "7 media errors"] {
        assert!(said.contains(words), "{said}");
    }
    let metrics = run(&rig, "epsfs status --prometheus mnt").ok().out();
    for (name, end) in [
        ("smart_passed", r#"node="0",drive="0"} 0"#),
        ("smart_count", r#"node="2",drive="0",kind="media_errors"} 7"#),
        ("info", "serial=\"SAS\\\"\x1b[2J\"} 1"),
    ] {
        let start = format!("epsfs_drive_{name}{{");
        assert!(metrics.lines().any(|it| it.starts_with(&start) && it.ends_with(end)), "{metrics}");
    }
    wait_for("the events", || {
        let heard = fs::read_to_string(rig.dir.join("heard")).unwrap_or_default();
        heard.matches(r#""event":"smart""#).count() == 3
    });

    // Counts can be accepted, but a verdict cannot. A sleeping drive keeps its figures.
    run(&rig, "for node in 0 1 2; do epsfs node clear mnt $node; done; epsfs unmount mnt").ok();
    run(
        &rig,
        "echo exit 3 > sdb$n.does; echo \"sed 's/: 7,/: 8,/' $recordings/nvme.json\" > nvme$n.does",
    )
    .ok();
    let mut later = Value::Null;
    wait_for("the answers", || {
        later = nodes(&rig);
        later[1]["drives"][0]["smart_note"] == "the drive was asleep"
            && later[2]["drives"][0]["smart"]["counts"]["media_errors"] == 8
    });
    assert_eq!(later[1]["drives"][0]["smart"], read[1]["drives"][0]["smart"]);
    assert_eq!(
        json!([0, 1, 2].map(|it| &later[it]["drives"][0]["smart_warning"])),
        json!([true, false, true])
    );

    let page = run(&rig, "rm asked; chmod o+w smartctl; epsfs status c/node").ok().out();
    assert!(page.contains("another user could change") && asked(&rig).is_empty(), "{page}");
}

#[test]
#[ignore = "needs root"]
fn a_smartctl_that_hangs_holds_nothing_up_and_does_not_pile_up() {
    let rig = rig_with_drives("");
    // The part in a session of its own outlives a kill, as a process that is stuck on a drive does.
    let script = r#"
        touch stuck
        for name in sda sdb nvme; do
            echo "setsid -w sh -c 'echo >> hanging; while [ -e $PWD/stuck ]; do sleep 0.2; done' <&0 & wait" > $name$n.does
        done
        epsfs mount c/node mnt"#;
    run(&rig, script).ok();
    let hung = await_answers(&rig, "smart_note");
    assert_eq!(hung[0]["drives"][0]["smart_note"], "smartctl has not answered");
    wait_for("the hang", || fs::read(rig.dir.join("hanging")).is_ok_and(|it| it.len() == 3));
    run(&rig, "epsfs status --check mnt; epsfs unmount mnt; epsfs status --check c/node").ok();
    // A mount sweeps old sockets out of the directory that has the locks.
    run(&rig, "touch -d yesterday /run/epsfs/smartctl-sda$n.lock; epsfs mount c/node mnt").ok();
    await_answers(&rig, "smart_note");
    run(&rig, "epsfs unmount mnt").ok();
    assert_eq!(asked(&rig).matches("/dev/sda").count(), 1);

    run(&rig, "for name in sda sdb nvme; do answer $name nvme 0; done; rm stuck").ok();
    await_answers(&rig, "smart");
}

#[test]
#[ignore = "needs root"]
fn a_drive_whose_sleep_cannot_be_checked_is_asked_only_while_in_use() {
    let rig = rig_with_drives("");
    // Releases before 7.3 refuse the second exit code.
    let script = r#"
        echo "[[ \$3 = standby,3 ]] || exit 1; cat $recordings/sata.json" > sda$n.does
        epsfs mount c/node mnt"#;
    run(&rig, script).ok();
    let idle = &await_answers(&rig, "smart_note")[0]["drives"][0];
    assert_eq!(
        json!([idle["smart"], idle["smart_note"]]),
        json!([null, "the drive may be asleep"])
    );
    wait_for("the figures", || {
        run(&rig, "echo 0 0 $RANDOM 0 0 0 0 > new; mv new $sys/devices/sda$n/stat; sleep 0.3").ok();
        nodes(&rig)[0]["drives"][0]["smart_warning"] == true
    });
    run(&rig, "epsfs unmount mnt").ok();
}

#[test]
#[ignore = "needs root"]
fn a_shelf_of_drives_is_asked_eight_at_a_time() {
    let rig = rig_with_drives("");
    let script = r#"
        for index in $(seq 20); do
            drive sdx${index}x SHELF-$index; ln -s $sys/devices/sdx${index}x$n $sys/devices/dm/slaves
            echo "echo + >> runs; sleep 0.3; echo - >> runs; exit 2" > sdx${index}x$n.does
        done
        epsfs status c/node >&2; cat runs"#;
    let runs = run(&rig, script).ok().out();
    let running = runs.lines().scan(0, |running, line| {
        *running += if line == "+" { 1 } else { -1 };
        Some(*running)
    });
    assert!(runs.matches('+').count() == 20 && running.max() <= Some(8), "{runs}");
}

#[test]
#[ignore = "needs root"]
fn a_drive_that_drops_out_of_an_array_is_remembered_until_it_is_replaced_or_cleared() {
    let rig = rig_with_drives("");
    let serials_after = |script: &str| {
        run(&rig, &format!("{script}; epsfs set c/node scrub=$((RANDOM % 90 + 1))d")).ok();
        let drives = nodes(&rig)[3]["drives"].take();
        json!(Vec::from_iter(drives.as_array().unwrap().iter().map(|it| &it["serial"])))
    };
    let lose = |name: &str| format!("rm -r $sys/{{block,devices,devices/dm/slaves}}/{name}$n");
    assert_eq!(serials_after(&lose("sdd")), json!(["HALF-2", "HALF-1"]));
    let add =
        "drive sdf HALF-3; answer sdf denied 2; ln -s $sys/devices/sdf$n $sys/devices/dm/slaves";
    assert_eq!(serials_after(add), json!(["HALF-2", "HALF-3"]));
    let clear = format!("{}; epsfs node clear c/node 3", lose("sde"));
    assert_eq!(serials_after(&clear), json!(["HALF-3"]));
}

#[test]
fn a_scrub_names_the_node_that_it_could_not_check() {
    let mut rig = Rig::new("--nodes 5 --parity 2");
    rig.mount("");
    let unchecked = || rig.shell("epsfs scrub mnt --json").ok().json()["unchecked_nodes"].take();
    assert_eq!(unchecked(), json!([]));
    let said = rig.shell("echo 1 >mnt/file; epsfs node offline mnt 4; epsfs scrub mnt").ok().out();
    assert!(said.contains("found 0 faults, but did not check node 4."), "{said}");
    assert_eq!(unchecked(), json!([4]));
}
