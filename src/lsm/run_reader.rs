//! Finds keys in one run, and loads no part that the answer does not need.

use std::sync::Arc;

use super::block::Block;
use super::fetcher::{Fetcher, ReadAhead, is_loss};
use super::filter::{Filter, Probe};
use super::keys::{Bounds, KeyRange};
use super::loss::Loss;
use super::piece::{BlockEntry, Piece};
use super::record::Record;
use super::run::Run;
use crate::error::{Error, Result};

fn rules_out(filter: Option<&Filter>, probe: Probe) -> Result<bool> {
    filter.map_or(Ok(false), |it| it.rules_out(probe))
}

/// A view that holds its parts must be able to repeat its reads, and the run may forget the group.
fn is_known_to_lack(run: &Run, group: Option<Probe>, fetcher: &Fetcher) -> bool {
    fetcher.held.is_none() && group.is_some_and(|it| run.absent_groups.has(it))
}

/// The run's record with this key, which may be a tombstone. The probes are the key's and its
/// group's.
pub(super) fn get(
    run: &Run,
    key: &[u8],
    (probe, group): (Probe, Option<Probe>),
    fetcher: &Fetcher,
) -> Result<Option<Record>> {
    if is_known_to_lack(run, group, fetcher) {
        return Ok(None);
    }
    let Some(piece) = run.pieces.get(run.seek(key)).filter(|it| *it.info().first_key <= *key)
    else {
        return Ok(None);
    };
    let filter = fetcher.cached_filter(piece);
    // A piece without the group has keys on both sides of it, so no other piece has it either.
    if let Some(group) = group
        && rules_out(filter.as_ref(), group)?
    {
        run.absent_groups.note(group);
        return Ok(None);
    }
    if rules_out(filter.as_ref(), probe)? {
        return Ok(None);
    }
    let search = || {
        let index = fetcher.index(piece)?;
        let entry = BlockEntry::read(&index, index.seek(key)?)?;
        let Some(entry) = entry.filter(|it| it.first_key() <= key) else { return Ok(None) };
        let block = fetcher.block(piece, &entry)?;
        let found = block.record(block.seek(key)?)?.filter(|it| it.key() == key);
        if found.is_none() && filter.is_none() {
            fetcher.note_miss(piece);
        }
        Ok(found)
    };
    match search() {
        Err(error) if is_loss(&error) => {
            let loss = Loss::new(piece, piece.keys(), fetcher)?;
            if loss.may_have(key)? { Err(error) } else { Ok(None) }
        }
        outcome => outcome,
    }
}

/// Reads all of a run, and returns its losses in order. Those that have been given up are among
/// them.
pub(super) fn losses(run: &Arc<Run>) -> Result<Vec<Loss>> {
    let (bounds, fetcher, mut losses) = (Bounds::all(), Fetcher::scanning(), Vec::new());
    let Some(mut cursor) = RunCursor::new(run, &bounds, &fetcher)? else { return Ok(losses) };
    while cursor.key().is_some() {
        if let Step::Lost(loss, _) | Step::GivenUp(loss) = cursor.step(&bounds, &fetcher)? {
            losses.push(*loss);
        }
    }
    Ok(losses)
}

/// What a cursor has come to.
enum Head {
    /// A piece whose index has not been loaded, or the end of the run.
    Piece,
    /// A block that has not been loaded.
    Block {
        index: Block,
        entry: BlockEntry,
    },
    Record {
        index: Block,
        block_number: usize,
        block: Block,
        number: usize,
        record: Record,
    },
}

/// What one step of a cursor has done.
pub(super) enum Step {
    Took(Record),
    /// It has loaded or skipped a part, and knows more about its next key.
    Moved,
    /// It has gone past a part that cannot be read.
    Lost(Box<Loss>, Error),
    /// It has gone past a part that has been given up.
    GivenUp(Box<Loss>),
}

/// Goes through a run. It knows a lower bound of its next key without loading anything, so a part
/// is loaded only when no other run has a lower key.
pub(super) struct RunCursor {
    run: Arc<Run>,
    piece_number: usize,
    head: Head,
    ahead: ReadAhead,
}

