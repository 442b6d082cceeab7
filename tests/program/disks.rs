//! Laying a volume over disks, swapping one, and getting files out without a mount.

use std::fs;

use serde_json::json;

use crate::rig::*;

fn filled() -> (Rig, Tree) {
    let mut rig = Rig::mounted("");
    populate(&rig.mnt, 5 * MIB);
    let tree = describe(&rig.mnt);
    rig.remount("repair=off");
    (rig, tree)
}

#[test]
#[ignore = "needs root"]
fn init_says_how_many_whole_disks_may_go() {
    let rig = Rig::empty();
    rig.shell("for d in a b c d; do mkdir $d; mount -t tmpfs none $d; done").ok();
    let ran = rig.shell("epsfs init --parity 3 $(printf -- '--node %s ' a/1 a/2 b/1 c/1 d/1)").ok();
    assert!(
        ran.out().contains("on 4 disks, and survive the loss of any 2 whole disks"),
        "{}",
        ran.out()
    );
    ran.fails(0, "nodes 0, 1 share a disk");
    rig.shell("epsfs init pool").fails(0, "all nodes share one disk");
    rig.shell("mkdir e; mount -t tmpfs -o size=100k none e; epsfs mount a/1 mnt; head -c 2M /dev/zero > mnt/f; epsfs unmount mnt").ok();
    rig.shell("epsfs replace a/1 4 e").fails(1, "choose a larger disk");
}

#[test]
#[ignore = "needs root"]
fn an_init_that_runs_out_of_space_can_be_tried_again() {
    let rig = Rig::empty();
    for (index, limit) in ["size=16k", "size=48k", "size=64k", "nr_inodes=22"].iter().enumerate() {
        let init = format!("epsfs init t{index}/pool --nodes 4");
        let said = rig.shell(&format!(
            "mkdir t{index}; mount -t tmpfs -o {limit} none t{index}; ! {init} 2>&1"
        ));
        assert!(!said.ok().out().contains("delete files"));
        rig.shell(&format!("mount -o remount,size=64m,nr_inodes=999 t{index} && {init}")).ok();
    }
}

