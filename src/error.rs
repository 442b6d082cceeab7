//! What can go wrong with a volume, and the errno that a program sees for it.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use crate::code::{NodeIndex, NodeSet};
use crate::text;

/// The result of an operation on a volume.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation on a volume failed. Each message names the cause and, where there is one,
/// the way out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("invalid argument")]
    Invalid,
    #[error("the file would be too large")]
    TooLarge,
    #[error("too many links")]
    TooManyLinks,
    #[error("no such extended attribute")]
    NoAttribute,
    #[error("operation not permitted")]
    NotPermitted,
    #[error("operation not supported")]
    Unsupported,
    #[error("the volume is full; delete files or snapshots, or add a disk with `epsfs add`")]
    NoSpace,
    #[error(
        "the nodes' disks are out of inodes; remove other programs' files from them, or add a disk \
         with `epsfs add`. Deleting on the volume frees only one inode for each whole pack"
    )]
    NoInodes,
    #[error(
        "the server takes no more uploads, and even a deletion needs one; raise the bucket's quota, \
         make room on the server, or move the full nodes with `epsfs replace`. If a write has just \
         failed, mounting again gives up what was not synced, and may let you delete"
    )]
    QuotaReached,
    #[error(
        "the metadata has filled its part of the memory budget; delete files or snapshots, or give \
         epsfs more memory. `epsfs status` shows the budget"
    )]
    MetadataTooLarge,
    #[error(
        "there is too little memory for this volume; {}",
        match (needed_bytes.div_ceil(1 << 20), is_given) {
            (needed, true) => format!("it needs a budget of about {needed} MiB, so raise memory= or EPSFS_MEMORY"),
            (needed, false) => format!("it needs about {needed} MiB, so add memory or swap, or raise the limit of its cgroup"),
        }
    )]
    TooLittleMemory { needed_bytes: u64, is_given: bool },
    #[error(
        "the memory for this is held by reads and writes that the nodes have not finished; look for \
         slow or absent nodes with `epsfs status`, and try again"
    )]
    MemoryHeld,
    #[error("these disks have too little room for a volume; free some, or choose others")]
    NoRoomToCreate,

    #[error("a snapshot cannot be changed; copy the file out of it")]
    InSnapshot,
    #[error("the file is gone: its snapshot has been deleted, or a restore has replaced it")]
    Stale,
    #[error(
        "{name:?} cannot name a snapshot; give 1 to 255 bytes of text without \"/\" or control \
         characters, other than \".\" and \"..\""
    )]
    BadSnapshotName { name: OsString },
    #[error("there is a snapshot {name:?} already; choose another name, or delete that one first")]
    SnapshotExists { name: OsString },
    #[error("the volume has no snapshot {name:?}; `epsfs snapshot list` shows those that it has")]
    NoSuchSnapshot { name: OsString },
    #[error("a volume has at most {limit} snapshots; delete one first")]
    TooManySnapshots { limit: usize },
    #[error("a schedule keeps at most {limit} snapshots in all; give lower counts")]
    ScheduleTooLong { limit: usize },
    #[error(
        "{} open for writing; end the programs that write (`fuser -vm` on the mount point marks \
         them with F) and try again. Nothing has been changed",
        if *files == 1 { "a file is".into() } else { format!("{files} files are") }
    )]
    OpenForWriting { files: usize },
    #[error(
        "the volume has refused data that programs had written, so a sync or a snapshot \
         would lack it; `epsfs status` shows whether it is full or short of nodes"
    )]
    NotCollected,
    #[error(
        "the restore's records lack {} of room; add a disk, or delete another snapshot or files \
         that are newer than the last one. They must come to more than that, so check first that \
         there is enough to delete. Nothing has been changed",
        text::size(*lacking_bytes)
    )]
    NoRoomToRestore { lacking_bytes: u64 },

    #[error(
        "the volume is encrypted, and this takes its passphrase; run the command on a terminal, or \
         name a file that holds it with --key-file (for a mount, -o key_file=FILE)"
    )]
    KeyNeeded,
    #[error("that is not the volume's passphrase. Nothing has been changed")]
    WrongKey,
    #[error(
        "the volume is not encrypted, and takes no passphrase; to encrypt its files, copy them to a \
         volume made with `epsfs init --encrypt`"
    )]
    NotEncrypted,
    #[error("the change was cut short, so keep both passphrases until one has been tried: {cause}")]
    PassphraseInDoubt { cause: String },

    #[error("the volume is open read-only")]
    ReadOnly,
    #[error("the volume is being closed")]
    Closing,
    #[error(
        "this machine is short of descriptors, memory or threads ({0}); raise the limit (see \
         `ulimit`) or end other work. The disks are not at fault"
    )]
    Short(io::Error),
    #[error(
        "writing takes {needed} nodes and {writable} can be written; \
         bring nodes back or run `epsfs repair`; for dead disks, `epsfs replace` or `epsfs remove`"
    )]
    NoQuorum { writable: usize, needed: usize },
    #[error(
        "too few nodes are here to rule out newer data on the others; bring them back, \
         or run `epsfs repair` to go on from what is here"
    )]
    MaybeStale,
    #[error("a node holds newer data than this mount has seen; unmount and mount again")]
    Superseded,
    #[error(
        "the nodes hold different states of the volume, as when some are put back from a copy: \
         {states}. Nothing has been changed. To look at the state of a node N, run `epsfs extract \
         --choose N` or mount with `-o ro,choose=N`. To keep it and give up the others, run `epsfs \
         repair VOLUME --choose N`"
    )]
    SeveralStates { states: String },
    #[error(
        "the state of node {node} may not be whole, so choosing it may lose files: {states}. \
         Nothing has been changed. `epsfs extract --choose {node}` shows what can be read of it. Bring \
         back more of its nodes, choose another, or add --accept-loss"
    )]
    IncompleteState { node: u8, states: String },
    #[error(
        "node {node} is absent or has no sound root, so it has no state to choose; name another"
    )]
    NoState { node: u8 },
    #[error("the volume is mounted in another state than that node's; unmount it, and then choose")]
    ChoiceWhileMounted,
    #[error("too few sound shards of segment {segment:x} are left; bring missing nodes back")]
    Unreadable { segment: u64 },

    #[error(
        "{path:?} is not an epsfs volume; name the pool directory or one of its nodes, \
         or make a volume with `epsfs init`"
    )]
    NotAVolume { path: PathBuf },
    #[error(
        "{path:?} is a volume that has been copied between a bucket and a directory, and can only \
         be read there; use `epsfs extract` or `mount -o ro`, or copy it back"
    )]
    CopiedVolume { path: PathBuf },
    #[error("{path:?} holds nodes of several volumes; name one node directory instead")]
    SeveralVolumes { path: PathBuf },
    #[error(
        "{path:?} has format version {version} and this epsfs reads version {supported}; \
         upgrade epsfs"
    )]
    NewerFormat { path: PathBuf, version: u32, supported: u32 },
    #[error("{path:?} uses the feature {feature:?}, which this epsfs does not know; upgrade epsfs")]
    UnknownFeature { path: PathBuf, feature: String },
    #[error(
        "the volume is in use: another process holds {path:?}; \
         unmount it or let the other command finish"
    )]
    InUse { path: PathBuf },
    #[error(
        "the volume is in use: {holder} has it, or has not closed it; unmount it there. If that \
         process is gone for certain, mount with `-o force`, or run `epsfs repair --force`"
    )]
    Held { holder: String },
    #[error("{}", too_few(*found, *needed, text::nodes(absent.iter())))]
    TooFewNodes { found: usize, needed: usize, absent: NodeSet },
    /// Takes the place of `TooFewNodes` where a node's number is too high for a `NodeSet`.
    #[error("{}", too_few(*found, *needed, text::nodes(absent)))]
    TooFewMembers { found: usize, needed: usize, absent: Vec<u8> },
    #[error("{}", damaged_journal(text::nodes(mirrors.iter())))]
    JournalDamaged { mirrors: NodeSet },
    /// Takes the place of `JournalDamaged` likewise.
    #[error("{}", damaged_journal(text::nodes(mirrors)))]
    MirrorsDamaged { mirrors: Vec<u8> },
    #[error(
        "the volume's {what} cannot be read; bring missing nodes back. Nothing has been changed"
    )]
    Corrupt { what: &'static str },
    #[error(
        "a record in the volume's metadata is invalid, though its checksums are right; faulty \
         memory can cause that. Nothing has been changed. `epsfs fsck` names what is hit, \
         `epsfs extract` and a read-only mount give the rest, and `epsfs fsck --repair \
         --accept-loss` makes the volume writable again"
    )]
    BadRecord,
    #[error(
        "{cause} in this process's memory, so no space is freed and no checkpoint is taken. The \
         metadata on the nodes is kept; unmount, test the machine's memory, and mount again"
    )]
    MemoryFault { cause: &'static str },
    #[error(
        "new metadata was given up, because {cause}; the old metadata is kept. If this recurs, \
         unmount, test the machine's memory, and run `epsfs fsck`"
    )]
    FailedReadBack { cause: &'static str },
    #[error("{path:?} is not empty (it holds {entry:?}); choose an empty or new directory")]
    Occupied { path: PathBuf, entry: PathBuf },
    #[error(
        "{path:?} is only another way to one of the volume's nodes, so do not delete either. To \
         reach a node by it, mount the volume by that name; a server's new address goes in its profile"
    )]
    SecondName { path: PathBuf },
    #[error(
        "{path:?} holds the node already, and may be only another way to it; the node takes no \
         writes, so that cannot be tested. Name an empty directory"
    )]
    MaybeSecondName { path: PathBuf },
    #[error(
        "{path:?} holds the node already, and may be only another way to it; an overlay or a FUSE \
         view lies between them, so that cannot be tested. Name an empty directory, or if you made \
         this copy yourself, add --force"
    )]
    BehindView { path: PathBuf },
    #[error(
        "{path:?} shares a disk or a server with {}, so the volume would survive the loss of {} \
         instead of {now}; name a place on another disk, or add --force",
        if sharers.is_empty() { "another new node".into() } else { text::subject(sharers) },
        text::count(*then, "whole disk")
    )]
    SharedDisk { path: PathBuf, sharers: Vec<u8>, now: usize, then: usize },
    #[error(
        "keys do not belong in an address; write s3://BUCKET/PREFIX, and put them in AWS_ variables or a profile"
    )]
    KeysInAddress,
    #[error(
        "{path:?} is not empty: it is a node of another volume; choose an empty or new directory"
    )]
    OtherVolume { path: PathBuf },
    #[error("{path:?} is node {node} already; to give that node a new disk, use `epsfs replace`")]
    AlreadyMember { path: PathBuf, node: u8 },
    #[error("the volume has no node {node}; `epsfs status` lists those that it has")]
    NoSuchNode { node: u8 },
    #[error(
        "node {node} is being removed; let `epsfs remove` finish, and `epsfs add` the new disk"
    )]
    Leaving { node: u8 },
    #[error(
        "a volume has at most 255 nodes, not {nodes}; remove small disks, or replace them with larger ones"
    )]
    TooManyNodes { nodes: usize },
    #[error("a stripe has at most 16 shards, so parity must be from 1 to 15, not {parity}")]
    TooMuchParity { parity: usize },
    #[error(
        "that would leave {}, and a volume with parity {parity} takes {needed}; add nodes first{}",
        text::count(*left, "node"),
        if left >= &3 { ", or lower the parity with `epsfs convert --parity`" } else { "" }
    )]
    TooFewLeft { left: usize, needed: usize, parity: usize },
    #[error(
        "the data would not fit: room for {} is lacking; delete that much, or add a disk first \
         (in place of a dead one, with `epsfs replace`). Nothing has been changed",
        text::size(*lacking_bytes)
    )]
    WouldNotFit { lacking_bytes: u64 },
    #[error(
        "{first:?} and {second:?} are copies of one node; list the directories that you mean, as in \
         /disk1/node:/disk2/node:/disk3/node"
    )]
    SeveralCopies { first: PathBuf, second: PathBuf },
    #[error("{first:?} and {second:?} overlap; choose directories that lie apart")]
    Overlap { first: PathBuf, second: PathBuf },
    #[error("{}", not_whole(text::nodes(absent.iter())))]
    Degraded { absent: NodeSet },
    /// Takes the place of `Degraded` likewise.
    #[error("{}", not_whole(text::nodes(absent)))]
    MembersAbsent { absent: Vec<u8> },
    #[error("{path:?} has {} free and the node takes {}; choose a larger disk", text::size(*free_bytes), text::size(*needed_bytes))]
    TooSmall { path: PathBuf, free_bytes: u64, needed_bytes: u64 },
    #[error(
        "{path:?} can hold {free} more files and the node takes {needed}; make its file system with more inodes"
    )]
    TooFewInodes { path: PathBuf, free: u64, needed: u64 },
    #[error(
        "node {node} stopped answering before all was copied, and stays where it was; check its \
         disk and run the command again, or take the disk away to have the node rebuilt"
    )]
    SourceLost { node: u8 },
    #[error("stopped before the end; run the command again to go on")]
    Interrupted,
    #[error("cannot {action} {path:?}: {source}")]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error(transparent)]
    Code(#[from] crate::code::Error),
}

