//! How the layers above are given their changes back.

use std::sync::Arc;

use crate::format::codec::Malformed;
use crate::format::pack::{PackAddress, PackId};
use crate::memory::MemoryBudget;

/// What the log's changes build. A replay is strict at first. If that fails, it begins again as a
/// salvage, which takes whatever it can.
pub(crate) trait ReplayTarget {
    /// Before the first change: what is built must fit in this budget.
    fn begin(&mut self, memory: Arc<MemoryBudget>);

    /// After the replay, however that has ended. If this fails, what was built is incomplete, and nothing
    /// else that it says may be used.
    fn check_fit(&self) -> crate::error::Result<()>;

    /// A salvage never fails.
    fn apply(&mut self, changes: &[u8]) -> Result<(), Malformed>;

    /// After the last change. It fails if the changes do not fit together.
    fn finish(&mut self) -> Result<(), Malformed>;

    /// After the end: where the last byte that it uses of each pack ends.
    fn used_ends(&self) -> impl Iterator<Item = PackAddress>;

    /// After the end: the bytes that it uses in each pack.
    fn usage(&self) -> impl Iterator<Item = (PackId, u64)>;

    /// Forgets all changes so far.
    fn begin_salvage(&mut self);

    /// Whether these are whole changes, each valid in itself.
    fn is_well_formed(changes: &[u8]) -> bool;

    /// Tells a salvage of a fault in the log, for its report.
    fn note_fault(&mut self, problem: String);

    /// After the end of a salvage: these bytes of a pack cannot be had.
    fn mark_lost(&mut self, start: PackAddress, len: u32);
}
