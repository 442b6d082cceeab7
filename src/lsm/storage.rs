//! Where pieces are kept.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::error::{Error, Result};
use crate::format::codec::{extend_crc, undo_flip};

/// Takes new pieces.
pub(crate) trait Storage {
    /// Stores a piece durably. For a small one it may answer with [`in_memory`] instead, and the
    /// piece is then a part of the manifest.
    fn write(&self, bytes: Vec<u8>) -> Result<Arc<dyn PieceFile>>;

    /// The size at which a piece is ended, if that is to be less than the options say. A piece may
    /// exceed it by one block, with its entry in the index.
    fn max_piece_bytes(&self) -> usize {
        usize::MAX
    }
}

/// The bytes of one piece. Whatever may still read the piece holds this, so the storage must keep
/// them until it is dropped.
pub(crate) trait PieceFile: Send + Sync {
    fn place(&self) -> Place<'_>;

    /// Reads these bytes from where they are stored, and not from a copy that was kept when they
    /// were written.
    fn read(&self, range: Range<usize>) -> Result<Vec<u8>>;

    /// Reads bytes again that have turned out to be wrong. A storage with redundancy looks for a
    /// version of them that `accept` approves of.
    fn search(&self, range: Range<usize>, _accept: &dyn Fn(&[u8]) -> bool) -> Result<Vec<u8>> {
        self.read(range)
    }

    /// Corrects a bit that has flipped in the bytes, if those are in memory.
    fn mend_memory(&self) {}
}

/// How the manifest refers to a piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place<'a> {
    /// By a number of the storage's choice.
    Stored(u64),
    /// It has the bytes themselves.
    Inline(&'a [u8]),
}

struct MemoryFile {
    bytes: Box<[u8]>,
    crc: u32,
    /// What counts in place of `bytes`, once a bit has flipped in those.
    corrected: OnceLock<Box<[u8]>>,
}

impl MemoryFile {
    fn bytes(&self) -> &[u8] {
        self.corrected.get().unwrap_or(&self.bytes)
    }
}

impl PieceFile for MemoryFile {
    fn place(&self) -> Place<'_> {
        Place::Inline(self.bytes())
    }

    fn read(&self, range: Range<usize>) -> Result<Vec<u8>> {
        self.bytes().get(range).map(<[u8]>::to_vec).ok_or(Error::BadRecord)
    }

    fn mend_memory(&self) {
        let (mut bytes, mut crc) = (self.bytes.clone(), self.crc);
        if undo_flip(&mut bytes, &mut crc) == Some(true) {
            self.corrected.get_or_init(|| bytes);
        }
    }
}

/// A piece that stays in memory.
pub(crate) fn in_memory(bytes: Vec<u8>) -> Arc<dyn PieceFile> {
    Arc::new(MemoryFile {
        crc: extend_crc(0, &bytes),
        bytes: bytes.into(),
        corrected: OnceLock::new(),
    })
}

/// Keeps every piece in memory.
pub(crate) struct MemoryStorage;

impl Storage for MemoryStorage {
    fn write(&self, bytes: Vec<u8>) -> Result<Arc<dyn PieceFile>> {
        Ok(in_memory(bytes))
    }
}

/// A piece in memory, in which a bit has flipped since.
#[cfg(test)]
pub(super) fn in_bad_memory(mut bytes: Vec<u8>, bit: usize) -> Arc<dyn PieceFile> {
    let (crc, at) = (extend_crc(0, &bytes), bit / 8 % bytes.len());
    bytes[at] ^= 1 << (bit % 8);
    Arc::new(MemoryFile { bytes: bytes.into(), crc, corrected: OnceLock::new() })
}
