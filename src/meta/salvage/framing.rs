//! Finds the records in a run of changes that does not parse.
//!
//! Changes have no length or checksum of their own. So a flipped bit in a change's kind or in a
//! length makes its record end in the wrong place, and the error may show only some records later.
//! The search tries every single flip in the last few records, and keeps those after which the rest
//! parses. If one is left, it is the correction. If several are, they usually agree on where the
//! record ends. If none is, bytes are skipped until records parse again.

use std::cmp::Reverse;
use std::ops::Range;

use crate::config::meta::{
    SALVAGE_LOOK_AHEAD_BYTES, SALVAGE_LOOK_BEHIND_RECORDS, SALVAGE_MAX_INODE_NUMBER_GAP,
};
use crate::format::codec;
use crate::meta::record::change::{Change, InodeRecord};
use crate::meta::record::inode::{InodeContent, Stat};
use crate::meta::record::inode_id::InodeId;

/// How far a record can be trusted.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum RecordCondition {
    /// The record parses, and its values are plausible.
    Intact,
    /// The only flip that explains the error has been undone.
    Corrected,
    /// The record's length is certain, but a value in it is invalid.
    Invalid,
    /// The record is one of several readings, which agree on the inode that it is about.
    Guessed,
    /// The bytes cannot be read as a record.
    Unreadable,
}

/// The bytes of one record, or a run of unreadable bytes.
pub(super) struct FramedRecord {
    pub range: Range<usize>,
    pub condition: RecordCondition,
}

/// Whether a file operation would have written the change. The tree accepts some that none would.
fn is_plausible(change: &Change) -> bool {
    let is_usual = |stat: Stat, content| {
        [stat.accessed, stat.modified, stat.changed].iter().all(|time| time.is_normalized())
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
            | Change::Snapshot { time, .. } => time.is_normalized(),
            Change::SetXattr { name, .. } => !name.is_empty() && !name.contains(&0),
            _ => true,
        }
}

/// Decodes the record at `start`, and returns it with the offset of its end.
fn read(bytes: &[u8], start: usize) -> Option<(Change<'_>, usize)> {
    let mut rest = &bytes[start..];
    let change = codec::decode(&mut rest).ok()?;
    Some((change, bytes.len() - rest.len()))
}

/// Whether these bytes are whole changes, each valid in itself.
pub(crate) fn is_well_formed(mut bytes: &[u8]) -> bool {
    while !bytes.is_empty() {
        if !codec::decode(&mut bytes).is_ok_and(|change: Change| change.is_valid()) {
            return false;
        }
    }
    true
}

/// What the records so far lead one to expect of the next.
#[derive(Clone, Copy)]
struct ParseContext {
    next_id: u64,
    /// A run of records is either part of a checkpoint or part of the change log.
    is_checkpoint: Option<bool>,
}

