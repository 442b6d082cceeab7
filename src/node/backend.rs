//! What a node must be able to keep: packs, roots and frames. Nothing above knows how it does.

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

/// What was found in a node, under its lock.
pub(crate) struct LockAcquisition {
    /// The root file. Its last holder may have written since anybody looked.
    pub superblock: Option<Vec<u8>>,
    /// Other holders that are not known to have ended.
    pub other_owners: Vec<(LockOwner, OwnerStatus)>,
    /// Whether the node names this process, if it was asked to. Otherwise it takes no writes.
    pub registered: io::Result<()>,
}

/// A journal's mirror, open for more frames.
pub(crate) trait JournalAppender: Send + Sync {
    /// Durably puts bytes at the end of the frames so far.
    fn append(&self, frame: &[u8], offset: u64) -> io::Result<()>;
}

/// A pack's file that is being written. After any failure, every call but `discard` fails.
pub(crate) trait UnpublishedPack: Send {
    /// `offset` is the length so far.
    fn append(&mut self, parts: &[Bytes], offset: u64) -> io::Result<()>;

    /// Has the device empty its cache, so that `publish` has less to wait for.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Makes the `len` bytes durable, in place of any file of that name.
    fn publish(&mut self, len: u64) -> io::Result<()>;

    fn discard(&mut self);
}

/// What can be told of a node without waking its disk.
pub(crate) struct QuickProbe {
    /// Of the label and the root. None if they have to be read.
    pub stamps: Option<[FileStamp; 2]>,
    /// Whether somebody else has added or removed packs since the last listing, if that is known.
    pub needs_rescan: Option<bool>,
}

/// Whatever a `put` has returned from is durable, and a crash leaves it whole or as it was before.
pub(crate) trait NodeBackend:
    PackBackend + JournalBackend + SuperblockBackend + LockBackend + SpaceBackend + Send + Sync
{
    /// Equal for two handles on the same place.
    fn identity(&self) -> (u64, u64);

    /// None for a bucket.
    fn owner(&self) -> Option<FileOwner>;

    /// Whether everybody who can reach it sees its lock.
    fn is_local(&self) -> bool;

    /// Readies it for writing, and settles what an earlier process left unfinished.
    fn prepare(&self, context: &JobContext) -> io::Result<()>;

    fn quick_probe(&self) -> QuickProbe;

    /// Something in it that epsfs has not made. For a place without a sound label or root.
    fn foreign_name(&self) -> io::Result<Option<OsString>>;

    /// Fails if its server could not be trusted with a node. It leaves nothing behind.
    fn check_compatibility(&self) -> io::Result<()> {
        Ok(())
    }

    fn localize_owner(&self, owner: &LockOwner) -> LockOwner {
        owner.through_device(self.identity().0, self.is_local())
    }
}

pub(crate) trait PackBackend {
    /// It may come to `max_bytes`, and is best kept in one place.
    fn create_pack(
        &self,
        name: PackName,
        pattern: AccessPattern,
        max_bytes: u64,
    ) -> io::Result<Box<dyn UnpublishedPack>>;

    fn open_pack(&self, name: PackName, pattern: AccessPattern)
    -> io::Result<Box<dyn StorageFile>>;

    /// Part of a damaged pack, up to its end, with zeros where it cannot be read.
    fn salvage_pack(&self, name: PackName, range: Range<u64>) -> io::Result<SalvagedBytes>;

    /// In no order. To one who has not come to write, it shows what `prepare` would settle too.
    fn list_packs(&self, context: &JobContext, visit: &mut dyn FnMut(PackName)) -> io::Result<()>;

    fn count_packs(&self, context: &JobContext) -> io::Result<u64> {
        let mut count = 0;
        self.list_packs(context, &mut |_| count += 1).map(|()| count)
    }

    /// The names of its first packs, and of anything that lies among them.
    fn sample_pack_names(&self) -> io::Result<Vec<OsString>>;

    /// Tries each, whatever becomes of the others.
    fn remove_packs(&self, names: &[PackName], context: &JobContext) -> io::Result<()>;
}

pub(crate) trait JournalBackend {
    fn create_journal(
        &self,
        rank: Rank,
        first_frame: &[u8],
    ) -> io::Result<Box<dyn JournalAppender>>;

