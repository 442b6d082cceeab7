//! The crate's error type, and the errno that a program using the mount gets for each error.
//!
//! Users read these messages, so each names the cause and, where there is one, the way out. The
//! variants are part of the public API.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use crate::code::{NodeIndex, NodeSet};
use crate::text;

/// The result of an operation on a volume.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation on a volume failed. Each message names the cause and, where there is one, the
/// way out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("a file with that name exists already")]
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
        "the nodes' disks are out of inodes; remove other programs' files from those disks, or add \
         a disk with `epsfs add`. Deleting files on the volume helps little, because many files \
         share one inode on each disk"
    )]
    NoInodes,
    #[error(
        "the server accepts no more uploads, and even deleting needs one; raise the bucket's \
         quota, or move the full nodes with `epsfs replace`. After a failed write, mounting again \
         discards what was not synced, which may be enough"
    )]
    QuotaReached,
    #[error(
        "the table of packs has filled its part of the memory budget; delete files or snapshots, or \
         give epsfs more memory. `epsfs status` shows the budget"
    )]
    MetadataTooLarge,
    #[error(
        "there is too little memory for this volume; {}",
        memory_advice(*needed_bytes, *is_given)
    )]
    TooLittleMemory { needed_bytes: u64, is_given: bool },
    #[error(
        "that is too little memory for this volume's metadata and repairs, so nothing was changed; \
         set memory={}M or more",
        needed_bytes.div_ceil(1 << 20)
    )]
    BudgetTooSmall { needed_bytes: u64 },
    #[error(
        "the memory that this operation needs is held by reads and writes that the nodes have not \
         finished; look for slow or absent nodes with `epsfs status`, and try again"
    )]
    MemoryHeld,
    #[error(
        "these disks have too little free space for a volume; free some space, or choose other \
         disks"
    )]
    NoRoomToCreate,

    #[error("a snapshot is read-only; copy the file out of the snapshot, and change the copy")]
    InSnapshot,
    #[error("the file is gone: its snapshot has been deleted, or a restore has replaced it")]
    Stale,
    #[error(
        "{name:?} cannot name a snapshot; a name is 1 to 255 bytes of text without \"/\" or \
         control characters, and is not \".\" or \"..\""
    )]
    BadSnapshotName { name: OsString },
    #[error(
        "a snapshot named {name:?} exists already; choose another name, or first delete the old \
         snapshot with `epsfs snapshot delete`"
    )]
    SnapshotExists { name: OsString },
    #[error("the volume has no snapshot {name:?}; `epsfs snapshot list` shows its snapshots")]
    NoSuchSnapshot { name: OsString },
    #[error("a volume can have at most {limit} snapshots; delete one with `epsfs snapshot delete`")]
    TooManySnapshots { limit: usize },
    #[error("a schedule can keep at most {limit} snapshots in all; give lower counts")]
    ScheduleTooLong { limit: usize },
    #[error(
        "{} open for writing; stop the programs that are writing (`fuser -vm` on the mount point \
         marks them with F) and try again. Nothing has been changed",
        if *files == 1 { "a file is".into() } else { format!("{files} files are") }
    )]
    OpenForWriting { files: usize },
    #[error(
        "the volume could not store data that programs had written to memory-mapped files, so a \
         sync or a snapshot would lack it; `epsfs status` shows whether the volume is full or has \
         too few nodes"
    )]
    NotCollected,
    #[error(
        "the restore needs {} more free space for its metadata; add a disk, delete another \
         snapshot, or delete files that are newer than the latest snapshot. Space is freed in \
         large pieces, so you may have to delete more than that: check first that there is enough \
         to delete. Nothing has been changed",
        text::size(*lacking_bytes)
    )]
    NoRoomToRestore { lacking_bytes: u64 },
    #[doc(hidden)]
    #[error(
        "the restore of a snapshot has failed halfway, so nothing else can change; restore it \
         again or mount the volume again, which finishes the restore, or else run `epsfs fsck`"
    )]
    UnfinishedRestore,
    /// Tells admission to finish the truncation first. It never reaches a caller.
    #[doc(hidden)]
    #[error("inode {inode} is still being truncated; try again")]
    BeingTruncated { inode: u64 },

    #[error(
        "the volume is encrypted, and this command needs its passphrase; run the command on a \
         terminal, or name a file that holds the passphrase with --key-file (for a mount, -o \
         key_file=FILE)"
    )]
    KeyNeeded,
    #[error(
        "that is not the volume's passphrase; every byte counts, also spaces at the end and the \
         way that an editor has saved accents. Nothing has been changed"
    )]
    WrongKey,
    #[error(
        "the volume is not encrypted, so it has no passphrase; to encrypt its files, copy them to \
         a volume made with `epsfs init --encrypt`"
    )]
    NotEncrypted,
    #[error(
        "the change of passphrase was cut short, so keep the old and the new passphrases until \
         you have tried which of them open the volume. The cause: {cause}"
    )]
    PassphraseInDoubt { cause: String },
    #[error(
        "all eight key slots are in use; see them with `epsfs passphrase TARGET --list`, \
         and free one with `--remove SLOT`"
    )]
    KeySlotsFull,
    #[error("slot {slot} is empty; `epsfs passphrase TARGET --list` shows the slots in use")]
    EmptyKeySlot { slot: u8 },
    #[error(
        "slot {slot} has the only passphrase, without which no file could be read again; first \
         add another with `epsfs passphrase TARGET --add`"
    )]
    LastKeySlot { slot: u8 },
    #[error(
        "that is the passphrase of slot {slot} itself; give one that remains, to show that you \
         can still open the volume afterwards. Nothing has been changed"
    )]
    KeyOfRemovedSlot { slot: u8 },
    #[error(
        "the new passphrase is already in slot {slot}, and opens the volume; choose another. \
         Nothing has been changed"
    )]
    KeyInOtherSlot { slot: u8 },

    #[error("the volume is open read-only")]
    ReadOnly,
    #[error(
        "the volume is mounted read-only, so its settings cannot be changed; unmount it first, or \
         give the setting as a mount option"
    )]
    SettingsReadOnly,
    #[error("the volume is being closed")]
    Closing,
    #[error(
        "this machine is short of descriptors, memory or threads ({0}); raise the limit (see \
         `ulimit`) or stop other programs. The disks are not at fault"
    )]
    Short(io::Error),
    #[error(
        "writing needs {needed} nodes and only {writable} can be written; reconnect the absent \
         nodes or run `epsfs repair`. If you took a node offline, run `epsfs node online`. If a \
         disk is dead, run `epsfs replace` or `epsfs remove`"
    )]
    NoQuorum { writable: usize, needed: usize },
    #[error(
        "too few nodes are here to be sure that the absent ones hold no newer data; reconnect \
         them, and run `epsfs node online` for any that you took offline. If they are gone for \
         good, run `epsfs repair` to continue with the nodes that are here"
    )]
    MaybeStale,
    #[error(
        "a node holds newer data than this mount has seen; unmount the volume and mount it again"
    )]
    Superseded,
    #[error(
        "the nodes hold different states of the volume, as happens when some are restored from a \
         copy: {states}. Nothing has been changed. To look at the state of node N, run `epsfs \
         extract --choose N` or mount with `-o ro,choose=N`. To keep that state and discard the \
         others, run `epsfs repair VOLUME --choose N`"
    )]
    SeveralStates { states: String },
    #[error(
        "the state of node {node} may be incomplete, so choosing it may lose files: {states}. \
         Nothing has been changed. `epsfs extract --choose {node}` copies out what can be read. \
         Reconnect more nodes with that state, choose another state, or add --accept-loss"
    )]
    IncompleteState { node: u8, states: String },
    #[error(
        "node {node} is absent or its superblock is damaged, so it has no state to choose; name \
         another node"
    )]
    NoState { node: u8 },
    #[error(
        "the volume is mounted in another state than the one on that node; unmount it, and run the \
         command again"
    )]
    ChoiceWhileMounted,
    #[error(
        "some data cannot be read, because too many nodes are absent or have damaged copies of it \
         (segment {segment:x}); reconnect any absent nodes. `epsfs status` says what to do next"
    )]
    Unreadable { segment: u64 },

    #[error(
        "{path:?} is not an epsfs volume; name the volume's pool or one of its nodes, and check \
         that its disks are mounted"
    )]
    NotAVolume { path: PathBuf },
    #[error(
        "{path:?} is a volume that has been copied between a bucket and a directory, and can only \
         be read there; use `epsfs extract` or `epsfs mount -o ro`, or copy it back"
    )]
    CopiedVolume { path: PathBuf },
    #[error("{path:?} holds nodes of several volumes; name one node directory instead")]
    SeveralVolumes { path: PathBuf },
    #[error(
        "{path:?} has format version {version} and this epsfs reads version {supported}; upgrade \
         epsfs"
    )]
    NewerFormat { path: PathBuf, version: u32, supported: u32 },
    #[error("{path:?} uses the feature {feature:?}, which this epsfs does not know; upgrade epsfs")]
    UnknownFeature { path: PathBuf, feature: String },
    #[error(
        "the volume is in use: another process has locked {path:?}; unmount it, or wait for the \
         other epsfs command to finish"
    )]
    InUse { path: PathBuf },
    #[error(
        "the volume is in use: {holder} has it open, or ended without closing it; unmount it \
         there. If you are certain that this process is gone, mount with `-o force`, or run `epsfs \
         repair --force`"
    )]
    Held { holder: String },
    #[error("{}", too_few_nodes_message(*found, *needed, text::nodes(absent.iter())))]
    TooFewNodes { found: usize, needed: usize, absent: NodeSet },
    /// Replaces `TooFewNodes` when a node's number is too high for a `NodeSet`.
    #[error("{}", too_few_nodes_message(*found, *needed, text::nodes(absent)))]
    TooFewMembers { found: usize, needed: usize, absent: Vec<u8> },
    #[error("{}", damaged_journal_message(text::nodes(mirrors.iter())))]
    JournalDamaged { mirrors: NodeSet },
    /// Replaces `JournalDamaged` when a node's number is too high for a `NodeSet`.
    #[error("{}", damaged_journal_message(text::nodes(mirrors)))]
    MirrorsDamaged { mirrors: Vec<u8> },
    #[error(
        "the volume's {what} cannot be read from the nodes that are here; reconnect any absent \
         nodes. Nothing has been changed"
    )]
    Corrupt { what: &'static str },
    #[error(
        "the volume's top directory cannot be read from the nodes that are here; reconnect any \
         absent nodes. If there are none, `epsfs extract` saves the other files, and `epsfs fsck \
         --repair --accept-loss` makes the volume usable again"
    )]
    TopDirectoryLost,
    #[error(
        "a record in the volume's metadata is invalid, though its checksums are right; faulty \
         memory can cause that. Nothing has been changed. `epsfs fsck` lists the affected files, \
         `epsfs extract` or a read-only mount can read all the others, and `epsfs fsck --repair \
         --accept-loss` makes the volume writable again"
    )]
    BadRecord,
    #[doc(hidden)]
    #[error(
        "the metadata that this call needs contradicts itself; unmount the volume, and run \
         `epsfs fsck`"
    )]
    Inconsistent,
    #[error(
        "{cause} in this process's memory. To protect the metadata on the nodes, epsfs has stopped \
         rewriting it and frees no space; unmount the volume, test the machine's memory, and \
         mount it again"
    )]
    MemoryFault { cause: &'static str },
    #[error(
        "newly written metadata was discarded, because {cause}; the old metadata is kept. If this \
         happens again, unmount the volume, test the machine's memory, and run `epsfs fsck`"
    )]
    FailedReadBack { cause: &'static str },
    /// Tells a transaction to load its blocks without the lock. It never reaches a caller.
    #[doc(hidden)]
    #[error("the metadata that this call needs is not in memory; try again")]
    Cold,
    #[error("{path:?} is not empty (it holds {entry:?}); choose an empty or new directory")]
    Occupied { path: PathBuf, entry: PathBuf },
    #[error(
        "{path:?} is not empty: it is a node of an epsfs volume already, which `epsfs status` on \
         that path describes. For a new node, choose an empty or new directory"
    )]
    AlreadyNode { path: PathBuf },
    #[error(
        "{path:?} is only another path to one of the volume's nodes, so do not delete either. To \
         use this path, mount the volume by it; if a server has a new address, put that in the \
         server's profile"
    )]
    SecondName { path: PathBuf },
    #[error(
        "{path:?} holds the node already, and may be only another path to the same directory; the \
         node cannot be written, so epsfs cannot test that. Name an empty directory"
    )]
    MaybeSecondName { path: PathBuf },
    #[error(
        "{path:?} holds the node already, and may be only another path to the same directory; an \
         overlay or a FUSE view lies between the two, so epsfs cannot test that. Name an empty \
         directory, or if you made this copy yourself, add --force"
    )]
    BehindView { path: PathBuf },
    #[error(
        "{path:?} shares a disk or a server with {}, so the volume would survive the loss of {} \
         instead of {now}; name a directory on another disk, or add --force",
        if sharers.is_empty() { "another new node".into() } else { text::named_nodes(sharers) },
        text::count(*then, "whole disk")
    )]
    SharedDisk { path: PathBuf, sharers: Vec<u8>, now: usize, then: usize },
    #[error(
        "access keys do not belong in an address; write s3://BUCKET/PREFIX, and put the keys in \
         the AWS_ environment variables or in a profile"
    )]
    KeysInAddress,
    #[error(
        "{path:?} is not empty: it is a node of another volume; choose an empty or new directory"
    )]
    OtherVolume { path: PathBuf },
    #[error("{path:?} is node {node} already; to give that node a new disk, use `epsfs replace`")]
    AlreadyMember { path: PathBuf, node: u8 },
    #[error(
        "{path:?} is where node {node} is now, and the node can still be read there; mount the new \
         disk somewhere else, and name a directory on it. To use the same place, unmount the old \
         disk and mount the new one there first"
    )]
    OwnLocation { path: PathBuf, node: u8 },
    #[error("{}", location_taken_message(path, *node, location))]
    LocationTaken { path: PathBuf, node: u8, location: PathBuf },
    #[error("the volume has no node {node}; `epsfs status` lists its nodes")]
    NoSuchNode { node: u8 },
    #[error(
        "the volume may need {}, which you took offline; connect the disk and run `epsfs node \
         online VOLUME {}`. As it is, {cause}",
        text::named_nodes(nodes),
        nodes.first().unwrap_or(&0)
    )]
    OfflineNodesNeeded { nodes: Vec<u8>, cause: String },
    #[error(
        "node {node} stays in use, because some data could not be read without it; repair the \
         other nodes first (`epsfs status` says how), or copy this one with `epsfs replace`"
    )]
    NodeNeededToRead { node: u8 },
    #[error(
        "without node {node} the volume would refuse writes, which need {needed} nodes and would \
         have {left}; bring the other nodes back first, or add --force. All data then stays \
         readable, and `epsfs node online` makes the volume writable again"
    )]
    NodeNeededToWrite { node: u8, left: usize, needed: usize },
    #[error(
        "node {node} stays offline, because {path:?} is empty or gone; mount its disk there and \
         try again. If that is a new disk, add --force to rebuild the node on it"
    )]
    NodeEmptied { node: u8, path: PathBuf },
    #[error(
        "node {node} stays offline, because it cannot be used at {path:?}: {reason}; put its disk \
         there and try again, or run `epsfs replace` to use another"
    )]
    NodeNotBack { node: u8, path: PathBuf, reason: String },
    #[error(
        "node {node} has been taken offline, and {risk}; run `epsfs node online` first, or add \
         --force if its disk is gone for good"
    )]
    ReplacingOffline { node: u8, risk: &'static str },
    #[error(
        "node {node} is being removed; let `epsfs remove` finish, and then add the new disk with \
         `epsfs add`"
    )]
    Leaving { node: u8 },
    #[error(
        "a volume can have at most 255 nodes, not {nodes}; remove small disks with `epsfs remove`, \
         or swap them for larger ones with `epsfs replace`"
    )]
    TooManyNodes { nodes: usize },
    #[error(
        "parity must be from 1 to 15, not {parity}, because each piece of data is spread over at \
         most 16 nodes"
    )]
    TooMuchParity { parity: usize },
    #[error(
        "with parity {parity}, the width must be from {least} to 16, not {width}, because it counts \
         the data and the parity nodes of a stripe; choose another --width or --parity"
    )]
    BadWidth { width: usize, parity: usize, least: usize },
    #[error(
        "that would leave {}, and a volume with parity {parity} needs {needed}; first add nodes \
         with `epsfs add`{}",
        text::count(*left, "node"),
        if left >= &3 { ", or lower the parity with `epsfs convert --parity`" } else { "" }
    )]
    TooFewLeft { left: usize, needed: usize, parity: usize },
    #[error(
        "the data would not fit: {} more free space is needed; delete that much, or first add a \
         disk with `epsfs add` (or swap a dead one with `epsfs replace`). Nothing has been changed",
        text::size(*lacking_bytes)
    )]
    WouldNotFit { lacking_bytes: u64 },
    #[error(
        "{first:?} and {second:?} are copies of one node; list the directories that you mean, as \
         in /disk1/node:/disk2/node:/disk3/node"
    )]
    SeveralCopies { first: PathBuf, second: PathBuf },
    #[error("{}", overlap_message(first, second))]
    Overlap { first: PathBuf, second: PathBuf },
    #[error("{}", degraded_message(text::nodes(absent.iter())))]
    Degraded { absent: NodeSet },
    /// Replaces `Degraded` when a node's number is too high for a `NodeSet`.
    #[error("{}", degraded_message(text::nodes(absent)))]
    MembersAbsent { absent: Vec<u8> },
    #[error(
        "{path:?} has {} free and the node needs {}; choose a larger disk",
        text::size(*free_bytes),
        text::size(*needed_bytes)
    )]
    TooSmall { path: PathBuf, free_bytes: u64, needed_bytes: u64 },
    #[error(
        "{path:?} can hold {free} more files and the node needs {needed}; create its file system \
         with more inodes"
    )]
    TooFewInodes { path: PathBuf, free: u64, needed: u64 },
    #[error(
        "node {node} stopped answering before it was fully copied, so it stays where it was; check \
         its disk and run the command again, or disconnect the disk first so that the node is \
         rebuilt from the others"
    )]
    SourceLost { node: u8 },
    #[error("the command was stopped before it had finished; run it again to continue")]
    Interrupted,
    #[error("cannot {action} {path:?}: {source}")]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error(transparent)]
    Code(#[from] crate::code::Error),
}

