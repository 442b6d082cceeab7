//! Builds a piece, stores it, and checks what the storage gives back.

use std::sync::Arc;

use zstd::bulk::Compressor;

use super::block::{Block, BlockBuilder};
use super::engine::{Engine, Options};
use super::filter::{Filter, Probe};
use super::piece::{BlockEntry, Location, Piece, PieceInfo, Wanted};
use super::record::Record;
use super::storage::Storage;
use crate::config::lsm::{COMPRESSION_LEVEL, WRITER_BUFFER_BLOCKS};
use crate::crypto::PieceKey;
use crate::error::{Error, Result};
use crate::format::codec;
use crate::format::encryption::SaltOrHash;
use crate::runtime::secret_bytes;

/// Which parts of a new piece go to the cache. They are unpacked anyway, to be checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Caching {
    /// For the records of a memtable, which were in use a moment ago.
    All,
    /// The index, and the rest as far as nothing has to make way.
    IntoFreeRoom,
}

/// The count of some records, and a sum of their checksums that depends on their order.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Tally {
    records: u32,
    tombstones: u32,
    sum: u64,
}

impl Tally {
    fn add(&mut self, record: &Record) {
        self.records += 1;
        self.tombstones += u32::from(record.is_tombstone());
        self.sum =
            self.sum.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(record.checksum().into());
    }
}

/// The stored bytes of a piece, as its parts are added.
struct Packer {
    bytes: Vec<u8>,
    compressor: Compressor<'static>,
    key: Option<PieceKey>,
}

impl Packer {
    fn add(&mut self, plain: &[u8]) -> Location {
        let length = |len: usize| u32::try_from(len).expect("pieces are bounded");
        let offset = length(self.bytes.len());
        let compressed = self.compressor.compress(plain).ok().filter(|it| it.len() < plain.len());
        let mut stored = compressed.unwrap_or_else(|| plain.to_vec());
        if let Some(key) = &self.key {
            key.encrypt(offset, &mut stored);
        }
        self.bytes.extend_from_slice(&stored);
        let (stored_len, plain_len) = (length(stored.len()), length(plain.len()));
        Location { offset, stored_len, plain_len, digest: codec::digest(plain) }
    }
}

pub(super) struct PieceWriter {
    engine: Arc<Engine>,
    salt: Option<SaltOrHash>,
    packer: Packer,
    block: BlockBuilder,
    index: BlockBuilder,
    blocks: u32,
    first_key: Vec<u8>,
    probes: Vec<Probe>,
    last_group: Option<Probe>,
    tally: Tally,
}

fn group_probe(options: &Options, key: &[u8]) -> Option<Probe> {
    options.group(key).map(Probe::group)
}

impl PieceWriter {
    pub fn new(engine: &Arc<Engine>) -> Result<Self> {
        let salt: Option<SaltOrHash> = engine.key().map(|_| secret_bytes());
        let key = engine.key().zip(salt.as_ref()).map(|(key, salt)| key.for_piece(salt));
        let compressor = Compressor::new(COMPRESSION_LEVEL).map_err(Error::Short)?;
        Ok(Self {
            engine: engine.clone(),
            salt,
            packer: Packer { bytes: Vec::new(), compressor, key },
            block: BlockBuilder::default(),
            index: BlockBuilder::default(),
            blocks: 0,
            first_key: Vec::new(),
            probes: Vec::new(),
            last_group: None,
            tally: Tally::default(),
        })
    }

    /// Adds a record, whose key is above all so far.
    pub fn add(&mut self, record: &Record) {
        if self.tally.records == 0 {
            self.first_key = record.key().to_vec();
        }
        if self.block.last_key().first() != record.key().first() {
            self.end_block();
        }
        self.tally.add(record);
        self.block.add(record.key(), record.bytes().value());
        self.probes.push(Probe::key(record.key()));
        let group = group_probe(self.engine.options(), record.key());
        if group != std::mem::replace(&mut self.last_group, group) {
            self.probes.extend(group);
        }
        if self.block.memory_bytes() >= self.engine.options().block_bytes {
            self.end_block();
        }
    }

