//! Copies a pack's file as it is: to another node, or to its node's new directory.
//!
//! From the start of a node's move, every file that is written to it goes to both directories. The
//! older ones are copied meanwhile, so there is no moment at which it lacks any.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::pack::{Pack, Segment};
use super::transfer::Transfer;
use super::{Segments, Source, Writer};
use crate::code::NodeIndex;
use crate::error::{Error, Result, sift};
use crate::format::nodes::NodeId;
use crate::format::shard::ShardId;
use crate::node::buffer::Buffer;
use crate::node::disk::Pattern;
use crate::node::member::{Node, is_unanswered};
use crate::node::outlet::Outlet;
use crate::node::shard::{Meter, Shard};
use crate::node::vault::Copied;
use crate::node::workers::Lane;

/// Shards that are under way from one disk, and to the other.
const WINDOW: usize = 2;

impl Segments {
    /// Once this returns, every pack is in the table or will be written to the new directory.
    pub fn set_transfer(&self, transfer: Option<Arc<Transfer>>) {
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
            let own = self.source(&segment, position);
            let source = Source { id: ShardId { node, ..own.id }, ..own };
            (self.load(source.id, Lane::Background, &Meter::default()), source, segment)
        });
        let mut reads = VecDeque::new();
        std::iter::from_fn(move || {
            reads.extend(starts.by_ref().take(WINDOW - reads.len()));
            let (task, source, segment) = reads.pop_front()?;
            let note = |error| self.shard_failed(&segment.pack, &source, &error);
            let read = sift(task.wait()).map(|read| read.map_err(note).ok());
            Some((segment, read.map_err(Error::Short)))
        })
    }

    /// Fills `writer` from the files that these nodes have for these positions.
    pub fn copy_into(
        &self,
        writer: &mut Writer,
        pack: &Arc<Pack>,
        sources: &[(NodeIndex, NodeId)],
    ) -> Result<()> {
        let mut files: Vec<_> =
            sources.iter().map(|&(at, node)| self.shards_on(pack, at, node)).collect();
        for segment in pack.segments() {
            let next = files.iter_mut().filter_map(|file| file.next()?.1.transpose());
            let mut shards = next.collect::<Result<Vec<_>>>()?;
            // The new file will count as sound.
            shards.retain(|shard| !segment.wrong().contains(shard.header.id.position));
            writer.append(&shards)?;
            if writer.positions().is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// The position of a stray's file, if it is one that the pack lacks.
    pub fn identify_stray(&self, pack: &Arc<Pack>, node: NodeId) -> Option<NodeIndex> {
        let is_there = |position: &NodeIndex| {
            let id = ShardId { node, ..self.source(&pack.segment(0), *position).id };
            self.load(id, Lane::Free, &Meter::default()).wait().is_ok()
        };
        (pack.geometry().all() - pack.spread().sound()).iter().find(is_there)
    }

    /// Gives the new directory what the old one has of a pack. False if the old one cannot say.
    pub fn copy_file(&self, transfer: &Transfer, pack: &Arc<Pack>) -> Result<bool> {
        // A file that moves to this node later is written to both directories.
        let _still = pack.moved_in.lock();
        let (newcomer, name) = (transfer.newcomer(), pack.info().name);
        let Some(position) = pack.stripe().position(newcomer.id).filter(|_| !pack.is_retired())
        else {
            return Ok(true);
        };
        // The new directory may be a bucket, whatever the old one is.
        let is_bucket = self.members.disk().bucket_bytes(transfer.home().path()).is_some();
        let _room = self.room_to_refill(pack, 1, is_bucket.into())?;
        // An earlier attempt may have come this far.
        let ids: Vec<_> =
            pack.segments().map(|segment| self.source(&segment, position).id).collect();
        let is_there = newcomer.run_in(Lane::Free, move |vault, pulse| {
            ids.iter().try_for_each(|id| Shard::inspect(vault, *id).and(pulse.beat()))?;
            vault.open_pack(name, Pattern::Scattered)?.sync()
        });
        if is_there.wait().is_ok() {
            return Ok(true);
        }
        let (source, mut outlet) = (
            self.members.node(newcomer.id),
            Outlet::new(newcomer, Lane::Background, pack.file_bytes()),
        );
        for (segment, shard) in self.shards_on(pack, position, newcomer.id) {
            if let Some(shard) = shard? {
                outlet.append(&shard);
            } else {
                // Its sound sub-chunks may be the last ones, and repair will look for them.
                let (start, len) = (segment.info.file_offset, segment.info.file_bytes());
                let salvage = source.run(move |vault| vault.salvage_pack(name, start..start + len));
                match sift(salvage.wait()).map_err(Error::Short)? {
                    Ok(Copied { mut bytes, .. }) => {
                        bytes.resize(len as usize, 0);
                        outlet.append_as_it_is(segment.info, vec![Buffer::copy_of(&bytes).into()]);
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
pub(super) fn advance(transfer: &Transfer, outlet: &mut Outlet, is_last: bool) -> Result<()> {
    if is_last {
        outlet.publish();
    }
    outlet.drain(if is_last { 0 } else { WINDOW }).unwrap_or_else(|error| transfer.fail(&error));
    transfer.check()
}
