//! A piece of a run: what the manifest says of it, and how its parts are stored.
//!
//! A piece is its blocks, its index and its filter, one after another. Each part is compressed if
//! that makes it shorter, and then encrypted if the tree has a key. The index has the stored form
//! of a block, with a record for each block: its last key, and as the value its [`Location`] and
//! its first key.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

use super::block::{Block, MAX_PART_BYTES};
use super::cache::{Part, PartId};
use super::engine::Engine;
use super::filter::Filter;
use super::keys::KeyRange;
use super::record::{Record, memory_fault};
use super::storage::{PieceFile, Place};
use crate::config::lsm::{BLOCKS_BEFORE_LONG_READ, MISSES_PER_FILTER_LOAD};
use crate::error::{Error, Result};
use crate::format::codec::{self, Digest};
use crate::format::encryption::SaltOrHash;

/// A number that no other piece or run of this process has.
pub(super) fn next_serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// The error for a part that does not match its digest or its tag.
pub(super) fn damaged() -> Error {
    Error::Corrupt { what: "metadata" }
}

/// Where a part is in its piece.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Location {
    pub offset: u32,
    pub stored_len: u32,
    /// The length before compression and encryption. The digest is of those bytes too.
    pub plain_len: u32,
    pub digest: Digest,
}

impl Location {
    pub fn range(&self) -> Range<usize> {
        self.offset as usize..(self.offset as usize).saturating_add(self.stored_len as usize)
    }
}

/// What an index says of a block.
pub(super) struct BlockEntry {
    pub number: u32,
    pub location: Location,
    record: Record,
    first_key_at: usize,
}

impl BlockEntry {
    /// The entry with this number, or `None` past the last.
    pub fn read(index: &Block, number: usize) -> Result<Option<Self>> {
        let Some(record) = index.record(number)? else { return Ok(None) };
        let mut rest = record.value();
        let location = codec::decode(&mut rest).map_err(|_| Error::BadRecord)?;
        let first_key_at = record.value().len() - rest.len();
        Ok(Some(Self { number: number as u32, location, record, first_key_at }))
    }

    /// The entries that follow in the index, as far as they can be read.
    fn later(&self) -> impl Iterator<Item = Self> {
        let index = Block(self.record.memory().clone());
        (self.number as usize + 1..).map_while(move |number| Self::read(&index, number).ok()?)
    }

    pub fn first_key(&self) -> &[u8] {
        self.record.value().get(self.first_key_at..).unwrap_or_default()
    }

    pub fn last_key(&self) -> &[u8] {
        self.record.key()
    }

    pub fn keys(&self) -> KeyRange {
        KeyRange { first: self.first_key().to_vec(), last: self.last_key().to_vec() }
    }
}

/// A part that is to be read, with what is needed to find and check it.
#[derive(Clone, Copy)]
pub(super) enum Wanted<'a> {
    Filter,
    Index,
    Block(&'a BlockEntry),
}

/// What the manifest says of a piece. The order and the types of the fields are the format.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct PieceInfo {
    #[serde(with = "serde_bytes")]
    pub first_key: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub last_key: Vec<u8>,
    pub len: u32,
    /// Of all the stored bytes, so that they can be checked without being parsed.
    pub digest: Digest,
    /// Tombstones included.
    pub records: u32,
    pub tombstones: u32,
    pub blocks: u32,
    pub index: Location,
    pub filter: Location,
    /// The salt of the piece's key, if it is encrypted.
    pub salt: Option<SaltOrHash>,
}

pub(super) struct Piece {
    info: PieceInfo,
    /// Of `info` and the place, which wait in memory for as long as the piece lives.
    checksum: Digest,
    file: Arc<dyn PieceFile>,
    engine: Arc<Engine>,
    serial: u64,
    /// One more than the highest number of a block that may be in the cache.
    cached_blocks: AtomicU32,
    misses: AtomicU32,
}

/// A piece's entry in the manifest, but for the bytes of an inline piece.
fn encode_entry(info: &PieceInfo, file: &dyn PieceFile) -> Vec<u8> {
    match file.place() {
        Place::Stored(id) => codec::encode(&(info, Some(id))),
        Place::Inline(_) => codec::encode(&(info, None::<u64>)),
    }
}

