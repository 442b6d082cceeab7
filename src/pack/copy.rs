//! Copies a pack's file as it is: to another node, or to its node's new directory.
//!
//! From the start of a node's move, every file that is written to it goes to both directories. The
//! older ones are copied meanwhile, so there is no moment at which it lacks any.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::pack::{Pack, Segment};
use super::transfer::NodeTransfer;
use super::{PackStore, ShardSource, StripeWriter};
use crate::code::NodeIndex;
use crate::error::{Error, Result, sift};
use crate::format::nodes::NodeId;
use crate::format::shard::ShardId;
use crate::node::backend::SalvagedBytes;
use crate::node::io::buffer::Buffer;
use crate::node::io::workers::IoPriority;
use crate::node::member::pack_file_writer::PackFileWriter;
use crate::node::member::{Node, is_unanswered};
use crate::node::shard::{ReadMeter, Shard};
use crate::node::storage::AccessPattern;

/// Shards that are under way from one disk, and to the other.
const WINDOW: usize = 2;

impl PackStore {
    /// Once this returns, every pack is in the table or will be written to the new directory.
    pub fn set_transfer(&self, transfer: Option<Arc<NodeTransfer>>) {
        *self.transfer.write() = transfer;
    }

    /// Lets no file be published until `switch` returns. If it says true, the transfer is over.
    pub fn end_transfer_with(&self, switch: impl FnOnce() -> Result<bool>) -> Result<bool> {
        let mut transfer = self.transfer.write();
        switch().inspect(|has_switched| drop(transfer.take_if(|_| *has_switched)))
    }

    /// A position's shards in order, from `node`. None for one that it cannot give, which is noted
    /// if it should have.
    fn shards_on(
        &self,
        pack: &Arc<Pack>,
        position: NodeIndex,
        node: NodeId,
    ) -> impl Iterator<Item = (Segment, Result<Option<Shard>>)> {
        let mut starts = pack.segments().map(move |segment| {
            let own = self.shard_source(&segment, position);
            let source = ShardSource { id: ShardId { node, ..own.id }, ..own };
            (
                self.load_shard_file(source.id, IoPriority::Background, &ReadMeter::default()),
                source,
                segment,
            )
        });
        let mut reads = VecDeque::new();
        std::iter::from_fn(move || {
            reads.extend(starts.by_ref().take(WINDOW - reads.len()));
            let (task, source, segment) = reads.pop_front()?;
            let note = |error| self.note_read_failure(&segment.pack, &source, &error);
            let read = sift(task.wait()).map(|read| read.map_err(note).ok());
            Some((segment, read.map_err(Error::Short)))
        })
    }

    /// Fills `writer` from the files that these nodes have for these positions.
    pub fn copy_into(
        &self,
        writer: &mut StripeWriter,
        pack: &Arc<Pack>,
        sources: &[(NodeIndex, NodeId)],
    ) -> Result<()> {
        let mut files: Vec<_> =
            sources.iter().map(|&(at, node)| self.shards_on(pack, at, node)).collect();
        for segment in pack.segments() {
            let next = files.iter_mut().filter_map(|file| file.next()?.1.transpose());
            let mut shards = next.collect::<Result<Vec<_>>>()?;
            // The new file will count as sound.
            shards.retain(|shard| !segment.wrong_positions().contains(shard.header.id.position));
            writer.append(&shards)?;
            if writer.positions().is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// The position of a stray's file, if it is one that the pack lacks.
    pub fn identify_misplaced(&self, pack: &Arc<Pack>, node: NodeId) -> Option<NodeIndex> {
        let is_there = |position: &NodeIndex| {
            let id = ShardId { node, ..self.shard_source(&pack.segment(0), *position).id };
            self.load_shard_file(id, IoPriority::Immediate, &ReadMeter::default()).wait().is_ok()
        };
        (pack.geometry().all() - pack.state().intact()).iter().find(is_there)
    }

    /// Gives the new directory what the old one has of a pack. False if the old one cannot say.
    pub fn copy_file(&self, transfer: &NodeTransfer, pack: &Arc<Pack>) -> Result<bool> {
        // A file that moves to this node later is written to both directories.
        let _still = pack.last_migration.lock();
        let (newcomer, name) = (transfer.destination(), pack.info().name);
        let Some(position) = pack.stripe().position(newcomer.id).filter(|_| !pack.is_retired())
        else {
            return Ok(true);
        };
        // The new directory may be a bucket, whatever the old one is.
        let is_bucket = self.members.disk().bucket_bytes(transfer.location().path()).is_some();
        let _room = self.room_to_refill(pack, 1, is_bucket.into())?;
        // An earlier attempt may have come this far.
        let ids: Vec<_> =
            pack.segments().map(|segment| self.shard_source(&segment, position).id).collect();
        let is_there = newcomer.run_in(IoPriority::Immediate, move |vault, pulse| {
            ids.iter()
                .try_for_each(|id| Shard::inspect(vault, *id).and(pulse.report_progress()))?;
            vault.open_pack(name, AccessPattern::Scattered)?.sync()
        });
        if is_there.wait().is_ok() {
            return Ok(true);
        }
        let (source, mut outlet) = (
            self.members.node(newcomer.id),
            PackFileWriter::new(newcomer, IoPriority::Background, pack.file_bytes()),
        );
        for (segment, shard) in self.shards_on(pack, position, newcomer.id) {
            if let Some(shard) = shard? {
                outlet.append(&shard);
            } else {
                // Its sound sub-chunks may be the last ones, and repair will look for them.
                let (start, len) = (segment.info.file_offset, segment.info.file_bytes());
                let salvage = source.run(move |vault| vault.salvage_pack(name, start..start + len));
                match sift(salvage.wait()).map_err(Error::Short)? {
                    Ok(SalvagedBytes { mut bytes, .. }) => {
                        bytes.resize(len as usize, 0);
                        outlet.append_raw(segment.info, vec![Buffer::copy_of(&bytes).into()]);
                    }
                    Err(error) => {
                        let is_spare = is_gone(&error) || self.margin(pack) >= 0;
                        return Ok(has_answered(source, &error) && is_spare);
                    }
                }
            }
            advance(transfer, &mut outlet, segment.info.is_last)?;
        }
        Ok(true)
    }
}

pub(super) fn is_gone(error: &io::Error) -> bool {
    use ErrorKind::{InvalidData, NotADirectory, NotFound};
    matches!(error.kind(), NotFound | NotADirectory | InvalidData)
}

pub(super) fn has_answered(node: &Node, error: &io::Error) -> bool {
    !is_unanswered(error) && node.state().is_readable()
}

/// Waits for the new directory to catch up, and publishes the file after its last bytes.
pub(super) fn advance(
    transfer: &NodeTransfer,
    outlet: &mut PackFileWriter,
    is_last: bool,
) -> Result<()> {
    if is_last {
        outlet.publish();
    }
    outlet.drain(if is_last { 0 } else { WINDOW }).unwrap_or_else(|error| transfer.fail(&error));
    transfer.check()
}
