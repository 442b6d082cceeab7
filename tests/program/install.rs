//! The README's commands, the Debian package, and the system's own ways of mounting.

use std::fs;

use crate::rig::*;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn the_readmes_commands_work() {
    let readme = fs::read_to_string(format!("{CHECKOUT}/README.md")).unwrap();
    let script: String =
        readme.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    // The program under test stands in for the one that cargo would build. This test is part of
    // `cargo test`, and tools/check-installs tries `cargo install`.
    let cargo = r#"cargo() { case "$*" in "run --release -- "*) epsfs "${@:4}";; test | "install --locked --path .") ;; *) false;; esac; }"#;
    let rig = Rig::empty();
    let said = rig
        .shell(&format!(
            "{cargo}; export TMPDIR=$PWD; cp -r '{CHECKOUT}/src' .; rmdir mnt\n{script}"
        ))
        .ok()
        .out();
    assert_eq!(
        (said.matches("nodes 3, 7").count(), said.matches(": clean.").count()),
        (2, 2),
        "{said}"
    );
}

/// Runs a script as root in a mount namespace of its own, where the package is installed.
fn with_the_package(rig: &Rig, script: &str) -> Ran {
    rig.shell(&format!("dpkg-deb -x $(EPSFS='{EPSFS}' '{CHECKOUT}/tools/make-deb' .) deb")).ok();
    rig.shell_in_namespace(&format!(
        "mount -t overlay -o lowerdir=$PWD/deb/usr:/usr none /usr; PATH=/usr/sbin:/usr/bin:$PATH
         {script}"
    ))
}

#[test]
#[ignore = "needs dpkg-dev and lintian"]
fn lintian_finds_no_error_in_the_package() {
    let build = format!("EPSFS='{EPSFS}' '{CHECKOUT}/tools/make-deb' .");
    Rig::empty().shell(&format!("lintian --allow-root --fail-on error $({build}) >&2")).ok();
}

#[test]
#[ignore = "needs root, dpkg-dev and fuse3"]
fn the_helpers_take_the_usual_options_and_wait_for_the_volume_to_close() {
    let rig = Rig::new("--nodes 4");
    let script = r#"
        has() { findmnt -no FSTYPE,OPTIONS mnt | grep -E "$1"; }
        refused() { if "${@:2}" 2> said; then exit 1; fi; grep "$1" said; }
        is_free() { test -z "$(ls pool/*/meta | grep -e journal -e holder)"; }
        mount -t fuse.epsfs pool mnt -o suid,dev,relatime,lazytime,nosymfollow,repair=off; has ' rw,relatime,nosymfollow'
        echo kept > mnt/f; mount -o remount,ro,noexec mnt; has ' ro,noexec'; refused Read-only touch mnt/f
        mount -o remount,rw,sync mnt; has ' rw,noexec.*sync'; touch mnt/f
        refused 'mount it again' mount -o remount,repair=on mnt
        mkdir bound; mount --bind mnt bound; umount bound; test -e mnt/f
        (cd mnt; refused() { if "$@"; then exit 1; fi; }; refused umount ../mnt)
        mount -o remount,strictatime mnt; mount -o remount,exec mnt; if has atime; then exit 1; fi
        mount --bind mnt bound; umount mnt; epsfs status --check bound; echo x > bound/g; umount bound; is_free
        echo "/another $PWD/mnt fuse.epsfs suid,dev 0 0" > fstab; mount -T fstab -t fuse.epsfs pool mnt; has nosuid,nodev
        head -c 20M /dev/urandom > mnt/large; umount -c $PWD/mnt; is_free
        refused unknown mount -t fuse.epsfs pool mnt -o nosuch
        mount -s -t fuse.epsfs pool mnt -o nosuch,ro; refused read-only mount -o remount,rw mnt; umount -l mnt

        echo "$PWD/pool $PWD/mnt fuse.epsfs syncfs 0 0" > fstab; mount -T fstab -a; mount -T fstab -a; umount mnt; is_free
        echo "$PWD/pool $PWD/mnt fuse.epsfs nosyncfs 0 0" > fstab; mount -T fstab -a; mount -T fstab -a; has '^fuse.epsfs'; umount mnt; is_free
        echo "$PWD/pool $PWD/mnt fuse.epsfs suid,allow_other 0 0" > fstab
        mount -T fstab -a; mount -T fstab -a; has '^fuseblk.epsfs +rw,nodev'; test $(findmnt -n mnt | wc -l) = 1
        refused already mount -t fuse.epsfs pool mnt -o ro,syncfs; refused already mount -t fuse.epsfs pool mnt
        mount -o remount,ro mnt; mount -T fstab -va; has ' ro'; mount -o remount,rw mnt
        mount -o remount,noexec mnt; has noexec; grep kept mnt/f; epsfs status mnt; umount mnt; is_free"#;
    with_the_package(&rig, script).ok();
}

#[test]
#[ignore = "needs root, dpkg-dev and fuse3"]
fn the_package_mounts_from_fstab_and_for_an_ordinary_user() {
    let rig = Rig::new("");
    let syslog = std::os::unix::net::UnixDatagram::bind(rig.dir.join("syslog")).unwrap();
    let script = r#"
        ln -s $PWD/syslog /dev/log
        zgrep -q repair_rate /usr/share/man/man1/epsfs-mount.1.gz
        bash -c '. /usr/share/bash-completion/completions/epsfs; complete -p epsfs'
        options() { findmnt -no FSTYPE,OPTIONS mnt; }
        mount -t fuse.epsfs pool mnt; options | grep 'fuseblk.epsfs *rw,nosuid,nodev'; echo kept > mnt/file; chmod 777 mnt; umount mnt

        rm -r pool/node-00
        echo "$PWD/pool $PWD/mnt fuse.epsfs ro,noatime,allow_other,nofail,_netdev,x-systemd.after=a.mount 0 2" > fstab
        FSTAB_FILE=fstab fsck -a $PWD/pool
        mount -T fstab -af; if options; then exit 1; fi
        mount -T fstab -a; mount -T fstab -a; options | grep 'ro,nosuid,nodev,noatime.*allow_other'; umount mnt
        test $(fsck.epsfs -n pool >&2; echo $?) = 4
        test $(fsck.epsfs -y pool >&2; echo $?) = 1
        fsck.epsfs pool
        mount.fuse3 $PWD/pool mnt -t fuse.epsfs -o rw; options | grep nosuid,nodev; epsfs unmount mnt

        chown -R nobody pool mnt
        user epsfs mount pool mnt; user grep kept mnt/file; user touch mnt/new
        epsfs status mnt | grep healthy; user epsfs unmount mnt
        rm -r pool/node-05; epsfs repair pool; user epsfs fsck pool
        user epsfs demo mnt --size 1M"#;
    with_the_package(&rig, script).ok();
    let mut line = [0; 500];
    syslog.set_nonblocking(true).unwrap();
    let len = syslog.recv(&mut line).unwrap();
    let line = String::from_utf8_lossy(&line[..len]);
    assert!(line.starts_with("<30>epsfs[") && line.contains("serving volume"), "{line}");
}
