//! Adding and removing nodes, changing the parity, and disks that differ or move.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use epsfs::{InodeId, Volume};
use serde_json::{Value, json};

use crate::rig::*;

fn indices(status: &Value) -> Vec<usize> {
    status["nodes"].as_array().unwrap().iter().map(|node| number(&node["index"]) as usize).collect()
}

fn dirs(nodes: std::ops::Range<usize>) -> String {
    Vec::from_iter(nodes.map(|node| format!("pool/node-{node:02}"))).join(" ")
}

fn content(name: u64) -> Vec<u8> {
    noise(name, [700, 90_000, 1_300_000][name as usize % 3])
}

/// A volume, and the files that it has acknowledged.
struct Story {
    rig: Rig,
    synced: Vec<u64>,
    next_name: u64,
}

impl Story {
    /// Two writers sync files and read them back, until `act` is over or the mount has gone.
    fn under_writers(&mut self, act: impl FnOnce(&mut Rig)) {
        let (mnt, stop, first) = (self.rig.mnt.clone(), AtomicBool::new(false), self.next_name);
        self.next_name += 1000;
        let write = |first: u64| {
            let names = (first..first + 9).take_while(|name| *name == first || !stop.load(Relaxed));
            let is_synced = |name: &u64| {
                let path = mnt.join(name.to_string());
                let is_synced = write_synced(&path, &content(*name)).is_ok();
                assert!(!is_synced || fs::read(path).ok().is_none_or(|it| it == content(*name)));
                std::thread::sleep(Duration::from_millis(30));
                is_synced
            };
            Vec::from_iter(names.take_while(is_synced))
        };
        std::thread::scope(|scope| {
            let writers = [first, first + 500].map(|first| scope.spawn(move || write(first)));
            act(&mut self.rig);
            stop.store(true, Relaxed);
            self.synced.extend(writers.into_iter().flat_map(|writer| writer.join().unwrap()));
        });
    }

    /// Kills the daemon once the command `has_begun`, and then has `resume` finish the step.
    fn step(&mut self, command: &str, has_begun: impl Fn(&Rig) -> bool, resume: impl Fn(&Rig)) {
        self.under_writers(|rig| {
            let mut words = Command::new(EPSFS);
            words
                .args(command.split(' '))
                .current_dir(&rig.dir)
                .stdout(Stdio::null())
                .stderr(Stdio::null());
            let pid = rig.spawn(&mut words);
            wait_for(command, || has_begun(rig));
            rig.kill();
            rig.reap(pid);
        });
        self.rig.mount("");
        self.under_writers(|rig| resume(rig));
    }

    /// Checks the files with every set of `parity` nodes hidden in turn. Where those sets are many,
    /// each node is hidden in several of them.
    fn check_with_any_hidden(&mut self, nodes: usize, parity: usize) {
        let status = self.rig.status();
        assert_eq!((indices(&status).len(), &status["losses_survivable"]), (nodes, &json!(parity)));
        self.rig.unmount();
        let (all, mut rng) = (indices(&status), fastrand::Rng::with_seed(1));
        let mut sets: Vec<Vec<usize>> = Vec::new();
        if nodes <= 6 {
            let masks = (0..1u32 << nodes).filter(|mask| mask.count_ones() as usize == parity);
            sets.extend(masks.map(|mask| {
                (0..nodes).filter(|at| mask >> at & 1 == 1).map(|at| all[at]).collect()
            }));
        } else {
            sets.extend(all.chunks(parity).map(Vec::from));
            sets.extend((0..8).map(|_| rng.choose_multiple(all.iter().copied(), parity)));
        }
        let expected: Vec<_> =
            self.synced.iter().map(|name| (name.to_string(), content(*name))).collect();
        for set in sets {
            let places = || {
                set.iter()
                    .map(|node| (self.rig.node(*node), self.rig.dir.join(format!("hidden-{node}"))))
            };
            places().for_each(|(home, away)| fs::rename(home, away).unwrap());
            let volume = Volume::open_read_only(&self.rig.pool).unwrap();
            for (name, bytes) in &expected {
                let mut found = vec![0; bytes.len()];
                volume.read(volume.lookup(InodeId::ROOT, name).unwrap().id, 0, &mut found).unwrap();
                assert!(found == *bytes, "{name} without {set:?}");
            }
            drop(volume);
            places().for_each(|(home, away)| fs::rename(away, home).unwrap());
        }
        self.rig.mount("");
    }
}

