//! How the layer above is given its changes back. The journal stores them without reading them.

use std::sync::Arc;

use crate::error::Result;
use crate::format::codec::Malformed;
use crate::format::pack::{PackAddress, PackId};
use crate::memory::MemoryBudget;

/// The state that the logged changes build.
///
/// The calls come in this order: `begin`, any number of `apply`, `finish`, `check_fit`. If the
/// strict replay fails, `begin_salvage` follows, and the changes are applied again from the first.
pub(crate) trait ReplayTarget {
    /// Takes the budget in which the state must fit.
    fn begin(&mut self, memory: Arc<MemoryBudget>);

    /// Applies whole operations. In a salvage this never fails.
    fn apply(&mut self, changes: &[u8]) -> Result<(), Malformed>;

    /// Ends the replay. Fails if the changes do not fit together.
    fn finish(&mut self) -> Result<(), Malformed>;

    /// Fails if the state has outgrown its budget. It is then incomplete, and nothing else that it
    /// says may be used. This is called however the replay has ended.
    fn check_fit(&self) -> Result<()>;

    /// For each pack that the finished state uses, in order: where the last used byte ends.
    fn used_ends(&self) -> impl Iterator<Item = PackAddress>;

    /// For each pack that the finished state uses, in order: how many of its bytes are used.
    fn usage(&self) -> impl Iterator<Item = (PackId, u64)>;

    /// Forgets all changes so far, and takes whatever it can of those that follow.
    fn begin_salvage(&mut self);

    /// Whether these bytes are whole changes, each valid in itself.
    fn is_well_formed(changes: &[u8]) -> bool;

    /// Tells a salvage of a fault in the log, for its report.
    fn note_fault(&mut self, problem: String);

    /// Tells a finished salvage that these bytes of a pack cannot be had.
    fn mark_lost(&mut self, start: PackAddress, len: u32);
}