/// `is_given` says that the user has set the budget, so that more memory alone would not help.
fn memory_advice(needed_bytes: u64, is_given: bool) -> String {
    let needed = needed_bytes.div_ceil(1 << 20);
    match is_given {
        true => {
            format!("it needs a budget of about {needed} MiB, so raise memory= or EPSFS_MEMORY")
        }
        false => format!(
            "it needs about {needed} MiB, so add memory or swap, or raise the limit of its cgroup"
        ),
    }
}

fn location_taken_message(path: &Path, node: u8, location: &Path) -> String {
    let relation = if path == location { "is".into() } else { format!("overlaps {location:?},") };
    format!(
        "{path:?} {relation} the location of node {node}; name an empty or new directory on the \
         new disk"
    )
}

fn overlap_message(first: &Path, second: &Path) -> String {
    if first == second {
        return format!(
            "{first:?} would be used twice; nodes, mount points and destinations must not overlap, \
             so give each a directory of its own"
        );
    }
    format!(
        "{first:?} and {second:?} overlap; choose directories of which neither is inside the other"
    )
}

fn too_few_nodes_message(found: usize, needed: usize, absent: String) -> String {
    format!(
        "reading needs {needed} nodes and only {found} are here (absent: {absent}); reconnect \
         them, or save what is left with `epsfs extract`. If they have moved, name a directory \
         above them all, or list them, as in /disk1/node:/disk2/node"
    )
}

