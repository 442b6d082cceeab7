//! What happens around a daemon over months: its socket is deleted, its log is rotated, its mount
//! is moved, and its passphrase is changed.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::rig::*;

#[test]
fn a_deleted_socket_comes_back() {
    let mut rig = Rig::new("--nodes 3");
    rig.mount("");
    rig.shell(
        r#"id=$(epsfs status mnt --json | grep -Po '"volume": "\K[^"]*')
           card=$(grep -ls "$id" {/run/epsfs,/tmp/epsfs-$UID}/*.json || true); socket=${card%.json}
           rm $card $socket; epsfs status mnt --check
           rm $card $socket; epsfs snapshot create pool s
           rm $card $socket; epsfs unmount mnt; test ! -e $card; test ! -e $socket"#,
    )
    .ok();
    assert!(rig.reap(rig.pid()).success());
}

#[test]
fn the_log_is_followed_however_it_is_rotated() {
    let rig = Rig::new("--nodes 3");
    rig.shell(
        r#"after() { mkdir -p logs; epsfs mount pool mnt -o log=logs/now; eval "$1"; epsfs unmount mnt; }
           ends_in() { for _ in $(seq 600); do grep -q unmounted $1 && break; sleep .05; done; grep unmounted $1; rm -r logs*; }
           after 'mv logs/now logs/old; touch logs/now'; ends_in logs/now
           after 'rm logs/now'; ends_in logs/now
           after 'mv logs logs.old; mkdir logs'; ends_in logs/now
           after ': > logs/now'; ends_in logs/now
           after 'mv logs/now logs/old; ln -s ../elsewhere logs/now'; ends_in logs/old; test ! -e elsewhere
           epsfs mount pool mnt -o log=mnt/beneath; test ! -e mnt/beneath; epsfs unmount mnt; grep serving mnt/beneath"#,
    )
    .ok();
}

#[test]
#[ignore = "needs root"]
fn a_mount_is_known_wherever_it_has_been_moved() {
    let rig = Rig::new("--nodes 3");
    let script = r#"
        trap 'findmnt -rno TARGET | grep -F "$PWD/" | grep -v /dev$ | tac | xargs -r umount -il' EXIT
        await() { for _ in $(seq 600); do "$@" && return; sleep .05; done; false; }
        is_at() { test "$(epsfs status pool --json | jq -r .mount_point)" = "$PWD/$1"; }
        is_gone() { test -z "$(findmnt -rno TARGET -t fuse.epsfs,fuseblk.epsfs | grep -F "$PWD/")"; }
        up() { mkdir -p a/in; epsfs mount -f pool a/in "$@" & daemon=$!; await is_at a/in; }
        printf '#!/bin/sh\ncat >> "$0.heard"\n' > tell; chmod +x tell; mkdir moved

        up -o on_event=tell; echo old > a/in/file; epsfs snapshot create pool s
        mv a b; is_at b/in; mount --move b/in moved; is_at moved
        if epsfs mount pool mnt 2> said; then exit 1; fi; grep -F "mounted on \"$PWD/moved\"" said
        if epsfs add pool moved/node; then exit 1; fi
        epsfs scrub moved; await grep -F "\"mount_point\":\"$PWD/moved\"" tell.heard
        echo new > moved/file; epsfs snapshot restore moved s; grep old moved/file
        echo synced > moved/last; sync -f moved; kill -9 $daemon; wait $daemon || true
        epsfs unmount moved; is_gone

        # What has come to lie at the old place is not the daemon's to unmount.
        up; grep synced a/in/last; mount --move a/in moved; mount -t tmpfs none a/in; mount --bind moved mnt
        kill $daemon; wait $daemon; is_gone; umount a/in

        up; mv a c; epsfs unmount c/in; wait $daemon; is_gone
        up; mount --bind a/in mnt; umount -i a/in; is_at mnt; kill $daemon; wait $daemon; is_gone
        up; mount -t tmpfs none a/in; touch a/in/above; kill $daemon; wait $daemon; test -e a/in/above"#;
    rig.shell_in_namespace(script).ok();
}

fn page_bytes() -> usize {
    // SAFETY: the call takes no memory.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// How often the process's writable memory has any of the `needles`.
fn count_in_memory(process: u32, needles: &[Vec<u8>]) -> usize {
    let memory = fs::File::open(format!("/proc/{process}/mem")).unwrap();
    let pages = fs::File::open(format!("/proc/{process}/pagemap")).unwrap();
    let (page_bytes, mut used) = (page_bytes(), Vec::new());
    for line in fs::read_to_string(format!("/proc/{process}/maps")).unwrap().lines() {
        let mut bounds = line.split([' ', '-']).map(|it| usize::from_str_radix(it, 16).unwrap());
        let (start, end) = (bounds.next().unwrap(), bounds.next().unwrap());
        for at in (start..end).step_by(page_bytes).take_while(|_| line.contains(" rw")) {
            // The top bits say that the page is present or in swap. Most have never been touched.
            let (mut entry, mut page) = ([0; 8], vec![0; page_bytes]);
            pages.read_exact_at(&mut entry, (at / page_bytes * 8) as u64).unwrap();
            if u64::from_ne_bytes(entry) >> 62 != 0 && memory.read_at(&mut page, at as u64).is_ok()
            {
                used.extend(page);
            }
        }
    }
    let text = String::from_utf8_lossy(&used);
    needles.iter().map(|needle| text.matches(str::from_utf8(needle).unwrap()).count()).sum()
}

#[test]
#[ignore = "needs root"]
fn no_passphrase_stays_in_the_daemons_memory() {
    let mut rig = Rig::empty();
    let long = "third-made-up-passphrase-".repeat(400);
    let phrases = ["first-made-up-passphrase-0123456789", "second-made-up-passphrase-98765", &long];
    let mut needles = Vec::new();
    for (name, phrase) in ["one", "two", "three"].into_iter().zip(phrases) {
        fs::write(rig.dir.join(name), phrase).unwrap();
        // The allocator writes over the start of what is freed.
        let part = &phrase.as_bytes()[16..31];
        let numbers = Vec::from_iter(part.iter().map(u8::to_string)).join(",");
        needles.extend([part.to_vec(), numbers.into_bytes()]);
    }
    rig.shell("epsfs init pool --nodes 3 --encrypt --key-file one").ok();
    rig.mount(&format!("key_file={}/one", rig.dir.display()));
    assert!(count_in_memory(rig.pid(), &[b"pool/node-01".into()]) > 0, "the search finds nothing");
    assert_eq!(count_in_memory(rig.pid(), &needles), 0, "after the mount");
    for (old, new, code) in [("two", "one", 1), ("one", "two", 0), ("two", "three", 0)] {
        rig.shell(&format!("epsfs passphrase mnt --key-file {old} --new-key-file {new}"))
            .exits(code);
        assert_eq!(count_in_memory(rig.pid(), &needles), 0, "after {old} to {new}");
    }
    for flags in [
        "--add --key-file three --new-key-file one",
        "--list --key-file one",
        "--remove 0 --key-file one",
    ] {
        rig.shell(&format!("epsfs passphrase mnt {flags}")).ok();
        assert_eq!(count_in_memory(rig.pid(), &needles), 0, "after {flags}");
    }
}