#[test]
fn a_volume_grows_and_shrinks_under_writers_and_is_killed_in_every_step() {
    let mut story =
        Story { rig: Rig::new("--nodes 4 --parity 1"), synced: Vec::new(), next_name: 0 };
    story.rig.mount("");
    story.under_writers(|_| std::thread::sleep(Duration::from_millis(500)));
    story.check_with_any_hidden(4, 1);
    let run = |command: String| move |rig: &Rig| drop(rig.shell(&format!("epsfs {command}")).ok());

    let add = format!("add mnt {}", dirs(4..24));
    story.step(
        &add,
        |rig| rig.node(5).exists(),
        |rig| {
            if indices(&rig.status()).len() < 24 {
                run(add.clone())(rig);
            }
        },
    );
    story.check_with_any_hidden(24, 1);

    let has_shards = |rig: &Rig| (4..24).any(|node| !data_shards(&rig.node(node)).is_empty());
    story.step("rebalance mnt", has_shards, run("rebalance mnt".into()));
    let convert = "convert mnt --parity 3";
    story.step(convert, |rig| rig.status()["parity_nodes"] == 3, run(convert.into()));
    story.check_with_any_hidden(24, 3);

    let remove = format!("remove mnt {}", dirs(2..20));
    let has_begun = |rig: &Rig| {
        rig.status()["nodes"][2]["leaving"] == true || indices(&rig.status()).len() == 6
    };
    story.step(&remove, has_begun, run(remove.clone()));
    assert!((2..20).all(|node| walk(&story.rig.node(node)).iter().all(|path| path.is_dir())));
    story.check_with_any_hidden(6, 3);
    story.rig.unmount();
    story.rig.fsck(0);
    assert!(story.synced.len() > 20);
}

fn filled(init: &str, large_bytes: usize) -> (Rig, Tree) {
    let mut rig = Rig::new(init);
    rig.mount("");
    populate(&rig.mnt, large_bytes);
    let tree = describe(&rig.mnt);
    rig.unmount();
    (rig, tree)
}

fn check_without(rig: &mut Rig, nodes: impl IntoIterator<Item = usize>, tree: &Tree) {
    rig.delete_nodes(nodes);
    rig.mount("ro");
    assert_eq!(describe(&rig.mnt), *tree);
}

#[test]
fn with_r_dead_the_others_take_over_and_the_dead_stay_out() {
    let (mut rig, tree) = filled("--nodes 7 --parity 2", 5 * MIB);
    rig.shell("mv pool/node-0[15] .").ok();
    rig.shell("epsfs remove pool 1").fails(1, "not online (5)");
    rig.shell("epsfs remove pool 1 node-05").ok();
    rig.shell("mv node-0[15] pool; epsfs remove pool 5").ok();
    let before = describe(&rig.node(1));
    rig.mount("");
    let status = rig.status();
    assert_eq!((indices(&status), &status["losses_survivable"]), (vec![0, 2, 3, 4, 6], &json!(2)));
    rig.shell("epsfs add mnt pool/node-01").fails(1, "is not empty");
    rig.unmount();
    assert_eq!(
        indices(&rig.shell("epsfs status pool/node-01 --json").ok().json()),
        indices(&status)
    );
    assert_eq!(describe(&rig.node(1)), before);
    rig.fsck(0);
    check_without(&mut rig, [0, 6], &tree);
}

#[test]
fn dead_nodes_are_rebuilt_cooperatively_on_members_outside_their_stripes() {
    let (mut rig, tree) = filled("--code coupled", 40 * MIB);
    rig.shell(&format!("epsfs add pool {}", dirs(16..18))).ok();
    rig.delete_nodes([3, 9]);
    let repair = &rig.shell("epsfs remove pool 3 9 --json").ok().json()["repair"];
    assert_eq!(repair["nodes"], json!([16, 17]));
    assert!(number(&repair["exchanged_bytes"]) > 0.0);
    assert!(number(&repair["read_bytes"]) < 0.6 * number(&repair["reed_solomon_read_bytes"]));
    rig.fsck(0);
    check_without(&mut rig, [0, 1, 2, 4, 5], &tree);
}

