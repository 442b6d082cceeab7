//! Runs, the list of them, and the manifest, which is that list's stored form.

use std::ops::Range;
use std::sync::Arc;

use super::encoding::{put_number, take_bytes, take_number};
use super::engine::Engine;
use super::filter::RecentProbes;
use super::loss::Loss;
use super::piece::{Piece, PieceInfo, next_serial};
use super::storage::{PieceFile, Place, in_memory};
use crate::error::{Error, Result};
use crate::format::codec::{self, Malformed};

/// What a run's pieces add up to.
#[derive(Clone, Copy, Default)]
pub(super) struct RunSize {
    pub bytes: u64,
    pub inline_bytes: u64,
    /// The pieces' entries, and the inline pieces.
    pub memory_bytes: u64,
    pub records: u64,
    pub tombstones: u64,
}

pub(super) struct Run {
    pub serial: u64,
    /// At least one, in the order of their keys.
    pub pieces: Vec<Arc<Piece>>,
    pub size: RunSize,
    /// The losses that have been given up, in order.
    pub given_up: Vec<Loss>,
    /// Groups that the filters have ruled out for the whole run.
    pub absent_groups: RecentProbes,
}

impl Run {
    pub fn new(pieces: Vec<Arc<Piece>>) -> Self {
        let mut size = RunSize::default();
        for piece in &pieces {
            let info = piece.info();
            let inline_bytes = if piece.is_inline() { info.len.into() } else { 0 };
            let entry_bytes = size_of::<Piece>() + info.first_key.len() + info.last_key.len();
            size.bytes += u64::from(info.len);
            size.inline_bytes += inline_bytes;
            size.memory_bytes += inline_bytes + entry_bytes as u64;
            size.records += u64::from(info.records);
            size.tombstones += u64::from(info.tombstones);
        }
        Self {
            serial: next_serial(),
            pieces,
            size,
            given_up: Vec::new(),
            absent_groups: RecentProbes::default(),
        }
    }

    /// The loss that has been given up, and has this key in its range.
    #[inline]
    pub fn given_up_at(&self, key: &[u8]) -> Option<&Loss> {
        let next = self.given_up.partition_point(|it| *it.keys.last < *key);
        self.given_up.get(next).filter(|it| it.keys.contains(key))
    }

    /// The number of the first piece that has a key which is not below `key`.
    pub fn seek(&self, key: &[u8]) -> usize {
        self.pieces.partition_point(|piece| *piece.info().last_key < *key)
    }
}

/// The runs that a merge's output stands for.
#[derive(Clone)]
pub(super) enum Replaced {
    /// The output is newer than all runs.
    Nothing,
    /// The neighbours with these serial numbers, of which there is at least one.
    Runs(Vec<u64>),
    All,
}

/// The result of a merge, which takes effect through [`RunList::with_merged`].
#[derive(Clone)]
pub(crate) struct Merged {
    pub(super) replaced: Replaced,
    /// `None` if no record was left.
    pub(super) run: Option<Arc<Run>>,
}

/// A tree's runs, the newest first.
#[derive(Clone, Default)]
pub(crate) struct RunList(Arc<[Arc<Run>]>);

impl RunList {
    pub(super) fn runs(&self) -> &[Arc<Run>] {
        &self.0
    }

