//! What an inode has beyond `stat`: file handles, birth and access times, and flags.

use std::fs;
use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::*;
use crate::rig::{uncache, write_synced};

/// A `struct file_handle` that can hold 32 bytes.
type Handle = [u32; 10];

fn handle_of(path: &Path) -> Handle {
    let (mut handle, mut mount): (Handle, i32) = ([32, 0, 0, 0, 0, 0, 0, 0, 0, 0], 0);
    let path = std::ffi::CString::new(path.as_os_str().as_bytes()).unwrap();
    // SAFETY: the handle has the room that it says it has.
    let result = unsafe {
        libc::syscall(
            libc::SYS_name_to_handle_at,
            libc::AT_FDCWD,
            path.as_ptr(),
            &raw mut handle,
            &raw mut mount,
            0,
        )
    };
    assert_eq!(result, 0);
    handle
}

fn open_handle(rig: &Rig, handle: Handle) -> Result<File, i32> {
    let top = File::open(&rig.mnt).unwrap();
    // SAFETY: the call only reads the handle, and returns a new descriptor.
    unsafe {
        match libc::syscall(
            libc::SYS_open_by_handle_at,
            top.as_raw_fd(),
            &raw const handle,
            libc::O_CLOEXEC,
        ) {
            ..0 => Err(std::io::Error::last_os_error().raw_os_error().unwrap()),
            descriptor => Ok(File::from_raw_fd(descriptor as i32)),
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_handle_outlives_the_mount_and_never_names_another_file() {
    let mut rig = small_volume("");
    rig.shell("mkdir -p mnt/a/b; echo kept > mnt/a/b/f; touch mnt/gone").ok();
    let [file, directory, gone] = ["a/b/f", "a/b", "gone"].map(|name| handle_of(&rig.at(name)));
    fs::remove_file(rig.at("gone")).unwrap();
    rig.remount("");
    let mut text = String::new();
    open_handle(&rig, file).unwrap().read_to_string(&mut text).unwrap();
    let found = open_handle(&rig, directory).unwrap();
    assert_eq!(
        fs::read_link(format!("/proc/self/fd/{}", found.as_raw_fd())).unwrap(),
        rig.at("a/b")
    );
    assert_eq!((&*text, open_handle(&rig, gone).err()), ("kept\n", Some(libc::ESTALE)));
    drop(found);

    // The crash must come before the commit, which a busy machine may not manage at once.
    let has_reused = (0..20).any(|round| {
        let (lost, new) = (rig.at(format!("lost-{round}")), rig.at(format!("new-{round}")));
        let number = File::create(&lost).unwrap().metadata().unwrap().ino();
        let handle = handle_of(&lost);
        rig.kill();
        rig.mount("");
        write_synced(&new, b"another").unwrap();
        let is_reused = fs::metadata(&new).unwrap().ino() == number;
        if is_reused {
            assert_eq!(open_handle(&rig, handle).err(), Some(libc::ESTALE));
            rig.remount("");
            assert_eq!(open_handle(&rig, handle).err(), Some(libc::ESTALE));
        }
        is_reused
    });
    assert!(has_reused);
}

#[test]
fn a_birth_time_stays() {
    let mut rig = small_volume("");
    let file = File::create(rig.at("f")).unwrap();
    let born = file.metadata().unwrap().created().unwrap();
    assert!(born.elapsed().unwrap_or_default() < Duration::from_secs(100));
    file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
    drop(file);
    fs::rename(rig.at("f"), rig.at("g")).unwrap();
    rig.remount("");
    assert_eq!(fs::metadata(rig.at("g")).unwrap().created().unwrap(), born);
    assert!(fs::metadata(&rig.mnt).unwrap().created().unwrap() <= born);
}

#[test]
fn reading_moves_the_access_time_only_if_asked() {
    let mut rig = small_volume("");
    rig.shell("cd mnt; mkdir d; echo x > f; touch -a -d @5 d f").ok();
    let read = |rig: &Rig| {
        uncache(&rig.at("f"));
        assert_eq!(
            (fs::read(rig.at("f")).unwrap().len(), rig.at("d").read_dir().unwrap().count()),
            (2, 0)
        );
        ["f", "d"].map(|name| fs::metadata(rig.at(name)).unwrap().accessed().unwrap())
    };
    let old = SystemTime::UNIX_EPOCH + Duration::from_secs(5);
    assert_eq!(read(&rig), [old; 2]);
    rig.remount("relatime");
    let moved = read(&rig);
    assert!(moved.iter().all(|time| *time > old));
    std::thread::sleep(Duration::from_millis(1100));
    rig.remount("relatime");
    assert_eq!(read(&rig), moved);
    rig.remount("strictatime");
    assert!(read(&rig).iter().zip(moved).all(|(time, before)| *time > before));
}

#[test]
#[ignore = "needs root, attr and e2fsprogs"]
fn flags_are_enforced_or_refused() {
    let mut rig = small_volume("allow_other");
    rig.shell(
        "cd mnt; mkdir fixed log; echo x | tee f other fixed/f log/f; chattr +i f fixed; chattr +ad log
         exec 3<> other; for flag in +i +a; do if chattr $flag other; then exit 1; fi; done; exec 3>&-
         exec 3>> other; chattr +i other; if echo y >&3; then exit 1; fi; chattr -i other",
    )
    .ok();
    rig.remount("allow_other");
    rig.shell_with_users(
        r#"cd mnt; test "$(lsattr -d f fixed log other | cut -d ' ' -f 1 | tr -d - | xargs)" = 'i i ad'
           for command in 'echo y >> f' 'truncate -s 0 f' 'rm -f f' 'mv f g' 'mv other f' 'ln f g' 'chmod 0 f' \
               'touch f' 'setfattr -n user.a f' 'touch fixed/g' 'rm fixed/f' 'mv other fixed' 'mv fixed/f g' \
               'rm log/f' 'mv log/f log/g' 'mv other log/f' 'mv log g' 'chown 1 log'; do
             if sh -c "$command" 2> ../refusal; then echo "$command" >&2; exit 1; fi
             grep -q 'not permitted' ../refusal
           done
           echo y >> fixed/f; touch log log/g; lsattr log/g | grep '^-*d-* '; test $(cat f) = x
           chown nobody other; if user chattr +i other; then exit 1; fi
           chattr -i f fixed; chattr -a log; rm -r f fixed log"#,
    )
    .ok();
}

#[test]
#[ignore = "needs root and e2fsprogs"]
fn an_append_only_file_only_grows() {
    let mut rig = small_volume("");
    rig.shell("echo one > mnt/log; chattr +a mnt/log; echo two >> mnt/log").ok();
    rig.remount("");
    rig.shell(
        r#"cd mnt; echo three >> log
           for command in 'echo x > log' 'echo x 1<> log' 'truncate -s 1 log' 'rm -f log' 'mv log g' 'chmod 0 log'; do
             if sh -c "$command" 2> ../refusal; then echo "$command" >&2; exit 1; fi
             grep -q 'not permitted' ../refusal
           done"#,
    )
    .ok();
    let file = File::options().append(true).open(rig.at("log")).unwrap();
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    assert_eq!(rustix::fs::fallocate(&file, punch, 0, 1), Err(Errno::PERM));
    rustix::fs::fcntl_setfl(&file, rustix::fs::OFlags::empty()).unwrap();
    assert_eq!(rustix::io::pwrite(&file, b"x", 0), Err(Errno::PERM));
    let mappable = File::options().read(true).append(true).open(rig.at("log"));
    assert_eq!(mappable.unwrap_err().raw_os_error(), Some(libc::EPERM));
    assert_eq!(fs::read(rig.at("log")).unwrap(), b"one\ntwo\nthree\n");
}
