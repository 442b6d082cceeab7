//! Copies the files that a node has and the table does not give it, so that none is lost in its move.

use std::io;
use std::ops::Range;

use super::PackStore;
use super::copy::{advance, has_answered, is_gone};
use super::transfer::NodeTransfer;
use crate::error::{Error, Result, is_shortage, sift};
use crate::format::nodes::NodeId;
use crate::format::pack::PackName;
use crate::node::backend::SalvagedBytes;
use crate::node::io::buffer::Buffer;
use crate::node::io::workers::IoPriority;
use crate::node::member::pack_file_writer::PackFileWriter;
use crate::node::member::{Node, is_unanswered};
use crate::node::names::pack_path;
use crate::node::storage::AccessPattern;

/// What one call reads.
const PIECE_BYTES: usize = 1 << 20;

/// A pack is held in memory, so none has a file as long.
const LIMIT_BYTES: u64 = 512 << 20;

#[derive(Clone, Copy)]
pub(crate) struct OrphanFile {
    name: PackName,
    pub len: u64,
}

#[derive(Default)]
pub(crate) struct OrphanList {
    pub files: Vec<OrphanFile>,
    /// Why there may be others.
    pub gaps: Vec<String>,
}

impl OrphanFile {
    fn pieces(self) -> impl Iterator<Item = Range<u64>> {
        let piece = move |start| start..self.len.min(start + PIECE_BYTES as u64);
        (0..self.len).step_by(PIECE_BYTES).map(piece)
    }

    fn read(self, node: &Node, range: Range<u64>) -> io::Result<SalvagedBytes> {
        node.run(move |vault| vault.salvage_pack(self.name, range.clone())).wait()
    }
}

/// None if there is no such file.
fn gap(name: PackName, error: &io::Error) -> Option<String> {
    (!is_gone(error)).then(|| format!("{} cannot be read: {error}", pack_path(name)))
}

impl PackStore {
    /// Those that are `wanted`. None if the node does not answer.
    pub fn list_orphans(
        &self,
        id: NodeId,
        wanted: impl Fn(&PackName) -> bool,
        go_on: impl Fn() -> bool,
    ) -> Result<Option<OrphanList>> {
        let (node, mut known) = (self.members.node(id), self.all());
        known.retain(|pack| pack.stripe().position(id).is_some());
        let listing = self.start_listing(id, known.iter().map(|it| it.info().name).collect());
        let listing = listing.wait_while(&go_on).ok_or(Error::Interrupted)?;
        let mut names = match sift(listing).map_err(Error::Short)? {
            Ok(listing) => listing.others,
            Err(error) if !has_answered(node, &error) => return Ok(None),
            Err(error) => {
                let gaps = vec![format!("its packs cannot be listed: {error}")];
                return Ok(Some(OrphanList { gaps, ..OrphanList::default() }));
            }
        };
        // What this process writes goes to both directories.
        let own_epoch = self.members.own_epoch();
        names.retain(|name| Some(name.epoch) != own_epoch && wanted(name));
        let measure = node.run_in(IoPriority::Immediate, move |vault, pulse| {
            let OrphanList { mut files, mut gaps } = OrphanList::default();
            for &name in &names {
                match vault.open_pack(name, AccessPattern::Scattered).and_then(|file| file.len()) {
                    Ok(len @ 1..=LIMIT_BYTES) => files.push(OrphanFile { name, len }),
                    Ok(0) => {}
                    Ok(_) => gaps.push(format!("{} is too long for a pack", pack_path(name))),
                    Err(error) if is_unanswered(&error) || is_shortage(&error) => {
                        return Err(error);
                    }
                    Err(error) => gaps.extend(gap(name, &error)),
                }
                pulse.report_progress()?;
            }
            Ok(OrphanList { files, gaps })
        });
        let inventory = measure.wait_while(&go_on).ok_or(Error::Interrupted)?;
        Ok(sift(inventory).map_err(Error::Short)?.ok())
    }

    /// False if the old directory does not answer.
    pub fn copy_orphan(&self, transfer: &NodeTransfer, file: OrphanFile) -> Result<bool> {
        let (newcomer, OrphanFile { name, len }) = (transfer.destination(), file);
        let source = self.members.node(newcomer.id);
        // If the node has been given this file since, that was written to both directories.
        let pack = self.get(name.pack).filter(|pack| pack.info().name == name);
        let _still = pack.as_ref().map(|pack| pack.last_migration.lock());
        if pack.as_ref().is_some_and(|pack| pack.stripe().position(source.id).is_some()) {
            return Ok(true);
        }
        // An earlier attempt may have come this far.
        let is_there = newcomer.run_in(IoPriority::Immediate, move |vault, _| {
            let file = vault.open_pack(name, AccessPattern::Scattered)?;
            file.sync().and_then(|()| Ok(file.len()? == len))
        });
        let work = if is_there.wait().unwrap_or(false) { compare } else { copy };
        match sift(work(source, transfer, file)).map_err(Error::Short)? {
            Err(error) if !has_answered(source, &error) => return Ok(false),
            Err(error) => gap(name, &error).into_iter().for_each(|it| transfer.leave_behind(it)),
            Ok(()) => {}
        }
        transfer.check().map(|()| true)
    }
}

/// The error is the source's. The new directory's goes to `transfer`.
fn copy(source: &Node, transfer: &NodeTransfer, file: OrphanFile) -> io::Result<()> {
    let (mut outlet, mut fault) =
        (PackFileWriter::new(transfer.destination(), IoPriority::Background, file.len), None);
    for range in file.pieces() {
        let SalvagedBytes { mut bytes, fault: latest, .. } = file.read(source, range.clone())?;
        bytes.resize((range.end - range.start) as usize, 0);
        fault = fault.or(latest);
        let is_last = range.end == file.len;
        outlet.append_unparsed(file.name, Buffer::copy_of(&bytes).into(), is_last);
        if advance(transfer, &mut outlet, is_last).is_err() {
            break;
        }
    }
    fault.map_or(Ok(()), Err)
}

/// Like `copy`, for a file that both have. Either may be the damaged one, so neither is replaced.
fn compare(source: &Node, transfer: &NodeTransfer, file: OrphanFile) -> io::Result<()> {
    for range in file.pieces() {
        let SalvagedBytes { bytes, fault, .. } = file.read(source, range.clone())?;
        fault.map_or(Ok(()), Err)?;
        let copied = file.read(transfer.destination(), range);
        if !copied.is_ok_and(|it| it.fault.is_none() && it.bytes == bytes) {
            transfer.leave_behind(format!("{} differs from its copy", pack_path(file.name)));
            break;
        }
    }
    Ok(())
}