#[test]
fn a_live_nodes_shards_are_copied_alone_where_a_member_is_spare() {
    let (mut rig, tree) = filled("--nodes 4 --parity 1", 9 * MIB);
    let (kept, held_bytes) =
        (shard_hashes(&rig.node(0)), number(&rig.status()["nodes"][2]["used_bytes"]));
    rig.shell("epsfs add pool pool/node-04").ok();
    let moved_bytes = number(&rig.shell("epsfs remove pool 2 --json").ok().json()["moved_bytes"]);
    assert!(moved_bytes <= held_bytes && shard_hashes(&rig.node(0)) == kept);
    // The removed node's emptied directory will do for a new node, which gets a new number.
    assert_eq!(rig.shell("epsfs add pool pool/node-02 --json").ok().json()["nodes"], json!([5]));
    check_without(&mut rig, [0], &tree);
}

#[test]
fn the_parity_falls_and_rises() {
    let (mut rig, tree) = filled("--nodes 6 --parity 2", 9 * MIB);
    let before_bytes = disk_usage(&rig.pool);
    rig.shell("epsfs convert pool --parity 1").ok();
    assert!(
        disk_usage(&rig.pool) < before_bytes / 10 * 9 && rig.status()["losses_survivable"] == 1
    );
    let done = rig.shell("epsfs convert pool --parity 4 --code rs --json").ok().json();
    assert_eq!((&done["parity_nodes"], &done["code"]), (&json!(4), &json!("rs")));
    check_without(&mut rig, [0, 1, 3, 5], &tree);
}

#[test]
fn bad_requests_are_refused_and_change_nothing() {
    let mut rig = Rig::new("--nodes 4 --parity 2");
    rig.shell("epsfs init other --nodes 3; mkdir used; touch used/file").ok();
    rig.mount("");
    let before = (describe(&rig.dir.join("other")), indices(&rig.status()));
    for (command, complaint) in [
        ("add mnt new used", "is not empty"),
        ("add mnt new other/node-00", "another volume"),
        ("add mnt new pool/node-01", "is node 1 already"),
        ("add mnt new pool/node-01/inner", "overlap"),
        ("add mnt new pool", "overlap"),
        ("add mnt new mnt/inner", "overlap"),
        ("add mnt new new/inner", "overlap"),
        ("add mnt new/{1..252}", "at most 255"),
        ("remove mnt 0 1", "would leave 2 nodes"),
        ("remove mnt 0 7", "is not a node"),
        ("convert mnt --parity 4", "from 1 to 3"),
        ("convert mnt --parity 0", "from 1 to 3"),
    ] {
        rig.shell(&format!("epsfs {command}")).fails(1, complaint);
    }
    let status = rig.status();
    assert_eq!((describe(&rig.dir.join("other")), indices(&status)), before);
    assert!(
        !rig.dir.join("new").exists()
            && walk(&rig.mnt).is_empty()
            && status["nodes"][0]["leaving"] == false
    );
}

#[test]
fn sixty_four_nodes_share_the_data_heal_and_fit_a_screen() {
    let mut rig = Rig::empty();
    rig.shell("epsfs init --parity 3 $(printf ' --node pool/node-%02d' {0..63})").ok();
    rig.mount("");
    populate(&rig.mnt, 50 * MIB);
    // Each sync closes a pack, and the next pack goes to the nodes that hold least.
    (0..3).for_each(|index| {
        write_synced(&rig.at(index.to_string()), &noise(index, 40 * MIB)).unwrap()
    });
    let tree = describe(&rig.mnt);
    assert!((0..64).all(|node| !data_shards(&rig.node(node)).is_empty()));
    rig.delete_nodes([7, 40, 63]);
    wait_for("the repair", || {
        [7, 40, 63].iter().all(|node| !data_shards(&rig.node(*node)).is_empty())
    });
    rig.await_state("healthy");
    rig.shell("rm -r pool/node-5[01]; touch pool/node-5{0,1}").ok();
    rig.await_state("degraded");
    let page = rig.shell("epsfs status mnt").ok().out();
    let rows: usize = page
        .lines()
        .map(|line| line.replace(rig.dir.to_str().unwrap(), "").chars().count().div_ceil(80).max(1))
        .sum();
    assert!(rows <= 24 && page.contains("0-49, 52-63"), "{page}");
    assert!(rig.shell("epsfs status mnt --all").ok().out().contains("node-63"));
    rig.unmount();
    check_without(&mut rig, [22], &tree);
}

