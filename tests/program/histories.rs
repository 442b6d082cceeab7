//! Pools that are copied, copies that are tried out, and nodes that are put back from them.

use std::fs;

use crate::args;
use crate::rig::*;

/// Shell functions for the tests. `within POOL COMMAND` runs a command in a mount of the pool.
const FUNCTIONS: &str = r#"
within() { epsfs mount "$1" mnt; (cd mnt; eval "$2"); epsfs unmount mnt; }
put_back() { for node; do rm -rf pool/node-0$node; cp -a backup/node-0$node pool/; done; }
fingerprint() { find "$@" -type f -print0 | sort -z | xargs -0 sha256sum; }
for file in first second; do test -e $file || head -c 900K /dev/urandom > $file; done
"#;

fn run(rig: &Rig, script: &str) -> Ran {
    rig.shell(&format!("{FUNCTIONS}\n{script}"))
}

/// Makes a pool of six nodes with parity 2, and a backup. The backup has `old` and has been mounted
/// three times, and the pool has been given `new` since it was copied.
fn diverged() -> Rig {
    let rig = Rig::new("--nodes 6");
    run(
        &rig,
        "within pool 'cp ../first old'; cp -a pool backup
         for round in 1 2 3; do within backup 'touch tried'; done
         within pool 'cp ../second new'",
    )
    .ok();
    rig
}

#[test]
fn a_node_from_a_tried_copy_is_set_aside_until_the_user_chooses() {
    let mut rig = diverged();
    run(&rig, "put_back 1; fingerprint backup pool/node-01 > before").ok();
    rig.mount("");
    let status = rig.status();
    assert_eq!(
        (&status["state"], &status["nodes"][1]["state"]),
        (&"degraded".into(), &"foreign".into())
    );
    let page = run(&rig, "epsfs status mnt").ok().out();
    assert!(page.contains("another state") && page.contains("--choose 0"), "{page}");
    run(&rig, "cmp second mnt/new; test ! -e mnt/tried; rm mnt/old; sync mnt").ok();
    run(&rig, "epsfs repair mnt").exits(1);
    run(&rig, "epsfs repair mnt --choose 1").fails(1, "unmount it");
    run(&rig, "fingerprint backup pool/node-01 | cmp - before").ok();

    run(&rig, "epsfs repair mnt --choose 0").ok();
    rig.unmount();
    rig.fsck(0);
    run(&rig, "diff <(ls pool/node-01/shards) <(ls pool/node-00/shards)").ok();
}

#[test]
fn the_copys_node_can_name_the_pool_and_leads_no_mount_to_the_copy() {
    let rig = diverged();
    run(
        &rig,
        "put_back 1; fingerprint backup > before
         within pool/node-01 'cmp ../second new; rm old'
         fingerprint backup | cmp - before",
    )
    .ok();
}

#[test]
fn nodes_on_their_own_disks_are_not_passed_over_for_the_copys_paths() {
    let rig = Rig::empty();
    run(
        &rig,
        "epsfs init --parity 2 $(printf -- '--node disk%s/n ' 0 1 2 3 4 5)
         within disk0/n 'cp ../first old'
         mkdir backup; for n in 0 1 2 3 4 5; do cp -a disk$n/n backup/$n; done
         within backup 'touch tried'; within disk0/n 'cp ../second new'
         fingerprint backup > before
         for n in 1 2 3 4 5; do rm -r disk$n/n; cp -a backup/$n disk$n/n; done
         within disk0/n 'test -e tried; rm old'
         fingerprint backup | cmp - before",
    )
    .ok();
}

#[test]
fn a_node_that_comes_from_a_copy_under_a_mount_stops_no_writer() {
    let mut rig = Rig::new("--nodes 6");
    rig.mount("");
    run(
        &rig,
        "cp first mnt/file; sync mnt/file; cp -a pool backup; mkdir other
         epsfs mount backup other; rm other/file; epsfs unmount other
         mv pool/node-03 dead; mv backup/node-03 pool/; fingerprint pool/node-03 > before",
    )
    .ok();
    rig.await_status("the node to be set aside", |it| it["nodes"][3]["state"] == "foreign");
    run(&rig, "cp second mnt/new; sync mnt/new; cmp first mnt/file").ok();
    rig.remount("");
    run(&rig, "cmp first mnt/file; fingerprint pool/node-03 | cmp - before").ok();
}

