//! The mount as a layer beneath other mounts, as containers use it.

use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;

use rustix::fs::CWD;
use rustix::mount::{MoveMountFlags, OpenTreeFlags};

use super::*;
use crate::rig::wait_for;

#[test]
#[ignore = "needs root"]
fn it_is_an_overlays_upper_layer() {
    let mut rig = small_volume("allow_other");
    let mount = "mount -t overlay none -o lowerdir=low,upperdir=mnt/upper,workdir=mnt/work top";
    rig.shell_with_users(&format!(
        "mkdir -p low/d low/e top mnt/upper mnt/work; echo a | tee low/a low/b low/d/c low/own; chown nobody low/own
         {mount}; mv top/a top/moved; rm -r top/d; mkdir top/d; echo more >> top/b
         user sh -c 'echo mine >> top/own'; umount top
         test \"$(stat -c '%F %t:%T' mnt/upper/a)\" = 'character special file 0:0'"
    ))
    .ok();
    rig.remount("allow_other");
    let listed =
        rig.shell(&format!("{mount}; (cd top; find . | sort | xargs; cat b own); umount top"));
    assert_eq!(listed.ok().out(), ". ./b ./d ./e ./moved ./own\na\nmore\na\nmine\n");
}

#[test]
#[ignore = "needs root and attr"]
fn an_overlay_copies_trusted_attributes_up_for_any_user() {
    small_volume("allow_other")
        .shell_with_users(
            "mkdir top upper; mount -t tmpfs none upper; mkdir upper/{files,work}
             echo a > mnt/f; chown nobody mnt/f; setfattr -n trusted.x -v kept mnt/f
             mount -t overlay none -o lowerdir=mnt,upperdir=upper/files,workdir=upper/work top
             user sh -c 'echo b >> top/f'; getfattr -n trusted.x upper/files/f | grep kept; umount top",
        )
        .ok();
}

#[test]
#[ignore = "needs root, acl and Linux 6.12"]
fn an_idmapped_mount_shifts_owners() {
    let rig = small_volume("allow_other");
    let pid = rig.spawn(Command::new("unshare").args(["--user", "sleep", "300"]));
    let namespace = |pid: &str| std::fs::read_link(format!("/proc/{pid}/ns/user")).unwrap();
    wait_for("the namespace", || namespace(&pid.to_string()) != namespace("self"));
    rig.shell(&format!(
        "echo 0 65534 1 > /proc/{pid}/uid_map; env printf '0 65534 1\\n65534 7 1\\n' > /proc/{pid}/gid_map
         mkdir shifted; echo secret > mnt/f; chmod 600 mnt/f"
    ))
    .ok();
    let users = File::open(format!("/proc/{pid}/ns/user")).unwrap();
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    let tree = rustix::mount::open_tree(CWD, &rig.mnt, flags).unwrap();
    let attributes = [libc::MOUNT_ATTR_IDMAP, 0, 0, users.as_raw_fd() as u64];
    // SAFETY: the call only reads `attributes`, which is a `struct mount_attr`.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            tree.as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            &raw const attributes,
            32usize,
        )
    };
    assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
    rustix::mount::move_mount(tree.as_fd(), "", CWD, rig.dir.join("shifted"), flags).unwrap();
    rig.shell_with_users(
        "user grep secret shifted/f; if user cat mnt/f; then exit 1; fi; user touch shifted/new
         test \"$(stat -c %u shifted/new mnt/new | xargs)\" = '65534 0'
         chown 0:65534 mnt/f; chmod 2644 mnt/f; user setfacl -m m::rx,g::rx shifted/f
         test $(stat -c %a mnt/f) = 654",
    )
    .ok();
    // Another volume still knows its callers, and lets a member of the file's group keep the bit.
    small_volume("allow_other")
        .shell_with_users(
            "touch mnt/f; chown 65534:65534 mnt/f; chmod 2644 mnt/f; user setfacl -m u:1:r mnt/f
             test $(stat -c %a mnt/f) = 2644",
        )
        .ok();
}
