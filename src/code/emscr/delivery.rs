//! What one helper sends one replacement in round one.

use std::borrow::Cow;

use itertools::Itertools;

use super::region::{Cube, Region};
use super::schedule::RepairTask;
use crate::code::NodeIndex;
use crate::code::traits::MessageParts;
use crate::gf;

/// A message of some regions as they are stored, followed by some sums of two regions.
pub(super) struct Delivery {
    stored: Region,
    sums: Vec<[Region; 2]>,
    runs: Vec<Run>,
}

/// Consecutive sub-chunks of a message, by their places among those that the helper has read.
struct Run {
    first: u16,
    /// The first of as many sub-chunks that are added to these.
    added: Option<u16>,
    rows: u16,
}

impl Delivery {
    /// Returns what the `tasks` need of `helper`, which has read the region `read`.
    pub(super) fn new(cube: &Cube, tasks: &[&RepairTask], helper: NodeIndex, read: Region) -> Self {
        let (mut stored, mut sums) = (Region::default(), Vec::new());
        for task in tasks.iter().filter(|task| task.helpers.contains(helper)) {
            stored = stored | task.region;
            match *task.extra(helper) {
                [first, second] => sums.push([first, second]),
                ref extra => stored = stored | extra.iter().copied().collect(),
            }
        }
        // Forming a sum takes a copy, which is worthwhile only if it shortens the message.
        let unsummed = stored | sums.iter().flatten().copied().collect();
        if unsummed.rows() <= rows_in(stored, &sums) {
            (stored, sums) = (unsummed, Vec::new());
        }

        let rows = |region| cube.rows(region, read).map(|row| row as u16);
        let plain = rows(stored).map(|first| (first, None));
        let summed =
            sums.iter().flat_map(|&[first, second]| rows(first).zip(rows(second).map(Some)));
        let singles = plain.chain(summed).map(|(first, added)| Run { first, added, rows: 1 });
        let runs = singles.coalesce(|run, next| {
            let end = (run.first + run.rows, run.added.map(|added| added + run.rows));
            match end == (next.first, next.added) {
                true => Ok(Run { rows: run.rows + 1, ..run }),
                false => Err((run, next)),
            }
        });
        Self { runs: runs.collect(), stored, sums }
    }

    /// The number of sub-chunks.
    pub(super) fn rows(&self) -> usize {
        rows_in(self.stored, &self.sums)
    }

    /// Returns lists of the message's sub-chunks whose sum is that of the `regions`.
    pub(super) fn locate(&self, cube: &Cube, regions: &[Region]) -> Vec<Vec<usize>> {
        match self.sums.iter().position(|sum| sum == regions) {
            Some(index) => {
                let first = rows_in(self.stored, &self.sums[..index]);
                vec![(first..first + regions[0].rows()).collect()]
            }
            None => regions.iter().map(|&it| cube.rows(it, self.stored).collect()).collect(),
        }
    }

    /// Makes the message from what the helper has `fetched`.
    pub(super) fn parts<'a>(&self, sub_chunk_bytes: usize, fetched: &'a [u8]) -> MessageParts<'a> {
        let part = |run: &Run| {
            let len = usize::from(run.rows) * sub_chunk_bytes;
            let bytes = |first| &fetched[usize::from(first) * sub_chunk_bytes..][..len];
            let mut part: Cow<[u8]> = Cow::Borrowed(bytes(run.first));
            if let Some(added) = run.added {
                gf::add(bytes(added), part.to_mut());
            }
            part
        };
        self.runs.iter().map(part).collect()
    }
}

fn rows_in(stored: Region, sums: &[[Region; 2]]) -> usize {
    stored.rows() + sums.iter().map(|sum| sum[0].rows()).sum::<usize>()
}