#[test]
fn a_state_on_one_superblock_can_be_chosen_if_all_its_packs_are_there() {
    let rig = Rig::new("--nodes 3");
    run(
        &rig,
        "within pool 'cp ../first file'; cp -a pool backup; within backup 'mv file renamed'
         put_back 2",
    )
    .ok();
    run(&rig, "epsfs mount pool mnt").fails(1, "--choose N");
    let script = "epsfs repair pool --choose 2; epsfs fsck pool; rm -r pool/node-02
                  within pool 'cmp ../first renamed'";
    run(&rig, script).ok();
}

#[test]
fn a_copy_with_a_missing_or_short_file_is_not_chosen_over_a_whole_state() {
    for harm in ["rm", "truncate -s 5000"] {
        let rig = Rig::new("--nodes 6 --parity 3");
        let script = format!(
            "within pool 'cp ../first file'; cp -a pool backup; within backup 'cp ../second theirs'
             within pool 'cp ../second ours'; put_back 0 1 2
             {harm} \"$(ls pool/node-00/shards/0* | tail -n 1)\""
        );
        run(&rig, &script).ok();
        run(&rig, "epsfs repair pool --choose 0").fails(1, "--accept-loss");
        run(&rig, "epsfs repair pool --choose 5; within pool 'cmp ../second ours'").ok();
    }
}

#[test]
fn a_mount_that_has_lost_files_does_not_give_up_a_whole_copy() {
    let mut rig = Rig::new("--nodes 6 --parity 2");
    let script = "within pool 'cp ../first file'; cp -a pool backup
                  within backup 'cp ../second theirs'; within pool 'cp ../second ours'";
    run(&rig, script).ok();
    rig.mount("");
    run(&rig, "mkdir dead; mv pool/node-0[0-3] dead").ok();
    rig.await_status("the loss", |it| (0..4).all(|node| it["nodes"][node]["state"] == "missing"));
    run(&rig, "mv backup/node-0[0-3] pool").ok();
    rig.await_status("the nodes", |it| (0..4).all(|node| it["nodes"][node]["state"] == "foreign"));
    run(&rig, "epsfs repair mnt --choose 4").fails(1, "--accept-loss");
    rig.kill();
    run(&rig, "epsfs extract pool out --choose 0; cmp second out/theirs").ok();
}

#[test]
fn the_passphrase_of_another_state_is_not_called_wrong() {
    let rig = Rig::new("--nodes 3");
    let script = "rm -r pool; echo first-phrase > old; echo second-phrase > new
                  epsfs init pool --nodes 4 --parity 2 --encrypt --key-file old; cp -a pool backup
                  epsfs passphrase pool --key-file old --new-key-file new
                  epsfs scrub backup --key-file old; put_back 0 1";
    run(&rig, script).ok();
    run(&rig, "epsfs repair pool --choose 0 --key-file new").fails(1, "another passphrase");
    for key in ["old", "new"] {
        run(&rig, &format!("epsfs repair pool --key-file {key}")).fails(1, "--choose N");
    }
    run(&rig, "epsfs repair pool --choose 2 --key-file new").ok();
}

#[test]
fn one_node_that_is_ahead_of_all_others_takes_the_users_word() {
    let rig = Rig::new("--nodes 3");
    run(
        &rig,
        "within pool 'cp ../first file'; cp -a pool backup; within backup 'rm file; cp ../second new'
         put_back 2; fingerprint pool > before",
    )
    .ok();
    for command in ["mount pool mnt", "repair pool", "scrub pool", "snapshot create pool x"] {
        let said = run(&rig, &format!("epsfs {command}")).fails(1, "--choose N").err();
        assert!(said.contains("node 2 has the state of 20"), "{said}");
        assert!(said.contains("nodes 0, 1 have a state of 20"), "{said}");
    }
    run(&rig, "epsfs status pool --check").exits(2);
    assert!(rig.status()["read_only_because"].as_str().unwrap().contains("--choose N"));
    rig.fsck(4);
    run(&rig, "epsfs repair pool --choose 2").fails(1, "--accept-loss");
    run(&rig, "epsfs repair pool --choose 7").fails(1, "no state to choose");
    run(&rig, "epsfs mount pool mnt -o choose=0").fails(1, "epsfs repair");
    run(&rig, "epsfs extract pool other --choose 2").exits(1);
    run(
        &rig,
        "epsfs extract pool most; cmp first most/file; test ! -e other/file
         epsfs mount pool mnt -o ro,choose=2; test ! -e mnt/file; epsfs unmount mnt
         fingerprint pool | cmp - before
         epsfs repair pool --choose 0; rm -r pool/node-00; within pool 'cmp ../first file'",
    )
    .ok();
}

