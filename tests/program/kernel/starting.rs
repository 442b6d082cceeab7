//! A mount can be used in every way as soon as it can be seen.

use crate::rig::*;

#[test]
#[ignore = "needs root"]
fn a_mount_that_has_just_appeared_can_be_unmounted() {
    let script = r#"
        for round in $(seq 10); do
          for use in true 'touch mnt/file'; do
            epsfs mount -f pool mnt & daemon=$!
            until grep -qF " $PWD/mnt fuse" /proc/mounts; do kill -0 $daemon; done
            $use; epsfs unmount mnt; wait $daemon
          done
        done"#;
    Rig::new("--nodes 3").shell_in_namespace(script).ok();
}
