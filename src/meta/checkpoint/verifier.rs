//! Verifies a checkpoint before it may replace the change log, in a fixed amount of memory.
//!
//! | What | Is compared with | Which shows |
//! |---|---|---|
//! | Each record as it is copied | Its [checksum or parity](crate::meta::record::checksum) | That it is as the last change left it |
//! | All records that were copied | The tree's census | That none is missing |
//! | The bytes that the nodes give back | A checksum taken as each record was encoded | That they are those records |
//! | Each record that the nodes give back | The frozen versions, and the reference counts | That it is valid, has the inodes that it needs, and points at used bytes |

use crate::error::{Error, Result};
use crate::format::codec;
use crate::meta::record::change::{Change, InodeRecord};
use crate::meta::record::checkpoint_size;
use crate::meta::record::checksum::Census;
use crate::meta::record::extent::Extent;
use crate::meta::record::inode_id::InodeId;
use crate::meta::record::version::{Lifetime, Version};
use crate::meta::scan::RecordRef;
use crate::meta::tree::{Tree, require};

#[derive(Default, PartialEq, Eq)]
struct RecordTotals {
    live: Census,
    old_checkpoint_bytes: u64,
}

/// The running totals and checksums of one checkpoint.
pub(super) struct CheckpointVerifier {
    /// The versions of the snapshots, and last the checkpoint's own.
    versions: Vec<Version>,
    next_id: InodeId,
    /// The totals that the tables had at the freeze.
    expected: RecordTotals,
    /// The totals of the records that have been copied.
    found: RecordTotals,
    memory_fault: Option<&'static str>,
    /// The CRC-32C of the records as they were encoded.
    encoded_crc: u32,
    /// The CRC-32C of the records as they were read back.
    stored_crc: u32,
}

impl CheckpointVerifier {
    /// This must be called at the moment at which `tree` is frozen.
    pub fn new(tree: &Tree, versions: Vec<Version>) -> Self {
        let (live, old_checkpoint_bytes) = (tree.census(), tree.old().cost().checkpoint_bytes);
        Self {
            versions,
            next_id: tree.inodes().next_id(),
            expected: RecordTotals { live, old_checkpoint_bytes },
            found: RecordTotals::default(),
            memory_fault: tree.memory_fault(),
            encoded_crc: 0,
            stored_crc: 0,
        }
    }

    /// Counts a record of the frozen versions, which must come exactly once. Returns whether it is
    /// intact.
    pub fn count(&mut self, lifetime: &Lifetime, record: RecordRef) -> bool {
        let RecordTotals { live, old_checkpoint_bytes: old_bytes } = &mut self.found;
        let is_live = self.versions.last().is_some_and(|own| lifetime.end > *own);
        match (record, is_live) {
            (RecordRef::Inode { .. }, true) => live.inodes += 1,
            (RecordRef::Name { .. }, true) => live.names += 1,
            (RecordRef::Extent { id, offset, extent, .. }, true) => {
                live.mapped.add(id, offset..offset.wrapping_add(extent.len.into()))
            }
            (RecordRef::Inode { inode, .. }, false) => {
                *old_bytes += checkpoint_size::of_inode(inode)
            }
            (RecordRef::Name { name, .. }, false) => *old_bytes += checkpoint_size::of_name(name),
            (RecordRef::Extent { .. }, false) => *old_bytes += checkpoint_size::EXTENT,
        }
        let fault = record.fault(lifetime);
        self.memory_fault = self.memory_fault.or(fault);
        fault.is_none()
    }

    /// Appends a record to `out`, and adds it to the checksum.
    pub fn encode(&mut self, change: &Change, out: &mut Vec<u8>) {
        let start = out.len();
        codec::encode_into(change, out);
        self.encoded_crc = codec::extend_crc(self.encoded_crc, &out[start..]);
    }

    /// Checks the next records that have been read back.
    pub fn verify_stored(&mut self, tree: &Tree, mut changes: &[u8]) -> Result<()> {
        self.check_memory()?;
        self.stored_crc = codec::extend_crc(self.stored_crc, changes);
        while !changes.is_empty() {
            let change = codec::decode(&mut changes).ok().filter(Change::is_valid);
            let change = change.ok_or(Error::FailedReadBack { cause: "a record is invalid" })?;
            self.check_against_tree(tree, change)
                .ok_or(Error::FailedReadBack { cause: "a record contradicts the others" })?;
        }
        Ok(())
    }

    /// The first and the last of the frozen versions that have a record with this stored lifetime.
    fn first_and_last(&self, since: Version, until: Option<Version>) -> Option<[Version; 2]> {
        let end = until.map_or(self.versions.len(), |until| until as usize);
        let versions = self.versions.get(since as usize..end)?;
        Some([*versions.first()?, *versions.last()?])
    }

    fn check_against_tree(&self, tree: &Tree, change: Change) -> Option<()> {
        let views = |since, until| Some(self.first_and_last(since, until)?.map(|it| tree.at(it)));
        require(match change {
            Change::NextId { .. } | Change::SetSchedule(_) | Change::Snapshot { .. } => true,
            Change::Inode(InodeRecord { since, ended, id, .. }) => {
                let views = views(since, ended.map(|it| it.until))?;
                id < self.next_id && views.iter().all(|view| view.inode(id).is_some())
            }
            Change::Extent { since, until, id, offset, extent } => {
                let is_counted = |part: Extent| tree.ref_counts().used_ranges(part).eq([part]);
                let end = offset + u64::from(extent.len);
                views(since, until)?.iter().all(|view| view.has_file_of_size(id, end))
                    && tree.relocations().resolve_parts(extent).all(is_counted)
            }
            Change::Name { since, until, parent, id, .. } => {
                views(since, until)?.iter().all(|view| view.supports_name(parent, id))
            }
            Change::Reserve { id, .. } => tree.at(*self.versions.last()?).has_file_of_size(id, 0),
            _ => false,
        })
    }

    fn check_memory(&self) -> Result<()> {
        self.memory_fault.map_or(Ok(()), |cause| Err(Error::MemoryFault { cause }))
    }

    /// Compares the totals and the checksums, once all records have been read back.
    pub fn verdict(&self) -> Result<()> {
        self.check_memory()?;
        if self.found != self.expected {
            return Err(Error::MemoryFault { cause: "the records and their counts differ" });
        }
        require(self.stored_crc == self.encoded_crc)
            .ok_or(Error::FailedReadBack { cause: "it is not what was encoded" })
    }
}
