//! Nodes in buckets, on servers that the tests start. `tools/install-server s3s-fs` builds those.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::args;
use crate::rig::*;

pub fn in_bucket(init: &str) -> (Rig, Server) {
    let mut rig = Rig::empty();
    let server = rig.start_s3("default");
    rig.pool = "s3://pool/v".into();
    rig.init(init);
    (rig, server)
}

/// Writes the settings file `other`, which reaches the server without its proxy.
fn configure_bypass(rig: &Rig, server: &Server) {
    let config = fs::read_to_string(rig.dir.join("aws")).unwrap();
    fs::write(rig.dir.join("other"), config.replace(&server.endpoint, &server.bypass)).unwrap();
}

fn states(status: &Value) -> Vec<&str> {
    status["nodes"].as_array().unwrap().iter().map(|node| node["state"].as_str().unwrap()).collect()
}

#[test]
#[ignore = "needs s3s-fs"]
fn two_emptied_prefixes_are_rebuilt_together_and_an_idle_mount_asks_little() {
    let (mut rig, server) = in_bucket("");
    rig.mount("");
    populate(&rig.mnt, 40 * MIB);
    let before = describe(&rig.mnt);
    rig.remount("scrub=1s");
    std::thread::sleep(Duration::from_secs(3));
    wait_for("the end of the mount's own work", || {
        server.requests();
        std::thread::sleep(Duration::from_secs(2));
        server.requests() == 0
    });
    std::thread::sleep(Duration::from_secs(5));
    assert_eq!((server.requests(), &rig.status()["last_scrub"]), (0, &Value::Null));
    assert!(rig.shell("epsfs fsck s3://pool/v/node-04").exits(8).err().contains("it is mounted"));

    ["v/node-03", "v/node-07"].iter().for_each(|prefix| server.empty(prefix));
    let status = rig
        .await_status("the repair", |it| it["last_repair"].is_object() && it["state"] == "healthy");
    let (report, counts) = (&status["last_repair"], server.ask_proxy(""));
    assert_eq!(report["nodes"], json!([3, 7]));
    assert!(
        (1.0..1.05).contains(&(number(&counts["bytes down"]) / number(&report["read_bytes"]))),
        "{counts}"
    );
    assert!(
        (0.0..200.0).contains(&(number(&counts["GET"]) - number(&report["read_requests"]))),
        "{counts}"
    );
    rig.remount("scrub=1s,scrub_buckets");
    rig.await_status("a scrub", |it| it["last_scrub"]["read_bytes"].as_u64() > Some(50_000_000));
    rig.unmount();

    let [exact, bridged] = ["0", "1M"].map(|gap| {
        ["v/node-03", "v/node-07"].iter().for_each(|prefix| server.empty(prefix));
        rig.shell(&format!("epsfs repair s3://pool/v/node-00 --gap {gap} --json")).ok().json()
    });
    let requests = [&exact, report, &bridged].map(|it| number(&it["read_requests"]));
    assert!(requests[2] < requests[0] / 4.0 && requests[1] <= requests[0], "{requests:?}");
    assert!(number(&bridged["read_bytes"]) > number(&exact["read_bytes"]));
    rig.fsck(0);
    (0..5).for_each(|node| server.empty(&format!("v/node-{:02}", 2 * node)));
    rig.mount("ro");
    assert_eq!(describe(&rig.mnt), before);
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_volume_mixes_directories_and_accounts_and_keeps_no_credentials() {
    let mut rig = Rig::empty();
    let (near, far) = (rig.start_s3("default"), rig.start_s3("far"));
    rig.shell("epsfs init --parity 2 --size 200M --node=pool/node-0{0,1} --node=s3://pool/{a,b} --node s3://far@pool/a/").ok();
    rig.mount("");
    populate(&rig.mnt, 10 * MIB);
    let before = describe(&rig.mnt);
    rig.shell("epsfs add mnt s3://far@pool/b --size 300M; epsfs add mnt s3://pool/a --size 400M")
        .ok();
    rig.shell("epsfs replace mnt 0 s3://far@pool/c")
        .fails(1, "shares a disk or a server with nodes 4, 5");
    rig.shell(
        "epsfs replace mnt 0 s3://far@pool/c --force; epsfs replace mnt s3://pool/b pool/node-09
         epsfs remove mnt s3://far@pool/a; epsfs snapshot create mnt one",
    )
    .ok();
    assert_eq!(walk(&far.bucket.join("a")).iter().find(|path| path.is_file()), None);
    rig.unmount();
    rig.pool = "s3://far@pool/b:s3://pool/a".into();
    rig.fsck(0);
    rig.mount("");
    let status = rig.status();
    let size = |index| {
        status["nodes"].as_array().unwrap().iter().find(|it| it["index"] == index).unwrap()["total_bytes"].clone()
    };
    assert_eq!([2, 5].map(size), [400 * MIB, 300 * MIB].map(Value::from));
    assert!(number(&status["available_bytes"]) > 500e6 && status["state"] == "healthy");

    signal(near.pid, Signal::KILL);
    fs::remove_dir_all(rig.dir.join("pool/node-09")).unwrap();
    rig.await_status("the server to be missed", |it| states(it).contains(&"offline"));
    uncache(&rig.at("large"));
    assert_eq!(describe(&rig.mnt), before);
    rig.unmount();
    let stored = [walk(&near.bucket), walk(&far.bucket), walk(&rig.dir.join("pool"))].concat();
    let texts =
        stored.iter().flat_map(fs::read).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    for text in texts.chain([rig.log(), status.to_string()]) {
        assert!(
            [&near.key, &near.secret, &far.key, &far.secret]
                .iter()
                .all(|secret| !text.contains(*secret))
        );
    }
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_bucket_of_a_given_size_fills_up_and_empties() {
    let (mut rig, server) = in_bucket("--nodes 3 --size 16M");
    rig.mount("");
    let error = write_synced(&rig.at("large"), &noise(1, 40 * MIB)).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    rig.remount("");
    assert!(
        (12 * MIB..16 * MIB).contains(&(disk_usage(&server.bucket.join("v/node-00")) as usize))
    );
    fs::remove_file(rig.at("large")).unwrap();
    write_synced(&rig.at("next"), &noise(2, 10 * MIB)).unwrap();
    fs::remove_file(rig.at("next")).unwrap();
    wait_for("the space", || disk_usage(&server.bucket) < MIB as u64);
}

#[test]
#[ignore = "needs s3s-fs"]
fn what_is_wrong_with_a_bucket_is_named_and_nothing_foreign_is_touched() {
    let mut rig = Rig::empty();
    let (near, far) = (rig.start_s3("default"), rig.start_s3("far"));
    fs::create_dir_all(near.bucket.join("taken/node-01")).unwrap();
    fs::write(near.bucket.join("taken/node-01/theirs"), "x").unwrap();
    for (command, complaint) in [
        ("epsfs init s3://pool/taken", "\"theirs\""),
        ("epsfs init s3://absent/v", "no such bucket"),
        ("epsfs init s3://nobody@pool/v", "no credentials"),
        ("epsfs init 's3://key:secret@pool/v'", "s3://BUCKET/PREFIX"),
        ("epsfs status 's3://key:a/secret@pool/v'", "s3://BUCKET/PREFIX"),
        (&format!("epsfs init {}/pool/v", near.endpoint), "s3://BUCKET/PREFIX"),
        ("epsfs init pool --size 1G", "--size is for"),
        (
            "AWS_ACCESS_KEY_ID=default-key AWS_SECRET_ACCESS_KEY=wrong epsfs init s3://pool/v",
            "refuses the credentials",
        ),
        ("epsfs status s3://pool/v", "not an epsfs volume"),
    ] {
        assert!(!rig.shell(command).fails(1, complaint).err().contains("secret"));
    }
    assert_eq!(walk(&near.bucket).iter().filter(|path| path.is_file()).count(), 1);

    rig.shell("epsfs init --node=pool/node-0{0,1,2} --node s3://pool/v").ok();
    let reason = |variables: &str| {
        let status = rig.shell(&format!("{variables} epsfs status pool --json")).ok().json();
        assert_eq!(states(&status), ["online", "online", "online", "offline"]);
        status["nodes"][3]["reason"].as_str().unwrap().to_owned()
    };
    assert!(
        reason("AWS_ACCESS_KEY_ID=default-key AWS_SECRET_ACCESS_KEY=wrong")
            .contains("refuses the credentials")
    );
    // The label names the server, but that alone must send no request there.
    near.requests();
    assert!(
        reason("AWS_CONFIG_FILE=/dev/null AWS_ACCESS_KEY_ID=a AWS_SECRET_ACCESS_KEY=b")
            .contains("no server is configured")
    );
    assert!(reason("AWS_PROFILE=far").contains("another server is configured"));
    rig.shell("AWS_PROFILE=far epsfs repair pool").exits(1);
    assert_eq!((near.requests(), walk(&far.bucket)), (0, vec![]));

    fs::write(near.bucket.join("v/theirs"), "x").unwrap();
    fs::write(near.bucket.join("v/shards/theirs"), "x").unwrap();
    rig.mount("");
    populate(&rig.mnt, MIB);
    epsfs(args!["scrub", rig.mnt]).ok();
    assert!(near.bucket.join("v/theirs").exists() && near.bucket.join("v/shards/theirs").exists());
    signal(near.pid, Signal::STOP);
    write_synced(&rig.at("beside a hung server"), &noise(1, 2 * MIB)).unwrap();
    rig.await_status("the hang", |it| states(it)[3] != "online");
    signal(near.pid, Signal::CONT);
    rig.await_state("healthy");
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_second_writer_is_kept_out_and_a_long_listing_is_read_to_its_end() {
    let (mut rig, server) = in_bucket("--nodes 3");
    rig.mount("");
    populate(&rig.mnt, MIB);
    // The second writer sees neither the first one's lock nor its socket, as if it were on another
    // machine.
    let config = fs::read_to_string(rig.dir.join("aws")).unwrap();
    fs::write(rig.dir.join("other"), config.replace("127.0.0.1", "localhost")).unwrap();
    rig.shell("AWS_CONFIG_FILE=other epsfs repair s3://pool/v/node-00:s3://pool/v/node-01")
        .fails(1, "in use");
    // On another server, the address is not this mount's.
    rig.start_s3("far");
    rig.shell("AWS_PROFILE=far epsfs status s3://pool/v").fails(1, "not an epsfs volume");
    assert_eq!(
        rig.shell("epsfs status s3://pool/v --json").ok().json()["mount_point"],
        json!(rig.mnt)
    );
    write_synced(&rig.at("after"), &noise(1, 2 * MIB)).unwrap();
    rig.unmount();
    let shards = server.bucket.join("v/node-00/shards");
    (0..1200).for_each(|name| fs::write(shards.join(format!("0-{name}")), "").unwrap());
    let status = rig.status();
    assert_eq!(
        (&status["state"], &status["nodes"][0]["lacking_shards"]),
        (&json!("healthy"), &json!(0))
    );
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_kill_loses_nothing_synced_while_requests_are_dropped_delayed_repeated_and_throttled() {
    let mut rig = Rig::empty();
    let server = rig.start_s3("default");
    let key = rig.dir.join("aws");
    rig.pool = "s3://pool/v".into();
    rig.init(&format!("--nodes 6 --encrypt --key-file {}", key.display()));
    server.ask_proxy("faults=0.05");
    let (synced, content) =
        (AtomicUsize::new(0), |name: usize| noise(name as u64, [300, 9000, 1200 << 10][name % 3]));
    for round in 1..=4 {
        rig.mount(&format!("key_file={}", key.display()));
        for name in 0..synced.load(SeqCst) {
            assert!(fs::read(rig.at(name.to_string())).unwrap() == content(name), "{name}");
        }
        let mnt = rig.mnt.clone();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while let name = synced.load(SeqCst)
                    && write_synced(&mnt.join(name.to_string()), &content(name)).is_ok()
                {
                    synced.fetch_add(1, SeqCst);
                }
            });
            wait_for("some syncs", || synced.load(SeqCst) >= 13 * round);
            rig.kill();
        });
    }
    let counts = server.ask_proxy("faults=0");
    assert!(
        ["dropped", "late", "lost by the gateway", "repeated", "throttled"]
            .iter()
            .all(|fault| counts[fault].is_u64()),
        "{counts}"
    );
    Ran::of(rig.command(EPSFS).args(args!["fsck", rig.pool, "--key-file", key])).ok();
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_server_that_refuses_reads_is_not_taken_for_damage() {
    let (mut rig, server) = in_bucket("--nodes 3");
    rig.mount("");
    write_synced(&rig.at("sealed"), &noise(1, 2 * MIB)).unwrap();
    server.ask_proxy("refuse_shards=1");
    let report = epsfs(args!["scrub", rig.mnt, "--json"]).exits(1).json();
    assert!(report["faults_found"] != 0 && report["faults_healed"] == 0, "{report}");
    server.ask_proxy("refuse_shards=0");
    rig.await_state("healthy");
    write_synced(&rig.at("journaled"), b"kept").unwrap();
    rig.kill();
    server.ask_proxy("refuse_journals=1");
    rig.shell("epsfs mount s3://pool/v mnt").fails(1, "ExpiredToken");
    rig.shell("epsfs fsck s3://pool/v --repair --accept-loss").fails(4, "ExpiredToken");
    server.ask_proxy("refuse_journals=0&fail_frames=1");
    rig.shell("epsfs mount s3://pool/v mnt").fails(1, "the server has failed");
    server.ask_proxy("fail_frames=0");
    rig.mount("");
    assert_eq!(fs::read(rig.at("journaled")).unwrap(), b"kept");
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_second_address_of_a_prefix_is_not_taken_for_another_place() {
    let (mut rig, _server) = in_bucket("--nodes 3");
    let config = fs::read_to_string(rig.dir.join("aws")).unwrap();
    let profile = |name: &str| config.replace("profile default", &format!("profile {name}"));
    let others = profile("same") + &profile("alias").replace("127.0.0.1", "localhost");
    fs::write(rig.dir.join("aws"), config.clone() + &others).unwrap();
    let init = "epsfs init --node=s3://pool/{a,b,c}";
    rig.shell(&format!("{init} --node s3://alias@pool/a")).fails(1, "overlap");
    rig.shell(init).ok();
    rig.mount("");
    for name in ["same", "alias"] {
        rig.shell(&format!("epsfs replace mnt 0 s3://{name}@pool/v/node-00"))
            .fails(1, "do not delete");
        write_synced(&rig.at(name), &noise(1, 2 * MIB)).unwrap();
    }
    rig.unmount();
    rig.fsck(0);
}

#[test]
#[ignore = "needs s3s-fs"]
fn an_upload_that_moves_may_take_longer_than_the_timeout() {
    let (mut rig, server) = in_bucket("--nodes 3");
    rig.mount("node_timeout=3s");
    // This write makes the ballast grow, so that only the second one's pack is counted.
    write_synced(&rig.at("first"), &noise(0, 3 * MIB)).unwrap();
    server.ask_proxy("bytes_per_s=6e5");
    write_synced(&rig.at("file"), &noise(1, 3 * MIB)).unwrap();
    assert!(number(&server.ask_proxy("bytes_per_s=0")["bytes up"]) < 5.0 * MIB as f64);
    assert!(!rig.log().contains("does not answer"), "{}", rig.log());
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_writer_from_whom_the_volume_was_taken_leaves_the_new_one_alone() {
    [false, true].into_iter().for_each(take_over);
}

fn take_over(is_cut_off: bool) {
    let (mut rig, server) = in_bucket("--nodes 4");
    rig.mount("");
    configure_bypass(&rig, &server);
    let token = |path: &PathBuf| {
        Some(path.file_name()?.to_str()?.split_once("holder-")?.1.split_once('-')?.0.to_owned())
    };
    let old = walk(&server.bucket).iter().find_map(token).unwrap();
    if is_cut_off {
        server.ask_proxy("refuse_all=1");
        rig.await_status("the nodes to go", |it| states(it) == ["offline"; 4]);
    }
    rig.shell("mkdir new; AWS_CONFIG_FILE=other epsfs mount s3://pool/v new -o force").ok();
    // The old writer's owner file comes and goes, as it tries to acquire each node again.
    let mut theirs = walk(&server.bucket);
    theirs.retain(|path| token(path).is_some_and(|it| it != old));
    server.ask_proxy("refuse_all=0");
    rig.await_status("the takeover to show", |it| {
        assert!(theirs.iter().all(|path| path.exists()));
        states(it) == ["foreign"; 4]
    });
    write_synced(&rig.dir.join("new/file"), &noise(1, 2 * MIB)).unwrap();
    assert!(theirs.len() == 4 && theirs.iter().all(|path| path.exists()));
    rig.shell("epsfs unmount new").ok();
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_second_address_is_known_though_the_first_takes_no_changes_or_the_second_no_deletions() {
    let rig = Rig::empty();
    let server = rig.start_s3("default");
    let config = fs::read_to_string(rig.dir.join("aws")).unwrap();
    let direct = config.replace("default]", "direct]").replace(&server.endpoint, &server.bypass);
    fs::write(rig.dir.join("aws"), config + &direct).unwrap();
    for (refusal, old, new) in
        [("changes", "pool/x", "direct@pool/x"), ("deletions", "direct@pool/y", "pool/y")]
    {
        rig.shell(&format!("epsfs init --node={refusal}/{{a,b,c,d}} --node s3://{old}")).ok();
        server.ask_proxy(&format!("refuse_{refusal}=1"));
        rig.shell(&format!("epsfs replace {refusal}/a 4 s3://{new}")).fails(1, "do not delete");
        server.ask_proxy(&format!("refuse_{refusal}=0"));
        rig.shell(&format!("epsfs repair {refusal}/a; epsfs fsck {refusal}/a")).ok();
    }
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_bucket_that_keeps_the_old_passphrase_is_named() {
    let rig = Rig::empty();
    let server = rig.start_s3("default");
    rig.shell("for key in a b c; do echo $key > $key; done; epsfs init s3://pool/v --nodes 3 --encrypt --key-file a").ok();
    let change = |keys: &str| {
        let ran = rig.shell(&format!("epsfs passphrase s3://pool/v --json {keys}"));
        ran.ok().json()["nodes_with_old_passphrase"].clone()
    };
    server.ask_proxy("refuse_deletions=1");
    assert_eq!(change("--key-file a --new-key-file b"), json!([0, 1, 2]));
    server.ask_proxy("refuse_deletions=0");
    assert_eq!(change("--key-file b --new-key-file c"), json!([]));
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_takeover_writes_nothing_where_the_old_writers_name_stays() {
    let (mut rig, server) = in_bucket("--nodes 4");
    configure_bypass(&rig, &server);
    rig.shell("mkdir old; AWS_CONFIG_FILE=other epsfs mount s3://pool/v old").ok();
    server.ask_proxy("refuse_deletions=1");
    rig.mount("force");
    assert!(write_synced(&rig.at("refused"), b"x").is_err());
    write_synced(&rig.dir.join("old/kept"), b"x").unwrap();
    rig.kill();
    rig.shell("epsfs unmount old").ok();
    server.ask_proxy("refuse_deletions=0");
    rig.mount("");
    assert_eq!(fs::read(rig.at("kept")).unwrap(), b"x");
}

#[test]
#[ignore = "needs s3s-fs"]
fn short_pages_early_refusals_and_archived_objects_are_taken_for_what_they_are() {
    let (mut rig, server) = in_bucket("--nodes 3");
    server.ask_proxy("odd_listings=1");
    rig.mount("");
    write_synced(&rig.at("first"), &noise(1, 4 * MIB)).unwrap();
    rig.unmount();
    server.ask_proxy("odd_listings=0&archive_shards=1");
    assert!(rig.shell("epsfs fsck s3://pool/v").exits(4).out().contains("archived"));
    server.ask_proxy("archive_shards=0");
    rig.mount("");
    server.ask_proxy("refuse_uploads=1");
    let error = write_synced(&rig.at("second"), &noise(2, 8 * MIB)).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    server.ask_proxy("refuse_uploads=0");
}

#[test]
#[ignore = "needs s3s-fs and openssl"]
fn https_works_with_an_own_certificate_and_says_what_is_wrong_with_one() {
    let rig = Rig::empty();
    let server = rig.start_s3("default");
    let port = server.bypass.rsplit_once(':').unwrap().1.parse().unwrap();
    let [good, named, authority] =
        [("good", "IP:127.0.0.1", "FALSE"), ("named", "DNS:other.invalid", "FALSE"), ("ca", "IP:127.0.0.1", "TRUE")]
            .map(|(name, address, is_authority)| {
                rig.shell(&format!(
                    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
                     -config /dev/null -addext subjectAltName={address} -addext basicConstraints=CA:{is_authority} \
                     -keyout {name}.key -out {name}.pem; cat {name}.key {name}.pem > {name}.both"
                ))
                .ok();
                rig.start_proxy(name, port, &[&format!("--certificate={name}.both")])
            });
    for (scheme, port, bundle, complaint) in [
        ("https", good, "named", "is not trusted; give its issuer's"),
        ("https", named, "named", "is for another name"),
        ("https", authority, "ca", "CA:FALSE"),
        ("https", good, "absent", "No such file"),
        ("https", port, "good", "does not speak TLS"),
        ("http", good, "good", "may expect https://"),
    ] {
        let settings =
            format!("AWS_ENDPOINT_URL={scheme}://127.0.0.1:{port} AWS_CA_BUNDLE={bundle}.pem");
        rig.shell(&format!("{settings} epsfs init s3://pool/v --nodes 3")).fails(1, complaint);
    }

    // The daemon first needs the profile, and its relative paths, after it has left this directory.
    let Server { key, secret, .. } = &server;
    let profile = format!(
        "[profile safe]\nendpoint_url = https://127.0.0.1:{good}\nca_bundle = good.pem\n\
         aws_access_key_id = {key}\naws_secret_access_key = {secret}\n"
    );
    fs::write(rig.dir.join("own"), profile).unwrap();
    rig.shell(
        "export AWS_CONFIG_FILE=own AWS_CA_BUNDLE=named.pem
         epsfs init pool --nodes 3; epsfs mount pool mnt; epsfs add mnt s3://safe@pool/a
         head -c 3M /dev/urandom > data; cp data mnt; epsfs unmount mnt; epsfs fsck pool
         rm -r pool/node-00; epsfs mount pool mnt -o ro; cmp data mnt/data; epsfs unmount mnt",
    )
    .ok();
}

#[test]
#[ignore = "needs s3s-fs"]
fn spans_are_streamed_and_rebuilt_in_little_memory_from_few_bytes() {
    let (mut rig, server) = in_bucket("--nodes 6 --parity 2 --code rs");
    let bytes = noise(1, 72 * MIB);
    rig.mount("memory=2G");
    fs::write(rig.at("large"), &bytes).unwrap();
    rig.unmount();
    let convert =
        || rig.shell("EPSFS_MEMORY=2G epsfs convert s3://pool/v --code coupled").ok().out();
    assert!(convert().contains("Rewrote 72.0 MiB"));
    let node = server.bucket.join("v/node-01");
    let header_version = |path: &PathBuf| fs::read(path).unwrap()[8];
    assert!(data_shards(&node).iter().any(|path| header_version(path) == 3), "no spans");
    let shards = shard_hashes(&node);

    server.empty("v/node-01");
    rig.mount("memory=100M,repair=off,maintenance=paused");
    server.ask_proxy("");
    assert!(fs::read(rig.at("large")).unwrap() == bytes);
    let counts = server.ask_proxy("");
    assert!(number(&counts["bytes down"]) < 2.5 * bytes.len() as f64, "{counts}");
    rig.unmount();
    let report = rig.shell("EPSFS_MEMORY=100M epsfs repair s3://pool/v --json").ok().json();
    assert!(number(&report["read_bytes"]) < 0.64 * number(&report["reed_solomon_read_bytes"]));
    assert_eq!(shard_hashes(&node), shards);
}
