//! Runs the mover for `convert`, `rebalance` and `remove`.
//!
//! The mover would get to their work by itself, in the background. These commands only run it at
//! full speed, show its progress, and explain why it stopped if it could not finish.

use crate::error::{Error, Result};
use crate::maintenance::repair::{Activity, NodeMonitor, Progress, ProgressBoard, RepairService};
use crate::maintenance::{Goal, Maintenance, Mover};
use crate::pack::Pack;
use crate::runtime::{Instant, Signal};
use crate::store::Store;

/// Runs the mover on a command's thread.
pub(super) struct MoverDriver<'a> {
    store: &'a Store,
    mover: &'a Mover,
    monitor: &'a NodeMonitor,
    progress: &'a ProgressBoard,
    stop: &'a Signal,
}

/// Makes a second attempt if the first fails for lack of space. The mover also stops while a member
/// is absent. If that member is back by the time the caller looks for the cause, the stop is
/// mistaken for a lack of space, and the second attempt goes on.
pub(super) fn retry_once_if_full<T>(attempt: impl Fn() -> Result<T>) -> Result<T> {
    match attempt() {
        Err(Error::NoSpace | Error::NoInodes) => attempt(),
        outcome => outcome,
    }
}

impl<'a> MoverDriver<'a> {
    pub fn new(maintenance: &'a Maintenance, repair: &'a RepairService) -> Self {
        Self {
            store: maintenance.store(),
            mover: maintenance.mover(),
            monitor: repair.monitor(),
            progress: repair.progress(),
            stop: repair.stop_signal(),
        }
    }

    pub fn mover(&self) -> &'a Mover {
        self.mover
    }

    /// Whether the volume is closing.
    pub fn is_interrupted(&self) -> bool {
        self.stop.is_raised()
    }

    /// Probes the nodes, and fails unless all members are present and the volume is writable. A
    /// pack that is written while members are absent is weaker than the pack that it replaces.
    pub fn check_all_members_present(&self) -> Result<()> {
        self.monitor.probe_and_scan()?;
        self.store.journal().ensure_writable()?;
        let absent = self.store.cluster().members().absent();
        if absent.is_empty() { Ok(()) } else { Err(Error::degraded(absent.iter())) }
    }

    /// Runs the mover for as long as it has work and `is_wanted` holds. The bytes that it copies
    /// are shown, out of `total_bytes`, in the field of the progress board that `task` selects.
    pub fn run(
        &self,
        goal: Goal,
        total_bytes: u64,
        is_wanted: impl Fn() -> bool,
        task: fn(&mut Activity) -> &mut Option<Progress>,
    ) -> Result<()> {
        let (started, copied_before) = (Instant::now(), self.mover.copied_bytes());
        let publish = |progress| self.progress.publish(|activity| *task(activity) = progress);
        let outcome = self.mover.run_while(goal, || {
            let done_bytes = self.mover.copied_bytes() - copied_before;
            let seconds = started.elapsed().as_secs_f64();
            publish(Some(Progress {
                done_bytes,
                total_bytes: total_bytes.max(done_bytes),
                seconds,
            }));
            !self.is_interrupted() && is_wanted()
        });
        publish(None);
        outcome
    }

    /// The live bytes of all packs that pass `test`.
    pub fn live_bytes_where(&self, test: impl Fn(&Pack) -> bool) -> u64 {
        let packs = self.store.packs().table().iter();
        packs.filter(|pack| test(pack)).map(|pack| self.live_bytes(&pack)).sum()
    }

    /// The bytes of a pack that are in use. A dead pack, which only waits to be deleted, has none.
    fn live_bytes(&self, pack: &Pack) -> u64 {
        match pack.id().is_metadata() {
            true => pack.info().content_len() as u64,
            false => self.store.journal().with_pack_usage(|usage| usage.live_bytes(pack.id())),
        }
    }

    /// The error that explains why the mover has not moved the packs for which `is_left` holds.
    pub fn explain_stall(&self, is_left: impl Fn(&Pack) -> bool) -> Error {
        let (store, absent) = (self.store, self.store.cluster().members().absent());
        let packs = store.packs().table().iter();
        let mut left = packs.filter(|pack| is_left(pack) && self.live_bytes(pack) > 0).peekable();
        let is_none_left = left.peek().is_none();
        let is_unreadable = |pack: &Pack| {
            store.packs().health().margin(pack) < 0
                || !pack.id().is_metadata()
                    && !store.journal().with_pack_usage(|usage| usage.is_movable(pack.id()))
        };
        match left.find(|pack| is_unreadable(pack)) {
            _ if self.is_interrupted() => Error::Interrupted,
            _ if !absent.is_empty() => Error::degraded(absent.iter()),
            Some(pack) => Error::Unreadable { segment: pack.id().0 },
            None if is_none_left => Error::Interrupted,
            None => store.space().no_space_error(),
        }
    }
}
