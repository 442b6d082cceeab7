//! Goes round the table in search of work, from where it last found some.

use std::sync::Arc;
use std::time::Duration;

use super::Job;
use crate::format::pack::PackId;
use crate::pack::Pack;
use crate::pack::PackStore;
use crate::runtime::Instant;

/// The most packs that one step looks at, since writers may be waiting for their turn.
const BATCH: usize = 2048;

/// The pause after a round that found nothing, for each batch in it.
const REST: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Scan {
    next: PackId,
    /// How many have been looked at since the last find.
    passed: usize,
    rests_until: Option<Instant>,
}

impl Scan {
    /// The first job that `find` makes of a data pack, or that of searching on. An urgent search
    /// does not rest, unless a round takes several batches.
    pub fn find(
        &mut self,
        segments: &PackStore,
        is_urgent: bool,
        mut find: impl FnMut(&Arc<Pack>) -> Option<Job>,
    ) -> Option<Job> {
        let may_rest = !is_urgent || segments.counts().0 > BATCH;
        if may_rest && self.rests_until.is_some_and(|time| Instant::now() < time) {
            return None;
        }
        let mut batch = segments.list_from(self.next, BATCH);
        let wrapped = segments.list_from(PackId(0), BATCH - batch.len());
        batch.extend(wrapped.into_iter().take_while(|pack| pack.id() < self.next));
        for pack in &batch {
            (self.next, self.passed) = (pack.id().after(1), self.passed + 1);
            if let Some(job) = Some(pack).filter(|it| !it.id().is_metadata()).and_then(&mut find) {
                self.passed = 0;
                return Some(job);
            }
        }
        if batch.len() == BATCH && self.passed < segments.counts().0 {
            return Some(Job::Search);
        }
        let batches = std::mem::take(&mut self.passed).div_ceil(BATCH);
        self.rests_until = Some(Instant::now() + REST * batches as u32);
        None
    }
}

#[derive(Default)]
pub(super) struct Scans {
    pub drain: Scan,
    /// For nodes that are uneven by much, and by little.
    pub spread: [Scan; 2],
}

impl Scans {
    pub fn wake(&mut self) {
        self.spread
            .iter_mut()
            .chain([&mut self.drain])
            .for_each(|scan| (scan.rests_until, scan.passed) = (None, 0));
    }
}