#[test]
fn nodes_at_new_paths_are_found_beneath_a_directory_or_from_a_list() {
    let (mut rig, tree) = filled("--nodes 4 --parity 1", MIB);
    rig.shell("for i in 0 1 2 3; do mkdir -p srv/id-$i; mv pool/node-0$i srv/id-$i/data; done")
        .ok();
    rig.shell("epsfs status srv/id-0/data --json; epsfs mount srv/id-0/data mnt")
        .fails(1, "name a directory above");
    rig.shell("cp -a srv/id-1 srv/backup; epsfs repair srv").fails(1, "copies of one node");
    let list = "srv/id-0/data:srv/id-1/data:srv/id-2:srv/id-3/data";
    assert_eq!(rig.shell(&format!("epsfs status {list} --json")).ok().json()["state"], "healthy");
    let said = rig.shell("epsfs fsck srv/id-0:srv/id-1:srv/id-2:typo").exits(4).err();
    assert!(said.contains("no node of the volume at") && said.contains("/typo"), "{said}");
    rig.shell("rm -r srv/backup; epsfs repair srv").ok();
    // From now on, the path of any one node names the volume.
    rig.pool = rig.dir.join("srv/id-2/data");
    check_without(&mut rig, [], &tree);
    for name in ["srv", list] {
        assert!(
            rig.shell(&format!("epsfs status {name} --json")).ok().json()["mount_point"]
                .is_string()
        );
    }
}

#[test]
fn a_dead_node_is_rebuilt_inside_a_new_disk_that_has_a_file() {
    let (mut rig, tree) = filled("--nodes 4 --parity 1", MIB);
    rig.shell("rm -r pool/node-01/*; touch pool/node-01/aquota.user; epsfs replace pool 1 pool/node-01/data").ok();
    rig.shell("epsfs replace pool 2 pool/node-02/data").fails(1, "overlap");
    check_without(&mut rig, [0], &tree);
}

#[test]
fn plan_tells_what_mixed_disks_hold_and_which_lies_idle() {
    let rig = Rig::empty();
    let plan = rig.shell("epsfs plan --disks 4TB,4TB,8TB,12TB --json").ok().json();
    assert!((0.99..1.0).contains(&(number(&plan["capacity_bytes"]) / 16e12)));
    assert_eq!(
        (&plan["disks"][2]["idle_bytes"], &plan["disks"][3]["idle_bytes"]),
        (&json!(0), &json!(4e12 as u64))
    );
    assert!(
        rig.shell("epsfs plan --disks 4T,4T,8T,12T")
            .ok()
            .out()
            .contains("4.0 TiB of node 3 lies idle")
    );
    let said = rig.shell("epsfs plan --disks 4TB,12TB,12TB,12TB,16TB --parity 2").ok().out();
    assert!(said.contains("only 10.9 TiB (12.0 TB) of it can be used"), "{said}");
    assert!(said.contains("the third-largest has 10.9 TiB (12.0 TB)"), "{said}");
    rig.shell("epsfs plan --disks 4,4,8").fails(2, "needs a unit");
    rig.shell("epsfs plan --disks 4T,4T,4000787030016").ok();
    rig.shell("epsfs plan --disks 4T,4T").fails(1, "from 3");
    rig.shell("epsfs plan --disks 4T,4T,big").fails(2, "not a size");
}

/// Mounts a disk on each node's directory, from `first` on.
fn make_disks(rig: &Rig, first: usize, sizes_mib: &[usize]) {
    for (node, size) in (first..).zip(sizes_mib) {
        let mount =
            format!("mkdir -p {0}; mount -t tmpfs -o size={size}m none {0}", dirs(node..node + 1));
        rig.shell(&mount).ok();
    }
}

fn offered_bytes(mnt: &Path) -> f64 {
    let space = rustix::fs::statvfs(mnt).unwrap();
    (space.f_bavail * space.f_frsize) as f64
}

/// Writes a file until the volume is full, and returns its path and its length.
fn fill(rig: &Rig, name: &str) -> (PathBuf, f64) {
    rig.shell(&format!("dd if=/dev/urandom of=mnt/{name} bs=1M oflag=direct"))
        .fails(1, "No space left");
    (rig.at(name), rig.at(name).metadata().unwrap().len() as f64)
}