fn damaged_journal_message(mirrors: String) -> String {
    format!(
        "the latest changes cannot be read: part of the journal is damaged or absent on every node \
         that had a copy (nodes {mirrors}); reconnect any of these that are absent, or discard \
         those changes with `epsfs fsck --repair --accept-loss`"
    )
}

fn degraded_message(absent: String) -> String {
    format!(
        "this command needs every node, and some are not online ({absent}); repair the volume \
         first or run `epsfs node online` (`epsfs status` says how), or if those nodes are gone \
         for good, name them all in one `epsfs remove`"
    )
}

/// Converts node numbers to a `NodeSet`, or returns them as a list if one is too high for a set.
fn to_node_set(nodes: impl IntoIterator<Item: Into<u8>>) -> Result<NodeSet, Vec<u8>> {
    let numbers: Vec<u8> = nodes.into_iter().map(Into::into).collect();
    let set: NodeSet = numbers.iter().copied().map(NodeIndex).collect();
    if set.len() == numbers.len() { Ok(set) } else { Err(numbers) }
}

impl Error {
    /// Builds `TooFewNodes`, or `TooFewMembers` if the absent nodes do not fit in a `NodeSet`.
    pub(crate) fn too_few_nodes(
        found: usize,
        needed: usize,
        absent: impl IntoIterator<Item: Into<u8>>,
    ) -> Self {
        match to_node_set(absent) {
            Ok(absent) => Self::TooFewNodes { found, needed, absent },
            Err(absent) => Self::TooFewMembers { found, needed, absent },
        }
    }

