//! Changes a volume's code or parity, or rebalances it. The mover does the work, and would get to
//! it by itself, so these only hurry it and wait.

use crate::code::CodeKind;
use crate::error::{Error, Result};
use crate::journal::CommitScope;
use crate::maintenance::repair::{Activity, Admin, Progress};
use crate::pack::Pack;
use crate::runtime::Instant;
use crate::volume::Goal;

/// A mover that has stopped for an absent node looks short of room, if that has just come back.
pub(super) fn once_more_if_stuck<T>(attempt: impl Fn() -> Result<T>) -> Result<T> {
    match attempt() {
        Err(Error::NoSpace | Error::NoInodes) => attempt(),
        outcome => outcome,
    }
}

impl Admin {
    /// Returns once all data has this code and parity, with the number of bytes that had not.
    pub fn convert(&self, code: Option<CodeKind>, parity: Option<usize>) -> Result<u64> {
        let (store, core) = (self.store(), self.volume.core());
        let reshaping = self.reshaping.lock();
        self.check_whole()?;
        parity.into_iter().try_for_each(|parity| store.set_parity(parity))?;
        code.into_iter()
            .try_for_each(|code| store.journal().update_superblock(|root| root.code = code))?;
        let settings = || (store.journal().code(), store.members().roster().parity);
        let wanted = settings();
        drop(reshaping);
        store.journal().commit(CommitScope::Sealed)?;

        let total_bytes = self.live_bytes_where(|pack| core.is_misfit(pack));
        once_more_if_stuck(|| {
            self.hurry(
                Goal::KeepUp,
                total_bytes,
                || core.has_misfits(),
                |activity| &mut activity.convert,
            )?;
            match () {
                () if settings() != wanted => Err(Error::Interrupted),
                () if self.live_bytes_where(|pack| core.is_misfit(pack)) == 0 => Ok(()),
                () => Err(self.why_stuck(|pack| core.is_misfit(pack))),
            }
        })?;
        // A user may have just emptied the last old pack, and a crash would bring it back into use.
        store.journal().commit(CommitScope::Sealed)?;
        while store.queue_dead_packs() {}
        Ok(total_bytes)
    }

    /// Returns once old data is as wide, and the nodes as even, as they can be. Says how many bytes
    /// that has moved.
    pub fn rebalance(&self) -> Result<u64> {
        let (store, mover) = (self.store(), &self.volume.core().mover);
        self.check_whole()?;
        store.journal().commit(CommitScope::Sealed)?;
        let (width, before) = (store.placement().next_stripe_len(), mover.copied_bytes());
        let narrow_bytes = self.live_bytes_where(|pack| pack.info().geometry.nodes() < width);
        let total_bytes = narrow_bytes.max(store.placement().uneven_bytes());
        self.hurry(Goal::Rebalance, total_bytes, || true, |activity| &mut activity.rebalance)?;
        match self.stop.is_raised() {
            true => Err(Error::Interrupted),
            false => self.check_whole().map(|()| mover.copied_bytes() - before),
        }
    }

    /// Runs the mover for as long as that `is_wanted`, and it has work.
    fn hurry(
        &self,
        goal: Goal,
        total_bytes: u64,
        is_wanted: impl Fn() -> bool,
        task: fn(&mut Activity) -> &mut Option<Progress>,
    ) -> Result<()> {
        let (core, started) = (self.volume.core(), Instant::now());
        let before = core.mover.copied_bytes();
        let moved = core.move_while(goal, || {
            let done_bytes = core.mover.copied_bytes() - before;
            let (total_bytes, seconds) =
                (total_bytes.max(done_bytes), started.elapsed().as_secs_f64());
            *task(&mut self.activity.lock()) = Some(Progress { done_bytes, total_bytes, seconds });
            !self.stop.is_raised() && is_wanted()
        });
        *task(&mut self.activity.lock()) = None;
        moved
    }

    /// A pack that is written while members are away is weaker than the one it replaces.
    fn check_whole(&self) -> Result<()> {
        self.look_now(false)?;
        self.store().journal().check_writable()?;
        let absent = self.store().members().absent();
        if absent.is_empty() { Ok(()) } else { Err(Error::degraded(absent.iter())) }
    }

    /// Packs that have died, and only wait to be deleted, have none.
    fn bytes_in_use(&self, pack: &Pack) -> u64 {
        if pack.id().is_metadata() {
            pack.info().content_len() as u64
        } else {
            self.volume.core().live_bytes(pack.id())
        }
    }

    fn live_bytes_where(&self, test: impl Fn(&Pack) -> bool) -> u64 {
        self.store()
            .segments()
            .all()
            .iter()
            .filter(|it| test(it))
            .map(|it| self.bytes_in_use(it))
            .sum()
    }

    /// Why the mover has left these packs.
    pub(super) fn why_stuck(&self, is_left: impl Fn(&Pack) -> bool) -> Error {
        let (store, absent) = (self.store(), self.store().members().absent());
        let mut left = store.segments().all();
        left.retain(|pack| is_left(pack) && self.bytes_in_use(pack) > 0);
        let is_unreadable = |pack: &Pack| {
            store.segments().margin(pack) < 0
                || !pack.id().is_metadata()
                    && !store.journal().with_pack_usage(|ledger| ledger.is_movable(pack.id()))
        };
        match left.iter().find(|pack| is_unreadable(pack)) {
            _ if self.stop.is_raised() => Error::Interrupted,
            _ if !absent.is_empty() => Error::degraded(absent.iter()),
            Some(pack) => Error::Unreadable { segment: pack.id().0 },
            None if left.is_empty() => Error::Interrupted,
            None => self.store().lack_of_room(),
        }
    }
}
