//! Setuid, setgid and capabilities go when they would on the host's own file system.

use std::fs::File;
use std::io::Write;
use std::process::Command;

use super::small_volume;
use crate::rig::{Ran, Rig};

/// Prints what each change by each user leaves of each privilege, in the directory `$1`.
const TRY_ALL: &str = r#"
try_all() (
  cd "$1"
  users=(
    '--reuid 1001 --regid 1001 --clear-groups'
    '--reuid 1001 --regid 1001 --groups 2000'
    '--reuid 1002 --regid 1002 --clear-groups'
    '--reuid 1002 --regid 2000 --clear-groups'
    '--reuid 1002 --regid 1002 --groups 5,2000'
    '--reuid 1002 --regid 1002 --clear-groups --inh-caps +fsetid --ambient-caps +fsetid'
    '--reuid 1002 --regid 1002 --clear-groups unshare -r'
    '--clear-groups'
    '--clear-groups --bounding-set -fsetid'
  )
  changes=(append direct truncate empty allocate punch zero keep-owner same-owner regroup)
  for user in "${!users[@]}"; do
    mkdir "$user"; cd "$user"
    for mode in 4777 2777 2767 6767 cap; do tee "${changes[@]/%/.$mode}" <<< old > /dev/null; done
    chown 1001:2000 ./*
    for mode in 4777 2777 2767 6767; do chmod $mode ./*.$mode; done
    # With setuid, a stranger's `chown :` is refused, but here only after the capabilities have gone.
    chmod 4777 ./*.cap; chmod 777 keep-owner.cap
    setcap $(printf 'cap_net_raw=ep %s ' ./*.cap)
    setpriv ${users[user]} sh -c '
      for f in append.*; do echo new >> $f; done
      for f in direct.*; do dd if=/dev/zero of=$f bs=4096 count=1 oflag=direct conv=notrunc; done
      truncate -s 1 truncate.*
      for f in empty.*; do : > $f; done
      for f in allocate.*; do fallocate -l 9999 $f; done
      for f in punch.*; do fallocate -p -l 2 $f; done
      for f in zero.*; do fallocate -z -l 2 $f; done
      chown : keep-owner.*; chown 1001 same-owner.*; chgrp 1001 regroup.*' 2> /dev/null || true
    cd ..
  done
)
list() ( cd "$1"; stat -c '%n %a %u %g %s' ./*/*; getcap ./*/* )"#;

#[test]
#[ignore = "needs root and libcap2-bin"]
fn changes_drop_the_privileges_that_they_drop_on_the_host() {
    let mut rig = small_volume("allow_other,suid");
    let run = |rig: &Rig, script: &str| {
        rig.shell(&format!("{TRY_ALL}\n{script}")).ok();
    };
    run(&rig, "chmod 755 .; mkdir host; try_all host; try_all mnt; list host > expected");
    run(&rig, "grep -q '/2/punch.4777 777' expected; list mnt | diff expected -");
    rig.remount("");
    run(&rig, "list mnt | diff expected -");
}

#[test]
#[ignore = "needs root and libcap2-bin"]
fn the_handle_that_made_a_copy_drops_privileges_too() {
    let rig = small_volume("allow_other,suid");
    let mut copy = File::options().write(true).create_new(true).open(rig.at("copy")).unwrap();
    rig.shell("chmod 4777 mnt/copy; setcap cap_net_raw=ep mnt/copy").ok();
    copy.write_all(b"by root").unwrap();
    assert_eq!(rig.shell("getcap mnt/copy; stat -c %a mnt/copy").ok().out(), "4777\n");
    let mut stranger = Command::new("setpriv");
    stranger.args(["--reuid=1", "--regid=1", "--clear-groups", "echo"]).stdout(copy);
    Ran::of(&mut stranger).ok();
    assert_eq!(rig.shell("stat -c %a mnt/copy").ok().out(), "777\n");
}