impl ParseContext {
    /// Takes the next record into account, and returns whether it is unexpected here.
    fn is_unexpected(&mut self, change: &Change) -> bool {
        let is_checkpoint = match change {
            Change::Inode(_) | Change::Extent { .. } | Change::Name { .. } => Some(true),
            Change::NextId { .. } | Change::SetSchedule(_) | Change::Snapshot { .. } => None,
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
        let is_far = change.subject().max(parent)
            > Some(InodeId(self.next_id + SALVAGE_MAX_INODE_NUMBER_GAP));
        if let Change::Create { id, .. } | Change::NextId { id } = change {
            self.next_id = self.next_id.max(id.0);
        }
        is_far || was_checkpoint.is_some_and(|was| Some(was) != self.is_checkpoint)
    }

    /// Reads records from `start` until `horizon`. Returns their score, or `None` if one of them is
    /// not plausible.
    fn score(mut self, bytes: &[u8], mut start: usize, horizon: usize) -> Option<ParseScore> {
        let (mut unexpected, mut count) = (0, 0);
        while start < horizon.min(bytes.len()) {
            let (change, end) = read(bytes, start).filter(|(change, _)| is_plausible(change))?;
            (unexpected, count, start) =
                (unexpected + usize::from(self.is_unexpected(&change)), count + 1, end);
        }
        Some((unexpected, Reverse(count)))
    }
}

/// How many records of a reading are unexpected, and how many it has in all. The lowest score is
/// the best, since a wrong reading that swallows its neighbours has fewer records.
type ParseScore = (usize, Reverse<usize>);

/// A flip after which the records parse.
struct FlipCandidate {
    score: ParseScore,
    /// How many of the records before the error the flip leaves as they were read.
    kept: usize,
    record: Range<usize>,
    bit: usize,
}

fn flip(bytes: &mut [u8], bit: usize) {
    bytes[bit / 8] ^= 1 << (bit % 8);
}

/// Tries every flip. `starts` has the offsets of the records before the error, and last that of the
/// record which failed to parse.
fn candidates(bytes: &mut [u8], starts: &[usize], context: ParseContext) -> Vec<FlipCandidate> {
    let (horizon, mut found) = (starts[starts.len() - 1] + SALVAGE_LOOK_AHEAD_BYTES, Vec::new());
    for (kept, &start) in starts.iter().enumerate() {
        let end = starts.get(kept + 1).copied().unwrap_or(bytes.len());
        for bit in start * 8..end.min(start + SALVAGE_LOOK_AHEAD_BYTES) * 8 {
            flip(bytes, bit);
            if let Some((_, end)) = read(bytes, start).filter(|(it, _)| is_plausible(it))
                && let Some(score) = context.score(bytes, starts[0], horizon.max(end + 1))
            {
                found.push(FlipCandidate { score, kept, record: start..end, bit });
            }
            flip(bytes, bit);
        }
    }
    found
}

/// Finds the damaged record, and corrects it if it can. Also returns how many of the records before
/// the error come before the damaged one.
fn find_damaged_record(
    bytes: &mut [u8],
    starts: &[usize],
    context: ParseContext,
) -> (usize, FramedRecord) {
    let mut found = candidates(bytes, starts, context);
    found.sort_by_key(|it| (it.score, Reverse(it.kept)));
    let Some(best) = found.first() else {
        let start = starts[starts.len() - 1];
        return (starts.len() - 1, skip(bytes, start, context));
    };
    let tied = found.iter().filter(|it| it.score == best.score);
    let is_framed = read(bytes, best.record.start).is_some_and(|(_, end)| end == best.record.end);
    let mut subject = |candidate: &FlipCandidate| {
        flip(bytes, candidate.bit);
        let subject = read(bytes, candidate.record.start).map(|(change, _)| change.subject());
        flip(bytes, candidate.bit);
        subject
    };
    let own_subject = subject(best);
    let condition = match () {
        () if tied.clone().count() == 1 => RecordCondition::Corrected,
        () if is_framed => RecordCondition::Invalid,
        () if tied.into_iter().all(|it| subject(it) == own_subject) => RecordCondition::Guessed,
        () => RecordCondition::Unreadable,
    };
    if matches!(condition, RecordCondition::Corrected | RecordCondition::Guessed) {
        flip(bytes, best.bit);
    }
    (best.kept, FramedRecord { range: best.record.clone(), condition })
}

/// Skips the bytes from `start` up to where records parse again.
fn skip(bytes: &[u8], start: usize, context: ParseContext) -> FramedRecord {
    let parses_from = |end: &usize| {
        context
            .score(bytes, *end, end + SALVAGE_LOOK_AHEAD_BYTES / 4)
            .is_some_and(|(unexpected, _)| unexpected == 0)
    };
    if let Some(end) = read(bytes, start).map(|(_, end)| end).filter(parses_from) {
        return FramedRecord { range: start..end, condition: RecordCondition::Invalid };
    }
    let end = (start + 1..bytes.len()).find(parses_from).unwrap_or(bytes.len());
    FramedRecord { range: start..end, condition: RecordCondition::Unreadable }
}

/// Splits all of `bytes` into records, and corrects those that it can. `next_id` is the tree's next
/// inode number.
pub(super) fn split(bytes: &mut [u8], next_id: InodeId) -> Vec<FramedRecord> {
    let mut context = ParseContext { next_id: next_id.0, is_checkpoint: None };
    // Each record is kept with the context before it, in case the search has to go back.
    let mut records = Vec::<(FramedRecord, ParseContext)>::new();
    while let start = records.last().map_or(0, |(record, _)| record.range.end)
        && start < bytes.len()
    {
        if let Some((change, end)) = read(bytes, start).filter(|(it, _)| is_plausible(it)) {
            records.push((
                FramedRecord { range: start..end, condition: RecordCondition::Intact },
                context,
            ));
            context.is_unexpected(&change);
            continue;
        }
        let intact = records
            .iter()
            .rev()
            .take(SALVAGE_LOOK_BEHIND_RECORDS)
            .take_while(|it| it.0.condition == RecordCondition::Intact);
        let first = records.len() - intact.count();
        let starts = records[first..].iter().map(|(record, _)| record.range.start).chain([start]);
        let before = |index: usize| records.get(index).map_or(context, |(_, context)| *context);
        let (kept, record) = find_damaged_record(bytes, &Vec::from_iter(starts), before(first));
        context = before(first + kept);
        records.truncate(first + kept);
        records.push((record, context));
    }
    records.into_iter().map(|(record, _)| record).collect()
}
