//! Real programs, whose work must still verify after a remount.

use crate::rig::*;

fn works_and_verifies(work: &str, verify: &str) {
    let mut rig = Rig::mounted("");
    std::fs::create_dir(rig.dir.join("source")).unwrap();
    populate(&rig.dir.join("source"), 3 * MIB);
    rig.shell(work).ok();
    rig.shell(verify).ok();
    rig.remount("");
    rig.shell(verify).ok();
    rig.unmount();
    rig.fsck(0);
}

#[test]
#[ignore = "needs rsync and setfattr"]
fn rsync() {
    works_and_verifies(
        "setfattr -n user.note -v kept source/large source/a; mkfifo source/fifo; rsync -aHX source/ mnt/copy/",
        "test -z \"$(rsync -aHXnic --delete source/ mnt/copy/)\"",
    );
}

#[test]
fn tar() {
    works_and_verifies(
        "truncate -s 1G source/sparse; echo end >> source/sparse; tar --format=posix -cSf all.tar source; tar -xpf all.tar -C mnt",
        "tar -df all.tar -C mnt; test $(du -sk mnt | cut -f1) -lt 5000",
    );
}

#[test]
#[ignore = "needs git"]
fn git() {
    works_and_verifies(
        "git -C source init -q; git -C source add .
         git -C source -c user.name=test -c user.email=test@example.invalid commit -qm all
         git clone -q --no-local source mnt/clone; git -C mnt/clone gc -q",
        "git -C mnt/clone fsck --strict; test -z \"$(git -C mnt/clone status --porcelain)\"",
    );
}

#[test]
#[ignore = "needs sqlite3"]
fn sqlite() {
    works_and_verifies(
        "for mode in wal delete; do
           sqlite3 mnt/$mode.db \"pragma journal_mode=$mode; create table t(a, b); create index i on t(b)\"
           insert() {
             { echo .timeout 60000; for i in $(seq 100); do echo \"insert into t values($i, randomblob(3000));\"; done; } |
               sqlite3 mnt/$mode.db
           }
           insert & insert; wait $!
           sqlite3 mnt/$mode.db 'delete from t where a > 50; vacuum'
         done",
        "for mode in wal delete; do
           test \"$(sqlite3 mnt/$mode.db 'pragma integrity_check; select count(*) from t' | xargs)\" = 'ok 100'
         done",
    );
}

#[test]
fn cargo() {
    works_and_verifies(
        "cargo new -q --vcs none mnt/hello; cd mnt/hello; cargo build -q --offline --target-dir target",
        "cd mnt/hello; target/debug/hello | grep Hello; cargo build -v --offline --target-dir target 2>&1 | grep Fresh",
    );
}

#[test]
#[ignore = "needs qemu-img"]
fn qemu_img() {
    works_and_verifies(
        "cp source/large raw; truncate -s 200M raw; cat source/large >> raw
         qemu-img convert -t none -f raw -O qcow2 raw mnt/disk.qcow2; qemu-img snapshot -c first mnt/disk.qcow2
         qemu-img convert -O raw mnt/disk.qcow2 mnt/disk.raw",
        "qemu-img check mnt/disk.qcow2; qemu-img compare raw mnt/disk.qcow2; cmp raw mnt/disk.raw",
    );
}
