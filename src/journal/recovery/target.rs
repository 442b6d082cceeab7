//! How the layer above is given its metadata back. The journal stores it without reading it.

use std::sync::Arc;

use crate::error::Result;
use crate::format::codec::Malformed;
use crate::format::pack::{PackAddress, PackId};
use crate::journal::runs::RunStore;
use crate::memory::MemoryBudget;

/// The state that the log builds.
///
/// A log has a manifest or else the changes that formats 1 and 2 wrote, and then batches. The calls
/// come in this order: `begin`, those that take the entries, `finish`, `check_fit`. If the strict
/// replay fails, `begin_salvage` follows, and the entries are given again from the first.
pub(crate) trait ReplayTarget {
    /// Takes the storage from which runs are read, and the budget in which the state must fit.
    fn begin(&mut self, runs: Arc<RunStore>, memory: Arc<MemoryBudget>);

    /// Applies whole operations of format 1 or 2. A salvage takes what it can of bad ones.
    fn apply_changes(&mut self, changes: &[u8]) -> Result<(), Malformed>;

    /// Takes the manifest of the checkpoint with which the log begins. No run is read.
    fn load_manifest(&mut self, manifest: &[u8]) -> Result<(), Malformed>;

    /// Applies the batches of whole operations. No run is read.
    fn apply_batches(&mut self, batches: &[u8]) -> Result<(), Malformed>;

    /// Ends the replay. The strict one fails with `Error::BadRecord` if the changes do not fit
    /// together, or if it `reads_all_blocks` and one cannot be read.
    fn finish(&mut self, reads_all_blocks: bool) -> Result<()>;

    /// Fails if the state has outgrown its budget. It is then incomplete, and nothing else that it
    /// says may be used. This is called however the replay has ended.
    fn check_fit(&self) -> Result<()>;

    /// For each pack that the finished state uses, in order: an address that its used bytes reach.
    /// In a salvage, that is where the last of them ends.
    fn used_ends(&self) -> Result<Vec<PackAddress>>;

    /// For each pack that the finished state may use, in order: how many of its bytes are used, or
    /// `None` if that is not known. `packs` has the ids of all that exist, in order.
    fn usage(&self, packs: &[PackId]) -> Result<Vec<(PackId, Option<u64>)>>;

    /// The finished state has never used this pack, or any later one.
    fn next_pack_id(&self) -> PackId;

    /// Forgets all entries so far, and takes whatever it can of those that follow.
    fn begin_salvage(&mut self);

    /// Whether these bytes are whole changes, each valid in itself.
    fn is_well_formed(changes: &[u8]) -> bool;

    /// Tells a salvage of a fault in the log, for its report.
    fn note_fault(&mut self, problem: String);

    /// Tells a salvage that operations may be missing from the log here.
    fn note_gap(&mut self);

    /// Tells a finished salvage that these bytes of a pack cannot be had.
    fn mark_lost(&mut self, start: PackAddress, len: u32) -> Result<()>;
}
