//! What every kind of node must provide. The layers above know a node only through these traits.
//!
//! [`NodeBackend`] is made of five parts: [`PackBackend`], [`JournalBackend`],
//! [`SuperblockBackend`], [`LockBackend`] and [`SpaceBackend`]. Callers import only `NodeBackend`.
//!
//! Every implementation keeps these rules:
//!
//! - What a `put`, a `publish` or a journal's `append` has stored is durable when the call returns.
//!   A crash leaves a label, a superblock or a pack either complete or as it was before.
//! - A writer whose owner file has been removed has lost the volume. It must then fail to replace
//!   the superblock or to remove a pack or a journal.
//! - Any method may block for ever, unless its comment says that it never waits. Callers therefore
//!   run them on the node's workers, and several may run at once.
//! - A call that fails for lack of a file descriptor may be repeated.
//! - An error's kind says whether the file, the node or this machine is at fault. See
//!   [`errors`](super::io::errors).

use std::ffi::OsString;
use std::io;
use std::ops::Range;

use super::io::buffer::Bytes;
use super::io::workers::JobContext;
use super::lock_owner::{LockOwner, OwnerStatus};
use super::storage::{AccessPattern, FileOwner, FileStamp, SpaceInfo, StorageFile};
use crate::format::files::{encode_label, encode_superblock};
use crate::format::label::Label;
use crate::format::pack::PackName;
use crate::format::superblock::{Rank, Superblock};

/// What [`LockBackend::acquire`] found in a node, while it had the node's lock.
pub(crate) struct LockAcquisition {
    /// The superblock file, read again because the previous writer may have replaced it since the
    /// node was probed.
    pub superblock: Option<Vec<u8>>,
    /// The other processes that have an owner file here and are not known to have ended.
    pub other_owners: Vec<(LockOwner, OwnerStatus)>,
    /// The outcome of creating this process's owner file. After a failure the node must not be
    /// written to. A reader creates none, and gets `Ok`.
    pub registered: io::Result<()>,
}

/// A mirror of the journal that is open for more frames.
pub(crate) trait JournalAppender: Send + Sync {
    /// Durably writes `frame` at `offset`, which is the end of the frames so far.
    fn append(&self, frame: &[u8], offset: u64) -> io::Result<()>;
}

/// A pack's file while it is being written. After any failure, every call but `discard` fails.
pub(crate) trait UnpublishedPack: Send {
    /// Adds `parts` to the file. `offset` must be the number of bytes appended so far.
    fn append(&mut self, parts: &[Bytes], offset: u64) -> io::Result<()>;

    /// Makes the file's `len` bytes durable and gives it the pack's name, replacing any file of
    /// that name. After a crash, a long pack in a directory may have only its temporary name. The
    /// backend then finds it there; see `directory/packs.rs`.
    fn publish(&mut self, len: u64) -> io::Result<()>;

    /// Deletes what has been written, unless it has been published.
    fn discard(&mut self);
}

/// What can be learnt about a node without waking its disk.
pub(crate) struct QuickProbe {
    /// The stamps of the label and the superblock. If there are none, only reading the two files
    /// can tell whether they have changed.
    pub stamps: Option<[FileStamp; 2]>,
    /// Whether the packs should be listed again, because another program may have added or removed
    /// some. It is `None` if the backend cannot tell.
    pub needs_rescan: Option<bool>,
}

/// The storage of one node.
pub(crate) trait NodeBackend:
    PackBackend + JournalBackend + SuperblockBackend + LockBackend + SpaceBackend + Send + Sync
{
    /// Returns a value that is equal for two backends on the same directory or prefix. It never
    /// waits.
    fn identity(&self) -> (u64, u64);

    /// Returns the user who owns the node's directory, or `None` for a bucket. It never waits.
    fn owner(&self) -> Option<FileOwner>;

    /// Whether the kernel keeps the node's files itself, so that every process that can reach them
    /// also sees their lock. That is false for a network mount and for a bucket. It never waits.
    fn is_local(&self) -> bool;

    /// Makes the node ready for writing, and finishes or deletes what an earlier process left
    /// unfinished.
    fn prepare(&self, context: &JobContext) -> io::Result<()>;

    /// Checks cheaply whether anything else has changed the node.
    fn quick_probe(&self) -> QuickProbe;

    /// Returns the name of something here that epsfs has not made. It is meant for a location that
    /// has no intact label or superblock.
    fn foreign_name(&self) -> io::Result<Option<OsString>>;

    /// Fails if the server lacks something that a node relies on. The check leaves nothing behind.
    fn check_compatibility(&self) -> io::Result<()> {
        Ok(())
    }

    /// Returns `owner` as its owner file in this node names it, which includes how the process
    /// reaches the node.
    fn localize_owner(&self, owner: &LockOwner) -> LockOwner {
        owner.through_device(self.identity().0, self.is_local())
    }
}

