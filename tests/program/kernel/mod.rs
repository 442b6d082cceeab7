//! What the kernel's caches and requests ask of a mount: durability, times and privileges.

mod acls;
mod aio;
mod durability;
mod filling;
mod inodes;
mod listings;
mod mappings;
mod privileges;
mod reserving;
mod restoring;
mod stacking;
mod starting;
mod sync;
mod times;
mod waiting;

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::rig::Rig;

/// A volume that is quick to mount again.
fn small_volume(options: &str) -> Rig {
    let mut rig = Rig::new("--nodes 4 --parity 1");
    rig.mount(options);
    rig
}

fn open(path: &Path, flags: i32) -> File {
    File::options().read(true).write(true).custom_flags(flags).open(path).unwrap()
}

fn map(path: &Path) -> memmap2::MmapMut {
    // SAFETY: no test changes a file in another way while it uses a mapping of it.
    unsafe { memmap2::MmapMut::map_mut(&open(path, 0)) }.unwrap()
}

/// Shell functions that run a command as an ordinary user, and expect a command to be refused.
const AS_NOBODY: &str = r#"
    nobody() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
    refused() { if "$@" 2> refusal; then exit 1; fi; grep -q 'Permission denied' refusal; }
    chmod 755 ."#;
