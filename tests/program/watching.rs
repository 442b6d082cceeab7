//! What an operator sees: the status page, the live view, metrics, progress and logs.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use crate::args;
use crate::rig::*;

#[test]
fn the_page_gives_a_command_that_repairs_the_volume_whatever_its_path() {
    let mut rig = Rig::empty();
    rig.pool = rig.dir.join(OsStr::from_bytes(b"it's \"$(a pool)\"\\\n\x1b[2J\xff"));
    rig.mnt = rig.dir.join(OsStr::from_bytes(b"-a, mount\\ \xfe"));
    fs::create_dir(&rig.mnt).unwrap();
    std::os::unix::fs::symlink(&rig.mnt, rig.dir.join("link")).unwrap();
    rig.init("");
    rig.mount("repair=off");
    write_synced(&rig.at("file"), &noise(1, 2 * MIB)).unwrap();
    rig.delete_nodes([4, 9]);
    let page = epsfs(args!["status", rig.pool]).ok().out();
    assert!(
        page.contains("degraded; can lose 3 more nodes") && page.contains("Nodes 4, 9 are missing"),
        "{page}"
    );
    assert!(
        !page.contains('\x1b') && page.lines().filter(|line| line.contains("/node-")).count() == 16
    );
    rig.shell(page.split("run: ").nth(1).unwrap().lines().next().unwrap()).ok();

    let metrics = rig.shell("epsfs status ./link/ --prometheus").ok().out();
    let samples: Vec<_> = metrics.lines().filter(|line| !line.starts_with('#')).collect();
    assert!(samples.iter().all(|line| line.starts_with("epsfs_")
        && line.rsplit(' ').next().unwrap().parse::<f64>().is_ok()));
    for part in ["state=\"healthy\"} 1", r#"it's \"$(a pool)\"\\\n"#, "kind=\"reed_solomon_read\"}"]
    {
        assert!(metrics.contains(part), "{metrics}");
    }
    assert!(rig.status()["nodes"][0]["path"].as_str().unwrap().ends_with("\n\x1b[2J\\xff/node-00"));
    rig.unmount();
}

#[test]
fn a_closed_pipe_ends_nothing_badly() {
    let rig = Rig::mounted("");
    for command in [
        "status mnt",
        "status mnt --json",
        "status mnt --watch",
        "scrub mnt",
        "plan",
        "completions bash",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = Ran::of(
            Command::new(EPSFS).args(command.split(' ')).current_dir(&rig.dir).stdout(writer),
        );
        assert_eq!(ran.ok().err(), "");
    }
    rig.shell("epsfs status mnt --json > /dev/full").fails(1, "cannot write the output");
}

#[test]
fn pipes_get_plain_lines_and_the_daemon_logs_to_a_file() {
    let rig = Rig::new("");
    rig.shell(
        "epsfs mount pool mnt -o repair=off,repair_rate=10MB/s,log=daemon.log
         head -c 64M /dev/urandom > mnt/file; sync mnt/file
         epsfs status mnt --watch > watched & watcher=$!
         rm -r pool/node-03; epsfs repair mnt 2> progress & repair=$!
         until epsfs status mnt --json | grep '\"seconds_left\": [0-9]'; do sleep 0.1; done
         epsfs status mnt --prometheus > metrics; wait $repair
         until tail -n 1 watched | grep healthy; do sleep 0.1; done
         kill $watcher; wait $watcher; epsfs unmount mnt",
    )
    .ok();
    let read = |name| fs::read_to_string(rig.dir.join(name)).unwrap();
    assert!(
        read("progress").starts_with("repair: ")
            && read("watched").contains("node 3 rebuilding; repair ")
    );
    assert!(read("metrics").contains("\nepsfs_progress_left_seconds{"));
    assert!(!(read("progress") + &read("watched")).contains(['\x1b', '\r']));
    assert!(
        read("daemon.log").contains("Z WARN node 3 is missing")
            && read("daemon.log").contains("read per helper")
    );
}

#[test]
#[ignore = "needs tmux"]
fn the_live_view_shows_a_repair_in_80_by_24() {
    let mut rig = Rig::mounted("");
    fs::write(rig.at("file"), noise(1, 100 * MIB)).unwrap();
    rig.remount("repair_rate=20M");
    let tmux = |command: &str| {
        rig.shell(&format!("LC_ALL=C.UTF-8 tmux -u -f /dev/null -S tmux {command}")).ok().out()
    };
    // The sessions end with the daemon, however the test does.
    for (name, setting) in [("colour", "-u NO_COLOR"), ("plain", "NO_COLOR=1")] {
        let view = format!(
            "env {setting} {EPSFS} status --watch {} & tail --pid {} -f /dev/null",
            rig.mnt.display(),
            rig.pid()
        );
        tmux(&format!("new-session -d -s {name} -x 80 -y 24 '{view}'"));
    }
    rig.delete_nodes([3, 7]);
    let mut screen = String::new();
    wait_for("progress on the screen", || {
        screen = tmux("capture-pane -p -t colour");
        screen.contains(" left")
    });
    assert!(screen.starts_with("emscr 11+5  repairing") && !screen.contains('…'), "{screen}");
    assert_eq!(
        (screen.lines().count(), screen.matches("replacement\n").count()),
        (24, 2),
        "{screen}"
    );
    assert!(
        ["sent to", "sent between", "Reed-Solomon", "% more (ε = ", "██"]
            .iter()
            .all(|part| screen.contains(part))
    );
    assert!(
        tmux("capture-pane -ep -t colour").contains("\x1b[3")
            && !tmux("capture-pane -ep -t plain").contains('\x1b')
    );
    wait_for("the end of the repair", || tmux("capture-pane -p -t plain").contains("healthy"));
}