    /// Adds that the way out may be to take these nodes online, if there are any.
    pub(crate) fn naming_offline(self, nodes: impl IntoIterator<Item: Into<u8>>) -> Self {
        let nodes: Vec<u8> = nodes.into_iter().map(Into::into).collect();
        match nodes.is_empty() {
            true => self,
            false => Self::OfflineNodesNeeded { nodes, cause: self.to_string() },
        }
    }

    /// Builds `JournalDamaged`, or `MirrorsDamaged` if the mirrors do not fit in a `NodeSet`.
    pub(crate) fn journal_damaged(mirrors: impl IntoIterator<Item: Into<u8>>) -> Self {
        match to_node_set(mirrors) {
            Ok(mirrors) => Self::JournalDamaged { mirrors },
            Err(mirrors) => Self::MirrorsDamaged { mirrors },
        }
    }

    /// Builds `Degraded`, or `MembersAbsent` if the absent nodes do not fit in a `NodeSet`.
    pub(crate) fn degraded(absent: impl IntoIterator<Item: Into<u8>>) -> Self {
        match to_node_set(absent) {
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

    /// Returns a function for `map_err` that adds the action and the path to an I/O error. A
    /// shortage on this machine becomes `Short` instead, so that no disk is blamed for it.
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

/// Whether the error means that this machine is short of descriptors, memory or threads. Such an
/// error says nothing about any disk.
pub(crate) fn is_shortage(error: &io::Error) -> bool {
    use libc::{EAGAIN, EMFILE, ENFILE, ENOBUFS, ENOLCK, ENOMEM};
    matches!(error.raw_os_error(), Some(EMFILE | ENFILE | ENOMEM | ENOBUFS | ENOLCK | EAGAIN))
}

/// Separates a shortage on this machine (the outer error, for `?`) from any other failure (the
/// inner error), which the caller treats as a fact about the node.
pub(crate) fn separate_shortage<T>(result: io::Result<T>) -> io::Result<io::Result<T>> {
    match result {
        Err(error) if is_shortage(&error) => Err(error),
        result => Ok(result),
    }
}
