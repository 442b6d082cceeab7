//! What a node must be able to keep: packs, roots and frames. Nothing above knows how it does.

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::bucket::Ballast;
use super::buffer::Bytes;
use super::disk::{File, Owner, Pattern, Space, Stamp};
use super::holder::{Holder, Life};
use super::workers::Pulse;
use crate::format::files::{encode_label, encode_root};
use crate::format::label::Label;
use crate::format::pack::PackName;
use crate::format::root::{Rank, Root};

/// What was found in a node, under its lock.
pub(crate) struct Seized {
    /// The root file. Its last holder may have written since anybody looked.
    pub root: Option<Vec<u8>>,
    /// Other holders that are not known to have ended.
    pub rivals: Vec<(Holder, Life)>,
    /// Whether the node names this process, if it was asked to. Otherwise it takes no writes.
    pub marked: io::Result<()>,
}

/// A journal's mirror, open for more frames.
pub(crate) trait Frames: Send + Sync {
    /// Durably puts bytes at the end of the frames so far.
    fn append(&self, frame: &[u8], offset: u64) -> io::Result<()>;
}

/// A pack's file that is being written. After any failure, every call but `discard` fails.
pub(crate) trait Draft: Send {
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
pub(crate) struct Glance {
    /// Of the label and the root. None if they have to be read.
    pub stamps: Option<[Stamp; 2]>,
    /// Whether somebody else has added or removed packs since the last listing, if that is known.
    pub is_disturbed: Option<bool>,
}

/// Whatever a `put` has returned from is durable, and a crash leaves it whole or as it was before.
pub(crate) trait Vault: Send + Sync {
    /// Equal for two handles on the same place.
    fn identity(&self) -> (u64, u64);

    /// None for a bucket.
    fn owner(&self) -> Option<Owner>;

    /// Whether everybody who can reach it sees its lock.
    fn is_direct(&self) -> bool;

    /// What drafts take counts as free.
    fn space(&self) -> io::Result<Space>;

    /// Like `space`, with a figure that does not lag, if a sync of the disk can give one.
    fn exact_space(&self) -> io::Result<Space> {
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
    fn bucket_ballast(&self) -> Option<&Ballast> {
        None
    }

    fn glance(&self) -> Glance;

    /// The inner errors are of the one file.
    fn read_label_and_root(&self) -> io::Result<[io::Result<Vec<u8>>; 2]>;

    /// The names of its first packs, and of anything that lies among them.
    fn some_packs(&self) -> io::Result<Vec<OsString>>;

    /// Something in it that epsfs has not made. For a place without a sound label or root.
    fn foreign_name(&self) -> io::Result<Option<OsString>>;

    /// The same place, read as a copy of a node of the other kind. It takes no writes.
    fn as_copy(&self) -> Arc<dyn Vault>;

    /// Fails if its server could not be trusted with a node. It leaves nothing behind.
    fn try_out(&self) -> io::Result<()> {
        Ok(())
    }

    /// False if another process has the lock. It asks no server.
    fn try_lock(&self) -> io::Result<bool>;

    /// Takes it for this process, which has the lock. A writer leaves its name there, and from then
    /// on puts no root and removes nothing unless that is still there.
    fn seize(&self, own: &Holder, writes: bool) -> io::Result<Seized>;

    /// False if the name that this process has left is gone.
    fn is_held(&self) -> io::Result<bool>;

    /// Leaves a name that claims nothing, for `names` to find and `evict` to take away.
    fn sign(&self, visitor: &Holder) -> io::Result<()>;

    /// Whether that holder has left its name here.
    fn names(&self, holder: &Holder) -> io::Result<bool>;

    fn evict(&self, rival: &Holder) -> io::Result<()>;

    /// Takes this process's name out again, if it has left one.
    fn leave(&self) -> io::Result<()>;

    /// Never waits.
    fn unlock(&self);

    /// Readies it for writing, and settles what an earlier process left unfinished.
    fn prepare(&self, pulse: &Pulse) -> io::Result<()>;

    fn put_label(&self, file: &[u8]) -> io::Result<()>;

    fn put_root(&self, file: &[u8]) -> io::Result<()>;

    /// Whether it still has roots that the last has replaced.
    fn has_older_roots(&self) -> io::Result<bool> {
        Ok(false)
    }

    /// It is no witness of the volume's state after this.
    fn remove_root(&self) -> io::Result<()>;

    fn remove_label(&self) -> io::Result<()>;

    /// It may come to `most_bytes`, and is best kept in one place.
    fn draft_pack(
        &self,
        name: PackName,
        pattern: Pattern,
        most_bytes: u64,
    ) -> io::Result<Box<dyn Draft>>;

    fn open_pack(&self, name: PackName, pattern: Pattern) -> io::Result<Box<dyn File>>;

    /// Part of a damaged pack, up to its end, with zeros where it cannot be read.
    fn salvage_pack(&self, name: PackName, range: Range<u64>) -> io::Result<Copied>;

    /// In no order. To one who has not come to write, it shows what `prepare` would settle too.
    fn list_packs(&self, pulse: &Pulse, visit: &mut dyn FnMut(PackName)) -> io::Result<()>;

    fn count_packs(&self, pulse: &Pulse) -> io::Result<u64> {
        let mut count = 0;
        self.list_packs(pulse, &mut |_| count += 1).map(|()| count)
    }

    /// Tries each, whatever becomes of the others.
    fn remove_packs(&self, names: &[PackName], pulse: &Pulse) -> io::Result<()>;

    fn create_journal(&self, rank: Rank, first_frame: &[u8]) -> io::Result<Box<dyn Frames>>;

    fn put_journal(&self, rank: Rank, frames: &[u8]) -> io::Result<()>;

    /// Up to `limit` bytes, with zeros where they cannot be read.
    fn read_journal(&self, rank: Rank, limit: usize) -> io::Result<Copied>;

    /// Gives up the room that a journal takes beyond `len`, if it takes any.
    fn trim_journal(&self, _rank: Rank, _len: u64) -> io::Result<()> {
        Ok(())
    }

    fn list_journals(&self) -> io::Result<Vec<Rank>>;

    fn remove_journals(&self, ranks: &[Rank]) -> io::Result<()>;
}

/// The job that makes a prepared vault the node that `label` names.
pub(crate) fn install(label: &Label, root: &Root) -> impl Fn(&dyn Vault) -> io::Result<()> + use<> {
    let (root, label) = (encode_root(label, root), encode_label(label));
    move |vault| vault.put_root(&root).and_then(|()| vault.put_label(&label))
}

pub(super) fn taken_over() -> io::Error {
    io::Error::other("it no longer names this process as its holder")
}

/// What a node has given of a journal, or of a damaged pack.
#[derive(Default)]
pub(crate) struct Copied {
    pub bytes: Vec<u8>,
    /// The offset of the last frame that a server has and did not give, and why. It is no torn one.
    pub withheld: Option<(usize, io::Error)>,
    /// Why some pages have come back as zeros.
    pub fault: Option<io::Error>,
}