/// Stores the node's file of each pack. A published file never changes, but it may be replaced
/// whole.
pub(crate) trait PackBackend {
    /// Begins a pack's file. A `max_bytes` other than 0 is the length that it may reach, for a
    /// backend that can preallocate it in one piece.
    fn create_pack(
        &self,
        name: PackName,
        pattern: AccessPattern,
        max_bytes: u64,
    ) -> io::Result<Box<dyn UnpublishedPack>>;

    /// Opens a pack's file for reading. A missing file may be noticed only by the first read.
    fn open_pack(&self, name: PackName, pattern: AccessPattern)
    -> io::Result<Box<dyn StorageFile>>;

    /// Reads `range` of a damaged file, as far as the file goes, with zeros for what cannot be
    /// read.
    fn salvage_pack(&self, name: PackName, range: Range<u64>) -> io::Result<SalvagedBytes>;

    /// Calls `visit` for each pack, in no particular order. A reader is also shown the unpublished
    /// packs, which a writer's `prepare` would have published or deleted.
    fn list_packs(&self, context: &JobContext, visit: &mut dyn FnMut(PackName)) -> io::Result<()>;

    fn count_packs(&self, context: &JobContext) -> io::Result<u64> {
        let mut count = 0;
        self.list_packs(context, &mut |_| count += 1).map(|()| count)
    }

    /// Returns the names of the first packs, and of any other files that lie among them.
    fn sample_pack_names(&self) -> io::Result<Vec<OsString>>;

    /// Tries to delete each of these packs' files, even after one has failed. A file that is
    /// already gone is no failure.
    fn remove_packs(&self, names: &[PackName], context: &JobContext) -> io::Result<()>;
}

/// Stores mirrors of the journal. Each journal is named by a rank: an epoch and a generation.
pub(crate) trait JournalBackend {
    /// Durably creates a mirror that holds `first_frame`, and keeps it open for more.
    fn create_journal(
        &self,
        rank: Rank,
        first_frame: &[u8],
    ) -> io::Result<Box<dyn JournalAppender>>;

    /// Stores a complete mirror in one step, in place of what the node has of that journal.
    fn put_journal(&self, rank: Rank, frames: &[u8]) -> io::Result<()>;

    /// Reads up to `limit` bytes of a mirror, with zeros for what cannot be read.
    fn read_journal(&self, rank: Rank, limit: usize) -> io::Result<SalvagedBytes>;

    /// Frees the space that a mirror takes beyond its first `len` bytes, if it takes any.
    fn trim_journal(&self, _rank: Rank, _len: u64) -> io::Result<()> {
        Ok(())
    }

    fn list_journals(&self) -> io::Result<Vec<Rank>>;

    fn remove_journals(&self, ranks: &[Rank]) -> io::Result<()>;
}

/// Stores the node's label and its copy of the superblock, both as encoded files.
pub(crate) trait SuperblockBackend {
    /// Reads both files. The outer error means that nothing was learnt about them, and an inner
    /// error concerns only its own file.
    fn read_label_and_superblock(&self) -> io::Result<[io::Result<Vec<u8>>; 2]>;

    fn put_label(&self, file: &[u8]) -> io::Result<()>;

    /// Replaces the superblock. It fails if this process has lost the volume.
    fn put_superblock(&self, file: &[u8]) -> io::Result<()>;

    /// Whether the node still keeps superblocks that the newest one has replaced.
    fn has_older_superblocks(&self) -> io::Result<bool> {
        Ok(false)
    }

    /// Deletes the superblock and the ballast. The node then has no say in the volume's state.
    fn remove_superblock(&self) -> io::Result<()>;

    fn remove_label(&self) -> io::Result<()>;
}

/// The node's part of the writer lock.
///
/// That has two layers. A *lock* keeps out the processes that reach the node in the same way, and
/// ends with its process. An *owner file* is seen from any machine. See
/// [`lock_owner`](super::lock_owner).
pub(crate) trait LockBackend {
    /// Takes the lock, or returns false if another process has it. It asks no server.
    fn try_lock(&self) -> io::Result<bool>;

    /// Looks for other owners and reads the superblock again. The caller must hold the lock.
    ///
    /// If `writes` is set, it first creates this process's owner file. From then on the backend
    /// replaces no superblock and removes no data unless that file is still there.
    fn acquire(&self, own: &LockOwner, writes: bool) -> io::Result<LockAcquisition>;

    /// Returns false if this process has created an owner file here, and the file is gone.
    fn is_held(&self) -> io::Result<bool>;

    /// Removes this process's owner file, if it has created one.
    fn unregister(&self) -> io::Result<()>;

    /// Releases the lock. It never waits.
    fn unlock(&self);

