//! The commands that change the number of nodes: [`add`] and [`remove`].
//!
//! Each changes the roster, which takes effect at once for new packs. `remove` then waits until the
//! old packs have left the nodes. After `add`, old packs stay where they are until the mover gets
//! to them.

mod add;
mod remove;

pub(super) use add::NodeAdder;
pub(super) use remove::NodeRemover;
pub(crate) use remove::RemovalReport;