impl Piece {
    pub fn new(info: PieceInfo, file: Arc<dyn PieceFile>, engine: &Arc<Engine>) -> Self {
        Self {
            checksum: codec::digest(&encode_entry(&info, &*file)),
            info,
            file,
            engine: engine.clone(),
            serial: next_serial(),
            cached_blocks: AtomicU32::new(0),
            misses: AtomicU32::new(0),
        }
    }

    pub fn info(&self) -> &PieceInfo {
        &self.info
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn place(&self) -> Place<'_> {
        self.file.place()
    }

    pub fn is_inline(&self) -> bool {
        matches!(self.place(), Place::Inline(_))
    }

    pub fn keys(&self) -> KeyRange {
        KeyRange { first: self.info.first_key.clone(), last: self.info.last_key.clone() }
    }

    /// Checks all that the piece has in memory, and returns its entry.
    pub fn verify_memory(&self) -> Result<Vec<u8>> {
        let entry = encode_entry(&self.info, &*self.file);
        let are_bytes_intact = match self.place() {
            Place::Stored(_) => true,
            Place::Inline(bytes) => codec::digest(bytes) == self.info.digest,
        };
        let is_intact = are_bytes_intact && codec::digest(&entry) == self.checksum;
        if is_intact { Ok(entry) } else { Err(memory_fault()) }
    }

    pub fn mend_memory(&self) {
        self.file.mend_memory();
    }

    /// Appends the piece's entry in the manifest.
    pub fn encode_into(&self, out: &mut Vec<u8>) -> Result<()> {
        let entry = self.verify_memory()?;
        out.extend_from_slice(&entry);
        if let Place::Inline(bytes) = self.place() {
            out.extend_from_slice(bytes);
        }
        Ok(())
    }

    pub fn part_id(&self, wanted: Wanted) -> PartId {
        match wanted {
            Wanted::Filter => (self.serial, Part::Filter),
            Wanted::Index => (self.serial, Part::Index),
            Wanted::Block(entry) => (self.serial, Part::Block(entry.number)),
        }
    }

    pub fn location(&self, wanted: Wanted) -> Location {
        match wanted {
            Wanted::Filter => self.info.filter,
            Wanted::Index => self.info.index,
            Wanted::Block(entry) => entry.location,
        }
    }

    pub fn add_to_cache(&self, wanted: Wanted, bytes: Arc<[u8]>) {
        if let Wanted::Block(entry) = wanted {
            self.cached_blocks.fetch_max(entry.number + 1, Ordering::Relaxed);
        }
        self.engine.cache().insert(self.part_id(wanted), bytes);
    }

    /// Counts a block that was read in vain, and says whether the filter is now worth loading.
    pub fn count_miss(&self) -> bool {
        let misses = self.misses.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
        misses.is_multiple_of(MISSES_PER_FILTER_LOAD)
            && self.engine.cache().can_keep_filter(self.info.filter.plain_len as usize)
    }

    /// Reads stored bytes, without checking them.
    pub fn read(&self, range: Range<usize>) -> Result<Vec<u8>> {
        if range.end > self.info.len as usize || range.len() > MAX_PART_BYTES {
            return Err(self.blame(Error::BadRecord));
        }
        self.file.read(range)
    }

    /// Reads a part, and gives the form that it has in memory.
    pub fn load(&self, wanted: Wanted) -> Result<Arc<[u8]>> {
        if let Wanted::Block(entry) = wanted
            && let Some(stored) = self.read_ahead(entry)
            && let Ok(block) = self.unpack_exactly(wanted, &stored)
        {
            return Ok(block);
        }
        self.unpack(wanted, &self.read(self.location(wanted).range())?)
    }

