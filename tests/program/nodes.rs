//! Nodes that leave, come back, move, and turn out to be somebody else's.

use std::fs;

use serde_json::{Value, json};

use crate::args;
use crate::rig::*;

fn filled(options: &str, large_bytes: usize) -> (Rig, Tree) {
    let mut rig = Rig::mounted("");
    populate(&rig.mnt, large_bytes);
    let tree = describe(&rig.mnt);
    rig.remount(options);
    (rig, tree)
}

fn await_node(rig: &Rig, node: usize, state: &str) -> Value {
    rig.await_status(state, |status| status["nodes"][node]["state"] == state)
}

/// Checks a volume that should be healthy.
fn finish(mut rig: Rig, tree: &Tree) {
    rig.await_state("healthy");
    rig.remount("");
    assert_eq!(&describe(&rig.mnt), tree);
    rig.unmount();
    rig.fsck(0);
}

#[test]
fn repair_goes_on_from_where_it_was_after_a_further_loss_and_a_kill() {
    let (mut rig, _) = filled("repair_rate=20M", 30 * MIB);
    // This makes five packs in all.
    (0..4).for_each(|index| {
        write_synced(&rig.at(index.to_string()), &noise(index, 30 * MIB)).unwrap()
    });
    let tree = describe(&rig.mnt);
    rig.delete_nodes([3, 7]);
    wait_for("a first shard", || !data_shards(&rig.node(3)).is_empty());
    rig.delete_nodes([12]);
    wait_for("the third node to be taken up", || !data_shards(&rig.node(12)).is_empty());
    rig.kill();
    let done: Vec<_> = [3, 7, 12].iter().flat_map(|&node| data_shards(&rig.node(node))).collect();
    assert!(done.len() < 15, "the rate limit should have left work undone");
    let stamps =
        || done.iter().map(|path| path.metadata().unwrap().modified().unwrap()).collect::<Vec<_>>();
    let before = stamps();
    rig.mount("");
    rig.await_state("healthy");
    assert_eq!(stamps(), before);
    finish(rig, &tree);
}

#[test]
fn a_stale_node_catches_up_and_brings_nothing_back() {
    for mounted in [true, false] {
        let (mut rig, _) = filled("repair=off", 40 * MIB);
        rig.shell("mkdir away; echo old > mnt/doomed; sync mnt/doomed; mv pool/node-0[0-3] away/")
            .ok();
        await_node(&rig, 0, "missing");
        rig.shell("rm mnt/doomed; echo new > mnt/a/1; head -c 2M /dev/urandom > mnt/added").ok();
        let tree = describe(&rig.mnt);
        rig.remount("repair=off");
        if !mounted {
            rig.unmount();
        }
        rig.shell("mv away/* pool/").ok();
        let report = epsfs(args!["repair", rig.node(0), "--json"]).ok().json();
        assert_eq!(report["nodes"], json!([0, 1, 2, 3]));
        assert!(
            number(&report["rebuilt_bytes"]) < 4.0 * MIB as f64,
            "more than the new data was rebuilt"
        );
        if !mounted {
            rig.mount("");
        }
        finish(rig, &tree);
    }
}

#[test]
fn swapped_and_renamed_nodes_are_known_by_their_labels() {
    let (mut rig, tree) = filled("", MIB);
    rig.shell("cd pool; mv node-01 x; mv node-02 node-01; mv x node-02").ok();
    rig.await_status("the swap", |s| {
        s["state"] == "healthy" && s["nodes"][1]["path"] == json!(rig.node(2))
    });
    rig.unmount();
    rig.shell("cd pool; mv node-05 x; mv node-15 node-05; mv x node-15; mv node-00 'first one'")
        .ok();
    rig.mount("");
    let status = rig.status();
    assert_eq!((&status["state"], &status["last_repair"]), (&json!("healthy"), &Value::Null));
    rig.unmount();
    rig.shell("cd pool; rm -r node-08; mv node-09 node-08").ok();
    rig.mount("");
    finish(rig, &tree);
}

#[test]
fn a_moved_pool_just_mounts() {
    let (mut rig, tree) = filled("", MIB);
    rig.unmount();
    rig.shell("mkdir deeper; mv pool deeper/renamed; rm -r deeper/renamed/node-04").ok();
    let old = std::mem::replace(&mut rig.pool, rig.dir.join("deeper/renamed"));
    rig.mount("");
    rig.await_state("healthy");
    assert!(rig.node(4).exists() && !old.exists());
    finish(rig, &tree);
}

#[test]
fn a_copy_never_touches_the_original() {
    for (init, copy) in [
        ("epsfs init pool", "copy"),
        ("epsfs init $(printf -- '--node pool/%s/n ' a b c d e f)", "copy/b/n"),
    ] {
        let rig = Rig::empty();
        rig.shell(&format!("{init}; epsfs mount $(dirname $(find pool -name label | head -1)) mnt; echo original > mnt/file; epsfs unmount mnt")).ok();
        let before = describe(&rig.pool);
        rig.shell(&format!(
            "cp -a pool copy; rm -rf copy/node-03 copy/e/n
             epsfs mount {copy} mnt; grep original mnt/file; echo changed > mnt/file
             epsfs repair mnt; epsfs unmount mnt; epsfs fsck {copy}"
        ))
        .ok();
        assert_eq!(describe(&rig.pool), before);
    }
}

