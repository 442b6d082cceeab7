//! An encrypted volume that is open without its key. Its state cannot change, but files can be
//! rebuilt in place.

use super::Store;
use crate::cluster::needs_key;
use crate::error::Result;

impl Store {
    pub fn doubtful_packs(&self) -> u64 {
        self.doubtful_packs
    }

    /// Fails if a repair would have to choose among states.
    pub(super) fn check_beyond_doubt(&self) -> Result<()> {
        let members = self.members.roster().members;
        let is_most = (self.members.readable() & members).len() > members.len() / 2;
        if !is_most || self.members.check_authoritative().is_err() {
            return Err(needs_key("too few nodes are here to rule out a later state"));
        }
        self.journal.read_uncontested_journal().map(drop)
    }

    /// Only the tree knows which packs have been deleted, so those are taken to be that cannot be read.
    pub(super) fn learn_packs_from_nodes(&mut self) {
        self.scan_inventory(self.members.readable(), || true);
        let mut remnants = 0;
        for pack in self.segments.all().iter().filter(|pack| !pack.id().is_metadata()) {
            if self.segments.margin(pack) < 0 {
                remnants += usize::from(!self.segments.present_positions(pack).is_empty());
                self.segments.remove(pack.id());
            } else {
                self.journal.take_as_used(pack.info());
            }
        }
        self.segments.update_placement();
        self.doubtful_packs = remnants as u64;
        if remnants > 0 {
            log::warn!(
                "warning: {} too few files to be read; `epsfs fsck` with the key tells whether that is \
                 deleted data or a loss",
                crate::text::count(remnants, "pack") + if remnants == 1 { " has" } else { " have" }
            );
        }
    }
}
