//! Access times, for mounts that ask for them.

use std::time::{Duration, SystemTime};

use super::Volume;
use super::admission::{Demand, Purpose};
use crate::meta::{Change, Inode, InodeFlags, InodeId, Stat, Timestamp};

/// When reading moves the access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum AtimeMode {
    #[default]
    Never,
    /// If the inode has changed since, or a day has passed.
    Relative,
    /// The same, after a second.
    Strict,
}

impl AtimeMode {
    fn is_due(self, inode: &Inode, now: Timestamp) -> bool {
        let Stat { accessed, modified, changed, .. } = inode.stat;
        let [accessed, modified, changed, now] =
            [accessed, modified, changed, now].map(SystemTime::from);
        let pause = Duration::from_secs(if self == Self::Strict { 1 } else { 86_400 });
        let is_old = now.duration_since(accessed).is_ok_and(|age| age >= pause);
        // A time in the future must not make every read a write.
        let has_changed = [modified, changed].iter().any(|time| (accessed..now).contains(time));
        (is_old || has_changed) && !inode.flags.has_any(InodeFlags::IMMUTABLE)
    }
}

impl Volume {
    /// A reader never waits for the disks for this, nor fails.
    pub(crate) fn note_access(&self, id: InodeId, rule: AtimeMode) {
        let (core, members) = (&self.core, self.store().members());
        let is_due = |inode: &Inode| rule.is_due(inode, Timestamp::now());
        // The reserve is kept for changes that were asked for.
        let has_room = || {
            let growth_bytes = core.tree.read().growth_from_changing(id);
            let demand = Demand::to(Purpose::Add, growth_bytes);
            demand.fits(core.store.free_space())
                && demand.growth().is_none_or(|it| core.has_memory_for(it))
        };
        if rule != AtimeMode::Never
            && core.tree.read().inode(id).is_ok_and(is_due)
            && members.is_established()
            && members.check_quorate().is_ok()
            && has_room()
        {
            let _ = core.record(|edit| {
                let stat = Stat { accessed: edit.now(), ..edit.tree.inode(id)?.stat };
                edit.apply(Change::SetStat { id, stat });
                Ok(())
            });
        }
    }
}
