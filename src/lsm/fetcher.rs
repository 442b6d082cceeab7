//! Gets the parts of pieces for a view: from those that it holds, from the cache, or from the
//! storage if the view may wait.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::block::Block;
use super::cache::{Part, PartId};
use super::engine::Engine;
use super::filter::Filter;
use super::piece::{BlockEntry, Piece, Wanted};
use super::run::Run;
use crate::error::{Error, Result};

/// Copies an error that says that a part cannot be read from the nodes that are here.
fn copy_loss(error: &Error) -> Option<Error> {
    match *error {
        Error::Unreadable { segment } => Some(Error::Unreadable { segment }),
        Error::Corrupt { what } => Some(Error::Corrupt { what }),
        Error::BadRecord => Some(Error::BadRecord),
        _ => None,
    }
}

/// Whether a read failed because a part is unreadable or damaged, and not for a passing cause such
/// as a lack of memory.
pub(crate) fn is_loss(error: &Error) -> bool {
    copy_loss(error).is_some()
}

/// A part in memory, or why it could not be loaded.
type Fetched = Result<Arc<[u8]>>;

/// Keeps the parts that views have used, and the losses that they have met. A view that may not
/// wait can then repeat those reads, however small the cache is.
#[derive(Clone, Default)]
pub(crate) struct Held(Arc<Mutex<HeldParts>>);

#[derive(Default)]
struct HeldParts {
    kept: HashMap<PartId, Fetched>,
    /// The part for which a read has last failed with [`Error::Cold`].
    missed: Option<PartId>,
}

impl Held {
    fn copy(outcome: &Fetched) -> Option<Fetched> {
        match outcome {
            Ok(bytes) => Some(Ok(bytes.clone())),
            Err(error) => copy_loss(error).map(Err),
        }
    }

    fn get(&self, id: PartId) -> Option<Fetched> {
        self.0.lock().kept.get(&id).and_then(Self::copy)
    }

