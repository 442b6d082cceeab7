//! The steps of opening that differ for an encrypted volume without its key. Its state cannot
//! change then, but files can be rebuilt in place.

use super::garbage::GarbageCollector;
use crate::cluster::{Cluster, needs_key};
use crate::error::Result;
use crate::journal::Journal;
use crate::pack::PackStore;
use crate::text;

/// Fails if a repair would have to choose among states, since only the key shows which is
/// authentic.
pub(super) fn check_single_state(cluster: &Cluster, journal: &Journal) -> Result<()> {
    let members = cluster.members().roster().members;
    let has_majority = (cluster.members().readable() & members).len() > members.len() / 2;
    if !has_majority || cluster.quorum().check_authoritative().is_err() {
        return Err(needs_key("too few nodes are here to rule out a later state"));
    }
    journal.mirrors().check_mirrors_agree()
}

/// Lists the nodes, to learn which packs exist. Only the encrypted metadata knows which have been
/// deleted, so a pack that cannot be read is taken to be deleted, and any other to be in use.
/// Returns how many of the former still have some files.
pub(super) fn learn_packs_from_nodes(
    cluster: &Cluster,
    packs: &PackStore,
    journal: &Journal,
    garbage: &GarbageCollector,
) -> u64 {
    garbage.scan_inventory(cluster.members().readable(), || true);
    let mut doubtful = 0;
    for pack in packs.table().data_packs() {
        if packs.health().margin(&pack) < 0 {
            doubtful += usize::from(!packs.health().present_positions(&pack).is_empty());
            packs.table().remove(pack.id());
        } else {
            journal.buffer().assume_fully_used(pack.info());
        }
    }
    packs.space().update_placement();
    if doubtful > 0 {
        log::warn!(
            "warning: {} too few files to be read; `epsfs fsck` with the key tells whether that is \
             deleted data or a loss",
            text::count(doubtful, "pack") + if doubtful == 1 { " has" } else { " have" }
        );
    }
    doubtful as u64
}
