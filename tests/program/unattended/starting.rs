//! What `mount` promises by its exit code, what the daemon keeps of its caller, and what it tells the kernel.

use crate::rig::*;

/// Defines `lone`, which runs a command as a user who has no other processes, and owns the volume.
const LONE_USER: &str = r#"
    uid=$((70000 + $$)); { cat /etc/passwd; echo "lone:x:$uid:$uid::/:/bin/sh"; } > passwd; mount --bind passwd /etc/passwd
    lone() { setpriv --reuid $uid --regid $uid --clear-groups "$@"; }; chown -R $uid:$uid pool mnt
    trap 'umount -il mnt 2>/dev/null || true; rm -rf /tmp/epsfs-$uid' EXIT
    await() { for _ in $(seq 1200); do "$@" && return; sleep .05; done; false; }
    is_listed() { grep -qF " $PWD/mnt " /proc/self/mountinfo; }
    is_clear() { ! is_listed && test -z "$(ls /tmp/epsfs-$uid 2>/dev/null)"; }"#;

#[test]
#[ignore = "needs root and fuse3"]
fn under_any_limit_on_threads_a_mount_serves_or_leaves_nothing() {
    // In the foreground, no waiting command can clear up after the daemon.
    let script = r#"
        served=0
        for limit in $(seq 1 200); do
          : > said; lone prlimit --nproc=$limit epsfs mount -f pool mnt 2> said & job=$!
          is_decided() { grep -q 'serving volume' said || ! kill -0 $job 2>/dev/null; }
          until is_decided; do sleep .01; done
          if grep -q 'serving volume' said; then
            lone stat -f mnt; lone epsfs unmount mnt; wait $job; is_clear
            served=$((served + 1)); [ $served -lt 3 ] || break
          else
            if wait $job; then exit 1; fi; grep 'short of descriptors, memory or threads' said; is_clear
            if grep panicked said; then exit 1; fi
          fi
        done
        test $served = 3
        if lone prlimit --nproc=$((limit - 10)) epsfs mount pool mnt; then exit 1; fi; is_clear
        epsfs fsck pool"#;
    Rig::new("--nodes 3").shell_in_namespace(&format!("{LONE_USER}{script}")).ok();
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_daemon_that_can_start_no_thread_still_answers_and_unmounts() {
    let script = r#"
        lone sh -c 'echo $$; exec epsfs mount -f pool mnt' > pid & job=$!
        await epsfs status mnt; daemon=$(cat pid)
        rm -r /tmp/epsfs-$uid; lone epsfs status mnt --check
        lone prlimit --pid $daemon --nproc=$(($(ls /proc/$daemon/task | wc -l) - 3)):
        for _ in 1 2 3; do epsfs status mnt --check; done
        kill $daemon; wait $job; is_clear

        # Root may not look into this mount, and must still hear that it is dead.
        lone sh -c 'echo $$; exec epsfs mount -f pool mnt' > pid & job=$!
        await epsfs status mnt; kill -9 $(cat pid); wait $job || true
        test $(epsfs status mnt --check >&2; echo $?) = 2
        rm -r /tmp/epsfs-$uid; test $(lone epsfs status pool --check >&2; echo $?) = 2; lone epsfs unmount mnt"#;
    Rig::new("--nodes 3").shell_in_namespace(&format!("{LONE_USER}{script}")).ok();
}

#[test]
fn the_daemon_keeps_no_descriptor_of_its_callers() {
    Rig::empty()
        .shell(
            r#"echo secret > key; epsfs init pool --nodes 3 --encrypt --key-file key; mkfifo pipe
               flock lock epsfs mount pool mnt -o key_file=/dev/fd/7 7< key; flock -n lock true; epsfs unmount mnt
               timeout 60 cat pipe & reader=$!
               epsfs mount pool mnt -o key_file=key,log=/dev/fd/8 8> kept 200> pipe
               wait $reader; epsfs unmount mnt; grep serving kept
               for name in stdout fd/1; do
                 epsfs mount pool mnt -o key_file=key,log=/dev/$name > out; epsfs unmount mnt; grep serving out; rm out
               done
               { epsfs mount pool mnt -o key_file=key,log=/dev/stdout; epsfs unmount mnt; } | grep unmounted"#,
        )
        .ok();
}

#[test]
fn a_mount_whose_command_was_killed_does_not_stay() {
    let rig = Rig::empty();
    // The daemon waits for its passphrase meanwhile.
    rig.shell(
        r#"echo secret > key; epsfs init pool --nodes 3 --encrypt --key-file key; mkfifo slow
           epsfs mount pool mnt -o key_file=slow,log=log & command=$!
           exec 5> slow; daemon=$(cat /proc/$command/task/*/children | tr -d ' ')
           kill -9 $command; wait $command || true; cat key >&5; exec 5>&-
           while grep -qs '^State:.[^Z]' /proc/$daemon/status; do sleep .05; done"#,
    )
    .ok();
    assert!(mounts_under(&rig.dir).is_empty());
}

#[test]
#[ignore = "needs strace"]
fn a_daemon_that_is_killed_while_it_starts_leaves_no_mount() {
    let rig = Rig::new("--nodes 3");
    // The daemon listens on its socket just after the kernel has made the mount.
    rig.shell(
        "strace -f -o calls -e trace=listen -e inject=listen:signal=KILL epsfs mount pool mnt",
    )
    .fails(1, "the daemon died");
    assert!(mounts_under(&rig.dir).is_empty());
}

#[test]
#[ignore = "needs root, fuse3 and strace"]
fn selinux_contexts_reach_the_kernel_and_fusermount() {
    // A kernel with SELinux may refuse these contexts, and one without it leaves them out.
    let script = r#"
        given='rootcontext=u:r:root_t:s0,context="u:r:all_t:s0:c1,c2",fscontext="u:r:fs_t:s0",defcontext=u:r:def_t:s0'
        passed='context="u:r:all_t:s0:c1,c2",defcontext=u:r:def_t:s0,fscontext=u:r:fs_t:s0,rootcontext=u:r:root_t:s0'
        calls() {
          : > said; strace -f -s 1000 -o calls -e trace=mount,execve "$@" mount -f pool mnt -o "$given" 2> said & job=$!
          until grep -q 'serving volume' said || ! kill -0 $job; do sleep .05; done
          if grep -q selinuxfs /proc/filesystems; then grep -e 'serving volume' -e 'SELinux contexts' said; else grep 'without SELinux' said; is_listed; fi
          if is_listed; then epsfs unmount mnt; fi; wait $job || true; tr -d '\\' < calls > plain
        }
        calls epsfs; grep '"fuseblk"' plain | grep -F "$passed"; grep '"fuse"' plain | grep -F "$passed"
        calls setpriv --reuid $uid --regid $uid --clear-groups epsfs; grep 'execve.*fusermount3' plain | grep -F "$passed"

        # Where there is SELinux, a mount never goes without the contexts that were asked for.
        printf 'nodev\tselinuxfs\n' > kinds; mount --bind kinds /proc/filesystems
        if epsfs mount pool mnt -o context=no:such:context 2> said; then exit 1; fi
        grep 'SELinux contexts' said; is_clear"#;
    Rig::new("--nodes 3").shell_in_namespace(&format!("{LONE_USER}{script}")).ok();
}
