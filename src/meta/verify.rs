//! Checks a checkpoint before it may replace the history, in a fixed amount of memory.
//!
//! | What | Is compared with | Which shows |
//! |---|---|---|
//! | Each record as it is copied | Its [checksum or parity](super::checks) | That it is as the last change left it |
//! | All that were copied | The tree's census | That none is missing |
//! | The bytes that the nodes give back | A checksum taken as each record was encoded | That they are those records |
//! | Each record that they give back | The frozen tree, and the reference counts | That it is valid, has the inodes that it needs, and points at bytes in use |

use super::checks::Census;
use super::scan::Record;
use super::timeline::{Span, Version};
use super::{Change, Extent, InodeId, Tree, checkpoint_size, require};
use crate::error::{Error, Result};
use crate::format::codec;

pub(super) struct Verifier {
    /// Those of the snapshots, and last the checkpoint's own.
    versions: Vec<Version>,
    next_id: InodeId,
    /// The live records and the weight of the past ones: as the tree had counted them, and as found.
    expected: (Census, u64),
    found: (Census, u64),
    memory_fault: Option<&'static str>,
    /// CRC-32C of the records as they were encoded, and as they were read back.
    encoded: u32,
    stored: u32,
}

impl Verifier {
    /// At the moment at which `tree` is frozen.
    pub fn new(tree: &Tree, versions: Vec<Version>) -> Self {
        Self {
            versions,
            next_id: tree.next_id,
            expected: (tree.census, tree.past.weight_bytes()),
            found: Default::default(),
            memory_fault: tree.memory_fault(),
            encoded: 0,
            stored: 0,
        }
    }

    /// Takes each record of the frozen tree once. False if it is unsound.
    pub fn count(&mut self, span: &Span, record: Record) -> bool {
        let (census, past_bytes) = &mut self.found;
        let is_live = self.versions.last().is_some_and(|own| span.end > *own);
        match (record, is_live) {
            (Record::Inode { .. }, true) => census.inodes += 1,
            (Record::Name { .. }, true) => census.names += 1,
            (Record::Extent { id, offset, extent, .. }, true) => {
                census.map(id, offset..offset.wrapping_add(extent.len.into()))
            }
            (Record::Inode { inode, .. }, false) => *past_bytes += checkpoint_size::of_inode(inode),
            (Record::Name { name, .. }, false) => {
                *past_bytes += checkpoint_size::of_name(name, &[])
            }
            (Record::Extent { .. }, false) => *past_bytes += checkpoint_size::EXTENT,
        }
        let fault = record.fault(span);
        self.memory_fault = self.memory_fault.or(fault);
        fault.is_none()
    }

    pub fn encode(&mut self, change: &Change, out: &mut Vec<u8>) {
        let start = out.len();
        codec::encode_into(change, out);
        self.encoded = crc32c::crc32c_append(self.encoded, &out[start..]);
    }

    /// Takes the next records that have been read back.
    pub fn check_stored(&mut self, tree: &Tree, mut changes: &[u8]) -> Result<()> {
        self.check_memory()?;
        self.stored = crc32c::crc32c_append(self.stored, changes);
        while !changes.is_empty() {
            let change = codec::decode(&mut changes).ok().filter(Change::is_valid);
            let change = change.ok_or(Error::FailedReadBack { cause: "a record is invalid" })?;
            self.fits(tree, change)
                .ok_or(Error::FailedReadBack { cause: "a record contradicts the others" })?;
        }
        Ok(())
    }

    /// The first and the last version that have a record.
    fn ends(&self, since: Version, until: Option<Version>) -> Option<[Version; 2]> {
        let end = until.map_or(self.versions.len(), |until| until as usize);
        let versions = self.versions.get(since as usize..end)?;
        Some([*versions.first()?, *versions.last()?])
    }

    fn fits(&self, tree: &Tree, change: Change) -> Option<()> {
        require(match change {
            Change::NextId { .. } | Change::Keep(_) | Change::Snapshot { .. } => true,
            Change::Inode(record) => {
                let ends = self.ends(record.since, record.ended.map(|it| it.until))?;
                let is_there = |at: &Version| tree.at(*at).inode(record.id).is_some();
                record.id < self.next_id && ends.iter().all(is_there)
            }
            Change::Extent { since, until, id, offset, extent } => {
                let is_counted = |(_, part): (u64, Extent)| tree.usage.within(part).eq([part]);
                let end = offset + u64::from(extent.len);
                self.ends(since, until)?.iter().all(|at| tree.has_room_at(*at, id, end))
                    && tree.forwards.resolve((0, extent)).all(is_counted)
            }
            Change::Name { since, until, parent, id, .. } => {
                self.ends(since, until)?.iter().all(|at| tree.has_ends_at(*at, parent, id))
            }
            Change::Reserve { id, .. } => tree.has_room_at(*self.versions.last()?, id, 0),
            _ => false,
        })
    }

    fn check_memory(&self) -> Result<()> {
        self.memory_fault.map_or(Ok(()), |cause| Err(Error::MemoryFault { cause }))
    }

    /// Once all records have been read back.
    pub fn verdict(&self) -> Result<()> {
        self.check_memory()?;
        if self.found != self.expected {
            return Err(Error::MemoryFault { cause: "the records and their counts differ" });
        }
        require(self.stored == self.encoded)
            .ok_or(Error::FailedReadBack { cause: "it is not what was encoded" })
    }
}
