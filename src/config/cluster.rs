//! Tuning figures for membership and epochs, and for the clock by which nodes are timed.

use std::time::Duration;

use super::node::DEFAULT_NODE_TIMEOUT;

/// How many epochs are skipped when a minority of the nodes is told to go on alone. It is more than
/// the absent nodes can have claimed meanwhile.
pub(crate) const FORCED_EPOCH_STEP: u64 = 1 << 16;

/// How often the clock notes that the process is running, while something is being timed.
pub(crate) const CLOCK_TICK: Duration = Duration::from_millis(40);

/// The most that one pause of the process counts for in a timed call. No read is called slow for
/// taking this long.
pub(crate) const MAX_COUNTED_PAUSE: Duration = Duration::from_millis(80);

// A tick may be a whole period late before the clock loses any time.
const _: () = assert!(MAX_COUNTED_PAUSE.as_millis() >= 2 * CLOCK_TICK.as_millis());
const _: () = assert!(MAX_COUNTED_PAUSE.as_millis() < DEFAULT_NODE_TIMEOUT.as_millis());