    fn keep(&self, id: PartId, outcome: &Fetched) {
        self.0.lock().kept.extend(Self::copy(outcome).map(|it| (id, it)));
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Mode {
    #[default]
    Blocking,
    /// A part that is not in memory is [`Error::Cold`].
    CachedOnly,
    /// Cursors read ahead, and their blocks bypass the cache.
    Scanning,
}

/// Stored bytes that a scan has read ahead in one piece.
#[derive(Default)]
pub(super) struct ReadAhead {
    offset: usize,
    bytes: Vec<u8>,
    /// The length of the last read. It doubles, so that a short scan reads little.
    stride: usize,
}

impl ReadAhead {
    /// Forgets the bytes, because the scan goes on to another piece.
    pub fn clear(&mut self) {
        self.bytes = Vec::new();
    }

    fn block(&mut self, piece: &Piece, entry: &BlockEntry) -> Result<Arc<[u8]>> {
        let range = entry.location.range();
        if range.start < self.offset || range.end > self.offset + self.bytes.len() {
            let limit = piece.engine().read_ahead_bytes();
            self.stride = (2 * self.stride).min(limit).max(range.len());
            let blocks_end = piece.info().index.offset as usize;
            let end = range.start.saturating_add(self.stride).min(blocks_end).max(range.end);
            self.clear();
            self.offset = range.start;
            self.bytes = match piece.read(range.start..end) {
                // The damage may lie in a later block.
                Err(error) if is_loss(&error) && end > range.end => {
                    self.stride = 0;
                    piece.read(range.clone())?
                }
                outcome => outcome?,
            };
        }
        let stored = self.bytes.get(range.start - self.offset..range.end - self.offset);
        piece.unpack(Wanted::Block(entry), stored.unwrap_or_default())
    }
}

#[derive(Clone, Default)]
pub(super) struct Fetcher {
    pub mode: Mode,
    pub held: Option<Held>,
}

impl Fetcher {
    pub fn scanning() -> Self {
        Self { mode: Mode::Scanning, held: None }
    }

    /// Has all parts of these runs loaded anew, after a read has met faulty memory.
    pub fn note_memory_fault(&self, engine: &Engine, runs: &[Arc<Run>]) {
        runs.iter().flat_map(|run| &run.pieces).for_each(|piece| piece.mend_memory());
        engine.cache().clear();
        self.held.iter().for_each(|held| held.0.lock().kept.clear());
        engine.mender().note_fault();
    }

    fn in_memory(&self, piece: &Piece, wanted: Wanted) -> Option<Fetched> {
        let id = piece.part_id(wanted);
        let Some(held) = &self.held else { return piece.engine().cache().get(id).map(Ok) };
        held.get(id).or_else(|| {
            let outcome = Ok(piece.engine().cache().get(id)?);
            held.keep(id, &outcome);
            Some(outcome)
        })
    }

    fn may_load(&self, piece: &Piece) -> bool {
        self.mode != Mode::CachedOnly || piece.is_inline()
    }

    fn fetch(&self, piece: &Piece, wanted: Wanted) -> Result<Arc<[u8]>> {
        if let Some(outcome) = self.in_memory(piece, wanted) {
            return outcome;
        }
        if !self.may_load(piece) {
            if let Some(held) = &self.held {
                held.0.lock().missed = Some(piece.part_id(wanted));
            }
            return Err(Error::Cold);
        }
        let outcome = piece.load(wanted);
        if let Ok(bytes) = &outcome {
            piece.add_to_cache(wanted, bytes.clone());
        }
        if let Some(held) = &self.held {
            held.keep(piece.part_id(wanted), &outcome);
        }
        outcome
    }

    /// Loads the part that a view with the same held parts has last missed, if `runs` still have it.
    pub fn load_missed(&self, runs: &[Arc<Run>]) -> Result<()> {
        let missed = self.held.as_ref().and_then(|held| held.0.lock().missed.take());
        let Some((serial, part)) = missed else { return Ok(()) };
        let mut pieces = runs.iter().flat_map(|run| &run.pieces);
        let Some(piece) = pieces.find(|it| it.part_id(Wanted::Index).0 == serial) else {
            return Ok(());
        };
        let load = || match part {
            Part::Filter => self.filter(piece).map(drop),
            Part::Index => self.index(piece).map(drop),
            Part::Block(number) | Part::Packed(number) => {
                let entry = BlockEntry::read(&self.index(piece)?, number as usize)?;
                self.block(piece, &entry.ok_or(Error::BadRecord)?).map(drop)
            }
        };
        match load() {
            // A loss is held too, and the read that meets it decides what it means.
            Err(error) if is_loss(&error) => Ok(()),
            outcome => outcome,
        }
    }

    pub fn index(&self, piece: &Piece) -> Result<Block> {
        self.fetch(piece, Wanted::Index).map(Block)
    }

    pub fn block(&self, piece: &Piece, entry: &BlockEntry) -> Result<Block> {
        self.fetch(piece, Wanted::Block(entry)).map(Block)
    }

    /// Gets a block for a cursor, which may go on to the next ones.
    pub fn next_block(
        &self,
        piece: &Piece,
        entry: &BlockEntry,
        ahead: &mut ReadAhead,
    ) -> Result<Block> {
        match self.mode {
            Mode::Scanning => ahead.block(piece, entry).map(Block),
            Mode::Blocking | Mode::CachedOnly => self.block(piece, entry),
        }
    }

    /// The filter, if it is in memory.
    pub fn cached_filter(&self, piece: &Piece) -> Option<Filter> {
        self.in_memory(piece, Wanted::Filter)?.ok().map(Filter)
    }

    /// The filter, or `None` if it is lost.
    pub fn filter(&self, piece: &Piece) -> Result<Option<Filter>> {
        match self.fetch(piece, Wanted::Filter) {
            Err(error) if is_loss(&error) => Ok(None),
            outcome => outcome.map(|bytes| Some(Filter(bytes))),
        }
    }

    /// Notes that a block was searched in vain without the filter, and loads that if it would pay.
    pub fn note_miss(&self, piece: &Piece) {
        if self.may_load(piece) && piece.count_miss() {
            // The search has its answer, so it must not fail for want of the filter.
            let _ = self.filter(piece);
        }
    }
}