    /// Creates a *marker*: an owner file that claims nothing. Finding it through another path
    /// proves that both paths lead to the same node.
    fn put_marker(&self, owner: &LockOwner) -> io::Result<()>;

    /// Whether the node has an owner file or a marker for `owner`.
    fn has_owner_file(&self, owner: &LockOwner) -> io::Result<bool>;

    /// Durably removes a marker, or another process's owner file in order to take the volume from
    /// it.
    fn remove_owner_file(&self, owner: &LockOwner) -> io::Result<()>;
}

/// Measures the node's free space, and keeps its *ballast*: space that is held back so that
/// deleting still works once something else has filled the disk or the quota.
pub(crate) trait SpaceBackend {
    /// Measures the node. The space that unpublished packs take counts as free, because their
    /// writers have reserved it already.
    fn space(&self) -> io::Result<SpaceInfo>;

    /// Measures the node as `space` does, but first brings a lagging file system's figures up to
    /// date, if that is possible.
    fn exact_space(&self) -> io::Result<SpaceInfo> {
        self.space()
    }

    /// Returns the size that the ballast files are known to have, or `None` if this backend has no
    /// such files. It never waits.
    fn ballast_bytes(&self) -> Option<u64> {
        None
    }

    /// Creates ballast files that add up to `bytes`. Returns true if it has added a file, and
    /// has left others for the next call.
    fn allocate_ballast(&self, _bytes: u64) -> io::Result<bool> {
        Ok(false)
    }

    /// Returns the ballast that holds back part of a server's quota, if this backend has one. It
    /// never waits.
    fn quota_ballast(&self) -> Option<&(dyn QuotaBallast + 'static)> {
        None
    }
}

/// Returns the job that turns a prepared backend into the node that `label` names.
pub(crate) fn install(
    label: &Label,
    superblock: &Superblock,
) -> impl Fn(&dyn NodeBackend) -> io::Result<()> + use<> {
    let (superblock, label) = (encode_superblock(label, superblock), encode_label(label));
    move |backend| backend.put_superblock(&superblock).and_then(|()| backend.put_label(&label))
}

/// The error of a writer that has lost the volume.
pub(super) fn taken_over() -> io::Error {
    io::Error::other(
        "this process's owner file is gone from it, so another may have taken the volume over",
    )
}

/// What could be read of a journal's mirror, or of a damaged pack.
#[derive(Default)]
pub(crate) struct SalvagedBytes {
    pub bytes: Vec<u8>,
    /// The offset of the last frame that a server lists but failed to return, and its error. Such a
    /// frame must not be mistaken for a torn write.
    pub withheld: Option<(usize, io::Error)>,
    /// The error because of which some pages were filled with zeros.
    pub fault: Option<io::Error>,
}

/// The sizes that matter to one bucket's ballast, at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BallastSizes {
    /// The part that file data may not spend, because it is kept for deleting.
    pub kept_bytes: u64,
    /// What the ballast grows to by itself, rounded down to whole pieces.
    pub usual_bytes: u64,
    /// What it takes to store a change that is to be admitted, if nothing else waits.
    pub change_bytes: u64,
    /// What it takes to store that change and all that waits already.
    pub needed_bytes: u64,
    /// What it takes to store any change and all that waits already. After the quota has been met,
    /// writes resume once the ballast has this size and its usual one.
    pub resume_bytes: u64,
    /// The ballast grows for a writer only while it is smaller than this.
    pub growth_limit_bytes: u64,
}

/// For whom a bucket's ballast is resized, which decides its size and its patience with the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum BallastPurpose {
    /// Nobody waits.
    Upkeep,
    /// A writer wants to run further ahead, but could wait for its packs instead.
    Speed,
    /// A writer cannot go on without it.
    Progress,
}

/// A ballast against a server's quota, which cannot be measured and shows only in refused uploads.
/// Only `resize` waits for the server.
pub(crate) trait QuotaBallast {
    /// Whether the server has refused an upload for its quota, and the ballast has not been found
    /// large enough for writes to resume since.
    fn is_at_quota(&self) -> bool;

    /// Returns the address of the bucket, whose quota all nodes in it share.
    fn bucket(&self) -> Option<&str>;

    /// Returns the length of the longest journal that this process has stored on the node.
    fn journal_bytes(&self) -> u64;

    /// Returns the sum of the pieces that are known to be stored.
    fn stored_bytes(&self) -> u64;

    /// Whether `resize` has anything to do. A server that has refused something is left alone for
    /// a while.
    fn needs_resizing(&self, sizes: BallastSizes, purpose: BallastPurpose) -> bool;

    /// Stores or deletes at most one piece, on the way to the size that `purpose` calls for.
    fn resize(&self, sizes: BallastSizes, purpose: BallastPurpose) -> io::Result<()>;
}
