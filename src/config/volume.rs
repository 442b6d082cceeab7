//! Tuning of the admission of changes, and of scheduled snapshots.

use std::time::Duration;

use super::maintenance::{IDLE_STEPS_PER_HOUR, steps_per_hour};

/// After a node is lost, changes wait this long for repair to regain the write quorum.
pub(crate) const QUORUM_GRACE: Duration = Duration::from_secs(3);

/// How often a change that waits for the quorum looks whether it is back.
pub(crate) const QUORUM_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// How often a restore that has begun tries a step, and how long it pauses in between. That outlasts
/// a node's blink or a moment without memory, and all other changes wait meanwhile.
pub(crate) const RESTORE_ATTEMPTS: u32 = 5;
pub(crate) const RESTORE_RETRY_PAUSE: Duration = Duration::from_secs(1);

const _: () = assert!(QUORUM_POLL_INTERVAL.as_millis() < QUORUM_GRACE.as_millis());

/// A change that adds no more than this to the checkpoint is not judged again under the metadata's
/// lock. The reserve's slack takes this much from each of the callers that are admitted at one
/// time.
pub(crate) const SMALL_GROWTH_BYTES: u64 = 4 << 10;

/// Snapshots are blamed for a lack of space if they alone hold more than the used space divided by
/// this. With less, even deleting them all would not end the shortage on a full volume.
pub(crate) const SNAPSHOT_BLAME_DIVISOR: u64 = 10;

/// The least time between two log lines which say that snapshots fill the volume.
pub(crate) const SPACE_WARNING_INTERVAL: Duration = Duration::from_secs(600);

/// After a scheduled snapshot has failed, as on a full volume, the next attempt waits this long.
pub(crate) const SNAPSHOT_RETRY_DELAY: Duration = Duration::from_secs(300);

/// How often a volume with a snapshot schedule reads the wall clock, which can be set, or run on
/// while the machine is suspended, without any event.
pub(crate) const WALL_CLOCK_RECHECK_INTERVAL: Duration = Duration::from_secs(10);

// The tasks of an idle volume take less than one step a second. That leaves out the tasks that a
// mount adds: those of repair, and the status watcher.
const _: () = assert!(IDLE_STEPS_PER_HOUR + steps_per_hour(WALL_CLOCK_RECHECK_INTERVAL) < 3600);
