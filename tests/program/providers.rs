//! S3 servers that behave unlike the one that the tests start, and buckets that other programs have
//! copied.

use std::fs;
use std::io::{Read, Write};

use crate::buckets::in_bucket;
use crate::rig::*;

fn objects(server: &Server, prefix: &str) -> usize {
    let dir = server.bucket.join(prefix);
    if dir.exists() { walk(&dir).iter().filter(|path| path.is_file()).count() } else { 0 }
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_server_that_fails_its_trial_is_given_no_node() {
    let rig = Rig::new("--nodes 3");
    let server = rig.start_s3("default");
    for (fault, complaint) in [
        ("refuse_reads", "a trial failed at reading an object"),
        ("no_ranges", "a trial failed at reading a range"),
        ("no_tokens", "it needs ListObjectsV2"),
        ("refuse_long", "it refuses long uploads"),
        ("keeps_versions", "add a lifecycle rule that expires noncurrent versions"),
        ("expires_objects", "deletes or archives current objects"),
        ("refuse_deletions", "a trial failed at deleting an object"),
    ] {
        server.ask_proxy(&format!("{fault}=1"));
        for command in
            ["init s3://pool/v --nodes 3", "add pool s3://pool/a", "replace pool 0 s3://pool/r"]
        {
            rig.shell(&format!("epsfs {command}")).fails(1, complaint);
        }
        server.ask_proxy(&format!("{fault}=0"));
        assert!(objects(&server, "") == 0 || fault == "refuse_deletions", "{fault}");
    }
    let status = rig.shell("epsfs status pool --json").ok().json();
    assert!(status["state"] == "healthy" && !status.to_string().contains("s3:"), "{status}");

    // What a trial could not delete is in nobody's way, and is cleared.
    server.ask_proxy("keeps_versions=1&expires_versions=1");
    let warnings = rig.shell("epsfs init s3://pool/v --nodes 3").ok().err();
    assert!(!warnings.contains("keeps what is deleted"), "{warnings}");
    assert!(!format!("{:?}", walk(&server.bucket.join("v"))).contains("holder"));

    // A volume that is there goes on working without the rule.
    server.ask_proxy("expires_versions=0");
    let warnings = rig.shell("epsfs repair s3://pool/v").ok().err();
    assert_eq!(warnings.matches("keeps what is deleted").count(), 1, "{warnings}");
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_volume_at_its_servers_quota_deletes_syncs_mounts_and_takes_writes_again() {
    for (lets_pass, file_bytes) in [(0, 300 << 10), (1, 300 << 10), (0, 12 * MIB)] {
        println!("files of {file_bytes} bytes, lets_pass={lets_pass}");
        let (mut rig, server) = in_bucket("--nodes 3");
        assert_eq!(server.ballast_pieces(), 0);
        server.ask_proxy(&format!("quota={}&lets_pass={lets_pass}", 36 * MIB));
        rig.mount("");
        wait_for("the ballast", || server.ballast_pieces() == 15);
        write_synced(&rig.at("large"), &noise(0, 10 * MIB)).unwrap();
        let data = noise(1, file_bytes);
        write_synced(&rig.at("kept"), &data[..1000]).unwrap();
        let write = |rig: &Rig, name: usize| write_synced(&rig.at(name.to_string()), &data);
        let refusal = (0..99).find_map(|name| write(&rig, name).err()).unwrap();
        assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
        assert_eq!(rustix::fs::statvfs(&rig.mnt).unwrap().f_bavail, 0);
        rig.shell("rm mnt/0; sync mnt").ok();
        rig.remount("");
        rig.shell("rm mnt/large; sync mnt").ok();
        wait_for("free space", || write(&rig, 100).is_ok());
        wait_for("the ballast", || server.ballast_pieces() >= 15);
        rig.remount("");
        assert!(fs::read(rig.at("100")).unwrap() == data);
        assert!(fs::read(rig.at("kept")).unwrap() == data[..1000]);
        rig.await_state("healthy");
    }
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_long_write_that_meets_the_quota_keeps_all_that_was_acknowledged() {
    let (mut rig, server) = in_bucket("");
    server.ask_proxy(&format!("quota={}", 80 * MIB));
    rig.mount("");
    write_synced(&rig.at("small"), b"small").unwrap();
    let (data, mut file) = (noise(1, 64 * MIB), fs::File::create(rig.at("long")).unwrap());
    let refusal = data.chunks(MIB).find_map(|part| file.write_all(part).err()).unwrap();
    assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
    let len = std::io::Seek::stream_position(&mut file).unwrap() as usize;
    assert!(len >= 30 * MIB, "{len}");
    file.sync_all().unwrap();
    drop(file);
    rig.shell("rm mnt/small; sync mnt").ok();
    rig.remount("");
    assert!(fs::read(rig.at("long")).unwrap() == data[..len]);
    rig.shell("rm mnt/long; sync mnt").ok();
    wait_for("free space", || write_synced(&rig.at("next"), &data[..2 * MIB]).is_ok());
    rig.await_state("healthy");
    assert!(!rig.log().contains("is full"), "{}", rig.log());
    rig.unmount();
}

#[test]
#[ignore = "needs s3s-fs"]
fn nodes_in_one_bucket_spend_each_others_ballast() {
    let (mut rig, server) = in_bucket("--nodes 3");
    rig.mount("");
    wait_for("the ballast", || server.ballast_pieces() == 15);
    // No node's own ballast of 1 MiB would be enough, and only two of the three mirror the journal.
    server.ask_proxy(&format!("quota={}", MIB / 2));
    rig.shell("chmod 700 mnt; sync mnt").ok();
    assert!(!rig.log().contains("is full"), "{}", rig.log());
    rig.unmount();
}

#[test]
#[ignore = "needs s3s-fs"]
fn another_namespace_ranges_as_200_and_a_proxy_on_the_way_all_work() {
    let rig = Rig::empty();
    let server = rig.start_s3("default");
    server.ask_proxy("ranges_as_200=1&other_namespace=1&no_lengths=1");
    // Only the proxy knows where this name leads.
    rig.shell(&format!(
        "export AWS_ENDPOINT_URL=http://s3.home.invalid http_proxy={} no_proxy=other.invalid
         epsfs init s3://pool/v --nodes 3; epsfs mount s3://pool/v mnt; head -c 3M /dev/urandom > data
         cp data mnt; epsfs unmount mnt; epsfs fsck s3://pool/v; epsfs extract s3://pool/v out
         cmp data out/data",
        server.endpoint
    ))
    .ok();
    let counts = server.ask_proxy("");
    assert!(counts["forwarded"].is_u64() && counts["CONNECT"].is_null(), "{counts}");
    // A server that speaks TLS is reached through a tunnel. Here the proxy refuses one.
    let variables =
        format!("AWS_ENDPOINT_URL=https://s3.home.invalid https_proxy={}", server.endpoint);
    server.ask_proxy("refuse_all=1");
    rig.shell(&format!("{variables} epsfs status s3://pool/v"))
        .fails(1, "through the proxy in https_proxy");
    assert!(server.ask_proxy("")["CONNECT"].is_u64());
    server.ask_proxy("refuse_all=0&refuse_login=1");
    for variables in [variables.clone(), variables.replace("https", "http")] {
        rig.shell(&format!("{variables} epsfs status s3://pool/v")).fails(1, "and a password");
    }
}

#[test]
#[ignore = "needs s3s-fs"]
fn the_advice_at_a_quota_moves_the_volume_out_and_leaves_no_twin() {
    let rig = Rig::empty();
    let server = rig.start_s3("default");
    rig.shell(
        "epsfs init s3://pool/v --nodes 3; epsfs mount s3://pool/v mnt
         head -c 1M /dev/urandom > data; cp data mnt; epsfs unmount mnt",
    )
    .ok();
    server.ask_proxy("at_quota=1");
    let mut advised = "s3://pool/v 0".to_owned();
    for step in 0..2 {
        let said = rig.shell(&format!("epsfs replace {advised} new{step}")).exits(1).err();
        assert!(said.contains("Raise the bucket's quota"), "{said}");
        assert!(!said.to_lowercase().contains("delete files"), "{said}");
        let (_, command) = said.split_once("run: epsfs replace ").unwrap();
        advised = command.split_once(" NEW-DIR").unwrap().0.into();
    }
    rig.shell(&format!("epsfs replace {advised} new2")).ok();
    server.ask_proxy("at_quota=0");
    rig.shell("epsfs mount s3://pool/v mnt").exits(1);
    server.ask_proxy("refuse_all=1");
    rig.shell("epsfs status new0 --check; epsfs extract new2 out; cmp data out/data").ok();
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_download_that_has_enough_with_a_local_node_asks_no_server() {
    let rig = Rig::empty();
    let server = rig.start_s3("default");
    rig.shell(&format!(
        "epsfs init --parity 1 --node local --node s3://pool/one/a --node s3://pool/two/a
         epsfs mount local mnt; head -c 1M /dev/urandom > data; cp data mnt; epsfs unmount mnt
         mkdir saved; cp -r {}/one/a saved",
        server.bucket.display()
    ))
    .ok();
    server.ask_proxy("");
    rig.shell("epsfs extract saved/a out; cmp data out/data").ok();
    let counts = server.ask_proxy("");
    assert!(["GET", "HEAD", "LIST"].iter().all(|it| counts[it].is_null()), "{counts}");
    rig.shell("epsfs repair saved/a").fails(1, "can only be read there");
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_read_gives_up_on_a_failing_server_and_only_a_lost_object_is_rebuilt() {
    let (mut rig, server) = in_bucket("--nodes 3");
    let data = noise(1, 3 * MIB);
    rig.mount("");
    write_synced(&rig.at("file"), &data).unwrap();
    let read_errors = |rig: &Rig| {
        let nodes = rig.status()["nodes"].as_array().unwrap().clone();
        Vec::from_iter(nodes.iter().map(|node| node["errors"]["read"].as_u64().unwrap() > 0))
    };
    for (fault, is_readable, blamed) in [
        ("fail_reads", false, [false; 3]),
        ("lose_shards", true, [true, false, false]),
        // Some servers keep small objects apart, and can still give those.
        ("fail_shards", false, [true; 3]),
    ] {
        rig.remount("node_timeout=2s,repair=off");
        server.ask_proxy(&format!("{fault}=1"));
        if is_readable {
            assert!(fs::read(rig.at("file")).unwrap() == data, "{fault}");
            if read_errors(&rig) == [false; 3] {
                // The read has found the node slow, and has decoded around it before the last
                // retry. A scrub waits for every answer.
                rig.command(EPSFS).arg("scrub").arg(&rig.mnt).output().unwrap();
            }
        } else {
            let read = fs::File::open(rig.at("file")).unwrap().read_exact(&mut [0; 4096]);
            assert_eq!(read.unwrap_err().raw_os_error(), Some(libc::EIO), "{fault}");
        }
        let counts = server.ask_proxy(&format!("{fault}=0"));
        assert!(number(&counts["GET"]) < 1500.0, "{fault}: {counts}");
        assert_eq!(read_errors(&rig), blamed, "{fault}");
        wait_for("a repair", || {
            rig.command(EPSFS).arg("repair").arg(&rig.mnt).output().unwrap().status.success()
        });
        rig.await_state("healthy");
        assert!(fs::read(rig.at("file")).unwrap() == data, "{fault}");
    }
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_downloaded_bucket_and_an_uploaded_pool_are_read_and_never_changed() {
    let mut rig = Rig::empty();
    let server = rig.start_s3("default");
    let bucket = server.bucket.display();
    let copy_down = format!("mv {bucket}/v down; rm -r down/node-01");
    let copy_up = format!("mv local {bucket}/up; rm -r {bucket}/up/node-01");
    for (original, copying, copy, files) in [
        ("s3://pool/v".into(), copy_down, "down", rig.dir.join("down")),
        (rig.dir.join("local"), copy_up, "s3://pool/up", server.bucket.join("up")),
    ] {
        rig.pool = original;
        rig.init("--nodes 4 --parity 1");
        rig.mount("");
        populate(&rig.mnt, 2 * MIB);
        write_synced(&rig.at("journaled"), b"kept").unwrap();
        let before = describe(&rig.mnt);
        rig.kill();
        rig.shell(&copying).ok();
        let stored = || Vec::from_iter(walk(&files).into_iter().map(|it| (fs::read(&it).ok(), it)));
        let as_copied = stored();

        rig.shell(&format!("epsfs extract {copy} out; grep kept out/journaled; rm -r out")).ok();
        for command in [format!("mount {copy} mnt"), format!("repair {copy}")] {
            rig.shell(&format!("epsfs {command}")).fails(1, "can only be read there");
        }
        rig.shell(&format!("epsfs init {copy}")).exits(1);
        rig.shell(&format!("epsfs mount {copy} mnt -o ro")).ok();
        assert_eq!(describe(&rig.mnt), before);
        rig.shell("epsfs unmount mnt").ok();
        assert!(stored() == as_copied, "{copy}");
    }
}