    fn put_journal(&self, rank: Rank, frames: &[u8]) -> io::Result<()>;

    /// Up to `limit` bytes, with zeros where they cannot be read.
    fn read_journal(&self, rank: Rank, limit: usize) -> io::Result<SalvagedBytes>;

    /// Gives up the room that a journal takes beyond `len`, if it takes any.
    fn trim_journal(&self, _rank: Rank, _len: u64) -> io::Result<()> {
        Ok(())
    }

    fn list_journals(&self) -> io::Result<Vec<Rank>>;

    fn remove_journals(&self, ranks: &[Rank]) -> io::Result<()>;
}

pub(crate) trait SuperblockBackend {
    /// The inner errors are of the one file.
    fn read_label_and_superblock(&self) -> io::Result<[io::Result<Vec<u8>>; 2]>;

    fn put_label(&self, file: &[u8]) -> io::Result<()>;

    fn put_superblock(&self, file: &[u8]) -> io::Result<()>;

    /// Whether it still has roots that the last has replaced.
    fn has_older_superblocks(&self) -> io::Result<bool> {
        Ok(false)
    }

    /// It is no witness of the volume's state after this.
    fn remove_superblock(&self) -> io::Result<()>;

    fn remove_label(&self) -> io::Result<()>;
}

pub(crate) trait LockBackend {
    /// False if another process has the lock. It asks no server.
    fn try_lock(&self) -> io::Result<bool>;

    /// Takes it for this process, which has the lock. A writer leaves its name there, and from then
    /// on puts no root and removes nothing unless that is still there.
    fn acquire(&self, own: &LockOwner, writes: bool) -> io::Result<LockAcquisition>;

    /// False if the name that this process has left is gone.
    fn is_held(&self) -> io::Result<bool>;

    /// Takes this process's name out again, if it has left one.
    fn unregister(&self) -> io::Result<()>;

    /// Never waits.
    fn unlock(&self);

    /// Leaves a name that claims nothing, for `names` to find and `evict` to take away.
    fn put_marker(&self, owner: &LockOwner) -> io::Result<()>;

    /// Whether that holder has left its name here.
    fn has_owner_file(&self, owner: &LockOwner) -> io::Result<bool>;

    fn remove_owner_file(&self, owner: &LockOwner) -> io::Result<()>;
}

pub(crate) trait SpaceBackend {
    /// What drafts take counts as free.
    fn space(&self) -> io::Result<SpaceInfo>;

    /// Like `space`, with a figure that does not lag, if a sync of the disk can give one.
    fn exact_space(&self) -> io::Result<SpaceInfo> {
        self.space()
    }

    /// The room that it is known to keep from other programs. None if it cannot keep any. Never waits.
    fn ballast_bytes(&self) -> Option<u64> {
        None
    }

    fn allocate_ballast(&self, _bytes: u64) -> io::Result<()> {
        Ok(())
    }

    /// What a bucket keeps of its server's quota.
    fn quota_ballast(&self) -> Option<&(dyn QuotaBallast + 'static)> {
        None
    }
}

/// The job that makes a prepared vault the node that `label` names.
pub(crate) fn install(
    label: &Label,
    superblock: &Superblock,
) -> impl Fn(&dyn NodeBackend) -> io::Result<()> + use<> {
    let (superblock, label) = (encode_superblock(label, superblock), encode_label(label));
    move |backend| backend.put_superblock(&superblock).and_then(|()| backend.put_label(&label))
}

pub(super) fn taken_over() -> io::Error {
    io::Error::other("it no longer names this process as its holder")
}

/// What a node has given of a journal, or of a damaged pack.
#[derive(Default)]
pub(crate) struct SalvagedBytes {
    pub bytes: Vec<u8>,
    /// The offset of the last frame that a server has and did not give, and why. It is no torn one.
    pub withheld: Option<(usize, io::Error)>,
    /// Why some pages have come back as zeros.
    pub fault: Option<io::Error>,
}

pub(crate) trait QuotaBallast {
    fn is_at_quota(&self) -> bool;

    fn journal_bytes(&self) -> u64;

    fn is_shorter_than(&self, bytes: u64) -> bool;

    fn needs_resizing(&self, bytes: u64, writer_waits: bool) -> bool;

    fn resize(&self, bytes: u64) -> io::Result<bool>;
}
