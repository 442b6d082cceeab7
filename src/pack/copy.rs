//! Copies a pack's files as they are, without decoding: to other nodes for a migration, or to the
//! destination of a [node transfer](super::transfer).
//!
//! It has no locks of its own. A copy for a transfer holds the pack's file lock, so the file cannot
//! migrate or be rewritten meanwhile. A file that comes to the node afterwards is written to both
//! locations anyway.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::inventory::{OrphanFile, describe_unreadable};
use super::shard::ShardIo;
use super::table::{Pack, PackHealth, PackTable, Segment, ShardSource};
use super::transfer::{NodeTransfer, has_answered, is_file_gone};
use super::write::{ReadBatch, RewriteMemory, StripeWriter};
use crate::cluster::Cluster;
use crate::code::NodeIndex;
use crate::config::pack::{COPY_WINDOW_SHARDS, ORPHAN_COPY_BYTES};
use crate::error::{Error, Result, separate_shortage};
use crate::format::nodes::NodeId;
use crate::format::pack::PackName;
use crate::format::shard::ShardId;
use crate::memory::MemoryBudget;
use crate::node::backend::SalvagedBytes;
use crate::node::io::buffer::Buffer;
use crate::node::io::workers::IoPriority;
use crate::node::member::Node;
use crate::node::member::pack_file_writer::PackFileWriter;
use crate::node::names::pack_path;
use crate::node::shard::{ReadMeter, Shard};
use crate::node::storage::AccessPattern;

/// Copies files between nodes.
pub(crate) struct PackCopier {
    cluster: Arc<Cluster>,
    memory: Arc<MemoryBudget>,
    table: Arc<PackTable>,
    health: Arc<PackHealth>,
    shard_io: Arc<ShardIo>,
}

