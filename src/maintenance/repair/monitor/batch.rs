//! Makes the quick probes of many nodes in turn, on one thread.
//!
//! A probe on a node's own workers wakes a thread for each node. On an idle volume that would be
//! nearly all of the daemon's wake-ups, so healthy nodes share one thread instead.
//!
//! Even a quick probe can get stuck on a failing disk, and cannot be cancelled. The batch then
//! leaves that thread behind, and reports no result for the node or for those after it. The caller
//! probes those nodes on their own workers, which also detect a hang. The stuck node stays out of
//! the batch until its call has returned, so a disk holds at most one thread from here.
//!
//! The lock on a batch's state is a leaf, and is not held during a probe.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use crate::config::repair::{BATCH_EXCLUSION, PROBE_TIMEOUT};
use crate::format::nodes::NodeId;
use crate::node::io::workers::{HangDetector, JobHandle, WorkerPool};
use crate::runtime::{Instant, Mutex};

/// Runs one batch of quick probes in each round.
pub(super) struct BatchProber {
    worker: Arc<WorkerPool>,
    /// The nodes whose probes have got stuck, each with the batch that it held up, and when.
    excluded: BTreeMap<NodeId, (JobHandle<()>, Instant)>,
}

/// One batch, shared between the monitor and the thread that probes.
struct State<P, T> {
    waiting: VecDeque<(NodeId, P)>,
    /// The node that is being probed.
    current: Option<NodeId>,
    results: BTreeMap<NodeId, T>,
}

fn new_worker() -> Arc<WorkerPool> {
    // `BatchProber::run` has its own timeout, so the pool needs none.
    WorkerPool::new(HangDetector::new(Duration::MAX, 0))
}

impl BatchProber {
    pub fn new() -> Self {
        Self { worker: new_worker(), excluded: BTreeMap::new() }
    }

    /// Runs the probes in turn, for `PROBE_TIMEOUT` at most. Returns the results of those that have
    /// ended with one. The probes of excluded nodes are not run.
    pub fn run<P, T>(
        &mut self,
        probes: impl IntoIterator<Item = (NodeId, P)>,
    ) -> BTreeMap<NodeId, T>
    where
        P: FnOnce() -> Option<T> + Send + 'static,
        T: Send + 'static,
    {
        self.end_exclusions();
        let waiting = VecDeque::from_iter(
            probes.into_iter().filter(|(id, _)| !self.excluded.contains_key(id)),
        );
        if waiting.is_empty() {
            return BTreeMap::new();
        }
        let state =
            Arc::new(Mutex::new(State { waiting, current: None, results: BTreeMap::new() }));
        let shared = state.clone();
        let batch = self.worker.run(move || {
            run_in_turn(&shared);
            Ok(())
        });
        let has_ended = batch.poll(PROBE_TIMEOUT).is_some();

        let mut state = state.lock();
        let (skipped, stuck) = (std::mem::take(&mut state.waiting), state.current);
        let results = std::mem::take(&mut state.results);
        // Dropping a probe may close a directory, which must not happen under the lock.
        drop(state);
        drop(skipped);
        if let Some(id) = stuck.filter(|_| !has_ended) {
            self.excluded.insert(id, (batch, Instant::now()));
            self.worker = new_worker();
        }
        results
    }

    /// Lets a node back in once its stuck call has returned, and `BATCH_EXCLUSION` has passed.
    fn end_exclusions(&mut self) {
        self.excluded.retain(|_, (batch, stuck_at)| {
            stuck_at.elapsed() < BATCH_EXCLUSION || batch.poll(Duration::ZERO).is_none()
        });
    }
}

fn run_in_turn<T>(state: &Mutex<State<impl FnOnce() -> Option<T>, T>>) {
    let next = || {
        let mut state = state.lock();
        let next = state.waiting.pop_front();
        state.current = next.as_ref().map(|(id, _)| *id);
        next
    };
    while let Some((id, probe)) = next() {
        if let Some(result) = probe() {
            state.lock().results.insert(id, result);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::{Signal, simulate, sleep};

    /// Probes nodes 0 to 3, of which node 1 answers only once `disk_answers` is raised. Returns the
    /// nodes that have a result.
    fn answered(prober: &mut BatchProber, disk_answers: &Arc<Signal>) -> Vec<u8> {
        let probes = (0..4).map(|id| {
            let disk_answers = disk_answers.clone();
            (NodeId(id), move || {
                (id != 1 || disk_answers.wait(BATCH_EXCLUSION * 100)).then_some(())
            })
        });
        prober.run(probes).into_keys().map(|id| id.0).collect()
    }

    #[test]
    fn a_stuck_probe_is_left_behind_until_it_returns() {
        simulate(0, || {
            let (mut prober, disk_answers) = (BatchProber::new(), Arc::<Signal>::default());
            let began = Instant::now();
            assert_eq!(answered(&mut prober, &disk_answers), [0]);
            assert_eq!(answered(&mut prober, &disk_answers), [0, 2, 3]);
            assert!(began.elapsed() < PROBE_TIMEOUT * 2);

            sleep(BATCH_EXCLUSION * 2);
            assert_eq!(answered(&mut prober, &disk_answers), [0, 2, 3]);
            disk_answers.raise();
            sleep(PROBE_TIMEOUT);
            assert_eq!(answered(&mut prober, &disk_answers), [0, 1, 2, 3]);
        });
    }
}
