//! Other programs notice a restore.

use std::collections::BTreeSet;
use std::fs;
use std::mem::MaybeUninit;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::small_volume;

#[test]
fn a_restored_file_has_its_old_modification_time_and_a_new_change_time() {
    let rig = small_volume("");
    let times = || {
        ["d", "d/changed", "d/untouched"].map(|name| {
            let found = rig.at(name).metadata().unwrap();
            (found.modified().unwrap(), (found.ctime(), found.ctime_nsec()))
        })
    };
    rig.shell(
        "mkdir mnt/d; echo old | tee mnt/d/{changed,untouched}; epsfs snapshot create mnt good",
    )
    .ok();
    let good = times();
    rig.shell("echo spoilt | tee mnt/d/{changed,added}").ok();
    let spoilt = times();
    // This is longer than a tick of the kernel's clock.
    std::thread::sleep(Duration::from_millis(25));
    rig.shell("epsfs snapshot restore mnt good").ok();
    let restored = times();
    assert_eq!(restored.map(|it| it.0), good.map(|it| it.0));
    assert!(restored[0].1 > spoilt[0].1 && restored[1].1 > spoilt[1].1);
    assert_eq!(restored[2], good[2]);
}

#[test]
fn a_watcher_hears_of_each_name_that_a_restore_changes() {
    let mut rig = small_volume("");
    rig.shell(
        "mkdir -p mnt/d/{old-dir,moved}; cd mnt/d; echo old | tee changed deleted untouched moved/f; ln -s x link
         epsfs snapshot create .. good
         echo new | tee changed added; rm deleted link; rmdir old-dir; mkdir new-dir; touch new-dir/f; mv moved away",
    )
    .ok();
    let watcher = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    let kinds = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::CLOSE_WRITE;
    inotify::add_watch(&watcher, rig.at("d"), kinds).unwrap();
    let said = rig.shell("epsfs snapshot restore mnt good").ok().out();
    assert!(said.contains("scan again"), "{said}");

    let (mut buffer, mut heard) = ([MaybeUninit::uninit(); 4096], BTreeSet::new());
    let mut events = inotify::Reader::new(&watcher, &mut buffer);
    while let Ok(event) = events.next() {
        let sign = match event.events() - ReadFlags::ISDIR {
            ReadFlags::CREATE => '+',
            ReadFlags::DELETE => '-',
            _ => '=',
        };
        heard.insert(format!("{sign}{}", event.file_name().unwrap().to_string_lossy()));
    }
    let wanted = "+changed +deleted +link +moved +old-dir -added -away -new-dir =changed =deleted";
    assert_eq!(Vec::from_iter(heard).join(" "), wanted);
    for _ in 0..2 {
        let listed = rig.shell(
            "cd mnt/d; ls | xargs; cat changed deleted moved/f; readlink link; test ! -e added",
        );
        assert_eq!(
            listed.ok().out(),
            "changed deleted link moved old-dir untouched\nold\nold\nold\nx\n"
        );
        assert!(fs::metadata(rig.at("d/new-dir")).is_err());
        rig.remount("");
    }
}

#[test]
#[ignore = "needs root"]
fn a_restore_reaches_the_cached_names_of_a_lazily_unmounted_volume() {
    let script = r#"
        top=$PWD; cd mnt; echo old > gone; epsfs snapshot create "$top/pool" good
        rm gone; echo new > added; test ! -e gone; test -e added
        umount -il "$top/mnt"; (cd "$top"; epsfs snapshot restore pool good)
        test ! -e added; grep old gone"#;
    small_volume("").shell(script).ok();
}
