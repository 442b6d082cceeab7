//! Other hosts, other users and other mount namespaces, all on this machine.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use super::{Ran, Rig, mounts_under, wait_for};

/// The options that docs/guide/sharing.md advises.
const SSHFS_OPTIONS: &str = "dir_cache=no";

/// Defines `user` and `stranger`, which run a command as one of two ordinary users. They get a
/// copy of the program that they can reach.
const USERS: &str = r#"
    umask 022; chmod 755 .; [ -e bin ] || install -D "$(command -v epsfs)" bin/epsfs; PATH=$PWD/bin:$PATH
    user() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
    stranger() { setpriv --reuid 1 --regid 1 --clear-groups "$@"; }"#;

/// Prepares a new mount namespace, which must not keep other tests' mounts alive.
const OWN_NAMESPACE: &str = r#"
    { findmnt -rno TARGET | grep /epsfs-test- | grep -vF "$PWD/" | tac || true; } | while read -r point; do umount -cl "$(printf %b "$point")" || true; done
    trap 'umount -l mnt 2>/dev/null || true' EXIT
    mkdir dev; mount -t tmpfs none dev; cp -a /dev/{null,zero,urandom,fuse,fd,loop-control} dev; for i in $(seq 0 99); do mknod dev/loop$i b 7 $i; done; chmod 666 dev/fuse; mount --bind dev /dev"#;

impl Rig {
    /// Mounts `disk` on `point` with sshfs, whose server is at the other end of a socket pair.
    /// Returns the server's process id.
    pub fn mount_sshfs(&self, disk: &Path, point: &Path) -> u32 {
        let options = std::env::var("EPSFS_SSHFS_OPTIONS").unwrap_or(SSHFS_OPTIONS.into());
        let talk = |command: &mut Command, end: UnixStream| {
            self.spawn(
                command.stdin(OwnedFd::from(end.try_clone().unwrap())).stdout(OwnedFd::from(end)),
            )
        };
        let (near, far) = UnixStream::pair().unwrap();
        let source = format!(":{}", disk.display());
        talk(
            Command::new("sshfs").args(["-f", "-o", "passive", "-o", &options, &source]).arg(point),
            near,
        );
        let server = talk(&mut Command::new("/usr/lib/openssh/sftp-server"), far);
        wait_for("sshfs", || !mounts_under(point).is_empty());
        server
    }

    /// Runs a script as `shell` does, as root, with the functions `user` and `stranger` defined.
    pub fn shell_with_users(&self, script: &str) -> Ran {
        self.shell(&format!("{USERS}\n{script}"))
    }

    /// Runs a script as `shell_with_users` does, in a mount namespace of its own, where /dev has
    /// the modes that udev would give it.
    pub fn shell_in_namespace(&self, script: &str) -> Ran {
        fs::write(
            self.dir.join("script"),
            format!("{}{OWN_NAMESPACE}\n{USERS}\n{script}", super::END_JOBS_ON_FAILURE),
        )
        .unwrap();
        self.shell("unshare -m bash -euxo pipefail script")
    }
}