fn too_few(found: usize, needed: usize, absent: String) -> String {
    format!(
        "reading takes {needed} nodes and only {found} are here (absent: {absent}); bring them \
         back, or save what is left with `epsfs extract`. If they have moved, name a directory above \
         them all, or list them, as in /disk1/node:/disk2/node"
    )
}

fn damaged_journal(mirrors: String) -> String {
    format!(
        "part of the journal is unreadable on all of its mirrors (nodes {mirrors}); bring back any \
         that are absent, or give up the latest changes with `epsfs fsck --repair --accept-loss`"
    )
}

fn not_whole(absent: String) -> String {
    format!(
        "this takes every node, and some are not online ({absent}); repair the volume first, or if \
         they are gone for good, name them all in one `epsfs remove`"
    )
}

/// Node numbers as a `NodeSet`, if they fit in one.
fn narrow(nodes: impl IntoIterator<Item: Into<u8>>) -> Result<NodeSet, Vec<u8>> {
    let numbers: Vec<u8> = nodes.into_iter().map(Into::into).collect();
    let set: NodeSet = numbers.iter().copied().map(NodeIndex).collect();
    if set.len() == numbers.len() { Ok(set) } else { Err(numbers) }
}

impl Error {
    pub(crate) fn too_few_nodes(
        found: usize,
        needed: usize,
        absent: impl IntoIterator<Item: Into<u8>>,
    ) -> Self {
        match narrow(absent) {
            Ok(absent) => Self::TooFewNodes { found, needed, absent },
            Err(absent) => Self::TooFewMembers { found, needed, absent },
        }
    }

