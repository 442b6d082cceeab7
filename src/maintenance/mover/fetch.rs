//! Reads the bytes that the mover is about to copy.
//!
//! Each byte is *cross-checked* against a spare shard where there is one. Otherwise a wrong shard
//! would be encoded anew, and the parity that could have shown the error would be deleted.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::format::encryption::BLOCK_BYTES;
use crate::meta::Extent;
use crate::node::io::buffer::Buffer;
use crate::node::io::workers::IoPriority;
use crate::pack::{CrossCheck, ReadAhead, ReadOptions};
use crate::store::Store;

/// The bytes of some extents, back to back.
pub(super) struct FetchedExtents {
    pub bytes: Buffer,
    /// The extents in order, perhaps cut into smaller ones, each with whether it could be read.
    pub parts: Vec<(Extent, bool)>,
}

/// Reads extents for the repacker.
pub(super) struct ExtentFetcher {
    store: Arc<Store>,
}

impl ExtentFetcher {
    pub fn new(store: &Arc<Store>) -> Self {
        Self { store: store.clone() }
    }

    /// Prepares the cross-check of extents that are going to be fetched, in one batch or several.
    pub fn begin_cross_check(&self, extents: &VecDeque<Extent>) -> CrossCheck {
        let ranges = extents.iter().map(|extent| (extent.at, extent.len as usize));
        self.store.packs().cross_checker().begin(ranges)
    }

    /// Reads as much of `extents` as can be read. Fails only for a reason that is not the pack's,
    /// such as a lack of memory.
    pub fn fetch(&self, extents: &[Extent], check: &mut CrossCheck) -> Result<FetchedExtents> {
        let mut bytes = Buffer::new(extents.iter().map(|extent| extent.len as usize).sum());
        let read_ahead = ReadAhead::Background;
        let options =
            ReadOptions { priority: IoPriority::Immediate, read_ahead, ..ReadOptions::default() };
        if self.read(extents, &mut bytes, check, &options)? {
            let parts = extents.iter().map(|extent| (*extent, true)).collect();
            return Ok(FetchedExtents { bytes, parts });
        }
        // Some shard is lost. Reading shard by shard saves the bytes in the others.
        let (mut parts, mut start) = (Vec::new(), 0);
        for part in extents.iter().flat_map(|extent| self.split_by_shard(*extent)) {
            parts.push((part, self.read(&[part], &mut bytes[start..], check, &options)?));
            start += part.len as usize;
        }
        Ok(FetchedExtents { bytes, parts })
    }

    /// Reads `extents` into the front of `out`, and says whether all of them could be read.
    fn read(
        &self,
        extents: &[Extent],
        mut out: &mut [u8],
        check: &mut CrossCheck,
        options: &ReadOptions,
    ) -> Result<bool> {
        let target = |extent: &Extent| Some((extent.at, out.split_off_mut(..extent.len as usize)?));
        let mut unchecked = Vec::new();
        for (at, part) in extents.iter().filter_map(target) {
            if !self.store.packs().cross_checker().fill(check, (at, &mut *part), options)? {
                unchecked.push((at, part));
            }
        }
        match self.store.reader().gather(unchecked, options) {
            Err(error @ Error::Short(_)) => Err(error),
            gathered => Ok(gathered.is_ok()),
        }
    }

    /// Cuts an extent wherever a shard ends or, in an encrypted pack, a block does.
    fn split_by_shard(&self, mut extent: Extent) -> impl Iterator<Item = Extent> {
        let pack = self.store.packs().table().get(extent.at.pack);
        std::iter::from_fn(move || {
            let offset = extent.at.offset;
            let pack = pack.as_ref().filter(|pack| offset < pack.info().len);
            let to_boundary = pack.map(|pack| match pack.locate(offset) {
                _ if pack.info().salt_or_hash.is_some() => {
                    BLOCK_BYTES - offset as usize % BLOCK_BYTES
                }
                (segment, in_segment) => segment.shard_bytes() - in_segment % segment.shard_bytes(),
            });
            let len = extent.len.min(to_boundary.map_or(u32::MAX, |len| len as u32));
            let front = Extent { len, ..extent };
            extent = Extent { at: front.end(), len: extent.len - len };
            (len > 0).then_some(front)
        })
    }
}
