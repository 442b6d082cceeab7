//! The errors of the command line, beyond those of the volume itself.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use crate::admin::control::CallError;

/// The result of a command: its exit code, or an error that `main` prints.
pub(super) type Outcome = Result<ExitCode, CommandError>;

/// Why a command failed. Each message names the cause and the way out.
#[derive(Debug, thiserror::Error)]
pub(super) enum CommandError {
    #[error(transparent)]
    Volume(#[from] crate::Error),
    #[error(transparent)]
    Option(#[from] BadOption),
    #[error("EPSFS_MEMORY: {0}")]
    MemoryVariable(String),
    /// An error from the mount's daemon, or about it, that is already worded.
    #[error("{0}")]
    Daemon(String),
    #[error(
        "cannot open /dev/fuse: {0}; load the fuse module (`modprobe fuse`), and get access to the \
         device or run as root. A container needs --device /dev/fuse --cap-add SYS_ADMIN"
    )]
    NoFuse(io::Error),
    #[error(
        "cannot mount on {point:?}: {}; users other than root need fusermount3 (package fuse3) and \
         write access to the mount point",
        crate::text::printable(source.to_string().trim())
    )]
    MountRefused { point: PathBuf, source: io::Error },
    #[error("the mount point {0:?} is not a directory; create it with mkdir")]
    NoMountPoint(PathBuf),
    #[error("{0:?} already has a volume mounted; unmount it or choose another mount point")]
    MountPointTaken(PathBuf),
    #[error(
        "the volume is in use: it is mounted on {0:?}; unmount it first (`epsfs status`, `repair` \
         and `scrub` work while it is mounted)"
    )]
    Mounted(PathBuf),
    #[error("no epsfs volume is mounted on {0:?}; `epsfs status` lists the mounted volumes")]
    NotMounted(PathBuf),
    #[error(
        "no volume is mounted; to check an unmounted one, give its pool directory or one of its \
         nodes"
    )]
    NoneMounted,
    #[error("cannot remount {point:?}: {why}")]
    RemountRefused { point: PathBuf, why: String },
    #[error("on_event: {0:?} is not a program that can be run; give its path, without arguments")]
    NoProgram(PathBuf),
    #[error("{0:?} is busy; stop the programs that use it (`fuser -vm` lists them) and try again")]
    Busy(PathBuf),
    #[error(
        "the daemon of {0:?} has died; run `epsfs mount` again, which recovers everything that was \
         synced, or clear the mount point with `epsfs unmount`"
    )]
    DeadMount(PathBuf),
    #[error(
        "the daemon of {0:?} does not answer: it is stopped, frozen or hung. Resume it, or kill it \
         and run `epsfs mount` again, which recovers everything that was synced"
    )]
    Hung(PathBuf),
    #[error(
        "node {0} did not answer when its files were listed, so the volume's health is unknown; \
         check its disk or its connection, and try again"
    )]
    Unlisted(u8),
    #[error(
        "{0:?} is left over from a daemon of this volume that has died, so every access there \
         fails; clear it with `epsfs unmount`, and if it was a bind mount, bind it again"
    )]
    DeadMountBesideLive(PathBuf),
    #[error(
        "a change has been waiting for {seconds} s on {point:?}. If `epsfs status` and the log \
         show no slow node, the daemon is hung: kill it and run `epsfs mount` again, which \
         recovers everything that was synced"
    )]
    ChangeOverdue { point: PathBuf, seconds: u64 },
    #[error(
        "the daemon of {0:?} does not answer this user; run the command as the user who mounted it"
    )]
    Unreachable(PathBuf),
    #[error(
        "the daemon of {point:?} runs another release of epsfs, so this one cannot talk to it; run \
         `epsfs unmount` on that path, and mount the volume again"
    )]
    OtherRelease { point: PathBuf, pid: Option<i32> },
    #[error(
        "{point:?} is unmounted, but its daemon (process {pid}) has not ended; a bind mount or \
         another mount namespace may still hold the volume, so unmount it there too"
    )]
    StillRunning { point: PathBuf, pid: i32 },
    #[error(
        "{name:?} is not a node of this volume; give a number from 0 to {last}, or a path or a \
         serial number that `epsfs status` shows"
    )]
    NoSuchNode { name: PathBuf, last: u8 },
    #[error("{name:?} could mean node {first} or node {second}; give the node's full path")]
    SeveralNodes { name: PathBuf, first: u8, second: u8 },
    #[error(
        "a new pool has from 3 to 16 nodes, not {0}; for up to 255, name each with --node, or add \
         the others afterwards with `epsfs add`"
    )]
    LargePool(usize),
    #[error(
        "the volume has no {0:?}; give paths from its root directory, without \"..\" or symbolic \
         links"
    )]
    NotInVolume(PathBuf),
    #[error("the key file {0:?} must hold a passphrase of 1 byte to 64 KiB")]
    BadKeyFile(PathBuf),
    #[error(
        "the key file {0:?} lies on the volume itself, so nobody could read it after the next \
         unmount; move it elsewhere. Nothing has been changed"
    )]
    KeyOnVolume(PathBuf),
    #[error(
        "the key file {path:?} lies inside the node {node:?}, and would be lost or given away with \
         it; move it elsewhere. Nothing has been changed"
    )]
    KeyInNode { path: PathBuf, node: PathBuf },
    #[error("{0:?} is stored on the volume itself; choose a directory on another disk")]
    NodeOnVolume(PathBuf),
    #[error(
        "{0:?} is a device, and a node is a directory; put a file system on the device if it has \
         none, mount it, and name the mount point"
    )]
    Device(PathBuf),
    #[error("{0:?} is a file, and a node is a directory; name an empty or new directory")]
    File(PathBuf),
    #[error(
        "{0:?} is on the root file system, where this volume has no node. Is the new disk mounted, \
         and is the path spelt right? If you do mean to store a node there, add --force"
    )]
    OnRootFileSystem(PathBuf),
    #[error(
        "{path:?} is on the file system of the pool {pool:?} itself, where this volume has no \
         node. Is the new disk mounted, and is the path spelt right? If you do mean to store a \
         node there, add --force"
    )]
    OnPoolFileSystem { path: PathBuf, pool: PathBuf },
    #[error(
        "{0:?} is a device; name the volume's pool, the directory of one of its nodes, or its \
         mount point. If the device holds a node, mount it first"
    )]
    DeviceAsVolume(PathBuf),
    #[error(
        "some nodes in {pool:?} have disks of their own, but no disk is mounted for {names}, which \
         would lie on the pool's own file system. Mount a disk for each.{fewer_nodes} If you do \
         mean this layout, name each node with --node"
    )]
    PoolPartlyMounted { pool: PathBuf, names: String, fewer_nodes: String },
    #[error("{0:?} does not exist; check the path, and that its disk is mounted")]
    NoSuchPath(PathBuf),
    #[error(
        "no epsfs volume is mounted on {0:?}, and no nodes were found in it. While a volume is not \
         mounted, name its pool or one of its nodes instead of its mount point. If this is the \
         pool, mount its disks"
    )]
    NothingThere(PathBuf),
    #[error(
        "{path:?} lies inside {node:?}, which is a node of another volume; choose a directory \
         beside it"
    )]
    InsideNode { path: PathBuf, node: PathBuf },
    #[error(
        "{path:?} is not a volume, but a path inside the volume that is mounted on {point:?}; if \
         you mean that whole volume, name its mount point"
    )]
    InsideMount { path: PathBuf, point: PathBuf },
    #[error("a passphrase cannot be empty. Nothing has been changed")]
    EmptyPassphrase,
    #[error("the two passphrases differ, so run the command again. Nothing has been changed")]
    PassphrasesDiffer,
    #[error(
        "there is no terminal on which to ask for a new passphrase; name a file that holds it with \
         {0}"
    )]
    NoTerminal(&'static str),
    #[error(
        "--size is for nodes of the form s3://BUCKET/PREFIX; a directory has the size of its disk"
    )]
    SizeWithoutBucket,
    /// Why an import cannot begin, already worded.
    #[error("{0}")]
    Import(String),
    #[error("the demo failed: {0}")]
    Demo(String),
}

/// A mount option that cannot be used, and what is wrong with it.
#[derive(Debug, thiserror::Error)]
#[error("mount option {option:?}: {problem}")]
pub(super) struct BadOption {
    pub option: OsString,
    pub problem: String,
}

impl CommandError {
    /// Converts the failure of a request to the daemon of the mount at `point`.
    pub fn from_call(error: CallError, point: &Path) -> Self {
        match error {
            CallError::Hung => Self::Hung(point.into()),
            CallError::OtherRelease { pid } => Self::OtherRelease { point: point.into(), pid },
            error => Self::Daemon(error.to_string()),
        }
    }
}

impl From<crate::code::Error> for CommandError {
    fn from(error: crate::code::Error) -> Self {
        Self::Volume(error.into())
    }
}