#[test]
#[ignore = "needs root"]
fn nodes_that_are_replaced_off_a_disk_without_inodes_leave_no_twin() {
    let rig = Rig::empty();
    rig.shell(
        "mkdir old; mount -t tmpfs -o size=64m,nr_inodes=200 none old; epsfs init old/pool --nodes 3
         replace() { touch old/{1..200} 2>/dev/null || true; epsfs replace $@; }
         replace old/pool 0 new0 || true; replace new0 1 new1 || true; replace new0 2 new2
         rm old/[0-9]*; epsfs fsck new0",
    )
    .ok();
    rig.shell("epsfs mount old/pool mnt").fails(1, "superblock cannot be read");
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_second_way_to_a_node_is_not_taken_for_another_place() {
    let (mut rig, tree) = filled();
    rig.shell("mkdir view; bindfs -o attr_timeout=0,entry_timeout=0 pool view").ok();
    rig.shell("epsfs replace mnt 3 view/node-03").fails(1, "do not delete");
    assert_eq!(rig.status()["nodes"][3]["path"], json!(rig.node(3)));
    rig.shell("cp -a pool/node-03 copy; epsfs replace mnt 3 copy").ok();
    rig.remount("");
    assert_eq!(describe(&rig.mnt), tree);
    rig.shell("mkdir new other; bindfs -o attr_timeout=0,entry_timeout=0 new other").ok();
    rig.shell("epsfs init --node=new/{a,b} --node other/a").exits(1);
    rig.shell("epsfs init --node=new/{a,b,c}").ok();
}

#[test]
fn a_live_node_moves_under_a_mount() {
    let (mut rig, tree) = filled();
    let said = rig.shell("epsfs replace mnt/ node-03 'new disk/'").ok().out();
    assert!(said.contains("Node 3 is now at") && !said.contains("Rebuilt"), "{said}");
    let is_moved = |rig: &Rig| rig.status()["nodes"][3]["path"] == json!(rig.dir.join("new disk"));
    assert!(is_moved(&rig));
    let old = describe(&rig.node(3));
    rig.remount("");
    assert!(is_moved(&rig));
    rig.unmount();
    assert_eq!(describe(&rig.node(3)), old);

    // The old directory cannot stand in for the node, and the new one holds the node's shards.
    rig.shell(
        "mv 'new disk' aside; epsfs status pool | grep -E '^ +3 +missing'; mv aside 'new disk'",
    )
    .ok();
    rig.delete_nodes([0, 1, 2, 3, 4, 5]);
    rig.shell("epsfs mount 'new disk' mnt -o ro").ok();
    assert_eq!(describe(&rig.mnt), tree);
    rig.shell("epsfs unmount mnt").ok();
}

#[test]
fn a_dead_node_is_rebuilt_elsewhere_while_unmounted() {
    let (mut rig, tree) = filled();
    rig.unmount();
    rig.shell("rm -r pool/node-07; mkdir pool/node-07; touch pool/node-07/stranger").ok();
    rig.shell("epsfs replace pool pool/node-07 spare | grep 'Rebuilt node 7'; epsfs fsck spare")
        .ok();
    rig.shell(
        "rm -r spare; epsfs replace pool 7 spare; epsfs replace spare 07 other; epsfs fsck other",
    )
    .ok();
    assert_eq!(walk(&rig.node(7)), [rig.node(7).join("stranger")]);
    rig.mount("");
    assert_eq!(describe(&rig.mnt), tree);
}

#[test]
fn a_bad_replacement_changes_nothing() {
    let (rig, _) = filled();
    rig.shell("mkdir used; touch used/file").ok();
    for (arguments, complaint) in [
        ("16 new", "from 0 to 15"),
        ("elsewhere new", "is not a node"),
        ("3 used", "is not empty"),
        ("3 pool/node-04", "is the location of node 4"),
        ("3 pool/node-03", "is where node 3 is now"),
        ("3 pool/node-03/inside", "overlap"),
        ("3 mnt/inside", "overlap"),
    ] {
        rig.shell(&format!("epsfs replace mnt {arguments}")).fails(1, complaint);
    }
    let status = rig.status();
    assert_eq!(
        (&status["state"], &status["nodes"][3]["path"]),
        (&json!("healthy"), &json!(rig.node(3)))
    );
    assert!(!rig.dir.join("new").exists());
}

const LISTING: &str = "find . -mindepth 1 -printf '%p %y %m %n %U:%G %T@ %l\\n' | sort; find . -type f -exec sha256sum {} + | sort";

#[test]
fn extract_needs_only_k_nodes_and_keeps_attributes_and_links() {
    let (mut rig, _) = filled();
    rig.shell(
        "cd mnt; mkfifo fifo; ln -s ../../outside escape; ln -s /etc absolute; truncate -s 1G sparse; echo odd > $'\\xff\\n'
         mkdir locked; echo inside > locked/file; chmod 500 locked; touch -d 1960-01-01 a/7",
    )
    .ok();
    rustix::fs::setxattr(rig.at("a/8"), "user.note", b"kept", rustix::fs::XattrFlags::empty())
        .unwrap();
    let list = |rig: &Rig, dir: &str| {
        rig.shell(&format!("cd {dir}; test $(du -sk . | cut -f1) -lt 9000; rm sparse; {LISTING}"))
            .ok()
            .0
            .stdout
    };
    rig.shell("epsfs extract pool out").fails(1, "in use");
    rig.unmount();
    rig.delete_nodes([0, 3, 6, 9, 12]);
    let before = describe(&rig.pool);
    rig.shell("epsfs extract pool/node-01 out; test $(stat -c %s out/sparse) = 1073741824").ok();
    rig.shell("epsfs extract pool part '/a/b c/' ./linked; test \"$(find part -type f | sort | xargs)\" = 'part/a/b c/moved part/linked'").ok();
    rig.shell("epsfs extract pool out").fails(1, "is not empty");
    rig.shell("epsfs extract pool pool/node-01/out").fails(1, "overlap");
    for path in ["nosuch", "../pool", "absolute/passwd"] {
        rig.shell(&format!("epsfs extract pool never {path}")).fails(1, "the volume has no");
    }
    assert_eq!(describe(&rig.pool), before);
    assert!(!rig.dir.join("never").exists() && !rig.dir.join("outside").exists());

    assert_eq!(rustix::fs::getxattr(rig.dir.join("out/a/8"), "user.note", &mut [0; 9]), Ok(4));
    rig.mount("");
    rig.await_state("healthy");
    assert_eq!(list(&rig, "out"), list(&rig, "mnt"));
    rig.shell("chmod 700 out/locked").ok();
}

#[test]
fn extract_counts_only_the_bytes_of_files_that_it_has_saved() {
    let mut rig = Rig::mounted("");
    fs::write(rig.at("small"), "abc").unwrap();
    fs::write(rig.at("large"), noise(0, 20 * MIB)).unwrap();
    rig.unmount();
    rig.delete_nodes([8, 11, 12, 13, 14, 15]);
    let said = rig.shell("epsfs extract pool out").exits(1).out();
    assert!(said.contains("Saved 1 name (3 B)"), "{said}");
}

#[test]
fn extract_lists_what_is_lost_and_saves_the_rest() {
    let mut rig = Rig::mounted("");
    (0..11).for_each(|index| {
        fs::write(rig.at(format!("{index:02}\x1b")), noise(index, 729 * 512)).unwrap()
    });
    rig.unmount();
    rig.delete_nodes([2, 11, 12, 13, 14, 15]);
    let said = rig.shell("epsfs extract pool out").exits(1).out();
    assert!(
        said.starts_with("not saved: /02\\u{1b}: ") && said.contains("Saved 10 names"),
        "{said}"
    );
    for index in 0..11 {
        let saved = fs::read(rig.dir.join(format!("out/{index:02}\x1b"))).ok();
        assert!(saved == (index != 2).then(|| noise(index, 729 * 512)));
    }
}

#[test]
#[ignore = "needs root and bindfs"]
fn a_second_way_to_a_node_is_told_from_a_copy_whatever_a_view_has_cached() {
    let mut rig = Rig::empty();
    rig.shell(
        "mkdir -p real/d view barred; ln -s d real/link
         bindfs --resolve-symlinks -o negative_timeout=60,entry_timeout=60,attr_timeout=60 real view
         bindfs -r real barred; epsfs init --node=view/d/n --node=n{1,2,3} --parity 1",
    )
    .ok();
    rig.pool = rig.dir.join("n1");
    rig.mount("");
    write_synced(&rig.at("file"), &noise(1, 2 * MIB)).unwrap();
    let replace = |dir: &str| rig.shell(&format!("epsfs replace mnt 0 {dir}"));
    replace("view/link/n").fails(1, "do not delete");
    rig.shell("cp -a real/d/n copy").ok();
    replace("copy").fails(1, "add --force");
    assert!(replace("copy --force").ok().out().contains("only if it is not another path"));
    replace("view/d/n --force").ok();
    replace("real/d/n").fails(1, "do not delete");
    replace("copy --force").ok();
    rig.shell("test ! -e view/d/n/meta/root").ok();
    replace("real/d/n").ok();
    replace("view/d/n").fails(1, "do not delete");
    replace("barred/d/n").fails(1, "Read-only");
    assert_eq!(rig.shell("ls real/d/n/meta | grep -c holder-").ok().out(), "1\n");
    write_synced(&rig.at("later"), &noise(2, 2 * MIB)).unwrap();
    rig.unmount();
    rig.fsck(0);
    rig.shell(
        "epsfs replace n1 0 copy; epsfs replace n1 0 view/d/n --force; mount -i -o remount,ro view",
    )
    .ok();
    rig.shell("epsfs replace n1 0 copy").fails(1, "Name an empty directory");
}
