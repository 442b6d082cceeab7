//! Mends a tree that has lost blocks, or operations of its log.
//!
//! The runs stay on the nodes, and are scanned several times. Only the records that have to change
//! are kept in memory, so that follows the damage and not the volume. A record that a lost block
//! may have replaced or deleted is never read, so nothing outdated comes back.

use super::losses::Losses;
use super::patcher::Patcher;
use super::report::MetadataLoss;
use super::{holes, survey, tallies};
use crate::error::Result;
use crate::meta::replay::Replayer;

/// Returns all that has been lost. `check_fit` is asked whether there is memory for the edits, and
/// each pass may hold `sum_bytes` beside them. Orphans and obsolete versions are left to the GC.
pub(in crate::meta) fn mend_in_place(
    replayer: &mut Replayer,
    sum_bytes: usize,
    check_fit: &dyn Fn(u64) -> Result<()>,
) -> Result<Vec<MetadataLoss>> {
    let mut lost = Losses::of(replayer.give_up_losses()?);
    let mut patcher = Patcher::new(replayer, sum_bytes, check_fit);
    patcher.salvage.note_damage_in(0);
    survey::survey(&mut patcher, &mut lost)?;
    let stored = patcher.tree();
    tallies::recount_all(&mut patcher)?;
    let mut losses = patcher.salvage.mend(patcher.replayer, sum_bytes)?;
    holes::close_all(&mut patcher, &stored, &lost)?;
    patcher.check_fit()?;
    let tree = patcher.tree();
    losses.extend(patcher.salvage.into_losses(&tree)?);
    if !lost.is_empty() {
        let problem = "part of the metadata cannot be read; any file that only it knew of is lost";
        losses.push(MetadataLoss { path: None, problem: problem.into() });
    }
    Ok(losses)
}