impl RunCursor {
    /// Returns `None` if the manifest or a cached filter shows that the run has no key within
    /// `bounds`.
    pub fn new(run: &Arc<Run>, bounds: &Bounds, fetcher: &Fetcher) -> Result<Option<Self>> {
        let group = bounds.group_probe().filter(|_| run.given_up.is_empty());
        if is_known_to_lack(run, group, fetcher) {
            return Ok(None);
        }
        let piece_number = run.seek(&bounds.start);
        let piece = run.pieces.get(piece_number);
        let Some(piece) = piece.filter(|it| !bounds.ends_before(&it.info().first_key)) else {
            return Ok(None);
        };
        // The last key of a piece without the group lies beyond it, and so do all later pieces.
        if let Some(group) = group
            && rules_out(fetcher.cached_filter(piece).as_ref(), group)?
        {
            if *piece.info().first_key <= *bounds.start {
                run.absent_groups.note(group);
            }
            return Ok(None);
        }
        let (run, ahead) = (run.clone(), ReadAhead::default());
        Ok(Some(Self { run, piece_number, head: Head::Piece, ahead }))
    }

    pub fn run(&self) -> &Arc<Run> {
        &self.run
    }

    /// No record that is still to come has a lower key. `None` is the end.
    #[inline]
    pub fn key(&self) -> Option<&[u8]> {
        match &self.head {
            Head::Piece => self.run.pieces.get(self.piece_number).map(|it| &*it.info().first_key),
            Head::Block { entry, .. } => Some(entry.first_key()),
            Head::Record { record, .. } => Some(record.key()),
        }
    }

    /// Must not be called at the end, or after an error.
    pub fn step(&mut self, bounds: &Bounds, fetcher: &Fetcher) -> Result<Step> {
        if let Head::Record { block, number, record, .. } = &mut self.head
            && let Some(next) = block.record(*number + 1)?
        {
            *number += 1;
            return Ok(Step::Took(std::mem::replace(record, next)));
        }
        let piece = self.run.pieces[self.piece_number].clone();
        match std::mem::replace(&mut self.head, Head::Piece) {
            Head::Piece => self.enter_piece(&piece, bounds, fetcher),
            Head::Block { index, entry } => {
                self.enter_block(&piece, index, &entry, bounds, fetcher)
            }
            Head::Record { index, block_number, record, .. } => {
                self.go_to_block(index, block_number + 1)?;
                Ok(Step::Took(record))
            }
        }
    }

    fn leave_piece(&mut self) {
        self.piece_number += 1;
        self.ahead.clear();
    }

    fn go_to_block(&mut self, index: Block, number: usize) -> Result<()> {
        match BlockEntry::read(&index, number)? {
            Some(entry) => self.head = Head::Block { index, entry },
            None => self.leave_piece(),
        }
        Ok(())
    }

    fn enter_piece(&mut self, piece: &Piece, bounds: &Bounds, fetcher: &Fetcher) -> Result<Step> {
        let given_up = self.run.given_up_at(&piece.info().first_key);
        if let Some(loss) = given_up.filter(|it| it.keys == piece.keys()).cloned() {
            self.leave_piece();
            return Ok(Step::GivenUp(Box::new(loss)));
        }
        match fetcher.index(piece) {
            Ok(index) => {
                let number = index.seek(&bounds.start)?;
                self.go_to_block(index, number).map(|()| Step::Moved)
            }
            Err(error) => {
                self.leave_piece();
                lose(piece, piece.keys(), error, bounds, fetcher)
            }
        }
    }

    fn enter_block(
        &mut self,
        piece: &Piece,
        index: Block,
        entry: &BlockEntry,
        bounds: &Bounds,
        fetcher: &Fetcher,
    ) -> Result<Step> {
        let block_number = entry.number as usize;
        if let Some(loss) = self.run.given_up_at(entry.first_key()).cloned() {
            self.go_to_block(index, block_number + 1)?;
            return Ok(Step::GivenUp(Box::new(loss)));
        }
        let block = match fetcher.next_block(piece, entry, &mut self.ahead) {
            Ok(block) => block,
            Err(error) => {
                self.go_to_block(index, block_number + 1)?;
                return lose(piece, entry.keys(), error, bounds, fetcher);
            }
        };
        let number = block.seek(&bounds.start)?;
        let record = block.record(number)?.ok_or(Error::BadRecord)?;
        if bounds.group().is_some_and(|group| !record.key().starts_with(group)) {
            fetcher.note_miss(piece);
        }
        self.head = Head::Record { index, block_number, block, number, record };
        Ok(Step::Moved)
    }
}

/// Makes a step of the failure to load the part with these keys.
fn lose(
    piece: &Piece,
    keys: KeyRange,
    error: Error,
    bounds: &Bounds,
    fetcher: &Fetcher,
) -> Result<Step> {
    if !is_loss(&error) {
        return Err(error);
    }
    let loss = Loss::new(piece, keys, fetcher)?;
    match bounds.group_probe() {
        Some(probe) if loss.rules_out(probe)? => Ok(Step::Moved),
        _ => Ok(Step::Lost(Box::new(loss), error)),
    }
}