#[test]
fn a_copy_mounts_beside_its_original() {
    let (mut rig, tree) = filled("", MIB);
    rig.unmount();
    rig.shell("cp -a pool copy; mkdir other").ok();
    rig.mount("");
    rig.shell("epsfs mount copy other; rm other/large; epsfs status copy | grep other; epsfs unmount other").ok();
    finish(rig, &tree);
}

#[test]
fn what_is_not_ours_is_left_alone_and_named() {
    let (mut rig, tree) = filled("", MIB);
    rig.unmount();
    rig.shell(
        "epsfs init rival; rm -r pool/node-0[234]; mv rival/node-02 pool/
         mkdir pool/node-03; echo mine > pool/node-03/diary; echo mine > pool/node-04; echo mine > pool/node-05/shards/note",
    )
    .ok();
    let strangers = |rig: &Rig| [2, 3].map(|node| describe(&rig.node(node)));
    let before = strangers(&rig);
    rig.mount("");
    rig.shell("epsfs repair mnt").fails(1, "Nodes 2, 3, 4 are foreign");
    let page = rig.shell("epsfs status mnt").ok().out();
    assert!(page.contains("a node of another volume") && page.contains("such as diary"), "{page}");
    rig.unmount();
    rig.shell("epsfs fsck --repair pool").exits(4);
    assert_eq!(strangers(&rig), before);
    rig.mount("");
    rig.shell("grep mine pool/node-04; grep mine pool/node-05/shards/note; mv pool/node-0[234] .")
        .ok();
    finish(rig, &tree);
}

#[test]
fn too_many_absent_nodes_give_clear_errors_and_all_is_well_on_their_return() {
    let (mut rig, tree) = filled("", 20 * MIB);
    rig.shell("mkdir away; mv pool/node-0[0-5] away/").ok();
    rig.await_state("failed");
    assert_eq!(fs::read(rig.at("large")).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(fs::remove_file(rig.at("large")).unwrap_err().raw_os_error(), Some(libc::EROFS));
    rig.shell("epsfs repair mnt").fails(1, "absent: 0, 1, 2, 3, 4, 5");
    rig.shell("test ! -e pool/node-00; mv away/* pool/").ok();
    assert_eq!(rig.await_state("healthy")["last_repair"], Value::Null);
    assert_eq!(describe(&rig.mnt), tree);

    rig.shell("mv pool/node-0[0-5] away/").ok();
    rig.unmount();
    let before = describe(&rig.pool);
    rig.shell("epsfs mount pool mnt").fails(1, "reading needs 11 nodes and only 10 are here");
    rig.shell("epsfs fsck --repair pool").exits(4);
    assert_eq!((rig.status()["state"].clone(), describe(&rig.pool)), (json!("failed"), before));
    rig.shell("mv away/* pool/").ok();
    rig.mount("");
    finish(rig, &tree);
}

#[test]
#[ignore = "needs root"]
fn nothing_is_written_beneath_a_disk_that_is_not_mounted() {
    let mut rig = Rig::empty();
    rig.shell("mkdir -p disk pool/node-06; mount --bind disk pool/node-06").ok();
    rig.init("");
    rig.mount("");
    rig.shell("umount -l pool/node-06").ok();
    await_node(&rig, 6, "offline");
    populate(&rig.mnt, MIB);
    let tree = describe(&rig.mnt);
    rig.remount("");
    rig.shell("epsfs repair mnt").fails(1, "Mount the disk");
    assert_eq!(walk(&rig.node(6)), [""; 0].map(std::path::PathBuf::from));
    rig.shell("mount --bind disk pool/node-06").ok();
    finish(rig, &tree);
}

#[test]
#[ignore = "needs root"]
fn a_node_that_fills_up_or_turns_read_only_is_set_aside_and_rejoins() {
    let troubles = [
        (
            "full",
            "fallocate -l 1G disk/filler || cat /dev/zero > disk/filler || true",
            "rm disk/filler",
        ),
        (
            "read-only",
            "chattr +i disk/node/meta disk/node/shards",
            "chattr -i disk/node/meta disk/node/shards",
        ),
    ];
    for (state, begin, end) in troubles {
        let mut rig = Rig::empty();
        rig.shell("mkdir disk; mount -t tmpfs -o size=64M none disk; epsfs init --node disk/node $(printf -- '--node pool/%s ' a b c d e)").ok();
        rig.pool = rig.pool.join("a");
        rig.mount("");
        rig.shell(begin).ok();
        if state == "full" {
            await_node(&rig, 0, state);
        }
        populate(&rig.mnt, 10 * MIB);
        await_node(&rig, 0, state);
        let tree = describe(&rig.mnt);
        rig.remount("");
        rig.shell(end).ok();
        finish(rig, &tree);
    }
}