    /// Gives a block's stored bytes from the cache, or reads them with those of the next blocks,
    /// which go there. If anything fails, the block is left to a read of its own.
    fn read_ahead(&self, entry: &BlockEntry) -> Option<Arc<[u8]>> {
        let cache = self.engine.cache();
        if let Some(stored) = cache.take((self.serial, Part::Packed(entry.number))) {
            return Some(stored);
        }
        let is_cached = |number| cache.contains((self.serial, Part::Block(number)));
        let is_in_order = (1..=BLOCKS_BEFORE_LONG_READ)
            .all(|back| entry.number.checked_sub(back).is_some_and(is_cached));
        let limit = if is_in_order { usize::MAX } else { self.engine.options().block_bytes };
        let start = entry.location.range().start;
        let end = start.saturating_add(limit.min(self.engine.read_ahead_bytes()));
        let is_wanted = |it: &BlockEntry| it.location.range().end <= end && !is_cached(it.number);
        let later = Vec::from_iter(entry.later().take_while(is_wanted));
        let last = later.last()?;
        let bytes = self.read(start..last.location.range().end).ok()?;
        let stored = |it: &BlockEntry| {
            let range = it.location.range();
            bytes.get(range.start.checked_sub(start)?..range.end - start).map(Arc::from)
        };
        self.cached_blocks.fetch_max(last.number + 1, Ordering::Relaxed);
        for next in &later {
            cache.insert((self.serial, Part::Packed(next.number)), stored(next)?);
        }
        stored(entry)
    }

    /// Gives the form that a part has in memory, from its stored bytes.
    /// If they are wrong, the storage may yet have the right ones.
    pub fn unpack(&self, wanted: Wanted, stored: &[u8]) -> Result<Arc<[u8]>> {
        match self.unpack_exactly(wanted, stored) {
            Err(Error::Corrupt { .. }) => {
                let is_right = |bytes: &[u8]| self.unpack_exactly(wanted, bytes).is_ok();
                let found = self.file.search(self.location(wanted).range(), &is_right)?;
                self.unpack_exactly(wanted, &found)
            }
            outcome => outcome,
        }
    }

    /// Like [`Self::unpack`], but takes only these bytes.
    pub fn unpack_exactly(&self, wanted: Wanted, stored: &[u8]) -> Result<Arc<[u8]>> {
        let location = self.location(wanted);
        let plain = self.plain_bytes(&location, stored).map_err(|error| self.blame(error))?;
        let parsed = self.parse(wanted, &plain);
        // Checked only now that the records have checksums, so that nothing can flip in between.
        if codec::digest(&plain) != location.digest {
            return Err(self.blame(damaged()));
        }
        parsed.ok_or_else(|| self.blame(Error::BadRecord))
    }

    /// A part that seems bad because the piece's entry has changed in memory is no loss.
    fn blame(&self, error: Error) -> Error {
        self.verify_memory().err().unwrap_or(error)
    }

    fn plain_bytes<'a>(&self, location: &Location, stored: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        let packed = match &self.info.salt {
            None => Cow::Borrowed(stored),
            Some(salt) => {
                let key = self.engine.key().ok_or(Error::KeyNeeded)?.for_piece(salt);
                Cow::Owned(key.decrypt(location.offset, stored).ok_or_else(damaged)?)
            }
        };
        let len = location.plain_len as usize;
        if len > MAX_PART_BYTES {
            return Err(Error::BadRecord);
        }
        if packed.len() == len {
            return Ok(packed);
        }
        self.engine.decompress(&packed, len)?.map(Cow::Owned).ok_or_else(damaged)
    }

    /// Parses a part, and checks that its keys are those that its entry promises. Readers can then
    /// rely on the order of all keys in a run.
    fn parse(&self, wanted: Wanted, plain: &[u8]) -> Option<Arc<[u8]>> {
        match wanted {
            Wanted::Filter => Filter::parse(plain).ok().map(|filter| filter.0),
            Wanted::Index => Block::parse(plain).ok().filter(|it| self.is_index(it)).map(|it| it.0),
            Wanted::Block(entry) => {
                let block = Block::parse(plain).ok()?;
                (block.fences()? == (entry.first_key(), entry.last_key())).then_some(block.0)
            }
        }
    }

    fn is_index(&self, index: &Block) -> bool {
        let mut previous: Option<BlockEntry> = None;
        for number in 0.. {
            let Ok(entry) = BlockEntry::read(index, number) else { return false };
            let Some(entry) = entry else { break };
            let follows = match &previous {
                None => entry.first_key() == self.info.first_key,
                Some(previous) => entry.first_key() > previous.last_key(),
            };
            if !follows || entry.first_key() > entry.last_key() {
                return false;
            }
            previous = Some(entry);
        }
        previous.is_some_and(|last| {
            last.last_key() == self.info.last_key && last.number + 1 == self.info.blocks
        })
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.engine.cache().remove_piece(self.serial, *self.cached_blocks.get_mut());
    }
}