    pub(crate) fn journal_damaged(mirrors: impl IntoIterator<Item: Into<u8>>) -> Self {
        match narrow(mirrors) {
            Ok(mirrors) => Self::JournalDamaged { mirrors },
            Err(mirrors) => Self::MirrorsDamaged { mirrors },
        }
    }

    pub(crate) fn degraded(absent: impl IntoIterator<Item: Into<u8>>) -> Self {
        match narrow(absent) {
            Ok(absent) => Self::Degraded { absent },
            Err(absent) => Self::MembersAbsent { absent },
        }
    }

    /// The errno that a program using the mount gets for this error.
    pub fn errno(&self) -> i32 {
        match self {
            Self::NotFound => libc::ENOENT,
            Self::Exists => libc::EEXIST,
            Self::NotDirectory => libc::ENOTDIR,
            Self::IsDirectory => libc::EISDIR,
            Self::NotEmpty => libc::ENOTEMPTY,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::Invalid => libc::EINVAL,
            Self::TooLarge => libc::EFBIG,
            Self::TooManyLinks => libc::EMLINK,
            Self::NoAttribute => libc::ENODATA,
            Self::NotPermitted => libc::EPERM,
            Self::Unsupported => libc::EOPNOTSUPP,
            Self::NoSpace
            | Self::NoInodes
            | Self::QuotaReached
            | Self::NoRoomToCreate
            | Self::NoRoomToRestore { .. }
            | Self::MetadataTooLarge => libc::ENOSPC,
            Self::Stale => libc::ESTALE,
            Self::KeyNeeded => libc::ENOKEY,
            Self::ReadOnly
            | Self::InSnapshot
            | Self::Closing
            | Self::NoQuorum { .. }
            | Self::MaybeStale
            | Self::Superseded => libc::EROFS,
            _ => libc::EIO,
        }
    }

    /// For `map_err`: says what was being done to which path.
    pub(crate) fn io<E: Into<io::Error>>(
        action: &'static str,
        path: &Path,
    ) -> impl FnOnce(E) -> Self {
        move |source| match source.into() {
            source if is_shortage(&source) => Self::Short(source),
            source => Self::Io { action, path: path.to_owned(), source },
        }
    }
}

/// Whether this machine lacks descriptors, memory or threads, which says nothing of any disk.
pub(crate) fn is_shortage(error: &io::Error) -> bool {
    use libc::{EAGAIN, EMFILE, ENFILE, ENOBUFS, ENOLCK, ENOMEM};
    matches!(error.raw_os_error(), Some(EMFILE | ENFILE | ENOMEM | ENOBUFS | ENOLCK | EAGAIN))
}

/// For a call whose failure is otherwise just a fact about the node: passes a shortage on.
pub(crate) fn sift<T>(result: io::Result<T>) -> io::Result<io::Result<T>> {
    match result {
        Err(error) if is_shortage(&error) => Err(error),
        result => Ok(result),
    }
}
