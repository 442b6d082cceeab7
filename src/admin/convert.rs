//! The `convert` command: changes a volume's code, parity or width.
//!
//! The command only records the new settings in the superblock. The mover then repacks every pack
//! that differs from them, so a conversion that is interrupted goes on in any later mount.
//! Packs that only lack spans are repacked too, and that order is stored as well.

use super::mover_driver::{MoverDriver, retry_once_if_full};
use crate::code::CodeKind;
use crate::error::{Error, Result};
use crate::journal::CommitScope;
use crate::maintenance::Goal;
use crate::pack::Pack;
use crate::runtime::Mutex;
use crate::store::Store;

/// Carries out `convert`.
pub(super) struct Converter<'a> {
    store: &'a Store,
    driver: MoverDriver<'a>,
    reconfiguration: &'a Mutex<()>,
}

impl<'a> Converter<'a> {
    pub fn new(store: &'a Store, driver: MoverDriver<'a>, reconfiguration: &'a Mutex<()>) -> Self {
        Self { store, driver, reconfiguration }
    }

    /// Waits until all data has this code, this parity and at most this width, of which `None`
    /// leaves one as it is. Returns how many live bytes had to be converted.
    pub fn convert(
        &self,
        code: Option<CodeKind>,
        parity: Option<usize>,
        width: Option<usize>,
    ) -> Result<u64> {
        let (journal, driver, mover) = (self.store.journal(), &self.driver, self.driver.mover());
        let reconfiguration = self.reconfiguration.lock();
        driver.check_all_members_present()?;
        // A new parity rewrites all data anyway, so it brings the code's latest version with it.
        let old_coding @ (old_code, old_parity, _) = self.coding();
        let is_new_parity = parity.is_some_and(|parity| parity != old_parity);
        let code = code.or(Some(old_code.latest()).filter(|&it| is_new_parity && it != old_code));
        let copied_before = mover.copied_bytes();
        if parity.or(width).is_some() {
            self.store.roster().set_stripes(parity, width)?;
        }
        // The mover sets to work as soon as a setting changes, so it waits while the work is counted.
        // The order of locks keeps it from waiting for new stripes too.
        let paused = mover.pause();
        let has_new_stripes = self.coding() != old_coding;
        let early_bytes = if has_new_stripes { mover.copied_bytes() - copied_before } else { 0 };
        if let Some(code) = code {
            journal.commits().update_superblock(|contents| contents.code = code)?;
        }
        let wanted = self.coding();
        drop(reconfiguration);
        journal.commit(CommitScope::Sealed)?;

        if code.is_some() {
            mover.order_spans()?;
        }
        let total_bytes = driver.live_bytes_where(|pack| mover.needs_conversion(pack));
        drop(paused);
        self.repack_all(wanted, total_bytes).map(|()| early_bytes + total_bytes)
    }

    /// Waits until no pack needs conversion to the `wanted` coding, as `total_bytes` do now.
    fn repack_all(&self, wanted: (CodeKind, usize, usize), total_bytes: u64) -> Result<()> {
        let (journal, driver, mover) = (self.store.journal(), &self.driver, self.driver.mover());
        let needs_conversion = |pack: &Pack| mover.needs_conversion(pack);
        retry_once_if_full(|| {
            driver.run(
                Goal::KeepUp,
                total_bytes,
                || mover.has_conversions(),
                |it| &mut it.convert,
            )?;
            if self.coding() != wanted {
                // Another `convert` has changed the settings meanwhile.
                return Err(Error::Interrupted);
            }
            match driver.live_bytes_where(needs_conversion) {
                0 => Ok(()),
                _ => Err(driver.explain_stall(needs_conversion)),
            }
        })?;
        // A user may have just emptied the last old pack, and a crash would bring it back into use.
        journal.commit(CommitScope::Sealed)?;
        while self.store.garbage().queue_dead_packs() {}
        Ok(())
    }

    /// The volume's code, parity and width.
    fn coding(&self) -> (CodeKind, usize, usize) {
        let members = self.store.cluster().members();
        (self.store.journal().superblock().code(), members.roster().parity(), members.width())
    }
}
