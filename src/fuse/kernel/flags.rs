//! The flags of a mount, and how they are spelled for the kernel.

use std::sync::Arc;

use parking_lot::RwLock;
use rustix::mount::MountFlags;

use crate::volume::AtimeMode;

/// The flags that are in force, which a remount changes. The lock is a leaf.
pub(crate) type SharedFlags = Arc<RwLock<FuseFlags>>;

/// What a mount does about `sync` and `syncfs`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum SyncfsMode {
    /// Detect them through a loop device if possible, and otherwise commit eagerly.
    #[default]
    Preferred,
    /// Detect them through a loop device, or fail to mount.
    Required,
    /// Ignore them.
    Off,
}

/// The mount options that concern the kernel and the handling of its requests.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct FuseFlags {
    pub read_only: bool,
    pub allow_other: bool,
    pub allow_root: bool,
    pub suid: bool,
    pub dev: bool,
    pub no_exec: bool,
    pub no_symfollow: bool,
    pub access_times: AtimeMode,
    pub no_dir_atime: bool,
    pub sync: bool,
    pub dir_sync: bool,
    pub syncfs: SyncfsMode,
}

impl FuseFlags {
    /// Whether the mount must make sure that changes are durable after a `sync`.
    pub fn must_honour_sync(self) -> bool {
        self.syncfs != SyncfsMode::Off && !self.read_only
    }

    /// Returns the flags that any file system takes, each as a word for fusermount3 and as a bit
    /// for mount(2). Some flags about access times have no word: the daemon maintains those times,
    /// so fusermount3 need not know.
    pub fn general(self) -> impl Iterator<Item = (&'static str, MountFlags)> {
        let none = MountFlags::empty();
        let all = [
            (self.read_only, "ro", MountFlags::RDONLY),
            (self.suid, "suid", none),
            (!self.suid, "nosuid", MountFlags::NOSUID),
            (self.dev, "dev", none),
            (!self.dev, "nodev", MountFlags::NODEV),
            (self.no_exec, "noexec", MountFlags::NOEXEC),
            (self.no_symfollow, "nosymfollow", MountFlags::NOSYMFOLLOW),
            (self.access_times == AtimeMode::Never, "noatime", MountFlags::NOATIME),
            (self.access_times == AtimeMode::Relative, "", MountFlags::RELATIME),
            (self.access_times == AtimeMode::Strict, "", MountFlags::STRICTATIME),
            (self.no_dir_atime, "", MountFlags::NODIRATIME),
            (self.sync, "sync", MountFlags::SYNCHRONOUS),
            (self.dir_sync, "dirsync", MountFlags::DIRSYNC),
        ];
        all.into_iter().filter_map(|(is_on, word, flag)| is_on.then_some((word, flag)))
    }

    /// Returns the options that are specific to FUSE. `allow_root` needs the kernel's `allow_other`
    /// too, because without it the kernel keeps out everyone but the mounter.
    pub fn for_fuse(self) -> String {
        let others = if self.allow_other || self.allow_root { ",allow_other" } else { "" };
        format!("subtype=epsfs,default_permissions{others}")
    }
}