#[test]
fn a_backup_leaves_alone_the_outside_node_of_an_original_that_has_moved() {
    let rig = Rig::new("--nodes 6");
    run(
        &rig,
        "epsfs add pool far; within pool 'cp ../first file'; cp -a pool backup
         mv pool renamed; within renamed true; fingerprint renamed far > before
         within backup 'rm file'; fingerprint renamed far | cmp - before",
    )
    .ok();
}

/// Four of six disks are lost, and those of a backup take their place. `later` makes the newer state
/// in a mount that is running, and ends that mount.
fn restored_disks_keep_their_state(later: fn(&mut Rig)) {
    let mut rig = Rig::new("--nodes 6");
    rig.mount("");
    run(&rig, "cat first first > mnt/report; sync mnt/report; cp -a pool backup").ok();
    later(&mut rig);
    // If there is a journal, one of its mirrors is left, or nothing would show the newer state.
    let is_mirror = |node: &usize| {
        walk(&rig.node(*node)).iter().any(|path| path.to_string_lossy().contains("journal-"))
    };
    let kept = (0..6).rfind(is_mirror).unwrap_or(5).max(1);
    let restored = Vec::from_iter((0..6).filter(|it| ![kept - 1, kept].contains(it)));
    let [a, b, c, d] = restored[..] else { panic!("{restored:?}") };
    let list = "fingerprint pool -not -name 'holder-*'";
    run(&rig, &format!("put_back {a} {b} {c} {d}; {list} > before")).ok();
    let said = run(&rig, "epsfs mount pool mnt").fails(1, "--choose N").err();
    assert!(said.contains(&format!("nodes {}, {kept} have", kept - 1)), "{said}");
    assert!(said.contains(&format!("nodes {a}, {b}, {c}, {d} have")), "{said}");
    run(&rig, &format!("epsfs repair pool --choose {kept}")).fails(1, "--accept-loss");
    let script = format!(
        "epsfs extract pool out; cat first first | cmp - out/report; {list} | cmp - before
         epsfs repair pool --choose {a}; epsfs fsck pool
         rm -r pool/node-0[{a}{b}]; epsfs extract pool again; cmp out/report again/report"
    );
    run(&rig, &script).ok();
}

fn rewrite_report(rig: &Rig) {
    run(rig, "rm mnt/report; cat second second > mnt/report; sync mnt/report").ok();
}

#[test]
fn disks_from_an_earlier_mount_keep_their_state() {
    restored_disks_keep_their_state(|rig| {
        rig.remount("");
        rewrite_report(rig);
        rig.unmount();
    });
}

#[test]
fn disks_from_the_last_mount_keep_their_state() {
    restored_disks_keep_their_state(|rig| {
        rewrite_report(rig);
        rig.unmount();
    });
}

#[test]
fn disks_from_before_the_end_of_the_journal_keep_their_state() {
    restored_disks_keep_their_state(|rig| {
        rewrite_report(rig);
        rig.kill();
    });
}

#[test]
fn a_pack_that_this_history_has_not_made_is_kept() {
    let rig = diverged();
    run(
        &rig,
        "within backup 'cp ../second only-there'; put_back 2; rm pool/node-02/meta/root
         comm -23 <(ls backup/node-02/shards) <(ls pool/node-00/shards) | tail -1 > theirs
         for round in 1 2 3 4 5; do epsfs repair pool; done
         test -s pool/node-02/shards/$(cat theirs)",
    )
    .ok();
}

