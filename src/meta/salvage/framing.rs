//! Finds the records in a run of changes that does not parse.
//!
//! Changes have no length or checksum of their own. So a flipped bit in a tag or a length makes its
//! record end in the wrong place, and the error may show only some records later. The search tries
//! every single flip in the last few records, and keeps those after which the rest parses. If one is
//! left, it is the correction. If several are, they usually agree on where the record ends. If none
//! is, bytes are skipped until records parse again.

use std::cmp::Reverse;
use std::ops::Range;

use crate::format::codec;
use crate::meta::change::InodeRecord;
use crate::meta::{Change, InodeContent, InodeId, Stat};

/// How many records before an error may have caused it.
const LOOK_BEHIND: usize = 4;

/// How much must parse after an error. No flip is tried further into a record either.
const LOOK_AHEAD_BYTES: usize = 400;

/// Inode numbers are given out in turn, so one that is this far beyond the highest is suspect.
const NUMBERS_AHEAD: u64 = 32;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Sound,
    /// The only flip that explains the error has been undone.
    Corrected,
    /// It parses, but a value in it is invalid.
    Invalid,
    /// It is one of several readings, which agree only on its kind and its inode.
    Guessed,
    Unreadable,
}

pub(super) struct Part {
    pub range: Range<usize>,
    pub state: State,
}

/// Whether a file operation would have written it. The tree takes some that are not.
fn is_plausible(change: &Change) -> bool {
    let is_usual = |stat: Stat, content| {
        [stat.accessed, stat.modified, stat.changed].iter().all(|time| time.is_normal())
            && stat.mode <= 0xffff
            && !matches!(content, InodeContent::Target(target) if target.contains(&0))
    };
    change.is_valid()
        && match *change {
            Change::Create { stat, content, .. }
            | Change::Inode(InodeRecord { stat, content, .. }) => is_usual(stat, content),
            Change::SetStat { stat, .. } => is_usual(stat, InodeContent::Nothing),
            Change::Touch { time, .. }
            | Change::Born { time, .. }
            | Change::Snapshot { time, .. } => time.is_normal(),
            Change::SetXattr { name, .. } => !name.is_empty() && !name.contains(&0),
            _ => true,
        }
}

/// The record at `start`, and its end.
fn read(bytes: &[u8], start: usize) -> Option<(Change<'_>, usize)> {
    let mut rest = &bytes[start..];
    let change = codec::decode(&mut rest).ok()?;
    Some((change, bytes.len() - rest.len()))
}

pub(super) fn is_well_formed(mut bytes: &[u8]) -> bool {
    while !bytes.is_empty() {
        if !codec::decode(&mut bytes).is_ok_and(|change: Change| change.is_valid()) {
            return false;
        }
    }
    true
}

/// What the records so far lead one to expect of the next.
#[derive(Clone, Copy)]
struct Context {
    next_id: u64,
    /// A run is either part of a checkpoint or part of the history.
    is_checkpoint: Option<bool>,
}

impl Context {
    /// Takes the next record, and says whether it is out of place.
    fn is_odd(&mut self, change: &Change) -> bool {
        let is_checkpoint = match change {
            Change::Inode(_) | Change::Extent { .. } | Change::Name { .. } => Some(true),
            Change::NextId { .. } | Change::Keep(_) | Change::Snapshot { .. } => None,
            Change::Reserve { .. } => None,
            _ => Some(false),
        };
        let was_checkpoint = std::mem::replace(&mut self.is_checkpoint, is_checkpoint);
        self.is_checkpoint = is_checkpoint.or(was_checkpoint);
        let parent = match *change {
            Change::Link { parent, .. }
            | Change::Unlink { parent, .. }
            | Change::Name { parent, .. } => Some(parent),
            _ => None,
        };
        let is_far = change.subject().max(parent) > Some(InodeId(self.next_id + NUMBERS_AHEAD));
        if let Change::Create { id, .. } | Change::NextId { id } = change {
            self.next_id = self.next_id.max(id.0);
        }
        is_far || was_checkpoint.is_some_and(|was| Some(was) != self.is_checkpoint)
    }

    /// Reads records from `start` until `horizon`. Says how many are out of place, and how many
    /// there are. None if one is not plausible.
    fn follow(mut self, bytes: &[u8], mut start: usize, horizon: usize) -> Option<Score> {
        let (mut odd, mut count) = (0, 0);
        while start < horizon.min(bytes.len()) {
            let (change, end) = read(bytes, start).filter(|(change, _)| is_plausible(change))?;
            (odd, count, start) = (odd + usize::from(self.is_odd(&change)), count + 1, end);
        }
        Some((odd, Reverse(count)))
    }
}

