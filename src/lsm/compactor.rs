//! Chooses which runs to merge, and carries the merges out step by step.
//!
//! Compaction is tiered: a run is merged with the newer ones once they have outgrown it several
//! times. So sizes grow geometrically with age, and the number of runs is logarithmic.

use std::ops::Range;
use std::sync::Arc;

use super::engine::{Engine, Options};
use super::merge::Merge;
use super::run::{Merged, Run, RunList};
use super::storage::Storage;
use crate::config::lsm::{MAX_NESTED_MERGES, MERGE_SIZE_RATIO, RECORDS_PER_TOMBSTONE};
use crate::error::Result;

/// Which of these neighbours should be merged, if any. `has_oldest` says that no run lies below
/// them.
pub(super) fn choose(
    runs: &[Arc<Run>],
    has_oldest: bool,
    options: &Options,
) -> Option<Range<usize>> {
    let tombstones: u64 = runs.iter().map(|run| run.size.tombstones).sum();
    let records: u64 = runs.iter().map(|run| run.size.records).sum();
    if has_oldest && tombstones > 0 && tombstones * RECORDS_PER_TOMBSTONE >= records {
        return Some(0..runs.len());
    }
    let (mut newer_bytes, mut outgrown) = (0, None);
    for (number, run) in runs.iter().enumerate() {
        // Runs that are meant to be equal differ a little, and must not wait for one more.
        if number > 0 && newer_bytes + run.size.bytes / 4 >= MERGE_SIZE_RATIO * run.size.bytes {
            outgrown = Some(0..number + 1);
        }
        newer_bytes += run.size.bytes;
    }
    outgrown.or_else(|| {
        let count = runs.len().checked_sub(options.max_runs.max(1)).filter(|it| *it > 0)? + 1;
        let bytes =
            |start: &usize| runs[*start..][..count].iter().map(|it| it.size.bytes).sum::<u64>();
        (0..=runs.len() - count).min_by_key(bytes).map(|start| start..start + count)
    })
}

/// What a step of compaction has come to.
pub(crate) enum Progress {
    /// No merge is due.
    Idle,
    Working,
    Finished(Merged),
}

/// The compaction of one tree.
///
/// Its methods take the tree's runs as they will be once all the merges that it has finished have
/// taken effect.
#[derive(Default)]
pub(crate) struct Compactor {
    /// Each merges newer runs than the one before, and the last goes first.
    merges: Vec<Merge>,
    /// The serial numbers of the runs in which a merge has met a loss.
    unreadable: Vec<u64>,
}

impl Compactor {
    pub fn is_working(&self) -> bool {
        !self.merges.is_empty()
    }

    /// The storage's numbers for the pieces that the unfinished merges have stored.
    pub fn unfinished_pieces(&self) -> impl Iterator<Item = u64> {
        self.merges.iter().flat_map(Merge::stored_pieces)
    }

    /// Drops the unfinished merges, and their pieces.
    pub fn abandon(&mut self) {
        self.merges.clear();
    }

    /// Lets runs that had a loss be merged again, as when a node has returned.
    pub fn retry_unreadable(&mut self) {
        self.unreadable.clear();
    }

    /// Chooses among the newest `count` runs. No merge may reach across an unreadable one.
    fn next_merge(&self, list: &RunList, count: usize, options: &Options) -> Option<Range<usize>> {
        let mut start = 0;
        for runs in list.runs()[..count].split(|run| self.unreadable.contains(&run.serial)) {
            if let Some(range) = choose(runs, start + runs.len() == list.len(), options) {
                return Some(start + range.start..start + range.end);
            }
            start += runs.len() + 1;
        }
        None
    }

    /// The runs whose merge the next step would begin.
    fn due_merge(&self, runs: &RunList, options: &Options) -> Option<Range<usize>> {
        let busy = self.merges.last().and_then(|merge| merge.inputs_in(runs));
        let free = busy.map_or(runs.len(), |range| range.start);
        self.next_merge(runs, free, options).filter(|_| self.merges.len() < MAX_NESTED_MERGES)
    }

    /// The size of those runs, if there are any.
    pub fn due_bytes(&self, runs: &RunList, options: &Options) -> Option<u64> {
        Some(runs.runs()[self.due_merge(runs, options)?].iter().map(|run| run.size.bytes).sum())
    }

    /// Whether all runs could be merged into one now, and that would change anything.
    pub fn can_merge_all(&self, runs: &RunList) -> bool {
        !self.is_working() && self.unreadable.is_empty() && runs.len() > 1
    }

    /// Begins that merge, which drops every record that is no longer current.
    pub fn begin_merging_all(&mut self, engine: &Arc<Engine>, runs: &RunList) {
        self.merges.push(Merge::of_runs(engine, runs, 0..runs.len()));
    }

    /// Does one step of the most urgent merge. A merge that fails is dropped. If a loss was the
    /// cause, that is no error, and its run is left out from then on.
    pub fn step(
        &mut self,
        engine: &Arc<Engine>,
        runs: &RunList,
        storage: &dyn Storage,
    ) -> Result<Progress> {
        self.merges.retain(|merge| merge.inputs_in(runs).is_some());
        self.unreadable.retain(|serial| runs.find(&[*serial]).is_some());
        if let Some(range) = self.due_merge(runs, engine.options()) {
            self.merges.push(Merge::of_runs(engine, runs, range));
        }
        let Some(mut merge) = self.merges.pop() else { return Ok(Progress::Idle) };
        match merge.step(storage) {
            Ok(Some(merged)) => return Ok(Progress::Finished(merged)),
            Ok(None) => self.merges.push(merge),
            Err(error) => {
                let Some(serial) = merge.lossy_run() else { return Err(error) };
                log::warn!("some metadata is left out of compaction: {error}");
                self.unreadable.push(serial);
            }
        }
        Ok(Progress::Working)
    }
}
