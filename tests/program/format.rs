//! The stored volumes of each format version, which every release must open and repair.

use std::fs;

use crate::rig::*;

#[test]
fn version_1_opens_and_repairs() {
    let volumes = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/volumes");
    for code in CODES {
        let mut rig = Rig::empty();
        rig.shell(&format!("tar --no-same-owner -xf '{volumes}/v1/{code}.tar.gz'")).ok();
        let expected = fs::read_to_string(format!("{volumes}/v1/{code}.txt")).unwrap();
        let check = |rig: &Rig| {
            assert_eq!(
                rig.shell(&format!("cd mnt; bash '{volumes}/manifest'")).ok().out(),
                expected
            );
            let mut value = [9; 8];
            assert_eq!(rustix::fs::getxattr(rig.at("hard-link"), "user.kept", &mut value), Ok(2));
            assert_eq!(
                (&value[..2], rustix::fs::listxattr(rig.at("dir"), &mut [0; 64])),
                (&[0, 0xff][..], Ok(0))
            );
        };
        assert!(walk(&rig.pool).iter().any(|path| path.to_string_lossy().contains("journal-")));
        let status = rig.status();
        assert_eq!(
            (status["code"].as_str(), status["last_repair"]["nodes"][0].as_u64()),
            (Some(code), Some(9))
        );
        rig.fsck(0);
        rig.mount("ro");
        check(&rig);
        rig.unmount();

        let shards = [0, 13].map(|node| shard_hashes(&rig.node(node)));
        rig.delete_nodes([0, 13]);
        rig.shell("epsfs repair pool").ok();
        assert!(shards.iter().flatten().all(|(path, hash)| hash_of(path) == *hash));
        rig.delete_nodes(1..6);
        rig.mount("");
        check(&rig);
        rig.await_state("healthy");
        write_synced(&rig.at("new"), b"x").unwrap_or_else(|error| {
            // The stored top directory is root's.
            assert!(
                !rustix::process::geteuid().is_root() && error.raw_os_error() == Some(libc::EACCES)
            );
        });
        rig.unmount();
        rig.fsck(0);
    }
}