    fn end_block(&mut self) {
        let block = std::mem::take(&mut self.block);
        if !block.is_empty() {
            let mut entry = codec::encode(&self.packer.add(block.stored()));
            entry.extend_from_slice(block.first_key());
            self.index.add(block.last_key(), Some(&entry));
            self.blocks += 1;
        }
    }

    /// Whether the piece should end here. Keys count for more than their bits in the filter, since
    /// their hashes wait in memory until then.
    pub fn is_full(&self, max_bytes: usize) -> bool {
        let bytes = self.packer.bytes.len() + self.index.memory_bytes();
        self.block.is_empty() && bytes + size_of_val(&*self.probes) / 2 >= max_bytes
    }

    /// The memory that it holds. Reading the piece back takes no more, since the storage has the
    /// bytes by then.
    pub fn memory_bytes(&self) -> usize {
        let buffer_bytes = WRITER_BUFFER_BLOCKS * self.engine.options().block_bytes;
        self.packer.bytes.len() + size_of_val(&*self.probes) + buffer_bytes
    }

    /// Stores the piece, which has at least one record, and reads it back.
    pub fn finish(mut self, storage: &dyn Storage, caching: Caching) -> Result<Piece> {
        self.end_block();
        let index = self.packer.add(self.index.stored());
        let filter = self.packer.add(&Filter::build(&std::mem::take(&mut self.probes)));
        let info = PieceInfo {
            first_key: self.first_key,
            last_key: self.index.last_key().to_vec(),
            len: filter.offset + filter.stored_len,
            digest: codec::digest(&self.packer.bytes),
            records: self.tally.records,
            tombstones: self.tally.tombstones,
            blocks: self.blocks,
            index,
            filter,
            salt: self.salt,
        };
        let piece = Piece::new(info, storage.write(self.packer.bytes)?, &self.engine);
        match read_back(&piece, caching) {
            Ok(Some(tally)) if tally == self.tally => Ok(piece),
            Ok(_) => Err(Error::FailedReadBack { cause: "it differs from the records in memory" }),
            Err(Error::Corrupt { .. } | Error::BadRecord | Error::MemoryFault { .. }) => {
                Err(Error::FailedReadBack { cause: "it was damaged when it was read back" })
            }
            Err(error) => Err(error),
        }
    }
}

/// Parses all of a stored piece, and tallies its records. Returns `None` if its bytes have changed,
/// or if its filter lacks a key.
fn read_back(piece: &Piece, caching: Caching) -> Result<Option<Tally>> {
    let bytes = piece.read(0..piece.info().len as usize)?;
    if codec::digest(&bytes) != piece.info().digest {
        return Ok(None);
    }
    let unpack = |wanted: Wanted| {
        let stored = bytes.get(piece.location(wanted).range()).ok_or(Error::BadRecord)?;
        let part = piece.unpack_exactly(wanted, stored)?;
        let is_wanted = caching == Caching::All || matches!(wanted, Wanted::Index);
        if is_wanted || piece.engine().cache().has_room_for(part.len()) {
            piece.add_to_cache(wanted, part.clone());
        }
        Ok::<_, Error>(part)
    };
    let (index, filter) = (Block(unpack(Wanted::Index)?), Filter(unpack(Wanted::Filter)?));
    let mut tally = Tally::default();
    for number in 0..piece.info().blocks as usize {
        let entry = BlockEntry::read(&index, number)?.ok_or(Error::BadRecord)?;
        for record in Block(unpack(Wanted::Block(&entry))?).records() {
            let record = record?;
            tally.add(&record);
            let group = group_probe(piece.engine().options(), record.key());
            for probe in group.into_iter().chain([Probe::key(record.key())]) {
                if filter.rules_out(probe)? {
                    return Ok(None);
                }
            }
        }
    }
    Ok(Some(tally))
}