    pub(super) fn of(runs: Vec<Arc<Run>>) -> Self {
        Self(runs.into())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn sum(&self, figure: impl Fn(&RunSize) -> u64) -> u64 {
        self.0.iter().map(|run| figure(&run.size)).sum()
    }

    /// The size of the pieces that the storage has.
    pub fn stored_bytes(&self) -> u64 {
        self.sum(|size| size.bytes - size.inline_bytes)
    }

    /// The size of the pieces that are in memory, and in the manifest.
    pub fn inline_bytes(&self) -> u64 {
        self.sum(|size| size.inline_bytes)
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.sum(|size| size.memory_bytes) as usize
    }

    fn pieces(&self) -> impl Iterator<Item = &Arc<Piece>> {
        self.0.iter().flat_map(|run| &run.pieces)
    }

    /// The storage's number for each piece that it has, and the piece's length.
    pub fn stored_pieces(&self) -> impl Iterator<Item = (u64, usize)> {
        self.pieces().filter_map(|piece| match piece.place() {
            Place::Stored(id) => Some((id, piece.info().len as usize)),
            Place::Inline(_) => None,
        })
    }

    /// The stored bytes of each block that may have a key with this prefix, but for inline ones.
    #[cfg(test)]
    pub fn stored_blocks(&self, prefix: &[u8]) -> Vec<Vec<u8>> {
        use super::piece::{BlockEntry, Wanted};
        let mut blocks = Vec::new();
        for piece in self.pieces().filter(|piece| !piece.is_inline()) {
            let index = super::block::Block(piece.load(Wanted::Index).unwrap());
            for entry in (0..).map_while(|number| BlockEntry::read(&index, number).unwrap()) {
                let (first, last) = (entry.first_key(), entry.last_key());
                if (first < prefix || first.starts_with(prefix)) && prefix <= last {
                    blocks.push(piece.read(entry.location.range()).unwrap());
                }
            }
        }
        blocks
    }

    /// The same runs, in whose first piece a bit has flipped. That piece must be inline.
    #[cfg(test)]
    pub(super) fn with_flipped_bit(&self, engine: &Arc<Engine>, bit: usize) -> Self {
        let mut pieces = self.0[0].pieces.clone();
        let Place::Inline(bytes) = pieces[0].place() else { panic!("the piece is stored") };
        let file = super::storage::in_bad_memory(bytes.to_vec(), bit);
        pieces[0] = Arc::new(Piece::new(pieces[0].info().clone(), file, engine));
        Self([Arc::new(Run::new(pieces))].into_iter().chain(self.0[1..].iter().cloned()).collect())
    }

    /// Whether some of these runs have stored pieces that `later` has no more.
    pub fn has_replaced_pieces(&self, later: &Self) -> bool {
        let stored = self.0.iter().filter(|run| run.size.bytes > run.size.inline_bytes);
        stored.map(|run| later.find(&[run.serial])).any(|place| place.is_none())
    }

    /// The digest of all the bytes of the stored piece with this number, if the list has it.
    pub fn digest_of(&self, id: u64) -> Option<codec::Digest> {
        self.pieces().find(|piece| piece.place() == Place::Stored(id)).map(|it| it.info().digest)
    }

    /// Where the runs with these serial numbers are, if they still are neighbours in the list.
    pub(super) fn find(&self, serials: &[u64]) -> Option<Range<usize>> {
        let start = self.0.iter().position(|run| Some(&run.serial) == serials.first())?;
        let range = start..start + serials.len();
        self.0.get(range.clone())?.iter().map(|run| &run.serial).eq(serials).then_some(range)
    }

    /// The list with a merge's output in place of its inputs. Returns `None` if another merge has
    /// replaced some of those.
    pub fn with_merged(&self, merged: &Merged) -> Option<Self> {
        let replaced = match &merged.replaced {
            Replaced::Nothing => 0..0,
            Replaced::Runs(serials) => self.find(serials)?,
            Replaced::All => 0..self.len(),
        };
        let (newer, older) = (&self.0[..replaced.start], &self.0[replaced.end..]);
        Some(Self(newer.iter().chain(&merged.run).chain(older).cloned().collect()))
    }

    /// Gives the manifest. It has keys in the clear, and is what authenticates encrypted pieces, so
    /// the caller must encrypt it in turn. It cannot say that losses have been given up, so it fails
    /// until all runs have been merged after that.
    pub fn encode(&self) -> Result<Vec<u8>> {
        if self.runs().iter().any(|run| !run.given_up.is_empty()) {
            return Err(Error::BadRecord);
        }
        let mut out = Vec::new();
        put_number(&mut out, self.len());
        for run in self.runs() {
            put_number(&mut out, run.pieces.len());
            run.pieces.iter().try_for_each(|piece| piece.encode_into(&mut out))?;
        }
        Ok(out)
    }

    /// Parses a manifest. `open` gives the file of the piece with a number. Nothing is read.
    pub fn decode(
        mut bytes: &[u8],
        engine: &Arc<Engine>,
        mut open: impl FnMut(u64) -> Arc<dyn PieceFile>,
    ) -> Result<Self, Malformed> {
        let mut runs = Vec::new();
        for _ in 0..take_number(&mut bytes)? {
            let mut pieces: Vec<Arc<Piece>> = Vec::new();
            for _ in 0..take_number(&mut bytes)? {
                let (info, id): (PieceInfo, Option<u64>) = codec::decode(&mut bytes)?;
                let follows = pieces.last().is_none_or(|it| it.info().last_key < info.first_key);
                if !follows || info.first_key > info.last_key {
                    return Err(Malformed::Damaged);
                }
                let file = match id {
                    Some(id) => open(id),
                    None => in_memory(take_bytes(&mut bytes, info.len as usize)?.to_vec()),
                };
                let piece = Piece::new(info, file, engine);
                if piece.is_inline() && piece.verify_memory().is_err() {
                    return Err(Malformed::Damaged);
                }
                pieces.push(Arc::new(piece));
            }
            if pieces.is_empty() {
                return Err(Malformed::Damaged);
            }
            runs.push(Arc::new(Run::new(pieces)));
        }
        if bytes.is_empty() { Ok(Self(runs.into())) } else { Err(Malformed::Damaged) }
    }
}
