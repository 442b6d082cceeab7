//! The `rebalance` command: spreads old data over all nodes, as is useful after `add`.
//!
//! It changes no setting, and only runs the mover.

use super::mover_driver::MoverDriver;
use crate::error::{Error, Result};
use crate::journal::CommitScope;
use crate::maintenance::Goal;
use crate::store::Store;

/// Carries out `rebalance`.
pub(super) struct RebalanceRunner<'a> {
    store: &'a Store,
    driver: MoverDriver<'a>,
}

impl<'a> RebalanceRunner<'a> {
    pub fn new(store: &'a Store, driver: MoverDriver<'a>) -> Self {
        Self { store, driver }
    }

    /// Waits until old stripes are as long, and the nodes as evenly filled, as they can be. Returns
    /// how many bytes that has moved.
    pub fn run(&self) -> Result<u64> {
        let (store, driver) = (self.store, &self.driver);
        driver.check_all_members_present()?;
        store.journal().commit(CommitScope::Sealed)?;
        let stripe_len = store.placement().next_stripe_len();
        let copied_before = driver.mover().copied_bytes();
        let short_stripe_bytes =
            driver.live_bytes_where(|pack| pack.geometry().nodes() < stripe_len);
        let total_bytes = short_stripe_bytes.max(store.placement().uneven_bytes());
        driver.run(Goal::Rebalance, total_bytes, || true, |activity| &mut activity.rebalance)?;
        if driver.is_interrupted() {
            return Err(Error::Interrupted);
        }
        // The mover also stops when a member goes, and that must not pass for success.
        driver.check_all_members_present()?;
        Ok(driver.mover().copied_bytes() - copied_before)
    }
}