/// `EPSFS_DISKS` gives other sizes, in MiB.
#[test]
#[ignore = "needs root"]
fn disks_of_mixed_sizes_are_used_in_full_as_df_foretold() {
    let sizes = std::env::var("EPSFS_DISKS").unwrap_or("60 100 100 160 240 240 320".into());
    let mut sizes: Vec<usize> = sizes.split(' ').map(|size| size.parse().unwrap()).collect();
    let mut rig = Rig::empty();
    make_disks(&rig, 0, &sizes);
    let said = rig.shell(&format!("epsfs init pool --nodes {} --parity 2", sizes.len())).ok().out();
    assert!(said.contains("of node 6 lies idle"), "{said}");
    rig.mount("");
    let (foretold, (file, stored)) = (offered_bytes(&rig.mnt), fill(&rig, "file"));
    sizes.sort();
    let ideal = (sizes[..sizes.len() - 2].iter().sum::<usize>() * MIB) as f64;
    println!(
        "stored {:.3} of the ideal, and {:.3} of what df foretold",
        stored / ideal,
        stored / foretold
    );
    assert!(stored >= 0.9 * ideal && (stored / foretold - 1.0).abs() < 0.05);
    let hash = hash_of(&file);
    rig.unmount();
    rig.shell("umount pool/node-0[56]").ok();
    rig.mount("ro");
    assert_eq!(hash_of(&file), hash);
}

#[test]
#[ignore = "needs root"]
fn a_full_volume_cannot_shrink_and_takes_more_as_soon_as_it_has_grown() {
    let mut rig = Rig::empty();
    make_disks(&rig, 0, &[48; 4]);
    rig.init("--nodes 4 --parity 1");
    rig.mount("");
    let (first, _) = fill(&rig, "first");
    let hash = hash_of(&first);
    rig.shell("epsfs remove mnt 3").fails(1, "MiB more free space is needed");
    rig.shell("epsfs convert mnt --parity 2").fails(1, "MiB more free space is needed");
    assert_eq!(
        (&rig.status()["nodes"][3]["leaving"], &rig.status()["parity_nodes"]),
        (&json!(false), &json!(1))
    );
    for (node, sizes) in [(4, &[48][..]), (5, &[96, 96])] {
        make_disks(&rig, node, sizes);
        rig.shell(&format!("epsfs add mnt {}", dirs(node..node + sizes.len()))).ok();
        let (foretold, (_, stored)) = (offered_bytes(&rig.mnt), fill(&rig, &node.to_string()));
        assert!(foretold > 35e6 && stored > 0.85 * foretold, "{stored} of {foretold}");
    }
    rig.shell("rm mnt/5; sync mnt; epsfs remove mnt 0 1").ok();
    rig.remount("ro");
    assert_eq!(hash_of(&first), hash);
}

#[test]
fn a_copy_never_comes_to_write_to_the_original() {
    let (mut rig, tree) = filled("--nodes 4 --parity 2", MIB);
    rig.shell("epsfs add pool outside; cp -a pool copy; for i in 0 1 2 3; do cp -a pool/node-0$i pool/bak-$i; done").ok();
    let originals = || [0, 1, 2, 3].map(|node| describe(&rig.node(node)));
    let before = (originals(), describe(&rig.dir.join("outside")));
    for name in ["copy", "copy", "pool/bak-0:pool/bak-1:pool/bak-2:pool/bak-3"] {
        rig.shell(&format!("epsfs mount {name} mnt; rm -f mnt/large; epsfs unmount mnt")).ok();
    }
    assert_eq!((originals(), describe(&rig.dir.join("outside"))), before);
    // The original must not take a node that has become a member of the copy, either.
    rig.shell("rm -r pool/bak-*; epsfs replace copy 4 new; epsfs add copy newer; epsfs convert copy --code rs").ok();
    rig.shell("for i in {1..9}; do epsfs repair pool; done; epsfs add pool newer")
        .fails(1, "is not empty");
    check_without(&mut rig, [], &tree);
}

#[test]
fn a_moved_shard_is_taken_back_if_the_record_of_its_move_is_lost() {
    let (mut rig, tree) = filled("--nodes 3 --parity 1", 9 * MIB);
    rig.shell("epsfs add pool pool/node-0{3,4}; cp -a pool earlier; epsfs remove pool 0 1").ok();
    rig.shell("for i in 3 4; do cp -n pool/node-0$i/shards/0* earlier/node-0$i/shards; done").ok();
    rig.shell("rm -r pool earlier/node-0[01]/shards/0*; mv earlier pool; epsfs repair pool").ok();
    check_without(&mut rig, [2], &tree);
}

#[test]
fn removing_the_last_node_of_a_pool_says_how_to_name_the_volume() {
    let rig = Rig::new("--nodes 3");
    let said = rig.shell("epsfs add pool a b c; epsfs remove pool 0 1 2").ok().err();
    assert!(said.contains(&format!("name it {}", rig.dir.join("a").display())), "{said}");
}