impl PackCopier {
    pub(in crate::pack) fn new(
        cluster: &Arc<Cluster>,
        memory: &Arc<MemoryBudget>,
        table: &Arc<PackTable>,
        health: &Arc<PackHealth>,
        shard_io: &Arc<ShardIo>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            memory: memory.clone(),
            table: table.clone(),
            health: health.clone(),
            shard_io: shard_io.clone(),
        })
    }

    /// Reads the shards of `position` from `node`, in order and a few ahead. It yields `None` for a
    /// shard that cannot be read, and reports that failure if the table assigns the position to
    /// this node.
    fn read_shards(
        &self,
        pack: &Arc<Pack>,
        position: NodeIndex,
        node: NodeId,
    ) -> impl Iterator<Item = (Segment, Result<Option<Shard>>)> {
        let mut starts = pack.segments().map(move |segment| {
            let assigned = self.health.shard_source(&segment, position);
            let source = ShardSource { id: ShardId { node, ..assigned.id }, ..assigned };
            (
                self.shard_io.load_shard_file(
                    source.id,
                    IoPriority::Background,
                    &ReadMeter::default(),
                ),
                source,
                segment,
            )
        });
        let mut reads = VecDeque::new();
        std::iter::from_fn(move || {
            reads.extend(starts.by_ref().take(COPY_WINDOW_SHARDS - reads.len()));
            let (job, source, segment) = reads.pop_front()?;
            let shard = self.health.check_read(&segment.pack, &source, job.wait());
            Some((segment, shard))
        })
    }

    /// Fills `writer` from the files that these nodes have for these positions. A position is
    /// abandoned if any of its shards cannot be read.
    pub fn copy_into(
        &self,
        writer: &mut StripeWriter,
        pack: &Arc<Pack>,
        sources: &[(NodeIndex, NodeId)],
    ) -> Result<()> {
        let mut files: Vec<_> =
            sources.iter().map(|&(at, node)| self.read_shards(pack, at, node)).collect();
        for segment in pack.segments() {
            let next = files.iter_mut().filter_map(|file| file.next()?.1.transpose());
            let mut shards = next.collect::<Result<Vec<_>>>()?;
            // The new file will count as intact, so it must not get a wrong shard.
            shards.retain(|shard| !segment.wrong_positions().contains(shard.header.id.position));
            writer.append(&shards)?;
            if writer.positions().is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Returns the position that a misplaced file on `node` holds, if the pack has no intact file
    /// for it.
    pub fn identify_misplaced(&self, pack: &Arc<Pack>, node: NodeId) -> Option<NodeIndex> {
        let is_on_node = |position: &NodeIndex| {
            let id = ShardId { node, ..self.health.shard_source(&pack.segment(0), *position).id };
            self.shard_io
                .load_shard_file(id, IoPriority::Immediate, &ReadMeter::default())
                .wait()
                .is_ok()
        };
        (pack.geometry().all() - pack.state().intact()).iter().find(is_on_node)
    }

    /// Copies the transferred node's file of a pack to the destination. Returns false if the old
    /// location does not answer, or cannot read a file that the pack cannot do without.
    pub fn copy_file(&self, transfer: &NodeTransfer, pack: &Arc<Pack>) -> Result<bool> {
        let _files = pack.lock_files();
        let (destination, name) = (transfer.destination(), pack.info().name);
        let Some(position) = pack.stripe().position(destination.id).filter(|_| !pack.is_retired())
        else {
            return Ok(true);
        };
        // The new location may be a bucket, whatever the old one is.
        let is_bucket = self.cluster.storage().bucket_bytes(transfer.location().path()).is_some();
        let _memory = RewriteMemory::lease(
            &self.memory,
            pack,
            (1, is_bucket.into()),
            ReadBatch::ONE_SEGMENT,
        )?;
        // An earlier attempt may have copied the file already.
        let ids: Vec<_> = pack
            .segments()
            .map(|segment| self.health.shard_source(&segment, position).id)
            .collect();
        let check_copy = destination.run_in(IoPriority::Immediate, move |backend, context| {
            ids.iter()
                .try_for_each(|id| Shard::inspect(backend, *id).and(context.report_progress()))?;
            backend.open_pack(name, AccessPattern::Scattered)?.sync()
        });
        if check_copy.wait().is_ok() {
            return Ok(true);
        }
        let source = self.cluster.members().node(destination.id);
        let mut writer =
            PackFileWriter::new(destination, IoPriority::Background, pack.file_bytes());
        for (segment, shard) in self.read_shards(pack, position, destination.id) {
            if let Some(shard) = shard? {
                writer.append(&shard);
            } else {
                // A damaged shard is copied as it is. Its intact sub-chunks may be the last copies,
                // and repair will look for them.
                let (start, len) = (segment.info.file_offset, segment.info.file_bytes());
                match separate_shortage(salvage(source, name, start..start + len))
                    .map_err(Error::Short)?
                {
                    Ok(SalvagedBytes { mut bytes, .. }) => {
                        bytes.resize(len as usize, 0);
                        writer.append_raw(segment.info, vec![Buffer::copy_of(&bytes).into()]);
                    }
                    Err(error) => {
                        let is_dispensable = is_file_gone(&error) || self.health.margin(pack) >= 0;
                        return Ok(has_answered(source, &error) && is_dispensable);
                    }
                }
            }
            wait_for_destination(transfer, &mut writer, segment.info.is_last)?;
        }
        Ok(true)
    }

    /// Copies an orphan file to the transfer's destination. Returns false if the old location does
    /// not answer. A file that cannot be copied whole is noted as [left
    /// behind](NodeTransfer::leave_behind).
    pub fn copy_orphan(&self, transfer: &NodeTransfer, file: OrphanFile) -> Result<bool> {
        let (destination, OrphanFile { name, len }) = (transfer.destination(), file);
        let source = self.cluster.members().node(destination.id);
        // If the node has been given this file since it was listed, that write went to both
        // locations.
        let pack = self.table.get(name.pack).filter(|pack| pack.info().name == name);
        let _files = pack.as_ref().map(|pack| pack.lock_files());
        if pack.as_ref().is_some_and(|pack| pack.stripe().position(source.id).is_some()) {
            return Ok(true);
        }
        // An earlier attempt may have copied the file already.
        let has_copy = destination.run_in(IoPriority::Immediate, move |backend, _| {
            let file = backend.open_pack(name, AccessPattern::Scattered)?;
            file.sync().and_then(|()| Ok(file.len()? == len))
        });
        let outcome = match has_copy.wait().unwrap_or(false) {
            true => compare_orphan(source, transfer, file),
            false => write_orphan(source, transfer, file),
        };
        match separate_shortage(outcome).map_err(Error::Short)? {
            Err(error) if !has_answered(source, &error) => return Ok(false),
            Err(error) => describe_unreadable(name, &error)
                .into_iter()
                .for_each(|it| transfer.leave_behind(it)),
            Ok(()) => {}
        }
        transfer.check().map(|()| true)
    }
}

/// Reads as much of a range of a file as can be read, without verifying it.
fn salvage(node: &Node, name: PackName, range: Range<u64>) -> io::Result<SalvagedBytes> {
    node.run(move |backend| backend.salvage_pack(name, range.clone())).wait()
}

/// Waits for the destination to catch up with `writer`, and publishes the file after its last
/// bytes.
fn wait_for_destination(
    transfer: &NodeTransfer,
    writer: &mut PackFileWriter,
    is_last: bool,
) -> Result<()> {
    if is_last {
        writer.publish();
    }
    writer
        .wait_for_writes(if is_last { 0 } else { COPY_WINDOW_SHARDS })
        .unwrap_or_else(|error| transfer.fail(&error));
    transfer.check()
}

/// The ranges in which an orphan file is read.
fn orphan_ranges(file: OrphanFile) -> impl Iterator<Item = Range<u64>> {
    let range = move |start| start..file.len.min(start + ORPHAN_COPY_BYTES as u64);
    (0..file.len).step_by(ORPHAN_COPY_BYTES).map(range)
}

/// Copies an orphan file, with zeros for bytes that cannot be read. It returns the source's error.
/// An error of the destination goes to `transfer`.
fn write_orphan(source: &Node, transfer: &NodeTransfer, file: OrphanFile) -> io::Result<()> {
    let mut writer = PackFileWriter::new(transfer.destination(), IoPriority::Background, file.len);
    let mut first_fault = None;
    for range in orphan_ranges(file) {
        let SalvagedBytes { mut bytes, fault, .. } = salvage(source, file.name, range.clone())?;
        bytes.resize((range.end - range.start) as usize, 0);
        first_fault = first_fault.or(fault);
        let is_last = range.end == file.len;
        writer.append_unparsed(file.name, Buffer::copy_of(&bytes).into(), is_last);
        if wait_for_destination(transfer, &mut writer, is_last).is_err() {
            break;
        }
    }
    first_fault.map_or(Ok(()), Err)
}

/// Compares an orphan file that both locations have, and returns the source's error. If the two
/// differ, either may be the damaged one, so neither is replaced.
fn compare_orphan(source: &Node, transfer: &NodeTransfer, file: OrphanFile) -> io::Result<()> {
    for range in orphan_ranges(file) {
        let SalvagedBytes { bytes, fault, .. } = salvage(source, file.name, range.clone())?;
        fault.map_or(Ok(()), Err)?;
        let copy = salvage(transfer.destination(), file.name, range);
        if !copy.is_ok_and(|it| it.fault.is_none() && it.bytes == bytes) {
            transfer.leave_behind(format!("{} differs from its copy", pack_path(file.name)));
            break;
        }
    }
    Ok(())
}