/// The lowest is the best: a reading that swallows its neighbours has fewer records.
type Score = (usize, Reverse<usize>);

/// A flip after which the records parse.
struct Candidate {
    score: Score,
    /// How many of the records before the error it leaves as they were read.
    kept: usize,
    record: Range<usize>,
    bit: usize,
}

fn flip(bytes: &mut [u8], bit: usize) {
    bytes[bit / 8] ^= 1 << (bit % 8);
}

/// `starts` are those of the records before the error, and last its own.
fn candidates(bytes: &mut [u8], starts: &[usize], context: Context) -> Vec<Candidate> {
    let (horizon, mut found) = (starts[starts.len() - 1] + LOOK_AHEAD_BYTES, Vec::new());
    for (kept, &start) in starts.iter().enumerate() {
        let end = starts.get(kept + 1).copied().unwrap_or(bytes.len());
        for bit in start * 8..end.min(start + LOOK_AHEAD_BYTES) * 8 {
            flip(bytes, bit);
            if let Some((_, end)) = read(bytes, start).filter(|(it, _)| is_plausible(it))
                && let Some(score) = context.follow(bytes, starts[0], horizon.max(end + 1))
            {
                found.push(Candidate { score, kept, record: start..end, bit });
            }
            flip(bytes, bit);
        }
    }
    found
}

/// The record to blame for an error, and how many of those before the error are left.
fn blame(bytes: &mut [u8], starts: &[usize], context: Context) -> (usize, Part) {
    let mut found = candidates(bytes, starts, context);
    found.sort_by_key(|it| (it.score, Reverse(it.kept)));
    let Some(best) = found.first() else {
        let start = starts[starts.len() - 1];
        return (starts.len() - 1, skip(bytes, start, context));
    };
    let rivals = found.iter().filter(|it| it.score == best.score);
    let is_framed = read(bytes, best.record.start).is_some_and(|(_, end)| end == best.record.end);
    let mut subject = |candidate: &Candidate| {
        flip(bytes, candidate.bit);
        let subject = read(bytes, candidate.record.start).map(|(change, _)| change.subject());
        flip(bytes, candidate.bit);
        subject
    };
    let own_subject = subject(best);
    let state = match () {
        () if rivals.clone().count() == 1 => State::Corrected,
        () if is_framed => State::Invalid,
        () if rivals.into_iter().all(|it| subject(it) == own_subject) => State::Guessed,
        () => State::Unreadable,
    };
    if matches!(state, State::Corrected | State::Guessed) {
        flip(bytes, best.bit);
    }
    (best.kept, Part { range: best.record.clone(), state })
}

/// The bytes from `start` up to where records parse again.
fn skip(bytes: &[u8], start: usize, context: Context) -> Part {
    let goes_on = |end: &usize| {
        context.follow(bytes, *end, end + LOOK_AHEAD_BYTES / 4).is_some_and(|(odd, _)| odd == 0)
    };
    if let Some(end) = read(bytes, start).map(|(_, end)| end).filter(goes_on) {
        return Part { range: start..end, state: State::Invalid };
    }
    let end = (start + 1..bytes.len()).find(goes_on).unwrap_or(bytes.len());
    Part { range: start..end, state: State::Unreadable }
}

/// Cuts all of `bytes` into records, and corrects those that it can. `next_id` is the tree's.
pub(super) fn split(bytes: &mut [u8], next_id: InodeId) -> Vec<Part> {
    let mut context = Context { next_id: next_id.0, is_checkpoint: None };
    // Each with the context before it.
    let mut parts = Vec::<(Part, Context)>::new();
    while let start = parts.last().map_or(0, |(part, _)| part.range.end)
        && start < bytes.len()
    {
        if let Some((change, end)) = read(bytes, start).filter(|(it, _)| is_plausible(it)) {
            parts.push((Part { range: start..end, state: State::Sound }, context));
            context.is_odd(&change);
            continue;
        }
        let sound =
            parts.iter().rev().take(LOOK_BEHIND).take_while(|it| it.0.state == State::Sound);
        let first = parts.len() - sound.count();
        let starts = parts[first..].iter().map(|(part, _)| part.range.start).chain([start]);
        let before = |index: usize| parts.get(index).map_or(context, |(_, context)| *context);
        let (kept, part) = blame(bytes, &Vec::from_iter(starts), before(first));
        context = before(first + kept);
        parts.truncate(first + kept);
        parts.push((part, context));
    }
    parts.into_iter().map(|(part, _)| part).collect()
}
