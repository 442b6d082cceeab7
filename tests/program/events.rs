//! How a volume reports trouble: `on_event`, `status --check`, and `status` of all mounts.

use std::fs;

use serde_json::Value;

use crate::args;
use crate::rig::*;

/// Mounts with an event program that has this body, and an awkward name.
fn mount_with_event_program(rig: &mut Rig, body: &str, options: &str) {
    let program = rig.dir.join("tell $(me); now");
    fs::write(rig.dir.join("body"), format!("#!/bin/sh\ncd '{}'\n{body}\n", rig.dir.display()))
        .unwrap();
    rig.shell(&format!("install body '{}'", program.display())).ok();
    rig.mount(&format!("on_event={},{options}", program.display()));
}

#[track_caller]
fn await_event(rig: &Rig, kind: &str, words: &str) -> Value {
    let mut found = None;
    wait_for(words, || {
        let heard = fs::read_to_string(rig.dir.join("heard")).unwrap_or_default();
        let mut events = heard.lines().flat_map(serde_json::from_str::<Value>);
        found = events
            .find(|it| it["event"] == kind && it["message"].as_str().unwrap().contains(words));
        found.is_some()
    });
    found.unwrap()
}

#[test]
fn a_program_hears_of_losses_repairs_scrubs_and_damage_though_it_sticks() {
    let mut rig = Rig::new("--nodes 4 --parity 1");
    let stick = "mkdir stuck 2>/dev/null && while [ -e stuck ]; do sleep 0.2; done; true";
    mount_with_event_program(&mut rig, &format!("cat >> heard; {stick}"), "repair=off");
    write_synced(&rig.at("a\nfile"), &noise(1, 3 * MIB)).unwrap();
    rig.delete_nodes([2]);
    let event = await_event(&rig, "node", "is missing");
    assert_eq!((&event["node"], &event["mount_point"]), (&2.into(), &rig.mnt.to_str().into()));
    assert_eq!(await_event(&rig, "state", "degraded")["status"]["losses_survivable"], 0);
    epsfs(args!["repair", rig.mnt]).ok();
    await_event(&rig, "repair", "node 2");
    await_event(&rig, "state", "healthy");
    for node in [0, 1] {
        data_shards(&rig.node(node)).iter().for_each(|path| fs::write(path, b"rot").unwrap());
    }
    epsfs(args!["scrub", rig.mnt]).exits(1);
    let scrub = await_event(&rig, "scrub", "ended");
    assert_eq!(scrub["status"]["last_scrub"]["damaged_files"][0], "/a\nfile");
    assert_eq!(await_event(&rig, "damage", "among them")["status"]["damaged_files"][0], "/a\nfile");
    rig.unmount();
    epsfs(args!["mount", rig.pool, rig.mnt, "-o", "on_event=/no/such"]).fails(1, "not a program");
}

#[test]
fn a_program_hears_of_a_rotting_disk_and_of_a_loss_that_a_read_meets() {
    let mut rig = Rig::new("--nodes 4 --parity 1");
    rig.mount("");
    write_synced(&rig.at("file"), &noise(1, 3 * MIB)).unwrap();
    rig.unmount();
    let rot = |rig: &Rig, node| fs::write(&data_shards(&rig.node(node))[0], b"rot").unwrap();
    mount_with_event_program(&mut rig, "cat >> heard", "");
    for _ in 0..3 {
        rot(&rig, 3);
        epsfs(args!["scrub", rig.mnt]).ok();
    }
    assert_eq!(await_event(&rig, "rot", "is rotting")["node"], 3);
    [0, 1].into_iter().for_each(|node| rot(&rig, node));
    fs::read(rig.at("file")).unwrap_err();
    await_event(&rig, "damage", "among them /file");
}

#[test]
#[ignore = "needs root and jq"]
fn the_example_mails_that_space_is_low() {
    let mut rig = Rig::empty();
    rig.shell(
        r#"mkdir pool bin; mount -t tmpfs -o size=64M none pool
           printf '#!/bin/sh\n{ echo "$@"; cat; } > letter.new; mv letter.new letter\n' > bin/mail; chmod +x bin/mail"#,
    )
    .ok();
    rig.init("--nodes 4");
    mount_with_event_program(
        &mut rig,
        concat!("PATH=$PWD/bin:$PATH ", env!("CARGO_MANIFEST_DIR"), "/tools/mail-event"),
        "",
    );
    rig.shell("fallocate -l $(($(df -B1 --output=avail mnt | tail -1) * 92 / 100)) mnt/f").ok();
    wait_for("the letter", || rig.dir.join("letter").exists());
    let letter = fs::read_to_string(rig.dir.join("letter")).unwrap();
    assert!(
        letter.starts_with("-s epsfs: only ") && letter.contains(r#""event": "space""#),
        "{letter}"
    );
    assert!(epsfs(args!["status", "--check", rig.mnt]).exits(1).out().contains("are available"));
}

#[test]
fn check_exits_as_a_monitoring_plugin() {
    let mut rig = Rig::new("--nodes 6 --parity 2");
    rig.mount("repair=off");
    let check = |rig: &Rig, code, start: &str| {
        let said = epsfs(args!["status", "--check", rig.mnt]).exits(code).out();
        assert!(said.starts_with(start) && said.lines().count() == 1, "{said}");
    };
    check(&rig, 0, "EPSFS OK - ");
    for (node, code, start) in [(0, 1, "EPSFS WARNING"), (1, 2, "EPSFS CRITICAL")] {
        rig.delete_nodes([node]);
        rig.await_status("the loss", |status| status["nodes"][node]["state"] == "missing");
        check(&rig, code, start);
    }
    rig.kill();
    check(&rig, 2, "EPSFS CRITICAL");
    let said = epsfs(args!["status", "--check", rig.dir.join("no|volume")]).exits(3).out();
    assert!(said.starts_with("EPSFS UNKNOWN") && !said.contains('|'), "{said}");
    epsfs(args!["status", "--check", "--nosuch"]).exits(3);
}

#[test]
#[ignore = "needs root"]
fn status_without_a_target_shows_every_mounted_volume_once() {
    let rig = Rig::new("--nodes 4");
    rig.shell_in_namespace(
        r#"findmnt -rno TARGET -t fuse.epsfs,fuseblk.epsfs | xargs -r umount -il || true
           epsfs status | grep 'No volume'; test "$(epsfs status --json)" = '[]'
           test $(epsfs status --check >&2; echo $?) = 3
           epsfs init other --nodes 3; mkdir second bound; trap 'umount -il bound second mnt || true' EXIT
           epsfs mount pool mnt; epsfs mount other second; mount --bind mnt bound
           test $(epsfs status | grep -c 'mounted on') = 2; test $(epsfs status --json | grep -c '"volume"') = 2
           epsfs status --prometheus > metrics; epsfs status --check
           test $(grep -c 'TYPE epsfs_losses_survivable' metrics)/$(grep -c '^epsfs_losses_survivable' metrics) = 1/2"#,
    )
    .ok();
}