#[test]
fn a_superblock_with_wrong_bytes_under_a_right_digest_is_outvoted() {
    let rig = Rig::new("--nodes 4 --parity 1");
    run(&rig, "within pool 'cp ../first file'").ok();
    let pack = walk(&rig.node(0).join("shards")).into_iter().max().unwrap();
    let tag = pack.to_str().unwrap().rsplit('-').next().unwrap();
    let tag = u32::from_str_radix(tag, 16).unwrap().to_be_bytes();
    for node in 0..4 {
        let path = rig.node(node).join("meta/root");
        let intact = fs::read(&path).unwrap();
        let mut bytes = intact[..intact.len() - 8].to_vec();
        let at = bytes.windows(4).rposition(|it| it == tag).unwrap();
        bytes[at] ^= 1;
        let digest = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, &bytes);
        fs::write(&path, [&bytes[..], &digest.to_le_bytes()].concat()).unwrap();
        let out = rig.dir.join(format!("out-{node}"));
        epsfs(args!["extract", rig.node(node), out]).ok();
        assert_eq!(hash_of(&out.join("file")), hash_of(&rig.dir.join("first")));
        assert_eq!(rig.fsck(4)["faults"][0]["node"], node);
        fs::write(&path, intact).unwrap();
    }
}

/// The stored pool was copied under format 2. The copy was mounted three times and lost `old`, the
/// pool was given `new`, and then node 0 was put back from the copy.
#[test]
fn copies_without_ancestry_are_told_apart_by_their_witnesses() {
    let rig = Rig::empty();
    let stored = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/volumes/v2/mixed.tar.gz");
    run(&rig, &format!("tar --no-same-owner -xf '{stored}'; fingerprint pool > before")).ok();
    let said = run(&rig, "epsfs mount pool mnt").fails(1, "--choose N").err();
    assert!(said.contains("node 0 has") && said.contains("nodes 1, 2, 3 have"), "{said}");
    run(
        &rig,
        "fingerprint pool | cmp - before; epsfs repair pool --choose 1; epsfs fsck pool
         rm -r pool/node-01; epsfs extract pool out; seq 3000 | cmp - out/old; seq 5000 | cmp - out/new",
    )
    .ok();
}

#[test]
fn most_disks_of_a_backup_are_left_alone_under_a_running_mount() {
    let mut rig = Rig::new("--nodes 6");
    run(&rig, "within pool 'cp ../first old'; cp -a pool backup; fingerprint backup > before").ok();
    rig.mount("");
    run(&rig, "rm mnt/old; cat second second > mnt/new; sync mnt/new").ok();
    run(&rig, "mkdir dead; mv pool/node-0[0-3] dead").ok();
    rig.await_status("the loss", |it| (0..4).all(|node| it["nodes"][node]["state"] == "missing"));
    run(&rig, "mv backup/node-0[0-3] pool").ok();
    rig.await_status("the nodes", |it| (0..4).all(|node| it["nodes"][node]["state"] == "foreign"));
    run(&rig, "epsfs repair mnt --choose 5").fails(1, "--accept-loss");
    rig.kill();
    run(&rig, "mv pool/node-0[0-3] backup; fingerprint backup | cmp - before").ok();
}

#[test]
fn a_node_that_is_put_back_counts_with_those_that_are_absent() {
    let rig = Rig::new("--nodes 6");
    run(
        &rig,
        "within pool 'cp ../first file'; cp -a pool backup; within pool 'cp ../second file'
         put_back 0 1; rm -r pool/node-02; fingerprint pool > before",
    )
    .ok();
    run(&rig, "epsfs repair pool").fails(1, "nothing is known of node 2");
    run(&rig, "fingerprint pool | cmp - before").ok();
}

#[test]
fn a_copy_with_other_members_does_not_outvote_the_originals() {
    let rig = Rig::new("--nodes 3");
    run(
        &rig,
        "within pool 'cp ../first file'; cp -a pool backup; epsfs replace backup 1 backup/new
         within backup 'rm file'; put_back 0; fingerprint pool backup > before",
    )
    .ok();
    run(&rig, "epsfs mount pool mnt").fails(1, "--choose N");
    run(&rig, "fingerprint pool backup | cmp - before; epsfs repair pool --choose 1").ok();
    run(&rig, "within pool 'cmp ../first file'").ok();
}

#[test]
fn a_copy_of_a_node_beside_it_does_not_name_the_original() {
    let rig = Rig::empty();
    run(
        &rig,
        "epsfs init --node a/n --node b/n --node c/n
         for disk in a b c; do cp -a $disk/n $disk/n.bak; done; fingerprint ?/n > before",
    )
    .ok();
    run(&rig, "epsfs snapshot create a/n.bak tried").fails(1, "or list them");
    run(
        &rig,
        "epsfs snapshot create a/n.bak:b/n.bak:c/n.bak tried; fingerprint ?/n | cmp - before",
    )
    .ok();
}
