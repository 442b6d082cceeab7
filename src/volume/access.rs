//! Updates access times, for mounts with `relatime` or `strictatime`.

use std::time::SystemTime;

use super::Volume;
use super::admission::{Demand, Purpose};
use crate::config::meta::{RELATIME_INTERVAL, STRICTATIME_INTERVAL};
use crate::error::Result;
use crate::meta::{Change, InodeFlags, InodeId, InodeInfo, Stat, Timestamp};

/// When a read updates the access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum AtimeMode {
    #[default]
    Never,
    /// The time is updated if the inode has changed since the last access, or if a day has passed.
    Relative,
    /// The time is updated if the inode has changed since the last access, or if a second has
    /// passed.
    Strict,
}

impl AtimeMode {
    fn is_due(self, inode: &InodeInfo, now: Timestamp) -> bool {
        let Stat { accessed, modified, changed, .. } = inode.stat;
        let [accessed, modified, changed, now] =
            [accessed, modified, changed, now].map(SystemTime::from);
        let interval = if self == Self::Strict { STRICTATIME_INTERVAL } else { RELATIME_INTERVAL };
        let is_old = now.duration_since(accessed).is_ok_and(|age| age >= interval);
        // A time in the future must not make every read a write.
        let has_changed = [modified, changed].iter().any(|time| (accessed..now).contains(time));
        (is_old || has_changed) && !inode.flags.has_any(InodeFlags::IMMUTABLE)
    }
}

impl Volume {
    /// Updates the access time of an inode that has been read, if that is due and possible at once.
    /// The reader never waits for the disks because of this, and never fails.
    pub(crate) fn note_access(&self, id: InodeId, mode: AtimeMode) {
        if mode != AtimeMode::Never
            && let Err(error) = self.update_access_time(id, mode)
        {
            log::debug!("the access time of inode {} is not updated: {error}", id.0);
        }
    }

    fn update_access_time(&self, id: InodeId, mode: AtimeMode) -> Result<()> {
        let cluster = self.store().cluster();
        let inode = self.metadata().read().try_live_inode(id)?;
        if !inode.is_some_and(|inode| mode.is_due(&inode, Timestamp::now()))
            || !cluster.epochs().is_established()
            || cluster.quorum().check_quorate().is_err()
        {
            return Ok(());
        }
        // The reserve is kept for changes that were asked for, so this counts as adding something.
        let demand = Demand::new(Purpose::Add, self.metadata().read().growth().changing(id)?);
        if !self.admission.fits_now(&demand) {
            return Ok(());
        }
        self.metadata().write(|txn| {
            let stat = Stat { accessed: txn.now(), ..txn.live_inode(id)?.stat };
            txn.apply(Change::SetStat { id, stat })
        })
    }
}
